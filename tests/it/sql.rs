//! SQLite from outside: an application in another process, and dumps to compare.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Stdio};

use rusqlite::types::ValueRef;
use rusqlite::{Connection, OpenFlags};
use serde_json::json;

use crate::harness::{Scratch, project, skipped_anywhere};

pub struct App {
    child: Child,
    replies: BufReader<ChildStdout>,
}

impl App {
    pub fn start(scratch: &Scratch, database: &str, seed: u64) -> Self {
        let mut command = scratch
            .command(&format!("exec python3 '{}' '{database}' {seed}", project().join("tests/app.py").display()));
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        Self { replies: BufReader::new(child.stdout.take().unwrap()), child }
    }

    /// Starts work that [`App::finish`] waits for.
    pub fn begin(&mut self, kind: &str, argument: impl Into<serde_json::Value>) {
        writeln!(self.child.stdin.as_ref().unwrap(), "{}", json!({ kind: argument.into() })).unwrap();
    }

    #[track_caller]
    pub fn finish(&mut self) {
        let mut reply = String::new();
        self.replies.read_line(&mut reply).unwrap();
        assert_eq!(reply, "done\n", "the application failed");
    }

    /// Runs statements that are divided by a semicolon at the end of a line.
    #[track_caller]
    pub fn sql(&mut self, script: &str) {
        self.begin("sql", script);
        self.finish();
    }

    pub fn kill(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }

    #[track_caller]
    pub fn random(&mut self, commits: u64) {
        self.begin("random", commits);
        self.finish();
    }

    #[track_caller]
    pub fn churn(&mut self, commits: u64) {
        self.begin("churn", commits);
        self.finish();
    }
}

impl Drop for App {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.child.kill().unwrap();
        }
        self.child.stdin = None;
        self.child.wait().unwrap();
    }
}

pub fn connect(path: &Path) -> Connection {
    let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE).unwrap();
    connection.busy_timeout(std::time::Duration::from_secs(60)).unwrap();
    connection
}

pub fn rows(connection: &Connection, sql: &str) -> Vec<String> {
    let show = |value: ValueRef<'_>| match value {
        ValueRef::Real(number) => format!("{number:?}"),
        ValueRef::Integer(number) => number.to_string(),
        ValueRef::Text(bytes) | ValueRef::Blob(bytes) if bytes.len() > 400 => {
            format!("{}#{:x}", value.data_type(), twox_hash::XxHash3_64::oneshot(bytes))
        }
        ValueRef::Text(bytes) => format!("'{}'", bytes.escape_ascii()),
        ValueRef::Blob(bytes) => format!("b'{}'", bytes.escape_ascii()),
        ValueRef::Null => "NULL".to_owned(),
    };
    let line = |row: &rusqlite::Row<'_>| {
        Ok((0..row.as_ref().column_count()).map(|index| show(row.get_ref_unwrap(index))).collect::<Vec<_>>().join(" "))
    };
    connection.prepare(sql).unwrap().query_map([], line).unwrap().map(Result::unwrap).collect()
}

/// Schema, header numbers, rowids, values and storage classes, as of one moment.
#[derive(Clone, PartialEq)]
pub struct Dump(Vec<String>);

impl Dump {
    #[track_caller]
    pub fn assert_is(&self, expected: &Self, what: &str) {
        let only = |left: &Self, right: &Self| {
            left.0.iter().filter(|line| !right.0.contains(line)).take(5).cloned().collect::<Vec<_>>().join("\n")
        };
        assert!(
            self == expected,
            "{what} has too much:\n{}\nand lacks:\n{}",
            only(self, expected),
            only(expected, self)
        );
    }
}

impl Scratch {
    pub fn query(&self, database: &str, sql: &str) -> String {
        rows(&connect(&self.path(database)), sql).join("\n")
    }

    pub fn dump(&self, database: &str) -> Dump {
        let connection = connect(&self.path(database));
        connection.execute_batch("BEGIN").unwrap();
        let theirs = "name NOT LIKE '_rollforward%'";
        let mut lines =
            rows(&connection, &format!("SELECT type, name, tbl_name, sql FROM sqlite_schema WHERE {theirs}"));
        lines.extend(rows(&connection, "SELECT 'header', * FROM pragma_user_version, pragma_application_id"));
        let order = format!(
            "SELECT 'triggers', group_concat(name ORDER BY rowid) FROM sqlite_schema
             WHERE type='trigger' AND {theirs} GROUP BY lower(tbl_name)"
        );
        lines.extend(rows(&connection, &order));
        let tables = format!(
            "SELECT name, sql LIKE '%WITHOUT ROWID' FROM sqlite_schema WHERE type='table' AND rootpage>0 AND {theirs}"
        );
        let mut statement = connection.prepare(&tables).unwrap();
        for table in statement.query_map([], |row| <(String, bool)>::try_from(row)).unwrap() {
            let (name, is_keyed) = table.unwrap();
            let sql =
                format!("SELECT {}* FROM \"{}\"", if is_keyed { "" } else { "_rowid_, " }, name.replace('"', "\"\""));
            lines.extend(rows(&connection, &sql).into_iter().map(|row| format!("{name}: {row}")));
        }
        lines.sort();
        Dump(lines)
    }

    /// The copy must equal the original, and be sound.
    #[track_caller]
    pub fn assert_same(&self, copy: &str, original: &str) {
        self.dump(copy).assert_is(&self.dump(original), copy);
        assert_eq!(self.query(copy, "PRAGMA integrity_check"), "'ok'");
    }

    /// The last transaction that a copy has; 0 if there is no copy yet.
    pub fn copied_seq(&self, copy: &str) -> u64 {
        if self.path(copy).exists() {
            self.query(copy, "SELECT seq FROM _rollforward_position").parse().unwrap()
        } else {
            0
        }
    }

    /// An enrolled `live/app.db` with a small table `t`, and its application.
    pub fn enrolled(&self) -> App {
        let mut app = App::start(self, "live/app.db", 0);
        app.sql("CREATE TABLE t(id INTEGER PRIMARY KEY, v);\nINSERT INTO t VALUES(1, 'one'), (2, 'two')");
        self.ok("jlogsql add live/app.db");
        app
    }

    /// Puts Chinook at `live/app.db`. Without the samples, a small shop stands in.
    pub fn chinook(&self) {
        match std::env::var_os("ROLLFORWARD_SAMPLES") {
            Some(folder) => {
                self.write("live/app.db", std::fs::read(Path::new(&folder).join("chinook.sqlite")).unwrap())
            }
            None => {
                skipped_anywhere("Chinook, since ROLLFORWARD_SAMPLES is unset; a small database stands in");
                let many =
                    "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i+1 FROM n WHERE i<500) SELECT i, 'n'||i FROM n";
                let table = |name| {
                    format!("CREATE TABLE {name}({name}Id INTEGER PRIMARY KEY, Name);\nINSERT INTO {name} {many}")
                };
                App::start(self, "live/app.db", 0).sql(&["Artist", "Genre", "InvoiceLine"].map(table).join(";\n"));
            }
        }
    }
}
