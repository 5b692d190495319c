//! The archive as an output, in a folder.

use crate::harness::{Scratch, wait_until};

fn count(scratch: &Scratch) -> usize {
    scratch.ok("find far -name '*.jlog'").lines().count()
}

#[test]
fn small_files_are_merged_beneath_a_follower() {
    let scratch = Scratch::new();
    scratch.ok("mkdir far");
    let follower = scratch
        .start("JBCRELEASEDIR=standby exec jlogdup input set=archive location=far terminate=wait retry=10ms output set=stdout > seen");
    follower.wait_for("waiting for the first transaction");
    let uploader =
        scratch.start("exec jlogdup input set=eldest terminate=wait output set=archive location=far interval=0");
    scratch.write_records(0..300);
    let last = scratch.last_seq();
    wait_until("the follower has it all", || {
        scratch.run(&format!("jlogdup input set=stdin end=seq:{last} output set=null < seen")).code == Some(0)
    });
    uploader.stop();
    follower.stop();
    assert!(count(&scratch) < 32, "{} files are left", count(&scratch));
    scratch.ok("at other jlogdup input set=archive location=far output set=database rename=live,copy");
    scratch.assert_same_records("other", "copy/f");
}

#[test]
fn an_upload_resumes_and_leaves_no_gap() {
    let scratch = Scratch::new();
    let upload = |input: &str| format!("jlogdup input {input} output set=archive location=far");
    scratch.write_records(0..10);
    scratch.ok(&upload("set=eldest"));
    scratch.ok(&upload("set=eldest"));
    assert_eq!(count(&scratch), 1, "the same transfer again changes nothing");
    scratch.write_records(10..20);
    scratch.ok("jlogadmin -l next");
    scratch.write_records(20..30);
    scratch.fails(5, "lacks transactions 12-14", &upload("set=eldest start=seq:15"));
    scratch.ok(&upload("set=current"));
    scratch.ok("at other jlogdup input set=archive location=far output set=database rename=live,copy");
    scratch.assert_same_records("other", "copy/f");
}

#[test]
fn a_rival_and_a_filtered_journal_are_kept_out() {
    let scratch = Scratch::new();
    scratch.write_records(0..3);
    scratch.ok("cp -a home rival");
    scratch.write_records(3..6);
    scratch.ok("jlogdup input set=eldest output set=archive location=far");
    scratch.fails(8, "the journal lost", "at rival jlogdup input set=eldest output set=archive location=far");
    scratch.ok("at rival create-file live/g; for key in a b c d; do at rival jfile write live/g $key 1; done");
    scratch.fails(8, "another transaction 7", "at rival jlogdup input set=eldest output set=archive location=far");
    scratch.fails(2, "filtered or renamed", "jlogdup input set=eldest output set=archive rename=live,elsewhere");
    scratch.fails(2, "no other key", "jlogdup input set=eldest output set=archive key=other");
    assert_eq!(count(&scratch), 1);
}

#[test]
fn the_given_key_opens_what_was_journaled_encrypted() {
    let scratch = Scratch::new();
    scratch.ok("jlogadmin -m on; at fresh jlogadmin --init --logset-size 1MiB; cp home/config/site.key .");
    scratch.write_records(0..3);
    scratch.ok("jlogdup input set=eldest output set=archive location=far encrypt");
    scratch.fails(0, "live/f k2", "jlogdup -v input set=eldest output set=archive");
    let far = "set=archive location=far keyfile=site.key";
    for site in ["empty", "fresh"] {
        scratch.ok(&format!("at {site} jlogdup input {far} output set=database rename=live,{site}.copy"));
        scratch.assert_same_records(site, &format!("{site}.copy/f"));
        assert_eq!(scratch.ok(&format!("at {site} jloglist {far} --where 'TYPE EQ WRITE' --ids | wc -l")), "3\n");
    }
    // What is renamed on the way leaves under the key that opened it.
    scratch.ok(&format!("at fresh jlogdup input {far} output set=stdout rename=live,moved > stream"));
    assert!(scratch.ok("at empty jloglist set=stdin < stream").contains("ENCRYPTED"));
    assert!(scratch.ok("jloglist set=stdin < stream").contains("moved/f  k2"));
    // A phrase for the stream alone leaves the transactions to the site's key.
    scratch.ok("jlogdup input set=eldest output set=stdout key=phrase > stream");
    assert!(scratch.ok("at empty jloglist set=stdin key=phrase < stream").contains("ENCRYPTED"));
    scratch.ok("jlogdup input set=stdin key=phrase output set=database rename=live,copy < stream");
    scratch.assert_same_records("home", "copy/f");
}
