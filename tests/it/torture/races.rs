//! Capture racing applications that checkpoint in every mode, with the system's SQLite and the bundled one.

use std::time::Duration;

use super::campaign;
use crate::harness::Scratch;
use crate::sql::connect;

const MODES: [&str; 4] = ["PASSIVE", "FULL", "RESTART", "TRUNCATE"];
const COMMITS: u64 = 150;

/// A checkpoint that must wait for readers waits for capture too, so it is given little time.
fn script(writer: u64, random: &mut fastrand::Rng) -> Vec<String> {
    let commit = |number| {
        let size = random.choice([10, 500, 9000]).unwrap();
        let mode = random.choice(MODES).filter(|_| random.u8(..6) == 0);
        let checkpoint =
            mode.map(|mode| format!("PRAGMA busy_timeout=20; PRAGMA wal_checkpoint({mode});")).unwrap_or_default();
        format!(
            "PRAGMA busy_timeout=100000; PRAGMA wal_autocheckpoint=20; BEGIN IMMEDIATE; INSERT INTO t(v) VALUES('{writer} {number}');
            UPDATE t SET v=randomblob({size}) WHERE id={}; COMMIT; {checkpoint}\n",
            random.u8(1..3)
        )
    };
    (0..COMMITS).map(commit).collect()
}

#[test]
fn checkpointing_applications() {
    campaign("commits among checkpoints", 1, |_, random| {
        let scratch = Scratch::new();
        let (_app, capture) = (scratch.enrolled(), scratch.capture());
        let system = "python3 -c 'import sqlite3, sys; sqlite3.connect(\"live/app.db\", timeout=100).executescript(sys.stdin.read())'";
        let others = [0, 1].map(|writer| {
            scratch.write(&format!("script{writer}"), script(writer, random).concat());
            scratch.start(&format!("{system} < script{writer}"))
        });
        let bundled = connect(&scratch.path("live/app.db"));
        bundled.busy_timeout(Duration::from_secs(100)).unwrap();
        script(2, random).iter().for_each(|commit| bundled.execute_batch(commit).unwrap());
        others.into_iter().for_each(|other| drop(other.succeeds()));
        scratch.ok("jlogsql sync; jlogdup input set=archive output set=database rename=live,copy");
        scratch.assert_same("copy/app.db", "live/app.db");
        assert_eq!(scratch.last_seq(), 1 + 3 * COMMITS, "each commit is one transaction");
        assert!(!capture.stop().stderr.contains("app.db"), "capture had nothing to report");
        Some(3 * COMMITS)
    });
}
