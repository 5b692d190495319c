//! The tree of a hashed file. A pointer frame hashes a key to one of its groups, with a hash of its own depth.
//!
//! Neighbouring groups share a data frame. A full frame gives half of its groups to a new one, and a full frame
//! with one group gets a pointer frame above it. So frames stay about two thirds full at every size.

use std::borrow::Cow;
use std::ops::Range;

use byteorder::{ByteOrder, LE};

use super::frames::{CONTENT_BYTES, Frames, Kind, damaged};
use super::{VALUE_MAX_BYTES, Visit};
use crate::base::Result;
use crate::change::Hashing;

/// The key's length in 16 bits and the value's in 32.
const ENTRY_HEADER_BYTES: usize = 6;
/// Set in the key's length if the entry holds, in place of the value, the first frame of its chain.
const OUT_OF_GROUP: u16 = 1 << 15;
/// A chain frame starts with the number of the next.
const CHAIN_BYTES: usize = CONTENT_BYTES - 4;
pub(super) const DEPTH_MAX: usize = 64;
/// What one more record may cost in copies and splits, on top of its share of the frames.
const SLACK_FRAMES: u64 = 24;

/// A record in a data frame.
pub(super) struct Entry<'a> {
    pub(super) key: &'a [u8],
    pub(super) value_bytes: usize,
    inline: &'a [u8],
    /// The first frame of a value that is out of group.
    pub(super) chain: Option<u32>,
    range: Range<usize>,
}

/// The records of a data frame.
pub(super) fn entries(number: u32, contents: &[u8]) -> impl Iterator<Item = Result<Entry<'_>>> {
    let mut start = 0;
    std::iter::from_fn(move || {
        let rest = contents.get(start..).filter(|rest| !rest.is_empty())?;
        let parse = || {
            let (header, rest) = rest.split_at_checked(ENTRY_HEADER_BYTES)?;
            let (tagged, value_bytes) = (LE::read_u16(header), LE::read_u32(&header[2..]) as usize);
            let (key, rest) = rest.split_at_checked((tagged & !OUT_OF_GROUP).into())?;
            let is_out = tagged & OUT_OF_GROUP != 0;
            let inline = rest.get(..if is_out { 4 } else { value_bytes }).filter(|_| value_bytes <= VALUE_MAX_BYTES)?;
            let range = start..start + ENTRY_HEADER_BYTES + key.len() + inline.len();
            Some(Entry { key, value_bytes, inline, chain: is_out.then(|| LE::read_u32(inline)), range })
        };
        let entry = parse();
        start = entry.as_ref().map_or(usize::MAX, |entry| entry.range.end);
        Some(entry.ok_or_else(|| damaged(number)))
    })
}

#[inline]
fn find<'a>(number: u32, contents: &'a [u8], key: &[u8]) -> Result<Option<Entry<'a>>> {
    entries(number, contents).find(|entry| entry.as_ref().map_or(true, |entry| entry.key == key)).transpose()
}

/// The group of a key in a pointer frame at this depth.
#[inline]
pub(super) fn group_of(hashing: &Hashing, key: &[u8], depth: usize) -> usize {
    let hash = if hashing.method == 5 {
        let basis = 0xcbf2_9ce4_8422_2325 ^ (depth as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let hash = key.iter().fold(basis, |hash: u64, &byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3));
        (hash ^ hash >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93)
    } else {
        twox_hash::XxHash3_64::oneshot_with_seed(u64::from(hashing.method) << 32 | depth as u64, key)
    };
    (hash >> 32) as usize % hashing.groups_at(depth)
}

/// A key's group in a pointer frame, and the frame that the group leads to.
#[inline]
fn child(hashing: &Hashing, number: u32, contents: &[u8], key: &[u8], depth: usize) -> Result<(usize, u32)> {
    let group = group_of(hashing, key, depth);
    let slot = contents.get(group * 4..group * 4 + 4).filter(|_| depth < DEPTH_MAX);
    slot.map(|slot| (group, LE::read_u32(slot))).ok_or_else(|| damaged(number))
}

/// Each child of a pointer frame, with the groups that share it.
pub(super) fn children(contents: &[u8]) -> Vec<(u32, Range<usize>)> {
    let (mut start, slots) = (0, contents.as_chunks::<4>().0);
    let run = |run: &[[u8; 4]]| {
        start += run.len();
        (u32::from_le_bytes(run[0]), start - run.len()..start)
    };
    slots.chunk_by(|left, right| left == right).map(run).collect()
}

/// Calls `visit` with each frame of a chain: its number, whether it is young, and its part of the value.
pub(super) fn walk_chain(
    frames: &Frames,
    mut number: u32,
    mut left_bytes: usize,
    mut visit: impl FnMut(u32, bool, &[u8]),
) -> Result<()> {
    frames.check_count(left_bytes.div_ceil(CHAIN_BYTES), number)?;
    while left_bytes > 0 {
        let frame = frames.read_as(number, Kind::Chain)?;
        let part = frame
            .contents
            .get(4..)
            .filter(|part| part.len() == left_bytes.min(CHAIN_BYTES))
            .ok_or_else(|| damaged(number))?;
        visit(number, frame.is_young, part);
        (number, left_bytes) = (LE::read_u32(frame.contents), left_bytes - part.len());
    }
    if number == 0 { Ok(()) } else { Err(damaged(number)) }
}

fn value_of<'a>(frames: &Frames, entry: &Entry<'a>) -> Result<Cow<'a, [u8]>> {
    let Some(first) = entry.chain else { return Ok(entry.inline.into()) };
    let mut value = Vec::with_capacity(entry.value_bytes.min(frames.map.size_bytes()));
    walk_chain(frames, first, entry.value_bytes, |_, _, part| value.extend_from_slice(part)).map(|()| value.into())
}

/// A pointer frame on the way to a key, and the key's group in it.
#[derive(Clone, Copy)]
struct Step {
    number: u32,
    group: usize,
}

/// Where a record is in its frame, and its chain and length.
type Found = (Range<usize>, Option<u32>, usize);

pub(super) struct Hashed<'a> {
    frames: &'a mut Frames,
    hashing: &'a Hashing,
}

impl<'a> Hashed<'a> {
    pub(super) fn new(frames: &'a mut Frames, hashing: &'a Hashing) -> Self {
        Self { frames, hashing }
    }

    pub(super) fn frames_mut(&mut self) -> &mut Frames {
        self.frames
    }

    pub(super) fn get(self, key: &[u8]) -> Result<Option<Cow<'a, [u8]>>> {
        let (mut number, mut depth) = (self.frames.tree.root, 0);
        if number == 0 {
            return Ok(None);
        }
        let Self { frames, hashing } = self;
        let frames: &'a Frames = frames;
        loop {
            let frame = frames.read(number)?;
            match frame.kind {
                Kind::Pointer => number = child(hashing, number, frame.contents, key, depth)?.1,
                Kind::Data => {
                    return find(number, frame.contents, key)?.map(|entry| value_of(frames, &entry)).transpose();
                }
                _ => return Err(damaged(number)),
            }
            depth += 1;
        }
    }

    /// Points the groups that share a child of a young pointer frame, or some of them, at another frame.
    fn repoint(&mut self, path: &[Step], groups: Option<Range<usize>>, child: u32) -> Result<()> {
        let Some(step) = path.last() else {
            self.frames.tree.root = child;
            return Ok(());
        };
        let groups = groups.map_or_else(|| self.sharing(*step), Ok)?;
        let length = self.hashing.groups_at(path.len() - 1) * 4;
        self.frames.write(step.number, Kind::Pointer, |room| {
            groups.for_each(|group| LE::write_u32(&mut room[group * 4..], child));
            length
        });
        Ok(())
    }

    /// The groups that share a child with the step's group.
    fn sharing(&self, step: Step) -> Result<Range<usize>> {
        let slots = self.frames.read(step.number)?.contents.as_chunks::<4>().0;
        let child = slots.get(step.group).ok_or_else(|| damaged(step.number))?;
        let is_same = |slot: &&[u8; 4]| *slot == child;
        let (before, after) = slots.split_at(step.group);
        Ok(step.group - before.iter().rev().take_while(is_same).count()
            ..step.group + after.iter().take_while(is_same).count())
    }

    /// Makes every frame on the way to a key young. Gives the data frame, its length, and the key's place in it.
    fn descend(&mut self, key: &[u8], path: &mut Vec<Step>) -> Result<(u32, usize, Option<Found>)> {
        path.clear();
        let mut number = self.frames.tree.root;
        loop {
            let frame = self.frames.read(number)?;
            match frame.kind {
                _ if !frame.is_young => {
                    number = self.frames.renew(number)?;
                    self.repoint(path, None, number)?;
                }
                Kind::Pointer => {
                    let (group, next) = child(self.hashing, number, frame.contents, key, path.len())?;
                    path.push(Step { number: std::mem::replace(&mut number, next), group });
                }
                Kind::Data => {
                    let found =
                        find(number, frame.contents, key)?.map(|entry| (entry.range, entry.chain, entry.value_bytes));
                    return Ok((number, frame.contents.len(), found));
                }
                _ => return Err(damaged(number)),
            }
        }
    }

    fn pointer_to(&mut self, children: impl Fn(usize) -> u32, depth: usize) -> Result<u32> {
        let contents: Vec<_> =
            (0..self.hashing.groups_at(depth)).flat_map(|group| children(group).to_le_bytes()).collect();
        self.frames.write_new(Kind::Pointer, &contents)
    }

    pub(super) fn set(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        if self.frames.tree.root == 0 {
            let leaf = self.frames.write_new(Kind::Data, &[])?;
            self.frames.tree.root = self.pointer_to(|_| leaf, 0)?;
        }
        let mut path = Vec::with_capacity(8);
        let (mut leaf, mut length, found) = self.descend(key, &mut path)?;
        if let Some((range, chain, value_bytes)) = found {
            self.frames.write(leaf, Kind::Data, |room| {
                room.copy_within(range.end..length, range.start);
                length - range.len()
            });
            length -= range.len();
            self.frames.tree.records = self.frames.tree.records.saturating_sub(1);
            chain.map_or(Ok(()), |first| self.release_chain(first, value_bytes))?;
        }
        let Some(value) = value else { return if length == 0 { self.merge(&mut path, leaf) } else { Ok(()) } };
        let is_out =
            value.len() > (self.hashing.secondary_bytes as usize).min(CONTENT_BYTES - ENTRY_HEADER_BYTES - key.len());
        let chain = if is_out { self.write_chain(value)? } else { 0 }.to_le_bytes();
        let inline = if is_out { &chain } else { value };
        let size_bytes = ENTRY_HEADER_BYTES + key.len() + inline.len();
        while length + size_bytes > CONTENT_BYTES {
            self.split(&path, leaf)?;
            (leaf, length, _) = self.descend(key, &mut path)?;
        }
        self.frames.write(leaf, Kind::Data, |room| {
            let entry = &mut room[length..length + size_bytes];
            LE::write_u16(entry, key.len() as u16 | if is_out { OUT_OF_GROUP } else { 0 });
            LE::write_u32(&mut entry[2..], value.len() as u32);
            entry[ENTRY_HEADER_BYTES..][..key.len()].copy_from_slice(key);
            entry[ENTRY_HEADER_BYTES + key.len()..].copy_from_slice(inline);
            length + size_bytes
        });
        self.frames.tree.records += 1;
        Ok(())
    }

    fn split(&mut self, path: &[Step], leaf: u32) -> Result<()> {
        let groups = path.last().map_or(Ok(0..1), |step| self.sharing(*step))?;
        if groups.len() == 1 {
            let pointer = self.pointer_to(|_| leaf, path.len())?;
            return self.repoint(path, Some(groups), pointer);
        }
        let (upper, mut halves) = (groups.start + groups.len() / 2..groups.end, [Vec::new(), Vec::new()]);
        let contents = self.frames.read(leaf)?.contents;
        for entry in entries(leaf, contents) {
            let entry = entry?;
            halves[usize::from(upper.contains(&group_of(self.hashing, entry.key, path.len() - 1)))]
                .extend_from_slice(&contents[entry.range]);
        }
        let sibling = self.frames.write_new(Kind::Data, &halves[1])?;
        self.frames.write(leaf, Kind::Data, |room| {
            room[..halves[0].len()].copy_from_slice(&halves[0]);
            halves[0].len()
        });
        self.repoint(path, Some(upper), sibling)
    }

    /// Gives an empty data frame's groups to a neighbour, and does away with pointer frames that divide nothing.
    fn merge(&mut self, path: &mut Vec<Step>, empty: u32) -> Result<()> {
        while let Some(&step) = path.last().filter(|_| path.len() > self.hashing.minimum_split as usize) {
            let runs = children(self.frames.read(step.number)?.contents);
            let place = runs.iter().position(|(child, _)| *child == empty).ok_or_else(|| damaged(step.number))?;
            if runs.len() > 1 {
                for (neighbour, _) in [place.wrapping_sub(1), place + 1].into_iter().filter_map(|index| runs.get(index))
                {
                    if self.frames.read(*neighbour)?.kind == Kind::Data {
                        self.repoint(path, None, *neighbour)?;
                        return self.frames.release(empty, true);
                    }
                }
                break;
            }
            if path.len() == 1 {
                break;
            }
            path.pop();
            self.repoint(path, None, empty)?;
            self.frames.release(step.number, true)?;
        }
        Ok(())
    }

    fn write_chain(&mut self, value: &[u8]) -> Result<u32> {
        let first = self.frames.allocate()?;
        let (mut number, mut parts) = (first, value.chunks(CHAIN_BYTES).peekable());
        while let Some(part) = parts.next() {
            let next = if parts.peek().is_some() { self.frames.allocate()? } else { 0 };
            self.frames.write(std::mem::replace(&mut number, next), Kind::Chain, |room| {
                LE::write_u32(room, next);
                room[4..][..part.len()].copy_from_slice(part);
                4 + part.len()
            });
        }
        Ok(first)
    }

    fn release_chain(&mut self, first: u32, value_bytes: usize) -> Result<()> {
        let mut chain = Vec::new();
        walk_chain(self.frames, first, value_bytes, |number, is_young, _| chain.push((number, is_young)))?;
        chain.into_iter().rev().try_for_each(|(number, is_young)| self.frames.release(number, is_young))
    }

    /// Calls `visit` with every pointer and data frame, and whether it is young.
    fn walk(&self, mut visit: impl FnMut(u32, bool, Option<&[u8]>) -> Result<()>) -> Result<()> {
        let mut waiting: Vec<_> = Some((self.frames.tree.root, 0)).filter(|(root, _)| *root != 0).into_iter().collect();
        let mut allowance = self.frames.tree.last;
        while let Some((number, depth)) = waiting.pop() {
            let frame = self.frames.read(number)?;
            allowance = allowance.checked_sub(1).ok_or_else(|| damaged(number))?;
            match frame.kind {
                Kind::Pointer if depth < DEPTH_MAX => {
                    waiting.extend(children(frame.contents).into_iter().rev().map(|(child, _)| (child, depth + 1)))
                }
                Kind::Data => {}
                _ => return Err(damaged(number)),
            }
            visit(number, frame.is_young, (frame.kind == Kind::Data).then_some(frame.contents))?;
        }
        Ok(())
    }

    pub(super) fn for_each(&self, visit: Visit<'_>) -> Result<()> {
        let mut visitor_error = None;
        let outcome = self.walk(|number, _, contents| {
            entries(number, contents.unwrap_or_default()).try_for_each(|entry| {
                let entry = entry?;
                visit(entry.key, &value_of(self.frames, &entry)?)
                    .inspect_err(|error| visitor_error = Some(error.clone()))
            })
        });
        outcome.map_err(|error| visitor_error.unwrap_or_else(|| error.within(self.frames.map.file.path.display())))
    }

    pub(super) fn clear(&mut self) -> Result<()> {
        let mut used = Vec::new();
        self.walk(|number, is_young, contents| {
            used.push((number, is_young));
            for entry in entries(number, contents.unwrap_or_default()) {
                if let Entry { chain: Some(first), value_bytes, .. } = entry? {
                    walk_chain(self.frames, first, value_bytes, |number, is_young, _| used.push((number, is_young)))?;
                    self.frames.check_count(used.len(), first)?;
                }
            }
            Ok(())
        })?;
        used.into_iter().try_for_each(|(number, is_young)| self.frames.release(number, is_young))?;
        (self.frames.tree.root, self.frames.tree.records) = (0, 0);
        self.preallocate()
    }

    /// Gives a file with no frames the levels that `MINSPLIT` asks for.
    pub(super) fn preallocate(&mut self) -> Result<()> {
        if self.hashing.minimum_split > 0 {
            self.frames.reserve(self.hashing.preallocated_frames())?;
            self.frames.tree.root = self.full_tree(0)?;
        }
        Ok(())
    }

    fn full_tree(&mut self, depth: usize) -> Result<u32> {
        if depth == self.hashing.minimum_split as usize {
            return self.frames.write_new(Kind::Data, &[]);
        }
        let below =
            (0..self.hashing.groups_at(depth)).map(|_| self.full_tree(depth + 1)).collect::<Result<Vec<_>>>()?;
        self.pointer_to(|group| below[group], depth)
    }

    /// This is nearly always enough. If it is not, the write fails, and recovery repeats it once there is room.
    pub(super) fn reserve(&mut self, records: u64, size_bytes: u64) -> Result<()> {
        let copies = (2 * records).min(self.frames.tree.last.into());
        self.frames
            .reserve(SLACK_FRAMES + copies + (size_bytes + records * ENTRY_HEADER_BYTES as u64) / CHAIN_BYTES as u64)
    }
}
