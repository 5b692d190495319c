//! Recovery files, which tell users what became of their work: JSON lines as `jloglist` prints them, each with a
//! field "recovered". Modes 1 and 2 of a FILE command select from the work of each process separately.

use std::fs::File;
use std::io::{BufWriter, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use super::Run;
use super::blocks::unit;
use super::database::Database;
use crate::base::os::user_name;
use crate::base::stored::StoredPath;
use crate::base::{IoContext, Result, error, fail, file};
use crate::change::{Change, Mark, Origin, Seq, Transaction};
use crate::replicate::part::parts;
use crate::replicate::select::entry::{Entry, for_each_entry};

/// One FILE command.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Request {
    pub(crate) path: StoredPath,
    /// `USER[/APPID][.PROGRAM]`, where `@` stands for any.
    pub(crate) user: String,
    pub(crate) recovered_mode: u8,
    pub(crate) failed_mode: u8,
}

impl Request {
    fn wants(&self, origin: &Origin<'_>, name: &str) -> bool {
        let is = |wanted: &str, found: &str| ["@", "*"].contains(&wanted) || wanted.eq_ignore_ascii_case(found);
        let (login, application) = origin.extended.as_ref().map_or(("", ""), |more| (&*more.login, &*more.application));
        let is_person = |text: &str| {
            let (user, id) = text.split_once('/').unwrap_or((text, "@"));
            (is(user, name) || is(user, login) || user.parse() == Ok(origin.user)) && is(id, application)
        };
        let program = String::from_utf8_lossy(&origin.program);
        // Any of the three parts may have dots of its own.
        is_person(&self.user)
            || self
                .user
                .match_indices('.')
                .any(|(at, _)| is_person(&self.user[..at]) && is(&self.user[at + 1..], &program))
    }
}

#[derive(Clone)]
pub(super) enum Fate {
    Recovered,
    Failed(String),
}

/// The fate of a transaction that changes data; `None` if it is no part of this run.
pub(super) type Judge<'a> = &'a dyn Fn(&Transaction<'_>) -> Result<Option<Fate>>;

/// A user, a PID namespace, and a process id in it.
type Process = (u32, u32, u32);

fn process_of(origin: &Origin<'_>) -> Process {
    (origin.user, origin.namespace, origin.process)
}

/// What the modes choose from one process's work.
#[derive(Default)]
struct Choice {
    last_recovered: Option<Seq>,
    /// The memos straight after that unit, and whether more may follow.
    memos: (Vec<Seq>, bool),
    last_end: Option<Seq>,
    first_failed: Option<Seq>,
    first_failed_begin: Option<Seq>,
}

struct Output {
    path: PathBuf,
    writer: BufWriter<File>,
    lines: [u64; 2],
}

pub(super) struct Files<'a> {
    requests: &'a [Request],
    databases: &'a [Database],
    outputs: Vec<Output>,
}

/// Opens a recovery file as it is, unless that would put other data at risk.
fn open(path: &Path) -> Result<File> {
    let mut start = Vec::new();
    if path.is_file() {
        File::open(path).and_then(|file| file.take(6).read_to_end(&mut start)).cannot("read", path)?;
    }
    if !start.is_empty() && start != b"{\"id\":" {
        fail!(Usage, "{} exists and is not a recovery file, so it was left as it is; name another", path.display());
    }
    File::options().append(true).create(true).mode(0o600).open(path).cannot("open", path)
}

fn mark_of(transaction: &Transaction<'_>) -> Option<Mark> {
    if let Some(Ok(Change::Mark(mark, _))) = transaction.changes().next() { Some(mark) } else { None }
}

impl<'a> Files<'a> {
    /// Makes sure that the files can be written, before anything is changed. A dry run has none.
    pub(super) fn open(run: &Run<'a>, databases: &'a [Database]) -> Result<Self> {
        let (requests, mut outputs) = (if run.preview.is_some() { &[] } else { run.files }, Vec::<Output>::new());
        for Request { path, .. } in requests {
            if outputs.iter().all(|output| output.path != **path) {
                outputs.push(Output { path: path.0.clone(), writer: BufWriter::new(open(path)?), lines: [0, 0] });
            }
        }
        Ok(Self { requests, databases, outputs })
    }

    /// Replaces what the files held, and gives the number of lines of each fate in each.
    pub(super) fn write<'t, I: Iterator<Item = Transaction<'t>>>(
        mut self,
        transactions: impl Fn() -> I,
        judge: Judge<'_>,
    ) -> Result<Vec<(PathBuf, [u64; 2])>> {
        if self.outputs.is_empty() {
            return Ok(Vec::new());
        }
        for output in self.outputs.iter().filter(|output| output.path.is_file()) {
            output.writer.get_ref().set_len(0).cannot("write", &output.path)?;
        }
        let fates = Fates::find(transactions(), self.databases, judge)?;
        let choices = choose(transactions(), &fates)?;
        let mut names = HashMap::default();
        for transaction in transactions() {
            let (origin, seq, unit) = (transaction.origin()?, transaction.position.seq, unit(&transaction)?);
            let Some((fate, choice)) = fates.of(&transaction)?.zip(choices.get(&process_of(&origin))) else {
                continue;
            };
            let name = names.entry(origin.user).or_insert_with(|| user_name(origin.user));
            let is_chosen = |request: &Request| match (&fate, request.recovered_mode, request.failed_mode) {
                (Fate::Recovered, 1, _) => choice.last_end == Some(seq),
                (Fate::Recovered, 2, _) => choice.last_recovered == Some(unit) || choice.memos.0.contains(&seq),
                (Fate::Failed(_), _, 1) => choice.first_failed_begin == Some(seq),
                (Fate::Failed(_), _, 2) => choice.first_failed == Some(unit),
                (Fate::Recovered, mode, _) | (Fate::Failed(_), _, mode) => mode == 3,
            };
            for output in &mut self.outputs {
                let is_wanted = |request: &Request| {
                    *request.path == *output.path && is_chosen(request) && request.wants(&origin, name)
                };
                if self.requests.iter().any(is_wanted) {
                    for_each_entry(&transaction, |entry| {
                        let is_ours = |database: &Database| entry.path.starts_with(&database.source);
                        let is_foreign = !self.databases.is_empty() && !self.databases.iter().any(is_ours);
                        if is_foreign && !matches!(entry.change, Change::Mark(..)) {
                            Ok(())
                        } else {
                            output.put(entry, &fate)
                        }
                    })?;
                }
            }
        }
        self.outputs.into_iter().map(Output::close).collect()
    }
}

impl Output {
    fn cannot_write(&self, cause: impl std::fmt::Display) -> crate::Error {
        error!(Output, "cannot write {}: {cause}", self.path.display())
    }

    fn put(&mut self, entry: &Entry<'_>, fate: &Fate) -> Result<()> {
        let error = if let Fate::Failed(cause) = fate { Some(cause.as_str()) } else { None };
        let mut fields = Entry { error, ..*entry }.to_json();
        fields.insert("recovered".to_owned(), error.is_none().into());
        self.lines[usize::from(error.is_some())] += 1;
        writeln!(self.writer, "{}", serde_json::Value::Object(fields)).map_err(|cause| self.cannot_write(cause))
    }

    fn close(mut self) -> Result<(PathBuf, [u64; 2])> {
        self.writer.flush().map_err(|cause| self.cannot_write(cause))?;
        if self.path.is_file() {
            self.writer.get_ref().sync_data().map_err(|cause| self.cannot_write(cause))?;
            file::sync_name(&self.path)?;
        }
        Ok((self.path, self.lines))
    }
}

/// Extends the fates of changes to the marks around them.
struct Fates<'a> {
    databases: &'a [Database],
    judge: Judge<'a>,
    blocks: HashMap<Seq, Fate>,
    processes: HashSet<Process>,
}

impl<'a> Fates<'a> {
    fn find<'t>(
        transactions: impl Iterator<Item = Transaction<'t>>,
        databases: &'a [Database],
        judge: Judge<'a>,
    ) -> Result<Self> {
        let mut fates = Self { databases, judge, blocks: HashMap::default(), processes: HashSet::default() };
        for transaction in transactions.filter(|transaction| mark_of(transaction).is_none()) {
            let Some(fate) = fates.of(&transaction)? else { continue };
            let origin = transaction.origin()?;
            fates.processes.insert(process_of(&origin));
            if let Some(block) = origin.block.filter(|block| !matches!(fates.blocks.get(block), Some(Fate::Failed(_))))
            {
                fates.blocks.insert(block, fate);
            }
        }
        Ok(fates)
    }

    fn of(&self, transaction: &Transaction<'_>) -> Result<Option<Fate>> {
        let origin = transaction.origin()?;
        match mark_of(transaction) {
            Some(Mark::Memo) if origin.block.is_none() => {
                Ok(self.processes.contains(&process_of(&origin)).then_some(Fate::Recovered))
            }
            Some(_) => Ok(self.blocks.get(&unit(transaction)?).cloned()),
            None => {
                let is_ours =
                    |part: &_| self.databases.is_empty() || self.databases.iter().any(|database| database.holds(part));
                if parts(transaction)?.iter().any(is_ours) { (self.judge)(transaction) } else { Ok(None) }
            }
        }
    }
}

fn choose<'t>(
    transactions: impl Iterator<Item = Transaction<'t>>,
    fates: &Fates<'_>,
) -> Result<HashMap<Process, Choice>> {
    let mut choices = HashMap::<_, Choice>::default();
    for transaction in transactions {
        let Some(fate) = fates.of(&transaction)? else { continue };
        let (origin, seq, unit, mark) =
            (transaction.origin()?, transaction.position.seq, unit(&transaction)?, mark_of(&transaction));
        let choice = choices.entry(process_of(&origin)).or_default();
        match fate {
            Fate::Recovered if mark == Some(Mark::Memo) && origin.block.is_none() => {
                choice.memos.0.extend(choice.memos.1.then_some(seq))
            }
            Fate::Recovered => {
                (choice.last_recovered, choice.memos) = (Some(unit), (Vec::new(), true));
                if matches!(mark, Some(Mark::BlockEnd | Mark::BlockAbort)) {
                    choice.last_end = Some(seq);
                }
            }
            Fate::Failed(_) => {
                choice.memos.1 = false;
                choice.first_failed.get_or_insert(unit);
                if mark == Some(Mark::BlockBegin) {
                    choice.first_failed_begin.get_or_insert(seq);
                }
            }
        }
    }
    Ok(choices)
}
