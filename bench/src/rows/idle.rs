//! What a listener costs while nothing happens.

use std::thread::sleep;
use std::time::Duration;

use harness::{Fleet, Message, wait_until};

use super::settings::RunSettings;
use crate::figures::{Goal, TableLine};
use crate::measured::MeasuredListener;
use crate::meter;

const PING_INTERVAL: Duration = Duration::from_secs(3);
/// Its timer, up to two steps of tokio's timer wheel on the way there, and the server's answer.
const WAKE_UPS_PER_PING: f64 = 4.0;

pub fn memory(settings: &RunSettings) -> Vec<TableLine> {
    let [resident, peak, own] = settings.alternate(|side| {
        let fleet = side.install(Fleet::new());
        let (wait, tap) = (fleet.listen(&["-u", "done"]), fleet.tap());
        // It lives as a wait does: through a ping, and messages that are for others.
        for _ in 0..7 {
            tap.publish("remaphore.all", Message::new("ping").id("other").sign(&fleet.admin.key));
            sleep(Duration::from_millis(500));
        }
        let used = [meter::resident, meter::peak_resident, meter::anonymous].map(|meter| meter(wait.pid()));
        wait_until("the end of the wait", || {
            tap.publish("remaphore.all", Message::new("ping").id("done").sign(&fleet.admin.key));
            !wait.is_running()
        });
        wait.wait().exits(0);
        used
    });
    vec![
        resident.line("Resident memory of a plain wait", "MB"),
        peak.line("Its peak", "MB"),
        own.line("Its private memory: the part that no file backs", "MB").goal(Goal::Within(1.0)),
    ]
}

pub fn wake_ups(settings: &RunSettings) -> Vec<TableLine> {
    // Idle listeners do not disturb each other, so all rounds run at once.
    let mut all_measured = Vec::new();
    let [] = settings.alternate(|side| {
        all_measured.push(MeasuredListener::echoing(side));
        []
    });
    // By then the server has sent its first ping, and the thread that loaded the policy has ended.
    sleep(Duration::from_secs(if settings.quick { 3 } else { 11 }));
    let pings = if settings.quick { 1 } else { 4 };
    let sleeps = || all_measured.iter().map(|measured| meter::sleeps(measured.listener.pid())).collect::<Vec<_>>();
    let before = sleeps();
    sleep(PING_INTERVAL * pings);
    let after = sleeps();

    let mut results = all_measured.iter_mut().zip(before.iter().zip(&after));
    let [all, others] = settings.alternate(|_| {
        let (measured, (before, after)) = results.next().unwrap();
        let woken = |thread: &u32| after[thread] - before.get(thread).unwrap_or(&0);
        let all: u64 = after.keys().map(woken).sum();
        // A listener that is stuck would be quiet too.
        measured.series(1);
        [all, all - woken(&measured.listener.pid())].map(|count| count as f64 / f64::from(pings))
    });
    vec![
        all.line("Wake-ups for each ping, with a policy loaded", "").goal(Goal::AtMost(WAKE_UPS_PER_PING)),
        crate::figures::Samples::alone(others.ours)
            .line("Of those, in the policies' threads and their clock", "")
            .goal(Goal::AtMost(0.0)),
    ]
}
