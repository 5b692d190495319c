//! A chunk: a header, and whole items that are compressed and then encrypted. And the threads that work on chunks.

use std::path::Path;
use std::sync::mpsc::{Receiver, Sender, SyncSender, channel, sync_channel};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use super::item::{HEAD_MAX_BYTES, LENGTHS_BYTES};
use crate::base::crypto::Key;
use crate::base::stored::{Format, HEADER_BYTES, agrees, checksum};
use crate::base::{IoContext, Result, error, fail, locked};

pub(super) const FORMAT: Format = Format { magic: *b"RFWDBKUP", version: 1, name: "backup" };
/// A chunk takes no more items once it has this much.
pub(super) const FULL_BYTES: usize = 4 << 20;
pub(super) const PLAIN_MAX_BYTES: usize = FULL_BYTES + LENGTHS_BYTES + HEAD_MAX_BYTES;
const PACKED_MAX_BYTES: usize = 2 * PLAIN_MAX_BYTES;
const COMPRESSED: u64 = 1;
const ENCRYPTED: u64 = 2;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Header {
    /// The id of the set of volumes, which tells this backup's chunks from those of one that it holds as data.
    pub(super) set: u64,
    pub(super) number: u64,
    pub(super) plain_bytes: usize,
    pub(super) packed_bytes: usize,
    pub(super) is_encrypted: bool,
    is_compressed: bool,
    /// The checksum of the items. It is zero if they are encrypted, since it would leak their contents.
    check: u64,
}

impl Header {
    pub(super) fn encode(&self) -> [u8; HEADER_BYTES] {
        let flags = (u64::from(self.is_compressed) * COMPRESSED) | (u64::from(self.is_encrypted) * ENCRYPTED);
        FORMAT.header(&[self.set, self.number, self.plain_bytes as u64, self.packed_bytes as u64, flags, self.check])
    }

    pub(super) fn decode(bytes: &[u8; HEADER_BYTES]) -> Result<Self> {
        let [set, number, plain_bytes, packed_bytes, flags, check, ..] = FORMAT.fields(bytes)?;
        if flags & !(COMPRESSED | ENCRYPTED) != 0 {
            fail!(Unsupported, "the backup uses features unknown to this release; upgrade rollforward");
        }
        if plain_bytes > PLAIN_MAX_BYTES as u64 || packed_bytes > PACKED_MAX_BYTES as u64 {
            fail!(Damage, "chunk {number} is larger than any can be");
        }
        let (is_compressed, is_encrypted) = (flags & COMPRESSED != 0, flags & ENCRYPTED != 0);
        let (plain_bytes, packed_bytes) = (plain_bytes as usize, packed_bytes as usize);
        Ok(Self { set, number, plain_bytes, packed_bytes, is_encrypted, is_compressed, check })
    }

    /// Binds the ciphertext to its backup and its place there.
    fn context(&self) -> u64 {
        checksum(&Self { packed_bytes: 0, ..*self }.encode())
    }
}

/// Its buffers are used again and again.
#[derive(Default)]
pub(super) struct Chunk {
    pub(super) header: Header,
    /// The first `header.plain_bytes` count.
    pub(super) plain: Vec<u8>,
    pub(super) packed: Vec<u8>,
}

impl Chunk {
    pub(super) fn pack(&mut self, compressor: Option<&mut zstd::bulk::Compressor>, key: Option<&Key>) -> Result<()> {
        let (header, plain) = (&mut self.header, &self.plain[..]);
        let plain = &plain[..header.plain_bytes];
        (header.is_compressed, header.is_encrypted) = (compressor.is_some(), key.is_some());
        header.check = if key.is_none() { checksum(plain) } else { 0 };
        self.packed.clear();
        self.packed.reserve(zstd::zstd_safe::compress_bound(plain.len()));
        match compressor {
            Some(compressor) => {
                compressor.compress_to_buffer(plain, &mut self.packed).cannot("compress", "the backup".as_ref())?;
            }
            None => self.packed.extend_from_slice(plain),
        }
        if let Some(key) = key {
            self.packed = key.seal(&self.packed, header.context())?;
        }
        header.packed_bytes = self.packed.len();
        Ok(())
    }

    pub(super) fn unpack(&mut self, decompressor: &mut zstd::bulk::Decompressor, key: &Key) -> Result<()> {
        let header = self.header;
        if header.is_encrypted {
            self.packed = key.open(&self.packed, header.context()).map_err(|error| error.within("the backup"))?;
        }
        self.plain.clear();
        self.plain.reserve(header.plain_bytes);
        let is_read = if header.is_compressed {
            decompressor.decompress_to_buffer(&self.packed, &mut self.plain).is_ok()
        } else {
            std::mem::swap(&mut self.plain, &mut self.packed);
            true
        };
        let is_sound = is_read
            && self.plain.len() == header.plain_bytes
            && (header.is_encrypted || agrees(header.check, checksum(&self.plain)));
        is_sound.then_some(()).ok_or_else(|| error!(Damage, "chunk {} of the backup fails its checksum", header.number))
    }
}

/// Where one chunk will appear once a thread has done with it.
pub(super) type Turn = Receiver<Result<Chunk>>;

/// Threads that work on chunks at once, and hand them on in order. They end when this is dropped.
pub(super) struct Pool {
    jobs: Sender<(Chunk, SyncSender<Result<Chunk>>)>,
    turns: SyncSender<Turn>,
}

pub(super) fn spawn<T: Send + 'static>(name: &str, work: impl FnOnce() -> T + Send + 'static) -> Result<JoinHandle<T>> {
    thread::Builder::new().name(name.into()).spawn(work).cannot("start a thread to", Path::new(name))
}

pub(super) fn join<T>(thread: JoinHandle<T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

impl Pool {
    /// At most `buffers` chunks wait for their turn. There is a thread for each of them, up to one a processor.
    pub(super) fn start<W>(name: &str, buffers: usize, hire: impl Fn() -> Result<W>) -> Result<(Self, Receiver<Turn>)>
    where
        W: FnMut(&mut Chunk) -> Result<()> + Send + 'static,
    {
        let ((jobs, queue), (turns, order)) = (channel::<(Chunk, SyncSender<_>)>(), sync_channel(buffers));
        let queue = Arc::new(Mutex::new(queue));
        for _ in 0..thread::available_parallelism().map_or(1, usize::from).min(buffers) {
            let (queue, mut work) = (queue.clone(), hire()?);
            let take = move || locked(&queue).recv();
            spawn(name, move || {
                while let Ok((mut chunk, done)) = take() {
                    drop(done.send(work(&mut chunk).map(|()| chunk)));
                }
            })?;
        }
        Ok((Self { jobs, turns }, order))
    }

    /// Hands over a chunk, or an error to take its turn. False if nobody takes the results any more.
    pub(super) fn give(&self, job: Result<Chunk>) -> bool {
        let (done, turn) = sync_channel(1);
        let is_given = match job {
            Ok(chunk) => self.jobs.send((chunk, done)).is_ok(),
            Err(error) => done.send(Err(error)).is_ok(),
        };
        is_given && self.turns.send(turn).is_ok()
    }
}

pub(super) fn await_turn(turn: &Turn) -> Result<Chunk> {
    turn.recv().unwrap_or_else(|_| Err(error!(Failed, "a thread that works on the backup has died")))
}
