//! The replay window on disk, so that it outlives the process.

use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction};

use super::transaction::StateError;
use crate::protocol::ReplayRecord;

/// The sender's key, the message's time, and the start of its digest.
type RecordKey = ([u8; 32], u64, [u8; 16]);
const TAKEN: TableDefinition<RecordKey, ()> = TableDefinition::new("taken");
const FLOORS: TableDefinition<[u8; 32], u64> = TableDefinition::new("floors");

pub fn create_tables(transaction: &WriteTransaction) -> Result<(), StateError> {
    transaction.open_table(TAKEN)?;
    transaction.open_table(FLOORS)?;
    Ok(())
}

pub fn read(database: &Database) -> Result<Vec<ReplayRecord>, StateError> {
    let transaction = database.begin_read()?;
    let mut records = Vec::new();
    for row in transaction.open_table(TAKEN)?.iter()? {
        let (key, time, digest) = row?.0.value();
        records.push(ReplayRecord { key, entry: (time, digest), floor: 0 });
    }
    for row in transaction.open_table(FLOORS)?.iter()? {
        let (key, floor) = row.map(|(key, floor)| (key.value(), floor.value()))?;
        records.push(ReplayRecord { key, entry: (floor, [0; 16]), floor });
    }
    Ok(records)
}

pub fn put(transaction: &WriteTransaction, records: impl Iterator<Item = ReplayRecord>) -> Result<(), StateError> {
    let (mut taken, mut floors) = (transaction.open_table(TAKEN)?, transaction.open_table(FLOORS)?);
    for ReplayRecord { key, entry: (time, digest), floor } in records {
        taken.insert((key, time, digest), ())?;
        if floors.get(key)?.map_or(0, |stored| stored.value()) < floor {
            floors.insert(key, floor)?;
            taken.retain_in((key, 0, [0; 16])..=(key, floor, [0xff; 16]), |_, ()| false)?;
        }
    }
    Ok(())
}
