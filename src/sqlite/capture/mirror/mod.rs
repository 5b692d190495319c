//! The mirror: a database's pages as of the last captured commit. It supplies the before images.
//!
//! Changed pages go to a *layer* file that is never synced while it grows. A save seals the layer, names it in the
//! state file and merges it into the pages, on a thread of its own. After a crash the mirror is therefore exactly
//! as of its last save, and the journal has whatever came later.

pub(super) mod snapshot;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use byteorder::{ByteOrder, LE};
use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::source::WriteMode;
use crate::base::os::file::PRIVATE_FOLDER;
use crate::base::os::lock::Mode;
use crate::base::stored::Document;
use crate::base::{IoContext, NamedFile, Result, error, fail, file};
use crate::change::{HistoryId, Link, Seq, WalMark};
use crate::journal::Journal;
use crate::sqlite::format::pages::{Page, PageSet, Pages, offset_of, read_page};

const STATE_FILE: &str = "state";
const PAGES_FILE: &str = "pages";
const LAYER_FILES: [&str; 2] = ["layer.0", "layer.1"];
/// A byte of the pages file that a backup locks shared, and a merge exclusively.
const READER_BYTE: u64 = 0;

/// Where the mirror stands in the journal and in the database's log.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Progress {
    pub(super) history: HistoryId,
    /// The database's last transaction.
    pub(super) last: Option<Link>,
    pub(super) wal: WalMark,
    /// The journal has no later transaction of the database up to here.
    pub(super) scanned: Seq,
    /// Nor has it any beyond: capture stopped in good order.
    pub(super) is_closed: bool,
    /// The journal has the imports up to this piece of the database's ledger.
    #[serde(default)]
    pub(super) imported: i64,
    /// How many of the database's transactions stand for commits that were not seen one by one.
    #[serde(default)]
    pub(super) catch_ups: u64,
    #[serde(default)]
    pub(super) mode: WriteMode,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct State {
    progress: Progress,
    page_size: u32,
    count: u32,
    /// The checksums of all pages, combined by exclusive or.
    digest: u64,
    /// A sealed layer that belongs on top of the pages file: which one, and how many pages it has.
    layer: Option<(usize, u32)>,
}

impl Document for State {
    const KIND: &str = "mirror";
}

/// A page of zeros counts for nothing, so that holes need not be visited.
fn page_digest(number: u32, page: &[u8]) -> u64 {
    if page.iter().all(|&byte| byte == 0) { 0 } else { twox_hash::XxHash3_64::oneshot_with_seed(number.into(), page) }
}

/// Pages in the order of their first change. Sealing adds the list of their numbers.
struct Layer {
    which: usize,
    file: NamedFile,
    slots: HashMap<u32, u32>,
}

impl Layer {
    fn create(folder: &Path, which: usize) -> Result<Self> {
        Ok(Self { which, file: NamedFile::create_afresh(&folder.join(LAYER_FILES[which]))?, slots: HashMap::default() })
    }

    fn open_sealed(folder: &Path, (which, count): (usize, u32), page_size: u32) -> Result<Self> {
        let file = NamedFile::read_only(&folder.join(LAYER_FILES[which % 2]))?;
        let mut list = vec![0; count as usize * 4];
        file.read_at(&mut list, offset_of(count + 1, page_size))?;
        Ok(Self { which, file, slots: list.chunks_exact(4).map(LE::read_u32).zip(1..).collect() })
    }

    fn seal(&self, page_size: u32) -> Result<(usize, u32)> {
        let (count, mut list) = (self.slots.len() as u32, vec![0; self.slots.len() * 4]);
        self.slots.iter().for_each(|(&page, &slot)| LE::write_u32(&mut list[(slot as usize - 1) * 4..], page));
        self.file.write_at(&list, offset_of(count + 1, page_size))?;
        self.file.sync()?;
        file::sync_name(&self.file.path).map(|()| (self.which, count))
    }

    fn page(&self, number: u32, page_size: u32) -> Option<Result<Page>> {
        self.slots.get(&number).map(|&slot| read_page(&self.file, offset_of(slot, page_size), page_size))
    }

    /// Each page up to `count`, in order.
    fn pages(&self, count: u32, page_size: u32) -> impl Iterator<Item = Result<(u32, Page)>> {
        let mut numbers: Vec<_> = self.slots.keys().copied().filter(|number| (1..=count).contains(number)).collect();
        numbers.sort_unstable();
        numbers.into_iter().filter_map(move |number| Some(self.page(number, page_size)?.map(|page| (number, page))))
    }
}

/// What is on disk for good.
#[derive(Clone)]
struct Saved {
    folder: PathBuf,
    pages: Arc<NamedFile>,
    state: State,
}

impl Saved {
    fn page(&self, number: u32) -> Result<Page> {
        read_page(&self.pages, offset_of(number, self.state.page_size), self.state.page_size)
    }

    fn digest(&self) -> Result<u64> {
        (1..=self.state.count).try_fold(0, |digest, number| Ok(digest ^ page_digest(number, &self.page(number)?)))
    }

    fn store(&self) -> Result<()> {
        self.state.save(&self.folder.join(STATE_FILE))
    }

    fn advance(mut self, journal: &Journal, layer: &Layer, count: u32, progress: Progress) -> Result<Self> {
        // The mirror must never be ahead of the journal, even after a power cut.
        journal.sync_through(progress.scanned)?;
        self.state.progress = progress;
        if layer.slots.is_empty() && count == self.state.count {
            return self.store().map(|()| self);
        }
        for entry in layer.pages(count, self.state.page_size) {
            let (number, page) = entry?;
            self.state.digest ^= page_digest(number, &self.page(number)?) ^ page_digest(number, &page);
        }
        for number in (count..self.state.count).map(|before| before + 1) {
            self.state.digest ^= page_digest(number, &self.page(number)?);
        }
        (self.state.count, self.state.layer) = (count, Some(layer.seal(self.state.page_size)?));
        self.store()?;
        self.merge(layer).map(|()| self)
    }

    fn merge(&mut self, layer: &Layer) -> Result<()> {
        let State { page_size, count, .. } = self.state;
        self.pages.lock(READER_BYTE, Mode::Exclusive)?;
        for entry in layer.pages(count, page_size) {
            let (number, page) = entry?;
            self.pages.write_at(&page, offset_of(number, page_size))?;
        }
        self.pages.set_size(offset_of(count + 1, page_size))?;
        self.pages.sync()?;
        self.state.layer = None;
        self.store()?;
        self.pages.lock(READER_BYTE, Mode::Unlocked)?;
        file::remove_if_present(&layer.file.path)
    }
}

pub(super) struct Mirror {
    saved: Saved,
    /// The layer that is being saved.
    saving: Option<(Arc<Layer>, JoinHandle<Result<Saved>>)>,
    /// A save failed, and took its layer with it.
    is_broken: bool,
    layer: Layer,
    count: u32,
}

pub(super) fn remove(folder: &Path) -> Result<()> {
    if !folder.try_exists().cannot("open", folder)? {
        return Ok(());
    }
    file::remove_if_present(&folder.join(STATE_FILE))?;
    file::sync_name(&folder.join(STATE_FILE))?;
    std::fs::remove_dir_all(folder).cannot("remove", folder)
}

/// Where the mirror in `folder` stood at its last save.
pub(super) fn saved_progress(folder: &Path) -> Result<Option<Progress>> {
    Ok(State::load(&folder.join(STATE_FILE))?.map(|state| state.progress))
}

impl Mirror {
    fn new(saved: Saved) -> Result<Self> {
        Ok(Self {
            layer: Layer::create(&saved.folder, 0)?,
            count: saved.state.count,
            saved,
            saving: None,
            is_broken: false,
        })
    }

    /// Takes over the file of a whole image. The mirror counts as lost until it is first saved.
    pub(super) fn create(
        folder: &Path,
        image: &NamedFile,
        (page_size, count): (u32, u32),
        progress: Progress,
    ) -> Result<Self> {
        remove(folder)?;
        file::create_folder(folder, PRIVATE_FOLDER)?;
        image.sync()?;
        file::rename(&image.path, &folder.join(PAGES_FILE))?;
        let pages = Arc::new(NamedFile::read_write(&folder.join(PAGES_FILE))?);
        let state = State { progress, page_size, count, digest: 0, layer: None };
        let mut saved = Saved { folder: folder.to_owned(), pages, state };
        saved.state.digest = saved.digest()?;
        Self::new(saved)
    }

    /// Opens and checks the mirror in `folder`, as of its last save.
    pub(super) fn open(folder: &Path) -> Result<(Self, Progress)> {
        let state = State::load(&folder.join(STATE_FILE))?.ok_or_else(|| error!(Failed, "there is no mirror"))?;
        let pages = Arc::new(NamedFile::read_write(&folder.join(PAGES_FILE))?);
        let mut saved = Saved { folder: folder.to_owned(), pages, state };
        if let Some(layer) = state.layer {
            saved.merge(&Layer::open_sealed(folder, layer, state.page_size)?)?;
        }
        if saved.digest()? != state.digest {
            fail!(Damage, "{} fails its checksum", saved.pages.path.display());
        }
        file::remove_if_present(&folder.join(LAYER_FILES[1]))?;
        Ok((Self::new(saved)?, state.progress))
    }

    /// The file that holds all of a mirror that has just been opened.
    pub(super) fn pages_path(&self) -> &Path {
        &self.saved.pages.path
    }

    pub(super) fn page_size(&self) -> u32 {
        self.saved.state.page_size
    }

    /// Fills `run` with the pages from number `first` on.
    pub(super) fn read_run(&self, first: u32, run: &mut [u8]) -> Result<()> {
        let page_size = self.page_size();
        self.saved.pages.read_padded_at(run, offset_of(first, page_size))?;
        for (page, number) in run.chunks_mut(page_size as usize).zip(first..) {
            let mut layers = std::iter::once(&self.layer).chain(self.saving.as_ref().map(|(layer, _)| &**layer));
            if let Some((layer, &slot)) = layers.find_map(|layer| Some((layer, layer.slots.get(&number)?))) {
                layer.file.read_padded_at(page, offset_of(slot, page_size))?;
            }
        }
        Ok(())
    }

    /// Takes the `dirty` pages of a later state.
    pub(super) fn absorb(&mut self, source: &dyn Pages, dirty: &PageSet) -> Result<()> {
        self.count = source.count();
        dirty.iter().try_for_each(|&number| {
            let next = self.layer.slots.len() as u32 + 1;
            let slot = *self.layer.slots.entry(number).or_insert(next);
            self.layer.file.write_at(&source.page(number)?, offset_of(slot, self.saved.state.page_size))
        })
    }

    pub(super) fn unsaved_bytes(&self) -> u64 {
        self.layer.slots.len() as u64 * u64::from(self.saved.state.page_size)
    }

    /// Whether a save is still at work. It reports one that failed.
    pub(super) fn is_saving(&mut self) -> Result<bool> {
        if self.saving.as_ref().is_some_and(|(_, thread)| thread.is_finished()) {
            self.finish_save()?;
        }
        Ok(self.saving.is_some())
    }

    pub(super) fn start_save(&mut self, journal: &Journal, progress: Progress) -> Result<()> {
        self.finish_save()?;
        let next = Layer::create(&self.saved.folder, 1 - self.layer.which)?;
        let sealed = Arc::new(std::mem::replace(&mut self.layer, next));
        let (saved, journal, layer, count) = (self.saved.clone(), journal.clone(), sealed.clone(), self.count);
        let thread = thread::Builder::new()
            .name("mirror".into())
            .spawn(move || saved.advance(&journal, &layer, count, progress));
        self.is_broken = thread.is_err();
        self.saving = Some((sealed, thread.cannot("start saving", &self.saved.folder)?));
        Ok(())
    }

    pub(super) fn finish_save(&mut self) -> Result<()> {
        if let Some((_, thread)) = self.saving.take() {
            self.is_broken = true;
            self.saved = thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
            self.is_broken = false;
        }
        if self.is_broken {
            fail!(Failed, "the mirror {} could not be saved", self.saved.folder.display());
        }
        Ok(())
    }

    pub(super) fn save(&mut self, journal: &Journal, progress: Progress) -> Result<()> {
        self.start_save(journal, progress)?;
        self.finish_save()
    }
}

impl Drop for Mirror {
    fn drop(&mut self) {
        self.saving.take().into_iter().for_each(|(_, thread)| drop(thread.join()));
    }
}

impl Pages for Mirror {
    fn count(&self) -> u32 {
        self.count
    }

    fn page(&self, number: u32) -> Result<Page> {
        let page_size = self.saved.state.page_size;
        (self.layer.page(number, page_size))
            .or_else(|| self.saving.as_ref()?.0.page(number, page_size))
            .unwrap_or_else(|| self.saved.page(number))
    }
}
