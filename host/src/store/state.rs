//! Each policy's own keys and values: bounded, expiring, and changed atomically.

use redb::{Database, ReadableDatabase, ReadableTable, Table, TableDefinition, WriteTransaction};

use super::transaction::{StateError, begin_write};

const MAX_KEY_BYTES: usize = 1024;
const MAX_VALUE_BYTES: usize = 1 << 20;
const MAX_KEYS: u64 = 10_000;
const MAX_BYTES: u64 = 16 << 20;

/// The policy's name and its key.
type Key = (&'static str, &'static str);
/// When it expires, in Unix milliseconds, and the value.
type Value = (u64, &'static [u8]);
const VALUES: TableDefinition<Key, Value> = TableDefinition::new("state");
/// For each policy, its number of keys and their bytes.
const USAGE: TableDefinition<&str, (u64, u64)> = TableDefinition::new("usage");

pub struct Change {
    pub key: String,
    /// Change only if the key now has this value, or with an inner None, has none.
    pub only_if: Option<Option<Vec<u8>>>,
    /// None deletes the key.
    pub value: Option<Vec<u8>>,
    pub ttl_ms: Option<u64>,
}

pub fn create_tables(transaction: &WriteTransaction) -> Result<(), StateError> {
    transaction.open_table(VALUES)?;
    transaction.open_table(USAGE)?;
    Ok(())
}

fn live(
    table: &impl ReadableTable<Key, Value>,
    policy: &str,
    key: &str,
    now_ms: u64,
) -> Result<Option<Vec<u8>>, StateError> {
    Ok(table.get((policy, key))?.filter(|row| row.value().0 > now_ms).map(|row| row.value().1.to_vec()))
}

pub fn get(database: &Database, policy: &str, key: &str, now_ms: u64) -> Result<Option<Vec<u8>>, StateError> {
    live(&database.begin_read()?.open_table(VALUES)?, policy, key, now_ms)
}

pub fn keys(database: &Database, policy: &str, prefix: &str, now_ms: u64) -> Result<Vec<String>, StateError> {
    let mut keys = Vec::new();
    for row in database.begin_read()?.open_table(VALUES)?.range((policy, prefix)..)? {
        let (key, value) = row?;
        let (owner, key) = key.value();
        if owner != policy || !key.starts_with(prefix) {
            break;
        }
        if value.value().0 > now_ms {
            keys.push(key.to_owned());
        }
    }
    Ok(keys)
}

pub fn change(database: &Database, policy: &str, change: &Change, now_ms: u64) -> Result<bool, StateError> {
    if change.key.len() > MAX_KEY_BYTES || change.value.as_ref().is_some_and(|value| value.len() > MAX_VALUE_BYTES) {
        return Err(StateError::Limit(format!("a key may have {MAX_KEY_BYTES} bytes, and a value {MAX_VALUE_BYTES}")));
    }
    let (transaction, key) = (begin_write(database)?, change.key.as_str());
    {
        let (mut values, mut usage) = (transaction.open_table(VALUES)?, transaction.open_table(USAGE)?);
        if let Some(expected) = &change.only_if
            && *expected != live(&values, policy, key, now_ms)?
        {
            return Ok(false);
        }
        let mut used = Usage::from(usage.get(policy)?.map_or((0, 0), |row| row.value()));
        if let Some(old) = values.remove((policy, key))? {
            used.release(key, old.value().1);
        }
        if let Some(value) = &change.value {
            used = Usage { keys: used.keys + 1, bytes: used.bytes + size(key, value) };
            if used.is_over() {
                purge(&mut values, policy, now_ms, &mut used)?;
            }
            if used.is_over() {
                return Err(StateError::Limit(format!(
                    "the state is full: a policy may keep {MAX_KEYS} keys and {MAX_BYTES} bytes"
                )));
            }
            values.insert(
                (policy, key),
                (change.ttl_ms.map_or(u64::MAX, |ttl| now_ms.saturating_add(ttl)), value.as_slice()),
            )?;
        }
        usage.insert(policy, (used.keys, used.bytes))?;
    }
    transaction.commit()?;
    Ok(true)
}

struct Usage {
    keys: u64,
    bytes: u64,
}

impl From<(u64, u64)> for Usage {
    fn from((keys, bytes): (u64, u64)) -> Self {
        Self { keys, bytes }
    }
}

impl Usage {
    fn is_over(&self) -> bool {
        self.keys > MAX_KEYS || self.bytes > MAX_BYTES
    }

    fn release(&mut self, key: &str, value: &[u8]) {
        self.keys = self.keys.saturating_sub(1);
        self.bytes = self.bytes.saturating_sub(size(key, value));
    }
}

fn size(key: &str, value: &[u8]) -> u64 {
    (key.len() + value.len()) as u64
}

/// Expired values stay, unseen, until their room is needed.
fn purge(values: &mut Table<'_, Key, Value>, policy: &str, now_ms: u64, used: &mut Usage) -> Result<(), StateError> {
    let next_policy = format!("{policy}\0");
    Ok(values.retain_in((policy, "")..(next_policy.as_str(), ""), |(_, key), (expires, value)| {
        if expires <= now_ms {
            used.release(key, value);
        }
        expires > now_ms
    })?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn expired_values_make_room_and_other_policies_keep_theirs() {
        let database = Database::builder().create_with_backend(redb::backends::InMemoryBackend::new()).unwrap();
        let put = |policy, key: usize, now| {
            let change =
                Change { key: key.to_string(), only_if: None, value: Some(vec![0; MAX_VALUE_BYTES]), ttl_ms: Some(10) };
            super::change(&database, policy, &change, now)
        };
        assert!((0..15).all(|key| put("a", key, 0).unwrap()));
        assert!(matches!(put("a", 15, 9), Err(StateError::Limit(_))));
        assert!(put("a", 14, 9).unwrap(), "replacing a value needs no new room");
        assert!(put("ab", 0, 9).unwrap());
        assert!(put("a", 15, 10).unwrap());
        assert_eq!(keys(&database, "a", "", 10).unwrap(), ["14", "15"]);
        assert_eq!(keys(&database, "ab", "", 10).unwrap(), ["0"]);
    }
}
