//! Which databases are captured.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::base::os::lock::Mode;
use crate::base::stored::{Document, StoredPath, path_key};
use crate::base::{NamedFile, Result, fail};
use crate::journal::Journal;

const FILE: &str = "enrolments";
const LOCK_FILE: &str = "enrolments.lock";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Enrolment {
    /// Absolute, with no symbolic links.
    pub(crate) path: StoredPath,
    /// Empty if none was given.
    pub(crate) id: String,
    /// 0 if none was given.
    pub(crate) partition: u32,
    #[serde(default)]
    pub(crate) options: Options,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Options {
    /// Enrolling does not put the database into WAL mode.
    pub(crate) keeps_mode: bool,
    /// Writers are stopped for a moment where capture needs a pause that does not come.
    pub(crate) locks_writers: bool,
    /// A connection stays open, so that the application's last one does not remove the log.
    pub(crate) holds_open: bool,
}

impl Enrolment {
    /// Where pages that are read from the database are put together.
    pub(super) fn image_path(&self, journal: &Journal) -> PathBuf {
        self.mirror_folder(journal).with_extension("new")
    }

    pub(super) fn mirror_folder(&self, journal: &Journal) -> PathBuf {
        journal.folder().join("mirrors").join(format!("{:016x}", path_key(&self.path)))
    }
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Enrolments {
    pub(crate) databases: Vec<Enrolment>,
    /// The options of databases that are being recovered in place, for when they are enrolled again.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) released: Vec<(StoredPath, Options)>,
}

impl Document for Enrolments {
    const KIND: &str = "enrolments";
}

impl Enrolments {
    pub(crate) fn of(journal: &Journal) -> Result<Self> {
        Self::load(&journal.config_path(FILE)).map(Option::unwrap_or_default)
    }

    /// Keeps other changes away until the file is dropped.
    pub(super) fn lock(journal: &Journal) -> Result<NamedFile> {
        let file = NamedFile::open_or_create(&journal.config_path(LOCK_FILE))?;
        file.lock(0, Mode::Exclusive).map(|()| file)
    }

    pub(super) fn store(&self, journal: &Journal) -> Result<()> {
        self.save(&journal.config_path(FILE))
    }

    pub(crate) fn find(&self, path: &Path) -> Option<&Enrolment> {
        self.databases.iter().find(|enrolment| *enrolment.path == *path)
    }

    /// False if the database is already enrolled. It then gets the new options.
    pub(super) fn add(&mut self, new: &Enrolment) -> Result<bool> {
        match self.databases.iter_mut().find(|old| old.path == new.path) {
            Some(old) if (&old.id, old.partition) == (&new.id, new.partition) => {
                old.options = new.options;
                return Ok(false);
            }
            Some(_) => fail!(
                Usage,
                "{} is enrolled with another partition or id; 'jlogsql remove' it first",
                new.path.display()
            ),
            None => {}
        }
        if let Some(old) = self.databases.iter().find(|old| !new.id.is_empty() && old.id.eq_ignore_ascii_case(&new.id))
        {
            fail!(Usage, "{} already has the id {}; choose another", old.path.display(), old.id);
        }
        if let Some(old) = self.databases.iter().find(|old| new.partition != 0 && old.partition == new.partition) {
            fail!(Usage, "{} already has partition {}; choose another", old.path.display(), old.partition);
        }
        self.released.retain(|(path, _)| *path != new.path);
        self.databases.push(new.clone());
        Ok(true)
    }

    pub(super) fn remove(&mut self, path: &Path) -> Option<Enrolment> {
        self.databases.extract_if(.., |enrolment| *enrolment.path == *path).next()
    }
}
