//! How a running command tells others what it is doing: a small file that it keeps locked and rewrites.
//!
//! A status file that is there but not locked was left by a process that died or failed.
//!
//! A process is asked to stop through its status file, since its id means nothing in another PID namespace. The asker
//! locks the byte that the status file names, and the process, which keeps looking at that byte, sends itself SIGTERM.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, getpid, kill_process};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::error::{IoContext, Result, fail};
use super::os::file::{self, NamedFile, PRIVATE_FOLDER};
use super::os::lock::Mode;
use super::os::{STOP_CHECK, process, random_word};
use super::stored::checksum;
use super::time::Time;

const CARD_MAX_BYTES: usize = 16 << 10;
const READS_MAX: usize = 20;
const END_CHECK: Duration = Duration::from_millis(10);
const END_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct StatusFile<T> {
    /// Its id in its own PID namespace.
    pub(crate) process: u32,
    /// Random, so that a request cannot reach the next owner of the status file. Release 0.1.0 has none.
    stop_byte: Option<u64>,
    pub(crate) started: Time,
    /// When the status file was last written, in the time since boot.
    updated_ms: u64,
    #[serde(rename = "news")]
    pub(crate) activity: T,
    #[serde(skip)]
    pub(crate) is_alive: bool,
    #[serde(skip)]
    path: PathBuf,
}

/// The thread that turns a lock on the stop byte into a signal. It ends when this is dropped.
struct StopWatcher(Option<(Sender<()>, JoinHandle<()>)>);

impl StopWatcher {
    fn start(file: &Arc<NamedFile>, stop_byte: u64) -> Result<Self> {
        let (status_file, (running, ended)) = (file.clone(), channel());
        let watch = move || {
            let mut was_asked = false;
            while ended.recv_timeout(STOP_CHECK) == Err(RecvTimeoutError::Timeout) {
                let is_asked = status_file.is_locked(stop_byte).unwrap_or(was_asked);
                if is_asked && !was_asked {
                    let _ = kill_process(getpid(), Signal::TERM);
                }
                was_asked = is_asked;
            }
        };
        let thread = std::thread::Builder::new().name("stop requests".into()).spawn(watch);
        Ok(Self(Some((running, thread.cannot("watch", &file.path)?))))
    }
}

impl Drop for StopWatcher {
    fn drop(&mut self) {
        if let Some((running, thread)) = self.0.take() {
            drop(running);
            drop(thread.join());
        }
    }
}

/// This process's status file. Dropping it leaves the status file behind.
pub(crate) struct OwnStatusFile<T> {
    file: Arc<NamedFile>,
    status_file: StatusFile<T>,
    _watcher: StopWatcher,
}

impl<T: Serialize> OwnStatusFile<T> {
    /// `None` if a living process has a status file of this name.
    pub(crate) fn new(path: &Path, activity: T) -> Result<Option<Self>> {
        file::create_folder(file::folder_of(path), PRIVATE_FOLDER)?;
        let file = Arc::new(NamedFile::open_or_create(path)?);
        if !file.try_lock(0, Mode::Exclusive)? || !file.is_in_place() {
            return Ok(None);
        }
        let stop_byte = random_word()? % (1 << 52);
        let status_file = StatusFile {
            process: std::process::id(),
            stop_byte: Some(stop_byte),
            started: Time::now(),
            updated_ms: 0,
            activity,
            is_alive: true,
            path: path.to_owned(),
        };
        let mut posted = Self { _watcher: StopWatcher::start(&file, stop_byte)?, file, status_file };
        posted.update(|_| {});
        Ok(Some(posted))
    }

    /// A status file that cannot be written costs only the display, so no error is returned.
    pub(crate) fn update(&mut self, change: impl FnOnce(&mut T)) {
        change(&mut self.status_file.activity);
        self.status_file.updated_ms = crate::base::os::uptime_ms();
        let json = serde_json::to_string(&self.status_file).unwrap_or_default();
        drop(self.file.write_at(format!("{:016x} {json}\n", checksum(json.as_bytes())).as_bytes(), 0));
    }

    pub(crate) fn activity(&self) -> &T {
        &self.status_file.activity
    }

    pub(crate) fn withdraw(self) {
        drop(file::remove_if_present(&self.file.path));
    }
}

impl<T: DeserializeOwned> StatusFile<T> {
    pub(crate) fn read(path: &Path) -> Result<Option<Self>> {
        let Ok(file) = NamedFile::read_only(path) else { return Ok(None) };
        let mut bytes = vec![0; CARD_MAX_BYTES];
        for _ in 0..READS_MAX {
            let is_alive = file.is_locked(0)?;
            file.read_padded_at(&mut bytes, 0)?;
            let line = String::from_utf8_lossy(bytes.split(|&byte| byte == b'\n').next().unwrap_or_default());
            let whole = line
                .split_once(' ')
                .filter(|(sum, json)| u64::from_str_radix(sum, 16) == Ok(checksum(json.as_bytes())));
            match whole.and_then(|(_, json)| serde_json::from_str(json).ok()) {
                Some(status_file) => {
                    return Ok(file.is_in_place().then(|| Self { is_alive, path: path.to_owned(), ..status_file }));
                }
                None if is_alive => std::thread::sleep(Duration::from_millis(1)),
                None => break,
            }
        }
        Ok(None)
    }

    pub(crate) fn all(folder: &Path) -> Result<Vec<Self>> {
        file::list_folder(folder)?.iter().filter_map(|path| Self::read(path).transpose()).collect()
    }

    /// How long ago the status file was last written.
    pub(crate) fn silence(&self) -> Duration {
        Duration::from_millis(crate::base::os::uptime_ms().saturating_sub(self.updated_ms))
    }

    /// Unlike its process id, this is no other status file's in the folder.
    pub(crate) fn name(&self) -> String {
        self.path.file_name().unwrap_or_default().to_string_lossy().into_owned()
    }

    /// The request stands for as long as the file that is returned stays open.
    fn ask_to_stop(&self) -> Result<Option<NamedFile>> {
        if let Some(stop_byte) = self.stop_byte {
            return match NamedFile::read_only(&self.path) {
                Ok(file) => file.lock(stop_byte, Mode::Shared).map(|()| Some(file)),
                Err(_) if !self.path.exists() => Ok(None),
                Err(error) => Err(error),
            };
        }
        let is_in_reach = process::is_proc_of_own_namespace() && process::has_open(self.process, &self.path);
        match Pid::from_raw(self.process as i32).filter(|_| is_in_reach) {
            Some(id) => kill_process(id, Signal::TERM).cannot("signal the process of", &self.path).map(|()| None),
            None => fail!(
                Failed,
                "process {} is of an earlier release, and cannot be seen from here; stop it where it was started",
                self.process
            ),
        }
    }

    /// Stops the process and waits for it to end, and takes the status file away.
    pub(crate) fn end(&self) -> Result<()> {
        let is_same =
            |status_file: &Self| (status_file.process, status_file.stop_byte) == (self.process, self.stop_byte);
        let is_running = || {
            Ok::<_, crate::Error>(
                Self::read(&self.path)?.is_some_and(|status_file| status_file.is_alive && is_same(&status_file)),
            )
        };
        let _request = if is_running()? { self.ask_to_stop()? } else { None };
        let deadline = Instant::now() + END_TIMEOUT;
        while is_running()? {
            if Instant::now() > deadline {
                fail!(Failed, "process {} was asked to stop, and is still running", self.process);
            }
            std::thread::sleep(END_CHECK);
        }
        if Self::read(&self.path)?.is_some_and(|status_file| !status_file.is_alive) {
            file::remove_if_present(&self.path)
        } else {
            Ok(())
        }
    }
}
