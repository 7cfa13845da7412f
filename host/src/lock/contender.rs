//! One party's way with a lock: it waits, holds, renews and leaves.

use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::queue::{pass_on, wake_first};
use super::store::{LockStore, StoredRecord};
use crate::broker::{Inbox, NoAnswer, Publisher};
use crate::config::Config;
use crate::os::{self, clock};
use crate::protocol::fleet::Signed;
use crate::protocol::lock::{Claim, Denial, Hold, Lease, LockName, Record};
use crate::protocol::{Id, PrivateKey, wire};
use crate::text::units;

pub const DEFAULT_LEASE: Duration = Duration::from_secs(15);
/// A waiter looks this often, in case whoever should have woken it has died.
const LOOK_EVERY: Duration = Duration::from_secs(30);
/// How long the first waiter may leave a free slot untaken, before the others pass it over.
const STALL: Duration = Duration::from_secs(5);
/// When a lease ends, the first waiter gets this start on the others, or up to twice as much.
const HEAD_START: Duration = Duration::from_millis(500);
/// A try that takes longer was most likely lost with a leader.
const TRY_TIMEOUT: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(100);
/// The first look may go on for this long past the end of the wait.
const FIRST_LOOK_TIME: Duration = Duration::from_secs(5);
const LEAVE_TIMEOUT: Duration = Duration::from_secs(4);
/// After this many grants whose answers came too late, the lease is too short.
const MAX_LATE_GRANTS: u32 = 3;

pub struct Wish {
    pub name: LockName,
    pub slots: u32,
    /// None for ever.
    pub lease: Option<Duration>,
    /// What takes the slot, for `lock list`. With None it is the node itself, across its processes.
    pub by: Option<String>,
}

#[derive(Clone, Copy)]
pub struct Slot {
    pub fence: u64,
    pub lease: Lease,
}

/// Call [`Self::leave`] in the end, also after a method was cut short.
pub struct Contender {
    store: LockStore,
    connections: Publisher,
    key: PrivateKey,
    claim: Claim,
    /// While it waits: where it is woken, and its ticket.
    wakes: Option<Inbox>,
    ticket: Option<u64>,
    /// The record as our last write left it.
    written: Option<StoredRecord>,
    /// Whether a write may have given us a slot.
    may_hold: bool,
    late_grants: u32,
    /// The next end of a lease by the broker's clock, and when to ask the broker whether it has come.
    expiry: Option<(u64, Instant)>,
    /// The first ticket and the last fence when a slot was seen untaken, and when that was.
    stalled: Option<((u64, u64), Instant)>,
}

enum Look {
    Taken(Slot),
    Again,
    Wait(Instant),
    Refused(String),
}

impl Contender {
    pub fn new(store: &LockStore, connections: Publisher, config: &Config, wish: Wish) -> Self {
        let (key, id) = (config.identities.default_key().clone(), Id::random().to_hex());
        let node = || hex::encode(&wire::digest(format!("{} {}", key.public(), config.destination).as_bytes())[..16]);
        let claim = Claim {
            lock: wish.name,
            slots: wish.slots,
            holder: wish.by.as_ref().map_or_else(node, |_| id.clone()),
            id,
            destination: format!("{:.255}", config.destination),
            by: wish.by.unwrap_or_else(|| "acquire".into()),
            lease_ns: wish.lease.map(|lease| lease.as_nanos() as u64),
            time_ns: clock::now_ns(),
            fence: None,
        };
        let (wakes, ticket, written, may_hold, late_grants, expiry, stalled) = Default::default();
        let store = store.clone();
        Self { store, connections, key, claim, wakes, ticket, written, may_hold, late_grants, expiry, stalled }
    }

    /// Waits in the queue for a slot: for ever with None, and not at all with zero. None if none came in time.
    pub async fn take(&mut self, wait: Option<Duration>) -> Result<Option<Slot>> {
        let (start, waits) = (Instant::now(), wait != Some(Duration::ZERO));
        let (deadline, mut fault) = (wait.filter(|_| waits).and_then(|wait| start.checked_add(wait)), None);
        let mut has_looked = false;
        loop {
            let end = deadline.unwrap_or(start);
            let is_over = !waits || deadline.is_some_and(|deadline| deadline <= Instant::now());
            let limit = deadline
                .map(|deadline| deadline.max(Instant::now()) + if has_looked { TRY_TIMEOUT } else { FIRST_LOOK_TIME });
            let look = tokio::select! {
                biased;
                look = self.look(waits) => look,
                () = os::sleep_until(limit) => Err(anyhow!("JetStream did not answer in time")),
            };
            let until = match look {
                Ok(Look::Taken(slot)) => return Ok(Some(slot)),
                Ok(Look::Refused(why)) => bail!(why),
                // A slot is free, and its waiter may be dead. No short wait would ever find that out.
                Ok(Look::Wait(_))
                    if is_over && self.stalled.is_some() && Instant::now() < end + STALL + TRY_TIMEOUT =>
                {
                    sleep(PAUSE).await;
                    continue;
                }
                Ok(Look::Wait(_)) if is_over => return Ok(None),
                Ok(Look::Wait(until)) => until,
                Ok(Look::Again) if !is_over || Instant::now() < end + 2 * STALL => continue,
                Ok(Look::Again) => return Ok(None),
                Err(error) if !has_looked => return Err(error),
                Err(_) if is_over => return Ok(None),
                Err(error) => {
                    let text = format!("{error:#}");
                    if fault.replace(text.clone()) != Some(text) {
                        tracing::warn!("still waiting for the lock {}: {error:#}", self.claim.lock);
                    }
                    Instant::now() + TRY_TIMEOUT
                }
            };
            has_looked = true;
            let woken = async {
                match &mut self.wakes {
                    Some(wakes) => wakes.drain(|_| {}).await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                biased;
                () = os::sleep_until(deadline) => {}
                _ = woken => {}
                () = self.connections.reconnected() => {}
                () = sleep_until(until) => {}
            }
        }
    }

    async fn look(&mut self, waits: bool) -> Result<Look> {
        let (store, name) = (self.store.clone(), self.claim.lock.clone());
        let (mut stored, mut first, is_queued) =
            tokio::try_join!(store.record(&name), store.ticket(&name, 0), store.has_ticket(&self.claim, self.ticket))?;
        self.ticket = self.ticket.filter(|_| is_queued);
        let is_held = stored.record.hold_of(&self.claim.holder).is_some();
        if let Err(denial) = stored.record.with_hold(&self.claim, 0, |_| String::new())
            && self.is_expiry_due(&stored, waits && denial == Denial::Full)
        {
            stored = store.touch(&stored, &self.key).await?;
            self.expiry = stored.record.next_expiry_ns().map(|expiry| (expiry, later(stored.time_ns, expiry)));
        }
        let sign = |claim| Signed::new(claim).sign(&self.key).encode();
        match stored.record.with_hold(&self.claim, clock::now_ns(), sign) {
            Ok(next) => {
                if !is_held {
                    first = wake_first(&store, &name, first, Some(&self.claim.id)).await?;
                }
                let Some(ticket) = first.as_ref().filter(|first| !is_held && first.id() != Some(&self.claim.id)) else {
                    return self.write_grant(&stored, next).await;
                };
                let seen = (ticket.sequence, stored.record.fence);
                let since = self.stalled.filter(|(earlier, _)| *earlier == seen).map_or_else(Instant::now, |it| it.1);
                self.stalled = Some((seen, since));
                if since.elapsed() >= STALL {
                    return store.remove(ticket.sequence).await.map(|()| Look::Again);
                }
            }
            Err(Denial::Full) => self.stalled = None,
            Err(Denial::Disagrees(slots)) => {
                let theirs = units::counted(slots as usize, "slot");
                return Ok(Look::Refused(format!(
                    "the holders of the lock {name} give it {theirs}, and not {}: all must name the same number",
                    self.claim.slots
                )));
            }
        }
        if waits && self.ticket.is_none() {
            if self.wakes.is_none() {
                self.wakes = Some(store.listen(&self.claim.id).await);
            }
            self.ticket = Some(store.join(&self.claim, &self.key).await?);
            return Ok(Look::Again);
        }
        let is_first = first.is_some_and(|first| first.id() == Some(&self.claim.id));
        let delay = if is_first { Duration::ZERO } else { HEAD_START + clock::jitter(HEAD_START) };
        let next = self.stalled.map(|(_, since)| since + STALL).or(self.expiry.map(|(_, due)| due + delay));
        Ok(Look::Wait(next.into_iter().fold(Instant::now() + LOOK_EVERY, Instant::min)))
    }

    /// Whether to ask the broker if a lease has ended. Our own clocks decide only when to ask.
    fn is_expiry_due(&mut self, stored: &StoredRecord, can_wait: bool) -> bool {
        let earlier = self.expiry;
        self.expiry = stored.record.next_expiry_ns().map(|expiry| {
            let due = later(stored.time_ns, expiry);
            match earlier.filter(|(earlier, _)| *earlier == expiry) {
                Some((_, earlier)) => (expiry, due.min(earlier)),
                None => (expiry, due.min(later(clock::now_ns(), expiry))),
            }
        });
        self.expiry.is_some_and(|(_, due)| !can_wait || due <= Instant::now())
    }

    async fn write_grant(&mut self, stored: &StoredRecord, next: Record) -> Result<Look> {
        let (sent_ns, fence) = (clock::since_boot_ns(), next.hold_of(&self.claim.holder).map_or(0, |hold| hold.fence));
        // A node that takes its slot again must not lose it by giving up.
        let before = self.may_hold;
        self.may_hold = stored.record.hold_of(&self.claim.holder).is_none_or(|hold| before && hold.id == self.claim.id);
        let written = self.store.replace(stored, next, &self.key).await;
        self.written = written.inspect_err(|error| self.may_hold &= before || error.is::<NoAnswer>())?;
        if self.written.is_none() {
            return Ok(Look::Again);
        }
        let lease = Lease::granted(self.claim.lease_ns.unwrap_or(u64::MAX), sent_ns, clock::since_boot_ns());
        self.late_grants += u32::from(lease.is_none());
        Ok(match lease {
            Some(lease) => Look::Taken(Slot { fence, lease }),
            None if self.late_grants < MAX_LATE_GRANTS => Look::Again,
            None => Look::Refused("the lease is too short to renew: the server needs over half of it to answer".into()),
        })
    }

    /// Leaves the queue, and wakes the next if a slot is free.
    pub async fn step_aside(&mut self) -> Result<()> {
        self.wakes = None;
        if let Some(ticket) = self.ticket {
            self.store.remove(ticket).await?;
            // Another holder may have left since our write, and woken only us.
            if self.claim.slots > 1 || self.written.as_ref().is_none_or(|written| written.record.has_room()) {
                pass_on(&self.store, &self.claim.lock).await?;
            }
            self.ticket = None;
        }
        Ok(())
    }

    /// Renews the lease, and tells `renewed` of each new one. It returns only once the slot is lost, with the cause.
    pub async fn keep(&mut self, slot: &mut Slot, mut renewed: impl FnMut(Lease) -> Result<()>) -> String {
        // If this fails, the others pass over the ticket.
        let _ = timeout(clock::until_ns(slot.lease.renew_at()), self.step_aside()).await;
        let mut cause = "this process was held up".to_owned();
        loop {
            // Timers do not count a suspend, so none is long.
            while let rest = clock::until_ns(slot.lease.renew_at())
                && !rest.is_zero()
            {
                sleep(rest.min(LOOK_EVERY)).await;
            }
            let left = clock::until_ns(slot.lease.give_up_at());
            if left.is_zero() {
                return format!("it could not be renewed in time: {cause}");
            }
            cause = match timeout(left.min(TRY_TIMEOUT.max(left / 8)), self.renew()).await {
                Ok(Ok(Err(lost))) => return lost.into(),
                Ok(Ok(Ok(Some(sent_ns)))) => {
                    let Some(lease) = slot.lease.renewed(sent_ns, clock::since_boot_ns()) else { continue };
                    slot.lease = lease;
                    match renewed(lease) {
                        Ok(()) => "this process was held up".into(),
                        Err(error) => return format!("{error:#}"),
                    }
                }
                Ok(Ok(Ok(None))) => {
                    sleep(clock::jitter(PAUSE)).await;
                    "others kept changing the lock".into()
                }
                Ok(Err(error)) => {
                    sleep(PAUSE.min(left)).await;
                    format!("{error:#}")
                }
                Err(_) => "JetStream did not answer".into(),
            };
        }
    }

    /// Gives when the write was sent, or None if another's came first. The inner error is why the slot is lost.
    async fn renew(&mut self) -> Result<Result<Option<u64>, &'static str>> {
        let stored = self.store.record(&self.claim.lock).await?;
        let Some(next) = stored.record.renewed(&self.claim) else {
            self.written = None;
            let is_freed = stored.record.holds.iter().any(|hold| hold.holder == self.claim.holder);
            return Ok(Err(if is_freed {
                "it was freed with `lock release --holder`"
            } else {
                "the store no longer has it"
            }));
        };
        let sent_ns = clock::since_boot_ns();
        self.written = self.store.replace(&stored, next, &self.key).await?;
        Ok(Ok(self.written.as_ref().map(|_| sent_ns)))
    }

    /// Gives back the slot that this node has acquired. False if it has none.
    pub async fn release(&mut self) -> Result<bool> {
        let stored = self.store.record(&self.claim.lock).await?;
        let own = stored.record.holds.iter().find(|hold| hold.holder == self.claim.holder);
        self.may_hold = own.is_some();
        // Our own clock decides only what the user is told.
        let is_held = own.is_some_and(|hold| hold.expires_ns().is_none_or(|expiry| clock::now_ns() < expiry));
        self.written = Some(stored);
        let holder = self.claim.holder.clone();
        self.give_back(|hold| hold.holder == holder).await.map(|()| is_held)
    }

    /// Gives back the slot and the ticket that it may have. It warns if a slot stays taken.
    pub async fn leave(&mut self) {
        // Not by holder: another process of this node may have acquired the slot meanwhile.
        let id = self.claim.id.clone();
        let left = timeout(LEAVE_TIMEOUT, self.give_back(|hold| hold.id == id)).await;
        if let Err(error) = left.unwrap_or_else(|_| Err(anyhow!("JetStream did not answer in time")))
            && self.may_hold
        {
            let until = if self.claim.lease_ns.is_some() { "its lease ends" } else { "`remaphorectl lock release`" };
            tracing::warn!("a slot of the lock {} may stay taken until {until}: {error:#}", self.claim.lock);
        }
    }

    async fn give_back(&mut self, is_ours: impl Fn(&Hold) -> bool) -> Result<()> {
        let name = self.claim.lock.clone();
        let (may_have_held, mut first) = (self.may_hold, None);
        // It writes even if it sees no hold of ours, so that a grant that is still on its way fails.
        while self.may_hold {
            let stored = match self.written.take() {
                Some(written) => written,
                None => self.store.record(&name).await?,
            };
            let writing = self.store.replace(&stored, stored.record.without(&is_ours), &self.key);
            // Read meanwhile, since the next holder waits for both. Only an empty queue must be read again.
            let reading = async {
                first = self.store.ticket(&name, 0).await.ok().flatten();
                std::future::pending().await
            };
            self.written = tokio::select! { biased; never = reading => never, written = writing => written? };
            self.may_hold = self.written.is_none();
        }
        let passed_on = match self.ticket {
            Some(_) => self.step_aside().await,
            None if first.is_some() => wake_first(&self.store, &name, first, None).await.map(drop),
            None if may_have_held => pass_on(&self.store, &name).await.map(drop),
            None => Ok(()),
        };
        if let Err(error) = passed_on {
            tracing::warn!("the next waiter for the lock {name} may be late: {error:#}");
        }
        Ok(())
    }
}

/// When `to_ns` has come, if it is now `from_ns`.
fn later(from_ns: u64, to_ns: u64) -> Instant {
    Instant::now() + Duration::from_nanos(to_ns.saturating_sub(from_ns))
}
