//! The changes that take a transaction back.

use super::codec::malformed;
use super::{Builder, Change, Changes, NewFile, Record, Row, Transaction, undecoded};
use crate::base::{Result, fail};

impl Transaction<'_> {
    /// Adds to `builder` the changes that lead from the state after this transaction to the state before it.
    ///
    /// Steps are reversed. The rows of one table and the records of one file are a net change and keep their
    /// order, so the memory needed does not grow with their number. Marks, and bases that only repeat the
    /// previous state, change nothing and have no inverse.
    #[doc(hidden)]
    pub fn invert_into(&self, builder: &mut Builder) -> Result<()> {
        match self.database()? {
            Some((_, changes)) if changes.base().is_some_and(|base| base.is_restatement) => Ok(()),
            Some(_) => self.invert_rows(builder),
            None => self.invert_records(builder),
        }
    }

    fn refuse_base<T>(&self) -> Result<T> {
        fail!(Usage, "transaction {} is a base, which does not say what was there before it", self.position.seq)
    }

    fn invert_rows(&self, builder: &mut Builder) -> Result<()> {
        let mut changes = self.changes().with_stored();
        let mut database = None;
        let mut steps: Vec<(_, Change<'_>, Changes<'_>)> = Vec::new();
        while let Some(change) = changes.next() {
            match change? {
                Change::Row(_) => {}
                Change::Database(named) => database = Some(named),
                step => steps.push((database.clone().ok_or_else(malformed)?, step, changes.clone())),
            }
        }
        let mut named = None;
        for (database, step, rest) in steps.into_iter().rev() {
            if named.replace(database.path) != Some(database.path) {
                builder.push(&Change::Database(database))?;
            }
            let has_rows = matches!(step, Change::Table(_));
            builder.push(&match step {
                Change::Base(_) => return self.refuse_base(),
                Change::Undecoded { table } => {
                    return Err(undecoded(table).within(format_args!("transaction {}", self.position.seq)));
                }
                Change::Create(object) => Change::Drop(object),
                Change::Drop(object) => Change::Create(object),
                Change::Alter { before, after } => Change::Alter { before: after, after: before },
                Change::Pragma { name, before, after } => Change::Pragma { name, before: after, after: before },
                unchanged => unchanged,
            })?;
            for change in rest.take_while(|_| has_rows) {
                let Change::Row(Row { rowid, before, after }) = change? else { break };
                builder.push(&Change::Row(Row { rowid, before: after, after: before }))?;
            }
        }
        Ok(())
    }

    fn invert_records(&self, builder: &mut Builder) -> Result<()> {
        let (mut changes, mut parts) = (self.changes(), Vec::new());
        while let Some((path, previous)) = changes.next_file()? {
            parts.push((path, previous, changes.clone()));
        }
        for (path, previous, part) in parts.into_iter().rev() {
            let whole = match part.clone().next_in_file()? {
                Some(Change::CreateFile(new)) if new.is_restatement => continue,
                Some(Change::CreateFile(new)) if new.is_base => return self.refuse_base(),
                Some(Change::CreateFile(new)) => Some(Change::DeleteFile(new.spec)),
                Some(Change::DeleteFile(spec)) => {
                    Some(Change::CreateFile(NewFile { source: path, is_base: false, is_restatement: false, spec }))
                }
                _ => None,
            };
            builder.push(&Change::File { path, previous })?;
            whole.iter().try_for_each(|change| builder.push(change))?;
            let is_removal = matches!(whole, Some(Change::DeleteFile(_)));
            // What was written after a clearing goes before what the clearing took comes back.
            let (mut written, mut removed) = (part.clone(), part);
            while let Some(change) = written.next_in_file()? {
                match change {
                    Change::Record(Record { key, after: Some(value), .. }) if is_removal => {
                        builder.push(&Change::Removed { key, value })?
                    }
                    Change::Record(Record { key, before, after }) => {
                        builder.push(&Change::Record(Record { key, before: after, after: before }))?
                    }
                    _ => {}
                }
            }
            while let Some(change) = removed.next_in_file()? {
                if let Change::Removed { key, value } = change {
                    builder.push(&Change::Record(Record { key, before: None, after: Some(value) }))?;
                }
            }
        }
        Ok(())
    }
}
