use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use super::net::{Net, SMALL, kill};
use crate::harness::{seeds, wait_until};

/// Inserts, updates and deletes in a node's own range of keys, and says how many rows it has left there.
fn work(net: &Net, index: usize, seed: u64, commits: &AtomicU64, is_over: &AtomicBool) -> usize {
    let (connection, mut rng, mut ids) =
        (net.connect(net.nodes[index]), fastrand::Rng::with_seed(seed + index as u64), vec![]);
    for id in ((index + 1) * 1_000_000..).take_while(|_| !is_over.load(SeqCst)) {
        ids.push(id);
        let (other, old) = (ids[rng.usize(..ids.len())], rng.usize(..80) * 3 + index + 1);
        let doomed = if rng.bool() { ids.swap_remove(rng.usize(..ids.len())) } else { 0 };
        let sql = format!(
            "BEGIN IMMEDIATE; INSERT INTO Artist VALUES({id}, 'new'); INSERT INTO Genre VALUES({id}, 'new');
             UPDATE Artist SET Name=hex(randomblob(8)) WHERE ArtistId IN ({other}, {old});
             DELETE FROM Artist WHERE ArtistId={doomed}; COMMIT"
        );
        connection.execute_batch(&sql).unwrap();
        commits.fetch_add(1, SeqCst);
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    ids.len()
}

fn upset(net: &Net, index: usize, kind: usize) {
    let node = net.nodes[index];
    let (status, capture) = (net.status(node), net.json(node, "jlogsql show --json"));
    let kill_all = |direction: &str| status[direction].as_array().unwrap().iter().for_each(|link| kill(&link["pid"]));
    match kind {
        0 => net.relays[index].set_down(true),
        1 => kill_all("imports"),
        2 => kill_all("exports"),
        3 => kill(&capture["pid"]),
        4 => drop(net.ok(node, "jlogsql stop")),
        _ => {
            [&status["pid"], &capture["pid"]].into_iter().for_each(kill);
            ["imports", "exports"].into_iter().for_each(kill_all);
        }
    }
}

#[test]
fn three_nodes_end_identical_through_cuts_and_kills_and_then_traffic_stops() {
    for seed in seeds(1) {
        let net = &Net::bare(&["a", "b", "c"]);
        net.scratch.ok("mkdir live");
        net.scratch.chinook();
        for node in &net.nodes {
            net.ok(node, "cp live/app.db $DB");
            net.enrol(node);
        }
        net.link_all();
        net.start();
        let (commits, is_over, mut rng) = (&AtomicU64::new(0), &AtomicBool::new(false), fastrand::Rng::with_seed(seed));
        let kept: usize = std::thread::scope(|scope| {
            let workers: Vec<_> =
                (0..3).map(|index| scope.spawn(move || work(net, index, seed, commits, is_over))).collect();
            let upsets = scope.spawn(move || {
                for kind in (0..6).chain(0..6) {
                    let (index, mark) = (rng.usize(..3), commits.load(SeqCst));
                    upset(net, index, kind);
                    wait_until("the applications have gone on", || commits.load(SeqCst) > mark + 90);
                    net.relays[index].set_down(false);
                    net.ok(net.nodes[index], if kind >= 4 { "nbctrl START SQL" } else { "true" });
                }
            });
            let outcome = upsets.join();
            is_over.store(true, SeqCst);
            outcome.unwrap();
            workers.into_iter().map(|worker| worker.join().unwrap()).sum()
        });
        net.settle();
        net.assert_alike();
        let counts = "SELECT count(*), (SELECT count(*) FROM Genre WHERE GenreId>=1e6) FROM Artist WHERE ArtistId>=1e6";
        assert_eq!(net.query("a", counts), format!("{kept} {}", commits.load(SeqCst)));
        // An echo would add to a journal in every round.
        let ends = || {
            net.settle();
            net.nodes.iter().map(|node| net.json(node, "jlogstatus --json")["last_seq"].clone()).collect::<Vec<_>>()
        };
        let first = ends();
        assert_eq!([ends(), ends()], [first.clone(), first]);
        assert!(net.nodes.iter().all(|node| net.conflicts(node).is_empty()));
    }
}

#[test]
fn a_catch_up_exports_only_the_applications_share() {
    let net = Net::new(&["a", "b"], &format!("{SMALL}; CREATE TABLE k(a, b, v, PRIMARY KEY(a, b)) WITHOUT ROWID"));
    net.link("a", "b", "", ";KEY_COL_SRCH_OK");
    net.link("b", "a", ";FREQ=1h", ";KEY_COL_SRCH_OK");
    net.start();
    net.ok("b", "jlogsql stop");
    net.sql("b", "UPDATE t SET w='before' WHERE id=1; INSERT INTO k VALUES(9, 9, 'own')");
    net.sql("a", "UPDATE t SET v='a'; INSERT INTO t VALUES(3, 'a', 3), (4, 'a', 4), (5, 'a', 5); INSERT INTO k VALUES(1, 1, 'a'), (1, 2, 'a')");
    net.sql("a", "CREATE TABLE n(x); INSERT INTO n VALUES(1)");
    net.drain("a");
    net.sql("b", "UPDATE t SET w='after' WHERE id=3; DELETE FROM t WHERE id=4; UPDATE k SET v='b' WHERE b=2; INSERT INTO n VALUES(2)");
    net.sql("a", "UPDATE t SET v='later' WHERE id IN (3, 5)");
    net.drain("a");
    net.ok("b", "jlogsql run -b");
    net.settle();
    net.assert_alike();
    assert_eq!(net.query("a", "SELECT * FROM t"), "1 'a' 'before'\n2 'a' 2\n3 'later' 'after'\n5 'later' 5");
    wait_until("the ledger is pruned", || net.query("b", "SELECT count(*) FROM _rollforward_imported") == "0");
}

#[test]
fn freq_captures_while_capture_is_stopped() {
    let net = Net::pair(SMALL, ";FREQ=200ms", "");
    net.start();
    net.ok("a", "jlogsql stop");
    net.sql("a", "DELETE FROM t");
    wait_until("the change has come", || net.query("b", "SELECT count(*) FROM t") == "0");
}

#[test]
fn a_new_base_never_replaces_the_shadow() {
    let net = Net::pair(SMALL, "", "");
    net.start();
    net.drain("a");
    net.ok("a", "jlogsql stop; rm -r a/mirrors");
    net.sql("a", "DELETE FROM t WHERE id=1");
    net.ok("a", "jlogsql run -b");
    assert!(net.failure("a", "exports").contains("changes may be missing"));
    assert_eq!(net.query("b", "SELECT count(*) FROM t"), "2");
    net.ok("b", "nbsqlsyn REPAIR,$DB,a");
    net.start();
    net.sql("a", "UPDATE t SET v=0");
    net.drain("a");
    net.assert_alike();
}

#[test]
fn a_locked_shadow_is_tried_three_times() {
    let net = Net::pair(SMALL, "", ";WAIT=50ms;PRI=20;EXECPRI=ES");
    net.start();
    net.drain("a");
    let process = &net.status("b")["imports"][0]["pid"];
    assert_eq!(net.scratch.ok(&format!("cut -d' ' -f19 /proc/{process}/stat")), "19\n");
    let application = net.connect("b");
    application.execute_batch("BEGIN IMMEDIATE").unwrap();
    net.sql("a", "DELETE FROM t");
    assert!(net.failure("b", "imports").contains("locked through 3 tries"));
    assert!(net.log("b").contains("try 2 of 3"));
    drop(application);
    net.start();
    net.drain("a");
    net.assert_alike();
}

#[test]
fn a_database_that_is_enrolled_again_stops_its_export() {
    let net = Net::pair(SMALL, "", "");
    net.start();
    net.drain("a");
    net.ok("a", "jlogsql remove $DB");
    net.sql("a", "DELETE FROM t WHERE id=1");
    net.ok("a", "jlogsql add $DB --partition 1 --id ida --no-base");
    net.sql("a", "UPDATE t SET v=0");
    assert!(net.failure("a", "exports").contains("enrolled"));
    net.ok("a", "nbctrl START SQL");
    assert!(net.failure("a", "exports").contains("enrolled again"));
    assert_eq!(net.query("b", "SELECT v FROM t"), "'one'\n'two'");
}

#[test]
fn an_older_copy_put_in_place_undoes_nothing_on_other_nodes() {
    let net = Net::new(&["a", "b"], SMALL);
    net.link_all();
    net.start();
    net.settle();
    net.sql("b", &format!("VACUUM INTO '{}'", net.scratch.path("old.db").display()));
    net.sql("a", "INSERT INTO t VALUES(3, 3, 3)");
    net.settle();
    net.ok("b", "jlogsql stop; rm $DB*; mv old.db $DB");
    net.sql("a", "INSERT INTO t VALUES(4, 4, 4)");
    assert!(net.failure("b", "imports").contains("removed or replaced"));
    net.ok("b", "nbctrl STOP SQL; nbctrl START SQL");
    assert!(net.failure("b", "exports").contains("cannot be told from imported ones"));
    net.drain("a");
    net.ok("b", "nbsqlsyn GET,$DB,2; cp b.d/SYNCSCR a.d/");
    net.ok("a", "nbsqlsyn UPDATE,$DB");
    net.start();
    net.sql("b", "UPDATE t SET w=0");
    net.drain("b");
    net.assert_alike();
    assert_eq!(net.query("a", "SELECT count(*) FROM t WHERE w=0"), "4");
}

#[test]
fn an_export_whose_own_capture_fails_raises_the_alarm_and_goes_on() {
    let net = Net::pair(SMALL, ";FREQ=200ms", "");
    net.ok("a", "sqlite3 other.db 'CREATE TABLE t(a)'; jlogsql add other.db");
    net.start();
    net.drain("a");
    net.ok("a", "jlogsql stop; rm other.db*");
    wait_until("it is noted", || net.scratch.text("a/config/jediLoggerAdminLog").contains("'jlogsql sync' ended"));
    net.sql("a", "DELETE FROM t");
    wait_until("the change arrives", || net.query("b", "SELECT count(*) FROM t") == "0");
}
