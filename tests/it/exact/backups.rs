//! Backups that are rolled forward by pages, and databases that go back into service.

use super::{DB, EXACT};
use crate::harness::Scratch;

const MIGRATION: &str = "CREATE INDEX odd ON t(v COLLATE backwards);\nINSERT INTO t VALUES(3, 'three')";

#[test]
fn jrestore_rolls_forward_by_pages_and_seeds_an_exact_standby() {
    let scratch = Scratch::new();
    drop(scratch.enrolled());
    scratch.ok(&format!("echo $PWD/{DB} | jbackup -W -f backup"));
    scratch.with_extensions(DB, MIGRATION);
    scratch.ok("jrestore -f backup -W -G -c \"$PWD/live $PWD/copy\"");
    scratch.assert_exact("copy/app.db");
    scratch.with_extensions(DB, "DELETE FROM t WHERE id=1");
    scratch.ok(&format!("jlogdup input set=archive start=seq:{} {EXACT}", scratch.last_seq()));
    scratch.assert_exact_standby("copy/app.db");
}

#[test]
fn a_backup_whose_schema_cannot_be_read_seeds_a_standby() {
    let scratch = Scratch::new();
    drop(scratch.enrolled());
    scratch.with_extensions(
        DB,
        "CREATE TABLE n(a);\nPRAGMA writable_schema=ON;\nUPDATE sqlite_schema SET sql=sql || ' NEWER' WHERE name='n'",
    );
    scratch.ok(&format!("echo $PWD/{DB} | jbackup -W -f backup; jrestore -f backup -W -c \"$PWD/live $PWD/copy\""));
    scratch.with_extensions(DB, "PRAGMA writable_schema=ON;\nDELETE FROM t");
    scratch.ok("jlogdup input set=current output set=database rename=live,copy");
    scratch.assert_exact_standby("copy/app.db");
}

#[test]
fn a_backup_in_another_journal_mode_keeps_it() {
    let scratch = Scratch::new();
    scratch.ok(&format!(
        "sqlite3 {DB} 'CREATE TABLE t(id, v)'; jlogsql add --keep-mode {DB}; echo $PWD/{DB} | jbackup -f backup"
    ));
    scratch.with_extensions(DB, MIGRATION);
    scratch.ok("jrestore -f backup -G -c \"$PWD/live $PWD/copy\"");
    scratch.assert_exact("copy/app.db");
}

#[test]
fn dbrecov_recovers_by_pages() {
    let scratch = Scratch::new();
    drop(scratch.enrolled());
    scratch.ok(&format!("dbstore {DB} -f stored"));
    scratch.with_extensions(DB, MIGRATION);
    scratch.ok("mkdir copy; dbrestor copy/app.db -f stored; dbrecov -c 'RECOVER copy/app.db' -c RUN");
    scratch.assert_exact("copy/app.db");
    scratch.ok(&format!("dbutil PURGE {DB}; dbrestor {DB} -f stored; dbrecov -c 'RECOVER {DB}' -c RUN"));
    scratch.assert_exact("copy/app.db");
    assert_eq!(scratch.ok("ls -A live | grep -v 'db-'"), "app.db\n");
}

#[test]
fn a_database_that_goes_back_into_service_keeps_nothing_of_ours() {
    let ways = [
        "jlogdup input set=archive output set=database",
        "jlogdup input set=archive where='TABLE NE \"none\"' output set=database",
        "jrestore -f backup",
        "jrestore -f backup -W -G",
    ];
    for way in ways {
        let scratch = Scratch::new();
        drop(scratch.enrolled());
        scratch.ok(&format!("echo $PWD/{DB} | jbackup -W -f backup; rm live/*; {way}"));
        scratch.ok(&format!("sqlite3 {DB} 'INSERT INTO t VALUES(3, 3)'; jlogsql sync"));
        assert_eq!(scratch.ok(&format!("sqlite3 {DB} .tables; ls -A live")), "t\napp.db\n", "{way}");
    }
}
