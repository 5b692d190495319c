//! Serial media: one byte stream over labelled volumes, which are files, FIFOs or tapes.
//!
//! A volume is blocks, each with a checksum and its place in the set. The first is a label. So a wrong, repeated
//! or missing volume is named, and a reader can find its place again after damage.

mod reader;
mod writer;

use std::fs::File;
use std::io::{self, BufRead, IsTerminal, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

pub(crate) use self::reader::VolumeReader;
pub(crate) use self::writer::VolumeWriter;
use byteorder::{ByteOrder, LE};

use crate::base::{IoContext, NamedFile, Result, fail};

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
    /// The device for a volume, after `used` others. It asks where it must, if there is a terminal to ask on.
    fn device(&self, volume: u32, used: usize, is_wrong: bool) -> Result<Option<PathBuf>> {
        let listed = self.devices.get(used).filter(|_| !is_wrong);
        if used == 0 || (listed.is_some() && !self.prompts) {
            return Ok(listed.cloned());
        }
        let terminal =
            File::options().read(true).write(true).open("/dev/tty").ok().filter(|_| io::stderr().is_terminal());
        let (Some(mut terminal), Some(usual)) = (terminal, self.devices.get(used % self.devices.len().max(1))) else {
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
        (volume > 0 && size_bytes as u64 <= *BLOCK_BYTES.end() && HEADER_BYTES + length <= size_bytes).then_some(Self {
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
    if descriptor.as_fd().is_terminal() {
        fail!(Usage, "{name} is a terminal; name a device with -f, or use a pipe");
    }
    Ok(NamedFile {
        file: descriptor.as_fd().try_clone_to_owned().cannot("open", name.as_ref())?.into(),
        path: name.into(),
    })
}
