//! What dbutil does: creating, erasing and purging databases, and changing their words and flags.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::database::{Database, Kind};
use crate::base::os::file::with_suffix;
use crate::base::stored::StoredPath;
use crate::base::text::shell_word;
use crate::base::{IoContext, NamedFile, Result, Stop, fail, file};
use crate::change::{FileSpec, ObjectKind, Time};
use crate::records::usage::AccessMode;
use crate::records::{Durability, RecordFile};
use crate::site::root::{Root, Settings, Word};
use crate::sqlite::apply::contents::definitions;
use crate::sqlite::apply::draft::set_leftovers_aside;
use crate::sqlite::apply::position;
use crate::sqlite::{self, ask, capture, has_prefix, quote};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Flag {
    Access,
    Logging,
    Recovery,
    Rollback,
}

pub(crate) const FLAGS: &[(&str, Flag)] =
    &[("ACCESS", Flag::Access), ("LOGGING", Flag::Logging), ("RECOVERY", Flag::Recovery), ("ROLLBACK", Flag::Rollback)];

/// What a new database is made with.
pub(crate) enum Design {
    /// The SQL that makes its schema.
    Sqlite(String),
    /// The names of its record files.
    Records(Vec<PathBuf>),
}

#[derive(Serialize)]
pub(crate) struct Status {
    pub(crate) path: String,
    pub(crate) kind: Kind,
    pub(crate) creator: String,
    pub(crate) maint: bool,
    pub(crate) access: bool,
    pub(crate) logging: bool,
    pub(crate) recovery: bool,
    pub(crate) rollback: bool,
    pub(crate) bad: bool,
    #[serde(skip)]
    pub(crate) stored_at: Option<Time>,
    /// It is as dbrestor or dbrecov left it.
    pub(crate) store_flag: bool,
    pub(crate) suspended: bool,
    pub(crate) in_use: bool,
    /// Each table or record file, with its number of rows or records.
    pub(crate) sets: indexmap::IndexMap<String, u64>,
}

impl Database {
    /// The entry of a database that is new at this path.
    pub(super) fn start_afresh(&mut self) -> Result<()> {
        let word = self.word.as_deref().map(Word::new).transpose()?;
        let settings = Settings { creator: Some(rustix::process::geteuid().as_raw()), word, ..Settings::default() };
        self.root = Root { path: StoredPath(self.path.clone()), settings, ..Root::default() };
        self.save()
    }

    /// Refuses a path at which a lost database is still enrolled, since capture would journal the new one over it.
    pub(super) fn check_vacant(&self) -> Result<()> {
        let path = self.path.display();
        if self.kind == Some(Kind::Sqlite) || !self.files()?.is_empty() {
            fail!(Usage, "{path} exists already; 'dbutil ERASE' empties it, and 'dbutil PURGE' removes it");
        }
        if self.enrolment()?.is_some() {
            fail!(
                Usage,
                "a database at {path} is lost, and still enrolled; restore it, or give it up with 'dbutil PURGE {}'",
                shell_word(&self.path)
            );
        }
        Ok(())
    }

    pub(crate) fn create(&mut self, design: &Design, stop: &Stop) -> Result<()> {
        let _reserved = self.reserve(AccessMode::Nobody)?;
        self.check_vacant()?;
        match design {
            Design::Sqlite(_) if self.kind.is_some() => fail!(Usage, "{} is a folder", self.path.display()),
            Design::Sqlite(schema) => create_sqlite(&self.path, schema, None)?,
            Design::Records(names) => {
                if let Some(name) = names.iter().find(|name| name.file_name() != Some(name.as_os_str())) {
                    fail!(Usage, "'{}' cannot name a set: it must be a plain file name", name.display());
                }
                file::create_folder(&self.path, 0o777)?;
                for name in names {
                    let mut session = self.session(stop)?;
                    let mut transaction = session.begin()?;
                    transaction.create_file(&RecordFile::at(self.path.join(name))?, &FileSpec::default())?;
                    transaction.commit(Durability::Synced).and_then(|_| session.close())?;
                }
            }
        }
        self.start_afresh()
    }

    /// Deletes every row or record in one transaction, which is journaled like any other.
    pub(crate) fn erase(&mut self, stop: &Stop) -> Result<()> {
        let _reserved = self.reserve(AccessMode::Nobody)?;
        self.root.check_not_suspended()?;
        if self.existing()? == Kind::Sqlite {
            self.capture(stop)?;
            let applier = self.begin(stop)?;
            erase_tables(&applier.connection).map_err(|error| error.within(self.path.display()))?;
            self.commit(applier)?;
            self.capture(stop)?;
        } else {
            let (files, mut session) = (self.files()?, self.session(stop)?);
            let mut transaction = session.begin()?;
            files.iter().try_for_each(|file| transaction.clear(file))?;
            transaction.commit(Durability::Synced).and_then(|_| session.close())?;
        }
        if std::mem::take(&mut self.root.is_bad) { self.save() } else { Ok(()) }
    }

    /// Removes the database and its entry. That is not journaled, so the log still leads to its last state.
    pub(crate) fn purge(&mut self, stop: &Stop) -> Result<()> {
        let _reserved = self.reserve(AccessMode::Nobody)?;
        self.root.check_not_suspended()?;
        let is_enrolled = self.enrolment()?.is_some();
        if self.kind == Some(Kind::Sqlite) && !is_enrolled && self.root.settings.creator.is_none() {
            // Anything else that is not a record file is none of this command's business.
            sqlite::format::pages::Header::of_file(&self.path)?;
        }
        if is_enrolled {
            capture::remove(&self.site.journal()?, &self.path, stop)?;
        }
        match self.kind {
            None if is_enrolled || self.has_entry()? => {}
            None => drop(self.existing()?),
            Some(Kind::Sqlite) => {
                sqlite::remove(&self.path)?;
                file::sync_name(&self.path)?;
            }
            Some(Kind::Records) => self.purge_files(stop)?,
        }
        self.root.forget(&self.site)
    }

    fn purge_files(&self, stop: &Stop) -> Result<()> {
        let (files, mut session) = (self.files()?, self.session(stop)?);
        for file in files.iter().rev() {
            session.purge(file)?;
            let folders = file
                .path()
                .ancestors()
                .skip(1)
                .take_while(|folder| folder.starts_with(&self.path) && *folder != self.path);
            folders.for_each(|folder| drop(std::fs::remove_dir(folder)));
        }
        if self.path.is_dir() && std::fs::remove_dir(&self.path).is_err() {
            if files.is_empty() {
                fail!(
                    Usage,
                    "{} holds no record files, so it is no database, and was left as it is",
                    self.path.display()
                );
            }
            log::info!("the folder {} stays, since it holds other files too", self.path.display());
        }
        session.close().and_then(|()| file::sync_name(&self.path))
    }

    /// Sets the maintenance word, or with `None` removes it.
    pub(crate) fn set_word(&mut self, word: Option<&[u8]>) -> Result<()> {
        let _reserved = self.reserve(AccessMode::Anybody)?;
        self.existing()?;
        if !self.is_creator() {
            fail!(WrongKey, "only the creator of {} may change its maintenance word", self.path.display());
        }
        (self.root.settings.creator, self.root.settings.word) = (self.creator(), word.map(Word::new).transpose()?);
        self.save()
    }

    /// Takes a database that is marked as bad as it is.
    pub(crate) fn accept(&mut self) -> Result<()> {
        let _reserved = self.reserve(AccessMode::Readers)?;
        self.existing()?;
        self.root.is_bad = false;
        self.save()
    }

    pub(crate) fn set_flags(&mut self, flags: &[Flag], is_enabled: bool, stop: &Stop) -> Result<()> {
        let closes_files = self.existing()? == Kind::Records && !is_enabled && flags.contains(&Flag::Access);
        let _reserved = self.reserve(if closes_files { AccessMode::Nobody } else { AccessMode::Anybody })?;
        for flag in flags {
            match flag {
                Flag::Access => {
                    self.root.settings.refuses_access = !is_enabled;
                    self.settle_guards(stop)?;
                }
                Flag::Logging => self.set_logging(is_enabled, stop)?,
                Flag::Recovery => self.root.settings.refuses_recovery = !is_enabled,
                Flag::Rollback => self.root.settings.refuses_rollback = !is_enabled,
            }
            self.save()?;
        }
        Ok(())
    }

    fn set_logging(&mut self, is_enabled: bool, stop: &Stop) -> Result<()> {
        self.root.check_not_suspended()?;
        if self.kind == Some(Kind::Records) {
            let (files, mut session) = (self.files()?, self.session(stop)?);
            files.iter().try_for_each(|file| session.set_flags(file, Some(is_enabled), None))?;
            return session.close();
        }
        let (journal, known) =
            (self.site.journal()?, self.root.restored.as_mut().and_then(|restored| restored.enrolment.take()));
        match (self.enrolment()?, is_enabled) {
            (Some(_), false) => capture::remove(&journal, &self.path, stop),
            (None, true) => {
                let (id, partition) = known.unwrap_or_default();
                position::disown(&self.path)?;
                capture::resume(&journal, &self.path, id, partition, stop)
            }
            _ => Ok(()),
        }
    }

    /// Counting the sets reads all of the database, and so does looking at a store flag that was set.
    pub(crate) fn status(&self, counts_sets: bool, stop: &Stop) -> Result<Status> {
        let (kind, settings, mut sets) = (self.existing()?, &self.root.settings, indexmap::IndexMap::new());
        let (mut logging, files) = (self.enrolment()?.is_some() || kind == Kind::Records, self.files()?);
        for file in &files {
            let mut session = self.session(stop)?;
            logging &= session.state(file)?.is_some_and(|(_, is_logged)| is_logged);
            if counts_sets {
                let count = sets.entry(self.set_name(file.path()).display().to_string()).or_insert(0);
                session.snapshot(file)?.for_each(&mut |_, _| {
                    *count += 1;
                    Ok(())
                })?;
            }
        }
        if kind == Kind::Sqlite {
            sqlite::format::pages::Header::of_file(&self.path)?;
            let connection = sqlite::open(&self.path)?;
            for table in
                definitions(&connection)?.into_iter().filter(|found| counts_sets && found.kind == ObjectKind::Table)
            {
                let count: i64 = ask(&connection, &format!("SELECT count(*) FROM main.{}", quote(&table.name)))?;
                sets.insert(table.name, count as u64);
            }
        }

        Ok(Status {
            path: self.path.display().to_string(),
            kind,
            creator: self.creator().map(crate::base::os::user_name).unwrap_or_default(),
            maint: settings.word.is_some(),
            access: !settings.refuses_access,
            logging,
            recovery: !settings.refuses_recovery,
            rollback: !settings.refuses_rollback,
            bad: self.root.is_bad,
            stored_at: settings.stored_at,
            store_flag: self.is_as_left(stop)?,
            suspended: self.root.restart.is_some(),
            in_use: self.is_in_use()?,
            sets,
        })
    }

    /// A record file's name within the database.
    fn set_name<'a>(&self, path: &'a Path) -> &'a Path {
        path.strip_prefix(&self.path).unwrap_or(path)
    }
}

/// Builds the database under another name, so that it appears whole.
pub(super) fn create_sqlite(path: &Path, schema: &str, mode: Option<u32>) -> Result<()> {
    file::create_folder(file::folder_of(path), 0o777)?;
    let draft = with_suffix(path, ".rollforward-new");
    drop(if mode.is_some() { NamedFile::create_afresh(&draft)? } else { NamedFile::create_shared(&draft)? });
    let build = || {
        mode.map_or(Ok(()), |mode| std::fs::set_permissions(&draft, PermissionsExt::from_mode(mode)))
            .cannot("set the mode of", &draft)?;
        let connection = sqlite::open(&draft)?;
        connection.execute_batch(schema).map_err(|cause| crate::Error::from(cause).within("the schema"))?;
        if !connection.is_autocommit() {
            fail!(Usage, "the schema begins a transaction, and does not commit it");
        }
        sqlite::ensure_wal_mode(&connection)?;
        connection.close().map_err(|(_, cause)| cause)?;
        NamedFile::read_write(&draft)?.sync()?;
        set_leftovers_aside(path)?;
        match file::rename_if_absent(&draft, path)? {
            true => Ok(()),
            false => Err(std::io::Error::from(std::io::ErrorKind::AlreadyExists)).cannot("create", path),
        }
    };
    build().inspect_err(|_| drop(file::remove_if_present(&draft)))
}

fn erase_tables(connection: &rusqlite::Connection) -> Result<()> {
    let all = definitions(connection)?;
    let mut owners = Vec::new();
    // `sqlite_sequence` is first in the list, and must be emptied last.
    for table in all.iter().rev().filter(|found| found.kind == ObjectKind::Table) {
        match table.owner(connection, &all)? {
            Some(owner) if owners.contains(&owner) => {}
            Some(owner) => owners.push(owner),
            None => drop(connection.execute(&format!("DELETE FROM main.{}", quote(&table.name)), [])?),
        }
    }
    // An empty virtual table has rows in its shadow tables, which only its module can write.
    for owner in owners.into_iter().filter(|owner| has_prefix(&owner.sql, "CREATE")) {
        connection.execute(&format!("DROP TABLE main.{}", quote(&owner.name)), [])?;
        connection.execute(&owner.sql, [])?;
    }
    Ok(())
}
