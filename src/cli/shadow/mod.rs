//! The commands of SQL shadowing.

mod config;
pub mod nbctrl;
pub mod nbdir;
pub mod nbsqlsyn;
pub mod processes;
mod show;

use super::print::Out;
use crate::base::Result;

fn print_help(text: &str) -> Result<()> {
    let mut out = Out::new();
    text.lines().try_for_each(|line| out.line(line)).and_then(|()| out.flush())
}
