//! `builtin:run` maps verbs to granted commands. The payload's words fill the command's slots.

use std::collections::{BTreeMap, BTreeSet};

use remaphore_sdk::{Message, Policy, Reply, Result, Verdict, commands};
use serde::Deserialize;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Run {
    verbs: BTreeMap<String, Action>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Action {
    /// A name under `[grants.commands]`; by default, the verb.
    command: Option<String>,
    /// The slot that each word of the payload fills, in order.
    #[serde(default)]
    slots: Vec<String>,
    /// Whether the last slot takes all that is left of the payload.
    #[serde(default)]
    rest: bool,
}

impl Action {
    /// Pairs each slot with its value.
    fn fill<'a>(&'a self, message: &'a Message) -> Result<Vec<(&'a str, &'a str)>> {
        let mut left = message.text()?.trim_ascii();
        let count = left.split_ascii_whitespace().count();
        if count == self.slots.len() || (self.rest && count > self.slots.len()) {
            let take = |(place, slot): (usize, &'a String)| {
                let split =
                    left.split_once(|char: char| char.is_ascii_whitespace()).filter(|_| place + 1 < self.slots.len());
                let (value, after) = split.unwrap_or((left, ""));
                left = after.trim_ascii_start();
                (slot.as_str(), value)
            };
            return Ok(self.slots.iter().enumerate().map(take).collect());
        }
        let least = if self.rest { "at least " } else { "" };
        let wanted = match self.slots.as_slice() {
            [] => "no payload".into(),
            [slot] => format!("1 word ({slot})"),
            slots => format!("{} words ({})", slots.len(), slots.join(" ")),
        };
        Err(format!(
            "{} takes {least}{wanted}, and got {count} {}",
            message.verb(),
            if count == 1 { "word" } else { "words" }
        )
        .into())
    }

    fn command<'a>(&'a self, message: &'a Message) -> &'a str {
        self.command.as_deref().unwrap_or(message.verb())
    }

    /// The host, not this policy, checks a value against its slot's pattern.
    fn allow(&self, message: &Message) -> Result<()> {
        let args: Vec<_> = self.fill(message)?.into_iter().map(|(slot, value)| (slot.into(), value.into())).collect();
        Ok(stock_host::check_slots(self.command(message), &args).map_err(|cause| format!("{cause}; nothing ran"))?)
    }
}

impl Policy for Run {
    fn check(&self) -> Result<()> {
        if self.verbs.is_empty() {
            return Err("verbs is empty: add a table such as [settings.verbs.restart]".into());
        }
        for (verb, action) in &self.verbs {
            if verb.is_empty() || verb.contains(',') {
                return Err(
                    format!("verbs: no message can have the verb {verb:?}: it is empty or holds a comma").into()
                );
            }
            if action.command.as_deref() == Some("") {
                return Err(format!("verbs.{verb}.command is empty: name a command under [grants.commands]").into());
            }
            if action.rest && action.slots.is_empty() {
                return Err(format!("verbs.{verb}.rest needs a slot to take the rest: add slots = [\"text\"]").into());
            }
            let mut seen = BTreeSet::new();
            if let Some(slot) = action.slots.iter().find(|slot| slot.is_empty() || !seen.insert(*slot)) {
                return Err(format!("verbs.{verb}.slots: {slot:?} is empty or is listed twice").into());
            }
        }
        Ok(())
    }

    fn matches(&mut self, message: &Message) -> Result<Verdict> {
        Ok(match self.verbs.get(message.verb()).map(|action| action.allow(message)) {
            None => Verdict::Skip,
            Some(Ok(())) => Verdict::Accept,
            Some(Err(mistake)) => Verdict::Refuse(mistake.to_string()),
        })
    }

    fn handle(&mut self, message: &Message) -> Result<Reply> {
        let action = self.verbs.get(message.verb()).ok_or("no command has this verb")?;
        let command = action.command(message);
        let outcome = commands::run(command, &action.fill(message)?)?;
        let status = outcome.status.ok_or_else(|| format!("a signal ended the command {command}"))?;
        let mut output = outcome.output;
        if outcome.output_bytes > output.len() as u64 {
            output.extend(format!("\n[cut: the command wrote {} bytes]", outcome.output_bytes).bytes());
        }
        Ok(Reply::new(status, output))
    }
}

remaphore_sdk::policy!(Run);

#[cfg(test)]
mod tests {
    use remaphore_sdk::HostError;
    use remaphore_sdk::testing::{Answer, Host, Incoming};

    use super::*;

    fn ask(verb: &str, payload: &[u8]) -> Answer {
        let settings = "
            verbs.scale = { command = 'resize', slots = ['service', 'count'] }
            verbs.restart.slots = ['unit']
            verbs.say = { command = 'resize', slots = ['to', 'text'], rest = true }
            verbs.crash = {}
            verbs.chatter = {}";
        let host = Host::new().settings(settings);
        host.grant_command("resize", |slots| Ok((Some(3), format!("{slots:?}").into())))
            .grant_command("restart", |_| Err(HostError::Denied("unit does not match".into())))
            .grant_command("crash", |_| Ok((None, Vec::new())))
            .grant_command("chatter", |_| Ok((Some(0), vec![b'x'; 2_000_000])))
            .deliver::<Run>(Incoming::new(verb).payload(payload))
    }

    #[test]
    fn words_fill_the_slots_and_the_status_comes_back() {
        let expected = Reply::new(3, r#"[("service", "web"), ("count", "4")]"#);
        assert_eq!(ask("scale", b" web \t4\n"), Answer::Replied(expected));
    }

    #[test]
    fn with_rest_the_last_slot_takes_what_is_left_as_it_was_typed() {
        let expected = Reply::new(3, r#"[("to", "all"), ("text", "back  soon")]"#);
        assert_eq!(ask("say", b" all \t back  soon\n"), Answer::Replied(expected));
        assert_eq!(ask("say", b"all "), Answer::Refused("say takes at least 2 words (to text), and got 1 word".into()));
    }

    #[test]
    fn other_verbs_are_skipped_even_when_they_name_a_command() {
        assert_eq!(ask("resize", b"web 4"), Answer::Skipped);
    }

    #[test]
    fn a_wrong_payload_is_refused() {
        for (verb, payload, reason) in [
            ("scale", &b"web"[..], "scale takes 2 words (service count), and got 1 word"),
            ("restart", b"a b", "restart takes 1 word (unit), and got 2 words"),
            ("restart", b"", "restart takes 1 word (unit), and got 0 words"),
            ("crash", b"now", "crash takes no payload, and got 1 word"),
            ("restart", b"\xff", "the payload is not UTF-8 text"),
        ] {
            assert_eq!(ask(verb, payload), Answer::Refused(reason.into()));
        }
    }

    #[test]
    fn a_denial_or_a_signal_is_a_failure() {
        assert_eq!(ask("restart", b"sshd"), Answer::Failed("unit does not match".into()));
        assert_eq!(ask("crash", b""), Answer::Failed("a signal ended the command crash".into()));
    }

    #[test]
    fn cut_output_says_so() {
        let Answer::Replied(reply) = ask("chatter", b"") else { panic!("no reply") };
        assert!(reply.output.ends_with(b"x\n[cut: the command wrote 2000000 bytes]"));
    }

    #[test]
    fn mistakes_in_the_settings_stop_the_start() {
        for (settings, cause) in [
            ("", "missing field `verbs`"),
            ("verbs = {}", "verbs is empty"),
            ("verbs.'a,b' = {}", "comma"),
            ("verbs.a.command = ''", "verbs.a.command is empty"),
            ("verbs.a.slots = ['x', 'x']", "listed twice"),
            ("verbs.a.rest = true", "verbs.a.rest needs a slot"),
            ("verbs.a.slot = ['x']", "verbs.a.slot: unknown field"),
        ] {
            let error = Host::new().settings(settings).check::<Run>().unwrap_err();
            assert!(error.contains(cause), "{error}");
        }
    }
}
