//! Starting to capture a database: finding the state that the journal has, and journaling what differs from it.
//!
//! | The mirror is | The journal has | What is journaled |
//! |---|---|---|
//! | sound | nothing later | the difference from the mirror, if any, as a catch-up |
//! | sound | later transactions | the same, from a scratch copy of the mirror to which those were applied |
//! | lost, damaged or from another journal | anything | a new base |

use std::path::Path;

use super::enrolment::Enrolment;
use super::follow::{Follower, Recorder};
use super::mirror::{Mirror, Progress};
use crate::change::WalMark;
use crate::change::notes::{self, Note};
use crate::error::{ErrorKind, IoContext, Result, fail};
use crate::journal::{Bound, Journal, Set};
use crate::os::Stop;
use crate::os::file::{self, NamedFile};
use crate::sqlite::apply::Applier;
use crate::sqlite::diff::Tracker;
use crate::sqlite::live::Live;
use crate::sqlite::pages::{FilePages, Pages, differing};

/// The state of a database that the journal leads to.
struct Known {
    mirror: Mirror,
    /// The mirror with the journal's later transactions, if there are any.
    redone: Option<NamedFile>,
}

impl Follower {
    /// Brings the journal up to a commit from which the log can be followed.
    /// Without `with_base`, a database that has no mirror is taken as it is.
    pub(super) fn attach(
        journal: &Journal,
        enrolment: &Enrolment,
        mut live: Live,
        with_base: bool,
        stop: &Stop,
    ) -> Result<Self> {
        let tail = journal.position()?;
        let fresh = Progress {
            history: tail.history,
            last: None,
            wal: WalMark::default(),
            scanned: tail.seq,
            is_closed: false,
            imported: 0,
        };
        let mut recorder = Recorder::new(journal, enrolment, fresh, stop)?;
        let folder = enrolment.mirror_folder(journal);
        let known = match folder.exists().then(|| find_known(&folder, &mut recorder)).transpose() {
            Ok(known) => known,
            Err(cause) if cause.kind() == ErrorKind::Interrupted => return Err(cause),
            Err(cause) => {
                log::warn!("{}: a new base is journaled, because {cause}", enrolment.path.display());
                None
            }
        };
        let commits = live.freeze(recorder.progress.wal)?;
        recorder.progress.wal = live.log.mark;
        let file = FilePages::new(&live.database)?;
        let now = live.log.overlay(&commits, Some(&file));
        let geometry = now.header()?.geometry;
        let (mirror, tracker) =
            match known.filter(|known| known.mirror.header().is_ok_and(|header| header.geometry == geometry)) {
                Some(known) => catch_up(known, &now, &mut recorder, &live)?,
                None if with_base => recorder.record_base(&now, &live)?,
                None => {
                    let tail = recorder.mark_break()?.unwrap_or(tail);
                    recorder.progress.imported = recorder.ledger_serial(&now)?;
                    let mut mirror = Mirror::create(&folder, &now, recorder.progress)?;
                    mirror.save(journal, recorder.progress)?;
                    journal.note_base(&enrolment.path, tail, None)?;
                    let tracker = Tracker::new(&mirror, None)?;
                    (mirror, tracker)
                }
            };
        live.thaw()?;
        Ok(Self::new(live, mirror, tracker, recorder))
    }
}

/// Opens the mirror, and moves the recorder on to the database's last transaction in the journal.
fn find_known(folder: &Path, recorder: &mut Recorder) -> Result<Known> {
    let (mut mirror, saved) = Mirror::open(folder)?;
    let (journal, tail) = (recorder.journal.clone(), recorder.progress.scanned);
    if saved.history != recorder.progress.history || saved.scanned > tail {
        fail!(Foreign, "the mirror belongs to another journal");
    }
    (recorder.progress.last, recorder.progress.wal, recorder.progress.imported) =
        (saved.last, saved.wal, saved.imported);
    if saved.is_closed {
        return mirror.save(&journal, recorder.progress).map(|()| Known { mirror, redone: None });
    }
    let scratch_path = folder.join("redo");
    let mut scratch = None;
    let mut reader = journal.reader(Set::Archive, Some(Bound::Seq(saved.scanned.next())))?;
    while reader.position().seq < tail
        && let Some(transaction) = reader.next_transaction()?
    {
        let Some((database, changes)) =
            transaction.database()?.filter(|(database, _)| *database.path == *recorder.enrolment.path)
        else {
            continue;
        };
        if database.previous != recorder.progress.last {
            recorder.progress.last = None;
            fail!(Fork, "transaction {} does not follow from the mirror", transaction.position.seq);
        }
        let applier = match &mut scratch {
            Some(applier) => applier,
            none => none.insert(open_scratch(mirror.pages_path(), &scratch_path)),
        };
        if let Ok(Err(cause)) = applier.as_mut().map(|applier| applier.apply(changes)) {
            // The search goes on, so that a new base can name the transaction before it.
            *applier = Err(cause);
        }
        (recorder.progress.last, recorder.progress.wal) = (Some(transaction.position.link()), database.wal);
        if let Some(serial) =
            notes::find(transaction.body, Note::LedgerSerial)?.first().and_then(|note| note.first_chunk())
        {
            recorder.progress.imported = i64::from_le_bytes(*serial);
        }
    }
    let redone =
        scratch.map(|applier| applier?.commit().and_then(|()| NamedFile::read_only(&scratch_path))).transpose();
    file::remove_if_present(&scratch_path)?;
    Ok(Known { mirror, redone: redone? })
}

fn open_scratch(pages: &Path, path: &Path) -> Result<Applier> {
    crate::sqlite::remove(path)?;
    std::fs::copy(pages, path).cannot("write", path)?;
    let mut applier = Applier::open(path)?;
    applier.connection.execute_batch("PRAGMA synchronous=OFF; PRAGMA journal_mode=OFF")?;
    applier.begin().map(|_| applier)
}

fn catch_up(
    Known { mut mirror, redone }: Known,
    now: &dyn Pages,
    recorder: &mut Recorder,
    live: &Live,
) -> Result<(Mirror, Tracker)> {
    let stale = differing(&mirror, now)?;
    let redone = redone.as_ref().map(FilePages::new).transpose()?;
    let (old, dirty): (&dyn Pages, _) = match &redone {
        Some(redone) => (redone, differing(redone, now)?),
        None => (&mirror, stale.clone()),
    };
    let mut tracker = Tracker::new(old, None)?;
    if recorder.record(&mut tracker, old, now, dirty, true, live)? {
        log::info!("{}: commits made while capture was down are journaled as one", recorder.enrolment.path.display());
    }
    mirror.absorb(now, &stale)?;
    if !stale.is_empty() || redone.is_some() {
        let progress = recorder.progress_now()?;
        mirror.start_save(&recorder.journal, progress)?;
    }
    Ok((mirror, tracker))
}
