//! Reading a rollback journal, as "Database File Format" lays it out: the pages that a transaction changes, as they
//! were before it.
//!
//! A journal is *live* from just before the database file is first written until the transaction ends. Not in it are
//! pages beyond the file's old end, and leaves of the freelist that the transaction puts to use.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use byteorder::{BE, ByteOrder};

use crate::base::{NamedFile, Result};

const MAGIC: [u8; 8] = [0xd9, 0xd5, 0x05, 0xf9, 0x20, 0xa1, 0x63, 0xd7];

/// The header of a live journal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct JournalHeader {
    /// Drawn at random for each transaction.
    nonce: u32,
    /// The size of the database before the transaction, in pages.
    pub(crate) count: u32,
    sector_bytes: u32,
    pub(crate) page_size: u32,
}

impl JournalHeader {
    /// `None` unless the journal is live.
    pub(crate) fn read(file: &NamedFile) -> Result<Option<Self>> {
        Ok(Self::read_at(file, 0)?.map(|(header, _)| header))
    }

    /// The header of a segment, and how many records follow it.
    fn read_at(file: &NamedFile, offset: u64) -> Result<Option<(Self, u32)>> {
        let mut bytes = [0; 28];
        file.read_padded_at(&mut bytes, offset)?;
        let [records, nonce, count, sector_bytes, page_size] =
            std::array::from_fn(|index| BE::read_u32(&bytes[8 + 4 * index..]));
        let is_size = |size: u32, least: u32| size.is_power_of_two() && (least..=1 << 16).contains(&size);
        let is_valid = bytes[..8] == MAGIC && is_size(sector_bytes, 32) && is_size(page_size, 512);
        Ok(is_valid.then_some((Self { nonce, count, sector_bytes, page_size }, records)))
    }

    /// Visits the pages that a rollback would put back. False if the transaction ended meanwhile and took them away.
    pub(crate) fn visit(&self, file: &NamedFile, mut visit: impl FnMut(u32, &[u8]) -> Result<()>) -> Result<bool> {
        let (sector_bytes, mut offset) = (u64::from(self.sector_bytes), 0);
        let mut record = vec![0; self.page_size as usize + 8];
        'segments: while let Some((segment, records)) = Self::read_at(file, offset)? {
            offset += sector_bytes;
            // A journal that is never synced claims all ones, and ends at the first record that is not valid.
            for _ in 0..records {
                let is_whole = file.read_padded_at(&mut record, offset)? == record.len();
                let (number, (page, stored)) = (BE::read_u32(&record), record[4..].split_at(self.page_size as usize));
                let sampled = page.iter().skip(1).rev().skip(199).step_by(200);
                let checksum = sampled.fold(segment.nonce, |sum, &byte| sum.wrapping_add(byte.into()));
                if !is_whole || number == 0 || checksum != BE::read_u32(stored) {
                    break 'segments;
                }
                visit(number, page)?;
                offset += record.len() as u64;
            }
            offset = offset.next_multiple_of(sector_bytes);
        }
        Ok(Self::read(file)? == Some(*self))
    }
}

/// Whether a live journal belongs to a transaction over several databases which has committed: it names a
/// super-journal, and that has been removed. The path is taken as this process sees it.
pub(crate) fn has_committed_elsewhere(file: &NamedFile) -> Result<bool> {
    const NAME_MAX_BYTES: u32 = 4096;
    let (mut trailer, Some(offset)) = ([0; 16], file.size_bytes()?.checked_sub(16)) else { return Ok(false) };
    file.read_padded_at(&mut trailer, offset)?;
    let mut name = vec![0; BE::read_u32(&trailer).min(NAME_MAX_BYTES) as usize];
    let Some(start) = offset.checked_sub(name.len() as u64).filter(|_| trailer[8..] == MAGIC) else { return Ok(false) };
    file.read_padded_at(&mut name, start)?;
    Ok(!Path::new(OsStr::from_bytes(&name)).exists())
}

/// The leaves that a page lists, if it can be a trunk of the freelist in a database of `count` pages.
pub(crate) fn freelist_leaves(page: &[u8], count: u32) -> impl Iterator<Item = u32> {
    let listed = page[8..].get(..(BE::read_u32(&page[4..]) as usize).saturating_mul(4)).unwrap_or_default();
    let leaves = listed.chunks_exact(4).map(BE::read_u32);
    let is_trunk = leaves.clone().all(|leaf| (2..=count).contains(&leaf));
    leaves.filter(move |_| is_trunk)
}
