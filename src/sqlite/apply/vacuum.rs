//! Giving a database another `auto_vacuum`, and changing nothing else in it.
//!
//! Turning it on or off needs every page laid out anew. `VACUUM` would renumber the rowids of tables that have no index,
//! and `VACUUM INTO` does not. So that makes an image, whose pages replace the copy's in one transaction of SQLite's:
//! readers see one layout or the other, and so does whoever opens the copy after a crash.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use rusqlite::backup::{Backup, StepResult};
use rusqlite::{Connection, params_from_iter};

use super::position::AppliedPosition;
use super::rows::Parameter;
use super::{Applier, ddl};
use crate::base::os::lock::Mode;
use crate::base::stored::path_key;
use crate::base::{IoContext, NamedFile, Result, Stop, fail, file};
use crate::change::{Encoding, Value};
use crate::sqlite::format::schema::{SEQUENCE_TABLE, with_writable_schema};
use crate::sqlite::{self, ask, ask_all, is_busy, lock, owned_value, unsupported_if_objection};

pub(super) fn mode(connection: &Connection) -> Result<u8> {
    // The header is read again only with the first page.
    ask::<i64>(connection, "SELECT count(*) FROM (SELECT 1 FROM sqlite_schema LIMIT 1)")?;
    Ok(connection.query_row("PRAGMA auto_vacuum", [], |row| row.get(0))?)
}

/// Does what can be done among other changes, which is to go between full and incremental.
pub(super) fn set_in_transaction(connection: &Connection, wanted: u8) -> Result<()> {
    connection.pragma_update(None, "auto_vacuum", wanted)?;
    if mode(connection)? != wanted {
        log::warn!("auto_vacuum stays as it is; to put it back, run 'PRAGMA auto_vacuum={wanted}; VACUUM'");
    }
    Ok(())
}

/// Sets the mode of the copy that `applier` has open, outside a transaction. It may leave the copy as it is if another
/// transfer has written it meanwhile.
pub(super) fn set(applier: &mut Applier, path: &Path, wanted: u8, stop: &Stop) -> Result<()> {
    applier.computed.remove(&applier.connection)?;
    let (connection, name) = (&mut applier.connection, path.to_string_lossy());
    lock::insist(path, &name, stop, || match connection.pragma_update(None, "auto_vacuum", wanted) {
        Err(cause) if is_busy(&cause) => Ok(false),
        outcome => Ok(outcome.map(|()| true)?),
    })?;
    if mode(connection)? == wanted {
        return Ok(());
    }
    let image = make_image(connection, path).map_err(unsupported_if_objection)?;
    if mode(&image)? != wanted {
        fail!(Unsupported, "SQLite has not taken the setting");
    }
    let position = |connection: &Connection| Ok(AppliedPosition::read(connection)?.map(|applied| applied.position));
    let is_shared = ask::<String>(connection, "PRAGMA journal_mode")? == "wal"
        && ask::<String>(connection, "PRAGMA locking_mode")? == "normal";
    let (imaged, backup): (Result<_>, _) = (position(&image), Backup::new(&image, connection)?);
    // A step of no pages takes the write lock, and keeps it.
    lock::insist(path, &name, stop, || Ok(backup.step(0)? == StepResult::More))?;
    if is_shared && position(&sqlite::open(path)?)? != imaged? {
        return Ok(());
    }
    let finish = || Ok(backup.step(-1)? == StepResult::Done);
    lock::wait("another program to unlock it", Duration::from_millis(1), Duration::MAX, stop, finish).map(drop)
}

/// A database with the same contents and the mode that was last asked for, in a file that has no name any more.
fn make_image(connection: &Connection, beside: &Path) -> Result<Connection> {
    let name = format!(".{:016x}.rollforward-new", path_key(beside));
    let path = std::path::absolute(beside.with_file_name(name)).cannot("resolve", beside)?;
    let held = NamedFile::open_no_follow(&path)?;
    if !held.try_lock(0, Mode::Exclusive)? || !held.is_in_place() {
        fail!(Failed, "another transfer is laying it out anew; let it finish");
    }
    let fill = || {
        file::remove_if_present(&file::with_suffix(&path, "-journal"))?;
        held.set_size(0)?;
        let name = Value::Text(path.as_os_str().as_bytes().into());
        connection.execute("VACUUM INTO ?", [Parameter(&name, Encoding::Utf8)])?;
        let image = sqlite::open(&path)?;
        image.execute_batch("PRAGMA synchronous=OFF; PRAGMA journal_mode=OFF")?;
        with_writable_schema(&image, || restore_schema(connection, &image)).map(|()| image)
    };
    let outcome = fill();
    sqlite::remove(&path).and(outcome)
}

/// A vacuum tidies the text of definitions, and leaves `sqlite_sequence` out if no table needs it. The journal has
/// those steps where the source took them.
fn restore_schema(original: &Connection, image: &Connection) -> Result<()> {
    let rows =
        |sql: &str| ask_all(original, sql, [], |row| (0..3).map(|place| row.get_ref(place).map(owned_value)).collect());
    let replay = |rows: Vec<Vec<Value<'_>>>, sql: &str| -> Result<()> {
        for row in rows {
            image.prepare_cached(sql)?.execute(params_from_iter(row.iter().map(|it| Parameter(it, Encoding::Utf8))))?;
        }
        Ok(())
    };
    if let Some((_, sql)) = ddl::find(original, "table", SEQUENCE_TABLE)?
        && ddl::find(image, "table", SEQUENCE_TABLE)?.is_none()
    {
        image.execute(&sql, [])?;
        let counters = rows("SELECT rowid, name, seq FROM sqlite_sequence")?;
        replay(counters, "INSERT INTO sqlite_sequence(rowid, name, seq) VALUES(?, ?, ?)")?;
    }
    let texts = rows("SELECT name, tbl_name, sql FROM sqlite_schema WHERE rootpage>0")?;
    replay(
        texts,
        "UPDATE sqlite_schema SET tbl_name=?2, sql=?3 WHERE name=?1 AND rootpage>0 AND (tbl_name, sql) IS NOT (?2, ?3)",
    )
}
