//! Bringing a DBE back into step: by a checkpoint that is carried by hand, or by repairing its rows.

use std::path::{Path, PathBuf};

use rusqlite::Connection;
use serde::{Deserialize, Serialize};

use super::checkpoint::{Checkpoint, Hold};
use super::compare::{Differences, Peer, View};
use super::conflict::{self, Loss, Source};
use super::directory::{Direction, Directory, PSEUDO_NODE};
use super::network::Network;
use super::snapshot::{LOCK_WAIT, check_captured, snapshot_in_journal};
use super::writer::Writer;
use super::{Setting, enrolment_of};
use crate::base::os::lock::Mode;
use crate::base::stored::Document;
use crate::base::{Result, Stop, error, fail};
use crate::change::{Change, Changes, Origin, Position, Seq};
use crate::replicate::select::entry::row_json;
use crate::site::Site;
use crate::sqlite::apply::keyed::Keyed;
use crate::sqlite::apply::merge::Merger;
use crate::sqlite::apply::merge_rows::{Clash, Obstacle, Remedy};
use crate::sqlite::capture::service;

/// The next step, when a copy cannot go on.
pub(super) const STEP: &str = "resynchronise the importing DBE with nbsqlsyn";
const FILE: &str = "SYNCSCR";

#[derive(Serialize, Deserialize)]
struct Carried(Checkpoint);

impl Document for Carried {
    const KIND: &str = "syncscr";
}

/// Writes where a DBE stands in a partition to the file beside it. Gives that file and the transaction.
pub(crate) fn get(site: &Site, path: &Path, partition: u32, stop: &Stop) -> Result<(PathBuf, Seq)> {
    let (journal, directory) = (site.journal()?, Directory::of(site)?);
    let enrolment = enrolment_of(&journal, path)?;
    let mut exports = directory.links_of(path, Direction::Out).filter(|link| link.node != PSEUDO_NODE);
    let checkpoint = if partition == enrolment.partition || exports.any(|link| link.partitions.contains(&partition)) {
        check_captured(service::sync(&journal, stop)?, path)?;
        let node = Network::of(site)?.local_node()?.name.clone();
        Checkpoint { partition, node, id: enrolment.id, position: journal.position()? }
    } else {
        let found =
            Checkpoint::all(&crate::sqlite::open(path)?)?.into_iter().find(|known| known.partition == partition);
        let home = enrolment.partition;
        found.ok_or_else(|| {
            error!(
                Usage,
                "Partition not found: {} has home partition {home}, and has never imported {partition}",
                path.display()
            )
        })?
    };
    journal.sync()?;
    let (file, seq) = (path.with_file_name(FILE), checkpoint.position.seq);
    Carried(checkpoint).save(&file).map(|()| (file, seq))
}

/// Sets a DBE's checkpoint from the file beside it. Gives the partition and the transaction.
pub(crate) fn update(site: &Site, path: &Path, stop: &Stop) -> Result<(u32, Seq)> {
    let (home, file) = (enrolment_of(&site.journal()?, path)?.partition, path.with_file_name(FILE));
    let Some(Carried(checkpoint)) = Carried::load(&file)? else {
        fail!(Usage, "there is no {}; make it with 'nbsqlsyn GET' on the master, and copy it here", file.display());
    };
    if checkpoint.partition == home {
        fail!(Foreign, "{} is of partition {home}, which is this DBE's own; UPDATE is for the shadow", file.display());
    }
    let directory = Directory::of(site)?;
    if directory.links_of(path, Direction::Out).any(|link| link.node != PSEUDO_NODE && link.partitions.contains(&home))
    {
        log::warn!("rows that were reloaded by hand are exported as this node's own changes; those of REPAIR are not");
    }
    let mut writer = Writer::open(site, path, stop)?;
    writer.set_gate(Mode::Exclusive).and_then(|()| writer.begin(0, LOCK_WAIT))?;
    checkpoint.reset_to(writer.merger.connection())?;
    writer.merger.commit().map(|_| (checkpoint.partition, checkpoint.position.seq))
}

/// What a repair has to note, so that no change is applied twice and none that it has undone is sent.
struct Plan<'a> {
    view: &'a View,
    node: &'a str,
    /// The other node's position, and this one's.
    there: Position,
    here: Position,
    home: u32,
    known: Vec<Checkpoint>,
    has_named_tables: bool,
}

impl Plan<'_> {
    /// Where the other node stands in each partition that this one could import, and whether it sends that itself.
    fn positions(&self) -> impl Iterator<Item = (Checkpoint, bool)> {
        let sent = self.view.export.as_ref().map_or(&[][..], |(partitions, _)| partitions);
        let own = |&partition: &u32| Checkpoint {
            partition,
            node: self.node.to_owned(),
            id: self.view.id.clone(),
            position: self.there,
        };
        let others = self
            .view
            .checkpoints
            .iter()
            .filter(|other| !sent.contains(&other.partition) && other.partition != self.view.home);
        let all = sent.iter().map(own).map(|own| (own, true)).chain(others.map(|other| (other.clone(), false)));
        all.filter(|(checkpoint, _)| checkpoint.partition != self.home)
    }

    fn check(&self) -> Result<()> {
        let node = self.node;
        if self.view.home == self.home {
            fail!(Foreign, "duplicate partition: {} is the home partition both here and on {node}", self.home);
        }
        for Checkpoint { partition, node: source, position, .. } in
            self.known.iter().filter(|known| known.partition != self.home)
        {
            match self.positions().find(|(theirs, _)| theirs.partition == *partition) {
                Some((_, true)) if source == node => {}
                Some((theirs, _))
                    if theirs.position.history == position.history && theirs.position.seq < position.seq =>
                {
                    fail!(
                        NotReady,
                        "{node} is behind this node in partition {partition}; let it catch up with {source}, or repair from {source}"
                    )
                }
                Some((theirs, _)) if theirs.position.history == position.history => {}
                _ if self.has_named_tables => {}
                _ => fail!(
                    Usage,
                    "this DBE holds rows from {source} that {node} has not imported from there, and they would be lost; name the tables to repair after the node"
                ),
            }
        }
        Ok(())
    }

    /// Passes over a partition's transactions, in the tables that were repaired.
    fn hold(connection: &Connection, partition: u32, (after, through): (Seq, Seq), tables: &[String]) -> Result<()> {
        let hold =
            |table: &String| Hold { partition, table: table.clone(), after, through: Some(through) }.store(connection);
        if after < through { tables.iter().try_for_each(hold) } else { Ok(()) }
    }

    fn store(&self, connection: &Connection, tables: &[String]) -> Result<()> {
        let is_filtered = self.view.export.as_ref().is_some_and(|(_, filter)| filter.choice.is_some());
        let is_whole = !self.has_named_tables && !is_filtered;
        for (theirs, is_sent) in self.positions() {
            if is_whole || (is_sent && !self.has_named_tables) {
                theirs.reset_to(connection)?;
                continue;
            }
            let is_same = |known: &Checkpoint| {
                (known.partition, known.position.history) == (theirs.partition, theirs.position.history)
            };
            if is_sent || self.known.iter().any(is_same) {
                tables.iter().try_for_each(|table| Hold::lift(connection, theirs.partition, Some(table)))?;
                Self::hold(connection, theirs.partition, (Seq(0), theirs.position.seq), tables)?;
            }
        }
        Ok(())
    }

    /// This node's changes that the other never got have been undone, so they are not to be sent.
    fn void_unsent(&self, connection: &Connection, tables: &[String]) -> Result<()> {
        let is_ours =
            |theirs: &&Checkpoint| (theirs.partition, theirs.position.history) == (self.home, self.here.history);
        let received = self.view.checkpoints.iter().find(is_ours).map_or(Seq(0), |theirs| theirs.position.seq);
        Self::hold(connection, self.home, (received, self.here.seq), tables)
    }
}

fn mend(merger: &mut Merger, changes: Changes<'_>, source: Source<'_>, has_one_writer: bool) -> Result<()> {
    let mut referee = |clash: &Clash<'_>| match (&clash.obstacle, clash.row.after.as_deref()) {
        (Obstacle::Changed(own) | Obstacle::Taken(own), Some(wanted)) if *own == wanted => Ok(Remedy::Skip),
        (Obstacle::Missing, None) => Ok(Remedy::Skip),
        (Obstacle::Unfit(cause), _) => Err((*cause).clone()),
        _ => Err(error!(
            Failed,
            "table {} was changed during the repair, so nothing was mended; run it again", clash.table.name
        )),
    };
    let mut changes = changes.peekable();
    while let Some(Change::Table(table)) = changes.next().transpose()? {
        let keyed = Keyed::of(merger.connection(), &table.name)?;
        let mut rows = merger.rows(&table)?;
        while let Some(Ok(Change::Row(row))) = changes.next_if(|next| matches!(next, Ok(Change::Row(_)))) {
            if let Some(owner) = rows.owner().filter(|_| !has_one_writer) {
                return Err(super::posting::one_writer_only(owner));
            }
            rows.merge(&row, &mut referee)?;
            if row.before.is_some() {
                let [lost, kept] =
                    [&row.before, &row.after].map(|image| image.as_deref().map(|values| row_json(&table, values)));
                let key = conflict::key_of(&table, &row, keyed.as_ref());
                Loss { table: &table.name, key, resolution: "REPAIR", kept, lost }.log(rows.connection, source)?;
            }
        }
        rows.finish(&mut referee)?;
    }
    Ok(())
}

/// Makes the tables that a node exports to this DBE, or only those that are `named`, like that node's.
pub(crate) fn repair(site: &Site, path: &Path, node: &str, named: &[String], stop: &Stop) -> Result<Differences> {
    let home = enrolment_of(&site.journal()?, path)?.partition;
    let (mut writer, connection) = (Writer::open(site, path, stop)?, crate::sqlite::open(path)?);
    let mut peer = Peer::call(site, path, node, stop)?;
    writer.set_gate(Mode::Exclusive)?;
    let (here, known) = (snapshot_in_journal(site, path, &connection, stop)?, Checkpoint::all(&connection)?);
    let view =
        peer.view(Some(known.iter().map(|known| (known.partition, known.position)).chain([(home, here)]).collect()))?;
    let (there, node) = (view.position.unwrap_or(Position::NOWHERE), &peer.node.name.clone());
    let plan = Plan { view: &view, node, there, here, home, known, has_named_tables: !named.is_empty() };
    plan.check()?;
    let filter = view.export.as_ref().map(|(_, filter)| filter.clone()).or_else(|| peer.own_filter.clone());
    let mut found = peer.differences(&connection, &view, (named, filter.as_ref().as_slice()), None)?;
    if let Some(mismatch) = found.mismatches.first() {
        fail!(Fork, "{mismatch}; REPAIR mends only rows, so make the schemas alike first");
    }
    let (exports_there, has_one_writer) = (peer.own_filter.is_some(), Directory::of(site)?.has_one_writer(path, home));
    drop((peer, connection));
    writer.begin(0, LOCK_WAIT)?;
    let merger = &mut writer.merger;
    merger.start(&Origin { position: Some(there), ..Origin::here(view.home) })?;
    let source = Source { node, partition: view.home, seq: there.seq };
    mend(merger, Changes::new(found.changes.finish()?), source, has_one_writer)?;
    merger.keep().and_then(|()| plan.store(merger.connection(), &found.tables_compared))?;
    if exports_there {
        plan.void_unsent(merger.connection(), &found.tables_compared)?;
    }
    merger.commit()?;
    let directory = Directory::of(site)?;
    for link in directory.links_of(path, Direction::Out).filter(|link| link.node != *node && link.node != PSEUDO_NODE) {
        if found.count > 0 && !link.partitions.contains(&view.home) {
            log::warn!("the repair is not sent to {}, which may hold rows as they were here; VERIFY it", link.node);
        }
    }
    Ok(found)
}
