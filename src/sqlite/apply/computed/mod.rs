//! Writing what SQLite computes as the application's SQLite would: index entries and stored generated columns.
//!
//! Versions disagree on some expressions, and an index entry that the application computes differently is damage.
//! So a stored column takes the value that the row or the journal has. Any other value comes from the application's
//! library, if the operator has named it, or else is proven to be the same in every version. Failing that, a write to
//! a live database is refused.
//!
//! Proofs are temporary triggers. Values from elsewhere are calls in the definitions that this one connection has
//! loaded; the file keeps its own. So they cover all SQL on the connection, until SQLite reads the schema again.

mod agreement;
mod expression;
mod functions;
mod library;
mod plan;
mod proof;

use foldhash::HashMap;
use rusqlite::Connection;

use self::functions::{REFUSAL, Slot, Slots};
use self::library::Application;
use self::plan::{Planner, Source, StoredColumn};
use crate::base::{Result, fail};
use crate::change::{Object, Table, Value};
use crate::sqlite::format::layout::Layout;
use crate::sqlite::format::syntax;
use crate::sqlite::{OWN_PREFIX, ask, ask_all, quote};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    /// An application uses the database, so what cannot be proven is refused.
    Live,
    /// The bundled SQLite computes what nothing else gives.
    Copy,
    /// Only the ordinary columns will be read.
    Scratch,
}

/// The definitions to load instead of the file's, by name. An index with none is hidden.
type Definitions = HashMap<String, Option<String>>;

pub(crate) struct Computed {
    pub(super) purpose: Purpose,
    /// What cannot be proven is refused.
    proves: bool,
    slots: Slots,
    /// The triggers and definitions are in place, and suit the schema.
    is_ready: bool,
    has_made_triggers: bool,
    definitions: Definitions,
    /// For a table in lower case: the fingerprint of its stored columns, and those that take journaled values.
    stored: HashMap<String, (i64, Vec<StoredColumn>)>,
}

/// The name, the table in lower case, and the text of each table or index.
pub(super) fn objects(connection: &Connection, kind: &str) -> Result<Vec<(String, String, String)>> {
    let sql = "SELECT name, lower(tbl_name), sql FROM main.sqlite_schema WHERE type=? AND rootpage>0 AND sql NOT NULL";
    ask_all(connection, sql, [kind], |row| row.try_into())
}

/// Whether an error says that a value could not be computed as the application would.
pub(crate) fn is_refusal(message: &str) -> bool {
    message.contains(REFUSAL)
}

fn has_generated(sql: &str) -> bool {
    syntax::columns(sql).iter().any(|column| column.generated.is_some())
}

impl Computed {
    pub(crate) fn new(connection: &Connection, purpose: Purpose) -> Result<Self> {
        let (slots, definitions, stored) = (Slots::default(), Definitions::default(), HashMap::default());
        slots.register(connection)?;
        Ok(Self {
            purpose,
            proves: purpose == Purpose::Live,
            slots,
            is_ready: false,
            has_made_triggers: false,
            definitions,
            stored,
        })
    }

    fn source(&self, connection: &Connection) -> Result<Source> {
        Ok(match Application::named()? {
            Application::Library(library) => Source::Library(library, crate::sqlite::encoding(connection)?),
            Application::Unknown if self.proves => Source::Proof,
            Application::Unknown | Application::Bundled => Source::Bundled,
        })
    }

    /// A copy refuses what cannot be proven if it can turn to pages instead.
    pub(super) fn set_proving(&mut self, proves: bool) {
        self.is_ready &= std::mem::replace(&mut self.proves, proves) == proves;
    }

    /// Notes that the schema may have been changed or read again.
    pub(crate) fn invalidate(&mut self) {
        self.is_ready = false;
    }

    /// Must come before rows are written, within the write transaction.
    pub(crate) fn prepare(&mut self, connection: &Connection) -> Result<()> {
        if !self.is_ready && self.purpose != Purpose::Scratch {
            self.install(connection, None)?;
            self.is_ready = true;
        }
        Ok(())
    }

    /// Must come before the schema is changed.
    pub(crate) fn remove(&mut self, connection: &Connection) -> Result<()> {
        self.is_ready = false;
        // A rollback may have brought triggers back. Those whose table has gone cannot be dropped by name.
        let triggers = format!("FROM temp.sqlite_schema WHERE name GLOB '{OWN_PREFIX}_computed_*'");
        let has_triggers = self.has_made_triggers && ask(connection, &format!("SELECT EXISTS(SELECT 1 {triggers})"))?;
        if has_triggers {
            connection.execute_batch(&format!("PRAGMA writable_schema=ON; DELETE {triggers}"))?;
        }
        if !std::mem::take(&mut self.definitions).is_empty() || has_triggers {
            connection.execute_batch("PRAGMA writable_schema=RESET")?;
            connection.flush_prepared_statement_cache();
        }
        self.slots.lock().clear();
        self.stored.clear();
        Ok(())
    }

    /// Gets ready for the rows of `table` to be written again as they are: its stored columns become ordinary ones, and
    /// its indexes are hidden. False in a scratch database, which cannot load definitions.
    pub(super) fn prepare_rewrite(&mut self, connection: &Connection, table: &str) -> Result<bool> {
        if self.purpose == Purpose::Scratch {
            return Ok(false);
        }
        self.install(connection, Some(table)).map(|()| true)
    }

    fn install(&mut self, connection: &Connection, rewritten: Option<&str>) -> Result<()> {
        self.remove(connection)?;
        let (mut indexes, mut triggers) = (HashMap::<_, Vec<_>>::default(), Vec::new());
        for (name, table, sql) in objects(connection, "index")? {
            indexes.entry(table).or_default().push((name, sql));
        }
        for (name, key, original) in objects(connection, "table")? {
            let (mut indexes, mut sql) = (indexes.remove(&key).unwrap_or_default(), original.clone());
            if let Some(table) = rewritten {
                if !table.eq_ignore_ascii_case(&name) {
                    continue;
                }
                let stored = syntax::columns(&sql).into_iter().filter_map(|column| column.generated);
                sql = syntax::edit(&sql, stored.filter(|it| it.is_stored).map(|it| (it.clause, String::new())));
                self.definitions.extend(indexes.drain(..).map(|(index, _)| (index, None)));
            }
            if !has_generated(&original) && indexes.iter().all(|(_, sql)| syntax::index(sql).is_plain) {
                continue;
            }
            let layout = Layout::of(&name, &sql)?;
            let mut planner = Planner::new(&layout, self.source(connection)?, &self.slots);
            let mut planned = vec![(name.clone(), planner.table()?, original)];
            for (index, sql) in indexes {
                planned.push((index.clone(), planner.index(&index, &sql)?.0, sql));
            }
            let changed = planned.into_iter().filter(|(_, new, old)| new != old);
            self.definitions.extend(changed.map(|(name, sql, _)| (name, Some(sql))));
            triggers.extend(planner.triggers.into_iter().map(|(event, body)| (event, quote(&name), body)));
            if !planner.stored.is_empty() {
                self.stored.insert(key, (layout.fingerprint, planner.stored));
            }
        }
        for (number, (event, table, body)) in triggers.iter().enumerate() {
            self.has_made_triggers = true;
            let name = format!("{OWN_PREFIX}_computed_{number}");
            connection.execute(&format!("CREATE TEMP TRIGGER {name} {event} ON main.{table} BEGIN {body}; END"), [])?;
        }
        if self.definitions.is_empty() { Ok(()) } else { load(connection, &self.definitions) }
    }

    /// Gets ready for an index to be made over the rows that its table has, and gives the statement that makes it.
    /// Afterwards the index must be given its own text, and [`Computed::remove`] be called.
    pub(crate) fn prepare_index(&mut self, connection: &Connection, index: &Object<'_>) -> Result<String> {
        let sql = "SELECT name, sql FROM main.sqlite_schema WHERE type='table' AND name=? COLLATE NOCASE";
        let table: Option<(String, String)> = ask_all(connection, sql, [index.table], |row| row.try_into())?.pop();
        let is_computed = |(_, sql): &(String, String)| has_generated(sql) || !syntax::index(index.sql).is_plain;
        let Some((name, sql)) = table.filter(is_computed).filter(|_| self.purpose != Purpose::Scratch) else {
            return Ok(index.sql.to_owned());
        };
        let (layout, source) = (Layout::of(&name, &sql)?, self.source(connection)?);
        if let Source::Library(..) = source {
            self.prepare(connection)?;
        }
        let (statement, condition) = Planner::new(&layout, source, &self.slots).index(index.name, index.sql)?;
        if let (Source::Proof, Some(condition)) = (source, condition) {
            ask::<i64>(connection, &format!("SELECT count({condition}) FROM main.{} NOT INDEXED", quote(&name)))?;
        }
        Ok(statement)
    }

    /// Notes the stored values that follow the columns of `table` in the image of the row that is written next.
    pub(crate) fn offer(&self, table: &Table<'_>, image: &[Value<'_>]) {
        if self.stored.is_empty() {
            return;
        }
        let Some((fingerprint, columns)) = self.stored.get(&table.name.to_ascii_lowercase()) else { return };
        let values = match image.get(table.columns.len()..) {
            Some([Value::Integer(theirs), values @ ..]) if theirs == fingerprint => values,
            _ => &[],
        };
        let input = |name: &String| image.get(place_of(table, name)?).map(Value::to_static);
        let mut slots = self.slots.lock();
        for StoredColumn { slot, place, inputs } in columns {
            let value = values.get(*place).filter(|value| !matches!(value, Value::Utf16(_))).map(Value::to_static);
            let inputs: Option<Vec<_>> = inputs.iter().map(input).collect();
            slots[*slot] = Slot::Stored { kept: None, journaled: inputs.zip(value) };
        }
    }

    /// Whether an update gives a stored column of a copy another value from the same inputs. SQLite would keep the old.
    pub(super) fn is_recomputed(&self, table: &Table<'_>, before: &[Value<'_>], after: &[Value<'_>]) -> bool {
        let width = table.columns.len();
        if self.purpose != Purpose::Copy || before.len() != after.len() || before[width..] == after[width..] {
            return false;
        }
        let Some((_, columns)) = self.stored.get(&table.name.to_ascii_lowercase()) else { return false };
        let stays = |place: usize| before.get(place) == after.get(place);
        let input_stays = |name: &String| place_of(table, name).is_some_and(stays);
        columns.iter().any(|column| !stays(width + 1 + column.place) && column.inputs.iter().all(input_stays))
    }

    /// Loads the planned definitions with a further edit to that of one table, until [`Computed::load_planned`].
    pub(super) fn load_edited(
        &self,
        connection: &Connection,
        layout: &Layout,
        edit: impl FnOnce(&str) -> String,
    ) -> Result<()> {
        let (name, mut definitions) = (&layout.table.name, self.definitions.clone());
        if self.purpose == Purpose::Scratch {
            fail!(Unsupported, "table {name} has a row that its definition would change or refuse");
        }
        let sql = definitions.entry(name.to_string()).or_default().get_or_insert_with(|| layout.sql.clone());
        *sql = edit(sql);
        load(connection, &definitions)
    }

    pub(super) fn load_planned(&self, connection: &Connection) -> Result<()> {
        load(connection, &self.definitions)
    }
}

fn place_of(table: &Table<'_>, name: &str) -> Option<usize> {
    table.columns.iter().position(|column| column.name.eq_ignore_ascii_case(name))
}

/// Has the connection read the schema with these definitions in it. The edit is taken back, and changes no cookie.
fn load(connection: &Connection, definitions: &Definitions) -> Result<()> {
    connection.execute_batch("SAVEPOINT loading; PRAGMA writable_schema=ON")?;
    let edit = |(name, sql): (&String, &Option<String>)| {
        let row = "name=?1 AND type IN ('table', 'index')";
        match sql {
            Some(sql) => connection.execute(&format!("UPDATE main.sqlite_schema SET sql=?2 WHERE {row}"), (name, sql)),
            None => connection.execute(&format!("DELETE FROM main.sqlite_schema WHERE {row}"), [name]),
        }
        .map(drop)
    };
    let edited = definitions.iter().try_for_each(edit);
    let read = connection.execute_batch("PRAGMA writable_schema=RESET; SELECT 1 FROM main.sqlite_schema WHERE 0");
    connection.flush_prepared_statement_cache();
    Ok(edited.and(read).and(connection.execute_batch("ROLLBACK TO loading; RELEASE loading"))?)
}
