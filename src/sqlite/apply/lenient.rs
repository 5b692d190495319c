//! Definitions under which a row is written as it was stored, where its table's own would change or refuse it.
//!
//! A database can hold rows that no `INSERT` would store: those that are older than a column, a type or a constraint,
//! and those that another version converted differently. Only the writing connection loads such a definition, and only
//! once a row needs it. It has the same records and index entries as the table's own.

use rusqlite::Connection;

use super::computed::{Computed, objects};
use crate::base::{Result, fail};
use crate::change::Value;
use crate::sqlite::ask;
use crate::sqlite::format::layout::Layout;
use crate::sqlite::format::syntax::{self, ColumnText, Kind, Token};

const COMPARISONS: [&str; 14] =
    ["=", "==", "<>", "!=", "<", "<=", ">", ">=", "IS", "NOT", "IN", "BETWEEN", "WHEN", "CASE"];

/// The name and the text of an index.
type Index = (String, String);

/// What has been set aside for one table. [`Leniency::end`] or a rollback puts it back.
#[derive(Default)]
pub(super) struct Leniency {
    /// The columns that have no affinity, once a definition is loaded.
    untyped: Option<Vec<usize>>,
    is_trusted: Option<bool>,
}

impl Leniency {
    pub(super) fn is_loaded(&self) -> bool {
        self.untyped.is_some()
    }

    /// Whether the rows were stored under this very definition. Those that were not must pass its checks, and so must
    /// also take its types and pass its `NOT NULL`.
    pub(super) fn is_trusted(&mut self, connection: &Connection) -> Result<bool> {
        match self.is_trusted {
            Some(known) => Ok(known),
            None => Ok(*self.is_trusted.insert(ask(connection, "PRAGMA ignore_check_constraints")?)),
        }
    }

    /// The further columns that must lose their affinity for this image of a row.
    pub(super) fn lacks(
        &mut self,
        connection: &Connection,
        layout: &Layout,
        image: &[Value<'_>],
    ) -> Result<Vec<usize>> {
        let mut columns = Vec::new();
        for (column, value) in layout.unconverted(image) {
            // These two stay as they are in other versions, whatever table they come from.
            let is_disputed = match value {
                Value::Text(text) => text.contains(&0),
                Value::Real(number) => *number == i64::MIN as f64 && layout.comparison(column).0 != "TEXT",
                _ => false,
            };
            if !self.untyped.iter().flatten().any(|&untyped| untyped == column)
                && ((is_disputed && !layout.is_strict) || self.is_trusted(connection)?)
            {
                columns.push(column);
            }
        }
        Ok(columns)
    }

    /// Loads a definition in which these columns, too, have no affinity. No statement may be in use.
    pub(super) fn extend(
        &mut self,
        connection: &Connection,
        computed: &Computed,
        layout: &Layout,
        columns: Vec<usize>,
    ) -> Result<()> {
        let (name, is_trusted) = (&layout.table.name, self.is_trusted(connection)?);
        let all = objects(connection, "index")?.into_iter();
        let indexes: Vec<_> =
            all.filter(|(_, table, _)| table.eq_ignore_ascii_case(name)).map(|(index, _, sql)| (index, sql)).collect();
        let table = Parts::of(layout, &indexes, is_trusted);
        for &column in &columns {
            if let Some(user) = table.user_of_type(column) {
                let column = &layout.names[column];
                fail!(
                    Unsupported,
                    "table {name} holds a value that the type of column {column} would change, and {user} depends on that type"
                );
            }
        }
        let untyped = self.untyped.get_or_insert_default();
        untyped.extend(columns);
        computed.load_edited(connection, layout, |sql| table.relax(sql, untyped))
    }

    pub(super) fn end(&mut self, connection: &Connection, computed: &Computed) -> Result<()> {
        self.untyped.take().map_or(Ok(()), |_| computed.load_planned(connection))
    }
}

/// Runs a statement that writes a table's rows again as they are, so that nothing is converted, computed or checked.
pub(super) fn rewrite(connection: &Connection, computed: &mut Computed, layout: &Layout, sql: &str) -> Result<()> {
    if computed.prepare_rewrite(connection, &layout.table.name)? {
        let table = Parts::of(layout, &[], true);
        let is_free = |&column: &usize| table.virtual_text(column).is_none() && table.user_of_type(column).is_none();
        let untyped: Vec<_> = (0..layout.names.len()).filter(is_free).collect();
        computed.load_edited(connection, layout, |sql| table.relax(sql, &untyped))?;
    }
    connection.execute(sql, [])?;
    connection.execute_batch("PRAGMA writable_schema=RESET")?;
    computed.remove(connection)
}

/// A table, and what in it depends on what.
struct Parts<'a> {
    layout: &'a Layout,
    texts: Vec<ColumnText>,
    indexes: &'a [Index],
    is_trusted: bool,
    /// For each column, whether writing a row needs its value. Only a virtual one can do without.
    is_needed: Vec<bool>,
}

impl<'a> Parts<'a> {
    fn of(layout: &'a Layout, indexes: &'a [Index], is_trusted: bool) -> Self {
        let (sql, is_needed) = (&layout.sql, vec![false; layout.names.len()]);
        let mut table = Self { layout, texts: syntax::columns(sql), indexes, is_trusted, is_needed };
        let checks = table.texts.iter().flat_map(|text| &text.checks).filter(|_| !is_trusted);
        let mut readers: Vec<_> = checks.map(|check| &sql[check.clone()]).collect();
        readers.extend(indexes.iter().flat_map(|(_, sql)| expressions(sql)));
        let is_needed = |table: &Self, readers: &[&str], column: usize| {
            table.virtual_text(column).is_none()
                || (!is_trusted && !table.texts[column].negations.is_empty())
                || layout.constraints().flatten().any(|part| part == column)
                || readers.iter().any(|reader| syntax::mentions(reader, &layout.names[column]))
        };
        // A generated column may read one that stands before it or after it.
        let mut has_grown = true;
        while std::mem::take(&mut has_grown) {
            for column in 0..layout.names.len() {
                if !table.is_needed[column] && is_needed(&table, &readers, column) {
                    (table.is_needed[column], has_grown) = (true, true);
                    readers.extend(table.texts[column].generated.as_ref().map(|it| &sql[it.expression.clone()]));
                }
            }
        }
        table
    }

    fn virtual_text(&self, column: usize) -> Option<&'a str> {
        let generated = self.texts[column].generated.as_ref().filter(|generated| !generated.is_stored)?;
        Some(&self.layout.sql[generated.expression.clone()])
    }

    /// What would come out differently if the column had no affinity.
    fn user_of_type(&self, column: usize) -> Option<String> {
        let (name, affinity) = (&self.layout.names[column], self.layout.comparison(column).0);
        let depends = |expression: &str| depends_on_affinity(expression, name, affinity);
        let index = self.indexes.iter().find(|(_, sql)| expressions(sql).any(depends));
        let is_reader = |&other: &usize| {
            let reads = |text| depends(text) || (affinity == "REAL" && syntax::mentions(text, name));
            self.is_needed[other] && self.virtual_text(other).is_some_and(reads)
        };
        (self.layout.is_shaped_by_type(column).then(|| "its primary key".to_owned()))
            .or_else(|| index.map(|(index, _)| format!("index {index}")))
            .or_else(|| (0..self.is_needed.len()).find(is_reader).map(|at| format!("column {}", self.layout.names[at])))
    }

    /// Edits `sql`, which has the table's columns but may have other expressions.
    fn relax(&self, sql: &str, untyped: &[usize]) -> String {
        let mut edits = Vec::new();
        for (column, text) in syntax::columns(sql).into_iter().enumerate().take(self.is_needed.len()) {
            let has_affinity = self.layout.comparison(column).0 != "BLOB";
            // Outside a strict table, the type ANY has an affinity.
            let is_untyped =
                if has_affinity { untyped.contains(&column) } else { self.is_trusted && self.layout.is_strict };
            if is_untyped {
                edits.push((text.declared_type, "BLOB".to_owned()));
                // The default of older rows would lose the affinity too. Of two defaults the later one counts.
                let default = literal(self.layout.default_of(column)).filter(|_| has_affinity);
                edits.extend(default.map(|value| (text.whole.end..text.whole.end, format!("DEFAULT {value}"))));
            }
            if self.is_trusted {
                edits.extend(text.negations.into_iter().map(|word| (word, String::new())));
            }
            let unneeded = text.generated.filter(|_| !self.is_needed[column]);
            edits.extend(unneeded.map(|generated| (generated.expression, "NULL".to_owned())));
        }
        let sql = syntax::edit(sql, edits);
        if self.is_trusted { syntax::without_strict(&sql) } else { sql }
    }
}

/// The terms and the condition of an index.
fn expressions(sql: &str) -> impl Iterator<Item = &str> {
    let text = syntax::index(sql);
    text.terms.into_iter().chain(text.filter).map(|range| &sql[range])
}

/// An affinity converts what its column is compared with, and that of REAL also the column's own whole numbers.
fn depends_on_affinity(expression: &str, column: &str, affinity: &str) -> bool {
    let tokens = syntax::tokens(expression);
    let is_comparison = |token: &&Token<'_>| COMPARISONS.iter().any(|word| token.is(word));
    let own_kind = if affinity == "TEXT" { Kind::String } else { Kind::Number };
    let converts = |mut side: &mut dyn Iterator<Item = &Token<'_>>| {
        side.next().filter(is_comparison).is_some()
            && (&mut side)
                .find(|token| !is_comparison(token))
                .is_some_and(|other| other.kind != own_kind && !other.is("NULL"))
    };
    let is_bare = tokens.len() == 1 || (tokens.len() == 3 && tokens[1].is("COLLATE"));
    let depends = |at: usize| {
        affinity == "REAL" || converts(&mut tokens[at + 1..].iter()) || converts(&mut tokens[..at].iter().rev())
    };
    !is_bare && (0..tokens.len()).filter(|&at| tokens[at].unquoted().eq_ignore_ascii_case(column)).any(depends)
}

/// A default as SQL, unless it is one that no affinity changes.
fn literal(value: &Value<'_>) -> Option<String> {
    match value {
        Value::Integer(number) => Some(number.to_string()),
        Value::Real(number) => Some(format!("{number:?}").replace("inf", "9e999")),
        Value::Text(text) => str::from_utf8(text).ok().map(syntax::literal),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_comparisons_with_another_class_and_reals_depend_on_an_affinity() {
        for (expression, affinity, depends) in [
            ("x", "REAL", false),
            ("x/2", "REAL", true),
            ("lower(x)", "TEXT", false),
            ("x IS NOT NULL AND y='1'", "INTEGER", false),
            ("x > 0", "INTEGER", false),
            ("x > '0'", "INTEGER", true),
            ("5 = \"X\"", "TEXT", true),
            ("x NOT IN (1, 2)", "TEXT", true),
        ] {
            assert_eq!(depends_on_affinity(expression, "x", affinity), depends, "{expression}");
        }
    }
}
