//! From the bytes of `fleet.toml` to what it says, or to an error with its line.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;

use anyhow::Result;

use crate::protocol::fleet::{
    Allow, Contents, Deploy, DeployedPolicy, InviteUses, Labels, Member, Signers, Target, check_fleet_name, limits,
};
use crate::protocol::{PublicKey, Verbs, destination, keys};
use crate::text::{Place, TomlFile, TomlValue, list, optional, suggest, units};

pub struct FleetFile {
    /// Of each policy it has only the path.
    pub contents: Contents,
    pub deploy_places: Vec<Place>,
    /// Each `from`, and each `to` with its `where`.
    targets: Vec<(Target, Place)>,
}

impl FleetFile {
    pub fn parse(path: &Path, bytes: &[u8]) -> Result<Self> {
        let document = TomlFile::new(path, bytes);
        // Everything here is published, and errors quote it.
        if let Some(place) = document.find_line(keys::holds_private_key) {
            return Err(place.error("this line has a private key: a member's `key` is its public key"));
        }
        document.read(|top| {
            top.check_version("fleet_version")?;
            let [_, name, signers, threshold, expires_after, revoked, members, allow, deploy, invites] =
                top.fields([
                    "fleet_version",
                    "name",
                    "signers",
                    "threshold",
                    "expires_after",
                    "revoked",
                    "members",
                    "allow",
                    "deploy",
                    "invites",
                ])?;
            let missing =
                |key| Place::whole(path).error(format_args!("no `{key}`: it must stand above the first table"));
            let revoked = bounded(revoked, limits::REVOKED, |key| key.parsed(str::parse))?.into_iter().collect();
            let mut contents = Contents {
                name: name.ok_or_else(|| missing("name"))?.parsed(check_fleet_name)?,
                expires_after_ns: optional(expires_after, |after| after.parsed(read_expiry))?,
                members: optional(members, |members| read_members(members, &revoked))?.unwrap_or_default(),
                invites: optional(invites, |all| all.entries()?.into_iter().map(read_uses).collect())?
                    .unwrap_or_default(),
                revoked,
                ..Contents::default()
            };
            contents.signers = read_signers(signers.ok_or_else(|| missing("signers"))?, threshold, &contents)?;
            let (mut targets, mut deploy_places) = (Vec::new(), Vec::new());
            contents.allow = bounded(allow, limits::RULES, |rule| {
                let [from, to, selector, verbs] = rule.fields(["from", "to", "where", "verbs"])?;
                Ok(Allow {
                    from: read_target(required(rule, from, "from")?, None, &mut targets)?.pattern,
                    to: read_target(required(rule, to, "to")?, selector, &mut targets)?,
                    verbs: Verbs(required(rule, verbs, "verbs")?.list(|verb| verb.parsed(read_verb))?),
                })
            })?;
            contents.deploy = bounded(deploy, limits::RULES, |rule| {
                let [policy, to, selector] = rule.fields(["policy", "to", "where"])?;
                let policy = required(rule, policy, "policy")?;
                deploy_places.push(policy.place());
                Ok(Deploy {
                    policy: DeployedPolicy { path: policy.string()?.into(), ..DeployedPolicy::default() },
                    to: read_target(required(rule, to, "to")?, selector, &mut targets)?,
                })
            })?;
            Ok(Self { contents, deploy_places, targets })
        })
    }

    /// Apart from parsing, since rules are written before their members are accepted.
    pub fn check_rules(&self) -> Result<()> {
        let members = &self.contents.members;
        for (target, place) in &self.targets {
            if !members.iter().any(|member| destination::matches(&member.name, &target.pattern)) {
                let deeper = format!("{}*", target.pattern);
                let hint = match members.iter().any(|member| destination::matches(&member.name, &deeper)) {
                    true => format!("; did you mean `{deeper}`?"),
                    false => suggest::hint(&target.pattern, &Vec::from_iter(members.iter().map(|it| it.name.as_str()))),
                };
                return Err(place.error(format_args!("`{}` matches no member{hint}", target.pattern)));
            }
            let Some(selector) = &target.selector else { continue };
            for (key, value) in selector.excluded() {
                let has = |member: &Member| member.labels.get(key).is_some_and(|own| value.is_none_or(|it| it == own));
                if !members.iter().any(has) {
                    let label = value.map_or(key.into(), |value| format!("{key}={value}"));
                    return Err(place.error(format_args!("`{selector}` leaves out `{label}`, which no member has")));
                }
            }
            if !members.iter().any(|member| target.includes(member)) {
                return Err(place.error(format_args!("`{}` where `{selector}` matches no member", target.pattern)));
            }
        }
        Ok(())
    }
}

fn required<'a>(table: TomlValue<'_>, value: Option<TomlValue<'a>>, key: &str) -> Result<TomlValue<'a>> {
    value.ok_or_else(|| table.error(format_args!("`{}` has no `{key}`", table.name)))
}

fn bounded<'a, T>(
    item: Option<TomlValue<'a>>,
    limit: usize,
    read: impl FnMut(TomlValue<'a>) -> Result<T>,
) -> Result<Vec<T>> {
    if let Some(table) = item.filter(|item| item.entries().is_ok()) {
        return Err(table.error(format_args!("`{0}` is a list: begin each rule with [[{0}]]", table.name)));
    }
    match (list(item, read)?, item) {
        (all, Some(item)) if all.len() > limit => {
            Err(item.error(format_args!("`{}` may have {limit} entries", item.name)))
        }
        (all, _) => Ok(all),
    }
}

fn read_expiry(text: &str) -> Result<u64, String> {
    match units::typed_duration(text)? {
        after if after.as_secs() == 0 => {
            Err("it must be 1s or more; leave the key out for a revision that lasts".into())
        }
        after => Ok(after.as_nanos() as u64),
    }
}

fn read_verb(text: &str) -> Result<String, &'static str> {
    match text.trim() {
        verb if verb.is_empty() || verb.contains(',') => {
            Err("a verb is not empty and holds no comma: write [\"a\", \"b\"]")
        }
        verb if verb.contains('*') && verb != "*" => Err("only a lone `*` is a wildcard"),
        verb => Ok(verb.to_lowercase()),
    }
}

fn read_members(table: TomlValue<'_>, revoked: &BTreeSet<PublicKey>) -> Result<Vec<Member>> {
    let (entries, mut names, mut members) = (table.entries()?, HashMap::new(), Vec::new());
    if entries.len() > limits::MEMBERS {
        return Err(table.error(format_args!("a fleet may have {} members", limits::MEMBERS)));
    }
    for entry in entries {
        Member::check_name(entry.name).map_err(|cause| entry.error(cause))?;
        let is_nested = |inner: &TomlValue<'_>| !inner.name.eq_ignore_ascii_case("labels") && inner.entries().is_ok();
        if entry.entries()?.iter().all(is_nested) && !entry.entries()?.is_empty() {
            return Err(entry.error("a name with dots needs quotes, as in [members.\"acme.web.web1\"]"));
        }
        let [key, labels, listens] = entry.fields(["key", "labels", "listens"])?;
        let written = required(entry, key, "key")?;
        let key: PublicKey = written.parsed(str::parse)?;
        if key.verifier().is_none() {
            return Err(written.error("this is not a valid Ed25519 public key: check it for a typing mistake"));
        } else if revoked.contains(&key) {
            return Err(written.error(format_args!("the key of {} is revoked: take the member out", entry.name)));
        } else if let Some(other) = names.insert(*key.bytes(), entry.name) {
            return Err(written.error(format_args!("duplicate key: {other} has it too, and each member needs its own")));
        }
        let labels = optional(labels, |labels| {
            let pairs = labels.entries()?.into_iter().map(|label| Ok((label.name, label.string()?)));
            Labels::new(pairs.collect::<Result<Vec<_>>>()?).map_err(|cause| labels.error(cause))
        })?;
        let listens = optional(listens, |listens| listens.boolean())?.unwrap_or(true);
        members.push(Member { name: entry.name.into(), key, labels: labels.unwrap_or_default(), listens });
    }
    members.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(members)
}

fn read_signers(names: TomlValue<'_>, threshold: Option<TomlValue<'_>>, contents: &Contents) -> Result<Signers> {
    let mut signers = Signers { threshold: 1, ..Signers::default() };
    bounded(Some(names), limits::SIGNERS, |signer| {
        let name = signer.string()?;
        let Some(member) = contents.member(name) else {
            let hint = suggest::hint(name, &Vec::from_iter(contents.members.iter().map(|it| it.name.as_str())));
            return Err(signer.error(format_args!("the signer `{name}` is no member{hint}")));
        };
        match signers.keys.insert(name.into(), member.key.clone()) {
            Some(_) => Err(signer.error(format_args!("the signer `{name}` is listed twice"))),
            None => Ok(()),
        }
    })?;
    let count = signers.keys.len();
    if count == 0 {
        return Err(names.error("a fleet needs a signer"));
    }
    if let Some(threshold) = threshold {
        let fitting = usize::try_from(threshold.integer()?).ok().filter(|number| (1..=count).contains(number));
        let error = || threshold.error(format_args!("`threshold` must be from 1 to the number of signers, {count}"));
        signers.threshold = fitting.ok_or_else(error)?;
    }
    Ok(signers)
}

fn read_target(to: TomlValue<'_>, selector: Option<TomlValue<'_>>, all: &mut Vec<(Target, Place)>) -> Result<Target> {
    let pattern = to.parsed(|pattern| match destination::flaw(pattern) {
        _ if pattern.contains(',') => Err("it takes one pattern: write a rule for each"),
        flaw => flaw.map_or(Ok(pattern.to_owned()), Err),
    })?;
    all.push((Target { pattern: pattern.clone(), selector: None }, to.place()));
    let target = Target { pattern, selector: optional(selector, |selector| selector.parsed(str::parse))? };
    all.extend(selector.map(|selector| (target.clone(), selector.place())));
    Ok(target)
}

fn read_uses(invite: TomlValue<'_>) -> Result<(String, InviteUses)> {
    let [used, expires] = invite.fields(["used", "expires"])?;
    let number = |value, key| {
        let value = required(invite, value, key)?;
        u64::try_from(value.integer()?).map_err(|_| value.error(format_args!("`{key}` is negative")))
    };
    Ok((invite.name.into(), InviteUses { used: number(used, "used")?, expires: number(expires, "expires")? }))
}
