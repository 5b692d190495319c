//! Output specs, and the sinks for streams and for nothing.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use super::database::DatabaseSink;
use super::rename::Renames;
use super::spec::Spec;
use super::{Ending, Halt, Sink};
use crate::change::{Builder, Position, Transaction};
use crate::error::{Error, IoContext, Result, error, fail};
use crate::journal::stream::{Preamble, StreamWriter, Times};
use crate::os::{self, Stop};
use crate::site::Site;

/// The most that Linux lets any user ask for.
const PIPE_BYTES: usize = 1 << 20;

#[derive(Clone, Debug)]
enum Kind {
    Null,
    Stdout,
    Database { root: Option<PathBuf> },
}

#[derive(Clone, Debug)]
pub(crate) struct Output {
    kind: Kind,
    pub(crate) renames: Renames,
}

impl Output {
    pub(crate) fn parse(mut spec: Spec) -> Result<Self> {
        let name = spec.take("set", |name| Ok(name.to_ascii_lowercase()))?;
        let name = name.ok_or_else(|| error!(Usage, "the output needs a set=, such as set=database"))?;
        let kind = match name.as_str() {
            "null" => Kind::Null,
            "stdout" | "tty" => Kind::Stdout,
            "database" => Kind::Database { root: spec.take_path("root")? },
            _ => fail!(Usage, "set={name} is not an output; use database, stdout or null"),
        };
        let mut renames = Renames::default();
        spec.take_all("rename").iter().try_for_each(|rule| renames.add(rule))?;
        spec.finish(&format!("output set={name}")).map(|()| Self { kind, renames })
    }

    pub(crate) fn open(&self, site: &Site, stop: &Stop) -> Result<Box<dyn Sink>> {
        let sink: Box<dyn Sink> = match &self.kind {
            Kind::Database { root } => {
                return Ok(Box::new(DatabaseSink::new(site, self.renames.clone(), root.as_deref(), stop)?));
            }
            Kind::Null => Box::new(Null),
            Kind::Stdout => Box::new(StreamSink::stdout()?),
        };
        if self.renames.is_empty() {
            return Ok(sink);
        }
        Ok(Box::new(Renaming { renames: self.renames.clone(), builder: Builder::new(site.home()), sink }))
    }
}

/// Decodes each transaction, so that it verifies its input.
struct Null;

impl Sink for Null {
    fn write(&mut self, transaction: &Transaction<'_>) -> Result<bool> {
        transaction.changes().try_for_each(|change| change.map(drop)).map(|()| false)
    }
}

struct Renaming {
    renames: Renames,
    builder: Builder,
    sink: Box<dyn Sink>,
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

struct StreamSink {
    output: File,
    writer: Option<StreamWriter<File>>,
}

fn cannot_write(cause: io::Error) -> Error {
    match cause.kind() {
        io::ErrorKind::BrokenPipe => error!(Output, "the receiver has gone away; look at its error"),
        _ => error!(Output, "cannot write to standard output: {cause}"),
    }
}

impl StreamSink {
    fn stdout() -> Result<Self> {
        if io::stdout().is_terminal() {
            fail!(
                Usage,
                "set=stdout writes a binary stream, and standard output is a terminal; use a pipe, '> FILE' or jloglist"
            );
        }
        let output = io::stdout().as_fd().try_clone_to_owned().cannot("open", Path::new("standard output"))?;
        // This fails, harmlessly, on anything but a pipe.
        let _ = rustix::pipe::fcntl_setpipe_size(&output, PIPE_BYTES);
        Ok(Self { output: output.into(), writer: None })
    }

    fn with_writer(&mut self, action: impl FnOnce(&mut StreamWriter<File>) -> io::Result<()>) -> Result<()> {
        self.writer.as_mut().map_or(Ok(()), action).map_err(cannot_write)
    }
}

impl Sink for StreamSink {
    fn begin(&mut self, start: Position, following: bool) -> Result<()> {
        let preamble = Preamble { start, following, compressed: false, times: Times::default() };
        self.writer = Some(
            self.output.try_clone().and_then(|output| StreamWriter::new(output, &preamble)).map_err(cannot_write)?,
        );
        Ok(())
    }

    fn write(&mut self, transaction: &Transaction<'_>) -> Result<bool> {
        self.with_writer(|writer| writer.write(transaction)).map(|()| true)
    }

    fn pause(&mut self) -> Result<()> {
        if os::is_hung_up(&self.output) {
            return Err(cannot_write(io::ErrorKind::BrokenPipe.into()));
        }
        self.with_writer(StreamWriter::flush)
    }

    fn caught_up(&mut self, _: Halt) -> Result<()> {
        self.with_writer(StreamWriter::caught_up)
    }

    fn finish(&mut self, _: Halt, ending: Ending) -> Result<()> {
        let Some(writer) = self.writer.take() else { return Ok(()) };
        let output = writer.finish(ending).map_err(cannot_write)?;
        if output.metadata().is_ok_and(|found| found.is_file()) {
            output.sync_data().map_err(cannot_write)
        } else {
            Ok(())
        }
    }
}
