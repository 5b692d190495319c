//! Storing one database and restoring it. It is an ordinary backup, with the database's entry in its label.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::database::{Database, Kind};
use crate::backup::{self, Contents, Restoring, Saving, Storage, Summary, Watch};
use crate::base::stored::{StoredPath, check_version};
use crate::base::text::shell_word;
use crate::base::{Result, Stop, error, fail};
use crate::change::{Seq, Time};
use crate::records::usage::AccessMode;
use crate::site::root::{Restored, Root, Settings};
use crate::sqlite::capture;

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Note {
    /// The version of this layout.
    dbstore: u32,
    path: StoredPath,
    kind: Kind,
    settings: Settings,
    enrolment: Option<(String, u32)>,
    /// For a copy that follows another database's journal: what is known of how far it has come.
    copy: Option<Restored>,
}

impl Database {
    /// An SQLite database may be written meanwhile. Record files may only be read, so that they agree.
    pub(crate) fn store(&mut self, storage: Storage, watch: Watch<'_>, stop: &Stop) -> Result<Summary> {
        let kind = self.existing()?;
        let reserved = self.reserve(if kind == Kind::Records { AccessMode::Readers } else { AccessMode::Anybody });
        let _reserved = reserved.map_err(|error| error.hint("'jbackup -W' saves files that are being written"))?;
        self.root.check_good().and_then(|()| self.find_source())?;
        let mut names = vec![self.path.clone()];
        for file in self.files()? {
            names.extend(file.path().ancestors().take_while(|path| *path != self.path).map(Path::to_owned));
        }
        names.sort();
        names.dedup();
        if self.path.is_dir() && self.files()?.is_empty() {
            fail!(Usage, "{} holds no record files; jbackup saves other files", self.path.display());
        }
        let (enrolment, copy) = (self.enrolment()?.map(|found| (found.id, found.partition)), self.as_copy(stop)?);
        if kind == Kind::Sqlite && enrolment.is_none() && copy.is_none() {
            log::warn!(
                "{0} is not being journaled, so this backup cannot be rolled forward; see 'dbutil ENABLE {0} FOR LOGGING'",
                shell_word(&self.path)
            );
        }
        let settings = Settings { creator: self.creator(), stored_at: Some(Time::now()), ..self.root.settings.clone() };
        let note = Note { dbstore: VERSION, path: StoredPath(self.path.clone()), kind, settings, enrolment, copy };
        let json = serde_json::to_value(&note).map_err(|cause| error!(Failed, "cannot make the label: {cause}"))?;
        let saving = Saving { note: json, saves_all: true, ..Saving::to(Some(storage)) };
        let summary = backup::save(&self.site, names.into_iter().map(Ok), &saving, watch, stop)?;
        self.refresh()?;
        self.root.settings.stored_at = note.settings.stored_at;
        self.save().map(|()| summary)
    }

    fn as_copy(&self, stop: &Stop) -> Result<Option<Restored>> {
        Ok(match &self.root.restored {
            _ if !self.roles(stop)?.0 => None,
            Some(restored) if restored.attempt.is_some() || self.is_as_left(stop)? => Some(restored.clone()),
            _ => Some(Restored { source: StoredPath(self.source.clone()), ..Restored::default() }),
        })
    }

    /// `name` is the one that the database had when it was stored, if that was another.
    pub(crate) fn restore(
        &mut self,
        storage: &Storage,
        name: Option<&OsStr>,
        watch: Watch<'_>,
        stop: &Stop,
    ) -> Result<Summary> {
        let _reserved = self.reserve(AccessMode::Nobody)?;
        self.root.check_not_suspended()?;
        if self.kind == Some(Kind::Sqlite) || !self.files()?.is_empty() {
            fail!(
                Usage,
                "{0} exists, and was left as it is; run 'dbutil PURGE {0}' first, or restore to another folder",
                shell_word(&self.path)
            );
        }
        let contents = Contents::open(storage, false, stop)?;
        let label = contents.label()?.clone();
        let note = serde_json::from_value::<Note>(label.note);
        let note = note.map_err(|_| error!(Foreign, "the backup was not made by dbstore; restore it with jrestore"))?;
        check_version(note.dbstore, VERSION)?;
        self.check_name(&note.path, note.kind, name)?;
        // The entry is written first, so that no store flag of an earlier life outlasts a restore that is cut short.
        self.root = Root { path: StoredPath(self.path.clone()), settings: note.settings, ..Root::default() };
        self.authorise()?;
        let enrolment = self.enrolment()?.map(|found| (found.id, found.partition));
        self.save()?;
        if enrolment.is_some() {
            capture::release(&self.site.journal()?, &self.path, stop)?;
        }
        let mut restoring = Restoring { keeps_pages: true, ..Restoring::default() };
        restoring.relocation.add_pair(&note.path, &self.path)?;
        let summary = backup::restore(&self.site, contents, &restoring, watch, stop)?;
        self.refresh().and_then(|()| self.guard_if_closed(stop))?;
        let source: PathBuf = note.path.0;
        let own = Restored {
            since: label.start.filter(|_| summary.journaled > 0),
            reach: Seq(0),
            source: StoredPath(source),
            ..Restored::default()
        };
        let (restored, digest) = (note.copy.unwrap_or(own), Some(self.digest(stop)?));
        let enrolment =
            enrolment.or(note.enrolment).or(restored.enrolment.clone()).filter(|_| *restored.source == *self.path);
        if enrolment.is_some() {
            log::info!(
                "{} is journaled again after 'dbrecov RECOVER', or as it is after 'dbutil ENABLE' for LOGGING",
                self.path.display()
            );
        }
        self.root.restored = Some(Restored { digest, enrolment, handover: None, ..restored });
        self.save().map(|()| summary)
    }
}
