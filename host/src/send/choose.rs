//! Which nodes a command line chooses, and `--dry-run`.

use std::borrow::Cow;

use super::batch::Batch;
use super::sender::Sender;
use crate::broker::Broker;
use crate::fleet;
use crate::os::clock;
use crate::protocol::expected::{CountBy, Node};
use crate::protocol::wire;
use crate::terminal::{Exit, OrExit, Outcome, log, output};
use crate::text::escape::{self, object};

impl Sender<'_> {
    /// In a fleet it first catches up, and also gives the connection that it made for that.
    pub(super) async fn choose(&mut self, count_by: CountBy, by_name: bool) -> Outcome<(Vec<Node>, Option<Broker>)> {
        let (mut connected, mut held) = (None, None);
        if self.config.fleet.is_some() {
            let broker = connected.insert(self.connect().await?);
            // A store that does not answer must leave time for the replies.
            let deadline = self.timeout.map(|timeout| self.started + timeout / 2);
            held =
                fleet::newest(&self.config, broker, deadline, self.message.choice.needs_labels()).await.or_failure()?;
            broker.refresh();
        }
        let (choice, path) = (&self.message.choice, self.config.path.display().to_string());
        match &held {
            Some(held) => self.config = Cow::Owned(self.config.with_fleet(held, clock::now_ns())),
            None if !choice.needs_labels() => {}
            None if connected.is_some() => {
                return Err(Exit::Failure(
                    "--where needs the fleet's labels, and no revision could be read that is sure to be the live one"
                        .into(),
                ));
            }
            None => return Err(Exit::Usage(format!("--where needs a fleet's labels, and {path} pins no fleet"))),
        }
        let members = if connected.is_some() { ", and no listening member of the fleet," } else { "" };
        let (fleet, nobody) = (held.as_ref().map(|held| held.contents()), format!("no peer in {path}{members}"));
        let nodes = choice.choose(&self.config.peers, fleet, count_by, &nobody).or_failure()?;
        if by_name || choice.pattern().is_none() {
            nodes.iter().try_for_each(|node| wire::check_name("destination", node.destination())).or_failure()?;
        }
        Ok((nodes, connected))
    }

    pub async fn dry_run(&mut self, json: bool, batch: Option<Batch>) -> Outcome {
        let (nodes, _) = self.choose(CountBy::EachDestination, batch.is_some()).await?;
        let wave_size = batch.as_ref().map_or(nodes.len(), |batch| batch.size.of(nodes.len()));
        let line = |(place, node): (usize, &Node)| {
            let (destination, key, wave) = (node.destination(), node.key().as_str(), place / wave_size + 1);
            if json {
                return escape::json_line(object! { "destination": destination, "key": key, "wave": wave });
            }
            escape::line(destination) + "\n"
        };
        output::print(nodes.iter().enumerate().map(line).collect::<String>())?;
        if batch.is_none() && self.message.choice.pattern().is_some_and(|pattern| pattern.contains('*')) {
            log::note(
                "remaphore: a lone pattern also reaches any node that fits it, and that this one does not know\n",
            );
        }
        Ok(())
    }
}
