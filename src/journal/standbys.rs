//! What each standby has confirmed. A record is rewritten in place and not synced: an older one only keeps more.

use std::time::{Duration, Instant};

use super::{Journal, Level};
use crate::base::error::{Result, fail};
use crate::base::os::file::{self, NamedFile, PRIVATE_FOLDER};
use crate::base::os::lock::Mode;
use crate::base::os::{STOP_CHECK, Stop};
use crate::base::stored::{Format, HEADER_BYTES};
use crate::change::{HistoryId, Position, Seq, Time};

const FOLDER: &str = "standbys";
const FORMAT: Format = Format { magic: *b"RFWDSTBY", version: 1, name: "standby record" };
const NAME_MAX_BYTES: usize = 256;
const READS_MAX: usize = 100;

#[derive(Clone, Debug)]
pub(crate) struct Standby {
    pub(crate) id: u64,
    pub(crate) name: String,
    /// It has everything up to here on disk.
    pub(crate) confirmed: Position,
    pub(crate) confirmed_at: Time,
    pub(crate) is_connected: bool,
}

impl Standby {
    /// An export of SQL shadowing has the journal kept for it too, but holds only a part of it.
    pub(crate) fn is_whole(&self) -> bool {
        !self.name.starts_with("SQLOUT ")
    }
}

/// A sender's handle on its standby's record.
pub(crate) struct Confirmations {
    journal: Journal,
    file: NamedFile,
}

fn encode(position: Position) -> [u8; HEADER_BYTES] {
    let [low, high] = position.history.to_words();
    FORMAT.header(&[low, high, position.seq.0, position.checksum, Time::now().0 as u64])
}

impl Confirmations {
    pub(crate) fn confirm(&self, position: Position) -> Result<()> {
        self.file.write_at(&encode(position), 0)?;
        self.journal.state().confirmed().notify();
        Ok(())
    }
}

impl Journal {
    /// Starts to keep what a standby needs, which is everything after `position`.
    pub(crate) fn enlist(&self, id: u64, name: &str, position: Position) -> Result<Confirmations> {
        let path = self.config_path(FOLDER).join(format!("{id:016x}"));
        file::create_folder(file::folder_of(&path), PRIVATE_FOLDER)?;
        let record = [&encode(position), &name.as_bytes()[..name.floor_char_boundary(NAME_MAX_BYTES)]].concat();
        file::replace(&path, &record)?;
        let file = NamedFile::read_write(&path)?;
        file.lock(0, Mode::Shared).map(|()| Confirmations { journal: self.clone(), file })
    }

    pub(crate) fn standbys(&self) -> Result<Vec<Standby>> {
        let (history, mut standbys) = (self.control()?.history, Vec::new());
        for path in file::list_folder(&self.config_path(FOLDER))? {
            let id = path.file_name().and_then(|name| u64::from_str_radix(name.to_str()?, 16).ok());
            let Some(id) = id else { continue };
            let file = match NamedFile::read_only(&path) {
                Err(_) if matches!(path.try_exists(), Ok(false)) => continue,
                outcome => outcome?,
            };
            let mut bytes = [0; HEADER_BYTES + NAME_MAX_BYTES];
            let mut read = || {
                file.read_padded_at(&mut bytes, 0)
                    .and_then(|_| FORMAT.fields(bytes.first_chunk().unwrap_or(&[0; HEADER_BYTES])))
            };
            let fields = (0..READS_MAX).find_map(|_| read().ok());
            // A record that cannot be read might stand anywhere, so it holds everything.
            let [low, high] = history.to_words();
            let [low, high, seq, checksum, time] =
                fields.and_then(|fields| fields.first_chunk().copied()).unwrap_or([low, high, 0, 0, 0]);
            let confirmed = Position { history: HistoryId::from_words([low, high]), seq: Seq(seq), checksum };
            let name = String::from_utf8_lossy(&bytes[HEADER_BYTES..]).trim_end_matches('\0').to_owned();
            if confirmed.history == history {
                standbys.push(Standby {
                    id,
                    name,
                    confirmed,
                    confirmed_at: Time(time as i64),
                    is_connected: file.is_locked(0)?,
                });
            }
        }
        Ok(standbys)
    }

    /// Stops keeping transactions for the standbys with this name or id.
    pub(crate) fn forget_standby(&self, name: &str) -> Result<()> {
        let mut standbys = self.standbys()?;
        standbys.retain(|standby| standby.name == name || format!("{:016x}", standby.id) == name);
        if standbys.is_empty() {
            fail!(Usage, "there is no standby '{name}'; 'jlogstatus -d' lists them");
        }
        for standby in standbys {
            let path = self.config_path(FOLDER).join(format!("{:016x}", standby.id));
            file::remove_if_present(&path).and_then(|()| file::sync_name(&path))?;
        }
        self.note(Level::Information, &format!("Standby {name} forgotten"));
        Ok(())
    }

    /// Returns when `count` standbys have transaction `seq` on disk.
    pub(crate) fn wait_for_standbys(
        &self,
        seq: Seq,
        count: usize,
        timeout: Option<Duration>,
        stop: &Stop,
    ) -> Result<()> {
        self.sync_through(seq)?;
        let started = Instant::now();
        loop {
            let mut holders = Ok(0);
            self.state().confirmed().wait_unless(STOP_CHECK, || {
                holders = self
                    .standbys()
                    .map(|all| all.iter().filter(|standby| standby.is_whole() && standby.confirmed.seq >= seq).count());
                holders.as_ref().map_or(true, |holders| *holders >= count)
            });
            match holders? {
                holders if holders >= count => return Ok(()),
                holders if timeout.is_some_and(|timeout| started.elapsed() >= timeout) => {
                    fail!(
                        Timeout,
                        "transaction {seq} is on disk here, but only {holders} of {count} standbys have confirmed it"
                    )
                }
                _ if stop.requested() => fail!(Interrupted, "stopped before the standbys confirmed transaction {seq}"),
                _ => {}
            }
        }
    }
}
