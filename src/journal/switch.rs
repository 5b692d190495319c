//! Switching logsets: seal the open segment, give up what the next logset holds, and open a segment there.
//!
//! A logset is given up only once it is in the archive. A crash between the steps leaves no segment open, and
//! the next writer finishes the job.

use super::Locked;
use super::control::{Control, Cursor, LogsetNumber, Segment};
use super::logset::{self, Stripes};
use crate::error::{Result, fail};
use crate::os;

impl Locked<'_> {
    /// Opens a segment in `target` with room for at least `needed_bytes`. Returns false if what `target` holds
    /// must be archived first.
    pub(super) fn switch(&self, target: LogsetNumber, needed_bytes: u64) -> Result<bool> {
        let mut control = self.journal.control()?;
        let paths = self.journal.stripe_paths(&control, target);
        if paths.is_empty() {
            fail!(Usage, "logset {target} has no files; define one with 'jlogadmin -c -f {target},1,FILE'");
        }
        let mut changed = self.seal(&mut control)?;
        let held = &mut control.logset_mut(target).segment;
        changed |= held.take_if(|segment| segment.archived).is_some();
        let is_free = held.is_none();
        if changed {
            self.save(&control)?;
        }
        if !is_free {
            return Ok(false);
        }
        let Cursor { generation, seq, checksum, time, .. } = control.sealed;
        let segment = Segment {
            history: control.history,
            start: Cursor { generation: generation + 1, seq, checksum, time, ..Cursor::default() },
            end: None,
            salt: u32::from_le_bytes(os::random()?),
            capacity_bytes: logset::capacity_bytes(control.logset_bytes.max(needed_bytes), paths.len()),
            archived: false,
        };
        Stripes::prepare(&paths, &segment).map_err(|error| error.within(format_args!("logset {target}")))?;
        control.logset_mut(target).segment = Some(segment);
        control.current = Some(target);
        self.save(&control).map(|()| true)
    }

    /// Syncs the open segment and ends it in `control`, for the caller to save. Says whether one was open.
    pub(super) fn seal(&self, control: &mut Control) -> Result<bool> {
        let Some((number, _)) = control.open_segment() else { return Ok(false) };
        let tail = self.journal.state().tail().get();
        self.journal.sync_through(tail.seq)?;
        control.sealed = tail;
        let held = &mut control.logset_mut(number).segment;
        *held = held.take().filter(|_| tail.offset > 0).map(|segment| Segment { end: Some(tail), ..segment });
        Ok(true)
    }
}
