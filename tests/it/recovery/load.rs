//! dbunload and dbload.

use rustix::process::Signal;

use super::{commit, shop};
use crate::harness::{Scratch, seeds, wait_until};
use crate::ledger::Batch;
use crate::oracle::random_database;
use crate::sql::{App, connect};

#[test]
fn the_manuals_dbload_example() {
    let scratch = Scratch::new();
    let sets = [("customer", 19), ("product", 25), ("supplier", 12), ("inventory", 32), ("sales", 258)];
    let table = |(name, count): (&str, u32)| {
        let numbers =
            format!("WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i+1 FROM n WHERE i<{count}) SELECT i FROM n");
        format!("CREATE TABLE {name}(id INTEGER PRIMARY KEY AUTOINCREMENT, v); INSERT INTO {name}(v) {numbers};\n")
    };
    scratch.write("schema", sets.map(table).concat());
    scratch.ok("dbutil -c 'CREATE ORDERS SCHEMA=schema' -c 'SET ORDERS MAINT=SELL' -c 'ENABLE ORDERS FOR LOGGING'");
    let before = scratch.dump("ORDERS");
    scratch.ok("dbunload ORDERS/SELL -f tape; dbutil ERASE ORDERS/SELL");
    let expected = "\
DATA SET 1: AUTOMATIC MASTER (sqlite_sequence)
DATA SET 2: 19 ENTRIES (customer)
DATA SET 3: 25 ENTRIES (product)
DATA SET 4: 12 ENTRIES (supplier)
DATA SET 5: 32 ENTRIES (inventory)
DATA SET 6: 258 ENTRIES (sales)
END OF VOLUME 1, 0 READ ERRORS RECOVERED
DATABASE LOADED
";
    assert_eq!(scratch.ok("echo ORDERS/SELL | dbload -f tape"), expected);
    scratch.dump("ORDERS").assert_is(&before, "the reloaded database");
    scratch.ok("jlogdup input set=archive output set=database rename=ORDERS,copy");
    scratch.assert_same("copy", "ORDERS");
}

#[test]
fn any_database_comes_through_unchanged() {
    for seed in seeds(4) {
        let scratch = Scratch::new();
        let mut app = random_database(&scratch, seed);
        app.random(60);
        scratch.fails(1, "DATABASE IN USE", "dbunload live/app.db -f out");
        drop(app);
        scratch.ok("dbunload live/app.db --encrypt | tee out | dbload new/app.db");
        scratch.assert_same("new/app.db", "live/app.db");
        scratch.ok("dbutil ERASE new/app.db; dbload new/app.db < out");
        let rows = |name| scratch.json(&format!("dbutil SHOW {name} --json"))["sets"].as_object().unwrap().clone();
        let (loaded, mut original) = (rows("new/app.db"), rows("live/app.db"));
        original.retain(|name, count| !name.starts_with("sqlite_") && loaded[name] != *count);
        assert!(original.is_empty() && scratch.query("new/app.db", "PRAGMA integrity_check") == "'ok'", "{original:?}");
    }
}

#[test]
fn data_is_refused_where_it_would_be_cut_to_fit() {
    let scratch = Scratch::new();
    App::start(&scratch, "live/app.db", 0).sql("CREATE TABLE t(id INTEGER PRIMARY KEY, code TEXT, spare);\nINSERT INTO t VALUES(1, '7', NULL), (2, '007', NULL)");
    scratch.ok("dbunload live/app.db -f out");
    let target = |schema: &str| {
        scratch.ok(&format!("rm -rf new; echo \"{schema}\" > schema; dbutil CREATE new/app.db SCHEMA=schema"))
    };
    for (schema, cause) in [
        ("CREATE TABLE t(id INTEGER PRIMARY KEY)", "column code is not in the database"),
        ("CREATE TABLE t(id, code INTEGER)", "would turn '007' into 7"),
        ("CREATE TABLE t(id, code CHECK(length(code) < 3))", "CHECK constraint"),
        ("CREATE TABLE t(id, code); CREATE UNIQUE INDEX i ON t(code+0)", "UNIQUE constraint"),
        ("CREATE TABLE u(id, code); CREATE TABLE t(other)", "rows would be lost"),
    ] {
        target(schema);
        scratch.fails(16, cause, "dbload new/app.db -f out");
        let status = scratch.json("dbutil SHOW new/app.db --json");
        assert!(status["sets"]["t"] == 0 && status["bad"] == false);
    }
    target("CREATE TABLE t(added DEFAULT 5, CODE, id REAL)");
    scratch.ok("dbload new/app.db -f out");
    assert_eq!(scratch.query("new/app.db", "SELECT * FROM t"), "5 '7' 1.0\n5 '007' 2.0");
    scratch.fails(16, "erased", "dbload live/app.db -f out");
    scratch.fails(9, "--from app.db", "dbload other.db -f out");
    scratch.ok("dbload other.db --from app.db -f out");
    let holder = connect(&scratch.path("other.db"));
    scratch.fails(1, "DATABASE IN USE", "dbload other.db --from app.db -f out");
    drop(holder);
    scratch.fails(
        9,
        "not written by dbunload",
        "jlogdup input set=eldest output set=serial device=log; dbload other.db -f log",
    );
}

#[test]
fn an_interrupted_load_leaves_the_database_bad_until_it_is_erased() {
    let scratch = shop();
    let mut random = fastrand::Rng::with_seed(1);
    let mut value = || std::iter::repeat_with(|| random.alphanumeric()).take(30_000).collect::<String>();
    commit(
        &scratch,
        &(0..100)
            .map(|key| format!("retail/stock/{key}={}", value()))
            .chain(["retail/notes/n=x".into()])
            .collect::<Vec<_>>()
            .join(" "),
    );
    let before = scratch.records("live/retail");
    let counts = "DATA SET 1: 1 ENTRIES (notes)\nDATA SET 2: 100 ENTRIES (stock)\n";
    assert!(
        scratch
            .ok("dbunload live/retail -f out; dbunload live/retail -f one -f two -f three -m 1MB")
            .starts_with(counts)
    );
    scratch.fails(16, "has a record 'n' already", "dbload live/retail -f out");
    let mut user = Batch::start(&scratch);
    user.commit("retail/notes/n=x");
    scratch.fails(1, "DATABASE IN USE", "dbload live/retail -f out");
    user.close();

    scratch.ok("dbutil ERASE live/retail; mkfifo pipe");
    let (_feed, load) = (
        scratch.start("exec > pipe; head -c 1500000 out; exec sleep 1000"),
        scratch.start("exec dbload live/retail < pipe"),
    );
    wait_until("the load has begun", || scratch.json("dbutil SHOW live/retail FLAGS --json")["bad"] == true);
    load.signal(Signal::KILL);
    load.wait();
    for line in ["jfile dump live/retail/stock", "dbload live/retail -f out", "dbunload live/retail -f again"] {
        scratch.fails(3, "BAD DATABASE", line);
    }
    scratch.fails(6, "marked as bad", "dbutil ERASE live/retail; head -c 1500000 out | dbload live/retail");
    assert!(
        scratch
            .ok("dbutil ERASE live/retail > /dev/null; dbload live/retail -f one -f two -f three")
            .starts_with(counts)
    );
    scratch.ok("dbload new/retail < out");
    assert!(scratch.records("live/retail") == before && scratch.records("new/retail") == before);
}

#[test]
fn a_terminal_is_never_taken_for_a_volume() {
    let scratch = shop();
    let program = "import os, subprocess, sys
_, terminal = os.openpty()
sys.exit(subprocess.call(sys.argv[1:], stdin=terminal, stdout=terminal))";
    scratch.write("terminal.py", program);
    for line in ["dbunload live/orders", "dbstore live/orders", "dbload new/orders", "dbrestor new/orders", "jrestore"]
    {
        scratch.fails(2, "is a terminal", &format!("python3 terminal.py {line}"));
    }
}
