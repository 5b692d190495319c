//! Where archive files are kept: whole files, by name, that are never changed once they are there.

use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::error::{IoContext, Result};
use crate::os::file::{self, NamedFile, PRIVATE_FOLDER};

pub(crate) type Fill<'a> = &'a mut dyn FnMut(&mut dyn Write) -> Result<()>;

/// Names are relative, with `/` between folders.
pub(crate) trait Shelf: Send + Sync {
    /// Where a name is, for a message.
    fn locate(&self, name: &str) -> String;
    /// The files and folders in a folder, in order. It fails if the shelf itself is not there.
    fn list(&self, folder: &str) -> Result<Vec<String>>;
    fn open(&self, name: &str) -> Result<Box<dyn Read + Send>>;
    /// Stores a file durably and whole, unless the name is taken. Says whether it did.
    fn put(&self, name: &str, fill: Fill<'_>) -> Result<bool>;
    fn remove(&self, name: &str) -> Result<()>;
    /// Whether others can read it, so that what is put there must be encrypted.
    fn is_remote(&self) -> bool {
        false
    }
}

pub(crate) fn is_url(location: &Path) -> bool {
    location
        .to_string_lossy()
        .split_once("://")
        .is_some_and(|(scheme, _)| scheme.bytes().all(|byte| byte.is_ascii_alphanumeric()))
}

pub(crate) fn at(location: &Path) -> Result<Arc<dyn Shelf>> {
    if is_url(location) {
        crate::remote::shelf(&location.to_string_lossy())
    } else {
        Ok(Arc::new(Folder(location.to_owned())))
    }
}

/// Its own folder is never made here: its absence may mean that a disk is not mounted.
struct Folder(PathBuf);

impl Folder {
    fn check(&self) -> Result<()> {
        std::fs::read_dir(&self.0).map(drop).cannot("use the archive folder", &self.0)
    }
}

impl Shelf for Folder {
    fn locate(&self, name: &str) -> String {
        self.0.join(name).components().collect::<PathBuf>().display().to_string()
    }

    fn list(&self, folder: &str) -> Result<Vec<String>> {
        self.check()?;
        Ok(file::list_folder(&self.0.join(folder))?
            .iter()
            .filter_map(|path| Some(path.file_name()?.to_str()?.to_owned()))
            .collect())
    }

    fn open(&self, name: &str) -> Result<Box<dyn Read + Send>> {
        Ok(Box::new(NamedFile::read_only(&self.0.join(name))?.file))
    }

    fn put(&self, name: &str, fill: Fill<'_>) -> Result<bool> {
        let path = self.0.join(name);
        self.check()?;
        file::create_folder(file::folder_of(&path), PRIVATE_FOLDER)?;
        let draft = NamedFile::open_or_create(&path.with_file_name("incoming"))?;
        draft.lock(0, crate::os::lock::Mode::Exclusive)?;
        if !draft.is_in_place() {
            return self.put(name, fill);
        }
        let stored = draft.set_size(0).and_then(|()| fill(&mut &draft.file)).and_then(|()| draft.sync());
        let outcome = stored.and_then(|()| file::rename_if_absent(&draft.path, &path));
        if draft.is_in_place() {
            file::remove_if_present(&draft.path)?;
            file::sync_name(&path)?;
        }
        outcome
    }

    fn remove(&self, name: &str) -> Result<()> {
        file::remove_if_present(&self.0.join(name)).and_then(|()| file::sync_name(&self.0.join(name)))
    }
}
