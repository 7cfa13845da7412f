//! The cheap filters. They look at unverified fields, so all they may do is drop a message.

use super::keys::PublicKey;
use super::wire::{Id, Unverified};
use super::{destination, reply};

/// Which destination a listener answers to.
#[derive(Clone, Debug, Default)]
pub enum ListenAs {
    #[default]
    Configured,
    /// `-d`
    Anyone,
    /// `-D`
    Named(String),
    /// `-D` with `--exact-destination`
    Exactly(String),
}

impl ListenAs {
    /// The destination that patterns are matched against; none under `-d`.
    pub fn name<'a>(&'a self, configured: &'a str) -> Option<&'a str> {
        match self {
            Self::Configured => Some(configured),
            Self::Anyone => None,
            Self::Named(name) | Self::Exactly(name) => Some(name),
        }
    }

    pub fn hears(&self, configured: &str, pattern: &str) -> bool {
        match self {
            Self::Configured => destination::matches(configured, pattern),
            Self::Anyone => true,
            Self::Named(name) => name == pattern || destination::matches(name, pattern),
            Self::Exactly(name) => name == pattern,
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Filter {
    pub listen_as: ListenAs,
    /// Empty lets every verb through.
    pub verbs: Vec<String>,
    pub id: Option<Id>,
    pub key: Option<PublicKey>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fit {
    Wanted,
    /// It is for this node, but this listener serves other verbs or another sender.
    Unserved,
    Ignored,
}

impl Filter {
    /// The name by which a sender chooses this listener.
    pub fn name<'a>(&'a self, configured: &'a str) -> &'a str {
        self.listen_as.name(configured).unwrap_or(configured)
    }

    /// Under `-d` too, a message for chosen nodes is only for those.
    pub fn fit(&self, configured: &str, message: &Unverified<'_>, is_chosen: bool) -> Fit {
        let (body, name) = (&message.body, self.name(configured));
        let listen_as = match self.listen_as {
            ListenAs::Anyone if is_chosen => &ListenAs::Configured,
            _ => &self.listen_as,
        };
        if !listen_as.hears(configured, message.pattern_for(name))
            || self.id.is_some_and(|id| id != body.id)
            || message.envelope.map_or(reply::is_reply(body), |it| !it.nodes.is_empty() && it.mark_of(name).is_none())
        {
            return Fit::Ignored;
        }
        let is_served = (self.verbs.is_empty() || self.verbs.iter().any(|verb| verb == body.verb))
            && self.key.as_ref().is_none_or(|key| key.as_str() == message.key);
        if is_served { Fit::Wanted } else { Fit::Unserved }
    }
}
