//! Power cuts and failing calls for the real binaries, through `tests/shim.c`.
//!
//! The shim keeps each file and folder as of its last sync. A crash image takes each name, each size and each
//! 512-byte sector either from there or from the present.

use std::collections::BTreeMap;
use std::os::unix::fs::{DirEntryExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use tempfile::TempDir;

use crate::harness::{Scratch, project};

static SHIM: LazyLock<PathBuf> = LazyLock::new(|| {
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join("shim.so");
    let draft = path.with_extension(std::process::id().to_string());
    let mut compile = std::process::Command::new("cc");
    compile.args(["-shared", "-fPIC", "-O1", "-o"]).arg(&draft).arg(project().join("tests/shim.c"));
    assert!(compile.status().unwrap().success());
    std::fs::rename(draft, &path).unwrap();
    path
});

/// While this lives, every line of the scratch folder runs under the shim.
pub struct Faults<'a> {
    scratch: &'a Scratch,
    state: TempDir,
    /// The sync at which the power goes.
    cut: u64,
}

impl<'a> Faults<'a> {
    pub fn new(scratch: &'a Scratch) -> Self {
        let faults = Self { scratch, state: tempfile::tempdir().unwrap(), cut: u64::MAX };
        faults.set("LD_PRELOAD", SHIM.display());
        faults.set("SHIM_ROOT", scratch.root.display());
        faults.set("SHIM_STATE", faults.state.path().display());
        faults
    }

    /// Takes all that is there now as durable. The power goes at the given sync from now, counting from 1.
    pub fn with_power_cut(scratch: &'a Scratch, at_sync: u64) -> Self {
        let mut faults = Self::new(scratch);
        faults.cut = at_sync + 1;
        faults.set("SHIM_CUT", faults.cut);
        scratch.ok("sync -f .");
        faults
    }

    pub fn set(&self, name: &str, value: impl ToString) {
        self.scratch.variables.lock().unwrap().push((name.to_owned(), value.to_string()));
    }

    /// How many "syncs" or "calls" there have been.
    pub fn count(&self, kind: &str) -> u64 {
        self.state.path().join(format!("{kind}.0")).metadata().map_or(0, |found| found.len())
    }

    pub fn is_cut(&self) -> bool {
        self.count("syncs") >= self.cut
    }

    /// Replaces the scratch folder with what the disk might hold now. No process may be using it.
    pub fn crash(self, random: &mut fastrand::Rng) {
        let (image, root) = (tempfile::tempdir().unwrap(), &self.scratch.root);
        let share = [0.0, 0.1, 0.5, 0.9, 0.99][random.usize(..5)];
        self.rebuild(root, root.metadata().unwrap().ino(), image.path(), &mut || random.f64() < share);
        std::fs::remove_dir_all(root).unwrap();
        std::fs::rename(image.keep(), root).unwrap();
    }

    fn saved(&self, kind: &str, inode: u64) -> Option<Vec<u8>> {
        std::fs::read(self.state.path().join(format!("{kind}.{inode}"))).ok()
    }

    fn rebuild(&self, folder: &Path, inode: u64, image: &Path, is_written: &mut impl FnMut() -> bool) {
        let mut names = BTreeMap::<String, [Option<(bool, u64)>; 2]>::new();
        for line in String::from_utf8(self.saved("names", inode).unwrap_or_default()).unwrap().lines() {
            let [kind, inode, name] = line.splitn(3, ' ').collect::<Vec<_>>()[..] else { panic!("{line}") };
            names.entry(name.to_owned()).or_default()[0] = Some((kind == "d", inode.parse().unwrap()));
        }
        for entry in std::fs::read_dir(folder).into_iter().flatten().map(Result::unwrap) {
            let kind = entry.file_type().unwrap();
            names.entry(entry.file_name().into_string().unwrap()).or_default()[1] =
                (kind.is_dir() || kind.is_file()).then_some((kind.is_dir(), entry.ino()));
        }
        for (name, versions) in names {
            let Some((is_folder, inode)) = versions[usize::from(is_written())] else { continue };
            if is_folder {
                std::fs::create_dir(image.join(&name)).unwrap();
                self.rebuild(&folder.join(&name), inode, &image.join(&name), is_written);
                continue;
            }
            let present =
                self.saved("kept", inode).or_else(|| std::fs::read(folder.join(&name)).ok()).unwrap_or_default();
            let mut bytes = self.saved("data", inode).unwrap_or_default();
            if is_written() {
                bytes.resize(present.len(), 0);
            }
            for (sector, written) in bytes.chunks_mut(512).zip(present.chunks(512)).filter(|_| is_written()) {
                let length = sector.len().min(written.len());
                sector[..length].copy_from_slice(&written[..length]);
            }
            std::fs::write(image.join(&name), bytes).unwrap();
        }
    }
}

impl Drop for Faults<'_> {
    fn drop(&mut self) {
        self.scratch.variables.lock().unwrap().clear();
    }
}
