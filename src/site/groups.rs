//! Database groups: named sets of programs that can be paused, resumed and shut down together.

use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;

use serde::{Deserialize, Serialize};

use crate::base::os::file::PRIVATE_FOLDER;
use crate::base::os::shared::Shared;
use crate::base::stored::{Document, StoredPath};
use crate::base::{Result, STOP_CHECK, fail, file};
use crate::change::Time;

pub(crate) const DEFAULT: &str = "default";
const FOLDER: &str = "databases";
const MAGIC: [u8; 8] = *b"RFWDGRP\x02";
const NAME_MAX_BYTES: usize = 64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Phase {
    #[default]
    Active,
    Paused,
    /// As paused, and new programs are refused.
    Shutdown,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Group {
    pub(crate) phase: Phase,
    pub(crate) since: Option<Time>,
    pub(crate) admits_root: bool,
    pub(crate) admits_reads: bool,
    /// Transactions that have begun may go on to their end.
    pub(crate) lets_transactions_end: bool,
    /// The folder that holds its journal's `config/`, if that is not the home.
    pub(crate) journal_folder: Option<StoredPath>,
}

impl Document for Group {
    const KIND: &str = "group";
}

/// What a program is about to do.
#[derive(Clone, Copy)]
pub(crate) struct Access {
    pub(crate) is_write: bool,
    /// It is in a transaction that began while the group was active.
    pub(crate) has_begun: bool,
}

pub(crate) fn check_name(name: &str) -> Result<String> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    if !(1..=NAME_MAX_BYTES).contains(&name.len()) || !name.bytes().all(is_plain) {
        fail!(Usage, "'{name}' cannot name a database; use up to {NAME_MAX_BYTES} letters, digits, - and _");
    }
    Ok(name.to_owned())
}

fn path_of(home: &Path, name: &str) -> PathBuf {
    home.join(FOLDER).join(name)
}

impl Group {
    /// The default group exists and is active until it is told otherwise.
    pub(crate) fn find(home: &Path, name: &str) -> Result<Option<Self>> {
        Ok(Self::load(&path_of(home, name))?.or_else(|| (name == DEFAULT).then(Self::default)))
    }

    pub(crate) fn names(home: &Path) -> Result<Vec<String>> {
        let files = file::list_folder(&home.join(FOLDER))?;
        let names =
            files.iter().filter_map(|path| check_name(path.file_name()?.to_str()?).ok()).filter(|name| name != DEFAULT);
        Ok([DEFAULT.to_owned()].into_iter().chain(names).collect())
    }

    pub(crate) fn admits(&self, access: Access) -> bool {
        self.phase == Phase::Active
            || (self.admits_reads && !access.is_write)
            || (self.lets_transactions_end && access.has_begun)
            || (self.admits_root && rustix::process::geteuid().is_root())
    }
}

/// A group as its programs see it. A shared counter tells them when to read it again.
pub(crate) struct Gate {
    path: PathBuf,
    shared: Shared<1>,
    seen: Option<u64>,
    pub(crate) group: Group,
}

impl Gate {
    pub(crate) fn open(home: &Path, name: &str) -> Result<Self> {
        file::create_folder(home, PRIVATE_FOLDER)?;
        file::create_folder(&home.join(FOLDER), PRIVATE_FOLDER)?;
        let shared = Shared::open(&path_of(home, ".state"), MAGIC, |_, _| {})?;
        let mut gate = Self { path: path_of(home, name), shared, seen: None, group: Group::default() };
        gate.refresh().map(|()| gate)
    }

    #[inline]
    pub(crate) fn has_changed(&self) -> bool {
        self.seen != Some(self.shared.words[0].load(SeqCst))
    }

    /// A group that has been removed holds nobody back.
    pub(crate) fn refresh(&mut self) -> Result<()> {
        let seen = Some(self.shared.words[0].load(SeqCst));
        (self.group, self.seen) = (Group::load(&self.path)?.unwrap_or_default(), seen);
        Ok(())
    }

    pub(crate) fn wait(&self) {
        self.shared.signals[0].wait_unless(STOP_CHECK, || self.has_changed());
    }

    /// Changes the group, or removes it if `change` gives `None`, and tells its programs.
    pub(crate) fn change(&self, change: impl FnOnce(Group) -> Option<Group>) -> Result<()> {
        let _guard = self.shared.mutex(0).lock()?;
        match change(Group::load(&self.path)?.unwrap_or_default()) {
            Some(group) => Group { since: Some(Time::now()), ..group }.save(&self.path)?,
            None => file::remove_if_present(&self.path).and_then(|()| file::sync_name(&self.path))?,
        }
        self.shared.words[0].fetch_add(1, SeqCst);
        self.shared.signals[0].notify();
        Ok(())
    }
}
