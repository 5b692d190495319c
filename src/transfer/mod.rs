//! Moving transactions from a source to a sink. Every command that replays a journal runs this one loop.

pub(crate) mod database;
pub(crate) mod entry;
pub(crate) mod input;
pub(crate) mod output;
pub(crate) mod rename;
pub(crate) mod spec;
mod timespec;

use std::time::{Duration, Instant};

use crate::change::{Position, Time, Transaction};
use crate::error::{Result, error, fail};
use crate::journal::Bound;
pub(crate) use crate::journal::stream::{Ending, Event};
use crate::os::Stop;

/// Where transactions come from, in order and with no gaps.
pub(crate) trait Source {
    /// It returns within a moment, with [`Event::Stalled`] if there is nothing to tell.
    fn advance(&mut self) -> Result<Event>;
    /// The transaction of the last [`Event::Transaction`].
    fn transaction(&self) -> Transaction<'_>;
    /// The position after the last transaction, or before the first.
    fn position(&self) -> Position;
    /// Whether it waits for new transactions, and so has no natural end.
    fn is_following(&self) -> bool;
    /// The end of the journal at this moment, where the source can tell.
    fn tail(&self) -> Option<Position> {
        None
    }
}

/// Where a transfer stands still.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Halt {
    /// After the last transaction that the sink was given.
    pub(crate) position: Position,
    /// See [`Source::tail`].
    pub(crate) tail: Option<Position>,
}

/// Where transactions go.
pub(crate) trait Sink {
    /// The sink that this one passes transactions on to. It gets every call that this one does not define.
    fn inner(&mut self) -> Option<&mut dyn Sink> {
        None
    }
    /// Called once, before anything else, with the position before the first transaction.
    fn begin(&mut self, start: Position, is_following: bool) -> Result<()> {
        self.inner().map_or(Ok(()), |inner| inner.begin(start, is_following))
    }
    /// Takes a transaction, and says whether it did anything with it.
    fn write(&mut self, transaction: &Transaction<'_>) -> Result<bool>;
    /// Nothing has come for a moment.
    fn pause(&mut self) -> Result<()> {
        self.inner().map_or(Ok(()), Sink::pause)
    }
    /// The source has nothing more for now.
    fn caught_up(&mut self, halt: Halt) -> Result<()> {
        if let Some(inner) = self.inner() { inner.caught_up(halt) } else { self.pause() }
    }
    /// Makes everything durable.
    fn finish(&mut self, halt: Halt, ending: Ending) -> Result<()> {
        if let Some(inner) = self.inner() { inner.finish(halt, ending) } else { self.pause() }
    }
    /// The transfer has failed. Keeps the whole transactions so far, without saying that the job is complete.
    fn abandon(&mut self) -> Result<()> {
        if let Some(inner) = self.inner() { inner.abandon() } else { self.pause() }
    }
}

/// The part of a source that is wanted.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Window {
    pub(crate) start: Option<Bound>,
    pub(crate) end: Option<Bound>,
    /// A follower ends when nothing has come for this long.
    pub(crate) timeout: Option<Duration>,
}

/// How much has been read, and how much of it the sink needed.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Totals {
    pub(crate) read: u64,
    pub(crate) read_bytes: u64,
    pub(crate) written: u64,
    pub(crate) written_bytes: u64,
}

pub(crate) struct Transfer<'a> {
    pub(crate) source: &'a mut dyn Source,
    pub(crate) sink: &'a mut dyn Sink,
    pub(crate) window: Window,
    pub(crate) stop: &'a Stop,
    pub(crate) totals: &'a mut Totals,
}

impl Transfer<'_> {
    /// Success means that all that was asked for has been done.
    pub(crate) fn run(mut self) -> Result<()> {
        let mut position = self.source.position();
        let mut has_begun = false;
        let outcome = self.pump(&mut position, &mut has_begun).and_then(|ending| {
            if !std::mem::replace(&mut has_begun, true) {
                self.sink.begin(position, self.source.is_following())?;
            }
            self.check_end(position, ending)?;
            self.sink.finish(Halt { position, tail: self.source.tail() }, ending).map(|()| ending)
        });
        match outcome {
            Ok(Ending::Interrupted) if !self.source.is_following() || self.window.end.is_some() => {
                fail!(
                    Interrupted,
                    "a signal stopped the transfer after transaction {}; run it again to go on",
                    position.seq
                )
            }
            Ok(_) => Ok(()),
            Err(error) => {
                if let Some(Err(second)) = has_begun.then(|| self.sink.abandon())
                    && second.to_string() != error.to_string()
                {
                    log::error!("{second}");
                }
                Err(error)
            }
        }
    }

    fn check_end(&self, position: Position, ending: Ending) -> Result<()> {
        let wanted = match (self.window.end, self.window.start) {
            (Some(Bound::Seq(end)), _) => end,
            (_, Some(Bound::Seq(start))) => start.previous(),
            _ => return Ok(()),
        };
        if ending != Ending::Interrupted && position.seq < wanted {
            fail!(Gap, "the input ends at transaction {}, short of transaction {wanted}", position.seq);
        }
        Ok(())
    }

    fn pump(&mut self, position: &mut Position, has_begun: &mut bool) -> Result<Ending> {
        let Window { start, end, timeout } = self.window;
        match (start, end) {
            (Some(Bound::Seq(seq)), _) if seq.previous() < position.seq => {
                fail!(Gap, "start=seq:{seq} is before transaction {}, the first of the input", position.seq.next())
            }
            (_, Some(Bound::Seq(seq))) if seq < position.seq => return Err(ends_too_early(Bound::Seq(seq), *position)),
            _ => {}
        }
        let mut idle_since = None;
        loop {
            if !*has_begun && start.is_none_or(|start| start.is_reached_by(position.seq.next(), Time(i64::MIN))) {
                *has_begun = true;
                self.sink.begin(*position, self.source.is_following())?;
            }
            if end == Some(Bound::Seq(position.seq)) {
                return Ok(Ending::Chosen);
            }
            if self.stop.requested() {
                return Ok(Ending::Interrupted);
            }
            match self.source.advance()? {
                Event::End(ending) => return Ok(ending),
                Event::Transaction => {
                    let transaction = self.source.transaction();
                    let (seq, time) = (transaction.position.seq, transaction.time);
                    if let Some(end) = end.filter(|end| end.is_passed_by(seq, time)) {
                        let is_before_all = start.is_none() && self.totals.read == 0;
                        return if is_before_all { Err(ends_too_early(end, *position)) } else { Ok(Ending::Chosen) };
                    }
                    if !*has_begun && start.is_some_and(|start| start.is_reached_by(seq, time)) {
                        *has_begun = true;
                        self.sink.begin(*position, self.source.is_following())?;
                    }
                    if *has_begun {
                        let size_bytes = transaction.body.len() as u64;
                        (self.totals.read, self.totals.read_bytes) =
                            (self.totals.read + 1, self.totals.read_bytes + size_bytes);
                        if self.sink.write(&transaction)? {
                            self.totals.written += 1;
                            self.totals.written_bytes += size_bytes;
                        }
                    }
                    (*position, idle_since) = (transaction.position, None);
                }
                event => {
                    match event {
                        _ if !*has_begun => {}
                        Event::CaughtUp => {
                            self.sink.caught_up(Halt { position: *position, tail: self.source.tail() })?
                        }
                        _ => self.sink.pause()?,
                    }
                    // Only a journal on this machine stamps its transactions by this machine's clock.
                    let is_past_end = matches!(end, Some(Bound::Time(end)) if Time::now() > end);
                    if is_past_end && self.source.tail() == Some(*position) {
                        return Ok(Ending::Chosen);
                    }
                    if timeout.is_some_and(|timeout| idle_since.get_or_insert_with(Instant::now).elapsed() >= timeout) {
                        return Ok(Ending::Complete);
                    }
                }
            }
        }
    }
}

fn ends_too_early(end: Bound, position: Position) -> crate::Error {
    let step = if position.seq.0 == 0 { "'jloglist' shows the times" } else { "use set=archive" };
    error!(Gap, "end={end} is before transaction {}, the first of the input; {step}", position.seq.next())
}
