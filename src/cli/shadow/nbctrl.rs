//! `nbctrl`.

use super::config::{self, NodeOptions};
use super::show;
use crate::base::stored::StoredPath;
use crate::base::{Result, Stop, error, fail};
use crate::cli::script::{Script, abbreviation, first_word};
use crate::cli::{Command, background, jlogsql, print, stop_on_signals};
use crate::shadow::directory::{Direction, Directory, Link, LinkId, PSEUDO_NODE};
use crate::shadow::network::Network;
use crate::shadow::session::{self, Roster, State, Wanted};
use crate::shadow::{Setting, supervisor, syntax};
use crate::site::Site;

const LOG_FILE: &str = "shadow.log";
const VERBS: &[&str] = &["CONFIG", "NODE", "SHOW", "START", "STOP", "RUN", "HELP", "EXIT"];

/// Configure, start, stop and show SQL shadowing
#[derive(clap::Parser)]
#[command(name = "nbctrl")]
pub struct Arguments {
    /// A command. Without one, commands are read from standard input
    #[arg(value_name = "COMMAND")]
    words: Vec<String>,
    #[command(flatten)]
    node: NodeOptions,
    /// Print what SHOW and LIST give as JSON
    #[arg(long)]
    json: bool,
}

/// What START or STOP is about: everything, or one direction and perhaps one node.
struct Scope(Option<Direction>, Option<String>);

impl Scope {
    fn parse(site: &Site, text: &str) -> Result<Self> {
        let (word, node) = first_word(text);
        let direction = match (abbreviation(word, &["SQL", "NETBASE", "SQLIN", "SQLOUT"])?, node) {
            ("SQLIN", _) => Direction::In,
            ("SQLOUT", _) => Direction::Out,
            (_, "") => return Ok(Self(None, None)),
            _ => fail!(Usage, "only SQLIN and SQLOUT take a node"),
        };
        let node = (!node.is_empty()).then(|| syntax::parse_node(node, &Network::of(site)?)).transpose()?;
        let scope = Self(Some(direction), node);
        let is_known = Directory::of(site)?.links.iter().any(|link| scope.has(&link.id()))
            || Roster::of(site)?.wanted.iter().any(|wanted| scope.has(&wanted.link));
        if is_known {
            Ok(scope)
        } else {
            Err(error!(Usage, "the directory has no entry for {text}; 'nbdir LIST' shows what it has"))
        }
    }

    fn has(&self, link: &LinkId) -> bool {
        self.0.is_none_or(|direction| direction == link.direction)
            && self.1.as_ref().is_none_or(|node| *node == link.node)
    }
}

fn revise(site: &Site, change: impl FnOnce(&mut Vec<Wanted>)) -> Result<u64> {
    Roster::change(site, |session| {
        change(&mut session.wanted);
        session.revision += 1;
        Ok(session.revision)
    })
}

/// Ends the chosen processes, and takes their status files away.
fn withdraw(site: &Site, is_chosen: impl Fn(&LinkId) -> bool) -> Result<()> {
    session::await_revision(site, revise(site, |wanted| wanted.retain(|wanted| !is_chosen(&wanted.link)))?)?;
    session::status_files(site)?
        .iter()
        .filter(|status_file| is_chosen(&status_file.activity.link))
        .try_for_each(|status_file| status_file.end())
}

/// Starts capture, and adds the scope's entries to the session.
fn prepare(site: &Site, scope: &Scope, stop: &Stop) -> Result<(u64, Vec<LinkId>)> {
    let (journal, network, directory) = (site.journal()?, Network::of(site)?, Directory::of(site)?);
    if !network.is_sql_enabled {
        fail!(NotReady, "SQL MUST BE CONFIGURED BEFORE IT CAN BE STARTED; run nbctrl 'CONFIG SQL=Y'");
    }
    network.local_node().and_then(|_| site.key().check())?;
    if !crate::sqlite::capture::enrolment::Enrolments::of(&journal)?.databases.is_empty() {
        jlogsql::start_capture(site, &journal, stop)?;
    }
    let has_access = |link: &Link| {
        scope.0.is_some()
            || link.node == PSEUDO_NODE
            || network.node(&link.node).is_ok_and(|node| node.access.starts(link.direction))
    };
    let want = |link: &Link| Ok(Wanted { link: link.id(), exit: link.direction.named_exit()?.map(StoredPath) });
    let chosen = directory.links.iter().filter(|link| scope.has(&link.id()) && has_access(link));
    let chosen = chosen.map(want).collect::<Result<Vec<_>>>()?;
    let links: Vec<_> = chosen.iter().map(|wanted| wanted.link.clone()).collect();
    let (is_running, status_files) = (session::supervisor(site)?.is_some(), session::status_files(site)?);
    let is_alive = |link: &LinkId| {
        status_files.iter().any(|status_file| status_file.is_alive && status_file.activity.link == *link)
    };
    withdraw(site, |link| !is_running || directory.link(link).is_err() || (links.contains(link) && !is_alive(link)))?;
    let revision = revise(site, |wanted| {
        let new: Vec<_> = chosen.into_iter().filter(|new| wanted.iter().all(|old| old.link != new.link)).collect();
        wanted.extend(new);
    })?;
    Ok((revision, links))
}

fn start(site: &Site, scope: &Scope) -> Result<()> {
    let ((revision, links), log) = (prepare(site, scope, &Stop::default())?, site.config_path(LOG_FILE));
    if session::supervisor(site)?.is_none() {
        let ready = || Ok(session::supervisor(site)?.filter(|status_file| status_file.activity > 0));
        background::start(site, "nbctrl", &["RUN", "SESSION"], &log, ready).map_err(|error| {
            let text = std::fs::read_to_string(&log).unwrap_or_default();
            text.lines().last().into_iter().fold(error, |error, last| error.hint(format_args!("it ends with: {last}")))
        })?;
    }
    if !session::await_revision(site, revision)? {
        fail!(Failed, "the supervisor has ended; {} says why", log.display());
    }
    let status_files =
        session::status_files(site)?.into_iter().filter(|status_file| links.contains(&status_file.activity.link));
    let mut errors = status_files
        .filter(|status_file| status_file.activity.state == State::Starting)
        .filter_map(|status_file| status_file.activity.error);
    let Some(first) = errors.next() else {
        log::info!("SQL is running; its messages go to {}", log.display());
        return Ok(());
    };
    errors.for_each(|error| log::error!("{error}"));
    Err(first)
}

fn stop(site: &Site, scope: &Scope) -> Result<()> {
    let supervisor = session::supervisor(site)?;
    withdraw(site, |link| scope.has(link))?;
    match supervisor {
        None => log::info!("SQL was not running"),
        Some(supervisor) if scope.0.is_none() => supervisor.end()?,
        Some(_) => {}
    }
    Ok(())
}

/// Supervises in the foreground. With SESSION it leaves what is to run as START has set it.
fn supervise(site: &Site, text: &str) -> Result<()> {
    let stop = stop_on_signals().map_err(|cause| error!(Failed, "{cause:#}"))?;
    if abbreviation(if text.is_empty() { "SQL" } else { text }, &["SQL", "SESSION"])? == "SQL" {
        prepare(site, &Scope(None, None), &stop)?;
    }
    print::log_as_daemon();
    supervisor::run(site, &stop)
}

/// Whether a command may print what `--json` is for. A faulty one gets its own error later.
fn may_list(line: &str) -> bool {
    let (verb, rest) = first_word(line);
    match abbreviation(verb, VERBS) {
        Ok("CONFIG" | "NODE") => rest.is_empty() || abbreviation(first_word(rest).0, &["LIST"]).is_ok(),
        verb => matches!(verb, Ok("SHOW") | Err(_)),
    }
}

impl Arguments {
    fn execute(&mut self, site: &Site, script: &mut Script, line: &str) -> Result<bool> {
        let ((verb, rest), as_json) = (first_word(line), self.json);
        match abbreviation(verb, VERBS)? {
            "CONFIG" if rest.is_empty() => {
                script.go_on_with_input();
                script.run("C> ", |script, line| config::execute(site, script, line, as_json))?
            }
            "CONFIG" => drop(config::execute(site, script, rest, as_json)?),
            "NODE" => config::node(site, rest, &mut self.node, as_json)?,
            "START" => start(site, &Scope::parse(site, rest)?)?,
            "STOP" => stop(site, &Scope::parse(site, rest)?)?,
            "RUN" => supervise(site, rest)?,
            "SHOW" => match abbreviation(rest, &["SQL", "NODES", "CONFLICTS"])? {
                "SQL" => show::links(site, as_json)?,
                "NODES" => config::list(site, as_json)?,
                _ => show::conflicts(site, as_json)?,
            },
            "HELP" => super::print_help(Self::HELP)?,
            _ => return Ok(false),
        }
        Ok(true)
    }
}

impl Command for Arguments {
    const HELP: &str = include_str!("../help/nbctrl.txt");

    fn run(mut self, site: &Site) -> anyhow::Result<()> {
        let text = self.words.join(" ").to_ascii_lowercase();
        if self.node != NodeOptions::default() && !["node add", "node mod"].iter().any(|start| text.starts_with(start))
        {
            return Err(error!(Usage, "--local, --access and --timeout belong to 'node add' and 'node modify'").into());
        }
        let mut script = Script::of_words(std::mem::take(&mut self.words));
        if self.json && !script.may_run(may_list) {
            return Err(error!(Usage, "--json is for SHOW and LIST").into());
        }
        Ok(script.run("*> ", |script, line| self.execute(site, script, line))?)
    }
}
