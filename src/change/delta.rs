//! What has changed in one page: how to prepare the old page, and then the runs of bytes that differ from that.

use std::ops::Range;

use super::codec::{Fields, Put, malformed};
use crate::base::Result;

/// The delta that makes a page of zeros of any other.
pub(crate) const CLEAR: &[u8] = &[1];
const WORD_BYTES: usize = 8;
const BLOCK_BYTES: usize = 64;

/// What is done to the old page before the runs are written over it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Preparation {
    None,
    Clear,
    /// These bytes are copied to that offset.
    Move(Range<usize>, usize),
}

impl Preparation {
    pub(crate) fn apply(&self, page: &mut [u8]) {
        match self {
            Self::None => {}
            Self::Clear => page.fill(0),
            Self::Move(from, to) => page.copy_within(from.clone(), *to),
        }
    }
}

/// Adds the delta that leads to `new`. `prepared` is the old page after its preparation.
pub(crate) fn encode(preparation: &Preparation, prepared: &[u8], new: &[u8], out: &mut Vec<u8>) {
    match preparation {
        Preparation::None => out.push(0),
        Preparation::Clear => out.push(1),
        Preparation::Move(from, to) => {
            out.push(2);
            [from.start, from.len(), *to].into_iter().for_each(|number| out.number(number as u64));
        }
    }
    let mut done = 0;
    while let Some(start) = first_difference(prepared, new, done) {
        // A run goes on until a whole word is the same, since a shorter gap costs more than it saves.
        let words = prepared[start..].chunks(WORD_BYTES).zip(new[start..].chunks(WORD_BYTES));
        let mut end = new.len().min(start + WORD_BYTES * words.take_while(|(old, new)| old != new).count());
        while prepared[end - 1] == new[end - 1] {
            end -= 1;
        }
        out.number((start - done) as u64);
        out.bytes(&new[start..end]);
        done = end;
    }
}

fn first_difference(old: &[u8], new: &[u8], from: usize) -> Option<usize> {
    let blocks = old[from..].as_chunks::<BLOCK_BYTES>().0.iter().zip(new[from..].as_chunks::<BLOCK_BYTES>().0);
    let near = from + BLOCK_BYTES * blocks.take_while(|(old, new)| old == new).count();
    old[near..].iter().zip(&new[near..]).position(|(old, new)| old != new).map(|offset| near + offset)
}

/// Turns the old page into the new one.
pub(crate) fn apply(delta: &[u8], page: &mut [u8]) -> Result<()> {
    let (mut fields, page_size) = (Fields(delta), page.len());
    match fields.byte()? {
        0 => {}
        1 => Preparation::Clear.apply(page),
        2 => {
            let [from, length, to] = [fields.small()?, fields.small()?, fields.small()?].map(|number| number as usize);
            if from.max(to) + length > page_size {
                return Err(malformed());
            }
            Preparation::Move(from..from + length, to).apply(page);
        }
        _ => return Err(malformed()),
    }
    let mut done = 0;
    while !fields.0.is_empty() {
        let (start, run) = (done + fields.small()? as usize, fields.bytes()?);
        done = start + run.len();
        page.get_mut(start..done).ok_or_else(malformed)?.copy_from_slice(run);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::change::tests::seeded;

    const PAGE_BYTES: usize = 512;

    fn preparation() -> impl Strategy<Value = Preparation> {
        let moved = (0..256_usize, 0..256_usize, 0..256_usize);
        let moved = moved.prop_map(|(from, length, to)| Preparation::Move(from..from + length, to));
        prop_oneof![Just(Preparation::None), Just(Preparation::Clear), moved]
    }

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn a_delta_turns_the_old_page_into_the_new(
            old in vec(0..3_u8, PAGE_BYTES),
            edits in vec((0..PAGE_BYTES, vec(0..3_u8, 1..40)), 0..8),
            preparation in preparation(),
        ) {
            let (mut new, mut prepared, mut page, mut delta) = (old.clone(), old.clone(), old, Vec::new());
            edits.iter().for_each(|(at, run)| new[*at..].iter_mut().zip(run).for_each(|(byte, edit)| *byte = *edit));
            preparation.apply(&mut prepared);
            encode(&preparation, &prepared, &new, &mut delta);
            apply(&delta, &mut page).unwrap();
            prop_assert_eq!(page, new);
        }

        #[test]
        fn no_delta_reaches_outside_its_page(kind in 0..4_u8, rest in vec(any::<u8>(), 0..24)) {
            let outcome = apply(&[&[kind], &rest[..]].concat(), &mut [0; PAGE_BYTES]);
            prop_assert!(outcome.err().is_none_or(|error| error.kind() == crate::ErrorKind::Damage));
        }
    }
}
