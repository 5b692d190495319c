//! What each running jlogdup tells the rest of its site.

use serde::{Deserialize, Serialize};

use crate::base::Result;
use crate::base::status_file::{OwnStatusFile, StatusFile};
use crate::base::stored::checksum;
use crate::change::{HistoryId, Seq, Time};
use crate::site::Site;

const FOLDER: &str = "transfers";
/// How many transfers with the same specs are shown.
const TWINS_MAX: usize = 64;
const TEXT_MAX_BYTES: usize = 1024;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Activity {
    pub(crate) input: String,
    pub(crate) output: String,
    /// It is a follower, so its status is still shown after it has failed.
    pub(crate) is_following: bool,
    /// It writes copies.
    pub(crate) applies: bool,
    pub(crate) history: Option<HistoryId>,
    pub(crate) last_seq: Seq,
    pub(crate) transactions: u64,
    /// When it started, or last had a transaction.
    pub(crate) active_at: Time,
    /// How many transactions became dead letters.
    pub(crate) errors: u64,
    /// What is wrong now.
    pub(crate) error: Option<String>,
}

/// Shortens a text to fit in a status file.
pub(crate) fn clipped(text: &str) -> String {
    text[..text.floor_char_boundary(TEXT_MAX_BYTES)].to_owned()
}

impl Activity {
    /// Takes the place of the status file that the same transfer left when it failed. `None` if the home cannot be
    /// written.
    pub(crate) fn post(&self, site: &Site) -> Option<OwnStatusFile<Self>> {
        let name = checksum(format!("{} {}", self.input, self.output).as_bytes());
        let path = |twin| site.config_path(FOLDER).join(format!("{name:016x}-{twin}"));
        site.create_folders().ok()?;
        (0..TWINS_MAX).find_map(|twin| OwnStatusFile::new(&path(twin), self.clone()).ok().flatten())
    }

    /// The transfers that are running, and the followers that have failed.
    pub(crate) fn all(site: &Site) -> Result<Vec<StatusFile<Self>>> {
        let mut status_files = StatusFile::<Self>::all(&site.config_path(FOLDER))?;
        for stale in
            status_files.extract_if(.., |status_file| !status_file.is_alive && !status_file.activity.is_following)
        {
            drop(stale.end());
        }
        status_files.sort_by_key(|status_file| status_file.started);
        Ok(status_files)
    }
}
