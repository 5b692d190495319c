//! Reading commits from a write-ahead log, as "WAL-mode File Format" lays it out.
//!
//! The log is written again from its start from time to time, with a new salt. Each such pass is a *generation*, and a
//! [`Log`] reads one. A frame is valid if it has the salt, and its checksum continues that of the frame before.
//!
//! SQLite before 3.50.2 can commit *bare* frames, whose salt and checksum are zero, after it has rolled back pages
//! that it had written twice. They are valid too, and the chain of checksums starts again after them.

use std::sync::Arc;

use byteorder::{BE, ByteOrder, LE};

use super::patch::{Patch, Spill};
use crate::base::stored::{agrees, checksum as hash};
use crate::base::{NamedFile, Result};
use crate::change::WalMark;

/// The lowest bit says whether checksums read words as big-endian.
const MAGIC: u32 = 0x377f_0682;
const HEADER_BYTES: u64 = 32;
pub(super) const FRAME_HEADER_BYTES: usize = 24;
const READ_MAX_BYTES: usize = 256 << 10;

pub(super) fn checksum<Order: ByteOrder>([mut first, mut second]: [u32; 2], bytes: &[u8]) -> [u32; 2] {
    for pair in bytes.chunks_exact(8) {
        first = first.wrapping_add(Order::read_u32(pair)).wrapping_add(second);
        second = second.wrapping_add(Order::read_u32(&pair[4..])).wrapping_add(first);
    }
    [first, second]
}

pub(super) fn words<Order: ByteOrder>(bytes: &[u8]) -> [u32; 2] {
    [Order::read_u32(bytes), Order::read_u32(&bytes[4..])]
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LogHeader {
    pub(crate) page_size: u32,
    pub(super) is_big_endian: bool,
    /// How often the connection that wrote the header had started the log again.
    pub(crate) restarts: u32,
    /// A restart adds one to the first word, and draws the second at random.
    pub(crate) salt: [u32; 2],
    pub(super) checksum: [u32; 2],
}

impl LogHeader {
    /// `None` if the log is empty, or SQLite would take it to be.
    pub(crate) fn read(file: &NamedFile) -> Result<Option<Self>> {
        let mut bytes = [0; HEADER_BYTES as usize];
        file.read_padded_at(&mut bytes, 0)?;
        let (magic, [page_size, restarts]) = (BE::read_u32(&bytes), words::<BE>(&bytes[8..]));
        let (salt, checksum) = (words::<BE>(&bytes[16..]), words::<BE>(&bytes[24..]));
        let header = Self { page_size, is_big_endian: magic & 1 == 1, restarts, salt, checksum };
        let is_valid = magic & !1 == MAGIC
            && page_size.is_power_of_two()
            && (512..=1 << 16).contains(&page_size)
            && agrees(checksum, header.extend([0, 0], &bytes[..24]));
        Ok(is_valid.then_some(header))
    }

    /// The header of a new generation of the log, and its bytes.
    pub(super) fn new(page_size: u32, restarts: u32, salt: [u32; 2]) -> (Self, [u8; HEADER_BYTES as usize]) {
        let mut bytes = [0; HEADER_BYTES as usize];
        BE::write_u32_into(
            &[MAGIC, super::wal_index::VERSION, page_size, restarts, salt[0], salt[1]],
            &mut bytes[..24],
        );
        let checksum = checksum::<LE>([0, 0], &bytes[..24]);
        BE::write_u32_into(&checksum, &mut bytes[24..]);
        (Self { page_size, is_big_endian: false, restarts, salt, checksum }, bytes)
    }

    fn frame_bytes(&self) -> usize {
        FRAME_HEADER_BYTES + self.page_size as usize
    }

    pub(super) fn offset_of(&self, frame: u32) -> u64 {
        HEADER_BYTES + u64::from(frame - 1) * self.frame_bytes() as u64
    }

    pub(super) fn extend(&self, seed: [u32; 2], bytes: &[u8]) -> [u32; 2] {
        if self.is_big_endian { checksum::<BE>(seed, bytes) } else { checksum::<LE>(seed, bytes) }
    }
}

struct Frame<'a> {
    page_number: u32,
    /// The size of the database in pages if the frame ends a commit, and else 0.
    count: u32,
    page: &'a [u8],
    /// No checksum vouches for it: it is bare, or follows one that is.
    is_unchecked: bool,
    is_bare: bool,
}

/// The commits that lie ahead of a reader.
#[derive(Clone, Copy, Default)]
pub(crate) struct Ahead {
    /// The last frame of the last one.
    pub(crate) end: u32,
    /// The repeats of a commit's last frame, with which SQLite may pad the log, are not counted.
    pub(crate) commits: u32,
}

pub(crate) struct Log {
    file: Arc<NamedFile>,
    pub(crate) header: LogHeader,
    /// The last frame that was read.
    pub(crate) mark: WalMark,
    is_after_bare: bool,
    /// Whether a bare frame has been read. A crash takes it and all later frames away, unless they are backfilled.
    pub(crate) has_bare: bool,
    /// The frames up to here are known to be committed.
    pub(crate) end: u32,
    /// Frames that were read ahead, and how many bytes of them have been used.
    buffer: Vec<u8>,
    used_bytes: usize,
}

impl Log {
    pub(crate) fn new(file: Arc<NamedFile>, header: LogHeader) -> Self {
        let mark = WalMark { frame: 0, checksum: header.checksum };
        Self { file, header, mark, is_after_bare: false, has_bare: false, end: 0, buffer: Vec::new(), used_bytes: 0 }
    }

    /// Passes over all frames up to a commit that the wal-index names.
    pub(crate) fn skip_to(&mut self, mark: WalMark) -> Result<()> {
        let mut header = [0; FRAME_HEADER_BYTES];
        self.file.read_padded_at(&mut header, self.header.offset_of(mark.frame))?;
        (self.mark, self.end, self.is_after_bare) = (mark, mark.frame, header[8..] == [0; 16]);
        self.used_bytes = self.buffer.len();
        Ok(())
    }

    pub(crate) fn has_unread(&self) -> bool {
        self.mark.frame < self.end
    }

    /// Whether the reader stands at this commit of the wal-index.
    pub(crate) fn is_at(&self, mark: WalMark) -> bool {
        self.mark.frame == mark.frame && (self.is_after_bare || self.mark.checksum == mark.checksum)
    }

    /// A second reader at the same place, which may go up to frame `end`.
    fn fork(&self, end: u32) -> Self {
        Self { mark: self.mark, is_after_bare: self.is_after_bare, end, ..Self::new(self.file.clone(), self.header) }
    }

    /// `None` at the end, or if the next frame is not valid.
    fn next_frame(&mut self) -> Result<Option<Frame<'_>>> {
        let frame_bytes = self.header.frame_bytes();
        if self.used_bytes == self.buffer.len() {
            // Most looks past the known end find nothing, so reads start small.
            let wanted = (self.buffer.capacity() * 4).clamp(frame_bytes, READ_MAX_BYTES) / frame_bytes;
            self.buffer.resize(wanted.min(self.end.saturating_sub(self.mark.frame) as usize) * frame_bytes, 0);
            let offset = self.header.offset_of(self.mark.frame.saturating_add(1));
            let found_bytes = self.file.read_padded_at(&mut self.buffer, offset)?;
            self.buffer.truncate(found_bytes - found_bytes % frame_bytes);
            self.used_bytes = 0;
        }
        let Some(frame) = self.buffer[self.used_bytes..].get(..frame_bytes) else { return Ok(None) };
        let (header, page) = frame.split_at(FRAME_HEADER_BYTES);
        let ([page_number, count], stored) = (words::<BE>(header), words::<BE>(&header[16..]));
        let computed = self.header.extend(self.header.extend(self.mark.checksum, &header[..8]), page);
        let is_bare = header[8..] == [0; 16];
        let is_chained =
            words::<BE>(&header[8..]) == self.header.salt && (self.is_after_bare || agrees(stored, computed));
        if page_number == 0 || !(is_bare || is_chained) {
            return Ok(None);
        }
        let is_unchecked = is_bare || self.is_after_bare;
        self.has_bare |= is_bare;
        self.mark = WalMark { frame: self.mark.frame + 1, checksum: if is_bare { computed } else { stored } };
        (self.is_after_bare, self.used_bytes) = (is_bare, self.used_bytes + frame_bytes);
        Ok(Some(Frame { page_number, count, page, is_unchecked, is_bare }))
    }

    /// The next commit before the end. `None` if it has been overwritten or is damaged; the reader is then useless.
    pub(crate) fn read_commit(&mut self, spill: &mut Spill) -> Result<Option<Patch>> {
        let (mut patch, mut is_unchecked) = (Patch::default(), false);
        while let Some(frame) = self.next_frame()? {
            patch.insert(frame.page_number, frame.page, spill)?;
            is_unchecked |= frame.is_unchecked;
            if frame.count != 0 {
                patch.count = frame.count;
                // A new generation writes its header before any frame.
                let is_sound = !is_unchecked || LogHeader::read(&self.file)? == Some(self.header);
                return Ok(is_sound.then_some(patch));
            }
        }
        Ok(None)
    }

    /// Whether `mark` lies ahead in this generation.
    pub(crate) fn leads_to(&self, mark: WalMark) -> Result<bool> {
        let mut reader = self.fork(self.end.min(mark.frame));
        while reader.next_frame()?.is_some() {}
        Ok(reader.mark == mark)
    }

    /// Finds the commits after the mark by their checksums, up to frame `limit`. The wal-index vouches for the frames
    /// up to `published`.
    pub(crate) fn look_ahead(&self, published: u32, limit: u32) -> Result<Ahead> {
        let mut reader = self.fork(limit);
        let mut seen = Ahead { end: self.mark.frame, commits: 0 };
        let (mut sure, mut frame_number, mut last_commit) = (seen, seen.end, None);
        while let Some(frame) = reader.next_frame()? {
            frame_number += 1;
            let commit = (frame.count != 0).then(|| (frame.page_number, hash(frame.page)));
            if commit.is_some() {
                seen = Ahead { end: frame_number, commits: seen.commits + u32::from(commit != last_commit) };
            }
            last_commit = commit;
            // A bare frame may be left from an earlier generation, unless a frame of this one comes after it.
            if !frame.is_bare || frame_number <= published || self.header.restarts == 0 {
                sure = seen;
            }
        }
        Ok(sure)
    }

    /// Once a later generation has begun: whether the file still shows that this one ended at the mark.
    pub(crate) fn has_ended_at_mark(&self) -> Result<bool> {
        let (size_bytes, next) = (self.file.size_bytes()?, self.mark.frame + 1);
        // A size limit may have cut the following commits off.
        let is_last = size_bytes == self.header.offset_of(next)
            || (size_bytes >= self.header.offset_of(next + 1) && self.fork(next).next_frame()?.is_none());
        // The later generation writes upwards, so it has not reached the next frame if it has not reached this one.
        let mut header = [0; FRAME_HEADER_BYTES];
        self.file.read_padded_at(&mut header, self.header.offset_of(self.mark.frame.max(1)))?;
        Ok(is_last && words::<BE>(&header[8..]) == self.header.salt && words::<BE>(&header[16..]) == self.mark.checksum)
    }
}
