//! The changes that take a transaction back.

use super::codec::malformed;
use super::{Builder, Change, Changes, Row, Transaction};
use crate::error::{Result, fail};

impl Transaction<'_> {
    /// Adds to `builder` the changes that lead from the state after this transaction to the state before it.
    ///
    /// Steps are reversed. The rows of one table are a net change and keep their order, so the memory needed
    /// does not grow with their number.
    #[doc(hidden)]
    pub fn invert_into(&self, builder: &mut Builder) -> Result<()> {
        let mut changes = self.changes();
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
                Change::Base(_) => fail!(Usage, "transaction {} is a base, which cannot be undone", self.position.seq),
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
}
