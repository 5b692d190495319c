//! Restart files: what a suspended recovery needs in order to go on. Where it stands is in each database's entry.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::Run;
use super::audit::Request;
use super::control::Control;
use super::database::Database;
use super::spool::Log;
use crate::base::os::file::PRIVATE_FOLDER;
use crate::base::stored::{Document, StoredPath, path_key};
use crate::base::{Result, error, fail, file};
use crate::records::usage::{AccessMode, Usage};
use crate::replicate::spec::split_once;
use crate::site::Site;
use crate::site::root::Root;

const FOLDER: &str = "restarts";

#[derive(Serialize, Deserialize)]
pub(crate) struct Restart {
    log: Vec<StoredPath>,
    pub(crate) control: Control,
    pub(crate) files: Vec<Request>,
}

impl Document for Restart {
    const KIND: &str = "restart";
}

/// A word of the log's spec, in a form that stays valid at another time and in another folder. A key is never stored.
fn lasting(argument: &OsStr) -> Option<StoredPath> {
    let Some((word, value)) = split_once(argument, b'=') else { return Some(StoredPath(argument.into())) };
    let is = |names: &[&str]| names.iter().any(|name| word.eq_ignore_ascii_case(name));
    let mut kept = OsString::from(argument);
    if is(&["location", "device", "keyfile", "select"]) && Path::new(value).exists() {
        kept = [word, OsStr::new("="), std::path::absolute(value).ok()?.as_os_str()].into_iter().collect();
    }
    (!is(&["key", "start"])).then(|| StoredPath(kept.into()))
}

impl Restart {
    pub(super) fn write(run: &Run<'_>, databases: &[Database]) -> Result<PathBuf> {
        let (folder, first) =
            (run.site.journal_folder().join(FOLDER), databases.iter().map(|database| &database.path).min());
        let path = folder.join(format!("{:016x}", first.map_or(0, |path| path_key(path))));
        let log = run.log.0.iter().filter_map(|argument| lasting(argument)).collect();
        file::create_folder(&folder, PRIVATE_FOLDER)?;
        Self { log, control: run.control.clone(), files: run.files.to_vec() }.save(&path).map(|()| path)
    }

    pub(crate) fn log(&self) -> Log {
        Log(self.log.iter().map(|word| word.0.clone().into()).collect())
    }
}

/// The databases of one suspended recovery.
pub(crate) struct Suspended {
    pub(crate) path: PathBuf,
    pub(crate) databases: Vec<Database>,
}

impl Suspended {
    /// The one that `named` is in, or with `None` the only one, if `word` lets this user maintain it.
    pub(crate) fn find(site: &Site, named: Option<Database>, word: Option<&OsStr>) -> Result<Self> {
        let mut roots = Root::all(site)?;
        roots.retain(|root| root.restart.is_some());
        let wanted = match &named {
            Some(database) => database.root.restart.clone(),
            None if Self::are_several(site)? => {
                let names: Vec<_> = roots.iter().map(|root| root.path.display().to_string()).collect();
                fail!(Usage, "several recoveries are suspended; name one of {}", names.join(", "));
            }
            None => roots.first().and_then(|root| root.restart.clone()),
        };
        let of = named.as_ref().map(|database| format!(" of {}", database.path.display())).unwrap_or_default();
        let path = wanted.ok_or_else(|| error!(Usage, "no recovery{of} is suspended, so there is no restart file"))?;
        let open = |root: &Root| {
            let mut database = Database::at(&root.path, site)?;
            database.word = word.map(|word| word.as_encoded_bytes().to_vec());
            database.find_source().map(|()| database)
        };
        let databases: Vec<_> =
            roots.iter().filter(|root| root.restart.as_ref() == Some(&path)).map(open).collect::<Result<_>>()?;
        // The maintenance word of one database is accepted for all in the recovery.
        let is_allowed = named.is_some() || (word.is_some() && databases.iter().any(|one| one.authorise().is_ok()));
        if !is_allowed {
            databases.iter().try_for_each(Database::authorise)?;
        }
        Ok(Self { path: path.0, databases })
    }

    pub(crate) fn are_several(site: &Site) -> Result<bool> {
        let mut files: Vec<_> = Root::all(site)?.into_iter().filter_map(|root| root.restart).collect();
        files.dedup();
        Ok(files.len() > 1)
    }

    pub(crate) fn read(&self) -> Result<Restart> {
        let found = Restart::load(&self.path)
            .and_then(|found| found.ok_or_else(|| error!(Damage, "{} is missing", self.path.display())));
        found.map_err(|error| error.hint("'dbrecov PURGE' does away with it"))
    }

    /// Ends the suspension. Without their store flags, the databases must be restored before another recovery.
    pub(crate) fn end(mut self, site: &Site, keeps_store_flags: bool) -> Result<()> {
        let mut usage = Usage::open(site)?;
        self.databases.iter_mut().try_for_each(|database| database.reserve_in(&mut usage, AccessMode::Readers))?;
        for database in &mut self.databases {
            database.root.restart = None;
            database.root.restored.take_if(|_| !keeps_store_flags);
            database.save()?;
        }
        file::remove_if_present(&self.path)
    }
}
