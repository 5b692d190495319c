//! Hashed files against a map.

use std::collections::BTreeMap;
use std::path::Path;

use super::DataFile;
use super::frames::Kind;
use super::head::State;
use super::scan::{Scan, Sight};
use crate::base::{ErrorKind, Result};
use crate::change::{FileKind, FileSpec, Hashing};

type Model = BTreeMap<Vec<u8>, Vec<u8>>;

fn contents(file: &mut DataFile) -> Result<Model> {
    let mut found = Model::new();
    file.for_each(&mut |key, value| {
        assert!(found.insert(key.to_vec(), value.to_vec()).is_none());
        Ok(())
    })?;
    Ok(found)
}

fn assert_sound(file: &mut DataFile, model: &Model) {
    assert!(contents(file).unwrap() == *model);
    let mut observe = |sight: Sight<'_>| if let Sight::Fault(error) = sight { Err(error) } else { Ok(()) };
    let mut scan = Scan::new(file, &mut observe).unwrap();
    scan.tree(None).and_then(|()| scan.bitmap()).unwrap();
}

fn create(path: &Path, hashing: Hashing) -> DataFile {
    DataFile::create(path, &FileSpec::of(FileKind::Hashed(hashing)), State::default(), Path::new("/")).unwrap()
}

#[test]
fn a_hashed_file_follows_a_map_and_its_checkpoint_stays_whole() {
    for seed in [0, 1, 3, 4, 8, 10] {
        println!("seed {seed}");
        let (folder, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(seed));
        let hashing = Hashing {
            moduli: [vec![3], vec![31], vec![5, 3, 509]][seed as usize % 3].clone(),
            internal_moduli: [vec![2], vec![3, 7, 19]][seed as usize / 6].clone(),
            minimum_split: [0, 0, 0, 1, 2][seed as usize % 5] * u32::from(seed < 6 || seed % 5 == 3),
            secondary_bytes: [2048, 0, 65_535, 100][seed as usize % 4],
            method: 1 + seed as u32 % 5,
        };
        let path = folder.path().join("file");
        let (mut file, mut model, mut saved) = (create(&path, hashing), Model::new(), Model::new());
        let mut pinned: Option<(DataFile, Model)> = None;
        for step in 0..12_000 {
            let number = random.u32(..1500);
            let key = number.to_string().repeat(if number % 50 == 0 { 256 } else { 1 }).into_bytes();
            let is_shrinking = step / 3000 % 2 == 1;
            match random.u32(..1000) {
                0 => {
                    // A pin may only be taken at a checkpoint, which this one is about to become.
                    file.checkpoint().unwrap();
                    saved = model.clone();
                    if let Some((mut reader, then)) = pinned.take() {
                        assert!(contents(&mut reader).unwrap() == then);
                    } else {
                        pinned = DataFile::open(&path)
                            .unwrap()
                            .inspect(|reader| reader.pin().unwrap())
                            .zip(Some(model.clone()));
                    }
                }
                1..4 => (_, saved) = (file.checkpoint().unwrap(), model.clone()),
                4 => (file, model) = (DataFile::open(&path).unwrap().unwrap(), saved.clone()),
                5 if random.u8(..4) == 0 => (_, model) = (file.clear().unwrap(), Model::new()),
                6..9 => assert_sound(&mut file, &model),
                roll if (roll < 150) != is_shrinking => (_, _) = (file.set(&key, None).unwrap(), model.remove(&key)),
                _ => {
                    let value = vec![
                        step as u8;
                        [0, 20, 20, 300, 2048, 3060, 4076, 30_000][random.usize(..8)] + random.usize(..3)
                    ];
                    file.set(&key, Some(&value)).unwrap();
                    model.insert(key.clone(), value);
                }
            }
            file.publish(1).unwrap();
            assert_eq!(file.get(&key).unwrap().as_deref(), model.get(&key).map(Vec::as_slice));
        }
        assert_sound(&mut file, &model);
    }
}

#[test]
fn freed_frames_are_used_again() {
    let folder = tempfile::tempdir().unwrap();
    let mut file = create(&folder.path().join("file"), Hashing::default());
    let mut last_frames = Vec::new();
    for round in 0..12_u32 {
        for value in [Some(&[0; 900][..]), None] {
            (0..3000).for_each(|number: u32| file.set(&(round << 16 | number).to_le_bytes(), value).unwrap());
            file.checkpoint().unwrap();
        }
        last_frames.push(file.head.frames.tree.last);
    }
    assert!(last_frames[11] < last_frames[1] * 5 / 4, "{last_frames:?}");
}

#[test]
fn a_flipped_bit_is_reported_and_never_returned() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("file");
    let mut file = create(&path, Hashing::default());
    let model: Model = (0..40_u8).map(|number| (vec![number], vec![number; usize::from(number) * 150])).collect();
    model.iter().for_each(|(key, value)| file.set(key, Some(value)).unwrap());
    file.checkpoint().unwrap();
    let (clean, mut reported) = (std::fs::read(&path).unwrap(), 0);
    drop(file);
    for offset in (0..4096).step_by(7).chain((4096..clean.len()).step_by(509)) {
        let mut bytes = clean.clone();
        bytes[offset] ^= 1 << (offset % 8);
        std::fs::write(&path, bytes).unwrap();
        match DataFile::open(&path).and_then(|file| contents(&mut file.unwrap())) {
            Ok(found) => assert!(found == model, "offset {offset}"),
            Err(error) => (_, reported) = (assert_eq!(error.kind(), ErrorKind::Damage, "{error}"), reported + 1),
        }
    }
    assert!(reported > 200);
}

/// Gives a frame other first bytes, and a checksum that passes.
fn relink(file: &mut DataFile, number: u32, link: &[u8]) {
    let frame = file.head.frames.read(number).unwrap();
    let (kind, length) = (frame.kind, frame.contents.len());
    file.head.frames.write(number, kind, |room| {
        room[..link.len()].copy_from_slice(link);
        length
    });
}

#[test]
fn links_that_form_a_circle_are_damage() {
    let folder = tempfile::tempdir().unwrap();
    // It has a chain of two frames, and free frames.
    let sample = || {
        let mut file = create(&folder.path().join("file"), Hashing::default());
        for key in [b"long", b"gone"] {
            file.set(key, Some(&[7; 2 * 4076])).unwrap();
        }
        file.checkpoint().unwrap();
        file.set(b"gone", None).and_then(|()| file.checkpoint()).unwrap();
        file
    };
    let assert_damage = |outcome: Result<()>| assert_eq!(outcome.unwrap_err().kind(), ErrorKind::Damage);

    let mut file = sample();
    let root = file.head.frames.tree.root;
    relink(&mut file, root, &root.to_le_bytes().repeat(399));
    assert_damage(file.get(b"long").map(drop));
    assert_damage(contents(&mut file).map(drop));
    assert_damage(file.set(b"long", None));

    let mut file = sample();
    let is_chain = |number: &u32| file.head.frames.read_as(*number, Kind::Chain).is_ok();
    let first = (1..=file.head.frames.tree.last).find(is_chain).unwrap();
    relink(&mut file, first, &first.to_le_bytes());
    assert_damage(file.get(b"long").map(drop));
    assert_damage(file.clear());

    // On its second round the free stack has no entries, or one.
    for entries in [0_u32, 1] {
        let mut file = sample();
        let (head, last) = (file.head.frames.tree.free.head, file.head.frames.tree.last);
        relink(&mut file, head, [head, entries].map(u32::to_le_bytes).as_flattened());
        file.head.frames.tree.epoch += 1;
        assert_damage((0..=last).try_for_each(|_| file.head.frames.allocate().map(drop)));
    }

    let mut file = sample();
    file.set(b"long", None).and_then(|()| file.publish(1)).unwrap();
    let head = file.head.frames.tree.pending.head;
    relink(&mut file, head, &u64::from(head).to_le_bytes());
    assert_damage(file.checkpoint());
}
