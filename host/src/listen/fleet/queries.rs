//! The queries of `fleet apply` and `fleet status`, and this process's word in answer.

use std::collections::VecDeque;

use crate::listen::listener::Listener;
use crate::os::clock;
use crate::protocol::fleet::{ContentHash, HeldRevision, Query, RefusedPolicy, ServedPolicy, Signed, Word};
use crate::protocol::{Verbs, reply};

/// An asker repeats its query, and one that is remembered is not answered again.
const MAX_QUERIES: usize = 32;

pub struct Report<'a> {
    pub held: &'a HeldRevision,
    pub deployed: bool,
    pub loading: bool,
    pub refused: &'a [RefusedPolicy],
    pub fault: Option<&'a str>,
}

struct OpenQuery {
    hash: ContentHash,
    number: u64,
    /// The revision's number in the last word, and whether policies were loading.
    said: Option<(u64, bool)>,
}

#[derive(Default)]
pub struct OpenQueries(VecDeque<OpenQuery>);

impl OpenQueries {
    pub fn has(&self, query: &Signed<Query>) -> bool {
        let hash = query.hash();
        self.0.iter().any(|open| open.hash == hash)
    }

    /// None unless a member signed it, or a signer who has just taken itself out. Otherwise, whether a signer did.
    pub fn open(&mut self, held: &HeldRevision, query: &Signed<Query>) -> Option<bool> {
        let (revision, key) = (held.revision(), query.keys().next()?);
        let is_signer = revision.header().signers.has(key) || revision.signed().keys().any(|signer| signer == key);
        let is_known = is_signer || held.contents().member_with(key).is_some();
        (is_known && query.claim().id == revision.header().id && query.is_signed_by(key)).then(|| {
            if self.0.len() == MAX_QUERIES {
                self.0.pop_front();
            }
            self.0.push_back(OpenQuery { hash: query.hash(), number: query.claim().number, said: None });
            is_signer
        })
    }

    /// A query gets a further word after each change, until it has had one about its revision with nothing loading.
    pub async fn answer(&mut self, listener: &Listener, report: Report<'_>) {
        let now = (report.held.revision().number(), report.loading);
        for open in &mut self.0 {
            if open.said.is_some_and(|said| said == now || (said.0 >= open.number && !said.1)) {
                continue;
            }
            open.said = Some(now);
            let config = &listener.loaded().config;
            let word = Signed::new(word(listener, &report, open.hash)).sign(config.identities.default_key()).encode();
            let subject = reply::subject(&config.connection.subject, open.hash.digest());
            if let Err(error) = listener.publish(&subject, word.len(), |_| word.clone().into_bytes()).await {
                listener.throttle().warn("unsent", format_args!("cannot answer the fleet's query: {error:#}"));
            }
        }
    }
}

fn word(listener: &Listener, report: &Report<'_>, query: ContentHash) -> Word {
    let (chain, options) = (&listener.loaded().chain, &listener.options);
    let dropped =
        listener.loaded().config.fleet.is_none().then_some("its config no longer has the pin that it started with");
    let has_script = options.script.is_some() && !chain.has_gap;
    let mut verbs = if has_script { Verbs(vec!["*".into()]) } else { chain.verbs() };
    if !options.filter.verbs.is_empty() {
        verbs = verbs.shared_with(&Verbs(options.filter.verbs.clone()));
    }
    let policies = chain.policies().filter(|handler| handler.kind() == "policy").filter_map(|handler| {
        handler.policy().map(|policy| ServedPolicy { name: policy.name.clone(), sha256: policy.sha256.clone() })
    });
    Word {
        query,
        pid: std::process::id(),
        time_ns: clock::now_ns(),
        version: env!("CARGO_PKG_VERSION").into(),
        number: report.held.revision().number(),
        hash: report.held.revision().hash(),
        deployed: report.deployed,
        loading: report.loading,
        verbs,
        policies: policies.collect(),
        refused: report.refused.to_vec(),
        fault: dropped.or(report.fault).map(String::from),
    }
}
