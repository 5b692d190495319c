//! Where the bases and the backups are in the journal. Pruning and the recoverable range are worked out from it.
//!
//! A landmark is noted after its transaction is on disk. One that a crash loses only makes pruning keep more.

use std::path::Path;

use serde::{Deserialize, Serialize};

use super::Journal;
use crate::change::{HistoryId, Position, Seq, Time};
use crate::error::Result;
use crate::os::file::NamedFile;
use crate::os::lock::Mode;
use crate::stored::{Document, StoredPath};

const FILE: &str = "landmarks";
/// Without pruning, only this many of each kind are kept beyond the first.
const KEPT_MAX: usize = 256;

/// A database or record file, from its first transaction to its last.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Life {
    pub(crate) path: StoredPath,
    /// The journal has nothing of it before this transaction.
    pub(crate) born: Seq,
    pub(crate) bases: Vec<(Seq, Time)>,
    /// Its last transaction, once it has been removed.
    pub(crate) ended: Option<Seq>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Landmarks {
    history: Option<HistoryId>,
    pub(crate) lives: Vec<Life>,
    /// The last transaction before each backup.
    pub(crate) backups: Vec<Seq>,
    /// Whatever has no base after this transaction should get one.
    pub(crate) bases_wanted_after: Seq,
    /// The last transaction that has been pruned.
    pub(super) pruned: Seq,
}

impl Document for Landmarks {
    const KIND: &str = "landmarks";
}

fn push_bounded<T>(list: &mut Vec<T>, item: T) {
    list.push(item);
    if list.len() > KEPT_MAX {
        list.remove(1);
    }
}

impl Landmarks {
    pub(crate) fn living(&mut self, path: &Path) -> Option<&mut Life> {
        self.lives.iter_mut().find(|life| life.ended.is_none() && *life.path == *path)
    }

    /// The paths that should get a new base.
    pub(crate) fn wanting_bases(&self) -> impl Iterator<Item = &Path> {
        let is_wanting = |life: &&Life| {
            life.ended.is_none() && life.bases.last().map_or(life.born, |base| base.0) < self.bases_wanted_after
        };
        self.lives.iter().filter(is_wanting).map(|life| &*life.path)
    }
}

impl Journal {
    pub(crate) fn landmarks(&self) -> Result<Landmarks> {
        let history = Some(self.control()?.history);
        Ok(Landmarks::load(&self.config_path(FILE))?
            .filter(|found| found.history == history)
            .unwrap_or(Landmarks { history, ..Landmarks::default() }))
    }

    pub(super) fn change_landmarks(&self, change: impl FnOnce(&mut Landmarks)) -> Result<()> {
        let lock = NamedFile::open_or_create(&self.config_path("landmarks.lock"))?;
        lock.lock(0, Mode::Exclusive)?;
        let mut landmarks = self.landmarks()?;
        change(&mut landmarks);
        landmarks.save(&self.config_path(FILE))
    }

    /// Notes that `path` is journaled from `position` on. With a time, that transaction is a base of it.
    pub(crate) fn note_base(&self, path: &Path, position: Position, time: Option<Time>) -> Result<()> {
        self.sync_through(position.seq)?;
        self.change_landmarks(|landmarks| {
            let is_known = |life: &Life| {
                *life.path == *path && life.bases.iter().any(|base| time.is_some() && base.0 == position.seq)
            };
            if landmarks.lives.iter().any(is_known) {
                return;
            }
            if landmarks.living(path).is_none() {
                landmarks.lives.push(Life {
                    path: StoredPath(path.to_owned()),
                    born: position.seq,
                    bases: Vec::new(),
                    ended: None,
                });
            }
            landmarks
                .living(path)
                .zip(time)
                .into_iter()
                .for_each(|(life, time)| push_bounded(&mut life.bases, (position.seq, time)));
        })
    }

    /// Notes that the journal has nothing of `path` after `seq`.
    pub(crate) fn note_end(&self, path: &Path, seq: Seq) -> Result<()> {
        self.change_landmarks(|landmarks| {
            landmarks.living(path).filter(|life| life.born <= seq).into_iter().for_each(|life| life.ended = Some(seq));
            // Lives that are over, and only crowd the file, count as one: from the first's start to the last's end.
            let over: Vec<_> =
                (0..landmarks.lives.len()).filter(|&index| landmarks.lives[index].ended.is_some()).collect();
            if let ([first, second, ..], true) = (&over[..], over.len() > KEPT_MAX) {
                let merged = landmarks.lives.remove(*second);
                let life = &mut landmarks.lives[*first];
                life.ended = life.ended.max(merged.ended);
                life.bases.truncate(1);
            }
        })
    }

    pub(crate) fn note_backup(&self, seq: Seq) -> Result<()> {
        self.change_landmarks(|landmarks| push_bounded(&mut landmarks.backups, seq))
    }
}
