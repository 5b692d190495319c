//! Where the bases and the backups are in the journal. Pruning and the recoverable range are worked out from it.
//!
//! A landmark is noted after its transaction is on disk. One that a crash loses only makes pruning keep more.

use std::path::Path;

use serde::{Deserialize, Serialize};

use super::Journal;
use crate::base::error::Result;
use crate::base::os::file::NamedFile;
use crate::base::os::lock::Mode;
use crate::base::stored::{Document, StoredPath};
use crate::change::{HistoryId, Position, Seq, Time};

const FILE: &str = "landmarks";
/// Without pruning, only this many of each kind are kept beyond the first.
const KEPT_MAX: usize = 256;

/// A database or record file, from its first transaction to its last.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Catalogued {
    pub(crate) path: StoredPath,
    /// The journal has nothing of it before this transaction.
    pub(crate) born: Seq,
    pub(crate) bases: Vec<(Seq, Time)>,
    /// Its last transaction, once it has been removed.
    pub(crate) ended: Option<Seq>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Catalogue {
    history: Option<HistoryId>,
    #[serde(rename = "lives")]
    pub(crate) databases: Vec<Catalogued>,
    /// The last transaction before each backup.
    pub(crate) backups: Vec<Seq>,
    /// Whatever has no base after this transaction should get one.
    pub(crate) bases_wanted_after: Seq,
    /// The last transaction that has been pruned.
    pub(super) pruned: Seq,
}

impl Document for Catalogue {
    const KIND: &str = "landmarks";
}

fn push_bounded<T>(list: &mut Vec<T>, item: T) {
    list.push(item);
    if list.len() > KEPT_MAX {
        list.remove(1);
    }
}

impl Catalogue {
    pub(crate) fn living(&mut self, path: &Path) -> Option<&mut Catalogued> {
        self.databases.iter_mut().find(|catalogued| catalogued.ended.is_none() && *catalogued.path == *path)
    }

    /// The paths that should get a new base.
    pub(crate) fn wanting_bases(&self) -> impl Iterator<Item = &Path> {
        let is_wanting = |catalogued: &&Catalogued| {
            catalogued.ended.is_none()
                && catalogued.bases.last().map_or(catalogued.born, |base| base.0) < self.bases_wanted_after
        };
        self.databases.iter().filter(is_wanting).map(|catalogued| &*catalogued.path)
    }
}

impl Journal {
    pub(crate) fn catalogue(&self) -> Result<Catalogue> {
        let history = Some(self.control()?.history);
        Ok(Catalogue::load(&self.config_path(FILE))?
            .filter(|found| found.history == history)
            .unwrap_or(Catalogue { history, ..Catalogue::default() }))
    }

    pub(super) fn change_catalogue(&self, change: impl FnOnce(&mut Catalogue)) -> Result<()> {
        let lock = NamedFile::open_or_create(&self.config_path("landmarks.lock"))?;
        lock.lock(0, Mode::Exclusive)?;
        let mut catalogue = self.catalogue()?;
        change(&mut catalogue);
        catalogue.save(&self.config_path(FILE))
    }

    /// Notes that `path` is journaled from `position` on. With a time, that transaction is a base of it.
    pub(crate) fn note_base(&self, path: &Path, position: Position, time: Option<Time>) -> Result<()> {
        self.sync_through(position.seq)?;
        self.change_catalogue(|catalogue| {
            let is_known = |catalogued: &Catalogued| {
                *catalogued.path == *path
                    && catalogued.bases.iter().any(|base| time.is_some() && base.0 == position.seq)
            };
            if catalogue.databases.iter().any(is_known) {
                return;
            }
            if catalogue.living(path).is_none() {
                catalogue.databases.push(Catalogued {
                    path: StoredPath(path.to_owned()),
                    born: position.seq,
                    bases: Vec::new(),
                    ended: None,
                });
            }
            catalogue
                .living(path)
                .zip(time)
                .into_iter()
                .for_each(|(catalogued, time)| push_bounded(&mut catalogued.bases, (position.seq, time)));
        })
    }

    /// Notes that the journal has nothing of `path` after `seq`.
    pub(crate) fn note_end(&self, path: &Path, seq: Seq) -> Result<()> {
        self.change_catalogue(|catalogue| {
            catalogue
                .living(path)
                .filter(|catalogued| catalogued.born <= seq)
                .into_iter()
                .for_each(|catalogued| catalogued.ended = Some(seq));
            // Lives that are over, and only crowd the file, count as one: from the first's start to the last's end.
            let over: Vec<_> =
                (0..catalogue.databases.len()).filter(|&index| catalogue.databases[index].ended.is_some()).collect();
            if let ([first, second, ..], true) = (&over[..], over.len() > KEPT_MAX) {
                let merged = catalogue.databases.remove(*second);
                let catalogued = &mut catalogue.databases[*first];
                catalogued.ended = catalogued.ended.max(merged.ended);
                catalogued.bases.truncate(1);
            }
        })
    }

    pub(crate) fn note_backup(&self, seq: Seq) -> Result<()> {
        self.change_catalogue(|catalogue| push_bounded(&mut catalogue.backups, seq))
    }
}
