//! Journaling, hot standby and point-in-time recovery for SQLite databases and record files.
//!
//! The commands are the product; this library is what they are made of. Its public part opens a [`Site`] and
//! reads or follows its [`Journal`]:
//!
//! ```
//! use rollforward::{Set, Site};
//!
//! # let folder = tempfile::tempdir().unwrap();
//! let journal = Site::at(folder.path())?.init(None)?;
//! let mut reader = journal.reader(Set::Eldest, None)?;
//! while let Some(transaction) = reader.next_transaction()? {
//!     for change in transaction.changes() {
//!         println!("{}: {:?}", transaction.position().seq, change?);
//!     }
//! }
//! # Ok::<(), rollforward::Error>(())
//! ```

mod backup;
mod capture;
pub mod change;
mod channel;
#[doc(hidden)]
pub mod cli;
mod crypto;
mod error;
mod files;
#[cfg(any(test, fuzzing))]
mod fuzz;
mod journal;
mod os;
mod presence;
mod recovery;
mod remote;
mod shadow;
mod site;
mod sqlite;
mod stored;
mod text;
mod time;
mod transfer;
mod volumes;
mod watch;

pub use error::{Error, ErrorKind, Result};
pub use journal::{Bound, Journal, LogsetNumber, Reader, Set};
pub use site::{Durability, RecordFile, Session, Site, Transaction};
#[doc(hidden)]
pub use {journal::Appender, os::Stop};
