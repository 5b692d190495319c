//! The files of one logset. Records run through them in 4 KiB blocks, round-robin.
//!
//! Writers copy into maps, unless they sync each commit. Readers use `pread`: they need a private copy
//! anyway, since the logset may be reused beneath them, and a bad disk then gives an error instead of a signal.

use std::io::{self, IoSlice, IoSliceMut, Read};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use byteorder::{ByteOrder, LE};

use super::control::{Cursor, LogsetNumber, Segment};
use super::record::{Decoder, Found};
use crate::base::os::map::WriteMap;
use crate::base::stored::{Format, HEADER_BYTES, agrees, checksum};
use crate::base::{Error, IoContext, NamedFile, Result, error, fail, file};
use crate::change::{HistoryId, Place, Position, Seq, Time, Transaction};

const FORMAT: Format = Format { magic: *b"RFWDLOGS", version: 1, name: "logset file" };
const BLOCK_BYTES: u64 = 4096;
/// A stored cursor and its checksum.
const SLOT_BYTES: usize = 64;
/// The two copies of the synced mark, in sectors of their own.
const MARK_OFFSETS: [u64; 2] = [512, 1024];
const INDEX_OFFSET: u64 = BLOCK_BYTES;
const INDEX_SLOTS: u64 = 512;
const DATA_OFFSET: u64 = INDEX_OFFSET + INDEX_SLOTS * SLOT_BYTES as u64;

/// The room for records in a logset of `stripes` files that must hold at least `wanted_bytes`.
pub(super) fn capacity_bytes(wanted_bytes: u64, stripes: usize) -> u64 {
    wanted_bytes.next_multiple_of(BLOCK_BYTES * stripes as u64)
}

fn stripe_header(segment: &Segment, stripe: usize, stripes: usize) -> [u8; HEADER_BYTES] {
    let (Segment { start, .. }, [low, high]) = (segment, segment.history.to_words());
    let layout = [segment.salt.into(), stripe as u64, stripes as u64, segment.capacity_bytes];
    let before = [start.seq.0, start.checksum, start.time.0 as u64];
    FORMAT.header(&[[low, high, start.generation].as_slice(), &layout, &before].concat())
}

/// Makes `path` an unused logset file with room for `share_bytes`. It refuses a file that holds anything else.
pub(super) fn adopt(path: &Path, history: HistoryId, share_bytes: u64) -> Result<()> {
    let file = NamedFile::open_or_create(path)?;
    if !file.file.metadata().cannot("inspect", path)?.is_file() {
        fail!(Usage, "{} is not a regular file", path.display());
    }
    let mut header = [0; HEADER_BYTES];
    if file.read_padded_at(&mut header, 0)? > 0 {
        let found = FORMAT.fields(&header).ok();
        if !found
            .is_some_and(|[low, high, generation, ..]| HistoryId::from_words([low, high]) == history || generation == 0)
        {
            fail!(
                Foreign,
                "{} exists and is not a logset file of this journal; move it away, or name another file",
                path.display()
            );
        }
    }
    file.write_at(&FORMAT.header(&history.to_words()), 0)?;
    file.allocate(DATA_OFFSET + share_bytes)?;
    file.sync()?;
    file::sync_name(path)
}

struct Stripe {
    file: NamedFile,
    map: WriteMap,
}

/// The open files of one segment.
pub(super) struct Stripes {
    pub(super) number: LogsetNumber,
    pub(super) segment: Segment,
    stripes: Vec<Stripe>,
    /// An index slot covers `1 << index_shift` bytes.
    index_shift: u32,
}

impl Stripes {
    /// Readies the files for a new segment, durably. What they held must no longer be needed.
    pub(super) fn prepare(paths: &[PathBuf], segment: &Segment) -> Result<()> {
        let size_bytes = DATA_OFFSET + segment.capacity_bytes / paths.len() as u64;
        for (stripe, path) in paths.iter().enumerate() {
            let mut file = NamedFile::open_or_create(path)?;
            if file.size_bytes()? > size_bytes {
                file = NamedFile::create_afresh(path)?;
            }
            let mut block = [0; BLOCK_BYTES as usize];
            block[..HEADER_BYTES].copy_from_slice(&stripe_header(segment, stripe, paths.len()));
            for offset in MARK_OFFSETS {
                block[offset as usize..][..SLOT_BYTES].copy_from_slice(&encode_slot(segment.start, segment.salt));
            }
            file.write_at(&block, 0)?;
            file.allocate(size_bytes)?;
            file.sync()?;
            file::sync_name(path)?;
        }
        Ok(())
    }

    /// The segment that existing files hold, as their headers give it.
    pub(super) fn recognise(paths: &[PathBuf]) -> Result<Segment> {
        let (mut header, path) = ([0; HEADER_BYTES], paths.first().ok_or_else(|| error!(Usage, "no files are named"))?);
        NamedFile::read_only(path)?.read_padded_at(&mut header, 0)?;
        let [low, high, generation, salt, stripe, stripes, capacity_bytes, seq, checksum, time, ..] =
            FORMAT.fields(&header).map_err(|error| error.within(path.display()))?;
        if generation == 0 {
            fail!(Usage, "{} has never held a transaction; name it with -f", path.display());
        }
        if (stripe, stripes) != (0, paths.len() as u64) {
            fail!(Usage, "{} is file {} of a logset of {stripes}; name them all, in order", path.display(), stripe + 1);
        }
        let start = Cursor { generation, seq: Seq(seq), checksum, time: Time(time as i64), ..Cursor::default() };
        let history = HistoryId::from_words([low, high]);
        Ok(Segment { history, start, end: None, salt: salt as u32, capacity_bytes, archived: false })
    }

    /// Where a byte of the segment is.
    pub(super) fn place(&self, offset: u64) -> Place {
        let (stripe, offset, _) = self.locate(offset);
        Place { logset: self.number.into(), file: stripe as u8 + 1, offset }
    }

    pub(super) fn open(number: LogsetNumber, paths: &[PathBuf], segment: &Segment) -> Result<Self> {
        let size_bytes = DATA_OFFSET + segment.capacity_bytes / paths.len().max(1) as u64;
        let open = |(stripe, path): (usize, &PathBuf)| {
            if !path.try_exists().cannot("open", path)? {
                fail!(
                    Damage,
                    "{} is missing; put it back, or give the logset up with 'jlogadmin -o -t{number}'",
                    path.display()
                );
            }
            let file = NamedFile::read_write(path)?;
            if file.size_bytes()? < size_bytes {
                fail!(Damage, "{} is cut short; put it back, or recover from the archive", path.display());
            }
            let mut header = [0; HEADER_BYTES];
            file.read_at(&mut header, 0)?;
            FORMAT.fields(&header).map_err(|error| error.within(path.display()))?;
            if header != stripe_header(segment, stripe, paths.len()) {
                fail!(Foreign, "{} is not the file that the journal wrote there", path.display());
            }
            Ok(Stripe { map: WriteMap::new(&file, size_bytes)?, file })
        };
        let stripes = paths.iter().enumerate().map(open).collect::<Result<_>>();
        Ok(Self {
            number,
            segment: segment.clone(),
            stripes: stripes.map_err(|error| error.within(format_args!("logset {number}")))?,
            index_shift: (segment.capacity_bytes / INDEX_SLOTS + 1).next_power_of_two().trailing_zeros(),
        })
    }

    /// The stripe that holds a byte of the segment, the byte's offset in that file, and the rest of its run.
    #[inline]
    fn locate(&self, offset: u64) -> (usize, u64, usize) {
        let count = self.stripes.len() as u64;
        if count == 1 {
            return (0, DATA_OFFSET + offset, usize::MAX);
        }
        let (block, within) = (offset / BLOCK_BYTES, offset % BLOCK_BYTES);
        ((block % count) as usize, DATA_OFFSET + block / count * BLOCK_BYTES + within, (BLOCK_BYTES - within) as usize)
    }

    #[inline]
    pub(super) fn write(&self, mut offset: u64, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let (stripe, file_offset, run) = self.locate(offset);
            let (piece, rest) = bytes.split_at(run.min(bytes.len()));
            let (map, ahead) = (&self.stripes[stripe].map, file_offset + BLOCK_BYTES);
            map.write(file_offset, piece);
            // Releasing the lock waits for these stores, so each would otherwise cost a trip to memory.
            map.prefetch(ahead..ahead + piece.len() as u64);
            (offset, bytes) = (offset + piece.len() as u64, rest);
        }
    }

    /// Writes with a system call, if the bytes lie in one file, and says whether it did.
    ///
    /// This is the faster way for a writer that syncs each commit. A sync write-protects the page in every map, and the
    /// fault that follows dirties the kernel's whole folio, which may be hundreds of pages.
    pub(super) fn try_write_unmapped(&self, offset: u64, parts: [&[u8]; 2]) -> bool {
        let ((stripe, file_offset, run), size_bytes) = (self.locate(offset), parts[0].len() + parts[1].len());
        let file = &self.stripes[stripe].file.file;
        size_bytes <= run && rustix::io::pwritev(file, &parts.map(IoSlice::new), file_offset) == Ok(size_bytes)
    }

    fn read(&self, mut offset: u64, mut buffer: &mut [u8]) -> io::Result<()> {
        let mut plans: Vec<_> = self.stripes.iter().map(|_| (0, Vec::new())).collect();
        while !buffer.is_empty() {
            let (stripe, file_offset, run) = self.locate(offset);
            let (piece, rest) = buffer.split_at_mut(run.min(buffer.len()));
            (offset, buffer) = (offset + piece.len() as u64, rest);
            if plans[stripe].1.is_empty() {
                plans[stripe].0 = file_offset;
            }
            plans[stripe].1.push(IoSliceMut::new(piece));
        }
        for (stripe, (mut file_offset, mut pieces)) in self.stripes.iter().zip(plans) {
            let mut pieces = &mut pieces[..];
            while !pieces.is_empty() {
                let count = rustix::io::retry_on_intr(|| rustix::io::preadv(&stripe.file.file, pieces, file_offset))?;
                if count == 0 {
                    return Err(io::Error::other(format!("{} is cut short", stripe.file.path.display())));
                }
                IoSliceMut::advance_slices(&mut pieces, count);
                file_offset += count as u64;
            }
        }
        Ok(())
    }

    /// Each file's part of a range of the segment.
    fn shares(&self, range: Range<u64>) -> impl Iterator<Item = (&WriteMap, Range<u64>)> {
        let (count, blocks) = (self.stripes.len() as u64, range.start / BLOCK_BYTES..range.end.div_ceil(BLOCK_BYTES));
        blocks.clone().take(count as usize).map(move |first| {
            let (start, rows) = (DATA_OFFSET + first / count * BLOCK_BYTES, (blocks.end - first).div_ceil(count));
            (&self.stripes[(first % count) as usize].map, start..start + rows * BLOCK_BYTES)
        })
    }

    /// Puts a range of the segment on disk.
    pub(super) fn sync(&self, range: Range<u64>) -> io::Result<()> {
        self.shares(range).try_for_each(|(map, share)| map.sync(share))
    }

    pub(super) fn prefault(&self, range: Range<u64>) {
        self.shares(range).for_each(|(map, share)| map.prefault(share));
    }

    /// Puts the marks and the index on disk.
    pub(super) fn sync_marks(&self) -> io::Result<()> {
        self.stripes[0].map.sync(0..DATA_OFFSET)
    }

    /// Records that everything before `cursor` is on disk. The copies are written in turn, so one is whole.
    pub(super) fn set_mark(&self, cursor: Cursor) {
        let slot = encode_slot(cursor, self.segment.salt);
        MARK_OFFSETS.iter().for_each(|&offset| self.stripes[0].map.write(offset, &slot));
    }

    pub(super) fn mark(&self) -> Result<Cursor> {
        let mut block = [0; BLOCK_BYTES as usize];
        let file = &self.stripes[0].file;
        file.read_at(&mut block, 0)?;
        (MARK_OFFSETS.iter().filter_map(|&offset| self.decode_slot(&block[offset as usize..][..SLOT_BYTES])))
            .max_by_key(|cursor| cursor.offset)
            .ok_or_else(|| error!(Damage, "logset {}: {} has lost its synced mark", self.number, file.path.display()))
    }

    fn index_slot_offset(&self, cursor: Cursor) -> u64 {
        INDEX_OFFSET + (cursor.offset >> self.index_shift) * SLOT_BYTES as u64
    }

    /// Indexes `after` if the record that ends there reaches into a new part of the segment.
    #[inline]
    pub(super) fn note_in_index(&self, before: Cursor, after: Cursor) {
        if (before.offset ^ after.offset) >> self.index_shift != 0 {
            self.stripes[0].map.write(self.index_slot_offset(after), &encode_slot(after, self.segment.salt));
        }
    }

    /// Places where reading can start, in order. The index is a hint: any of its slots may be missing.
    pub(super) fn index(&self) -> Result<Vec<Cursor>> {
        let mut slots = vec![0; (DATA_OFFSET - INDEX_OFFSET) as usize];
        self.stripes[0].file.read_at(&mut slots, INDEX_OFFSET)?;
        Ok(slots.chunks_exact(SLOT_BYTES).filter_map(|slot| self.decode_slot(slot)).collect())
    }

    pub(super) fn remove_from_index(&self, cursor: Cursor) {
        self.stripes[0].map.write(self.index_slot_offset(cursor), &[0; SLOT_BYTES]);
    }

    fn decode_slot(&self, slot: &[u8]) -> Option<Cursor> {
        let cursor = Cursor::from_words(std::array::from_fn(|index| LE::read_u64(&slot[index * 8..])));
        let fits = cursor.generation == self.segment.start.generation && cursor.offset <= self.segment.capacity_bytes;
        (fits && agrees(slot, &encode_slot(cursor, self.segment.salt))).then_some(cursor)
    }
}

fn encode_slot(cursor: Cursor, salt: u32) -> [u8; SLOT_BYTES] {
    let mut slot = [0; SLOT_BYTES];
    let (words, check) = slot.split_at_mut(Cursor::WORDS * 8);
    LE::write_u64_into(&cursor.to_words(), words);
    LE::write_u64(check, checksum(words) ^ u64::from(salt));
    slot
}

/// A range of a segment, as a byte stream. The range's end may be moved on.
pub(super) struct StripeReader {
    pub(super) stripes: Arc<Stripes>,
    pub(super) range: Range<u64>,
}

impl Read for StripeReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.range.end.saturating_sub(self.range.start).min(buffer.len() as u64);
        self.stripes.read(self.range.start, &mut buffer[..count as usize])?;
        self.range.start += count;
        Ok(count as usize)
    }
}

/// A segment that is being read.
pub(super) struct SegmentReader {
    pub(super) decoder: Decoder<StripeReader>,
    /// Its last transaction, once it is sealed.
    pub(super) last: Option<Seq>,
    /// The epoch at which the segment was last seen open.
    pub(super) epoch: Option<u64>,
}

impl SegmentReader {
    /// Reads from `start` to the end of a sealed segment. An open segment's limit is moved on by the reader.
    pub(super) fn new(stripes: Arc<Stripes>, start: Cursor, spool_folder: &Path) -> Self {
        let (end, salt) = (stripes.segment.end, stripes.segment.salt);
        let input = StripeReader { stripes, range: start.offset..end.unwrap_or(start).offset };
        Self { decoder: Decoder::new(input, salt, spool_folder), last: end.map(|end| end.seq), epoch: None }
    }

    pub(super) fn stripes(&self) -> &Stripes {
        &self.decoder.input.stripes
    }

    /// Moves to the next transaction below the limit, if there is one.
    pub(super) fn next(&mut self, position: &mut Position) -> Result<bool> {
        let found = self.decoder.next().and_then(|found| match found {
            Found::Record => self.decoder.header.advance(position).map(|()| true),
            _ if self.last.is_some_and(|last| position.seq < last) => Err(ends_early()),
            Found::Nothing | Found::Stalled => Ok(false),
        });
        found.map_err(|error| {
            error.within(format_args!("logset {}, after transaction {}", self.stripes().number, position.seq))
        })
    }

    pub(super) fn transaction(&self) -> Transaction<'_> {
        let place = self.stripes().place(self.decoder.input.range.start - self.decoder.behind_bytes());
        Transaction { place: Some(place), ..self.decoder.transaction(self.stripes().segment.history) }
    }
}

pub(super) fn ends_early() -> Error {
    error!(Damage, "its records end before the transactions that it should hold")
}
