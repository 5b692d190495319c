//! jlogadmin's options and its form.

use crate::archive::load;
use crate::harness::{Scratch, skipped, wait_until};
use crate::ledger::assert_same_records;

#[test]
fn settings_show_in_the_status_and_in_the_admin_log() {
    let scratch = Scratch::new();
    scratch.ok("jlogadmin -s5 -p 2h -ron -xON -w99,2,60");
    let settings = &scratch.json("jlogstatus --json")["settings"];
    assert!(
        settings["sync_interval_seconds"] == 5.0 && settings["checkpoint_interval_seconds"] == 7200.0,
        "{settings}"
    );
    assert!(
        settings["sync_transactions"] == true
            && settings["extended_records"] == true
            && settings["warning"]["step_percent"] == 2
    );
    assert!(scratch.ok("jlogstatus -g").contains("99 percent , thereafter every 2 percent or 60 secs"));
    assert!(scratch.ok("jlogadmin -V").contains("Sync count changed from every 10 seconds to every 5 seconds"));
    assert_eq!(scratch.ok("jlogadmin -C -V"), "");
    assert!(scratch.ok("create-file live/F; jlogadmin -I1").contains("1 CREATEFILE"));
    for (line, cause) in [
        ("-s0", "more than zero"),
        ("-w 70", "like 70,1,300"),
        ("-o", "required"),
        ("--archive ''", "write off"),
        ("--switch-exit ''", "write off"),
        ("--new-password ''", "write off"),
        ("", "needs a terminal"),
        ("-k1", "no jlogdup"),
        ("-n nosuch", "not a program"),
    ] {
        scratch.fails(2, cause, &format!("jlogadmin {line}"));
    }
}

#[test]
fn a_password_guards_changes_and_not_looks() {
    let scratch = Scratch::new();
    scratch.ok("jlogadmin -j sesame; jlogadmin -V --verify; ! grep -r sesame home/config");
    scratch.fails(10, "has a password", "jlogadmin -l next");
    scratch.fails(10, "not the journal's password", "jlogadmin -j guess -a off");
    scratch
        .ok("jlogadmin -j sesame -l next; ROLLFORWARD_PASSWORD=sesame jlogadmin --new-password off; jlogadmin -l next");
}

#[test]
fn suspending_makes_writers_wait() {
    let scratch = Scratch::new();
    scratch.ok("create-file live/F; jlogadmin -a susp");
    let mut writer = scratch.start("jfile write live/F key value");
    writer.wait_for("suspended");
    assert!(scratch.fails(16, "", "jlogmonitor --once -I0").stdout.contains("not active") && !writer.has_ended());
    scratch.ok("jlogadmin -a on");
    writer.succeeds();
}

#[test]
fn destructive_options_refuse_what_is_needed_and_a_logset_can_be_imported() {
    let scratch = Scratch::new();
    scratch.ok("create-file live/F; jfile write live/F key value");
    for option in ["-t1", "-d1", "-cf1,2,more"] {
        scratch.fails(2, "being written", &format!("jlogadmin {option}"));
    }
    scratch.fails(1, "cannot be archived", "mv home/archive away; jlogadmin -l next");
    scratch.fails(2, "not in the archive", "jlogadmin -t1");
    scratch.ok("cp home/logsets/logset1.1 saved; jlogadmin -o -t1 -d3");
    assert!(
        scratch.ok("ls home/logsets; du -k home/logsets/logset1.1 | cut -f1").starts_with("logset1.1\nlogset2.1\n")
    );
    scratch.ok("at other jlogadmin -i4,saved; at other jlogdup input set=4 output set=database rename=live,copy");
    assert_same_records(&scratch, "copy/F", "live/F");
}

#[test]
fn truncating_or_deleting_under_a_reader_gives_errors_and_never_a_signal() {
    for harm in ["jlogadmin -t1", "rm home/logsets/logset2.1", "truncate -s 8192 home/logsets/logset1.1"] {
        let scratch = Scratch::new();
        scratch.ok(&format!(
            "jlogadmin --archive off --logset-size 4MiB -l1; create-file live/F; {}; jlogadmin -l3; mkfifo pipe",
            load(120)
        ));
        let reader = scratch.start("exec jlogdup input set=eldest output set=stdout > pipe");
        scratch.ok(&format!("exec < pipe; head -c 1000 > /dev/null; {harm}; cat > /dev/null"));
        let outcome = reader.wait();
        let is_named = matches!(outcome.code, Some(1 | 5 | 6)) && outcome.stderr.contains("logset");
        assert!(
            is_named || (harm.contains("-t1") && outcome.code == Some(0)),
            "{harm}: {:?} {}",
            outcome.code,
            outcome.stderr
        );
    }
}

#[test]
fn a_full_disk_makes_writers_wait_with_the_cause() {
    let scratch = Scratch::new();
    if scratch.run("mkdir small; unshare -rm mount -t tmpfs none small").code != Some(0) {
        return skipped("the full disk, since nothing can be mounted");
    }
    scratch.write(
        "inside",
        format!(
            "set -eu; mount -t tmpfs -o size=4m none small; jlogadmin -cf4,1,small/set4; jlogadmin --logset-size 8MiB; jlogadmin -l3; create-file live/F
        ({0}) & until jlogstatus | grep 'No space left'; do kill -0 $!; sleep 0.05; done
        mount -o remount,size=12m small; wait $!
        jlogdup input set=archive output set=database rename=live,copy
        cmp <(jfile dump live/F | sort) <(jfile dump copy/F | sort)
        export JBCRELEASEDIR=$PWD/small/home; mkdir small/live; cd small
        jlogadmin --init --logset-size 64KiB; create-file live/F; jfile write live/F key before
        cat /dev/zero > filler || true
        jfile write live/F key after 2> ../refused || echo $? >> ../refused
        rm filler; test $(jfile read live/F key) = before",
load(200)
        ),
    );
    scratch.ok("unshare -rm bash inside");
    assert!(scratch.text("refused").ends_with("No space left on device (os error 28)\n1\n"));
}

#[test]
fn a_notify_message_arrives_as_text() {
    let scratch = Scratch::new();
    scratch.write("notify", format!("#!/bin/sh\nprintf '%s\\n' \"$#\" \"$@\" >> {}/told\n", scratch.root.display()));
    let name = r#"it's "$(touch hacked)" %1 `id`"#;
    scratch.write("name", name);
    scratch.ok(r#"chmod +x notify; jlogadmin -n './notify "%1" "%2" "%3"'; rm told; jlogadmin -cf "4,1,$(cat name)""#);
    let told = scratch.text("told");
    let lines: Vec<_> = told.lines().collect();
    assert!(
        lines[0] == "3" && lines[1].starts_with("INFORMATION: From user") && lines[2].starts_with("Process ID"),
        "{told}"
    );
    assert!(lines[3].ends_with(name) && !scratch.path("hacked").exists(), "{told}");
    let _archive = scratch.archive_on_a_used_disk();
    scratch.ok("jlogadmin -w1,1,300");
    assert!(scratch.text("told").contains("WARNING") && scratch.text("told").contains("Journal Log Files now at"));
}

#[test]
fn the_form_changes_settings_on_a_terminal() {
    let scratch = Scratch::new();
    if scratch.run("tmux -V").code != Some(0) {
        return skipped("the form, since there is no tmux");
    }
    let _server = scratch.start("jlogadmin -j sesame; exec tmux -S tmux.socket -f /dev/null -D");
    wait_until("tmux runs", || scratch.path("tmux.socket").exists());
    let tmux = |words: &str| scratch.ok(&format!("tmux -S tmux.socket {words}"));
    let shows = |text: &str| wait_until(text, || tmux("capture-pane -p").contains(text));
    tmux("new-session -d -x 80 -y 24 'jlogadmin; echo left with $?; sleep 100'");
    shows("ACTIVE");
    tmux("send-keys Tab Down C-u on Enter");
    shows("has a password");
    tmux("send-keys sesame Enter");
    shows("Extended records is set");
    tmux("send-keys Down C-u soon Enter");
    shows("not a duration");
    tmux("send-keys Up Up Up Up extra Enter");
    shows("Log set 4, file 1 is set");
    tmux("send-keys C-x");
    shows("left with 0");
    tmux("new-window 'echo $$ > pid; exec jlogadmin'");
    shows("ACTIVE");
    tmux("kill-server");
    wait_until("a hang-up ends it", || {
        !std::fs::exists(format!("/proc/{}/exe", scratch.text("pid").trim())).unwrap_or(false)
    });
    assert!(
        scratch.json("jlogstatus --json")["settings"]["extended_records"] == true && scratch.path("extra").exists()
    );
}
