//! The text of directory entries. Double quotes keep a comma, semicolon or equals sign within a name.

use std::path::Path;
use std::time::Duration;

use super::directory::{Choice, DEFAULT_WAIT, Dbe, Direction, Link, LinkId, OnConflict, PSEUDO_NODE, TableEntry};
use super::network::Network;
use crate::base::stored::StoredPath;
use crate::base::text::{parse_duration, parse_keyword};
use crate::base::{Result, error, fail, file};

const QUEUES: [(&str, i32); 4] = [("BS", -5), ("CS", 0), ("DS", 10), ("ES", 19)];
const POLICIES: [(&str, OnConflict); 3] =
    [("STOP", OnConflict::Stop), ("SKIP", OnConflict::Skip), ("OVERWRITE", OnConflict::Overwrite)];
const EXPORT_OPTIONS: &str = "HOME=, PART=, EXECPRI=, FREQ=, INCLUDE, EXCLUDE, USEREXIT, KEY_COL_SRCH_OK and RESET";
const IMPORT_OPTIONS: &str = "PRI=, WAIT=, PART=, EXECPRI=, CONFLICT=, USEREXIT, KEY_COL_SRCH_OK and RESET";

/// The pieces between the separators that are not in quotes.
pub(crate) fn split(text: &str, separator: char) -> Vec<&str> {
    let mut is_quoted = false;
    let divides = |character: char| {
        is_quoted ^= character == '"';
        character == separator && !is_quoted
    };
    text.split(divides).map(str::trim).collect()
}

pub(crate) fn unquote(text: &str) -> Result<String> {
    match text.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(text) {
        "" => fail!(Usage, "a name is missing"),
        inner if inner.len() < text.len() => Ok(inner.replace("\"\"", "\"")),
        _ if text.contains('"') => fail!(Usage, "a double quote must enclose a whole name, and is doubled within it"),
        _ => Ok(text.to_owned()),
    }
}

fn quote(name: &str) -> String {
    let is_plain = !name.contains([',', ';', '=', '"']) && name.trim() == name;
    if is_plain { name.to_owned() } else { crate::sqlite::quote(name) }
}

fn is_url(text: &str) -> bool {
    ["postgres://", "postgresql://"].iter().any(|scheme| crate::sqlite::has_prefix(text, scheme))
}

pub(crate) fn parse_dbe(text: &str) -> Result<Dbe> {
    match text {
        _ if is_url(text) => Ok(Dbe::Server(text.to_owned())),
        _ if text.contains("://") => fail!(Usage, "a DBE is the path of an SQLite database, or a postgres:// URL"),
        _ => match file::resolve(Path::new(text))? {
            path if path.to_str().is_some() => Ok(Dbe::File(StoredPath(path))),
            path => fail!(Usage, "the path of a DBE must be UTF-8, and {} is not", path.display()),
        },
    }
}

/// `dbname[=remname]`. In a URL, each parameter has an equals sign of its own.
fn parse_names(text: &str) -> Result<(Dbe, Option<String>)> {
    let (dbe, remote) = match split(text, '=')[..] {
        [_, ..] if is_url(text) => {
            let ends_in_name = |(url, name): &(&str, &str)| {
                let parameter = url.rsplit_once('?').and_then(|(_, query)| query.rsplit('&').next());
                !name.contains('@') && parameter.is_none_or(|parameter| parameter.contains('='))
            };
            text.rsplit_once('=').filter(ends_in_name).map_or((text, None), |(url, name)| (url, Some(name)))
        }
        [dbe] => (dbe, None),
        [dbe, remote] => (dbe, Some(remote)),
        _ => fail!(Usage, "a path with an equals sign must be in double quotes"),
    };
    let name = |path: String| path.rsplit('/').next().unwrap_or_default().to_owned();
    Ok((parse_dbe(&unquote(dbe)?)?, remote.map(unquote).transpose()?.map(name)))
}

/// The name under which the directory knows a node.
pub(crate) fn parse_node(text: &str, network: &Network) -> Result<String> {
    if text == PSEUDO_NODE {
        return Ok(text.to_owned());
    }
    match network.node(text)? {
        node if Some(node.number) == network.local => fail!(Usage, "{} is this node; name the other one", node.name),
        node => Ok(node.name.clone()),
    }
}

pub(crate) fn parse_partition(text: &str) -> Result<u32> {
    let number = text.parse().ok().filter(|number| *number > 0);
    number.ok_or_else(|| error!(Usage, "'{text}' is not a partition number of 1 or more"))
}

fn parse_option(link: &mut Link, option: &str) -> Result<()> {
    let (word, value) = option.split_once('=').map_or((option, None), |(word, value)| (word, Some(value.trim())));
    let seconds = |text| match parse_duration(text, Duration::from_secs(1))? {
        Duration::ZERO => Err(error!(Usage, "{word} must be more than 0")),
        duration => Ok(duration),
    };
    match (link.direction, word.trim().to_ascii_uppercase().as_str(), value) {
        (Direction::Out, "HOME", Some(list)) | (_, "PART", Some(list)) => {
            for partition in split(list, ',').into_iter().map(parse_partition) {
                match partition? {
                    partition if link.partitions.contains(&partition) => {
                        fail!(Usage, "partition {partition} is named twice")
                    }
                    partition => link.partitions.push(partition),
                }
            }
        }
        (_, "EXECPRI", Some(queue)) => link.nice = Some(parse_keyword(queue, &QUEUES)?),
        (_, "USEREXIT", None) => link.has_exit = true,
        (_, "KEY_COL_SRCH_OK", None) => link.searches_by_key = true,
        (Direction::Out, "FREQ", Some(text)) => link.frequency = seconds(text)?,
        (Direction::Out, "INCLUDE" | "EXCLUDE", None) if link.choice.is_some() => {
            fail!(Usage, "give either INCLUDE or EXCLUDE, once")
        }
        (Direction::Out, "INCLUDE", None) => link.choice = Some(Choice::Include),
        (Direction::Out, "EXCLUDE", None) => link.choice = Some(Choice::Exclude),
        (Direction::In, "PRI", Some(text)) => {
            link.priority = text.parse().map_err(|_| error!(Usage, "PRI is from 0 to 255, not '{text}'"))?
        }
        (Direction::In, "WAIT", Some(text)) => link.wait = seconds(text)?,
        (Direction::In, "CONFLICT", Some(text)) => link.on_conflict = parse_keyword(text, &POLICIES)?,
        (Direction::Out, ..) => fail!(Usage, "SQLOUT has no option '{option}'; it takes {EXPORT_OPTIONS}"),
        (Direction::In, ..) => fail!(Usage, "SQLIN has no option '{option}'; it takes {IMPORT_OPTIONS}"),
    }
    Ok(())
}

/// What follows SQLOUT or SQLIN, and whether it has RESET.
pub(crate) fn parse_link(direction: Direction, text: &str, network: &Network) -> Result<(Link, bool)> {
    let parts = split(text, ';');
    let is_login_cut = is_url(text) && text.split_once([',', ';']).is_some_and(|(_, rest)| rest.contains('@'));
    let (false, &[names, node]) = (is_login_cut, &split(parts[0], ',')[..]) else {
        let escapes = if is_url(text) { "; in a URL, write a comma as %2C and a semicolon as %3B" } else { "" };
        fail!(Usage, "write {} DBE,NODE and then options, each after a semicolon{escapes}", direction.word());
    };
    let (dbe, remote_name) = parse_names(names)?;
    let (mut link, mut is_reset) = (Link::new(direction, dbe, remote_name, parse_node(node, network)?), false);
    for option in parts[1..].iter().filter(|option| !option.is_empty()) {
        if option.eq_ignore_ascii_case("RESET") { is_reset = true } else { parse_option(&mut link, option)? }
    }
    let has_file_options = link.has_exit
        || link.searches_by_key
        || link.on_conflict != OnConflict::Stop
        || link.priority > 0
        || link.wait != DEFAULT_WAIT;
    match (direction, &link.dbe) {
        (Direction::In, _) if link.node == PSEUDO_NODE => fail!(Usage, "nothing comes from the pseudo-node"),
        (Direction::Out, Dbe::Server(_)) => fail!(Usage, "only an SQLite database can be exported"),
        (Direction::In, Dbe::Server(_)) if has_file_options => {
            fail!(Usage, "USEREXIT, KEY_COL_SRCH_OK, CONFLICT=, PRI= and WAIT= are only for an SQLite database")
        }
        (Direction::Out, _) if link.partitions.is_empty() && !is_reset => {
            fail!(Usage, "SQLOUT needs ;HOME=N, the partition that the database was enrolled with")
        }
        _ => Ok((link, is_reset)),
    }
}

/// What follows TABLE, and whether it has RESET.
pub(crate) fn parse_table(text: &str, network: &Network) -> Result<(TableEntry, bool)> {
    let (dbe, node, name, is_reset) =
        match split(text, ';').into_iter().flat_map(|part| split(part, ',')).collect::<Vec<_>>()[..] {
            [dbe, node, name] => (dbe, node, name, false),
            [dbe, node, name, word] if word.eq_ignore_ascii_case("RESET") => (dbe, node, name, true),
            _ => fail!(Usage, "write TABLE DBE,NODE,TABLENAME and perhaps ,RESET"),
        };
    let dbe = parse_dbe(&unquote(dbe)?)?;
    if dbe.path().is_none() {
        fail!(Usage, "TABLE belongs on the node that exports");
    }
    Ok((TableEntry { dbe, node: parse_node(node, network)?, name: unquote(name)? }, is_reset))
}

/// The entry that a process is started for.
pub(crate) fn parse_id(direction: Direction, dbe: &str, node: &str, network: &Network) -> Result<LinkId> {
    Ok(LinkId { direction, dbe: parse_dbe(dbe)?.to_string(), node: parse_node(node, network)? })
}

/// The command that makes this entry, but for its password.
pub(crate) fn link_text(link: &Link) -> String {
    let plain = Link::new(link.direction, link.dbe.clone(), None, link.node.clone());
    let duration =
        |word, own: Duration, usual| (own != usual).then(|| format!("{word}={}", humantime::format_duration(own)));
    let list = link.partitions.iter().map(u32::to_string).collect::<Vec<_>>().join(",");
    let is_home = link.direction == Direction::Out && link.node != PSEUDO_NODE;
    let options = [
        (!list.is_empty()).then(|| format!("{}={list}", if is_home { "HOME" } else { "PART" })),
        QUEUES.iter().find(|(_, nice)| Some(*nice) == link.nice).map(|(queue, _)| format!("EXECPRI={queue}")),
        duration("FREQ", link.frequency, plain.frequency),
        link.choice.map(|choice| if choice == Choice::Include { "INCLUDE" } else { "EXCLUDE" }.to_owned()),
        (link.priority > 0).then(|| format!("PRI={}", link.priority)),
        duration("WAIT", link.wait, plain.wait),
        POLICIES[1..]
            .iter()
            .find(|(_, policy)| *policy == link.on_conflict)
            .map(|(word, _)| format!("CONFLICT={word}")),
        link.searches_by_key.then(|| "KEY_COL_SRCH_OK".to_owned()),
        link.has_exit.then(|| "USEREXIT".to_owned()),
    ];
    let options: String = options.into_iter().flatten().map(|option| format!(";{option}")).collect();
    let remote = link.remote_name.as_ref().map(|name| format!("={}", quote(name))).unwrap_or_default();
    format!("{} {}{remote},{}{options}", link.direction.word(), quote(&link.dbe.to_string()), link.node)
}

pub(crate) fn table_text(table: &TableEntry) -> String {
    format!("TABLE {},{},{}", quote(&table.dbe.to_string()), table.node, quote(&table.name))
}
