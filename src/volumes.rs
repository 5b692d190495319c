//! Serial media: one byte stream over labelled volumes, which are files, FIFOs or tapes.
//!
//! A volume is blocks, each with a checksum and its place in the set. The first is a label. So a wrong, repeated
//! or missing volume is named, and a reader can find its place again after damage.

use std::fs::File;
use std::io::{self, BufRead, IsTerminal, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use byteorder::{ByteOrder, LE};

use crate::error::{Error, IoContext, Result, error, fail};
use crate::os::file::{self, NamedFile};
use crate::os::{self, STOP_CHECK, random_word};
use crate::stored::{check_version, checksum};

const MAGIC: &[u8; 8] = b"RFWDVOLB";
const VERSION: u32 = 1;
/// The magic, the checksum, the set, the block's number, its volume, size and length, its kind and the version.
const HEADER_BYTES: usize = 48;
pub(crate) const BLOCK_BYTES: std::ops::RangeInclusive<u64> = 512..=16 << 20;
const TAPE_BLOCK_BYTES: usize = 16 << 10;
const FILE_BLOCK_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    /// Opens a volume. Its number is that of the next block.
    Label = 0,
    Data = 1,
    /// The last block of the set.
    Last = 2,
}

/// Which media to use, and how.
#[derive(Clone, Debug, Default)]
pub(crate) struct Media {
    /// With none, it is standard input or output.
    pub(crate) devices: Vec<PathBuf>,
    /// If given, every block is padded to this size, and a reader checks it.
    pub(crate) block_bytes: Option<u64>,
    /// The most blocks on one volume, or else the most bytes.
    pub(crate) blocks_max: Option<u64>,
    pub(crate) volume_max_bytes: Option<u64>,
    /// Ask before each further volume, even if a device is listed for it.
    pub(crate) prompts: bool,
}

impl Media {
    /// The device for a volume, counting from 1. It asks where it must, if there is a terminal to ask on.
    fn device(&self, volume: u32, is_wrong: bool) -> Result<Option<PathBuf>> {
        let listed = self.devices.get(volume as usize - 1).filter(|_| !is_wrong);
        if volume == 1 || (listed.is_some() && !self.prompts) {
            return Ok(listed.cloned());
        }
        let terminal =
            File::options().read(true).write(true).open("/dev/tty").ok().filter(|_| io::stderr().is_terminal());
        let (Some(mut terminal), Some(usual)) =
            (terminal, self.devices.get((volume as usize - 1) % self.devices.len().max(1)))
        else {
            if self.prompts {
                fail!(Usage, "there is no terminal on which to ask for volume {volume}");
            }
            return Ok(None);
        };
        let mut answer = String::new();
        let asked = write!(
            terminal,
            "Mount volume {volume} on {}. Press Enter, or name another device, or Q to quit: ",
            usual.display()
        );
        match (
            asked
                .and_then(|()| io::BufReader::new(terminal).read_line(&mut answer))
                .cannot("ask on", Path::new("the terminal"))?,
            answer.trim(),
        ) {
            (0, _) | (_, "q" | "Q") => fail!(Interrupted, "stopped before volume {volume}"),
            (_, "") => Ok(Some(usual.clone())),
            (_, other) => Ok(Some(other.into())),
        }
    }
}

struct Header {
    set: u64,
    number: u64,
    volume: u32,
    size_bytes: usize,
    length: usize,
    kind: u8,
}

impl Header {
    fn parse(bytes: &[u8]) -> Option<Self> {
        let bytes = bytes.get(..HEADER_BYTES).filter(|bytes| bytes.starts_with(MAGIC))?;
        let (size_bytes, length) = (LE::read_u32(&bytes[36..]) as usize, LE::read_u32(&bytes[40..]) as usize);
        let (set, number, volume) =
            (LE::read_u64(&bytes[16..]), LE::read_u64(&bytes[24..]), LE::read_u32(&bytes[32..]));
        (size_bytes as u64 <= *BLOCK_BYTES.end() && HEADER_BYTES + length <= size_bytes).then_some(Self {
            set,
            number,
            volume,
            size_bytes,
            length,
            kind: bytes[44],
        })
    }
}

fn standard(descriptor: impl AsFd, name: &str) -> Result<NamedFile> {
    Ok(NamedFile {
        file: descriptor.as_fd().try_clone_to_owned().cannot("open", name.as_ref())?.into(),
        path: name.into(),
    })
}

/// A volume that is being written. A file is built under another name, so that the one it replaces outlives a failure.
struct Volume {
    output: NamedFile,
    /// The name that it has yet to get.
    name: Option<PathBuf>,
    blocks: u64,
    size_bytes: u64,
}

impl Volume {
    fn sync(&self) -> Result<()> {
        if self.output.file.metadata().is_ok_and(|found| found.is_file() || found.file_type().is_block_device()) {
            self.output.sync()
        } else {
            Ok(())
        }
    }

    fn publish(&mut self) -> Result<()> {
        if let Some(name) = &self.name {
            self.sync()?;
            file::rename(&self.output.path, name)?;
            (self.output.path, self.name) = (name.clone(), None);
        }
        Ok(())
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        if self.name.is_some() {
            drop(file::remove_if_present(&self.output.path));
        }
    }
}

pub(crate) struct VolumeWriter {
    media: Media,
    set: u64,
    /// The last is being written.
    volumes: Vec<Volume>,
    /// The header's room, and then the bytes that wait.
    block: Vec<u8>,
    block_bytes: usize,
    pads: bool,
    pub(crate) blocks: u64,
}

impl VolumeWriter {
    pub(crate) fn new(media: &Media) -> Result<Self> {
        let is_tape =
            media.devices.iter().any(|device| device.metadata().is_ok_and(|found| found.file_type().is_char_device()));
        let is_measured = media.blocks_max.or(media.volume_max_bytes).is_some();
        let block_bytes = media
            .block_bytes
            .map_or(if is_tape || is_measured { TAPE_BLOCK_BYTES } else { FILE_BLOCK_BYTES }, |size| size as usize);
        let pads = is_tape || media.block_bytes.is_some();
        let mut writer = Self {
            media: media.clone(),
            set: random_word()?,
            volumes: Vec::new(),
            block: vec![0; HEADER_BYTES],
            block_bytes,
            pads,
            blocks: 0,
        };
        if writer.is_full(1, block_bytes as u64) {
            fail!(Usage, "a volume must have room for at least two blocks of {block_bytes} bytes");
        }
        writer.next_volume().map(|()| writer)
    }

    fn is_full(&self, blocks: u64, size_bytes: u64) -> bool {
        self.media.blocks_max.is_some_and(|most| blocks >= most)
            || self.media.volume_max_bytes.is_some_and(|most| size_bytes + self.block_bytes as u64 > most)
    }

    pub(crate) fn volumes(&self) -> usize {
        self.volumes.len()
    }

    fn open(&self, device: &Path) -> Result<(NamedFile, Option<PathBuf>)> {
        let (device, mut start) = (file::resolve(device).unwrap_or_else(|_| device.to_owned()), [0; HEADER_BYTES]);
        if device.metadata().is_ok_and(|found| !found.is_file()) {
            return Ok((
                NamedFile { file: File::options().write(true).open(&device).cannot("open", &device)?, path: device },
                None,
            ));
        }
        let is_occupied = device.exists() && NamedFile::read_only(&device)?.read_padded_at(&mut start, 0)? > 0;
        let is_this_set = Header::parse(&start).is_some_and(|found| found.set == self.set);
        if is_this_set || self.volumes.iter().any(|volume| volume.name.as_ref() == Some(&device)) {
            fail!(Usage, "{} already holds an earlier volume of this set", device.display());
        }
        if is_occupied && !start.starts_with(MAGIC) {
            fail!(
                Foreign,
                "{} exists and is not a volume, so it was left as it is; remove it, or name another file",
                device.display()
            );
        }
        let draft = NamedFile::open_no_follow(&file::with_suffix(&device, ".partial"))?;
        if !draft.try_lock(0, os::lock::Mode::Exclusive)? {
            fail!(Failed, "another program is writing {}", device.display());
        }
        draft.set_size(0).map(|()| (draft, Some(device)))
    }

    fn next_volume(&mut self) -> Result<()> {
        let number = self.volumes.len() as u32 + 1;
        if let Some(last) = self.volumes.last_mut() {
            last.sync()?;
            if last.name.is_none() {
                // A tape must be closed before it can be changed.
                last.output.file = File::open("/dev/null").cannot("open", "/dev/null".as_ref())?;
            }
        }
        let (output, name) = match self.media.device(number, false)? {
            Some(device) => self.open(&device)?,
            None if number == 1 => (standard(io::stdout(), "standard output")?, None),
            None => fail!(
                Output,
                "volume {} is full, and there is no device for volume {number}; name more devices",
                number - 1
            ),
        };
        self.volumes.push(Volume { output, name, blocks: 0, size_bytes: 0 });
        let mut label = vec![0; HEADER_BYTES];
        self.put(&mut label, Kind::Label).map_err(|cause| self.cannot_write(&cause))
    }

    fn cannot_write(&self, cause: &io::Error) -> Error {
        error!(
            Output,
            "cannot write {}: {cause}",
            self.volumes
                .last()
                .map_or(Path::new(""), |volume| volume.name.as_ref().unwrap_or(&volume.output.path))
                .display()
        )
    }

    fn put(&mut self, block: &mut Vec<u8>, kind: Kind) -> io::Result<()> {
        let (length, number) = (block.len(), self.volumes.len() as u32);
        let size_bytes = if self.pads { self.block_bytes } else { length };
        block[..8].copy_from_slice(MAGIC);
        LE::write_u64_into(&[self.set, self.blocks], &mut block[16..32]);
        LE::write_u32_into(
            &[number, size_bytes as u32, (length - HEADER_BYTES) as u32, kind as u32 | VERSION << 8],
            &mut block[32..HEADER_BYTES],
        );
        block.resize(size_bytes, 0);
        let sum = checksum(&block[16..]);
        LE::write_u64(&mut block[8..], sum);
        let outcome = self.volumes.last_mut().map_or(Ok(()), |volume| {
            (volume.blocks, volume.size_bytes) = (volume.blocks + 1, volume.size_bytes + size_bytes as u64);
            (&volume.output.file).write_all(block)
        });
        block.truncate(length);
        outcome
    }

    fn emit(&mut self, kind: Kind) -> Result<()> {
        if self.volumes.last().is_some_and(|volume| self.is_full(volume.blocks, volume.size_bytes)) {
            self.next_volume()?;
        }
        let mut block = std::mem::take(&mut self.block);
        let mut outcome = Ok(());
        while let (Ok(()), Err(cause)) = (&outcome, if outcome.is_ok() { self.put(&mut block, kind) } else { Ok(()) }) {
            // The end of a tape is no failure while there is another to go on with.
            let has_more = self.media.devices.len() > self.volumes.len()
                || self
                    .volumes
                    .last()
                    .is_some_and(|volume| volume.output.file.metadata().is_ok_and(|found| !found.is_file()));
            outcome = if cause.kind() == io::ErrorKind::StorageFull && has_more {
                self.next_volume()
            } else {
                Err(self.cannot_write(&cause))
            };
        }
        block.truncate(HEADER_BYTES);
        (self.block, self.blocks) = (block, self.blocks + 1);
        outcome
    }

    /// Makes all that has been flushed durable, under the volumes' own names.
    pub(crate) fn sync(&mut self) -> Result<()> {
        self.volumes.iter_mut().try_for_each(Volume::publish)?;
        self.volumes.last().map_or(Ok(()), Volume::sync)
    }

    /// Ends the set. Without this, files that were never synced are removed.
    pub(crate) fn finish(&mut self) -> Result<()> {
        self.emit(Kind::Last).and_then(|()| self.sync())
    }
}

impl Write for VolumeWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.block.len() == self.block_bytes {
            self.emit(Kind::Data)?;
        }
        let count = bytes.len().min(self.block_bytes - self.block.len());
        self.block.extend_from_slice(&bytes[..count]);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        if self.block.len() > HEADER_BYTES { Ok(self.emit(Kind::Data)?) } else { Ok(()) }
    }
}

/// Reads a set of volumes. After an error of kind damage or gap, reading on resumes at the next sound block.
pub(crate) struct VolumeReader {
    media: Media,
    input: NamedFile,
    buffer: Vec<u8>,
    /// The bytes of the buffer that have been read from the device, and not yet looked at.
    unread: std::ops::Range<usize>,
    /// The part of the buffer that is the rest of the current block.
    payload: std::ops::Range<usize>,
    set: Option<u64>,
    volume: u32,
    /// The next block's number; `None` while any will do.
    expected: Option<u64>,
    is_at_label: bool,
    has_ended: bool,
    /// Reads of a FIFO give up after a moment, with `WouldBlock`.
    is_patient: bool,
    pub(crate) blocks: u64,
}

impl VolumeReader {
    /// With `starts_anywhere`, the input may begin in the middle of a set, or of a block.
    pub(crate) fn new(media: &Media, starts_anywhere: bool, is_patient: bool) -> Result<Self> {
        let input = media
            .devices
            .first()
            .map_or_else(|| standard(io::stdin(), "standard input"), |device| Self::open(device))?;
        let (buffer, expected) = (vec![0; 4 * FILE_BLOCK_BYTES], (!starts_anywhere).then_some(0));
        let is_at_label = !starts_anywhere;
        Ok(Self {
            media: media.clone(),
            input,
            buffer,
            unread: 0..0,
            payload: 0..0,
            set: None,
            volume: 1,
            expected,
            is_at_label,
            has_ended: false,
            is_patient,
            blocks: 0,
        })
    }

    fn open(device: &Path) -> Result<NamedFile> {
        Ok(NamedFile {
            file: File::options().read(true).custom_flags(libc::O_NOCTTY).open(device).cannot("open", device)?,
            path: device.to_owned(),
        })
    }

    /// Says whether the volume has `wanted` more bytes. A tape gives a whole block to each read, so there is room for one.
    fn fill(&mut self, wanted: usize) -> io::Result<bool> {
        while self.unread.len() < wanted {
            self.buffer.copy_within(self.unread.clone(), 0);
            self.unread = 0..self.unread.len();
            let room = wanted + self.media.block_bytes.map_or(FILE_BLOCK_BYTES, |size| size as usize);
            self.buffer.resize(self.buffer.len().max(room), 0);
            if self.is_patient && !os::is_readable(&self.input.file, STOP_CHECK) {
                return Err(io::ErrorKind::WouldBlock.into());
            }
            match (&self.input.file).read(&mut self.buffer[self.unread.end..]) {
                Ok(0) => return Ok(false),
                Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
                count => self.unread.end += count.cannot("read", &self.input.path)?,
            }
        }
        Ok(true)
    }

    fn next_volume(&mut self, is_wrong: bool) -> Result<()> {
        let (volume, ended) = (self.volume + u32::from(!is_wrong), self.input.path.display().to_string());
        let Some(device) = self.media.device(volume, is_wrong)? else {
            self.has_ended = true;
            match self.set {
                None => fail!(Damage, "{ended} holds no volume"),
                Some(_) => fail!(
                    Damage,
                    "{ended} is cut short, or volume {volume} is missing; if there is one, name its device too"
                ),
            }
        };
        (self.input, self.unread, self.volume, self.is_at_label) =
            (Self::open(&device).inspect_err(|_| self.has_ended = true)?, 0..0, volume, true);
        Ok(())
    }

    fn check_label(&mut self, header: &Header) -> Result<()> {
        let (name, wanted) = (self.input.path.display(), self.volume);
        match () {
            () if self.set.is_some_and(|set| set != header.set) => {
                fail!(Foreign, "wrong volume: {name} belongs to another set")
            }
            () if header.volume < wanted => fail!(
                Usage,
                "repeated volume: {name} is volume {} again, where volume {wanted} is wanted",
                header.volume
            ),
            () if header.volume > wanted => {
                fail!(Gap, "volume {wanted} is missing: {name} is volume {}", header.volume)
            }
            () if self
                .media
                .block_bytes
                .is_some_and(|size| size != header.size_bytes as u64 && header.size_bytes > HEADER_BYTES) =>
            {
                fail!(Usage, "{name} was written in blocks of {} bytes", header.size_bytes)
            }
            () => Ok(()),
        }
    }

    fn next_block(&mut self) -> io::Result<()> {
        if !self.fill(HEADER_BYTES)? {
            return Ok(self.next_volume(false)?);
        }
        let header = Header::parse(&self.buffer[self.unread.clone()]);
        let is_whole = header.as_ref().map(|header| self.fill(header.size_bytes)).transpose()?;
        let block = &self.buffer[self.unread.clone()];
        let Some(header) = header.filter(|header| {
            is_whole == Some(true) && checksum(&block[16..header.size_bytes]) == LE::read_u64(&block[8..])
        }) else {
            let next = memchr::memmem::find(&block[1..], MAGIC).map(|at| at + 1);
            // A block that the end of a tape cut off is written again on the next.
            if is_whole == Some(false) && next.is_none() {
                return Ok(self.next_volume(false)?);
            }
            self.unread.start += next.unwrap_or(block.len() - MAGIC.len());
            let (name, is_first) = (self.input.path.display(), std::mem::take(&mut self.is_at_label));
            return self.expected.take().map_or(Ok(()), |number| match is_first {
                true => Err(error!(Damage, "{name} is not a volume, or its label is damaged").into()),
                false => Err(error!(Damage, "block {number} of {name} fails its checksum").into()),
            });
        };
        check_version(LE::read_u32(&block[44..]) >> 8, VERSION)?;
        if std::mem::take(&mut self.is_at_label)
            && let Err(error) = self.check_label(&header)
        {
            if self.volume > 1 && io::stderr().is_terminal() {
                log::error!("{error}");
                return Ok(self.next_volume(true)?);
            }
            // Reading on takes a later volume of the set as it comes.
            (self.has_ended, self.volume, self.expected) = (error.kind() != crate::ErrorKind::Gap, header.volume, None);
            return Err(error.into());
        }
        if self.set.is_some_and(|set| set != header.set) {
            // It is a volume that was itself saved as data, and is met only while looking for a place.
            self.unread.start += 1;
            return self.expected.take().map_or(Ok(()), |number| {
                Err(error!(Damage, "block {number} of {} belongs to another set", self.input.path.display()).into())
            });
        }
        if let Some(expected) = self.expected.take_if(|expected| *expected != header.number) {
            return Err(error!(
                Damage,
                "{} has block {} where block {expected} should be",
                self.input.path.display(),
                header.number
            )
            .into());
        }
        let start = self.unread.start + HEADER_BYTES;
        (self.payload, self.set, self.volume) = (start..start + header.length, Some(header.set), header.volume);
        self.unread.start += header.size_bytes;
        self.expected = Some(header.number + u64::from(header.kind != Kind::Label as u8));
        (self.has_ended, self.blocks) = (header.kind == Kind::Last as u8, self.blocks + 1);
        if self.has_ended && self.media.devices.len() > self.volume as usize {
            let unread = self.media.devices[self.volume as usize..]
                .iter()
                .find(|device| device.metadata().is_ok_and(|found| found.is_file() && found.len() > 0));
            unread.into_iter().for_each(|device| {
                log::warn!("the set ends with volume {}, so {} was not read", self.volume, device.display())
            });
        }
        Ok(())
    }
}

impl Read for VolumeReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.payload.is_empty() && !self.has_ended {
            self.next_block()?;
        }
        let count = (&self.buffer[self.payload.clone()]).read(buffer)?;
        self.payload.start += count;
        Ok(count)
    }
}
