//! Streams and targets that are not as they should be.

use crate::harness::Scratch;
use crate::sql::App;

const APPLY: &str = "jlogdup input set=stdin output set=database rename=live,copy";

/// A base and five commits, each of which adds two rows, saved as `stream`.
fn saved_stream() -> Scratch {
    let scratch = Scratch::new();
    let (mut app, capture) = (scratch.enrolled(), scratch.capture());
    (0..5).for_each(|_| app.sql("INSERT INTO t(v) VALUES('a'), ('b')"));
    capture.stop();
    scratch.ok("jlogdup input set=eldest output set=stdout > stream");
    scratch
}

#[track_caller]
fn assert_whole(scratch: &Scratch) {
    let seq = scratch.copied_seq("copy/app.db");
    assert!(seq == 0 || scratch.query("copy/app.db", "SELECT count(*) FROM t") == (2 * seq).to_string());
}

#[test]
fn the_same_transfer_twice_changes_nothing() {
    let scratch = saved_stream();
    assert!(scratch.run(&format!("{APPLY} < stream")).stderr.contains("OUTPUT: 6 records"));
    let bytes = scratch.read("copy/app.db");
    assert!(scratch.start(&format!("cat stream stream | {APPLY}")).succeeds().stderr.contains("OUTPUT: 0 records"));
    assert!(bytes == scratch.read("copy/app.db"));
    scratch.assert_same("copy/app.db", "live/app.db");
}

#[test]
fn a_cut_or_a_flipped_bit_is_named_and_leaves_whole_transactions() {
    let scratch = saved_stream();
    let stream = scratch.read("stream");
    for offset in (0..stream.len()).step_by(23).chain([stream.len() - 44, stream.len() - 1]) {
        let mut flipped = stream.clone();
        flipped[offset] ^= 1 << (offset % 8);
        for damaged in [&stream[..offset], &flipped] {
            scratch.write("damaged", damaged);
            scratch.fails(6, "damage: standard input", &format!("rm -rf copy; {APPLY} < damaged"));
            assert_whole(&scratch);
        }
    }
    assert_eq!(scratch.copied_seq("copy/app.db"), 6, "what came before the damage is kept");
}

#[test]
fn an_error_is_counted_on_the_side_that_had_it() {
    let scratch = saved_stream();
    let counts = |said: String| {
        ["INPUT :", "OUTPUT:"].map(|side| said.lines().any(|line| line.contains(side) && line.ends_with(", 1 errors")))
    };
    assert_eq!(counts(scratch.fails(6, "damage", &format!("head -c -9 stream | {APPLY}")).stderr), [true, false]);
    let full = "jlogdup input set=eldest output set=stdout > /dev/full";
    assert_eq!(counts(scratch.fails(7, "cannot write", full).stderr), [false, true]);
}

#[test]
fn skipped_transactions_are_a_gap() {
    let scratch = saved_stream();
    scratch.ok("jlogdup input set=eldest end=seq:2 output set=stdout > early; jlogdup input set=eldest start=seq:5 output set=stdout > late");
    scratch.fails(5, "no base", &format!("{APPLY} < late"));
    scratch.fails(5, "missing transactions 3-4", &format!("cat early late | {APPLY}"));
    scratch.fails(5, "send from start=seq:3", &format!("{APPLY} < late"));
    assert_eq!(scratch.copied_seq("copy/app.db"), 2);
    assert_whole(&scratch);
    scratch.ok(&format!("{APPLY} < stream"));
    scratch.assert_same("copy/app.db", "live/app.db");
}

#[test]
fn a_target_from_elsewhere_is_refused_untouched() {
    let (scratch, other) = (saved_stream(), saved_stream());
    scratch.ok("mkdir copy");
    App::start(&scratch, "copy/app.db", 0).sql("CREATE TABLE mine(x)");
    let refused = |code, cause| {
        let bytes = scratch.read("copy/app.db");
        scratch.fails(code, cause, &format!("{APPLY} < stream"));
        assert!(bytes == scratch.read("copy/app.db") && scratch.ok("ls copy") == "app.db\n");
    };
    refused(9, "not a copy from this journal");
    other.ok(&format!("{APPLY} < stream"));
    scratch.write("copy/app.db", other.read("copy/app.db"));
    refused(9, "a copy from history");
    scratch.write("copy/app.db", "name,price\n");
    refused(11, "app.db: it is not an SQLite database");
    scratch.fails(9, "not a copy from this journal", "jlogdup input set=eldest output set=database");
}

#[test]
fn a_standby_that_was_written_to_is_a_fork() {
    let scratch = saved_stream();
    scratch.ok("jlogdup input set=eldest end=seq:2 output set=database rename=live,copy");
    App::start(&scratch, "copy/app.db", 0).sql("INSERT INTO t VALUES(10, 'local')");
    scratch.fails(8, "table t with id=10", &format!("{APPLY} < stream"));
    assert_eq!(scratch.copied_seq("copy/app.db"), 4);
    assert_eq!(
        scratch.query("copy/app.db", "SELECT count(*) FROM t WHERE id=9"),
        "0",
        "none of the failed transaction stays"
    );
}

#[test]
fn a_journal_that_went_another_way_is_a_fork() {
    let scratch = saved_stream();
    scratch.ok("cp -a home home.old; cp -a live live.old");
    let commit =
        |value: &str| App::start(&scratch, "live/app.db", 0).sql(&format!("INSERT INTO t(v) VALUES('{value}')"));
    let apply = "jlogdup input set=eldest output set=database rename=live,copy";
    commit("lost");
    scratch.ok(&format!("jlogsql sync; {apply}; rm -r home live; mv home.old home; mv live.old live"));
    scratch.fails(8, "the journal ends at 6", apply);
    commit("other");
    scratch.fails(8, "transaction 7 that this journal does not have", &format!("jlogsql sync; {apply}"));
}

#[test]
fn root_keeps_paths_inside() {
    let scratch = saved_stream();
    scratch.ok("mkdir jail outside; ln -s ../outside jail/link");
    for rename in ["", "rename=live,jail/link", "rename=live,jail/../outside"] {
        scratch.fails(
            2,
            "outside root=",
            &format!("jlogdup input set=stdin output set=database root=jail {rename} < stream"),
        );
    }
    assert_eq!(scratch.ok("ls outside"), "");
    scratch.ok("jlogdup input set=tty output set=tty rename=live,jail/a < stream | jlogdup INPUT SET=STDIN OUTPUT set=database root=jail");
    scratch.assert_same("jail/a/app.db", "live/app.db");
}

#[test]
fn mistakes_in_a_spec_are_named() {
    let scratch = Scratch::new();
    for (cause, specs) in [
        ("the nearest is 'terminate='", "input set=eldest termiante=wait output set=null"),
        ("both specs are needed", "input set=eldest"),
        ("root= does not apply", "input set=eldest output set=null root=/"),
        ("timeout= needs terminate=wait", "input set=eldest timeout=1 output set=null"),
        ("neither a point in the journal nor a file", "input set=eldest end=1042 output set=null"),
        ("there is no logset '5'", "input set=5 output set=null"),
    ] {
        scratch.fails(2, cause, &format!("jlogdup {specs}"));
    }
    scratch.fails(3, "jlogadmin --init", "at nowhere jlogdup input set=eldest output set=null");
}

#[test]
fn verbose_lines_show_changes_without_control_characters() {
    let scratch = Scratch::new();
    scratch.enrolled().sql("UPDATE t SET v=char(27)||'[2J' WHERE id=2");
    let shown =
        scratch.start("jlogsql sync; jlogdup -V input set=eldest output set=null rename=live,/else").succeeds().stderr;
    assert!(shown.contains("2.1 UPDATE /else/app.db t id=2") && shown.contains(r"v: 'two' -> '\u{1b}[2J'"), "{shown}");
}
