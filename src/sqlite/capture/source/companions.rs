//! The files beside a live database, opened as they appear, and what the kernel has reported of them.
//!
//! An application's last connection removes the log, and its next one makes another, perhaps within a millisecond. An
//! open descriptor still reaches a removed file, so the thread of [`watch`] opens each one at once, whatever capture is
//! busy with. Capture then puts empty files in the place of removed ones, which SQLite ignores until it needs them.
//! They are never removed here: that would race with a connection that is opening them.
//!
//! Closing any descriptor of a file drops the process's POSIX locks on it, which are those of its SQLite connections.
//! So the database and a wal-index are each opened once, and stay open while they are in place.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::fs::{File, Metadata, OpenOptions};
use std::io::ErrorKind;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, Weak};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use rustix::fs::{AtFlags, CWD, linkat};
use rustix::process::{Resource, geteuid, getrlimit};

use super::hold;
use crate::base::os::file::{folder_of, with_suffix};
use crate::base::os::watch::{self, Listener, ReadFlags, WatchFlags};
use crate::base::{IoContext, NamedFile, Result, locked};
use crate::sqlite::COMPANIONS;
use crate::sqlite::format::pages::Header;
use crate::sqlite::format::wal_index::IndexFile;

/// The tags of the watches.
const FOLDER: u8 = 0;
const DATABASE: u8 = 1;
const LOG: u8 = 2;
const INDEX: u8 = 3;
const NEXT_WRITE: WatchFlags = WatchFlags::MODIFY.union(WatchFlags::ONESHOT);

/// How many removed logs or journals may wait to be read. They take at most a quarter of the process's descriptors.
const REMOVED_MAX: u64 = 4096;
/// An attempt to read the counter that a journal left fails if the next journal has gone too by then.
const COUNTER_ATTEMPTS: u32 = 4;
/// An application that opens its next connection within this time makes the files itself.
const CREATE_DELAY: Duration = Duration::from_millis(1);
/// Whoever removes empty files that SQLite has not used may be about to remove their folder.
const RECREATE_DELAY: Duration = Duration::from_secs(1);

/// One of the files that have had the log's name, and what happened until it was removed.
#[derive(Clone, Default)]
pub(super) struct LogFile {
    /// They are numbered in order, those that were never opened included.
    pub(super) number: u64,
    pub(super) log: Option<Arc<NamedFile>>,
    pub(super) index: Option<Arc<IndexFile>>,
    /// Counts writes to the database file.
    pub(super) writes: u64,
    /// The last of those that was no checkpoint by this log's last connection: it came before the log had frames, or
    /// its writer closed the database and left the log in place.
    pub(super) stray_writes: u64,
    /// The database's name was given to another file.
    pub(super) is_replaced: bool,
    is_begun: bool,
    /// The empty files have been made, as far as they are going to be.
    is_prepared: bool,
}

/// What has happened outside WAL mode.
#[derive(Default)]
pub(super) struct Journals {
    /// Each with the change counter that it left, if that was read before the next write.
    pub(super) removed: Vec<(NamedFile, Option<u32>)>,
    /// Another was removed before it could be opened.
    pub(super) has_lost_one: bool,
    /// A process has closed the database, perhaps by dying.
    pub(super) has_closed: bool,
}

#[derive(Default)]
struct Seen {
    removed_logs: VecDeque<LogFile>,
    current: LogFile,
    journal: Option<NamedFile>,
    journal_number: u64,
    journals: Journals,
    /// The database has not been written since the last of those was removed.
    awaits_counter: bool,
    /// Files have appeared or gone since the owner's last look; or the rollback journal has, since the last reaction.
    has_news: bool,
    has_journal_news: bool,
    /// Anything has happened since that look, and the owner wants to be woken when it does.
    has_event: bool,
    wakes_owner: bool,
    create_after: Option<Instant>,
}

impl Seen {
    /// Without events, the database may have been written in any way.
    fn end_log(&mut self, has_lost_events: bool) {
        let writes = has_lost_events.into();
        let next = LogFile { number: self.current.number + 1, writes, stray_writes: writes, ..LogFile::default() };
        let ended = std::mem::replace(&mut self.current, next);
        let is_unused = ended.index.as_ref().is_some_and(|index| index.file.size_bytes().is_ok_and(|size| size == 0));
        let delay = if is_unused && !ended.is_begun { RECREATE_DELAY } else { CREATE_DELAY };
        self.create_after = Some(Instant::now() + delay);
        self.removed_logs.push_back(ended);
    }
}

/// The files that must be opened only once.
struct Opener {
    database: Arc<NamedFile>,
    index: Option<Arc<IndexFile>>,
}

pub(super) struct Companions {
    path: PathBuf,
    /// Of the log, its index and the rollback journal.
    paths: [PathBuf; 3],
    /// Empty files take the place of removed ones.
    creates: bool,
    removed_max: usize,
    owner: Thread,
    this: Weak<Self>,
    seen: Mutex<Seen>,
    /// Locked before `seen`. `None` once closed.
    opener: Mutex<Option<Opener>>,
}

impl Companions {
    /// Starts watching, and says whether the kernel will report changes.
    pub(super) fn watch(database: &Arc<NamedFile>, creates: bool) -> (Arc<Self>, bool) {
        let path = &database.path;
        let companions = Arc::new_cyclic(|this| Self {
            path: path.clone(),
            paths: COMPANIONS.map(|suffix| with_suffix(path, suffix)),
            creates,
            removed_max: getrlimit(Resource::Nofile).current.map_or(REMOVED_MAX, |most| REMOVED_MAX.min(most / 8))
                as usize,
            owner: thread::current(),
            this: this.clone(),
            seen: Mutex::new(Seen { has_news: true, ..Seen::default() }),
            opener: Mutex::new(Some(Opener { database: database.clone(), index: None })),
        });
        let names = WatchFlags::CREATE | WatchFlags::DELETE | WatchFlags::MOVE;
        let contents = WatchFlags::MODIFY | WatchFlags::CLOSE_WRITE | WatchFlags::ATTRIB;
        let has_events = watch::add(folder_of(path), names, &companions, FOLDER)
            && watch::add(path, contents, &companions, DATABASE);
        if !has_events {
            watch::remove(&*companions);
        }
        (companions, has_events)
    }

    /// Stops watching, and closes every file before it returns.
    pub(super) fn close(&self) {
        watch::remove(self);
        *locked(&self.opener) = None;
        *locked(&self.seen) = Seen::default();
    }

    /// The log that is in place, with all that has happened so far. Without events, `polls` looks for itself.
    pub(super) fn current(&self, polls: bool) -> Result<LogFile> {
        watch::flush();
        let mut seen = locked(&self.seen);
        if polls && seen.current.log.as_ref().is_some_and(|log| !log.is_in_place()) {
            seen.end_log(true);
        }
        seen.has_event = false;
        let may_create = self.creates && seen.create_after.is_none_or(|after| Instant::now() >= after);
        let (current, has_news) = (seen.current.clone(), std::mem::take(&mut seen.has_news));
        drop(seen);
        if !(polls || has_news || current.log.is_none() || (may_create && !current.is_prepared)) {
            return Ok(current);
        }
        let prepared = locked(&self.opener).as_mut().map_or(Ok(()), |opener| self.prepare(opener, may_create));
        watch::flush();
        let mut seen = locked(&self.seen);
        seen.has_news |= prepared.is_err();
        prepared.map(|()| seen.current.clone())
    }

    /// The log of this number, unless too many came after it. Earlier ones are closed.
    pub(super) fn numbered(&self, number: u64) -> Option<LogFile> {
        let mut seen = locked(&self.seen);
        let earlier = seen.removed_logs.partition_point(|file| file.number < number);
        let _closed_after_unlocking: Vec<_> = seen.removed_logs.drain(..earlier).collect();
        let found =
            Some(seen.removed_logs.front().unwrap_or(&seen.current)).filter(|file| file.number == number).cloned();
        drop(seen);
        found
    }

    /// What has happened since the last call.
    pub(super) fn take_journals(&self) -> Result<Journals> {
        let mut seen = locked(&self.seen);
        // The watching thread may have noted a removal, and not yet have read the counter that goes with it.
        for _ in 0..COUNTER_ATTEMPTS {
            if !seen.awaits_counter {
                break;
            }
            drop(seen);
            self.open_journal()?;
            watch::flush();
            seen = locked(&self.seen);
        }
        Ok(std::mem::take(&mut seen.journals))
    }

    /// The rollback journal that is in place.
    pub(super) fn journal(&self) -> Result<Option<NamedFile>> {
        open(&self.paths[2], false)
    }

    /// Asks for a wake-up at the next event: that includes a write to the log, and perhaps at the next connection's to
    /// the index.
    pub(super) fn wake_on_write(&self, or_to_index: bool) {
        let mut seen = locked(&self.seen);
        seen.wakes_owner = !seen.has_event;
        if seen.has_event {
            self.owner.unpark();
        }
        drop(seen);
        let Some(this) = self.this.upgrade() else { return };
        watch::add(&self.paths[0], NEXT_WRITE, &this, LOG);
        if or_to_index {
            watch::add(&self.paths[1], NEXT_WRITE, &this, INDEX);
        }
    }

    /// Runs `open`, and gives the outcome to `keep` unless a log was removed meanwhile. It then belongs to that log.
    fn for_current<T>(&self, open: impl FnOnce() -> Result<T>, keep: impl FnOnce(&mut LogFile, T)) -> Result<()> {
        let number = locked(&self.seen).current.number;
        let opened = open()?;
        watch::take_events();
        let current = &mut locked(&self.seen).current;
        if current.number == number {
            keep(current, opened);
        }
        Ok(())
    }

    /// Opens the log, which cannot wait.
    fn open_log(&self) -> Result<()> {
        if locked(&self.seen).current.log.is_some() {
            return Ok(());
        }
        self.for_current(
            || open(&self.paths[0], false),
            |current, log| {
                if current.log.is_none() && log.is_some() {
                    (current.log, current.is_begun) = (log.map(Arc::new), true);
                }
            },
        )
    }

    /// Opens the rollback journal, and reads the change counter that the last one left. Neither can wait.
    fn open_journal(&self) -> Result<()> {
        let seen = locked(&self.seen);
        let (number, is_open, awaits_counter) = (seen.journal_number, seen.journal.is_some(), seen.awaits_counter);
        drop(seen);
        let journal = if is_open { None } else { self.journal()? };
        let read = |opener: &Opener| Header::peek(&opener.database);
        let header = awaits_counter.then(|| locked(&self.opener).as_ref().and_then(read)).flatten();
        watch::take_events();
        let seen = &mut *locked(&self.seen);
        if seen.journal_number == number {
            seen.journal = seen.journal.take().or(journal);
            if let Some((_, counter)) = seen.journals.removed.last_mut().filter(|_| seen.awaits_counter) {
                (*counter, seen.awaits_counter) = (header.map(|header| header.change_counter), false);
            }
        }
        Ok(())
    }

    /// Opens and locks the index, and makes the empty files if it `may_create` them.
    fn prepare(&self, opener: &mut Opener, may_create: bool) -> Result<()> {
        self.open_log()?;
        let (header, model) = (Header::peek(&opener.database), self.path.metadata().ok());
        let is_empty = |log: &NamedFile| log.size_bytes().is_ok_and(|size_bytes| size_bytes == 0);
        // Beside a log with frames, a missing index has been removed by a connection that is closing.
        let is_unused = locked(&self.seen).current.log.as_deref().is_none_or(is_empty);
        let is_wanted = may_create && is_unused && header.is_some_and(|header| header.is_wal);
        if let Some(model) = model.as_ref().filter(|_| is_wanted && opener.database.is_in_place()) {
            // The application may make them first, or be left to.
            self.paths[..2].iter().rev().filter(|path| !path.exists()).for_each(|path| drop(create_like(path, model)));
            self.open_log()?;
        }
        let open = || {
            let index = self.open_index(opener, header)?;
            let current = locked(&self.seen).current.clone();
            let watch = |this| watch::add(&self.paths[0], NEXT_WRITE, &this, LOG);
            let awaits_frames = !current.is_prepared && current.log.as_deref().is_some_and(is_empty);
            let files = current.log.as_deref().into_iter().chain(index.as_deref().map(|index| &index.file));
            if let Some(model) = model.filter(|_| may_create) {
                files.for_each(|file| restyle(file, &model));
            }
            Ok((index, awaits_frames && self.this.upgrade().is_some_and(watch)))
        };
        self.for_current(open, |current, (index, is_watched)| {
            if is_watched && current.log.as_deref().is_some_and(is_empty) {
                (current.is_begun, current.stray_writes) = (false, current.writes);
            }
            (current.index, current.is_prepared) =
                (index.or(current.index.take()), may_create && current.log.is_some());
        })
    }

    fn open_index(&self, opener: &mut Opener, header: Option<Header>) -> Result<Option<Arc<IndexFile>>> {
        if !opener.index.as_ref().is_some_and(|index| index.file.is_in_place()) {
            let opened = match open(&self.paths[1], true) {
                Ok(file) => file.map(|file| IndexFile { file, is_writable: true }),
                Err(_) => open(&self.paths[1], false)?.map(|file| IndexFile { file, is_writable: false }),
            };
            opener.index = opened.map(Arc::new);
            opener.index.iter().try_for_each(|index| hold::seize(index, header))?;
        }
        Ok(opener.index.clone())
    }
}

impl Listener for Companions {
    fn note(&self, tag: u8, event: ReadFlags, name: &OsStr) -> bool {
        let is_named = |path: &Path| path.file_name() == Some(name);
        let is_removal = event.intersects(ReadFlags::DELETE | ReadFlags::MOVED_FROM | ReadFlags::MOVED_TO);
        let seen = &mut *locked(&self.seen);
        let current = &mut seen.current;
        let is_urgent =
            tag == FOLDER && (is_named(&self.paths[2]) || (is_named(&self.paths[0]) && event != ReadFlags::DELETE));
        match tag {
            FOLDER if event.contains(ReadFlags::QUEUE_OVERFLOW) => {
                seen.end_log(true);
                (seen.journal, seen.journals.has_lost_one, seen.awaits_counter) = (None, true, false);
                seen.journal_number += 1;
            }
            FOLDER if is_named(&self.path) => current.is_replaced = true,
            FOLDER if is_named(&self.paths[0]) && is_removal => seen.end_log(!event.contains(ReadFlags::DELETE)),
            FOLDER if is_named(&self.paths[0]) => current.is_begun = true,
            FOLDER if is_named(&self.paths[2]) && is_removal => {
                let journal = seen.journal.take().filter(|_| seen.journals.removed.len() < self.removed_max);
                seen.awaits_counter = journal.is_some();
                seen.journals.has_lost_one |= journal.is_none();
                seen.journals.removed.extend(journal.map(|journal| (journal, None)));
                seen.journal_number += 1;
            }
            FOLDER if !self.paths.iter().any(|path| is_named(path)) => return false,
            DATABASE if event.contains(ReadFlags::MODIFY) => {
                current.writes += 1;
                seen.awaits_counter = false;
                if !current.is_begun {
                    current.stray_writes = current.writes;
                }
            }
            DATABASE if event.contains(ReadFlags::CLOSE_WRITE) => {
                (current.stray_writes, seen.journals.has_closed) = (current.writes, true)
            }
            LOG if event.contains(ReadFlags::MODIFY) => current.is_begun = true,
            _ => {}
        }
        seen.has_news |= tag == FOLDER || event.contains(ReadFlags::ATTRIB);
        seen.has_journal_news |= is_urgent && is_named(&self.paths[2]);
        seen.has_event = true;
        if std::mem::take(&mut seen.wakes_owner) {
            self.owner.unpark();
        }
        is_urgent
    }

    fn react(&self) {
        // The owner meets any error with the log at its next look. A journal that cannot be opened counts as lost.
        drop(self.open_log());
        let mut seen = locked(&self.seen);
        let excess = seen.removed_logs.len().saturating_sub(self.removed_max);
        seen.removed_logs.drain(..excess);
        let has_journal_news = std::mem::take(&mut seen.has_journal_news);
        drop(seen);
        if has_journal_news {
            drop(self.open_journal());
        }
    }
}

/// Like SQLite, this follows no symbolic link.
fn open(path: &Path, writes: bool) -> Result<Option<NamedFile>> {
    match OpenOptions::new().read(true).write(writes).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path) {
        Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(None),
        outcome => Ok(Some(NamedFile { file: outcome.cannot("open", path)?, path: path.to_owned() })),
    }
}

/// Makes an empty file, which gets its name last, so that no connection meets it with another owner.
fn create_like(path: &Path, database: &Metadata) -> std::io::Result<()> {
    let file = OpenOptions::new().read(true).write(true).custom_flags(libc::O_TMPFILE).open(folder_of(path))?;
    imitate(&file, database)?;
    Ok(linkat(CWD, format!("/proc/self/fd/{}", file.as_raw_fd()), CWD, path, AtFlags::SYMLINK_FOLLOW)?)
}

/// Gives a file the database's owner and mode, and its group unless that cannot write and cannot be given.
fn imitate(file: &File, database: &Metadata) -> std::io::Result<()> {
    match fchown(file, Some(database.uid()), Some(database.gid())) {
        Err(_) if database.uid() == geteuid().as_raw() && database.mode() & 0o020 == 0 => {}
        outcome => outcome?,
    }
    file.set_permissions(PermissionsExt::from_mode(database.mode() & 0o777))
}

/// Keeps an empty file usable by whoever may use the database now, as a new one would be.
fn restyle(companion: &NamedFile, database: &Metadata) {
    let access = |found: &Metadata| (found.uid(), found.gid(), found.mode() & 0o777);
    let is_stale = |found: Metadata| found.len() == 0 && found.nlink() == 1 && access(&found) != access(database);
    if companion.file.metadata().is_ok_and(is_stale) {
        // Only root and the owner can, and only they made any.
        drop(imitate(&companion.file, database));
    }
}
