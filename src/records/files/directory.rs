//! Directory files: each record is a plain file, named by its key and replaced whole.
//!
//! These changes cannot be taken back, so the log that holds them is synced before they are made.

use std::ffi::OsStr;
use std::io::{ErrorKind, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use super::{DIRECTORY_HEAD, NAME_MAX_BYTES, VALUE_MAX_BYTES, Visit};
use crate::base::{IoContext, NamedFile, Result, fail, file};

const DRAFT: &str = ".rollforward-record";
/// This many records are synced one by one. After any more, the checkpoint syncs the whole file system.
const SINGLE_SYNCS_MAX: u64 = 16;
const BLOCK_BYTES: u64 = 4096;

pub(super) fn check_key(key: &[u8]) -> Result<()> {
    let is_name =
        key.len() <= NAME_MAX_BYTES && !key.contains(&b'/') && !key.contains(&0) && key != b"." && key != b"..";
    if !is_name || key.starts_with(DIRECTORY_HEAD.as_bytes()) {
        fail!(
            Usage,
            "'{}' cannot be a key in a directory: it must be a file name of up to {NAME_MAX_BYTES} bytes that does not start with {DIRECTORY_HEAD}",
            key.escape_ascii()
        );
    }
    Ok(())
}

pub(super) struct Directory<'a> {
    path: &'a Path,
    /// How many records have been written since the checkpoint.
    written: &'a mut u64,
}

impl<'a> Directory<'a> {
    pub(super) fn new(path: &'a Path, written: &'a mut u64) -> Self {
        Self { path, written }
    }

    fn record_path(&self, key: &[u8]) -> Result<PathBuf> {
        check_key(key).map(|()| self.path.join(OsStr::from_bytes(key)))
    }

    /// A link is never followed, so no key reaches outside.
    pub(super) fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let path = self.record_path(key)?;
        let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
        let record = match std::fs::OpenOptions::new().read(true).custom_flags(flags).open(&path) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(None),
            Err(cause) if cause.raw_os_error() == Some(libc::ELOOP) => {
                fail!(Usage, "{} is a symbolic link, not a record", path.display())
            }
            outcome => outcome.cannot("open", &path)?,
        };
        let found = record.metadata().cannot("inspect", &path)?;
        if !found.is_file() || found.len() > VALUE_MAX_BYTES as u64 {
            fail!(Usage, "{} is not a record: it is not a plain file of up to 1 GiB", path.display());
        }
        let mut value = Vec::with_capacity(found.len() as usize);
        (&record).read_to_end(&mut value).cannot("read", &path).map(|_| Some(value))
    }

    pub(super) fn set(self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        let path = self.record_path(key)?;
        let Some(value) = value else { return file::remove_if_present(&path) };
        let draft = NamedFile::create_shared(&self.path.join(DRAFT))?;
        draft.write_at(value, 0)?;
        if let Some(old) = std::fs::symlink_metadata(&path).ok().filter(std::fs::Metadata::is_file) {
            draft.file.set_permissions(old.permissions()).cannot("set the mode of", &path)?;
        }
        *self.written += 1;
        if *self.written <= SINGLE_SYNCS_MAX {
            draft.sync()?;
        }
        std::fs::rename(&draft.path, &path).cannot("put in place", &path)
    }

    pub(super) fn keys(&self) -> Result<Vec<Vec<u8>>> {
        let mut paths = file::list_folder(self.path)?;
        paths.retain(|path| std::fs::symlink_metadata(path).is_ok_and(|found| found.is_file()));
        let names = paths.iter().filter_map(|path| Some(path.file_name()?.as_bytes().to_vec()));
        Ok(names.filter(|key| check_key(key).is_ok()).collect())
    }

    pub(super) fn for_each(&self, visit: Visit<'_>) -> Result<()> {
        self.keys()?.iter().try_for_each(|key| self.get(key)?.map_or(Ok(()), |value| visit(key, &value)))
    }

    pub(super) fn clear(self) -> Result<()> {
        self.keys()?.iter().try_for_each(|key| file::remove_if_present(&self.record_path(key)?))
    }

    pub(super) fn reserve(self, records: u64, size_bytes: u64) -> Result<()> {
        rustix::fs::access(self.path, rustix::fs::Access::WRITE_OK).cannot("write in", self.path)?;
        if size_bytes > 0 && file::free_space(self.path)?.0 < size_bytes + records * BLOCK_BYTES {
            fail!(Failed, "cannot write in {}: No space left on device", self.path.display());
        }
        Ok(())
    }

    pub(super) fn sync(self) -> Result<()> {
        match std::mem::take(self.written) {
            0..=SINGLE_SYNCS_MAX => file::sync_name(&self.path.join(DIRECTORY_HEAD)),
            _ => file::sync_file_system(self.path),
        }
    }

    /// The head goes last, so that recovery still knows the directory until its records are gone.
    pub(super) fn remove(self) -> Result<()> {
        let head = self.path.join(DIRECTORY_HEAD);
        for path in [self.path.join(DRAFT), head] {
            file::remove_if_present(&path)?;
            file::sync_name(&path)?;
        }
        let harmless = [ErrorKind::DirectoryNotEmpty, ErrorKind::ResourceBusy, ErrorKind::PermissionDenied];
        match std::fs::remove_dir(self.path) {
            Err(cause) if harmless.contains(&cause.kind()) => Ok(()),
            outcome => outcome.cannot("remove", self.path).and_then(|()| file::sync_name(self.path)),
        }
    }
}
