//! Listing, selecting and setting aside changes, and the other options of jlogdup.

use crate::harness::Scratch;
use crate::sql::App;

fn two_files() -> Scratch {
    let scratch = Scratch::new();
    scratch.ok(
        "jlogadmin -x on; create-file live/A; create-file live/AB; jfile write live/A one 1; jfile write live/A two 2",
    );
    scratch.ok(r#"printf '%s\n' '{"op":"begin"}' '{"op":"write","file":"live/A","key":"both","value":"a"}' \
        '{"op":"write","file":"live/AB","key":"both","value":"b"}' '{"op":"commit"}' | ROLLFORWARD_APPID=till jfile batch; jfile clear live/A"#);
    scratch
}

#[test]
fn a_file_comes_back_without_its_clearing() {
    let scratch = two_files();
    let wanted = r#"'PATH EQ "live/A" AND TYPE NE "CLEARFILE"'"#;
    let said = scratch.fails(
        0,
        "splits transaction 5",
        &format!("jlogdup input set=eldest where={wanted} output set=database rename=live,copy"),
    );
    assert_eq!(scratch.ok("jfile keys copy/A | sort | xargs; ls copy"), "both one two\nA\n", "{}", said.stderr);
    scratch.ok(&format!("jloglist --where {wanted} --ids | jlogdup input set=eldest select=- output set=database rename=live,listed notrans=true 2> said"));
    assert!(scratch.ok("jfile keys listed/A | wc -l") == "3\n" && !scratch.text("said").contains("splits"));
    scratch.ok("jlogdup input set=eldest end=seq:5 where='RECKEY EQ two' output set=database rename=live,single");
    assert_eq!(scratch.ok("jfile keys single/A"), "two\n");
    scratch.fails(
        2,
        "line 2",
        "printf '1.1\\nnonsense\\n' > list; jlogdup input set=eldest select=list output set=null",
    );
}

#[test]
fn one_table_of_a_database_comes_back() {
    let scratch = Scratch::new();
    let mut app = scratch.enrolled();
    for script in
        ["CREATE TABLE u(x)", "INSERT INTO u VALUES(7)", "INSERT INTO t VALUES(3, 'three')", "INSERT INTO u VALUES(8)"]
    {
        app.sql(script);
        scratch.ok("jlogsql sync");
    }
    scratch.ok("jlogdup input set=eldest where='TABLE EQ u' output set=stdout | jlogdup input set=stdin output set=database rename=live,copy");
    assert_eq!(scratch.query("copy/app.db", "SELECT sum(x) FROM u"), scratch.query("live/app.db", "SELECT 15"));
    assert_eq!(
        scratch.query("copy/app.db", "SELECT count(*) FROM sqlite_schema WHERE name = 't'"),
        scratch.query("live/app.db", "SELECT 0")
    );
    assert_eq!(scratch.ok("jloglist --where 'NEW.x GT 7' --fields table,new.x | xargs"), "TABLE NEW.X u 8\n");
}

#[test]
fn real_values_compare_as_numbers() {
    let scratch = Scratch::new();
    scratch.enrolled().sql("CREATE TABLE u(x REAL);\nINSERT INTO u VALUES(-2.5), (9), (10.5)");
    scratch.ok("jlogsql sync");
    for (test, expected) in [("GT 9", 10.5), ("EQ 9", 9.0), ("LT -1", -2.5)] {
        assert_eq!(scratch.json(&format!("jloglist --where 'NEW.x {test}' --fields new.x --json"))["NEW.X"], expected);
    }
}

#[test]
fn stubs_show_the_manuals_fields() {
    let scratch = two_files();
    scratch.ok("create-file TJ TYPE=TJLOG set=eldest");
    assert_eq!(scratch.ok("jfile keys TJ"), scratch.ok("jloglist TJ --ids"));
    let record = scratch.json("jfile read TJ 5.2");
    let expected = "SET FILENO OFFSET LOGSIZE TYPE TIME-UTC TIME DATE TRANS TYPENUM PID PORT ERR TRANSID PATH RECKEY JBNAME OSNAME TTY APPID SOURCE LINENO REALTIME TRANSTIME TRANSCOMP TRANSABORT";
    expected.split(' ').for_each(|field| assert!(!record[field].is_null(), "{field} in {record}"));
    assert!(record["APPID"] == "till" && record["RECKEY"] == "both" && record["TRANSID"] == 5, "{record}");
    assert_eq!(
        scratch.json_lines("jloglist TJ --json --fields 1 --where 'TYPE EQ CLEARFILE'")[0].as_object().unwrap().len(),
        5
    );
    scratch.fails(14, "no record", "jfile read TJ 99.1");
    scratch.fails(2, "cannot be written", "jfile write TJ key value");
    scratch.fails(1, "exists already", "create-file live/A TYPE=TJLOG");
    scratch.fails(2, "'COLOUR' is not one of", "jloglist --where 'COLOUR EQ red'");
}

#[test]
fn what_is_set_aside_is_not_applied_and_the_exit_says_so() {
    let scratch = Scratch::new();
    let mut app = scratch.enrolled();
    let apply = |options: &str, copy: &str| {
        format!("jlogdup {options} input set=eldest output set=database rename=live,{copy}")
    };
    for copy in ["copy", "second", "third"] {
        scratch.ok(&apply("", copy));
        App::start(&scratch, &format!("{copy}/app.db"), 0).sql("UPDATE t SET v = 'tampered' WHERE id = 2");
    }
    for script in [
        "BEGIN;\nINSERT INTO t VALUES(3, 'lost');\nDELETE FROM t WHERE id = 2;\nCOMMIT",
        "UPDATE t SET v = 'also lost' WHERE id = 3",
        "INSERT INTO t VALUES(4, 'kept')",
    ] {
        app.sql(script);
        scratch.ok("jlogsql sync");
    }
    scratch.fails(8, "transaction 2", &apply("", "copy"));
    scratch.fails(1, "2 transactions set aside", &apply("-e errors -l log", "copy"));
    assert_eq!(
        scratch.query("copy/app.db", "SELECT group_concat(v) FROM t"),
        scratch.query("live/app.db", "SELECT 'one,tampered,kept'")
    );
    let kept = scratch.json_lines("cat errors");
    assert!(kept.len() == 3 && kept[0]["error"].as_str().unwrap().contains("id=2"), "{kept:?}");
    assert!(scratch.text("log").contains("2 errors") && scratch.text("log").contains("Exit code is 1"));
    scratch.fails(4, "maximum of 1 error", &format!("create-file ERRORS; {}", apply("-e ERRORS -m1", "second")));
    assert_eq!(scratch.ok("jfile keys ERRORS | sort | xargs"), "2.1 2.2\n");
    scratch.fails(2, "neither a record file nor", &apply("-e live/app.db", "third"));
}

#[test]
fn the_remaining_options_and_timespecs_do_what_they_say() {
    let scratch = two_files();
    let said = |options: &str, input: &str| {
        scratch.fails(0, "", &format!("jlogdup {options} input set=eldest {input} output set=null")).stderr
    };
    assert!(
        said("-u2", "").contains("***\n") && said("-vf", "").contains("5.2 WRITE") && said("-V", "").contains("'2'")
    );
    assert!(
        said("", "terminate=waiteos timeout=100ms retry=1 verbose=true")
            .contains("when the logset is switched, or when nothing has come for 100ms")
    );
    assert!(scratch.ok("jlogdup -H").len() > scratch.ok("jlogdup -h").len());
    scratch.fails(2, "-f needs", "jlogdup -f input set=eldest output set=null");
    scratch.fails(2, "may mean", "jlogdup input set=eldest start=03/04/2026 output set=null");

    scratch.ok("db-warmstart >&2; sleep 0.05; touch moment; sleep 0.05; jfile write live/A late 1");
    scratch.write("statistics", r#"{"started": "2020-01-01T00:00:00Z", "start_seq": 5}"#);
    assert_eq!(scratch.ok("jloglist start=moment --fields key | tail -n+2 | xargs"), "late\n");
    assert_eq!(scratch.ok("jloglist start=statistics --ids | sed -n 1p"), "6.1\n");
    assert!(!scratch.ok("jloglist start=checkpoint").contains("CLEARFILE"));

    scratch.write("renames", format!("\u{feff}{0}/live/A,{0}/x/A\r\n\r\n{0}/live/AB,{0}/y/B", scratch.root.display()));
    scratch.ok("jlogdup -x input set=eldest output set=database renamefile=renames noflush=true");
    assert_eq!(scratch.ok("jfile keys x/A; jfile keys y/B"), "late\nboth\n");
}

#[test]
fn exclusive_use_is_refused_while_a_reader_has_the_copy() {
    let scratch = Scratch::new();
    scratch.enrolled();
    let apply = "jlogdup -x input set=eldest output set=database rename=live,copy";
    scratch.ok(apply);
    let mut reader = App::start(&scratch, "copy/app.db", 0);
    reader.sql("SELECT * FROM t");
    scratch.fails(1, "IN USE", apply);
}
