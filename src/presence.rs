//! How a running command tells others what it is doing: a small file that it keeps locked and rewrites.
//!
//! A card that is there but not locked was left by a process that died or failed.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::error::{IoContext, Result, fail};
use crate::os::file::{self, NamedFile, PRIVATE_FOLDER};
use crate::os::lock::Mode;
use crate::stored::checksum;
use crate::time::Time;

const CARD_MAX_BYTES: usize = 16 << 10;
const READS_MAX: usize = 20;
const END_CHECK: Duration = Duration::from_millis(10);
const END_PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Card<T> {
    pub(crate) process: u32,
    pub(crate) started: Time,
    /// When the card was last written, in the time since boot.
    updated_ms: u64,
    pub(crate) news: T,
    #[serde(skip)]
    pub(crate) is_alive: bool,
    #[serde(skip)]
    path: PathBuf,
}

/// This process's card. Dropping it leaves the card behind.
pub(crate) struct Posted<T> {
    file: NamedFile,
    card: Card<T>,
}

impl<T: Serialize> Posted<T> {
    /// `None` if a living process has a card of this name.
    pub(crate) fn new(path: &Path, news: T) -> Result<Option<Self>> {
        file::create_folder(file::folder_of(path), PRIVATE_FOLDER)?;
        let file = NamedFile::open_or_create(path)?;
        if !file.try_lock(0, Mode::Exclusive)? || !file.is_in_place() {
            return Ok(None);
        }
        let card = Card {
            process: std::process::id(),
            started: Time::now(),
            updated_ms: 0,
            news,
            is_alive: true,
            path: path.to_owned(),
        };
        let mut posted = Self { file, card };
        posted.update(|_| {});
        Ok(Some(posted))
    }

    /// A card that cannot be written costs only the display, so no error is returned.
    pub(crate) fn update(&mut self, change: impl FnOnce(&mut T)) {
        change(&mut self.card.news);
        self.card.updated_ms = crate::os::uptime_ms();
        let json = serde_json::to_string(&self.card).unwrap_or_default();
        drop(self.file.write_at(format!("{:016x} {json}\n", checksum(json.as_bytes())).as_bytes(), 0));
    }

    pub(crate) fn news(&self) -> &T {
        &self.card.news
    }

    pub(crate) fn withdraw(self) {
        drop(file::remove_if_present(&self.file.path));
    }
}

impl<T: DeserializeOwned> Card<T> {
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
                Some(card) => return Ok(file.is_in_place().then(|| Self { is_alive, path: path.to_owned(), ..card })),
                None if is_alive => std::thread::sleep(Duration::from_millis(1)),
                None => break,
            }
        }
        Ok(None)
    }

    pub(crate) fn all(folder: &Path) -> Result<Vec<Self>> {
        file::list_folder(folder)?.iter().filter_map(|path| Self::read(path).transpose()).collect()
    }

    /// How long ago the card was last written.
    pub(crate) fn silence(&self) -> Duration {
        Duration::from_millis(crate::os::uptime_ms().saturating_sub(self.updated_ms))
    }

    /// Stops the process and waits for it to end, and takes the card away.
    pub(crate) fn end(&self) -> Result<()> {
        let is_running = || {
            Ok::<_, crate::Error>(
                Self::read(&self.path)?.is_some_and(|card| card.is_alive && card.process == self.process),
            )
        };
        if let Some(process) = Pid::from_raw(self.process as i32).filter(|_| is_running().unwrap_or(false)) {
            kill_process(process, Signal::TERM).cannot("signal the process of", &self.path)?;
        }
        let deadline = Instant::now() + END_PATIENCE;
        while is_running()? {
            if Instant::now() > deadline {
                fail!(Failed, "process {} was asked to stop, and is still running", self.process);
            }
            std::thread::sleep(END_CHECK);
        }
        if Self::read(&self.path)?.is_some_and(|card| !card.is_alive) {
            file::remove_if_present(&self.path)
        } else {
            Ok(())
        }
    }
}
