//! `nbsqlexp` and `nbsqlimp`.

use crate::cli::{Command, print, stop_on_signals};
use crate::shadow::directory::{Direction, LinkId};
use crate::shadow::network::Network;
use crate::shadow::{Setting, export, import, syntax};
use crate::site::Site;

#[derive(clap::Args)]
struct Entry {
    /// The database, as in its directory entry
    dbe: String,
    /// The other node
    node: String,
}

impl Entry {
    fn begin(&self, site: &Site, direction: Direction) -> crate::Result<LinkId> {
        print::log_as_daemon();
        syntax::parse_id(direction, &self.dbe, &self.node, &Network::of(site)?)
    }
}

/// Send a database's changes to another node
#[derive(clap::Parser)]
#[command(name = "nbsqlexp")]
pub struct Export {
    #[command(flatten)]
    entry: Entry,
}

impl Command for Export {
    const HELP: &str = include_str!("../help/nbsqlexp.txt");

    fn run(self, site: &Site) -> anyhow::Result<()> {
        Ok(export::run(site, &self.entry.begin(site, Direction::Out)?, &stop_on_signals()?)?)
    }
}

/// Apply another node's changes to a database
#[derive(clap::Parser)]
#[command(name = "nbsqlimp")]
pub struct Import {
    #[command(flatten)]
    entry: Entry,
}

impl Command for Import {
    const HELP: &str = include_str!("../help/nbsqlimp.txt");

    fn run(self, site: &Site) -> anyhow::Result<()> {
        Ok(import::run(site, &self.entry.begin(site, Direction::In)?, &stop_on_signals()?)?)
    }
}
