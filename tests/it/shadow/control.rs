use super::net::{Net, SMALL};
use crate::harness::{Scratch, wait_until};

#[test]
fn the_config_dialogue_defines_the_nodes() {
    let scratch = Scratch::new();
    scratch.fails(3, "MUST BE CONFIGURED BEFORE IT CAN BE STARTED", "nbctrl START SQL");
    scratch.fails(3, "NO CURRENT SQL ACCESS", "nbctrl SHOW SQL");
    let dialogue = "CONFIG\r\nMODIFY SQL\r\nY\r\nM GLOBAL\r\n3\r\n\r\n\r\nADD 3\r\nfox\r\n\r\n\r\n127.0.0.1\r\n\r\n\
                    ADD 1\r\nSQUIRREL\r\nI\r\nN\r\n[::1]:7\r\n180\r\nL NODES\r\nEXIT\r\nEXIT";
    scratch.write("dialogue", dialogue);
    let listed = scratch.ok("nbctrl <dialogue").split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(
        listed.contains("1 SQUIRREL [::1]:7 I 3m 3* FOX 127.0.0.1:4101 A 10s Currently 2 Nodes are defined"),
        "{listed}"
    );
    scratch.fails(2, "node 3 is FOX", "nbctrl node add 3 BUNNY 127.0.0.1:9");
    scratch.fails(2, "line 3: the input ends", "printf 'CONFIG\\nADD 2\\n' | nbctrl");
    scratch.fails(2, "belong to", "nbctrl SHOW NODES --local");
    scratch.fails(2, "--json is for", "nbctrl STOP SQL --json");
    scratch.fails(2, "--json is for", "nbdir --json 'SQLIN /y/z,SQUIRREL'");
    scratch.ok("nbctrl node add 3 FOX 127.0.0.1:4101 --local; nbctrl node delete squirrel");
    assert_eq!(scratch.json("nbctrl node list --json")["nodes"].as_array().unwrap().len(), 1);
    let listed = scratch.json("nbctrl 'node delete FOX' 'node add 3 BUNNY 127.0.0.1:9' 'node list' --json");
    assert_eq!(listed["nodes"][0]["local"], false);
}

#[test]
fn the_directory_lists_what_makes_it_and_never_a_password() {
    let scratch = Scratch::new();
    scratch.ok("nbctrl node add 1 A 127.0.0.1:1 --local; nbctrl node add 2 B 127.0.0.1:2");
    let entries = "SQLOUT /x/app.db=other,B;HOME=1,2;EXECPRI=DS;FREQ=5s;EXCLUDE;USEREXIT\n\
                   SQLIN \"/x/a;b.db\",B;PART=2;PRI=9;WAIT=1m;CONFLICT=SKIP;KEY_COL_SRCH_OK\n\
                   TABLE /x/app.db,B,\"a,\"\"b\"\n";
    scratch.write("entries", entries);
    assert_eq!(scratch.ok("nbdir <entries; nbdir <entries; nbdir LIST"), entries);
    for (command, cause) in [
        ("SQLOUT /y/other,B;HOME=1", "pairs by the name other already"),
        ("SQLOUT /y/z,B", "needs ;HOME=N"),
        ("SQLOUT /y/z,C;HOME=1", "there is no node C"),
        ("SQLIN /y/z,A", "A is this node"),
        ("SQLIN /y/z,B;PRI=256", "0 to 255"),
        ("SQLIN /y/z,B;INCLUDE", "no option 'INCLUDE'"),
        ("SQLIN postgres://127.0.0.1/db,B;WAIT=5", "only for an SQLite database"),
        ("SQLIN /y/z,B;RESET", "has no entry"),
        ("SQLIN postgres://u:se,cret;x@127.0.0.1/db,B", "%2C"),
    ] {
        assert!(!scratch.fails(2, cause, &format!("nbdir '{command}'")).stderr.contains("cret"));
    }
    scratch.ok(r#"nbdir 'SQLOUT /x/app.db,B;RESET' 'sqlin "/x/a;b.db",b;reset'"#);
    let listed = scratch
        .ok("nbdir 'SQLIN postgres://u:secret@127.0.0.1/db?sslmode=disable=app.db,B'; nbdir LIST; nbdir --json LIST");
    assert!(!listed.contains("secret") && listed.contains(r#""remote_name":"app.db""#), "{listed}");
}

#[test]
fn show_tells_active_from_inactive_and_down_with_the_lag() {
    let net = Net::pair(SMALL, "", "");
    let becomes =
        |node, direction: &str, state: &str| wait_until(state, || net.status(node)[direction][0]["state"] == state);
    net.ok("a", "nbctrl START NETBASE");
    net.sql("a", "DELETE FROM t WHERE id=1; DELETE FROM t WHERE id=2");
    becomes("a", "exports", "INACT");
    net.ok("b", "nbctrl START SQL");
    net.drain("a");
    becomes("b", "imports", "ACTIVE");
    net.fails("b", 1, "is running", "nbdir \"SQLIN $DB,a;RESET\"");
    net.ok("b", "nbctrl STOP SQLIN a");
    assert_eq!(net.status("b")["imports"][0]["state"], "DOWN");
    becomes("a", "exports", "INACT");
    net.sql("a", "INSERT INTO t(v) VALUES(1); INSERT INTO t(v) VALUES(2)");
    assert_eq!(net.json("a", "jlogsql sync; nbctrl SHOW SQL --json")["exports"][0]["lag_transactions"], 2);
    assert!(net.ok("a", "nbctrl SHOW SQL").contains("INACT"));
    net.ok("a", "nbctrl STOP SQL; echo 'another key' >b/config/site.key");
    net.ok("b", "nbctrl STOP SQL; nbctrl START SQL");
    net.ok("a", "nbctrl START SQLOUT b");
    wait_until("the key is refused", || net.status("a")["exports"][0]["error"].to_string().contains("wrong key"));
    assert_eq!(net.query("b", "SELECT count(*) FROM t"), "0");
}

#[test]
fn a_script_with_no_commands_is_refused() {
    let scratch = crate::harness::Scratch::new();
    for command in ["nbctrl", "nbdir"] {
        scratch.fails(2, "there were no commands", &format!("echo | {command}"));
    }
}
