//! What RECOVER refuses before it changes anything, and what it makes of being cut short.

use rustix::process::Signal;

use super::{commit, recov, recov_with, shop};
use crate::faults::Faults;
use crate::harness::{Scratch, wait_until};
use crate::ledger::Batch;
use crate::sql::connect;

#[test]
fn a_wrong_stamp_is_refused() {
    let scratch = Scratch::new();
    let mut app = scratch.enrolled();
    scratch.ok("dbstore live/app.db -f tape; cp -a home twin; cp live/app.db* twin; dbrestor copy/app.db -f tape");
    app.sql("INSERT INTO t VALUES(3, 'three')");
    scratch.ok("jlogsql sync; dbstore live/app.db -f later; dbrestor forked/app.db -f later");
    drop(app);
    // The same history goes another way from an earlier point, and another history starts at the same path.
    scratch.ok("rm live/*; cp twin/app.db* live");
    let journal_elsewhere = |site: &str, row: u32| {
        connect(&scratch.path("live/app.db")).execute_batch(&format!("INSERT INTO t VALUES({row}, 'else')")).unwrap();
        scratch
            .ok(&format!("at {site} jlogsql sync; at {site} jlogdup input set=eldest output set=stdout > {site}.log"));
    };
    journal_elsewhere("twin", 4);
    journal_elsewhere("twin", 5);
    scratch.ok("at other jlogadmin --init --logset-size 1MiB; at other jlogsql add live/app.db");
    journal_elsewhere("other", 6);
    for (code, name, log) in [(9, "copy/app.db", "other.log"), (8, "forked/app.db", "twin.log")] {
        let (before, line) = (scratch.dump(name), |control: &str| {
            format!("{} < {log}", recov_with("--log set=stdin", &format!("CONTROL {control}; RECOVER {name}")))
        });
        scratch.fails(code, "wrong stamp", &line("NOSTAMP,STAMP"));
        scratch.dump(name).assert_is(&before, name);
        scratch.ok(&line("NOSTAMP"));
    }
    scratch.assert_same("copy/app.db", "live/app.db");
    assert_eq!(scratch.query("forked/app.db", "SELECT group_concat(id) FROM t"), "'1,2,3,5'");
}

#[test]
fn a_database_that_was_changed_since_it_was_restored_is_refused() {
    let scratch = shop();
    let mut app = scratch.enrolled();
    scratch.ok("dbstore live/app.db | dbrestor copy/app.db; dbstore live/orders | dbrestor copy/orders");
    for statement in
        ["UPDATE t SET v='a' WHERE id=1", "UPDATE t SET v='b' WHERE id=1", "INSERT INTO t VALUES(3, 'three')"]
    {
        app.sql(statement);
        scratch.ok("jlogsql sync");
    }
    commit(&scratch, "orders/head/1=logged");
    assert_eq!(scratch.json("dbutil SHOW copy/app.db --json")["store_flag"], true);
    let reader = connect(&scratch.path("copy/app.db"));
    scratch.fails(1, "DATABASE IN USE", &recov("RECOVER copy/app.db"));
    reader.execute_batch("UPDATE t SET v='mine' WHERE id=1").unwrap();
    scratch.fails(8, "changed since it was restored", &recov("CONTROL MODE4; RECOVER copy/orders,copy/app.db"));
    assert_eq!(scratch.summary("copy/orders"), "");
    scratch.ok("jfile write copy/orders/line 1 mine; jfile delete copy/orders/line 1");
    scratch.fails(8, "changed since it was restored", &recov("RECOVER copy/orders"));
    scratch.fails(
        3,
        "is disabled",
        &format!("dbutil DISABLE copy/orders FOR RECOVERY; {}", recov("RECOVER copy/orders")),
    );

    let forced = |errors: u32| recov(&format!("CONTROL MODE4,NOSTORE,ERRORS={errors}; RECOVER copy/app.db"));
    scratch.fails(8, "id=1", &forced(0));
    scratch.fails(4, "ERRORS=", &forced(1));
    scratch.fails(16, "2 transactions could not be applied", &forced(2));
    assert_eq!(scratch.query("copy/app.db", "SELECT v FROM t"), "'mine'\n'two'\n'three'");
}

#[test]
fn half_of_a_transaction_that_spans_databases_is_refused() {
    let scratch = shop();
    scratch.ok("dbstore live/orders | dbrestor copy/orders; dbstore live/retail | dbrestor copy/retail");
    commit(&scratch, "orders/head/1=alone");
    let sale = commit(&scratch, "orders/head/2=sold retail/stock/2=gone");
    scratch.fails(16, &format!("transaction {sale} changes both"), &recov("RECOVER copy/orders"));
    assert_eq!(scratch.summary("copy/orders"), "");
    scratch.ok(&recov("CONTROL NOMDBX; RECOVER copy/orders"));
    assert_eq!([scratch.summary("copy/orders"), scratch.summary("copy/retail")], ["head/1=alone head/2=sold", ""]);
    scratch.ok(&recov("CONTROL NOMDBX; RECOVER copy/orders,copy/retail"));
    assert_eq!(scratch.summary("copy/retail"), "stock/2=gone");
}

#[test]
fn a_copy_that_lacks_suppressed_work_cannot_go_on_as_if_it_had_it() {
    let scratch = shop();
    scratch.ok("dbstore live/orders | dbrestor copy/orders");
    let mut slow = Batch::in_block(&scratch, "slow", "orders/head/1=early");
    commit(&scratch, "orders/head/2=other");
    scratch.fails(0, "is suppressed", &recov("RECOVER copy/orders"));
    slow.mark("block-end", "");
    scratch.fails(8, "left out other work", &recov("RECOVER copy/orders"));
}

#[test]
fn a_recovery_that_is_killed_at_any_sync_can_be_run_again() {
    let scratch = shop();
    let mut app = scratch.enrolled();
    scratch.ok("dbstore live/app.db -f app.tape; dbstore live/retail -f retail.tape");
    drop(Batch::in_block(&scratch, "killed", "retail/stock/0=half"));
    for round in 0..3 {
        app.sql(&format!("UPDATE t SET v=v||{round}"));
        scratch.ok("jlogsql sync");
        commit(&scratch, &format!("retail/stock/{round}=x retail/notes/{round}=y"));
    }
    let rows = scratch.dump("live/app.db");
    drop(app);
    scratch.ok("dbutil -c 'PURGE live/app.db' -c 'PURGE live/retail'; dbrestor live/app.db -f app.tape; dbrestor live/retail -f retail.tape");
    scratch.ok("mkdir saved; cp -a home live saved");
    let line = recov("RECOVER live/app.db,live/retail");
    for sync in 1.. {
        scratch.ok("rm -r home live; cp -a saved/* .");
        let faults = Faults::with_power_cut(&scratch, sync);
        let has_finished = scratch.run(&line).code == Some(0);
        drop(faults);
        scratch.ok(&line);
        scratch.dump("live/app.db").assert_is(&rows, &format!("the database after a kill at sync {sync}"));
        assert_eq!(
            scratch.summary("live/retail"),
            "notes/1=y notes/2=y stock/1=x stock/2=x",
            "after a kill at sync {sync}"
        );
        assert_eq!(scratch.json("dbutil SHOW live/app.db FLAGS --json")["logging"], true);
        if has_finished {
            assert!(sync > 10);
            break;
        }
    }
}

#[test]
fn a_signal_ends_the_wait_for_a_frozen_capture_and_the_database_stays_enrolled() {
    let scratch = Scratch::new();
    drop(scratch.enrolled());
    scratch.ok("dbstore live/app.db -f tape");
    let (capture, enrolments) = (scratch.capture(), "home/config/enrolments");
    let before = scratch.read(enrolments);
    capture.signal(Signal::STOP);
    let restore = scratch.start("rm live/*; exec dbrestor live/app.db -f tape");
    wait_until("capture is asked to let go", || scratch.read(enrolments) != before);
    restore.signal(Signal::TERM);
    restore.fails(12, "waiting for capture");
    assert_eq!(scratch.read(enrolments), before);
}
