//! User exits: what they are told, and what their answers mean. An exit is a shared library or a program.

mod catalogue;
mod library;
mod program;
mod sqlca;

use std::io::Read;
use std::path::{Path, PathBuf};

use rusqlite::Connection;

use self::catalogue::Catalogue;
use self::library::Library;
use self::program::Program;
use super::Setting;
use super::directory::{Direction, Link, PSEUDO_NODE};
use super::network::Network;
use crate::base::{IoContext, NamedFile, Result, Stop, error, fail, os};
use crate::change::{Row, Table, Transaction, Value};
use crate::journal::{Journal, Level};
use crate::site::Site;

/// The exit that is used when no variable names one, in the site's home.
const DEFAULT_FILE: &str = "XL";
const PROCEDURES: [&str; 3] = ["export_sql_exit", "post_sql_exit_before", "post_sql_exit_after"];

/// When an exit is called.
#[derive(Clone, Copy)]
pub(super) enum Point<'a> {
    Export,
    Before,
    After { code: i32, explanation: &'a str },
}

impl Point<'_> {
    /// Its place in [`PROCEDURES`].
    fn index(self) -> usize {
        match self {
            Self::Export => 0,
            Self::Before => 1,
            Self::After { .. } => 2,
        }
    }
}

#[derive(Clone, Copy)]
pub(super) enum Record<'a> {
    Begin,
    Row(&'a Table<'a>, &'a Row<'a>),
    Commit,
}

impl Record<'_> {
    fn code(self) -> i16 {
        match self {
            Self::Commit => 1,
            Self::Begin => 15,
            Self::Row(_, Row { before: None, .. }) => 24,
            Self::Row(_, Row { after: None, .. }) => 25,
            Self::Row(..) => 26,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Action {
    Proceed,
    Ignore,
    RollBack,
    Exclude,
    OutOfSync,
    Retry,
}

pub(super) struct Verdict {
    pub(super) action: Action,
    pub(super) searches_by_key: bool,
    /// The change to try, with [`Action::Retry`].
    pub(super) row: Option<Row<'static>>,
}

/// All that an exit is told.
struct Call<'a> {
    point: Point<'a>,
    record: Record<'a>,
    connection: &'a Connection,
    transaction: &'a Transaction<'a>,
    partition: u32,
    user: String,
    dbe: &'a str,
    /// The exporting node's number, and the importing one's.
    nodes: [u16; 2],
    is_first: bool,
}

/// All that it answers.
#[derive(Default)]
struct Answer {
    action: i32,
    status: i32,
    errors: [i32; 2],
    searches_by_key: bool,
    /// With action 7, the row as the exit has left it.
    row: Option<Row<'static>>,
}

const REAPPLY: i32 = 7;

fn owned_row(row: &Row<'_>) -> Row<'static> {
    let image =
        |image: &Option<Vec<Value<'_>>>| image.as_ref().map(|values| values.iter().map(Value::to_static).collect());
    Row { rowid: row.rowid, before: image(&row.before), after: image(&row.after) }
}

enum Code {
    Library(Box<Library>),
    Program(Program),
}

pub(super) struct Exit {
    path: PathBuf,
    code: Code,
    catalogue: Catalogue,
    journal: Journal,
    dbe: String,
    nodes: [u16; 2],
    is_first: bool,
    is_disabled: bool,
    is_traced: bool,
}

fn load(path: &Path, stop: &Stop) -> Result<Code> {
    let mut magic = Vec::new();
    NamedFile::read_only(path)?.file.take(4).read_to_end(&mut magic).cannot("read", path)?;
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let is_named_library = name.split('.').skip(1).any(|extension| extension == "so");
    match (magic == b"\x7fELF" || is_named_library).then(|| Library::load(path)) {
        Some(Ok(library)) => Ok(Code::Library(Box::new(library))),
        Some(Err(error)) if is_named_library => Err(error),
        _ => Program::start(path, stop).map(Code::Program),
    }
}

impl Exit {
    /// The exit of an entry, if it has USEREXIT.
    pub(super) fn of(site: &Site, link: &Link, stop: &Stop) -> Result<Option<Self>> {
        if !link.has_exit {
            return Ok(None);
        }
        let (variable, network) = (link.direction.exit_variable(), Network::of(site)?);
        let path = link.direction.named_exit()?.unwrap_or_else(|| site.home().join(DEFAULT_FILE));
        let code = load(&path, stop).map_err(|error| error.hint(format_args!("{variable} names the user exit")))?;
        let wanted = if link.direction == Direction::Out { 0..1 } else { 1..3 };
        if matches!(&code, Code::Library(library) if !wanted.clone().any(|index| library.has(index))) {
            fail!(Usage, "{} has no procedure {}", path.display(), PROCEDURES[wanted].join(" or "));
        }
        let (local, other) =
            (network.local_node()?.number, if link.node == PSEUDO_NODE { 0 } else { network.node(&link.node)?.number });
        Ok(Some(Self {
            catalogue: Catalogue::find(site, &path)?,
            path,
            code,
            journal: site.journal()?,
            dbe: link.dbe.to_string(),
            nodes: if link.direction == Direction::Out { [local, other] } else { [other, local] },
            is_first: true,
            is_disabled: false,
            is_traced: std::env::var_os("USEREXITTRACE").is_some_and(|value| value == "1"),
        }))
    }

    fn has(&self, index: usize) -> bool {
        !self.is_disabled && !matches!(&self.code, Code::Library(library) if !library.has(index))
    }

    /// Whether there is a `post_sql_exit_after` to call.
    pub(super) fn takes_failures(&self) -> bool {
        self.has(2)
    }

    /// It is an error if the exit asks for a stop, or fails.
    pub(super) fn call(
        &mut self,
        point: Point<'_>,
        connection: &Connection,
        transaction: &Transaction<'_>,
        partition: u32,
        record: Record<'_>,
    ) -> Result<Verdict> {
        if !self.has(point.index()) {
            return Ok(Verdict { action: Action::Proceed, searches_by_key: false, row: None });
        }
        let (user, is_first) = (os::user_name(transaction.origin()?.user), std::mem::take(&mut self.is_first));
        let call = Call {
            point,
            record,
            connection,
            transaction,
            partition,
            user,
            dbe: &self.dbe,
            nodes: self.nodes,
            is_first,
        };
        let was_in_transaction = !connection.is_autocommit();
        let answer = match &mut self.code {
            Code::Library(library) => library.call(&call),
            Code::Program(program) => program.call(&call),
        };
        let verdict = answer.and_then(|answer| match connection.is_autocommit() == was_in_transaction {
            true => Err(error!(Failed, "its SQL has ended the import's transaction, or begun one")),
            false => self.judge(point, record, answer),
        });
        verdict.map_err(|error| error.within(format_args!("{} of {}", PROCEDURES[point.index()], self.path.display())))
    }

    fn judge(&mut self, point: Point<'_>, record: Record<'_>, answer: Answer) -> Result<Verdict> {
        let Answer { action: code, status, errors, searches_by_key, mut row } = answer;
        if self.is_traced {
            log::info!("{}: record type {}, action {code}", PROCEDURES[point.index()], record.code());
        }
        if status > 0 {
            let message = self.catalogue.message(status, errors);
            log::warn!("{message}");
            self.journal.note(Level::Warning, &message);
        }
        self.is_disabled = code == 2;
        let action = match (code, point, record) {
            (0 | 2, ..) => Action::Proceed,
            (-1, ..) => fail!(Failed, "it asked for a stop"),
            (1, Point::Export | Point::Before, Record::Row(..)) => Action::Ignore,
            (3, Point::Before | Point::After { .. }, _) => Action::RollBack,
            (4, _, Record::Row(..)) => Action::Exclude,
            (-2, Point::Before | Point::After { .. }, Record::Row(..)) => Action::OutOfSync,
            (5..=REAPPLY, Point::After { .. }, Record::Row(_, failed)) => {
                row.get_or_insert_with(|| owned_row(failed));
                Action::Retry
            }
            _ => fail!(Failed, "it returned an invalid action code, {code}, for record type {}", record.code()),
        };
        Ok(Verdict { action, searches_by_key, row })
    }
}
