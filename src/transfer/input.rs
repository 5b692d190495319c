//! Input specs, and the sources behind them.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::spec::Spec;
use super::{Ending, Event, Source, Window, timespec};
use crate::change::{Position, Seq, Time, Transaction};
use crate::error::{IoContext, Result, error, fail};
use crate::journal::stream::StreamReader;
use crate::journal::{Bound, Reader, Set, Step};
use crate::os::{self, STOP_CHECK, Stop};
use crate::site::Site;
use crate::text::{parse_duration, parse_keyword};

/// When a reader of the journal ends.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Terminate {
    waits: bool,
    at_logset_end: bool,
}

const TERMINATIONS: &[(&str, Terminate)] = &[
    ("eof", Terminate { waits: false, at_logset_end: false }),
    ("eos", Terminate { waits: false, at_logset_end: true }),
    ("wait", Terminate { waits: true, at_logset_end: false }),
    ("waiteos", Terminate { waits: true, at_logset_end: true }),
];

#[derive(Clone, Debug)]
enum Kind {
    Journal { set: Set, location: Option<PathBuf>, terminate: Terminate },
    Stdin,
}

#[derive(Clone, Debug)]
pub(crate) struct Input {
    kind: Kind,
    pub(crate) window: Window,
}

fn parse_bound(text: &str) -> Result<Bound> {
    if let Some(bound) = timespec::parse(text, &jiff::ZonedDateTime::now())? {
        return Ok(bound);
    }
    let modified = std::fs::metadata(text)
        .and_then(|found| found.modified())
        .ok()
        .and_then(|time| jiff::Timestamp::try_from(time).ok());
    modified.map(|time| Bound::Time(Time(time.as_microsecond()))).ok_or_else(|| {
        error!(Usage, "'{text}' is neither a point in the journal nor a file; write it like seq:42, 14:30:00, 2026-03-01T14:30:00Z or '10m ago'")
    })
}

impl Input {
    /// `default_set` stands in for a missing `set=`.
    pub(crate) fn parse(mut spec: Spec, default_set: Option<&str>) -> Result<Self> {
        let name = spec.take("set", |name| Ok(name.to_ascii_lowercase()))?.or(default_set.map(str::to_owned));
        let name = name.ok_or_else(|| error!(Usage, "the input needs a set=, such as set=eldest"))?;
        let mut window =
            Window { start: spec.take("start", parse_bound)?, end: spec.take("end", parse_bound)?, timeout: None };
        let mut journal = |set| {
            let location = if set == Set::Archive { spec.take_path("location")? } else { None };
            let terminate = spec.take("terminate", |text| parse_keyword(text, TERMINATIONS))?.unwrap_or_default();
            window.timeout = spec.take("timeout", |text| parse_duration(text, Duration::from_secs(1)))?;
            if window.timeout.is_some() && !terminate.waits {
                fail!(Usage, "timeout= needs terminate=wait or terminate=waiteos");
            }
            Ok(Kind::Journal { set, location, terminate })
        };
        let kind = match name.as_str() {
            "current" => journal(Set::Current)?,
            "eldest" => journal(Set::Eldest)?,
            "archive" => journal(Set::Archive)?,
            "stdin" | "tty" => Kind::Stdin,
            number if number.parse::<u64>().is_ok() => journal(Set::Logset(number.parse()?))?,
            _ => fail!(Usage, "set={name} is not an input; use current, eldest, a logset's number, archive or stdin"),
        };
        let is_backwards = match (window.start, window.end) {
            (Some(Bound::Seq(start)), Some(Bound::Seq(end))) => start > end,
            (Some(Bound::Time(start)), Some(Bound::Time(end))) => start > end,
            _ => false,
        };
        if is_backwards {
            fail!(Usage, "start= is after end=");
        }
        spec.finish(&format!("input set={name}")).map(|()| Self { kind, window })
    }

    pub(crate) fn open(&self, site: &Site, stop: &Stop) -> Result<Box<dyn Source>> {
        let start = self.window.start.map(|start| if start == Bound::Seq(Seq(0)) { Bound::Seq(Seq(1)) } else { start });
        Ok(match &self.kind {
            Kind::Journal { set, location: None, terminate } => {
                JournalSource::boxed(site.journal()?.reader(*set, start)?, *terminate)
            }
            Kind::Journal { location: Some(location), terminate, .. } => {
                JournalSource::boxed(Reader::of_archive(location, site.journal().ok(), start)?, *terminate)
            }
            Kind::Stdin => {
                if io::stdin().is_terminal() {
                    fail!(Usage, "set=stdin reads a stream, and standard input is a terminal; use a pipe or '< FILE'");
                }
                let input = io::stdin().as_fd().try_clone_to_owned().cannot("open", Path::new("standard input"))?;
                Box::new(open_stream(Box::new(Patient(input.into())), "standard input", site, stop)?)
            }
        })
    }
}

pub(super) fn open_stream(input: Box<dyn Read + Send>, name: &str, site: &Site, stop: &Stop) -> Result<StreamReader> {
    let keep_waiting =
        || if stop.requested() { Err(error!(Interrupted, "stopped before anything came")) } else { Ok(()) };
    StreamReader::open(input, name.to_owned(), site.home(), keep_waiting)
}

/// A reader that gives up after a moment, so that its caller can look up.
struct Patient(File);

impl Read for Patient {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if os::is_readable(&self.0, STOP_CHECK) { self.0.read(buffer) } else { Err(io::ErrorKind::WouldBlock.into()) }
    }
}

impl Source for StreamReader {
    fn advance(&mut self) -> Result<Event> {
        self.advance()
    }

    fn transaction(&self) -> Transaction<'_> {
        self.transaction()
    }

    fn position(&self) -> Position {
        self.position()
    }

    fn is_following(&self) -> bool {
        self.preamble().following
    }
}

struct JournalSource {
    reader: Reader,
    terminate: Terminate,
    /// A reader that does not wait ends where the journal did when it started.
    last: Option<Seq>,
    has_reported_tail: bool,
}

impl JournalSource {
    fn boxed(reader: Reader, terminate: Terminate) -> Box<dyn Source> {
        let mut source = Self { reader, terminate, last: None, has_reported_tail: false };
        source.last = source.tail().filter(|_| !terminate.waits).map(|tail| tail.seq);
        Box::new(source)
    }
}

impl Source for JournalSource {
    fn advance(&mut self) -> Result<Event> {
        let mut has_waited = false;
        while self.last != Some(self.reader.position().seq) {
            match self.reader.advance()? {
                Step::Transaction => {
                    self.has_reported_tail = false;
                    return Ok(Event::Transaction);
                }
                Step::LogsetEnd if self.terminate.at_logset_end => break,
                Step::LogsetEnd => {}
                Step::Tail if !self.terminate.waits => break,
                Step::Tail if !std::mem::replace(&mut self.has_reported_tail, true) => return Ok(Event::CaughtUp),
                Step::Tail if std::mem::replace(&mut has_waited, true) => return Ok(Event::Stalled),
                Step::Tail => self.reader.wait(STOP_CHECK),
            }
        }
        Ok(Event::End(Ending::Complete))
    }

    fn transaction(&self) -> Transaction<'_> {
        self.reader.transaction()
    }

    fn position(&self) -> Position {
        self.reader.position()
    }

    fn is_following(&self) -> bool {
        self.terminate.waits
    }

    fn tail(&self) -> Option<Position> {
        self.reader.journal()?.tail().ok().map(|tail| tail.position(self.position().history))
    }
}
