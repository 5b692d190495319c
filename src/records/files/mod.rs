//! Record files as a store: hashed files and directories. Nothing here locks or journals; the modules above do both.
//!
//! A file has a *checkpoint*, which is on disk and is never overwritten in place, and a *working state*, which
//! processes share through the map. The working state counts only under the stamp that it was stored with. So a
//! new stamp takes every file back to its checkpoint, and replaying a log from there is all of recovery.

mod directory;
mod frames;
mod hashed;
pub(crate) mod head;
pub(crate) mod scan;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::path::{Path, PathBuf};

use self::directory::Directory;
use self::hashed::Hashed;
use self::head::{Head, State};
use crate::base::os::lock::Mode;
use crate::base::stored::path_key;
use crate::base::{IoContext, NamedFile, Result, fail, file};
use crate::change::{FileKind, FileSpec};

pub(crate) const KEY_MAX_BYTES: usize = 1024;
pub(crate) const VALUE_MAX_BYTES: usize = 1 << 30;
/// The head of a directory file. No key may start with it.
pub(crate) const DIRECTORY_HEAD: &str = ".rollforward";
const DRAFT_SUFFIX: &str = ".rollforward-new";
const NAME_MAX_BYTES: usize = 255;
/// Held shared by whoever reads a checkpoint without the site's lock. No frame is reused meanwhile.
const PIN_BYTE: u64 = 0;

pub(crate) type Visit<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> Result<()>;

pub(crate) fn check_key(kind: Option<&FileKind>, key: &[u8]) -> Result<()> {
    if key.is_empty() || key.len() > KEY_MAX_BYTES {
        fail!(Usage, "a key has 1 to {KEY_MAX_BYTES} bytes, not {}", key.len());
    }
    if kind == Some(&FileKind::Directory) { directory::check_key(key) } else { Ok(()) }
}

/// Where a file is built. A name that leaves no room for the suffix gives way to its key.
fn draft_of(path: &Path) -> PathBuf {
    match path.file_name().unwrap_or_default().len() + DRAFT_SUFFIX.len() {
        ..=NAME_MAX_BYTES => file::with_suffix(path, DRAFT_SUFFIX),
        _ => path.with_file_name(format!("{:016x}{DRAFT_SUFFIX}", path_key(path))),
    }
}

/// An open record file.
pub(crate) struct DataFile {
    pub(crate) path: PathBuf,
    pub(crate) head: Head,
}

impl DataFile {
    /// Opens the file at its checkpoint. `None` if there is nothing at `path`.
    pub(crate) fn open(path: &Path) -> Result<Option<Self>> {
        let head_path = match std::fs::metadata(path) {
            Err(cause) if cause.kind() == std::io::ErrorKind::NotFound => return Ok(None),
            found => match found.cannot("open", path)? {
                found if found.is_file() => path.to_owned(),
                found if found.is_dir() && path.join(DIRECTORY_HEAD).exists() => path.join(DIRECTORY_HEAD),
                found if found.is_dir() => return Ok(None),
                _ => fail!(Foreign, "{} is not a record file", path.display()),
            },
        };
        let head = Head::open(NamedFile::read_write(&head_path)?).map_err(|error| error.within(path.display()))?;
        if (head.spec.kind == FileKind::Directory) != (head_path != path) {
            fail!(Foreign, "{} is not a record file, but a part of one", head_path.display());
        }
        Ok(Some(Self { path: path.to_owned(), head }))
    }

    /// Makes a file durably, replacing a hashed file at `path`. A directory keeps the records that it has.
    pub(crate) fn create(path: &Path, spec: &FileSpec, state: State, home: &Path) -> Result<Self> {
        let is_directory = spec.kind == FileKind::Directory;
        file::create_folder(if is_directory { path } else { file::folder_of(path) }, 0o777)?;
        let head_path = if is_directory { path.join(DIRECTORY_HEAD) } else { path.to_owned() };
        let draft_path = draft_of(&head_path);
        let build = || {
            let mut draft = Self { path: path.to_owned(), head: Head::create(&draft_path, spec, state, home)? };
            if let FileKind::Hashed(hashing) = &spec.kind {
                Hashed::new(&mut draft.head.frames, hashing).preallocate()?;
            }
            draft.checkpoint()?;
            file::rename(&draft_path, &head_path)?;
            draft.head.frames.map.file.path = head_path.clone();
            Ok(draft)
        };
        build().inspect_err(|_| drop(file::remove_if_present(&draft_path)))
    }

    /// Visits what would be the records of a plain directory.
    pub(crate) fn for_each_plain(path: &Path, visit: Visit<'_>) -> Result<()> {
        Directory::new(path, &mut 0).for_each(visit)
    }

    /// Removes what would be the records of a plain directory.
    pub(crate) fn clear_plain(path: &Path) -> Result<()> {
        Directory::new(path, &mut 0).clear()
    }

    pub(crate) fn has_plain_records(path: &Path) -> Result<bool> {
        Ok(path.is_dir() && !Directory::new(path, &mut 0).keys()?.is_empty())
    }

    /// How much room creating such a file takes.
    pub(crate) fn initial_bytes(spec: &FileSpec) -> u64 {
        let frames = if let FileKind::Hashed(hashing) = &spec.kind { hashing.preallocated_frames() } else { 0 };
        (frames + 1) * frames::FRAME_BYTES as u64
    }

    pub(crate) fn spec(&self) -> &FileSpec {
        &self.head.spec
    }

    pub(crate) fn state(&self) -> &State {
        &self.head.state
    }

    pub(crate) fn is_in_place(&self) -> bool {
        self.head.frames.map.file.is_in_place()
    }

    fn either<'a, T>(
        &'a mut self,
        hashed: impl FnOnce(Hashed<'a>) -> Result<T>,
        directory: impl FnOnce(Directory<'a>) -> Result<T>,
    ) -> Result<T> {
        match &self.head.spec.kind {
            FileKind::Hashed(hashing) => {
                hashed(Hashed::new(&mut self.head.frames, hashing)).map_err(|error| error.within(self.path.display()))
            }
            FileKind::Directory => directory(Directory::new(&self.path, &mut self.head.frames.tree.records)),
        }
    }

    pub(crate) fn get(&mut self, key: &[u8]) -> Result<Option<Cow<'_, [u8]>>> {
        self.either(|file| file.get(key), |directory| Ok(directory.get(key)?.map(Cow::Owned)))
    }

    /// Writes a record, or deletes it.
    pub(crate) fn set(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        check_key(Some(&self.spec().kind), key)?;
        self.either(|mut file| file.set(key, value), |directory| directory.set(key, value))
    }

    pub(crate) fn clear(&mut self) -> Result<()> {
        self.either(|mut file| file.clear(), Directory::clear)
    }

    pub(crate) fn for_each(&mut self, visit: Visit<'_>) -> Result<()> {
        match &self.head.spec.kind {
            FileKind::Hashed(hashing) => Hashed::new(&mut self.head.frames, hashing).for_each(visit),
            FileKind::Directory => Directory::new(&self.path, &mut self.head.frames.tree.records).for_each(visit),
        }
    }

    /// Makes sure of the room for so many records with so many bytes, before they are journaled.
    pub(crate) fn reserve(&mut self, records: u64, size_bytes: u64) -> Result<()> {
        self.either(|mut file| file.reserve(records, size_bytes), |directory| directory.reserve(records, size_bytes))
    }

    /// Ends a transaction's changes, and shows them to other processes under `stamp`.
    pub(crate) fn publish(&mut self, stamp: u64) -> Result<()> {
        self.head.frames.retire()?;
        self.head.store_working(stamp);
        Ok(())
    }

    /// Puts what has been written on disk early, so that the checkpoint itself is brief.
    pub(crate) fn presync(&self) -> Result<()> {
        self.head.frames.map.file.sync()
    }

    /// Makes the working state the checkpoint.
    pub(crate) fn checkpoint(&mut self) -> Result<()> {
        let is_pinned = self.head.frames.map.file.is_locked(PIN_BYTE)?;
        self.either(|mut file| file.frames_mut().prepare_checkpoint(is_pinned), Directory::sync)?;
        self.head.store_checkpoint()
    }

    /// Keeps a hashed file's checkpoint readable through this handle, whatever is written later.
    pub(crate) fn pin(&self) -> Result<()> {
        self.head.frames.map.file.lock(PIN_BYTE, Mode::Shared)
    }

    /// Removes the file durably. A directory stays, as a plain one, if it holds anything else or may not be removed.
    pub(crate) fn remove(mut self) -> Result<()> {
        if self.spec().kind != FileKind::Directory {
            file::remove_if_present(&self.path)?;
            return file::sync_name(&self.path);
        }
        self.clear()?;
        Directory::new(&self.path, &mut 0).remove()
    }
}
