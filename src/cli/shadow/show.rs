//! What `nbctrl SHOW` prints.

use serde::Serialize;
use serde_json::json;

use crate::base::{Result, fail};
use crate::change::{Seq, Time};
use crate::cli::print::Out;
use crate::journal::{Bound, Journal, Set};
use crate::shadow::directory::{Direction, Directory, LinkId};
use crate::shadow::network::Network;
use crate::shadow::session::{self, State};
use crate::shadow::{Setting, conflict};
use crate::site::Site;
use crate::sqlite::capture::enrolment::Enrolments;

#[derive(Serialize)]
struct Status {
    number: u16,
    node: String,
    dbe: String,
    state: &'static str,
    pid: Option<u32>,
    /// The last transaction of the exporting node's journal that the import is known to have.
    seq: Option<Seq>,
    lag_transactions: Option<u64>,
    lag_seconds: Option<f64>,
    error: Option<String>,
}

fn seconds_since(time: Time) -> f64 {
    (Time::now().0.saturating_sub(time.0).max(0) / 1000) as f64 / 1000.0
}

fn status(site: &Site, journal: &Journal, network: &Network, link: &LinkId) -> Result<Status> {
    let status_file = link.status_file(site)?;
    let (living, activity) = (
        status_file.as_ref().filter(|status_file| status_file.is_alive),
        status_file.as_ref().map(|status_file| &status_file.activity),
    );
    let active = living.filter(|status_file| status_file.activity.state == State::Active);
    let mut status = Status {
        number: network.node(&link.node).map_or(0, |node| node.number),
        node: link.node.clone(),
        dbe: link.dbe.clone(),
        state: if active.is_some() { "ACTIVE" } else { living.map_or("DOWN", |_| "INACT") },
        pid: living.map(|status_file| status_file.process),
        seq: activity.and_then(|activity| activity.seq),
        lag_transactions: None,
        lag_seconds: active.map(|status_file| status_file.activity.behind.map_or(0.0, seconds_since)),
        error: activity
            .and_then(|activity| activity.error.as_ref().map(ToString::to_string).or(activity.trouble.clone())),
    };
    if let Some(standby) = journal.holds()?.into_iter().find(|standby| standby.id == link.key()) {
        let confirmed = standby.confirmed.seq;
        status.lag_transactions = Some(journal.position()?.seq.0.saturating_sub(confirmed.0));
        let oldest =
            journal.reader(Set::Archive, Some(Bound::Seq(confirmed.next()))).and_then(|mut reader| reader.next_time());
        status.lag_seconds = oldest.ok().map(|time| time.map_or(0.0, seconds_since));
    }
    Ok(status)
}

pub(super) fn links(site: &Site, as_json: bool) -> Result<()> {
    let Some(supervisor) = session::supervisor(site)? else {
        fail!(NotReady, "NO CURRENT SQL ACCESS; run 'nbctrl START SQL'");
    };
    let (journal, network, mut out) = (site.journal()?, Network::of(site)?, Out::new());
    let mut links: Vec<_> = Directory::of(site)?.links.iter().map(|link| link.id()).collect();
    let strays: Vec<_> = session::status_files(site)?
        .into_iter()
        .filter(|status_file| status_file.is_alive && !links.contains(&status_file.activity.link))
        .collect();
    links.extend(strays.into_iter().map(|status_file| status_file.activity.link));
    let statuses = |direction| {
        let chosen = links.iter().filter(|link| link.direction == direction);
        chosen.map(|link| status(site, &journal, &network, link)).collect::<Result<Vec<_>>>()
    };
    let (exports, imports) = (statuses(Direction::Out)?, statuses(Direction::In)?);
    if as_json {
        return out
            .json(&json!({ "pid": supervisor.process, "exports": exports, "imports": imports }))
            .and_then(|()| out.flush());
    }
    let row = |status: &Status| {
        let lag = match (status.lag_seconds, status.lag_transactions) {
            (Some(seconds), Some(count @ 1..)) => format!("{seconds:.1}s ({count})"),
            (seconds, _) => seconds.map(|seconds| format!("{seconds:.1}s")).unwrap_or_default(),
        };
        let process = status.pid.map(|process| process.to_string()).unwrap_or_default();
        [status.number.to_string(), status.node.clone(), status.dbe.clone(), status.state.into(), process, lag]
    };
    for (heading, statuses) in [("Exporting Status:", &exports), ("Importing Status:", &imports)] {
        out.line(heading)?;
        out.table(["#", "Node", "DBE Name", "State", "PIN", "Lag"], statuses.iter().map(row))?;
        statuses
            .iter()
            .filter_map(|status| status.error.as_ref())
            .try_for_each(|error| out.line(format_args!("  {error}")))?;
    }
    out.flush()
}

pub(super) fn conflicts(site: &Site, as_json: bool) -> Result<()> {
    let mut out = Out::new();
    for enrolment in Enrolments::of(&site.journal()?)?.databases.iter().filter(|enrolment| enrolment.partition > 0) {
        conflict::read_log(&enrolment.path, |mut entry| {
            entry.insert("dbe".to_owned(), enrolment.path.to_string_lossy().into());
            if as_json {
                return out.json(&entry);
            }
            let [time, dbe, resolution, table, key, node] = ["time", "dbe", "resolution", "table", "key", "node"]
                .map(|name| entry[name].as_str().unwrap_or_default());
            out.line(format_args!("{time} {dbe} {resolution} {table} {key}, transaction {} of {node}", entry["seq"]))?;
            ["kept", "lost"].iter().try_for_each(|side| out.line(format_args!("  {side} {}", entry[*side])))
        })?;
    }
    out.flush()
}
