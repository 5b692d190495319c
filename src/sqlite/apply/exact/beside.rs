//! The position of a copy that has no table of ours. It lies in a file beside the copy.
//!
//! The file has two slots, each with a position and the checksum of the database there. A new position is synced before
//! its pages are committed. So after a crash, the checksum of the database says which of the two it has.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};

use crate::base::stored::{Format, HEADER_BYTES, checksum};
use crate::base::{ErrorKind, IoContext, NamedFile, Result, file};
use crate::change::pages::PageState;
use crate::change::{Position, Time};
use crate::sqlite::apply::position::AppliedPosition;

const FORMAT: Format = Format { magic: *b"RFWDPOSN", version: 1, name: "position file" };
/// Room for a header and the longest path.
const SLOT_BYTES: usize = 8192;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Slot {
    pub(crate) applied: AppliedPosition,
    pub(crate) state: PageState,
    /// A later slot has a higher one. Its lowest bit is the slot's place.
    serial: u64,
}

/// It is hidden, so that a pattern which finds databases does not find it.
fn path_of(database: &Path) -> PathBuf {
    let mut name = OsString::from(".");
    name.extend([database.file_name().unwrap_or_default(), ".rollforward-position".as_ref()]);
    database.with_file_name(name)
}

/// The slots that are whole, the later one first.
pub(crate) fn slots(database: &Path) -> Result<Vec<Slot>> {
    let (path, mut bytes) = (path_of(database), vec![0; 2 * SLOT_BYTES]);
    if path.symlink_metadata().is_ok() {
        NamedFile::read_only(&path)?.read_padded_at(&mut bytes, 0)?;
    }
    let slots = bytes.chunks(SLOT_BYTES).filter_map(|bytes| Slot::decode(bytes).transpose());
    let mut slots = slots.collect::<Result<Vec<_>>>().map_err(|error| error.within(path.display()))?;
    slots.sort_by_key(|slot| std::cmp::Reverse(slot.serial));
    Ok(slots)
}

/// An empty file says that a copy by rows is to be made anew by pages.
pub(crate) fn wants_pages(database: &Path) -> bool {
    path_of(database).metadata().is_ok_and(|found| found.len() == 0)
}

pub(crate) fn ask_for_pages(database: &Path) -> Result<()> {
    remove(database).and_then(|()| open(database)).map(drop)
}

pub(crate) fn remove(database: &Path) -> Result<()> {
    file::remove_if_present(&path_of(database))
}

fn open(database: &Path) -> Result<NamedFile> {
    let (path, is_root) = (path_of(database), rustix::process::geteuid().is_root());
    let (is_new, opened) = (path.symlink_metadata().is_err(), NamedFile::open_no_follow(&path)?);
    if let Some(found) = database.metadata().ok().filter(|_| is_root && is_new) {
        fchown(&opened.file, Some(found.uid()), Some(found.gid())).cannot("set the owner of", &path)?;
    }
    if is_new { file::sync_name(&path).map(|()| opened) } else { Ok(opened) }
}

impl Slot {
    /// The first slot of a new file.
    pub(crate) fn new(applied: AppliedPosition, state: PageState) -> Self {
        Self { applied, state, serial: 0 }
    }

    /// The slot that does not overwrite this one.
    pub(super) fn successor(&self, applied: AppliedPosition, state: PageState) -> Self {
        Self { applied, state, serial: self.serial + 1 }
    }

    fn decode(bytes: &[u8]) -> Result<Option<Self>> {
        let Some((header, rest)) = bytes.split_first_chunk::<HEADER_BYTES>() else { return Ok(None) };
        let [low, high, seq, running, time, page_size, count, sum, serial, length, source_check, ..] =
            match FORMAT.fields(header) {
                Err(error) if error.kind() == ErrorKind::Damage => return Ok(None),
                outcome => outcome?,
            };
        Ok(rest.get(..length as usize).filter(|source| checksum(source) == source_check).map(|source| {
            let (position, source) =
                (Position::from_words([low, high, seq, running]), OsStr::from_bytes(source).into());
            let state = PageState { page_size: page_size as u32, count: count as u32, checksum: sum };
            Self { applied: AppliedPosition { position, source, time: Time(time as i64) }, state, serial }
        }))
    }

    /// Puts it on disk as the only slot.
    pub(crate) fn put(&self, database: &Path) -> Result<NamedFile> {
        remove(database).and_then(|()| self.write(database))
    }

    /// Puts it on disk.
    pub(super) fn write(&self, database: &Path) -> Result<NamedFile> {
        let (AppliedPosition { position, source, time }, state) = (&self.applied, self.state);
        let source = source.as_os_str().as_bytes();
        let source = &source[..source.len().min(SLOT_BYTES - HEADER_BYTES)];
        let of_pages = [time.0 as u64, state.page_size.into(), state.count.into(), state.checksum];
        let fields =
            [&position.to_words()[..], &of_pages, &[self.serial, source.len() as u64, checksum(source)]].concat();
        let file = open(database)?;
        file.write_at(&[&FORMAT.header(&fields), source].concat(), self.serial % 2 * SLOT_BYTES as u64)?;
        file.sync().map(|()| file)
    }
}
