//! What one table needs in order to be written: the triggers that ask for proof, and the definitions to write by.

use std::collections::BTreeSet;
use std::ops::Range;

use super::expression::{Form, Node};
use super::functions::{EVALUATE, IS_KNOWN, KEEP, KNOWN, Slot, Slots};
use super::library::Library;
use super::proof::{self, Condition, Prover};
use crate::base::Result;
use crate::change::{Encoding, Identity};
use crate::sqlite::format::layout::Layout;
use crate::sqlite::format::syntax;
use crate::sqlite::{OWN_PREFIX, quote};

/// Where the value of an expression comes from, unless it is a stored one that is known.
#[derive(Clone, Copy)]
pub(super) enum Source {
    Bundled,
    /// The bundled SQLite, for the values on which all versions agree.
    Proof,
    Library(&'static Library, Encoding),
}

/// A stored column that takes its value from the journal.
pub(super) struct StoredColumn {
    pub(super) slot: usize,
    /// Its place among the table's stored columns.
    pub(super) place: usize,
    /// The ordinary columns that it is computed from.
    pub(super) inputs: Vec<String>,
}

pub(super) struct Planner<'a> {
    layout: &'a Layout,
    source: Source,
    slots: &'a Slots,
    /// The columns, and after them the free names of the rowid.
    names: Vec<String>,
    affinities: Vec<&'static str>,
    generated: Vec<Option<Node>>,
    /// The events and statements of the triggers.
    pub(super) triggers: Vec<(String, String)>,
    pub(super) stored: Vec<StoredColumn>,
}

impl<'a> Planner<'a> {
    pub(super) fn new(layout: &'a Layout, source: Source, slots: &'a Slots) -> Self {
        let mut names = layout.names.clone();
        names.extend(["rowid", "_rowid_", "oid"].map(str::to_owned));
        let affinity = |place| if layout.is_rowid(place) { "ROWID" } else { layout.comparison(place).0 };
        let mut affinities: Vec<_> = (0..layout.names.len()).map(affinity).collect();
        let parse = |column: syntax::ColumnText| Some(Node::parse(&layout.sql, column.generated?.expression, &names));
        let mut generated: Vec<_> =
            syntax::columns(&layout.sql).into_iter().take(affinities.len()).map(parse).collect();
        affinities.resize(names.len(), "ROWID");
        generated.resize_with(names.len(), || None);
        Self { layout, source, slots, names, affinities, generated, triggers: Vec::new(), stored: Vec::new() }
    }

    /// Plans the generated columns and the constraints on them. Gives the definition to write by.
    pub(super) fn table(&mut self) -> Result<String> {
        let (layout, mut edits) = (self.layout, Vec::new());
        for place in 0..self.names.len() {
            let Some(node) = &self.generated[place] else { continue };
            let subject = format!("column {}", self.names[place]);
            let own = self.prover(&subject).stored(node, self.affinities[place]);
            let foreign = own.as_ref().and_then(|_| self.foreign(&subject, node, &node.sql, self.affinities[place]));
            let condition = proof::all([self.virtuals(&subject, node.columns()), own]);
            let Some(order) = layout.stored().position(|stored| stored == place) else {
                edits.extend(foreign.map(|call| (node.span.clone(), call)));
                continue;
            };
            let inputs = self.named(self.inputs([place]));
            let slot = self.slots.add(Slot::Stored { kept: None, journaled: None });
            let list =
                |prefix: &str| inputs.iter().map(|name| format!(", {prefix}{}", quote(name))).collect::<String>();
            let [is_known, known] = [IS_KNOWN, KNOWN].map(|function| format!("{function}({slot}{})", list("")));
            let (name, computed) = (quote(&self.names[place]), foreign.unwrap_or_else(|| node.sql.clone()));
            edits.push((node.span.clone(), format!("CASE WHEN {is_known} THEN {known} ELSE {computed} END")));
            self.triggers.push(("BEFORE UPDATE".into(), format!("SELECT {KEEP}({slot}, old.{name}{})", list("old."))));
            let condition = proof::only_if(&format!("NOT ({is_known} AND +{name} IS {known})"), condition);
            self.demand(&["AFTER INSERT".into(), "AFTER UPDATE".into()], condition)?;
            self.stored.push(StoredColumn { slot, place: order, inputs });
        }
        for columns in layout.constraints() {
            let subject = format!("the index of UNIQUE({})", self.named(columns.clone()).join(", "));
            self.guard_index(columns.clone(), self.virtuals(&subject, columns))?;
        }
        Ok(syntax::edit(&layout.sql, edits))
    }

    /// Plans an index. Gives the definition to write by, and the condition that its rows must meet.
    pub(super) fn index(&mut self, name: &str, sql: &str) -> Result<(String, Condition)> {
        let (subject, text) = (format!("index {name}"), syntax::index(sql));
        let (prover, mut columns, mut edits) = (self.prover(&subject), Vec::new(), Vec::new());
        let mut plan = |span: Range<usize>, is_filter: bool| {
            let whole = Node::parse(sql, span, &self.names);
            let node = if is_filter { &whole } else { whole.core() };
            let (own, value) = match is_filter {
                true => (prover.truth(node), format!("CASE WHEN {} THEN 1 ELSE 0 END", node.sql)),
                false => (prover.value(node), node.sql.clone()),
            };
            let call = own.as_ref().and_then(|_| self.foreign(&subject, node, &value, "BLOB"));
            edits.extend(call.map(|call| (node.span.clone(), call)));
            let mut named = node.columns();
            // SQLite takes a string that stands alone for a name.
            if matches!(node.form, Form::Literal(_)) {
                named.extend(self.names.iter().position(|name| syntax::literal(name).eq_ignore_ascii_case(&node.sql)));
            }
            columns.extend(named.clone());
            (whole.sql.clone(), proof::all([self.virtuals(&subject, named), own]))
        };
        let terms = proof::all(text.terms.into_iter().map(|span| plan(span, false).1));
        let condition = match text.filter.map(|span| plan(span, true)) {
            Some((test, own)) => proof::all([own, proof::only_if(&test, terms)]),
            None => terms,
        };
        self.guard_index(columns, condition.clone())?;
        Ok((syntax::edit(sql, edits), condition))
    }

    fn prover<'p>(&'p self, subject: &'p str) -> Prover<'p> {
        Prover { subject, affinities: &self.affinities }
    }

    fn named(&self, columns: impl IntoIterator<Item = usize>) -> Vec<String> {
        columns.into_iter().map(|place| self.names[place].clone()).collect()
    }

    /// These columns and all that they are computed from, through the generated columns that `follows` admits.
    fn reach(&self, columns: impl IntoIterator<Item = usize>, follows: impl Fn(usize) -> bool) -> BTreeSet<usize> {
        let (mut waiting, mut found) = (Vec::from_iter(columns), BTreeSet::new());
        while let Some(place) = waiting.pop() {
            if found.insert(place) && follows(place) {
                waiting.extend(self.generated[place].iter().flat_map(Node::columns));
            }
        }
        found
    }

    /// The ordinary columns on which these depend.
    fn inputs(&self, columns: impl IntoIterator<Item = usize>) -> impl Iterator<Item = usize> {
        self.reach(columns, |_| true).into_iter().filter(|&place| self.generated[place].is_none())
    }

    /// The condition for the virtual columns that reading these computes.
    fn virtuals(&self, subject: &str, columns: Vec<usize>) -> Condition {
        let is_computed = |place| self.layout.stored().all(|stored| stored != place);
        let prove = |place: usize| self.prover(subject).stored(self.generated[place].as_ref()?, self.affinities[place]);
        proof::all(self.reach(columns, is_computed).into_iter().filter(|&place| is_computed(place)).map(prove))
    }

    /// An index entry is computed to add it and to remove it. An update does both if it sets an input or the key.
    fn guard_index(&mut self, columns: Vec<usize>, condition: Condition) -> Result<()> {
        let rowids = (0..self.names.len()).filter(|&place| self.affinities[place] == "ROWID");
        let mut inputs = self.named(self.inputs(columns).chain(rowids));
        inputs.extend(self.layout.key_parts().map(|(place, _)| self.layout.table.columns[place].name.to_string()));
        let update = format!("UPDATE OF {}", inputs.iter().map(|name| quote(name)).collect::<Vec<_>>().join(","));
        let events =
            ["AFTER INSERT".into(), "BEFORE DELETE".into(), format!("BEFORE {update}"), format!("AFTER {update}")];
        self.demand(&events, condition)
    }

    /// The condition is evaluated in a query of the row, since `old` and `new` lack the columns' affinities.
    fn demand(&mut self, events: &[String], condition: Condition) -> Result<()> {
        let (Some(condition), Source::Proof, table) = (condition, self.source, &self.layout.table) else {
            return Ok(());
        };
        let key: Vec<_> = match table.identity {
            Identity::Rowid => vec![(self.layout.rowid_name()?.to_owned(), "BINARY")],
            Identity::RowidColumn => {
                table.columns.iter().filter(|column| column.key > 0).map(|key| (quote(&key.name), "BINARY")).collect()
            }
            Identity::PrimaryKey => (self.layout.key_parts())
                .map(|(place, part)| (quote(&table.columns[place].name), part.collation.as_str()))
                .collect(),
        };
        for event in events {
            let image = if event.starts_with("BEFORE") { "old" } else { "new" };
            let test =
                |(name, collation): &(String, &str)| format!("{name}={image}.{name} COLLATE {}", quote(collation));
            let row = key.iter().map(test).collect::<Vec<_>>().join(" AND ");
            self.triggers
                .push((event.clone(), format!("SELECT {condition} FROM main.{} WHERE {row}", quote(&table.name))));
        }
        Ok(())
    }

    /// The call that has the library compute `value`, in a table of one row with the columns that `node` names.
    fn foreign(&self, subject: &str, node: &Node, value: &str, affinity: &str) -> Option<String> {
        let Source::Library(library, encoding) = self.source else { return None };
        let (table, result) = (quote(&self.layout.table.name), format!("{OWN_PREFIX}_result"));
        let (mut declared, mut assigned, mut arguments) = (String::new(), String::new(), String::new());
        // Syntax that is not understood may seem to name the column that it defines.
        let is_other = |place: &usize| !self.generated[*place].as_ref().is_some_and(|own| std::ptr::eq(own, node));
        for place in node.columns().into_iter().filter(is_other) {
            let name = quote(&self.names[place]);
            let (affinity, collation) = match self.affinities[place] {
                "ROWID" => ("INTEGER", "BINARY"),
                _ => self.layout.comparison(place),
            };
            declared += &format!(", {name} {affinity} COLLATE {}", quote(collation));
            assigned += &format!(", {name}=?");
            arguments += &format!(", {name}");
        }
        let setup = vec![
            format!(
                "PRAGMA encoding='{}'",
                ["UTF-8", "UTF-16le", "UTF-16be"][encoding as usize - Encoding::Utf8 as usize]
            ),
            format!("CREATE TABLE {table}({result} {affinity}{declared})"),
            format!("INSERT INTO {table} DEFAULT VALUES"),
        ];
        let steps = vec![
            format!("UPDATE {table} SET {result}=NULL{assigned}"),
            format!("UPDATE {table} SET {result}=({value})"),
            format!("SELECT {result} FROM {table}"),
        ];
        let slot = self.slots.add(Slot::Foreign { subject: subject.to_owned(), library, setup, steps, ready: None });
        Some(format!("{EVALUATE}({slot}{arguments})"))
    }
}
