//! Pages: restores and standbys that have the database's own bytes.

mod backups;
mod oracle;
mod restore;
mod snapshots;
mod standby;

use crate::harness::{Scratch, wait_until};
use crate::sql::App;

const DB: &str = "live/app.db";
const COPY: &str = "copy/app.db";
const EXACT: &str = "output set=database exact=true rename=live,copy";
/// The header's counters, and in a standby also the journal mode and the schema cookie.
const COUNTERS: [std::ops::Range<usize>; 2] = [24..28, 92..100];
const OF_A_STANDBY: [std::ops::Range<usize>; 2] = [18..20, 40..44];

/// Whether a file has the pages of an image. One that SQLite never wrote is zeros.
fn difference(file: &[u8], image: &[u8], is_standby: bool) -> Option<String> {
    if file.len() != image.len() {
        return Some(format!("it has {} bytes, and not {}", file.len(), image.len()));
    }
    let mut file = file.to_vec();
    for field in COUNTERS.into_iter().chain(OF_A_STANDBY.into_iter().filter(|_| is_standby)) {
        file[field.clone()].copy_from_slice(&image[field]);
    }
    let page_size = usize::from(image[16]) << 8 | usize::from(image[17]) << 16;
    let mut pairs = file.chunks(page_size).zip(image.chunks(page_size));
    let differs = |(ours, theirs): (&[u8], &[u8])| ours != theirs && ours.iter().any(|&byte| byte != 0);
    pairs.position(differs).map(|place| format!("page {} differs", place + 1))
}

impl App {
    /// The pages of its database, as its own SQLite sees them.
    fn image(&mut self, scratch: &Scratch) -> Vec<u8> {
        self.begin("image", "image");
        self.finish();
        scratch.read("image")
    }
}

impl Scratch {
    fn image(&self, database: &str) -> Vec<u8> {
        let script = "import sqlite3, sys; db = sqlite3.connect(sys.argv[1], timeout=60); \
            db.execute('PRAGMA writable_schema=ON'); open('image', 'wb').write(db.serialize())";
        self.ok(&format!("python3 -c \"{script}\" {database}"));
        self.read("image")
    }

    /// A restored file must have the pages of the live database.
    #[track_caller]
    fn assert_exact(&self, file: &str) {
        assert_eq!(difference(&self.read(file), &self.image(DB), false), None, "{file}");
    }

    fn standby_difference(&self, copy: &str) -> Option<String> {
        if self.path(copy).exists() {
            difference(&self.image(copy), &self.image(DB), true)
        } else {
            Some("it is missing".into())
        }
    }

    #[track_caller]
    fn assert_exact_standby(&self, copy: &str) {
        assert_eq!(self.standby_difference(copy), None, "{copy}");
    }

    #[track_caller]
    fn await_exact_standby(&self, copy: &str) {
        wait_until("the standby has the last commit", || self.standby_difference(copy).is_none());
    }

    /// Runs SQL on a connection that has the collation `backwards` and the function `twice`, and journals it.
    fn with_extensions(&self, database: &str, sql: &str) -> String {
        let script = "import sqlite3, sys\n\
            db = sqlite3.connect(sys.argv[1], timeout=60, isolation_level=None)\n\
            db.create_collation('backwards', lambda a, b: (a < b) - (a > b))\n\
            db.create_function('twice', 1, lambda a: a * 2, deterministic=True)\n\
            for sql in open('statements').read().split(';\\n'): print(*(row[0] for row in db.execute(sql)), end='')";
        self.write("extended.py", script);
        self.write("statements", sql);
        self.ok(&format!("python3 extended.py {database}; jlogsql sync"))
    }
}

/// A table `big` of so many rows of 1,000 bytes that do not compress.
fn big(rows: u32) -> String {
    format!(
        "CREATE TABLE big(id INTEGER PRIMARY KEY, n, pad);\n\
        WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i+1 FROM n WHERE i<{rows}) \
        INSERT INTO big SELECT i, 0, randomblob(1000) FROM n"
    )
}

/// The line of a plan that starts with `label`, without that.
fn planned(scratch: &Scratch, options: &str, label: &str) -> String {
    let plan = scratch.ok(&format!("rollforward restore {DB} -o planned.db --dry-run {options}"));
    plan.lines().find_map(|line| line.strip_prefix(label)).unwrap().trim_start_matches([':', ' ']).to_owned()
}
