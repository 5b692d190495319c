//! Database groups and the `db-` commands.

use serde_json::json;

use crate::harness::{Scratch, wait_until};
use crate::ledger::Batch;

fn wait_for_waiting(scratch: &Scratch, count: usize) {
    wait_until("the programs wait", || scratch.ok("db-status -w").matches("waiting for db-resume").count() == count);
}

#[test]
fn a_pause_holds_what_its_options_say_until_resumed() {
    let scratch = Scratch::new();
    scratch.ok("create-file live/f; jfile write live/f k 1");
    assert_eq!(scratch.json("db-status -V --json")["files"][0]["path"], scratch.path("live/f").to_str().unwrap());
    let mut open = Batch::start(&scratch);
    open.send(json!({ "op": "begin" }));
    open.ask(json!({ "op": "read", "file": "live/f", "key": "other" })).unwrap();
    assert!(scratch.ok("db-pause -rt; db-status -t").contains("in a transaction"));
    let writer = scratch.start("jfile write live/f k 2");
    wait_for_waiting(&scratch, 1);
    open.send(json!({ "op": "write", "file": "live/f", "key": "other", "value": "x" }));
    open.ask(json!({ "op": "commit" })).unwrap();
    assert_eq!(scratch.ok("jfile read live/f k; jfile read live/f other; db-pause"), "1x");
    let reader = scratch.start("jfile read live/f other");
    wait_for_waiting(&scratch, 2);
    assert!(scratch.ok("db-status").contains("For READ and WRITE operations"));
    scratch.ok(if rustix::process::geteuid().is_root() { "db-pause -a" } else { "db-resume" });
    writer.succeeds();
    assert_eq!(reader.succeeds().stdout + &scratch.ok("db-resume; jfile read live/f k"), "x2");
}

#[test]
fn groups_are_started_shut_down_and_removed_apart() {
    let scratch = Scratch::new();
    scratch.fails(3, "Database not started", "JBASE_DATABASE=sales create-file live/f");
    scratch.ok(
        "mkdir books; db-start -nsales -t books; export JBASE_DATABASE=sales; jlogadmin --init; create-file live/f",
    );
    assert_eq!((scratch.last_seq(), scratch.path("books/config/jediLoggerConfig").exists()), (0, true));
    scratch.ok("db-pause -n sales; create-file live/g; db-shutdown -at");
    let states = scratch.json_lines("db-status -a --json");
    assert_eq!((&states[0]["status"], &states[1]["name"]), (&"shutdown".into(), &"sales".into()));
    scratch.fails(3, "db-start -n default", "jfile read live/g k");
    scratch.ok("export JBASE_DATABASE=warmstart; db-start -nwarmstart; db-warmstart; db-remove -nwarmstart");
    assert_eq!(scratch.ok("db-start; db-remove; db-remove -n sales; db-status -aV | grep -c ^Database"), "1\n");
    scratch.fails(2, "cannot name a database", "db-start -n ../x");
}

#[test]
fn the_library_finds_the_journal_that_the_commands_use() {
    let scratch = Scratch::empty();
    scratch.ok("mkdir books; db-start -t books; jlogadmin --init; create-file records");
    let journal = rollforward::Site::at(scratch.path("home")).unwrap().journal().unwrap();
    assert_eq!(journal.position().unwrap().seq.0, scratch.last_seq());
    assert!(scratch.path("books/config/jediLoggerConfig").exists());
}
