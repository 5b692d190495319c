//! The pages that one commit wrote, copied out of the log so that they outlive it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use foldhash::HashMap;

use super::pages::{Page, PageSet, Pages, corrupt, read_page};
use crate::base::{IoContext, NamedFile, Result};

enum Slot {
    Memory(Page),
    File(Arc<NamedFile>, u64, u32),
}

/// Room for the pages of patches: some memory, and then an unnamed file that lasts as long as they do.
pub(crate) struct Spill {
    folder: PathBuf,
    memory_max_bytes: u64,
    file: Option<Arc<NamedFile>>,
    pub(crate) size_bytes: u64,
}

impl Spill {
    pub(crate) fn new(folder: &Path) -> Self {
        Self { folder: folder.to_owned(), memory_max_bytes: 0, file: None, size_bytes: 0 }
    }

    /// Starts afresh. Earlier patches keep their pages.
    pub(crate) fn reset(&mut self, memory_max_bytes: u64) {
        (self.file, self.size_bytes, self.memory_max_bytes) = (None, 0, memory_max_bytes);
    }

    fn keep(&mut self, page: &[u8]) -> Result<Slot> {
        let offset = self.size_bytes.checked_sub(self.memory_max_bytes);
        self.size_bytes += page.len() as u64;
        let Some(offset) = offset else { return Ok(Slot::Memory(page.into())) };
        let file = match &mut self.file {
            Some(file) => file,
            none => {
                let file = tempfile::tempfile_in(&self.folder).cannot("make a file in", &self.folder)?;
                none.insert(Arc::new(NamedFile { file, path: self.folder.clone() }))
            }
        };
        file.write_at(page, offset).map(|()| Slot::File(file.clone(), offset, page.len() as u32))
    }
}

#[derive(Default)]
pub(crate) struct Patch {
    slots: HashMap<u32, Slot>,
    /// The size of the database afterwards, in pages.
    pub(super) count: u32,
}

impl Patch {
    pub(super) fn insert(&mut self, number: u32, page: &[u8], spill: &mut Spill) -> Result<()> {
        spill.keep(page).map(|slot| drop(self.slots.insert(number, slot)))
    }

    pub(crate) fn dirty(&self) -> PageSet {
        self.slots.keys().copied().filter(|&page| page <= self.count).collect()
    }

    /// The state that the patch makes of `below`.
    pub(crate) fn over<'a>(&'a self, below: &'a dyn Pages) -> Overlay<'a> {
        Overlay { patch: self, below }
    }
}

/// Only the dirty pages can be read.
impl Pages for Patch {
    fn count(&self) -> u32 {
        self.count
    }

    fn page(&self, number: u32) -> Result<Page> {
        match self.slots.get(&number).ok_or_else(|| corrupt(number))? {
            Slot::Memory(page) => Ok(page.clone()),
            Slot::File(file, offset, page_size) => read_page(file, *offset, *page_size),
        }
    }
}

pub(crate) struct Overlay<'a> {
    patch: &'a Patch,
    below: &'a dyn Pages,
}

impl Pages for Overlay<'_> {
    fn count(&self) -> u32 {
        self.patch.count
    }

    fn page(&self, number: u32) -> Result<Page> {
        if self.patch.slots.contains_key(&number) { self.patch.page(number) } else { self.below.page(number) }
    }
}
