//! Promoting a standby, and what becomes of the old primary.

use serde_json::json;

use crate::harness::Scratch;
use crate::ledger::{Batch, assert_same_records};
use crate::sql::App;

#[test]
fn no_confirmed_commit_is_missing_after_a_promotion_and_the_rest_is_a_fork() {
    let scratch = Scratch::new();
    let (mut app, capture) = (scratch.enrolled(), scratch.capture());
    scratch.ok("create-file live/F");
    scratch.share_key("standby");
    let receiver = scratch.listen("standby", "output set=database rename=live,copy");
    let (sender, mut batch) = (scratch.send("home", receiver.port()), Batch::start(&scratch));
    for number in 0..50 {
        batch.send(json!({"op": "begin"}));
        batch.send(json!({"op": "write", "file": "live/F", "key": number.to_string(), "value": "confirmed"}));
        assert!(batch.ask(json!({"op": "commit", "standbys": 1})).unwrap()["committed"].is_u64());
    }
    app.sql("INSERT INTO t VALUES(3, 'confirmed')");
    scratch.ok("jlogsync -S --standbys 1");
    drop((sender, capture, batch));
    let confirmed = scratch.last_seq();
    app.sql("INSERT INTO t VALUES(4, 'never sent')");
    scratch.ok("jlogsql sync; at standby jlogadmin --promote");
    receiver.succeeds();
    assert_eq!(scratch.ok("at standby jfile keys copy/F | wc -l"), "50\n");
    assert_eq!(scratch.query("copy/app.db", "SELECT max(id) FROM t"), scratch.query("live/app.db", "SELECT 3"));
    let status = scratch.json("at standby jlogstatus --json");
    assert!(status["status"] == "active" && status["parent_seq"] == confirmed, "{status}");

    let receiver = scratch.listen("standby", "output set=database rename=live,copy");
    scratch.send("home", receiver.port()).fails(8, &format!("never got transaction {}", confirmed + 1));
    let back = "at standby jlogdup input set=archive output set=stdout > back; jlogdup input set=stdin output set=database rename=copy,live < back";
    scratch.fails(8, "jloglist", back);
    assert!(scratch.ok(&format!("jloglist set=archive start=seq:{}", confirmed + 1)).contains("never sent"));
}

#[test]
fn roles_change_there_and_back() {
    let scratch = Scratch::new();
    drop(scratch.enrolled());
    scratch.ok("create-file live/F; jfile write live/F first 1");
    scratch.share_key("other");
    let mut sides = [("home", "live"), ("other", "copy")];
    for round in 0..3 {
        let [(primary, here), (standby, there)] = sides;
        let receiver = scratch.listen(standby, &format!("output set=database rename={here},{there}"));
        let sender = scratch.send(primary, receiver.port());
        App::start(&scratch, &format!("{here}/app.db"), 0).sql(&format!("INSERT INTO t(v) VALUES('round {round}')"));
        scratch.ok(&format!("at {primary} jfile write {here}/F round {round}; at {primary} jlogadmin --demote"));
        scratch.ok(&format!("at {primary} jlogsync -S --standbys 1 --timeout 100"));
        sender.stop();
        scratch.ok(&format!("at {standby} jlogadmin --promote"));
        receiver.succeeds();
        scratch.assert_same("copy/app.db", "live/app.db");
        assert_same_records(&scratch, "copy/F", "live/F");
        sides.reverse();
    }
    assert_eq!(scratch.query("live/app.db", "SELECT count(*) FROM t"), scratch.query("live/app.db", "SELECT 5"));
    scratch.fails(2, "no standby", "at nobody jlogadmin --promote");
}

#[test]
fn a_standby_that_could_not_commit_is_promoted_from_where_it_stands() {
    let scratch = Scratch::new();
    let mut app = scratch.enrolled();
    let (send, apply) = (
        "jlogdup input set=archive output set=stdout > log",
        "at standby jlogdup input set=stdin output set=database rename=live,copy < log",
    );
    scratch.ok(&format!("{send}; {apply}"));
    let held = scratch.last_seq();
    app.sql("INSERT INTO t VALUES(3, randomblob(300000))");
    scratch.ok(&format!("jlogsql sync; {send}"));
    scratch.fails(7, "cannot write", &format!("trap '' XFSZ; ulimit -f 100; {apply}"));
    assert_eq!(scratch.json("at standby jlogadmin --promote; at standby jlogstatus --json")["parent_seq"], held);
}
