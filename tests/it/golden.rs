//! Files that a release has written, which every later release must open.
//!
//! `tests/golden/make` wrote each bundle once. A bundle is never changed; a new format version gets a new one.

use crate::harness::{Scratch, project};

fn unpacked() -> Scratch {
    let scratch = Scratch::empty();
    scratch.ok(&format!("tar -xzf {}/tests/golden/1.tar.gz --no-same-owner", project().display()));
    scratch
}

fn assert_is_the_shop(scratch: &Scratch, folder: &str) {
    assert_eq!(
        scratch.query(&format!("{folder}/app.db"), "SELECT * FROM t"),
        "1 'one' 1.5 b'\\x00'\n3 'three' NULL NULL",
        "{folder}"
    );
    let read = format!(
        "jfile read {folder}/hashed key; jfile read {folder}/hashed long | wc -c; jfile read {folder}/plain key"
    );
    assert_eq!(scratch.ok(&read), "new9000\nvalue", "{folder}");
}

#[test]
fn a_home_of_version_1_opens_with_all_of_its_documents() {
    let scratch = unpacked();
    let status = scratch.json("jlogstatus --json");
    assert!(
        status["standbys"][0]["confirmed_seq"].is_u64() && status["capture"]["databases"][0]["id"] == "shop",
        "{status}"
    );
    assert_eq!(status["recoverable"]["first_seq"], 1);
    let without_names = "sed 's/,\"user_name\":\"[^\"]*\"//'";
    assert_eq!(
        scratch.ok(&format!("jloglist TJ --json | {without_names}")),
        scratch.ok(&format!("{without_names} listing"))
    );
    scratch.ok("jlogadmin --verify; db-status -a; db-warmstart; jrscan -b shop/hashed");
    assert!(scratch.ok("nbdir LIST; nbctrl node list").contains("SYSB"));
    assert_is_the_shop(&scratch, "shop");
}

#[test]
fn streams_volumes_and_backups_of_version_1_restore() {
    let scratch = unpacked();
    let inputs = [
        "set=archive",
        "set=serial device=volume1 device=volume2",
        "set=stdin < plain.jlog",
        "set=stdin key=golden < sealed.jlog",
    ];
    for (index, input) in inputs.iter().enumerate() {
        scratch.ok(&format!("jlogdup input {input} output set=database rename=/srv,copy{index}"));
        assert_is_the_shop(&scratch, &format!("copy{index}"));
    }
    for backup in ["backup", "sealed.backup"] {
        scratch.ok(&format!("jrestore -f {backup} -W -G -c \"/srv $PWD/from.{backup}\""));
        assert_is_the_shop(&scratch, &format!("from.{backup}"));
    }
}

#[test]
fn stores_unloads_and_relayed_journals_of_version_1_load() {
    let scratch = unpacked();
    scratch.ok("mkdir stored.d loaded; dbrestor stored.d/app.db -f stored; dbutil CREATE loaded/app.db; dbload loaded/app.db -f unloaded");
    scratch.ok("cp home/config/site.key standby/config; at standby jlogdup input set=archive output set=database rename=/srv,relayed");
    assert_is_the_shop(&scratch, "relayed");
    for copy in ["stored.d/app.db", "loaded/app.db"] {
        assert_eq!(scratch.query(copy, "SELECT * FROM t"), scratch.query("shop/app.db", "SELECT * FROM t"));
    }
}
