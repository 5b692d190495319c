//! Finding the programs that an operator names to be run later, so that a mistake shows at once.

use std::path::{Path, PathBuf};

use crate::base::{IoContext, Result, error, file};
use crate::journal::admin_log::split_command;

fn is_program(path: &Path) -> bool {
    path.is_file() && rustix::fs::access(path, rustix::fs::Access::EXEC_OK).is_ok()
}

/// The absolute path of a program, which a bare name finds on the PATH too.
pub(super) fn find_program(name: &Path) -> Result<PathBuf> {
    let folders = std::env::var_os("PATH").filter(|_| name.components().count() == 1).unwrap_or_default();
    let found = std::iter::once(name.to_owned())
        .chain(std::env::split_paths(&folders).map(|folder| folder.join(name)))
        .find(|path| is_program(path));
    std::path::absolute(found.ok_or_else(|| {
        error!(Usage, "{} is not a program that can be run; check its path and its x permission", name.display())
    })?)
    .cannot("resolve", name)
}

/// The command with its program made absolute, since it will run from other folders.
pub(super) fn anchored(line: &str) -> Result<String> {
    let mut words = split_command(line)?;
    let is_on_path = !words[0].contains('/') && !is_program(words[0].as_ref());
    if is_on_path || words[0].starts_with('/') {
        return find_program(words[0].as_ref()).map(|_| line.to_owned());
    }
    words[0] = file::resolve(&find_program(words[0].as_ref())?)?.to_string_lossy().into_owned();
    shlex::try_join(words.iter().map(String::as_str)).map_err(|cause| error!(Usage, "{cause}"))
}
