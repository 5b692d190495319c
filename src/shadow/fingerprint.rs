//! Finding where in its master's journal a new shadow was copied, so that it needs no checkpoint to begin.
//!
//! A table's fingerprint is the sum of its rows' hashes. Taking a transaction's changes away from that gives the
//! fingerprint before it, so one scan and the journal give that of every earlier state.

use std::path::Path;

use rusqlite::Connection;

use super::directory::TableFilter;
use super::snapshot::{snapshot, snapshot_in_journal};
use crate::base::stored::checksum;
use crate::base::{Result, Stop, error, fail};
use crate::change::{Change, Seq, Value};
use crate::journal::{Bound, Journal, Set};
use crate::site::Site;
use crate::sqlite::apply::contents::owner_of;
use crate::sqlite::apply::keyed::{Keyed, table_names};
use crate::sqlite::capture::service::{self, Request};

/// Each table's name and sum.
pub(super) type Fingerprint = Vec<(String, u64)>;

/// The transaction at which a database was enrolled, and whether that is its base.
pub(super) fn enrolled(journal: &Journal, path: &Path) -> Result<(Seq, bool)> {
    let databases = journal.catalogue()?.databases;
    let entry = databases.iter().find(|entry| *entry.path == *path && entry.ended.is_none());
    let entry = entry.ok_or_else(|| error!(NotReady, "{} is not enrolled", path.display()))?;
    Ok((entry.born, entry.bases.first().is_some_and(|base| base.0 == entry.born)))
}

fn hash(table: &str, values: &[Value<'_>], buffer: &mut Vec<u8>) -> u64 {
    table.as_bytes().clone_into(buffer);
    values.iter().for_each(|value| value.encode(buffer));
    checksum(buffer)
}

fn take(connection: &Connection, tables: &[String]) -> Result<Fingerprint> {
    let sum = |name: &String| {
        let (mut sum, mut buffer) = (0_u64, Vec::new());
        if let Some(keyed) = Keyed::of(connection, name)? {
            keyed.scan(connection, |values| {
                sum = sum.wrapping_add(hash(name, values, &mut buffer));
                Ok(())
            })?;
        }
        Ok((name.clone(), sum))
    };
    tables.iter().map(sum).collect()
}

/// The fingerprint of a database that is as it was enrolled. One that has changed may be like its master only
/// because both made the same change, and that is a conflict.
pub(super) fn if_untouched(journal: &Journal, path: &Path, stop: &Stop) -> Result<Option<Fingerprint>> {
    let connection = crate::sqlite::open(path)?;
    snapshot(&connection)?;
    let (reply, (born, _)) = (service::ask_daemon_until(journal, Request::Sync, stop)?, enrolled(journal, path)?);
    let report = reply.iter().flat_map(|reply| &reply.reports).find(|report| *report.path == *path);
    let is_untouched =
        report.is_some_and(|report| report.error.is_none() && report.last_seq.is_none_or(|last| last <= born));
    is_untouched.then(|| take(&connection, &table_names(&connection)?)).transpose()
}

/// Visits each state of some tables from `first` to `last` that the journal still has, with what has been added to
/// their fingerprint by then.
fn replay(
    journal: &Journal,
    (path, tables): (&Path, &[String]),
    (first, last): (Seq, Seq),
    stop: &Stop,
    mut visit: impl FnMut(Seq, u64),
) -> Result<()> {
    let reader = journal.reader(Set::Archive, Some(Bound::Seq(first.next())));
    let (mut reader, mut sum, mut buffer) =
        (reader.or_else(|_| journal.reader(Set::Archive, None))?, 0_u64, Vec::new());
    visit(reader.position().seq, sum);
    while let Some(transaction) = reader.next_through(last)? {
        if stop.requested() {
            fail!(Interrupted, "stopped while looking for where the other copy was made");
        }
        let (changes, mut table) = (transaction.database()?.filter(|(database, _)| database.path == path), None);
        for change in
            changes.into_iter().filter(|(_, changes)| changes.base().is_none()).flat_map(|(_, changes)| changes)
        {
            match (change?, table) {
                (Change::Table(named), _) => table = tables.iter().find(|name| **name == named.name),
                (Change::Undecoded { table }, _) if tables.iter().any(|name| name == table) => {
                    return Err(crate::change::undecoded(table));
                }
                (Change::Row(row), Some(name)) => {
                    let [old, new] =
                        [row.before, row.after].map(|image| image.map_or(0, |values| hash(name, &values, &mut buffer)));
                    sum = sum.wrapping_sub(old).wrapping_add(new);
                }
                _ => {}
            }
        }
        visit(transaction.position.seq, sum);
    }
    Ok(())
}

/// The first transaction after which the exported tables had this fingerprint, if there is one.
pub(super) fn locate(
    site: &Site,
    path: &Path,
    filter: &TableFilter,
    theirs: &Fingerprint,
    stop: &Stop,
) -> Result<Option<Seq>> {
    let (journal, connection) = (site.journal()?, crate::sqlite::open(path)?);
    let (born, _) = enrolled(&journal, path)?;
    if journal.position()?.seq <= born || service::ask_daemon_until(&journal, Request::Show, stop)?.is_none() {
        return Ok(None);
    }
    let (span, mut tables) = ((born, snapshot_in_journal(site, path, &connection, stop)?.seq), Vec::new());
    for name in table_names(&connection)? {
        if filter.passes(&name, owner_of(&connection, &name)?.as_deref()) {
            tables.push(name);
        }
    }
    let total = |fingerprint: &Fingerprint| {
        let sums = fingerprint.iter().filter(|(name, _)| tables.contains(name));
        sums.fold(0_u64, |total, (_, sum)| total.wrapping_add(*sum))
    };
    let (surplus, mut growth, mut found) = (total(&take(&connection, &tables)?).wrapping_sub(total(theirs)), 0, None);
    drop(connection);
    replay(&journal, (path, &tables), span, stop, |_, sum| growth = sum)?;
    replay(&journal, (path, &tables), span, stop, |seq, sum| {
        found = found.or((growth.wrapping_sub(sum) == surplus).then_some(seq));
    })?;
    Ok(found)
}
