//! Record files, and the transaction engine that locks, journals and recovers them.

pub(crate) mod adopt;
pub(crate) mod commit;
pub(crate) mod files;
pub(crate) mod install;
pub(crate) mod locks;
pub(crate) mod maintenance;
mod pending;
pub(crate) mod receive;
pub(crate) mod recover;
pub(crate) mod redo;
pub(crate) mod session;
pub(crate) mod store;
#[cfg(test)]
mod tests;
pub(crate) mod transaction;
pub(crate) mod usage;
mod writer;

use std::path::Path;
use std::sync::Arc;

pub use self::commit::Durability;
pub use self::session::Session;
pub use self::transaction::Transaction;
use crate::base::stored::path_key;
use crate::base::{Result, file};

/// The name of a record file, which need not exist yet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RecordFile {
    path: Arc<Path>,
    key: u64,
}

impl RecordFile {
    /// The file at `path`. Symbolic links are followed now, once.
    pub fn at(path: impl AsRef<Path>) -> Result<Self> {
        let path = file::resolve(path.as_ref())?;
        Ok(Self { key: path_key(&path), path: path.into() })
    }

    /// Its absolute path.
    pub fn path(&self) -> &Path {
        &self.path
    }
}
