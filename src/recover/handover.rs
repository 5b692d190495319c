//! The end of a recovery in place, after which the database is the site's own again.

use super::Run;
use super::database::{Database, Kind};
use super::stamps::Start;
use crate::base::{Result, fail};
use crate::journal::Bound;
use crate::records::Durability;
use crate::records::maintenance::Terms;
use crate::site::root::{Handover, Restored};
use crate::sqlite::apply::position;
use crate::sqlite::capture;

pub(super) fn end_asked_for(run: &Run<'_>) -> String {
    run.control.ends().iter().map(Bound::to_string).collect::<Vec<_>>().join(" ")
}

/// The same recovery has been run to its end in place. At most the handing over is left to do.
pub(super) fn finish_again(run: &Run<'_>, databases: &mut [Database], starts: &[Start]) -> Result<()> {
    for (database, start) in databases.iter().zip(starts) {
        if start.restored.handover.as_ref().is_some_and(|handover| handover.end != end_asked_for(run)) {
            fail!(
                Usage,
                "{} has been recovered to another point, and is in service; restore it again, or use ROLLBACK",
                database.path.display()
            );
        }
    }
    if run.preview.is_none() {
        databases.iter_mut().try_for_each(|database| hand_over(database, run))?;
    }
    Ok(())
}

/// Puts a database that was recovered in place back in service. It is journaled anew as a base, so that its
/// standbys come to the same state. Each step can be repeated.
pub(super) fn hand_over(database: &mut Database, run: &Run<'_>) -> Result<()> {
    let Some(Restored { handover: Some(handover), enrolment, .. }) = database.root.restored.clone() else {
        return Ok(());
    };
    let hand_over = || {
        if database.kind == Some(Kind::Sqlite) {
            position::disown(&database.path)?;
            let Some((id, partition)) = enrolment else { return Ok(()) };
            return capture::resume(&run.site.journal()?, &database.path, id, partition, run.stop);
        }
        let (paths, mut session): (Vec<_>, _) =
            (database.files()?.iter().map(|file| file.path().to_owned()).collect(), database.session(run.stop)?);
        session.rebase(&paths, false)?;
        if !handover.marks.is_empty() {
            session
                .begin()?
                .commit_on(Some(&Terms { check: &|_| Ok(()), block_ends: &handover.marks }), Durability::Synced)?;
        }
        session.close()
    };
    hand_over().map_err(|error| {
        error.hint(format_args!(
            "{} is recovered, but not yet journaled again; repeat the recovery",
            database.path.display()
        ))
    })?;
    if let Some(restored) = &mut database.root.restored {
        restored.handover = Some(Handover { marks: Vec::new(), ..handover });
    }
    database.save()
}
