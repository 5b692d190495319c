//! jbackup and jrestore.
