use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::net::{Net, SMALL};

#[test]
fn the_manual_resync_carries_the_checkpoint_by_hand() {
    let net = Net::pair(SMALL, "", "");
    net.sql("b", "DELETE FROM t WHERE id=1");
    net.sql("a", "UPDATE t SET v='x'; INSERT INTO t VALUES(3, 3, 3)");
    net.start();
    assert!(net.failure("b", "imports").contains("the row is not here"));
    net.fails("b", 2, "there is no", "nbsqlsyn UPDATE,$DB");
    net.fails("a", 2, "Partition not found", "nbsqlsyn GET,$DB,7");
    net.ok("a", "nbsqlsyn GET,$DB,1; cp a.d/SYNCSCR b.d/");
    net.fails("a", 9, "this DBE's own", "nbsqlsyn UPDATE,$DB");
    let master = net.scratch.path("a.d/app.db");
    net.sql("b", &format!("ATTACH '{}' AS m; DELETE FROM t; INSERT INTO t SELECT * FROM m.t", master.display()));
    net.sql("a", "DELETE FROM t WHERE id=2");
    net.ok("b", "nbsqlsyn UPDATE,$DB; nbctrl START SQLIN a");
    net.drain("a");
    net.assert_alike();
    net.fails("b", 6, "damaged", "sed -i 's/\"partition\": 1/\"partition\": 3/' b.d/SYNCSCR; nbsqlsyn UPDATE,$DB");
}

#[test]
fn verify_finds_one_row_in_a_million_and_repair_mends_it() {
    let numbers = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i+1 FROM n WHERE i<1000000)";
    let net = Net::bare(&["a", "b"]);
    let master = rusqlite::Connection::open(net.scratch.path("a.d/app.db")).unwrap();
    master
        .execute_batch(&format!(
            "CREATE TABLE t(id INTEGER PRIMARY KEY, v); {numbers} INSERT INTO t SELECT i, 'v'||i FROM n"
        ))
        .unwrap();
    drop(master);
    net.ok("b", "cp a.d/app.db $DB; jlogsql add $DB --partition 2 --no-base");
    net.ok("a", "jlogsql add $DB --partition 1 --no-base");
    net.link("a", "b", "", "");
    net.start();
    net.sql("b", "UPDATE t SET v='wrong' WHERE id=654321");
    net.drain("a");
    let found = net.fails("b", 16, "differs from a in 1 row: 1000000 rows", "nbsqlsyn VERIFY,$DB,a");
    assert_eq!(found.stdout, "t id=654321: v='wrong' here, v='v654321' on a\n");
    net.ok("b", "nbsqlsyn REPAIR,$DB,a");
    let (moved, data) =
        (net.relays[0].state.bytes.load(SeqCst), net.scratch.path("a.d/app.db").metadata().unwrap().len());
    assert!(moved < data / 100, "{moved} bytes of {data}");
    assert_eq!(net.query("b", "SELECT v FROM t WHERE id=654321"), "'v654321'");
    assert_eq!(net.conflicts("b")[0]["lost"]["v"], "wrong");
}

#[test]
fn repair_mends_keyless_rows_and_swaps_while_the_master_is_written() {
    let schema = "PRAGMA encoding='UTF-16be'; CREATE TABLE bag(x); INSERT INTO bag VALUES('é'), ('é'), (1), (NULL), (CAST(x'd800' AS TEXT));
                  CREATE TABLE u(k TEXT PRIMARY KEY, n UNIQUE) WITHOUT ROWID; INSERT INTO u VALUES('a', 1), ('b', 2);
                  CREATE TABLE counter(id INTEGER PRIMARY KEY, n); INSERT INTO counter VALUES(1, 0)";
    let net = &Net::pair(schema, "", "");
    net.start();
    net.sql(
        "b",
        "DELETE FROM bag WHERE rowid IN (1, 5); UPDATE bag SET x=1.0 WHERE x=1; UPDATE u SET n=n+2; UPDATE u SET n=5-n",
    );
    assert_eq!(net.fails("b", 16, "in 6 rows", "nbsqlsyn --json VERIFY,$DB,a").stdout.lines().count(), 6);
    let is_over = &AtomicBool::new(false);
    std::thread::scope(|scope| {
        let repairs = scope.spawn(|| net.ok("b", "nbsqlsyn REPAIR,$DB,a,counter,bag; nbsqlsyn REPAIR,$DB,a"));
        while !is_over.swap(repairs.is_finished(), SeqCst) {
            net.sql("a", "UPDATE counter SET n=n+1");
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
    });
    net.sql("a", "DELETE FROM bag WHERE rowid IN (2, 4, 5)");
    net.drain("a");
    net.assert_alike();
    net.ok("b", "nbsqlsyn VERIFY,$DB,a");
    net.sql("a", "CREATE TABLE extra(x)");
    net.drain("a");
    net.sql("b", "DROP TABLE extra");
    net.fails("b", 16, "there is no table extra here", "nbsqlsyn VERIFY,$DB,a");
    net.fails("b", 8, "mends only rows", "nbsqlsyn REPAIR,$DB,a");
}
