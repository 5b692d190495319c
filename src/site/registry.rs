//! What a site knows of its record files: which have changed since the checkpoint, and where each one stands.

use std::path::Path;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::base::Result;
use crate::base::stored::{Document, StoredPath, path_key};
use crate::change::{Position, Seq, Time};

/// In the home, it holds the registry, the redo log and the shared state of record files.
pub(crate) const FOLDER: &str = "files";

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Known {
    pub(crate) path: StoredPath,
    /// Its last transaction as of the checkpoint. For a file that has been removed, the one that removed it.
    pub(crate) last: Option<Position>,
    /// Set, on disk, before the file's first change after a checkpoint. Recovery replays the journal from here.
    pub(crate) dirty_since: Option<Seq>,
    /// Recovery could not reach or mend it. It is tried again whenever the file is wanted.
    pub(crate) is_stranded: bool,
    pub(crate) is_removed: bool,
    pub(crate) is_copy: bool,
}

impl Known {
    pub(crate) fn is_dirty(&self) -> bool {
        self.dirty_since.is_some() && !self.is_stranded
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Registry {
    /// Names this site in the files that it owns.
    pub(crate) id: u64,
    /// Only records with this salt count in the redo log, so changing it empties the log.
    pub(crate) redo_salt: u64,
    /// The last transaction before the last checkpoint, and when that was taken.
    pub(crate) checkpoint: Option<(Seq, Time)>,
    /// By the key of each path.
    pub(crate) files: IndexMap<u64, Known>,
}

impl Document for Registry {
    const KIND: &str = "files";
}

impl Registry {
    /// The registry of the record files in `home`, as it was last saved. `None` if there are none.
    pub(crate) fn peek(home: &Path) -> Result<Option<Self>> {
        Self::load(&home.join(FOLDER).join("registry"))
    }

    pub(crate) fn find(&self, path: &Path) -> Option<&Known> {
        self.files.get(&path_key(path))
    }

    pub(crate) fn entry(&mut self, path: &Path) -> &mut Known {
        self.files
            .entry(path_key(path))
            .or_insert_with(|| Known { path: StoredPath(path.to_owned()), ..Known::default() })
    }

    /// The earliest transaction after which recovery would need the journal.
    pub(crate) fn needed_since(&self) -> Option<Seq> {
        self.files.values().filter(|known| !known.is_copy).filter_map(|known| known.dirty_since).min()
    }
}
