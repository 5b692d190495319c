//! `sql DATABASE STATEMENTS` runs SQL and prints the rows. It is the application in `scripts/quickstart`, and uses
//! nothing of rollforward.

use anyhow::{Result, bail};
use rusqlite::fallible_iterator::FallibleIterator;
use rusqlite::types::ValueRef;
use rusqlite::{Batch, Connection};

fn show(value: ValueRef<'_>) -> String {
    match value {
        ValueRef::Null => "NULL".to_owned(),
        ValueRef::Integer(number) => number.to_string(),
        ValueRef::Real(number) => format!("{number:?}"),
        ValueRef::Text(bytes) | ValueRef::Blob(bytes) => bytes.escape_ascii().to_string(),
    }
}

fn main() -> Result<()> {
    let [_, database, statements] = &std::env::args().collect::<Vec<_>>()[..] else {
        bail!("usage: sql DATABASE STATEMENTS")
    };
    let connection = Connection::open(database)?;
    let mut batch = Batch::new(&connection, statements);
    while let Some(mut statement) = batch.next()? {
        let (columns, mut rows) = (statement.column_count(), statement.raw_query());
        while let Some(row) = rows.next()? {
            println!("{}", (0..columns).map(|index| show(row.get_ref_unwrap(index))).collect::<Vec<_>>().join(" | "));
        }
    }
    Ok(())
}
