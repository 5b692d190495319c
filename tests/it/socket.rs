//! Standbys over sockets and ssh, on a bad network and among strangers.

use std::io::Write;
use std::net::TcpStream;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use crate::harness::{Scratch, seeds, wait_until};
use crate::ledger::{assert_same_records, audit, open_books, with_tellers};
use crate::network::Link;
use crate::oracle::random_database;

const APPLY: &str = "output set=database rename=live,copy";

#[test]
fn the_main_pipeline_runs_through_a_real_sshd() {
    let scratch = Scratch::new();
    if !scratch.sshd() {
        return;
    }
    scratch.chinook();
    scratch.ok("jlogsql add live/app.db");
    scratch.ok("jlogdup input set=eldest output set=stdout | ssh -F ssh.conf standby jlogdup input set=stdin output set=database rename=$PWD/live,$PWD/copy");
    scratch.assert_same("copy/app.db", "live/app.db");
}

#[test]
fn the_manuals_socket_lines_work_as_typed() {
    let scratch = Scratch::new();
    let mut app = scratch.enrolled();
    scratch.ok("at k jlogadmin --init");
    scratch.share_key("k");
    let receiver = scratch.start("at k jlogdup input set=socket hostname=localhost port=0 output set=logset");
    scratch.ok(&format!("jlogdup input set=current output set=socket hostname=localhost port={}", receiver.port()));
    receiver.succeeds();
    scratch.ok("at k jlogdup input set=current output set=database rename=live,copy");
    scratch.assert_same("copy/app.db", "live/app.db");

    let receiver = scratch.listen("empty", "scheme=blowfish key=Nodejkey output set=database rename=live,other");
    let link = Link::to(receiver.port());
    let sender = scratch.start(&format!("exec jlogdup input set=current terminate=wait scheme=blowfish key=Nodejkey output set=socket hostname=localhost port={}", link.port));
    app.sql("INSERT INTO t VALUES(3, 'a known value')");
    scratch.ok("jlogsync -S --standbys 1 --timeout 100");
    scratch.assert_same("other/app.db", "live/app.db");
    assert!(!String::from_utf8_lossy(&link.state.tapped.lock().unwrap()).contains("known value"));
    let shown = scratch.ok("jlogstatus -av; jlogstatus --json; jlogadmin -V -k '?'")
        + &sender.stop().stderr
        + &receiver.stop().stderr;
    assert!(shown.contains("ChaCha20") && !shown.contains("Nodejkey"), "{shown}");
}

#[test]
fn a_standby_ends_identical_on_a_bad_network_whoever_is_killed() {
    for seed in seeds(1) {
        let (scratch, mut random) = (Scratch::new(), fastrand::Rng::with_seed(seed));
        let mut app = random_database(&scratch, 300 + seed);
        open_books(&scratch, "DIR");
        scratch.share_key("standby");
        let (_capture, link) = (scratch.capture(), Link::to(0));
        let listen = || {
            let receiver = scratch.listen("standby", &format!("heartbeat=100ms {APPLY}"));
            link.state.far_port.store(receiver.port(), SeqCst);
            receiver
        };
        let (mut receiver, mut sender) = (Some(listen()), Some(scratch.send("home", link.port)));
        let acknowledged = with_tellers(&scratch, seed, || {
            for round in 0..20 {
                app.begin("random", 10);
                std::thread::sleep(Duration::from_millis(random.u64(..200)));
                assert!(!sender.as_mut().unwrap().has_ended() && !receiver.as_mut().unwrap().has_ended());
                match round % 4 {
                    0 => link.cut(),
                    1 => {
                        link.state.is_stalled.store(true, SeqCst);
                        std::thread::sleep(Duration::from_millis(random.u64(..1500)));
                        link.state.is_stalled.store(false, SeqCst);
                    }
                    2 => sender = (drop(sender.take()), Some(scratch.send("home", link.port))).1,
                    _ => receiver = (link.state.far_port.store(0, SeqCst), drop(receiver.take()), Some(listen())).2,
                }
                app.finish();
            }
        });
        scratch.ok("jlogsync -S --standbys 1 --timeout 100");
        scratch.assert_same("copy/app.db", "live/app.db");
        audit(&scratch, "copy", &acknowledged).unwrap();
        ["left", "right"]
            .iter()
            .for_each(|file| assert_same_records(&scratch, &format!("copy/{file}"), &format!("live/{file}")));
    }
}

#[test]
fn strangers_change_nothing_and_the_listener_serves_others() {
    let scratch = Scratch::new();
    scratch.enrolled();
    scratch.share_key("standby");
    let receiver = scratch.listen("standby", APPLY);
    let (port, mut random) = (receiver.port(), fastrand::Rng::with_seed(1));
    let garbage: Vec<u8> = std::iter::repeat_with(|| random.u8(..)).take(100_000).collect();
    let openings =
        [&[][..], &garbage, &[b"RFWDSOC\x01", &garbage[..]].concat(), &[b"RFWDSOC\x01", &[0xff; 64][..]].concat()];
    let silent = [&[][..]; 100];
    let _strangers: Vec<_> = (openings.iter().chain(&silent))
        .map(|bytes| {
            let mut stranger = TcpStream::connect(("127.0.0.1", port)).unwrap();
            drop(stranger.write_all(bytes));
            stranger
        })
        .collect();
    let send = format!("jlogdup input set=eldest output set=socket hostname=127.0.0.1 port={port}");
    scratch.fails(10, "wrong key", &format!("{send} key=guess"));
    assert!(!scratch.path("copy").exists());
    scratch.ok(&send);
    scratch.assert_same("copy/app.db", "live/app.db");
    assert!(receiver.stop().stderr.contains("was refused"));
}

#[test]
fn root_holds_against_dots_and_symbolic_links() {
    let scratch = Scratch::new();
    scratch.enrolled();
    scratch.ok("mkdir jail outside; ln -s ../outside jail/door");
    for rename in ["live,jail/../outside", "live,jail/door", "elsewhere,jail"] {
        scratch.fails(
            2,
            "outside root=",
            &format!("jlogdup input set=eldest output set=database root=jail rename={rename}"),
        );
    }
    assert_eq!(scratch.ok("ls outside"), "");
    scratch.ok("jlogdup input set=eldest output set=database root=jail rename=live,jail/in");
}

#[test]
fn several_senders_share_a_listener_and_standbys_chain() {
    let scratch = Scratch::new();
    let mut app = scratch.enrolled();
    scratch.ok("for home in second relay; do at $home jlogadmin --init; done");
    ["second", "relay", "last"].iter().for_each(|home| scratch.share_key(home));
    scratch.ok("at second create-file live/F; at second jfile write live/F key value");
    let (relay, last) = (scratch.listen("relay", "output set=logset"), scratch.listen("last", APPLY));
    let _senders =
        [scratch.send("home", relay.port()), scratch.send("second", relay.port()), scratch.send("relay", last.port())];
    app.sql("UPDATE t SET v = 'changed'");
    scratch.ok("for home in home second relay; do at $home jlogsync -S --standbys 1 --timeout 100; done");
    scratch.assert_same("copy/app.db", "live/app.db");
    assert_eq!(scratch.ok("at last jfile read copy/F key"), "value");
    // The copy stands in the first journal's history, so it can take the rest from there.
    app.sql("DELETE FROM t WHERE id = 1");
    last.stop();
    scratch.ok("jlogsql sync; jlogdup input set=eldest output set=stdout | at last jlogdup input set=stdin output set=database rename=live,copy");
    scratch.assert_same("copy/app.db", "live/app.db");
}

#[test]
fn the_primary_keeps_what_a_standby_needs_until_it_is_forgotten() {
    let scratch = Scratch::new();
    scratch.ok("create-file live/F; jlogadmin --archive off");
    scratch.share_key("standby");
    let receiver = scratch.listen("standby", APPLY);
    let sender = scratch.send("home", receiver.port());
    scratch.ok("jlogsync -S --standbys 1 --timeout 100");
    sender.stop();
    scratch.ok("jfile write live/F key value");
    scratch.fails(15, "only 0 of 1 standbys", "jlogsync -S --standbys 1 --timeout 100ms");
    let standby = scratch.json("jlogstatus --json")["standbys"][0].clone();
    assert!(standby["connected"] == false && standby["lag"]["transactions"] == 1, "{standby}");
    assert!(scratch.fails(16, "", "jlogmonitor --once -L0").stdout.contains("1 transaction and"));
    scratch.fails(3, "still needed by the standby", "for switch in 1 2 3; do jlogadmin -l next; done");
    scratch.ok(&format!("jlogadmin --forget {}; jlogadmin -l next", standby["name"]));
}

#[test]
fn a_sender_resumes_from_the_archive_and_a_delayed_standby_stays_behind() {
    let scratch = Scratch::new();
    let mut app = scratch.enrolled();
    scratch.share_key("standby");
    let receiver = scratch.listen("standby", APPLY);
    for round in 3..5 {
        app.sql(&format!("INSERT INTO t VALUES({round}, 'new')"));
        scratch.ok("jlogsql sync; for switch in 1 2 3 4; do jlogadmin -l next; done");
        scratch.ok(&format!("jlogdup input set=current output set=socket hostname=127.0.0.1 port={}", receiver.port()));
        scratch.assert_same("copy/app.db", "live/app.db");
    }
    let late =
        scratch.start("exec jlogdup input set=archive terminate=wait delay=1h output set=database rename=live,late");
    wait_until("it shows its lag", || scratch.json("jlogstatus --json")["transfers"][0]["lag"]["transactions"] == 3);
    late.stop();
    assert!(!scratch.path("late").exists());
    scratch.ok("jlogdup input set=archive delay=1s output set=database rename=live,late");
    scratch.assert_same("late/app.db", "live/app.db");
}

#[test]
fn a_listener_that_did_not_get_everything_does_not_say_so() {
    let scratch = Scratch::new();
    scratch.ok("create-file live/F");
    scratch.share_key("standby");
    let receiver =
        scratch.start("at standby jlogdup input set=socket hostname=127.0.0.1 port=0 output set=stdout > stream");
    let sender = scratch.send("home", receiver.port());
    wait_until("the transaction has passed", || {
        scratch.run("jloglist set=stdin < stream").stdout.contains("CREATEFILE")
    });
    drop(sender);
    assert_ne!(receiver.wait().code, Some(0));
    scratch.fails(6, "damage: standard input", "jlogdup input set=stdin output set=null < stream");

    let receiver = scratch.listen("standby", "end=seq:9 output set=null");
    receiver.port();
    receiver.signal(rustix::process::Signal::TERM);
    receiver.fails(12, "before end=seq:9");
    scratch.listen("standby", "end=seq:9 timeout=100ms output set=null").fails(5, "short of transaction 9");
}
