//! Reading a committed state of a database without locking it, for a base or a catch-up.
//!
//! The file is read first, and what happened meanwhile is looked at afterwards:
//!
//! | Mode | The file stood still | It was written |
//! |---|---|---|
//! | WAL | The log is laid over it as far as any checkpoint has got | Only checkpoints wrote it, if the chain is unbroken, so all commits so far are laid over it |
//! | rollback | A live journal's pages are laid over it | The pages that the journals name are read again |
//!
//! Failing that, all of it is read again.

use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use super::chain::{Published, Stamp};
use super::trail::Changed;
use super::{COMMIT_MEMORY_BYTES, HIDDEN_LOG, INDEX_DISAGREES, Source, TEND_INTERVAL, hot_journal};
use crate::base::os::lock::Mode;
use crate::base::os::process;
use crate::base::{Error, IoContext, NamedFile, Result, Stop, error};
use crate::change::{Encoding, WalMark};
use crate::sqlite::READER_BYTE;
use crate::sqlite::capture::image::Image;
use crate::sqlite::capture::mirror::Mirror;
use crate::sqlite::format::pages::{Geometry, Header, PageSet, Pages, blank_page, offset_of};
use crate::sqlite::format::rollback::JournalHeader;

/// A multiple of every page size.
const RUN_BYTES: usize = 256 << 10;
/// How long a database that keeps changing is tried for, and how long one that cannot be read at all.
const BUSY_TIMEOUT: Duration = Duration::from_secs(10);
const BLOCKED_TIMEOUT: Duration = Duration::from_secs(2);
/// With the option to lock writers out, they are after this long.
const LOCK_AFTER: Duration = Duration::from_millis(500);
const POLL: Duration = Duration::from_micros(100);
/// A commit that is being written is waited for, but a longer transaction is read around.
const COMMIT_WAIT: Duration = Duration::from_millis(50);
/// How long a file must have stood still where nothing else shows that a write has ended.
const STILL: Duration = Duration::from_millis(500);
/// Two writes further apart than this leave different times on a file.
const CLOCK_TICK: Duration = Duration::from_millis(20);
const NEW_DATABASE: Geometry = Geometry { page_size: 4096, usable_bytes: 4096, encoding: Encoding::Utf8 };

pub(in crate::sqlite::capture) struct Request<'a> {
    pub(in crate::sqlite::capture) mirror: Option<&'a Mirror>,
    /// The state is no earlier than this commit.
    pub(in crate::sqlite::capture) wanted: WalMark,
    /// All pages are read, even if rollback journals name the changed ones.
    pub(in crate::sqlite::capture) is_thorough: bool,
    pub(in crate::sqlite::capture) locks_writers: bool,
    pub(in crate::sqlite::capture) image_path: &'a Path,
    pub(in crate::sqlite::capture) stop: &'a Stop,
}

/// A committed state. The source goes on from it.
pub(in crate::sqlite::capture) struct State {
    pub(in crate::sqlite::capture) image: Image,
    pub(in crate::sqlite::capture) mark: WalMark,
    /// All pages were read.
    pub(in crate::sqlite::capture) is_thorough: bool,
}

/// A moment at which the file, with its log or journal, held a committed state.
struct Moment {
    stamp: Stamp,
    header: Option<Header>,
    hot: Option<(NamedFile, JournalHeader)>,
    /// In WAL mode, the frame up to which the log is needed.
    needed: Option<u32>,
}

enum Setback {
    /// The file changed in ways that could not be followed.
    Moved,
    /// It cannot be read for now, for this reason.
    Blocked(Error),
    Failed(Error),
}

impl From<Error> for Setback {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl Source {
    /// Reads a committed state. The inner error says why there is none to be had for now.
    pub(in crate::sqlite::capture) fn compare(&mut self, request: &Request<'_>) -> Result<Result<State>> {
        self.clear_backlog();
        let (started, mut is_thorough) = (Instant::now(), request.is_thorough);
        let outcome = loop {
            if request.locks_writers && started.elapsed() > LOCK_AFTER {
                self.chain.database.try_lock(READER_BYTE, Mode::Shared)?;
            }
            let timeout = if request.stop.requested() { BLOCKED_TIMEOUT } else { BUSY_TIMEOUT };
            let (deadline, tended_at) = (started + timeout, Instant::now());
            let mut attempt = Attempt { source: self, request, deadline, tended_at, from_log: PageSet::default() };
            match attempt.run(is_thorough) {
                Ok(state) => break Ok(Ok(state)),
                Err(Setback::Moved) if Instant::now() < deadline => is_thorough = true,
                Err(Setback::Moved) => {
                    let step = "it is read when the application pauses; 'jlogsql add --lock-writers' makes it pause";
                    break Ok(Err(error!(Timeout, "it keeps changing faster than it can be read").hint(step)));
                }
                Err(Setback::Blocked(cause)) => break Ok(Err(cause)),
                Err(Setback::Failed(error)) => break Err(error),
            }
        };
        if !matches!(outcome, Ok(Ok(_))) {
            (self.chain.is_broken, self.trail.start) = (true, None);
        }
        if request.locks_writers {
            self.chain.database.lock(READER_BYTE, Mode::Unlocked)?;
        }
        outcome
    }
}

struct Attempt<'a> {
    source: &'a mut Source,
    request: &'a Request<'a>,
    deadline: Instant,
    tended_at: Instant,
    /// The pages that the log has supplied. The file's are older, or torn.
    from_log: PageSet,
}

impl Attempt<'_> {
    fn run(&mut self, is_thorough: bool) -> Result<State, Setback> {
        let moment = self.await_moment(None)?;
        let known = self.request.mirror.map(Pages::header).transpose()?;
        let geometry = moment.header.or(known).map_or(NEW_DATABASE, |header| header.geometry);
        let mut image = Image::new(self.request.image_path, geometry.page_size, self.request.mirror)?;
        self.source.hot = None;
        let (count, is_thorough) = match moment.needed {
            Some(needed) => (self.read_with_log(&mut image, moment.stamp, needed)?, true),
            None => self.read_with_journals(&mut image, moment, is_thorough)?,
        };
        if count == 0 {
            image.put(1, &blank_page(geometry), self.request.mirror)?;
        }
        image.finish(count.max(1))?;
        Ok(State { image, mark: self.source.chain.mark(), is_thorough })
    }

    /// Waits until the database can be read, and rewinds the chain to that moment. After an `earlier` one that the file
    /// has not moved on from, a live journal is no reason to wait.
    fn await_moment(&mut self, earlier: Option<&Moment>) -> Result<Moment, Setback> {
        let (started, mut still) = (Instant::now(), None::<(Stamp, Instant)>);
        loop {
            self.source.check_in_place()?;
            let chain = &mut self.source.chain;
            let counter_before = Header::peek(&chain.database).map(|header| header.change_counter);
            // A writer takes its lock and makes its journal live before it writes, so the stamp is taken last.
            let is_locked = chain.database.holder(READER_BYTE)? == Mode::Exclusive;
            let journal = chain.companions.journal()?;
            let is_journaled = journal
                .as_ref()
                .filter(|_| is_locked)
                .map_or(Ok(false), |journal| is_in_use(journal, &chain.database))?;
            let hot = hot_journal(journal)?;
            let stamp = chain.rewind()?;
            let still_for =
                still.insert(still.filter(|(then, _)| *then == stamp).unwrap_or((stamp, Instant::now()))).1.elapsed();
            let header = Header::read(&chain.database);
            self.source.trail.update(&chain.companions, &chain.database)?;

            let parsed = header.as_ref().ok().copied().flatten();
            let moment = Moment { stamp, header: parsed, hot: hot.filter(|_| parsed.is_some()), needed: None };
            let is_unmoved = earlier.is_some_and(|earlier| earlier.leads_to(&moment));
            let needed = if moment.hot.is_none() { chain.start(self.request.wanted)? } else { Some(0) };
            let is_wal = moment.hot.is_none() && (chain.has_log() || parsed.is_some_and(|header| header.is_wal));
            let is_brief = |least: Duration| still_for < least && !is_unmoved;
            let obstacle = match (header, &moment.hot) {
                (Err(cause), _) => Some(cause),
                (Ok(None), _) if chain.has_log() => Some(error!(Damage, "it is empty, and its write-ahead log is not")),
                (Ok(None), _) => is_brief(STILL).then(|| error!(Failed, "it is being written from its start")),
                (Ok(Some(header)), Some((_, journal))) => {
                    let waits = started.elapsed() < COMMIT_WAIT && !is_unmoved;
                    (waits || journal.page_size != header.geometry.page_size)
                        .then(|| error!(Failed, "a change of its page size is unfinished"))
                }
                _ if needed.is_none() => Some(error!(Damage, "{INDEX_DISAGREES}")),
                _ if is_wal && chain.has_hidden_log(Published::of(chain.latest.index.as_deref())?)? => {
                    Some(error!(Failed, "{HIDDEN_LOG}"))
                }
                _ if is_wal => {
                    (is_locked && !chain.has_log() && is_brief(STILL)).then(|| error!(Failed, "{HIDDEN_LOG}"))
                }
                // The commit that moved the counter may still be writing its other pages.
                (Ok(Some(header)), _) if Some(header.change_counter) != counter_before => {
                    Some(error!(Timeout, "it keeps changing"))
                }
                _ if is_locked && !is_journaled => Some(error!(
                    Failed,
                    "a program has it locked and keeps no journal on disk, so a commit cannot be told from an unfinished \
                     write; it is read when the lock is released"
                )),
                _ => (!chain.has_events && is_brief(CLOCK_TICK)).then(|| error!(Timeout, "it keeps changing")),
            };
            match obstacle {
                None => {
                    chain.is_exclusive &= is_wal;
                    return Ok(Moment { needed: needed.filter(|_| is_wal), ..moment });
                }
                Some(cause) if started.elapsed() > BLOCKED_TIMEOUT => return Err(Setback::Blocked(cause)),
                Some(_) => {
                    self.source.tend(false)?;
                    thread::sleep(POLL.max(started.elapsed() / 16));
                }
            }
        }
    }

    /// Reads the file from page `first` on, and gives its size in pages. `between` is called every millisecond or so.
    fn scan(
        &mut self,
        image: &mut Image,
        first: u32,
        mut between: impl FnMut(&mut Self, &mut Image) -> Result<(), Setback>,
    ) -> Result<u32, Setback> {
        let (page_size, database) = (image.page_size as usize, self.source.chain.database.clone());
        let count = database.size_bytes()?.div_ceil(page_size as u64) as u32;
        let mut run = vec![0; RUN_BYTES.min(count.saturating_sub(first - 1) as usize * page_size)];
        let mut number = first;
        while number <= count {
            let wanted = (number..=count).take(RUN_BYTES / page_size).take_while(|page| !self.from_log.contains(page));
            let run = &mut run[..wanted.count() * page_size];
            database.read_padded_at(run, offset_of(number, image.page_size))?;
            image.put(number, run, self.request.mirror)?;
            number += (run.len() / page_size).max(1) as u32;
            if self.tended_at.elapsed() >= TEND_INTERVAL {
                between(self, image)?;
                self.tended_at = Instant::now();
            }
        }
        Ok(count)
    }

    /// The size of a database all of which is in a file of `file_count` pages.
    fn count_in_file(&self, image: &Image, file_count: u32) -> Result<u32, Setback> {
        let header = (file_count > 0).then(|| image.over(self.request.mirror).header()).transpose()?;
        match header.and_then(|header| header.count) {
            Some(count) if count > file_count => {
                // It may be a copy that is still being written.
                thread::sleep(CLOCK_TICK);
                let is_final = self.deadline < Instant::now() + (BUSY_TIMEOUT - BLOCKED_TIMEOUT);
                let cause = error!(Damage, "the file has {file_count} of its {count} pages");
                Err(if is_final { Setback::Blocked(cause) } else { Setback::Moved })
            }
            count => Ok(count.unwrap_or(file_count)),
        }
    }

    /// Lays the next commit over the image. False if there is none.
    fn take_commit(&mut self, image: &mut Image) -> Result<bool, Setback> {
        let Source { chain, spill, .. } = &mut *self.source;
        spill.reset(COMMIT_MEMORY_BYTES);
        let Some(patch) = chain.next(spill)? else {
            return if chain.is_broken || chain.is_suspect { Err(Setback::Moved) } else { Ok(false) };
        };
        for number in patch.dirty() {
            let page = patch.page(number)?;
            if page.len() != image.page_size as usize {
                return Err(Setback::Blocked(error!(Damage, "its write-ahead log has pages of another size")));
            }
            image.put(number, &page, self.request.mirror)?;
            self.from_log.insert(number);
        }
        image.count = patch.count();
        Ok(true)
    }

    /// Takes all commits so far, if the file may have been written since `stamp`.
    fn keep_up(&mut self, image: &mut Image, stamp: &mut Stamp) -> Result<(), Setback> {
        let (may_be_written, asked_at) = (self.source.chain.may_be_backfilling()?, Instant::now());
        let (_, now) = self.source.chain.stamp()?;
        if std::mem::replace(stamp, now) != now || may_be_written {
            while self.source.chain.current_at.is_none_or(|at| at < asked_at) {
                if asked_at.elapsed() > BLOCKED_TIMEOUT && !self.take_commit(image)? {
                    return Err(Setback::Moved);
                }
                self.source.chain.look()?;
                while self.take_commit(image)? {}
                self.source.tend(false)?;
            }
        }
        Ok(self.source.tend(false).map(drop)?)
    }

    fn read_with_log(&mut self, image: &mut Image, mut stamp: Stamp, needed: u32) -> Result<u32, Setback> {
        self.source.tend(false)?;
        while self.source.chain.mark().frame < needed {
            match self.take_commit(image) {
                Ok(true) => {}
                Ok(false) | Err(Setback::Moved) => {
                    return Err(self.source.chain.damage()?.map_or(Setback::Moved, Setback::Blocked));
                }
                Err(other) => return Err(other),
            }
        }
        let file_count = self.scan(image, 1, |this, image| this.keep_up(image, &mut stamp))?;
        self.keep_up(image, &mut stamp)?;
        if image.count > 0 { Ok(image.count) } else { self.count_in_file(image, file_count) }
    }

    /// Gives the size of the database, and whether all of it was read.
    fn read_with_journals(
        &mut self,
        image: &mut Image,
        mut from: Moment,
        is_thorough: bool,
    ) -> Result<(u32, bool), Setback> {
        let counter = |moment: &Moment| moment.header.map_or(0, |header| header.change_counter);
        let mut changed = self.source.trail.take(counter(&from)).filter(|_| !is_thorough && image.changed.is_some());
        let (is_thorough, mut page) = (changed.is_none(), vec![0; image.page_size as usize]);
        loop {
            let Changed { pages, count } = changed.unwrap_or(Changed { pages: PageSet::default(), count: 0 });
            for number in pages.into_iter().filter(|&number| number <= count) {
                self.source.chain.database.read_padded_at(&mut page, offset_of(number, image.page_size))?;
                image.put(number, &page, self.request.mirror)?;
            }
            let file_count = self.scan(image, count.saturating_add(1), |this, _| Ok(this.source.update_trail()?))?;
            let to = self.await_moment(Some(&from))?;
            let page_size = to.header.map_or(image.page_size, |header| header.geometry.page_size);
            if to.needed.is_some() || page_size != image.page_size {
                return Err(Setback::Moved);
            }
            if from.leads_to(&to) {
                let Some((file, journal)) = to.hot else {
                    return Ok((self.count_in_file(image, file_count)?, is_thorough));
                };
                if !journal.visit(&file, |number, page| image.put(number, page, self.request.mirror))? {
                    return Err(Setback::Moved);
                }
                let before = (journal.count > 0).then(|| image.over(self.request.mirror).header()).transpose()?;
                (self.source.hot, self.source.trail.start) =
                    (Some(journal), before.map(|header| header.change_counter));
                return Ok((journal.count, is_thorough));
            }
            // The counter says nothing of a transaction that was under way when the reading began.
            changed = self.source.trail.take(counter(&to)).filter(|_| from.hot.is_none());
            if changed.is_none() || Instant::now() > self.deadline {
                return Err(Setback::Moved);
            }
            from = to;
        }
    }
}

impl Moment {
    /// Whether no transaction has written to the file by a later moment, other than one that can still be rolled back.
    fn leads_to(&self, later: &Self) -> bool {
        let journal = |moment: &Self| moment.hot.as_ref().map(|(_, header)| *header);
        self.stamp == later.stamp || (self.hot.is_some() && journal(self) == journal(later))
    }
}

/// Whether the process that has the database locked keeps this journal. A transaction writes to its journal last,
/// unless it shrinks the file.
fn is_in_use(journal: &NamedFile, database: &NamedFile) -> Result<bool> {
    let modified =
        |named: &NamedFile| named.file.metadata().and_then(|found| found.modified()).cannot("inspect", &named.path);
    Ok(modified(journal)? >= modified(database)?
        || database.holding_process(READER_BYTE)?.is_some_and(|holder| process::has_open(holder, &journal.path)))
}
