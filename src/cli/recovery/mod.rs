//! dbrecov and its utilities.

pub(super) fn definitions() -> Vec<clap::Command> {
    Vec::new()
}
