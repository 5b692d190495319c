//! The frames of a hashed file: their checksums, and which of them are free.
//!
//! A frame is *young* if it was written after the checkpoint. Only young frames are changed in place. An old frame
//! that is given up is *pending*, since the checkpoint still needs it, and becomes free at the next checkpoint.

use byteorder::{ByteOrder, LE};

use crate::base::os::map::LockedMap;
use crate::base::stored::{agrees, seeded_checksum};
use crate::base::{Error, Result, error, fail};

pub(super) const FRAME_BYTES: usize = 4096;
/// The checksum, then one word: the epoch in 40 bits, the kind in 8 and the length of the contents in 16.
const HEADER_BYTES: usize = 16;
pub(super) const CONTENT_BYTES: usize = FRAME_BYTES - HEADER_BYTES;
/// A list frame starts with the rest of its stack.
const LIST_ENTRIES: u32 = (CONTENT_BYTES as u32 - 8) / 4;
const EPOCH_MAX: u64 = (1 << 40) - 1;
const GROWTH_MAX_FRAMES: u64 = 16_384;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Pointer = 1,
    Data = 2,
    /// A part of a value that is out of group.
    Chain = 3,
    /// Numbers of free or pending frames.
    List = 4,
}

/// A chain of list frames, and how many entries of the first one count.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Stack {
    pub(super) head: u32,
    entries: u32,
}

impl Stack {
    fn to_word(self) -> u64 {
        u64::from(self.head) | u64::from(self.entries) << 32
    }

    fn from_word(word: u64) -> Self {
        Self { head: word as u32, entries: (word >> 32) as u32 }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tree {
    /// Counts checkpoints. Young frames carry it.
    pub(super) epoch: u64,
    /// The top pointer frame, or 0 in a file that has none.
    pub(super) root: u32,
    /// The last frame that has ever been used.
    pub(super) last: u32,
    pub(super) free: Stack,
    pub(super) pending: Stack,
    /// How many entries the free stack has in all.
    pub(super) free_frames: u64,
    /// For a directory, only those written since the checkpoint.
    pub(super) records: u64,
}

impl Tree {
    pub(super) const WORDS: usize = 6;

    pub(super) fn to_words(self) -> [u64; Self::WORDS] {
        let frames = u64::from(self.root) | u64::from(self.last) << 32;
        [self.epoch, frames, self.free.to_word(), self.pending.to_word(), self.free_frames, self.records]
    }

    pub(super) fn from_words([epoch, frames, free, pending, free_frames, records]: [u64; Self::WORDS]) -> Self {
        let (free, pending) = (Stack::from_word(free), Stack::from_word(pending));
        Self { epoch, root: frames as u32, last: (frames >> 32) as u32, free, pending, free_frames, records }
    }
}

/// A frame that has passed its checks.
#[derive(Clone, Copy)]
pub(super) struct Frame<'a> {
    pub(super) kind: Kind,
    pub(super) is_young: bool,
    pub(super) contents: &'a [u8],
}

#[cold]
pub(super) fn damaged(number: u32) -> Error {
    let offset = u64::from(number) * FRAME_BYTES as u64;
    error!(Damage, "the frame at offset {offset} fails its checks; restore the file from a backup or the journal")
}

pub(super) struct Frames {
    pub(super) map: LockedMap,
    /// Mixed into every checksum with the frame's number, so that a frame passes only in its own place.
    salt: u64,
    pub(super) tree: Tree,
    /// Old frames that have been given up, and are not yet on the pending stack.
    retired: Vec<u32>,
}

fn span(number: u32) -> std::ops::Range<usize> {
    number as usize * FRAME_BYTES..(number as usize + 1) * FRAME_BYTES
}

impl Frames {
    pub(super) fn new(map: LockedMap, salt: u64) -> Self {
        Self { map, salt, tree: Tree::default(), retired: Vec::new() }
    }

    #[inline]
    pub(super) fn load(&mut self, tree: Tree) -> Result<()> {
        if tree.epoch > EPOCH_MAX || tree.free_frames > tree.last.into() {
            fail!(Damage, "its header counts more checkpoints or free frames than there can be");
        }
        self.tree = tree;
        self.retired.clear();
        if span(tree.last).end > self.map.size_bytes() {
            self.map.refresh()?;
        }
        if span(tree.last).end > self.map.size_bytes() {
            self.tree = Tree::default();
            fail!(Damage, "it is cut short: it has {} of {} bytes", self.map.size_bytes(), span(tree.last).end);
        }
        Ok(())
    }

    #[inline]
    pub(super) fn read(&self, number: u32) -> Result<Frame<'_>> {
        if number == 0 || number > self.tree.last {
            return Err(damaged(number));
        }
        let bytes = self.map.bytes(span(number));
        let word = LE::read_u64(&bytes[8..]);
        let kind =
            [Kind::Pointer, Kind::Data, Kind::Chain, Kind::List].get(usize::from((word >> 40) as u8).wrapping_sub(1));
        let epoch = word & EPOCH_MAX;
        match (kind, bytes.get(8..HEADER_BYTES + (word >> 48) as usize)) {
            (Some(&kind), Some(covered))
                if epoch <= self.tree.epoch
                    && agrees(LE::read_u64(bytes), seeded_checksum(self.salt ^ u64::from(number), covered)) =>
            {
                Ok(Frame { kind, is_young: epoch == self.tree.epoch, contents: &covered[8..] })
            }
            _ => Err(damaged(number)),
        }
    }

    pub(super) fn read_as(&self, number: u32, kind: Kind) -> Result<Frame<'_>> {
        self.read(number).and_then(|frame| if frame.kind == kind { Ok(frame) } else { Err(damaged(number)) })
    }

    /// Fails if a walk that is at frame `number` counts more frames than there are, as it does in a circle.
    pub(super) fn check_count(&self, count: usize, number: u32) -> Result<()> {
        if count > self.tree.last as usize { Err(damaged(number)) } else { Ok(()) }
    }

    /// Changes a young or newly allocated frame. `edit` gets all of its room, and gives the length in use.
    #[inline]
    pub(super) fn write(&mut self, number: u32, kind: Kind, edit: impl FnOnce(&mut [u8]) -> usize) {
        let bytes = self.map.bytes_mut(span(number));
        let length = edit(&mut bytes[HEADER_BYTES..]);
        LE::write_u64(&mut bytes[8..], self.tree.epoch | (kind as u64) << 40 | (length as u64) << 48);
        let sum = seeded_checksum(self.salt ^ u64::from(number), &bytes[8..HEADER_BYTES + length]);
        LE::write_u64(bytes, sum);
    }

    pub(super) fn write_new(&mut self, kind: Kind, contents: &[u8]) -> Result<u32> {
        let number = self.allocate()?;
        self.write(number, kind, |room| {
            room[..contents.len()].copy_from_slice(contents);
            contents.len()
        });
        Ok(number)
    }

    /// A young copy of an old frame, which is given up.
    pub(super) fn renew(&mut self, number: u32) -> Result<u32> {
        let (mut copy, frame) = ([0; CONTENT_BYTES], self.read(number)?);
        let (kind, copy) = (frame.kind, &mut copy[..frame.contents.len()]);
        copy.copy_from_slice(frame.contents);
        self.retired.push(number);
        self.write_new(kind, copy)
    }

    /// Makes sure that `count` frames can be allocated without growing the file.
    #[inline]
    pub(super) fn reserve(&mut self, count: u64) -> Result<()> {
        let wanted = u64::from(self.tree.last) + 1 + count.saturating_sub(self.tree.free_frames);
        if wanted * FRAME_BYTES as u64 <= self.map.size_bytes() as u64 { Ok(()) } else { self.grow(wanted) }
    }

    fn grow(&mut self, wanted: u64) -> Result<()> {
        if wanted >= u64::from(u32::MAX) {
            fail!(Unsupported, "a hashed file holds at most 16 TiB");
        }
        self.map.refresh()?;
        let held = self.map.size_bytes() as u64;
        let [needed, generous] =
            [wanted, wanted + (wanted / 8).min(GROWTH_MAX_FRAMES)].map(|frames| frames * FRAME_BYTES as u64);
        if held < needed {
            self.map.file.extend(held, generous).or_else(|_| self.map.file.extend(held, needed))?;
        }
        self.map.refresh()
    }

    /// The entries of a stack's first frame, the rest of the stack, and whether the frame is young.
    pub(super) fn list(&self, stack: Stack) -> Result<(&[u8], Stack, bool)> {
        let frame = self.read_as(stack.head, Kind::List)?;
        let (rest, entries) = frame.contents.split_at_checked(8).ok_or_else(|| damaged(stack.head))?;
        let entries = entries.get(..stack.entries as usize * 4).ok_or_else(|| damaged(stack.head))?;
        Ok((entries, Stack::from_word(LE::read_u64(rest)), frame.is_young))
    }

    pub(super) fn allocate(&mut self) -> Result<u32> {
        while let Stack { head: head @ 1.., entries } = self.tree.free {
            let (numbers, rest, is_young) = self.list(self.tree.free)?;
            if let Some(number) = numbers.last_chunk().copied().map(u32::from_le_bytes) {
                // A stack that outlasts its count goes round in a circle, and would give frames out twice.
                let left = self.tree.free_frames.checked_sub(1).ok_or_else(|| damaged(head))?;
                (self.tree.free.entries, self.tree.free_frames) = (entries - 1, left);
                return Some(number)
                    .filter(|number| (1..=self.tree.last).contains(number))
                    .ok_or_else(|| damaged(head));
            }
            self.tree.free = rest;
            if is_young {
                return Ok(head);
            }
            self.retired.push(head);
            self.check_count(self.retired.len(), head)?;
        }
        self.tree.free_frames = 0;
        self.reserve(1)?;
        self.tree.last += 1;
        Ok(self.tree.last)
    }

    /// Adds a number to the first frame of a stack, if that is young and has room.
    fn try_push(&mut self, stack: Stack, number: u32) -> Result<Option<Stack>> {
        if stack.head == 0 || stack.entries == LIST_ENTRIES || !self.list(stack)?.2 {
            return Ok(None);
        }
        let offset = 8 + stack.entries as usize * 4;
        self.write(stack.head, Kind::List, |room| {
            LE::write_u32(&mut room[offset..], number);
            offset + 4
        });
        Ok(Some(Stack { entries: stack.entries + 1, ..stack }))
    }

    /// Makes frame `head` the first of a stack, holding `numbers`.
    fn start_list(&mut self, head: u32, numbers: &[u32], rest: Stack) -> Stack {
        self.write(head, Kind::List, |room| {
            LE::write_u64(room, rest.to_word());
            LE::write_u32_into(numbers, &mut room[8..][..numbers.len() * 4]);
            8 + numbers.len() * 4
        });
        Stack { head, entries: numbers.len() as u32 }
    }

    pub(super) fn release(&mut self, number: u32, is_young: bool) -> Result<()> {
        if !is_young {
            self.retired.push(number);
        } else if let Some(free) = self.try_push(self.tree.free, number)? {
            (self.tree.free, self.tree.free_frames) = (free, self.tree.free_frames + 1);
        } else {
            self.tree.free = self.start_list(number, &[], self.tree.free);
        }
        Ok(())
    }

    /// Puts the frames that have been given up on the pending stack.
    #[inline]
    pub(super) fn retire(&mut self) -> Result<()> {
        while let Some(number) = self.retired.pop() {
            self.tree.pending = match self.try_push(self.tree.pending, number)? {
                Some(pending) => pending,
                None => self.allocate().map(|head| self.start_list(head, &[number], self.tree.pending))?,
            };
        }
        Ok(())
    }

    /// Frees the pending frames as of the checkpoint that is about to be written, unless a reader needs them.
    pub(super) fn prepare_checkpoint(&mut self, is_pinned: bool) -> Result<()> {
        if is_pinned {
            return self.retire();
        }
        let mut stack = std::mem::take(&mut self.tree.pending);
        while stack.head != 0 {
            let (numbers, rest, _) = self.list(stack)?;
            let numbers: Vec<_> = numbers.chunks_exact(4).map(LE::read_u32).chain([stack.head]).collect();
            self.retired.extend(numbers);
            self.check_count(self.retired.len(), stack.head)?;
            stack = rest;
        }
        // Until the checkpoint is on disk none of them may be written, so the lists go in other frames.
        let mut heads = Vec::new();
        while heads.len() * (LIST_ENTRIES as usize) < self.retired.len() {
            heads.push(self.allocate()?);
        }
        let retired = std::mem::take(&mut self.retired);
        for (head, numbers) in heads.into_iter().zip(retired.chunks(LIST_ENTRIES as usize)) {
            self.tree.free = self.start_list(head, numbers, self.tree.free);
        }
        self.tree.free_frames += retired.len() as u64;
        Ok(())
    }
}
