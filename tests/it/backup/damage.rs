//! Damaged backups, and backups that fail.

use std::collections::BTreeSet;

use rustix::process::Signal;

use super::{assert_no_drafts, is_root};
use crate::harness::{Scratch, seeds, skipped, wait_until};

const FILES: usize = 40;
const BLOCK_HEADER_BYTES: usize = 48;
const CHUNK_HEADER_BYTES: usize = 128;

/// A small backup that is not compressed, with some bytes replaced and every checksum mended.
pub fn forge(backup: &[u8], old: &[u8], new: &[u8]) -> Vec<u8> {
    let checksum = |bytes: &[u8]| twox_hash::XxHash3_64::oneshot(bytes).to_le_bytes();
    let mut bytes = backup.to_vec();
    memchr::memmem::find_iter(backup, old).for_each(|at| bytes[at..][..new.len()].copy_from_slice(new));
    let mut rest = &mut bytes[..];
    while !rest.is_empty() {
        let size_bytes = u32::from_le_bytes(rest[36..40].try_into().unwrap()) as usize;
        let block = rest.split_off_mut(..size_bytes).unwrap();
        if let Some((header, items)) = block[BLOCK_HEADER_BYTES..].split_at_mut_checked(CHUNK_HEADER_BYTES) {
            header[56..64].copy_from_slice(&checksum(items));
            let sum = checksum(&header[..120]);
            header[120..].copy_from_slice(&sum);
        }
        let sum = checksum(&block[16..]);
        block[8..16].copy_from_slice(&sum);
    }
    bytes
}

/// Files of many sizes, one of which is itself a backup.
fn saved_files(options: &str) -> Scratch {
    let (scratch, mut random) = (Scratch::new(), fastrand::Rng::with_seed(1));
    for number in 1..FILES {
        let size_bytes = [10, 3000, 60_000, 400_000][number % 4];
        scratch.write(
            &format!("live/{number:02}"),
            std::iter::repeat_with(|| random.u8(..)).take(size_bytes).collect::<Vec<_>>(),
        );
    }
    scratch.ok(&format!("ls live/0* | jbackup -f live/20-nested; ls live/* | jbackup {options} -f saved"));
    scratch
}

/// The files that `-a` brings back, each of which must be right.
fn salvage(scratch: &Scratch) -> BTreeSet<String> {
    scratch.fails(6, "damage", "rm -rf out; mkdir out; jrestore -a -f damaged -c 'live out'");
    let names = scratch.ok("ls -A out");
    names.lines().for_each(|name| {
        assert!(scratch.read(&format!("out/{name}")) == scratch.read(&format!("live/{name}")), "{name}")
    });
    names.lines().map(|name| format!("live/{name}")).collect()
}

#[test]
fn a_flipped_bit_is_named_and_the_rest_is_restored() {
    for options in ["", "--encrypt -C 8192"] {
        let scratch = saved_files(options);
        let (backup, all) = (scratch.read("saved"), scratch.ok("ls live/*"));
        for seed in seeds(3) {
            let (mut bytes, mut random) = (backup.clone(), fastrand::Rng::with_seed(seed));
            bytes[random.usize(20_000..backup.len() - 20_000)] ^= 1 << random.u8(..8);
            scratch.write("damaged", bytes);
            let report = scratch.fails(6, "the backup has lost", "jrestore -P -f damaged").stderr;
            let lost: BTreeSet<_> = report.lines().filter_map(|line| line.strip_prefix("jrestore: lost: ")).collect();
            assert!((1..=8).contains(&lost.len()), "{report}");
            assert_eq!(salvage(&scratch), all.lines().filter(|name| !lost.contains(name)).map(str::to_owned).collect());
        }
        scratch.fails(6, "-a restores the rest", "jrestore -f damaged -c 'live stopped'");
        assert_no_drafts(&scratch);
    }
}

#[test]
fn no_byte_of_a_backup_goes_unchecked() {
    let scratch = Scratch::empty();
    scratch.ok("echo a >a; echo b >b; ls a b | jbackup -f saved");
    let backup = scratch.read("saved");
    for at in (0..backup.len()).step_by(11).chain([backup.len() - 1]) {
        let mut bytes = backup.clone();
        bytes[at] ^= 4;
        scratch.write("flipped", bytes);
        scratch.write("cut", &backup[..at]);
        scratch.ok("for file in flipped cut; do jrestore -Pq -f $file && exit 1; test $? = 6; done");
    }
}

#[test]
fn a_cut_backup_says_where_and_the_rest_is_restored() {
    let scratch = saved_files("");
    let backup = scratch.read("saved");
    scratch.write("damaged", &backup[..backup.len() * 3 / 4]);
    let outcome = scratch.fails(6, "is missing, with whatever came after live/", "jrestore -P -f damaged");
    let salvaged = salvage(&scratch);
    assert!(salvaged.len() > FILES / 2 && salvaged == outcome.stdout.lines().map(str::to_owned).collect());

    // With its start gone instead.
    scratch.write("damaged", &backup[backup.len() * 3 / 4..]);
    let salvaged = salvage(&scratch);
    assert!(salvaged.contains("live/39") && !salvaged.contains("live/01"));
}

#[test]
fn an_unreadable_or_vanishing_input_leaves_no_backup() {
    let scratch = Scratch::empty();
    scratch.ok("echo a >a; echo b >b; echo a | jbackup -f old; cp old before");
    let assert_fails = |line: &str, cause: &str| {
        scratch.fails(1, cause, &format!("{line} -f old -s summary"));
        scratch.fails(1, "no backup was made", &format!("{line} -f new"));
        scratch.fails(1, cause, &format!("{line} >piped"));
        scratch.fails(6, "damage", "jrestore -P <piped");
        scratch.ok("cmp old before; test ! -e new; test ! -e summary");
        assert_no_drafts(&scratch);
    };
    assert_fails("printf 'a\\ngone\\nb\\n' | jbackup", "cannot read gone");
    scratch.fails(16, "2 objects cannot be saved", "printf 'gone\\na\\nlost\\n' | jbackup -P");
    scratch.fails(0, "gone is not there", "printf 'a\\ngone\\n' | jbackup --ignore-missing -f partly");
    // Root can read anything, until it gives up the right to.
    let limits = if is_root() { "setpriv --bounding-set -dac_override,-dac_read_search" } else { "" };
    scratch.ok("chmod 0 b");
    assert_fails(&format!("ls a b | {limits} jbackup"), "Permission denied");
}

#[test]
fn a_signal_leaves_no_backup_and_a_killed_restore_is_cleared_away() {
    let scratch = saved_files("");
    scratch.ok("mkfifo feed");
    let feeder = scratch.start("exec >feed; ls live/*; exec sleep 600");
    let backup = scratch.start("exec jbackup -v -f stopped <feed");
    backup.wait_for("live/39");
    backup.signal(Signal::TERM);
    backup.fails(12, "signal");
    drop(feeder);
    scratch.ok("test ! -e stopped");

    let _feeder = scratch.start("exec >feed; head -c 3000000 saved; exec sleep 600");
    let restore = scratch.start("exec jrestore -c 'live out' <feed");
    wait_until("there are drafts", || scratch.path("out").read_dir().is_ok_and(|entries| entries.count() > 3));
    restore.signal(Signal::KILL);
    restore.wait();
    scratch.ok("test -z \"$(ls out)\"; jrestore -f saved -c 'live out'; diff -r live out");
    assert_no_drafts(&scratch);
}

#[test]
fn a_full_disk_is_an_error_and_leaves_no_half() {
    let scratch = saved_files("");
    scratch.fails(7, "full", "ls live/* | jbackup -f /dev/full");
    let mounted =
        |line: &str| format!("unshare -rm bash -euo pipefail -c 'mount -t tmpfs -o size=2m none small; {line}'");
    if scratch.run(&format!("mkdir small; {}", mounted("true"))).code != Some(0) {
        return skipped("a full disk, since no file system can be mounted");
    }
    let line = "ls live/* | jbackup -f small/backup || { code=$?; ls -A small; exit $code; }";
    assert_eq!(scratch.fails(7, "No space left", &mounted(line)).stdout, "");
    let line = "jrestore -f saved -c \"live small\" || { code=$?; diff -rq live small || true; exit $code; }";
    let differences = scratch.fails(7, "No space left", &mounted(line)).stdout;
    assert!(differences.lines().all(|line| line.starts_with("Only in live")), "{differences}");
}

#[test]
fn every_volume_after_a_missing_one_is_restored() {
    let scratch = saved_files("");
    scratch.ok("ls live/* | jbackup -m1 $(printf -- '-f v%s ' {1..9}); test -e v4");
    for missing in ["v1", "v2"] {
        let devices = format!("$(printf -- '-f %s ' $(ls v? | grep -v {missing}))");
        let outcome = scratch.run(&format!("rm -rf out; jrestore -a {devices} -c 'live out'"));
        assert!(
            matches!(outcome.code, Some(5 | 6)) && outcome.stderr.contains("the rest is whole"),
            "{}",
            outcome.stderr
        );
        scratch.ok("cmp live/39 out/39");
    }
}

#[test]
fn a_block_of_volume_zero_does_not_lead_back_to_the_first() {
    let scratch = Scratch::new();
    scratch.ok("echo text > live/file; echo live/file | jbackup -N -f saved");
    let mut bytes = scratch.read("saved");
    let starts: Vec<_> = memchr::memmem::find_iter(&bytes, "RFWDVOLB").collect();
    bytes[starts[1] + 32] = 0;
    scratch.write("damaged", forge(&bytes[..starts[2]], b"no such bytes", b""));
    scratch.fails(6, "damaged", "jrestore -P -f damaged");
}
