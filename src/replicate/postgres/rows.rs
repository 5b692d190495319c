//! Writing the rows of one table: the net change of many transactions, in one statement of each kind.
//!
//! A row is found by its key, and must be as the journal last left it.

use std::io::Write;

use indexmap::IndexMap;
use indexmap::map::Entry;
use postgres::types::Type;

use super::backend::{Attribute, Backend, Mapping};
use super::tables::ROWID_COLUMNS;
use super::types::{Capacity, Cell, copy_line};
use crate::base::{Error, ErrorKind, Result, error, fail};
use crate::change::{Row, Table, Value};
use crate::sqlite::quote;

/// What a cell takes on the heap besides its text.
const CELL_BYTES: usize = 48;

/// What one key holds on the server, and what it is to hold.
struct Net {
    before: Option<Vec<Cell>>,
    after: Option<Vec<Cell>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Verb {
    Delete,
    Update,
    Insert,
}

impl Net {
    fn verb(&self) -> Option<Verb> {
        match (&self.before, &self.after) {
            (None, None) => None,
            (Some(_), None) => Some(Verb::Delete),
            (Some(_), Some(_)) => Some(Verb::Update),
            (None, Some(_)) => Some(Verb::Insert),
        }
    }

    /// The before image, or the after image of an insert.
    fn first_image(&self) -> &[Cell] {
        self.before.as_deref().or(self.after.as_deref()).unwrap_or_default()
    }
}

/// The rows of a table in one transaction come in no order, so all that leave a key go before any that take one.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Pass {
    Leaving,
    Arriving,
}

pub(super) struct RowWriter {
    name: String,
    relation: String,
    feeder: i32,
    /// The source's columns in its order, and then the rowid's if it has no key.
    attributes: Vec<Attribute>,
    key: Vec<usize>,
    /// A row that is there already, exactly so, is taken as this feeder's too.
    accepts_equals: bool,
    rows: IndexMap<Vec<Cell>, Net, foldhash::fast::RandomState>,
}

impl RowWriter {
    /// `None` for a table that is left out.
    pub(super) fn new(
        backend: &mut Backend,
        feeder: i32,
        mapping: &Mapping,
        table: &Table<'_>,
        is_base: bool,
    ) -> Result<Option<Self>> {
        let Some(target) = &mapping.target else { return Ok(None) };
        if !mapping.names.iter().eq(table.columns.iter().map(|column| &column.name)) {
            fail!(Fork, "it has other columns than the journal last showed");
        }
        let (present, count) = (backend.attributes(target)?, table.columns.len());
        let mut key: Vec<_> = (0..count).filter(|&at| table.columns[at].key > 0).collect();
        let rowids = if key.is_empty() { &ROWID_COLUMNS[..] } else { &[] };
        key.extend(count..count + rowids.len());
        let attribute = |name: &str| {
            let found = present.iter().find(|attribute| attribute.name == name);
            found.cloned().ok_or_else(|| error!(Failed, "its column {name} is gone; add it again"))
        };
        let attributes = mapping
            .columns
            .iter()
            .map(String::as_str)
            .chain(rowids.iter().copied())
            .map(attribute)
            .collect::<Result<_>>()?;
        let accepts_equals = is_base && rowids.is_empty() && !backend.is_empty(target)?;
        let (name, relation) = (target.clone(), backend.relation(target)?);
        Ok(Some(Self { name, relation, feeder, attributes, key, accepts_equals, rows: IndexMap::default() }))
    }

    fn image(&self, table: &Table<'_>, rowid: i64, values: &[Value<'_>]) -> Result<Vec<Cell>> {
        let rowids = [self.feeder.into(), rowid].map(Value::Integer);
        let encode = |(attribute, value): (&Attribute, &Value<'_>)| {
            attribute.capacity.encode(value).map_err(|why| {
                let (key, Attribute { name, full_type, .. }) = (table.describe_key(rowid, values), attribute);
                let refusal = error!(
                    Failed,
                    "the row of table {} with {key}: {value} does not fit column {name} ({full_type}): {why}",
                    self.name
                );
                refusal.hint("change the column's type, and run the transfer again")
            })
        };
        self.attributes.iter().zip(values.iter().chain(&rowids)).map(encode).collect()
    }

    /// Takes the part of a row's change that belongs to `pass`, and says how much memory that needed.
    pub(super) fn add(&mut self, table: &Table<'_>, row: &Row<'_>, pass: Pass) -> Result<usize> {
        let keeps_key = (row.before.as_ref().zip(row.after.as_ref()))
            .is_some_and(|(before, after)| self.key.iter().all(|&at| before.get(at) == after.get(at)));
        let (before, after) = match pass {
            Pass::Leaving => (row.before.as_deref(), row.after.as_deref().filter(|_| keeps_key)),
            Pass::Arriving => (None, row.after.as_deref().filter(|_| !keeps_key)),
        };
        let [before, after] =
            [before, after].map(|values| values.map(|values| self.image(table, row.rowid, values)).transpose());
        let net = Net { before: before?, after: after? };
        if net.verb().is_none() {
            return Ok(0);
        }
        let cells = net.before.iter().chain(&net.after).flatten();
        let size_bytes = cells.map(|cell| CELL_BYTES + cell.as_ref().map_or(0, String::len)).sum();
        match self.rows.entry(self.key.iter().map(|&at| net.first_image()[at].clone()).collect()) {
            Entry::Vacant(slot) => drop(slot.insert(net)),
            Entry::Occupied(mut slot) if slot.get().after == net.before => slot.get_mut().after = net.after,
            Entry::Occupied(_) if net.before.is_none() => {
                return Err(self.at(&net, error!(Fork, "another row has its key")));
            }
            Entry::Occupied(_) => return Err(self.at(&net, not_as_left())),
        }
        Ok(size_bytes)
    }

    fn at(&self, net: &Net, error: Error) -> Error {
        let part = |&at: &usize| {
            format!("{}={:.60}", self.attributes[at].name, net.first_image()[at].as_deref().unwrap_or("NULL"))
        };
        let key = self.key.iter().map(part).collect::<Vec<_>>().join(",");
        error.within(format_args!("the row of table {} with {key}", self.name))
    }

    /// With `names_row`, a failure is traced to its row, which takes longer.
    pub(super) fn flush(&mut self, backend: &mut Backend, names_row: bool) -> Result<()> {
        let rows = std::mem::take(&mut self.rows);
        for verb in [Verb::Delete, Verb::Update, Verb::Insert] {
            match rows.values().filter(|net| net.verb() == Some(verb)).collect::<Vec<_>>() {
                chosen if chosen.is_empty() => {}
                chosen if names_row => self.write_by_halves(backend, verb, &chosen)?,
                chosen => self.write(backend, verb, &chosen)?,
            }
        }
        Ok(())
    }

    fn write_by_halves(&self, backend: &mut Backend, verb: Verb, rows: &[&Net]) -> Result<()> {
        backend.run("SAVEPOINT rows")?;
        match (self.write(backend, verb, rows), rows) {
            (Ok(()), _) => backend.run("RELEASE rows"),
            (Err(error), _) if error.is_transient() || error.kind() == ErrorKind::Deadlock => Err(error),
            (Err(error), [row]) => Err(self.at(row, error)),
            (Err(_), _) => {
                backend.run("ROLLBACK TO rows; RELEASE rows")?;
                rows.chunks(rows.len().div_ceil(2)).try_for_each(|half| self.write_by_halves(backend, verb, half))
            }
        }
    }

    fn write(&self, backend: &mut Backend, verb: Verb, rows: &[&Net]) -> Result<()> {
        if verb == Verb::Insert && !self.accepts_equals {
            return self.copy(backend, rows.iter().copied());
        }
        let (relation, count, matching) = (&self.relation, self.attributes.len(), self.matching());
        let mut arrays: Vec<Vec<_>> =
            (0..count).map(|at| rows.iter().map(|net| net.first_image()[at].as_deref()).collect()).collect();
        let mut assignments = Vec::new();
        for (at, Attribute { name, bare_type, .. }) in
            self.attributes.iter().enumerate().filter(|_| verb == Verb::Update)
        {
            let values: Vec<_> =
                rows.iter().map(|net| net.after.as_ref().and_then(|after| after[at].as_deref())).collect();
            if values != arrays[at] {
                // A cast to a length would cut the value short, where the assignment refuses it.
                assignments.push(format!("{}=u.c{}::{bare_type}", quote(name), arrays.len()));
                arrays.push(values);
            }
        }
        let list = |form: fn(usize) -> String| (0..arrays.len()).map(form).collect::<Vec<_>>().join(",");
        let given = format!(
            "unnest({}) WITH ORDINALITY u({},n)",
            list(|at| format!("${}", at + 1)),
            list(|at| format!("c{at}"))
        );
        let sql = match verb {
            Verb::Delete => format!("DELETE FROM {relation} t USING {given} WHERE {matching} RETURNING u.n"),
            Verb::Update if !assignments.is_empty() => {
                format!("UPDATE {relation} t SET {} FROM {given} WHERE {matching} RETURNING u.n", assignments.join(","))
            }
            _ => format!("SELECT u.n FROM {relation} t, {given} WHERE {matching}"),
        };
        let parameters: Vec<_> = arrays.iter().map(|array| (array as _, Type::TEXT_ARRAY)).collect();
        let mut matches = vec![0; rows.len()];
        for found in backend.client.query_typed(&sql, &parameters)? {
            matches[found.get::<_, i64>(0) as usize - 1] += 1;
        }
        match matches.iter().find(|&&count| count != 1) {
            _ if verb == Verb::Insert => {
                self.copy(backend, rows.iter().zip(matches).filter(|(_, count)| *count == 0).map(|(net, _)| *net))
            }
            None => Ok(()),
            Some(0) => Err(not_as_left()),
            Some(count) => fail!(Fork, "it is there {count} times"),
        }
    }

    /// The condition under which the table's row `t` is the image in `u`.
    fn matching(&self) -> String {
        let test = |(at, attribute): (usize, &Attribute)| {
            let (held, given) = (format!("t.{}", quote(&attribute.name)), format!("u.c{at}::{}", attribute.full_type));
            match attribute.capacity {
                _ if self.key.contains(&at) => format!("{held}={given}"),
                // Some types, such as json, have no equality.
                Capacity::Other => format!("{held}::text IS NOT DISTINCT FROM {given}::text"),
                _ => format!("{held} IS NOT DISTINCT FROM {given}"),
            }
        };
        self.attributes.iter().enumerate().map(test).collect::<Vec<_>>().join(" AND ")
    }

    fn copy<'a>(&self, backend: &mut Backend, rows: impl Iterator<Item = &'a Net>) -> Result<()> {
        let mut lines = String::new();
        let count = rows.inspect(|net| copy_line(net.first_image(), &mut lines)).count();
        let columns: Vec<_> = self.attributes.iter().map(|attribute| quote(&attribute.name)).collect();
        let mut writer =
            backend.client.copy_in(&format!("COPY {}({}) FROM STDIN", self.relation, columns.join(",")))?;
        let sent = writer.write_all(lines.as_bytes());
        let stored = writer.finish()?;
        sent.map_err(|cause| error!(Timeout from cause, "the connection broke: {cause}"))?;
        if stored != count as u64 {
            fail!(Failed, "a trigger on the server kept it out");
        }
        Ok(())
    }
}

fn not_as_left() -> Error {
    error!(Fork, "it is missing, or is not as the journal last left it")
}
