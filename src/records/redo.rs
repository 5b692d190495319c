//! The redo log: the changes since the checkpoint that the site's journal does not hold. They are those of
//! copies, and of files that are not logged.

use byteorder::{ByteOrder, LE};

use crate::base::os::map::LockedMap;
use crate::base::stored::{Format, HEADER_BYTES, checksum, seeded_checksum};
use crate::base::{NamedFile, Result};
use crate::change::Time;

const FORMAT: Format = Format { magic: *b"RFWDREDO", version: 1, name: "redo log" };
/// The length, the time, the companion, the body's checksum, and a checksum of those under the salt.
const RECORD_HEADER_BYTES: usize = 40;
const JOINED_MAX_BYTES: usize = 64 << 10;
/// The log is given back to the file system when it has grown beyond this.
const KEPT_BYTES: u64 = 1 << 20;
pub(super) const START: u64 = HEADER_BYTES as u64;

#[derive(Clone, Copy)]
pub(super) struct Redo<'a> {
    pub(super) body: &'a [u8],
    pub(super) time: Time,
    /// If not zero, the checksum of the journaled part of the same transaction, without which this does not count.
    pub(super) companion: u64,
}

/// Empties the log. Its records no longer count, since the salt has changed.
pub(super) fn reset(file: &NamedFile) -> Result<()> {
    match file.size_bytes()? {
        0..START => file.write_at(&FORMAT.header(&[]), 0).and_then(|()| file.sync()),
        START..=KEPT_BYTES => Ok(()),
        _ => file.set_size(START),
    }
}

/// Writes a record at `offset`, and gives the offset after it.
pub(super) fn write(file: &NamedFile, salt: u64, offset: u64, redo: Redo<'_>) -> Result<u64> {
    let mut header = [0; RECORD_HEADER_BYTES];
    LE::write_u64_into(
        &[redo.body.len() as u64, redo.time.0 as u64, redo.companion, checksum(redo.body)],
        &mut header[..32],
    );
    let sum = seeded_checksum(salt ^ offset, &header[..32]);
    LE::write_u64(&mut header[32..], sum);
    if redo.body.len() <= JOINED_MAX_BYTES {
        file.write_at(&[&header, redo.body].concat(), offset)?;
    } else {
        file.write_at(redo.body, offset + RECORD_HEADER_BYTES as u64)?;
        file.write_at(&header, offset)?;
    }
    Ok(offset + (RECORD_HEADER_BYTES + redo.body.len()) as u64)
}

/// Makes the record at `offset` count no more.
pub(super) fn cancel(file: &NamedFile, offset: u64) -> Result<()> {
    file.write_at(&[0; RECORD_HEADER_BYTES], offset).and_then(|()| file.sync())
}

/// The records that are whole, up to the first that is not.
pub(super) fn records(map: &LockedMap, salt: u64) -> Result<impl Iterator<Item = Redo<'_>>> {
    let (bytes, mut offset) = (map.bytes(0..map.size_bytes()), START as usize);
    FORMAT
        .fields(bytes.first_chunk().unwrap_or(&[0; HEADER_BYTES]))
        .map_err(|error| error.within(map.file.path.display()))?;
    Ok(std::iter::from_fn(move || {
        let (header, rest) = bytes.get(offset..)?.split_at_checked(RECORD_HEADER_BYTES)?;
        let field = |index: usize| LE::read_u64(&header[index * 8..]);
        let body = rest
            .get(..field(0) as usize)
            .filter(|_| seeded_checksum(salt ^ offset as u64, &header[..32]) == field(4))?;
        offset += RECORD_HEADER_BYTES + body.len();
        (checksum(body) == field(3)).then_some(Redo { body, time: Time(field(1) as i64), companion: field(2) })
    }))
}
