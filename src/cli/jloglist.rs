//! `jloglist`.

use std::ffi::OsString;

use super::print::Out;
use crate::change::Transaction;
use crate::error::Result;
use crate::site::Site;
use crate::transfer::entry::for_each_entry;
use crate::transfer::input::Input;
use crate::transfer::spec::Spec;
use crate::transfer::{Sink, Totals, Transfer};

/// List the changes in the journal
#[derive(clap::Parser)]
#[command(name = "jloglist")]
pub struct Arguments {
    /// An input spec, as jlogdup takes it. The default is set=eldest
    #[arg(value_name = "WORD=VALUE")]
    spec: Vec<OsString>,
    /// Print only each change's id
    #[arg(long, conflicts_with = "json")]
    ids: bool,
    /// Print a JSON object for each change
    #[arg(long)]
    json: bool,
}

struct Listing {
    arguments: Arguments,
    out: Out,
}

impl Sink for Listing {
    fn write(&mut self, transaction: &Transaction<'_>) -> Result<bool> {
        let listed = for_each_entry(transaction, |entry| match self.arguments {
            Arguments { ids: true, .. } => self.out.line(entry.id()),
            Arguments { json: true, .. } => self.out.json(&entry.to_json()),
            _ => {
                let (id, time, kind, path) = (entry.id(), transaction.time, entry.kind(), entry.path.display());
                self.out.line(format_args!("{id:<10} {time} {kind:<6} {path}  {}  {}", entry.subject(), entry.detail()))
            }
        });
        listed.map(|()| true)
    }

    fn pause(&mut self) -> Result<()> {
        self.out.flush()
    }
}

impl super::Command for Arguments {
    const HELP: &str = include_str!("help/jloglist.txt");

    fn run(self, site: &Site) -> anyhow::Result<()> {
        let (input, stop) = (Input::parse(Spec::parse(&self.spec)?, Some("eldest"), site)?, &super::stop_on_signals()?);
        let (source, sink) = (&mut *input.open(site, stop)?, &mut Listing { arguments: self, out: Out::new() });
        Ok(Transfer { source, sink, window: input.window, stop, totals: &Totals::default() }.run()?)
    }
}
