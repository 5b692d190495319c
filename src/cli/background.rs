//! Starting a daemon: a command in a session of its own, with its messages in a log file.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use crate::base::{IoContext, NamedFile, Result, fail};
use crate::site::Site;

const DETACHED: &str = "ROLLFORWARD_DETACHED";
const READY_CHECK: Duration = Duration::from_millis(5);

pub(super) fn leave_terminal_if_detached() {
    if std::env::var_os(DETACHED).is_some() {
        // It fails only for a process that leads its own group, which is then apart already.
        let _ = rustix::process::setsid();
    }
}

/// Starts one of the commands, and returns what `ready` gives once it gives something.
pub(super) fn start<T>(
    site: &Site,
    name: &str,
    arguments: &[impl AsRef<OsStr>],
    log: &Path,
    mut ready: impl FnMut() -> Result<Option<T>>,
) -> Result<T> {
    let (mut command, messages) = (site.command(name)?, NamedFile::open_log(log)?.file);
    let program = PathBuf::from(command.get_program());
    command.args(arguments).env(DETACHED, "1").current_dir("/");
    let mut daemon = command.stdout(Stdio::null()).stderr(messages).spawn().cannot("start", &program)?;
    loop {
        let ended = daemon.try_wait().cannot("wait for", &program)?;
        match (ready()?, ended) {
            (Some(answer), _) => return Ok(answer),
            (None, Some(status)) => {
                fail!(Failed, "the daemon ended at once, with {status}; {} says why", log.display())
            }
            (None, None) => std::thread::sleep(READY_CHECK),
        }
    }
}
