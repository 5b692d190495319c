//! Standbys that are kept by pages, and copies that turn to them.

use rustix::process::Signal;

use super::{COPY, DB, EXACT, big};
use crate::faults::Faults;
use crate::harness::{Scratch, seeds, skipped, wait_until};
use crate::sql::App;

const PLAIN: &str = "output set=database rename=live,copy";
const OWN_TABLES: &str = "SELECT count(*) FROM sqlite_schema WHERE name LIKE '_rollforward%'";

/// Reads without a busy timeout until `stop` exists. Each sum must be whole, and the index must agree with the table.
const READER: &str = "import os, sqlite3
db, reads = sqlite3.connect('copy/app.db', timeout=0, isolation_level=None), 0
print(db.execute('SELECT count(*) FROM big').fetchone(), flush=True)
while not os.path.exists('stop'):
    db.execute('BEGIN')
    assert db.execute('SELECT sum(n) FROM big NOT INDEXED').fetchone() == (0,)
    assert db.execute('SELECT sum(n) FROM big INDEXED BY by_n WHERE n NOT NULL').fetchone() == (0,)
    db.execute('COMMIT')
    reads += 1
assert reads > 0 and db.execute('PRAGMA integrity_check').fetchone() == ('ok',)";

fn transfers(app: &mut App, first: u32, count: u32) {
    let transfer = |round: u32| {
        let (payer, payee) = (round * 7 % 1000 + 1, round * 13 % 1000 + 1001);
        format!(
            "UPDATE big SET n=n+iif(id={payer}, -1, 1), pad=randomblob({}) WHERE id IN ({payer}, {payee})",
            round % 9000
        )
    };
    app.sql(&(first..first + count).map(transfer).collect::<Vec<_>>().join(";\n"));
}

fn bank(scratch: &Scratch) -> App {
    let mut app = App::start(scratch, DB, 0);
    app.sql(&format!("PRAGMA synchronous=OFF;\n{};\nCREATE INDEX by_n ON big(n)", big(2000)));
    scratch.ok(&format!("jlogsql add {DB}"));
    app
}

#[test]
fn readers_see_whole_transactions_throughout_even_while_rows_give_way_to_pages() {
    let scratch = Scratch::new();
    let (mut app, _capture) = (bank(&scratch), scratch.capture());
    transfers(&mut app, 0, 50);
    scratch.ok(&format!("jlogsql sync; jlogdup input set=archive {PLAIN}"));
    scratch.write("reader.py", READER);
    let reader = scratch.start("python3 reader.py");
    wait_until("the reader has begun", || !reader.stdout().is_empty());
    let follower = scratch.start(&format!("exec jlogdup input set=archive terminate=wait {EXACT}"));
    for round in 0..6 {
        transfers(&mut app, 1000 * round, 700);
        app.sql(["VACUUM", "CREATE TABLE more AS SELECT * FROM big", "DROP TABLE more"][round as usize % 3]);
        if round == 3 {
            scratch.ok(&format!("jlogsql remove {DB}; sqlite3 -cmd '.timeout 60000' {DB} VACUUM; jlogsql add {DB}"));
        }
    }
    scratch.await_exact_standby(COPY);
    scratch.write("stop", "");
    reader.succeeds();
    follower.stop();
    assert_eq!(scratch.query(COPY, OWN_TABLES), "0");
}

#[test]
fn a_standby_that_is_killed_goes_on_exactly_once() {
    let scratch = Scratch::new();
    let (mut app, capture) = (bank(&scratch), scratch.capture());
    for seed in seeds(12) {
        let follower = scratch.start(&format!("exec jlogdup input set=archive terminate=wait {EXACT}"));
        transfers(&mut app, 300 * seed as u32, fastrand::Rng::with_seed(seed).u32(1..300));
        follower.signal(Signal::KILL);
        follower.wait();
        if scratch.path(COPY).exists() {
            assert_eq!(scratch.ok(&format!("sqlite3 {COPY} 'SELECT sum(n) FROM big; PRAGMA quick_check'")), "0\nok\n");
        }
    }
    // A running capture may still be adding the pieces of a snapshot, which the last transfer would count.
    capture.stop();
    scratch.ok(&format!("jlogsql sync; jlogdup input set=archive {EXACT}"));
    scratch.assert_exact_standby(COPY);
    scratch.fails(0, "OUTPUT: 0 records", &format!("jlogdup input set=archive {EXACT}"));
}

#[test]
fn a_power_cut_at_any_sync_leaves_a_whole_copy_that_goes_on() {
    for start in ["", PLAIN, EXACT] {
        let scratch = Scratch::new();
        let mut app = scratch.enrolled();
        if !start.is_empty() {
            scratch.ok(&format!("jlogdup input set=archive {start}"));
        }
        let mut states = vec![scratch.dump(DB)];
        for sql in [&big(20), "UPDATE big SET n=1;\nDELETE FROM t"] {
            app.sql(&format!("BEGIN;\n{sql};\nCOMMIT"));
            scratch.ok("jlogsql sync");
            states.push(scratch.dump(DB));
        }
        drop(app);
        scratch.ok("mkdir -p copy; cp -a copy before; for end in 2 3; do jlogdup input set=archive end=seq:$end output set=stdout > $end; done");
        let transfer = format!("for end in 2 3; do at far jlogdup input set=stdin {EXACT} < $end; done");
        for cut in 1.. {
            scratch.ok("rm -rf copy far; cp -a before copy");
            let faults = Faults::with_power_cut(&scratch, cut / 3 + 1);
            scratch.run(&transfer);
            if !faults.is_cut() {
                assert!(cut > 12);
                break;
            }
            faults.crash(&mut fastrand::Rng::with_seed(cut));
            assert!(!scratch.path(COPY).exists() || states.contains(&scratch.dump(COPY)), "{start}, cut {cut}");
            scratch.ok(&format!("jlogdup input set=archive {EXACT}"));
            scratch.assert_exact_standby(COPY);
        }
    }
}

#[test]
fn the_checksum_says_which_position_holds() {
    let scratch = Scratch::new();
    let mut app = scratch.enrolled();
    let copy = format!("jlogsql sync; jlogdup input set=archive {EXACT}");
    scratch.ok(&format!("{copy}; cp {COPY} earlier.db"));
    app.sql("INSERT INTO t VALUES(3, 'three')");
    // As after a crash between the new position and its pages.
    scratch.ok(&format!("{copy}; cp earlier.db {COPY}"));
    scratch.fails(0, "OUTPUT: 1 records", &copy);
    scratch.assert_exact_standby(COPY);
    scratch.ok(&format!("sqlite3 {COPY} \"UPDATE t SET v='mine' WHERE id=1\""));
    scratch.fails(8, "changed by something else", &copy);
    assert_eq!(scratch.query(COPY, "SELECT v FROM t WHERE id=1"), "'mine'");
}

#[test]
fn a_write_beside_a_running_standby_is_a_fork() {
    let scratch = Scratch::new();
    let (mut app, _capture) = (scratch.enrolled(), scratch.capture());
    let follower = scratch.start(&format!("exec jlogdup input set=archive terminate=wait {EXACT}"));
    scratch.await_exact_standby(COPY);
    app.sql("INSERT INTO t VALUES(3, 'three')");
    scratch.await_exact_standby(COPY);
    scratch.ok(&format!("sqlite3 -cmd '.timeout 60000' {COPY} 'PRAGMA wal_checkpoint(TRUNCATE)'"));
    app.sql("INSERT INTO t VALUES(4, 'four')");
    scratch.await_exact_standby(COPY);
    scratch.ok(&format!("sqlite3 -cmd '.timeout 60000' {COPY} 'CREATE TABLE mine(a)'"));
    app.sql("INSERT INTO t VALUES(5, 'five')");
    follower.fails(8, "changed by something else");
}

#[test]
fn a_new_page_size_journal_mode_and_a_large_commit_arrive() {
    let scratch = Scratch::new();
    let mut app = scratch.enrolled();
    let steps = [
        "PRAGMA journal_mode=DELETE;\nDELETE FROM t",
        "PRAGMA page_size=512;\nVACUUM",
        &big(40_000),
        "UPDATE big SET n=1",
    ];
    for sql in ["SELECT * FROM t"].into_iter().chain(steps) {
        app.sql(sql);
        scratch.ok(&format!("jlogsql sync; jlogdup input set=archive {EXACT}"));
        scratch.assert_exact_standby(COPY);
        assert_eq!(scratch.query(COPY, "PRAGMA journal_mode"), "'wal'");
    }
    assert_eq!(scratch.query(COPY, "PRAGMA page_size"), "512");
}

#[test]
fn pages_pass_a_rename_a_relay_and_a_choice_of_paths_but_no_other_filter() {
    let scratch = Scratch::new();
    let mut app = scratch.enrolled();
    app.sql("CREATE TABLE secrets(a);\nINSERT INTO secrets VALUES('a known value');\nINSERT INTO t VALUES(3, 3)");
    let send =
        format!("jlogsql sync; jlogdup input set=archive where='PATH EQ \"{DB}\"' output set=stdout rename=live,sent");
    scratch.ok(&format!("at relay jlogadmin --init; {send} | at relay jlogdup input set=stdin output set=logset"));
    scratch.ok("at relay jlogdup input set=archive output set=database exact=true rename=sent,copy");
    scratch.assert_exact_standby(COPY);
    scratch.ok("at relay rollforward restore sent/app.db -o got.db");
    scratch.assert_exact("got.db");

    let filtered = "jlogdup input set=archive where='TABLE NE \"secrets\"'";
    scratch.ok(&format!("{filtered} output set=stdout > stream; ! grep 'known value' stream"));
    scratch.fails(2, "where= may test only PATH", &format!("{filtered} {EXACT}"));
    scratch.fails(5, "no snapshot", "jlogdup input set=stdin output set=database exact=true rename=live,none < stream");
}

#[test]
fn a_copy_that_needs_an_earlier_snapshot_asks_for_it() {
    for input in ["journal", "pipe", "socket"] {
        let scratch = Scratch::new();
        drop(bank(&scratch));
        let copy = |end: &str| match input {
            "journal" => scratch.run(&format!("jlogdup input set=archive {end} {PLAIN}")),
            "pipe" => scratch.run(&format!(
                "jlogdup input set=archive {end} output set=stdout | at far jlogdup input set=stdin {PLAIN}"
            )),
            _ => {
                scratch.share_key("far");
                let listener = scratch.listen("far", PLAIN);
                scratch.run(&format!(
                    "jlogdup input set=archive {end} output set=socket hostname=127.0.0.1 port={}",
                    listener.port()
                ))
            }
        };
        assert_eq!(copy("").code, Some(0));
        // The transfer ends before the snapshot that starts with this commit is whole.
        scratch.with_extensions(DB, "CREATE INDEX odd ON big(n COLLATE backwards)");
        let mut outcome = copy("end=seq:2");
        if input == "pipe" {
            assert!(outcome.code == Some(5) && outcome.stderr.contains("send again"), "{}", outcome.stderr);
            outcome = copy("end=seq:2");
        }
        assert_eq!(outcome.code, Some(0), "{input}: {}", outcome.stderr);
        scratch.assert_exact_standby(COPY);
    }
}

#[test]
fn turning_to_pages_spares_a_table_that_only_the_copy_has() {
    let scratch = Scratch::new();
    drop(scratch.enrolled());
    scratch.ok(&format!("jlogdup input set=archive {PLAIN}; sqlite3 {COPY} 'CREATE TABLE reports(a)'"));
    scratch.with_extensions(DB, "ALTER TABLE t RENAME TO u;\nCREATE INDEX odd ON u(v COLLATE backwards)");
    scratch.fails(8, "its table reports is not in the source", &format!("jlogdup input set=archive {PLAIN}"));
    scratch.ok(&format!("sqlite3 {COPY} 'DROP TABLE reports'; jlogdup input set=archive {PLAIN}"));
    scratch.assert_exact_standby(COPY);
}

#[test]
fn one_databases_trouble_leaves_the_others_going() {
    let scratch = Scratch::new();
    let (mut app, mut other) = (scratch.enrolled(), App::start(&scratch, "live/other.db", 0));
    other.sql("CREATE TABLE o(a)");
    scratch.ok(&format!("jlogsql add live/other.db; jlogdup input set=archive {EXACT}"));
    scratch.ok("sqlite3 copy/other.db 'INSERT INTO o VALUES(0)'");
    let _capture = scratch.capture();
    other.sql("INSERT INTO o VALUES(1)");
    scratch.ok("jlogsql sync");
    app.sql("INSERT INTO t VALUES(3, 3)");
    scratch.fails(8, "other.db", &format!("jlogsql sync; jlogdup input set=archive {EXACT}"));
    scratch.assert_exact_standby(COPY);

    let follower = scratch.start(&format!("exec jlogdup input set=archive terminate=wait {EXACT}"));
    follower.wait_for("the other databases go on");
    app.sql("INSERT INTO t VALUES(4, 4)");
    scratch.await_exact_standby(COPY);
    wait_until("the monitor tells", || scratch.run("jlogmonitor --once 2>&1").stdout.contains("other.db"));
    follower.signal(Signal::TERM);
    follower.fails(8, "other.db");
}

#[test]
fn copies_become_no_more_readable_than_their_source() {
    let scratch = Scratch::new();
    drop(scratch.enrolled());
    let copy =
        |terms: &str, name: &str| format!("jlogdup input set=archive output set=database {terms} rename=live,{name}");
    let copies = [copy("exact=true", "exact"), copy("", "rows"), copy("", "turned")].join("; ");
    scratch.ok(&format!("chmod 644 {DB}; jlogsql sync; {copies}; chmod 600 {DB}; jlogsql sync"));
    scratch.ok(&format!("{}; {copies}; {}", copy("exact=true", "turned"), copy("", "fresh")));
    assert_eq!(scratch.ok("stat -c %a {exact,rows,turned,fresh}/app.db"), "600\n".repeat(4));
}

#[test]
fn a_copy_that_is_removed_under_a_follower_is_reported() {
    for output in [PLAIN, EXACT] {
        let scratch = Scratch::new();
        let (mut app, _capture) = (scratch.enrolled(), scratch.capture());
        scratch.ok(&format!("jlogdup input set=archive {output}"));
        let follower = scratch.start(&format!("exec jlogdup input set=archive terminate=wait {output}"));
        app.sql("INSERT INTO t VALUES(3, 3)");
        wait_until("it follows", || scratch.query(COPY, "SELECT count(*) FROM t") == "3");
        scratch.ok("rm copy/app.db*");
        app.sql("INSERT INTO t VALUES(4, 4)");
        follower.fails(1, "removed or replaced");
    }
}

#[test]
fn a_new_page_size_needs_the_connections_to_be_closed() {
    let scratch = Scratch::new();
    let (mut app, copy) = (scratch.enrolled(), format!("jlogsql sync; jlogdup input set=archive {EXACT}"));
    scratch.ok(&copy);
    let mut reader = App::start(&scratch, COPY, 0);
    reader.sql("SELECT * FROM t");
    app.sql("SELECT * FROM t;\nPRAGMA journal_mode=DELETE;\nPRAGMA page_size=512;\nVACUUM");
    scratch.fails(1, "close every connection", &copy);
    drop(reader);
    scratch.ok(&copy);
    scratch.assert_exact_standby(COPY);
}

#[test]
fn a_transaction_without_pages_is_bridged_by_the_next_snapshot() {
    for (output, code, cause) in [(EXACT, 5, "no whole snapshot"), (PLAIN, 11, "no such collation")] {
        let scratch = Scratch::new();
        drop(scratch.enrolled());
        scratch.ok(&format!("jlogdup input set=archive {output}"));
        scratch.with_extensions(DB, "CREATE INDEX odd ON t(v COLLATE backwards)");
        let send = "jlogsql sync; jlogdup input set=archive where='TABLE NE \"none\"' output set=stdout";
        scratch.fails(code, cause, &format!("{send} | jlogdup input set=stdin {output}"));
        scratch.ok("printf x | dd of=$(echo home/mirrors/*/pages) bs=1 seek=5000 conv=notrunc; jlogsql sync");
        let (rows, pages) = ("end=seq:2 where='TABLE NE \"none\"'", "start=seq:3");
        let streams =
            [rows, pages].map(|part| format!("jlogdup input set=archive {part} output set=stdout")).join("; ");
        scratch.ok(&format!("({streams}) | jlogdup input set=stdin {output}"));
        scratch.assert_exact_standby(COPY);
    }
}

#[test]
fn a_promotion_with_a_copy_in_trouble_makes_its_missing_commits_a_fork() {
    let scratch = Scratch::new();
    let (mut app, mut other) = (scratch.enrolled(), App::start(&scratch, "live/other.db", 0));
    other.sql("CREATE TABLE o(a)");
    let copy =
        format!("jlogsql sync; jlogdup input set=archive output set=stdout | at far jlogdup input set=stdin {EXACT}");
    scratch.ok(&format!("jlogsql add live/other.db; {copy}; sqlite3 copy/other.db 'PRAGMA user_version=1'"));
    other.sql("INSERT INTO o VALUES('precious')");
    scratch.ok("jlogsql sync");
    app.sql("INSERT INTO t VALUES(3, 3)");
    scratch.fails(8, "other.db", &copy);
    drop((app, other));
    let said = scratch.fails(0, "other.db lacks commits", "at far jlogadmin --promote; jlogadmin --demote").stderr;
    assert!(said.contains("changed or damaged") && said.contains("start=seq:3"), "{said}");
    let back = "at far jlogdup input set=archive output set=stdout | jlogdup input set=stdin output set=database exact=true rename=copy,live";
    scratch.fails(8, "never got", back);
    assert_eq!(scratch.query("live/other.db", "SELECT a FROM o"), "'precious'");
}

#[test]
fn a_user_who_may_only_read_can_read_beside_a_follower() {
    if !rustix::process::geteuid().is_root() {
        return skipped("reading as another user, which needs root");
    }
    let scratch = Scratch::new();
    let (mut app, _capture) = (scratch.enrolled(), scratch.capture());
    scratch.ok(&format!("chmod 755 . live; chmod 644 {DB}; jlogsql sync; jlogdup input set=archive {EXACT}"));
    let _follower = scratch.start(&format!("exec jlogdup input set=archive terminate=wait {EXACT}"));
    app.sql("INSERT INTO t VALUES(3, 3)");
    let read = format!("setpriv --reuid 65534 --regid 65534 --clear-groups sqlite3 {COPY} 'SELECT count(*) FROM t'");
    wait_until("it reads the last commit", || scratch.run(&read).stdout == "3\n");
}

#[test]
fn a_database_outside_the_root_leaves_the_others_going() {
    let scratch = Scratch::new();
    scratch.ok("sqlite3 outside.db 'CREATE TABLE o(a)'; jlogsql add outside.db");
    drop(scratch.enrolled());
    scratch.fails(2, "outside root=", &format!("jlogdup input set=archive {EXACT} root=copy"));
    scratch.assert_exact_standby(COPY);
}

#[test]
fn a_standby_that_is_captured_in_its_turn_keeps_its_position_until_it_is_written() {
    let scratch = Scratch::new();
    let (mut app, _capture) = (scratch.enrolled(), scratch.capture());
    let copy =
        format!("jlogsql sync; jlogdup input set=archive output set=stdout | at far jlogdup input set=stdin {EXACT}");
    scratch.ok(&format!("{copy}; at far jlogadmin --init; at far jlogsql add {COPY}"));
    let far = scratch.start("JBCRELEASEDIR=$PWD/far exec jlogsql run");
    far.wait_for("capture is running");
    for id in 3..7 {
        app.sql(&format!("INSERT INTO t VALUES({id}, 0)"));
        scratch.ok(&format!("{copy}; at far jlogsql sync"));
    }
    scratch.ok(&format!("at far rollforward restore {COPY} -o got.db"));
    scratch.assert_exact("got.db");
    far.stop();
    scratch.ok(&format!(
        "sqlite3 {COPY} 'DELETE FROM t'; at far jlogsql sync; test ! -e copy/.app.db.rollforward-position"
    ));
}
