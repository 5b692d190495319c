//! Which exports and imports should be running, and what each says of itself.
//!
//! `nbctrl` changes the roster, and the supervisor makes it so. A process that ends with an error leaves that on
//! its status file, and stays down until it is started again.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::directory::{Direction, Link, LinkId};
use super::{Setting, own_path};
use crate::base::status_file::{OwnStatusFile, StatusFile};
use crate::base::stored::{Document, StoredPath};
use crate::base::{Error, IoContext, NamedFile, Result, error};
use crate::change::{Seq, Time};
use crate::journal::{Journal, Level};
use crate::site::Site;
use crate::store::channel::local_address;

/// A status file has little room.
const ERROR_MAX_BYTES: usize = 2000;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Wanted {
    pub(crate) link: LinkId,
    /// Where the exit was when the process was asked for.
    pub(crate) exit: Option<StoredPath>,
}

/// The processes that should be running. The manual calls this the session.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Roster {
    /// Counts the changes.
    pub(crate) revision: u64,
    pub(crate) wanted: Vec<Wanted>,
}

impl Document for Roster {
    const KIND: &str = "session";
}

impl Setting for Roster {}

impl Direction {
    /// The variable that names the exit.
    pub(super) fn exit_variable(self) -> &'static str {
        if self == Self::Out { "EXPORTSQLPROC" } else { "POSTSQLPROC" }
    }

    /// The exit that it names, as an absolute path.
    pub(crate) fn named_exit(self) -> Result<Option<PathBuf>> {
        let named = std::env::var_os(self.exit_variable()).filter(|path| !path.is_empty()).map(PathBuf::from);
        named.map(|path| std::path::absolute(&path).cannot("resolve", &path)).transpose()
    }
}

/// The supervisor's status file holds the last revision of the roster that it has acted on.
pub(crate) fn supervisor(site: &Site) -> Result<Option<StatusFile<u64>>> {
    Ok(StatusFile::read(&supervisor_path(site))?.filter(|status_file| status_file.is_alive))
}

pub(super) fn supervisor_path(site: &Site) -> PathBuf {
    own_path(site, "supervisor")
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum State {
    Starting,
    /// The other end is not there.
    Inactive,
    Active,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Activity {
    pub(crate) link: LinkId,
    pub(crate) state: State,
    /// The last transaction of the exporting node's journal that the import has on disk.
    pub(crate) seq: Option<Seq>,
    /// The time of that transaction, while the import knows that more is coming.
    pub(crate) behind: Option<Time>,
    /// Why the other end is not there.
    pub(crate) trouble: Option<String>,
    /// Why the process has ended.
    pub(crate) error: Option<Error>,
}

impl LinkId {
    fn status_path(&self, site: &Site) -> PathBuf {
        own_path(site, &format!("cards/{:016x}", self.key()))
    }

    pub(crate) fn status_file(&self, site: &Site) -> Result<Option<StatusFile<Activity>>> {
        StatusFile::read(&self.status_path(site))
    }

    /// The address of an import's socket, and the open folder that makes it work.
    pub(super) fn socket(&self, site: &Site) -> Result<(PathBuf, NamedFile)> {
        local_address(&own_path(site, ""), &format!("{:016x}.sock", self.key()))
    }
}

pub(crate) fn status_files(site: &Site) -> Result<Vec<StatusFile<Activity>>> {
    StatusFile::all(&own_path(site, "cards"))
}

/// A process's own status file.
pub(super) struct Post {
    status_file: OwnStatusFile<Activity>,
    link: LinkId,
    trouble: Option<String>,
}

impl Post {
    pub(super) fn new(site: &Site, link: &LinkId) -> Result<Self> {
        let activity = Activity {
            link: link.clone(),
            state: State::Starting,
            seq: None,
            behind: None,
            trouble: None,
            error: None,
        };
        let status_file = OwnStatusFile::new(&link.status_path(site), activity)?
            .ok_or_else(|| error!(Failed, "{link} is running already"))?;
        Ok(Self { status_file, link: link.clone(), trouble: None })
    }

    /// Does the work of an entry's process under a status file.
    pub(super) fn run(site: &Site, link: &Link, work: impl FnOnce(&Journal, &mut Self) -> Result<()>) -> Result<()> {
        let (journal, mut post) = (site.journal()?, Self::new(site, &link.id())?);
        if let Some(Err(cause)) = link.nice.map(|nice| rustix::process::setpriority_process(None, nice)) {
            log::warn!("{}: EXECPRI is not in effect: {cause}", post.link);
        }
        match work(&journal, &mut post) {
            Err(error) if error.kind() != crate::ErrorKind::Interrupted => Err(post.fail(&journal, error)),
            _ => {
                post.status_file.withdraw();
                Ok(())
            }
        }
    }

    /// Leaves the status file with the reason why the process is down, and raises the alarm.
    pub(super) fn fail(mut self, journal: &Journal, error: Error) -> Error {
        let error = error.within(&self.link);
        self.status_file.update(|activity| activity.error = Some(error.clone().cut_to(ERROR_MAX_BYTES)));
        journal.note(Level::Fatal, &error.to_string());
        error
    }

    pub(super) fn active(&mut self, seq: Option<Seq>) {
        log::info!("{} is active", self.link);
        self.trouble = None;
        self.status_file
            .update(|activity| (activity.state, activity.seq, activity.trouble) = (State::Active, seq, None));
    }

    pub(super) fn inactive(&mut self, cause: Option<&Error>) {
        let trouble = cause.map(|cause| cause.clone().cut_to(ERROR_MAX_BYTES).to_string());
        if let Some(new) = trouble.as_ref().filter(|_| trouble != self.trouble) {
            log::warn!("{} is inactive: {new}", self.link);
        }
        self.trouble.clone_from(&trouble);
        self.status_file.update(|activity| (activity.state, activity.trouble) = (State::Inactive, trouble));
    }

    pub(super) fn progress(&mut self, seq: Seq, behind: Option<Time>) {
        self.status_file.update(|activity| (activity.seq, activity.behind) = (Some(seq), behind));
    }
}

/// Waits until the supervisor has acted on a revision of the roster, or has ended.
pub(crate) fn await_revision(site: &Site, revision: u64) -> Result<bool> {
    loop {
        match supervisor(site)? {
            Some(status_file) if status_file.activity < revision => std::thread::sleep(Duration::from_millis(5)),
            status_file => return Ok(status_file.is_some()),
        }
    }
}
