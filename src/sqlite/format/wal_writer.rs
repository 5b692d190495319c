//! Adding commits to a write-ahead log as SQLite's own writer does, so that connections may read meanwhile.
//!
//! The caller holds the wal-index's write lock, and has a connection open that has built the index. "WAL-mode File
//! Format" has the protocol: frames are synced, then entered in the index's hash tables, and then named in its header.

use byteorder::{BE, ByteOrder, NativeEndian};
use foldhash::HashMap;

use super::wal::{FRAME_HEADER_BYTES, LogHeader, checksum};
use super::wal_index::{Index, IndexFile};
use crate::base::os::random_word;
use crate::base::{NamedFile, Result, error, file};
use crate::change::WalMark;

/// The index is blocks. Each has the page numbers of a run of frames, and then a hash table of their places.
const BLOCK_BYTES: usize = 32 << 10;
const BLOCK_FRAMES: usize = 4096;
const HASH_SLOTS: usize = 2 * BLOCK_FRAMES;
const HASH_FACTOR: u32 = 383;
/// In the first block, the index's headers take the room of this many page numbers.
const HEADER_WORDS: usize = 34;
const INDEX_HEADER_BYTES: usize = 48;
const WRITE_BYTES: usize = 1 << 20;

pub(crate) struct LogWriter {
    log: NamedFile,
    page_size: u32,
    /// `None` while the log is empty.
    header: Option<LogHeader>,
    /// The count of restarts and the salt for the next header, after a restart through this writer.
    restarted: Option<(u32, [u32; 2])>,
    /// The page of each frame, of which so many are committed.
    numbers: Vec<u32>,
    committed: usize,
    /// The last frame of each page.
    frames: HashMap<u32, u32>,
    checksum: [u32; 2],
    /// The last frames, which have yet to be written.
    unwritten: Vec<u8>,
    is_name_synced: bool,
}

impl LogWriter {
    pub(crate) fn new(log: NamedFile, page_size: u32) -> Self {
        let (numbers, frames, unwritten) = Default::default();
        let (header, committed, checksum) = (None, 0, [0, 0]);
        Self {
            log,
            page_size,
            header,
            restarted: None,
            numbers,
            committed,
            frames,
            checksum,
            unwritten,
            is_name_synced: false,
        }
    }

    /// Goes to the last commit that the index names, and forgets all frames after it.
    pub(crate) fn rewind(&mut self, file: &IndexFile, index: &Index) -> Result<()> {
        let (count, salt) = (index.end.frame as usize, self.header.map(|header| header.salt));
        if (self.numbers.len(), self.committed, self.checksum, salt)
            == (count, count, index.end.checksum, Some(index.salt))
        {
            return Ok(());
        }
        let header = LogHeader::read(&self.log)?
            .filter(|header| header.salt == index.salt && header.page_size == self.page_size);
        let disagrees = || error!(Damage, "{} and its index disagree", self.log.path.display());
        self.header = (count > 0).then(|| header.ok_or_else(disagrees)).transpose()?;
        let (mut words, mut block) = (Vec::new(), vec![0; 4 * BLOCK_FRAMES]);
        for place in 0..(HEADER_WORDS + count).div_ceil(BLOCK_FRAMES) {
            file.file.read_padded_at(&mut block, (place * BLOCK_BYTES) as u64)?;
            words.extend(block.chunks_exact(4).map(NativeEndian::read_u32));
        }
        self.numbers = words[HEADER_WORDS..][..count].to_vec();
        self.frames = self.numbers.iter().copied().zip(1..).collect();
        (self.committed, self.checksum, self.unwritten) = (count, index.end.checksum, Vec::new());
        Ok(())
    }

    /// Starts the log again if all of it has been checkpointed and nobody is reading it. Says whether it did.
    pub(crate) fn try_restart(&mut self, file: &IndexFile, index: &Index) -> Result<bool> {
        let Some(old) = self.header.filter(|_| index.is_backfilled()) else { return Ok(false) };
        let (restarts, salt) = (old.restarts.wrapping_add(1), [old.salt[0].wrapping_add(1), random_word()? as u32]);
        let (header, _) = LogHeader::new(self.page_size, restarts, salt);
        let has_restarted =
            file.try_restart(|| write_header(file, &header, index.commits, WalMark::default(), index.count))?;
        self.restarted = has_restarted.then_some((restarts, salt));
        Ok(has_restarted)
    }

    pub(crate) fn size_bytes(&self) -> u64 {
        self.numbers.len() as u64 * (FRAME_HEADER_BYTES as u64 + u64::from(self.page_size))
    }

    /// Reads the last version of a page, and says whether the log has one. [`LogWriter::flush`] must have come before.
    pub(crate) fn read(&self, number: u32, page: &mut [u8]) -> Result<bool> {
        let Some((header, &frame)) = self.header.as_ref().zip(self.frames.get(&number)) else { return Ok(false) };
        self.log.read_at(page, header.offset_of(frame) + FRAME_HEADER_BYTES as u64).map(|()| true)
    }

    /// Adds a frame. With the database's size as `count`, it is the last of a commit.
    pub(crate) fn append(&mut self, number: u32, page: &[u8], count: Option<u32>) -> Result<()> {
        let header = match self.header {
            Some(header) => header,
            None => self.start()?,
        };
        let mut words = [number, count.unwrap_or(0), header.salt[0], header.salt[1], 0, 0];
        let mut bytes = [0; FRAME_HEADER_BYTES];
        BE::write_u32_into(&words, &mut bytes);
        self.checksum = header.extend(header.extend(self.checksum, &bytes[..8]), page);
        words[4..].copy_from_slice(&self.checksum);
        BE::write_u32_into(&words, &mut bytes);
        self.unwritten.extend_from_slice(&bytes);
        self.unwritten.extend_from_slice(page);
        self.numbers.push(number);
        self.frames.insert(number, self.numbers.len() as u32);
        if self.unwritten.len() >= WRITE_BYTES { self.flush() } else { Ok(()) }
    }

    /// The new header is synced at once. Otherwise a power cut could leave the first frames of the old log in force.
    fn start(&mut self) -> Result<LogHeader> {
        let random = random_word()?;
        let (restarts, salt) = self.restarted.take().unwrap_or((0, [random as u32, (random >> 32) as u32]));
        let (header, bytes) = LogHeader::new(self.page_size, restarts, salt);
        self.log.write_at(&bytes, 0)?;
        self.log.sync()?;
        (self.header, self.checksum) = (Some(header), header.checksum);
        Ok(header)
    }

    pub(crate) fn flush(&mut self) -> Result<()> {
        let Some(header) = self.header else { return Ok(()) };
        let end = header.offset_of(self.numbers.len() as u32 + 1);
        self.log.write_at(&self.unwritten, end - self.unwritten.len() as u64).map(|()| self.unwritten.clear())
    }

    /// Syncs the frames, the last of which ends a commit, and shows them to readers. Gives the new count of commits.
    pub(crate) fn publish(&mut self, file: &IndexFile, before: &Index, count: u32) -> Result<u32> {
        let Some(header) = self.header else { return Ok(before.commits) };
        self.flush().and_then(|()| self.log.sync())?;
        if !self.is_name_synced {
            file::sync_name(&self.log.path).map(|()| self.is_name_synced = true)?;
        }
        let [first, last] = [self.committed, self.numbers.len() - 1].map(|place| (HEADER_WORDS + place) / BLOCK_FRAMES);
        (first..=last).try_for_each(|block| self.write_block(file, block))?;
        let (commits, end) =
            (before.commits.wrapping_add(1), WalMark { frame: self.numbers.len() as u32, checksum: self.checksum });
        file.provide_mark(before.end.frame)?;
        write_header(file, &header, commits, end, count)?;
        self.committed = self.numbers.len();
        Ok(commits)
    }

    /// The entries of committed frames get the bytes that they have, so readers notice nothing.
    fn write_block(&self, file: &IndexFile, block: usize) -> Result<()> {
        let skipped = if block == 0 { HEADER_WORDS } else { 0 };
        let numbers = &self.numbers[(block * BLOCK_FRAMES).saturating_sub(HEADER_WORDS)..];
        let numbers = &numbers[..numbers.len().min(BLOCK_FRAMES - skipped)];
        let (mut bytes, mut slots) = (vec![0; BLOCK_BYTES], vec![0; HASH_SLOTS]);
        for (number, place) in numbers.iter().zip(1..) {
            let mut slot = number.wrapping_mul(HASH_FACTOR) as usize % HASH_SLOTS;
            while slots[slot] != 0 {
                slot = (slot + 1) % HASH_SLOTS;
            }
            slots[slot] = place;
        }
        NativeEndian::write_u32_into(numbers, &mut bytes[4 * skipped..][..4 * numbers.len()]);
        NativeEndian::write_u16_into(&slots, &mut bytes[4 * BLOCK_FRAMES..]);
        file.file.write_at(&bytes[4 * skipped..], (block * BLOCK_BYTES + 4 * skipped) as u64)
    }
}

fn write_header(file: &IndexFile, log: &LogHeader, commits: u32, end: WalMark, count: u32) -> Result<()> {
    let mut bytes = [0; INDEX_HEADER_BYTES];
    let words = [super::wal_index::VERSION, 0, commits, 0, end.frame, count, end.checksum[0], end.checksum[1]];
    NativeEndian::write_u32_into(&words, &mut bytes[..32]);
    (bytes[12], bytes[13]) = (1, log.is_big_endian.into());
    NativeEndian::write_u16(&mut bytes[14..], (log.page_size | log.page_size >> 16) as u16);
    BE::write_u32_into(&log.salt, &mut bytes[32..40]);
    let sum = checksum::<NativeEndian>([0, 0], &bytes[..40]);
    NativeEndian::write_u32_into(&sum, &mut bytes[40..]);
    // A reader takes the first copy, and then checks it against the second.
    [INDEX_HEADER_BYTES as u64, 0].into_iter().try_for_each(|offset| file.file.write_at(&bytes, offset))
}
