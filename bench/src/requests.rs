//! Requests that are signed before the clock starts, and whose replies are checked after it stops.

use std::collections::HashMap;

use harness::{Heard, Key, Message, reply_subject};

use crate::generator::{REQUESTS, frame};

/// What a listener is asked, and what it must answer.
#[derive(Clone, Copy)]
pub struct VerbAndAnswer {
    pub verb: &'static str,
    pub answer: fn(&str) -> String,
}

pub const ECHO: VerbAndAnswer = VerbAndAnswer { verb: "ping", answer: |payload| format!("0,{payload}") };
pub const NO_DATA: VerbAndAnswer = VerbAndAnswer { verb: "ping", answer: |_| "NO_DATA".into() };

/// 16 bytes that no other request of the lot has.
pub fn payload(serial: usize) -> String {
    format!("{serial:016}")
}

pub struct Requests {
    pub frames: Vec<Vec<u8>>,
    /// By reply subject.
    answers: HashMap<String, String>,
}

impl Requests {
    pub fn sign(count: usize, exchange: VerbAndAnswer, key: &Key) -> Self {
        let sign = |payload: String| {
            let bytes = Message::new(exchange.verb).payload(&payload).asking().sign(key);
            (frame(REQUESTS, &bytes), (reply_subject(&bytes), (exchange.answer)(&payload)))
        };
        let (frames, answers) = (0..count).map(payload).map(sign).unzip();
        Self { frames, answers }
    }

    /// Each request has exactly one reply, and that is the right one.
    pub fn check(mut self, replies: &[Heard], signer: &Key) {
        for reply in replies {
            let answer = self.answers.remove(&reply.subject).expect("a reply came twice, or to no request");
            assert_eq!(open(reply, signer), answer, "a wrong reply");
        }
        assert!(self.answers.is_empty(), "{} requests got no reply", self.answers.len());
    }
}

/// The payload of a reply whose form, signature, signer and binding hold.
pub fn open(heard: &Heard, signer: &Key) -> String {
    let (key, reply) = Message::parse(&heard.bytes).expect("a reply is malformed, or its signature does not hold");
    let request = heard.subject.rsplit('.').next();
    let fits = reply.destination.is_empty() || reply.destination.strip_prefix("re:") == request;
    assert!(key == signer.public && reply.verb == "reply" && !reply.wants_reply && fits, "no reply of ours: {reply:?}");
    reply.text()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_one_right_reply_to_each_request_passes() {
        let (node, stranger) = (Key::generate(), Key::generate());
        let passes = |replies: &[(Message, &Key)]| {
            let requests = Requests::sign(1, ECHO, &stranger);
            let subject = requests.answers.keys().next().unwrap().clone();
            let heard = |(reply, key): &(Message, &Key)| Heard {
                headers: String::new(),
                subject: subject.clone(),
                reply_to: None,
                bytes: reply.sign(key),
            };
            let replies: Vec<Heard> = replies.iter().map(heard).collect();
            std::panic::catch_unwind(|| requests.check(&replies, &node)).is_ok()
        };
        let right = || Message::reply("0,0000000000000000");
        assert!(passes(&[(right(), &node)]));
        assert!(!passes(&[]));
        assert!(!passes(&[(right(), &node), (right(), &node)]));
        assert!(!passes(&[(right(), &stranger)]));
        assert!(!passes(&[(right().to("re:00"), &node)]));
        assert!(!passes(&[(Message::reply("-3,busy"), &node)]));
    }
}
