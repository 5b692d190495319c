//! The four examples of the DBRECOV manual, with paths for names.

use super::{commit, recov, recov_with, shop};
use crate::harness::Scratch;
use crate::ledger::Batch;

#[test]
fn example_1_rolls_one_database_forward() {
    let scratch = Scratch::new();
    let (mut app, _capture) = (scratch.enrolled(), scratch.capture());
    scratch.ok("dbstore live/app.db -f tape");
    app.random(30);
    scratch.ok("jlogsql sync");
    let last = scratch.dump("live/app.db");
    scratch.copy_to_standby();
    drop(app);
    scratch.fails(2, "exists, and was left as it is", "dbrestor live/app.db -f tape");
    scratch.ok("rm live/app.db*; dbrestor live/app.db < tape");
    assert_eq!(scratch.query("live/app.db", "SELECT count(*) FROM sqlite_schema WHERE name NOT LIKE '_roll%'"), "1");

    let said = scratch.ok("printf '>RECOVER live/app.db\\n>RUN\\n' | dbrecov");
    assert!(said.starts_with(&format!("DATABASE {} LAST DBSTORED ", scratch.path("live/app.db").display())), "{said}");
    scratch.dump("live/app.db").assert_is(&last, "the recovered database");
    assert!(scratch.ok(&recov("RECOVER live/app.db")).contains("ALREADY RECOVERED"));

    crate::sql::connect(&scratch.path("live/app.db")).execute_batch("CREATE TABLE afterwards(x)").unwrap();
    scratch.ok("jlogsql sync");
    scratch.copy_to_standby();
    scratch.assert_same("copy/app.db", "live/app.db");
}

#[test]
fn example_2_rolls_two_databases_forward_with_recovery_files() {
    let scratch = shop();
    scratch.ok("jlogadmin -x on");
    let log_in = |name: &str| scratch.variables.lock().unwrap().extend([("SUDO_USER".to_owned(), name.to_owned())]);
    commit(&scratch, "orders/head/1=stored");
    scratch.ok("dbstore live/orders -f orders.tape; cp -a live/retail retail.copy");
    log_in("john");
    commit(&scratch, "orders/head/2=sold retail/stock/2=gone retail/notes/2=note");
    log_in("mary");
    drop(Batch::in_block(&scratch, "half a sale", "orders/head/3=sold retail/stock/3=gone"));
    scratch.ok("dbutil -c 'PURGE live/orders' -c 'PURGE live/retail'; dbrestor live/orders -f orders.tape; mv retail.copy live/retail");

    scratch.fails(8, "DBSTORE flag", &recov("RECOVER live/orders,live/retail"));
    scratch.ok(&recov(
        "RECOVER live/orders; CONTROL NOSTORE; RECOVER live/retail; FILE PART,JOHN.jfile; FILE SALES,MARY.jfile,0,3",
    ));
    assert_eq!(
        [scratch.summary("live/orders"), scratch.summary("live/retail")],
        ["head/1=stored head/2=sold", "notes/2=note stock/2=gone"]
    );
    let lost: Vec<_> =
        scratch.json_lines("cat PART SALES").iter().map(|line| line["type"].as_str().unwrap().to_owned()).collect();
    assert_eq!(lost, ["DBBEGIN", "WRITE", "WRITE"]);

    commit(&scratch, "orders/head/3=again");
    assert!(scratch.ok(&recov("ROLLBACK live/orders,live/retail")).contains("0 TRANSACTIONS"));
    scratch.copy_to_standby();
    assert_eq!(
        [scratch.records("copy/orders"), scratch.records("copy/retail")],
        [scratch.records("live/orders"), scratch.records("live/retail")]
    );
}

#[test]
fn example_3_rolls_two_databases_back() {
    let scratch = shop();
    commit(&scratch, "orders/head/1=sold retail/stock/1=gone");
    Batch::in_block(&scratch, "aborted", "orders/head/2=sold retail/stock/1=").close();
    let mut killed = Batch::in_block(&scratch, "killed", "orders/line/3=sold");
    killed.commit("retail/notes/3=note");
    drop(killed);
    scratch.fails(16, "the work block that began at", &recov("ROLLBACK live/orders"));
    let said = scratch.ok(&recov("CONTROL NOABORTS; ROLLBACK live/orders,live/retail"));
    assert_eq!(said.matches(" LAST USED ").count(), 2);
    assert_eq!([scratch.summary("live/orders"), scratch.summary("live/retail")], ["head/1=sold", "stock/1=gone"]);
}

/// Ends the logset, and gives the archive file that it became.
fn switch(scratch: &Scratch) -> String {
    let files = || scratch.ok("find home/archive -type f -name '*-*' | sort");
    let count = files().lines().count();
    scratch.ok("jlogadmin -l next");
    crate::harness::wait_until("the logset is archived", || files().lines().count() > count);
    files().lines().last().unwrap().to_owned()
}

#[test]
fn example_4_stops_and_restarts_a_mirror() {
    let scratch = shop();
    let at_mirror = |line: &str| format!("export JBCRELEASEDIR=$PWD/secondary; {line}");
    let ship = |file: &str| scratch.ok(&format!("cp --parents {file} shipped"));
    scratch.ok("mkdir shipped; at secondary jlogadmin --init --logset-size 1MiB; dbstore live/orders -f tape; at secondary dbrestor mirror/orders -f tape");
    commit(&scratch, "orders/head/1=whole");
    let mut open = Batch::in_block(&scratch, "spans two logs", "orders/head/2=first");
    commit(&scratch, "orders/line/1=meanwhile");
    ship(&switch(&scratch));
    open.commit("orders/head/3=second");
    open.mark("block-end", "");
    let late = switch(&scratch);
    commit(&scratch, "orders/line/2=last");
    ship(&switch(&scratch));

    let start = at_mirror(&recov_with("--log 'set=archive location=shipped/home/archive'", "RECOVER mirror/orders"));
    let said = scratch.fails(5, "UNABLE TO OPEN LOG FILE", &start).stdout;
    assert!(said.contains("DATABASE(S) WITH RECOVERY SUSPENDED:") && said.contains("RESTART FILE NAME: "), "{said}");
    assert_eq!(scratch.summary("mirror/orders"), "head/1=whole");
    scratch.fails(3, "is suspended", &start);
    scratch.fails(3, "is suspended", &at_mirror("jfile write mirror/orders/head 9 x"));
    scratch.fails(5, "UNABLE TO OPEN LOG FILE", &at_mirror("dbrecov RESTART"));
    scratch.ok(&at_mirror("dbstore mirror/orders -f mirror.tape"));

    ship(&late);
    let said = scratch.ok(&at_mirror("cd mirror; dbrecov restart orders"));
    assert!(said.contains("DATABASE(S) TO BE RESTARTED:") && said.contains("RECOVERY SUSPENDED"), "{said}");
    assert_eq!(scratch.records("mirror/orders"), scratch.records("live/orders"));

    commit(&scratch, "orders/line/3=more");
    scratch.ok("rm -r shipped/*");
    ship(&switch(&scratch));
    scratch.ok(&at_mirror("dbrecov RESTART -c 'CONTROL NOSTOP'; test -z \"$(ls secondary/restarts)\""));
    assert_eq!(scratch.records("mirror/orders"), scratch.records("live/orders"));
    scratch.fails(2, "no recovery is suspended", &at_mirror("dbrecov RESTART"));

    scratch.ok(&format!("dbrestor third/orders -f mirror.tape; {}", recov("CONTROL STOP; RECOVER third/orders")));
    assert_eq!(scratch.records("third/orders"), scratch.records("live/orders"));
    scratch.ok(&format!("dbrecov ABORT; {}", recov("STOP; RECOVER third/orders")));
    scratch.fails(6, "dbrecov PURGE", "echo junk | tee home/restarts/*; dbrecov ABORT");
    scratch.fails(8, "DBSTORE flag", &format!("dbrecov PURGE; {}", recov("RECOVER third/orders")));
}
