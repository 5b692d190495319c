//! The messages that an exit can have logged: set 5 of `NBEXPSQL.CAT`.

use std::path::Path;

use foldhash::HashMap;

use crate::base::text::Lines;
use crate::base::{Result, error};
use crate::site::Site;

const FILE: &str = "NBEXPSQL.CAT";
const SET: u32 = 5;
const LINE_MAX_BYTES: usize = 4096;

#[derive(Default)]
pub(super) struct Catalogue(HashMap<i32, String>);

impl Catalogue {
    /// Reads the one beside the exit, or else in `config/` or the site's home. There need be none.
    pub(super) fn find(site: &Site, exit: &Path) -> Result<Self> {
        let places = [exit.with_file_name(FILE), site.config_path(FILE), site.home().join(FILE)];
        let Some(path) = places.iter().find(|path| path.exists()) else { return Ok(Self::default()) };
        let (mut lines, mut messages, mut set) = (Lines::open(path, LINE_MAX_BYTES)?, HashMap::default(), None);
        while let Some(line) = lines.next_line()? {
            let line = String::from_utf8(line)
                .map_err(|_| lines.locate(error!(Usage, "it is not UTF-8; save the file as that")))?;
            let (word, text) = line.trim().split_once(char::is_whitespace).unwrap_or((line.trim(), ""));
            match word.parse() {
                Ok(number) if set.is_none_or(|set| set == Some(SET)) => {
                    drop(messages.insert(number, text.trim().to_owned()))
                }
                Ok(_) => {}
                Err(_) if word.eq_ignore_ascii_case("$set") => {
                    set = Some(text.split_whitespace().next().and_then(|set| set.parse().ok()))
                }
                Err(_) if word.starts_with(['$', '#']) => {}
                Err(_) => {
                    return Err(lines
                        .locate(error!(Usage, "write '$SET {SET}', and then a number and its message on each line")));
                }
            }
        }
        Ok(Self(messages))
    }

    /// The two numbers take the place of the first two exclamation marks.
    pub(super) fn message(&self, status: i32, [first, second]: [i32; 2]) -> String {
        match self.0.get(&status) {
            Some(text) => text.replacen('!', &first.to_string(), 1).replacen('!', &second.to_string(), 1),
            None => format!("user exit message {status} ({first}, {second}), which {FILE} does not have"),
        }
    }
}
