//! A database that is being built under another name, so that it appears whole.

use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;
use std::time::{Duration, Instant};

use crate::base::os::file::with_suffix;
use crate::base::os::lock::Mode;
use crate::base::{IoContext, NamedFile, Result, fail, file};
use crate::change::Time;
use crate::change::pages::Access;

/// A new copy appears after this long even if it has not caught up, so that a broken transfer can resume.
const AGE_MAX: Duration = Duration::from_secs(30);

pub(crate) struct Draft {
    /// Locked while the database is being built, and for its owner alone until then.
    pub(crate) file: NamedFile,
    mode: u32,
    /// Root gives the database to this user and group.
    owner: Option<(u32, u32)>,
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
        file.set_size(0).map(|()| Self { file, mode: mode & 0o777 | 0o600, owner: None, started: Instant::now() })
    }

    pub(crate) fn set_access(&mut self, access: Access) {
        (self.mode, self.owner) = (access.mode & 0o777, Some((access.user, access.group)));
    }

    /// Gives a file the owner that the database is to have. Anybody but root can give it only a group of their own.
    pub(super) fn give_owner(&self, named: &NamedFile) {
        let (Some((user, group)), is_root) = (self.owner, rustix::process::geteuid().is_root()) else { return };
        // A user namespace or a network file system may have no such user, and the data matter more.
        if let Some(cause) = fchown(&named.file, is_root.then_some(user), Some(group)).err().filter(|_| is_root) {
            log::warn!("{} cannot be given to user {user}: {cause}", named.path.display());
        }
    }

    pub(super) fn is_due(&self, now: Instant) -> bool {
        now > self.started + AGE_MAX
    }

    /// Gives it its owner and mode, and puts it on disk.
    pub(crate) fn finish(&self) -> Result<()> {
        self.give_owner(&self.file);
        let NamedFile { file, path } = &self.file;
        // What the source's group may do, another may not.
        let is_other_group =
            self.owner.is_some_and(|(_, group)| file.metadata().is_ok_and(|found| found.gid() != group));
        let mode = if is_other_group { self.mode & (0o707 | self.mode << 3) } else { self.mode };
        file.set_permissions(PermissionsExt::from_mode(mode)).cannot("set the mode of", path)?;
        self.file.sync()
    }

    /// Finishes it and gives it its name, unless that is taken. Says whether it did.
    pub(crate) fn publish(&self, path: &Path) -> Result<bool> {
        self.finish()?;
        set_leftovers_aside(path)?;
        file::rename_if_absent(&self.file.path, path)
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
