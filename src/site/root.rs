//! What a site notes about a database, which is an SQLite file or a folder of record files: who may maintain it,
//! its flags, and how far it has come since it was restored. A database with no entry has the defaults.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::Site;
use crate::base::os::file::PRIVATE_FOLDER;
use crate::base::os::random;
use crate::base::stored::{Document, StoredPath, path_key};
use crate::base::text::shell_word;
use crate::base::{Result, error, fail, file};
use crate::change::{Position, Seq, Time};

const FOLDER: &str = "roots";

/// A maintenance word, as its Argon2id hash.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Word {
    salt: [u8; 16],
    hash: [u8; 32],
}

impl Word {
    pub(crate) fn new(word: &[u8]) -> Result<Self> {
        Self::salted(word, random()?)
    }

    fn salted(word: &[u8], salt: [u8; 16]) -> Result<Self> {
        let mut hash = [0; 32];
        let outcome = argon2::Argon2::default().hash_password_into(word, &salt, &mut hash);
        outcome.map(|()| Self { salt, hash }).map_err(|cause| error!(Failed, "cannot hash the word: {cause}"))
    }

    pub(crate) fn is(&self, word: &[u8]) -> Result<bool> {
        Ok(Self::salted(word, self.salt)? == *self)
    }
}

/// The part of an entry that goes into a backup.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Settings {
    /// With none, it is whoever owns the path.
    pub(crate) creator: Option<u32>,
    pub(crate) word: Option<Word>,
    pub(crate) refuses_access: bool,
    pub(crate) refuses_recovery: bool,
    pub(crate) refuses_rollback: bool,
    pub(crate) stored_at: Option<Time>,
}

/// Which transactions a recovery left out of a copy. Any later one must leave out the same.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Attempt {
    pub(crate) through: Seq,
    pub(crate) digest: u64,
}

/// A database that has been restored, and may have been rolled forward since.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Restored {
    /// Its path in the journal.
    pub(crate) source: StoredPath,
    /// It has all of its transactions up to here. The checksum is 0 where it is not known.
    pub(crate) since: Option<Position>,
    /// It may hold a part of any work block that began up to here.
    pub(crate) reach: Seq,
    /// The store flag: a digest of its contents. `None` while a recovery is changing them.
    pub(crate) digest: Option<u64>,
    pub(crate) attempt: Option<Attempt>,
    /// The id and the partition under which it is to be captured again.
    pub(crate) enrolment: Option<(String, u32)>,
    /// Set once it has been recovered in place, with the end that was asked for.
    pub(crate) handover: Option<Handover>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Handover {
    pub(crate) end: String,
    /// The marks that have yet to be journaled for the work blocks that were left out.
    pub(crate) marks: Vec<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Root {
    pub(crate) path: StoredPath,
    pub(crate) settings: Settings,
    /// A load began and did not finish.
    pub(crate) is_bad: bool,
    pub(crate) restored: Option<Restored>,
    /// The restart file of its suspended recovery.
    pub(crate) restart: Option<StoredPath>,
}

impl Document for Root {
    const KIND: &str = "root";
}

impl Root {
    fn place(journal_folder: &Path, path: &Path) -> PathBuf {
        journal_folder.join(FOLDER).join(format!("{:016x}", path_key(path)))
    }

    pub(crate) fn find(journal_folder: &Path, path: &Path) -> Result<Option<Self>> {
        Self::load(&Self::place(journal_folder, path))
    }

    pub(crate) fn all(site: &Site) -> Result<Vec<Self>> {
        let places = file::list_folder(&site.journal_folder.join(FOLDER))?;
        places.iter().filter(|place| place.extension().is_none()).filter_map(|at| Self::load(at).transpose()).collect()
    }

    pub(crate) fn store(&self, site: &Site) -> Result<()> {
        file::create_folder(&site.journal_folder, PRIVATE_FOLDER)?;
        file::create_folder(&site.journal_folder.join(FOLDER), PRIVATE_FOLDER)?;
        self.save(&Self::place(&site.journal_folder, &self.path))
    }

    pub(crate) fn forget(&self, site: &Site) -> Result<()> {
        let place = Self::place(&site.journal_folder, &self.path);
        if place.exists() { file::remove_if_present(&place).and_then(|()| file::sync_name(&place)) } else { Ok(()) }
    }

    pub(crate) fn check_good(&self) -> Result<()> {
        if self.is_bad {
            fail!(
                NotReady,
                "BAD DATABASE: a load of {0} did not finish; run 'dbutil ERASE {0}' and load it again",
                shell_word(&self.path)
            );
        }
        Ok(())
    }

    pub(crate) fn check_not_suspended(&self) -> Result<()> {
        if self.restart.is_some() {
            fail!(
                NotReady,
                "the recovery of {} is suspended; go on with 'dbrecov RESTART', or end it with 'dbrecov ABORT'",
                self.path.display()
            );
        }
        Ok(())
    }

    /// Fails if an application may not use the database in this way.
    pub(crate) fn admit(&self, is_write: bool) -> Result<()> {
        self.check_good()?;
        if self.settings.refuses_access {
            fail!(NotReady, "access to {0} is disabled; run 'dbutil ENABLE {0} FOR ACCESS'", shell_word(&self.path));
        }
        if is_write { self.check_not_suspended() } else { Ok(()) }
    }
}
