//! Taking logsets away, bringing them in, checking them, and starting a new history.

use std::path::PathBuf;

use super::control::{Control, Cursor, Logset, LogsetNumber, Segment};
use super::logset::{self, Stripes};
use super::{Journal, Level, Set};
use crate::base::os::random;
use crate::base::{Error, Result, Stop, error, fail, file};
use crate::change::{HistoryId, Position, Seq};

impl Journal {
    /// Empties a logset and frees its disk space. With `is_deletion`, its files go too.
    pub(crate) fn empty_logset(
        &self,
        number: LogsetNumber,
        is_deletion: bool,
        is_forced: bool,
        stop: &Stop,
    ) -> Result<()> {
        let control = self.control()?;
        if control.logset(number).files.is_empty() {
            fail!(Usage, "logset {number} has no files");
        }
        let is_current = control.open_segment().is_some_and(|(open, _)| open == number);
        if let (true, true, Err(cause)) = (is_current, is_forced, self.position()) {
            self.abandon_current(&cause)?;
        }
        let locked = self.lock()?;
        let mut control = self.control()?;
        if !is_forced {
            self.check_unneeded(&control, number)
                .map_err(|error| error!(Usage, "{error}; switch with 'jlogadmin -l next', or add -o to lose them"))?;
        }
        if control.current == Some(number) {
            locked.seal(&mut control)?;
        }
        let paths = self.stripe_paths(&control, number);
        let logset = control.logset_mut(number);
        *logset = Logset { files: if is_deletion { Vec::new() } else { logset.files.clone() }, segment: None };
        locked.save(&control)?;
        for path in &paths {
            // A reader may have the file mapped, so it is unlinked and never shrunk.
            file::remove_if_present(path)?;
            if !is_deletion {
                logset::adopt(path, control.history, 0)?;
            }
        }
        drop(locked);
        match is_deletion {
            true => paths.iter().for_each(|path| {
                self.note(Level::Information, &format!("File {} for log set {number} REMOVED", path.display()))
            }),
            false => self.note(Level::Information, &format!("Log set {number} truncated")),
        }
        control.next_logset().ok().filter(|_| is_current).map_or(Ok(()), |next| self.switch_to(next, stop))
    }

    /// Gives up an open segment that cannot be read. Nobody knows how far it went, so a new history starts.
    fn abandon_current(&self, cause: &Error) -> Result<()> {
        let locked = self.lock_as_found()?;
        let mut control = self.control()?;
        let Some((number, segment)) = control.open_segment() else { return Ok(()) };
        let (start, history) = (segment.start, control.history);
        (control.logset_mut(number).segment, control.sealed) = (None, Cursor { offset: 0, ..start });
        locked.save(&control)?;
        drop(locked);
        let text = format!("the transactions after {} are lost, and a new history starts there: {cause}", start.seq);
        log::warn!("{text}");
        self.note(Level::Fatal, &text);
        self.start_history(start.position(history), &Stop::default())
    }

    /// Archives what the logsets hold, and goes on from `parent` under a new name.
    pub(crate) fn start_history(&self, parent: Position, stop: &Stop) -> Result<()> {
        loop {
            let locked = self.lock()?;
            let mut control = self.control()?;
            if locked.seal(&mut control)? {
                locked.save(&control)?;
            }
            let Some((number, _)) = control.segments().into_iter().find(|(_, segment)| !segment.archived) else {
                LogsetNumber::all().for_each(|number| control.logset_mut(number).segment = None);
                (control.history, control.parent, control.awaits_exit) = (HistoryId(random()?), Some(parent), false);
                control.sealed = Cursor {
                    generation: control.sealed.generation + 1,
                    seq: parent.seq,
                    checksum: parent.checksum,
                    ..Cursor::default()
                };
                return locked.save(&control);
            };
            if control.archive.is_none() {
                fail!(
                    Usage,
                    "logset {number} holds transactions of the old history, and archiving is off; turn it on, or use 'jlogadmin -t{number}'"
                );
            }
            drop(locked);
            self.archive_completed(stop)?;
        }
    }

    /// Makes existing files, which hold a segment of this history, the files of a logset.
    pub(crate) fn import_logset(&self, number: LogsetNumber, paths: &[PathBuf], is_forced: bool) -> Result<()> {
        let segment = Stripes::recognise(paths)?;
        let locked = self.lock_as_found()?;
        let mut control = self.control()?;
        let held = control
            .segment(segment.start.generation)
            .filter(|(_, held)| held.salt == segment.salt)
            .map(|(holder, held)| (holder, held.clone()));
        let is_unused =
            control.sealed.seq == Seq(0) && control.segments().iter().all(|(_, held)| held.end.is_none()) && {
                locked.recover()?;
                self.state().tail().get().seq == Seq(0)
            };
        match &held {
            Some((holder, _)) if *holder != number => {
                fail!(Usage, "these files hold what logset {holder} does; import them as that logset")
            }
            Some(_) => {}
            None if is_unused => {
                LogsetNumber::all().for_each(|number| control.logset_mut(number).segment = None);
                (control.history, control.sealed) = (segment.history, Cursor::default());
            }
            None if segment.history != control.history => {
                fail!(
                    Foreign,
                    "these files belong to history {}; import them in a home whose journal is empty",
                    segment.history
                )
            }
            None if is_forced && control.open_segment().is_none_or(|(open, _)| open != number) => {}
            None => self
                .check_unneeded(&control, number)
                .map_err(|error| error!(Usage, "{error}; choose another logset"))?,
        }
        let segment = match held {
            Some((_, held)) => held,
            None => {
                let end = locked.end_of(&std::sync::Arc::new(Stripes::open(number, paths, &segment)?))?;
                if let Some((open, _)) =
                    control.open_segment().filter(|(_, open)| open.start.generation <= end.generation)
                {
                    fail!(Fork, "these files go on from where logset {open} does, or beyond it");
                }
                if end.generation > control.sealed.generation {
                    (control.sealed, control.current) = (end, Some(number));
                }
                Segment { end: Some(end), ..segment }
            }
        };
        let files = paths.iter().map(|path| self.storable(path)).collect::<Result<Vec<_>>>()?;
        if let Some(user) = LogsetNumber::all()
            .find(|&other| other != number && control.logset(other).files.iter().any(|file| files.contains(file)))
        {
            fail!(Usage, "one of these is a file of logset {user}");
        }
        *control.logset_mut(number) = Logset { files, segment: Some(segment) };
        locked.save(&control)?;
        drop(locked);
        self.note(Level::Information, &format!("{} files imported to log set {number}", paths.len()));
        Ok(())
    }

    /// Reads every archive file and logset to its end. Gives how many were read, and all that is wrong.
    pub(crate) fn verify(&self) -> Result<(u64, Vec<Error>)> {
        let (control, mut faults) = (self.control()?, Vec::new());
        let mut spans: Vec<(Position, Position, String)> = Vec::new();
        if let Some(archive) = self.archive(&control)? {
            for file in archive.files()? {
                match archive
                    .index(&file)
                    .and_then(|_| archive.preamble(&file))
                    .and_then(|preamble| Ok((preamble.start, archive.end_of(&file)?, archive.locate(&file))))
                {
                    Ok(span) => spans.push(span),
                    Err(_) if !archive.files()?.contains(&file) => {}
                    Err(error) => faults.push(error),
                }
            }
        }
        for (number, segment) in control.segments() {
            match self.read_through(number) {
                Ok(end) => spans.push((segment.start.position(segment.history), end, format!("logset {number}"))),
                Err(_) if self.control()?.segment(segment.start.generation).is_none() => {}
                Err(error) => faults.push(error),
            }
        }
        let count = (spans.len() + faults.len()) as u64;
        if faults.is_empty() {
            faults = self.check_chain(&control, spans)?;
        }
        Ok((count, faults))
    }

    fn read_through(&self, number: LogsetNumber) -> Result<Position> {
        let (mut reader, tail) = (self.reader(Set::Logset(number), None)?, self.tail().ok());
        while Some(reader.position().seq) != tail.map(|tail| tail.seq) && reader.advance()? == super::Step::Transaction
        {
        }
        Ok(reader.position())
    }

    fn check_chain(&self, control: &Control, mut spans: Vec<(Position, Position, String)>) -> Result<Vec<Error>> {
        spans.sort_by_key(|(start, end, _)| (start.seq, end.seq));
        // The journal must reach back to the earliest base or backup that it knows of, unless it is meant to forget.
        let catalogue = self.catalogue()?;
        let bases = catalogue.databases.iter().filter_map(|entry| entry.bases.first()).map(|base| base.0.previous());
        let origin = control.parent.map_or(Seq(0), |parent| parent.seq).max(catalogue.pruned);
        let needed =
            bases.chain(catalogue.backups.first().copied()).chain(control.keep_ms.is_none().then_some(origin)).min();
        // A base or a backup may be noted after pruning has passed it.
        let needed = needed.map(|needed| needed.max(catalogue.pruned));
        let (mut reached, mut faults) = (needed.filter(|_| control.archive.is_some()), Vec::new());
        for (index, (start, end, name)) in spans.iter().enumerate() {
            if let Some(reached) = reached.filter(|&reached| start.seq > reached) {
                faults.push(error!(Gap, "nothing holds {}, before {name}", reached.next().through(start.seq)));
            }
            let clashes = |(_, other, _): &&(Position, Position, String)| {
                [start, end].iter().any(|point| point.seq == other.seq && *point != other)
            };
            if let Some((_, other, rival)) = spans[..index].iter().rev().take(8).find(clashes) {
                faults.push(error!(Fork, "{name} and {rival} disagree about transaction {}", other.seq));
            }
            reached = reached.max(Some(end.seq));
        }
        Ok(faults)
    }
}
