//! The import process: it takes one connection after another from the supervisor, and gives each stream to a sink.

use std::io::{self, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::time::{Duration, Instant};

use serde::Serialize;

use super::Setting;
use super::directory::{Dbe, Directory, Link, LinkId};
use super::intake::Intake;
use super::protocol::{Answer, Greeting, Reply};
use super::session::Post;
use super::target::Target;
use crate::base::{ErrorKind, IoContext, Result, STOP_CHECK, Stop, fail, file, os};
use crate::change::{Position, Time, Transaction};
use crate::replicate::input::open_stream;
#[cfg(feature = "postgres")]
use crate::replicate::postgres::shadow::ShadowSink;
use crate::replicate::{Halt, Sink, Totals, Transfer, Window};
use crate::site::Site;
use crate::store::channel::lost;

const GREETING_MAX_BYTES: usize = 1 << 20;
/// An import that never catches up still confirms this often.
const CONFIRM_INTERVAL: Duration = Duration::from_millis(1600);

fn open_target<'a>(site: &Site, link: &'a Link, directory: &Directory, stop: &Stop) -> Result<Box<dyn Target + 'a>> {
    match &link.dbe {
        Dbe::File(path) => Ok(Box::new(Intake::open(site, link, path, directory, stop)?)),
        #[cfg(feature = "postgres")]
        Dbe::Server(url) => Ok(Box::new(ShadowSink::open(url, &link.node, site.home(), stop)?)),
        #[cfg(not(feature = "postgres"))]
        Dbe::Server(_) => Err(crate::store::left_out("postgres")),
    }
}

/// Sends a message as a channel frames it.
pub(super) fn tell(mut line: &UnixStream, message: &impl Serialize) -> Result<()> {
    let json = serde_json::to_vec(message).map_err(lost)?;
    line.write_all(&[&(json.len() as u32).to_le_bytes()[..], &json].concat()).map_err(lost)
}

fn hear_greeting(mut line: &UnixStream) -> io::Result<Greeting> {
    let mut length = [0; 4];
    line.read_exact(&mut length)?;
    let mut json = vec![0; (u32::from_le_bytes(length) as usize).min(GREETING_MAX_BYTES)];
    line.read_exact(&mut json)?;
    Ok(serde_json::from_slice(&json)?)
}

/// The stream from the supervisor. Its reader gets to commit now and then, even within a large transaction.
struct Inflow {
    line: UnixStream,
    looked_up_at: Instant,
}

impl Read for Inflow {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.looked_up_at.elapsed() > CONFIRM_INTERVAL || !os::is_readable(&self.line, STOP_CHECK) {
            self.looked_up_at = Instant::now();
            return Err(io::ErrorKind::WouldBlock.into());
        }
        match self.line.read(buffer) {
            Ok(0) => Err(lost("the export has gone").into()),
            outcome => outcome.map_err(|cause| lost(cause).into()),
        }
    }
}

/// Tells the export, and the status file, what has become durable.
struct Confirming<'a> {
    sink: &'a mut dyn Sink,
    line: &'a UnixStream,
    post: &'a mut Post,
    unconfirmed: Option<Position>,
    /// The time of the last transaction, unless the export has said that it was the last.
    behind: Option<Time>,
    confirmed_at: Instant,
}

impl Confirming<'_> {
    fn confirm(&mut self) -> Result<()> {
        self.confirmed_at = Instant::now();
        let Some(position) = self.unconfirmed else { return Ok(()) };
        if self.sink.sync(position)? {
            // An export that has gone is noticed by the next read.
            drop(tell(self.line, &Answer::Ok(Reply::Confirmed(position))));
            self.post.progress(position.seq, self.behind);
            self.unconfirmed = self.behind.map(|_| position);
        }
        Ok(())
    }
}

impl Sink for Confirming<'_> {
    fn inner(&mut self) -> Option<&mut dyn Sink> {
        Some(self.sink)
    }

    fn write(&mut self, transaction: &Transaction<'_>) -> Result<bool> {
        let is_written = self.sink.write(transaction)?;
        (self.unconfirmed, self.behind) = (Some(transaction.position), Some(transaction.time));
        if self.confirmed_at.elapsed() < CONFIRM_INTERVAL {
            Ok(is_written)
        } else {
            self.confirm().map(|()| is_written)
        }
    }

    fn pause(&mut self) -> Result<()> {
        self.sink.pause().and_then(|()| self.confirm())
    }

    fn caught_up(&mut self, halt: Halt) -> Result<()> {
        self.behind = None;
        self.sink.caught_up(halt).and_then(|()| self.confirm())
    }

    fn abandon(&mut self) -> Result<()> {
        self.sink.abandon()
    }
}

fn serve(
    site: &Site,
    link: &Link,
    target: &mut dyn Target,
    line: &UnixStream,
    post: &mut Post,
    stop: &Stop,
) -> Result<()> {
    let mut offer = hear_greeting(line).map_err(lost)?.offer.ok_or_else(|| lost("nothing was offered"))?;
    let offered = offer.partitions.clone();
    offer.partitions.retain(|partition| link.partitions.is_empty() || link.partitions.contains(partition));
    if offer.partitions.is_empty() {
        fail!(Usage, "{} sends the partitions {offered:?}, and PART= allows none of them", link.node);
    }
    let welcome = target.welcome(&offer)?;
    tell(line, &Answer::Ok(Reply::Welcome(welcome)))?;
    let inflow = Box::new(Inflow { line: line.try_clone().map_err(lost)?, looked_up_at: Instant::now() });
    let source = &mut open_stream(inflow, &format!("the stream from {}", link.node), &site.key(), site, stop)?;
    post.active(Some(source.position().seq));
    let sink =
        &mut Confirming { sink: target, line, post, unconfirmed: None, behind: None, confirmed_at: Instant::now() };
    Transfer { source, sink, window: Window::default(), stop, totals: &Totals::default() }.run()
}

/// Imports for an SQLIN entry until `stop` is requested.
pub(crate) fn run(site: &Site, id: &LinkId, stop: &Stop) -> Result<()> {
    let directory = Directory::of(site)?;
    let link = directory.link(id)?;
    Post::run(site, link, |_, post| {
        let (mut target, (address, _folder)) = (open_target(site, link, &directory, stop)?, id.socket(site)?);
        file::remove_if_present(&address)?;
        let listener = UnixListener::bind(&address).cannot("listen on", &address)?;
        post.inactive(None);
        while !stop.requested() {
            let Some(Ok((line, _))) = os::is_readable(&listener, STOP_CHECK).then(|| listener.accept()) else {
                continue;
            };
            let Err(error) = serve(site, link, &mut *target, &line, post, stop) else { continue };
            drop(tell(&line, &Answer::<()>::Err(error.clone())));
            match error.kind() {
                ErrorKind::Output => post.inactive(Some(&error)),
                _ => return Err(error),
            }
        }
        file::remove_if_present(&address)
    })
}
