//! Record files through `create-file`, `jfile`, `jchmod` and `jrscan`.

use rollforward::{ErrorKind, RecordFile, Set, Site};
use serde_json::json;

use crate::harness::Scratch;
use crate::ledger::{Batch, assert_same_records};

const COPY: &str = "jlogdup input set=archive output set=stdout | at standby jlogdup input set=stdin output set=database rename=live,copy";

fn types(scratch: &Scratch) -> String {
    scratch
        .json_lines("jloglist --json")
        .iter()
        .map(|change| change["type"].as_str().unwrap())
        .collect::<Vec<_>>()
        .join(" ")
}

#[test]
fn every_form_of_jfile_works_on_both_types_and_reaches_a_standby() {
    for kind in ["JR", "DIR"] {
        let scratch = Scratch::new();
        scratch.ok(&format!(
            r"create-file live/f type={kind}; jfile write live/f a one; printf '\377\0' | jfile write live/f $'k\376'"
        ));
        assert_eq!(scratch.ok("jfile read live/f a; jfile keys live/f | wc -l"), "one2\n");
        assert_eq!(
            scratch.ok("jfile delete live/f a; jfile dump live/f"),
            "{\"key_b64\":\"a/4=\",\"value_b64\":\"/wA=\"}\n"
        );
        scratch.fails(14, "no record 'a'", "jfile read live/f a");
        scratch.fails(2, "exists already", "create-file live/f");
        scratch.ok(COPY);
        assert_same_records(&scratch, "copy/f", "live/f");
        assert!(scratch.start(COPY).succeeds().stderr.contains("OUTPUT: 0 records"));
        assert_eq!(
            scratch.ok(&format!("jfile clear live/f; jfile write live/f b -5; {COPY}; at standby jfile dump copy/f")),
            "{\"key\":\"b\",\"value\":\"-5\"}\n"
        );
        assert_eq!(scratch.ok(&format!("jfile drop live/f; {COPY}; find live copy -mindepth 1")), "");
        assert_eq!(types(&scratch), "CREATEFILE WRITE WRITE DELETE CLEARFILE WRITE DELETEFILE");
        assert_eq!(
            scratch.ok(
                "jlogdup input set=eldest end=seq:2 output set=database; jfile write live/f c 3; jfile read live/f a"
            ),
            "one"
        );
        scratch.ok(COPY);
        assert_same_records(&scratch, "copy/f", "live/f");
    }
}

#[test]
fn a_standby_that_missed_the_creation_says_so() {
    let scratch = Scratch::new();
    scratch.ok("create-file live/f; jfile write live/f a 1");
    scratch.fails(5, "no CREATEFILE of", "jlogdup input set=eldest start=seq:2 output set=database rename=live,copy");
    scratch.fails(
        9,
        "not a record file",
        "mkdir -p copy; echo mine > copy/f; jlogdup input set=eldest output set=database rename=live,copy",
    );
    assert_eq!(scratch.text("copy/f"), "mine\n");
}

#[test]
fn parameters_are_checked() {
    let scratch = Scratch::new();
    for (parameters, cause) in [
        ("32", "prime numbers from 3 to 509"),
        ("MODULO=31,521", "prime numbers from 3 to 509"),
        ("INTMODS=7,3", "ascending"),
        ("INTMODS=3,7,23", "at most 485"),
        ("MINSPLIT=9", "8 TiB"),
        ("HASHMETHOD=9", "1 to 5"),
        ("SECSIZE=big", "not a whole number"),
        ("TYPE=DIR 31", "does not apply"),
        ("TYPE=J4", "not one of"),
    ] {
        scratch.fails(2, cause, &format!("create-file live/f {parameters}"));
    }
    let header = scratch
        .ok("create-file live/f 5,7 MINSPLIT=1 secure=yes HASHMETHOD=2 SECSIZE=10; jrscan -ab live/f | tr -s ' '");
    assert!(
        header.contains("MODULO: 5,7\n") && header.contains("SECURE: YES\n") && header.contains("399 data"),
        "{header}"
    );
}

#[test]
fn no_key_leaves_a_directory() {
    let scratch = Scratch::new();
    scratch.ok("mkdir live/d; echo old > live/d/there; echo secret > outside; ln -s ../../outside live/d/link; create-file live/d TYPE=DIR");
    for key in ["../x", "/tmp/x", "..", ".rollforward", "link"] {
        scratch.fails(2, "", &format!("jfile write live/d {key} v"));
        scratch.fails(2, "", &format!("jfile read live/d {key}"));
    }
    assert_eq!(scratch.ok(&format!("{COPY}; cat outside copy/d/there; ls live")), "secret\nold\nd\n");
}

#[test]
fn a_value_of_256_mib_is_kept_and_its_frames_are_used_again() {
    let scratch = Scratch::new();
    scratch.ok("head -c 256M /dev/urandom > value; create-file live/f; jfile write live/f big < value; jfile read live/f big | cmp - value");
    let size = || scratch.path("live/f").metadata().unwrap().len();
    let before = size();
    scratch.ok("jchmod -L live/f; jfile clear live/f; head -c 200M value | jfile write live/f other; jrscan -b live/f");
    assert_eq!(size(), before);
}

#[test]
fn a_damaged_frame_is_reported_by_every_reader() {
    let scratch = Scratch::new();
    scratch.ok("create-file live/f; jfile write live/f key precious");
    let offset = scratch.ok("jrscan -v live/f | grep 'data frame' | cut -d' ' -f1");
    assert!(scratch.ok(&format!("jrscan -k -o {} live/f", offset.trim())).starts_with("key\n"));
    assert_eq!(scratch.ok("jrscan -i live/f | grep -c ^group; jrscan -l1 live/f | grep -c level"), "399\n1\n");
    scratch.ok("sed -i s/precious/previous/ live/f");
    for line in ["jfile read live/f key", "jfile dump live/f", "jfile write live/f key new", "jrscan live/f"] {
        assert!(!scratch.fails(6, "fails its checks", line).stdout.contains("previous"));
    }
}

#[test]
fn a_transaction_reads_its_own_writes_and_is_all_or_nothing() {
    let scratch = Scratch::new();
    let mut batch = Batch::start(&scratch);
    let (write, read) = (
        |value| json!({"op": "write", "file": "live/f", "key": "k", "value": value}),
        json!({"op": "read", "file": "live/f", "key": "k"}),
    );
    let begin = json!({ "op": "begin" });
    for line in [begin.clone(), json!({ "op": "create", "file": "live/f" }), write("1")] {
        batch.send(line);
    }
    assert_eq!(batch.ask(json!({ "op": "commit" })), Some(json!({ "committed": 1 })));
    for line in [
        begin.clone(),
        json!({ "op": "drop", "file": "live/f" }),
        json!({ "op": "create", "file": "live/f", "parameters": ["TYPE=DIR"] }),
        write("2"),
    ] {
        batch.send(line);
    }
    assert_eq!(
        (batch.ask(read.clone()).unwrap()["value"].as_str(), scratch.ok("jfile read live/f k").as_str()),
        (Some("2"), "1")
    );
    batch.ask(json!({ "op": "commit" })).unwrap();
    for line in [
        begin.clone(),
        write("3"),
        json!({ "op": "abort" }),
        begin,
        write("4"),
        json!({ "op": "clear", "file": "missing" }),
        json!({ "op": "commit" }),
    ] {
        batch.send(line);
    }
    assert_eq!(batch.close(), Some(1));
    assert_eq!(scratch.ok(&format!("{COPY}; cat live/f/k copy/f/k")), "22");
}

#[test]
fn a_deadlock_ends_in_an_error_for_one_and_a_commit_for_the_other() {
    let scratch = Scratch::new();
    scratch.ok("create-file live/f");
    let read = |key| json!({ "op": "read", "file": "live/f", "key": key });
    let mut batches = [Batch::start(&scratch), Batch::start(&scratch)];
    for (batch, key) in batches.iter_mut().zip(["a", "b"]) {
        batch.send(json!({ "op": "begin" })).and_then(|()| batch.ask(read(key))).unwrap();
    }
    for (batch, key) in batches.iter_mut().zip(["b", "a"]) {
        batch.send(read(key)).and_then(|()| batch.send(json!({ "op": "commit" })));
    }
    let mut codes = batches.map(Batch::close);
    codes.sort();
    assert_eq!(codes, [Some(0), Some(13)]);
}

#[test]
fn work_blocks_are_marked_and_a_batch_is_read_as_editors_save_it() {
    let scratch = Scratch::new();
    let lines = [
        r#"{"op":"block-begin","text":"one"}"#,
        r#"{"op":"write","file":"live/f","key":"é","value":"v"}"#,
        "",
        r#"{"op":"block-end"}"#,
    ];
    let text = format!("\u{feff}{}\r\n{{\"op\":\"memo\",\"text\":\"m\"}}\r\n{}", lines.join("\r\n"), lines[0]);
    scratch.write("batch", text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    assert_eq!(scratch.ok("create-file live/f; jfile batch < batch; jfile read live/f é"), "{\"committed\":3}\nv");
    assert_eq!(types(&scratch), "CREATEFILE DBBEGIN WRITE DBEND DBMEMO DBBEGIN DBABEND");
    assert_eq!(scratch.json("jloglist --json start=seq:3 end=seq:3")["block"], 2);
    scratch.fails(2, "line 2: it needs \"file\"", r#"printf '\n{"op":"write"}' | jfile batch"#);
}

#[test]
fn logging_can_be_turned_off_and_on() {
    let scratch = Scratch::new();
    scratch.ok("create-file live/f LOG=FALSE; jfile write live/f a 1");
    assert_eq!(scratch.last_seq(), 0);
    assert_eq!(
        scratch.json("jchmod --json +L -B live/f"),
        json!({ "path": scratch.path("live/f"), "log": true, "backup": false })
    );
    scratch.ok(&format!(
        "{COPY}; jchmod -L live/f; jfile write live/f b 2; jchmod +L live/f; jfile write live/f c 3; {COPY}"
    ));
    assert_same_records(&scratch, "copy/f", "live/f");
}

#[test]
fn a_file_that_was_put_back_by_hand_is_journaled_anew() {
    let scratch = Scratch::new();
    scratch.ok(&format!("create-file live/f; jfile write live/f a 1; cp live/f old; jfile write live/f b 2; {COPY}"));
    scratch.ok(&format!("cp old live/f; cp old live/g; jfile write live/f c 3; jfile write live/g d 4; {COPY}"));
    assert_same_records(&scratch, "copy/f", "live/f");
    assert_same_records(&scratch, "copy/g", "live/g");
    scratch.fails(9, "belongs to the site in", "at other jlogadmin --init; at other jfile write live/f e 5");
}

#[test]
fn a_file_that_is_away_during_recovery_catches_up_when_it_returns() {
    let scratch = Scratch::new();
    scratch.ok("mkdir disk; create-file disk/f; create-file live/g");
    let mut batch = Batch::start(&scratch);
    batch.ask(json!({ "op": "write", "file": "disk/f", "key": "k", "value": "late" })).unwrap();
    drop(batch);
    scratch.fails(1, "disk/f is missing", "mv disk away; db-warmstart");
    assert_eq!(scratch.ok("jfile write live/g k v; mv away disk; jfile read disk/f k; db-warmstart"), "late");
}

#[test]
fn a_file_may_have_the_longest_name() {
    let (scratch, name) = (Scratch::new(), "n".repeat(255));
    scratch.ok(&format!("create-file live/{name}; jfile write live/{name} k v; {COPY}"));
    assert_same_records(&scratch, &format!("copy/{name}"), &format!("live/{name}"));
}

#[test]
fn more_files_can_be_changed_at_once_than_can_be_open() {
    let scratch = Scratch::new();
    let writes = (0..350).flat_map(|number| {
        let file = format!("live/{number}");
        [json!({ "op": "create", "file": file }), json!({ "op": "write", "file": file, "key": "k", "value": "v" })]
    });
    let lines = [json!({ "op": "begin" })].into_iter().chain(writes).chain([json!({ "op": "commit" })]);
    scratch.write("batch", lines.map(|line| line.to_string() + "\n").collect::<String>());
    assert_eq!(scratch.ok("ulimit -n 330; jfile batch < batch > /dev/null; jfile read live/0 k"), "v");
}

#[test]
fn a_new_file_that_is_away_during_a_checkpoint_catches_up_when_it_returns() {
    let scratch = Scratch::new();
    scratch.ok("create-file live/g");
    let mut batch = Batch::start(&scratch);
    batch.ask(json!({ "op": "create", "file": "live/f" })).unwrap();
    batch.ask(json!({ "op": "write", "file": "live/f", "key": "k", "value": "late" })).unwrap();
    scratch.ok("mv live/f away; jfile write live/g k v; jfile dump live/g; mv away live/f");
    assert_eq!(scratch.ok("jfile read live/f k"), "late");
    assert_eq!(batch.close(), Some(0));
}

#[test]
fn a_file_that_is_not_logged_is_recovered_while_the_journal_cannot_be_read() {
    let scratch = Scratch::new();
    scratch.ok("jlogadmin -m ON; create-file live/f; create-file live/u LOG=FALSE");
    let mut batch = Batch::start(&scratch);
    for file in ["live/f", "live/u"] {
        batch.ask(json!({ "op": "write", "file": file, "key": "k", "value": "late" })).unwrap();
    }
    drop(batch);
    scratch.fails(10, "live/f", "mv home/config/site.key .; db-warmstart");
    assert_eq!(scratch.ok("mv site.key home/config; jfile read live/f k; jfile read live/u k"), "latelate");
}

#[test]
fn the_library_passes_on_a_visitors_error_and_skips_nothing_after_its_own() {
    let scratch = Scratch::new();
    scratch.ok("jlogadmin -m ON; create-file live/f; jfile write live/f k v; mv home/config/site.key .");
    let (site, file) = (Site::at(scratch.path("home")).unwrap(), RecordFile::at(scratch.path("live/f")).unwrap());
    let outcome = site.session().unwrap().for_each(&file, |_, _| Err(anyhow::anyhow!("enough")));
    assert_eq!(outcome.unwrap_err().to_string(), "enough");
    let mut reader = site.journal().unwrap().reader(Set::Eldest, None).unwrap();
    assert_eq!(reader.next_transaction().unwrap_err().kind(), ErrorKind::WrongKey);
    scratch.ok("mv site.key home/config");
    assert_eq!(reader.next_transaction().unwrap().unwrap().position().seq.0, 1);
}
