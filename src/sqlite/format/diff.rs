//! The changes between two states of a database, at a cost that follows the pages that differ.
//!
//! A page is *dirty* if it differs, and *touched* if it is dirty or had a dirty page below it. An untouched
//! subtree that both states reach holds the same rows in both, and is passed over. An *anchor* is a changed page
//! with none above it: it has the same place and key range in both states, so the comparison can start there.

use std::cmp::Ordering;
use std::collections::BTreeSet;

use super::btree::{Cursor, Edge, Side};
use super::layout::Layout;
use super::pages::{HEADER_BYTES, Header, PageSet, Pages, corrupt};
use super::schema::{Entry, SCHEMA_ROOT, Schema, Stored};
use super::unmatched::Unmatched;
use crate::base::{Error, Result};
use crate::change::{Builder, Change, Identity, Pragma, Row, undecoded};

/// A database grows by little more than the pages that are written. A size far beyond that is damage.
const UNWRITTEN_PAGES_MAX: usize = 1 << 22;

/// What is remembered of a database between two comparisons. After an error it must be built again.
pub(crate) struct Tracker {
    pub(crate) header: Header,
    schema: Schema,
    /// For each page of a table, its parent and whether it is an overflow page. Other pages have parent 0.
    parents: Vec<(u32, bool)>,
}

impl Tracker {
    /// Reads all of a database. If `out` is given, it gets the changes that build the database from nothing.
    pub(crate) fn new(pages: &dyn Pages, out: Option<&mut Builder>) -> Result<Self> {
        let header = pages.header()?;
        let side = Side { pages, geometry: header.geometry };
        let schema = Schema::read(side, &Schema::default())?;
        let mut walk = Walk {
            old: side,
            new: side,
            touched: PageSet::default(),
            edges: Default::default(),
            out,
            undecoded: Vec::new(),
        };
        walk.subtree(None, None, Some(SCHEMA_ROOT), &mut false)?;
        walk.schemas(&Schema::default(), &schema, &BTreeSet::new())?;
        walk.pragmas(Header { user_version: 0, application_id: 0, ..header }, header)?;
        let mut tracker = Self { header, schema, parents: Vec::new() };
        tracker.relink(walk.edges, pages.count())?;
        Ok(tracker)
    }

    /// Why no copy by rows can be made of the database as it was last seen.
    pub(crate) fn unsupported(&self) -> Vec<Error> {
        self.schema.unsupported_since(&Schema::default())
    }

    /// Adds to `out` the changes from `old`, the state last seen, to `new`, which has the same geometry.
    /// Returns why a copy by rows cannot get past them: what is new in the schema, or else what was not decoded.
    pub(crate) fn advance(
        &mut self,
        old: &dyn Pages,
        new: &dyn Pages,
        mut dirty: PageSet,
        out: &mut Builder,
    ) -> Result<Vec<Error>> {
        if new.count().saturating_sub(old.count()) as usize > dirty.len() + UNWRITTEN_PAGES_MAX {
            return Err(corrupt(new.count()));
        }
        let mut header = self.header;
        if dirty.contains(&1) {
            let page = new.page(1)?;
            header = Header::parse(&page)?;
            if old.page(1)?[HEADER_BYTES..] == page[HEADER_BYTES..] {
                dirty.remove(&1);
            }
        }
        let (touched, anchors) = self.anchors(dirty);
        let [old, new] = [old, new].map(|pages| Side { pages, geometry: header.geometry });
        let mut unsupported = Vec::new();
        let mut walk = Walk { old, new, touched, edges: Default::default(), out: Some(out), undecoded: Vec::new() };
        if walk.touched.contains(&SCHEMA_ROOT) {
            let schema = Schema::read(new, &self.schema)?;
            walk.subtree(None, Some(SCHEMA_ROOT), Some(SCHEMA_ROOT), &mut false)?;
            walk.schemas(&self.schema, &schema, &anchors)?;
            unsupported = schema.unsupported_since(&self.schema);
            self.schema = schema;
        } else {
            let mut roots: Vec<_> = anchors.iter().map(|&(root, _)| root).collect();
            roots.dedup();
            roots
                .into_iter()
                .filter_map(|root| self.schema.table_at(root))
                .try_for_each(|table| walk.anchored(table, &anchors))?;
        }
        walk.pragmas(self.header, header)?;
        if unsupported.is_empty() {
            unsupported.extend(walk.undecoded.iter().map(|table| undecoded(table)));
        }
        self.header = header;
        self.relink(walk.edges, new.pages.count()).map(|()| unsupported)
    }

    fn parent(&self, page: u32) -> (u32, bool) {
        self.parents.get(page as usize).copied().unwrap_or_default()
    }

    /// The touched pages, and each anchor after the root of its tree.
    fn anchors(&self, dirty: PageSet) -> (PageSet, BTreeSet<(u32, u32)>) {
        // A change in an overflow chain counts as a change of the page whose cell owns the chain.
        let (mut touched, mut changed) = (PageSet::default(), PageSet::default());
        for mut page in dirty {
            while touched.insert(page) {
                let (parent, true) = self.parent(page) else {
                    changed.insert(page);
                    break;
                };
                page = parent;
            }
        }
        let mut anchors = BTreeSet::new();
        for &start in &changed {
            let (mut page, mut anchor) = (start, start);
            while let (parent @ 1.., _) = self.parent(page) {
                page = parent;
                touched.insert(page);
                if changed.contains(&page) {
                    anchor = page;
                }
            }
            if self.schema.table_at(page).is_some() {
                anchors.insert((page, anchor));
            }
        }
        (touched, anchors)
    }

    fn relink(&mut self, [old, new]: [Vec<Edge>; 2], count: u32) -> Result<()> {
        self.parents.resize(count as usize + 1, (0, false));
        for edge in old {
            self.parents.get_mut(edge.child as usize).into_iter().for_each(|slot| *slot = (0, false));
        }
        for Edge { child, parent, is_overflow } in new {
            // One parent for each page and none for a root: then no path upwards can go round in a circle.
            let is_root = child == SCHEMA_ROOT || self.schema.table_at(child).is_some();
            let slot = self.parents.get_mut(child as usize).filter(|slot| slot.0 == 0 && !is_root);
            *slot.ok_or_else(|| corrupt(parent))? = (parent, is_overflow);
        }
        Ok(())
    }
}

/// One comparison of two states.
struct Walk<'a> {
    old: Side<'a>,
    new: Side<'a>,
    touched: PageSet,
    /// The edges that were crossed in the old state and in the new.
    edges: [Vec<Edge>; 2],
    out: Option<&'a mut Builder>,
    /// The tables that `out` has been told are not decoded.
    undecoded: Vec<String>,
}

impl Walk<'_> {
    fn push(&mut self, change: &Change<'_>) -> Result<()> {
        self.out.as_mut().map_or(Ok(()), |out| out.push(change))
    }

    fn note_undecoded(&mut self, entry: &Entry) -> Result<()> {
        let table = entry.object().table;
        if self.undecoded.iter().any(|noted| noted == table) {
            return Ok(());
        }
        self.undecoded.push(table.to_owned());
        self.push(&Change::Undecoded { table })
    }

    /// The order is one in which each step can be applied, and so is its reverse.
    fn schemas(&mut self, old: &Schema, new: &Schema, anchors: &BTreeSet<(u32, u32)>) -> Result<()> {
        let plan = old.plan(new, &self.touched);
        let altered = || plan.kept_tables.iter().filter(|(old, new)| old.entry.object() != new.entry.object());
        // A definition that is not as it stands in the database must not reach a reader unannounced.
        let tables =
            plan.dropped_tables.iter().chain(&plan.created_tables).chain(altered().flat_map(|(old, new)| [old, new]));
        let others = plan.dropped.iter().chain(&plan.created).copied().filter(|entry| entry.is_garbled);
        (tables.filter(|table| !table.is_decoded()).map(|table| &table.entry).chain(others))
            .try_for_each(|entry| self.note_undecoded(entry))?;
        plan.dropped.iter().try_for_each(|entry| self.push(&Change::Drop(entry.object())))?;
        for table in &plan.dropped_tables {
            self.subtree(Some(table), Some(table.entry.root), None, &mut false)?;
            self.push(&Change::Drop(table.entry.object()))?;
        }
        for (old, new) in altered() {
            self.push(&Change::Alter { before: old.entry.object(), after: new.entry.object() })?;
        }
        plan.created_tables.iter().try_for_each(|table| self.push(&Change::Create(table.entry.object())))?;
        for (before, table) in plan.kept_tables {
            if before.layout.is_err() && table.layout.is_ok() {
                // Its old records may be of another shape.
                self.subtree(None, Some(before.entry.root), Some(table.entry.root), &mut false)?;
            } else if before.entry.root == table.entry.root {
                self.anchored(table, anchors)?;
            } else {
                self.subtree(Some(table), Some(before.entry.root), Some(table.entry.root), &mut false)?;
            }
        }
        for table in plan.created_tables {
            self.subtree(Some(table), None, Some(table.entry.root), &mut false)?;
        }
        plan.created.iter().try_for_each(|entry| self.push(&Change::Create(entry.object())))
    }

    fn pragmas(&mut self, old: Header, new: Header) -> Result<()> {
        [
            (Pragma::UserVersion, old.user_version, new.user_version),
            (Pragma::ApplicationId, old.application_id, new.application_id),
            (Pragma::AutoVacuum, old.auto_vacuum.into(), new.auto_vacuum.into()),
        ]
        .into_iter()
        .filter(|(_, before, after)| before != after)
        .try_for_each(|(name, before, after)| self.push(&Change::Pragma { name, before, after }))
    }

    fn anchored(&mut self, table: &Stored, anchors: &BTreeSet<(u32, u32)>) -> Result<()> {
        let (root, mut is_named) = (table.entry.root, false);
        (anchors.range((root, 0)..=(root, u32::MAX)))
            .try_for_each(|&(_, anchor)| self.subtree(Some(table), Some(anchor), Some(anchor), &mut is_named))
    }

    /// Merges the rows below two pages. Without a table it only notes the edges.
    fn subtree(
        &mut self,
        table: Option<&Stored>,
        old: Option<u32>,
        new: Option<u32>,
        is_named: &mut bool,
    ) -> Result<()> {
        let (old, new) =
            (old.map(|page| self.old.node(page)).transpose()?, new.map(|page| self.new.node(page)).transpose()?);
        let mut common = PageSet::default();
        if let (Some(old), Some(new)) = (&old, &new) {
            let fringe = self.new.fringe(new, &self.touched)?;
            common = self.old.fringe(old, &self.touched)?;
            common.retain(|page| fringe.contains(page));
        }
        let (encoding, [old_edges, new_edges]) = (self.new.geometry.encoding, &mut self.edges);
        let (mut old, mut new) =
            (Cursor::new(self.old, old, &common, old_edges)?, Cursor::new(self.new, new, &common, new_edges)?);
        let layout = table.and_then(|table| table.layout.as_deref().ok());
        let keyed = layout.filter(|layout| layout.table.identity == Identity::PrimaryKey);
        let is_unordered = keyed.is_some_and(Layout::has_unknown_order) && old.cell.is_some() && new.cell.is_some();
        let (mut unmatched, mut differs) = (Unmatched::default(), false);
        let mut put = |page: u32, rowid: i64, before: Option<&[u8]>, after: Option<&[u8]>| {
            let Some((layout, out)) = layout.zip(self.out.as_mut()) else {
                differs |= before != after;
                return Ok(());
            };
            let decode = |record| layout.decode(record, rowid, encoding).ok_or_else(|| corrupt(page));
            let (before, after) = (before.map(decode).transpose()?, after.map(decode).transpose()?);
            if before == after {
                return Ok(());
            }
            if !std::mem::replace(is_named, true) {
                out.push_table(&layout.table)?;
            }
            out.push(&Change::Row(Row { rowid, before, after }))
        };
        loop {
            while old.is_same_as(&new, &self.touched) {
                old.advance()?;
                new.advance()?;
            }
            let page = new.page_number().max(old.page_number());
            let (order, rowid) = match (&old.cell, &new.cell, keyed) {
                (None, None, _) => break,
                (Some(cell), None, _) => (Ordering::Less, cell.rowid),
                (None, Some(cell), _) => (Ordering::Greater, cell.rowid),
                (Some(left), Some(right), None) => (left.rowid.cmp(&right.rowid), left.rowid.min(right.rowid)),
                (_, _, Some(layout)) => {
                    (layout.compare(old.record()?, new.record()?, encoding).ok_or_else(|| corrupt(page))?, 0)
                }
            };
            let records =
                (order.is_le().then(|| old.record()).transpose()?, order.is_ge().then(|| new.record()).transpose()?);
            match (keyed, records) {
                (Some(layout), (Some(record), None) | (None, Some(record))) if is_unordered => {
                    let key = layout.key_bytes(record).ok_or_else(|| corrupt(page))?;
                    unmatched.add(key, page, record, order.is_gt(), &mut put)?;
                }
                (_, (before, after)) => put(page, rowid, before, after)?,
            }
            if order.is_le() {
                old.advance()?;
            }
            if order.is_ge() {
                new.advance()?;
            }
        }
        unmatched.flush(&mut put)?;
        match table {
            Some(table) if differs && layout.is_none() => self.note_undecoded(&table.entry),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::collection::vec;
    use proptest::prelude::*;
    use rusqlite::Connection;

    use super::*;
    use crate::base::os::file::NamedFile;
    use crate::change::tests::seeded;
    use crate::change::{Changes, Value};
    use crate::sqlite::format::pages::{FilePages, Page, differing};
    use crate::sqlite::{ask_all, owned_value};

    struct Swollen<'a>(&'a dyn Pages);

    impl Pages for Swollen<'_> {
        fn count(&self) -> u32 {
            u32::MAX
        }

        fn page(&self, number: u32) -> Result<Page> {
            self.0.page(number)
        }
    }

    #[test]
    fn a_commit_that_claims_a_vast_size_is_damage() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("app.db");
        rusqlite::Connection::open(&path).unwrap().execute_batch("CREATE TABLE t(a)").unwrap();
        let file = NamedFile::read_only(&path).unwrap();
        let (old, out) = (FilePages::new(&file).unwrap(), &mut Builder::new(folder.path()));
        let outcome = Tracker::new(&old, None).unwrap().advance(&old, &Swollen(&old), PageSet::default(), out);
        assert_eq!(outcome.unwrap_err().kind(), crate::ErrorKind::Damage);
    }

    #[test]
    fn what_rows_cannot_copy_is_named_once_and_what_is_not_decoded_each_time() {
        let folder = tempfile::tempdir().unwrap();
        let [path, earlier] = ["app.db", "earlier.db"].map(|name| folder.path().join(name));
        let connection = Connection::open(&path).unwrap();
        let plain = "CREATE TABLE t(a); CREATE TABLE u(a); CREATE VIEW v AS SELECT secret(a) FROM t;
            CREATE TRIGGER g INSTEAD OF DELETE ON v BEGIN SELECT 1; END; CREATE INDEX i ON u(a);
            CREATE TRIGGER h AFTER DELETE ON u BEGIN SELECT 1; END; PRAGMA writable_schema=ON";
        connection.execute_batch(plain).unwrap();
        std::fs::copy(&path, &earlier).unwrap();
        let files = [&earlier, &path].map(|path| NamedFile::read_only(path).unwrap());
        let mut tracker = Tracker::new(&FilePages::new(&files[0]).unwrap(), None).unwrap();
        assert!(tracker.unsupported().is_empty());
        let newer = |name| format!("UPDATE sqlite_schema SET sql=sql||' NEWER THAN ALL' WHERE name='{name}'");
        let insert = |name| format!("INSERT INTO {name} VALUES(1)");
        for (sql, named) in [
            (newer("g"), vec!["trigger g"]),
            (newer("h"), vec!["trigger h"]),
            (newer("v"), vec!["view v"]),
            (newer("i"), vec!["index i"]),
            (newer("t"), vec!["table t"]),
            (insert("u"), vec![]),
            (insert("t"), vec!["table t"]),
        ] {
            connection.execute_batch(&sql).unwrap();
            let ([old, new], out) =
                (files.each_ref().map(|it| FilePages::new(it).unwrap()), &mut Builder::new(folder.path()));
            let reasons = tracker.advance(&old, &new, differing(&old, &new).unwrap(), out).unwrap();
            assert_eq!(reasons.len(), named.len(), "{sql}: {reasons:?}");
            assert!(reasons.iter().zip(named).all(|(reason, name)| reason.message().starts_with(name)), "{reasons:?}");
            std::fs::copy(&path, &earlier).unwrap();
        }
        assert_eq!(tracker.unsupported().len(), 5);
    }

    /// Small pages make deep trees and overflow chains out of few rows.
    const SCHEMA: &str = "PRAGMA synchronous=OFF; PRAGMA page_size=512;
        CREATE TABLE by_rowid(k INTEGER PRIMARY KEY, v); CREATE INDEX by_value ON by_rowid(v);
        CREATE TABLE by_key(k INTEGER PRIMARY KEY, v) WITHOUT ROWID";
    const TABLES: [&str; 2] = ["by_rowid", "by_key"];

    /// Each row, by its table and its key.
    type Contents = BTreeMap<(String, i64), Vec<Value<'static>>>;

    fn statement() -> impl Strategy<Value = String> {
        let size = prop_oneof![4 => 0..40, 1 => 400..1500];
        (0..10, 0..2_usize, 0..300, 0..120, size).prop_map(|(verb, table, first, count, size)| {
            let (table, last) = (TABLES[table], first + count);
            let (text, range) = (format!("printf('%.*c', {size}, 'x')"), format!("k BETWEEN {first} AND {last}"));
            let keys = format!("WITH n(k) AS (SELECT {first} UNION ALL SELECT k+1 FROM n WHERE k<{last})");
            match verb {
                0..4 => format!("{keys} REPLACE INTO {table} SELECT k, {text} || k FROM n"),
                4 => format!("UPDATE {table} SET v=substr(v, 1, length(v)-1) || '{}' WHERE {range}", size % 10),
                5 => format!("UPDATE {table} SET v=iif(k%2, k/4.0, NULL) WHERE {range}"),
                6 => format!("UPDATE OR REPLACE {table} SET k=k+{size} WHERE {range}"),
                7 | 8 => format!("DELETE FROM {table} WHERE {range}"),
                _ => "VACUUM".to_owned(),
            }
        })
    }

    fn contents(connection: &Connection) -> Contents {
        let rows = |table: &str| {
            ask_all(connection, &format!("SELECT k, v FROM {table}"), [], |row| {
                Ok(((table.to_owned(), row.get(0)?), vec![owned_value(row.get_ref(0)?), owned_value(row.get_ref(1)?)]))
            })
        };
        TABLES.into_iter().flat_map(|table| rows(table).unwrap()).collect()
    }

    /// Each change must find its before image, and change something.
    fn replay(body: &[u8], contents: &mut Contents) {
        let mut table = String::new();
        for change in Changes::new(body) {
            match change.unwrap() {
                Change::Table(named) => table = named.name.into_owned(),
                Change::Row(Row { before, after, .. }) => {
                    assert_ne!(before, after);
                    let Value::Integer(key) = before.as_ref().or(after.as_ref()).unwrap()[0] else { panic!("no key") };
                    assert_eq!(contents.remove(&(table.clone(), key)), before);
                    contents
                        .extend(after.map(|row| ((table.clone(), key), row.iter().map(Value::to_static).collect())));
                }
                other => panic!("the schema has not changed: {other:?}"),
            }
        }
    }

    proptest! {
        #![proptest_config(seeded(32))]

        #[test]
        fn the_changes_between_pages_are_those_that_sql_shows(
            auto_vacuum in 0..2,
            commits in vec(vec(statement(), 1..4), 1..8),
        ) {
            let folder = tempfile::tempdir().unwrap();
            let [path, earlier] = ["app.db", "earlier.db"].map(|name| folder.path().join(name));
            let connection = Connection::open(&path).unwrap();
            connection.execute_batch(&SCHEMA.replace("512;", &format!("512; PRAGMA auto_vacuum={auto_vacuum};"))).unwrap();
            std::fs::copy(&path, &earlier).unwrap();
            let [old, new] = [&earlier, &path].map(|path| NamedFile::read_only(path).unwrap());
            let (mut tracker, mut copy) = (Tracker::new(&FilePages::new(&old).unwrap(), None).unwrap(), Contents::new());
            for statements in commits {
                connection.execute_batch(&statements.join(";")).unwrap();
                let [old, new] = [&old, &new].map(|file| FilePages::new(file).unwrap());
                let mut out = Builder::new(folder.path());
                tracker.advance(&old, &new, differing(&old, &new).unwrap(), &mut out).unwrap();
                replay(out.finish().unwrap(), &mut copy);
                prop_assert_eq!(&copy, &contents(&connection));
                std::fs::copy(&path, &earlier).unwrap();
            }
        }
    }
}
