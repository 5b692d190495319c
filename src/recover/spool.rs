//! Reading the log, and keeping the transactions that a run needs so that they can be read again in either order.
//!
//! The log may be a pipe, a tape or a socket, so it is read once. What is kept goes to unnamed files.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use byteorder::{ByteOrder, LE};
use serde::Serialize;

use super::blocks::Blocks;
use super::database::Database;
use super::{Counter, Run};
use crate::base::{Result, error, fail, locked};
use crate::change::spool::Spool;
use crate::change::{Change, HistoryId, Mark, Position, Seq, Time, Transaction};
use crate::journal::Bound;
use crate::journal::stream::{Ending, Preamble};
use crate::replicate::input::Input;
use crate::replicate::job::Job;
use crate::replicate::output::Output;
use crate::replicate::part::{FilePart, parts};
use crate::replicate::plan::{Break, find_break};
use crate::replicate::spec::{Spec, split_once};
use crate::replicate::{Event, Sink, Source, Totals};
use crate::site::Site;

/// An input spec. With no words it is the archive and then the live logsets.
#[derive(Clone, Debug, Default)]
pub(crate) struct Log(pub(crate) Vec<OsString>);

/// One sink for all the connections that may bring the log. It is taken out when the reading has ended.
struct Shared<S>(Arc<Mutex<Option<S>>>, Counter);

impl<S: Sink> Sink for Shared<S> {
    fn begin(&mut self, opening: Preamble) -> Result<()> {
        locked(&self.0).iter_mut().try_for_each(|sink| sink.begin(opening))
    }

    fn write(&mut self, transaction: &Transaction<'_>) -> Result<bool> {
        (self.1)();
        locked(&self.0).as_mut().map_or(Ok(false), |sink| sink.write(transaction))
    }
}

impl Log {
    /// Whether it is this site's own journal, to its end.
    pub(super) fn is_default(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.0.iter().filter_map(|word| split_once(word, b'=')).any(|(word, _)| word.eq_ignore_ascii_case(name))
    }

    /// Whether it is a named archive, read to its last file.
    pub(super) fn is_open_archive(&self) -> bool {
        self.has("location") && !self.has("end")
    }

    pub(crate) fn needs_standard_input(&self) -> bool {
        self.0
            .iter()
            .any(|word| ["set=stdin", "set=tty", "select=-"].iter().any(|known| word.eq_ignore_ascii_case(known)))
    }

    fn input(&self, site: &Site) -> Result<Input> {
        let input = Input::parse(Spec::parse(&self.0)?, Some("archive"), site)?;
        if input.is_following() && input.window.end.is_none() && input.window.timeout.is_none() {
            fail!(Usage, "a log must have an end; add timeout= or end=, or follow it with jlogdup");
        }
        Ok(input)
    }

    /// The position before its first transaction, if that can be told without using it up.
    pub(super) fn first(&self, run: &Run<'_>) -> Result<Option<Position>> {
        let input = self.input(run.site)?;
        let can_seek = input.can_resume() && input.window.start.is_none();
        can_seek.then(|| Ok(input.open(run.site, run.stop)?.position())).transpose()
    }

    /// Gives `sink` the transactions of `window`, or more. The sink is returned even after an error.
    pub(super) fn read<S: Sink + Send + 'static>(
        &self,
        run: &Run<'_>,
        window: [Option<Bound>; 2],
        sink: S,
    ) -> (S, Result<()>) {
        let shared = Arc::new(Mutex::new(Some(sink)));
        let (sink, count) = (shared.clone(), run.count.clone());
        let output = &Output::caller(move || Box::new(Shared(sink.clone(), count.clone())));
        let outcome = self.input(run.site).and_then(|mut input| {
            input.window.start = input.window.start.or(window[0].filter(|_| input.can_resume()));
            input.window.end = input.window.end.or(window[1]);
            let (Run { site, stop, .. }, totals) = (*run, &Totals::default());
            let outcome = Job { site, input: &input, output, stop, observer: &(), totals }.run();
            if stop.requested() { Err(error!(Interrupted, "a signal stopped the reading of the log")) } else { outcome }
        });
        let sink = locked(&shared).take();
        (sink.unwrap_or_else(|| unreachable!("it is taken only here")), outcome)
    }
}

/// The body's length and checksum, the time and the position. The length follows the body too.
const HEADER_WORDS: usize = 7;
const HEADER_BYTES: usize = HEADER_WORDS * 8;

/// Transactions in order, on disk once they outgrow memory.
pub(super) struct TransactionSpool {
    folder: PathBuf,
    finished: Vec<Spool>,
    open: Spool,
}

/// The transactions of one spool, from either end.
struct Frames<'a>(&'a [u8], Option<Position>);

impl<'a> Frames<'a> {
    fn decode(&self, frame: &'a [u8]) -> Transaction<'a> {
        let mut words = [0; HEADER_WORDS];
        LE::read_u64_into(&frame[..HEADER_BYTES], &mut words);
        let [length, body_check, time, low, high, seq, checksum] = words;
        Transaction {
            position: Position { history: HistoryId::from_words([low, high]), seq: Seq(seq), checksum },
            time: Time(time as i64),
            body: &frame[HEADER_BYTES..][..length as usize],
            body_check,
            rewritten: true,
            place: None,
            parent: self.1,
        }
    }
}

impl<'a> Iterator for Frames<'a> {
    type Item = Transaction<'a>;

    fn next(&mut self) -> Option<Self::Item> {
        let (frame, rest) = self.0.split_at(LE::read_u64(self.0.get(..8)?) as usize + HEADER_BYTES + 8);
        self.0 = rest;
        Some(self.decode(frame))
    }
}

impl DoubleEndedIterator for Frames<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        let frame_bytes = LE::read_u64(self.0.last_chunk::<8>()?) as usize + HEADER_BYTES + 8;
        let (rest, frame) = self.0.split_at(self.0.len() - frame_bytes);
        self.0 = rest;
        Some(self.decode(frame))
    }
}

impl TransactionSpool {
    pub(super) fn new(folder: &Path) -> Self {
        Self { folder: folder.to_owned(), finished: Vec::new(), open: Spool::new(folder) }
    }

    pub(super) fn push(&mut self, transaction: &Transaction<'_>) -> Result<()> {
        let Transaction { position: Position { history, seq, checksum }, time, body, body_check, .. } = *transaction;
        let ([low, high], length, mut header) = (history.to_words(), body.len() as u64, [0; HEADER_BYTES]);
        LE::write_u64_into(&[length, body_check, time.0 as u64, low, high, seq.0, checksum], &mut header);
        [&header, body, &length.to_le_bytes()].into_iter().try_for_each(|bytes| self.open.write(bytes))
    }

    /// Makes what has been pushed readable. More may be pushed afterwards.
    pub(super) fn finish(&mut self) -> Result<()> {
        self.open.finish()?;
        self.finished.push(std::mem::replace(&mut self.open, Spool::new(&self.folder)));
        Ok(())
    }

    pub(super) fn iter(&self, parent: Option<Position>) -> impl DoubleEndedIterator<Item = Transaction<'_>> {
        self.finished.iter().flat_map(move |spool| Frames(spool.bytes(), parent))
    }
}

/// A run of transactions that came from one place.
#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct Stretch {
    /// `None` for the archive or a stream.
    pub(crate) logset: Option<u8>,
    pub(crate) first: Seq,
    pub(crate) last: Seq,
    pub(crate) transactions: u64,
    pub(crate) bytes: u64,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Logs(pub(crate) Vec<Stretch>);

impl Logs {
    pub(super) fn note(&mut self, transaction: &Transaction<'_>) {
        let (logset, seq) = (transaction.place.map(|place| place.logset), transaction.position.seq);
        let empty = Stretch { logset, first: seq, last: seq, transactions: 0, bytes: 0 };
        let old = self.0.pop_if(|last| last.logset == logset).unwrap_or(empty);
        let bytes = old.bytes + transaction.body.len() as u64;
        self.0.push(Stretch { last: seq, transactions: old.transactions + 1, bytes, ..old });
    }
}

/// The transactions of some databases, and those of every work block.
pub(super) struct LogSpool {
    /// With none, every transaction is kept.
    databases: Vec<Database>,
    kept: TransactionSpool,
    ends: Vec<Bound>,
    /// Only unfinished work blocks, and what comes after `ends`, are wanted: all before them can be let go.
    unfinished: Option<Blocks>,
    /// Positions that the log should pass through. Those that it contradicts move to `contradicted`.
    pub(super) expected: Vec<Position>,
    pub(super) contradicted: Vec<Position>,
    /// `None` until the log has been opened.
    pub(super) opening: Option<Preamble>,
    /// After the last transaction that was read, and after the last that `ends` allow.
    pub(super) last: Position,
    pub(super) point: Position,
    pub(super) logs: Logs,
}

impl LogSpool {
    pub(super) fn new(run: &Run<'_>, databases: &[Database], unfinished: Option<Blocks>) -> Self {
        Self {
            databases: databases.to_vec(),
            kept: TransactionSpool::new(run.site.home()),
            ends: run.control.ends(),
            unfinished,
            expected: Vec::new(),
            contradicted: Vec::new(),
            opening: None,
            last: Position::NOWHERE,
            point: Position::NOWHERE,
            logs: Logs::default(),
        }
    }

    /// Reads more of the log. After an error it has all that came before.
    pub(super) fn fill(self, run: &Run<'_>, window: [Option<Bound>; 2]) -> (Self, Result<()>) {
        let (mut spool, outcome) = run.log.read(run, window, self);
        let finished = spool.kept.finish();
        (spool, finished.and(outcome))
    }

    /// Adds what this site's journal has got since it was read. Any other log is taken as complete.
    pub(super) fn catch_up(mut self, run: &Run<'_>) -> Result<Self> {
        if !run.log.is_default() {
            return Ok(self);
        }
        let start = Bound::Seq(self.last.seq.next());
        self.unfinished = None;
        let (spool, outcome) = self.fill(run, [Some(start), None]);
        outcome.map(|()| spool)
    }

    /// The position before the log's first transaction.
    pub(super) fn start(&self) -> Position {
        self.opening.map_or(Position::NOWHERE, |opening| opening.start)
    }

    pub(super) fn iter(&self) -> impl DoubleEndedIterator<Item = Transaction<'_>> {
        self.kept.iter(self.opening.and_then(|opening| opening.parent))
    }

    pub(super) fn through(&self, last: Seq) -> impl Iterator<Item = Transaction<'_>> {
        self.iter().take_while(move |transaction| transaction.position.seq <= last)
    }

    /// The same transactions, as the source of a transfer.
    pub(super) fn source(&self, last: Seq) -> impl Source {
        Replay { spool: self, rest: self.through(last), current: None }
    }

    fn pass(&mut self, position: Position) {
        let is_forked = |expected: &&Position| find_break(**expected, position, None) == Some(Break::Fork);
        self.contradicted.extend(self.expected.iter().filter(is_forked));
        self.last = position;
    }
}

impl Sink for LogSpool {
    fn begin(&mut self, opening: Preamble) -> Result<()> {
        if self.opening.is_none() {
            (self.opening, self.point) = (Some(opening), opening.start);
            self.pass(opening.start);
        }
        Ok(())
    }

    fn write(&mut self, transaction: &Transaction<'_>) -> Result<bool> {
        let (position, origin) = (transaction.position, transaction.origin()?);
        // A sender that connects again may repeat itself.
        if position.seq <= self.last.seq {
            return Ok(false);
        }
        if self.point == self.last && !self.ends.iter().any(|end| end.is_passed_by(position.seq, transaction.time)) {
            self.point = position;
        }
        self.pass(position);
        self.logs.note(transaction);
        let is_ours = |part: &FilePart<'_>| {
            self.databases.is_empty() || self.databases.iter().any(|database| database.holds(part))
        };
        let parts = parts(transaction)?;
        let has_ours = parts.iter().any(is_ours);
        if has_ours && origin.relayed_from().is_some() && !self.databases.is_empty() {
            fail!(
                Unsupported,
                "transaction {} was relayed from another journal; read that one's archive, or apply it with jlogdup",
                position.seq
            );
        }
        let is_mark = parts.is_empty()
            && !matches!(transaction.changes().next(), None | Some(Ok(Change::Mark(Mark::Checkpoint, _))));
        if has_ours || is_mark || origin.block.is_some() {
            self.kept.push(transaction)?;
        }
        if let Some(blocks) = self.unfinished.as_mut().filter(|_| self.point == position) {
            blocks.note(transaction, &is_ours)?;
            if blocks.is_empty() {
                self.kept.open.clear();
            }
        }
        Ok(false)
    }
}

/// Reads a spool back. Its numbers jump where transactions of other databases were not kept.
struct Replay<'a, I> {
    spool: &'a LogSpool,
    rest: I,
    current: Option<Transaction<'a>>,
}

impl<'a, I: Iterator<Item = Transaction<'a>>> Source for Replay<'a, I> {
    fn advance(&mut self) -> Result<Event> {
        let next = self.rest.next().inspect(|&next| self.current = Some(next));
        Ok(next.map_or(Event::End(Ending::Complete), |_| Event::Transaction))
    }

    fn transaction(&self) -> Transaction<'_> {
        self.current.unwrap_or_else(|| unreachable!("it is asked for only after an advance"))
    }

    fn position(&self) -> Position {
        self.current.map_or(self.spool.start(), |current| current.position)
    }

    fn is_following(&self) -> bool {
        false
    }

    fn parent(&self) -> Option<Position> {
        self.spool.opening?.parent
    }
}
