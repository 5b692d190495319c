//! The `db-` commands, which control database groups.

use std::path::PathBuf;
use std::time::Duration;

use serde_json::json;

use super::print::Out;
use super::{Command, stop_on_signals};
use crate::base::os::user_name;
use crate::base::stored::StoredPath;
use crate::base::text::{counted, local};
use crate::base::{Result, Stop, error, fail, file};
use crate::journal::{CONFIG_FOLDER, Journal};
use crate::records::session::Visitor;
use crate::site::Site;
use crate::site::groups::{DEFAULT, Gate, Group, Phase, check_name};

const TRANSACTION_CHECK: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
struct Name {
    /// The database group. The default is $JBASE_DATABASE, or else "default"
    #[arg(short, long, value_parser = check_name)]
    name: Option<String>,
}

impl Name {
    fn site(&self, site: &Site) -> Result<Site> {
        self.name.as_ref().map_or_else(|| Ok(site.clone()), |name| site.in_group(name))
    }

    /// The named group or all of them, each with the site as its members see it.
    fn chosen(&self, site: &Site, is_all: bool) -> Result<Vec<(Site, Group)>> {
        let sites = if is_all {
            Group::names(site.home())?.iter().map(|name| site.in_group(name)).collect()
        } else {
            vec![self.site(site)]
        };
        sites.into_iter().map(|site| site.and_then(|site| Ok((site.clone(), defined(&site)?)))).collect()
    }
}

fn defined(site: &Site) -> Result<Group> {
    Group::find(site.home(), site.group())?
        .ok_or_else(|| error!(Usage, "there is no database '{0}'; 'db-start -n {0}' makes it", site.group()))
}

fn change(site: &Site, change: impl FnOnce(Group) -> Option<Group>) -> Result<()> {
    Gate::open(site.home(), site.group())?.change(change)
}

fn active(group: Group) -> Option<Group> {
    Some(Group { journal_folder: group.journal_folder, ..Group::default() })
}

/// Start a database group, defining it if it is new
#[derive(clap::Parser)]
#[command(name = "db-start")]
pub struct Start {
    #[command(flatten)]
    name: Name,
    /// The folder that holds the config/ of the group's journal, if that is not the site's home
    #[arg(short = 't', long, value_name = "FOLDER")]
    journal: Option<PathBuf>,
}

impl Command for Start {
    const HELP: &str = include_str!("help/db-start.txt");

    fn run(self, site: &Site) -> anyhow::Result<()> {
        let (site, mut folder) = (self.name.site(site)?, self.journal.as_deref().map(file::resolve).transpose()?);
        if let Some(folder) = &mut folder {
            if folder.ends_with(CONFIG_FOLDER) && !Journal::exists(folder) {
                folder.pop();
            }
            if !folder.is_dir() {
                return Err(error!(Usage, "there is no folder {}", folder.display()).into());
            }
        }
        change(&site, |group| {
            active(Group { journal_folder: folder.map(StoredPath).or(group.journal_folder), ..group })
        })?;
        Ok(site.in_group(site.group())?.session()?.close()?)
    }
}

/// Sets a phase in which programs wait, and returns once none of them is in the middle of a commit.
fn hold(site: &Site, wanted: Group, stop: &Stop) -> Result<()> {
    let is_final = wanted.phase == Phase::Shutdown;
    change(site, |group| Some(Group { journal_folder: group.journal_folder, ..wanted.clone() }))?;
    let (mut session, mut has_told) = (site.admin_session(stop)?, false);
    let is_awaited = |visitor: &&Visitor| {
        is_final && wanted.lets_transactions_end && visitor.is_in_transaction && !visitor.is_paused
    };
    while let open @ 1.. = session.visitors()?.iter().filter(is_awaited).count() {
        if stop.requested() {
            fail!(Interrupted, "stopped with {} still open", counted(open as u64, "transaction"));
        }
        if !std::mem::replace(&mut has_told, true) {
            log::info!("waiting for {} to end", counted(open as u64, "transaction"));
        }
        stop.sleep(TRANSACTION_CHECK);
    }
    session.lock()?.checkpoint()
}

/// Make the programs of a database group wait
#[derive(clap::Parser)]
#[command(name = "db-pause")]
pub struct Pause {
    #[command(flatten)]
    name: Name,
    /// Programs that run as root go on
    #[arg(short, long)]
    administrators: bool,
    /// Reads go on, and only changes wait
    #[arg(short, long)]
    reads: bool,
    /// Transactions that have begun go on to their end
    #[arg(short, long)]
    transactions: bool,
}

impl Command for Pause {
    const HELP: &str = include_str!("help/db-pause.txt");

    fn run(self, site: &Site) -> anyhow::Result<()> {
        let site = self.name.site(site)?;
        if defined(&site)?.phase == Phase::Shutdown {
            return Err(error!(NotReady, "Database not started; run 'db-start -n {}'", site.group()).into());
        }
        let (admits_root, admits_reads, lets_transactions_end) = (self.administrators, self.reads, self.transactions);
        let wanted =
            Group { phase: Phase::Paused, admits_root, admits_reads, lets_transactions_end, ..Group::default() };
        Ok(hold(&site, wanted, &stop_on_signals()?)?)
    }
}

/// Shut a database group down, with its record files on disk
#[derive(clap::Parser)]
#[command(name = "db-shutdown")]
pub struct Shutdown {
    #[command(flatten)]
    name: Name,
    /// Every group
    #[arg(short, long, conflicts_with = "name")]
    all: bool,
    /// Let transactions that have begun go on to their end, and wait for them
    #[arg(short, long)]
    transactions: bool,
}

impl Command for Shutdown {
    const HELP: &str = include_str!("help/db-shutdown.txt");

    fn run(self, site: &Site) -> anyhow::Result<()> {
        let (wanted, stop) = (
            Group { phase: Phase::Shutdown, lets_transactions_end: self.transactions, ..Group::default() },
            stop_on_signals()?,
        );
        Ok(self.name.chosen(site, self.all)?.iter().try_for_each(|(site, _)| hold(site, wanted.clone(), &stop))?)
    }
}

/// Let the programs of a database group go on
#[derive(clap::Parser)]
#[command(name = "db-resume")]
pub struct Resume {
    #[command(flatten)]
    name: Name,
}

impl Command for Resume {
    const HELP: &str = include_str!("help/db-resume.txt");

    fn run(self, site: &Site) -> anyhow::Result<()> {
        let site = self.name.site(site)?;
        Ok(defined(&site).and_then(|_| change(&site, active))?)
    }
}

/// Remove the definition of a database group
#[derive(clap::Parser)]
#[command(name = "db-remove")]
pub struct Remove {
    #[command(flatten)]
    name: Name,
}

impl Command for Remove {
    const HELP: &str = include_str!("help/db-remove.txt");

    fn run(self, site: &Site) -> anyhow::Result<()> {
        let site = self.name.site(site)?;
        if site.group() == DEFAULT {
            log::info!("the default database always exists, and stays as it is");
            return Ok(());
        }
        defined(&site)?;
        let mut session = site.admin_session(&Stop::default())?;
        if let Some(visitor) = session.visitors()?.first() {
            return Err(error!(
                Failed,
                "process {} is using database '{}'; end it first",
                visitor.process,
                site.group()
            )
            .into());
        }
        session.lock()?.checkpoint()?;
        Ok(change(&site, |_| None)?)
    }
}

/// Show the state of database groups
#[derive(clap::Parser)]
#[command(name = "db-status")]
pub struct Status {
    #[command(flatten)]
    name: Name,
    /// Every group
    #[arg(short, long, conflicts_with = "name")]
    all: bool,
    /// List the programs that are in a transaction
    #[arg(short, long)]
    transactions: bool,
    /// List the programs that are waiting for db-resume
    #[arg(short, long)]
    waiting: bool,
    /// Add the journal's folder and the last checkpoint
    #[arg(short, long)]
    verbose: bool,
    /// As -v, and list every program and record file
    #[arg(short = 'V', long)]
    very_verbose: bool,
    /// Print a JSON object for each group
    #[arg(long)]
    json: bool,
}

impl Status {
    fn show(&self, site: &Site, group: &Group, out: &mut Out) -> Result<()> {
        let mut session = site.admin_session(&Stop::default())?;
        let (visitors, registry) = (session.visitors()?, session.lock()?.registry()?.clone());
        let files = registry.files.values().filter(|known| self.very_verbose && !known.is_removed).map(|known| {
            let state = if known.is_stranded {
                "not recovered"
            } else if known.dirty_since.is_some() {
                "changed since the checkpoint"
            } else {
                "on disk"
            };
            (known.path.display(), state)
        });
        if self.json {
            let file =
                |(path, state): (std::path::Display<'_>, &str)| json!({ "path": path.to_string(), "state": state });
            let describe = |visitor: &Visitor| json!({ "pid": visitor.process, "user": user_name(visitor.user), "in_transaction": visitor.is_in_transaction, "waiting": visitor.is_paused });
            return out.json(&json!({
                "name": site.group(),
                "status": group.phase,
                "since": group.since.map(|time| time.to_string()),
                "administrators_allowed": group.admits_root,
                "reads_allowed": group.admits_reads,
                "transactions_may_complete": group.lets_transactions_end,
                "journal": site.journal_folder().to_string_lossy(),
                "checkpoint_seq": registry.checkpoint.map(|(seq, _)| seq),
                "processes": visitors.iter().map(describe).collect::<Vec<_>>(),
                "files": self.very_verbose.then(|| files.map(file).collect::<Vec<_>>()),
            }));
        }
        let (name, since) = (site.group(), group.since.map(|time| format!(" at {}", local(time))));
        out.line(match (group.phase, since) {
            (Phase::Active, None) => format!("Database '{name}' is active"),
            (Phase::Active, Some(since)) => format!("Database '{name}' is active , resumed{since}"),
            (Phase::Paused, since) => format!("Database '{name}' paused{}", since.unwrap_or_default()),
            (Phase::Shutdown, since) => format!("Database '{name}' shutdown{}", since.unwrap_or_default()),
        })?;
        let terms = [
            (group.admits_reads, "For WRITE only operations", "For READ and WRITE operations"),
            (
                group.admits_root,
                "Administrators still have full database access",
                "Updates are denied also to administrators",
            ),
            (
                group.lets_transactions_end,
                "Existing transactions can continue until complete",
                "Transactions will be blocked immediately",
            ),
        ];
        for (holds, yes, no) in terms.into_iter().filter(|_| group.phase != Phase::Active) {
            out.line(format_args!("    {}", if holds { yes } else { no }))?;
        }
        if self.verbose || self.very_verbose {
            out.field("    Journal", site.journal_folder().join(CONFIG_FOLDER).display())?;
            out.field(
                "    Last checkpoint",
                registry
                    .checkpoint
                    .map_or("none".into(), |(seq, time)| format!("{} , after transaction {seq}", local(time))),
            )?;
            out.field("    Programs", visitors.len())?;
        }
        let is_listed = |visitor: &&Visitor| {
            self.very_verbose || (self.transactions && visitor.is_in_transaction) || (self.waiting && visitor.is_paused)
        };
        for visitor in visitors.iter().filter(is_listed) {
            let doing =
                [(visitor.is_in_transaction, " , in a transaction"), (visitor.is_paused, " , waiting for db-resume")];
            let doing: String = doing.into_iter().filter(|(holds, _)| *holds).map(|(_, words)| words).collect();
            out.line(format_args!("    Process {} of user {}{doing}", visitor.process, user_name(visitor.user)))?;
        }
        for (path, state) in files {
            out.line(format_args!("    File {path} , {state}"))?;
        }
        Ok(())
    }
}

impl Command for Status {
    const HELP: &str = include_str!("help/db-status.txt");

    fn run(self, site: &Site) -> anyhow::Result<()> {
        let mut out = Out::new();
        self.name.chosen(site, self.all)?.iter().try_for_each(|(site, group)| self.show(site, group, &mut out))?;
        Ok(out.flush()?)
    }
}

/// Roll record files forward from their last checkpoint, after a crash
#[derive(clap::Parser)]
#[command(name = "db-warmstart")]
pub struct Warmstart {
    /// Take each file that cannot be recovered as it is, without its last commits
    #[arg(long)]
    accept_loss: bool,
}

impl Command for Warmstart {
    const HELP: &str = include_str!("help/db-warmstart.txt");

    fn run(self, site: &Site) -> anyhow::Result<()> {
        let (mut folders, mut errors) = (Vec::new(), Vec::new());
        for (site, _) in (Name { name: None }).chosen(site, true)? {
            if folders.contains(&site.journal_folder().to_owned()) {
                continue;
            }
            folders.push(site.journal_folder().to_owned());
            site.journal().ok().map(|journal| journal.position()).transpose()?;
            let mut session = site.admin_session(&Stop::default())?;
            let mut held = session.lock()?;
            let troubles = held.rescue_all()?;
            if self.accept_loss {
                held.accept_loss()?.iter().for_each(|path| log::warn!("{} is taken as it is", path.display()));
            } else {
                errors.extend(troubles);
            }
            held.checkpoint()?;
        }
        let Some(first) = errors.pop() else {
            log::info!("every record file is up to date");
            return Ok(());
        };
        errors.iter().for_each(|error| log::error!("{error}"));
        Err(first.into())
    }
}
