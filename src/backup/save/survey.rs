//! What a listed name stands for, and whether it belongs in the backup.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

use foldhash::HashSet;

use super::Saving;
use crate::backup::image::is_companion;
use crate::backup::stage::DRAFT_PREFIX;
use crate::base::os::file::{folder_of, with_suffix};
use crate::base::stored::path_key;
use crate::base::{Error, IoContext, Result, file};
use crate::journal::{CONFIG_FOLDER, Journal, KEY_FILE, LogsetNumber};
use crate::records::files::DIRECTORY_HEAD;
use crate::site::Site;

/// The folders of a journal's own state. Putting back an old copy of them would ruin the journal.
const STATE_FOLDERS: [&str; 4] = [CONFIG_FOLDER, "files", "mirrors", "received"];

const GROUPS_STATE: &str = "databases/.state";

pub(super) struct Object {
    /// What it is saved as.
    pub(super) name: PathBuf,
    /// Its absolute path, with no symbolic link before its last part.
    pub(super) source: PathBuf,
    pub(super) found: Metadata,
}

/// The folder of the last name.
#[derive(Default)]
struct Parent {
    listed: PathBuf,
    resolved: PathBuf,
    is_record_file: bool,
    is_state: bool,
}

pub(super) struct Survey {
    parent: Parent,
    state_folders: Vec<PathBuf>,
    /// Keys, logsets and the backup itself, by device and inode.
    barred: HashSet<(u64, u64)>,
    /// The volumes that are yet to be written.
    drafts: Vec<PathBuf>,
    /// A hash of the path of each object so far.
    seen: HashSet<[u64; 2]>,
    folders: Vec<PathBuf>,
    /// The keys of the folders in which something was listed.
    entered: HashSet<u64>,
    has_met_state: bool,
}

/// Two paths never share one by chance.
fn fingerprint(path: &Path) -> [u64; 2] {
    [0, 1].map(|seed| twox_hash::XxHash3_64::oneshot_with_seed(seed, path.as_os_str().as_encoded_bytes()))
}

impl Survey {
    pub(super) fn new(site: &Site, journal: Option<&Journal>, options: &Saving) -> Result<Self> {
        let devices = options
            .storage
            .iter()
            .flat_map(|storage| &storage.media.devices)
            .filter(|device| !device.exists() || device.is_file());
        let devices: Vec<_> = devices.filter_map(|device| file::resolve(device).ok()).collect();
        let mut barred =
            [&options.secrets[..], &devices, &[site.config_path(KEY_FILE), site.home().join(GROUPS_STATE)]].concat();
        if options.storage.as_ref().is_some_and(|storage| storage.media.devices.is_empty()) {
            barred.push("/proc/self/fd/1".into());
        }
        let mut state_folders = Vec::new();
        if let Some((journal, Ok(control))) = journal.map(|journal| (journal, journal.control())) {
            barred.extend(LogsetNumber::all().flat_map(|number| journal.stripe_paths(&control, number)));
            let folder = file::resolve(journal.folder())?;
            state_folders = STATE_FOLDERS.map(|name| folder.join(name)).into();
        }
        let barred = barred.iter().filter_map(|path| path.metadata().ok().filter(Metadata::is_file));
        Ok(Self {
            parent: Parent::default(),
            state_folders,
            barred: barred.map(|found| (found.dev(), found.ino())).collect(),
            drafts: devices.iter().map(|device| with_suffix(device, ".partial")).collect(),
            seen: HashSet::default(),
            folders: Vec::new(),
            entered: HashSet::default(),
            has_met_state: false,
        })
    }

    fn enter(&mut self, listed: &Path) -> Result<()> {
        if self.parent.listed.as_os_str() != listed.as_os_str() {
            let resolved = file::resolve(listed)?;
            self.entered.insert(path_key(&resolved));
            let is_record_file = resolved.join(DIRECTORY_HEAD).is_file();
            let is_state = self.state_folders.iter().any(|folder| resolved.starts_with(folder));
            self.parent = Parent { listed: listed.to_owned(), resolved, is_record_file, is_state };
        }
        Ok(())
    }

    /// What to save for a name, if anything. It tells `source` where the name leads, even if nothing is there.
    pub(super) fn look(&mut self, listed: &Path, source: &mut Option<PathBuf>) -> Result<Option<Object>> {
        let bytes = listed.as_os_str().as_encoded_bytes();
        let last = listed.file_name().filter(|last| bytes.ends_with(last.as_encoded_bytes()));
        // A name such as `link/` or `..` can only mean a folder.
        let Some(last) = last else {
            let resolved = source.insert(file::resolve(listed)?).clone();
            return self.admit(listed, resolved, listed.metadata().cannot("read", listed)?);
        };
        self.enter(folder_of(listed))?;
        let source = source.insert(self.parent.resolved.join(last));
        let is_draft =
            last.as_encoded_bytes().starts_with(DRAFT_PREFIX.as_bytes()) || bytes.ends_with(b".rollforward-new");
        if self.parent.is_state {
            if !std::mem::replace(&mut self.has_met_state, true) {
                log::info!("the site's key and the state of its journal are left out, such as {}", listed.display());
            }
            return Ok(None);
        }
        if is_draft || self.drafts.iter().any(|draft| draft.as_os_str() == source.as_os_str()) {
            return Ok(None);
        }
        let found = source.symlink_metadata();
        if self.parent.is_record_file && found.as_ref().map_or(true, Metadata::is_file) {
            // A record stands for its directory file, which is saved whole.
            let folder = self.parent.resolved.clone();
            let found = folder.metadata().cannot("read", &folder)?;
            return self.admit(folder_of(listed), folder, found);
        }
        if found.as_ref().map_or(true, Metadata::is_file) && is_companion(source) {
            return Ok(None);
        }
        let has_margin = bytes.trim_ascii() != bytes;
        let explain = |error: Error| {
            if has_margin { error.hint("the space at its start or end counts as part of the name") } else { error }
        };
        self.admit(listed, source.clone(), found.cannot("read", listed).map_err(explain)?)
    }

    fn admit(&mut self, listed: &Path, source: PathBuf, found: Metadata) -> Result<Option<Object>> {
        if !self.seen.insert(fingerprint(&source)) {
            return Ok(None);
        }
        let is_key = source.file_name() == Some(KEY_FILE.as_ref()) && folder_of(&source).ends_with(CONFIG_FOLDER);
        if is_key || self.barred.contains(&(found.dev(), found.ino())) {
            log::info!("{} is a key, a part of the running site or this backup, and is left out", listed.display());
            return Ok(None);
        }
        if found.is_dir() {
            self.folders.push(source.clone());
        }
        let name: PathBuf = listed.components().filter(|part| *part != Component::CurDir).collect();
        let name = match () {
            () if name.components().any(|part| part == Component::ParentDir) => source.clone(),
            () if name.as_os_str().is_empty() => ".".into(),
            () => name,
        };
        Ok(Some(Object { name, source, found }))
    }

    /// Someone who lists a folder may well think that this saves what is in it.
    pub(super) fn warn_of_bare_folders(&self) {
        let mut bare = self.folders.iter().filter(|folder| {
            !self.entered.contains(&path_key(folder))
                && !folder.join(DIRECTORY_HEAD).is_file()
                && folder.read_dir().is_ok_and(|mut entries| entries.next().is_some())
        });
        if let Some(first) = bare.next() {
            let others =
                Some(bare.count()).filter(|&count| count > 0).map(|count| format!(" or {count} other folders"));
            log::warn!(
                "nothing in {}{} was listed, so nothing in it is saved; use find, or -r",
                first.display(),
                others.unwrap_or_default()
            );
        }
    }
}
