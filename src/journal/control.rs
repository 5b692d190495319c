//! The control file: the journal's settings, and what each logset holds.
//!
//! It is replaced whole, under the append lock. Replacing it is the moment at which a switch takes effect.

use std::fmt::{self, Display};
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::stream::Times;
use crate::base::stored::{Document, StoredPath};
use crate::base::{Result, error};
use crate::change::{HistoryId, Position, Seq, Time};

pub(crate) const LOGSETS_MAX: u8 = 4;
pub(crate) const STRIPES_MAX: usize = 16;
const DEFAULT_LOGSET_BYTES: u64 = 64 << 20;
const DEFAULT_SYNC_INTERVAL_MS: u64 = 10_000;
pub(crate) const DEFAULT_CHECKPOINT_INTERVAL_MS: u64 = 600_000;

/// The number of a logset, from 1 to 4. Make one with `try_from` or `parse`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "u8", into = "u8")]
pub struct LogsetNumber(u8);

impl LogsetNumber {
    pub(crate) fn all() -> impl Iterator<Item = Self> + Clone {
        (1..=LOGSETS_MAX).map(Self)
    }
}

impl TryFrom<u8> for LogsetNumber {
    type Error = crate::Error;

    fn try_from(number: u8) -> Result<Self> {
        number.to_string().parse()
    }
}

impl std::str::FromStr for LogsetNumber {
    type Err = crate::Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::all()
            .find(|number| text.parse() == Ok(number.0))
            .ok_or_else(|| error!(Usage, "there is no logset '{text}'; logsets are numbered 1 to {LOGSETS_MAX}"))
    }
}

impl From<LogsetNumber> for u8 {
    fn from(number: LogsetNumber) -> Self {
        number.0
    }
}

impl Display for LogsetNumber {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// Whether the journal takes transactions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Status {
    Active,
    /// Writers are refused.
    Inactive,
    /// Writers wait.
    Suspended,
}

impl Display for Status {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}

/// A place between two records of a segment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Cursor {
    /// The segment's number. It counts from 1 and is never reused.
    pub(crate) generation: u64,
    /// Bytes of records before this place.
    pub(crate) offset: u64,
    pub(crate) seq: Seq,
    pub(crate) checksum: u64,
    /// The time of transaction `seq`.
    pub(crate) time: Time,
    /// The first and the latest time in the segment so far; zero while it is empty.
    pub(crate) first_time: Time,
    pub(crate) latest_time: Time,
}

impl Cursor {
    pub(super) const WORDS: usize = 7;

    pub(super) fn to_words(self) -> [u64; Self::WORDS] {
        let [time, first, latest] = [self.time, self.first_time, self.latest_time].map(|time| time.0 as u64);
        [self.generation, self.offset, self.seq.0, self.checksum, time, first, latest]
    }

    pub(super) fn from_words([generation, offset, seq, checksum, time, first, latest]: [u64; Self::WORDS]) -> Self {
        let [time, first_time, latest_time] = [time, first, latest].map(|time| Time(time as i64));
        Self { generation, offset, seq: Seq(seq), checksum, time, first_time, latest_time }
    }

    /// The place after the record with this header.
    pub(super) fn after(self, header: &super::record::Header) -> Self {
        let is_first = self.offset == 0;
        Self {
            generation: self.generation,
            offset: self.offset + super::record::HEADER_BYTES as u64 + header.length,
            seq: header.seq,
            checksum: header.checksum,
            time: header.time,
            first_time: if is_first { header.time } else { self.first_time },
            latest_time: if is_first { header.time } else { self.latest_time.max(header.time) },
        }
    }

    pub(crate) fn position(self, history: HistoryId) -> Position {
        Position { history, seq: self.seq, checksum: self.checksum }
    }
}

/// One filling of a logset, from a switch to the next. It holds whole transactions only.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Segment {
    pub(crate) history: HistoryId,
    pub(crate) start: Cursor,
    /// Set when the segment is sealed. Everything before it is on disk.
    pub(crate) end: Option<Cursor>,
    /// Mixed into every checksum, so that what an earlier segment left in the files cannot pass.
    pub(crate) salt: u32,
    pub(crate) capacity_bytes: u64,
    pub(crate) archived: bool,
}

impl Segment {
    pub(crate) fn times(&self, end: Cursor) -> Times {
        Times { previous: self.start.time, first: end.first_time, latest: end.latest_time }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Logset {
    /// The stripes. Relative paths are within the journal's folder, so that a home can be moved or copied.
    pub(crate) files: Vec<StoredPath>,
    pub(crate) segment: Option<Segment>,
}

/// When a file system counts as filling up, and how often that is said again.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Warning {
    pub(crate) percent: u64,
    pub(crate) step_percent: u64,
    pub(crate) interval_seconds: u64,
}

impl Display for Warning {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { percent, step_percent, interval_seconds } = self;
        write!(formatter, "{percent} percent , thereafter every {step_percent} percent or {interval_seconds} secs")
    }
}

/// When something was done, and by whom.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Stamp {
    pub(crate) time: Time,
    pub(crate) user: u32,
}

impl Stamp {
    pub(super) fn now() -> Self {
        Self { time: Time::now(), user: rustix::process::geteuid().as_raw() }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Control {
    pub(crate) history: HistoryId,
    pub(crate) status: Status,
    pub(crate) logset_bytes: u64,
    pub(crate) sync_interval_ms: u64,
    pub(crate) checkpoint_interval_ms: u64,
    /// Every commit of record files is synced, whatever it asks for.
    pub(crate) syncs_commits: bool,
    pub(crate) is_extended: bool,
    pub(crate) encrypts: bool,
    /// A folder or a URL; `None` while archiving is off.
    pub(crate) archive: Option<StoredPath>,
    /// How long archive files are kept; `None` is for ever.
    pub(crate) keep_ms: Option<u64>,
    pub(crate) warning: Warning,
    pub(crate) notify: Option<String>,
    pub(crate) switch_exit: Option<StoredPath>,
    /// A logset has been sealed, and the switch exit has yet to let the next one open.
    pub(crate) awaits_exit: bool,
    /// A salt and the password's hash under it, in base64.
    pub(crate) password: Option<(String, String)>,
    /// Where this history branched from another.
    pub(crate) parent: Option<Position>,
    pub(crate) created: Stamp,
    pub(crate) modified: Stamp,
    pub(crate) switched: Option<Stamp>,
    /// When the status was last changed.
    pub(crate) status_since: Time,
    pub(crate) current: Option<LogsetNumber>,
    /// The end of the last sealed segment. It is the journal's tail while no segment is open.
    pub(crate) sealed: Cursor,
    pub(super) logsets: [Logset; LOGSETS_MAX as usize],
}

impl Document for Control {
    const KIND: &str = "journal";
}

impl Control {
    pub(super) fn new(history: HistoryId) -> Self {
        Self {
            history,
            status: Status::Inactive,
            logset_bytes: DEFAULT_LOGSET_BYTES,
            sync_interval_ms: DEFAULT_SYNC_INTERVAL_MS,
            checkpoint_interval_ms: DEFAULT_CHECKPOINT_INTERVAL_MS,
            syncs_commits: false,
            is_extended: false,
            encrypts: false,
            archive: Some(StoredPath(Path::new("archive").into())),
            keep_ms: None,
            warning: Warning { percent: 70, step_percent: 1, interval_seconds: 300 },
            notify: None,
            switch_exit: None,
            awaits_exit: false,
            password: None,
            parent: None,
            created: Stamp::now(),
            modified: Stamp::now(),
            switched: None,
            status_since: Time::now(),
            current: None,
            sealed: Cursor::default(),
            logsets: Default::default(),
        }
    }

    pub(crate) fn logset(&self, number: LogsetNumber) -> &Logset {
        &self.logsets[usize::from(number.0 - 1)]
    }

    pub(super) fn logset_mut(&mut self, number: LogsetNumber) -> &mut Logset {
        &mut self.logsets[usize::from(number.0 - 1)]
    }

    /// The segments that the logsets hold, eldest first.
    pub(crate) fn segments(&self) -> Vec<(LogsetNumber, &Segment)> {
        let mut segments: Vec<_> =
            LogsetNumber::all().filter_map(|number| Some((number, self.logset(number).segment.as_ref()?))).collect();
        segments.sort_by_key(|(_, segment)| segment.start.generation);
        segments
    }

    pub(super) fn segment(&self, generation: u64) -> Option<(LogsetNumber, &Segment)> {
        self.segments().into_iter().find(|(_, segment)| segment.start.generation == generation)
    }

    /// The segment that is being written.
    pub(super) fn open_segment(&self) -> Option<(LogsetNumber, &Segment)> {
        let number = self.current?;
        self.logset(number).segment.as_ref().filter(|segment| segment.end.is_none()).map(|segment| (number, segment))
    }

    /// The first logset with files after the current one, going round.
    pub(crate) fn next_logset(&self) -> Result<LogsetNumber> {
        let skipped = self.current.map_or(0, |number| number.0.into());
        (LogsetNumber::all().cycle().skip(skipped).take(LOGSETS_MAX.into()))
            .find(|&number| !self.logset(number).files.is_empty())
            .ok_or_else(|| error!(NotReady, "no logset has files; run 'jlogadmin --init'"))
    }
}
