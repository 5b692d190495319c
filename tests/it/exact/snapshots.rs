//! When snapshots are taken, and what a damaged mirror leads to.

use super::{COPY, DB, EXACT, big, planned};
use crate::harness::{Scratch, wait_until};
use crate::sql::App;

fn enrolled_big(rows: u32) -> (Scratch, App) {
    let scratch = Scratch::empty();
    scratch.ok("jlogadmin --init --logset-size 4MiB; mkdir live");
    let mut app = App::start(&scratch, DB, 0);
    app.sql(&big(rows));
    scratch.ok(&format!("jlogsql add {DB}"));
    (scratch, app)
}

fn snapshot_start(scratch: &Scratch) -> u64 {
    planned(scratch, "", "Start").strip_prefix("the snapshot of transaction ").unwrap().parse().unwrap()
}

/// Commits that grow the database and shrink it again, all over.
fn rewrite(app: &mut App, rounds: u32) {
    for round in 0..rounds {
        app.sql(&format!("UPDATE big SET n=n+1, pad=randomblob({}) WHERE id%40={}", 600 + round % 7 * 150, round % 40));
        if round % 25 == 24 {
            app.sql("VACUUM");
        }
    }
}

#[test]
fn a_long_journal_gets_a_snapshot_between_its_commits() {
    let (scratch, mut app) = enrolled_big(5000);
    let capture = scratch.capture();
    rewrite(&mut app, 60);
    wait_until("there is a new snapshot", || snapshot_start(&scratch) > 1);
    capture.stop();
    scratch.ok("jlogsql sync; jlogadmin -l next");
    // The last snapshot is all that a restore or a new standby needs.
    let start = snapshot_start(&scratch);
    scratch.ok(&format!("jlogdup input set=archive start=seq:{start} {EXACT}"));
    scratch.assert_exact_standby(COPY);
    scratch.ok("jlogdup input set=archive output set=database rename=live,rows");
    scratch.assert_same("rows/app.db", DB);
    scratch.ok(&format!(
        "rm $(ls home/archive/*/*.jlog | head -n 1); at none rollforward restore {DB} --from home/archive -o got.db"
    ));
    scratch.assert_exact("got.db");
}

#[test]
fn a_snapshot_goes_on_after_a_crash() {
    let (scratch, app) = enrolled_big(20_000);
    drop(app);
    // With no archive to move full logsets to, capture stops in the middle of the snapshot.
    scratch.ok("jlogadmin -l next; jlogadmin -l next; jlogadmin -l next");
    let capture = scratch.capture();
    scratch.ok("mv home/archive away; touch home/archive");
    let mut app = App::start(&scratch, DB, 0);
    app.sql("PRAGMA writable_schema=ON;\nUPDATE sqlite_schema SET sql=replace(sql, 'n,', 'n COLLATE odd,')");
    capture.wait_for("cannot be archived");
    drop(capture);
    assert!((2..20).contains(&scratch.last_seq()));
    scratch.ok("rm home/archive; mv away home/archive; jlogsql sync");
    assert_eq!(snapshot_start(&scratch), 2);
    scratch.ok(&format!("rollforward restore {DB} -o got.db"));
    scratch.assert_exact("got.db");
}

#[test]
fn pruning_keeps_a_snapshot() {
    let (scratch, mut app) = enrolled_big(3000);
    let _capture = scratch.capture();
    scratch.ok("jlogadmin --keep 1s");
    wait_until("the first base is pruned", || {
        rewrite(&mut app, 1);
        scratch
            .ok("jlogsql sync; jlogadmin -l next; ls home/archive/*/")
            .lines()
            .all(|name| !name.starts_with("00000000000000000001-"))
    });
    scratch.ok(&format!("jlogadmin --keep 1d; jlogsql sync; rollforward restore {DB} -o got.db"));
    scratch.assert_exact("got.db");
    scratch.ok(&format!("jlogdup input set=archive {EXACT}"));
    scratch.assert_exact_standby(COPY);
    let first = &scratch.json("jlogstatus --json")["recoverable"]["first_seq"];
    scratch.fails(0, "its checksum agrees", &format!("rollforward restore {DB} -o earliest.db --at seq:{first}"));
    scratch.fails(5, "up to seq:1", &format!("rollforward restore {DB} -o first.db --at seq:1"));
}

#[test]
fn a_snapshot_for_pruning_does_not_call_for_the_next() {
    let (scratch, mut app) = enrolled_big(10_000);
    let round = || {
        scratch.ok("jlogsql sync; jlogadmin -l next; jlogsql sync");
        snapshot_start(&scratch)
    };
    scratch.ok("jlogadmin --keep 1ms");
    wait_until("there is a new snapshot", || {
        rewrite(&mut app, 1);
        round() > 1
    });
    let start = snapshot_start(&scratch);
    assert_eq!([round(), round(), round()], [start; 3]);
}

#[test]
fn a_damaged_mirror_gives_a_warning_and_a_snapshot_and_no_wrong_row() {
    for file in ["pages", "layer.*"] {
        let scratch = Scratch::new();
        let (mut app, capture) = (scratch.enrolled(), scratch.capture());
        if file != "pages" {
            app.sql("INSERT INTO t VALUES(3, 'three')");
        }
        scratch.ok(&format!("jlogsql sync; jlogdup input set=archive {EXACT}"));
        let (last, name) = (scratch.last_seq(), scratch.ok(&format!("grep -l one home/mirrors/*/{file}")));
        let place = scratch.read(name.trim()).windows(3).position(|bytes| bytes == b"one").unwrap();
        scratch.ok(&format!("printf O | dd of={} bs=1 seek={place} conv=notrunc", name.trim()));
        app.sql("UPDATE t SET v='dos' WHERE id=2");
        scratch.ok("jlogsql sync");
        assert!(capture.stop().stderr.contains("fails its checksum"), "{file}");
        let changes = scratch.ok(&format!("jloglist start=seq:{} --fields TYPE,KEY", last + 1));
        assert_eq!(changes.split_whitespace().collect::<Vec<_>>(), ["TYPE", "KEY", "UPDATE", "2"], "{file}");
        assert!(snapshot_start(&scratch) > last);
        scratch.ok(&format!("jlogdup input set=archive {EXACT}"));
        scratch.assert_exact_standby(COPY);
    }
}
