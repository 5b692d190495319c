//! A random application against real SQLite: replay gives every state that it had, forwards and backwards.

use rollforward::change::{Builder, Change, Changes, Database, Origin};
use rollforward::{Bound, Set, Site, Stop};

use crate::harness::{Scratch, seeds};
use crate::sql::{App, Dump};

const COMMITS: u64 = 80;

pub fn random_database(scratch: &Scratch, seed: u64) -> App {
    let mut app = App::start(scratch, "live/app.db", seed);
    let (page_size, auto_vacuum) = ([512, 4096, 1024, 65536, 512][seed as usize % 5], seed % 3);
    let encoding = ["UTF-8", "UTF-8", "UTF-16le", "UTF-16be"][seed as usize % 4];
    app.sql(&format!("PRAGMA page_size={page_size};\nPRAGMA encoding='{encoding}';\nPRAGMA auto_vacuum={auto_vacuum}"));
    app.random(10);
    scratch.ok("jlogsql add live/app.db");
    app
}

/// Runs the application under capture, and gives the state after each transaction of the journal.
pub fn random_history(scratch: &Scratch, app: &mut App, commits: u64) -> Vec<Dump> {
    let journal = Site::at(scratch.path("home")).unwrap().journal().unwrap();
    let mut states = vec![scratch.dump("live/app.db")];
    for _ in 0..commits {
        app.random(1);
        scratch.ok("jlogsql sync");
        let (state, count) = (scratch.dump("live/app.db"), journal.position().unwrap().seq.0 as usize);
        if count == states.len() {
            state.assert_is(&states[count - 1], "a commit that was not journaled");
        } else {
            assert_eq!(count, states.len() + 1, "one commit is one transaction");
            states.push(state);
        }
    }
    states
}

fn replay(scratch: &Scratch, seq: usize, expected: &Dump) {
    scratch
        .ok(&format!("jlogdup input set=archive start=seq:{seq} end=seq:{seq} output set=database rename=live,copy"));
    scratch.dump("copy/app.db").assert_is(expected, &format!("the copy at {seq}"));
}

/// Journals the inverse of each transaction after the base, the last one first.
fn journal_inverses(scratch: &Scratch) {
    let journal = Site::at(scratch.path("home")).unwrap().journal().unwrap();
    let (mut inverse, mut relinked) = (Builder::new(&scratch.root), Builder::new(&scratch.root));
    let (mut appender, mut position) = (journal.appender(Stop::default()).unwrap(), journal.position().unwrap());
    for seq in (2..=position.seq.0).rev() {
        let mut reader = journal.reader(Set::Archive, Some(Bound::Seq(rollforward::change::Seq(seq)))).unwrap();
        inverse.begin(&Origin::here(0)).unwrap();
        reader.next_transaction().unwrap().unwrap().invert_into(&mut inverse).unwrap();
        relinked.begin(&Origin::here(0)).unwrap();
        relinked.push(&Change::Database(Database::new(&scratch.path("live/app.db"), Some(position.link())))).unwrap();
        // The inverse of a transaction that changed only pages is empty.
        Changes::new(inverse.finish().unwrap()).skip(1).for_each(|change| relinked.push(&change.unwrap()).unwrap());
        position = appender.append(relinked.finish().unwrap()).unwrap();
    }
}

#[test]
fn replay_gives_every_state_forwards_and_backwards() {
    for seed in seeds(4) {
        let scratch = Scratch::new();
        let mut app = random_database(&scratch, seed);
        let capture = scratch.capture();
        let states = random_history(&scratch, &mut app, COMMITS);
        assert!(!capture.stop().stderr.contains("app.db"), "capture had nothing to report");
        states.iter().enumerate().for_each(|(index, state)| replay(&scratch, index + 1, state));
        scratch.assert_same("copy/app.db", "live/app.db");
        for query in
            ["SELECT rowid, body FROM words('alpha') ORDER BY rank, rowid", "SELECT id FROM boxes WHERE high > 0.5"]
        {
            assert_eq!(scratch.query("copy/app.db", query), scratch.query("live/app.db", query));
        }
        journal_inverses(&scratch);
        states
            .iter()
            .rev()
            .enumerate()
            .skip(1)
            .for_each(|(index, state)| replay(&scratch, states.len() + index, state));
        assert_eq!(scratch.query("copy/app.db", "PRAGMA integrity_check"), "'ok'");
    }
}

#[test]
fn a_catch_up_covers_any_mix_of_missed_commits() {
    for seed in seeds(4) {
        let scratch = Scratch::new();
        let mut app = random_database(&scratch, 100 + seed);
        for round in 0..15 {
            app.random(1 + round % 4 * 7);
            app.sql("PRAGMA wal_checkpoint(TRUNCATE)");
            scratch.ok("jlogsql sync; jlogdup input set=archive output set=database rename=live,copy");
            scratch.assert_same("copy/app.db", "live/app.db");
        }
        assert_eq!(scratch.ok("jloglist set=archive | grep -c ' BASE '"), "1\n");
    }
}
