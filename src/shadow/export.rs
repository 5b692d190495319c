//! The export process: it follows the journal from where the other node stands, and reconnects for as long as it runs.

use std::path::Path;
use std::process::Stdio;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde::{Deserialize, Serialize};

use super::checkpoint::Hold;
use super::directory::{Choice, Directory, Link, LinkId, PSEUDO_NODE};
use super::exit::Exit;
use super::network::{Network, Node};
use super::outflow::{Demand, Outflow, Workspace};
use super::protocol::{self, Answer, Offer, Reply, Welcome};
use super::session::Post;
use super::{Setting, enrolment_of, fingerprint, resync};
use crate::base::retry::Backoff;
use crate::base::stored::Document;
use crate::base::{Error, ErrorKind, IoContext, Result, Stop, fail};
use crate::change::{Position, Transaction};
use crate::journal::slots::{Confirmations, Slot, SlotKind};
use crate::journal::stream::{Preamble, StreamWriter};
use crate::journal::{Bound, Journal, Level, Set};
use crate::replicate::plan::{Break, find_break};
use crate::replicate::{Halt, Sink, Source, Transfer, input};
use crate::site::Site;
use crate::sqlite::apply::{contents, keyed};
use crate::sqlite::capture::enrolment::Enrolment;
use crate::sqlite::capture::service::{self, Request};
use crate::store::channel::{Receiver, Sender, lost};

const BACKOFF: Backoff = Backoff::new(Duration::from_millis(50), Duration::from_secs(2));
const CAPTURE_LOOK: Duration = Duration::from_millis(5);
/// An exit on the pseudo-node sees this much again after a crash, at most.
const SAVE_INTERVAL: Duration = Duration::from_secs(1);

/// Where the export to the pseudo-node stands.
#[derive(Serialize, Deserialize)]
struct Bookmark(Position);

fn bookmark_slot(site: &Site, id: &LinkId) -> Slot {
    Slot::new(site.journal_folder(), SlotKind::PseudoNode, &format!("{:016x}.scr", id.key()))
}

impl Document for Bookmark {
    const KIND: &str = "pseudo-node";
}

struct Export<'a> {
    site: &'a Site,
    journal: &'a Journal,
    link: &'a Link,
    enrolment: Enrolment,
    stop: &'a Stop,
    outflow: Outflow,
    workspace: Workspace,
    captured_at: Instant,
    is_capture_failing: bool,
}

/// Gives a sink what is to be sent.
struct Sifting<'a, 'e> {
    export: &'a mut Export<'e>,
    sink: &'a mut dyn Sink,
}

impl Sink for Sifting<'_, '_> {
    fn inner(&mut self) -> Option<&mut dyn Sink> {
        Some(self.sink)
    }

    fn write(&mut self, transaction: &Transaction<'_>) -> Result<bool> {
        let body = self.export.outflow.sift(transaction, &mut self.export.workspace)?;
        self.sink.write(&transaction.with_body(body))
    }

    fn pause(&mut self) -> Result<()> {
        self.sink.pause().and_then(|()| self.export.capture_if_due())
    }
}

/// The stream to the other node.
struct Wire<'a> {
    sender: &'a Sender,
    site: &'a Site,
    writer: Option<StreamWriter<Sender>>,
    /// The other node has stopped answering.
    is_over: &'a Stop,
}

impl Wire<'_> {
    fn send(&mut self, action: impl FnOnce(&mut StreamWriter<Sender>) -> std::io::Result<()>) -> Result<()> {
        if self.is_over.requested() {
            return Err(lost("the other side closed it"));
        }
        self.writer.as_mut().map_or(Ok(()), action).map_err(Error::from_io)
    }
}

impl Sink for Wire<'_> {
    fn begin(&mut self, opening: Preamble) -> Result<()> {
        self.writer = Some(StreamWriter::new(self.sender.clone(), &opening, &self.site.key()).map_err(Error::from_io)?);
        Ok(())
    }

    fn write(&mut self, transaction: &Transaction<'_>) -> Result<bool> {
        self.send(|writer| writer.write(transaction)).map(|()| true)
    }

    fn pause(&mut self) -> Result<()> {
        self.send(StreamWriter::flush)
    }

    fn caught_up(&mut self, _: Halt) -> Result<()> {
        self.send(StreamWriter::caught_up)
    }

    fn abandon(&mut self) -> Result<()> {
        // Why the connection failed is known already.
        self.pause().or(Ok(()))
    }
}

/// The pseudo-node, which takes nothing and remembers how far its exit has come.
struct Nowhere<'a> {
    slot: &'a Slot,
    confirm: &'a mut dyn FnMut(Position) -> Result<()>,
    unsaved: Option<Position>,
    saved_at: Instant,
}

impl Sink for Nowhere<'_> {
    fn write(&mut self, transaction: &Transaction<'_>) -> Result<bool> {
        self.unsaved = Some(transaction.position);
        if self.saved_at.elapsed() < SAVE_INTERVAL { Ok(true) } else { self.pause().map(|()| true) }
    }

    fn caught_up(&mut self, _: Halt) -> Result<()> {
        Ok(())
    }

    fn pause(&mut self) -> Result<()> {
        let Some(position) = self.unsaved.take() else { return Ok(()) };
        self.saved_at = Instant::now();
        self.slot.save(&Bookmark(position)).and_then(|()| (self.confirm)(position))
    }
}

/// Takes an import's replies, until the connection ends or a stop is requested.
fn hear(mut replies: Receiver, stop: &Stop, mut confirm: impl FnMut(Position) -> Result<()>) -> Result<()> {
    while !stop.requested() {
        if let Some(Reply::Confirmed(position)) = replies.poll::<Answer<Reply>>()?.transpose()? {
            confirm(position)?;
        }
    }
    Ok(())
}

impl Export<'_> {
    /// When no capture is running, one is run every `FREQ`.
    fn capture_if_due(&mut self) -> Result<()> {
        if self.captured_at.elapsed() >= self.link.frequency {
            self.outflow.check_enrolment()?;
            if service::ask_daemon_until(self.journal, Request::Show, self.stop)?.is_none() {
                self.capture_once()?;
            }
            self.captured_at = Instant::now();
        }
        Ok(())
    }

    /// A failure does not end the export, since it may pass or be another database's. The first of a run is an alarm.
    fn capture_once(&mut self) -> Result<()> {
        let name = Path::new("jlogsql");
        let mut child = self.site.command("jlogsql")?.arg("sync").stdout(Stdio::null()).spawn().cannot("run", name)?;
        let status = loop {
            if let Some(status) = child.try_wait().cannot("wait for", name)? {
                break status;
            }
            if self.stop.requested() {
                let _ = kill_process(Pid::from_child(&child), Signal::TERM);
                return child.wait().map(drop).cannot("wait for", name);
            }
            std::thread::sleep(CAPTURE_LOOK);
        };
        if !std::mem::replace(&mut self.is_capture_failing, !status.success()) && !status.success() {
            let message =
                format!("{}: commits may wait unsent, since 'jlogsql sync' ended with {status}", self.link.id());
            log::warn!("{message}");
            self.journal.note(Level::Warning, &message);
        }
        Ok(())
    }

    /// Keeps the journal after `position` for this export.
    fn enlist(&self, position: Position) -> Result<Confirmations> {
        let id = self.link.id();
        self.journal.enlist(SlotKind::Export, id.key(), &id.to_string(), position)
    }

    /// Opens the journal where the other end needs it.
    fn open(&mut self, Welcome { positions, wants_base, fingerprint }: Welcome) -> Result<Box<dyn Source>> {
        let path = &self.enrolment.path;
        let ((enrolled, has_base), tail) = (fingerprint::enrolled(self.journal, path)?, self.journal.position()?);
        let first = if has_base && wants_base { enrolled.previous() } else { enrolled };
        let known = positions.iter().filter_map(|(_, position)| *position);
        for here in known.clone() {
            let (seq, step) = (here.seq, resync::STEP);
            match find_break(here, Position { seq: first, ..tail }, Some(tail)) {
                Some(Break::Foreign | Break::Ahead) => {
                    fail!(Fork, "the other end has transactions that this journal does not have; {step}")
                }
                Some(Break::Gap) => fail!(
                    Gap,
                    "the database was enrolled again after transaction {seq}, where the other end stands; {step}"
                ),
                // The checksum at `first` is not known until the journal is open.
                Some(Break::Fork) | None => {}
            }
        }
        let copied =
            fingerprint.map(|theirs| fingerprint::locate(self.site, path, &self.outflow.filter, &theirs, self.stop));
        let first = copied.transpose()?.flatten().unwrap_or(first);
        let partitions: Vec<_> =
            positions.iter().map(|(partition, at)| (*partition, at.map_or(first, |at| at.seq))).collect();
        let start = partitions.iter().map(|(_, seq)| *seq).min().unwrap_or(first);
        let reader = self.journal.reader(Set::Archive, Some(Bound::Seq(start.next())));
        let reader = reader.map_err(|error| error.hint(format_args!("or else {}", resync::STEP)))?;
        if known.into_iter().any(|here| find_break(here, reader.position(), None) == Some(Break::Fork)) {
            fail!(Fork, "the other end has another transaction {start} than this journal; {}", resync::STEP);
        }
        let mut holds = Hold::all(&self.outflow.connection)?;
        holds.retain(|hold| hold.partition == self.enrolment.partition && self.link.node != PSEUDO_NODE);
        self.outflow.demand = Demand { partitions, enrolled, wants_base, holds };
        Ok(input::follow(reader))
    }

    fn pump(&mut self, source: &mut dyn Source, sink: &mut dyn Sink) -> Result<()> {
        let stop = self.stop;
        Transfer::whole(source, &mut Sifting { export: self, sink }, stop)
    }

    fn run_pseudo_node(&mut self, post: &mut Post) -> Result<()> {
        let slot = &bookmark_slot(self.site, &self.link.id());
        let position = slot.load()?.map(|Bookmark(position)| position);
        let positions = self.link.partitions.iter().map(|&partition| (partition, position)).collect();
        let mut source = self.open(Welcome { positions, wants_base: false, fingerprint: None })?;
        let record = self.enlist(source.position())?;
        post.active(Some(source.position().seq));
        let confirm = &mut |position: Position| record.confirm(position).map(|()| post.progress(position.seq, None));
        self.pump(&mut *source, &mut Nowhere { slot, confirm, unsaved: None, saved_at: Instant::now() })
    }

    /// Sends over one connection. The inner error is one that another connection may not have.
    fn send_once(&mut self, node: &Node, post: &mut Post, backoff: &mut Backoff) -> Result<Result<()>> {
        let (link, stop, Enrolment { id, partition: home, .. }) = (self.link, self.stop, self.enrolment.clone());
        let offer = Offer { id, home, history: self.journal.position()?.history, partitions: link.partitions.clone() };
        let greeted = protocol::call(self.site, node, link.dbe.name(), link.remote_name.clone(), Some(offer)).and_then(
            |(sender, mut replies)| match replies.message::<Answer<Reply>>(stop)?? {
                Reply::Welcome(welcome) => Ok((sender, replies, welcome)),
                Reply::Confirmed(_) => Err(lost("it answers out of turn")),
            },
        );
        let (sender, replies, welcome) = match greeted {
            Ok(greeted) => greeted,
            Err(error) => return Ok(Err(error)),
        };
        let mut source = self.open(welcome)?;
        let (record, is_over, heard) = (self.enlist(source.position())?, Stop::default(), Mutex::new(Ok(())));
        post.active(Some(source.position().seq));
        *backoff = BACKOFF;
        let sent = std::thread::scope(|scope| {
            scope.spawn(|| {
                let outcome = hear(replies, stop, |at| record.confirm(at).map(|()| post.progress(at.seq, None)));
                heard.lock().into_iter().for_each(|mut heard| *heard = outcome.clone());
                is_over.request();
                sender.close();
            });
            let sent = self
                .pump(&mut *source, &mut Wire { sender: &sender, site: self.site, writer: None, is_over: &is_over });
            sender.end();
            sent
        });
        match sent {
            Err(error) if error.kind() != ErrorKind::Output => Err(error),
            _ => Ok(heard.into_inner().unwrap_or(Ok(()))),
        }
    }

    fn run(&mut self, post: &mut Post) -> Result<()> {
        if self.link.node == PSEUDO_NODE {
            return self.run_pseudo_node(post);
        }
        // Until the other node says where it stands, it may need everything.
        if !self.journal.holds()?.iter().any(|standby| standby.id == self.link.id().key()) {
            self.enlist(Position {
                seq: fingerprint::enrolled(self.journal, &self.enrolment.path)?.0.previous(),
                ..self.journal.position()?
            })?;
        }
        post.inactive(None);
        let mut backoff = BACKOFF;
        while !self.stop.requested() {
            let node = Network::of(self.site)?.node(&self.link.node)?.clone();
            if let Err(cause) = self.send_once(&node, post, &mut backoff)?
                && !self.stop.requested()
            {
                post.inactive(Some(&cause.within(&node.name)));
            }
            backoff.sleep(self.stop);
        }
        Ok(())
    }
}

fn outflow(site: &Site, link: &Link, directory: &Directory, path: &Path, stop: &Stop) -> Result<Outflow> {
    let (filter, connection) = (directory.filter(link), crate::sqlite::open(path)?);
    match (filter.choice, filter.names.is_empty()) {
        (Some(Choice::Include), true) => fail!(Usage, "it has INCLUDE and no TABLE entry, so it would send nothing"),
        (None, false) => fail!(Usage, "it has TABLE entries, and needs INCLUDE or EXCLUDE to say what they mean"),
        _ => {}
    }
    let tables = keyed::table_names(&connection)?;
    let owners = tables.iter().map(|table| contents::owner_of(&connection, table)).collect::<Result<Vec<_>>>()?;
    for name in &filter.names {
        if !tables.iter().zip(&owners).any(|(table, owner)| owner.as_ref().unwrap_or(table).eq_ignore_ascii_case(name))
        {
            log::warn!("{}: the TABLE entry {name} matches no table yet", link.id());
        }
    }
    let (path, exit, searches_by_key) = (path.to_owned(), Exit::of(site, link, stop)?, link.searches_by_key);
    Ok(Outflow {
        journal: site.journal()?,
        path,
        connection,
        filter,
        searches_by_key,
        exit,
        demand: Demand::default(),
        verdicts: Default::default(),
    })
}

/// Lets the journal go that was kept for an entry. The pseudo-node would go on from here.
pub(crate) fn forget(site: &Site, id: &LinkId) -> Result<()> {
    let journal = site.journal()?;
    if id.node == PSEUDO_NODE {
        let position = journal.position()?;
        journal.sync_through(position.seq).and_then(|()| bookmark_slot(site, id).save(&Bookmark(position)))?;
    }
    let is_enlisted = journal.holds()?.iter().any(|standby| standby.id == id.key());
    if is_enlisted { journal.forget_standby(&format!("{:016x}", id.key())) } else { Ok(()) }
}

/// Exports for an SQLOUT entry until `stop` is requested.
pub(crate) fn run(site: &Site, id: &LinkId, stop: &Stop) -> Result<()> {
    let directory = Directory::of(site)?;
    let link = directory.link(id)?;
    Post::run(site, link, |journal, post| {
        let enrolment = enrolment_of(journal, Path::new(&id.dbe))?;
        let (home, imports) =
            (enrolment.partition, directory.links_of(&enrolment.path, super::directory::Direction::In).count());
        if imports == 0 && !link.partitions.contains(&home) {
            fail!(
                Usage,
                "the database has home partition {home} and imports no other, so nothing would be sent; use HOME={home}"
            );
        }
        let (outflow, workspace) =
            (outflow(site, link, &directory, &enrolment.path, stop)?, Workspace::new(site.key(), journal.folder()));
        Export {
            site,
            journal,
            link,
            enrolment,
            stop,
            outflow,
            workspace,
            captured_at: Instant::now(),
            is_capture_failing: false,
        }
        .run(post)
    })
}
