//! Writing a database by pages. It runs no SQL, so it needs nothing of the application.

pub(crate) mod beside;
mod page_file;
pub(crate) mod rebuild;
pub(crate) mod restore;
pub(super) mod target;

pub(crate) use self::page_file::state_of;
