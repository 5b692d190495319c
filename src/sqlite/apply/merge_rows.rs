//! Merging the rows of one table: each is found by its key, and checked against its before image.
//!
//! As for an exact copy, a row that needs a unique value which another has yet to give up is taken out at once and
//! put in at the end. What is still in its way then is a conflict.

use std::path::Path;

use rusqlite::Connection;

use super::computed::Computed;
use super::keyed::{Found, Keyed};
use super::rows::RowWriter;
use crate::base::{Error, ErrorKind, Result, error, fail};
use crate::change::{Builder, Change, Changes, Row, Table, Value};

const TRIES_MAX: usize = 3;

/// Why a row cannot be merged.
pub(crate) enum Obstacle<'a> {
    /// The row to update or delete is not here.
    Missing,
    /// It is here, with other values than the before image.
    Changed(&'a [Value<'a>]),
    /// This other row has its key or one of its unique values.
    Taken(&'a [Value<'a>]),
    /// The table is missing, has other columns, or has a constraint that the row breaks.
    Unfit(&'a Error),
}

pub(crate) struct Clash<'a> {
    pub(crate) connection: &'a Connection,
    /// The other node's table and its change.
    pub(crate) table: &'a Table<'a>,
    pub(crate) row: &'a Row<'a>,
    pub(crate) obstacle: Obstacle<'a>,
    /// The table here, to which an obstacle's values belong.
    pub(crate) local: Option<&'a Keyed>,
}

pub(crate) enum Remedy {
    Skip,
    /// Not for [`Obstacle::Unfit`].
    Overwrite,
    /// Merge this change instead.
    Retry(Row<'static>),
}

/// Decides each clash. An error ends the merge.
pub(crate) type Referee<'r> = dyn FnMut(&Clash<'_>) -> Result<Remedy> + 'r;

pub(crate) struct RowMerger<'a> {
    pub(crate) connection: &'a Connection,
    computed: &'a Computed,
    table: &'a Table<'a>,
    /// The table here, and the place in it of each of the other node's columns.
    fit: Result<(&'a mut Keyed, Vec<usize>)>,
    /// Only the key and the changed columns are checked and written.
    pub(crate) is_narrow: bool,
    written: &'a mut Builder,
    is_named: bool,
    spool_folder: &'a Path,
    /// For each row that waits: the other node's table and change, and then the table and the change here.
    waiting: Option<Builder>,
}

impl<'a> RowMerger<'a> {
    pub(super) fn new(
        connection: &'a Connection,
        computed: &'a Computed,
        table: &'a Table<'a>,
        keyed: Option<&'a mut Keyed>,
        written: &'a mut Builder,
        spool_folder: &'a Path,
    ) -> Self {
        let fit = keyed.ok_or_else(|| error!(Fork, "there is no table {} here", table.name)).and_then(|keyed| {
            keyed.places(table.columns.iter().map(|column| column.name.as_ref())).map(|places| (keyed, places))
        });
        Self {
            connection,
            computed,
            table,
            fit,
            is_narrow: false,
            written,
            is_named: false,
            spool_folder,
            waiting: None,
        }
    }

    /// The virtual table whose data this table holds.
    pub(crate) fn owner(&self) -> Option<&str> {
        self.fit.as_ref().ok()?.0.owner.as_deref()
    }

    fn fit(&self) -> Result<(&Keyed, &[usize])> {
        self.fit.as_ref().map(|(keyed, places)| (&**keyed, &places[..])).map_err(Error::clone)
    }

    fn ask(&self, referee: &mut Referee<'_>, row: &Row<'_>, obstacle: Obstacle<'_>) -> Result<Remedy> {
        let local = self.fit().ok().map(|(keyed, _)| keyed);
        referee(&Clash { connection: self.connection, table: self.table, row, obstacle, local })
    }

    /// Writes a row of the table here. False if a unique value is in the way.
    fn write(&mut self, row: &Row<'_>) -> Result<bool> {
        let (keyed, _) = self.fit.as_mut().map_err(|error| error.clone())?;
        let is_written =
            RowWriter::new(self.connection, self.computed, &mut keyed.prepared, keyed.encoding, self.spool_folder)
                .write_one(row)?;
        if is_written && row.before != row.after {
            if !std::mem::replace(&mut self.is_named, true) {
                self.written.push_table(keyed.table())?;
            }
            self.written.push_row(row)?;
        }
        Ok(is_written)
    }

    fn insert(&mut self, values: &[Value<'_>], preferred_rowid: i64) -> Result<bool> {
        let rowid = self.fit()?.0.new_rowid(self.connection, values, preferred_rowid)?;
        self.write(&Row { rowid, before: None, after: Some(values.iter().map(Value::borrowed).collect()) })
    }

    fn delete(&mut self, Found { rowid, values }: Found) -> Result<()> {
        self.write(&Row { rowid, before: Some(values), after: None }).map(drop)
    }

    /// The other node's values as a row of the table here.
    fn widen<'v>(&self, values: &'v [Value<'_>]) -> Result<Vec<Value<'v>>> {
        let (keyed, places) = self.fit()?;
        let mut wide = match places.len() == keyed.table().columns.len() {
            true => vec![Value::Null; places.len()],
            false => keyed.prepared.layout.defaults(),
        };
        places.iter().zip(values).for_each(|(&place, value)| wide[place] = value.borrowed());
        Ok(wide)
    }

    /// The images may have stored generated values after the table's columns.
    pub(crate) fn merge(&mut self, row: &Row<'_>, referee: &mut Referee<'_>) -> Result<()> {
        self.computed.offer(self.table, row.after.as_deref().unwrap_or_default());
        let (row, mut retry) = (&*row.narrowed(self.table), None);
        for _ in 0..TRIES_MAX {
            match self.attempt(retry.as_ref().unwrap_or(row), referee)? {
                Some(Remedy::Retry(other)) => retry = Some(other),
                _ => return Ok(()),
            }
        }
        Err(self.tried_too_often())
    }

    fn tried_too_often(&self) -> Error {
        error!(Fork, "a row of table {} was tried {TRIES_MAX} times at the exit's request, in vain", self.table.name)
    }

    /// Gives the remedy that kept the row from being written, if one did.
    fn attempt(&mut self, row: &Row<'_>, referee: &mut Referee<'_>) -> Result<Option<Remedy>> {
        let (keyed, places) = match self.fit() {
            Ok(fit) => fit,
            Err(error) => return self.ask(referee, row, Obstacle::Unfit(&error)).map(Some),
        };
        let matters = |index: usize| {
            let images = row.before.as_ref().zip(row.after.as_ref());
            !self.is_narrow || images.is_some_and(|(before, after)| before[index] != after[index])
        };
        let mut found = None;
        if let Some(before) = &row.before {
            found = keyed.find(self.connection, &self.widen(before)?, places, row.rowid)?;
            let differs = |found: &Found| {
                (0..places.len()).any(|index| matters(index) && found.values[places[index]] != before[index])
            };
            let obstacle = match &found {
                None => Some(Obstacle::Missing),
                Some(found) => differs(found).then_some(Obstacle::Changed(&found.values)),
            };
            match obstacle.map(|obstacle| self.ask(referee, row, obstacle)).transpose()? {
                None | Some(Remedy::Overwrite) => {}
                remedy => return Ok(remedy),
            }
        }
        let local = match (&found, &row.after) {
            (None, None) => return Ok(None),
            (None, Some(after)) => {
                let after = self.widen(after)?;
                Row { rowid: keyed.new_rowid(self.connection, &after, row.rowid)?, before: None, after: Some(after) }
            }
            (Some(found), after) => {
                let before: Vec<_> = found.values.iter().map(Value::borrowed).collect();
                let after = after.as_ref().map(|after| {
                    let mut merged = before.clone();
                    let changed = (0..places.len()).filter(|&index| matters(index));
                    changed.for_each(|index| merged[places[index]] = after[index].borrowed());
                    merged
                });
                Row { rowid: found.rowid, before: Some(before), after }
            }
        };
        match self.write(&local) {
            Ok(true) => Ok(None),
            Ok(false) => self.put_off(row, &local).map(|()| None),
            Err(error) if error.kind() == ErrorKind::Fork => self.ask(referee, row, Obstacle::Unfit(&error)).map(Some),
            Err(error) => Err(error),
        }
    }

    fn put_off(&mut self, row: &Row<'_>, local: &Row<'_>) -> Result<()> {
        self.write(&Row { after: None, ..local.clone() })?;
        let mut waiting = self.waiting.take().unwrap_or_else(|| Builder::new(self.spool_folder));
        for (table, row) in [(self.table, row), (self.fit()?.0.table(), local)] {
            waiting.push_table(table).and_then(|()| waiting.push_row(row))?;
        }
        self.waiting = Some(waiting);
        Ok(())
    }

    pub(crate) fn finish(mut self, referee: &mut Referee<'_>) -> Result<()> {
        for _ in 0..TRIES_MAX {
            let Some(mut waiting) = self.waiting.take() else { return Ok(()) };
            let mut incoming = None;
            for change in Changes::new(waiting.finish()?) {
                let Change::Row(row) = change? else { continue };
                match incoming.take() {
                    None => incoming = Some(row),
                    Some(incoming) => self.put_in(&incoming, &row, referee)?,
                }
            }
        }
        self.waiting.as_ref().map_or(Ok(()), |_| Err(self.tried_too_often()))
    }

    fn put_in(&mut self, row: &Row<'_>, local: &Row<'_>, referee: &mut Referee<'_>) -> Result<()> {
        let after = local.after.as_deref().unwrap_or_default();
        let remedy = loop {
            if self.insert(after, local.rowid)? {
                return Ok(());
            }
            let blocker = self.fit()?.0.blocker(self.connection, after)?;
            match self.ask(referee, row, Obstacle::Taken(&blocker.values))? {
                Remedy::Overwrite => self.delete(blocker)?,
                remedy => break remedy,
            }
        };
        if let Some(before) = &local.before
            && !self.insert(before, local.rowid)?
        {
            let table = self.fit()?.0.table();
            let key = table.describe_key(local.rowid, before);
            fail!(Fork, "the row of table {} with {key} can be neither changed nor left as it was", table.name);
        }
        if let Remedy::Retry(other) = remedy { self.merge(&other, referee) } else { Ok(()) }
    }
}
