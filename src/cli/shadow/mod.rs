//! The commands of SQL shadowing.

pub(super) fn definitions() -> Vec<clap::Command> {
    Vec::new()
}
