//! A transaction divided by the files that it changes.

use std::path::Path;

use crate::base::Result;
use crate::change::{Change, Changes, Link, Transaction};

/// One file's part of a transaction.
pub(crate) struct FilePart<'a> {
    pub(crate) path: &'a Path,
    pub(crate) previous: Option<Link>,
    pub(crate) is_sqlite: bool,
    /// The part's changes, from the first.
    pub(crate) changes: Changes<'a>,
}

impl FilePart<'_> {
    /// Whether it makes the file from nothing.
    pub(crate) fn is_start(&self) -> bool {
        self.changes.base().is_some() || self.changes.new_file().is_some()
    }

    /// For a base: whether it only repeats what was there.
    pub(crate) fn as_base(&self) -> Option<bool> {
        let of_file = self.changes.new_file().filter(|new| new.is_base).map(|new| new.is_restatement);
        self.changes.base().map(|base| base.is_restatement).or(of_file)
    }

    pub(crate) fn is_removal(&self) -> Result<bool> {
        Ok(!self.is_sqlite && matches!(self.changes.clone().next_in_file()?, Some(Change::DeleteFile(_))))
    }
}

pub(crate) fn parts<'a>(transaction: &Transaction<'a>) -> Result<Vec<FilePart<'a>>> {
    if let Some((database, changes)) = transaction.database()? {
        return Ok(vec![FilePart { path: database.path, previous: database.previous, is_sqlite: true, changes }]);
    }
    let (mut changes, mut parts) = (transaction.changes(), Vec::new());
    while let Some((path, previous)) = changes.next_file()? {
        parts.push(FilePart { path, previous, is_sqlite: false, changes: changes.clone() });
    }
    Ok(parts)
}
