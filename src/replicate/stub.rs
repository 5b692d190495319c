//! A file of type TJLOG: an input spec under a name, through which the journal reads like a record file.

use std::ffi::OsString;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::input::Input;
use super::spec::Spec;
use crate::base::stored::Document;
use crate::base::{NamedFile, Result, fail};
use crate::site::Site;

#[derive(Serialize, Deserialize)]
pub(crate) struct Stub {
    words: Vec<String>,
}

impl Document for Stub {
    const KIND: &str = "tjlog";
}

impl Stub {
    pub(crate) fn create(path: &Path, mut words: Vec<String>, site: &Site) -> Result<()> {
        let has = |words: &[String], word: &str| words.iter().any(|given| given.to_ascii_lowercase().starts_with(word));
        if has(&words, "key=") {
            fail!(Usage, "key= would be stored in the file; use keyfile=");
        }
        if !has(&words, "set=") {
            words.insert(0, "set=current".to_owned());
        }
        let stub = Self { words };
        Input::parse(Spec::parse(&stub.words())?, None, site)?;
        if path.symlink_metadata().is_ok() {
            fail!(Failed, "{} exists already", path.display());
        }
        stub.save(path)
    }

    /// `None` for any other kind of file.
    pub(crate) fn at(path: &Path) -> Result<Option<Self>> {
        let (opening, mut found) = (b"rollforward tjlog ", [0; 18]);
        let is_read = path.is_file() && NamedFile::read_only(path).and_then(|file| file.read_at(&mut found, 0)).is_ok();
        if is_read && found == *opening { Self::load(path) } else { Ok(None) }
    }

    pub(crate) fn words(&self) -> Vec<OsString> {
        self.words.iter().map(OsString::from).collect()
    }
}
