//! The stream format, for pipes and archive files alike: a header, records, and an end record.
//!
//! A stream without its end record is cut short. Uncompressed streams may follow one another, as `cat` joins
//! them, provided that no transaction is left out.

use std::io::{self, BufWriter, Read, Write};
use std::path::Path;

use super::record::{Decoder, Found, Header, kind};
use crate::change::{HistoryId, Position, Seq, Time, Transaction};
use crate::error::{Result, error, fail};
use crate::stored::{Format, HEADER_BYTES};

const FORMAT: Format = Format { magic: *b"RFWDSTRM", version: 1, name: "stream" };
const COMPRESSED: u64 = 1;
const FOLLOWING: u64 = 2;
const COMPRESSION_LEVEL: i32 = 1;
/// The largest zstd window that a reader accepts: 8 MiB.
const WINDOW_LOG_MAX: u32 = 23;
const WRITE_BUFFER_BYTES: usize = 256 << 10;

/// What a stream says about itself before its first record.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Preamble {
    /// The position before the first transaction.
    pub(crate) start: Position,
    /// The sender follows a journal, so the stream has no natural end.
    pub(crate) following: bool,
    pub(crate) compressed: bool,
    /// Known for an archive file; zero otherwise.
    pub(crate) times: Times,
}

/// The times by which a run of transactions is searched.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Times {
    /// The time of the transaction before the run.
    pub(crate) previous: Time,
    pub(crate) first: Time,
    /// The latest time in the run, which is not the last one if the clock stepped back.
    pub(crate) latest: Time,
}

impl Preamble {
    fn encode(&self) -> [u8; HEADER_BYTES] {
        let flags = (u64::from(self.compressed) * COMPRESSED) | (u64::from(self.following) * FOLLOWING);
        let [low, high] = self.start.history.to_words();
        let [previous, first, latest] =
            [self.times.previous, self.times.first, self.times.latest].map(|time| time.0 as u64);
        FORMAT.header(&[flags, low, high, self.start.seq.0, self.start.checksum, previous, first, latest])
    }

    pub(super) fn decode(bytes: &[u8; HEADER_BYTES]) -> Result<Self> {
        let [flags, low, high, seq, checksum, previous, first, latest, ..] = FORMAT.fields(bytes)?;
        if flags & !(COMPRESSED | FOLLOWING) != 0 {
            fail!(Unsupported, "the stream uses features unknown to this release; upgrade rollforward");
        }
        let [previous, first, latest] = [previous, first, latest].map(|time| Time(time as i64));
        Ok(Self {
            start: Position { history: HistoryId::from_words([low, high]), seq: Seq(seq), checksum },
            following: flags & FOLLOWING != 0,
            compressed: flags & COMPRESSED != 0,
            times: Times { previous, first, latest },
        })
    }
}

/// Why a run of transactions ends where it does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    /// There was no more to send.
    Complete = 0,
    /// The operator asked for exactly this point.
    Chosen = 1,
    /// A signal stopped the sender early.
    Interrupted = 2,
}

enum Output<W: Write> {
    Plain(W),
    Compressed(zstd::Encoder<'static, W>),
}

impl<W: Write> Write for Output<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::Plain(output) => output.write(bytes),
            Self::Compressed(output) => output.write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        match self {
            Self::Plain(output) => output.flush(),
            Self::Compressed(output) => output.flush(),
        }
    }
}

pub(crate) struct StreamWriter<W: Write> {
    output: BufWriter<Output<W>>,
    position: Position,
}

impl<W: Write> StreamWriter<W> {
    pub(crate) fn new(mut output: W, preamble: &Preamble) -> io::Result<Self> {
        output.write_all(&preamble.encode())?;
        let output = match preamble.compressed {
            true => Output::Compressed(zstd::Encoder::new(output, COMPRESSION_LEVEL)?),
            false => Output::Plain(output),
        };
        Ok(Self { output: BufWriter::with_capacity(WRITE_BUFFER_BYTES, output), position: preamble.start })
    }

    pub(crate) fn write(&mut self, transaction: &Transaction<'_>) -> io::Result<()> {
        self.position = transaction.position;
        self.output.write_all(&Header::of(transaction).encode(0))?;
        self.output.write_all(transaction.body)
    }

    pub(crate) fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }

    /// Tells the receiver that there is nothing more for now.
    pub(crate) fn caught_up(&mut self) -> io::Result<()> {
        self.output.write_all(&Header::mark(kind::CAUGHT_UP, 0, self.position).encode(0))?;
        self.flush()
    }

    pub(crate) fn finish(mut self, ending: Ending) -> io::Result<W> {
        self.output.write_all(&Header::mark(kind::END, ending as u8, self.position).encode(0))?;
        match self.output.into_inner()? {
            Output::Plain(output) => Ok(output),
            Output::Compressed(output) => output.finish(),
        }
    }
}

/// What a source of transactions has to report next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    Transaction,
    /// Everything that the journal holds has been read, and more may come.
    CaughtUp,
    /// Nothing has come for a moment.
    Stalled,
    End(Ending),
}

type Input = Box<dyn Read + Send>;

pub(crate) struct StreamReader {
    name: String,
    decoder: Decoder<Input>,
    preamble: Preamble,
    /// The position within the current stream.
    inner: Position,
    /// The furthest position that has been handed out. A stream that follows another may start before it.
    delivered: Position,
    ended: Option<Ending>,
}

impl StreamReader {
    /// Reads the header. While the input would block, `keep_waiting` is asked whether to go on.
    pub(crate) fn open(
        input: Input,
        name: String,
        spool_folder: &Path,
        mut keep_waiting: impl FnMut() -> Result<()>,
    ) -> Result<Self> {
        let mut decoder = Decoder::new(input, 0, spool_folder);
        let mut read_preamble = || loop {
            match decoder.take()? {
                Ok(bytes) => break Preamble::decode(&bytes),
                Err(Found::Stalled) => keep_waiting()?,
                Err(_) => fail!(Damage, "it is empty; if a sender feeds it, look at the sender's error"),
            }
        };
        let preamble = read_preamble().map_err(|error| error.within(&name))?;
        let start = preamble.start;
        let mut reader = Self { name, decoder, preamble, inner: start, delivered: start, ended: None };
        reader.begin(preamble).map_err(|error| error.within(&reader.name))?;
        Ok(reader)
    }

    fn begin(&mut self, preamble: Preamble) -> Result<()> {
        if preamble.start.history != self.delivered.history {
            fail!(
                Foreign,
                "a stream of history {} follows one of history {}",
                preamble.start.history,
                self.delivered.history
            );
        }
        if preamble.start.seq > self.delivered.seq {
            fail!(Gap, "missing {}", self.delivered.seq.next().through(preamble.start.seq));
        }
        if preamble.compressed {
            let rest = std::mem::replace(&mut self.decoder.input, Box::new(io::empty()));
            let input = io::Cursor::new(self.decoder.take_unread()).chain(rest);
            let unpack = || {
                let mut decoder = zstd::Decoder::new(input)?;
                decoder.window_log_max(WINDOW_LOG_MAX).map(|()| decoder)
            };
            self.decoder.input = Box::new(unpack().map_err(|cause| error!(Failed, "cannot decompress: {cause}"))?);
        }
        (self.preamble, self.inner, self.ended) = (preamble, preamble.start, None);
        self.check_overlap()
    }

    fn check_overlap(&self) -> Result<()> {
        if self.inner.seq == self.delivered.seq && self.inner != self.delivered {
            fail!(Fork, "two streams disagree about transaction {}", self.inner.seq);
        }
        Ok(())
    }

    pub(crate) fn preamble(&self) -> &Preamble {
        &self.preamble
    }

    /// The position after the last transaction that was handed out.
    pub(crate) fn position(&self) -> Position {
        self.delivered
    }

    pub(crate) fn transaction(&self) -> Transaction<'_> {
        self.decoder.transaction(self.inner.history)
    }

    pub(crate) fn advance(&mut self) -> Result<Event> {
        self.read()
            .map_err(|error| error.within(format_args!("{}, after transaction {}", self.name, self.delivered.seq)))
    }

    fn read(&mut self) -> Result<Event> {
        loop {
            if let Some(ending) = self.ended {
                match self.decoder.take()? {
                    Ok(bytes) => self.begin(Preamble::decode(&bytes)?)?,
                    Err(Found::Stalled) => return Ok(Event::Stalled),
                    Err(_) => return Ok(Event::End(ending)),
                }
            }
            match self.decoder.next()? {
                Found::Record => self.decoder.header.advance(&mut self.inner)?,
                Found::Stalled => return Ok(Event::Stalled),
                Found::Nothing => fail!(Damage, "it is cut short: its end record is missing"),
            }
            match (self.decoder.header.kind, self.decoder.header.flags) {
                (kind::TRANSACTION, _) if self.inner.seq > self.delivered.seq => {
                    self.delivered = self.inner;
                    return Ok(Event::Transaction);
                }
                (kind::TRANSACTION, _) => self.check_overlap()?,
                // A receiver that is behind has better things to do than to settle at every old mark.
                (kind::CAUGHT_UP, _) if self.decoder.has_unread() => {}
                (kind::CAUGHT_UP, _) => return Ok(Event::CaughtUp),
                (_, 0) => self.ended = Some(Ending::Complete),
                (_, 1) => self.ended = Some(Ending::Chosen),
                _ => self.ended = Some(Ending::Interrupted),
            }
        }
    }
}
