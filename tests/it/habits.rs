//! Capture beside applications with particular habits. Each test pins one; `torture/twins.rs` mixes them at random.

use rustix::process::Signal;
use serde_json::Value;

use crate::harness::{Running, Scratch, skipped, skipped_anywhere, wait_until};
use crate::sql::App;

const DB: &str = "live/app.db";
const ROWS: &str = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i+1 FROM n WHERE i<10000) \
    INSERT INTO t SELECT i, 0, randomblob(200) FROM n";
/// With a small cache, it writes pages before it commits.
const SPILL: &str = "PRAGMA cache_size=10;\nBEGIN;\nUPDATE t SET v=v+1";

struct Site {
    capture: Running,
    scratch: Scratch,
}

impl Site {
    /// A database of about 2 MiB that no connection has open, under capture.
    fn new(options: &str) -> Self {
        Self::under(options, "")
    }

    fn under(options: &str, wrapper: &str) -> Self {
        let scratch = Scratch::new();
        scratch
            .ok(&format!("sqlite3 {DB} 'CREATE TABLE t(id INTEGER PRIMARY KEY, v, pad); CREATE TABLE log(x); {ROWS}'"));
        scratch.ok(&format!("jlogsql add {options} {DB}"));
        let capture = scratch.start(&format!("echo $$ >pid; exec {wrapper} jlogsql run"));
        capture.wait_for("capture is running");
        scratch.ok("jlogsql sync");
        Self { capture, scratch }
    }

    /// A connection with no busy timeout.
    fn connect(&self) -> App {
        let mut app = App::start(&self.scratch, DB, 0);
        app.sql("PRAGMA busy_timeout=0");
        app
    }

    /// Runs SQL on a connection of its own, with no busy timeout.
    fn sql(&self, sql: &str) -> String {
        self.scratch.ok(&format!("sqlite3 {DB} \"{sql}\"")).trim().to_owned()
    }

    fn paused(&self, work: impl FnOnce()) {
        self.capture.signal(Signal::STOP);
        let threads = "cat /proc/$(cat pid)/task/*/stat | cut -d' ' -f3 | sort -u";
        wait_until("capture has stopped", || self.scratch.run(threads).stdout == "T\n");
        work();
        self.capture.signal(Signal::CONT);
    }

    fn status(&self) -> Value {
        self.scratch.json("jlogsql sync; jlogsql show --json")["databases"][0].clone()
    }

    /// The transactions after the base, and how many of them are catch-ups.
    fn counts(&self) -> (u64, u64) {
        let status = self.status();
        (status["last_seq"].as_u64().unwrap() - 1, status["catch_ups"].as_u64().unwrap())
    }

    /// The sum of `v` in a copy from the journal.
    fn journaled(&self) -> String {
        self.scratch.ok("jlogsql sync; jlogdup input set=archive output set=database rename=live,copy");
        self.scratch.query("copy/app.db", "SELECT sum(v) FROM t")
    }

    fn log_bytes(&self) -> u64 {
        self.scratch.path("live/app.db-wal").metadata().unwrap().len()
    }

    fn read_bytes(&self) -> u64 {
        self.scratch.ok("awk '/^rchar/ {printf \"%s\", $2}' /proc/$(cat pid)/io").parse().unwrap()
    }
}

fn bumps(count: usize) -> String {
    (1..=count)
        .map(|id| format!("UPDATE t SET v=v+1 WHERE id={}", id * 37 % 10_000 + 1))
        .collect::<Vec<_>>()
        .join(";\n")
}

/// Two updates, with pages between them that are written to the log twice and then rolled back.
fn bare_commit() -> String {
    let undone = "SAVEPOINT s;\nINSERT INTO log SELECT zeroblob(3000) FROM t LIMIT 300;\n\
        UPDATE log SET x=randomblob(3000) WHERE rowid>150;\nROLLBACK TO s";
    format!("BEGIN;\n{0};\n{undone};\n{0};\nCOMMIT", bumps(1))
}

#[test]
fn a_file_that_is_replaced_after_a_commit_stays_sound() {
    let site = Site::new("");
    for (round, replace) in ["mv new.db", "cp new.db"].into_iter().enumerate() {
        site.scratch.ok(&format!("cp {DB} new.db; sqlite3 new.db 'UPDATE t SET v=2+{round}; VACUUM'"));
        site.paused(|| {
            site.scratch.ok(&format!("sqlite3 {DB} 'DELETE FROM t WHERE id%3=0'; {replace} {DB}"));
            assert_eq!(site.sql("UPDATE t SET v=0 WHERE id=1; PRAGMA integrity_check"), "ok");
        });
        assert_eq!(site.journaled(), (9999 * (2 + round)).to_string());
        assert_eq!(site.counts(), (2 * round as u64 + 2, round as u64 + 1), "the commit before it is apart");
    }
}

#[test]
fn the_application_gets_the_mode_that_it_asks_for() {
    let site = Site::new("");
    let modes = [
        ("journal_mode=DELETE", "rollback"),
        ("journal_mode=TRUNCATE", "rollback"),
        ("journal_mode=PERSIST", "rollback"),
        ("journal_mode=MEMORY", "rollback"),
        ("locking_mode=EXCLUSIVE", "rollback"),
        ("locking_mode=EXCLUSIVE;\nPRAGMA journal_mode=WAL", "exclusive"),
        ("journal_mode=WAL", "wal"),
    ];
    for (round, (pragma, mode)) in (1..).zip(modes) {
        let mut app = site.connect();
        app.sql(&format!("PRAGMA {pragma};\n{}", bumps(5)));
        assert_eq!(site.journaled(), (5 * round).to_string(), "{pragma}");
        let says_merged = site.scratch.ok("jlogsql show; jlogstatus -a").matches("commits may be merged").count();
        assert_eq!((site.status()["mode"].as_str().unwrap(), says_merged), (mode, if mode == "wal" { 0 } else { 2 }));
        site.scratch.ok("jlogmonitor --once");
    }
}

#[test]
fn an_enrolment_may_keep_the_mode() {
    let site = Site::new("--keep-mode");
    assert_eq!(site.sql("UPDATE t SET v=1 WHERE id=1; PRAGMA journal_mode"), "delete");
    assert_eq!(site.journaled(), "1");
    assert_eq!(site.scratch.ok("ls live"), "app.db\n");
    site.scratch.ok("touch live/empty.db; jlogsql add --keep-mode live/empty.db; test ! -s live/empty.db");
    site.scratch.ok("sqlite3 live/empty.db 'PRAGMA page_size=512; CREATE TABLE t(a); INSERT INTO t VALUES(1)'");
    site.journaled();
    site.scratch.assert_same("copy/empty.db", "live/empty.db");
}

#[test]
fn an_unfinished_write_is_never_journaled() {
    for pragma in ["journal_mode=DELETE", "journal_mode=PERSIST", "locking_mode=EXCLUSIVE"] {
        let site = Site::new("--keep-mode");
        let mut app = site.connect();
        site.paused(|| app.sql(&format!("PRAGMA {pragma};\n{};\n{SPILL}", bumps(3))));
        assert_eq!(site.journaled(), "3", "{pragma}, while it is open");
        app.sql("COMMIT");
        assert_eq!(site.journaled(), "10003", "{pragma}, after its commit");
        site.paused(|| {
            app.sql(&format!("{};\n{SPILL}", bumps(1)));
            app.kill();
        });
        assert_eq!(site.journaled(), "10004", "{pragma}, with a hot journal");
        assert_eq!(site.sql("SELECT sum(v) FROM t"), "10004");
        assert_eq!(site.counts().0, 3);
    }
}

#[test]
fn a_journal_that_was_rolled_back_stands_for_no_commit() {
    let site = Site::new("--keep-mode");
    for mode in ["PERSIST", "TRUNCATE", "MEMORY"] {
        let mut app = site.connect();
        app.sql("PRAGMA cache_size=10;\nBEGIN;\nUPDATE t SET pad=zeroblob(300) WHERE id<2000");
        app.kill();
        site.status();
        site.paused(|| drop(site.sql(&format!("PRAGMA journal_mode={mode}; INSERT INTO log VALUES(1)"))));
        site.journaled();
        site.scratch.assert_same("copy/app.db", DB);
    }
}

#[test]
fn a_file_that_shrinks_under_an_exclusive_lock_is_read() {
    let site = Site::new("--keep-mode");
    let mut app = site.connect();
    app.sql("PRAGMA locking_mode=EXCLUSIVE;\nUPDATE t SET v=1;\nDELETE FROM t WHERE id>7;\nVACUUM");
    site.scratch.ok("touch -d '1 minute ago' live/app.db-journal");
    assert_eq!(site.journaled(), "7");
}

#[test]
fn a_write_that_leaves_no_trace_is_waited_for_and_reported() {
    let site = Site::new("--keep-mode");
    let mut app = site.connect();
    app.sql(&format!("PRAGMA journal_mode=MEMORY;\n{SPILL}"));
    site.scratch.fails(1, "keeps no journal on disk", "jlogsql sync");
    app.sql("ROLLBACK");
    assert_eq!(site.counts(), (0, 0));
}

#[test]
fn rollback_journals_spare_reading_the_whole_file() {
    let site = Site::new("--keep-mode");
    let mut app = site.connect();
    // Pages that come back from the freelist are in no journal.
    app.sql("DELETE FROM t WHERE id>9900");
    site.status();
    let (rounds, before_bytes) = (20, site.read_bytes());
    for id in 9901..9901 + rounds {
        // The transaction stays open until capture has had time to open its journal.
        app.sql(&format!("BEGIN;\nINSERT INTO t VALUES({id}, 1, randomblob(5000))"));
        site.status();
        app.sql("COMMIT");
        site.status();
    }
    assert!(site.read_bytes() - before_bytes < rounds * site.scratch.read(DB).len() as u64 / 4);
    site.journaled();
    site.scratch.assert_same("copy/app.db", DB);
}

#[test]
fn frames_without_checksums_are_commits() {
    let site = Site::new("");
    let mut app = site.connect();
    let bare_commit = bare_commit();
    app.sql(&format!("PRAGMA cache_size=20;\n{bare_commit}"));
    let log = site.scratch.read("live/app.db-wal");
    if !log[32..].chunks(24 + 4096).any(|frame| frame[4..8] != [0; 4] && frame[8..24] == [0; 16]) {
        skipped_anywhere("frames without checksums, which the system's SQLite does not write");
    }
    assert_eq!(site.counts(), (1, 0));
    site.scratch.ok("jlogsql stop");
    app.sql(&format!("{};\n{bare_commit}", bumps(2)));
    assert_eq!((site.journaled().as_str(), site.counts()), ("6", (4, 0)));
}

#[test]
fn a_log_with_such_frames_is_left_to_the_applications_checkpoints() {
    let site = Site::new("");
    let mut app = site.connect();
    app.sql(&format!("PRAGMA wal_autocheckpoint=600;\nPRAGMA cache_size=20;\n{}", bare_commit()));
    site.status();
    app.sql(&bumps(900));
    app.kill();
    assert_eq!(site.sql("SELECT sum(v) > 590 FROM t"), "1", "SQLite's recovery drops what follows a bare frame");
}

#[test]
fn missed_connections_are_counted_and_holding_open_prevents_them() {
    let site = Site::new("");
    let three_connections = || (0..3).for_each(|_| drop(site.sql(&bumps(1))));
    for round in 1..=5 {
        site.paused(three_connections);
        assert_eq!(site.counts(), (2 * round, round), "the first is seen, and the other two are one catch-up");
    }
    assert!(site.scratch.ok("jlogsql show").contains("--hold-open"));
    assert!(site.scratch.ok("jlogstatus --prometheus").contains("app.db\"} 5\n"));
    site.scratch.ok(&format!("jlogsql add --hold-open {DB}"));
    site.paused(three_connections);
    assert_eq!((site.journaled().as_str(), site.counts()), ("18", (13, 5)));
    wait_until("the file is whole again", || site.log_bytes() == 0);
}

#[test]
fn a_log_that_outlives_its_connections_is_followed() {
    let site = Site::new("");
    let connect_and = |limit: i32, last: &str| {
        let pragmas = format!("'.filectrl persist_wal 1' 'PRAGMA journal_size_limit={limit}'");
        site.scratch.ok(&format!("sqlite3 {DB} {pragmas} '{}' {last}", bumps(2)));
    };
    let connect = |limit: i32| connect_and(limit, "");
    connect_and(-1, "'.shell jlogsql sync'");
    site.paused(|| (0..2).for_each(|_| connect(-1)));
    assert_eq!(site.counts(), (6, 0));
    // The last close now empties the log.
    site.paused(|| (0..3).for_each(|_| connect(0)));
    assert_eq!(site.journaled(), "12");
    site.paused(|| {
        connect(0);
        site.sql(&bumps(1));
    });
    assert_eq!(site.journaled(), "15");
}

#[test]
fn a_killed_application_loses_no_commit() {
    let site = Site::new("");
    site.paused(|| {
        for _ in 0..2 {
            let mut app = site.connect();
            app.sql(&format!("{};\n{SPILL}", bumps(3)));
            app.kill();
        }
    });
    assert_eq!((site.journaled().as_str(), site.counts()), ("6", (6, 0)));
}

#[test]
fn checkpoints_that_wait_succeed_even_while_the_journal_is_suspended() {
    let site = Site::new("");
    // It is one connection, since one that checkpoints and closes before capture has looked is taken for a miss.
    let twice = |mode| format!("{}; PRAGMA wal_checkpoint({mode});\n", bumps(3)).repeat(2);
    let round = ["FULL", "RESTART", "TRUNCATE"].map(twice).concat();
    let (suspend, resume) = (".shell jlogadmin -a suspend", ".shell jlogadmin -a active && jlogsql sync");
    site.scratch.write("script", format!(".timeout 100000\n{round}{suspend}\n{round}{resume}\n"));
    let said = site.scratch.ok(&format!("sqlite3 {DB} < script"));
    assert_eq!(said.lines().filter(|line| line.starts_with("0|")).count(), 12, "{said}");
    assert_eq!((site.journaled().as_str(), site.counts()), ("36", (36, 0)));
}

#[test]
fn readers_may_take_every_read_mark() {
    let site = Site::new("");
    let mut app = site.connect();
    let mut readers: Vec<_> = (0..6).map(|_| site.connect()).collect();
    for reader in &mut readers {
        app.sql(&bumps(1));
        reader.sql("BEGIN;\nSELECT sum(v) FROM t");
    }
    app.sql(&bumps(4));
    assert_eq!(site.counts(), (10, 0));
    readers.iter_mut().for_each(|reader| reader.sql("COMMIT"));
    assert_eq!(site.sql("PRAGMA busy_timeout=100000; PRAGMA wal_checkpoint(TRUNCATE)"), "100000\n0|0|0");
}

#[test]
fn the_log_of_an_application_that_never_checkpoints_starts_again() {
    for options in ["", "--lock-writers"] {
        let site = Site::new(options);
        let mut app = App::start(&site.scratch, DB, 0);
        app.sql("PRAGMA wal_autocheckpoint=0;\nPRAGMA synchronous=OFF;\nUPDATE t SET v=v+1 WHERE id=1");
        let generation = || site.scratch.ok("head -c 20 live/app.db-wal | od -x");
        let (first, mut commits) = (generation(), 1);
        wait_until("the log starts again", || {
            app.sql(&bumps(1000));
            commits += 1000;
            // Without the option, it takes a pause.
            if options.is_empty() {
                site.status();
                std::thread::sleep(std::time::Duration::from_millis(50));
            }
            generation() != first
        });
        assert_eq!(site.counts(), (commits, 0), "{options}");
    }
}

#[test]
fn a_log_under_another_name_is_reported_until_its_commits_arrive() {
    let site = Site::new("");
    site.scratch.ok(&format!("ln {DB} other.db"));
    let mut app = App::start(&site.scratch, "other.db", 0);
    app.sql(&bumps(2));
    site.scratch.fails(1, "mount the folder instead", "jlogsql sync");
    site.scratch.fails(16, "", "jlogmonitor --once");
    drop(app);
    assert_eq!(site.journaled(), "2");
    site.scratch.ok("jlogmonitor --once");
}

#[test]
fn empty_companions_follow_the_databases_owner_and_mode() {
    let site = Site::new("");
    let owner = if rustix::process::geteuid().is_root() { "1:1" } else { "$(id -u)" };
    site.scratch.ok(&format!("chmod 640 {DB}; chown {owner} {DB}; jlogsql sync"));
    let styles = "stat -c '%a %u %g' live/app.db live/app.db-wal live/app.db-shm | uniq | wc -l";
    assert_eq!(site.scratch.ok(styles), "1\n");
    site.sql(&bumps(1));
    assert_eq!(site.scratch.ok(&format!("jlogsql sync; {styles}")), "1\n");
    assert_eq!(site.scratch.ok(&format!("jlogsql remove {DB}; ls live")), "app.db\n");
}

#[test]
fn without_inotify_nothing_is_lost() {
    let wrapper = "unshare -Ur sh -c 'echo 0 >/proc/sys/user/max_inotify_instances && exec \"$@\"' sh";
    if Scratch::empty().run(&format!("{wrapper} true")).code != Some(0) {
        return skipped("capture without inotify, which needs a user namespace");
    }
    let site = Site::under("", wrapper);
    for (round, pragma) in (1..).zip(["journal_mode=WAL", "journal_mode=DELETE", "journal_mode=WAL"]) {
        (0..5).for_each(|_| drop(site.sql(&format!("PRAGMA {pragma}; {}", bumps(2)))));
        assert_eq!(site.journaled(), (10 * round).to_string());
    }
}
