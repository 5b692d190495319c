//! The commands of SQL shadowing.

mod config;
mod console;
pub mod nbctrl;
pub mod nbdir;
pub mod nbsqlsyn;
pub mod processes;
mod show;
