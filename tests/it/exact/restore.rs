//! `rollforward restore`.

use super::{DB, big, planned};
use crate::harness::{Scratch, skipped};
use crate::sql::App;

#[test]
fn it_never_overwrites_unasked() {
    let scratch = Scratch::new();
    let mut app = scratch.enrolled();
    app.sql("INSERT INTO t VALUES(3, 'not journaled')");
    let restore = format!("rollforward restore {DB}");
    scratch.fails(1, "exists, and was left as it is", &restore);
    scratch.fails(0, "nothing is restored", &format!("{restore} --if-missing"));
    scratch.fails(1, "DATABASE IN USE", &format!("{restore} --force"));
    scratch.fails(2, "not a regular file", &format!("{restore} --force -o live"));
    scratch.fails(2, "does not name", &format!("{restore} -o new/"));
    app.kill();
    scratch.fails(0, "app.db.replaced-", &format!("{restore} --force"));
    assert_eq!(scratch.query(DB, "SELECT count(*) FROM t"), "2");
    assert_eq!(scratch.ok("sqlite3 live/app.db.replaced-*[0-9] 'SELECT count(*) FROM t'"), "3\n", "with its log");
}

#[test]
fn a_stale_log_is_set_aside_and_capture_goes_on() {
    let scratch = Scratch::new();
    let mut app = scratch.enrolled();
    app.sql("INSERT INTO t VALUES(3, 'three')");
    scratch.ok("jlogsql sync");
    app.sql("DELETE FROM t");
    app.kill();
    scratch.fails(0, "app.db-wal.orphan-", &format!("rm {DB}; rollforward restore {DB} --if-missing"));
    assert_eq!(scratch.query(DB, "SELECT count(*) FROM t"), "3");
    scratch.ok("jlogsql sync");
    assert_eq!(scratch.last_seq(), 2, "the restored file is what the journal has");
}

#[test]
fn the_file_gets_its_last_mode_and_its_owner() {
    let scratch = Scratch::new();
    drop(scratch.enrolled());
    let access = |options: &str| {
        scratch.ok(&format!(
            "jlogsql sync; rm -f got.db; rollforward restore {DB} -o got.db {options}; stat -c '%a %u' got.db"
        ))
    };
    let (first, user) = (access(""), rustix::process::geteuid().as_raw());
    scratch.ok(&format!("chmod 440 {DB}"));
    assert_eq!((access(""), access("--at seq:1")), (format!("440 {user}\n"), first));
    if user != 0 {
        return skipped("giving a file to another user, which needs root");
    }
    scratch.ok(&format!("chown 1234 {DB}"));
    assert_eq!(access(""), "440 1234\n");
    let lose = format!("chown 1234 live; chmod 710 live; chmod 640 {DB}; jlogsql sync; rm -r live");
    assert_eq!(scratch.ok(&format!("{lose}; rollforward restore {DB}; stat -c '%a %u' live")), "710 1234\n");
}

#[test]
fn an_encrypted_archive_alone_is_enough() {
    let scratch = Scratch::new();
    let mut app = scratch.enrolled();
    scratch.ok("jlogadmin --encrypt true");
    app.sql(&big(1200));
    scratch.ok("jlogsql remove live/app.db; jlogsql add live/app.db");
    app.sql("UPDATE t SET v='a known value'");
    scratch.ok("jlogsql sync; jlogdup input set=archive output set=archive location=far encrypt=true");
    scratch.ok("jlogadmin -l next; ! grep -r 'known value' far home/archive");
    for place in ["far", "home/archive"] {
        let restore = format!("at none rollforward restore {DB} --from {place} -o got.db");
        scratch.fails(10, "key", &restore);
        for key in ["ROLLFORWARD_KEY=$(cat home/config/site.key)", "ROLLFORWARD_KEYFILE=home/config/site.key"] {
            scratch.ok(&format!("{key} {restore}"));
            scratch.assert_exact("got.db");
            scratch.ok("rm got.db");
        }
        scratch.ok(&format!("{restore} --keyfile home/config/site.key; rm got.db; test ! -e none"));
    }
}

#[test]
fn a_point_is_a_number_or_a_time() {
    let scratch = Scratch::new();
    let mut app = scratch.enrolled();
    for id in 3..7 {
        app.sql(&format!("INSERT INTO t VALUES({id}, 0)"));
        scratch.ok(if id == 4 { "jlogsql sync; jlogadmin -l next" } else { "jlogsql sync" });
    }
    for seq in 1..=5 {
        let end = planned(&scratch, &format!("--at seq:{seq}"), "End");
        let time = end.strip_prefix(&format!("transaction {seq}, ")).unwrap();
        scratch.ok(&format!("rollforward restore {DB} --at {time} -o {seq}.db"));
        assert_eq!(scratch.query(&format!("{seq}.db"), "SELECT count(*) FROM t"), (seq + 1).to_string());
    }
    let restore = format!("rollforward restore {DB} -o got.db");
    scratch.fails(5, "ends at transaction 5, short of transaction 6", &format!("{restore} --at seq:6"));
    scratch.fails(5, "up to 2001", &format!("{restore} --at 2001-01-01T00:00:00Z"));
    scratch.fails(5, "/live/app.db", "rollforward restore other/app.db");
    scratch.fails(3, "--from", &format!("at none {restore}"));
    assert_eq!(scratch.ok("find . -name 'got.db*' -o -name 'planned.db*' -o -name other"), "");
}

#[test]
fn only_the_files_of_the_database_are_read_and_a_missing_one_is_a_gap() {
    let scratch = Scratch::new();
    let (mut app, mut other) = (scratch.enrolled(), App::start(&scratch, "live/other.db", 0));
    other.sql(&big(10));
    scratch.ok("jlogadmin -l next; jlogsql add live/other.db; jlogadmin -l next");
    app.sql("DELETE FROM t WHERE id=1");
    scratch.ok("jlogsql sync; jlogadmin -l next");
    other.sql("DELETE FROM big");
    scratch.ok("jlogsql sync; jlogadmin -l next");
    let files = scratch.ok("ls home/archive/*/*.jlog");
    let files: Vec<_> = files.lines().collect();
    // What follows the indexes of the other database's files is never looked at.
    scratch.ok(&format!("truncate -s -20 {} {}", files[1], files[3]));
    let restore = format!("at none rollforward restore {DB} --from home/archive -o got.db");
    scratch.ok(&restore);
    scratch.assert_exact("got.db");
    scratch.fails(5, "lacks transaction 3", &format!("rm got.db {}; {restore}", files[2]));
}

#[test]
fn any_schema_is_restored_and_copied() {
    let scratch = Scratch::new();
    drop(scratch.enrolled());
    scratch.ok("jlogdup input set=archive output set=database rename=live,plain");
    scratch.with_extensions(
        DB,
        "CREATE INDEX i ON t(v COLLATE backwards, twice(id));\n\
        CREATE TABLE k(a TEXT COLLATE backwards PRIMARY KEY, b AS (twice(a)) STORED, c) WITHOUT ROWID;\n\
        INSERT INTO k VALUES('x', 1), ('y', 2), ('z', 3);\nDELETE FROM k WHERE a='y'",
    );
    scratch.ok(&format!("rollforward restore {DB} -o got.db"));
    scratch.assert_exact("got.db");
    assert_eq!(scratch.with_extensions("got.db", "PRAGMA integrity_check;\nSELECT b FROM k"), "okzz xx");
    let future = "PRAGMA writable_schema=ON;\nUPDATE sqlite_schema SET sql=sql || ' FROM THE FUTURE' WHERE name='k'";
    scratch.with_extensions(DB, future);
    for copy in ["plain", "fresh"] {
        scratch.ok(&format!("jlogdup input set=archive output set=stdout | jlogdup input set=stdin output set=database rename=live,{copy}"));
        scratch.assert_exact_standby(&format!("{copy}/app.db"));
    }
}
