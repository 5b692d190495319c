//! The first 4 KiB of a record file: its parameters, two copies of its checkpoint, and its working state.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use byteorder::{ByteOrder, LE};

use super::frames::{FRAME_BYTES, Frames, Tree};
use crate::base::os::map::LockedMap;
use crate::base::os::random_word;
use crate::base::stored::{Format, HEADER_BYTES, agrees, checksum};
use crate::base::{NamedFile, Result, error, fail};
use crate::change::{FileSpec, Position, Time};

pub(crate) const FORMAT: Format = Format { magic: *b"RFWDFILE", version: 1, name: "record file" };
/// Each part has a sector of its own, so that a power cut cannot tear it.
const SPEC_END: usize = 512;
const CHECKPOINTS: [usize; 2] = [512, 1024];
const WORKING: usize = 1536;
const HOME: usize = 2048;
const STATE_WORDS: usize = Tree::WORDS + 9;
/// The words, and then a checksum or a stamp.
const SLOT_BYTES: usize = (STATE_WORDS + 1) * 8;

/// Whose a file is, and where it stands.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct State {
    /// The last transaction that changed it.
    pub(crate) position: Option<Position>,
    pub(crate) time: Time,
    /// The id of the site whose lock guards it and whose logs recover it.
    pub(crate) owner: u64,
    /// The key of the path at which that site knows it.
    pub(crate) place: u64,
    /// The key of the path at which it was journaled.
    pub(crate) source: u64,
    /// It takes its transactions from a journal, not from programs.
    pub(crate) is_copy: bool,
}

pub(crate) struct Head {
    pub(super) frames: Frames,
    pub(crate) spec: FileSpec,
    pub(crate) state: State,
}

impl Head {
    pub(super) fn create(path: &Path, spec: &FileSpec, state: State, home: &Path) -> Result<Self> {
        let (file, salt) = (NamedFile::create_shared(path)?, random_word()?);
        let (mut block, mut encoded) = ([0; FRAME_BYTES], Vec::new());
        spec.encode(&mut encoded);
        block[HEADER_BYTES..][..encoded.len()].copy_from_slice(&encoded);
        let header = FORMAT.header(&[salt, checksum(&block[HEADER_BYTES..SPEC_END])]);
        block[..HEADER_BYTES].copy_from_slice(&header);
        file.write_at(&block, 0)?;
        let mut head = Self { frames: Frames::new(LockedMap::new(file)?, salt), spec: spec.clone(), state };
        head.set_home(home);
        Ok(head)
    }

    pub(super) fn open(file: NamedFile) -> Result<Self> {
        let mut block = [0; FRAME_BYTES];
        let size_bytes = file.read_padded_at(&mut block, 0)?;
        // One wrong byte in the magic is damage. More mean that this is some other file.
        if block.iter().zip(FORMAT.magic).filter(|(found, wanted)| *found != wanted).count() > 1 {
            fail!(Foreign, "it is not a record file");
        }
        let [salt, spec_check, ..] = FORMAT.fields(block.first_chunk().unwrap_or(&[0; HEADER_BYTES]))?;
        if size_bytes < FRAME_BYTES || !agrees(spec_check, checksum(&block[HEADER_BYTES..SPEC_END])) {
            fail!(Damage, "its header is cut short or fails its checksum");
        }
        let (frames, spec) =
            (Frames::new(LockedMap::new(file)?, salt), FileSpec::decode(&block[HEADER_BYTES..SPEC_END])?);
        let mut head = Self { frames, spec, state: State::default() };
        head.load_checkpoint().map(|()| head)
    }

    fn slot(&self, offset: usize) -> (&[u8], u64) {
        let (words, last) = self.frames.map.bytes(offset..offset + SLOT_BYTES).split_at(STATE_WORDS * 8);
        (words, LE::read_u64(last))
    }

    /// Not zero if the file has been changed since its checkpoint.
    pub(crate) fn stamp(&self) -> u64 {
        self.slot(WORKING).1
    }

    /// Takes the working state if it has this stamp, and else the checkpoint. Says whether it was the first.
    #[inline]
    pub(crate) fn load(&mut self, stamp: u64) -> Result<bool> {
        let is_working = self.stamp() == stamp;
        if is_working { self.load_slot(WORKING) } else { self.load_checkpoint() }.map(|()| is_working)
    }

    fn load_checkpoint(&mut self) -> Result<()> {
        let sound =
            CHECKPOINTS.into_iter().filter(|&offset| agrees(self.slot(offset).1, checksum(self.slot(offset).0)));
        let latest = sound.max_by_key(|&offset| LE::read_u64(self.slot(offset).0));
        self.load_slot(latest.ok_or_else(|| error!(Damage, "both copies of its checkpoint fail their checksums"))?)
    }

    fn load_slot(&mut self, offset: usize) -> Result<()> {
        let mut words = [0; STATE_WORDS];
        LE::read_u64_into(self.slot(offset).0, &mut words);
        let [tree @ .., low, high, seq, running, time, owner, place, source, flags] = words;
        let position = (flags & 8 != 0).then(|| Position::from_words([low, high, seq, running]));
        self.state = State { position, time: Time(time as i64), owner, place, source, is_copy: flags & 1 != 0 };
        (self.spec.is_logged, self.spec.is_backed_up) = (flags & 2 != 0, flags & 4 != 0);
        self.frames.load(Tree::from_words(tree))
    }

    fn store_slot(&mut self, offset: usize, stamp: Option<u64>) {
        let State { position, time, owner, place, source, is_copy } = self.state;
        let flags = [is_copy, self.spec.is_logged, self.spec.is_backed_up, position.is_some()];
        let flags = flags.into_iter().enumerate().map(|(bit, is_set)| u64::from(is_set) << bit).sum();
        let [low, high, seq, running] = position.unwrap_or(Position::NOWHERE).to_words();
        let mut slot = [0; SLOT_BYTES];
        let (words, last) = slot.split_at_mut(STATE_WORDS * 8);
        LE::write_u64_into(&self.frames.tree.to_words(), &mut words[..Tree::WORDS * 8]);
        let state = [low, high, seq, running, time.0 as u64, owner, place, source, flags];
        LE::write_u64_into(&state, &mut words[Tree::WORDS * 8..]);
        LE::write_u64(last, stamp.unwrap_or_else(|| checksum(words)));
        self.frames.map.bytes_mut(offset..offset + SLOT_BYTES).copy_from_slice(&slot);
    }

    #[inline]
    pub(super) fn store_working(&mut self, stamp: u64) {
        self.store_slot(WORKING, Some(stamp));
    }

    /// Both copies get the new state, so that damage to one never leads back to frames that have been reused.
    pub(super) fn store_checkpoint(&mut self) -> Result<()> {
        self.frames.map.file.sync()?;
        self.frames.tree.epoch += 1;
        CHECKPOINTS.into_iter().for_each(|offset| self.store_slot(offset, None));
        self.store_working(0);
        self.frames.map.file.sync()
    }

    /// Where the owner's state was when it took the file. It is only a hint.
    pub(crate) fn home(&self) -> PathBuf {
        let bytes = self.frames.map.bytes(HOME..FRAME_BYTES);
        OsStr::from_bytes(bytes.split(|&byte| byte == 0).next().unwrap_or_default()).into()
    }

    pub(crate) fn set_home(&mut self, home: &Path) {
        let mut bytes = home.as_os_str().as_bytes().iter().copied();
        self.frames.map.bytes_mut(HOME..FRAME_BYTES).fill_with(|| bytes.next().unwrap_or(0));
    }
}
