//! The processes of an application, and the releases of SQLite that they can run on.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::LazyLock;

use crate::harness::{binaries, project};

/// The system's SQLite, the bundled one, and the shared libraries that `ROLLFORWARD_SQLITES` lists, as `PATH` would.
pub static LIBRARIES: LazyLock<Vec<Library>> = LazyLock::new(|| {
    let (system, bundled) = (Library::at("libsqlite3.so.0".into()), bundled());
    assert_ne!(system.version, bundled.version, "the twins need a system SQLite other than the bundled one");
    let others = std::env::var_os("ROLLFORWARD_SQLITES").unwrap_or_default();
    let others = std::env::split_paths(&others).filter(|path| !path.as_os_str().is_empty());
    [system, bundled].into_iter().chain(others.map(|path| Library::at(path.canonicalize().unwrap()))).collect()
});

pub struct Library {
    path: PathBuf,
    pub version: String,
}

impl Library {
    fn at(path: PathBuf) -> Self {
        let version = Process::spawn(&path, project()).read_line();
        Self { path, version }
    }

    /// Before 3.50.2, a rollback to a savepoint can leave frames without checksums, at which recovery stops.
    pub fn always_writes_checksums(&self) -> bool {
        self.version.split('.').map(|part| part.parse::<u32>().unwrap()).ge([3, 50, 2])
    }
}

/// Links the static library of this build as a shared one. The build folder may hold other releases too.
fn bundled() -> Library {
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join("bundled-sqlite.so");
    let draft = path.with_extension(std::process::id().to_string());
    let builds = std::fs::read_dir(binaries().join("build")).unwrap();
    for archive in builds.map(|build| build.unwrap().path().join("out/libsqlite3.a")).filter(|path| path.exists()) {
        let mut link = Command::new("cc");
        link.args(["-shared", "-o"]).arg(&draft).arg("-Wl,--whole-archive").arg(archive);
        assert!(link.args(["-Wl,--no-whole-archive", "-lm"]).status().unwrap().success());
        if Library::at(draft.clone()).version == rusqlite::version() {
            std::fs::rename(draft, &path).unwrap();
            return Library::at(path);
        }
    }
    panic!("the build folder has no libsqlite3.a of SQLite {}", rusqlite::version());
}

/// A running `tests/twin.py`. Dropping it is a `kill -9`.
pub struct Process {
    child: Child,
    replies: BufReader<ChildStdout>,
}

impl Process {
    fn spawn(library: &Path, folder: &Path) -> Self {
        let mut command = Command::new("python3");
        command.args(["-I", "-S"]).arg(project().join("tests/twin.py")).arg(library).current_dir(folder);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        Self { replies: BufReader::new(child.stdout.take().unwrap()), child }
    }

    pub fn start(library: &Library, folder: &Path) -> Self {
        let mut process = Self::spawn(&library.path, folder);
        assert_eq!(process.read_line(), library.version);
        process
    }

    fn read_line(&mut self) -> String {
        let mut line = String::new();
        self.replies.read_line(&mut line).unwrap();
        assert_eq!(line.pop(), Some('\n'), "the application has died: {:?}", self.child.wait());
        line
    }

    /// Runs the statements back to back, and gives the answer to each.
    pub fn run(&mut self, statements: &[String]) -> Vec<String> {
        self.child.stdin.as_ref().unwrap().write_all((statements.join("\t") + "\n").as_bytes()).unwrap();
        self.read_line().split('\t').map(str::to_owned).collect()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }
}
