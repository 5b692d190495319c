//! The SQL that an exit runs on the DBE, and the status that it gets back.

use rusqlite::{Connection, params_from_iter};

use super::Point;
use crate::change::{Encoding, Value};
use crate::sqlite::{Parameter, borrowed_value};

const NO_ROWS: i32 = 100;

#[derive(Default)]
pub(super) struct Status {
    pub(super) code: i32,
    /// How many rows were changed or returned.
    pub(super) rows: usize,
    pub(super) explanation: String,
    pub(super) is_rolled_back: bool,
}

impl Status {
    /// What an exit finds when it is called.
    pub(super) fn at(point: Point<'_>) -> Self {
        match point {
            Point::After { code, explanation } => Self { code, explanation: explanation.to_owned(), ..Self::default() },
            _ => Self::default(),
        }
    }

    pub(super) fn misuse(explanation: &str) -> Self {
        Self { code: -rusqlite::ffi::SQLITE_MISUSE, explanation: explanation.to_owned(), ..Self::default() }
    }

    pub(super) fn warnings(&self, is_cut_short: bool) -> [u8; 8] {
        let flags =
            [is_cut_short || self.is_rolled_back, is_cut_short, false, false, false, false, self.is_rolled_back, false];
        flags.map(|is_set| if is_set { b'W' } else { b' ' })
    }
}

/// Runs one statement. `visit` gets each row with the names of its columns, and says whether it wants more.
pub(super) fn execute(
    connection: &Connection,
    sql: &str,
    parameters: &[Value<'_>],
    mut visit: impl FnMut(&[String], &[Value<'_>]) -> bool,
) -> Status {
    let was_in_transaction = !connection.is_autocommit();
    let mut run = || -> rusqlite::Result<Status> {
        let mut statement = connection.prepare_cached(sql)?;
        let names: Vec<_> = statement.column_names().map(str::to_owned).collect();
        // SQLite counts BEGIN, COMMIT, ROLLBACK, SAVEPOINT, RELEASE and ATTACH as statements that change nothing.
        let is_harmless = ["CREATE", "DROP"].iter().any(|word| crate::sqlite::has_prefix(sql.trim_start(), word));
        if names.is_empty() && statement.readonly() && !is_harmless {
            return Ok(Status::misuse(
                "an exit can query and change the database, but cannot begin or end a transaction",
            ));
        }
        let changed = connection.total_changes();
        let mut rows =
            statement.query(params_from_iter(parameters.iter().map(|value| Parameter(value, Encoding::Utf8))))?;
        let mut count = 0;
        while let Some(row) = rows.next()? {
            let values = (0..names.len()).map(|index| row.get_ref(index).map(borrowed_value));
            count += 1;
            if !visit(&names, &values.collect::<Result<Vec<_>, _>>()?) {
                break;
            }
        }
        Ok(match count {
            0 if names.is_empty() => {
                Status { rows: (connection.total_changes() - changed) as usize, ..Status::default() }
            }
            0 => Status { code: NO_ROWS, ..Status::default() },
            rows => Status { rows, ..Status::default() },
        })
    };
    run().unwrap_or_else(|cause| Status {
        code: -cause.sqlite_error().map_or(rusqlite::ffi::SQLITE_ERROR, |cause| cause.extended_code.get() & 0xff),
        rows: 0,
        explanation: crate::Error::from(cause).to_string(),
        is_rolled_back: was_in_transaction && connection.is_autocommit(),
    })
}
