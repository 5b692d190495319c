//! The pages that commits outside WAL mode have changed, as their rollback journals name them.
//!
//! Each such commit adds one to the header's change counter, so the journals show whether they account for all commits.
//! One that is removed at the end of its transaction can be read at leisure. One that is emptied in place must be read
//! while its commit is being written.

use std::time::{Duration, Instant};

use super::companions::{Companions, Journals};
use crate::base::os::lock::Mode;
use crate::base::os::watch;
use crate::base::{NamedFile, Result};
use crate::sqlite::READER_BYTE;
use crate::sqlite::format::pages::{Header, PageSet};
use crate::sqlite::format::rollback::{self, JournalHeader};

/// With more names than this, the whole file is read.
const NAMES_MAX: usize = 1 << 20;
/// A journal that ends unseen for longer may have been rolled back, and followed by another commit.
const UNSEEN_MAX: Duration = Duration::from_millis(10);

/// What one journal names.
struct Named {
    /// The change counter before the transaction, if it changed the header.
    counter: Option<u32>,
    /// The size of the database before it. Later pages are not named.
    count: u32,
    pages: Vec<u32>,
}

impl Named {
    fn read(file: &NamedFile, header: JournalHeader) -> Result<Option<Self>> {
        let mut named = Self { counter: None, count: header.count, pages: Vec::new() };
        let is_whole = header.visit(file, |number, page| {
            if number == 1 {
                named.counter = Header::parse(page).ok().map(|header| header.change_counter);
            }
            if named.pages.len() <= NAMES_MAX {
                named.pages.extend(rollback::freelist_leaves(page, header.count).chain([number]));
            }
            Ok(())
        })?;
        Ok(is_whole.then_some(named))
    }

    /// Whether its commit gives the database this change counter.
    fn leads_to(&self, counter: Option<u32>) -> bool {
        self.counter.is_some_and(|before| Some(before.wrapping_add(1)) == counter)
    }
}

/// A journal that was live at the last look.
struct Open {
    file: NamedFile,
    header: JournalHeader,
    /// Its writer may have died, and then another rolls it back.
    may_be_hot: bool,
    seen_at: Instant,
    /// The database's change counter when the journal was last read, and what it named if it was complete.
    read_at: Option<u32>,
    named: Option<Named>,
}

/// The pages that may have changed: these, and all after the first `count`.
pub(super) struct Changed {
    pub(super) pages: PageSet,
    pub(super) count: u32,
}

#[derive(Default)]
pub(super) struct Trail {
    /// The change counter from which the trail is unbroken.
    pub(super) start: Option<u32>,
    journals: Vec<Named>,
    open: Option<Open>,
}

impl Trail {
    pub(super) fn is_awaiting_commit(&self) -> bool {
        self.open.as_ref().is_some_and(|open| open.named.is_some() && !open.may_be_hot)
    }

    pub(super) fn update(&mut self, companions: &Companions, database: &NamedFile) -> Result<()> {
        // A journal that has ended is judged by the events up to then.
        let live = self.open.as_ref().map(|open| JournalHeader::read(&open.file)).transpose()?.flatten();
        let counter = Header::peek(database).map(|header| header.change_counter);
        watch::flush();
        let Journals { removed, has_lost_one, has_closed } = companions.take_journals()?;
        let mut is_whole = !has_lost_one;
        for (file, left) in &removed {
            // One that never became live changed nothing. One that was rolled back stands for no commit.
            if let Some(header) = JournalHeader::read(file)? {
                let named = Named::read(file, header)?;
                self.journals.extend(
                    named.map(|named| Named { counter: named.counter.filter(|_| named.leads_to(*left)), ..named }),
                );
            }
        }
        if let Some(mut open) = self.open.take() {
            open.may_be_hot |= has_closed;
            let has_committed = !open.may_be_hot
                && open.seen_at.elapsed() < UNSEEN_MAX
                && open.named.as_ref().is_some_and(|named| named.leads_to(counter));
            if live == Some(open.header) {
                open.seen_at = Instant::now();
                self.open = open.file.is_in_place().then_some(open);
            } else if has_committed && database.holder(READER_BYTE)? == Mode::Exclusive {
                // Under exclusive locking, later commits leave the counter alone.
                self.open = Some(open);
            } else {
                is_whole &= has_committed;
                self.journals.extend(open.named.filter(|_| has_committed));
            }
        }
        if self.open.is_none()
            && let Some(file) = companions.journal()?
            && let Some(header) = JournalHeader::read(&file)?
        {
            let may_be_hot = has_closed || self.start.is_none();
            self.open = Some(Open { file, header, may_be_hot, seen_at: Instant::now(), read_at: None, named: None });
        }
        if let Some(open) = self.open.as_mut().filter(|open| open.named.is_none()) {
            // The header is written only once the journal is complete.
            if std::mem::replace(&mut open.read_at, counter) != counter {
                open.named = Named::read(&open.file, open.header)?.filter(|named| named.leads_to(counter));
            }
        }
        if !is_whole || self.journals.iter().map(|named| 1 + named.pages.len()).sum::<usize>() > NAMES_MAX {
            (self.start, self.journals) = (None, Vec::new());
        }
        Ok(())
    }

    /// What has changed on the way to this change counter, if that is known. The trail goes on from there.
    pub(super) fn take(&mut self, counter: u32) -> Option<Changed> {
        let counters: PageSet = self.journals.iter().filter_map(|named| named.counter).collect();
        let is_unbroken = |start: &u32| *start < counter && (*start..counter).all(|step| counters.contains(&step));
        let changed = self.start.replace(counter).filter(is_unbroken).map(|_| Changed {
            pages: self.journals.iter().flat_map(|named| &named.pages).copied().collect(),
            count: self.journals.iter().map(|named| named.count).min().unwrap_or(0),
        });
        self.journals.retain(|named| named.counter.is_some_and(|before| before >= counter));
        changed
    }
}
