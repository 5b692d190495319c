//! Setting the journal up and changing its settings.

use std::path::Path;

use super::control::{Control, LogsetNumber, STRIPES_MAX, Status};
use super::{CONFIG_FOLDER, CONTROL_FILE, Journal, logset};
use crate::change::HistoryId;
use crate::error::{IoContext, Result, fail};
use crate::os::file::{self, PRIVATE_FOLDER};
use crate::os::random;
use crate::stored::{Document, StoredPath};

const LOGSET_BYTES: std::ops::RangeInclusive<u64> = 64 << 10..=1 << 40;
const DEFAULT_LOGSETS: usize = 3;

impl Journal {
    /// Opens the journal in `folder`, first making an inactive one without logsets if there is none.
    pub(crate) fn create(folder: &Path) -> Result<Self> {
        file::create_folder(folder, PRIVATE_FOLDER)?;
        file::create_folder(&folder.join(CONFIG_FOLDER), PRIVATE_FOLDER)?;
        let journal = Self::join(folder)?;
        let guard = journal.state().append_mutex().lock()?;
        if guard.inherited {
            journal.state().settled().store(0, std::sync::atomic::Ordering::SeqCst);
        }
        let path = journal.config_path(CONTROL_FILE);
        if Control::load(&path)?.is_none() {
            let control = Control::new(HistoryId(random()?));
            file::create_folder(&journal.archive_folder(&control), PRIVATE_FOLDER)?;
            control.save(&path)?;
        }
        drop(guard);
        Ok(journal)
    }

    /// Gives a journal that has never been started its default logsets, and starts it. Says whether it did.
    pub(crate) fn start_with_defaults(&self) -> Result<bool> {
        let control = self.control()?;
        if control.current.is_some() {
            return Ok(false);
        }
        let folder = self.folder().join("logsets");
        file::create_folder(&folder, PRIVATE_FOLDER)?;
        for number in LogsetNumber::all().take(DEFAULT_LOGSETS) {
            if control.logset(number).files.is_empty() {
                self.set_stripe(number, 1, Some(&folder.join(format!("logset{number}.1"))))?;
            }
        }
        self.set_status(Status::Active).map(|()| true)
    }

    pub(crate) fn check_logset_size(size_bytes: u64) -> Result<u64> {
        if !LOGSET_BYTES.contains(&size_bytes) {
            fail!(Usage, "a logset holds from 64KiB to 1TiB, not {size_bytes} bytes");
        }
        Ok(size_bytes)
    }

    /// Sets the size that each logset gets when it is next switched to.
    pub(crate) fn set_logset_size(&self, size_bytes: u64) -> Result<()> {
        self.lock()?.update(|control| {
            control.logset_bytes = Self::check_logset_size(size_bytes)?;
            Ok(())
        })
    }

    pub(crate) fn set_status(&self, status: Status) -> Result<()> {
        let locked = self.lock()?;
        let control = self.control()?;
        if status == Status::Active && control.current.is_none() {
            locked.switch(control.next_logset()?, 0)?;
        }
        self.sync()?;
        locked.update(|control| {
            control.status = status;
            Ok(())
        })
    }

    /// Makes `target` the current logset, and archives the one that was.
    pub(crate) fn switch_to(&self, target: LogsetNumber) -> Result<()> {
        while !self.lock()?.switch(target, 0)? {
            self.archive_completed()?;
        }
        self.archive_completed()
    }

    /// Names file `stripe` of a logset, counting from 1, and creates it. `None` takes the last file away.
    pub(crate) fn set_stripe(&self, number: LogsetNumber, stripe: usize, path: Option<&Path>) -> Result<()> {
        let locked = self.lock()?;
        let mut control = self.control()?;
        let was_open = control.open_segment().is_some_and(|(open, _)| open == number);
        if was_open && self.tail()?.offset > 0 {
            fail!(Usage, "logset {number} is being written; switch to another with 'jlogadmin -l next' first");
        }
        if !was_open && control.logset(number).segment.as_ref().is_some_and(|segment| !segment.archived) {
            fail!(
                Usage,
                "logset {number} holds transactions that are not in the archive; 'jlogadmin -l next' copies them"
            );
        }
        let mut files = control.logset(number).files.clone();
        match path {
            None if stripe == files.len() && !(was_open && stripe == 1) => drop(files.pop()),
            None if stripe == files.len() => fail!(Usage, "logset {number} is current, so it needs a file"),
            None => fail!(Usage, "only the last file of logset {number} can be taken away, and it has {}", files.len()),
            Some(_) if !(1..=STRIPES_MAX.min(files.len() + 1)).contains(&stripe) => {
                fail!(Usage, "logset {number} has {} files; number them in order, from 1 to {STRIPES_MAX}", files.len())
            }
            Some(path) => {
                let stored = self.storable(path)?;
                if files.get(stripe - 1) == Some(&stored) {
                    return Ok(());
                }
                if let Some(user) = LogsetNumber::all().find(|&other| control.logset(other).files.contains(&stored)) {
                    fail!(Usage, "{} is already a file of logset {user}", path.display());
                }
                files.resize(files.len().max(stripe), StoredPath::default());
                files[stripe - 1] = stored;
                let share_bytes = logset::capacity_bytes(control.logset_bytes, files.len()) / files.len() as u64;
                logset::adopt(&file::resolve(path)?, control.history, share_bytes)?;
            }
        }
        if was_open {
            locked.seal(&mut control)?;
        }
        *control.logset_mut(number) = super::control::Logset { files, segment: None };
        locked.save(&control)?;
        if was_open {
            locked.switch(number, 0)?;
        }
        Ok(())
    }

    /// The form in which the control file keeps a path.
    fn storable(&self, path: &Path) -> Result<StoredPath> {
        let (path, folder) = (file::resolve(path)?, self.folder().canonicalize().cannot("resolve", self.folder())?);
        Ok(StoredPath(path.strip_prefix(folder).unwrap_or(&path).to_owned()))
    }
}
