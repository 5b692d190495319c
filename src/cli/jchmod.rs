//! `jchmod`.

use std::ffi::OsString;

use super::print::Out;
use crate::base::error;
use crate::records::RecordFile;
use crate::site::Site;

/// Show or change whether record files are logged and backed up
#[derive(clap::Parser)]
#[command(name = "jchmod", override_usage = "jchmod [OPTIONS] [+L|-L] [+B|-B] FILE...")]
pub struct Arguments {
    /// Print a JSON object for each file
    #[arg(long)]
    json: bool,
    /// Turn logging off. +L turns it on
    #[arg(short = 'L', long, conflicts_with = "log")]
    no_log: bool,
    /// Turn logging on, as +L does
    #[arg(long)]
    log: bool,
    /// Keep the files out of backups. +B lets them in
    #[arg(short = 'B', long, conflicts_with = "backup")]
    no_backup: bool,
    /// Let the files into backups, as +B does
    #[arg(long)]
    backup: bool,
    /// The record files
    #[arg(value_name = "FILE", required = true)]
    words: Vec<OsString>,
}

impl super::Command for Arguments {
    const HELP: &str = include_str!("help/jchmod.txt");

    fn run(self, site: &Site) -> anyhow::Result<()> {
        let is_flag = |word: &&OsString| ["+L", "+B", "+LB", "+BL"].iter().any(|flag| *word == flag);
        let (flags, paths): (Vec<_>, Vec<_>) = self.words.iter().partition(is_flag);
        let setting = |letter: u8, on: bool, off: bool| match (
            on || flags.iter().any(|flag| flag.as_encoded_bytes().contains(&letter)),
            off,
        ) {
            (true, true) => Err(error!(Usage, "+{0} and -{0} contradict each other", char::from(letter))),
            (on, off) => Ok((on || off).then_some(on)),
        };
        let (is_logged, is_backed_up) =
            (setting(b'L', self.log, self.no_log)?, setting(b'B', self.backup, self.no_backup)?);
        if let Some(word) = paths.iter().find(|word| word.as_encoded_bytes().starts_with(b"+")) {
            return Err(
                error!(Usage, "'{}' is neither +L nor +B; start a file of that name with ./", word.display()).into()
            );
        }
        if paths.is_empty() {
            return Err(error!(Usage, "name at least one record file").into());
        }
        let (mut session, mut out) = (site.session_until(&super::stop_on_signals()?)?, Out::new());
        for path in paths {
            let (file, is_change) = (RecordFile::at(path)?, is_logged.or(is_backed_up).is_some());
            if is_change {
                session.set_flags(&file, is_logged, is_backed_up)?;
            }
            let spec = session.snapshot(&file)?.spec().clone();
            let word = |is_on| if is_on { "on" } else { "off" };
            if self.json {
                out.json(&serde_json::json!({ "path": file.path().to_string_lossy(), "log": spec.is_logged, "backup": spec.is_backed_up }))?;
            } else if !is_change {
                out.line(format_args!(
                    "{}: logging {}, backup {}",
                    file.path().display(),
                    word(spec.is_logged),
                    word(spec.is_backed_up)
                ))?;
            }
        }
        session.close()?;
        Ok(out.flush()?)
    }
}
