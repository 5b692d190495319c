//! The input from JetStream. It reads the history that the stream ends with.

use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::Label;
use super::client::{Address, Feed, Link, State};
use crate::base::crypto::Key;
use crate::base::retry::RetryPolicy;
use crate::base::stored::HEADER_BYTES;
use crate::base::{Error, ErrorKind, Result, STOP_CHECK, Stop, error, fail};
use crate::change::spool::Spool;
use crate::change::{Position, Seq, Transaction};
use crate::journal::Bound;
use crate::journal::stream::StreamReader;
use crate::replicate::{Ending, Event, Source};

const RETRY: Duration = Duration::from_millis(250);
/// A reader gives up when the server has been away for this long, unless it follows and has begun.
const OUTAGE_MAX: Duration = Duration::from_secs(30);

/// The terms on which a stream is read.
#[derive(Clone)]
pub(in crate::replicate) struct Reading {
    pub(in crate::replicate) address: Address,
    pub(in crate::replicate) key: Key,
    pub(in crate::replicate) must_be_encrypted: bool,
    pub(in crate::replicate) is_following: bool,
    pub(in crate::replicate) retry: Option<Duration>,
}

/// Joins messages into batches.
struct Joiner {
    terms: Reading,
    feed: Feed,
    spool_folder: PathBuf,
    /// The label of the last message taken into a batch that is not whole yet, and its bytes so far.
    partial: Option<(Label, Spool)>,
    /// The last message that was read, and the stream's last when the reader began.
    number: u64,
    backlog_end: u64,
    away_since: Option<Instant>,
}

pub(in crate::replicate) struct NatsSource {
    joiner: Joiner,
    batch: StreamReader,
    position: Position,
    has_reported_tail: bool,
}

fn discarded(error: Error) -> Error {
    error.hint("catch up from the archive first, or give start= to go on from a later base")
}

/// The number of the first message of the batch that has transaction `after`, or of the nearest batch.
fn seek(link: &Link, state: State, after: Seq) -> Result<u64> {
    let Some(history) = Label::fetch(link, state.last)?.map(|label| label.start.history) else { return Ok(state.last) };
    // Batches start in rising order, though one that was cut off may have promised to end anywhere.
    let (mut low, mut high, mut found) = (state.first, state.last + 1, None);
    while low < high {
        let middle = low + (high - low) / 2;
        match Label::fetch(link, middle)?.filter(|label| label.start.history == history) {
            Some(label) if label.start.seq >= after => high = middle,
            label => (low, found) = (middle + 1, label.map(|label| middle.saturating_sub(label.part))),
        }
    }
    Ok(found.unwrap_or(low).max(state.first))
}

impl Reading {
    /// `None` while the stream is missing, or has no whole batch yet.
    pub(in crate::replicate) fn open(
        &self,
        start: Option<Bound>,
        folder: &Path,
        stop: &Stop,
    ) -> Result<Option<NatsSource>> {
        let after = if let Some(Bound::Seq(seq)) = start { seq.previous() } else { Seq(0) };
        let locate = |error: Error| error.within(self.address.name());
        let connect = || {
            let link = Link::connect(&self.address)?;
            match link.info()?.map(|info| info.state).filter(|state| state.last > 0) {
                Some(state) if state.messages > 0 => Ok(Some((seek(&link, state, after)?, state.last, link))),
                Some(_) if !self.is_following => Err(discarded(error!(Gap, "its limits have discarded every message"))),
                _ => Ok(None),
            }
        };
        let connected = RetryPolicy::new(stop).run(|| connect().map_err(locate))?;
        let Some((first, backlog_end, link)) = connected else { return Ok(None) };
        let (terms, feed) = (self.clone(), link.feed(first, self.retry.unwrap_or(RETRY)));
        let mut joiner = Joiner {
            terms,
            feed,
            spool_folder: folder.into(),
            partial: None,
            number: first - 1,
            backlog_end,
            away_since: None,
        };
        let batch = loop {
            match joiner.next_batch(None, STOP_CHECK)? {
                Some(batch) => break batch,
                None if stop.requested() => fail!(Interrupted, "stopped before anything came"),
                None if joiner.number >= backlog_end && joiner.partial.is_none() && !self.is_following => {
                    return Err(locate(discarded(error!(Gap, "its limits have left no whole transaction"))));
                }
                None if joiner.number >= backlog_end => return Ok(None),
                None => {}
            }
        };
        let (position, previous) = (batch.position(), batch.preamble().times.previous);
        if let Some(start) = start.filter(|start| position.seq > Seq(0) && start.is_reached_by(position.seq, previous))
        {
            let gap = error!(Gap, "it now starts at transaction {}, and {start} is needed", position.seq.next());
            return Err(locate(discarded(gap)));
        }
        let mut source = NatsSource { joiner, batch, position, has_reported_tail: false };
        while source.position.seq < after && source.advance_in_batch()? {}
        Ok(Some(source))
    }
}

struct Joined(Spool);

impl AsRef<[u8]> for Joined {
    fn as_ref(&self) -> &[u8] {
        self.0.bytes()
    }
}

impl Joiner {
    /// The next batch with anything after `position`. `None` if no message came within `wait`.
    fn next_batch(&mut self, position: Option<Position>, wait: Duration) -> Result<Option<StreamReader>> {
        let name = self.terms.address.name();
        let Some(bytes) = self.join(position, wait).map_err(|error| error.within(&name))? else { return Ok(None) };
        let input = Box::new(io::Cursor::new(Joined(bytes)));
        let batch = StreamReader::open(input, name.clone(), &self.terms.key, &self.spool_folder, || Ok(()))?;
        if self.terms.must_be_encrypted && !batch.preamble().encrypted {
            fail!(WrongKey, "{name} is not encrypted, though a key was given for it");
        }
        Ok(Some(batch))
    }

    fn is_at_end(&self) -> bool {
        !self.terms.is_following && self.number >= self.backlog_end
    }

    fn join(&mut self, position: Option<Position>, wait: Duration) -> Result<Option<Spool>> {
        while !self.is_at_end() {
            let Some(message) = self.next_message(wait, position.is_some())? else { break };
            let label = Label::of(self.number, &message)?;
            if let Some(position) = position {
                check_sequel(position, label)?;
                if label.end.seq <= position.seq {
                    continue;
                }
            }
            let mut bytes = match self.partial.take() {
                Some((last, bytes)) if last.batch == label.batch && last.part + 1 == label.part => bytes,
                Some((last, bytes)) if last.batch == label.batch && last.part >= label.part => {
                    self.partial = Some((last, bytes));
                    continue;
                }
                _ if label.part == 0 => Spool::new(&self.spool_folder),
                // The stream's limits have taken the start of its eldest batch.
                _ if position.is_none() => continue,
                _ => fail!(Gap, "message {} lacks the messages before it", self.number),
            };
            bytes.write(&message[HEADER_BYTES..])?;
            if label.is_last {
                return bytes.finish().map(|()| Some(bytes));
            }
            self.partial = Some((label, bytes));
        }
        Ok(None)
    }

    fn next_message(&mut self, wait: Duration, has_begun: bool) -> Result<Option<Vec<u8>>> {
        match self.feed.next(wait) {
            None => Ok(None),
            Some(Ok((number, message))) => {
                self.away_since.take().inspect(|_| log::info!("{} delivers again", self.terms.address.name()));
                self.number = number;
                Ok(Some(message))
            }
            Some(Err(error)) if error.kind() == ErrorKind::Gap => Err(discarded(error)),
            Some(Err(error)) if !error.is_transient() => Err(error),
            Some(Err(error)) => {
                let since = self.away_since.get_or_insert_with(|| {
                    log::warn!("{}: {error}; trying again", self.terms.address.name());
                    Instant::now()
                });
                if (self.terms.is_following && has_begun) || since.elapsed() < OUTAGE_MAX {
                    Ok(None)
                } else {
                    Err(error)
                }
            }
        }
    }
}

/// Fails unless a batch repeats or continues what ends at `position`.
fn check_sequel(position: Position, Label { start, end, .. }: Label) -> Result<()> {
    if start.history != position.history {
        fail!(Fork, "it has started a new history, {}; start this reader again", start.history);
    }
    if start.seq > position.seq {
        return Err(discarded(error!(Gap, "it lacks {}", position.seq.next().through(start.seq))));
    }
    if [start, end].iter().any(|edge| edge.seq == position.seq && *edge != position) {
        fail!(Fork, "its messages disagree about transaction {}", position.seq);
    }
    Ok(())
}

impl NatsSource {
    /// Moves to the batch's next transaction that is no repeat, if it has one.
    fn advance_in_batch(&mut self) -> Result<bool> {
        loop {
            let before = self.batch.position();
            if self.batch.advance()? != Event::Transaction {
                return Ok(false);
            }
            if self.batch.position().seq > self.position.seq {
                if before != self.position {
                    fail!(
                        Fork,
                        "{}: its messages disagree about transaction {}",
                        self.joiner.terms.address.name(),
                        before.seq
                    );
                }
                (self.position, self.has_reported_tail) = (self.batch.position(), false);
                return Ok(true);
            }
        }
    }
}

impl Source for NatsSource {
    fn advance(&mut self) -> Result<Event> {
        while !self.advance_in_batch()? {
            let owes_report = !self.has_reported_tail && self.joiner.number >= self.joiner.backlog_end;
            match self.joiner.next_batch(Some(self.position), if owes_report { Duration::ZERO } else { STOP_CHECK })? {
                Some(batch) => self.batch = batch,
                None if self.joiner.is_at_end() => return Ok(Event::End(Ending::Complete)),
                None => {
                    self.has_reported_tail |= owes_report;
                    return Ok(if owes_report { Event::CaughtUp } else { Event::Stalled });
                }
            }
        }
        Ok(Event::Transaction)
    }

    fn transaction(&self) -> Transaction<'_> {
        self.batch.transaction()
    }

    fn position(&self) -> Position {
        self.position
    }

    fn is_following(&self) -> bool {
        self.joiner.terms.is_following
    }

    fn parent(&self) -> Option<Position> {
        self.batch.preamble().parent
    }
}
