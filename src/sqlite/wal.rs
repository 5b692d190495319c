//! Reading commits from a write-ahead log, as "WAL-mode File Format" lays it out.
//!
//! Only frames that the wal-index has published are read. Such a frame that fails its checks is damage, not the
//! end of the log.

use byteorder::{BE, ByteOrder, LE, NativeEndian};
use foldhash::HashMap;

use super::pages::{Page, PageSet, Pages, corrupt, page_size_from, read_page};
use crate::change::WalMark;
use crate::error::{Result, error, fail};
use crate::os::file::NamedFile;
use crate::stored::agrees;

const HEADER_BYTES: u64 = 32;
const FRAME_HEADER_BYTES: usize = 24;
const INDEX_VERSION: u32 = 3_007_000;
const READ_BYTES: usize = 256 << 10;
/// How much of one commit is kept in memory. The rest is read from the log again.
const HELD_MAX_BYTES: usize = 1 << 20;

fn checksum<Order: ByteOrder>([mut first, mut second]: [u32; 2], bytes: &[u8]) -> [u32; 2] {
    for pair in bytes.chunks_exact(8) {
        first = first.wrapping_add(Order::read_u32(pair)).wrapping_add(second);
        second = second.wrapping_add(Order::read_u32(&pair[4..])).wrapping_add(first);
    }
    [first, second]
}

fn words<Order: ByteOrder>(bytes: &[u8]) -> [u32; 2] {
    [Order::read_u32(bytes), Order::read_u32(&bytes[4..])]
}

/// The header of the wal-index: what SQLite has published.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Index {
    page_size: u32,
    is_big_endian: bool,
    /// Changes whenever the log starts again from its beginning.
    salt: [u8; 8],
    /// The last commit.
    pub(crate) end: WalMark,
    /// How many frames are in the database file.
    pub(crate) backfilled: u32,
    /// How many may be.
    pub(crate) attempted: u32,
}

impl Index {
    /// `None` while a writer is changing the header, or after one died doing so.
    pub(super) fn read(shm: &NamedFile) -> Result<Option<Self>> {
        let mut bytes = [0; 136];
        shm.read_padded_at(&mut bytes, 0)?;
        let word = |offset: usize| NativeEndian::read_u32(&bytes[offset..]);
        let is_whole = bytes[..48] == bytes[48..96]
            && checksum::<NativeEndian>([0, 0], &bytes[..40]) == words::<NativeEndian>(&bytes[40..]);
        if !is_whole || bytes[12] == 0 {
            return Ok(None);
        }
        if word(0) != INDEX_VERSION {
            fail!(Unsupported, "{} has version {}, which is unknown", shm.path.display(), word(0));
        }
        Ok(Some(Self {
            page_size: page_size_from(NativeEndian::read_u16(&bytes[14..])),
            is_big_endian: bytes[13] != 0,
            salt: std::array::from_fn(|index| bytes[32 + index]),
            end: WalMark { frame: word(16), checksum: words::<NativeEndian>(&bytes[24..]) },
            backfilled: word(96),
            attempted: word(128),
        }))
    }

    pub(crate) fn is_backfilled(&self) -> bool {
        self.backfilled >= self.end.frame
    }

    pub(crate) fn size_bytes(&self) -> u64 {
        u64::from(self.end.frame) * self.frame_bytes() as u64
    }

    fn frame_bytes(&self) -> usize {
        FRAME_HEADER_BYTES + self.page_size as usize
    }

    fn offset_of(&self, frame: u32) -> u64 {
        HEADER_BYTES + u64::from(frame - 1) * self.frame_bytes() as u64
    }

    fn checksum(&self, seed: [u32; 2], bytes: &[u8]) -> [u32; 2] {
        if self.is_big_endian { checksum::<BE>(seed, bytes) } else { checksum::<LE>(seed, bytes) }
    }
}

enum Frame {
    Held(Page),
    At(u64),
}

/// The pages that one or more commits wrote.
#[derive(Default)]
pub(crate) struct Commits {
    frames: HashMap<u32, Frame>,
    /// The size of the database afterwards, in pages; 0 if there was no commit.
    count: u32,
}

impl Commits {
    pub(crate) fn dirty(&self) -> PageSet {
        self.frames.keys().copied().filter(|&page| page <= self.count).collect()
    }
}

/// A state of the database: commits on top of an earlier state.
pub(crate) struct Overlay<'a> {
    commits: &'a Commits,
    log: &'a Log,
    below: Option<&'a dyn Pages>,
}

impl Pages for Overlay<'_> {
    fn count(&self) -> u32 {
        self.below.filter(|_| self.commits.count == 0).map_or(self.commits.count, Pages::count)
    }

    fn page(&self, number: u32) -> Result<Page> {
        match self.commits.frames.get(&number) {
            Some(Frame::Held(page)) => Ok(page.clone()),
            Some(Frame::At(offset)) => read_page(&self.log.file, *offset, self.log.index.page_size),
            None => self.below.ok_or_else(|| corrupt(number))?.page(number),
        }
    }
}

/// A log that is being followed. Its reader must keep SQLite from overwriting frames that are still unread.
pub(crate) struct Log {
    pub(super) file: NamedFile,
    /// What was published at the last look.
    pub(crate) index: Index,
    /// The last commit that was read.
    pub(crate) mark: WalMark,
    /// Frames that were read ahead, and how many bytes of them have been used.
    buffer: Vec<u8>,
    used_bytes: usize,
}

impl Log {
    pub(super) fn new(file: NamedFile) -> Self {
        Self { file, index: Index::default(), mark: WalMark::default(), buffer: Vec::new(), used_bytes: 0 }
    }

    /// A log with no wal-index, all of whose frames count as published.
    #[cfg(any(test, fuzzing))]
    pub(crate) fn unindexed(file: NamedFile, page_size: u32) -> Result<Self> {
        let mut index = Index { page_size, ..Index::default() };
        file.read_at(&mut index.salt, 16)?;
        index.end.frame = (file.size_bytes()?.saturating_sub(HEADER_BYTES) / index.frame_bytes() as u64) as u32;
        Ok(Self { index, ..Self::new(file) })
    }

    /// Takes note of what has been published.
    pub(super) fn refresh(&mut self, index: Index) -> Result<()> {
        if index.salt != self.index.salt {
            (self.mark, self.used_bytes) = (WalMark::default(), self.buffer.len());
        }
        self.index = index;
        if index.end.frame < self.mark.frame {
            fail!(Damage, "{} has lost commits that it had published", self.file.path.display());
        }
        Ok(())
    }

    pub(crate) fn has_unread(&self) -> bool {
        self.mark.frame < self.index.end.frame
    }

    /// Whether `mark` is a commit of the log as it is now.
    pub(super) fn holds(&self, mark: WalMark) -> Result<bool> {
        if !(1..=self.index.end.frame).contains(&mark.frame) {
            return Ok(false);
        }
        let mut header = [0; FRAME_HEADER_BYTES];
        self.file.read_padded_at(&mut header, self.index.offset_of(mark.frame))?;
        Ok(header[8..16] == self.index.salt && words::<BE>(&header[16..]) == mark.checksum)
    }

    /// Adds the next commit to `commits`. There must be one.
    pub(crate) fn read_commit(&mut self, commits: &mut Commits) -> Result<()> {
        let (index, mut mark) = (self.index, self.mark);
        if mark.frame == 0 {
            let mut header = [0; HEADER_BYTES as usize];
            self.file.read_at(&mut header, 0)?;
            mark.checksum = index.checksum([0, 0], &header[..24]);
        }
        while mark.frame < index.end.frame {
            mark.frame += 1;
            if self.used_bytes == self.buffer.len() {
                let frames = (READ_BYTES / index.frame_bytes()).min((index.end.frame - mark.frame) as usize + 1);
                self.buffer.resize(frames * index.frame_bytes(), 0);
                self.file.read_at(&mut self.buffer, index.offset_of(mark.frame))?;
                self.used_bytes = 0;
            }
            let (header, page) = self.buffer[self.used_bytes..][..index.frame_bytes()].split_at(FRAME_HEADER_BYTES);
            self.used_bytes += index.frame_bytes();
            mark.checksum = index.checksum(index.checksum(mark.checksum, &header[..8]), page);
            let [number, count] = words::<BE>(header);
            if header[8..16] != index.salt || !agrees(words::<BE>(&header[16..]), mark.checksum) || number == 0 {
                break;
            }
            let frame = match commits.frames.len() * page.len() < HELD_MAX_BYTES {
                true => Frame::Held(page.into()),
                false => Frame::At(index.offset_of(mark.frame) + FRAME_HEADER_BYTES as u64),
            };
            commits.frames.insert(number, frame);
            if count != 0 {
                (commits.count, self.mark) = (count, mark);
                return Ok(());
            }
        }
        Err(error!(Damage, "frame {} of {} fails its checks", mark.frame, self.file.path.display()))
    }

    /// With nothing below, only the dirty pages can be read.
    pub(crate) fn overlay<'a>(&'a self, commits: &'a Commits, below: Option<&'a dyn Pages>) -> Overlay<'a> {
        Overlay { commits, log: self, below }
    }
}
