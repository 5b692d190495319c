//! Where a transfer ends: a database, a stream, an archive or another journal.

pub(crate) mod archive;
pub(crate) mod batch;
pub(crate) mod database;
pub(crate) mod dead_letter;
pub(super) mod relay;
pub(crate) mod stream;
