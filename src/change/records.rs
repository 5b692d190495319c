//! The changes of record files, and the parameters of such files.

use std::path::Path;

use super::codec::{Fields, Put, malformed};
use crate::base::{Result, fail};

const MODULI_MAX: usize = 32;
const MODULO_RANGE: std::ops::RangeInclusive<u32> = 3..=509;
const INTERNAL_LEVELS_MAX: usize = 3;
const INTERNAL_TABLE_MAX: u64 = 485;
const HASH_METHODS: std::ops::RangeInclusive<u32> = 1..=5;
const SECONDARY_MAX_BYTES: u32 = 65_535;
/// Frames are numbered in 32 bits.
const PREALLOCATED_FRAMES_MAX: u64 = 1 << 31;

/// A record's images. A new record has only `after`, and a deleted one only `before`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Record<'a> {
    /// The record's key.
    pub key: &'a [u8],
    /// The value before the transaction.
    pub before: Option<&'a [u8]>,
    /// The value after it.
    pub after: Option<&'a [u8]>,
}

/// What is needed to create a record file from nothing.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct NewFile<'a> {
    /// The file's path where it was journaled. Renaming leaves it as it is.
    pub source: &'a Path,
    /// The file existed already, and the records that follow are all that it held.
    pub is_base: bool,
    /// It only repeats the state after the previous transaction, so that older ones can be pruned.
    pub is_restatement: bool,
    /// Its parameters.
    pub spec: FileSpec,
}

/// What a mark notes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mark {
    /// Every record file is on disk up to here.
    Checkpoint = 0,
    /// A work block begins.
    BlockBegin = 1,
    /// The transaction's work block ends.
    BlockEnd = 2,
    /// Its program exited without ending it.
    BlockAbort = 3,
    /// A remark.
    Memo = 4,
}

impl Mark {
    pub(super) const ALL: [Self; 5] =
        [Self::Checkpoint, Self::BlockBegin, Self::BlockEnd, Self::BlockAbort, Self::Memo];
}

/// The parameters of a record file. The default is a journaled hashed file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileSpec {
    /// How its records are kept.
    pub kind: FileKind,
    /// Every commit that changes the file is synced, whatever it asks for.
    pub is_secure: bool,
    /// Its changes go to the journal.
    pub is_logged: bool,
    /// `jbackup` saves it.
    pub is_backed_up: bool,
}

/// How a record file keeps its records.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FileKind {
    /// In one resilient hashed file: `TYPE=JR`.
    Hashed(Hashing),
    /// As plain files in a directory: `TYPE=DIR`.
    Directory,
}

/// How a hashed file spreads its records. It sizes itself whatever these are.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Hashing {
    /// `MODULO`: into how many groups a full group splits, for each level. The last holds for all deeper levels.
    pub moduli: Vec<u32>,
    /// `INTMODS`: their product is the number of groups at the top.
    pub internal_moduli: Vec<u32>,
    /// `MINSPLIT`: how many levels are allocated from the start, and never given back.
    pub minimum_split: u32,
    /// `SECSIZE`: a longer value is stored out of group, as is any that does not fit a frame.
    pub secondary_bytes: u32,
    /// `HASHMETHOD`: 5 is FNV-1a with a final mix, and 1 to 4 are XXH3 with different seeds.
    pub method: u32,
}

impl Default for Hashing {
    fn default() -> Self {
        Self { moduli: vec![31], internal_moduli: vec![3, 7, 19], minimum_split: 0, secondary_bytes: 2048, method: 5 }
    }
}

impl Default for FileSpec {
    fn default() -> Self {
        Self::of(FileKind::Hashed(Hashing::default()))
    }
}

fn is_prime(number: u32) -> bool {
    number >= 2 && (2..=number.isqrt()).all(|divisor| !number.is_multiple_of(divisor))
}

impl Hashing {
    /// How many groups a pointer frame at this depth has. The top one is at depth 0.
    pub(crate) fn groups_at(&self, depth: usize) -> usize {
        match depth {
            0 => self.internal_moduli.iter().product::<u32>() as usize,
            _ => self.moduli[(depth - 1).min(self.moduli.len() - 1)] as usize,
        }
    }

    /// How many frames `MINSPLIT` allocates, or a number over the limit.
    pub(crate) fn preallocated_frames(&self) -> u64 {
        let levels = (0..self.minimum_split.min(64) as usize).scan(1, |width: &mut u64, depth| {
            *width = width.saturating_mul(self.groups_at(depth) as u64);
            Some(*width)
        });
        levels.fold(u64::from(self.minimum_split > 0), u64::saturating_add)
    }

    fn check(&self) -> Result<()> {
        let is_modulo = |modulo: &u32| MODULO_RANGE.contains(modulo) && is_prime(*modulo);
        if !(1..=MODULI_MAX).contains(&self.moduli.len()) || !self.moduli.iter().all(is_modulo) {
            fail!(Usage, "MODULO takes 1 to {MODULI_MAX} prime numbers from 3 to 509, not {:?}", self.moduli);
        }
        let internal = &self.internal_moduli;
        if !(1..=INTERNAL_LEVELS_MAX).contains(&internal.len())
            || !internal.is_sorted_by(u32::lt)
            || !internal.iter().all(|&modulo| is_prime(modulo))
        {
            fail!(Usage, "INTMODS takes 1 to {INTERNAL_LEVELS_MAX} ascending prime numbers, not {internal:?}");
        }
        let table = internal
            .iter()
            .rev()
            .fold(0_u64, |below, &modulo| u64::from(modulo).saturating_mul(below.saturating_add(1)));
        if table > INTERNAL_TABLE_MAX {
            fail!(
                Usage,
                "INTMODS {internal:?} make a table of {table} entries, and x + x*y + x*y*z may be at most {INTERNAL_TABLE_MAX}"
            );
        }
        if !HASH_METHODS.contains(&self.method) {
            fail!(Usage, "HASHMETHOD is 1 to 5, not {}", self.method);
        }
        if self.secondary_bytes > SECONDARY_MAX_BYTES {
            fail!(Usage, "SECSIZE is at most {SECONDARY_MAX_BYTES}, not {}", self.secondary_bytes);
        }
        if self.preallocated_frames() > PREALLOCATED_FRAMES_MAX {
            fail!(Usage, "MINSPLIT={} would make an empty file of over 8 TiB", self.minimum_split);
        }
        Ok(())
    }
}

impl FileSpec {
    /// A journaled file of this kind.
    pub fn of(kind: FileKind) -> Self {
        Self { kind, is_secure: false, is_logged: true, is_backed_up: true }
    }

    /// Fails if a parameter is out of range.
    pub(crate) fn check(&self) -> Result<()> {
        if let FileKind::Hashed(hashing) = &self.kind { hashing.check() } else { Ok(()) }
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.extend([self.is_secure, self.is_logged, self.is_backed_up, self.kind == FileKind::Directory].map(u8::from));
        let FileKind::Hashed(hashing) = &self.kind else { return };
        for list in [&hashing.moduli, &hashing.internal_moduli] {
            out.push(list.len() as u8);
            list.iter().for_each(|&modulo| out.number(modulo.into()));
        }
        [hashing.minimum_split, hashing.secondary_bytes, hashing.method]
            .into_iter()
            .for_each(|number| out.number(number.into()));
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<Self> {
        Self::read(&mut Fields(bytes))
    }

    pub(super) fn read(fields: &mut Fields<'_>) -> Result<Self> {
        let [is_secure, is_logged, is_backed_up, is_directory] = fields.fixed()?.map(|byte| byte != 0);
        let mut list = || (0..fields.byte()?).map(|_| fields.small()).collect::<Result<_>>();
        let kind = match is_directory {
            true => FileKind::Directory,
            false => FileKind::Hashed(Hashing {
                moduli: list()?,
                internal_moduli: list()?,
                minimum_split: fields.small()?,
                secondary_bytes: fields.small()?,
                method: fields.small()?,
            }),
        };
        let spec = Self { kind, is_secure, is_logged, is_backed_up };
        spec.check().map(|()| spec).map_err(|_| malformed())
    }
}
