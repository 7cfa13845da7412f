//! What no listener can do without, timed on the host's own modules, against what a listener takes.

use std::hint::black_box;

use remaphore::policy::{LocalRun, TestMessage};
use remaphore::protocol::keys::PrivateKey;
use remaphore::protocol::peers::{Peer, Verbs};
use remaphore::protocol::reply::Answer;
use remaphore::protocol::wire;

use super::settings::RunSettings;
use crate::figures::{Goal, Samples, TableLine};
use crate::measured::{MeasuredListener, Side};
use crate::meter;
use crate::requests::payload;

pub fn measure(settings: &RunSettings) -> Vec<TableLine> {
    let count = settings.size(3_000);
    let local_run = LocalRun::load("builtin:echo".as_ref()).unwrap();
    let [verify, sign, instance, floor, together, apart] = settings.repeat(|| {
        let [verify, sign, instance] = parts(&local_run, count);
        let mut measured = MeasuredListener::echoing(Side::Ours);
        [
            verify,
            sign,
            instance,
            verify + sign + instance,
            measured.burst(count).cpu,
            measured.series(settings.size(1_000)).cpu,
        ]
    });
    let against_floor = |listener: Samples| Samples { ours: listener.ours, baseline: floor.ours.clone() };
    vec![
        verify.line("One Ed25519 verify", "µs"),
        sign.line("One sign", "µs"),
        instance.line("One fresh instance, with both calls", "µs"),
        against_floor(together)
            .line("Listener CPU for a policy's reply in a burst, against their sum", "µs")
            .goal(Goal::Within(1.25)),
        against_floor(apart).line("The same, one at a time", "µs"),
    ]
}

/// The CPU for one verify, one sign and one instance, in µs.
fn parts(local_run: &LocalRun, count: usize) -> [f64; 3] {
    let us = std::process::id();
    let message =
        |serial| local_run.message(&TestMessage { payload: payload(serial).into(), ..TestMessage::default() }).unwrap();
    let messages: Vec<_> = (0..count).map(message).collect();
    let bodies: Vec<_> = messages.iter().map(|message| signed_part(&**message)).collect();

    let key = PrivateKey::generate();
    let (sign, signatures) =
        meter::cpu_each(us, count, || bodies.iter().map(|body| key.sign(black_box(body))).collect::<Vec<_>>());

    let peer = Peer::new("floor".into(), key.public().clone(), Verbs(Vec::new()));
    let verifier = peer.verifier().unwrap();
    let (verify, ()) = meter::cpu_each(us, count, || {
        for (body, signature) in bodies.iter().zip(&signatures) {
            assert!(verifier.has_signed(body, signature));
        }
    });

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let (instance, answers) = meter::cpu_each(us, count, || {
        runtime.block_on(async {
            let mut answers = Vec::with_capacity(count);
            for message in &messages {
                answers.push(local_run.run(message.clone()).await.answer);
            }
            answers
        })
    });
    for (serial, answer) in answers.into_iter().enumerate() {
        assert_eq!(answer, Some(Answer::Status(0, payload(serial).into())));
    }
    [verify, sign, instance]
}

fn signed_part(message: &impl remaphore::sandbox::capability::IncomingMessage) -> &[u8] {
    wire::parse(message.verified().bytes()).unwrap().signed
}
