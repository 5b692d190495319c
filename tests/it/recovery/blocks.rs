//! Work blocks that did not end: ROLLBACK backs them out, and RECOVER suppresses them.

use serde_json::json;

use super::{commit, recov, recov_with, shop};
use crate::harness::Scratch;
use crate::ledger::Batch;

#[test]
fn rollback_backs_out_the_blocks_of_programs_that_are_gone() {
    let scratch = shop();
    commit(&scratch, "orders/head/1=old orders/head/2=old");
    let mut killed = Batch::in_block(&scratch, "killed", "orders/head/1=new orders/line/1=new");
    let aborted = Batch::in_block(&scratch, "aborted", "orders/head/2=");
    let mut running = Batch::in_block(&scratch, "running", "orders/head/3=busy");
    killed.commit("orders/head/1=newer");
    commit(&scratch, "orders/head/4=other");
    drop(killed);
    aborted.close();
    scratch.fails(1, "there is no database", &recov("ROLLBACK live/ordres"));
    scratch.fails(1, "DATABASE IN USE", &recov("CONTROL MODEX; ROLLBACK live/orders"));
    let said = scratch.fails(0, "'killed' never ended", &recov("ROLLBACK live/orders"));
    assert!(said.stderr.contains("still running") && said.stdout.contains("2 TRANSACTIONS TAKEN BACK"));
    assert_eq!(scratch.summary("live/orders"), "head/1=old head/3=busy head/4=other");

    commit(&scratch, "orders/head/1=afterwards");
    assert!(scratch.ok(&recov("ROLLBACK live/orders")).contains("0 TRANSACTIONS TAKEN BACK"));
    scratch.fails(16, "still being worked on", &recov("CONTROL EOF=5; ROLLBACK live/orders"));
    running.mark("block-end", "");
    scratch.ok(&recov("CONTROL NOABORTS; ROLLBACK live/orders"));
    assert_eq!(scratch.summary("live/orders"), "head/1=afterwards head/2=old head/3=busy head/4=other");
    scratch.copy_to_standby();
    assert_eq!(scratch.records("copy/orders"), scratch.records("live/orders"));
}

/// A killed block, a block that depends on it, work that depends on that, and work that depends on neither.
fn tangle(scratch: &Scratch) {
    drop(Batch::in_block(scratch, "killed", "orders/head/1=half"));
    let mut dependent = Batch::in_block(scratch, "dependent", "orders/line/1=first");
    commit(scratch, "orders/line/1=built-on");
    dependent.commit("orders/head/1=second");
    dependent.mark("block-end", "");
    dependent.close();
    commit(scratch, "orders/head/2=free");
}

#[test]
fn rollback_takes_dependent_work_along_only_when_given_a_point() {
    let scratch = shop();
    tangle(&scratch);
    let (last, before) = (scratch.last_seq(), scratch.summary("live/orders"));
    scratch.fails(16, &format!("EOF={last}"), &recov("ROLLBACK live/orders"));
    assert_eq!(scratch.summary("live/orders"), before);
    scratch.fails(0, "depends on", &recov(&format!("CONTROL EOF={last}; ROLLBACK live/orders")));
    assert_eq!(scratch.summary("live/orders"), "head/2=free");
    assert!(scratch.ok(&recov("ROLLBACK live/orders")).contains("0 TRANSACTIONS"));
}

/// Builds the orders at another site from the log alone, and gives what dbrecov reported with what it built.
fn rebuild(scratch: &Scratch, commands: &str) -> (String, String) {
    scratch.ok("jlogdup input set=archive output set=stdout rename=live,built > log; rm -rf built other");
    let line = recov_with("--log set=stdin", &format!("CONTROL NOSTORE; RECOVER built/orders; {commands}"));
    (scratch.fails(0, "", &format!("at other {line} < log")).stderr, scratch.summary("built/orders"))
}

#[test]
fn recover_suppresses_unfinished_blocks_with_all_that_depends_on_them() {
    let scratch = shop();
    tangle(&scratch);
    Batch::in_block(&scratch, "aborted", "orders/head/3=left").close();
    let (said, built) = rebuild(&scratch, "CONTROL NOUNEND");
    assert_eq!(built, "head/2=free head/3=left");
    assert_eq!((said.matches("is suppressed").count(), said.matches("depends on").count()), (3, 2), "{said}");
    assert_eq!(rebuild(&scratch, "CONTROL NOABORTS").1, "head/2=free");
    assert_eq!(rebuild(&scratch, "CONTROL NOABORTS,UNEND").1, "head/1=second head/2=free line/1=built-on");
    assert_eq!(rebuild(&scratch, "CONTROL NOUNEND,UNEND").1, scratch.summary("live/orders"));
}

#[test]
fn recovery_files_get_what_each_mode_chooses() {
    let scratch = shop();
    let mut clerk = Batch::start(&scratch);
    for name in ["one", "two"] {
        clerk.mark("block-begin", name);
        clerk.commit(&format!("orders/head/{name}=x"));
        clerk.mark("block-end", name);
        clerk.mark("memo", &format!("after-{name}"));
    }
    drop(Batch::in_block(&scratch, "other", "orders/line/shared=x"));
    clerk.mark("block-begin", "three");
    clerk.commit("orders/line/shared=y");
    clerk.mark("block-end", "three");
    clerk.mark("block-begin", "four");
    clerk.commit("orders/head/four=x");
    drop(clerk);
    let user = scratch.ok("id -un");
    let files = (0..4)
        .map(|mode| format!("FILE r{mode},{}.jfile,{mode},0; FILE f{mode},@,0,{mode}", user.trim()))
        .collect::<Vec<_>>();
    rebuild(&scratch, &format!("{}; FILE none,somebody-else,3,3", files.join(";")));
    let read = |name: &str| {
        let lines = scratch.json_lines(&format!("cat {name}"));
        assert!(
            lines
                .iter()
                .all(|line| line["recovered"] == name.starts_with('r')
                    && line["error"].is_null() == name.starts_with('r'))
        );
        let short = |line: &serde_json::Value| {
            format!("{}:{}", line["type"].as_str().unwrap(), line.get("text").unwrap_or(&line["key"]).as_str().unwrap())
        };
        lines.iter().map(short).collect::<Vec<_>>().join(" ")
    };
    let (two, other, three) = (
        "DBBEGIN:two WRITE:two DBEND:two DBMEMO:after-two",
        "DBBEGIN:other WRITE:shared",
        "DBBEGIN:three WRITE:shared DBEND:three",
    );
    assert_eq!(
        ["r0", "f0", "none", "r1", "r2", "f1"].map(read),
        ["", "", "", "DBEND:two", two, "DBBEGIN:other DBBEGIN:three"]
    );
    assert_eq!(read("r3"), format!("{} {two}", two.replace("two", "one")));
    assert_eq!(
        [read("f2"), read("f3")],
        [format!("{other} {three}"), format!("{other} {three} DBBEGIN:four WRITE:four")]
    );
    scratch.fails(2, "is not a recovery file", &recov("ROLLBACK live/orders; FILE live/orders/head,@,0,3"));
}

#[test]
fn statistics_count_by_process_by_database_and_by_log() {
    let scratch = shop();
    scratch.enrolled().sql("UPDATE t SET v='x'");
    commit(&scratch, "orders/head/1=a orders/line/1=b retail/stock/1=c");
    commit(&scratch, "orders/head/1=d orders/line/1=");
    let last = scratch.synced_seq();
    let tables = scratch.json(&recov_with("--json", "CONTROL STATS"));
    let (orders, user) = (scratch.path("live/orders"), scratch.ok("id -un"));
    let row = json!({ "user": user.trim(), "program": "jfile", "database": orders, "transactions": 2, "puts": 2, "deletes": 1, "updates": 1 });
    assert!(tables["processes"].as_array().unwrap().contains(&row), "{tables}");
    assert_eq!((&tables["databases"][0]["puts"], &tables["databases"][0]["updates"]), (&json!(2), &json!(2)));
    assert_eq!((&tables["logs"][0]["first"], &tables["logs"][0]["transactions"]), (&json!(1), &json!(last)));
    let earlier = scratch.json(&recov_with(&format!("--json --log end=seq:{last}"), "CONTROL STATS,EOF=1"));
    assert_eq!(earlier["databases"].as_array().unwrap().len(), 1, "{earlier}");
    let text = scratch.ok(&recov("CONTROL STATS; FILE all,@,3,0; ROLLBACK live/retail"));
    assert!(
        ["PROCESS STATISTICS", "DATABASE STATISTICS", "LOGGING SYSTEM", "RECOVERY FILES"]
            .iter()
            .all(|title| text.contains(title))
    );
    assert!(
        !text.contains("orders") && !scratch.text("all").contains("orders") && scratch.text("all").contains("stock")
    );
    assert_eq!(scratch.last_seq(), last);
}
