//! Money that moves between two record files while processes are killed and the power is cut.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::faults::Faults;
use crate::harness::{Scratch, seeds};

const ACCOUNTS: u32 = 12;
pub const FILES: [&str; 2] = ["live/left", "live/right"];

/// A `jfile batch` process. Each call gives `None` once it has ended.
pub struct Batch {
    child: Child,
    replies: BufReader<ChildStdout>,
}

impl Batch {
    pub fn start(scratch: &Scratch) -> Self {
        Self::with(scratch, "exec jfile batch 2>/dev/null")
    }

    pub fn with(scratch: &Scratch, line: &str) -> Self {
        let mut child = scratch.command(line).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        Self { replies: BufReader::new(child.stdout.take().unwrap()), child }
    }

    pub fn send(&mut self, line: Value) -> Option<()> {
        self.child.stdin.as_ref()?.write_all(format!("{line}\n").as_bytes()).ok()
    }

    pub fn reply(&mut self) -> Option<Value> {
        let mut line = String::new();
        self.replies.read_line(&mut line).ok().and_then(|_| serde_json::from_str(&line).ok())
    }

    pub fn ask(&mut self, line: Value) -> Option<Value> {
        self.send(line).and_then(|()| self.reply())
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Ends its input, and gives its exit code.
    pub fn close(mut self) -> Option<i32> {
        self.child.stdin = None;
        self.child.wait().unwrap().code()
    }

    /// Adds to a number, which is padded so that records are of every size.
    fn add(&mut self, file: &str, key: &str, amount: i64, padding: usize) -> Option<i64> {
        let old = self.ask(json!({ "op": "read", "file": file, "key": key }))?;
        let new = old["value"].as_str().map_or(0, |text| text.trim().parse().unwrap()) + amount;
        self.send(json!({ "op": "write", "file": file, "key": key, "value": format!("{new:padding$}") })).map(|()| new)
    }

    /// Moves money and counts the move, in one transaction. Gives the count.
    pub fn transfer(&mut self, teller: usize, sync: bool, random: &mut fastrand::Rng) -> Option<i64> {
        let (amount, first) = (random.i64(-99..99), random.usize(..2));
        self.send(json!({ "op": "begin" }))?;
        for (file, amount) in [(FILES[first], amount), (FILES[1 - first], -amount)] {
            self.add(file, &random.u32(..ACCOUNTS).to_string(), amount, [0, 900, 5000][random.usize(..3)])?;
        }
        let count = self.add(FILES[0], &format!("teller {teller}"), 1, 0)?;
        self.ask(json!({ "op": "commit", "sync": sync })).map(|_| count)
    }
}

impl Drop for Batch {
    fn drop(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }
}

pub fn open_books(scratch: &Scratch, right_type: &str) {
    scratch.ok(&format!("create-file {} 3 INTMODS=2; create-file {} TYPE={right_type}", FILES[0], FILES[1]));
}

/// The total must be zero, and each teller must have at least the count that it was told.
pub fn audit(scratch: &Scratch, folder: &str, acknowledged: &[i64]) -> Result<(), String> {
    let outcome =
        scratch.run(&format!("jfile dump {folder}/left; jfile dump {folder}/right; jrscan -b {folder}/left >&2"));
    let (mut total, mut counts) = (0, BTreeMap::new());
    for record in outcome.stdout.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()) {
        let number: i64 =
            record["value"].as_str().unwrap().trim().parse().map_err(|_| format!("{record:.80} is no number"))?;
        match record["key"].as_str().unwrap().strip_prefix("teller ") {
            Some(teller) => drop(counts.insert(teller.parse::<usize>().unwrap(), number)),
            None => total += number,
        }
    }
    let is_complete = acknowledged.iter().enumerate().all(|(teller, count)| counts.get(&teller).unwrap_or(&0) >= count);
    let is_sound = outcome.code == Some(0) && total == 0 && is_complete;
    is_sound
        .then_some(())
        .ok_or_else(|| format!("total {total}, counts {counts:?}, acknowledged {acknowledged:?}\n{}", outcome.stderr))
}

#[track_caller]
pub fn assert_same_records(scratch: &Scratch, copy: &str, original: &str) {
    let records = |file: &str| scratch.ok(&format!("jfile dump '{file}' | sort"));
    assert!(records(copy) == records(original), "{copy} differs from {original}");
}

/// Eight tellers work, and are killed at random, for as long as `meanwhile` takes. Gives what they were told.
pub fn with_tellers(scratch: &Scratch, seed: u64, meanwhile: impl FnOnce()) -> Vec<i64> {
    let is_over = &AtomicBool::new(false);
    let work = move |teller: usize| {
        let (mut random, mut count) = (fastrand::Rng::with_seed(seed * 8 + teller as u64), 0);
        while !is_over.load(SeqCst) {
            let (mut batch, life) = (Batch::start(scratch), Duration::from_millis(random.u64(20..300)));
            let process = Pid::from_child(&batch.child);
            std::thread::scope(|scope| {
                scope.spawn(|| (std::thread::sleep(life), kill_process(process, Signal::KILL)));
                while let Some(new) = batch.transfer(teller, random.u8(..8) == 0, &mut random) {
                    assert!(new > std::mem::replace(&mut count, new), "an acknowledged commit was lost");
                }
            });
        }
        count
    };
    std::thread::scope(|scope| {
        let tellers: Vec<_> = (0..8).map(|teller| scope.spawn(move || work(teller))).collect();
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(meanwhile));
        is_over.store(true, SeqCst);
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        tellers.into_iter().map(|teller| teller.join().unwrap()).collect()
    })
}

#[test]
fn eight_tellers_are_killed_and_the_total_never_changes() {
    for seed in seeds(2) {
        let scratch = Scratch::new();
        open_books(&scratch, ["JR", "DIR"][seed as usize % 2]);
        let acknowledged = with_tellers(&scratch, seed, || {
            let mut totals_seen = 0;
            while totals_seen < 3 || scratch.last_seq() < 400 {
                let mut auditor = Batch::start(&scratch);
                auditor.send(json!({ "op": "begin" }));
                let accounts =
                    FILES.iter().flat_map(|file| (0..ACCOUNTS).map(move |number| (file, number.to_string())));
                // An auditor that loses a deadlock has no total.
                if let Some(total) = accounts.map(|(file, key)| auditor.add(file, &key, 0, 0)).sum::<Option<i64>>() {
                    assert_eq!(total, 0);
                    totals_seen += 1;
                }
            }
        });
        audit(&scratch, "live", &acknowledged).unwrap();
        scratch.ok("jlogdup input set=archive output set=stdout | at standby jlogdup input set=stdin output set=database rename=live,copy");
        assert_same_records(&scratch, "copy/left", FILES[0]);
        assert_same_records(&scratch, "copy/right", FILES[1]);
    }
}

/// Tellers work until the power goes, and it may go again during recovery. Syncs of paths with `lie` do nothing.
fn survives_power_cuts(seed: u64, rounds: u32, lie: Option<&str>) -> Result<(), String> {
    let (scratch, mut random, mut durable) = (Scratch::empty(), fastrand::Rng::with_seed(seed), [0; 8]);
    scratch.ok("jlogadmin --init --logset-size 128KiB; mkdir live");
    open_books(&scratch, ["JR", "DIR", "JR LOG=FALSE"][seed as usize % 3]);
    for _ in 0..rounds {
        let faults = Faults::with_power_cut(&scratch, random.u64(1..70));
        lie.into_iter().for_each(|lie| faults.set("SHIM_LIE", lie));
        let mut tellers: Vec<Option<Batch>> = (0..[1, 1, 2, 8][random.usize(..4)]).map(|_| None).collect();
        loop {
            let (teller, sync) = (random.usize(..tellers.len()), random.u8(..3) == 0);
            let Some(count) =
                tellers[teller].get_or_insert_with(|| Batch::start(&scratch)).transfer(teller, sync, &mut random)
            else {
                break;
            };
            let has_closed = random.u8(..8) == 0 && tellers[teller].take().unwrap().close() == Some(0);
            if sync || has_closed {
                durable[teller] = count;
            }
        }
        drop(tellers);
        faults.crash(&mut random);
        if random.bool() {
            let faults = Faults::with_power_cut(&scratch, random.u64(1..12));
            scratch.run("db-warmstart");
            faults.crash(&mut random);
        }
        audit(&scratch, "live", &durable)?;
    }
    let replay = scratch.run("jlogdup input set=archive output set=database rename=live,copy && diff <(jfile dump copy/left | sort) <(jfile dump live/left | sort)");
    (replay.code == Some(0)).then_some(()).ok_or(replay.stderr)
}

#[test]
fn power_cuts_lose_no_synced_commit_and_leave_no_half() {
    seeds(3).for_each(|seed| survives_power_cuts(seed, 10, None).unwrap());
}

#[test]
fn the_power_cut_test_notices_a_missing_sync() {
    for lie in ["logsets/", "live/left", "files/registry"] {
        assert!((0..30).any(|seed| survives_power_cuts(seed, 10, Some(lie)).is_err()), "{lie}");
    }
}

#[test]
fn a_standby_survives_power_cuts() {
    for seed in seeds(2) {
        let (scratch, mut random) = (Scratch::empty(), fastrand::Rng::with_seed(seed));
        scratch.ok("jlogadmin --init --logset-size 128KiB; mkdir live");
        open_books(&scratch, ["JR", "DIR"][seed as usize % 2]);
        let receive = "jlogdup input set=archive output set=database rename=live,copy";
        scratch.ok(receive);
        for _ in 0..12 {
            let mut teller = Batch::start(&scratch);
            (0..5).for_each(|_| assert!(teller.transfer(0, false, &mut random).is_some()));
            assert_eq!(teller.close(), Some(0));
            let faults = Faults::with_power_cut(&scratch, random.u64(1..16));
            let is_done = scratch.run(receive).code == Some(0);
            faults.crash(&mut random);
            audit(&scratch, "copy", &[]).unwrap();
            if is_done {
                assert_same_records(&scratch, "copy/right", FILES[1]);
            }
        }
        scratch.ok(receive);
        assert_same_records(&scratch, "copy/left", FILES[0]);
    }
}
