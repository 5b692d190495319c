//! Finding the rows in which two copies of a table differ, while sending little else.
//!
//! The hashes of the keys are divided into ranges, and each range into sixteen more. A range's digest is the sum of
//! its rows' hashes, so it depends on neither order, rowids nor collations. Only ranges that differ are looked into.

use std::io::{self, Read, Write};
use std::path::Path;

use foldhash::{HashMap, HashSet};
use rusqlite::Connection;
use serde::{Deserialize, Serialize};

use super::protocol::Answer;
use crate::base::stored::checksum;
use crate::base::{Error, Result, Stop, fail};
use crate::change::spool::Spool;
use crate::change::{Builder, Change, Changes, Column, Identity, Row, Table, Value};
use crate::sqlite::apply::keyed::Keyed;
use crate::store::channel::{Receiver, Sender, lost};

const LEVEL_BITS: u32 = 4;
const LEVELS: u32 = 4;
/// Rows are exchanged for about this many at a time.
const PASS_MAX_ROWS: u64 = 400_000;

/// A table as the answering node has it.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Shape {
    pub(super) name: String,
    pub(super) owner: Option<String>,
    pub(super) columns: Vec<String>,
    /// The places of the key's columns. Without any, the whole row is its key.
    key: Vec<usize>,
}

impl Shape {
    pub(super) fn of(keyed: &Keyed) -> Self {
        let Table { name, columns, .. } = keyed.table();
        let columns = columns.iter().map(|column| column.name.to_string()).collect();
        Self { name: name.to_string(), owner: keyed.owner.clone(), columns, key: keyed.key().collect() }
    }

    pub(super) fn table(&self) -> Table<'_> {
        let columns = self.columns.iter().map(|name| Column { name: name.into(), key: 0 }).collect();
        Table { name: self.name.as_str().into(), identity: Identity::Rowid, columns }
    }

    /// The hashes of a row's key and of all of it.
    pub(super) fn hashes<'v>(&self, value: impl Fn(usize) -> &'v Value<'v>, buffer: &mut Vec<u8>) -> [u64; 2] {
        buffer.clear();
        self.key.iter().for_each(|&place| value(place).encode(buffer));
        let key_bytes = buffer.len();
        (0..self.columns.len()).for_each(|place| value(place).encode(buffer));
        let whole = checksum(buffer);
        [if key_bytes == 0 { whole } else { checksum(&buffer[..key_bytes]) }, whole]
    }
}

/// What the caller asks about one table. The last question is `End`.
#[derive(Serialize, Deserialize)]
enum Question {
    /// The digests of these ranges of this level.
    Digests(u32, Vec<u32>),
    /// In these smallest ranges: which of these rows are not there, and then the rows that are there besides.
    Rows(Vec<u32>, Vec<u64>),
    End,
}

/// The sum of the rows' hashes, and their number.
type Digest = (u64, u64);

/// One node's copy of a table.
pub(super) struct Side<'a> {
    pub(super) connection: &'a Connection,
    pub(super) keyed: &'a Keyed,
    pub(super) shape: &'a Shape,
    /// The place here of each of the shape's columns.
    pub(super) places: Vec<usize>,
    pub(super) spool_folder: &'a Path,
    pub(super) stop: &'a Stop,
}

fn digest_of(leaves: &[Digest], level: u32, range: u32) -> Digest {
    let width = 1 << (LEVEL_BITS * LEVELS.saturating_sub(level));
    let leaves = leaves.iter().skip(range as usize * width).take(width);
    leaves.fold((0, 0), |(sum, count), leaf| (sum.wrapping_add(leaf.0), count + leaf.1))
}

fn counts(hashes: &[u64]) -> HashMap<u64, usize> {
    let mut counts = HashMap::default();
    hashes.iter().for_each(|&hash| *counts.entry(hash).or_default() += 1);
    counts
}

/// Takes one from a hash's count, and says whether there was one.
fn take_one(counts: &mut HashMap<u64, usize>, hash: u64) -> bool {
    counts.get_mut(&hash).filter(|count| **count > 0).map(|count| *count -= 1).is_some()
}

/// The rows of a body of inserts.
fn rows_of(body: &[u8]) -> impl Iterator<Item = Result<Vec<Value<'_>>>> {
    Changes::new(body).filter_map(|change| {
        change.map(|change| if let Change::Row(row) = change { row.after } else { None }).transpose()
    })
}

fn receive_body(receiver: &mut Receiver, size_bytes: u64, spool: &mut Spool, stop: &Stop) -> Result<()> {
    let mut buffer = vec![0; 64 << 10];
    while spool.size_bytes() < size_bytes {
        match receiver.take(size_bytes - spool.size_bytes()).read(&mut buffer) {
            _ if stop.requested() => fail!(Interrupted, "stopped while waiting for the other side"),
            Ok(0) => return Err(lost("the other side closed it")),
            Ok(count) => spool.write(&buffer[..count])?,
            Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {}
            Err(cause) => return Err(Error::from_io(cause)),
        }
    }
    spool.finish()
}

impl Side<'_> {
    /// Visits each row with its smallest range and its hash.
    fn scan(&self, mut visit: impl FnMut(u32, u64, &[Value<'_>]) -> Result<()>) -> Result<()> {
        let mut buffer = Vec::new();
        self.keyed.scan(self.connection, |values| {
            if self.stop.requested() {
                fail!(Interrupted, "stopped while reading table {}", self.shape.name);
            }
            let [key, whole] = self.shape.hashes(|index| &values[self.places[index]], &mut buffer);
            visit((key >> (64 - LEVEL_BITS * LEVELS)) as u32, whole, values)
        })
    }

    fn leaves(&self) -> Result<Vec<Digest>> {
        let mut leaves = vec![(0_u64, 0); 1 << (LEVEL_BITS * LEVELS)];
        self.scan(|range, hash, _| {
            let leaf = &mut leaves[range as usize];
            *leaf = (leaf.0.wrapping_add(hash), leaf.1 + 1);
            Ok(())
        })?;
        Ok(leaves)
    }

    /// The rows in `ranges` whose hash is wanted, as inserts.
    fn collect(&self, ranges: &[u32], mut is_wanted: impl FnMut(u64) -> bool) -> Result<Builder> {
        let (ranges, mut rows): (HashSet<_>, _) = (ranges.iter().collect(), Builder::new(self.spool_folder));
        rows.push_table(&self.shape.table())?;
        self.scan(|range, hash, values| {
            if !ranges.contains(&range) || !is_wanted(hash) {
                return Ok(());
            }
            let after = Some(self.places.iter().map(|&place| values[place].borrowed()).collect());
            rows.push_row(&Row { rowid: 0, before: None, after })
        })?;
        Ok(rows)
    }

    /// Answers the caller's questions about this table.
    pub(super) fn answer(&self, sender: &Sender, receiver: &mut Receiver) -> Result<()> {
        let leaves = self.leaves()?;
        loop {
            match receiver.message(self.stop)? {
                Question::End => return Ok(()),
                Question::Digests(level, ranges) => {
                    let digests: Vec<_> = ranges.into_iter().map(|range| digest_of(&leaves, level, range)).collect();
                    sender.message(&Answer::Ok(digests))?;
                }
                Question::Rows(ranges, hashes) => {
                    let mut theirs = counts(&hashes);
                    let mut rows = self.collect(&ranges, |hash| !take_one(&mut theirs, hash))?;
                    let absent: Vec<_> = hashes.into_iter().filter(|&hash| take_one(&mut theirs, hash)).collect();
                    let body = rows.finish()?;
                    sender.message(&Answer::Ok((absent, body.len())))?;
                    sender.clone().write_all(body).map_err(Error::from_io)?;
                }
            }
        }
    }

    /// Visits each row that differs, as a change from this side to the other. Gives the number of rows here.
    pub(super) fn ask(
        &self,
        sender: &Sender,
        receiver: &mut Receiver,
        mut visit: impl FnMut(Row<'_>) -> Result<()>,
    ) -> Result<u64> {
        let (leaves, mut ranges, mut sizes) = (self.leaves()?, vec![0], Vec::new());
        for level in 0..=LEVELS {
            if level > 0 {
                ranges = ranges.iter().flat_map(|range| range << LEVEL_BITS..(range + 1) << LEVEL_BITS).collect();
            }
            sender.message(&Question::Digests(level, ranges.clone()))?;
            let theirs = receiver.message::<Answer<Vec<Digest>>>(self.stop)??;
            let differs = |(range, theirs): (u32, Digest)| {
                let own = digest_of(&leaves, level, range);
                (own != theirs).then_some((range, own.1 + theirs.1))
            };
            (ranges, sizes) = ranges.into_iter().zip(theirs).filter_map(differs).unzip();
            if ranges.is_empty() {
                break;
            }
        }
        let (mut first, mut size) = (0, 0);
        for end in 1..=ranges.len() {
            size += sizes[end - 1];
            if size >= PASS_MAX_ROWS || end == ranges.len() {
                self.exchange(&ranges[first..end], sender, receiver, &mut visit)?;
                (first, size) = (end, 0);
            }
        }
        sender.message(&Question::End).map(|()| digest_of(&leaves, 0, 0).1)
    }

    fn exchange(
        &self,
        ranges: &[u32],
        sender: &Sender,
        receiver: &mut Receiver,
        visit: &mut impl FnMut(Row<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut hashes = Vec::new();
        let mut own = self.collect(ranges, |hash| {
            hashes.push(hash);
            true
        })?;
        sender.message(&Question::Rows(ranges.to_vec(), hashes))?;
        let (absent, size_bytes) = receiver.message::<Answer<(Vec<u64>, u64)>>(self.stop)??;
        let (mut absent, mut theirs, mut buffer) = (counts(&absent), Spool::new(self.spool_folder), Vec::new());
        receive_body(receiver, size_bytes, &mut theirs, self.stop)?;
        let mut surplus = indexmap::IndexMap::<_, Vec<_>>::new();
        for values in rows_of(own.finish()?) {
            let values = values?;
            let [key, whole] = self.shape.hashes(|index| &values[index], &mut buffer);
            if take_one(&mut absent, whole) {
                surplus.entry(key).or_default().push(values);
            }
        }
        for values in rows_of(theirs.bytes()) {
            let values = values?;
            if values.len() != self.places.len() {
                fail!(Damage, "a row of table {} has come with other columns", self.shape.name);
            }
            let [key, _] = self.shape.hashes(|index| &values[index], &mut buffer);
            visit(Row { rowid: 1, before: surplus.get_mut(&key).and_then(Vec::pop), after: Some(values) })?;
        }
        surplus
            .into_values()
            .flatten()
            .try_for_each(|values| visit(Row { rowid: 1, before: Some(values), after: None }))
    }
}
