//! A draft that is built from a snapshot in the input, and then becomes the copy or replaces its pages.

use std::path::Path;

use super::{Kept, Method, Replica};
use crate::base::meter::Meter;
use crate::base::{Result, fail};
use crate::change::pages::{Access, PageChanges, SourceFile};
use crate::change::{Change, Changes, Transaction};
use crate::sqlite::apply::draft::Draft;
use crate::sqlite::apply::exact::beside::Slot;
use crate::sqlite::apply::exact::rebuild::{Rebuild, Step};
use crate::sqlite::apply::exact::target::ExactTarget;
use crate::sqlite::apply::position::AppliedPosition;
use crate::sqlite::format::exact::JOURNAL_MODE;
use crate::sqlite::{OWN_PREFIX, ask_all, open_any_schema, restrict};

/// A transfer may be building many drafts.
const DELTAS_MAX_BYTES: usize = 16 << 20;

pub(super) struct Fresh {
    pub(super) draft: Draft,
    pub(super) rebuild: Rebuild,
    pub(super) applied: AppliedPosition,
    /// It is whole, and has every transaction that the copy has.
    pub(super) leads: bool,
}

impl Replica {
    pub(super) fn note_drops(&mut self, changes: Changes<'_>) -> Result<()> {
        for change in changes {
            match change? {
                Change::Drop(object) | Change::Alter { before: object, .. } => {
                    self.dropped.extend([object.name.to_ascii_lowercase()])
                }
                // Rows would have emptied the copy too.
                Change::Base(_) => return table_names(&self.path).map(|names| self.dropped.extend(names)),
                _ => {}
            }
        }
        Ok(())
    }

    /// Gives the draft a transaction, and says whether it now leads. It can once it `is_level` with the copy.
    pub(super) fn feed(&mut self, transaction: &Transaction<'_>, step: &Step<'_>, is_level: bool) -> Result<bool> {
        let source = step.pages.and_then(|pages| pages.source);
        let starts_snapshot = step.pages.is_some_and(PageChanges::starts_snapshot);
        if let Some(source) = source.filter(|_| self.fresh.is_none() && starts_snapshot) {
            // A draft by rows has the name that this one needs.
            self.settle()?;
            let applied = AppliedPosition {
                position: transaction.position,
                source: source.path.to_owned(),
                time: transaction.time,
            };
            let (draft, rebuild) =
                (Draft::create(&self.path, source.access.mode)?, Rebuild::new(DELTAS_MAX_BYTES, Meter::unseen()));
            self.fresh = Some(Fresh { draft, rebuild, applied, leads: false });
        }
        let Some(fresh) = &mut self.fresh else { return Ok(false) };
        if let Some(SourceFile { access, folder, .. }) = source {
            // A copy has yet to take later transactions, so its owner may write it.
            fresh.draft.set_access(Access { mode: access.mode | 0o600, ..access }, folder);
        }
        let outcome = fresh.rebuild.take(&fresh.draft.file, step);
        (fresh.applied.position, fresh.applied.time) = (transaction.position, transaction.time);
        fresh.leads = is_level && fresh.rebuild.chain.is_some_and(|chain| chain.is_whole());
        let leads = fresh.leads;
        self.fresh.take_if(|fresh| fresh.rebuild.chain.is_none());
        if leads {
            (self.waits_at, self.refusal) = (None, None);
        }
        outcome.map(|()| leads).map_err(|error| error.within(self.path.display()))
    }

    pub(super) fn publish(&mut self, Fresh { draft, mut rebuild, applied, .. }: Fresh) -> Result<Slot> {
        let slot = Slot::new(applied, rebuild.finish(&draft.file)?.state);
        if self.terms.method != Method::Pages {
            draft.file.write_at(&[2, 2], JOURNAL_MODE.start as u64)?;
        }
        if self.kept.is_none() && !self.path.exists() {
            draft.give_owner(&slot.put(&self.path)?)?;
            if draft.publish(&self.path)? {
                return Ok(slot);
            }
        }
        let kept = self
            .kept
            .take()
            .map(|kept| if let Kept::Pages(target) = kept { Some(target.slot().clone()) } else { None });
        match &kept {
            Some(Some(_)) => {}
            Some(None) => self.check_no_table_is_lost(&draft)?,
            // A reader that came early has made an empty database, and may have it open.
            None if table_names(&self.path)?.is_empty() => {}
            None => fail!(Foreign, "it was created by something else during the transfer, and was left as it is"),
        }
        restrict(&self.path, draft.mode);
        ExactTarget::replace(&self.path, kept.flatten().as_ref(), &draft.file, slot, &self.stop)
    }

    /// A copy by rows may have been given tables of its own.
    fn check_no_table_is_lost(&mut self, draft: &Draft) -> Result<()> {
        self.dropped.extend(table_names(&draft.file.path)?);
        match table_names(&self.path)?.into_iter().find(|name| !self.dropped.contains(name)) {
            Some(name) => fail!(
                Fork,
                "its table {name} is not in the source, and pages would remove it; drop it, or copy it afresh"
            ),
            None => Ok(()),
        }
    }
}

/// In lower case. The definitions are not read, since pages copy those that cannot be.
fn table_names(path: &Path) -> Result<Vec<String>> {
    if !path.exists() {
        return Ok(Vec::new());
    }
    let query = "SELECT name FROM sqlite_schema WHERE type = 'table' AND rootpage > 0";
    let mut names = ask_all(&open_any_schema(path)?, query, [], |row| {
        Ok(String::from_utf8_lossy(row.get_ref(0)?.as_bytes()?).to_ascii_lowercase())
    })?;
    names.retain(|name| !name.starts_with("sqlite_") && !name.starts_with(OWN_PREFIX));
    Ok(names)
}
