//! Record files, and the transaction engine that locks, journals and recovers them.

pub(crate) mod adopt;
pub(crate) mod commit;
pub(crate) mod files;
pub(crate) mod install;
pub(crate) mod locks;
pub(crate) mod maintenance;
pub(crate) mod receive;
pub(crate) mod recover;
pub(crate) mod redo;
pub(crate) mod session;
pub(crate) mod store;
#[cfg(test)]
mod tests;
pub(crate) mod transaction;
pub(crate) mod usage;

pub use self::session::{RecordFile, Session};
pub use self::transaction::{Durability, Transaction};
