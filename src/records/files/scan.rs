//! Checking the structure of a hashed file. A scan goes on past damage, and finds all of it.

use byteorder::{ByteOrder, LE};

use super::DataFile;
use super::frames::{FRAME_BYTES, Frames, Kind, damaged};
use super::hashed::{DEPTH_MAX, children, entries, group_of, walk_chain};
use crate::base::{Error, Result, error, fail};
use crate::change::{FileKind, Hashing};

/// What a scan comes across. Offsets are in bytes.
pub(crate) enum Sight<'a> {
    /// A pointer frame, with the offset that each of its groups leads to.
    Pointer {
        offset: u64,
        level: usize,
        groups: &'a [u64],
    },
    Data {
        offset: u64,
        level: usize,
        used_bytes: usize,
    },
    Record {
        key: &'a [u8],
        value_bytes: usize,
        chain_offset: Option<u64>,
    },
    Fault(Error),
}

#[derive(Debug, Default, serde::Serialize)]
pub(crate) struct Census {
    pub(crate) records: u64,
    pub(crate) record_bytes: u64,
    pub(crate) pointer_frames: u64,
    pub(crate) data_frames: u64,
    pub(crate) out_of_group_frames: u64,
    pub(crate) free_frames: u64,
    pub(crate) deepest_level: usize,
    pub(crate) faults: u64,
}

fn offset_of(number: u32) -> u64 {
    u64::from(number) * FRAME_BYTES as u64
}

/// Calls its observer with each sight.
pub(crate) struct Scan<'a> {
    frames: &'a Frames,
    hashing: &'a Hashing,
    observe: &'a mut dyn FnMut(Sight<'_>) -> Result<()>,
    is_seen: Vec<bool>,
    pub(crate) census: Census,
}

impl<'a> Scan<'a> {
    pub(crate) fn new(file: &'a DataFile, observe: &'a mut dyn FnMut(Sight<'_>) -> Result<()>) -> Result<Self> {
        let FileKind::Hashed(hashing) = &file.spec().kind else {
            fail!(Usage, "{} is a directory, and has no frames", file.path.display())
        };
        let frames = &file.head.frames;
        Ok(Self {
            frames,
            hashing,
            observe,
            is_seen: vec![false; frames.tree.last as usize + 1],
            census: Census::default(),
        })
    }

    /// The header's numbers, each with its name.
    pub(crate) fn header(&self) -> [(&'static str, u64); 5] {
        let tree = self.frames.tree;
        let (frames, root) = (u64::from(tree.last) + 1, offset_of(tree.root));
        [
            ("Records", tree.records),
            ("Frame size", FRAME_BYTES as u64),
            ("Frames", frames),
            ("Top frame offset", root),
            ("Checkpoints", tree.epoch),
        ]
    }

    fn fault(&mut self, error: Error) -> Result<()> {
        self.census.faults += 1;
        (self.observe)(Sight::Fault(error))
    }

    /// Notes a use of a frame, and says whether it is the first.
    fn claim(&mut self, number: u32) -> Result<bool> {
        let is_seen = self.is_seen.get_mut(number as usize).filter(|_| number != 0);
        match is_seen.map(|is_seen| std::mem::replace(is_seen, true)) {
            Some(false) => Ok(true),
            Some(true) => {
                self.fault(error!(Damage, "the frame at offset {} is used twice", offset_of(number))).map(|()| false)
            }
            None => self.fault(damaged(number)).map(|()| false),
        }
    }

    /// Scans the whole tree, or the part below the frame at an offset, whose level may be given.
    pub(crate) fn tree(&mut self, part: Option<(u64, Option<usize>)>) -> Result<()> {
        let Some((offset, level)) = part else {
            if self.frames.tree.root != 0 {
                self.frame(self.frames.tree.root, 0, &mut Vec::new())?;
            }
            let (counted, found) = (self.frames.tree.records, self.census.records);
            let is_wrong = counted != found && self.census.faults == 0;
            return if is_wrong {
                self.fault(error!(Damage, "the header counts {counted} records, but there are {found}"))
            } else {
                Ok(())
            };
        };
        let number = u32::try_from(offset / FRAME_BYTES as u64)
            .ok()
            .filter(|number| (1..=self.frames.tree.last).contains(number));
        match number.filter(|&number| offset_of(number) == offset) {
            Some(number) => self.frame(number, level.unwrap_or_else(|| self.level_of(number)), &mut Vec::new()),
            None => fail!(
                Usage,
                "no frame starts at offset {offset}; they start at multiples of {FRAME_BYTES}, up to {}",
                offset_of(self.frames.tree.last)
            ),
        }
    }

    /// The level of a frame of the tree. For any other frame, that of the top frame's children.
    fn level_of(&self, wanted: u32) -> usize {
        let below = |number: &u32| {
            self.frames.read_as(*number, Kind::Pointer).map(|frame| children(frame.contents)).unwrap_or_default()
        };
        let deeper = |level: &Vec<u32>| {
            Some(level.iter().flat_map(below).map(|(child, _)| child).take(self.is_seen.len()).collect())
        };
        std::iter::successors(Some(vec![self.frames.tree.root]), deeper)
            .take(DEPTH_MAX)
            .position(|level| level.contains(&wanted))
            .unwrap_or(1)
    }

    /// `way` has the level and the groups of each step so far, into which every key below must hash.
    fn frame(&mut self, number: u32, level: usize, way: &mut Vec<(usize, std::ops::Range<usize>)>) -> Result<()> {
        if !self.claim(number)? {
            return Ok(());
        }
        let (frames, offset) = (self.frames, offset_of(number));
        self.census.deepest_level = self.census.deepest_level.max(level);
        match frames.read(number) {
            Ok(frame)
                if frame.kind == Kind::Pointer
                    && level < DEPTH_MAX
                    && frame.contents.len() == self.hashing.groups_at(level) * 4 =>
            {
                self.census.pointer_frames += 1;
                let groups: Vec<_> = frame.contents.chunks_exact(4).map(|slot| offset_of(LE::read_u32(slot))).collect();
                (self.observe)(Sight::Pointer { offset, level, groups: &groups })?;
                children(frame.contents).into_iter().try_for_each(|(child, groups)| {
                    way.push((level, groups));
                    self.frame(child, level + 1, way)?;
                    way.pop();
                    Ok(())
                })
            }
            Ok(frame) if frame.kind == Kind::Data => {
                self.census.data_frames += 1;
                (self.observe)(Sight::Data { offset, level, used_bytes: frame.contents.len() })?;
                let hashing = self.hashing;
                let belongs = |key| way.iter().all(|(level, groups)| groups.contains(&group_of(hashing, key, *level)));
                entries(number, frame.contents).try_for_each(|entry| match entry {
                    Ok(entry) if belongs(entry.key) => self.record(entry.key, entry.value_bytes, entry.chain),
                    Ok(entry) => self.fault(error!(
                        Damage,
                        "key '{}' at offset {offset} belongs in another group",
                        entry.key.escape_ascii()
                    )),
                    Err(error) => self.fault(error),
                })
            }
            _ => self.fault(damaged(number)),
        }
    }

    fn record(&mut self, key: &[u8], value_bytes: usize, chain: Option<u32>) -> Result<()> {
        self.census.records += 1;
        self.census.record_bytes += (key.len() + value_bytes) as u64;
        (self.observe)(Sight::Record { key, value_bytes, chain_offset: chain.map(offset_of) })?;
        let mut numbers = Vec::new();
        let outcome = chain
            .map_or(Ok(()), |first| walk_chain(self.frames, first, value_bytes, |number, _, _| numbers.push(number)));
        self.census.out_of_group_frames += numbers.len() as u64;
        numbers.into_iter().try_for_each(|number| self.claim(number).map(drop))?;
        outcome.or_else(|error| self.fault(error.within(format_args!("the value of key '{}'", key.escape_ascii()))))
    }

    /// After the whole tree: checks that each frame is either in it or free, and never both.
    pub(crate) fn bitmap(&mut self) -> Result<()> {
        let frames = self.frames;
        for mut stack in [frames.tree.free, frames.tree.pending] {
            while stack.head != 0 && self.claim(stack.head)? {
                let Ok((numbers, rest, _)) = frames.list(stack) else { return self.fault(damaged(stack.head)) };
                self.census.free_frames += 1 + numbers.len() as u64 / 4;
                numbers.chunks_exact(4).try_for_each(|number| self.claim(LE::read_u32(number)).map(drop))?;
                stack = rest;
            }
        }
        let mut unseen = (1..=frames.tree.last).filter(|&number| !self.is_seen[number as usize]);
        match (unseen.next(), unseen.count()) {
            (Some(first), more) => self.fault(error!(
                Damage,
                "nothing leads to the frame at offset {}, nor to {more} more",
                offset_of(first)
            )),
            (None, _) => Ok(()),
        }
    }
}
