//! dbutil.

use serde_json::json;

use super::{commit, recov, shop};
use crate::harness::Scratch;
use crate::ledger::Batch;
use crate::sql::connect;

#[test]
fn an_sqlite_database_is_created_closed_erased_and_purged() {
    let scratch = Scratch::new();
    scratch.write(
        "schema",
        "CREATE TABLE t(id INTEGER PRIMARY KEY AUTOINCREMENT, v);\r\nCREATE VIRTUAL TABLE words USING fts5(body);",
    );
    scratch.ok("printf 'create live/app.db schema=schema\\nenable live/app.db for logging\\n' | dbutil");
    scratch.fails(2, "exists already", "dbutil CREATE live/app.db");
    let (_capture, application) = (scratch.capture(), connect(&scratch.path("live/app.db")));
    application.execute_batch("INSERT INTO t(v) VALUES('one'); INSERT INTO words VALUES('alpha')").unwrap();
    let seq = scratch.synced_seq();

    scratch.ok("dbutil DISABLE live/app.db FOR ACCESS,ROLLBACK");
    assert!(
        application
            .execute("DELETE FROM t", [])
            .unwrap_err()
            .to_string()
            .contains("access to this database is disabled")
    );
    let later = scratch.ok(&format!("jlogsql sync; jloglist start=seq:{} --ids", seq + 1));
    assert_eq!(later, "", "closing a database changes only its pages");
    scratch.fails(3, "rollback of", &recov(&format!("UNDO live/app.db,{seq}")));
    let status = scratch.json("dbutil SHOW live/app.db --json");
    assert_eq!(
        ["access", "logging", "recovery", "rollback", "in_use"].map(|flag| status[flag] == true),
        [false, true, true, false, true]
    );
    scratch.fails(1, "DATABASE IN USE", "dbutil ERASE live/app.db");
    drop(application);

    let before = scratch.dump("live/app.db");
    scratch.ok("dbutil -c 'ERASE live/app.db' -c 'ENABLE live/app.db FOR ROLLBACK'");
    assert_eq!(scratch.json("dbutil SHOW live/app.db --json")["sets"]["t"], 0);
    assert_eq!(
        scratch
            .query("live/app.db", "SELECT count(*) FROM words('alpha') UNION ALL SELECT * FROM pragma_integrity_check"),
        "0\n'ok'"
    );
    scratch.take_back(&format!("UNDO live/app.db,{}", scratch.last_seq()));
    scratch.dump("live/app.db").assert_is(&before, "the erased database");
    assert!(connect(&scratch.path("live/app.db")).execute("DELETE FROM t", []).is_err(), "it is still closed");
    scratch.ok("dbutil ENABLE live/app.db FOR ACCESS");
    connect(&scratch.path("live/app.db")).execute("INSERT INTO t(v) VALUES('two')", []).unwrap();

    scratch.ok("dbutil PURGE live/app.db; test -z \"$(ls live)\"");
    assert_eq!(scratch.json("jlogsql show --json")["databases"], json!([]));
    scratch.copy_to_standby();
    assert_eq!(scratch.query("copy/app.db", "SELECT v FROM t"), "'one'\n'two'");
}

#[test]
fn a_folder_is_closed_erased_and_purged_while_others_stay_in_use() {
    let scratch = shop();
    commit(&scratch, "orders/head/1=a orders/line/1=b");
    let mut other = Batch::start(&scratch);
    other.commit("retail/stock/1=c");
    for command in ["ERASE live/retail", "PURGE live", "DISABLE live/retail FOR ACCESS"] {
        scratch.fails(1, "DATABASE IN USE", &format!("dbutil {command}"));
    }
    scratch.ok("dbutil DISABLE live/orders FOR ACCESS");
    for line in [
        "jfile read live/orders/head 1",
        "jfile write live/orders/head 1 x",
        "jfile dump live/orders/head",
        "create-file live/orders/new",
    ] {
        scratch.fails(3, "is disabled", line);
    }
    scratch.ok("dbutil -c 'ERASE live/orders' -c 'ENABLE live/orders FOR ACCESS' -c 'DISABLE live/orders FOR LOGGING'");
    assert_eq!(scratch.summary("live/orders"), "");
    let seq = scratch.last_seq();
    commit(&scratch, "orders/head/1=unlogged");
    assert_eq!((scratch.last_seq(), &scratch.json("dbutil SHOW live/orders --json")["logging"]), (seq, &json!(false)));

    scratch.ok(
        "echo mine > live/orders/README; echo garbage | dd of=live/orders/line conv=notrunc; dbutil PURGE live/orders",
    );
    assert_eq!(scratch.ok("ls live/orders"), "README\n");
    scratch.fails(2, "no record files", "dbutil PURGE live/orders");
    scratch.fails(11, "not an SQLite database", "dbutil PURGE live/orders/README");
    other.commit("retail/stock/2=d");
}

#[test]
fn a_maintenance_word_is_checked_and_never_shown() {
    let scratch = shop();
    scratch.ok("dbutil SET live/orders MAINT=SELL; dbutil SHOW live/orders/SELL MAINT | grep -q 'is set'; ! grep -rq SELL home");
    for line in [
        "dbutil PURGE live/orders/typo",
        "dbutil ERASE live/orders --maint BUY",
        "ROLLFORWARD_MAINT=BUY dbunload live/orders -f out",
        &recov("ROLLBACK live/orders/BUY"),
    ] {
        scratch.fails(10, "not the maintenance word", line);
    }
    scratch.ok(&format!("dbstore live/orders | dbrestor copy/orders; {}", recov("STOP; RECOVER copy/orders")));
    scratch.fails(10, "not the maintenance word", "dbrecov ABORT --maint BUY");
    assert_eq!(
        scratch.json("dbrecov ABORT --maint SELL --json"),
        json!({ "action": "abort", "databases": [{ "database": scratch.path("copy/orders") }] })
    );
    scratch.fails(
        10,
        "has no maintenance word",
        "dbutil SET live/orders/SELL MAINT=; dbutil ERASE live/orders --maint SELL",
    );
    scratch.fails(1, "there is no database", "dbutil PURGE live/orders/SELL");
    assert_eq!(scratch.ok("ls live/orders"), "head\nline\n");
}

#[test]
fn dbrestor_reads_its_volumes_once_and_holds_them_to_its_key() {
    let scratch = shop();
    scratch.ok("head -c 1500000 /dev/urandom > big; jfile write live/orders/head big < big; echo 'a phrase' > phrase");
    scratch.ok("dbstore live/orders -m 1MiB -f one -f two --keyfile phrase; mkfifo first second");
    let _feed = scratch.start("cat one > first; cat two > second");
    scratch.ok("dbrestor copy/orders -f first -f second --keyfile phrase; jfile read copy/orders/head big | cmp - big");
    scratch.fails(10, "not encrypted", "dbstore live/orders -f plain; dbrestor other/orders -f plain --keyfile phrase");
}

#[test]
fn the_folder_of_an_sqlite_database_is_not_taken_for_an_empty_database() {
    let scratch = Scratch::new();
    scratch.ok("sqlite3 live/app.db 'CREATE TABLE t(a)'");
    for line in ["dbunload live -f out", "dbutil ENABLE live FOR LOGGING", "dbutil ERASE live", "dbutil SHOW live"] {
        scratch.fails(2, "named by its file", line);
    }
    scratch.ok("dbutil -c 'CREATE empty/' -c 'ERASE empty'; dbunload empty -f out");
}

#[test]
fn a_script_stops_at_a_signal_and_an_empty_one_is_an_error() {
    let scratch = shop();
    // The schema is a FIFO, so the signal comes while the first command is at work.
    let script = "mkfifo schema; dbutil -c 'CREATE live/app.db SCHEMA=schema' -c 'PURGE live/orders' &";
    let signal = "{ kill $!; echo 'CREATE TABLE t(a)'; } > schema; wait $!";
    scratch.fails(12, "before PURGE", &format!("{script} {signal}"));
    assert!(scratch.path("live/app.db").exists() && scratch.path("live/orders/head").exists());
    for line in ["dbutil -c ''", "dbrecov -c ''", "echo '# a remark' | dbrecov"] {
        scratch.fails(2, "no commands", line);
    }
}

#[test]
fn only_json_is_printed_when_that_is_asked_for() {
    let status =
        shop().json("dbutil --json -c 'DISABLE live/orders FOR ROLLBACK' -c 'ERASE live/orders' -c 'SHOW live/orders'");
    assert_eq!(status["rollback"], false);
}
