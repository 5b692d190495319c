//! A byte buffer that moves to an unnamed file when it grows large, and is read back as one slice.

use std::borrow::Cow;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use memmap2::Mmap;

use crate::base::os::map::map_unnamed;
use crate::base::{IoContext, Result};

/// The most that a spool keeps on the heap.
pub(crate) const MEMORY_MAX_BYTES: usize = 4 << 20;

pub(crate) struct Spool {
    folder: PathBuf,
    /// The bytes that are not in the file.
    memory: Vec<u8>,
    file: Option<File>,
    finished: Option<Mmap>,
    size_bytes: u64,
}

impl Spool {
    /// Spools in `folder`, or in the system's temporary folder if no file can be made there.
    pub(crate) fn new(folder: &Path) -> Self {
        Self { folder: folder.to_owned(), memory: Vec::new(), file: None, finished: None, size_bytes: 0 }
    }

    pub(crate) fn clear(&mut self) {
        self.memory.clear();
        (self.file, self.finished, self.size_bytes) = (None, None, 0);
    }

    pub(crate) fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    pub(crate) fn write(&mut self, bytes: &[u8]) -> Result<()> {
        if self.memory.len() + bytes.len() > MEMORY_MAX_BYTES {
            self.spill(bytes)?;
        } else {
            self.memory.extend_from_slice(bytes);
        }
        self.size_bytes += bytes.len() as u64;
        Ok(())
    }

    #[cold]
    fn spill(&mut self, bytes: &[u8]) -> Result<()> {
        let mut write = || {
            let file = match &mut self.file {
                Some(file) => file,
                none => none.insert(tempfile::tempfile_in(&self.folder).or_else(|_| tempfile::tempfile())?),
            };
            // Writing at an offset makes a failed attempt harmless.
            file.write_all_at(&self.memory, self.size_bytes - self.memory.len() as u64)?;
            file.write_all_at(bytes, self.size_bytes).map(|()| self.memory.clear())
        };
        write().cannot("spool a large transaction in", &self.folder)
    }

    /// Reads back what has been written, while more may still come.
    pub(crate) fn read(&self, range: Range<u64>) -> Result<Cow<'_, [u8]>> {
        let filed_bytes = self.size_bytes - self.memory.len() as u64;
        let Some(file) = self.file.as_ref().filter(|_| range.start < filed_bytes) else {
            return Ok(self.memory[(range.start - filed_bytes) as usize..(range.end - filed_bytes) as usize].into());
        };
        // One write is never divided between the file and memory.
        let mut bytes = vec![0; (range.end - range.start) as usize];
        file.read_exact_at(&mut bytes, range.start).cannot("read a spool in", &self.folder).map(|()| bytes.into())
    }

    /// Ends the writing, so that [`Spool::bytes`] is everything written.
    pub(crate) fn finish(&mut self) -> Result<()> {
        if self.file.is_some() {
            self.spill(&[])?;
            self.finished = self.file.take().map(map_unnamed).transpose().cannot("map a spool in", &self.folder)?;
        }
        Ok(())
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        self.finished.as_deref().unwrap_or(&self.memory)
    }
}
