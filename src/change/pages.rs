//! What a transaction of an SQLite database says about its pages: deltas, pieces of a snapshot, and the state after it.
//!
//! These entries are advisory, so readers of rows pass over them.
//!
//! A *snapshot* is pieces 0, 1, 2 and so on, in one transaction or in many. Each has its pages as of its own
//! transaction. So whoever applies the later deltas to the pages that have come has the database at the last piece.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::Builder;
use super::codec::{Fields, Put, entry, malformed};
use crate::base::{Error, Result, fail};

/// How much of a database is in one piece of a snapshot. It is a multiple of every page size.
pub(crate) const PIECE_BYTES: u32 = 1 << 20;
const COMPRESSION_LEVEL: i32 = 1;

/// A database's size, and the checksum of its pages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct PageState {
    pub(crate) page_size: u32,
    pub(crate) count: u32,
    pub(crate) checksum: u64,
}

impl PageState {
    pub(crate) fn size_bytes(&self) -> u64 {
        u64::from(self.count) * u64::from(self.page_size)
    }

    /// How many pieces a snapshot has.
    pub(crate) fn pieces(&self) -> u32 {
        self.size_bytes().div_ceil(PIECE_BYTES.into()) as u32
    }

    /// The piece that has a page.
    pub(crate) fn piece_of(&self, number: u32) -> u32 {
        (number - 1) / (PIECE_BYTES / self.page_size)
    }

    /// The first page of a piece, and how many bytes the piece has.
    pub(crate) fn extent_of(&self, piece: u32) -> (u32, usize) {
        let rest_bytes = self.size_bytes().saturating_sub(u64::from(piece) * u64::from(PIECE_BYTES));
        (
            piece.saturating_mul(PIECE_BYTES / self.page_size).saturating_add(1),
            rest_bytes.min(PIECE_BYTES.into()) as usize,
        )
    }
}

/// Whose a file is, and who may use it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Access {
    pub(crate) mode: u32,
    pub(crate) user: u32,
    pub(crate) group: u32,
}

/// Where a database was captured.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SourceFile<'a> {
    pub(crate) path: &'a Path,
    pub(crate) access: Access,
    /// That of its folder.
    pub(crate) folder: Access,
}

/// A part of a snapshot.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Piece<'a> {
    pub(crate) index: u32,
    pub(crate) packed: &'a [u8],
}

impl Piece<'_> {
    /// Fills `pages`, which must have exactly the piece's size.
    pub(crate) fn unpack(&self, pages: &mut [u8]) -> Result<()> {
        if zstd::bulk::decompress_to_buffer(self.packed, pages).ok() != Some(pages.len()) {
            fail!(Damage, "piece {} of a snapshot is malformed", self.index);
        }
        Ok(())
    }
}

impl Builder {
    /// Adds what has changed in a page, as [`super::delta`] encodes it. Each page has at most one delta.
    pub(crate) fn push_delta(&mut self, number: u32, delta: &[u8]) -> Result<()> {
        self.add(entry::DELTA, |out| {
            out.number(number.into());
            out.extend_from_slice(delta);
        })
    }

    pub(crate) fn push_piece(&mut self, index: u32, pages: &[u8]) -> Result<()> {
        let packed = zstd::bulk::compress(pages, COMPRESSION_LEVEL).map_err(Error::from_io)?;
        self.add(entry::PIECE, |out| {
            out.number(index.into());
            out.extend_from_slice(&packed);
        })
    }

    pub(crate) fn push_source_file(&mut self, source: SourceFile<'_>) -> Result<()> {
        self.add(entry::SOURCE_FILE, |out| {
            out.bytes(source.path.as_os_str().as_bytes());
            let numbers = [source.access, source.folder].map(|access| [access.mode, access.user, access.group]);
            numbers.as_flattened().iter().for_each(|&number| out.number(number.into()));
        })
    }

    /// Ends the entries of pages.
    pub(crate) fn push_page_state(&mut self, state: PageState, needs_pages: bool) -> Result<()> {
        self.add(entry::PAGE_STATE, |out| {
            out.extend([needs_pages.into(), state.page_size.ilog2() as u8]);
            out.number(state.count.into());
            out.extend(state.checksum.to_le_bytes());
        })
    }
}

#[derive(Clone, Debug)]
pub(crate) struct PageChanges<'a> {
    /// After the transaction.
    pub(crate) state: PageState,
    /// A copy by rows cannot get past this transaction, so a snapshot starts in it.
    pub(crate) needs_pages: bool,
    /// It comes with a snapshot, and when the file's access changes.
    pub(crate) source: Option<SourceFile<'a>>,
    /// The first and the last of its pieces, if it has any.
    pub(crate) pieces: Option<(u32, u32)>,
    /// From the first entry of pages on.
    entries: &'a [u8],
}

impl<'a> PageChanges<'a> {
    /// `None` if the body has no pages: an earlier release wrote it, or a filter, or it is of record files.
    pub(crate) fn of(body: &'a [u8]) -> Result<Option<Self>> {
        let (mut rest, mut entries, mut source, mut pieces) = (Fields(body), None, None, None);
        while !rest.0.is_empty() {
            let (here, tag, fields) = (rest.0, rest.byte()?, &mut Fields(rest.bytes()?));
            match tag {
                entry::DELTA => entries = entries.or(Some(here)),
                entry::PIECE => {
                    let index = fields.small()?;
                    (entries, pieces) =
                        (entries.or(Some(here)), Some((pieces.map_or(index, |(first, _)| first), index)));
                }
                entry::SOURCE_FILE => {
                    let path = fields.path()?;
                    let mut access = || {
                        Ok::<_, Error>(Access { mode: fields.small()?, user: fields.small()?, group: fields.small()? })
                    };
                    source = Some(SourceFile { path, access: access()?, folder: access()? });
                }
                entry::PAGE_STATE => {
                    let (needs_pages, size_log) = (fields.byte()? & 1 != 0, fields.byte()?);
                    let (count, checksum) = (fields.small()?, u64::from_le_bytes(fields.fixed()?));
                    if !(9..=16).contains(&size_log) || count == 0 || count == u32::MAX {
                        return Err(malformed());
                    }
                    let (state, entries) =
                        (PageState { page_size: 1 << size_log, count, checksum }, entries.unwrap_or_default());
                    return Ok(Some(Self { state, needs_pages, source, pieces, entries }));
                }
                entry::SEALED => break,
                _ => {}
            }
        }
        Ok(None)
    }

    pub(crate) fn starts_snapshot(&self) -> bool {
        self.pieces.is_some_and(|(first, _)| first == 0)
    }

    pub(crate) fn ends_snapshot(&self) -> bool {
        self.pieces.is_some_and(|(_, last)| last >= self.state.pieces() - 1)
    }

    /// Visits each page's number and delta.
    pub(crate) fn for_each_delta(&self, mut visit: impl FnMut(u32, &'a [u8]) -> Result<()>) -> Result<()> {
        self.for_each(entry::DELTA, |number, delta| {
            if (1..=self.state.count).contains(&number) { visit(number, delta) } else { Err(malformed()) }
        })
    }

    pub(crate) fn for_each_piece(&self, mut visit: impl FnMut(Piece<'a>) -> Result<()>) -> Result<()> {
        self.pieces.map_or(Ok(()), |_| self.for_each(entry::PIECE, |index, packed| visit(Piece { index, packed })))
    }

    fn for_each(&self, wanted: u8, mut visit: impl FnMut(u32, &'a [u8]) -> Result<()>) -> Result<()> {
        let mut rest = Fields(self.entries);
        while !rest.0.is_empty() {
            let (tag, mut fields) = (rest.byte()?, Fields(rest.bytes()?));
            if tag == wanted {
                visit(fields.small()?, fields.0)?;
            }
        }
        Ok(())
    }
}
