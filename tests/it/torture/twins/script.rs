//! Turns habits into steps. The processes take turns, so a script has the same results whenever it runs.

use fastrand::Rng;

use super::habits::{Episode, Habits, WAL, WRITERS};

/// Ends a checkpoint that has a busy timeout.
pub const WAITS: &str = "-- waits";
const EPISODES: usize = 12;
const SMALL_CACHE: &str = "PRAGMA cache_size=3";
const USUAL_CACHE: &str = "PRAGMA cache_size=-2000";
const COUNT: &str = "UPDATE counter SET n=n+1";
const READ: &str = "SELECT n, (SELECT count(*) || ' ' || total(tag + length(body)) FROM item) FROM counter";
const SCHEMA: &str = "CREATE TABLE counter(id INTEGER PRIMARY KEY, n); \
    CREATE TABLE item(id INTEGER PRIMARY KEY, tag, body); CREATE INDEX item_tag ON item(tag); \
    CREATE TABLE pair(name TEXT PRIMARY KEY, value) WITHOUT ROWID; CREATE TABLE large(id INTEGER PRIMARY KEY, body)";

/// A new database file.
#[derive(Debug)]
pub struct NewFile {
    pub pragmas: String,
    pub contents: String,
}

#[derive(Debug)]
pub enum Step {
    /// A process runs statements back to back.
    Turn(usize, Vec<String>),
    Kill(usize),
    Replace {
        file: NewFile,
        renames: bool,
        removes_log: bool,
    },
    /// This and the steps below are only for the twin with capture.
    Idle {
        milliseconds: u64,
    },
    PauseCapture,
    KillCapture,
    ResumeCapture,
    /// `jlogsql sync` must succeed.
    Sync,
    /// `jlogsql sync` may wait or refuse, since a write is unfinished. If it succeeds, it must be right.
    TrySync,
}

pub struct Script {
    pub first_file: NewFile,
    pub steps: Vec<Step>,
}

struct Author<'a> {
    habits: &'a Habits,
    random: &'a mut Rng,
    steps: Vec<Step>,
    mode: &'static str,
    is_open: [bool; WRITERS],
    /// The process that locks exclusively.
    owner: Option<usize>,
    /// The process that holds a read transaction.
    reader: Option<usize>,
    is_capture_paused: bool,
    is_capture_dead: bool,
}

impl Script {
    pub fn new(habits: &Habits, random: &mut Rng) -> Self {
        let mut author = Author {
            habits,
            random,
            steps: Vec::new(),
            mode: habits.modes[0],
            is_open: [false; WRITERS],
            owner: None,
            reader: None,
            is_capture_paused: false,
            is_capture_dead: false,
        };
        let first_file = author.new_file(habits.page_bytes, author.mode == WAL && !habits.is_switched_to_wal);
        if habits.stays_open {
            author.say(WRITERS, &[".open app.db", READ]);
            author.steps.push(Step::Sync);
        }
        // Every episode comes at least once. A flood takes long, so it comes no more often.
        let others = habits.episodes.iter().filter(|episode| **episode != Episode::Flood).cycle();
        let mut episodes: Vec<_> = habits.episodes.iter().chain(others).copied().take(EPISODES).collect();
        author.random.shuffle(&mut episodes);
        for episode in episodes {
            author.commits();
            author.meanwhile();
            author.episode(episode);
            author.meanwhile();
        }
        author.commits();
        if habits.stays_open {
            author.say(WRITERS, &[".close"]);
        }
        author.close_tidily();
        Self { first_file, steps: author.steps }
    }
}

impl Author<'_> {
    fn one_in(&mut self, count: u8) -> bool {
        self.random.u8(..count) == 0
    }

    /// Adds to the last turn if that is of the same process, so that nothing comes between.
    fn say(&mut self, process: usize, statements: &[&str]) {
        let statements = statements.iter().map(|statement| (*statement).to_owned());
        match self.steps.last_mut() {
            Some(Step::Turn(last, turn)) if *last == process => turn.extend(statements),
            _ => self.steps.push(Step::Turn(process, statements.collect())),
        }
    }

    fn text(&mut self, size_bytes: usize) -> String {
        format!("printf('%.{size_bytes}c{}', '{}')", self.random.u16(..), self.random.alphabetic())
    }

    fn new_file(&mut self, page_bytes: u32, is_wal: bool) -> NewFile {
        let (auto_vacuum, mode) = (self.habits.auto_vacuum, if is_wal { WAL } else { "DELETE" });
        // No two files have the same count, so no state comes twice.
        let (count, body) = (self.steps.len() * 1000, self.text(900));
        NewFile {
            pragmas: format!(
                "PRAGMA page_size={page_bytes}; PRAGMA auto_vacuum={auto_vacuum}; PRAGMA journal_mode={mode}"
            ),
            contents: format!(
                "BEGIN; {SCHEMA}; INSERT INTO counter VALUES(1, {count}); \
                WITH RECURSIVE k(i) AS (SELECT 1 UNION ALL SELECT i+1 FROM k WHERE i<80) \
                INSERT INTO item SELECT i, i%7, {body} FROM k; COMMIT"
            ),
        }
    }

    fn open(&mut self, process: usize, first: &[&str]) {
        if std::mem::replace(&mut self.is_open[process], true) {
            return;
        }
        let habits = self.habits;
        self.say(process, &[".open app.db"]);
        self.say(process, first);
        if habits.keeps_log {
            self.say(process, &[".persist"]);
        }
        if habits.sets_mode_on_connecting || ![WAL, "DELETE"].contains(&self.mode) {
            self.say(process, &[&format!("PRAGMA journal_mode={}", self.mode)]);
        }
        let autocheckpoint = format!("PRAGMA wal_autocheckpoint={}", habits.autocheckpoint_frames);
        let limit = format!("PRAGMA journal_size_limit={}", habits.journal_limit_bytes);
        self.say(process, &[&autocheckpoint, &limit, "PRAGMA synchronous=NORMAL"]);
    }

    fn close(&mut self, process: usize) {
        if std::mem::take(&mut self.is_open[process]) {
            self.say(process, &[".close"]);
        }
    }

    fn close_all(&mut self) {
        (0..WRITERS).for_each(|process| self.close(process));
    }

    /// Closes everything, with one last connection that recovers what a crash has left.
    fn close_tidily(&mut self) {
        let last = self.writer();
        self.say(last, &[READ]);
        (0..WRITERS).filter(|process| *process != last).for_each(|process| self.close(process));
        self.close(last);
    }

    /// Picks a process that is free to write, and connects it.
    fn writer(&mut self) -> usize {
        let any = self.random.usize(..WRITERS);
        let process = self.owner.unwrap_or(if self.reader == Some(any) { (any + 1) % WRITERS } else { any });
        self.open(process, &[]);
        process
    }

    fn done(&mut self, process: usize) {
        if self.habits.connects_for_each_commit && self.owner.is_none() {
            self.close(process);
        }
    }

    fn change(&mut self) -> String {
        let (id, tag, size) = (self.random.u8(..120), self.random.u8(..7), self.random.choice([5, 200, 9000]).unwrap());
        let body = self.text(size);
        match self.random.u8(..12) {
            0..4 => format!("REPLACE INTO item VALUES({id}, {tag}, {body})"),
            4..6 => format!("UPDATE item SET tag=tag+1 WHERE id%7={tag}"),
            6 => format!("DELETE FROM item WHERE id BETWEEN {id} AND {id}+2"),
            7 => format!("INSERT INTO item VALUES({id}, {tag}, 'often a duplicate')"),
            8..10 => format!("REPLACE INTO pair VALUES('name {tag}', {body})"),
            10 => format!("CREATE TABLE extra{}(id INTEGER PRIMARY KEY, value)", tag % 2),
            _ => format!("DROP TABLE extra{}", tag % 2),
        }
    }

    fn commit(&mut self, process: usize) {
        self.open(process, &[]);
        if self.one_in(5) {
            self.say(process, &[COUNT]);
        } else {
            let begin = if self.one_in(5) { "BEGIN IMMEDIATE" } else { "BEGIN" };
            let changes = [self.change(), self.change()];
            self.say(process, &[begin, READ, &changes[0], COUNT, &changes[1], "COMMIT", ".abandon"]);
        }
        self.done(process);
    }

    fn commits(&mut self) {
        let process = self.writer();
        (0..self.random.choice([1, 1, 2, 3, 8]).unwrap()).for_each(|_| self.commit(process));
    }

    /// Rewrites more pages than the cache holds, so that they reach the file or the log before any commit.
    fn spill(&mut self, process: usize) {
        let size = self.random.usize(1000..4000);
        let update = format!("UPDATE item SET tag=tag+1, body={}", self.text(size));
        self.say(process, &[SMALL_CACHE, &update, USUAL_CACHE]);
    }

    /// Changes a table that a spill leaves alone, so the pages in the spill's journal are the wrong ones to read.
    fn commit_elsewhere(&mut self, process: usize) {
        let change = "REPLACE INTO pair SELECT 'latest', n FROM counter";
        self.say(process, &["BEGIN", READ, change, COUNT, "COMMIT"]);
    }

    /// Lets capture see a write that is not committed.
    fn linger(&mut self) {
        let is_trying = !self.is_capture_paused && self.random.bool();
        self.steps.push(if is_trying { Step::TrySync } else { Step::Idle { milliseconds: self.random.u64(..150) } });
    }

    /// What happens to capture between two episodes.
    fn meanwhile(&mut self) {
        if (self.is_capture_paused || self.is_capture_dead) && self.random.bool() {
            (self.is_capture_paused, self.is_capture_dead) = (false, false);
            self.steps.push(Step::ResumeCapture);
        }
        let is_running = !self.is_capture_paused && !self.is_capture_dead;
        let step = match self.random.u8(..24) {
            0..3 if self.habits.is_disturbed && is_running => Step::PauseCapture,
            3..5 if self.habits.is_disturbed && !self.is_capture_dead => Step::KillCapture,
            // With a journal in memory and a lock that is never released, nothing shows that a write has ended.
            5..9 if !self.is_capture_paused && self.owner.is_some() && self.mode == "MEMORY" => Step::TrySync,
            5..9 if !self.is_capture_paused => Step::Sync,
            9..13 => Step::Idle { milliseconds: self.random.u64(..40) },
            13 => Step::Idle { milliseconds: self.random.u64(..1300) },
            _ => return,
        };
        match step {
            Step::PauseCapture => self.is_capture_paused = true,
            Step::KillCapture => (self.is_capture_paused, self.is_capture_dead) = (false, true),
            _ => {}
        }
        self.steps.push(step);
    }

    fn episode(&mut self, episode: Episode) {
        match episode {
            Episode::Checkpoint => self.checkpoint(),
            Episode::Contention => self.contention(),
            Episode::Crash => self.crash(),
            Episode::Exclusive => self.exclusive(),
            Episode::Flood => self.flood(),
            Episode::LongReader => self.long_reader(),
            Episode::ModeChange => self.mode_change(),
            Episode::Replacement => self.replacement(),
            Episode::Savepoint => self.savepoint(),
            Episode::Spill => self.large_transaction(),
            Episode::Vacuum => {
                let process = self.writer();
                self.say(process, &["VACUUM"]);
                self.done(process);
            }
        }
    }

    /// Has one of `episodes`, if the application has that habit.
    fn perhaps(&mut self, episodes: &[Episode]) {
        let episode = *self.random.choice(episodes).unwrap();
        if self.habits.episodes.contains(&episode) {
            self.episode(episode);
        }
    }

    fn checkpoint(&mut self) {
        let (process, mode) = (self.writer(), self.random.choice(["PASSIVE", "FULL", "RESTART", "TRUNCATE"]).unwrap());
        let checkpoint = format!("PRAGMA wal_checkpoint({mode})");
        if mode != "PASSIVE" && self.reader.is_none() && !self.is_capture_paused && self.random.bool() {
            self.say(
                process,
                &["PRAGMA busy_timeout=60000", &format!("{checkpoint} {WAITS}"), "PRAGMA busy_timeout=0"],
            );
        } else {
            self.say(process, &[&checkpoint]);
        }
        self.done(process);
    }

    fn contention(&mut self) {
        let (holder, change) = (self.writer(), self.change());
        self.say(holder, &["BEGIN IMMEDIATE", &change, COUNT]);
        self.commit((holder + 1) % WRITERS);
        self.say(holder, &["COMMIT", ".abandon"]);
        self.done(holder);
    }

    fn crash(&mut self) {
        let process = self.writer();
        // A journal in memory dies with its process, and leaves the database damaged.
        let is_mid_write = self.mode != "MEMORY" && !self.one_in(3);
        if is_mid_write {
            self.say(process, &["BEGIN", COUNT]);
            self.spill(process);
        } else {
            self.say(process, &[COUNT]);
        }
        self.steps.push(Step::Kill(process));
        (self.is_open[process], self.owner) = (false, None);
        if is_mid_write {
            self.linger();
            let next = self.writer();
            self.commit_elsewhere(next);
            self.done(next);
        }
    }

    fn exclusive(&mut self) {
        const EXCLUSIVE: &str = "PRAGMA locking_mode=EXCLUSIVE";
        self.close_all();
        let owner = self.random.usize(..WRITERS);
        let is_before_first_use = self.random.bool();
        if is_before_first_use {
            self.open(owner, &[EXCLUSIVE]);
        } else {
            self.open(owner, &[]);
            self.say(owner, &[READ, EXCLUSIVE]);
        }
        self.owner = Some(owner);
        for _ in 0..2 {
            self.commits();
            self.meanwhile();
            self.perhaps(&[Episode::Checkpoint, Episode::Savepoint, Episode::Spill, Episode::Vacuum]);
            self.meanwhile();
        }
        let locked_out = (owner + 1) % WRITERS;
        self.commit(locked_out);
        self.close(locked_out);
        match self.random.u8(..3) {
            0 => self.perhaps(&[Episode::Crash]),
            1 if !is_before_first_use => {
                self.say(owner, &["PRAGMA locking_mode=NORMAL", READ]);
                self.owner = None;
            }
            _ => {}
        }
        if let Some(owner) = self.owner.take() {
            self.close(owner);
        }
    }

    /// Writes more log than capture lets pass before it has the log reused.
    fn flood(&mut self) {
        let process = self.writer();
        for _ in 0..self.random.u8(20..28) {
            let replace = format!("REPLACE INTO large VALUES(1, {})", self.text(1_000_000));
            self.say(process, &["BEGIN", READ, &replace, COUNT, "COMMIT"]);
        }
        self.say(process, &["BEGIN", "DELETE FROM large", COUNT, "COMMIT"]);
    }

    fn long_reader(&mut self) {
        let reader = self.writer();
        self.say(reader, &["BEGIN", READ]);
        self.reader = Some(reader);
        for _ in 0..2 {
            self.commits();
            self.perhaps(&[Episode::Checkpoint]);
            self.meanwhile();
        }
        self.say(reader, &[READ, COUNT, "ROLLBACK"]);
        self.reader = None;
        self.done(reader);
    }

    fn mode_change(&mut self) {
        let mode = *self.random.choice(self.habits.modes).unwrap();
        let (process, change) = (self.writer(), format!("PRAGMA journal_mode={mode}"));
        // The first try fails if it leaves WAL mode while others are connected.
        self.say(process, &[&change]);
        (0..WRITERS).filter(|other| *other != process).for_each(|other| self.close(other));
        self.say(process, &[&change]);
        self.mode = mode;
        self.done(process);
    }

    fn replacement(&mut self) {
        self.commits();
        self.close_tidily();
        self.mode = self.random.choice(self.habits.modes).unwrap();
        let page_bytes = if self.one_in(3) { 2048 } else { self.habits.page_bytes };
        let file = self.new_file(page_bytes, self.mode == WAL);
        let removes_log = self.habits.keeps_log || self.one_in(4);
        self.steps.push(Step::Replace { file, renames: self.random.bool(), removes_log });
    }

    fn savepoint(&mut self) {
        let (process, change) = (self.writer(), self.change());
        self.say(process, &["BEGIN", READ, COUNT, "SAVEPOINT attempt"]);
        (0..self.random.u8(1..3)).for_each(|_| self.spill(process));
        self.say(process, &["ROLLBACK TO attempt", &change, "RELEASE attempt", "COMMIT"]);
        self.done(process);
    }

    fn large_transaction(&mut self) {
        let process = self.writer();
        self.say(process, &["BEGIN", READ, COUNT]);
        self.spill(process);
        self.linger();
        self.spill(process);
        let end = if self.random.bool() { "COMMIT" } else { "ROLLBACK" };
        self.say(process, &[end]);
        self.commit_elsewhere(process);
        self.done(process);
    }
}
