//! Finding the tail again: for the first opener, after a writer died, and after the control file changed.
//!
//! | What is found | Meaning | Action |
//! |---|---|---|
//! | no open segment | a switch was under way | the tail is the end of the sealed segment |
//! | a valid record above the mark | written whole, perhaps never acknowledged | keep it |
//! | an invalid record above the mark | a torn tail, or leftovers | the tail is before it |
//! | an invalid record below the mark | corruption | left for readers, who report it |
//! | an index slot beyond the tail | it outlived its records | clear it, durably |
//! | a file missing, short or unreadable | the tail is unknown | an error; nothing is written |

use std::io::Read;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::Locked;
use super::control::Cursor;
use super::logset::{StripeReader, Stripes};
use super::record::{Decoder, Found, kind};
use crate::base::{ErrorKind, Result, error, locked};

impl Locked<'_> {
    pub(super) fn recover(&self) -> Result<()> {
        let (journal, state) = (self.journal, self.journal.state());
        let control = journal.control()?;
        let known = state.tail().get();
        match control.open_segment().map(|(_, segment)| segment.start.generation) {
            None => self.publish(control.sealed, control.sealed)?,
            Some(generation) if generation == known.generation => {
                // The files are opened again, since an operator may have moved them.
                *locked(&journal.0.stripes) = None;
                state.tail().set(self.scan(&journal.current_stripes(generation)?, known)?);
            }
            Some(generation) => self.recover_from_mark(&journal.current_stripes(generation)?)?,
        }
        state.epoch().fetch_add(1, SeqCst);
        state.settled().store(1, SeqCst);
        state.changed().notify();
        Ok(())
    }

    fn recover_from_mark(&self, stripes: &Arc<Stripes>) -> Result<()> {
        let failed = |cause| error!(Failed, "cannot recover logset {}: {cause}", stripes.number);
        let mark = stripes.mark()?;
        let tail = self.scan(stripes, mark)?;
        let stale: Vec<_> = stripes.index()?.into_iter().filter(|slot| slot.offset > tail.offset).collect();
        if !stale.is_empty() {
            stale.into_iter().for_each(|slot| stripes.remove_from_index(slot));
            stripes.sync_marks().map_err(failed)?;
        }
        // After a failed sync the kernel calls pages clean that never reached the disk, so another sync alone
        // would prove nothing. Writing them again makes it mean something.
        if self.journal.state().rewrite().load(SeqCst) != 0 {
            let mut reader = StripeReader { stripes: stripes.clone(), range: mark.offset..tail.offset };
            let mut buffer = vec![0; 1 << 16];
            while let (offset, count @ 1..) = (reader.range.start, reader.read(&mut buffer).map_err(failed)?) {
                stripes.write(offset, &buffer[..count]);
            }
            self.journal.state().rewrite().store(0, SeqCst);
        }
        self.publish(mark, tail)
    }

    /// The end of what a segment's files hold.
    pub(super) fn end_of(&self, stripes: &Arc<Stripes>) -> Result<Cursor> {
        self.scan(stripes, stripes.mark()?)
    }

    fn publish(&self, synced: Cursor, tail: Cursor) -> Result<()> {
        let state = self.journal.state();
        let _syncing = state.sync_mutex().lock()?;
        state.synced().set(synced);
        state.tail().set(tail);
        Ok(())
    }

    /// The end of the valid records that follow `tail`.
    fn scan(&self, stripes: &Arc<Stripes>, mut tail: Cursor) -> Result<Cursor> {
        let segment = &stripes.segment;
        let input = StripeReader { stripes: stripes.clone(), range: tail.offset..segment.capacity_bytes };
        let mut decoder = Decoder::new(input, segment.salt, self.journal.folder());
        let mut position = tail.position(segment.history);
        loop {
            let found = decoder.next().and_then(|found| match found {
                Found::Record if decoder.header.kind == kind::TRANSACTION => {
                    decoder.header.advance(&mut position).map(|()| true)
                }
                _ => Ok(false),
            });
            match found {
                Ok(true) => tail = tail.after(&decoder.header),
                Err(error) if matches!(error.kind(), ErrorKind::Failed | ErrorKind::Unsupported) => {
                    return Err(error.within(format_args!("logset {}", stripes.number)));
                }
                Ok(false) | Err(_) => return Ok(tail),
            }
        }
    }
}
