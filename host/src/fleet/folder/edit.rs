//! Changing `fleet.toml` where it differs, and keeping its comments, order, encoding and line ends.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use toml_edit::{Array, ArrayOfTables, DocumentMut, InlineTable, Item, RawString, Table, TableLike, Value, value};

use super::parse::FleetFile;
use crate::protocol::fleet::{Contents, Deploy, DeployedPolicy, Member, Target};
use crate::text::{encoding, units};

const NEW_FILE: &str = "\
# Who belongs to this fleet, who may say what to whom, and which policies run where.
# After an edit, run `remaphorectl fleet plan`, and then `remaphorectl fleet apply`.
fleet_version = 1
";

/// `before` is the file, with what it says.
pub fn rewrite(path: &Path, before: Option<(&[u8], &Contents)>, new: &Contents) -> Result<Vec<u8>> {
    let nothing = Contents::default();
    let (bytes, old) = before.unwrap_or((NEW_FILE.as_bytes(), &nothing));
    let (old, new, text) = (as_written(old), as_written(new), encoding::decode(bytes));
    ensure!(!text.contains(char::REPLACEMENT_CHARACTER), "{}: {}", path.display(), encoding::NOT_UTF8);
    let mut document: DocumentMut = text.parse().with_context(|| format!("cannot edit {}", path.display()))?;
    change(document.as_table_mut(), &old, &new);
    let (narrow, saved_as) = encoding::narrow(bytes);
    let bytes = saved_as.encode(document.to_string().replace('\n', encoding::line_ending(&narrow)).as_bytes());
    let written = FleetFile::parse(path, &bytes).context("the change would break the file, so it was not made")?;
    ensure!(
        written.contents == new,
        "{} is laid out in a way that cannot be edited: change it by hand",
        path.display()
    );
    Ok(bytes)
}

/// The file has only a policy's path.
fn as_written(contents: &Contents) -> Contents {
    let mut contents = contents.clone();
    for Deploy { policy, .. } in &mut contents.deploy {
        *policy = DeployedPolicy { path: std::mem::take(&mut policy.path), ..DeployedPolicy::default() };
    }
    contents
}

fn change(top: &mut Table, old: &Contents, new: &Contents) {
    if old.name != new.name {
        set(top, "name", Some(new.name.as_str().into()));
    }
    if !old.signers.keys.keys().eq(new.signers.keys.keys()) {
        change_list(top, "signers", new.signers.keys.keys().map(String::as_str).collect(), false);
    }
    if old.signers.threshold != new.signers.threshold {
        set(top, "threshold", Some((new.signers.threshold as i64).into()));
    }
    if old.expires_after_ns != new.expires_after_ns {
        let shown = new.expires_after_ns.map(|after| units::show_duration(Duration::from_nanos(after)).into());
        set(top, "expires_after", shown);
    }
    if old.revoked != new.revoked {
        change_list(top, "revoked", new.revoked.iter().map(|key| key.as_str()).collect(), true);
    }
    change_members(top, old, new);
    change_rules(top, "allow", &old.allow, &new.allow, |rule| {
        let mut table = rule_table(("from", &rule.from), &rule.to);
        table["verbs"] = value(Array::from_iter(&rule.verbs.0));
        table
    });
    change_rules(top, "deploy", &old.deploy, &new.deploy, |rule| rule_table(("policy", &rule.policy.path), &rule.to));
    if old.invites != new.invites {
        let mut invites = Table::new();
        invites.decor_mut().set_prefix("\n# How often each invite was used. `fleet accept` keeps this count.\n");
        for (key, uses) in &new.invites {
            let [used, expires] = [uses.used, uses.expires].map(|number| number.min(i64::MAX as u64) as i64);
            invites[key] = value(InlineTable::from_iter([("used", used), ("expires", expires)]));
        }
        let key = spelling(top, "invites");
        if let Some(before) = top.remove(&key).as_ref().and_then(Item::as_table) {
            *invites.decor_mut() = before.decor().clone();
            invites.set_position(before.position());
        }
        if !invites.is_empty() {
            top[&key] = invites.into();
        }
    }
}

/// Our keys ignore case.
fn spelling(table: &dyn TableLike, key: &str) -> String {
    table.iter().map(|(own, _)| own).find(|own| own.eq_ignore_ascii_case(key)).unwrap_or(key).to_owned()
}

/// A comment after the old value stays.
fn set(table: &mut dyn TableLike, key: &str, new: Option<Value>) {
    let key = spelling(table, key);
    match (table.get_mut(&key).and_then(Item::as_value_mut), new) {
        (Some(old), Some(mut new)) => {
            *new.decor_mut() = old.decor().clone();
            *old = new;
        }
        (None, Some(new)) => drop(table.insert(&key, value(new))),
        (_, None) => drop(table.remove(&key)),
    }
}

/// A list that `is_long` starts with a line for each entry.
fn change_list(top: &mut Table, key: &str, mut missing: BTreeSet<&str>, is_long: bool) {
    let key = spelling(top, key);
    let Some(list) = top.entry(&key).or_insert(value(Array::new())).as_array_mut() else { return };
    // What ends an entry's line is stored before the next entry, or before the closing bracket.
    let split = |space: Option<&RawString>| {
        let space = space.and_then(RawString::as_str).unwrap_or_default();
        let (line_end, rest) = space.split_at(space.find('\n').unwrap_or(0));
        (line_end.to_owned(), rest.to_owned())
    };
    let (mut entries, mut carried) = (Vec::new(), None);
    for entry in list.iter() {
        let (line_end, rest) = split(entry.decor().prefix());
        let line_end = carried.take().unwrap_or(line_end);
        match entry.as_str().filter(|entry| missing.remove(*entry)) {
            Some(_) => entries.push(with_prefix(entry.clone(), line_end, &rest)),
            None => carried = Some(line_end),
        }
    }
    let (line_end, mut rest) = split(Some(list.trailing()));
    let mut line_end = carried.unwrap_or(line_end);
    let is_tall = rest.contains('\n') || line_end.contains('#') || (is_long && entries.is_empty());
    for entry in missing {
        let indent = if is_tall {
            "\n  "
        } else if entries.is_empty() {
            ""
        } else {
            " "
        };
        entries.push(with_prefix(entry.into(), std::mem::take(&mut line_end), indent));
    }
    if is_tall {
        list.set_trailing_comma(!entries.is_empty());
        rest = if rest.contains('\n') { rest } else { "\n".into() };
    }
    list.clear();
    entries.into_iter().for_each(|entry| list.push_formatted(entry));
    list.set_trailing(line_end + &rest);
}

fn with_prefix(mut entry: Value, line_end: String, rest: &str) -> Value {
    let gap = if line_end.contains('#') && !rest.contains('\n') { "\n" } else { "" };
    entry.decor_mut().set_prefix(format!("{line_end}{gap}{rest}"));
    entry
}

fn change_members(top: &mut Table, old: &Contents, new: &Contents) {
    let key = spelling(top, "members");
    let mut unnamed = Table::new();
    unnamed.set_implicit(true);
    let members = top.entry(&key).or_insert(unnamed.into());
    if let Some(table) = members.as_table_mut() {
        table.retain(|name, _| new.member(name).is_some());
    }
    let is_inline =
        members.as_inline_table_mut().map(|table| table.retain(|name, _| new.member(name).is_some())).is_some();
    let Some(members) = members.as_table_like_mut() else { return };
    for member in &new.members {
        let Member { name, key, labels, listens } = member;
        let before = old.member(name);
        if before.is_none() {
            members.insert(name, if is_inline { value(InlineTable::new()) } else { Table::new().into() });
        }
        let Some(table) = members.get_mut(name).and_then(Item::as_table_like_mut) else { continue };
        if before.is_none_or(|before| before.key != *key) {
            set(table, "key", Some(key.as_str().into()));
        }
        if before.is_none_or(|before| before.labels != *labels) {
            set(table, "labels", (!labels.is_empty()).then(|| InlineTable::from_iter(labels.pairs()).into()));
        }
        if before.is_none_or(|before| before.listens != *listens) {
            set(table, "listens", (!listens).then(|| false.into()));
        }
    }
}

fn rule_table((key, first): (&str, &String), to: &Target) -> Table {
    let mut table = Table::from_iter([(key, first), ("to", &to.pattern)]);
    set(&mut table, "where", to.selector.as_ref().map(|selector| selector.to_string().into()));
    table
}

/// A rule that stays keeps its table, with the comments. The rules take the places in the file that rules had.
fn change_rules<T: PartialEq>(top: &mut Table, key: &str, old: &[T], new: &[T], write: impl Fn(&T) -> Table) {
    if old == new {
        return;
    }
    let key = spelling(top, key);
    let before = top.get(&key).and_then(Item::as_array_of_tables).cloned().unwrap_or_default();
    let table = |(place, rule): (usize, &T)| {
        let kept = old.iter().position(|known| known == rule).and_then(|place| before.get(place));
        let mut table = kept.cloned().unwrap_or_else(|| write(rule));
        table.set_position(before.get(place).and_then(Table::position));
        table
    };
    top[&key] = ArrayOfTables::from_iter(new.iter().enumerate().map(table)).into();
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_comment_in_a_list_stays_with_its_entry() {
        let tall = "l = [ # all\n  'a', # one\n  # above\n  'b', # two\n]\n";
        for (before, wanted, after) in [
            (tall, &["b"][..], "l = [ # all\n  # above\n  'b', # two\n]\n"),
            (tall, &["a", "c"], "l = [ # all\n  'a', # one\n  \"c\",\n]\n"),
            ("l = ['a', 'b'] # end\n", &["a", "c"], "l = ['a', \"c\"] # end\n"),
        ] {
            let mut document: DocumentMut = before.parse().unwrap();
            change_list(document.as_table_mut(), "l", wanted.iter().copied().collect(), false);
            assert_eq!(document.to_string(), after);
        }
    }
}
