//! jbackup and jrestore.

pub(super) fn definitions() -> Vec<clap::Command> {
    Vec::new()
}
