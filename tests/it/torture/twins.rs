//! One seeded application runs twice, without capture and with it, and must not be able to tell.
//!
//! Every statement gives the same result, and the files end the same. Each transaction in the journal restores to a
//! state that the application committed, in order, and `jlogsql sync` returns only when the journal has the latest.

mod application;
mod habits;
mod model;
mod process;
mod script;

use std::collections::BTreeMap;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use self::application::Application;
use self::habits::{CHARACTERS, Habits, WAL};
use self::model::{Model, State};
use self::script::{Script, Step};
use super::campaign;
use crate::harness::{Running, Scratch};
use crate::sql::connect;

const READY: &str = "capture is running";
/// In WAL mode SQLite does not use the header's change counter. It counts on from the value that a connection last
/// read into its cache, which depends on when checkpoints have restarted the log.
const WAL_CHANGE_COUNTERS: [Range<usize>; 2] = [24..28, 92..96];

/// The word of `jlogsql sync` that the journal, up to `seq`, has all that was committed up to `step`.
struct Claim {
    step: usize,
    seq: u64,
}

/// The operator's side of the twin with capture.
struct Operator<'a> {
    scratch: &'a Scratch,
    capture: Option<Running>,
    claims: Vec<Claim>,
}

impl Operator<'_> {
    fn take(&mut self, index: usize, step: &Step) {
        match (step, &self.capture) {
            (Step::Idle { milliseconds }, _) => std::thread::sleep(Duration::from_millis(*milliseconds)),
            (Step::PauseCapture, Some(capture)) => capture.signal(Signal::STOP),
            (Step::KillCapture, _) => self.capture = None,
            (Step::ResumeCapture, Some(capture)) => capture.signal(Signal::CONT),
            // The application goes on while capture starts.
            (Step::ResumeCapture, None) => self.capture = Some(self.scratch.start("exec jlogsql run")),
            (Step::Sync, capture) => {
                capture.iter().for_each(|capture| capture.wait_for(READY));
                self.scratch.ok(&format!("jlogsql sync # step {index}"));
                self.claims.push(Claim { step: index, seq: self.scratch.last_seq() });
            }
            (Step::TrySync, capture) if capture.iter().all(|capture| capture.stderr().contains(READY)) => {
                let (mut sync, started) = (self.scratch.start("exec jlogsql sync"), Instant::now());
                while !sync.has_ended() && started.elapsed() < Duration::from_millis(300) {
                    std::thread::sleep(Duration::from_millis(2));
                }
                if sync.has_ended() && sync.wait().code == Some(0) {
                    self.claims.push(Claim { step: index, seq: self.scratch.last_seq() });
                }
            }
            _ => {}
        }
        assert!(!self.capture.as_mut().is_some_and(Running::has_ended), "capture has ended, by step {index}");
    }
}

fn run_alone(scratch: &Scratch, habits: &Habits, script: &Script) -> Vec<Vec<String>> {
    let mut application = Application::install(habits, scratch.path("alone"), &script.first_file);
    if habits.is_switched_to_wal {
        scratch.query("alone/app.db", "PRAGMA journal_mode=WAL");
    }
    script.steps.iter().map(|step| application.take(step)).collect()
}

fn run_captured(scratch: &Scratch, habits: &Habits, script: &Script, expected: &[Vec<String>]) -> Vec<Claim> {
    let mut application = Application::install(habits, scratch.path("live"), &script.first_file);
    scratch.ok(if habits.modes[0] == WAL { "jlogsql add live/app.db" } else { "jlogsql add --keep-mode live/app.db" });
    let mut operator = Operator { scratch, capture: Some(scratch.capture()), claims: Vec::new() };
    for (index, (step, expected)) in script.steps.iter().zip(expected).enumerate() {
        let answers = application.take(step);
        if let Step::Turn(_, statements) = step {
            for (place, (statement, answer)) in statements.iter().zip(&answers).enumerate() {
                assert_eq!(answer, &expected[place], "with capture and without: step {index}.{place}, `{statement}`");
            }
        }
        operator.take(index, step);
    }
    assert_same_files(scratch, habits, "after the last close");
    let last = script.steps.len() - 1;
    operator.take(last, &Step::ResumeCapture);
    operator.take(last, &Step::Sync);
    println!("capture said:\n{}", operator.capture.unwrap().stop().stderr);
    assert_same_files(scratch, habits, "after capture has stopped");
    operator.claims
}

/// The permissions and a hash of each file. Capture may leave an index and an empty log, which SQLite ignores.
fn files(folder: &Path, habits: &Habits) -> BTreeMap<String, (u32, u64)> {
    let describe = |entry: std::io::Result<std::fs::DirEntry>| {
        let path = entry.unwrap().path();
        let (name, mut bytes) = (path.file_name()?.to_str()?.to_owned(), std::fs::read(&path).ok()?);
        if name == "app.db" && habits.modes.contains(&WAL) {
            WAL_CHANGE_COUNTERS.into_iter().for_each(|counter| bytes[counter].fill(0));
        }
        let hash = match name.as_str() {
            "app.db-shm" => return None,
            "app.db-wal" if bytes.is_empty() || habits.keeps_log => return None,
            // A rollback journal holds random numbers.
            "app.db-journal" => bytes.len() as u64,
            _ => twox_hash::XxHash3_64::oneshot(&bytes),
        };
        Some((name, (path.metadata().ok()?.mode(), hash)))
    };
    std::fs::read_dir(folder).unwrap().filter_map(describe).collect()
}

fn assert_same_files(scratch: &Scratch, habits: &Habits, when: &str) {
    let [captured, alone] = ["live", "alone"].map(|folder| files(&scratch.path(folder), habits));
    assert_eq!(captured, alone, "the files with capture and without, {when}");
}

/// Restores each transaction in turn, and gives the index of its state in the model.
fn restore_each(scratch: &Scratch, model: &Model) -> Vec<usize> {
    let mut latest = 0;
    let restore = |seq| {
        scratch.ok(&format!(
            "exec jlogdup input set=archive start=seq:{seq} end=seq:{seq} output set=database rename=live,copy"
        ));
        let state = State::of(&connect(&scratch.path("copy/app.db")));
        let index = model.states.iter().position(|committed| *committed == state);
        let index =
            index.unwrap_or_else(|| panic!("transaction {seq} restores to {state:?}, which was never committed"));
        assert!(index >= latest, "transaction {seq} goes back from {:?} to {state:?}", model.states[latest]);
        latest = index;
        index
    };
    (1..=scratch.last_seq()).map(restore).collect()
}

#[test]
fn twins() {
    campaign("statements with the same result in both twins", CHARACTERS, |seed, random| {
        let (scratch, habits) = (Scratch::new(), Habits::new(seed, random));
        let script = Script::new(&habits, random);
        println!("SQLite {}, {habits:?}", habits.library(0).version);
        let answers = run_alone(&scratch, &habits, &script);
        let lines = script.steps.iter().zip(&answers).enumerate();
        let lines = lines.map(|(index, (step, answers))| format!("{index} {step:?}\n    {answers:?}\n"));
        scratch.write("script.txt", lines.collect::<String>());
        let model = Model::new(&script, &answers);

        let claims = run_captured(&scratch, &habits, &script, &answers);
        let last = State::of(&connect(&scratch.path("alone/app.db")));
        assert_eq!(model.states.last(), Some(&last), "the model and the twin without capture");
        let mut restored = restore_each(&scratch, &model);
        for Claim { step, seq } in claims {
            let (journaled, committed) = (restored[seq as usize - 1], model.state_after[step]);
            assert_eq!(
                model.states[journaled], model.states[committed],
                "journaled and committed, at the sync of step {step}"
            );
        }
        if habits.keeps_commits_apart() {
            restored.dedup();
            assert_eq!(restored, Vec::from_iter(0..model.states.len()), "each commit is a transaction of its own");
        }
        scratch.assert_same("copy/app.db", "alone/app.db");
        assert_eq!(scratch.query("live/app.db", "PRAGMA integrity_check"), "'ok'");
        Some(answers.iter().map(|answers| answers.len() as u64).sum())
    });
}
