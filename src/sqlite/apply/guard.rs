//! Closing a database to an application that knows nothing of the toolkit: triggers that refuse every write.
//!
//! They are not journaled, and do not stop the toolkit, which applies changes with triggers off.

use rusqlite::Connection;

use super::contents::definitions;
use crate::base::Result;
use crate::change::ObjectKind;
use crate::sqlite::{OWN_PREFIX, ask_all, has_prefix, quote};

/// Puts guards on the tables that are there now, or takes all away. The caller holds a transaction open.
pub(crate) fn set(connection: &Connection, is_closed: bool) -> Result<()> {
    let prefix = format!("{OWN_PREFIX}_closed_");
    let triggers = "SELECT name FROM sqlite_schema WHERE type='trigger'";
    for name in ask_all(connection, triggers, [], |row| row.get::<_, String>(0))? {
        if has_prefix(&name, &prefix) {
            connection.execute(&format!("DROP TRIGGER main.{}", quote(&name)), [])?;
        }
    }
    let all = if is_closed { definitions(connection)? } else { Vec::new() };
    for (number, table) in all.iter().enumerate().filter(|(_, found)| found.kind == ObjectKind::Table) {
        if has_prefix(&table.name, "sqlite_") || table.owner(connection, &all)?.is_some() {
            continue;
        }
        for event in ["INSERT", "UPDATE", "DELETE"] {
            let refusal = "SELECT RAISE(ABORT, 'access to this database is disabled; see dbutil')";
            let name = quote(&table.name);
            connection.execute(
                &format!("CREATE TRIGGER {prefix}{number}_{event} BEFORE {event} ON {name} BEGIN {refusal}; END"),
                [],
            )?;
        }
    }
    Ok(())
}
