//! Work blocks: which did not finish, what depends on them, and which span databases.
//!
//! A *unit* of work is a block, or a transaction outside any. It is named by its first transaction.

use std::collections::btree_map::{BTreeMap, Entry};
use std::path::{Path, PathBuf};

use foldhash::HashMap;

use super::control::Control;
use super::touch::for_each_touch;
use crate::base::stored::checksum;
use crate::base::{Result, fail};
use crate::change::{Change, Mark, Seq, Transaction};
use crate::replicate::part::{FilePart, parts};

/// Says whether a part belongs to the databases of this run.
pub(super) type Scope<'a> = &'a dyn Fn(&FilePart<'_>) -> bool;

pub(super) fn unit(transaction: &Transaction<'_>) -> Result<Seq> {
    Ok(transaction.origin()?.block.unwrap_or(transaction.position.seq))
}

const ROLLED_BACK: &str = " was rolled back in ";

/// The text of the mark that ends a block from outside, as far as one database is concerned.
pub(super) fn rolled_back(block: Seq, database: &Path) -> String {
    format!("{block}{ROLLED_BACK}{}", database.display())
}

#[derive(Default)]
struct Block {
    text: String,
    is_aborted: bool,
    /// The files of this run that it has changed, and that have not been rolled back.
    files: Vec<PathBuf>,
}

/// The blocks that are unfinished so far.
pub(super) struct Blocks {
    keeps_aborted: bool,
    unfinished: BTreeMap<Seq, Block>,
}

impl Blocks {
    pub(super) fn new(control: &Control) -> Self {
        Self { keeps_aborted: control.keeps_aborted, unfinished: BTreeMap::new() }
    }

    pub(super) fn note(&mut self, transaction: &Transaction<'_>, is_ours: Scope<'_>) -> Result<()> {
        let (id, parts) = (transaction.origin()?.block, parts(transaction)?);
        if parts.iter().any(|part| part.is_sqlite) {
            return Ok(());
        }
        for (id, part) in
            parts.iter().filter(|part| is_ours(part) && part.as_base().is_none()).filter_map(|part| Some((id?, part)))
        {
            let files = &mut self.unfinished.entry(id).or_default().files;
            if !files.iter().any(|file| file == part.path) {
                files.push(part.path.to_owned());
            }
        }
        for change in transaction.changes() {
            match (change?, id) {
                (Change::Mark(Mark::BlockBegin, text), _) => {
                    self.unfinished.entry(transaction.position.seq).or_default().text = text.to_owned()
                }
                (Change::Mark(Mark::BlockAbort, _), Some(id)) if !self.keeps_aborted => {
                    self.unfinished.entry(id).or_default().is_aborted = true
                }
                (Change::Mark(Mark::BlockEnd | Mark::BlockAbort, _), Some(id)) => drop(self.unfinished.remove(&id)),
                (Change::Mark(Mark::BlockEnd, text), None) => self.note_rollback(text),
                _ => {}
            }
        }
        Ok(())
    }

    fn note_rollback(&mut self, text: &str) {
        let Some((Ok(id), database)) = text.split_once(ROLLED_BACK).map(|(id, path)| (id.parse().map(Seq), path))
        else {
            return;
        };
        let Some(block) = self.unfinished.get_mut(&id) else { return };
        block.files.retain(|file| !Path::new(&*file.to_string_lossy()).starts_with(database));
        if block.files.is_empty() {
            self.unfinished.remove(&id);
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.unfinished.is_empty()
    }

    /// The first block that has changed these databases, and has neither ended nor been aborted.
    pub(super) fn first_open(&self) -> Option<Seq> {
        self.unfinished.iter().find(|(_, block)| !block.is_aborted && !block.files.is_empty()).map(|(id, _)| *id)
    }
}

/// The units that are left out, each with the reason.
#[derive(Default)]
pub(super) struct Suppression {
    pub(super) units: BTreeMap<Seq, Cause>,
    /// Restated bases that hold suppressed work.
    restatements: Vec<Seq>,
}

#[derive(Clone, Debug)]
pub(super) enum Cause {
    Unended(String),
    Aborted(String),
    /// It changed something that this unit had changed before.
    DependsOn(Seq),
}

impl std::fmt::Display for Cause {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (text, fate) = match self {
            Self::Unended(text) => (text, "never ended"),
            Self::Aborted(text) => (text, "was aborted"),
            Self::DependsOn(unit) => return write!(formatter, "it depends on the records of transaction {unit}"),
        };
        if text.is_empty() {
            write!(formatter, "the work block {fate}")
        } else {
            write!(formatter, "the work block '{text}' {fate}")
        }
    }
}

/// What suppressed work has changed in one file, and which unit did.
#[derive(Default)]
struct Taint {
    records: HashMap<u64, Seq>,
    /// It created or removed the file.
    whole: Option<Seq>,
}

impl Suppression {
    /// The blocks that `control` does not keep.
    pub(super) fn of_blocks<'a>(
        transactions: impl Iterator<Item = Transaction<'a>>,
        control: &Control,
        is_ours: &dyn Fn(&FilePart<'_>, Seq) -> bool,
    ) -> Result<Self> {
        let mut blocks = Blocks::new(control);
        for transaction in transactions {
            blocks.note(&transaction, &|part| is_ours(part, transaction.position.seq))?;
        }
        let wanted = blocks
            .unfinished
            .into_iter()
            .filter(|(_, block)| !block.files.is_empty() && (block.is_aborted || !control.keeps_unended));
        let cause =
            |block: Block| if block.is_aborted { Cause::Aborted(block.text) } else { Cause::Unended(block.text) };
        Ok(Self { units: wanted.map(|(id, block)| (id, cause(block))).collect(), restatements: Vec::new() })
    }

    /// Adds whatever changed a record after suppressed work had. A block goes whole, so its earlier transactions
    /// may draw in more, and the search is repeated.
    pub(super) fn add_dependents<'a, I: Iterator<Item = Transaction<'a>>>(
        &mut self,
        transactions: impl Fn() -> I,
        is_ours: &dyn Fn(&FilePart<'_>, Seq) -> bool,
    ) -> Result<()> {
        let mut is_due = !self.units.is_empty();
        while std::mem::take(&mut is_due) {
            let mut taints = HashMap::<PathBuf, Taint>::default();
            self.restatements.clear();
            for transaction in transactions() {
                let (seq, unit) = (transaction.position.seq, unit(&transaction)?);
                let mut ours = parts(&transaction)?;
                ours.retain(|part| !part.is_sqlite && is_ours(part, seq));
                for part in &ours {
                    match part.as_base() {
                        Some(true) if taints.contains_key(part.path) => self.restatements.push(seq),
                        Some(false) => drop(taints.remove(part.path)),
                        _ => {}
                    }
                }
                if let Entry::Vacant(place) = self.units.entry(unit) {
                    let is_near = ours.iter().any(|part| taints.contains_key(part.path));
                    let Some(cause) = is_near.then(|| dependency(&transaction, &taints)).transpose()?.flatten() else {
                        continue;
                    };
                    place.insert(Cause::DependsOn(cause));
                    is_due |= unit != seq;
                }
                for_each_touch(&transaction, |entry, touch| {
                    if ours.iter().any(|part| part.path == entry.path) {
                        let taint = taints.entry(entry.path.to_owned()).or_default();
                        match (touch, entry.change) {
                            (Some(touch), _) => drop(taint.records.insert(touch.key, unit)),
                            (None, Change::ClearFile) => {}
                            (None, _) => taint.whole = Some(unit),
                        }
                    }
                    Ok(())
                })?;
            }
        }
        Ok(())
    }

    /// Why a transaction is left out, if it is. A base is never part of the block in which it happened to be taken.
    pub(super) fn cause(&self, transaction: &Transaction<'_>) -> Result<Option<&Cause>> {
        if self.units.is_empty() {
            return Ok(None);
        }
        let Some(cause) = self.units.get(&unit(transaction)?) else { return Ok(None) };
        Ok(parts(transaction)?.iter().all(|part| part.as_base().is_none()).then_some(cause))
    }

    pub(super) fn leaves_out(&self, transaction: &Transaction<'_>) -> Result<bool> {
        Ok(self.cause(transaction)?.is_some() || self.restatements.binary_search(&transaction.position.seq).is_ok())
    }

    /// The same for any two that leave out the same units up to `last`.
    pub(super) fn digest(&self, last: Seq) -> u64 {
        checksum(&self.units.range(..=last).flat_map(|(unit, _)| unit.0.to_le_bytes()).collect::<Vec<_>>())
    }

    /// The marks that tell later runs that the unfinished blocks are no longer in `database`.
    pub(super) fn marks(&self, database: &Path) -> Vec<String> {
        let blocks = self.units.iter().filter(|(_, cause)| !matches!(cause, Cause::DependsOn(_)));
        blocks.map(|(block, _)| rolled_back(*block, database)).collect()
    }
}

fn dependency(transaction: &Transaction<'_>, taints: &HashMap<PathBuf, Taint>) -> Result<Option<Seq>> {
    let mut found = None;
    for_each_touch(transaction, |entry, touch| {
        if let Some(taint) = taints.get(entry.path).filter(|_| found.is_none()) {
            found = taint.whole.or_else(|| match touch {
                Some(touch) => taint.records.get(&touch.key).copied(),
                None => taint.records.values().min().copied(),
            });
        }
        Ok(())
    })?;
    Ok(found)
}

/// Refuses work that changes both a database of this run and a file outside them.
#[derive(Default)]
pub(super) struct Wholeness(HashMap<Seq, [Option<PathBuf>; 2]>);

impl Wholeness {
    /// `side` says whether a part is taken (`Some(true)`), or is outside the databases (`Some(false)`).
    /// The parts that are noted under one `unit` count together.
    pub(super) fn note(
        &mut self,
        transaction: &Transaction<'_>,
        unit: Seq,
        side: impl Fn(&FilePart<'_>) -> Option<bool>,
    ) -> Result<()> {
        let (parts, mut sides) = (parts(transaction)?, self.0.remove(&unit).unwrap_or_default());
        for part in parts.iter().filter(|part| !part.is_sqlite && part.as_base().is_none()) {
            if let Some(is_taken) = side(part) {
                sides[usize::from(is_taken)].get_or_insert_with(|| part.path.to_owned());
            }
        }
        let is_block = unit != transaction.position.seq;
        if let [Some(outside), Some(inside)] = &sides {
            fail!(
                Trouble,
                "{} {unit} changes both {} and {}, and only the first is in a database that was named; name both, or use CONTROL NOMDBX",
                if is_block { "the work block that began at transaction" } else { "transaction" },
                inside.display(),
                outside.display()
            );
        }
        let is_end =
            matches!(transaction.changes().next(), Some(Ok(Change::Mark(Mark::BlockEnd | Mark::BlockAbort, _))));
        if is_block && !is_end {
            self.0.insert(unit, sides);
        }
        Ok(())
    }
}
