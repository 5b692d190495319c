//! What to read in order to get one database at one point.
//!
//! The indexes of the archive's files are read backwards from that point until a start is found. The route then takes
//! only the files that have a transaction of the database, and the logsets if the point lies beyond the archive.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::archive::{Archive, ArchiveFile};
use super::index::{Index, Landmark};
use super::stream::Event;
use super::{Bound, Journal, Set, Step};
use crate::base::crypto::Key;
use crate::base::meter::Meter;
use crate::base::{Error, ErrorKind, Result, error, fail};
use crate::change::seal::Envelope;
use crate::change::{Changes, Database, Seq, Time, Transaction};

/// What a database is built from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Start {
    Snapshot,
    Base,
}

pub(crate) struct Route {
    /// The transactions before this one are of no use.
    first: Seq,
    files: Vec<ArchiveFile>,
    /// The first transaction that is read from the logsets, and the last.
    logsets: Option<(Seq, Seq)>,
    /// What kept the search from going further back, if it found no start.
    pub(crate) gap: Option<Error>,
}

/// Takes a transaction of the database, with its position in its first journal.
pub(crate) type Visit<'a> = &'a mut dyn FnMut(&Transaction<'_>, &Database<'_>, Changes<'_>) -> Result<()>;

pub(crate) struct Planner {
    archive: Option<Archive>,
    journal: Option<Journal>,
    envelope: Envelope,
    spool_folder: PathBuf,
    database: PathBuf,
    end: Option<Bound>,
    /// The archive's first file, when a route was last planned.
    eldest: Option<ArchiveFile>,
    /// Every database that has been seen.
    pub(crate) seen: BTreeSet<PathBuf>,
}

impl Planner {
    /// For the site's own archive and logsets.
    pub(crate) fn of_journal(journal: &Journal, database: &Path, end: Option<Bound>) -> Result<Self> {
        let archive = journal.archive(&journal.control()?)?;
        Ok(Self::new(archive, Some(journal.clone()), journal.key(), journal.folder(), database, end))
    }

    /// For the archive at `location`. It goes on into `journal` if that has the same history.
    pub(crate) fn of_archive(
        location: &Path,
        journal: Option<Journal>,
        key: &Key,
        spool_folder: &Path,
        database: &Path,
        end: Option<Bound>,
    ) -> Result<Self> {
        let (archive, journal) = Archive::beside(location, journal, key)?;
        Ok(Self::new(Some(archive), journal, key, spool_folder, database, end))
    }

    fn new(
        archive: Option<Archive>,
        journal: Option<Journal>,
        key: &Key,
        spool_folder: &Path,
        database: &Path,
        end: Option<Bound>,
    ) -> Self {
        let (envelope, spool_folder) = (Envelope::new(key.clone(), spool_folder), spool_folder.to_owned());
        Self {
            archive,
            journal,
            envelope,
            spool_folder,
            database: database.to_owned(),
            end,
            eldest: None,
            seen: BTreeSet::new(),
        }
    }

    fn is_beyond(&self, seq: Seq, time: Time) -> bool {
        self.end.is_some_and(|end| end.is_passed_by(seq, time))
    }

    /// The route from the last start that is known. Reading it may find a later one in the logsets, or none at all.
    pub(crate) fn route(&mut self, start: Start) -> Result<Route> {
        // The logsets first: one that is given up between the two looks is then in both, not in neither.
        let eldest = self.journal.as_ref().map(|journal| journal.reader(Set::Eldest, None)).transpose()?;
        let mut files = self.archive.as_ref().map(Archive::files).transpose()?.unwrap_or_default();
        let tail = self.journal.as_ref().map(Journal::tail).transpose()?.map(|tail| tail.seq);
        self.eldest = files.first().cloned();
        let archived = files.last().map(|file| file.last);
        let reach = tail.max(archived).unwrap_or_default();
        if let Some(Bound::Seq(seq)) = self.end
            && seq > reach
        {
            fail!(Gap, "the journal ends at transaction {reach}, short of transaction {seq}");
        }
        // The file in which the point lies, or before which it does.
        let last = files
            .iter()
            .position(|file| self.is_beyond(file.last, file.latest) || self.end == Some(Bound::Seq(file.last)));
        files.truncate(last.map_or(usize::MAX, |last| last + 1));
        let live = eldest.zip(tail).filter(|(_, tail)| last.is_none() && Some(*tail) > archived);
        let logsets = live.map(|(eldest, tail)| (eldest.position().seq.max(archived.unwrap_or_default()).next(), tail));
        let mut route = Route { first: Seq(0), files: Vec::new(), logsets, gap: None };
        let last_snapshot = self.last_snapshot().filter(|_| start == Start::Snapshot);
        match logsets.zip(last_snapshot).filter(|((first, _), snapshot)| snapshot >= first) {
            Some(((_, last), snapshot)) => route.logsets = Some((snapshot, last)),
            None => self.search(start, &files, last_snapshot, &mut route)?,
        }
        Ok(route)
    }

    /// Whether the archive has been pruned since a route was last planned.
    pub(crate) fn is_outdated(&self) -> bool {
        let files = self.archive.as_ref().and_then(|archive| archive.files().ok()).unwrap_or_default();
        self.eldest.as_ref().zip(files.first()).is_some_and(|(then, now)| now.first > then.first)
    }

    /// Where the last snapshot starts, if the site's catalogue knows that it is whole before the point.
    fn last_snapshot(&self) -> Option<Seq> {
        let journal = self.journal.as_ref()?;
        let mut catalogue = journal.catalogue().ok()?;
        let mut snapshots = catalogue.living(&self.database)?.snapshots.iter().rev();
        let (first, last) = snapshots.find_map(|(first, last)| Some((*first, (*last)?)))?;
        let time = match self.end {
            Some(Bound::Time(_)) => journal.reader(Set::Eldest, Some(Bound::Seq(last))).ok()?.next_time().ok()??,
            _ => Time::default(),
        };
        (!self.is_beyond(last, time)).then_some(first)
    }

    /// A snapshot that starts in transaction `whole` is known to end before the point.
    fn search(&mut self, start: Start, files: &[ArchiveFile], whole: Option<Seq>, route: &mut Route) -> Result<()> {
        let (mut next, mut has_end, mut earliest) = (route.logsets.map(|(first, _)| first), false, None);
        'files: for file in files.iter().rev() {
            if let Some(next) = next.replace(file.first).filter(|next| *next > file.last.next()) {
                let gap = error!(Gap, "the archive lacks {}", file.last.next().through(next.previous()));
                route.gap = Some(gap.hint("put back the missing archive files"));
                break;
            }
            let index = self.index(file)?;
            let Some(landmarks) = index.of(&self.database) else { continue };
            route.files.push(file.clone());
            for &(landmark, seq, _) in landmarks.iter().rev().filter(|(_, seq, time)| !self.is_beyond(*seq, *time)) {
                has_end |= landmark == Landmark::SnapshotEnd;
                if (start, landmark) == (Start::Base, Landmark::Base)
                    || (start, landmark) == (Start::Snapshot, Landmark::SnapshotStart)
                {
                    earliest = Some(seq);
                    // A snapshot that does not end in the archive may do so in the logsets, or never.
                    if start == Start::Base || has_end || whole == Some(seq) {
                        break 'files;
                    }
                }
            }
        }
        route.first = earliest.unwrap_or_default();
        route.files.retain(|file| earliest.is_some_and(|seq| file.last >= seq));
        route.files.reverse();
        Ok(())
    }

    /// A file's own index, unless that is missing or cannot tell enough. All of the file is then read.
    fn index(&mut self, file: &ArchiveFile) -> Result<Index> {
        let Some(archive) = &self.archive else { return Ok(Index::default()) };
        let is_clear =
            |index: &Index| index.of(&self.database).into_iter().flatten().all(|found| found.0 != Landmark::Sealed);
        let (stored, damage) = match archive.despite_merging(file, |file| archive.index(file)) {
            Err(error) if error.kind() == ErrorKind::Damage => (None, Some(error)),
            stored => (stored?, None),
        };
        let mut index = match stored.filter(is_clear) {
            Some(index) => index,
            None => {
                let (mut index, envelope) = (Index::default(), &mut self.envelope);
                read_file(archive, file, &self.spool_folder, &Meter::unseen(), |stored| {
                    let is_wanted = stored.sealed_paths()?.is_some_and(|paths| paths.contains(&&*self.database));
                    index.note(&if is_wanted { envelope.open(stored)? } else { stored }).map(|()| true)
                })?;
                index
            }
        };
        damage.inspect(|damage| log::warn!("{damage}; the rest of the file is sound"));
        index.narrow(file.first..=file.last);
        self.seen.extend(
            index.databases().filter(|path| !self.seen.contains(*path)).map(Path::to_owned).collect::<Vec<_>>(),
        );
        Ok(index)
    }

    /// About how many bytes a route has.
    fn size_bytes(&self, route: &Route) -> Result<u64> {
        let archive = self.archive.as_ref().filter(|_| !route.files.is_empty());
        let sized = archive.map(|archive| archive.sized_files("")).transpose()?.unwrap_or_default();
        let is_read = |file: &ArchiveFile| route.files.binary_search_by_key(&file.first, |read| read.first).is_ok();
        let archived: u64 = sized.iter().filter(|(file, _)| is_read(file)).map(|(_, size_bytes)| size_bytes).sum();
        let Some((journal, (first, _))) = self.journal.as_ref().zip(route.logsets) else { return Ok(archived) };
        let (tail, control) = (journal.tail()?, journal.control()?);
        let spans = control.segments().into_iter().map(|(_, segment)| (segment.start, segment.end.unwrap_or(tail)));
        let live =
            spans.filter(|(_, end)| end.seq >= first).map(|(start, end)| end.offset.saturating_sub(start.offset));
        Ok(archived + live.sum::<u64>())
    }

    /// Where a route's transactions lie, for a message.
    pub(crate) fn places(&self, route: &Route) -> Vec<String> {
        let files = self.archive.iter().flat_map(|archive| route.files.iter().map(|file| archive.locate(file)));
        files.chain(route.logsets.map(|(first, last)| format!("the logsets, for {}", first.through(last)))).collect()
    }

    /// Visits the database's transactions up to the point.
    pub(crate) fn read(&mut self, route: &Route, meter: &Meter, visit: Visit<'_>) -> Result<()> {
        meter.expect(self.size_bytes(route)?);
        let Self { archive, journal, envelope, spool_folder, database: wanted, end, seen, .. } = self;
        let (mut next, mut is_reached) = (route.first, false);
        let mut take = |stored: Transaction<'_>| {
            let seq = stored.position.seq;
            is_reached |= end.is_some_and(|end| end.is_passed_by(seq, stored.time));
            let is_other = stored.sealed_paths()?.is_some_and(|paths| !paths.contains(&&**wanted));
            if !is_reached && seq >= next && !is_other {
                let opened = envelope.open(stored)?;
                if let Some((database, changes)) = opened.database()? {
                    if !seen.contains(database.path) {
                        seen.insert(database.path.to_owned());
                    }
                    if database.path == wanted {
                        let position = opened.origin()?.relayed_from().unwrap_or(opened.position);
                        visit(&Transaction { position, ..opened }, &database, changes)?;
                    }
                }
            }
            (next, is_reached) = (next.max(seq.next()), is_reached || *end == Some(Bound::Seq(seq)));
            Ok(!is_reached)
        };
        for (archive, file) in archive.iter().flat_map(|archive| route.files.iter().map(move |file| (archive, file))) {
            if !read_file(archive, file, spool_folder, meter, &mut take)? {
                return Ok(());
            }
        }
        let Some((journal, (first, last))) = journal.as_ref().zip(route.logsets) else { return Ok(()) };
        let mut reader = journal.reader(Set::Archive, Some(Bound::Seq(first)))?;
        while reader.position().seq < last {
            match reader.advance()? {
                Step::Transaction if take(reader.transaction())? => meter.count(reader.transaction().body.len())?,
                Step::LogsetEnd => {}
                _ => break,
            }
        }
        Ok(())
    }
}

/// Visits a file's transactions for as long as `take` says so, and says whether it still does.
fn read_file(
    archive: &Archive,
    file: &ArchiveFile,
    spool_folder: &Path,
    meter: &Meter,
    mut take: impl FnMut(Transaction<'_>) -> Result<bool>,
) -> Result<bool> {
    let mut stream = archive.despite_merging(file, |file| archive.open_metered(file, spool_folder, meter))?;
    while stream.position().seq < file.last {
        match stream.advance()? {
            Event::Transaction if !take(stream.transaction())? => return Ok(false),
            Event::End(_) => fail!(Damage, "{} stops at transaction {}", archive.locate(file), stream.position().seq),
            _ => {}
        }
    }
    Ok(true)
}
