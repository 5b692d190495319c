//! Pairing the old and new rows of a table whose order is unknown, since its key has the application's collation.
//!
//! A merge in the wrong order meets the two images of a row apart, so each waits here for the other. Past a limit they
//! are given up as they are: a row is then journaled as deleted and inserted, which has the same net effect.

use std::collections::BTreeMap;

use crate::base::Result;

const HELD_MAX_BYTES: usize = 32 << 20;
/// About what the map needs for a row, beside its bytes.
const OVERHEAD_BYTES: usize = 128;

/// Takes a page number for errors, a rowid, and the old and the new record of a row.
type Put<'a> = dyn FnMut(u32, i64, Option<&[u8]>, Option<&[u8]>) -> Result<()> + 'a;

/// Records by their keys, each with its page.
type Records = BTreeMap<Vec<u8>, (u32, Vec<u8>)>;

#[derive(Default)]
pub(super) struct Unmatched {
    /// The old rows and the new ones.
    sides: [Records; 2],
    held_bytes: usize,
}

impl Unmatched {
    pub(super) fn add(
        &mut self,
        key: Vec<u8>,
        page: u32,
        record: &[u8],
        is_new: bool,
        put: &mut Put<'_>,
    ) -> Result<()> {
        if let Some((_, other)) = self.sides[usize::from(!is_new)].remove(&key) {
            self.held_bytes -= key.len() + other.len() + OVERHEAD_BYTES;
            let (before, after) = if is_new { (&other[..], record) } else { (record, &other[..]) };
            return put(page, 0, Some(before), Some(after));
        }
        self.held_bytes += key.len() + record.len() + OVERHEAD_BYTES;
        self.sides[usize::from(is_new)].insert(key, (page, record.to_vec()));
        if self.held_bytes > HELD_MAX_BYTES { self.flush(put) } else { Ok(()) }
    }

    /// Gives the old rows that wait as deleted, and then the new ones as inserted.
    pub(super) fn flush(&mut self, put: &mut Put<'_>) -> Result<()> {
        let [old, new] = std::mem::take(self).sides;
        old.values().try_for_each(|(page, record)| put(*page, 0, Some(record), None))?;
        new.values().try_for_each(|(page, record)| put(*page, 0, None, Some(record)))
    }
}
