//! An SQLite database as the target of an import: which transactions share a commit, and its checkpoints.

use std::path::Path;
use std::time::{Duration, Instant};

use super::checkpoint::{Checkpoint, Hold};
use super::directory::{Directory, Link};
use super::exit::Exit;
use super::posting::Posting;
use super::protocol::{Offer, Welcome};
use super::target::Target;
use super::writer::Writer;
use super::{enrolment_of, fingerprint, resync};
use crate::base::os::lock::Mode;
use crate::base::{Result, Stop, fail};
use crate::change::{Position, Transaction};
use crate::journal::Journal;
use crate::journal::stream::Preamble;
use crate::replicate::{Halt, Sink};
use crate::site::Site;
use crate::sqlite::apply::keyed::table_names;
use crate::sqlite::capture::enrolment::Enrolment;
use crate::sqlite::capture::service::{self, Request};
use crate::store::channel::lost;

/// How often a position that has moved with no rows is committed, and the ledger is pruned.
const UPKEEP_INTERVAL: Duration = Duration::from_secs(1);
/// SQLite's busy handler looks every 100 ms at the slowest, so a waiting application gets its turn in this time.
const TURN: Duration = Duration::from_millis(110);
/// How long transactions share a commit at the highest priority, and what each step of PRI takes off that. An import
/// that is catching up gives the application a turn after two such batches.
const BATCH_MAX_AGE: Duration = Duration::from_millis(815);
const BATCH_STEP: Duration = Duration::from_millis(3);

pub(super) struct Intake<'a> {
    link: &'a Link,
    journal: Journal,
    stop: Stop,
    enrolment: Enrolment,
    writer: Writer,
    posting: Posting<'a>,
    offer: Option<Offer>,
    /// The checkpoints of this import's partitions, as they are committed.
    checkpoints: Vec<Checkpoint>,
    /// After the last transaction, if that is not committed.
    uncommitted: Option<Position>,
    /// The partition of the open batch, and when it began. Capture gives each commit one partition.
    batch: Option<(u32, Instant)>,
    committed_at: Instant,
    /// How long the write lock has been held since the application last had a turn.
    run: Duration,
    /// The last piece of the ledger that this import has added, and the last that capture is known to have.
    unpruned: Option<i64>,
    prunable: Option<i64>,
    pruned_at: Instant,
}

impl<'a> Intake<'a> {
    pub(super) fn open(site: &Site, link: &'a Link, path: &Path, directory: &Directory, stop: &Stop) -> Result<Self> {
        let journal = site.journal()?;
        let (enrolment, now) = (enrolment_of(&journal, path)?, Instant::now());
        let posting =
            Posting::new(link, Exit::of(site, link, stop)?, directory.has_one_writer(path, enrolment.partition));
        let writer = Writer::open(site, path, stop)?;
        for hold in Hold::all(writer.merger.connection())?.iter().filter(|hold| hold.through.is_none()) {
            let table = &hold.table;
            log::warn!(
                "{}: table {table} is out of sync with partition {}; run nbsqlsyn REPAIR",
                link.id(),
                hold.partition
            );
        }
        Ok(Self {
            link,
            journal,
            stop: stop.clone(),
            enrolment,
            writer,
            posting,
            offer: None,
            checkpoints: Vec::new(),
            uncommitted: None,
            batch: None,
            committed_at: now,
            run: Duration::ZERO,
            unpruned: None,
            prunable: None,
            pruned_at: now,
        })
    }

    /// The checkpoints that the DBE has of the offered partitions. Each partition and each id has one source.
    fn read_checkpoints(&self) -> Result<Vec<Checkpoint>> {
        let (Some(offer), node) = (&self.offer, &self.link.node) else { return Ok(Vec::new()) };
        let mut checkpoints = Checkpoint::all(self.writer.merger.connection())?;
        for other in checkpoints.iter().filter(|other| other.position.history != offer.history) {
            let (partition, known) = (other.partition, &other.node);
            if offer.partitions.contains(&partition) && known == node {
                fail!(Foreign, "partition {partition} came from another journal of {node} before; {}", resync::STEP);
            }
            if offer.partitions.contains(&partition) {
                fail!(
                    Foreign,
                    "duplicate partition: {partition} comes from {known}, and {node} sends it too; give each DBE a partition of its own"
                );
            }
            if !offer.id.is_empty() && other.id.eq_ignore_ascii_case(&offer.id) && partition != self.enrolment.partition
            {
                fail!(
                    Foreign,
                    "duplicate id: {known} and {node} both have {}; give each DBE an id of its own",
                    offer.id
                );
            }
        }
        checkpoints.retain(|checkpoint| offer.partitions.contains(&checkpoint.partition));
        Ok(checkpoints)
    }

    fn batch_age(&self) -> Duration {
        BATCH_MAX_AGE - BATCH_STEP * self.link.priority.into()
    }

    fn lock(&mut self, partition: u32) -> Result<()> {
        let free = self.committed_at.elapsed();
        // While the lock is free for a fifth of the time, the application finds its own turns.
        self.run = self.run.saturating_sub(free * 4);
        if free >= TURN || self.run >= self.batch_age() * 2 {
            std::thread::sleep(TURN.saturating_sub(free));
            self.run = Duration::ZERO;
        }
        self.writer.set_gate(Mode::Shared)?;
        self.writer.begin(self.link.priority, self.link.wait)?;
        self.batch = Some((partition, Instant::now()));
        if self.read_checkpoints()? != self.checkpoints {
            return Err(lost("the checkpoint has been set anew"));
        }
        self.posting.holds = Hold::all(self.writer.merger.connection())?;
        self.prunable.take().map_or(Ok(()), |serial| self.writer.merger.prune_ledger(serial))
    }

    /// Gives up all that is not committed.
    fn give_up(&mut self) -> Result<()> {
        (self.batch, self.uncommitted) = (None, None);
        self.writer.roll_back().and_then(|()| self.writer.set_gate(Mode::Unlocked))
    }

    /// Runs a step that leaves the database in no state to go on from if it fails.
    fn guard(&mut self, step: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        step(self).or_else(|error| self.give_up().and(Err(error)))
    }

    fn commit(&mut self) -> Result<()> {
        self.guard(|this| {
            if this.batch.is_none() && this.uncommitted.is_none() && this.prunable.is_none() {
                return Ok(());
            }
            if this.batch.is_none() {
                this.lock(0)?;
            }
            if let Some(position) = this.uncommitted.take() {
                for checkpoint in
                    this.checkpoints.iter_mut().filter(|checkpoint| checkpoint.position.seq < position.seq)
                {
                    checkpoint.position = position;
                    checkpoint.store(this.writer.merger.connection())?;
                }
            }
            this.unpruned = this.writer.merger.commit()?.or(this.unpruned);
            this.run += this.batch.take().map_or(Duration::ZERO, |(_, started)| started.elapsed());
            this.committed_at = Instant::now();
            this.writer.set_gate(Mode::Unlocked)
        })?;
        self.await_capture();
        Ok(())
    }

    /// Learns how much of the ledger is in the journal. This also keeps the import from outrunning capture.
    fn await_capture(&mut self) {
        if self.unpruned.is_none() || self.pruned_at.elapsed() < UPKEEP_INTERVAL {
            return;
        }
        let reply = service::ask_daemon_until(&self.journal, Request::Sync, &self.stop);
        let reports = reply.ok().flatten().map(|reply| reply.reports);
        if reports.iter().flatten().any(|report| report.path == self.enrolment.path && report.error.is_none()) {
            self.prunable = self.unpruned.take();
        }
        self.pruned_at = Instant::now();
    }

    /// Commits rows at once, but a position alone only now and then.
    fn commit_if_due(&mut self) -> Result<()> {
        if self.batch.is_some() || self.committed_at.elapsed() >= UPKEEP_INTERVAL { self.commit() } else { Ok(()) }
    }
}

impl Target for Intake<'_> {
    fn welcome(&mut self, offer: &Offer) -> Result<Welcome> {
        let (Enrolment { partition: home, id, .. }, node) = (&self.enrolment, &self.link.node);
        if offer.home == *home {
            fail!(
                Foreign,
                "duplicate partition: {home} is the home partition both here and on {node}; give each DBE a partition of its own"
            );
        }
        if !id.is_empty() && id.eq_ignore_ascii_case(&offer.id) {
            fail!(Foreign, "duplicate id: {id} is the id both here and on {node}; give each DBE an id of its own");
        }
        // A node that passes on what it imports must not send this one its own changes.
        let partitions: Vec<_> = offer.partitions.iter().copied().filter(|partition| partition != home).collect();
        if partitions.is_empty() {
            fail!(Usage, "{node} sends only partition {home}, which is this DBE's own; correct HOME= there");
        }
        self.offer = Some(Offer { partitions: partitions.clone(), ..offer.clone() });
        self.checkpoints = self.read_checkpoints()?;
        let position =
            |partition| self.checkpoints.iter().find(|known| known.partition == partition).map(|known| known.position);
        let wants_base = self.posting.has_one_writer && table_names(self.writer.merger.connection())?.is_empty();
        let fingerprint = match self.checkpoints.is_empty() && !wants_base {
            true => fingerprint::if_untouched(&self.journal, &self.enrolment.path, &self.stop)?,
            false => None,
        };
        let positions = partitions.into_iter().map(|partition| (partition, position(partition))).collect();
        Ok(Welcome { positions, wants_base, fingerprint })
    }
}

impl Sink for Intake<'_> {
    /// A partition is claimed at its first connection, so that a second source of it is refused.
    fn begin(&mut self, opening: Preamble) -> Result<()> {
        let Some(Offer { id, mut partitions, .. }) = self.offer.clone() else { return Ok(()) };
        partitions.retain(|partition| self.checkpoints.iter().all(|known| known.partition != *partition));
        if partitions.is_empty() {
            return Ok(());
        }
        self.guard(|this| {
            this.lock(0)?;
            for partition in partitions {
                let (node, id) = (this.link.node.clone(), id.clone());
                Checkpoint { partition, node, id, position: opening.start }.store(this.writer.merger.connection())?;
            }
            this.read_checkpoints().map(|checkpoints| this.checkpoints = checkpoints)
        })?;
        self.commit()
    }

    fn write(&mut self, transaction: &Transaction<'_>) -> Result<bool> {
        let changes = transaction.database()?.map(|(_, changes)| changes);
        if let Some(changes) = changes.clone() {
            let partition = transaction.origin()?.partition;
            if self.batch.is_some_and(|(open, _)| open != partition) {
                self.commit()?;
            }
            if self.batch.is_none() {
                self.guard(|this| this.lock(partition))?;
            }
            if let Err(error) = self.posting.post(&mut self.writer.merger, transaction, changes) {
                // The transactions before this one are kept, unless SQLite has rolled them back too.
                if self.writer.merger.take_back().is_err() {
                    self.give_up()?;
                }
                return Err(
                    error.within(format_args!("transaction {} of {}", transaction.position.seq, self.link.node))
                );
            }
        }
        self.uncommitted = Some(transaction.position);
        if self.batch.is_some_and(|(_, started)| started.elapsed() >= self.batch_age()) {
            self.commit()?;
        }
        Ok(changes.is_some())
    }

    fn pause(&mut self) -> Result<()> {
        self.commit()
    }

    fn caught_up(&mut self, _: Halt) -> Result<()> {
        self.commit_if_due()
    }

    fn sync(&mut self, _: Position) -> Result<bool> {
        self.commit_if_due().map(|()| self.uncommitted.is_none())
    }
}
