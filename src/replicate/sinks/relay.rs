//! The sink that appends to this site's journal. Each transaction keeps its first position as its origin, so that
//! a copy can take it from here as well as from where it began.

use serde::{Deserialize, Serialize};

use crate::base::os::lock::Mode;
use crate::base::os::uptime_ms;
use crate::base::stored::Document;
use crate::base::{NamedFile, Result, Stop, error, fail, file};
use crate::change::{Builder, HistoryId, Origin, Position, Transaction};
use crate::journal::slots::{Slot, SlotKind};
use crate::journal::stream::Preamble;
use crate::journal::{Appender, Bound, Journal, Set};
use crate::replicate::{Halt, Sink};

const SAVE_INTERVAL_MS: u64 = 1000;

/// How far one history has been relayed. The journal may have more of it after `scanned`.
#[derive(Clone, Serialize, Deserialize)]
struct Relayed {
    last: Option<Position>,
    scanned: Position,
}

impl Document for Relayed {
    const KIND: &str = "relayed";
}

struct Lane {
    last: Option<Position>,
    slot: Slot,
    saved_ms: u64,
    _lock: NamedFile,
}

pub(crate) struct RelaySink {
    journal: Journal,
    appender: Appender,
    builder: Builder,
    lanes: foldhash::HashMap<HistoryId, Lane>,
    /// Where the input starts, until that has been checked.
    start: Option<Position>,
}

impl RelaySink {
    pub(crate) fn new(journal: Journal, stop: &Stop) -> Result<Self> {
        journal.check_active()?;
        Ok(Self {
            appender: journal.appender(stop.clone())?,
            builder: Builder::new(journal.folder()),
            journal,
            lanes: Default::default(),
            start: None,
        })
    }

    fn open_lane(&self, history: HistoryId) -> Result<Lane> {
        let slot = Slot::new(self.journal.folder(), SlotKind::Relay, &history.to_string());
        let tail = self.journal.position()?;
        if history == tail.history {
            fail!(Usage, "the input is this site's own journal, which cannot be its output too");
        }
        slot.create_folder()?;
        let lock = NamedFile::open_or_create(&file::with_suffix(&slot.path, ".lock"))?;
        if !lock.try_lock(0, Mode::Exclusive)? {
            fail!(Failed, "another transfer is relaying history {history} into this journal");
        }
        let saved = slot.load::<Relayed>()?.filter(|found| found.scanned.history == tail.history);
        let mut relayed = saved.unwrap_or(Relayed { last: None, scanned: tail });
        let mut reader = self.journal.reader(Set::Archive, Some(Bound::Seq(relayed.scanned.seq.next())))?;
        while reader.position().seq < tail.seq && reader.next_time()?.is_some() {
            let origin = reader.transaction().origin()?.relayed_from();
            relayed.last = origin.filter(|origin| origin.history == history).or(relayed.last);
        }
        let mut lane = Lane { last: relayed.last, slot, saved_ms: 0, _lock: lock };
        save(&self.journal, &mut lane).map(|()| lane)
    }

    fn lane(&mut self, history: HistoryId) -> Result<&mut Lane> {
        if !self.lanes.contains_key(&history) {
            self.lanes.insert(history, self.open_lane(history)?);
        }
        self.lanes.get_mut(&history).ok_or_else(|| error!(Failed, "history {history} has no lane"))
    }
}

fn save(journal: &Journal, lane: &mut Lane) -> Result<()> {
    let scanned = journal.position()?;
    journal.sync_through(scanned.seq)?;
    lane.saved_ms = uptime_ms();
    lane.slot.save(&Relayed { last: lane.last, scanned })
}

impl Sink for RelaySink {
    fn begin(&mut self, opening: Preamble) -> Result<()> {
        self.start = Some(opening.start);
        Ok(())
    }

    fn resume_point(&mut self, start: Position) -> Result<Option<Position>> {
        Ok(self.lane(start.history)?.last)
    }

    fn write(&mut self, transaction: &Transaction<'_>) -> Result<bool> {
        let origin = transaction.origin()?;
        let first = origin.relayed_from().unwrap_or(transaction.position);
        // An input has no gaps within it, so only its start is held against what came before.
        let before = self.start.take_if(|start| start.history == first.history);
        if origin.relayed_from().is_some() && first.history == self.appender.settings()?.history {
            return Ok(false);
        }
        match (self.lane(first.history)?.last, before) {
            (Some(last), _) if first.seq < last.seq || first == last => return Ok(false),
            (Some(last), _) if first.seq == last.seq || before.is_some_and(|at| at.seq == last.seq && at != last) => {
                fail!(Fork, "this journal has another transaction {} of that history", last.seq)
            }
            (Some(last), Some(before)) if before.seq > last.seq => {
                return Err(error!(Gap, "this journal lacks {}; start earlier", last.seq.next().through(before.seq))
                    .resuming_after(last.seq.0));
            }
            _ => {}
        }
        self.appender.append(
            transaction
                .with_origin(&Origin { position: Some(first), is_imported: false, ..origin }, &mut self.builder)?,
        )?;
        self.lane(first.history)?.last = Some(first);
        Ok(true)
    }

    fn sync(&mut self, _: Position) -> Result<bool> {
        self.journal.sync()?;
        let is_due = |lane: &&mut Lane| uptime_ms() >= lane.saved_ms + SAVE_INTERVAL_MS;
        self.lanes.values_mut().filter(is_due).try_for_each(|lane| save(&self.journal, lane)).map(|()| true)
    }

    fn pause(&mut self) -> Result<()> {
        self.journal.sync()
    }

    fn caught_up(&mut self, halt: Halt) -> Result<()> {
        self.sync(halt.position).map(drop)
    }

    fn finish(&mut self, _: Halt, _: crate::replicate::Ending) -> Result<()> {
        self.lanes.values_mut().try_for_each(|lane| save(&self.journal, lane))
    }
}
