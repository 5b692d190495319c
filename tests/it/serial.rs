//! Serial volumes, and streams that are compressed or encrypted.

use crate::harness::{Scratch, skipped};

const WRITE: &str = "jlogdup input set=eldest output set=serial blocksize=4096 blockmax=10";
const APPLY: &str = "output set=database rename=live,copy";

/// With about 100 KiB in its journal.
fn filled() -> Scratch {
    let scratch = Scratch::new();
    scratch.enrolled().sql("INSERT INTO t VALUES(3, 'a known value ' || hex(randomblob(23000)))");
    scratch.ok("jlogsql sync");
    scratch
}

#[test]
fn volumes_come_back_in_order_and_a_wrong_one_is_named() {
    let scratch = filled();
    scratch.fails(7, "volume 3", &format!("{WRITE} device=x device=y"));
    scratch.ok(&format!("{WRITE} device=a device=b device=c device=unused; {WRITE} device=x device=y device=z"));
    assert!(scratch.read("a").len() == 40_960 && !scratch.path("unused").exists());
    let read = |names: &str| format!("jlogdup input set=serial device={} {APPLY}", names.replace(' ', " device="));
    scratch.fails(5, "volume 2 is missing", &read("a c"));
    scratch.fails(5, "volume 1 is missing", &read("b c"));
    scratch.fails(2, "volume 1", &read("a a b"));
    scratch.fails(9, "belongs to another set", &read("a y z"));
    scratch.fails(6, "volume 3", &read("a b"));
    scratch.fails(2, "no terminal", &format!("{WRITE} device=p device=q prompt=true"));
    scratch.ok(&read("a b c"));
    scratch.assert_same("copy/app.db", "live/app.db");
}

#[test]
fn fifos_and_devices_serve_as_media() {
    let scratch = filled();
    scratch.ok(&format!("mkfifo tape; jlogdup input set=eldest output set=serial device=tape & jlogdup input set=serial device=tape {APPLY}; wait $!"));
    scratch.assert_same("copy/app.db", "live/app.db");
    scratch.ok("jlogdup input set=eldest output set=serial device=/dev/null");
    scratch.fails(7, "", "jlogdup input set=eldest output set=serial device=/dev/full");
}

#[test]
fn a_file_or_disk_that_is_named_twice_is_not_written_over() {
    let scratch = filled();
    scratch.fails(2, "an earlier volume", &format!("{WRITE} device=a device=./a device=b"));
    let attached = scratch.run("truncate -s 1M image; losetup --find --show image");
    if attached.code != Some(0) {
        return skipped("a disk as a volume, which needs root and a loop device");
    }
    let disk = attached.stdout.trim();
    let line = format!("trap 'losetup -d {disk}' EXIT; {WRITE} device={disk} device={disk} device=b");
    scratch.fails(2, "an earlier volume", &line);
}

#[test]
fn keys_and_compression_work_on_either_side_of_output() {
    let scratch = filled();
    scratch.write("phrase", "open sesame\r\n");
    scratch.ok("jlogdup input set=eldest output set=stdout > plain; jlogdup input set=eldest output set=stdout compress=true > packed");
    assert!(scratch.read("packed").len() < scratch.read("plain").len() * 2 / 3);
    scratch.fails(10, "not encrypted", "jlogdup input set=stdin encrypt=true output set=null < plain");
    for (write, read) in [
        ("output set=serial device=s encrypt=true", "set=serial device=s output set=database"),
        ("key='open sesame' output set=stdout compress=true > s", "set=stdin output set=database keyfile=phrase < s"),
        ("output set=stdout keyfile=phrase scheme=des > s", "set=stdin key='open sesame' output set=database < s"),
    ] {
        scratch.ok(&format!("rm -rf s copy; jlogdup input set=eldest {write}"));
        assert!(!scratch.text("s").contains("known value"), "{write}");
        let source = if write.contains("serial") { "set=serial device=s" } else { "set=stdin" };
        scratch.fails(10, "wrong key", &format!("jlogdup input {source} key=guess output set=null < s"));
        scratch.ok(&format!("jlogdup input {read} rename=live,copy"));
        scratch.assert_same("copy/app.db", "live/app.db");
    }
}

#[test]
fn both_spellings_of_an_accent_give_one_key() {
    let scratch = filled();
    scratch.write("phrase", "cafe\u{301}\n");
    scratch.ok("jlogdup input set=eldest output set=stdout key=caf\u{e9} > s");
    scratch.ok("jlogdup input set=stdin keyfile=phrase output set=null < s");
    scratch.fails(10, "wrong key", "jlogdup input set=stdin key=cafe output set=null < s");
}

#[test]
fn a_terminal_is_asked_for_each_further_volume() {
    let scratch = filled();
    let on_terminal = |answers: &str, line: &str| {
        let spawn = "import os, pty, sys; sys.exit(os.waitstatus_to_exitcode(pty.spawn(sys.argv[1:])))";
        format!("printf '{answers}' | python3 -c '{spawn}' {line} >&2")
    };
    let write = format!("{WRITE} device=a device=b prompt=true");
    let shown = scratch.fails(0, "Mount volume 3 on a.", &on_terminal(r"\nc\n", &write)).stderr;
    assert!(!shown.contains('\u{1b}'), "nothing may draw over the question: {shown}");
    let read = format!("jlogdup input set=serial device=a device=b prompt=true {APPLY}");
    scratch.fails(12, "stopped before volume 2", &on_terminal(r"q\n", &read));
    scratch.fails(0, "Mount volume 2 on b.", &on_terminal(r"\nc\n", &read));
    scratch.assert_same("copy/app.db", "live/app.db");
}
