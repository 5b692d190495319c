//! `nbdir`.

use serde_json::json;

use crate::base::{Result, error, fail};
use crate::cli::Command;
use crate::cli::print::Out;
use crate::cli::script::{Script, abbreviation, first_word};
use crate::shadow::directory::{Direction, Directory, Link, TableEntry};
use crate::shadow::network::Network;
use crate::shadow::{Setting, enrolment_of, export, session, syntax};
use crate::site::Site;

const VERBS: &[&str] = &["SQLOUT", "SQLIN", "TABLE", "LIST", "HELP", "EXIT"];

/// Say which databases and tables are shadowed, and where
#[derive(clap::Parser)]
#[command(name = "nbdir")]
pub struct Arguments {
    /// A command, in quotes. Without one, commands are read from standard input
    #[arg(value_name = "COMMAND")]
    words: Vec<String>,
    /// Print what LIST gives as one JSON object
    #[arg(long)]
    json: bool,
}

fn reset(site: &Site, link: &Link) -> Result<()> {
    let id = link.id();
    if id.status_file(site)?.is_some_and(|status_file| status_file.is_alive) {
        fail!(Failed, "{id} is running; run 'nbctrl STOP {} {}' first", id.direction.word(), id.node);
    }
    Directory::change(site, |directory| {
        directory.link(&id)?;
        directory.links.retain(|other| other.id() != id);
        directory
            .tables
            .retain(|table| (Direction::Out, &table.dbe, &table.node) != (id.direction, &link.dbe, &id.node));
        Ok(())
    })?;
    export::forget(site, &id)
}

fn link(site: &Site, direction: Direction, text: &str) -> Result<()> {
    let (link, is_reset) = syntax::parse_link(direction, text, &Network::of(site)?)?;
    if is_reset {
        return reset(site, &link);
    }
    let (id, journal) = (link.id(), site.journal()?);
    let enrolled = link.dbe.path().map(|path| enrolment_of(&journal, path));
    Directory::change(site, |directory| directory.put(link))?;
    if let Some(Err(error)) = enrolled {
        log::warn!("the entry is kept, but cannot start yet: {error}");
    }
    if session::supervisor(site)?.is_some() {
        log::info!(
            "it takes effect with the next 'nbctrl START {} {}', after a STOP if it is running",
            direction.word(),
            id.node
        );
    }
    Ok(())
}

fn table(site: &Site, text: &str) -> Result<()> {
    let (entry, is_reset) = syntax::parse_table(text, &Network::of(site)?)?;
    let is_same = |other: &TableEntry| {
        (&other.dbe, &other.node) == (&entry.dbe, &entry.node) && other.name.eq_ignore_ascii_case(&entry.name)
    };
    Directory::change(site, |directory| {
        match (directory.tables.iter().position(is_same), is_reset) {
            (Some(index), true) => drop(directory.tables.remove(index)),
            (None, true) => fail!(Usage, "the directory has no entry {}", syntax::table_text(&entry)),
            (None, false) => directory.tables.push(entry.clone()),
            (Some(_), false) => {}
        }
        Ok(())
    })
}

fn list(site: &Site, text: &str, as_json: bool) -> Result<()> {
    let (Directory { mut links, mut tables }, mut out) = (Directory::of(site)?, Out::new());
    if !text.is_empty() {
        let kind = abbreviation(text, &["SQLOUT", "SQLIN", "TABLES"])?;
        links.retain(|link| link.direction.word() == kind);
        tables.retain(|_| kind == "TABLES");
    }
    if as_json {
        let link = |link: &Link| {
            json!({
                "type": link.direction.word(),
                "dbe": link.dbe.to_string(),
                "remote_name": link.remote_name,
                "node": link.node,
                "partitions": link.partitions,
                "command": syntax::link_text(link),
            })
        };
        let table = |table: &TableEntry| json!({ "type": "TABLE", "dbe": table.dbe.to_string(), "node": table.node, "table": table.name, "command": syntax::table_text(table) });
        out.json(&json!({ "entries": links.iter().map(link).chain(tables.iter().map(table)).collect::<Vec<_>>() }))?;
    } else {
        links
            .iter()
            .map(syntax::link_text)
            .chain(tables.iter().map(syntax::table_text))
            .try_for_each(|line| out.line(line))?;
    }
    out.flush()
}

impl Command for Arguments {
    const HELP: &str = include_str!("../help/nbdir.txt");

    fn run(self, site: &Site) -> anyhow::Result<()> {
        let mut script = Script::of_words(self.words);
        if self.json && !script.may_run(|line| matches!(abbreviation(first_word(line).0, VERBS), Ok("LIST") | Err(_))) {
            return Err(error!(Usage, "--json is for LIST").into());
        }
        let execute = |_: &mut Script, line: &str| {
            let (verb, rest) = first_word(line);
            match abbreviation(verb, VERBS)? {
                "SQLOUT" => link(site, Direction::Out, rest)?,
                "SQLIN" => link(site, Direction::In, rest)?,
                "TABLE" => table(site, rest)?,
                "LIST" => list(site, rest, self.json)?,
                "HELP" => super::print_help(Self::HELP)?,
                _ => return Ok(false),
            }
            Ok(true)
        };
        Ok(script.run("D> ", execute)?)
    }
}
