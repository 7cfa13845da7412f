//! The intake's first step. It is cheap, and keeps up with any flood: it filters, notes the time of arrival, and queues.

use std::sync::Arc;

use super::backlog::Backlog;
use super::hold::{Held, Hold};
use super::listener::{Listener, LoadedConfig};
use crate::broker::Arrival;
use crate::config::Config;
use crate::os::clock;
use crate::protocol::filter::Fit;
use crate::protocol::{Cancel, Hints, Refusal, Unverified, trust, wire};

/// Messages that can get only a notice are dropped beyond this backlog, so that they never push out others.
const MAX_BACKLOG_FOR_NOTICES: usize = 1024;

/// What the first step tells the second about a message.
#[derive(Clone, Copy, Default)]
pub struct Noted {
    pub arrival_ns: u64,
    pub wants_notice: bool,
    pub is_unserved: bool,
    pub held: Option<Held>,
}

/// For one read of the socket.
pub struct Arrivals<'a> {
    listener: &'a Listener,
    backlog: &'a mut Backlog<Noted>,
    hold: Option<&'a mut Hold>,
    /// With the time of this read; both are fetched for its first message.
    loaded: Option<(Arc<LoadedConfig>, u64)>,
    ignored: u64,
    /// From the subject of all nodes, and from this member's own.
    queued: [usize; 2],
}

impl<'a> Arrivals<'a> {
    pub fn new(listener: &'a Listener, backlog: &'a mut Backlog<Noted>, hold: Option<&'a mut Hold>) -> Self {
        Self { listener, backlog, hold, loaded: None, ignored: 0, queued: [0; 2] }
    }

    pub fn offer(&mut self, Arrival { index, bytes, hints, .. }: Arrival<'_>) {
        let listener = self.listener;
        let (loaded, now_ns) = self.loaded.get_or_insert_with(|| (listener.loaded(), clock::now_ns()));
        let message = match trust::parse(bytes) {
            Ok(message) => message,
            // `remaphorectl doctor` tries its right to publish with an empty message.
            Err(_) if bytes.is_empty() => return self.ignored += 1,
            Err(refusal) => match Cancel::claim(bytes) {
                Some(job) => return listener.kept.offer_cancel(job, bytes),
                None => return refuse(listener, &refusal),
            },
        };
        let Some(mut noted) = sift(listener, &loaded.config, &message, hints, *now_ns) else {
            return self.ignored += 1;
        };
        if let Some((hold, sequence)) = self.hold.as_mut().zip(hints.kept_at) {
            return hold.look_as_far_as(sequence);
        }
        self.ignored += u64::from(noted.is_unserved);
        match loaded.config.trust(*now_ns).timely_peer(&message) {
            Ok(_) if !noted.is_unserved || self.backlog.len() < MAX_BACKLOG_FOR_NOTICES => {
                noted.held = self.hold.as_mut().and_then(|hold| hold.hold());
                self.backlog.push(noted, bytes);
                self.queued[index.min(1)] += 1;
            }
            Err(refusal) if !noted.is_unserved => refuse(listener, &refusal),
            _ => {}
        }
    }

    /// Counts messages that were lost before they could be offered.
    pub fn missed(&mut self, messages: u64) {
        self.backlog.lost += messages;
    }

    pub fn account(self) {
        // One read does not tell in which order the messages of two subscriptions came.
        if let [all @ (1..), own @ (1..)] = self.queued {
            self.backlog.sort_newest(all + own, |bytes| wire::parse(bytes).map_or(0, |it| it.body.time_ns));
        }
        if self.ignored > 0 {
            self.listener.count(|metrics| metrics.dropped("filtered", self.ignored));
        }
    }
}

/// None if this listener has nothing to do with a message, and nothing to say about it.
pub fn sift(
    listener: &Listener,
    config: &Config,
    message: &Unverified<'_>,
    hints: Hints,
    now_ns: u64,
) -> Option<Noted> {
    if message.envelope.is_some_and(|envelope| envelope.subject != listener.options.subject) {
        return None;
    }
    let wants_notice = message.envelope.map_or(hints.reads_notices && message.body.wants_reply, |it| it.is_job());
    let is_unserved = match listener.options.filter.fit(&config.destination, message, hints.is_chosen) {
        Fit::Wanted => false,
        Fit::Unserved if wants_notice => true,
        _ => return None,
    };
    Some(Noted { arrival_ns: now_ns, wants_notice, is_unserved, held: None })
}

pub fn refuse(listener: &Listener, refusal: &Refusal) {
    listener.count(|metrics| metrics.dropped(refusal.kind(), 1));
    listener.throttle().refused("message", refusal);
    if let Some(audit) = &listener.audit
        && let Err(error) = audit.forbidden(refusal)
    {
        listener.throttle().warn("audit", format_args!("{error:#}"));
    }
}
