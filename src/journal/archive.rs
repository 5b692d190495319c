//! The archive: one compressed stream for each sealed segment, in a folder for each history.

use std::path::{Path, PathBuf};

use super::Journal;
use super::control::{Control, Cursor, Segment};
use super::reader::LivePart;
use super::stream::{Ending, Event, Preamble, StreamReader, StreamWriter};
use crate::change::{HistoryId, Seq};
use crate::error::{IoContext, Result, error, fail};
use crate::os::file::{self, NamedFile, PRIVATE_FOLDER};
use crate::os::lock::Mode;
use crate::stored::HEADER_BYTES;

const EXTENSION: &str = "jlog";
/// Held by the one process that is copying logsets.
const LOCK_FILE: &str = "archive.lock";

/// The archive of one history.
#[derive(Clone, Debug)]
pub(crate) struct Archive {
    pub(crate) folder: PathBuf,
}

#[derive(Clone, Debug)]
pub(crate) struct ArchiveFile {
    pub(crate) path: PathBuf,
    pub(crate) first: Seq,
    pub(crate) last: Seq,
}

impl ArchiveFile {
    fn named(path: PathBuf) -> Option<Self> {
        let (first, last) = path.file_name()?.to_str()?.strip_suffix(EXTENSION)?.strip_suffix('.')?.split_once('-')?;
        Some(Self { first: Seq(first.parse().ok()?), last: Seq(last.parse().ok()?), path })
    }

    pub(super) fn preamble(&self) -> Result<Preamble> {
        let mut header = [0; HEADER_BYTES];
        NamedFile::read_only(&self.path)?.read_padded_at(&mut header, 0)?;
        Preamble::decode(&header).map_err(|error| error.within(self.path.display()))
    }

    pub(super) fn open(&self, spool_folder: &Path) -> Result<StreamReader> {
        let file = NamedFile::read_only(&self.path)?.file;
        StreamReader::open(Box::new(file), self.path.display().to_string(), spool_folder, || Ok(()))
    }
}

impl Archive {
    /// The archive that an operator means by `location`: a history's own folder, or the folder above it.
    pub(crate) fn at(location: &Path, preferred: Option<HistoryId>) -> Result<Self> {
        std::fs::read_dir(location).cannot("read the archive", location)?;
        let history_of =
            |path: &Path| path.file_name()?.to_str().filter(|name| name.len() == 32)?.parse::<HistoryId>().ok();
        let mut folders = file::list_folder(location)?;
        folders.retain(|path| history_of(path).is_some());
        let folder = match (&folders[..], folders.iter().find(|path| history_of(path) == preferred)) {
            ([], _) => location,
            ([folder], _) | (_, Some(folder)) => folder,
            _ => fail!(Usage, "{} holds {} histories; name the folder of one", location.display(), folders.len()),
        };
        Ok(Self { folder: folder.to_owned() })
    }

    /// The files, in order.
    pub(crate) fn files(&self) -> Result<Vec<ArchiveFile>> {
        Ok(file::list_folder(&self.folder)?.into_iter().filter_map(ArchiveFile::named).collect())
    }
}

impl Journal {
    pub(crate) fn archive_folder(&self, control: &Control) -> PathBuf {
        self.folder().join(&control.archive.0)
    }

    pub(crate) fn archive(&self, control: &Control) -> Archive {
        Archive { folder: self.archive_folder(control).join(control.history.to_string()) }
    }

    /// Copies every sealed segment that is not yet in the archive, eldest first.
    pub(crate) fn archive_completed(&self) -> Result<()> {
        let lock = NamedFile::open_or_create(&self.config_path(LOCK_FILE))?;
        lock.lock(0, Mode::Exclusive)?;
        let control = self.control()?;
        for (number, segment) in control.segments() {
            let Some(end) = segment.end.filter(|_| !segment.archived) else { continue };
            if let Err(error) = self.copy_segment(&control, segment, end) {
                let error = error.within(format_args!("logset {number} cannot be archived"));
                self.state().set_alarm(&error.to_string());
                return Err(error);
            }
            self.lock()?.update(|control| {
                let held = control.logset_mut(number).segment.as_mut().filter(|held| *held == segment);
                held.into_iter().for_each(|held| held.archived = true);
                Ok(())
            })?;
            self.state().set_alarm("");
        }
        Ok(())
    }

    fn copy_segment(&self, control: &Control, segment: &Segment, end: Cursor) -> Result<()> {
        // The archive's own folder is never made here: its absence may mean that a disk is not mounted.
        let root = self.archive_folder(control);
        std::fs::read_dir(&root).cannot("use the archive folder", &root)?;
        let folder = self.archive(control).folder;
        file::create_folder(&folder, PRIVATE_FOLDER)?;
        let (first, last) = (segment.start.seq.next(), end.seq);
        let path = folder.join(format!("{:020}-{:020}.{EXTENSION}", first.0, last.0));
        let draft = NamedFile::create_afresh(&folder.join("incoming"))?;
        let outcome = self.write_copy(control, segment, end, &draft).and_then(|()| {
            if file::rename_if_absent(&draft.path, &path)? {
                return Ok(());
            }
            let mut earlier = ArchiveFile { path: path.clone(), first, last }.open(self.folder())?;
            while earlier.advance()? == Event::Transaction {}
            if earlier.position() != end.position(segment.history) {
                return Err(error!(Fork, "{} exists and holds other transactions", path.display()));
            }
            file::sync_name(&path)
        });
        outcome.and(file::remove_if_present(&draft.path))
    }

    fn write_copy(&self, control: &Control, segment: &Segment, end: Cursor, draft: &NamedFile) -> Result<()> {
        let mut position = segment.start.position(segment.history);
        let preamble = Preamble { start: position, following: false, compressed: true, times: segment.times(end) };
        let mut part = LivePart::new(self.open_stripes(control, end.generation)?, segment.start, self.folder());
        let mut output = StreamWriter::new(&draft.file, &preamble).cannot("write", &draft.path)?;
        while part.next(&mut position)? {
            output.write(&part.transaction()).cannot("write", &draft.path)?;
        }
        output.finish(Ending::Complete).cannot("write", &draft.path)?;
        draft.sync()
    }
}
