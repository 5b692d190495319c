//! How an application treats its database. The seed picks one of a list of characters, and chance does the rest.

use fastrand::Rng;

use super::process::{LIBRARIES, Library};

pub const CHARACTERS: u64 = 13;
pub const WRITERS: usize = 3;
pub const WAL: &str = "WAL";
const ALL_MODES: &[&str] = &[WAL, "DELETE", WAL, "TRUNCATE", WAL, "PERSIST", WAL, "MEMORY"];

/// Something that the application does now and then, besides committing.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Episode {
    Checkpoint,
    Contention,
    Crash,
    Exclusive,
    Flood,
    LongReader,
    ModeChange,
    Replacement,
    Savepoint,
    Spill,
    Vacuum,
}

#[derive(Debug)]
pub struct Habits {
    /// For each writer, an index into `LIBRARIES`.
    libraries: [usize; WRITERS],
    /// The journal modes that it uses. It starts in the first.
    pub modes: &'static [&'static str],
    pub episodes: Vec<Episode>,
    /// One more process keeps a connection open throughout.
    pub stays_open: bool,
    pub connects_for_each_commit: bool,
    pub keeps_log: bool,
    pub sets_mode_on_connecting: bool,
    /// The database is made with a rollback journal, and `jlogsql add` switches it.
    pub is_switched_to_wal: bool,
    /// Capture is paused and killed.
    pub is_disturbed: bool,
    pub page_bytes: u32,
    pub auto_vacuum: u8,
    /// 0 for never.
    pub autocheckpoint_frames: u32,
    /// -1 for none.
    pub journal_limit_bytes: i32,
}

impl Habits {
    pub fn new(seed: u64, random: &mut Rng) -> Self {
        use Episode::*;
        // Each round of the characters moves every one of them to the next library.
        let library = (seed % CHARACTERS + seed / CHARACTERS) as usize % LIBRARIES.len();
        let is_mixed = seed >= CHARACTERS && random.u8(..4) == 0;
        let usual = Self {
            libraries: std::array::from_fn(|_| if is_mixed { random.usize(..LIBRARIES.len()) } else { library }),
            modes: &[WAL],
            episodes: Vec::new(),
            stays_open: false,
            connects_for_each_commit: false,
            keeps_log: false,
            sets_mode_on_connecting: random.bool(),
            is_switched_to_wal: random.bool(),
            is_disturbed: random.bool(),
            page_bytes: random.choice([512, 1024, 4096, 4096, 4096, 65536]).unwrap(),
            auto_vacuum: random.choice([0, 0, 1]).unwrap(),
            autocheckpoint_frames: random.choice([0, 1, 20, 1000, 1000]).unwrap(),
            journal_limit_bytes: random.choice([-1, -1, 0, 20_000]).unwrap(),
        };
        let steady = |usual| Self { stays_open: true, is_disturbed: false, ..usual };
        let brief = |usual| Self { connects_for_each_commit: true, ..usual };
        let (mut habits, episodes): (_, &[_]) = match seed % CHARACTERS {
            0 => (steady(usual), &[Checkpoint, Checkpoint, Contention, Crash, LongReader, Savepoint, Spill, Vacuum]),
            1 => (steady(Self { autocheckpoint_frames: 0, ..usual }), &[Flood, LongReader, Savepoint]),
            2 => (steady(Self { autocheckpoint_frames: 1000, ..usual }), &[Checkpoint, Flood, Savepoint]),
            3 => (Self { is_disturbed: true, ..usual }, &[Checkpoint, Contention, Flood, LongReader, Savepoint]),
            4 => (brief(Self { is_disturbed: false, ..usual }), &[Checkpoint, Replacement, Savepoint, Vacuum]),
            5 => (brief(Self { is_disturbed: true, ..usual }), &[Contention, Crash, LongReader, Replacement]),
            6 => (brief(Self { keeps_log: true, ..usual }), &[Checkpoint, Crash, Replacement, Savepoint, Spill]),
            7 => (usual, &[Checkpoint, Crash, Exclusive, Exclusive, Spill, Vacuum]),
            8 => (usual, &[Checkpoint, Exclusive, Savepoint, Savepoint]),
            9 => (Self { modes: &["DELETE"], ..usual }, &[Contention, Crash, LongReader, Replacement, Spill, Vacuum]),
            10 => {
                let modes = &["PERSIST", "TRUNCATE", "MEMORY", "DELETE"];
                (Self { modes, ..usual }, &[Crash, Exclusive, Exclusive, ModeChange, Savepoint, Spill])
            }
            11 => (Self { modes: ALL_MODES, ..usual }, &[Checkpoint, ModeChange, ModeChange, Savepoint, Spill]),
            _ => {
                let (connects_for_each_commit, keeps_log) = (random.bool(), random.u8(..4) == 0);
                (
                    Self { modes: ALL_MODES, connects_for_each_commit, keeps_log, ..usual },
                    &[Checkpoint, Crash, Exclusive, LongReader, ModeChange, Replacement, Savepoint, Spill, Vacuum],
                )
            }
        };
        // Where an old SQLite recovers a log after a savepoint, it loses commits all by itself.
        let recovers_log = habits.modes.contains(&WAL) && (habits.keeps_log || episodes.contains(&Crash));
        let is_old = (0..WRITERS).any(|writer| !habits.library(writer).always_writes_checksums());
        let avoids_savepoints = recovers_log && is_old && !habits.stays_open;
        habits.episodes.extend(episodes.iter().filter(|episode| !avoids_savepoints || **episode != Savepoint));
        habits.is_switched_to_wal &= habits.modes[0] == WAL;
        habits
    }

    pub fn library(&self, process: usize) -> &'static Library {
        &LIBRARIES[self.libraries[process % WRITERS]]
    }

    /// Whether each commit must be a transaction of its own in the journal.
    pub fn keeps_commits_apart(&self) -> bool {
        self.stays_open && !self.is_disturbed
    }
}
