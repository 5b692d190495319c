//! The states that an application has committed, found by running its successful statements again in memory.

use rusqlite::Connection;
use rusqlite::types::ValueRef;
use twox_hash::XxHash3_64;

use super::habits::WRITERS;
use super::script::{Script, Step};

/// A database's schema and rows, in short.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct State {
    /// The value in the table `counter`, which each commit raises.
    count: Option<i64>,
    hash: u64,
}

impl State {
    pub fn of(connection: &Connection) -> Self {
        let schema = "SELECT name, type, sql FROM sqlite_schema WHERE name NOT LIKE '_rollforward%'";
        let mut tables = connection.prepare(&format!("{schema} AND type='table' ORDER BY name")).unwrap();
        let tables = tables.query_map([], |row| row.get::<_, String>(0)).unwrap();
        let queries = tables.map(|name| format!("SELECT * FROM {} ORDER BY 1", name.unwrap()));
        let mut hash = 0;
        for query in queries.chain([format!("{schema} ORDER BY name")]) {
            let mut statement = connection.prepare(&query).unwrap();
            let (columns, mut rows) = (statement.column_count(), statement.raw_query());
            hash = XxHash3_64::oneshot_with_seed(hash, query.as_bytes());
            while let Some(row) = rows.next().unwrap() {
                for column in 0..columns {
                    hash = match row.get_ref_unwrap(column) {
                        ValueRef::Text(bytes) => XxHash3_64::oneshot_with_seed(hash, bytes),
                        ValueRef::Integer(number) => XxHash3_64::oneshot_with_seed(!hash, &number.to_le_bytes()),
                        other => panic!("the application never writes {other:?}"),
                    };
                }
            }
        }
        Self { count: connection.query_row("SELECT n FROM counter", [], |row| row.get(0)).ok(), hash }
    }
}

pub struct Model {
    /// In order, and each differs from the one before.
    pub states: Vec<State>,
    /// For each step, the index of the state after it.
    pub state_after: Vec<usize>,
}

impl Model {
    /// `answers` has those of each step.
    pub fn new(script: &Script, answers: &[Vec<String>]) -> Self {
        let mut model = Self { states: Vec::new(), state_after: Vec::new() };
        let mut database = Connection::open_in_memory().unwrap();
        model.commit(&database, &script.first_file.contents);
        let mut open: [Option<Vec<&str>>; WRITERS + 1] = Default::default();
        for (step, answers) in script.steps.iter().zip(answers) {
            match step {
                Step::Turn(process, statements) => {
                    let successes = statements.iter().zip(answers).filter(|(_, answer)| answer.starts_with("ok"));
                    successes.for_each(|(statement, _)| model.run(&database, &mut open[*process], statement));
                }
                Step::Kill(process) => open[*process] = None,
                Step::Replace { file, .. } => {
                    database = Connection::open_in_memory().unwrap();
                    model.commit(&database, &file.contents);
                }
                _ => {}
            }
            model.state_after.push(model.states.len() - 1);
        }
        model
    }

    /// `open` has the statements of the process's transaction so far.
    fn run<'a>(&mut self, database: &Connection, open: &mut Option<Vec<&'a str>>, statement: &'a str) {
        match statement {
            "BEGIN" | "BEGIN IMMEDIATE" => *open = Some(Vec::new()),
            "COMMIT" => self.commit(database, &format!("BEGIN; {}; COMMIT", open.take().unwrap().join("; "))),
            "ROLLBACK" | ".abandon" | ".close" => *open = None,
            _ if [".", "PRAGMA", "SELECT", "VACUUM"].iter().any(|word| statement.starts_with(word)) => {}
            _ => match open {
                Some(statements) => statements.push(statement),
                None => self.commit(database, statement),
            },
        }
    }

    fn commit(&mut self, database: &Connection, sql: &str) {
        database.execute_batch(sql).unwrap();
        self.states.push(State::of(database));
        self.states.dedup();
    }
}
