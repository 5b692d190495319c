//! Memory maps of files.

use std::fs::File;
use std::io;
use std::ops::Range;

use memmap2::{Mmap, MmapOptions, MmapRaw};

use super::fault;
use super::file::NamedFile;
use crate::error::{IoContext, Result};

/// A shared, writable map of a file whose blocks are allocated and which is never shrunk.
///
/// Other processes write to the same pages, so no reference into the map is handed out.
pub(crate) struct WriteMap(MmapRaw);

impl WriteMap {
    pub(crate) fn new(file: &NamedFile, size_bytes: u64) -> Result<Self> {
        MmapOptions::new().len(size_bytes as usize).map_raw(&file.file).map(Self).cannot("map", &file.path)
    }

    pub(crate) fn write(&self, offset: u64, bytes: &[u8]) {
        let offset = offset as usize;
        assert!(offset <= self.0.len() && bytes.len() <= self.0.len() - offset);
        // SAFETY: the range is inside the map, and no reference into the map exists for `bytes` to overlap.
        unsafe { self.0.as_mut_ptr().add(offset).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) }
    }

    /// Puts the range on disk, whichever process wrote it.
    pub(crate) fn sync(&self, range: Range<u64>) -> io::Result<()> {
        fault::before_sync()?;
        self.0.flush_range(range.start as usize, (range.end - range.start) as usize)
    }
}

/// Maps a finished file that has no name, and closes it.
pub(crate) fn map_unnamed(file: File) -> io::Result<Mmap> {
    // SAFETY: the file has no name and its only descriptor is closed here, so nothing can change it.
    unsafe { Mmap::map(&file) }
}
