//! `jfile` on a file of type TJLOG. A key is a change's id, and its value is the change's fields as JSON.

use std::path::Path;

use super::{Action, record_json};
use crate::base::{error, file};
use crate::cli::jloglist::list;
use crate::cli::print::Out;
use crate::replicate::select::entry::Entry;
use crate::replicate::select::fields::Field;
use crate::replicate::stub::Stub;
use crate::site::Site;

pub(super) fn run(site: &Site, path: &Path, stub: &Stub, action: &Action) -> anyhow::Result<()> {
    let (words, fields, out) = (stub.words(), Field::list("ALL")?, &mut Out::new());
    let value = |entry: &Entry<'_>| serde_json::Value::from(Field::to_json(&fields, entry)).to_string().into_bytes();
    match action {
        Action::Keys { null, .. } => {
            list(site, &words, out, |entry, out| out.raw((entry.id() + if *null { "\0" } else { "\n" }).as_bytes()))
        }
        Action::Dump(_) => {
            list(site, &words, out, |entry, out| out.json(&record_json(entry.id().as_bytes(), Some(&value(entry)))))
        }
        Action::Read(record) => {
            let mut is_found = false;
            list(site, &words, out, |entry, out| {
                let is_wanted = *entry.id() == record.key;
                is_found |= is_wanted;
                if is_wanted { out.raw(&value(entry)) } else { Ok(()) }
            })?;
            if is_found {
                Ok(())
            } else {
                Err(error!(NotFound, "{} has no record '{}'", path.display(), record.key.display()).into())
            }
        }
        Action::Drop(_) => Ok(file::remove_if_present(path)?),
        _ => Err(error!(Usage, "{} shows the journal, and cannot be written", path.display()).into()),
    }
}
