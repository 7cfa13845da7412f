//! A path to a NATS server that records what clients publish, and can hold a client just before any one message.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::{Arc, Condvar, Mutex};

use crate::http::HttpServer;
use crate::{Server, WAIT_LIMIT};

/// Given the number of messages that have passed, and the next one as `SUBJECT PAYLOAD`.
type Rule = Box<dyn Fn(usize, &str) -> bool + Send>;

#[derive(Default)]
struct State {
    rule: Option<Rule>,
    passed: Vec<String>,
    is_holding: bool,
    /// Grows when what is held is to be dropped.
    round: u64,
}

type Shared = Arc<(Mutex<State>, Condvar)>;

pub struct Gate {
    entrance: HttpServer,
    shared: Shared,
}

impl Gate {
    pub fn to(server: &Server) -> Self {
        let (to, shared) = (server.address(), Shared::default());
        let own = shared.clone();
        let entrance = HttpServer::raw(move |near| {
            let far = TcpStream::connect(&to)?;
            near.set_read_timeout(None).and(near.set_nodelay(true)).and(far.set_nodelay(true))?;
            let (mut far_in, mut near_out) = (far.try_clone()?, near.try_clone()?);
            std::thread::spawn(move || io::copy(&mut far_in, &mut near_out).and(near_out.shutdown(Shutdown::Both)));
            forward(BufReader::new(near), &far, &own).and(far.shutdown(Shutdown::Both))
        });
        Self { entrance, shared }
    }

    pub fn address(&self) -> String {
        self.entrance.address.to_string()
    }

    /// Holds the first message that `rule` picks, and all that its client sends after it. Counting starts afresh.
    pub fn hold(&self, rule: impl Fn(usize, &str) -> bool + Send + 'static) {
        let rule: Rule = Box::new(rule);
        self.change(|state| (state.rule, state.passed) = (Some(rule), Vec::new()));
    }

    pub fn is_holding(&self) -> bool {
        self.shared.0.lock().unwrap().is_holding
    }

    /// Lets what is held go on.
    pub fn open(&self) {
        self.change(|state| (state.rule, state.is_holding) = (None, false));
    }

    /// Drops what is held, with its connection, and then lets everything pass.
    pub fn cut(&self) {
        self.change(|state| (state.rule, state.is_holding, state.round) = (None, false, state.round + 1));
    }

    /// What has passed since the last call, each as `SUBJECT PAYLOAD`.
    pub fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.shared.0.lock().unwrap().passed)
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.shared.0.lock().unwrap());
        self.shared.1.notify_all();
    }
}

impl Drop for Gate {
    fn drop(&mut self) {
        self.cut();
    }
}

fn forward(mut near: BufReader<TcpStream>, mut far: &TcpStream, shared: &Shared) -> io::Result<()> {
    let round = shared.0.lock().unwrap().round;
    loop {
        let (mut line, mut payload) = (String::new(), Vec::new());
        if near.read_line(&mut line)? == 0 {
            return Ok(());
        }
        if let ["PUB" | "HPUB", subject, .., size] = line.split_whitespace().collect::<Vec<_>>()[..] {
            payload.resize(size.parse::<usize>().map_err(io::Error::other)? + 2, 0);
            near.read_exact(&mut payload)?;
            let message = format!("{subject} {:.1000}", String::from_utf8_lossy(&payload).trim_end());
            let mut state = shared.0.lock().unwrap();
            if state.round == round && state.rule.as_ref().is_some_and(|rule| rule(state.passed.len(), &message)) {
                state.is_holding = true;
                state =
                    shared.1.wait_timeout_while(state, WAIT_LIMIT, |it| it.is_holding && it.round == round).unwrap().0;
            }
            if state.round != round {
                return Ok(());
            }
            state.passed.push(message);
        }
        far.write_all(&[line.as_bytes(), &payload].concat())?;
    }
}
