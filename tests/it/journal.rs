//! Logsets, as `jlogadmin` sets them up and `jlogdup` reads them.

use crate::harness::{Scratch, wait_until};

#[test]
fn init_is_safe_to_repeat() {
    let scratch = Scratch::new();
    scratch.enrolled();
    let (status, key) = (scratch.json("jlogstatus --json"), scratch.read("home/config/site.key"));
    assert_eq!((&status["status"], &status["last_seq"]), (&"active".into(), &1.into()));
    assert_eq!(scratch.json("jlogadmin --init; jlogstatus --json")["history"], status["history"]);
    assert_eq!(
        (scratch.read("home/config/site.key"), scratch.ok("stat -c %a home/config/site.key")),
        (key, "600\n".into())
    );
}

#[test]
fn striped_logsets_are_defined_switched_and_read() {
    let scratch = Scratch::empty();
    scratch.ok("mkdir live; echo precious > notes");
    scratch.fails(2, "add -c", "jlogadmin -f1,1,a1");
    scratch.fails(9, "not a logset file", "jlogadmin -cf1,1,notes");
    scratch.ok("jlogadmin --logset-size 1MiB -cf1,1,a1 -f 1,2,a2 -f1,3,a3; jlogadmin -c -f2,1,b1; jlogadmin -l1 -aon");
    let (mut app, _capture) = (scratch.enrolled(), scratch.capture());
    app.sql("INSERT INTO t VALUES(3, randomblob(30000))");
    scratch.ok("jlogsql sync; jlogadmin -lnext");
    app.sql("DELETE FROM t WHERE id=1");
    scratch.ok("jlogsql sync");
    let seqs = |spec: &str| scratch.ok(&format!("jloglist --ids {spec} | cut -d. -f1 | uniq | xargs"));
    assert_eq!([seqs("set=eldest"), seqs("set=current"), seqs("set=1 terminate=eos")], ["1 2 3\n", "3\n", "1 2\n"]);
    scratch.ok("jlogadmin -l eldest");
    assert_eq!([seqs("set=eldest"), seqs("set=archive")], ["3\n", "1 2 3\n"]);
    scratch.fails(5, "use set=archive", "jloglist start=seq:2");
    scratch.ok("at elsewhere jlogdup input set=archive location=home/archive output set=database rename=live,copy");
    scratch.assert_same("copy/app.db", "live/app.db");
}

#[test]
fn a_follower_ends_on_a_switch_a_timeout_or_a_signal() {
    let scratch = Scratch::new();
    scratch.enrolled();
    scratch.ok("jlogdup input set=eldest terminate=wait timeout=50ms output set=null");
    let followers = ["waiteos", "wait"].map(|terminate| scratch.start(&format!("exec jloglist terminate={terminate}")));
    wait_until("both follow", || followers.iter().all(|follower| follower.stdout().contains("BASE")));
    scratch.ok("jlogadmin -l next");
    let [until_switch, forever] = followers;
    until_switch.succeeds();
    forever.stop();
    scratch.fails(7, "receiver has gone away", "jlogdup input set=eldest terminate=wait output set=stdout | true");
}
