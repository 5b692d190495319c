//! Files and folders, changed so that a power cut leaves either the old state or the new one.

use std::ffi::OsString;
use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use rustix::fs::{CWD, FallocateFlags, OFlags, RenameFlags};

use super::fault;
use crate::base::error::{IoContext, Result};

/// The mode of folders that hold journaled data.
pub(crate) const PRIVATE_FOLDER: u32 = 0o700;

/// The folder of the site that this process works on, and the user whose site it is.
static SITE: OnceLock<(PathBuf, u32)> = OnceLock::new();

/// An open file that names itself in its errors.
#[derive(Debug)]
pub(crate) struct NamedFile {
    pub(crate) file: File,
    pub(crate) path: PathBuf,
}

impl NamedFile {
    fn with(options: &OpenOptions, path: &Path) -> Result<Self> {
        Ok(Self { file: options.open(path).cannot("open", path)?, path: path.to_owned() })
    }

    pub(crate) fn read_only(path: &Path) -> Result<Self> {
        Self::with(OpenOptions::new().read(true), path)
    }

    pub(crate) fn read_write(path: &Path) -> Result<Self> {
        Self::with(OpenOptions::new().read(true).write(true), path)
    }

    /// Opens the file as it is, or creates it for its owner alone.
    pub(crate) fn open_or_create(path: &Path) -> Result<Self> {
        match Self::create_private(path) {
            Err(_) => {
                Self::with(OpenOptions::new().read(true).write(true).create(true).truncate(false).mode(0o600), path)
            }
            created => created,
        }
    }

    /// Like [`NamedFile::open_or_create`], for a log that several processes add to.
    pub(crate) fn open_log(path: &Path) -> Result<Self> {
        let log = Self::open_or_create(path)?;
        rustix::fs::fcntl_setfl(&log.file, OFlags::APPEND).cannot("open", path).map(|()| log)
    }

    fn create_private(path: &Path) -> Result<Self> {
        let created = Self::with(OpenOptions::new().read(true).write(true).create_new(true).mode(0o600), path)?;
        hand_over(&created.file, path).map(|()| created)
    }

    /// Like [`NamedFile::open_or_create`], for a name that must not be a symbolic link.
    pub(crate) fn open_no_follow(path: &Path) -> Result<Self> {
        let mut options = OpenOptions::new();
        Self::with(
            options.read(true).write(true).create(true).truncate(false).mode(0o600).custom_flags(libc::O_NOFOLLOW),
            path,
        )
    }

    /// Whether the name still leads to this file.
    pub(crate) fn is_in_place(&self) -> bool {
        let identity = |found: fs::Metadata| (found.dev(), found.ino());
        matches!((fs::metadata(&self.path).map(identity), self.file.metadata().map(identity)), (Ok(named), Ok(held)) if named == held)
    }

    /// Makes a new, empty file. One that was there is unlinked, not shrunk, since it may be mapped.
    pub(crate) fn create_afresh(path: &Path) -> Result<Self> {
        remove_if_present(path)?;
        Self::create_private(path)
    }

    /// Like [`NamedFile::create_afresh`], for a user's data: the umask decides who may read it.
    pub(crate) fn create_shared(path: &Path) -> Result<Self> {
        remove_if_present(path)?;
        Self::with(OpenOptions::new().read(true).write(true).create_new(true), path)
    }

    pub(crate) fn size_bytes(&self) -> Result<u64> {
        Ok(self.file.metadata().cannot("inspect", &self.path)?.len())
    }

    pub(crate) fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        self.file.read_exact_at(buffer, offset).cannot("read", &self.path)
    }

    /// Reads what there is, fills the rest of `buffer` with zeros, and returns how much was read.
    pub(crate) fn read_padded_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() {
            match self.file.read_at(&mut buffer[filled..], offset + filled as u64) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
                Err(cause) => return Err(cause).cannot("read", &self.path),
            }
        }
        buffer[filled..].fill(0);
        Ok(filled)
    }

    pub(crate) fn write_at(&self, bytes: &[u8], offset: u64) -> Result<()> {
        self.file.write_all_at(bytes, offset).cannot("write", &self.path)
    }

    pub(crate) fn set_size(&self, size_bytes: u64) -> Result<()> {
        self.file.set_len(size_bytes).cannot("resize", &self.path)
    }

    /// Gives the file real blocks up to `size_bytes`, so that a store through a map cannot hit a full disk.
    pub(crate) fn allocate(&self, size_bytes: u64) -> Result<()> {
        self.extend(0, size_bytes)
    }

    /// The same, for a file that has real blocks up to `held_bytes`.
    pub(crate) fn extend(&self, held_bytes: u64, size_bytes: u64) -> Result<()> {
        let reserve =
            || rustix::fs::fallocate(&self.file, FallocateFlags::empty(), held_bytes, size_bytes - held_bytes);
        match rustix::io::retry_on_intr(reserve) {
            Err(rustix::io::Errno::OPNOTSUPP) => {
                let zeros = [0; 4096];
                (self.size_bytes()?..size_bytes).step_by(zeros.len()).try_for_each(|offset| {
                    self.write_at(&zeros[..zeros.len().min((size_bytes - offset) as usize)], offset)
                })
            }
            outcome => outcome.cannot("allocate space for", &self.path),
        }
    }

    pub(crate) fn sync(&self) -> Result<()> {
        fault::before_sync().and_then(|()| self.file.sync_data()).cannot("sync", &self.path)
    }
}

/// Says which site this process works on. It belongs to the owner of `config`, if that exists.
pub(crate) fn work_on_site(folder: &Path, config: &Path) {
    if let Ok(found) = config.metadata() {
        SITE.get_or_init(|| (folder.to_owned(), found.uid()));
    }
}

/// Gives what root has just made in a user's private folder to that user, who would otherwise be locked out of a
/// site by root's backup of it. The user may have made the site's folder or its archive, and left them open.
fn hand_over(made: &File, path: &Path) -> Result<()> {
    let folder = rustix::process::geteuid().is_root().then(|| folder_of(path).metadata().ok()).flatten();
    let is_of_site = |folder: &fs::Metadata| {
        let is_in_site =
            |(site, owner): &(PathBuf, u32)| *owner == folder.uid() && (folder_of(path) == site || path.is_dir());
        folder.mode() & 0o777 == PRIVATE_FOLDER || SITE.get().is_some_and(is_in_site)
    };
    match folder.filter(|folder| folder.uid() != 0 && is_of_site(folder)) {
        Some(folder) => {
            std::os::unix::fs::fchown(made, Some(folder.uid()), Some(folder.gid())).cannot("set the owner of", path)
        }
        None => Ok(()),
    }
}

/// The folder that holds `path`.
pub(crate) fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// `path` with `suffix` added to its last component.
pub(crate) fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = OsString::from(path);
    name.push(suffix);
    name.into()
}

/// Makes the creation, renaming or removal of `path` durable.
pub(crate) fn sync_name(path: &Path) -> Result<()> {
    let folder = folder_of(path);
    fault::before_sync().and_then(|()| File::open(folder)?.sync_all()).cannot("sync", folder)
}

/// Puts everything on the file system of `path` on disk: one call in place of thousands.
pub(crate) fn sync_file_system(path: &Path) -> Result<()> {
    fault::before_sync().and_then(|()| Ok(rustix::fs::syncfs(File::open(path)?)?)).cannot("sync", path)
}

/// The bytes that an ordinary user may still write on the file system of `path`, and its whole size.
pub(crate) fn free_space(path: &Path) -> Result<(u64, u64)> {
    let found = rustix::fs::statvfs(path).cannot("inspect", path)?;
    Ok((found.f_bavail * found.f_frsize, (found.f_blocks - found.f_bfree + found.f_bavail) * found.f_frsize))
}

/// How full the file system of `path` is, as `df` counts it.
pub(crate) fn percent_full(path: &Path) -> Option<f64> {
    free_space(path).ok().filter(|(_, size)| *size > 0).map(|(free, size)| 100.0 - 100.0 * free as f64 / size as f64)
}

/// Creates a folder and those above it, durably.
pub(crate) fn create_folder(path: &Path, mode: u32) -> Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    create_folder(folder_of(path), 0o777)?;
    match DirBuilder::new().mode(mode).create(path) {
        Err(_) if path.is_dir() => {}
        Ok(()) if mode == PRIVATE_FOLDER => {
            let made = OpenOptions::new().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_DIRECTORY).open(path);
            hand_over(&made.cannot("open", path)?, path)?
        }
        outcome => outcome.cannot("create the folder", path)?,
    }
    sync_name(path)
}

pub(crate) fn remove_if_present(path: &Path) -> Result<()> {
    match fs::remove_file(path) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(()),
        outcome => outcome.cannot("remove", path),
    }
}

/// The entries of a folder in name order; none if there is no such folder.
pub(crate) fn list_folder(folder: &Path) -> Result<Vec<PathBuf>> {
    let entries = match fs::read_dir(folder) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        outcome => outcome.cannot("list", folder)?,
    };
    let mut paths: Vec<_> = entries.map(|entry| Ok(entry?.path())).collect::<io::Result<_>>().cannot("list", folder)?;
    paths.sort();
    Ok(paths)
}

/// Renames durably, replacing `to`.
pub(crate) fn rename(from: &Path, to: &Path) -> Result<()> {
    fs::rename(from, to).cannot("put in place", to)?;
    sync_name(to)
}

/// Renames durably, unless `to` exists. Returns whether it did.
pub(crate) fn rename_if_absent(from: &Path, to: &Path) -> Result<bool> {
    let outcome = match rustix::fs::renameat_with(CWD, from, CWD, to, RenameFlags::NOREPLACE) {
        // Network file systems lack the flag, but have links.
        Err(rustix::io::Errno::INVAL) => fs::hard_link(from, to).and_then(|()| fs::remove_file(from)),
        outcome => outcome.map_err(io::Error::from),
    };
    match outcome {
        Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => Ok(false),
        outcome => outcome.cannot("put in place", to).and_then(|()| sync_name(to)).map(|()| true),
    }
}

/// Replaces a small file whole. The caller holds a lock that keeps other writers of `path` away.
pub(crate) fn replace(path: &Path, bytes: &[u8]) -> Result<()> {
    let draft = NamedFile::create_afresh(&with_suffix(path, ".new"))?;
    (&draft.file).write_all(bytes).cannot("write", &draft.path)?;
    draft.sync()?;
    rename(&draft.path, path)
}

/// The absolute form of `path`, with symbolic links followed as far as the path exists.
pub(crate) fn resolve(path: &Path) -> Result<PathBuf> {
    const LINKS_MAX: usize = 40;
    let mut path = std::path::absolute(path).cannot("resolve", path)?;
    let mut missing = Vec::new();
    let mut links = 0;
    loop {
        let cause = match fs::canonicalize(&path) {
            Ok(found) => return Ok(missing.iter().rev().fold(found, |found, name| found.join(name))),
            Err(cause) => cause,
        };
        match (fs::read_link(&path), path.file_name()) {
            _ if cause.kind() != io::ErrorKind::NotFound => return Err(cause).cannot("resolve", &path),
            (Ok(target), _) if links < LINKS_MAX => {
                links += 1;
                path = folder_of(&path).join(target);
            }
            (Err(_), Some(name)) => {
                missing.push(name.to_owned());
                path.pop();
            }
            _ => return Err(cause).cannot("resolve", &path),
        }
    }
}
