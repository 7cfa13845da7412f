//! Making a folder the next revision, and refilling a store that has lost earlier ones.
//!
//! The header is stored last, and only if no other follows the live one. So an `apply` that is killed has published all
//! of its revision or none.

use std::sync::Arc;

use anyhow::{Result, bail};
use futures_util::{StreamExt, TryStreamExt, stream};

use super::follower::Follower;
use super::store::{AT_ONCE, FleetStore, PENDING_AGE, Pending};
use crate::config::Config;
use crate::os::clock;
use crate::protocol::fleet::{ContentHash, Contents, Header, HeldRevision, Parts, Pin, Revision, Signed};
use crate::protocol::{PrivateKey, keys};

/// Proposals for one revision that are weighed. Each has a signer's signature.
const MAX_PROPOSALS: usize = 4096;

pub enum Published {
    Revision(Arc<HeldRevision>),
    /// Another signer was first.
    Overtaken,
    /// For each threshold that is not met, how many must still sign, and who can.
    Waiting(Vec<(usize, Vec<String>)>),
}

fn header(contents: &Contents, parts: &mut Parts, live: Option<&Revision>) -> Result<Header> {
    Ok(Header {
        fleet: contents.name.clone(),
        id: live.map_or_else(|| ContentHash::of(&keys::random::<32>()), |live| live.header().id),
        number: live.map_or(1, |live| live.number().saturating_add(1)),
        previous: live.map(Revision::hash),
        time_ns: clock::now_ns(),
        expires_after_ns: contents.expires_after_ns,
        signers: contents.signers.clone(),
        rules: contents.encode(parts).map_err(|cause| anyhow::anyhow!("the revision is too large: {cause}"))?,
    })
}

pub async fn found(store: &FleetStore, contents: &Contents) -> Result<Pin> {
    let mut parts = Parts::default();
    let first = Signed::new(header(contents, &mut parts, None)?);
    store.put_parts(parts.all().chain([first.text().as_bytes()])).await?;
    Ok(Pin { fleet: contents.name.clone(), number: 1, hash: first.hash() })
}

/// `parts` holds the policies' files.
pub async fn publish(
    store: &FleetStore,
    config: &Config,
    live: &Revision,
    contents: &Contents,
    mut parts: Parts,
) -> Result<Published> {
    let header = header(contents, &mut parts, Some(live))?;
    let is_signer = |key: &&PrivateKey| live.header().signers.has(key.public()) || header.signers.has(key.public());
    let keys: Vec<_> = config.identities.keys().filter(is_signer).collect();
    if keys.is_empty() {
        let signers = Vec::from_iter(live.header().signers.keys.keys().map(String::as_str)).join(", ");
        bail!("no identity in {} is a signer: the signers are {signers}", config.path.display());
    }
    let sign = |proposal: Signed<Header>| keys.iter().fold(proposal, |proposal, key| proposal.sign(key));
    let (pending, mut proposal) = (Pending::Signatures(live.hash()), sign(Signed::new(header.clone())));
    if !live.still_needed(&proposal).is_empty() {
        let others = proposals(store, pending, live, &header).await?.into_iter().map(sign);
        // Of equals it takes the first, so that all signers come to sign the same.
        let best = others.chain([proposal.clone()]).min_by_key(|proposal| usize::MAX - proposal.keys().count());
        proposal = best.unwrap_or(proposal);
    }
    let Some(next) = live.next(proposal.encode().as_bytes()) else {
        store.put_pending(pending, proposal.encode()).await?;
        return Ok(Published::Waiting(live.still_needed(&proposal)));
    };
    store.put_parts(parts.all().chain([next.signed().text().as_bytes()])).await?;
    let stored = store.put_after(live, &next).await?;
    if !is_same_but_for_time(stored.header(), &header) {
        return Ok(Published::Overtaken);
    }
    HeldRevision::new(stored, &parts).map(|held| Published::Revision(held.into())).map_err(anyhow::Error::msg)
}

fn is_same_but_for_time(other: &Header, own: &Header) -> bool {
    *other == Header { time_ns: other.time_ns, ..own.clone() }
}

/// What other signers have lately signed for the same folder.
async fn proposals(store: &FleetStore, pending: Pending, live: &Revision, own: &Header) -> Result<Vec<Signed<Header>>> {
    // A time ahead of ours would stretch the revision's life. One far behind would leave it little.
    let max_age = (PENDING_AGE.as_nanos() as u64).min(own.expires_after_ns.map_or(u64::MAX, |after| after / 2));
    let times = own.time_ns.saturating_sub(max_age)..own.time_ns + 60_000_000_000;
    let fits =
        |stored: &Signed<Header>| is_same_but_for_time(stored.claim(), own) && times.contains(&stored.claim().time_ns);
    let mut all = Vec::new();
    let take = |bytes: &[u8]| {
        if let Some(stored) = Signed::parse(bytes).filter(fits).filter(|_| all.len() < MAX_PROPOSALS) {
            live.gather(&mut all, stored);
        }
    };
    store.each_pending(pending, take).await.map(|()| all)
}

/// Stores again whatever is missing of the live revision's trust, and of the headers that this node has kept.
pub async fn refill(follower: &Follower, live: &HeldRevision) -> Result<()> {
    let mut parts = Parts::default();
    live.contents().encode(&mut parts).map_err(anyhow::Error::msg)?;
    let (mut links, mut newer) = (Vec::new(), live.revision().clone());
    let header = |number| follower.kept.as_ref()?.header(number);
    parts.add(newer.signed().text().into());
    while let Some(older) = header(newer.number().saturating_sub(1)).and_then(|bytes| newer.previous(&bytes)) {
        parts.add(older.signed().text().into());
        links.extend(header(newer.number()).and_then(|bytes| older.next(&bytes)).map(|next| (older.clone(), next)));
        newer = older;
    }
    follower.store.put_parts(parts.all()).await?;
    let link = async |(older, next): (Revision, Revision)| {
        let stored = follower.store.put_after(&older, &next).await?;
        if stored.hash() != next.hash() {
            tracing::warn!(
                "the store has another revision {} than this node, and a node with no state follows that one: \
                 see \"Two chains\" in the manual",
                next.number()
            );
        }
        anyhow::Ok(())
    };
    // From the newest back, so that a node which follows the chain meanwhile does not stop halfway.
    stream::iter(links).map(Ok).try_for_each_concurrent(AT_ONCE, link).await
}

/// The revision with this number, found by following the hashes back from `live`.
pub async fn earlier(follower: &Follower, live: &Revision, number: u64) -> Result<Revision> {
    let mut revision = live.clone();
    while let Some(hash) = revision.header().previous.filter(|_| revision.number() > number) {
        let pin = Pin { hash, number: revision.number() - 1, ..revision.pin() };
        revision = follower.store.pinned(&pin).await?;
    }
    Ok(revision)
}
