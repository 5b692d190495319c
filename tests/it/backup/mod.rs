//! `jbackup`, `jrestore` and the scripts around them.

mod damage;
mod online;
mod parts;
mod scripts;
mod trees;

use crate::harness::Scratch;

/// Prints all that there is to know of each thing in a tree, but its access time.
const DESCRIBE: &str = r#"
import hashlib, os, stat, sys
os.chdir(sys.argv[1])
first_names = {}
def describe(path):
    found = os.lstat(path)
    facts = [path, oct(found.st_mode), found.st_uid, found.st_gid, found.st_mtime_ns, found.st_rdev]
    facts.append(sorted((key, os.getxattr(path, key, follow_symlinks=False)) for key in os.listxattr(path, follow_symlinks=False)))
    facts.append(first_names.setdefault(found.st_ino, path))
    if stat.S_ISLNK(found.st_mode):
        facts.append(os.readlink(path))
    if stat.S_ISREG(found.st_mode):
        with open(path, "rb") as file:
            facts += [found.st_size, found.st_size < 1 << 30 and hashlib.sha1(file.read()).hexdigest()]
    print(facts)
    if stat.S_ISDIR(found.st_mode):
        for name in sorted(os.listdir(path)):
            describe(os.path.join(path, name))
describe(b".")
"#;

#[track_caller]
fn assert_same_tree(scratch: &Scratch, copy: &str, original: &str) {
    scratch.write("describe.py", DESCRIBE);
    scratch.ok(&format!("python3 describe.py {copy} >copy.txt; python3 describe.py {original} | diff - copy.txt >&2"));
}

#[track_caller]
fn assert_no_drafts(scratch: &Scratch) {
    assert_eq!(
        scratch.ok("find . -name '.rollforward-restore-*' -o -name '*.partial' -o -name '*.rollforward-new' "),
        ""
    );
}

fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}
