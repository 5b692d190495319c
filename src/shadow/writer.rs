//! Taking a DBE's write lock, from its application and from the other imports.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::{checkpoint, conflict, open_lock};
use crate::base::os::lock::Mode;
use crate::base::stored::path_key;
use crate::base::{NamedFile, Result, Stop, fail};
use crate::site::Site;
use crate::sqlite::apply::merge::Merger;
use crate::sqlite::lock;

const TRIES_MAX: u32 = 3;
/// The pause between two looks at the lock is this, for each step of priority.
const LOOK_STEP: Duration = Duration::from_micros(200);
const GATE_LOOK: Duration = Duration::from_millis(5);

pub(super) struct Writer {
    pub(super) merger: Merger,
    /// Imports share it while they write. A resynchronisation has it alone, for as long as it takes.
    gate: NamedFile,
    path: PathBuf,
    file: Option<(u64, u64)>,
    has_tables: bool,
    stop: Stop,
}

fn identity(path: &Path) -> Option<(u64, u64)> {
    path.metadata().ok().map(|found| (found.dev(), found.ino()))
}

impl Writer {
    pub(super) fn open(site: &Site, path: &Path, stop: &Stop) -> Result<Self> {
        let gate = open_lock(site, &format!("{:016x}.gate", path_key(path)))?;
        let merger = Merger::open(path).map_err(|error| error.within(path.display()))?;
        Ok(Self { merger, gate, path: path.to_owned(), file: identity(path), has_tables: false, stop: stop.clone() })
    }

    pub(super) fn set_gate(&self, mode: Mode) -> Result<()> {
        lock::wait("the database", GATE_LOOK, Duration::MAX, &self.stop, || self.gate.try_lock(0, mode)).map(drop)
    }

    /// Takes the write lock, in three tries that each last `wait`. A lower `priority` looks more often.
    pub(super) fn begin(&mut self, priority: u8, wait: Duration) -> Result<()> {
        if identity(&self.path) != self.file {
            fail!(Foreign, "the database's file has been removed or replaced; start SQL again to use the new one");
        }
        let (mut tries, pause) = (0, LOOK_STEP * (u32::from(priority) + 1));
        while !lock::wait("the database", pause, wait, &self.stop, || self.merger.try_begin())? {
            let waited = humantime::format_duration(wait);
            tries += 1;
            if tries == TRIES_MAX {
                fail!(
                    Deadlock,
                    "another program kept the database locked through {tries} tries of {waited}; end its transaction, or raise WAIT="
                );
            }
            log::warn!(
                "another program has kept the database locked for {waited}; that was try {tries} of {TRIES_MAX}"
            );
        }
        if !std::mem::replace(&mut self.has_tables, true) {
            checkpoint::create_tables(self.merger.connection())?;
            conflict::create_table(self.merger.connection())?;
        }
        Ok(())
    }

    pub(super) fn roll_back(&mut self) -> Result<()> {
        self.has_tables = false;
        self.merger.roll_back()
    }
}
