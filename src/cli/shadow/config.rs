//! The configuration in `nbctrl`: the dialogue under CONFIG, and its forms for scripts.

use std::time::Duration;

use serde_json::json;

use crate::base::text::{counted, parse_duration, parse_switch};
use crate::base::{Result, fail};
use crate::cli::print::Out;
use crate::cli::script::{Script, abbreviation, first_word};
use crate::shadow::Setting;
use crate::shadow::directory::Directory;
use crate::shadow::network::{Access, DEFAULT_TIMEOUT, Network, Node, parse_number};
use crate::site::Site;

/// What `node add` and `node modify` take besides their words.
#[derive(clap::Args, Default, PartialEq)]
pub(super) struct NodeOptions {
    /// With node add or modify: it is this node, which listens on its address
    #[arg(long)]
    local: bool,
    /// With node add or modify: what START SQL starts for it. A is all, I imports, O exports, S or W nothing
    #[arg(long, value_name = "LETTER", value_parser = Access::parse)]
    access: Option<Access>,
    /// With node add or modify: give up a connection that is silent for this many seconds. Default: 10
    #[arg(long, value_name = "TIME", value_parser = parse_timeout)]
    timeout: Option<Duration>,
}

fn parse_timeout(text: &str) -> Result<Duration> {
    parse_duration(text, Duration::from_secs(1))
}

fn check_unused(site: &Site, node: &Node) -> Result<()> {
    match Directory::of(site)?.links.iter().find(|link| link.node == node.name) {
        Some(link) => fail!(Usage, "the directory has {}; RESET that with nbdir first", link.id()),
        None => Ok(()),
    }
}

fn store(site: &Site, node: Node, is_new: bool, is_local: bool) -> Result<()> {
    Network::change(site, |network| {
        if !is_new {
            let old = network.node(&node.number.to_string())?;
            if old.name != node.name {
                check_unused(site, old)?;
            }
            network.nodes.retain(|old| old.number != node.number);
        }
        match network.local_node() {
            Ok(local) if is_local && is_new && local.number != node.number => {
                fail!(Usage, "{} is the local node already; use 'nbctrl node modify' to change that", local.name)
            }
            _ if is_local => network.local = Some(node.number),
            _ => {}
        }
        network.add(node)
    })
}

fn delete(site: &Site, name: &str) -> Result<()> {
    Network::change(site, |network| {
        let node = network.node(name)?.clone();
        check_unused(site, &node)?;
        network.nodes.retain(|other| *other != node);
        network.local.take_if(|local| *local == node.number);
        Ok(())
    })
}

pub(super) fn list(site: &Site, as_json: bool) -> Result<()> {
    let (network, mut out) = (Network::of(site)?, Out::new());
    let is_local = |node: &Node| network.local == Some(node.number);
    if as_json {
        let describe = |node: &Node| {
            let Node { number, name, address, access, timeout_ms } = node;
            json!({ "number": number, "name": name, "address": address, "local": is_local(node), "access": access, "timeout_ms": timeout_ms })
        };
        out.json(
            &json!({ "sql": network.is_sql_enabled, "nodes": network.nodes.iter().map(describe).collect::<Vec<_>>() }),
        )?;
        return out.flush();
    }
    let row = |node: &Node| {
        let (mark, timeout) = (if is_local(node) { "*" } else { "" }, Duration::from_millis(node.timeout_ms));
        let timeout = humantime::format_duration(timeout).to_string();
        [
            format!("{}{mark}", node.number),
            node.name.clone(),
            node.address.clone(),
            node.access.letter().into(),
            timeout,
        ]
    };
    out.table(["Node", "Sys name", "Node name", "Startup", "Timeout"], network.nodes.iter().map(row))?;
    let (count, state) = (network.nodes.len() as u64, if network.is_sql_enabled { "enabled" } else { "not enabled" });
    out.line(format_args!("Currently {} {} defined", counted(count, "Node"), if count == 1 { "is" } else { "are" }))?;
    out.line(format_args!("SQL shadowing is {state}"))?;
    out.flush()
}

/// What follows NODE.
pub(super) fn node(site: &Site, text: &str, options: &mut NodeOptions, as_json: bool) -> Result<()> {
    let (verb, rest) = first_word(text);
    let mut words: Vec<_> = rest.split_whitespace().collect();
    let says_local = words.pop_if(|word| *word == "--local").is_some();
    match (abbreviation(verb, &["ADD", "MODIFY", "DELETE", "LIST"])?, &words[..]) {
        (verb @ ("ADD" | "MODIFY"), [number, name, address]) => {
            let NodeOptions { local, access, timeout } = std::mem::take(options);
            let old = Network::of(site)?.node(number).ok().cloned();
            let access = access.or(old.as_ref().map(|old| old.access)).unwrap_or(Access::All);
            let timeout = timeout.or(old.map(|old| Duration::from_millis(old.timeout_ms))).unwrap_or(DEFAULT_TIMEOUT);
            store(
                site,
                Node::new(parse_number(number)?, name, address, access, timeout)?,
                verb == "ADD",
                local || says_local,
            )
        }
        ("DELETE", [name]) => delete(site, name),
        ("LIST", []) => list(site, as_json),
        _ => fail!(
            Usage,
            "write 'node add NUMBER NAME HOST:PORT', 'node modify' likewise, 'node delete NAME' or 'node list'"
        ),
    }
}

fn enable(site: &Site, answer: &str) -> Result<()> {
    let is_enabled = parse_switch(answer)?;
    Network::change(site, |network| {
        network.is_sql_enabled = is_enabled;
        Ok(())
    })
}

fn ask_node(script: &mut Script, number: u16, old: Option<&Node>) -> Result<Node> {
    let name = script.ask("System Name", old.map_or("", |old| &old.name))?;
    let access = script.ask("Startup Access (S/I/O/A/W)", old.map_or(Access::All, |old| old.access).letter())?;
    if !script.ask("Line Type (N/H)", "N")?.eq_ignore_ascii_case("N") {
        fail!(Usage, "the only line type is N, the network");
    }
    let address = script.ask("Node Name", old.map_or("", |old| &old.address))?;
    let timeout = old.map_or(DEFAULT_TIMEOUT, |old| Duration::from_millis(old.timeout_ms));
    let timeout = script.ask("Node Connection Timeout", &timeout.as_secs().to_string())?;
    Node::new(number, &name, &address, Access::parse(&access)?, parse_timeout(&timeout)?)
}

/// One command under CONFIG. Says whether more may follow.
pub(super) fn execute(site: &Site, script: &mut Script, line: &str, as_json: bool) -> Result<bool> {
    if let Some((_, answer)) = line.split_once('=').filter(|(name, _)| name.trim().eq_ignore_ascii_case("SQL")) {
        return enable(site, answer.trim()).map(|()| true);
    }
    let ((verb, rest), network) = (first_word(line), Network::of(site)?);
    match (abbreviation(verb, &["ADD", "MODIFY", "DELETE", "LIST", "EXIT"])?, rest.to_ascii_uppercase().as_str()) {
        ("ADD", number) => store(site, ask_node(script, parse_number(number)?, None)?, true, false)?,
        ("MODIFY", "SQL") => {
            enable(site, &script.ask("SQL - Enable SQL Shadowing", if network.is_sql_enabled { "Y" } else { "N" })?)?
        }
        ("MODIFY", "GLOBAL") => {
            let old = network.local.map(|number| number.to_string()).unwrap_or_default();
            let number = parse_number(&script.ask("GLOBAL - Local Node Number", &old)?)?;
            Network::change(site, |network| Ok(network.local.replace(number)))?;
        }
        ("MODIFY", name) => {
            let old = network.node(name)?;
            store(site, ask_node(script, old.number, Some(old))?, false, false)?
        }
        ("DELETE", name) => delete(site, name)?,
        ("LIST", what) if what.is_empty() || abbreviation(what, &["NODES", "SQL", "GLOBAL"]).is_ok() => {
            list(site, as_json)?
        }
        ("EXIT", "") => return Ok(false),
        (verb, _) => fail!(Usage, "{verb} does not take '{rest}'"),
    }
    Ok(true)
}
