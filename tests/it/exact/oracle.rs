//! A random application against real SQLite: every commit comes back with its bytes, and damage never gives others.

use super::{COPY, DB, EXACT, big, difference};
use crate::harness::{Scratch, seeds};
use crate::oracle::random_database;

const COMMITS: u64 = 50;

#[test]
fn every_commit_is_restored_and_copied_with_its_bytes() {
    for seed in seeds(5) {
        let scratch = Scratch::new();
        let mut app = random_database(&scratch, 200 + seed);
        let capture = scratch.capture();
        let mut images = vec![(1, app.image(&scratch))];
        for _ in 0..COMMITS {
            app.random(1);
            scratch.ok("jlogsql sync");
            images.push((scratch.last_seq(), app.image(&scratch)));
        }
        capture.stop();
        for (seq, image) in &images {
            scratch.ok(&format!("rm -f at.db; rollforward restore {DB} --at seq:{seq} -o at.db"));
            assert_eq!(difference(&scratch.read("at.db"), image, false), None, "the restore of {seq}");
            scratch.ok(&format!("jlogdup input set=archive end=seq:{seq} {EXACT}"));
            assert_eq!(difference(&scratch.read(COPY), image, false), None, "the standby at {seq}");
        }
        scratch.assert_same("at.db", DB);
        scratch.assert_same(COPY, DB);
    }
}

#[test]
fn catch_ups_and_crashes_of_capture_keep_the_bytes() {
    for seed in seeds(3) {
        let scratch = Scratch::new();
        let mut app = random_database(&scratch, 300 + seed);
        for round in 0..6 {
            let capture = scratch.capture();
            app.random(8);
            if round % 2 == 0 {
                scratch.ok("jlogsql sync");
            }
            drop(capture);
            app.random(round);
            app.sql("PRAGMA wal_checkpoint(TRUNCATE)");
            scratch.ok(&format!("jlogsql sync; rm -f now.db; rollforward restore {DB} -o now.db"));
            scratch.assert_exact("now.db");
            scratch.ok(&format!("jlogdup input set=archive {EXACT}"));
            scratch.assert_exact_standby(COPY);
        }
        assert_eq!(scratch.ok("jloglist set=archive | grep -c ' BASE '"), "1\n");
    }
}

#[test]
fn a_flipped_bit_gives_a_named_error_or_the_right_file() {
    let scratch = Scratch::new();
    let mut app = scratch.enrolled();
    app.sql(&big(1500));
    scratch.ok("jlogsql remove live/app.db; jlogadmin -l next; jlogsql add live/app.db; jlogadmin -l next");
    let capture = scratch.capture();
    app.churn(40);
    capture.stop();
    scratch.ok("jlogadmin -l next");
    let (files, image) = (scratch.ok("ls home/archive/*/*.jlog"), scratch.image(DB));
    let (files, mut refusals): (Vec<_>, _) = (files.lines().collect(), 0);
    for seed in seeds(60) {
        let mut random = fastrand::Rng::with_seed(seed);
        let name = files[seed as usize % files.len()];
        let (sound, mut damaged) = (scratch.read(name), scratch.read(name));
        // The header and the index are at the start.
        let place = random.usize(..if seed % 4 == 0 { 250 } else { sound.len() });
        damaged[place] ^= 1 << random.u8(..8);
        scratch.write(name, damaged);
        let outcome =
            scratch.run(&format!("rm -f got.db; at none rollforward restore {DB} --from home/archive -o got.db"));
        if outcome.code == Some(0) {
            assert_eq!(difference(&scratch.read("got.db"), &image, false), None);
        } else {
            assert!(
                outcome.code == Some(6) && outcome.stderr.contains(name.rsplit('/').next().unwrap()),
                "{}",
                outcome.stderr
            );
            assert_eq!(scratch.ok("find . -maxdepth 1 -name 'got.db*'"), "");
            refusals += 1;
        }
        scratch.write(name, sound);
    }
    assert!(refusals > 0);
}
