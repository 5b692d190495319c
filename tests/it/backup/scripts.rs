//! The runbook scripts, as cron would run them: with no terminal and no input.

use super::online::{open_bank, sql};
use crate::harness::{Scratch, wait_until};

/// Stops the daemons that the scripts start, whatever becomes of the test.
struct Site(Scratch);

impl Drop for Site {
    fn drop(&mut self) {
        self.0.run("jlogadmin -k '*' || true; stop_tj || true");
    }
}

fn commit(scratch: &Scratch, value: u32) {
    sql(scratch, "live/bank.db", "INSERT INTO hist VALUES(NULL)");
    scratch.ok(&format!("jfile write live/f k {value}; jlogsql sync"));
}

#[track_caller]
fn assert_has(scratch: &Scratch, value: &str) {
    assert_eq!(
        [scratch.ok("jfile read live/f k").trim(), &sql(scratch, "live/bank.db", "SELECT count(*) FROM hist")],
        [value; 2]
    );
}

#[test]
fn a_site_is_set_up_backed_up_lost_and_recovered() {
    let site = Site(Scratch::empty());
    let scratch = &site.0;
    scratch.ok(
        "mkdir live backups; for _ in 1 2; do setup_tj -s 1MiB -a archive 'disk 1' disk2; done; create-file live/f",
    );
    assert_eq!(scratch.ok("ls 'disk 1' disk2 | grep -c logset"), "6\n");
    open_bank(scratch, "");
    scratch.ok("start_tj; start_tj \"it's a tape\"; start_tj \"it's a tape\"");
    let status = scratch.json("jlogstatus --json");
    assert!(status["capture"]["running"] == true && status["transfers"].as_array().unwrap().len() == 1, "{status}");
    commit(scratch, 1);
    assert!(scratch.ok("backup_jbase -e backups live").starts_with("backups/backup-"));
    commit(scratch, 2);
    let seq = scratch.last_seq();
    commit(scratch, 3);

    scratch.fails(1, "nothing was restored", "recover_jbase backups");
    scratch.ok("rm -r live; recover_jbase backups");
    assert_has(scratch, "3");
    scratch.ok("stop_jlogdup; stop_jlogdup; cp \"it's a tape\" first; recover_jbase -t \"it's a tape\"; cmp first \"it's a tape\".2*");
    commit(scratch, 4);
    scratch.ok("stop_tj; stop_tj; stop_jlogdup");
    let status = scratch.json("jlogstatus --json");
    assert!(status["status"] == "inactive" && status["capture"]["running"] == false, "{status}");

    // The machine is lost, but for the backup, the tape and the key.
    scratch.ok("mv home/config/site.key key; rm -r home live archive disk*");
    scratch.fails(3, "leave out -G", "recover_jbase -k key backups");
    scratch.ok("recover_jbase -k key -n backups");
    assert_has(scratch, "1");
    scratch.ok(&format!("recover_jbase -k key -O -l first -e seq:{seq} backups"));
    assert_has(scratch, "2");
    scratch.fails(0, "--promote", "recover_jbase -k key -O -l \"it's a tape\" backups");
    scratch.ok("jlogadmin --promote");
    commit(scratch, 5);
    scratch.ok("mv live old; jlogdup input set=archive output set=database rename=live,copy; mv copy live");
    assert_has(scratch, "5");
}

#[test]
fn warmstart_recovers_and_restarts_what_was_running() {
    let site = Site(Scratch::new());
    let scratch = &site.0;
    scratch.write("batch", "{\"op\":\"write\",\"file\":\"live/f\",\"key\":\"k\",\"value\":\"v\"}\n");
    let writer = scratch.start("create-file live/f; (cat batch; exec sleep 600) | jfile batch");
    wait_until("it has committed", || writer.stdout().contains("committed"));
    drop(writer);
    scratch.fails(0, "1 transaction", "warmstart");
    assert_eq!(scratch.json("jlogstatus --json")["capture"]["running"], true);
    scratch.ok("stop_tj; warmstart");
    assert_eq!(scratch.json("jlogstatus --json")["status"], "inactive");
}

#[test]
fn a_script_that_fails_says_so() {
    let site = Site(Scratch::new());
    let scratch = &site.0;
    for script in [
        "setup_tj",
        "start_tj",
        "stop_tj",
        "start_jlogdup",
        "stop_jlogdup",
        "backup_jbase",
        "recover_jbase",
        "warmstart",
    ] {
        assert!(scratch.ok(&format!("{script} --help")).starts_with(&format!("Usage: {script}")));
        scratch.fails(2, "Usage", &format!("{script} -Z"));
    }
    for line in [
        "backup_jbase -k '' saved live",
        "recover_jbase -e '' saved",
        "recover_jbase -c 'a b' -c 'c d' saved",
        "recover_jbase -Ot tape",
    ] {
        scratch.fails(2, "Usage", line);
    }
    scratch.fails(1, "no backup was made", "backup_jbase saved live gone");
    scratch.fails(1, "no-folder", "start_jlogdup no-folder/tape");
    scratch.fails(9, "not a volume", "echo precious >file; start_jlogdup file");
    scratch.fails(1, "holds no backup", "recover_jbase live");
    assert_eq!(scratch.ok("ls home/logs; test ! -e saved"), "jlogdup.log\n");
}
