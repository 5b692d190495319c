//! Encrypted transactions. The origin and the paths stay readable, and all else is sealed.

use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::codec::{Fields, Put, entry};
use super::spool::Spool;
use super::{Builder, Change, Changes, Origin, Transaction};
use crate::base::crypto::{Key, Opener, Sealer};
use crate::base::{Error, Result};

/// A body's origin entry, and the entries after it.
fn split_origin(body: &[u8]) -> Result<(&[u8], &[u8])> {
    let mut rest = Fields(body);
    rest.byte().and_then(|_| rest.bytes())?;
    Ok(body.split_at(body.len() - rest.0.len()))
}

/// The paths and the ciphertext of a sealed body.
fn sealed_part(body: &[u8]) -> Result<Option<(Vec<&Path>, &[u8])>> {
    let mut rest = Fields(split_origin(body)?.1);
    if rest.0.first() != Some(&entry::SEALED) {
        return Ok(None);
    }
    let mut names = Fields(rest.byte().and_then(|_| rest.bytes())?);
    let paths = std::iter::from_fn(|| (!names.0.is_empty()).then(|| names.path())).collect::<Result<_>>()?;
    Ok(Some((paths, rest.0)))
}

impl Write for Spool {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(Spool::write(self, bytes).map(|()| bytes.len())?)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Room for the other form of one transaction at a time.
pub(crate) struct Envelope {
    pub(crate) key: Key,
    spool: Spool,
}

impl Envelope {
    pub(crate) fn new(key: Key, spool_folder: &Path) -> Self {
        Self { key, spool: Spool::new(spool_folder) }
    }

    pub(crate) fn seal<'a>(&'a mut self, body: &'a [u8]) -> Result<&'a [u8]> {
        if sealed_part(body)?.is_some() {
            return Ok(body);
        }
        let ((origin, rest), mut names) = (split_origin(body)?, Vec::new());
        for change in Changes::new(rest) {
            match change? {
                Change::Database(database) => {
                    names.bytes(database.path.as_os_str().as_bytes());
                    break;
                }
                Change::File { path, .. } => names.bytes(path.as_os_str().as_bytes()),
                _ => {}
            }
        }
        let mut lead = [origin, &[entry::SEALED]].concat();
        lead.bytes(&names);
        self.spool.clear();
        self.spool.write(&lead)?;
        let mut sealer = Sealer::new(&mut self.spool, &self.key, 0)?;
        sealer.write_all(rest).and_then(|()| sealer.finish()).map_err(Error::from_io)?;
        self.spool.finish().map(|()| self.spool.bytes())
    }

    /// The transaction in the clear.
    #[inline]
    pub(crate) fn open<'a>(&'a mut self, transaction: Transaction<'a>) -> Result<Transaction<'a>> {
        let Some((_, sealed)) = sealed_part(transaction.body)? else { return Ok(transaction) };
        self.spool.clear();
        self.spool.write(split_origin(transaction.body)?.0)?;
        let opened = Opener::new(sealed, &self.key, 0)
            .and_then(|mut opener| io::copy(&mut opener, &mut self.spool).map_err(Error::from_io));
        opened.map_err(|error| error.within(format_args!("transaction {}", transaction.position.seq)))?;
        self.spool.finish().map(|()| transaction.with_body(self.spool.bytes()))
    }
}

impl<'a> Transaction<'a> {
    /// The paths that it names, if it is encrypted.
    pub(crate) fn sealed_paths(&self) -> Result<Option<Vec<&'a Path>>> {
        Ok(sealed_part(self.body)?.map(|(paths, _)| paths))
    }

    /// Its body with another origin. This needs no key.
    pub(crate) fn with_origin<'b>(&self, origin: &Origin<'_>, builder: &'b mut Builder) -> Result<&'b [u8]> {
        builder.begin(origin)?;
        builder.push_encoded(split_origin(self.body)?.1)?;
        builder.finish()
    }
}
