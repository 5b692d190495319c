//! Who is using which database, and which work blocks are still being worked on.
//!
//! Both are recorded as locks on the bytes of one empty file, which end with their holders. A path has one byte for
//! its readers and one for its writers. A session shares those of every folder above each file that it touches,
//! so one exclusive lock tells that nobody is using a folder, and keeps it so.

use std::path::{Path, PathBuf};

use foldhash::HashSet;

use super::RecordFile;
use crate::base::os::file::PRIVATE_FOLDER;
use crate::base::os::lock::Mode;
use crate::base::stored::path_key;
use crate::base::{NamedFile, Result, error, file};
use crate::change::Seq;
use crate::site::Site;
use crate::site::root::Root;

const FILE: &str = "usage";
/// The bytes of work blocks come after those of paths.
const FIRST_BLOCK_BYTE: u64 = 1 << 62;

fn byte_of(key: u64, is_write: bool) -> u64 {
    key >> 3 << 1 | u64::from(is_write)
}

/// Who else may use a database meanwhile.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) enum AccessMode {
    Anybody,
    Readers,
    Nobody,
}

pub(crate) struct Usage {
    journal_folder: PathBuf,
    locks: NamedFile,
    /// The bytes of the files that have been admitted, and of the folders that are locked.
    known: HashSet<u64>,
}

impl Usage {
    pub(crate) fn open(site: &Site) -> Result<Self> {
        file::create_folder(&site.journal_folder, PRIVATE_FOLDER)?;
        let locks = NamedFile::open_or_create(&site.journal_folder.join(FILE))?;
        Ok(Self { journal_folder: site.journal_folder.clone(), locks, known: HashSet::default() })
    }

    /// Lets an application use a file from now on, unless its database is closed or a utility has it.
    #[inline]
    pub(super) fn admit(&mut self, file: &RecordFile, is_write: bool) -> Result<()> {
        if self.known.contains(&byte_of(file.key, is_write)) { Ok(()) } else { self.enter(file, is_write) }
    }

    /// A flag that closes a database is set only while nobody uses it, so one look is enough.
    #[cold]
    fn enter(&mut self, file: &RecordFile, is_write: bool) -> Result<()> {
        let byte = |path: &Path| byte_of(path_key(path), is_write);
        let fresh: Vec<_> = file.path.ancestors().filter(|path| !self.known.contains(&byte(path))).collect();
        let outcome = fresh.iter().rev().try_for_each(|&path| {
            if path != &*file.path && !self.locks.try_lock(byte(path), Mode::Shared)? {
                return Err(error!(Failed, "DATABASE IN USE: a utility has {} to itself", path.display()));
            }
            Root::find(&self.journal_folder, path)?.map_or(Ok(()), |root| root.admit(is_write))
        });
        match outcome {
            Ok(()) => self.known.extend(fresh.into_iter().map(byte)),
            Err(_) => fresh.into_iter().try_for_each(|path| self.locks.lock(byte(path), Mode::Unlocked))?,
        }
        outcome
    }

    /// Keeps out of `path` the sessions that `access_mode` forbids, until this is dropped. False if one is using it.
    pub(crate) fn reserve(&mut self, path: &Path, access_mode: AccessMode) -> Result<bool> {
        for (depth, place) in path.ancestors().enumerate() {
            for is_write in [true, false] {
                let byte = byte_of(path_key(place), is_write);
                let is_alone = depth == 0
                    && (access_mode == AccessMode::Nobody || (access_mode == AccessMode::Readers && is_write));
                let is_held = !self.known.insert(byte) && !is_alone;
                if !is_held && !self.locks.try_lock(byte, if is_alone { Mode::Exclusive } else { Mode::Shared })? {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    pub(crate) fn is_in_use(&self, path: &Path) -> Result<bool> {
        Ok(self.locks.is_locked(byte_of(path_key(path), true))?
            || self.locks.is_locked(byte_of(path_key(path), false))?)
    }

    /// Says that the work block that began at `block` is being worked on, or no longer is.
    pub(super) fn set_block(&self, block: Seq, is_open: bool) -> Result<()> {
        self.locks.lock(FIRST_BLOCK_BYTE + block.0, if is_open { Mode::Shared } else { Mode::Unlocked })
    }

    /// Whether the program that began a work block is still in it.
    pub(crate) fn is_working_on(&self, block: Seq) -> Result<bool> {
        self.locks.is_locked(FIRST_BLOCK_BYTE + block.0 % FIRST_BLOCK_BYTE)
    }
}
