//! Carries out the application's steps of a script, on `app.db` in a folder.

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use super::habits::{Habits, WRITERS};
use super::process::Process;
use super::script::{NewFile, Step, WAITS};

pub struct Application<'a> {
    habits: &'a Habits,
    folder: PathBuf,
    processes: [Option<Process>; WRITERS + 1],
}

/// Capture always holds a read mark. So a checkpoint's counts of frames may differ, and so may its busy flag unless
/// it waits.
fn comparable(statement: &str, answer: String) -> String {
    match statement.starts_with("PRAGMA wal_checkpoint") && answer.starts_with("ok") {
        true if statement.ends_with(WAITS) => answer.split('|').next().unwrap().to_owned(),
        true => "ok".to_owned(),
        false => answer,
    }
}

impl<'a> Application<'a> {
    pub fn install(habits: &'a Habits, folder: PathBuf, file: &NewFile) -> Self {
        std::fs::create_dir_all(&folder).unwrap();
        let mut application = Self { habits, folder, processes: Default::default() };
        // Starting a process takes long enough for capture to catch up, which would spare it some races.
        for index in 0..WRITERS {
            application.process(index);
        }
        application.create("app.db", file);
        application
    }

    fn process(&mut self, index: usize) -> &mut Process {
        self.processes[index].get_or_insert_with(|| Process::start(self.habits.library(index), &self.folder))
    }

    fn create(&mut self, name: &str, file: &NewFile) {
        let statements = [format!(".open {name}"), file.pragmas.clone(), file.contents.clone(), ".close".to_owned()];
        let answers = self.process(0).run(&statements);
        assert!(answers.iter().all(|answer| answer.starts_with("ok")), "making {name} gave {answers:?}");
    }

    /// Gives the answer to each statement of the step.
    pub fn take(&mut self, step: &Step) -> Vec<String> {
        match step {
            Step::Turn(process, statements) => {
                let answers = statements.iter().zip(self.process(*process).run(statements));
                return answers.map(|(statement, answer)| comparable(statement, answer)).collect();
            }
            Step::Kill(process) => self.processes[*process] = None,
            Step::Replace { file, renames, removes_log } => self.replace(file, *renames, *removes_log),
            _ => {}
        }
        Vec::new()
    }

    fn replace(&mut self, file: &NewFile, renames: bool, removes_log: bool) {
        self.create("new.db", file);
        let (new, live) = (self.folder.join("new.db"), self.folder.join("app.db"));
        if removes_log {
            for name in ["app.db-wal", "app.db-shm"] {
                std::fs::remove_file(self.folder.join(name)).ok();
            }
        }
        if renames {
            return std::fs::rename(new, live).unwrap();
        }
        // As a slow `cp` would, which leaves the file empty and then cut short for a while.
        let (bytes, mut target) = (std::fs::read(&new).unwrap(), std::fs::File::create(live).unwrap());
        for half in bytes.chunks(bytes.len() / 2) {
            std::thread::sleep(Duration::from_millis(20));
            target.write_all(half).unwrap();
        }
        std::fs::remove_file(new).unwrap();
    }
}
