//! jlogstatus, jlogsync and jlogmonitor.

use rustix::process::Signal;

use crate::harness::{Scratch, wait_until};
use crate::ledger::Batch;

#[test]
fn the_status_shows_logsets_readers_and_metrics() {
    let scratch = Scratch::new();
    let (_app, _capture) = (scratch.enrolled(), scratch.capture());
    let follower = scratch.start("exec jlogdup input set=eldest terminate=wait output set=database 'rename=live,a\"b'");
    wait_until("it follows", || scratch.json("jlogstatus --json")["transfers"][0]["lag"]["transactions"] == 0);
    follower.signal(Signal::STOP);
    scratch.ok("create-file live/F; jlogadmin -l next");
    let status = scratch.json("jlogstatus --json");
    assert!(
        status["transfers"][0]["lag"]["transactions"] == 1 && status["capture"]["databases"][0]["lag_seconds"].is_f64(),
        "{status}"
    );
    assert!(
        status["logsets"][0]["archived"] == true
            && status["logsets"][1]["state"] == "writing"
            && status["recoverable"]["last_seq"] == 2
    );
    for (option, text) in [
        ("-c", "Total byte count"),
        ("-d", "1 transaction and"),
        ("-g", "Encrypted records"),
        ("-l", "Archived"),
        ("-av", "logset3.1"),
    ] {
        assert!(scratch.ok(&format!("jlogstatus {option}")).contains(text), "{option}");
    }
    let metrics = scratch.ok("jlogstatus --prometheus");
    assert!(metrics.contains("\nrollforward_last_seq 2\n") && metrics.contains("a\\\"b\"} 1\n"), "{metrics}");
    let repeated = scratch.start("exec jlogstatus -r 100ms");
    wait_until("it repeats", || repeated.stdout().matches("Journal status").count() > 1);
    repeated.stop();
    follower.signal(Signal::CONT);
    scratch.ok(&format!("jlogadmin -k {}", status["transfers"][0]["pid"]));
    follower.succeeds();
}

#[test]
fn the_daemon_syncs_for_a_killed_writer_and_its_own_death_is_told() {
    let scratch = Scratch::new();
    scratch.ok("create-file live/F; jlogadmin -s 1h");
    scratch.fails(3, "not running", "jlogsync -d");
    scratch.fails(2, "at least 60", "jlogsync -ib -t5");
    let daemon = scratch.start("exec jlogsync -i -t100");
    daemon.wait_for("Started on pid");
    scratch.fails(1, "already running", "jlogsync -i");
    scratch.fails(1, "running with -t100", "jlogsync -b -t100 && jlogsync -b -t200");
    let mut writer = Batch::start(&scratch);
    writer.ask(serde_json::json!({"op": "write", "file": "live/F", "key": "key", "value": "value"}));
    writer.signal(Signal::KILL);
    scratch.ok("jlogadmin -s1");
    wait_until("the commit is on disk", || scratch.json("jlogstatus --json")["synced_seq"] == 2);
    assert!(scratch.ok("jlogsync -vd").contains("100 seconds"));
    drop(daemon);
    scratch.fails(16, "died prematurely", "jlogsync -d");
    assert!(scratch.fails(16, "", "jlogmonitor --once -E").stdout.contains("died prematurely"));
    scratch.ok("trap 'jlogsync -k' EXIT; jlogsync -ib; jlogsync -ib; jlogsync -d; jlogmonitor --once -E");
    scratch.fails(3, "not running", "jlogsync -d");
}

#[test]
fn an_idle_writer_keeps_the_sync_interval_itself() {
    let scratch = Scratch::new();
    scratch.ok("create-file live/F; jlogadmin -s1");
    let mut writer = Batch::start(&scratch);
    writer.ask(serde_json::json!({"op": "write", "file": "live/F", "key": "key", "value": "value"}));
    wait_until("the commit is on disk", || scratch.json("jlogstatus --json")["synced_seq"] == 2);
}

#[test]
fn the_monitor_tells_of_each_trouble_and_of_nothing_else() {
    let scratch = Scratch::new();
    let _archive = scratch.archive_on_a_used_disk();
    let told = |options: &str| scratch.fails(16, "", &format!("jlogmonitor --once {options}")).stdout;
    assert_eq!(scratch.ok("jlogadmin -w100,1,300; jlogmonitor --once; jlogmonitor --once -C100 -E -I1 -S1"), "");
    assert!(
        told("-C0").contains("capacity exceeds 0% , actual")
            && told("-D1").contains("No reported activity from the jlogdup")
    );
    assert!(told("-S0").contains("No reported activity being applied"));
    scratch.enrolled();
    assert!(told("").contains("app.db has stopped"));
    scratch.ok("jlogmonitor --once --no-capture");
    let monitor = scratch.start("exec jlogmonitor --interval 100ms -I 300ms -c 'mktemp -u \"% XXX\"'");
    scratch.ok("jlogadmin -a off");
    wait_until("it is told twice", || monitor.stderr().matches("The status of the logger is not active").count() > 1);
    assert_eq!(monitor.stop().stdout.matches("has stopped").count(), 1);
    assert!(scratch.fails(16, "", "at nowhere jlogmonitor --once").stdout.contains("jlogadmin --init"));
}
