//! Starting another of the toolkit's commands on the same site.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::OnceLock;

use super::Site;
use crate::base::{IoContext, Result};

/// The path of this program as it started, if it is every command. An upgrade may replace the file meanwhile.
static SINGLE_FILE: OnceLock<Option<PathBuf>> = OnceLock::new();

pub(crate) fn run_all_from_this_file() {
    SINGLE_FILE.get_or_init(|| std::env::current_exe().ok());
}

impl Site {
    /// The command of this name: this program under that name, or else the one that lies beside it.
    pub(crate) fn command(&self, name: &str) -> Result<Command> {
        let beside = std::env::current_exe().cannot("find", Path::new(name))?.with_file_name(name);
        let mut command = Command::new(SINGLE_FILE.get().and_then(Option::as_ref).unwrap_or(&beside));
        command.arg0(beside).envs(self.environment()).stdin(Stdio::null());
        Ok(command)
    }
}
