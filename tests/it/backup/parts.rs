//! Single records and tables, and databases that are not captured.

use super::assert_no_drafts;
use super::online::sql;
use crate::harness::Scratch;
use crate::ledger::assert_same_records;

#[test]
fn records_are_restored_by_key_and_journaled() {
    let scratch = Scratch::new();
    scratch.ok("create-file live/CUSTOMERS; create-file live/OTHER; jfile write live/OTHER SMITH1 x");
    scratch.ok(
        "for key in SMITH1 SMITH2 JONES; do jfile write live/CUSTOMERS $key old; done; find live | jbackup -W -f saved",
    );
    scratch.ok(
        "jfile delete live/CUSTOMERS SMITH1; for key in SMITH2 JONES; do jfile write live/CUSTOMERS $key new; done",
    );
    let records = |file: &str| scratch.ok(&format!("jfile dump {file} | cut -d'\"' -f4,8 | tr '\"' = | sort | xargs"));
    let restore = "jrestore -f saved -h'/CUSTOMERS$' -i'.*SMITH.*'";
    scratch.ok(&format!("{restore} -c 'live old'; {restore} -G -c 'live new'; test ! -e old/OTHER"));
    assert_eq!([records("old/CUSTOMERS"), records("new/CUSTOMERS")], ["SMITH1=old SMITH2=old\n", "SMITH2=new\n"]);
    scratch.fails(1, "1 record with another value", restore);
    scratch.ok(&format!("{restore} -U"));
    assert_eq!(records("live/CUSTOMERS"), "JONES=new SMITH1=old SMITH2=new\n");
    scratch.ok(&format!("{restore} -O; jlogdup input set=archive output set=database rename=live,copy"));
    assert_eq!(records("copy/CUSTOMERS"), "JONES=new SMITH1=old SMITH2=old\n");
    scratch.fails(14, "has a key that matches", "jrestore -f saved -i NOBODY");
    scratch.fails(14, "a key that matches 'NOBODY'", &format!("{restore} -i NOBODY"));
}

#[test]
fn record_files_keep_their_parameters_or_change_their_type() {
    let scratch = Scratch::new();
    scratch.ok("create-file live/hashed 7 SECURE=YES; create-file live/folder TYPE=DIR; mkdir live/folder/inner; echo x >live/folder/inner/f");
    scratch.ok("for file in hashed folder; do head -c 5000000 /dev/urandom | jfile write live/$file big; jfile write live/$file empty ''; done");
    scratch.ok("chmod 640 live/hashed live/folder/big; find live | jbackup -f saved; jrestore -f saved -c 'live same'");
    scratch.ok("jfile write same/folder extra x; jrestore -f saved -O -c 'live same'; cmp live/folder/inner/f same/folder/inner/f");
    assert_eq!(scratch.ok("stat -c %a same/hashed same/folder/big; jrscan -ab same/hashed | grep -c -e '^MODULO: *7' -e 'SECURE: *YES'"), "640\n640\n2\n");
    scratch.ok("jrestore -f saved -h . -Tdir -c 'live dirs'; jrestore -f saved -h . -T JR -c 'live jrs'; test -f dirs/hashed/big -a -f jrs/folder");
    for (folder, file) in
        ["same", "dirs", "jrs"].iter().flat_map(|folder| ["hashed", "folder"].map(|file| (folder, file)))
    {
        assert_same_records(&scratch, &format!("{folder}/{file}"), &format!("live/{file}"));
    }
    assert_no_drafts(&scratch);
    scratch.ok("printf XXXX | dd of=live/hashed bs=1 seek=2000000 conv=notrunc status=none");
    scratch.fails(6, "no backup was made", "find live | jbackup -f saved");
}

#[test]
fn a_database_with_a_log_is_saved_as_one_image() {
    let scratch = Scratch::empty();
    let program = "import sqlite3, sys, time; db = sqlite3.connect('live/app.db', isolation_level=None)
db.executescript('PRAGMA journal_mode=WAL; CREATE TABLE t(a); INSERT INTO t VALUES(1); BEGIN; INSERT INTO t VALUES(2)')
print('ready', file=sys.stderr, flush=True); time.sleep(600)";
    scratch.write("app.py", program);
    let app = scratch.start("mkdir live; exec python3 app.py");
    app.wait_for("ready");
    assert_eq!(scratch.ok("find live | jbackup -f saved; jrestore -f saved -c 'live out'; ls -A out"), "app.db\n");
    assert_eq!(sql(&scratch, "out/app.db", "SELECT * FROM t; PRAGMA journal_mode"), "1\nwal");

    // The log that the killed program leaves must not be taken for the restored file's.
    drop(app);
    scratch.ok("sqlite3 -cmd '.dbconfig no_ckpt_on_close on' live/app.db 'INSERT INTO t VALUES(3)'; test -s live/app.db-wal; jrestore -f saved -O");
    assert_eq!(sql(&scratch, "live/app.db", "SELECT * FROM t; PRAGMA integrity_check"), "1\nok");
}

#[test]
fn single_tables_come_back() {
    let scratch = Scratch::new();
    let schema = "CREATE TABLE parent(id INTEGER PRIMARY KEY AUTOINCREMENT, name, big AS (upper(name))); CREATE INDEX by_name ON parent(name);
        CREATE TABLE [a b](p REFERENCES parent ON DELETE CASCADE); CREATE TABLE audit(what); CREATE TABLE pairs(k PRIMARY KEY, v) WITHOUT ROWID;
        INSERT INTO parent(name) VALUES('x'), ('y'), ('gone'); DELETE FROM parent WHERE id=3; INSERT INTO [a b](rowid, p) VALUES(5, 1);
        INSERT INTO pairs VALUES(1, 2); CREATE TRIGGER noted AFTER INSERT ON parent BEGIN INSERT INTO audit VALUES(1); END";
    let ask = |statements: &str| sql(&scratch, "live/app.db", statements).replace('\n', " ");
    ask(schema);
    scratch.ok("jlogsql add live/app.db; find live | jbackup -W -f saved");
    let _capture = scratch.capture();
    ask("DELETE FROM parent WHERE id=1; UPDATE parent SET name='z'; DROP TABLE [a b]; INSERT INTO pairs VALUES(3, 4)");
    scratch.ok("jlogsql sync; jrestore -f saved -G --table pairs -c 'live out'");
    assert_eq!(sql(&scratch, "out/app.db", "SELECT name FROM sqlite_schema; SELECT * FROM pairs"), "pairs\n1|2\n3|4");

    scratch.fails(1, "it has rows", "jrestore -f saved --table 'a b' --table parent");
    scratch.ok("jrestore -f saved --table 'A B' --table parent -U");
    assert_eq!(ask("SELECT * FROM parent; SELECT rowid, p FROM [a b]"), "1|x|X 2|z|Z 5|1");
    scratch.ok("jrestore -f saved --table parent -O");
    assert_eq!(ask("SELECT name FROM parent; SELECT count(*) FROM [a b]; SELECT count(*) FROM audit"), "x y 1 0");
    ask("DROP TABLE parent");
    scratch.ok("jrestore -f saved --table parent; jlogsql sync; jlogdup input set=archive output set=database rename=live,copy");
    let facts = "SELECT count(*) FROM sqlite_schema WHERE tbl_name='parent'; SELECT * FROM sqlite_sequence; SELECT count(*) FROM parent";
    assert_eq!(sql(&scratch, "copy/app.db", facts), "3\nparent|3\n2");
    scratch.fails(14, "has a table nothing", "jrestore -f saved --table nothing");
    assert_no_drafts(&scratch);
}

#[test]
fn a_directory_file_that_cannot_be_replaced_keeps_its_records() {
    let scratch = Scratch::new();
    scratch.ok("create-file live/d TYPE=DIR; jfile write live/d k old; find live | jbackup -f saved");
    scratch.ok("jfile write live/d k new; mkdir live/d/inner");
    scratch.fails(1, "cannot become a hashed file", "jrestore -f saved -O -T JR");
    assert_eq!(scratch.ok("jfile read live/d k").trim(), "new");
    assert_no_drafts(&scratch);
}
