//! Index entries and generated columns, judged by the system's SQLite, which is another version than the bundled one.

use crate::harness::Scratch;
use crate::shadow::net::Net;

const DB: &str = "live/app.db";
const LIBRARY: &str = "ROLLFORWARD_SQLITE_LIBRARY=libsqlite3.so.0";
const ITEMS: &str = "CREATE TABLE t(id INTEGER PRIMARY KEY, p REAL, n, label TEXT AS ('at '||p) STORED UNIQUE);";
const ROUNDED: &str = "CREATE INDEX i ON t(round(p, 2));";
const ROWS: &str = "INSERT INTO t(id, p) VALUES(1, 0.015), (2, 0.1+0.2), (3, 1.0/3);";

impl Scratch {
    /// Runs statements in the system's SQLite.
    #[track_caller]
    pub fn shell(&self, database: &str, sql: &str) -> String {
        self.write("script.sql", sql);
        self.ok(&format!("sqlite3 -bail -quote -cmd '.timeout 60000' {database} < script.sql"))
    }

    /// The schema and the rows of `t`, in a database that the system's SQLite finds sound.
    #[track_caller]
    fn sound_state(&self, database: &str) -> String {
        assert_eq!(self.shell(database, "PRAGMA integrity_check"), "'ok'\n");
        let schema = "SELECT sql FROM sqlite_schema WHERE tbl_name='t' ORDER BY name";
        self.shell(database, &format!("{schema}; SELECT * FROM t ORDER BY 1"))
    }

    /// Makes a mistake in a new database. Gives the state before it, and the line that undoes it.
    fn mistake(&self, schema: &str, mistake: &str) -> (String, String) {
        self.shell(DB, schema);
        self.ok("jlogsql add live/app.db");
        let before = self.sound_state(DB);
        self.shell(DB, &format!("BEGIN; {mistake}; COMMIT"));
        self.ok("jlogsql sync");
        (before, format!("dbrecov -c 'UNDO {DB},{}' -c RUN", self.last_seq()))
    }
}

#[test]
fn an_undo_that_cannot_be_proven_is_refused_until_the_library_is_named() {
    let one = |column: &str, index: &str, value: &str| {
        format!("CREATE TABLE t(x {column}); CREATE INDEX i ON t{index}; INSERT INTO t(x) VALUES({value})")
    };
    let items = format!("{ITEMS}{ROUNDED}{ROWS}");
    let keyed = "CREATE TABLE t(x PRIMARY KEY) WITHOUT ROWID; CREATE INDEX i ON t(x+0); INSERT INTO t VALUES('inf')";
    for (schema, mistake, named) in [
        (items.clone(), "DELETE FROM t", "index i"),
        (items.clone(), "INSERT INTO t(p) VALUES(0.045)", "index i"),
        (items.clone(), "UPDATE t SET p=7 WHERE id=1", "index i"),
        (items.clone(), "UPDATE t SET p=0.045 WHERE id=2", "index i"),
        (items.clone(), "DROP INDEX i", "index i"),
        (items.clone(), "DROP TABLE t", "index i"),
        (items.clone(), "ALTER TABLE t DROP COLUMN n", "index i"),
        (format!("PRAGMA encoding='UTF-16be';{items}"), "DELETE FROM t", "index i"),
        (one("REAL", "(x) WHERE round(t.x, 2) = 0.02", "0.015"), "DELETE FROM t", "index i"),
        (one("REAL", "((\"A\"||x) COLLATE nocase DESC)", "0.1+0.2), (1"), "DELETE FROM t", "index i"),
        (one("REAL, v TEXT AS (x), w AS (v||'!')", "(w)", "1.0/3"), "DELETE FROM t", "index i"),
        (one("REAL, v TEXT AS (x)", "(v)", "1.0/3"), "DROP INDEX i", "index i"),
        (one("REAL, v AS (printf('%.2f', x)) UNIQUE", "(x)", "2.675"), "DELETE FROM t", "UNIQUE(v)"),
        (keyed.to_owned(), "DELETE FROM t", "index i"),
        (one("TEXT", "(date(x))", "'2023-02-31'"), "DELETE FROM t", "index i"),
        (one("TEXT", "(x->>'a')", r#"'{"\u0061":1}'"#), "DELETE FROM t", "index i"),
        (one("", "(log10(x))", "1000"), "DELETE FROM t", "index i"),
    ] {
        println!("{schema} {mistake}");
        let scratch = Scratch::new();
        let (before, undo) = scratch.mistake(&schema, mistake);
        let mistaken = scratch.shell(DB, ".dump");
        assert!(scratch.fails(11, named, &undo).stderr.contains("ROLLFORWARD_SQLITE_LIBRARY"));
        assert_eq!(scratch.shell(DB, ".dump"), mistaken);
        scratch.ok(&format!("{LIBRARY} {undo}"));
        assert_eq!(scratch.sound_state(DB), before);
    }
}

#[test]
fn an_undo_needs_no_library_for_ordinary_values_stored_values_or_untouched_indexes() {
    let ordinary = r#"CREATE TABLE t(email, a, b, doc, ts DATETIME, price REAL, deleted, unindexed AS (a/3.0||''));
        CREATE INDEX i1 ON t(lower(email), a+b) WHERE deleted IS NULL;
        CREATE INDEX i2 ON t(CASE WHEN json_valid(doc) THEN json_extract(doc, '$.name') END, date(ts)) WHERE price > 0;
        CREATE INDEX i3 ON t(round(price, 2), email||':'||price) WHERE NOT deleted;
        INSERT INTO t VALUES('Zoë@x', 1, 0.1, '{"name":"Zo\u00eb"}', '2024-02-29 10:00:00.123456', 19.99, 0),
            ('b', 2, '3', 'no JSON', NULL, 0.015, NULL), ('c', 1, 1, NULL, '2024-01-01', 0.1+0.2, 1)"#;
    let (stored, items) = (format!("{ITEMS}{ROWS}"), format!("{ITEMS}{ROUNDED}{ROWS}"));
    let numeric = "CREATE TABLE t(x INTEGER UNIQUE, y REAL); INSERT INTO t VALUES('12'||char(0)||'a', 1), (12, 2)";
    for (schema, mistake) in [
        (ordinary, "DELETE FROM t"),
        (ordinary, "DROP INDEX i1; DROP INDEX i2; DROP INDEX i3"),
        (&stored, "DELETE FROM t"),
        (&stored, "DROP TABLE t"),
        (&stored, "INSERT INTO t(p) VALUES(2.0/3)"),
        (&stored, "UPDATE t SET p=0 WHERE id=2; UPDATE t SET p=0.1+0.2 WHERE id=3; UPDATE t SET p=1.0/3 WHERE id=2"),
        (&items, "UPDATE t SET n=1"),
        (&items, "ALTER TABLE t ADD COLUMN more"),
        (numeric, "DELETE FROM t"),
    ] {
        println!("{schema} {mistake}");
        let scratch = Scratch::new();
        let (before, undo) = scratch.mistake(schema, mistake);
        scratch.ok(&undo);
        assert_eq!(scratch.sound_state(DB), before);
    }
}

#[test]
fn capture_sees_only_rows_and_the_journal_mode_stays() {
    let scratch = Scratch::new();
    let (before, undo) = scratch.mistake(&format!("{ITEMS}{ROUNDED}{ROWS}"), "DELETE FROM t");
    let facts = "PRAGMA schema_version; PRAGMA journal_mode";
    let (_capture, known) = (scratch.capture(), scratch.shell(DB, facts));
    scratch.fails(2, "cannot load /no/such.so", &format!("ROLLFORWARD_SQLITE_LIBRARY=/no/such.so {undo}"));
    scratch.ok(&format!("{LIBRARY} {undo}"));
    assert_eq!(scratch.shell(DB, facts), known);
    assert!(!scratch.ok("jloglist --json").contains("_rollforward"));

    let copy = |name: &str| format!("jlogdup input set=archive output set=database rename=live,{name}");
    scratch.ok(&format!("{LIBRARY} {}; {}", copy("exact"), copy("plain")));
    assert_eq!(scratch.sound_state("exact/app.db"), before);
    assert_eq!(scratch.sound_state("plain/app.db"), before, "it has turned to pages");
    scratch.ok(&copy("filtered where='TABLE NE \"none\"'"));
    scratch.shell("filtered/app.db", "REINDEX");
    assert_eq!(scratch.sound_state("filtered/app.db"), before);
}

#[test]
fn loads_and_restored_tables_are_sound() {
    let scratch = Scratch::new();
    scratch.shell(DB, &format!("{ITEMS}{ROUNDED}{ROWS} CREATE INDEX root ON t(sqrt(p))"));
    let before = scratch.sound_state(DB);
    scratch.ok("dbunload live/app.db -f unloaded; find live | jbackup -f saved");
    let (load, restore) = ("dbload live/app.db -f unloaded", "jrestore -f saved --table t -O");
    let other_table = format!("DROP TABLE t; {}{ROUNDED}", ITEMS.replace("n,", "n, extra,"));
    for (damage, line) in [("DELETE FROM t", load), ("DROP TABLE t", load), ("", restore), ("DROP TABLE t", restore)] {
        scratch.shell(DB, damage);
        scratch.fails(11, "index i", line);
        scratch.ok(&format!("{LIBRARY} {line}"));
        assert_eq!(scratch.sound_state(DB), before);
    }
    assert_eq!(scratch.shell(DB, "PRAGMA journal_mode"), "'delete'\n");
    for line in [load, "jrestore -f saved --table t -U"] {
        scratch.shell(DB, &other_table);
        scratch.fails(11, "depends on", line);
        scratch.ok(&format!("{LIBRARY} {line}"));
        assert!(scratch.sound_state(DB).contains("'at 0.3'\n"));
    }
    scratch.shell(DB, "DROP TABLE t; CREATE TABLE t(id, p CHECK(p > 1), n)");
    scratch.fails(1, "CHECK constraint failed", "jrestore -f saved --table t");
}

#[test]
fn imports_and_repairs_are_sound() {
    let net = Net::pair(&format!("{ITEMS} CREATE TABLE u(x); CREATE INDEX j ON u(x+1)"), "", "");
    let (scratch, a, b) = (&net.scratch, "a.d/app.db", "b.d/app.db");
    let assert_alike = || assert_eq!(scratch.sound_state(b), scratch.sound_state(a));
    net.start();
    scratch.shell(a, ROWS);
    net.drain("a");
    scratch.shell(b, "DROP TABLE u");
    scratch.shell(a, "UPDATE t SET n=1");
    net.drain("a");
    assert_alike();

    scratch.shell(a, &format!("DROP TABLE u; {ROUNDED}"));
    assert!(net.failure("b", "imports").contains("index i depends on round(0.015, 2)"));
    net.ok("b", &format!("nbctrl STOP SQL; {LIBRARY} nbctrl START SQL"));
    scratch.shell(a, "INSERT INTO t(p) VALUES(0.045); DELETE FROM t WHERE id=1");
    net.drain("a");
    assert_alike();

    scratch.shell(b, "DELETE FROM t WHERE id=2");
    net.fails("b", 11, "column label", "nbsqlsyn REPAIR,$DB,a");
    net.ok("b", &format!("{LIBRARY} nbsqlsyn REPAIR,$DB,a"));
    assert_alike();
}

#[test]
fn a_row_merged_from_two_nodes_must_pass_its_checks() {
    let schema = "CREATE TABLE t(id INTEGER PRIMARY KEY, low, high, CHECK(low < high)); INSERT INTO t VALUES(1, 1, 9)";
    let net = Net::pair(schema, "", ";KEY_COL_SRCH_OK");
    net.sql("a", "UPDATE t SET low=6");
    net.sql("b", "UPDATE t SET high=4");
    net.start();
    assert!(net.failure("b", "imports").contains("CHECK constraint failed"));
    net.scratch.sound_state("b.d/app.db");
}

#[test]
fn an_imported_row_must_pass_the_checks_of_the_importing_node() {
    let net = Net::pair("CREATE TABLE t(id INTEGER PRIMARY KEY, n)", "", "");
    net.scratch.ok("sqlite3 b.d/app.db \"PRAGMA writable_schema=ON; UPDATE sqlite_schema SET sql=replace(sql, ', n', ', n CHECK(n > 0)')\"");
    net.sql("a", "INSERT INTO t VALUES(1, -1)");
    net.start();
    assert!(net.failure("b", "imports").contains("CHECK constraint failed"));
    net.scratch.sound_state("b.d/app.db");
}
