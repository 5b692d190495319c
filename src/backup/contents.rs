//! A backup as entries and their parts, with an account of what damage has taken.

use std::ffi::OsStr;
use std::io::Write;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::attributes::Attributes;
use super::item::{Entry, Extent, Item, LABEL_MAX_BYTES, Trailer};
use super::reader::{Reader, is_loss};
use super::select::Unmatched;
use super::{Label, Relocation, Selection, Storage, Summary, Watch};
use crate::base::text::counted;
use crate::base::{Error, IoContext, NamedFile, Result, Stop, error, fail};
use crate::records::files::VALUE_MAX_BYTES;

pub(super) enum EntryPart<'a> {
    Data {
        offset: u64,
        bytes: &'a [u8],
    },
    Record {
        key: Vec<u8>,
        value: &'a [u8],
        attributes: Option<Attributes>,
    },
    End(Extent),
    /// The rest of the entry is lost, which has been reported.
    Lost,
}

/// A backup that is being read. Pipes and tapes can be read only once.
pub(crate) struct Contents {
    reader: Reader,
    /// Reading goes on after damage.
    goes_on: bool,
    /// An error has ended the reading.
    pub(super) has_failed: bool,
    /// An item that was read too soon.
    ahead: Option<Item>,
    pub(super) label: Option<Label>,
    pub(super) trailer: Option<Trailer>,
    /// Gets the backup's journal.
    pub(super) journal: Option<NamedFile>,
    /// How much of that has come with nothing missing.
    journal_bytes: u64,
    /// The entry that was begun last, and whether parts of it are still to come.
    last_name: Option<PathBuf>,
    is_open: bool,
    next_number: u64,
    /// The numbers of entries that were never begun.
    missed: Vec<Range<u64>>,
    /// How many entries were begun, how many of those were lost, and how many of the others have been named.
    begun: u64,
    broken: u64,
    named: u64,
    /// The first sign of damage.
    damage: Option<Error>,
    /// A value that came in pieces, or the start of a name of the catalogue.
    joined: Vec<u8>,
    /// The number of the name that `joined` starts.
    next_named: Option<u64>,
}

impl Contents {
    /// Reads as far as the label. With `resynchronises`, the input may start anywhere, and reading goes on after
    /// damage.
    pub(crate) fn open(storage: &Storage, resynchronises: bool, stop: &Stop) -> Result<Self> {
        Self::start(storage, resynchronises, resynchronises, stop)
    }

    pub(crate) fn label(&self) -> Result<&Label> {
        self.label.as_ref().ok_or_else(|| error!(Damage, "the backup has no label"))
    }

    fn start(storage: &Storage, starts_anywhere: bool, goes_on: bool, stop: &Stop) -> Result<Self> {
        let mut contents = Self {
            reader: Reader::open(storage, starts_anywhere, stop)?,
            goes_on,
            has_failed: false,
            ahead: None,
            label: None,
            trailer: None,
            journal: None,
            journal_bytes: 0,
            last_name: None,
            is_open: false,
            next_number: 0,
            missed: Vec::new(),
            begun: 0,
            broken: 0,
            named: 0,
            damage: None,
            joined: Vec::new(),
            next_named: None,
        };
        let mut json = Vec::new();
        loop {
            match contents.next_item()? {
                Some(Item::Label) if json.len() < LABEL_MAX_BYTES => json.extend_from_slice(contents.reader.payload()),
                other => {
                    (contents.ahead, contents.label) = (other, serde_json::from_slice(&json).ok());
                    return Ok(contents);
                }
            }
        }
    }

    fn lose(&mut self, error: Error) -> Result<()> {
        let broken = self.last_name.as_ref().filter(|_| std::mem::take(&mut self.is_open));
        if !self.goes_on {
            self.has_failed = true;
            let error = broken.iter().fold(error, |error, name| error.within(name.display()));
            return Err(if self.begun == 0 && self.label.is_none() {
                error.hint("if it is a damaged backup, 'jrestore -a' restores what is sound")
            } else {
                error.hint("-P names what is affected, and -a restores the rest")
            });
        }
        log::error!("{error}");
        if let Some(name) = broken {
            log::error!("lost: {}", name.display());
            self.broken += 1;
        }
        self.damage.get_or_insert(error);
        Ok(())
    }

    fn next_item(&mut self) -> Result<Option<Item>> {
        loop {
            match self.ahead.take().map_or_else(|| self.reader.next_item(), |item| Ok(Some(item))) {
                Err(error) if is_loss(&error) => self.lose(error)?,
                outcome => return outcome.inspect_err(|_| self.has_failed = true),
            }
        }
    }

    /// The next entry, whatever has been read of the last.
    pub(super) fn next_entry(&mut self) -> Result<Option<Entry>> {
        while self.is_open {
            self.next_part()?;
        }
        while let Some(item) = self.next_item()? {
            match item {
                Item::Begin(entry) => {
                    self.missed.extend(Some(self.next_number..entry.number).filter(|missed| !missed.is_empty()));
                    (self.next_number, self.begun) = (entry.number.saturating_add(1), self.begun + 1);
                    (self.last_name, self.is_open) = (Some(entry.name().to_owned()), true);
                    return Ok(Some(*entry));
                }
                Item::Journal { offset } if offset == self.journal_bytes => {
                    let bytes = self.reader.payload();
                    if let Some(journal) = &self.journal {
                        (&journal.file).write_all(bytes).cannot("write", &journal.path)?;
                    }
                    self.journal_bytes += bytes.len() as u64;
                }
                Item::Names { first } => self.name_the_missed(first),
                Item::Trailer(trailer) => self.trailer = Some(trailer),
                // These are the remains of something whose start is lost.
                _ => {}
            }
        }
        Ok(None)
    }

    fn name_the_missed(&mut self, first: u64) {
        // After a hole in the catalogue, its first name may lack its start.
        let unsure = (self.next_named != Some(first) && first > 0).then_some(first);
        if self.next_named != Some(first) {
            self.joined.clear();
        }
        self.joined.extend_from_slice(self.reader.payload());
        let (mut number, mut start) = (first, 0);
        for end in memchr::memchr_iter(0, &self.joined) {
            let is_missed = number >= self.next_number || self.missed.iter().any(|missed| missed.contains(&number));
            if is_missed && unsure != Some(number) {
                log::error!("lost: {}", OsStr::from_bytes(&self.joined[start..end]).display());
                self.named += 1;
            }
            (number, start) = (number.saturating_add(1), end + 1);
        }
        self.joined.drain(..start);
        self.next_named = Some(number).filter(|_| self.joined.len() <= super::names::NAME_MAX_BYTES);
    }

    /// The next item of the open entry. `None` if the entry is lost.
    fn next_of_entry(&mut self) -> Result<Option<Item>> {
        match self.next_item()? {
            Some(item @ (Item::Data { .. } | Item::Record { .. } | Item::End(_))) if self.is_open => Ok(Some(item)),
            other => {
                self.ahead = other;
                self.break_entry().map(|()| None)
            }
        }
    }

    fn break_entry(&mut self) -> Result<()> {
        if self.is_open { self.lose(error!(Damage, "an entry of the backup breaks off")) } else { Ok(()) }
    }

    pub(super) fn next_part(&mut self) -> Result<EntryPart<'_>> {
        Ok(match self.next_of_entry()? {
            Some(Item::Data { offset }) => EntryPart::Data { offset, bytes: self.reader.payload() },
            Some(Item::Record { key, size_bytes, attributes }) if size_bytes == self.reader.payload().len() as u64 => {
                EntryPart::Record { key, value: self.reader.payload(), attributes }
            }
            Some(Item::Record { key, size_bytes, attributes }) => {
                self.joined.clear();
                self.joined.extend_from_slice(self.reader.payload());
                while (self.joined.len() as u64) < size_bytes.min(VALUE_MAX_BYTES as u64)
                    && let Some(Item::Data { .. }) = self.next_of_entry()?
                {
                    self.joined.extend_from_slice(self.reader.payload());
                }
                if self.joined.len() as u64 != size_bytes {
                    return self.break_entry().map(|()| EntryPart::Lost);
                }
                EntryPart::Record { key, value: &self.joined, attributes }
            }
            Some(Item::End(extent)) => {
                self.is_open = false;
                EntryPart::End(extent)
            }
            _ => EntryPart::Lost,
        })
    }

    /// Passes over the entry's contents. `None` if they are not all there.
    pub(super) fn extent(&mut self) -> Result<Option<Extent>> {
        loop {
            match self.next_part()? {
                EntryPart::End(extent) => return Ok(Some(extent)),
                EntryPart::Lost => return Ok(None),
                _ => {}
            }
        }
    }

    pub(super) fn folder(&self) -> &Path {
        self.label.as_ref().map_or(Path::new(""), |label| &label.folder)
    }

    pub(super) fn has_journal(&self) -> bool {
        self.journal_bytes > 0 && self.trailer.is_none_or(|trailer| trailer.journal_bytes == self.journal_bytes)
    }

    /// After the last entry: fails unless all of the backup was there, and says what was not.
    pub(super) fn account(&self, summary: &mut Summary) -> Result<()> {
        (summary.label, summary.stored_bytes) = (self.label.clone(), self.reader.stored_bytes);
        let Some(trailer) = self.trailer else {
            let kind = self.damage.as_ref().map_or(crate::ErrorKind::Damage, Error::kind);
            let extent = match (&self.last_name, self.next_named) {
                (_, Some(_)) => counted(self.broken + self.named, "object") + " before it lost",
                (Some(name), None) => format!("whatever came after {}", name.display()),
                (None, None) => fail!(Damage, "nothing in the input is part of a backup that can be restored"),
            };
            return Err(Error::new(kind, format!("the end of the backup is missing, with {extent}")));
        };
        let missed = trailer.entries.saturating_sub(self.begun);
        let mut losses = Vec::new();
        losses.extend((missed + self.broken > 0).then(|| counted(missed + self.broken, "object")));
        losses.extend((missed > self.named).then(|| format!("the names of {} of them", missed - self.named)));
        losses.extend((trailer.journal_bytes != self.journal_bytes).then(|| "the journal that -W needs".to_owned()));
        match (&self.damage, losses.is_empty()) {
            (None, true) => Ok(()),
            (Some(_), true) => fail!(Damage, "the backup is damaged, but every object in it is whole"),
            (damage, false) => Err(Error::new(
                damage.as_ref().map_or(crate::ErrorKind::Damage, Error::kind),
                format!("the backup has lost {}; the rest is whole", losses.join(" and ")),
            )),
        }
    }
}

/// Checks every checksum of a backup, and shows what `selection` wants of it. It reads on past damage.
pub(crate) fn verify(
    storage: &Storage,
    selection: &Selection,
    starts_anywhere: bool,
    watch: Watch<'_>,
    stop: &Stop,
) -> Result<Summary> {
    let (mut contents, mut summary) = (Contents::start(storage, starts_anywhere, true, stop)?, Summary::default());
    let in_place = Relocation::default();
    let mut unmatched = Unmatched::new(selection, &in_place);
    while let Some(entry) = contents.next_entry()? {
        if let Some(extent) = contents.extent()?
            && unmatched.note(&entry.kind, entry.name(), contents.folder(), true)
        {
            summary.count(&entry.seen(extent));
            watch(&entry.seen(extent))?;
        }
    }
    summary.end = contents.trailer.and_then(|trailer| trailer.end);
    contents.account(&mut summary)?;
    unmatched.check().map(|()| summary)
}
