//! The ledger of imports: what shadowing wrote to a database, kept in that database until capture has seen it.
//!
//! An import adds its changes as numbered pieces, and moves the head, in the commit that makes them. So capture
//! knows an import's commit from the application's, even among commits that it did not see one by one.

use rusqlite::Connection;

use super::ask;
use super::format::btree::{Side, scan};
use super::format::pages::{PageSet, Pages};
use super::format::record;
use super::format::schema::SCHEMA_ROOT;
use crate::base::Result;
use crate::change::Value;

const HEAD_TABLE: &str = "_rollforward_import";
const PIECES_TABLE: &str = "_rollforward_imported";
const PIECE_MAX_BYTES: usize = 1 << 20;
/// Where the database's header counts changes of the schema.
const COOKIE: std::ops::Range<usize> = 40..44;

pub(super) fn create(connection: &Connection) -> Result<()> {
    Ok(connection.execute_batch(&format!(
        "CREATE TABLE IF NOT EXISTS {HEAD_TABLE}(serial INTEGER, origin BLOB);
         CREATE TABLE IF NOT EXISTS {PIECES_TABLE}(bytes BLOB)"
    ))?)
}

/// The number of the last piece that was ever added.
pub(super) fn serial(connection: &Connection) -> Result<i64> {
    ask(connection, &format!("SELECT ifnull(max(serial), 0) FROM {HEAD_TABLE}"))
}

/// Adds bodies. `origin` is a body with no changes, which says where the last of them came from.
pub(super) fn append(connection: &Connection, bodies: &[u8], origin: &[u8]) -> Result<()> {
    let mut serial = serial(connection)?;
    let mut add = connection.prepare_cached(&format!("INSERT INTO {PIECES_TABLE}(rowid, bytes) VALUES(?, ?)"))?;
    for piece in bodies.chunks(PIECE_MAX_BYTES) {
        serial += 1;
        add.execute((serial, piece))?;
    }
    let sql = format!("REPLACE INTO {HEAD_TABLE}(rowid, serial, origin) VALUES(1, ?, ?)");
    Ok(connection.prepare_cached(&sql)?.execute((serial, origin)).map(drop)?)
}

pub(super) fn prune(connection: &Connection, through: i64) -> Result<()> {
    let sql = format!("DELETE FROM {PIECES_TABLE} WHERE rowid<=?");
    Ok(connection.prepare_cached(&sql)?.execute([through]).map(drop)?)
}

/// A database without a ledger has the default.
#[derive(Default)]
pub(crate) struct Head {
    pub(crate) serial: i64,
    pub(crate) origin: Vec<u8>,
}

fn find_root(pages: &dyn Pages, table: &str) -> Result<Option<u32>> {
    let (encoding, wanted, mut found) = (pages.header()?.geometry.encoding, Value::Text(table.as_bytes().into()), None);
    scan(Side::of(pages)?, SCHEMA_ROOT, |_, fields| {
        if let [_, name, _, Value::Integer(root @ 1..), ..] = fields
            && record::transcode(name.borrowed(), encoding) == wanted
        {
            found = Some(*root as u32);
        }
        Ok(())
    })?;
    Ok(found)
}

/// Reads the head out of one state after another, at no cost for the commits that leave it alone.
#[derive(Default)]
pub(crate) struct Watch {
    cookie: Vec<u8>,
    root: Option<u32>,
}

impl Watch {
    /// The head, or `None` if no `dirty` page can have changed it. Without a set, any page may have.
    pub(crate) fn head(&mut self, pages: &dyn Pages, dirty: Option<&PageSet>) -> Result<Option<Head>> {
        let is_dirty = |page: u32| dirty.is_none_or(|dirty| dirty.contains(&page));
        let mut has_moved = false;
        if is_dirty(1) || self.cookie.is_empty() {
            let first = pages.page(1)?;
            has_moved = dirty.is_none() || first[COOKIE] != self.cookie[..];
            if has_moved {
                (self.cookie, self.root) = (first[COOKIE].to_vec(), find_root(pages, HEAD_TABLE)?);
            }
        }
        if !has_moved && !self.root.is_some_and(is_dirty) {
            return Ok(None);
        }
        let mut head = Head::default();
        let Some(root) = self.root else { return Ok(Some(head)) };
        scan(Side::of(pages)?, root, |_, fields| {
            if let [Value::Integer(serial), Value::Blob(origin)] = fields {
                head = Head { serial: *serial, origin: origin.to_vec() };
            }
            Ok(())
        })?;
        Ok(Some(head))
    }
}

/// Visits the unbroken run of pieces that follows number `after`, and gives the number of its last.
pub(crate) fn pieces(pages: &dyn Pages, after: i64, mut visit: impl FnMut(&[u8]) -> Result<()>) -> Result<i64> {
    let mut last = after;
    let Some(root) = find_root(pages, PIECES_TABLE)? else { return Ok(last) };
    scan(Side::of(pages)?, root, |serial, fields| match fields {
        [Value::Blob(piece)] if serial == last + 1 => visit(piece).map(|()| last = serial),
        _ => Ok(()),
    })?;
    Ok(last)
}
