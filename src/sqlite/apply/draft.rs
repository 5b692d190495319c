//! A database that is being built under another name, so that it appears whole.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::{Duration, Instant};

use crate::base::os::file::with_suffix;
use crate::base::os::lock::Mode;
use crate::base::{IoContext, NamedFile, Result, fail, file};
use crate::change::Time;

/// A new copy appears after this long even if it has not caught up, so that a broken transfer can resume.
const AGE_MAX: Duration = Duration::from_secs(30);

pub(crate) struct Draft {
    /// Locked while the database is being built, and for its owner alone until then.
    pub(crate) file: NamedFile,
    mode: u32,
    started: Instant,
}

impl Draft {
    /// An empty draft of the database at `path`, which is to get the permission bits of `mode`.
    pub(crate) fn create(path: &Path, mode: u32) -> Result<Self> {
        file::create_folder(file::folder_of(path), 0o777)?;
        let draft_path = with_suffix(path, ".rollforward-new");
        let file = NamedFile::open_no_follow(&draft_path)?;
        if !file.try_lock(0, Mode::Exclusive)? || !file.is_in_place() {
            fail!(Failed, "another transfer is creating {}; let it finish", path.display());
        }
        file::remove_if_present(&with_suffix(&draft_path, "-journal"))?;
        file.set_size(0).map(|()| Self { file, mode: mode & 0o777 | 0o600, started: Instant::now() })
    }

    pub(super) fn is_due(&self, now: Instant) -> bool {
        now > self.started + AGE_MAX
    }

    /// Puts it on disk and gives it its name, unless that is taken. Says whether it did.
    pub(crate) fn publish(&self, path: &Path) -> Result<bool> {
        let NamedFile { file, path: draft_path } = &self.file;
        file.set_permissions(PermissionsExt::from_mode(self.mode)).cannot("set the mode of", draft_path)?;
        self.file.sync()?;
        set_leftovers_aside(path)?;
        file::rename_if_absent(draft_path, path)
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        // Once published, the name is free for another transfer's draft.
        if self.file.is_in_place() {
            file::remove_if_present(&self.file.path).unwrap_or_else(|error| log::warn!("{error}"));
        }
    }
}

/// SQLite would take a log that outlived its database for the new one's. It may hold the only copy of some commits.
pub(crate) fn set_leftovers_aside(path: &Path) -> Result<()> {
    if path.try_exists().cannot("open", path)? {
        return Ok(());
    }
    for leftover in ["-wal", "-journal"].map(|suffix| with_suffix(path, suffix)) {
        if std::fs::metadata(&leftover).is_ok_and(|found| found.len() > 0) {
            let aside = with_suffix(&leftover, &format!(".orphan-{}", Time::now().0));
            file::rename(&leftover, &aside)?;
            log::warn!("{} had no database, and is now {}", leftover.display(), aside.display());
        }
    }
    file::remove_if_present(&with_suffix(path, "-wal"))?;
    file::remove_if_present(&with_suffix(path, "-shm"))
}
