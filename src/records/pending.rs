//! The changes that an open transaction has collected.

use std::ops::Range;
use std::path::Path;
use std::time::Instant;

use indexmap::IndexMap;

use super::RecordFile;
use crate::change::FileSpec;
use crate::change::spool::Spool;

/// What happens to a file as a whole, before its records are written.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Fate {
    Kept,
    Cleared,
    Dropped,
    Created(FileSpec),
    /// Dropped, and then created again.
    Replaced(FileSpec),
}

/// The net change of one file.
pub(super) struct Work {
    pub(super) file: RecordFile,
    pub(super) fate: Fate,
    /// Where each new value is in the spool; `None` deletes.
    pub(super) records: IndexMap<Vec<u8>, Option<Range<u64>>, foldhash::fast::RandomState>,
}

pub(super) struct Pending {
    pub(super) files: IndexMap<u64, Work, foldhash::fast::RandomState>,
    pub(super) values: Spool,
    /// It began while the group was active.
    pub(super) has_begun: bool,
    pub(super) has_locks: bool,
    pub(super) is_aborted: bool,
    /// These are for extended records.
    pub(super) began: Option<Instant>,
    pub(super) started: u64,
    pub(super) completed: u64,
}

impl Pending {
    pub(super) fn new(spool_folder: &Path) -> Self {
        Self {
            files: IndexMap::default(),
            values: Spool::new(spool_folder),
            has_begun: false,
            has_locks: false,
            is_aborted: false,
            began: None,
            started: 0,
            completed: 0,
        }
    }

    pub(super) fn start(&mut self, has_begun: bool, is_timed: bool) {
        (self.has_begun, self.is_aborted) = (has_begun, false);
        (self.began, self.started) = (is_timed.then(Instant::now), self.started + 1);
    }
}
