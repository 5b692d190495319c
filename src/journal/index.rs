//! The index of an archive file: which databases it has transactions of, and where their snapshots and bases are.
//!
//! It is a skippable frame at the start of the file's zstd stream. So it is encrypted with the file, and a reader of
//! transactions never sees it.

use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use byteorder::{ByteOrder, LE};
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::base::stored::{agrees, checksum};
use crate::base::{Error, Result, error, fail};
use crate::change::pages::PageChanges;
use crate::change::{Seq, Time, Transaction};

/// One of the numbers that open a frame which zstd passes over.
const MAGIC: u32 = 0x184d_2a50;
/// The magic and the frame's length. The frame is a checksum and the index.
const LEAD_BYTES: usize = 8;
/// A file whose index would be larger has none.
const SIZE_MAX_BYTES: usize = 64 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Landmark {
    Base,
    SnapshotStart,
    SnapshotEnd,
    /// A transaction that is encrypted by itself, and may be any of those.
    Sealed,
}

/// Only a database's first sealed transaction is listed.
pub(super) type Landmarks = Vec<(Landmark, Seq, Time)>;

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Index {
    databases: IndexMap<Vec<u8>, Landmarks, foldhash::fast::RandomState>,
}

impl Index {
    pub(super) fn of(&self, database: &Path) -> Option<&Landmarks> {
        self.databases.get(database.as_os_str().as_bytes())
    }

    pub(super) fn databases(&self) -> impl Iterator<Item = &Path> {
        self.databases.keys().map(|bytes| Path::new(std::ffi::OsStr::from_bytes(bytes)))
    }

    /// Leaves only the landmarks in a range, for a file that has been merged into a larger one.
    pub(super) fn narrow(&mut self, range: std::ops::RangeInclusive<Seq>) {
        self.databases.values_mut().for_each(|landmarks| landmarks.retain(|(_, seq, _)| range.contains(seq)));
    }

    fn entry(&mut self, database: &Path) -> &mut Landmarks {
        let bytes = database.as_os_str().as_bytes();
        let place = self.databases.get_index_of(bytes);
        let place = place.unwrap_or_else(|| self.databases.insert_full(bytes.to_vec(), Vec::new()).0);
        &mut self.databases[place]
    }

    pub(super) fn note(&mut self, transaction: &Transaction<'_>) -> Result<()> {
        let (seq, time) = (transaction.position.seq, transaction.time);
        if let Some(paths) = transaction.sealed_paths()? {
            for path in paths {
                let landmarks = self.entry(path);
                if landmarks.iter().all(|(landmark, ..)| *landmark != Landmark::Sealed) {
                    landmarks.push((Landmark::Sealed, seq, time));
                }
            }
        } else if let Some((database, changes)) = transaction.database()? {
            let pages = PageChanges::of(transaction.body)?;
            let found = [
                changes.base().map(|_| Landmark::Base),
                pages.as_ref().filter(|pages| pages.starts_snapshot()).map(|_| Landmark::SnapshotStart),
                pages.as_ref().filter(|pages| pages.ends_snapshot()).map(|_| Landmark::SnapshotEnd),
            ];
            self.entry(database.path).extend(found.into_iter().flatten().map(|landmark| (landmark, seq, time)));
        }
        Ok(())
    }

    pub(super) fn write(&self, output: &mut dyn Write) -> io::Result<()> {
        let bytes = postcard::to_extend(self, Vec::new()).map_err(io::Error::other)?;
        if bytes.len() > SIZE_MAX_BYTES {
            return Ok(());
        }
        let lead = [MAGIC, 8 + bytes.len() as u32].map(u32::to_le_bytes).concat();
        output.write_all(&[&lead, &checksum(&bytes).to_le_bytes()[..], &bytes].concat())
    }

    /// `None` if the stream has no index.
    pub(super) fn read(mut input: impl Read) -> Result<Option<Self>> {
        let mut take = |size_bytes: usize| {
            let mut bytes = Vec::new();
            (&mut input).take(size_bytes as u64).read_to_end(&mut bytes).map_err(Error::from_io).map(|_| bytes)
        };
        let lead = take(LEAD_BYTES)?;
        if lead.len() < LEAD_BYTES || LE::read_u32(&lead) != MAGIC {
            return Ok(None);
        }
        let frame = take((LE::read_u32(&lead[4..]) as usize).min(8 + SIZE_MAX_BYTES))?;
        match frame.split_first_chunk() {
            Some((sum, bytes)) if agrees(u64::from_le_bytes(*sum), checksum(bytes)) => {
                postcard::from_bytes(bytes).map(Some).map_err(|cause| error!(Damage, "its index is malformed: {cause}"))
            }
            _ => fail!(Damage, "its index fails its checksum"),
        }
    }
}
