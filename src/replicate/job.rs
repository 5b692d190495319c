//! A whole transfer: an input, what is done to transactions on the way, and an output.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use super::input::Input;
use super::keyring::Keyring;
use super::output::Output;
use super::rename::Renames;
use super::select::filter::{Selecting, Selection, Sieve};
use super::{Ending, Halt, Sink, Source, Transfer, Window, socket};
use crate::base::error::{Error, Result};
use crate::base::os::Stop;
use crate::change::{Builder, Position, Seq, Transaction};
use crate::site::Site;

pub(crate) type BoxedSink = Box<dyn Sink + Send>;

/// Whoever shows how a job is going. It may be called from several threads.
pub(crate) trait Observer: Sync {
    /// A source has been opened.
    fn opened(&self, _source: &dyn Source) {}
    /// Puts its own layers round a sink, which get transactions after the selection.
    fn wrap(&self, sink: BoxedSink) -> BoxedSink {
        sink
    }
    /// Whether its layers look inside transactions.
    fn reads_changes(&self) -> bool {
        false
    }
    /// Whether its layers may keep a transaction from the output.
    fn withholds(&self) -> bool {
        false
    }
    /// Something went wrong that the job will outlive, or has come right again.
    fn trouble(&self, _error: Option<&Error>) {}
}

impl Observer for () {}

/// How much has been read, and how much of it the output needed.
#[derive(Debug, Default)]
pub(crate) struct Totals {
    pub(crate) read: AtomicU64,
    pub(crate) read_bytes: AtomicU64,
    pub(crate) written: AtomicU64,
    pub(crate) written_bytes: AtomicU64,
    pub(crate) blocks: AtomicU64,
    /// The last transaction that the output was given.
    pub(crate) last_seq: AtomicU64,
}

pub(crate) struct Job<'a> {
    pub(crate) site: &'a Site,
    pub(crate) input: &'a Input,
    pub(crate) output: &'a Output,
    pub(crate) stop: &'a Stop,
    pub(crate) observer: &'a dyn Observer,
    pub(crate) totals: &'a Totals,
}

impl Job<'_> {
    /// Success means that all that was asked for has been done.
    pub(crate) fn run(&self) -> Result<()> {
        if let Some(endpoint) = self.input.listener() {
            self.output.check(self.site)?;
            return socket::listen(self, self.input, endpoint);
        }
        if let Some((endpoint, packing)) = self.output.connection() {
            return socket::send(self, self.input, endpoint, packing);
        }
        self.output.check(self.site)?;
        let mut source = self.input.open(self.site, self.stop).map_err(Error::of_input)?;
        let mut sink = self.dress(self.output.open(self.site, self.stop)?);
        if let Some(seq) = self.resumption(&*source, &mut *sink)? {
            source = self.input.reopen_after(seq, self.site).map_err(Error::of_input)?;
        }
        self.pump(&mut *source, &mut *sink, self.input.window)
    }

    /// The transaction after which the input is better opened, for the sake of where the output left off.
    fn resumption(&self, source: &dyn Source, sink: &mut dyn Sink) -> Result<Option<Seq>> {
        let (Self { input, output, .. }, start) = (self, source.position());
        if !(output.remembers() || input.discards()) || !input.can_resume() || input.window.start.is_some() {
            return Ok(None);
        }
        let skips = input.can_skip_ahead() && (output.is_destination() || (input.discards() && self.is_whole()));
        let is_there = |seq| source.tail().map_or(input.discards(), |tail| seq <= tail.seq);
        let seq = sink.resume_point(start)?.filter(|point| point.history == start.history).map(|point| point.seq);
        Ok(seq.filter(|&seq| seq < start.seq || (seq > start.seq && skips && is_there(seq))))
    }

    /// Whether the output gets all of every transaction.
    pub(super) fn is_whole(&self) -> bool {
        self.input.selection.is_everything() && !self.observer.withholds()
    }

    pub(super) fn pump(&self, source: &mut dyn Source, sink: &mut dyn Sink, window: Window) -> Result<()> {
        self.observer.opened(source);
        let outcome = Transfer { source, sink, window, stop: self.stop, totals: self.totals }.run();
        self.totals.blocks.store(sink.blocks(), Relaxed);
        outcome
    }

    /// Puts round an output's own sink all that happens before it.
    pub(super) fn dress(&self, mut sink: BoxedSink) -> BoxedSink {
        let (home, output) = (self.site.home(), self.output);
        let renames = Some(&output.renames).filter(|renames| !renames.is_empty() && !output.applies());
        let rewrites = renames.is_some() || !self.input.selection.is_everything();
        let keyring = || self.input.keyring(self.site, rewrites || output.applies());
        let key_number = Arc::new(AtomicUsize::new(NO_KEY));
        let opens = rewrites || output.applies() || self.observer.reads_changes();
        if opens && !output.applies() {
            sink = Box::new(Resealing { keyring: keyring(), key_number: key_number.clone(), sink });
        }
        if let Some(renames) = renames {
            sink = Box::new(Renaming { renames: renames.clone(), builder: Builder::new(home), sink });
        }
        if !output.flushes {
            sink = Box::new(Unflushed(sink));
        }
        sink = selected(self.observer.wrap(sink), &self.input.selection, !output.ignores_transactions, self.site);
        if opens { Box::new(Opening { keyring: keyring(), key_number, sink }) } else { sink }
    }
}

fn selected(sink: BoxedSink, selection: &Selection, warns_of_splits: bool, site: &Site) -> BoxedSink {
    if selection.is_everything() {
        return sink;
    }
    Box::new(Selecting {
        selection: selection.clone(),
        sieve: Sieve::new(site.home()),
        counts: [0, 0],
        seen: None,
        warns_of_splits,
        sink,
    })
}

/// The number of no key on any keyring.
const NO_KEY: usize = usize::MAX;

/// Decrypts the transactions that were stored encrypted, and notes which key opened the current one.
struct Opening {
    keyring: Keyring,
    key_number: Arc<AtomicUsize>,
    sink: BoxedSink,
}

impl Sink for Opening {
    fn inner(&mut self) -> Option<&mut dyn Sink> {
        Some(&mut *self.sink)
    }

    fn write(&mut self, transaction: &Transaction<'_>) -> Result<bool> {
        let (opened, key_number) = self.keyring.open(*transaction).map_err(Error::of_input)?;
        self.key_number.store(key_number.unwrap_or(NO_KEY), Relaxed);
        self.sink.write(&opened)
    }
}

/// Encrypts again what was decrypted on the way, so that it leaves as it came.
struct Resealing {
    keyring: Keyring,
    key_number: Arc<AtomicUsize>,
    sink: BoxedSink,
}

impl Sink for Resealing {
    fn inner(&mut self) -> Option<&mut dyn Sink> {
        Some(&mut *self.sink)
    }

    fn write(&mut self, transaction: &Transaction<'_>) -> Result<bool> {
        self.sink.write(&self.keyring.seal(*transaction, self.key_number.load(Relaxed))?)
    }
}

struct Renaming {
    renames: Renames,
    builder: Builder,
    sink: BoxedSink,
}

impl Sink for Renaming {
    fn inner(&mut self) -> Option<&mut dyn Sink> {
        Some(&mut *self.sink)
    }

    fn write(&mut self, transaction: &Transaction<'_>) -> Result<bool> {
        self.sink.write(&self.renames.rewrite(transaction, &mut self.builder)?)
    }

    fn finish(&mut self, halt: Halt, ending: Ending) -> Result<()> {
        self.renames.warn_of_unused();
        self.sink.finish(halt, ending)
    }
}

/// Leaves a sink to write when its buffers are full, and at the end.
struct Unflushed(BoxedSink);

impl Sink for Unflushed {
    fn inner(&mut self) -> Option<&mut dyn Sink> {
        Some(&mut *self.0)
    }

    fn write(&mut self, transaction: &Transaction<'_>) -> Result<bool> {
        self.0.write(transaction)
    }

    fn pause(&mut self) -> Result<()> {
        Ok(())
    }

    fn sync(&mut self, _: Position) -> Result<bool> {
        Ok(false)
    }

    fn caught_up(&mut self, _: Halt) -> Result<()> {
        Ok(())
    }
}
