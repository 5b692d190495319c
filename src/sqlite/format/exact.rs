//! The checksum of a whole database, and the delta of a page, as far as they depend on SQLite's format.
//!
//! The checksum is the exclusive or of a hash of each page, so it is kept up from the pages that change.

use std::ops::Range;

use byteorder::{BE, ByteOrder};

use super::pages::HEADER_BYTES;
use crate::change::delta::{self, Preparation};

/// In the header: whether the database is in WAL mode. A standby always is.
pub(crate) const JOURNAL_MODE: Range<usize> = 18..20;
/// A change of it tells connections to read the schema again.
pub(crate) const SCHEMA_COOKIE: Range<usize> = 40..44;
/// The change counter, and which change and which SQLite wrote the header. Merely copying a database changes them.
const COUNTERS: [Range<usize>; 2] = [24..28, 92..100];
/// Moving fewer bytes saves nothing.
const MOVE_MIN_BYTES: usize = 8;

/// A hash of all of a page. One of zeros counts for nothing, so that holes need not be visited.
pub(crate) fn page_hash(number: u32, page: &[u8]) -> u64 {
    if page.iter().all(|&byte| byte == 0) { 0 } else { twox_hash::XxHash3_64::oneshot_with_seed(number.into(), page) }
}

/// What a page adds to the checksum. It leaves out what SQLite rewrites in the header of a copy.
pub(crate) fn page_checksum(number: u32, page: &[u8]) -> u64 {
    if number != 1 {
        return page_hash(number, page);
    }
    let mut masked = page.to_vec();
    COUNTERS.into_iter().chain([JOURNAL_MODE, SCHEMA_COOKIE]).for_each(|field| masked[field].fill(0));
    page_hash(number, &masked)
}

/// What a run of pages, from number `first` on, adds to the checksum.
pub(crate) fn run_checksum(first: u32, run: &[u8], page_size: u32) -> u64 {
    run.chunks(page_size as usize).zip(first..).fold(0, |sum, (page, number)| sum ^ page_checksum(number, page))
}

/// Whether two versions of a page differ in more than the header's counters.
pub(crate) fn differs(number: u32, old: &[u8], new: &[u8]) -> bool {
    let [first, second] = COUNTERS;
    let parts = [0..first.start, first.end..second.start, second.end..new.len()];
    if number == 1 { parts.into_iter().any(|part| old[part.clone()] != new[part]) } else { old != new }
}

/// Adds the delta from `old` to `new`. Without an old page, it leads to `new` from any.
///
/// A field that the checksum leaves out may have another value in a copy, so it is written whole or not at all.
pub(crate) fn encode_delta(number: u32, old: Option<&[u8]>, new: &[u8], out: &mut Vec<u8>) {
    let preparation =
        old.map_or(Preparation::Clear, |old| moved_pointers(number, old, new).unwrap_or(Preparation::None));
    let mut prepared = old.unwrap_or(new).to_vec();
    preparation.apply(&mut prepared);
    if number == 1 {
        let cookie = Some(SCHEMA_COOKIE).filter(|field| prepared[field.clone()] != new[field.clone()]);
        let fields = COUNTERS.into_iter().chain([JOURNAL_MODE]).chain(cookie);
        fields.flatten().for_each(|offset| prepared[offset] = !new[offset]);
    }
    delta::encode(&preparation, &prepared, new, out);
}

/// A cell that is added to a page of a b-tree, or taken from it, shifts the pointers to the later cells.
fn moved_pointers(number: u32, old: &[u8], new: &[u8]) -> Option<Preparation> {
    let header = if number == 1 { HEADER_BYTES } else { 0 };
    let start = match (old[header], new[header]) {
        (2, 2) | (5, 5) => header + 12,
        (10, 10) | (13, 13) => header + 8,
        _ => return None,
    };
    let [old, new] = [old, new].map(|page| page.get(start..start + 2 * usize::from(BE::read_u16(&page[header + 3..]))));
    let (old, new) = old.zip(new).filter(|(old, new)| old.len() != new.len())?;
    let length = old.iter().rev().zip(new.iter().rev()).take_while(|(old, new)| old == new).count();
    let [from, to] = [old, new].map(|pointers| start + pointers.len() - length);
    (length >= MOVE_MIN_BYTES).then_some(Preparation::Move(from..from + length, to))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn leaf(pointers: &[u16]) -> Vec<u8> {
        let mut page = vec![0; 512];
        (page[0], page[4]) = (10, pointers.len() as u8);
        BE::write_u16_into(pointers, &mut page[8..][..pointers.len() * 2]);
        page
    }

    fn delta_of(number: u32, old: &[u8], new: &[u8]) -> Vec<u8> {
        let mut delta = Vec::new();
        encode_delta(number, Some(old), new, &mut delta);
        delta
    }

    #[test]
    fn shifted_pointers_are_stored_as_a_move() {
        let few: Vec<u16> = (300..400).collect();
        let (short, long) = (leaf(&few), leaf(&[&few[..10], &[7], &few[10..]].concat()));
        for (old, new) in [(&short, &long), (&long, &short)] {
            let (delta, mut page) = (delta_of(2, old, new), old.clone());
            delta::apply(&delta, &mut page).unwrap();
            assert!(page == *new && delta.len() < 20, "{delta:?}");
        }
    }

    #[test]
    fn a_copy_with_other_counters_gets_whole_ones() {
        let (old, mut new, mut copy) = (vec![1; 512], vec![1; 512], vec![1; 512]);
        (new[27], new[43], copy[24], copy[40], copy[18]) = (2, 2, 9, 9, 9);
        assert_eq!(page_checksum(1, &copy), page_checksum(1, &old));
        delta::apply(&delta_of(1, &old, &new), &mut copy).unwrap();
        assert_eq!(copy, new);
    }
}
