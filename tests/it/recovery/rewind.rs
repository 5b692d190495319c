//! Rolling back to any commit equals rolling forward to it.

use serde_json::json;

use super::{recov, recov_with, shop};
use crate::harness::{Scratch, seeds};
use crate::ledger::Batch;
use crate::oracle::{random_database, random_history};

#[test]
fn back_equals_forward_for_an_sqlite_database() {
    for seed in seeds(3) {
        let scratch = Scratch::new();
        let (mut app, _capture) = (random_database(&scratch, seed), scratch.capture());
        scratch.ok("dbstore live/app.db -f tape; dbrestor copy/app.db -f tape");
        let states = random_history(&scratch, &mut app, 30);
        for (state, seq) in states.iter().zip(1..) {
            scratch.ok(&recov(&format!("CONTROL EOF={seq}; RECOVER copy/app.db")));
            scratch.dump("copy/app.db").assert_is(state, &format!("rolled forward to {seq}"));
        }
        // In any order, so that rewinds take back earlier rewinds too.
        let mut order: Vec<_> = (1..=states.len()).collect();
        fastrand::Rng::with_seed(seed).shuffle(&mut order);
        for seq in order.into_iter().take(6).chain((1..=states.len()).rev()) {
            scratch.ok(&recov(&format!("CONTROL EOF={seq}; ROLLBACK live/app.db")));
            scratch.dump("live/app.db").assert_is(&states[seq - 1], &format!("rolled back to {seq}"));
        }
        scratch.ok(&recov("RECOVER copy/app.db"));
        scratch.assert_same("copy/app.db", "live/app.db");
    }
}

/// Two programs that write, delete, clear, drop and create, in and out of work blocks, and are sometimes killed.
fn random_work(scratch: &Scratch, seed: u64, steps: u32) {
    let mut random = fastrand::Rng::with_seed(seed);
    let (mut programs, mut has_extra) = ([(Batch::start(scratch), false), (Batch::start(scratch), false)], false);
    for step in 0..steps {
        let (program, is_in_block) = &mut programs[random.usize(..2)];
        let file = |random: &mut fastrand::Rng| ["head", "line", "extra"][random.usize(..2 + usize::from(has_extra))];
        match random.u32(..14) {
            0..=2 => {
                program.mark(if *is_in_block { "block-end" } else { "block-begin" }, "");
                *is_in_block = !*is_in_block;
            }
            3 if *is_in_block => (*program, *is_in_block) = (Batch::start(scratch), false),
            4 => drop(scratch.ok(&format!("jfile clear live/orders/{}", file(&mut random)))),
            5 => {
                let kind = ["JR", "DIR"][random.usize(..2)];
                scratch.ok(&if has_extra {
                    "jfile drop live/orders/extra".into()
                } else {
                    format!("create-file live/orders/extra TYPE={kind}")
                });
                has_extra = !has_extra;
            }
            _ => {
                let item = |_| {
                    format!(
                        "orders/{}/{}={}",
                        file(&mut random),
                        random.u32(..8),
                        if random.u32(..4) == 0 { String::new() } else { step.to_string() }
                    )
                };
                program.commit(&(0..1 + step % 3).map(item).collect::<Vec<_>>().join(" "));
            }
        }
    }
    programs.iter_mut().for_each(|(program, _)| program.send(json!({ "op": "memo", "text": "" })).unwrap());
}

#[test]
fn back_equals_forward_for_record_files() {
    for seed in seeds(3) {
        let scratch = shop();
        scratch.ok("dbstore live/orders -f tape");
        let first = scratch.last_seq();
        random_work(&scratch, seed, 24);
        let options = ["NOUNEND", "UNEND", "NOUNEND"][seed as usize % 3];
        for seq in (first..=scratch.last_seq()).rev() {
            let control = format!("CONTROL {options},EOF={seq}");
            scratch.ok(&format!(
                "dbrestor at{seq}/orders -f tape; {}",
                recov(&format!("{control}; RECOVER at{seq}/orders"))
            ));
            scratch.ok(&recov(&format!("{control}; ROLLBACK live/orders")));
            assert_eq!(scratch.records("live/orders"), scratch.records(&format!("at{seq}/orders")), "at {seq}");
        }
        scratch.copy_to_standby();
        assert_eq!(scratch.records("copy/orders"), scratch.records("live/orders"));
    }
}

#[test]
fn a_time_is_as_good_as_a_number() {
    let scratch = Scratch::new();
    let (mut app, _capture) = (scratch.enrolled(), scratch.capture());
    scratch.ok("dbstore live/app.db -f tape; dbrestor copy/app.db -f tape");
    app.sql("INSERT INTO t VALUES(3, 'three')");
    scratch.ok("jlogsql sync");
    let (good, moment) = (scratch.dump("live/app.db"), scratch.ok("date +%T.%6N,%d-%b-%Y"));
    app.sql("DELETE FROM t");
    scratch.ok("jlogsql sync");
    scratch.fails(2, "restore an earlier backup", &recov("CONTROL STOPTIME=09/21/89 08:30; RECOVER copy/app.db"));
    scratch.fails(5, "beyond the end", &recov("CONTROL EOF=99; RECOVER copy/app.db"));
    scratch.fails(5, "beyond the end", &recov("CONTROL EOF=99; ROLLBACK live/app.db"));
    scratch.fails(16, "is a base", &recov("CONTROL STOPTIME=1h ago; ROLLBACK live/app.db"));
    let control = format!("CONTROL STOPTIME={},MODE4", moment.trim());
    assert!(scratch.ok(&recov_with("-n", &format!("{control}; RECOVER copy/app.db"))).contains("v='three'"));
    assert_eq!(scratch.query("copy/app.db", "SELECT count(*) FROM t"), "2");
    scratch.ok(&recov(&format!("{control}; RECOVER copy/app.db")));
    scratch.ok(&recov(&format!("{control}; ROLLBACK live/app.db")));
    ["copy/app.db", "live/app.db"].into_iter().for_each(|name| scratch.dump(name).assert_is(&good, name));
}
