//! The replay window on disk, so that it outlives the process.

use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, anyhow};
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction};
use tokio::sync::oneshot;

use super::{StateError, Store, begin_write};
use crate::clerk::Clerk;
use crate::lock;
use crate::protocol::replay::{Receipt, Window};

/// The sender's key, the message's time, and the start of its digest.
type Taken = ([u8; 32], u64, [u8; 16]);
const TAKEN: TableDefinition<Taken, ()> = TableDefinition::new("taken");
const FLOORS: TableDefinition<[u8; 32], u64> = TableDefinition::new("floors");

type Waiter = (Receipt, oneshot::Sender<Result<(), String>>);

/// Receipts that wait for the disk. Those that come during one commit share the next.
#[derive(Default)]
pub struct Receipts {
    waiting: Mutex<Vec<Waiter>>,
    writer: Clerk,
}

pub fn create_tables(transaction: &WriteTransaction) -> Result<(), StateError> {
    transaction.open_table(TAKEN)?;
    transaction.open_table(FLOORS)?;
    Ok(())
}

impl Store {
    pub fn replay_window(&self) -> Result<Window> {
        let mut window = Window::default();
        self.with(read)?.into_iter().for_each(|receipt| window.restore(receipt));
        Ok(window)
    }

    /// Returns once the receipt is on the disk.
    pub async fn remember(self: &Arc<Self>, receipt: Receipt) -> Result<()> {
        let (done, written) = oneshot::channel();
        lock(&self.receipts.waiting).push((receipt, done));
        let store = self.clone();
        let outcome = async {
            self.receipts.writer.order(move || store.write_waiting())?;
            written.await?.map_err(|cause| anyhow!(cause))
        };
        outcome.await.context("cannot write to the state folder")
    }

    fn write_waiting(&self) {
        let batch = std::mem::take(&mut *lock(&self.receipts.waiting));
        if batch.is_empty() {
            return;
        }
        let outcome = self.with(|database| write(database, batch.iter().map(|(receipt, _)| receipt)));
        let outcome = outcome.map_err(|error| format!("{:#}", anyhow::Error::from(error)));
        for (_, done) in batch {
            let _ = done.send(outcome.clone());
        }
    }
}

pub fn read(database: &Database) -> Result<Vec<Receipt>, StateError> {
    let transaction = database.begin_read()?;
    let mut receipts = Vec::new();
    for row in transaction.open_table(TAKEN)?.iter()? {
        let (key, time, digest) = row?.0.value();
        receipts.push(Receipt { key, entry: (time, digest), floor: 0 });
    }
    for row in transaction.open_table(FLOORS)?.iter()? {
        let (key, floor) = row.map(|(key, floor)| (key.value(), floor.value()))?;
        receipts.push(Receipt { key, entry: (floor, [0; 16]), floor });
    }
    Ok(receipts)
}

pub fn write<'a>(database: &Database, receipts: impl Iterator<Item = &'a Receipt>) -> Result<(), StateError> {
    let transaction = begin_write(database)?;
    {
        let (mut taken, mut floors) = (transaction.open_table(TAKEN)?, transaction.open_table(FLOORS)?);
        for &Receipt { key, entry: (time, digest), floor } in receipts {
            taken.insert((key, time, digest), ())?;
            if floors.get(key)?.map_or(0, |stored| stored.value()) < floor {
                floors.insert(key, floor)?;
                taken.retain_in((key, 0, [0; 16])..=(key, floor, [0xff; 16]), |_, ()| false)?;
            }
        }
    }
    Ok(transaction.commit()?)
}
