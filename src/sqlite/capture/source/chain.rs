//! The commits of a database in order, across generations of its log and across log files, until one may be missing.
//!
//! Nothing here relies on a lock. Each step to another generation needs evidence that nothing came between:
//!
//! | From | To | Evidence |
//! |---|---|---|
//! | a generation | the next, with an index | the index has counted exactly the commits that were read |
//! | a generation | the next, without one | the salt has gone up by one, and the file still shows where the old one ended |
//! | an empty log | its first frames | the database file has not been written, or only by the connection that removed this log |
//! | a removed log | the next file | the kernel has reported no other removal, and no write to the database, between them |
//!
//! Without it the chain is *broken*, and the database must be compared with the mirror.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::Instant;

use super::companions::{Companions, LogFile};
use crate::base::os::lock::Mode;
use crate::base::{Error, IoContext, NamedFile, Result, error};
use crate::change::WalMark;
use crate::sqlite::READER_BYTE;
use crate::sqlite::format::pages::Header;
use crate::sqlite::format::patch::{Patch, Spill};
use crate::sqlite::format::wal::{Ahead, Log, LogHeader};
use crate::sqlite::format::wal_index::{Index, IndexFile, Lock};

/// How often a header that a writer is changing is read again.
const INDEX_READS_MAX: u32 = 4;
/// Earlier releases do not record how far a checkpoint may have got.
const RECORDS_ATTEMPTS: u32 = 3_010_000;

/// What a write to the database file changes, if the clock has ticked since the last.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Times {
    size_bytes: u64,
    modified: (i64, i64),
    changed: (i64, i64),
}

impl From<Metadata> for Times {
    fn from(found: Metadata) -> Self {
        let (modified, changed) = ((found.mtime(), found.mtime_nsec()), (found.ctime(), found.ctime_nsec()));
        Self { size_bytes: found.len(), modified, changed }
    }
}

/// Two equal stamps show that the database file stood still between them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Stamp {
    times: Times,
    log_number: u64,
    writes: u64,
}

/// What a log's index says, and whether a connection is keeping it up.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Published {
    pub(super) index: Option<Index>,
    pub(super) is_live: bool,
}

impl Published {
    pub(super) fn of(file: Option<&IndexFile>) -> Result<Self> {
        let Some(file) = file else { return Ok(Self::default()) };
        let (is_live, mut index) = (file.is_live()?, file.read()?);
        for _ in 0..INDEX_READS_MAX {
            if is_live && index.is_none() {
                index = file.read()?;
            }
        }
        Ok(Self { index, is_live })
    }

    pub(super) fn live(&self) -> Option<Index> {
        self.index.filter(|_| self.is_live)
    }
}

enum Found {
    /// The log's end is now as late as the look.
    All,
    /// The rest of a generation that has ended.
    Tail,
    /// A connection is in the middle of something.
    Unsure,
    Break,
}

pub(super) struct Chain {
    pub(super) companions: Arc<Companions>,
    pub(super) database: Arc<NamedFile>,
    pub(super) has_events: bool,
    /// The log file that is being read, and the generation in it unless it is empty.
    number: u64,
    log: Option<Log>,
    /// What the index had counted at the log's end.
    commits: u32,
    /// The writes that were accounted for when the log was empty.
    writes: u64,
    /// The database file's times when the log was empty, or else at the last look; and how far it was backfilled then.
    times: Option<Times>,
    backfill: Option<([u32; 2], u32)>,
    /// The last look: when it began, what it saw, and whether all that came before it has been found.
    looked_at: Instant,
    pub(super) latest: LogFile,
    latest_times: Times,
    found: Option<Found>,
    /// Every commit before this has been given out.
    pub(super) current_at: Option<Instant>,
    pub(super) is_broken: bool,
    /// The database file was written beneath a log that goes on, and no checkpoint accounts for it.
    pub(super) is_suspect: bool,
    /// The last commits were made under exclusive locking, with an index in the application's own memory.
    pub(super) is_exclusive: bool,
}

impl Chain {
    /// It is broken until it is first rewound.
    pub(super) fn open(database: NamedFile, creates_companions: bool) -> Result<Self> {
        let (latest_times, database) = (times_of(&database)?, Arc::new(database));
        let (companions, has_events) = Companions::watch(&database, creates_companions);
        Ok(Self {
            companions,
            database,
            has_events,
            number: 0,
            log: None,
            commits: 0,
            writes: 0,
            times: None,
            backfill: None,
            looked_at: Instant::now(),
            latest: LogFile::default(),
            latest_times,
            found: None,
            current_at: None,
            is_broken: true,
            is_suspect: false,
            is_exclusive: false,
        })
    }

    /// The last commit that was given out.
    pub(super) fn mark(&self) -> WalMark {
        self.log.as_ref().map(|log| log.mark).filter(|mark| mark.frame > 0).unwrap_or_default()
    }

    pub(super) fn has_log(&self) -> bool {
        self.log.is_some()
    }

    pub(super) fn has_bare_frames(&self) -> bool {
        self.log.as_ref().is_some_and(|log| log.has_bare)
    }

    /// After a frame could not be read: an error, unless its generation of the log has ended.
    pub(super) fn damage(&self) -> Result<Option<Error>> {
        let Some((file, log)) = self.latest.log.as_ref().zip(self.log.as_ref()) else { return Ok(None) };
        let index = Published::of(self.latest.index.as_deref())?.live();
        let is_published = index.is_some_and(|index| index.salt == log.header.salt && index.end.frame >= log.end);
        let damage = || error!(Damage, "frame {} of {} fails its checks", log.mark.frame + 1, file.path.display());
        Ok((is_published && LogHeader::read(file)? == Some(log.header)).then(damage))
    }

    pub(super) fn is_unsure(&self) -> bool {
        matches!(self.found, Some(Found::Unsure))
    }

    /// Whether no frame up to the end of the latest log's index is still needed.
    pub(super) fn has_read(&self, index: &Index) -> bool {
        let is_at_end = |log: &Log| log.header.salt == index.salt && log.mark.frame >= index.end.frame;
        self.is_broken || index.end.frame == 0 || self.log.as_ref().is_some_and(is_at_end)
    }

    /// How many removed logs have yet to be read.
    pub(super) fn logs_behind(&self, current: &LogFile) -> u64 {
        current.number - self.number
    }

    pub(super) fn current(&self) -> Result<LogFile> {
        self.companions.current(!self.has_events)
    }

    /// The log that is in place, and the stamp of the database file.
    pub(super) fn stamp(&self) -> Result<(LogFile, Stamp)> {
        let (times, current) = (times_of(&self.database)?, self.current()?);
        let stamp = Stamp { times, log_number: current.number, writes: current.writes };
        Ok((current, stamp))
    }

    /// Whether a checkpoint, or a connection that needs no other lock for one, may be writing to the database file.
    pub(super) fn may_be_backfilling(&self) -> Result<bool> {
        let holder = self.latest.index.as_ref().map(|index| index.holder(Lock::Backfill)).transpose()?;
        Ok(holder == Some(Mode::Exclusive) || self.database.holder(READER_BYTE)? == Mode::Exclusive)
    }

    /// Whether a connection has the database open in WAL mode, with a log other than the one beside it.
    pub(super) fn has_hidden_log(&self, published: Published) -> Result<bool> {
        Ok(!published.is_live
            && self.database.holder(READER_BYTE)? == Mode::Shared
            && Header::read(&self.database).is_ok_and(|header| header.is_some_and(|header| header.is_wal)))
    }

    fn backfill(&self) -> Result<Option<([u32; 2], u32)>> {
        let index = self.latest.index.as_ref().map(|index| index.read()).transpose()?.flatten();
        Ok(index.map(|index| (index.salt, index.backfilled)))
    }

    /// Makes [`Chain::next`] go on up to the present, unless it has yet to reach the last look.
    pub(super) fn look(&mut self) -> Result<()> {
        if !self.is_broken && (self.found.is_none() || self.log.as_ref().is_some_and(Log::has_unread)) {
            return Ok(());
        }
        let (looked_at, backfill) = (Instant::now(), self.backfill()?);
        let (latest, Stamp { times, .. }) = self.stamp()?;
        (self.looked_at, self.latest, self.latest_times, self.found) = (looked_at, latest, times, None);
        if self.log.is_some() && self.number == self.latest.number {
            self.is_suspect |= self.times.replace(times).is_some_and(|known| known != times)
                && !self.may_be_backfilling()?
                && self.backfill == self.backfill()?;
            self.backfill = backfill;
        }
        Ok(())
    }

    /// Starts afresh from the database file as it is now, and the beginning of its log.
    pub(super) fn rewind(&mut self) -> Result<Stamp> {
        let (looked_at, (latest, stamp)) = (Instant::now(), self.stamp()?);
        self.companions.numbered(latest.number);
        (self.number, self.writes, self.times) = (latest.number, latest.writes, Some(stamp.times));
        (self.looked_at, self.latest, self.latest_times) = (looked_at, latest, stamp.times);
        (self.log, self.commits, self.backfill, self.found) = (None, 0, None, None);
        (self.is_broken, self.is_suspect) = (false, false);
        Ok(stamp)
    }

    /// After a rewind: the frame up to which the log must be laid over the database file, to make a whole state no
    /// earlier than `wanted`. `None` if the log is changing.
    pub(super) fn start(&mut self, wanted: WalMark) -> Result<Option<u32>> {
        let Some(file) = self.latest.log.clone() else { return Ok(Some(0)) };
        let (published, header) = (Published::of(self.latest.index.as_deref())?, LogHeader::read(&file)?);
        self.commits = published.index.map_or(0, |index| index.commits);
        let Some(index) = published.live() else {
            let Some(mut log) = header.map(|header| Log::new(file, header)) else { return Ok(Some(0)) };
            let Some(ahead) = survey(&log, &self.latest, published)? else { return Ok(None) };
            log.end = ahead.end;
            self.log = Some(log).filter(Log::has_unread);
            self.is_exclusive |= self.log.is_some() && self.is_locked_out(published)?;
            return Ok(Some(ahead.end));
        };
        if index.end.frame == 0 {
            return Ok(Some(0));
        }
        let Some(header) = header.filter(|header| header.salt == index.salt) else { return Ok(None) };
        let log = self.log.insert(Log::new(file, header));
        log.end = index.end.frame;
        if index.is_backfilled() {
            return log.skip_to(index.end).map(|()| Some(0));
        }
        let is_old = Header::read(&self.database)?.is_some_and(|header| header.writer_version < RECORDS_ATTEMPTS);
        let touched = if is_old { index.end.frame } else { index.attempted.max(index.backfilled) };
        Ok(Some(touched.max(if log.leads_to(wanted)? { wanted.frame } else { 0 })))
    }

    /// The next commit, or `None` at the last look or at a break.
    pub(super) fn next(&mut self, spill: &mut Spill) -> Result<Option<Patch>> {
        while !self.is_broken {
            if let Some(log) = self.log.as_mut().filter(|log| log.has_unread()) {
                let patch = log.read_commit(spill)?;
                self.is_broken = patch.is_none();
                return Ok(patch);
            }
            let has_ended = self.number < self.latest.number;
            match self.found {
                Some(Found::All) if has_ended => {
                    self.number += 1;
                    (self.log, self.commits, self.writes, self.times, self.found) = (None, 0, 0, None, None);
                }
                Some(Found::All) => {
                    self.current_at = Some(self.looked_at);
                    break;
                }
                Some(Found::Unsure) if !has_ended => break,
                _ => match self.extend(has_ended)? {
                    Found::Break => self.is_broken = true,
                    Found::Tail => self.found = None,
                    found => self.found = Some(found),
                },
            }
        }
        Ok(None)
    }

    /// Finds what follows a log that has been read to its known end.
    fn extend(&mut self, has_ended: bool) -> Result<Found> {
        let file = self.companions.numbered(self.number).filter(|file| !file.is_replaced);
        let Some(file) = file.map(|file| if has_ended { file } else { self.latest.clone() }) else {
            return Ok(Found::Break);
        };
        let publish = || {
            // The index of a removed log may be serving the next one.
            Published::of(file.index.as_deref())
                .map(|found| Published { is_live: found.is_live && !has_ended, ..found })
        };
        let published = publish()?;
        if let Some((log, index)) = self.log.as_mut().zip(published.live())
            && log.header.salt == index.salt
        {
            let goes_on = index.end.frame > log.end || log.is_at(index.end);
            self.is_exclusive &= index.end.frame == log.end;
            (log.end, self.commits) = (index.end.frame.max(log.end), index.commits);
            return Ok(if goes_on { Found::All } else { Found::Break });
        }
        let header = file.log.as_deref().map(LogHeader::read).transpose()?.flatten();
        let header = match published.live() {
            Some(index) if index.end.frame == 0 => None,
            Some(index) if header.is_none_or(|header| header.salt != index.salt) => return Ok(Found::Unsure),
            _ => header,
        };
        let is_same = published.live().is_none() && self.log.as_ref().is_some_and(|log| Some(log.header) == header);
        let new = file.log.clone().zip(header).filter(|_| !is_same).map(|(file, header)| Log::new(file, header));
        let surveyed = if is_same { self.log.as_ref() } else { new.as_ref() };
        let ahead = surveyed.map_or(Ok(Some(Ahead::default())), |log| survey(log, &file, published))?;
        // A connection that has come meanwhile may have written frames that it has yet to publish.
        if !has_ended && published.live().is_none() && publish()? != published {
            return Ok(Found::Unsure);
        }
        let Some(ahead) = ahead else { return Ok(Found::Break) };
        if ahead.commits > 0 {
            let is_own = |index: Index| Some(index.salt) == header.map(|header| header.salt);
            self.is_exclusive = !published.index.is_some_and(is_own) && (has_ended || self.is_locked_out(published)?);
        }
        let found = match self.log.as_mut().filter(|_| is_same) {
            Some(log) => {
                (log.end, self.commits) = (ahead.end, self.commits.wrapping_add(ahead.commits));
                Found::All
            }
            None => self.change_generation(&file, new, ahead, published, has_ended)?,
        };
        let is_hidden = matches!(found, Found::All) && !has_ended && self.has_hidden_log(published)?;
        Ok(if is_hidden { Found::Unsure } else { found })
    }

    fn is_locked_out(&self, published: Published) -> Result<bool> {
        Ok(!published.is_live && self.database.holder(READER_BYTE)? == Mode::Exclusive)
    }

    /// Goes on to `new`, or to an empty log, if nothing can have come before it.
    fn change_generation(
        &mut self,
        file: &LogFile,
        new: Option<Log>,
        ahead: Ahead,
        published: Published,
        has_ended: bool,
    ) -> Result<Found> {
        let header = new.as_ref().map(|log| log.header);
        let index = published.index.filter(|index| published.is_live || Some(index.salt) == header.map(|new| new.salt));
        let counted = index.map(|index| index.commits.wrapping_sub(self.commits));
        let is_counted = counted == Some(ahead.commits);
        let is_unbroken = match &mut self.log {
            Some(old) => {
                let salt = index.map(|index| index.salt).or(header.map(|header| header.salt));
                let is_next = salt.is_some_and(|salt| salt[0] == old.header.salt[0].wrapping_add(1));
                // The new generation overwrites the old one from the start, so the old one's last commits last longest.
                let tail = if is_counted { Ahead::default() } else { old.look_ahead(0, u32::MAX)? };
                if tail.commits > 0 && counted.is_none_or(|counted| counted == ahead.commits + tail.commits) {
                    (old.end, self.commits) = (tail.end, self.commits.wrapping_add(tail.commits));
                    return Ok(Found::Tail);
                }
                match counted {
                    Some(_) => is_counted && (is_next || self.commits > 0),
                    None => is_next && old.has_ended_at_mark()?,
                }
            }
            None if ahead.end == 0 => {
                let is_touched = !has_ended && self.times.is_some_and(|known| known != self.latest_times);
                // The look may have seen the times before the previous log's last checkpoint had ended.
                self.times = self.times.or(Some(times_of(&self.database)?));
                self.commits = index.map_or(0, |index| index.commits);
                return Ok(if is_touched || file.writes > self.writes { Found::Break } else { Found::All });
            }
            None => {
                // All that came before these frames has been reported by now.
                let stamp = (!has_ended || !self.has_events).then(|| self.stamp()).transpose()?;
                let Some(file) = self.companions.numbered(self.number) else { return Ok(Found::Break) };
                let is_untouched = self.has_events || self.times == stamp.map(|(_, stamp)| stamp.times);
                let is_first = header.is_some_and(|header| header.restarts == 0)
                    && counted.is_none_or(|counted| counted <= ahead.commits);
                let is_whole = if self.commits > 0 { is_counted } else { is_first };
                let is_written = file.writes > self.writes;
                is_untouched && !file.is_replaced && (!is_written || (is_whole && file.stray_writes <= self.writes))
            }
        };
        if !is_unbroken {
            return Ok(Found::Break);
        }
        self.commits = index.map_or(0, |index| index.commits);
        self.log = new;
        match &mut self.log {
            Some(log) => (log.end, self.times) = (ahead.end, None),
            None => (self.writes, self.times) = (file.writes, (!has_ended).then_some(self.latest_times)),
        }
        Ok(Found::All)
    }
}

impl Drop for Chain {
    fn drop(&mut self) {
        self.companions.close();
    }
}

fn times_of(database: &NamedFile) -> Result<Times> {
    Ok(database.file.metadata().cannot("inspect", &database.path)?.into())
}

/// The commits ahead of a reader. `None` if the index is the last word on them, and the log disagrees.
fn survey(log: &Log, file: &LogFile, published: Published) -> Result<Option<Ahead>> {
    let end = published.index.filter(|index| index.salt == log.header.salt).map(|index| index.end.frame);
    let ahead = log.look_ahead(end.unwrap_or(0), end.filter(|_| published.is_live).unwrap_or(u32::MAX))?;
    // An index that was left behind is rebuilt from the log. One that was removed has had its checkpoint, without the
    // frames of any writer that was killed before it could publish them.
    let is_final = published.is_live || file.index.as_ref().is_some_and(|index| !index.file.is_in_place());
    Ok((!is_final || end.is_none_or(|end| end == ahead.end)).then_some(ahead))
}
