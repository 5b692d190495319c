//! Memory maps of files.

use std::fs::File;
use std::io;
use std::ops::Range;

use memmap2::{Mmap, MmapOptions, MmapRaw};

use super::fault;
use super::file::NamedFile;
use crate::base::error::{IoContext, Result};

const CACHE_LINE_BYTES: usize = 64;
const PREFETCH_MAX_LINES: usize = 16;

/// A shared, writable map of a file whose blocks are allocated and which is never shrunk.
///
/// Other processes write to the same pages, so no reference into the map is handed out.
pub(crate) struct WriteMap(MmapRaw);

impl WriteMap {
    pub(crate) fn new(file: &NamedFile, size_bytes: u64) -> Result<Self> {
        MmapOptions::new().len(size_bytes as usize).map_raw(&file.file).map(Self).cannot("map", &file.path)
    }

    #[inline]
    pub(crate) fn write(&self, offset: u64, bytes: &[u8]) {
        let offset = offset as usize;
        assert!(offset <= self.0.len() && bytes.len() <= self.0.len() - offset);
        // SAFETY: the range is inside the map, and no reference into the map exists for `bytes` to overlap.
        unsafe { self.0.as_mut_ptr().add(offset).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) }
    }

    /// Starts to fetch the start of a range into the processor's cache. A range beyond the map does no harm.
    #[inline]
    pub(crate) fn prefetch(&self, range: Range<u64>) {
        for offset in range.step_by(CACHE_LINE_BYTES).take(PREFETCH_MAX_LINES) {
            let _line = self.0.as_ptr().wrapping_add(offset as usize);
            #[cfg(target_arch = "x86_64")]
            // SAFETY: a prefetch never faults, whatever the address.
            unsafe {
                std::arch::x86_64::_mm_prefetch(_line.cast(), std::arch::x86_64::_MM_HINT_T0)
            }
        }
    }

    /// Takes the page faults that writing the range would. Linux before 5.14 refuses, which does no harm.
    pub(crate) fn prefault(&self, range: Range<u64>) {
        drop(self.0.advise_range(
            memmap2::Advice::PopulateWrite,
            range.start as usize,
            (range.end - range.start) as usize,
        ));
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

/// A shared, writable map of a file that may grow, for callers who hold a lock that keeps other writers of the
/// bytes away while a slice is in use. The file is never shrunk.
pub(crate) struct LockedMap {
    pub(crate) file: NamedFile,
    /// Reaches beyond the file, so that growth seldom needs a new map.
    map: MmapRaw,
    size_bytes: usize,
}

impl LockedMap {
    pub(crate) fn new(file: NamedFile) -> Result<Self> {
        let size_bytes = file.size_bytes()? as usize;
        Ok(Self { map: Self::map(&file, size_bytes)?, file, size_bytes })
    }

    fn map(file: &NamedFile, size_bytes: usize) -> Result<MmapRaw> {
        MmapOptions::new().len((size_bytes * 2).max(1 << 20)).map_raw(&file.file).cannot("map", &file.path)
    }

    /// The size of the file when it was last looked at.
    pub(crate) fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    /// Takes note of the file's growth.
    pub(crate) fn refresh(&mut self) -> Result<()> {
        let size_bytes = self.file.size_bytes()? as usize;
        if size_bytes > self.map.len() {
            self.map = Self::map(&self.file, size_bytes)?;
        }
        self.size_bytes = size_bytes;
        Ok(())
    }

    #[inline]
    pub(crate) fn bytes(&self, range: Range<usize>) -> &[u8] {
        assert!(range.start <= range.end && range.end <= self.size_bytes);
        // SAFETY: the range is inside the file and the map, and the caller's lock keeps writers away.
        unsafe { std::slice::from_raw_parts(self.map.as_ptr().add(range.start), range.len()) }
    }

    #[inline]
    pub(crate) fn bytes_mut(&mut self, range: Range<usize>) -> &mut [u8] {
        assert!(range.start <= range.end && range.end <= self.size_bytes);
        // SAFETY: as for `bytes`, and the exclusive borrow rules out any other slice of this map.
        unsafe { std::slice::from_raw_parts_mut(self.map.as_mut_ptr().add(range.start), range.len()) }
    }
}
