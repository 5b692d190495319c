//! What the journal has of a database's pages, and when it gets a new snapshot.
//!
//! Capture adds a snapshot one piece at a time, between commits, and goes on with it after a restart.

use serde::{Deserialize, Serialize};

use crate::change::Seq;
use crate::change::pages::{Access, PageChanges};

/// Replaying a byte of the journal costs about as much as unpacking one of a snapshot. Below this, either is quick.
const AGE_MIN_BYTES: u64 = 16 << 20;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Paging {
    /// How much has been journaled since the last snapshot. `None` if one is needed now.
    age_bytes: Option<u64>,
    /// The transaction in which a snapshot started, and its next piece.
    under_way: Option<(Seq, u32)>,
    /// As last journaled.
    pub(super) access: Option<Access>,
    /// Since the last base, a transaction has said that copies by rows cannot get past it.
    pub(super) needs_pages: bool,
    /// Pages that changed with no transaction of their own. The next one has them whole.
    pub(super) deferred: Vec<u32>,
}

impl Paging {
    /// For a database whose base was declined.
    pub(super) fn without_snapshot() -> Self {
        Self { age_bytes: Some(0), ..Self::default() }
    }

    /// Asks for a new snapshot now.
    pub(super) fn start_again(&mut self) {
        (self.age_bytes, self.under_way) = (None, None);
    }

    /// The piece that is due, for a database of this size.
    pub(super) fn due_piece(&self, size_bytes: u64) -> Option<u32> {
        let is_old = self.age_bytes.is_none_or(|age_bytes| age_bytes >= size_bytes.max(AGE_MIN_BYTES));
        self.under_way.map(|(_, next)| next).or(is_old.then_some(0))
    }

    /// Whether something cannot be restored or copied until a snapshot is whole.
    pub(super) fn is_urgent(&self) -> bool {
        self.age_bytes.is_none()
    }

    /// Notes a transaction. If it ends a snapshot, this gives the transaction in which that started.
    pub(super) fn note(&mut self, seq: Seq, size_bytes: u64, pages: Option<&PageChanges<'_>>) -> Option<Seq> {
        let Some(pages) = pages else {
            *self = Self::default();
            return None;
        };
        self.deferred.clear();
        self.needs_pages |= pages.needs_pages;
        self.access = pages.source.map(|source| source.access).or(self.access);
        self.age_bytes = self.age_bytes.filter(|_| !pages.needs_pages).map(|age_bytes| age_bytes + size_bytes);
        let (first, last) = pages.pieces?;
        let start = if first == 0 { seq } else { self.under_way?.0 };
        if pages.ends_snapshot() {
            (self.age_bytes, self.under_way) = (Some(0), None);
            return Some(start);
        }
        self.under_way = Some((start, last + 1));
        None
    }
}
