//! Which entries are restored, and where to.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use regex::bytes::Regex;

use super::item::Kind;
use crate::error::{IoContext, Result, fail};
use crate::os::file;
use crate::transfer::rename::Renames;

/// Whatever any of the patterns matches is wanted. With none, everything is.
#[derive(Clone, Debug, Default)]
pub(crate) struct Selection {
    /// With all that is in them.
    pub(crate) folders: Vec<Regex>,
    /// Record files and databases.
    pub(crate) stores: Vec<Regex>,
    pub(crate) links: Vec<Regex>,
    pub(crate) others: Vec<Regex>,
    /// Plain files and databases.
    pub(crate) files: Vec<Regex>,
    /// Only these records of the record files.
    pub(crate) keys: Vec<Regex>,
    /// Only these tables of the databases.
    pub(crate) tables: Vec<String>,
}

impl Selection {
    fn has_patterns(&self) -> bool {
        [&self.folders, &self.stores, &self.links, &self.others, &self.files].iter().any(|list| !list.is_empty())
    }

    pub(super) fn is_everything(&self) -> bool {
        !self.has_patterns() && self.keys.is_empty() && self.tables.is_empty()
    }

    /// A relative name is tried as it is, and as a path from `folder`.
    pub(super) fn wants(&self, kind: &Kind, name: &Path, folder: &Path) -> bool {
        if !self.has_patterns() {
            return match kind {
                Kind::Records { .. } if !self.keys.is_empty() => true,
                Kind::Database if !self.tables.is_empty() => true,
                _ => self.is_everything(),
            };
        }
        let absolute = folder.join(name);
        let is_match =
            |list: &[Regex], path: &Path| list.iter().any(|pattern| pattern.is_match(path.as_os_str().as_bytes()));
        let is_named = |list: &[Regex]| is_match(list, name) || is_match(list, &absolute);
        let is_under = |path: &Path| path.ancestors().skip(1).any(|above| is_match(&self.folders, above));
        is_under(name)
            || is_under(&absolute)
            || match kind {
                Kind::Folder => is_named(&self.folders),
                Kind::File => is_named(&self.files),
                Kind::Symlink(_) => is_named(&self.links),
                Kind::HardLink(_) => is_named(&self.links) || is_named(&self.files),
                Kind::Special { .. } => is_named(&self.others),
                Kind::Records { .. } => is_named(&self.stores) || is_named(&self.folders),
                Kind::Database => is_named(&self.stores) || is_named(&self.files),
            }
    }

    pub(super) fn wants_key(&self, key: &[u8]) -> bool {
        self.keys.is_empty() || self.keys.iter().any(|pattern| pattern.is_match(key))
    }

    pub(super) fn check_matched(&self, matches: u64) -> Result<()> {
        if matches == 0 && !self.is_everything() {
            fail!(NotFound, "nothing in the backup matches the selection; 'jrestore -P' lists what it holds");
        }
        Ok(())
    }
}

#[derive(Clone, Debug)]
struct Rule {
    /// As typed, and as an absolute path.
    from: [PathBuf; 2],
    to: PathBuf,
    /// With no symbolic link in it.
    root: PathBuf,
}

/// Other places for what was saved at or under some paths. With any rule, nothing else is restored.
#[derive(Clone, Debug, Default)]
pub(crate) struct Relocation(Vec<Rule>);

fn plain(path: &Path) -> PathBuf {
    path.components().filter(|part| *part != Component::CurDir).collect()
}

impl Relocation {
    /// Adds a rule written `OLD NEW`. Paths with spaces are quoted, unless the space before a `/` tells them apart.
    pub(crate) fn add(&mut self, rule: &OsStr) -> Result<()> {
        let bytes = rule.as_bytes().trim_ascii();
        let words: Vec<_> = bytes.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect();
        let is_quoted = words.iter().any(|word| word.starts_with(b"\"") || word.starts_with(b"'"));
        let divides: Vec<_> = memchr::memmem::find_iter(bytes, b" /").collect();
        let quoted = shlex::bytes::split(bytes).unwrap_or_default();
        let (from, to) = match (&words[..], &quoted[..], &divides[..]) {
            (&[from, to], ..) if !is_quoted => (from, to),
            (_, [from, to], _) => (&from[..], &to[..]),
            (_, _, &[at]) if !is_quoted => (bytes[..at].trim_ascii(), &bytes[at + 1..]),
            _ => fail!(Usage, "'{}' is not two paths; write -c '/old/path /new/path'", rule.display()),
        };
        self.add_pair(OsStr::from_bytes(from).as_ref(), OsStr::from_bytes(to).as_ref())
    }

    pub(crate) fn add_pair(&mut self, from: &Path, to: &Path) -> Result<()> {
        let from = [plain(from), std::path::absolute(from).cannot("resolve", from)?];
        if self.0.iter().any(|other| other.from[1] == from[1]) {
            fail!(Usage, "{} is relocated in two ways", from[1].display());
        }
        self.0.push(Rule { from, to: to.to_owned(), root: file::resolve(to)? });
        Ok(())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Where a name goes, if anywhere. A relative one was saved from `folder`.
    pub(super) fn apply(&self, name: &Path, folder: &Path) -> Result<Option<PathBuf>> {
        if name.as_os_str().is_empty() || name.components().any(|part| part == Component::ParentDir) {
            fail!(Damage, "the backup names '{}', which could lead anywhere", name.display());
        }
        if self.is_empty() {
            return std::path::absolute(name).cannot("resolve", name).map(Some);
        }
        let (name, absolute) = (plain(name), folder.join(plain(name)));
        let rests = self.0.iter().filter_map(|rule| {
            let tries = [(&name, &rule.from[0]), (&absolute, &rule.from[1])];
            let rest = tries
                .into_iter()
                .find_map(|(path, from)| path.strip_prefix(from).ok().filter(|rest| rest.is_relative()));
            Some((rule, rest?))
        });
        let best = rests.min_by_key(|(_, rest)| rest.as_os_str().len());
        Ok(best.map(|(rule, rest)| rule.root.components().chain(rest.components()).collect()))
    }

    /// The same rules, as a transfer would be given them.
    pub(super) fn renames(&self) -> Result<Renames> {
        let mut renames = Renames::default();
        self.0.iter().try_for_each(|rule| renames.add_pair(&rule.from[1], &rule.to)).map(|()| renames)
    }
}
