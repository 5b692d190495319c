//! Copies by rows have what the source has, or say by name why not. The system's SQLite is the application and the judge.

use crate::faults::Faults;
use crate::harness::Scratch;
use crate::shadow::net::Net;

const DB: &str = "live/app.db";
const COPY: &str = "jlogsql sync; jlogdup input set=archive output set=database rename=live,copy";
const FILTERED: &str = "jlogdup input set=archive where='TABLE NE other' output set=database rename=live,filtered";

/// SQL that edits the definition of an object, as an application with other functions or another SQLite would have it.
fn redefine(name: &str, from: &str, to: &str) -> String {
    format!(
        "PRAGMA writable_schema=ON; UPDATE sqlite_schema SET sql=replace(sql, '{from}', {to}) WHERE name='{name}';
         PRAGMA writable_schema=RESET;"
    )
}

impl Scratch {
    /// Runs Python with `db` open on the live database, which has a collation of its own.
    #[track_caller]
    fn python(&self, lines: &str) {
        let opening = "import sqlite3\ndb = sqlite3.connect('live/app.db', isolation_level=None)\n\
                       db.create_collation('backwards', lambda a, b: (a < b) - (a > b))\n";
        self.write("script.py", format!("{opening}{lines}"));
        self.ok("python3 script.py");
    }

    /// The class and the bytes of some columns of `t`, its definition, and the verdict on its indexes.
    #[track_caller]
    fn stored(&self, database: &str, columns: &str) -> String {
        let shown: Vec<_> = columns.split(' ').map(|name| format!("typeof({name}), hex({name}), {name}")).collect();
        let schema = "SELECT sql FROM sqlite_schema WHERE tbl_name='t' ORDER BY name";
        let rows = self.shell(database, &format!("SELECT {} FROM t ORDER BY id; {schema}", shown.join(",")));
        rows + &self
            .run(&format!("sqlite3 {database} 'PRAGMA integrity_check' | grep index | grep -v non-unique"))
            .stdout
    }

    /// Each change of the last transaction, as its type and its table.
    fn last_changes(&self) -> Vec<String> {
        self.ok("jlogsql sync");
        let entries = self.json_lines(&format!("jloglist set=archive start=seq:{} --json", self.last_seq()));
        let word = |value: &serde_json::Value| value.as_str().unwrap_or_default().to_owned();
        entries.iter().map(|entry| format!("{} {}", word(&entry["type"]), word(&entry["table"]))).collect()
    }
}

/// Tables whose rows no `INSERT` would store as they are, and the columns to compare. Each has `id` and `o`.
fn odd_tables() -> Vec<(String, &'static str)> {
    let table = |columns: &str, values: &str| {
        format!(
            "CREATE TABLE t(id INTEGER PRIMARY KEY, o, {columns}; INSERT INTO t VALUES(1, 0, {values}), (2, 0, {values});"
        )
    };
    let added = |column: &str| format!("{} ALTER TABLE t ADD COLUMN {column};", table("x)", "''"));
    let retyped = |kind: &str, value: &str| {
        format!("{} CREATE INDEX i ON t(x); {}", table("x BLOB)", value), redefine("t", "BLOB", &format!("'{kind}'")))
    };
    let strict = "CREATE TABLE t(id INTEGER PRIMARY KEY, o INT, x ANY, y ANY) STRICT;
        INSERT INTO t VALUES(1, 0, 'a', '7'), (2, 0, '5', 2.0);";
    vec![
        (table("x INTEGER UNIQUE, y DATETIME)", "NULL, '20240101'||char(0)"), "x y"),
        (table("x NUMERIC)", "-9223372036854775808.0"), "x"),
        (retyped("TEXT", "5"), "x"),
        (retyped("TEXT", "0.1+0.2"), "x"),
        (retyped("INTEGER", "' 12 '"), "x"),
        (retyped("NUMERIC", "3.0"), "x"),
        (retyped("REAL", "'1e3'"), "x"),
        (retyped("NOT NULL ON CONFLICT REPLACE DEFAULT 1", "NULL"), "x"),
        (format!("PRAGMA encoding='UTF-16be'; {}", retyped("INT", "'12'")), "x"),
        (format!("{strict} {}", redefine("t", "x ANY", "'x INTEGER'")), "x y"),
        (added("v AS (json_extract(x, '$.k'))"), "x"),
        (format!("{} ALTER TABLE t ADD COLUMN w AS (v+1);", added("v AS (abs(-9223372036854775807-1+o))")), "x"),
        (format!("{} {}", added("v AS (nullif(x, '')) NULL"), redefine("t", ") NULL", "') NOT NULL'")), "x v"),
        (format!("{} {}", added("v AS (o+1) CHECK(1)"), redefine("t", "CHECK(1)", "'CHECK(0)'")), "x v"),
        (format!("{} {}", table("x, s AS (x+1) STORED)", "1"), redefine("t", "x+1", "'x+2'")), "x s"),
        (format!("{} {}", table("x, s BLOB AS (x+1) STORED)", "1"), redefine("t", "BLOB", "'TEXT'")), "x s"),
        (table("x REAL, s AS (''||x) STORED)", "0.1+0.2"), "x s"),
        (format!("{} ALTER TABLE t ADD COLUMN d INT DEFAULT '5';", retyped("TEXT", "5")), "x d"),
    ]
}

#[test]
fn values_arrive_as_they_were_stored() {
    for (schema, columns) in odd_tables() {
        println!("{schema}");
        let (scratch, columns) = (Scratch::new(), &format!("id o {columns}"));
        scratch.shell(DB, &format!("{schema} CREATE TABLE other(x)"));
        scratch.ok("jlogsql add live/app.db");
        let assert_copied = || {
            scratch.ok(&format!("{COPY}; {FILTERED}"));
            let expected = scratch.stored(DB, columns);
            assert_eq!(scratch.stored("copy/app.db", columns), expected);
            assert_eq!(scratch.stored("filtered/app.db", columns), expected);
            expected
        };
        let before = assert_copied();
        scratch.ok("dbunload live/app.db -f unloaded; dbload loaded/app.db -f unloaded; find live | jbackup -f saved");
        assert_eq!(scratch.stored("loaded/app.db", columns), before);
        for change in ["DELETE FROM t WHERE id=2", "ALTER TABLE t ADD COLUMN later INT"] {
            scratch.shell(DB, &format!("PRAGMA ignore_check_constraints=ON; {change}"));
            assert_copied();
            scratch.ok(&format!("dbrecov -c 'UNDO {DB},{}' -c RUN", scratch.last_seq()));
            assert_eq!(assert_copied(), before);
        }
        scratch.shell(DB, "DELETE FROM t WHERE id=1");
        scratch.ok("jrestore -f saved --table t -U");
        assert_eq!(assert_copied(), before);
    }
}

#[test]
fn a_stored_value_that_changes_alone_arrives() {
    let scratch = Scratch::new();
    let table = "CREATE TABLE t(id INTEGER PRIMARY KEY, x, s AS (lower(x)) STORED); INSERT INTO t VALUES(1, 'É')";
    scratch.shell(DB, table);
    scratch.ok(&format!("jlogsql add live/app.db; {COPY}"));
    scratch.python("db.create_function('lower', 1, str.lower, deterministic=True)\ndb.execute('UPDATE t SET x=x')");
    scratch.ok(COPY);
    assert_eq!(scratch.shell("copy/app.db", "SELECT s FROM t"), "'é'\n");
}

#[test]
fn a_shadow_takes_a_row_whose_virtual_column_fails() {
    let net = Net::pair("CREATE TABLE t(id INTEGER PRIMARY KEY, doc)", "", "");
    net.sql("a", "INSERT INTO t VALUES(1, ''); ALTER TABLE t ADD COLUMN k AS (json_extract(doc, '$.k'))");
    net.start();
    net.drain("a");
    assert_eq!(net.query("b", "SELECT id, doc FROM t"), "1 ''");
}

#[test]
fn what_rows_cannot_rebuild_is_journaled_and_refused_by_name() {
    let table = "CREATE TABLE t(id INTEGER PRIMARY KEY, x BLOB CHECK(1)); INSERT INTO t VALUES(1, '5'), (2, '5');";
    let newer = |name: &str, sql: &str| format!("{table} {sql}; {}", unreadable(name, "'(1)', '(1 NEWER THAN ALL)'"));
    let keyed = "CREATE TABLE t(id INT PRIMARY KEY, x UNIQUE) WITHOUT ROWID; INSERT INTO t VALUES('a', 1);";
    let typed = |index: &str| format!("{table} CREATE INDEX i ON t{index}; {}", redefine("t", "BLOB", "'INT'"));
    for (schema, named) in [
        (format!("{table} {}", redefine("t", "BLOB", "'COLLATE klingon'")), "table t: no such collation"),
        (format!("{table} {}", redefine("t", "(1)", "'(secret(x))'")), "table t: no such function"),
        ("CREATE TABLE t(rowid, _rowid_, oid); INSERT INTO t VALUES(1, 2, 3)".into(), "hide its rowids"),
        (newer("t", ""), "table t"),
        (newer("i", "CREATE INDEX i ON t(x) WHERE (1)"), "index i"),
        (newer("v", "CREATE VIEW v AS SELECT (1)"), "(v)"),
        (newer("g", "CREATE TRIGGER g AFTER DELETE ON t BEGIN SELECT (1); END"), "(g)"),
        (format!("{table} CREATE INDEX i ON t(x); {}", redefine("i", "INDEX", "'UNIQUE INDEX'")), "index i"),
        (typed("(json(x||'x')) WHERE 0") + &redefine("i", " WHERE 0", "''"), "index i"),
        (format!("{keyed} UPDATE t SET x=2; {}", redefine("t", "x UNIQUE", "'x UNIQUE COLLATE klingon'")), "table t"),
        (format!("{table} {}", unreadable("t", "'BLOB', '/* caf'||CAST(x'e9' AS TEXT)||' */'")), "table t"),
    ] {
        println!("{schema}");
        let scratch = Scratch::new();
        scratch.shell(DB, &schema);
        scratch.ok("jlogsql add live/app.db");
        assert!(scratch.last_changes().contains(&"INSERT t".to_owned()));
        scratch.fails(11, named, &format!("jlogsql sync; {FILTERED}"));
        assert!(!scratch.path("filtered/app.db").exists());
    }
}

#[test]
fn a_row_changes_around_a_value_that_its_column_would_convert() {
    let scratch = Scratch::new();
    let table = "CREATE TABLE t(id INTEGER PRIMARY KEY, o); INSERT INTO t VALUES(1, 0), (2, 0), (3, 0)";
    scratch.shell(DB, &format!("{table}; ALTER TABLE t ADD COLUMN x INT DEFAULT '5'"));
    scratch.ok(&format!("jlogsql add live/app.db; {COPY}"));
    let store = |id: u32| format!("UPDATE t SET x='7'||char(0) WHERE id={id};");
    for change in [format!("ALTER TABLE t ADD COLUMN y REAL DEFAULT '2'; {}", store(1)), "UPDATE t SET o=1".into()] {
        scratch.shell(DB, &change);
        scratch.ok(COPY);
        assert_eq!(scratch.stored("copy/app.db", "o x y"), scratch.stored(DB, "o x y"));
    }
    scratch.shell(DB, "ALTER TABLE t ADD COLUMN z INT DEFAULT '5'; UPDATE t SET z='7'||char(0) WHERE id=2");
    scratch.ok(COPY);
    assert_eq!(scratch.stored("copy/app.db", "x y z"), scratch.stored(DB, "x y z"));
    scratch.shell(DB, "CREATE INDEX i ON t(o) WHERE x > '1'");
    scratch.ok(&format!("jlogsql sync; {FILTERED}"));
    scratch.shell(DB, &store(3));
    scratch.fails(11, "index i depends on that type", &format!("jlogsql sync; {FILTERED}"));
    scratch.fails(0, "kept by pages", COPY);
    assert_eq!(scratch.stored("copy/app.db", "x y z"), scratch.stored(DB, "x y z"));
}

/// SQL after which the system's SQLite, too, can use the database only with `writable_schema`.
fn unreadable(name: &str, replacement: &str) -> String {
    format!("PRAGMA writable_schema=ON; UPDATE sqlite_schema SET sql=replace(sql, {replacement}) WHERE name='{name}';")
}

#[test]
fn a_virtual_table_needs_no_module() {
    let scratch = Scratch::new();
    let made = "CREATE VIRTUAL TABLE v USING rtree(id, low, high); INSERT INTO v VALUES(1, 2, 3);";
    scratch.shell(DB, &format!("{made} {}", unreadable("v", "'rtree', 'vec0'")));
    scratch.ok(&format!("jlogsql add live/app.db; {COPY}"));
    scratch.shell(DB, "PRAGMA auto_vacuum=full; VACUUM; DELETE FROM v_rowid");
    scratch.ok(COPY);
    scratch.assert_same("copy/app.db", DB);
}

#[test]
fn rows_in_the_order_of_an_unknown_collation_are_journaled_as_they_changed() {
    let scratch = Scratch::new();
    scratch.python(
        "db.execute('CREATE TABLE t(k TEXT COLLATE backwards PRIMARY KEY, v) WITHOUT ROWID')\n\
         db.executemany('INSERT INTO t VALUES(?, zeroblob(?))', [(f'k{n:03}', n % 7 * 300) for n in range(300)])",
    );
    scratch.ok("jlogsql add live/app.db");
    scratch.python(
        "db.executescript(\"BEGIN; DELETE FROM t WHERE k='k152'; UPDATE t SET v=1 WHERE k='k150'; \
         INSERT INTO t VALUES('k200x', 2); COMMIT; VACUUM\")",
    );
    let mut changes = scratch.last_changes();
    changes.sort();
    assert_eq!(changes, ["DELETE t", "INSERT t", "UPDATE t"]);
    scratch.fails(11, "table t: no such collation", &format!("jlogsql sync; {FILTERED}"));
}

#[test]
fn a_table_that_cannot_be_decoded_is_listed_and_stops_whoever_needs_its_rows() {
    let garbled = "PRAGMA writable_schema=ON; UPDATE sqlite_schema SET sql=replace(sql, 'data', CAST(x'e9' AS TEXT));";
    for edit in [&unreadable("other", "'data)', 'data) WITHOUT PAST'"), garbled] {
        let scratch = Scratch::new();
        scratch.shell(DB, "CREATE TABLE t(x); CREATE TABLE other(data); INSERT INTO other VALUES(zeroblob(20000))");
        scratch.ok("jlogsql add live/app.db");
        // A connection that has read the old definition stands in for an application that can read the new one.
        let mut app = crate::sql::App::start(&scratch, DB, 0);
        app.sql(&edit.replace("; ", ";\n"));
        assert_eq!(scratch.last_changes(), ["UNDECODED other", "ALTER other"]);
        let _capture = scratch.capture();
        for (sql, changes) in [
            ("INSERT INTO t VALUES(1)", "INSERT t"),
            ("INSERT INTO other SELECT randomblob(9000) FROM t", "UNDECODED other"),
            ("INSERT INTO t VALUES(2)", "INSERT t"),
            ("DELETE FROM other WHERE rowid=1", "UNDECODED other"),
        ] {
            app.sql(sql);
            assert_eq!(scratch.last_changes(), [changes]);
        }
        drop(app);
        let refusal = "table other has changes that could not be decoded";
        scratch.fails(
            11,
            refusal,
            "jlogdup input set=archive where='TABLE EQ other' output set=database rename=live,c",
        );
        scratch.ok(FILTERED);
        assert_eq!(scratch.shell("filtered/app.db", "SELECT count(*) FROM t"), "2\n");
        scratch.fails(11, "other", &format!("dbrecov -c 'UNDO {DB},{}' -c RUN", scratch.last_seq()));
    }
}

#[test]
fn a_name_that_is_not_unicode_is_never_copied_as_another() {
    for encoding in ["UTF-8", "UTF-16le"] {
        let scratch = Scratch::new();
        let name = if encoding == "UTF-8" { "CAST(x'6ee9' AS TEXT)" } else { "CAST(x'6e0000dc' AS TEXT)" };
        let rename =
            format!("UPDATE sqlite_schema SET name={name}, tbl_name={name}, sql='CREATE TABLE '||{name}||'(x)'");
        scratch.shell(
            DB,
            &format!("PRAGMA encoding='{encoding}'; CREATE TABLE t(x); PRAGMA writable_schema=ON; {rename}"),
        );
        scratch.ok("jlogsql add live/app.db");
        assert!(scratch.last_changes()[1].starts_with("UNDECODED n\u{fffd}"));
        scratch.fails(11, "could not be decoded", FILTERED);
    }
}

#[test]
fn an_export_stops_at_a_table_that_is_not_decoded() {
    let net = Net::pair("CREATE TABLE t(id INTEGER PRIMARY KEY, data)", "", "");
    net.start();
    net.sql("a", "INSERT INTO t VALUES(1, 1)");
    net.settle();
    net.scratch.shell("a.d/app.db", &unreadable("t", "'data', CAST(x'e9' AS TEXT)"));
    assert!(net.failure("a", "exports").contains("table t has changes that could not be decoded"));
}

#[test]
fn capture_and_backup_do_not_parse_the_schema() {
    let scratch = Scratch::new();
    let view = unreadable("v", "'SELECT', 'SELECT NEWER THAN ALL'");
    scratch.shell(DB, &format!("CREATE TABLE t(x); CREATE VIEW v AS SELECT 1; {view}"));
    scratch.ok("echo live/app.db | jbackup -f at-rest; jlogsql add --hold-open live/app.db");
    let capture = scratch.capture();
    scratch.shell(DB, "PRAGMA writable_schema=ON; INSERT INTO t VALUES(1)");
    assert_eq!(scratch.last_changes(), ["INSERT t"]);
    let is_emptied = || scratch.path("live/app.db-wal").metadata().is_ok_and(|log| log.len() == 0);
    crate::harness::wait_until("capture has checkpointed", is_emptied);
    scratch.ok("echo live/app.db | jbackup -f captured; echo live/app.db | at elsewhere jbackup -f open");
    capture.stop();
    scratch.ok("jlogsql remove live/app.db");
    for (backup, count) in [("at-rest", "0\n"), ("open", "1\n")] {
        scratch.ok(&format!("rm live/*; jrestore -f {backup}"));
        assert_eq!(scratch.shell(DB, "PRAGMA writable_schema=ON; SELECT count(*) FROM t"), count);
    }
}

#[test]
fn triggers_keep_their_order_forwards_and_backwards() {
    let scratch = Scratch::new();
    let trigger =
        |name: &str| format!("CREATE TRIGGER {name} AFTER INSERT ON t BEGIN UPDATE t SET v=v||'{name}'; END;");
    let [a, b, c] = ["a", "b", "c"].map(trigger);
    scratch.shell(DB, &format!("CREATE TABLE t(v); {a}{b}{c}"));
    scratch.ok("jlogsql add live/app.db");
    let fired = |database: &str| scratch.shell(database, "BEGIN; INSERT INTO t VALUES(''); SELECT v FROM t; ROLLBACK");
    let assert_copied = || {
        scratch
            .ok(&format!("{COPY}; jlogdup input set=archive where='NEW.v NE 1' output set=database rename=live,some"));
        assert_eq!([fired("copy/app.db"), fired("some/app.db")], [fired(DB), fired(DB)]);
        fired(DB)
    };
    let first = assert_copied();
    for change in
        [format!("DROP TRIGGER a; {a}"), "DROP TRIGGER b;".into(), format!("DROP TRIGGER b; DROP TRIGGER c; {c}{b}")]
    {
        scratch.shell(DB, &format!("BEGIN; {change} COMMIT"));
        assert_ne!(assert_copied(), first);
        scratch.ok(&format!("dbrecov -c 'UNDO {DB},{}' -c RUN", scratch.last_seq()));
        assert_eq!(assert_copied(), first);
    }
}

const GAPS: &str = "CREATE TABLE t(x); INSERT INTO t(rowid, x) VALUES(5, zeroblob(9000)), (9, 2);
    CREATE TABLE gone(id INTEGER PRIMARY KEY AUTOINCREMENT); DROP TABLE gone;";

#[test]
fn auto_vacuum_follows_under_a_reader() {
    let scratch = Scratch::new();
    scratch.shell(DB, GAPS);
    scratch.ok(&format!("jlogsql add live/app.db; {COPY}"));
    let reader = crate::sql::connect(&scratch.path("copy/app.db"));
    let read = || crate::sql::rows(&reader, "SELECT rowid, x FROM t");
    for (mode, row) in [1, 2, 0, 2, 1, 0].into_iter().zip(1..) {
        reader.execute_batch("BEGIN").unwrap();
        let seen = read();
        scratch.shell(DB, &format!("INSERT INTO t(rowid) VALUES({row}00)"));
        scratch.ok("jlogsql sync");
        scratch.shell(DB, &format!("PRAGMA auto_vacuum={mode}; VACUUM"));
        scratch.ok(&format!(
            "{COPY}; jlogdup -x input set=archive where='TABLE EQ t' output set=database rename=live,some"
        ));
        assert_eq!(read(), seen);
        reader.execute_batch("COMMIT").unwrap();
        assert_eq!(read().len(), seen.len() + 1);
        scratch.assert_same("copy/app.db", DB);
        for copy in ["copy/app.db", "some/app.db"] {
            assert_eq!(scratch.shell(copy, "PRAGMA auto_vacuum; PRAGMA journal_mode"), format!("{mode}\n'wal'\n"));
        }
        scratch.ok(&format!("rm -rf new; {}", COPY.replace(",copy", ",new")));
        assert_eq!(scratch.shell("new/app.db", "PRAGMA auto_vacuum"), format!("{mode}\n"));
    }
    assert_eq!(scratch.ok("ls -A copy new | grep -c rollforward || :"), "0\n");
}

#[test]
fn auto_vacuum_follows_across_a_power_cut_at_any_sync() {
    for cut in 1.. {
        let scratch = Scratch::new();
        scratch.shell(DB, GAPS);
        scratch.ok(&format!("jlogsql add live/app.db; {COPY}"));
        let before = scratch.dump(DB);
        scratch.shell(DB, "PRAGMA auto_vacuum=full; VACUUM");
        scratch.ok("jlogsql sync");
        let faults = Faults::with_power_cut(&scratch, cut);
        scratch.run("jlogdup input set=archive output set=database rename=live,copy");
        if !faults.is_cut() {
            assert!(cut > 2);
            return;
        }
        faults.crash(&mut fastrand::Rng::with_seed(cut));
        assert!([before, scratch.dump(DB)].contains(&scratch.dump("copy/app.db")), "cut at sync {cut}");
        scratch.ok(COPY);
        scratch.assert_same("copy/app.db", DB);
        assert_eq!(scratch.shell("copy/app.db", "PRAGMA auto_vacuum"), "1\n", "cut at sync {cut}");
    }
}

#[test]
fn auto_vacuum_follows_a_later_base_and_an_undo_says_what_it_leaves() {
    let scratch = Scratch::new();
    scratch.shell(DB, GAPS);
    scratch.ok(&format!("jlogsql add live/app.db; {COPY}; jlogsql remove live/app.db"));
    scratch.shell(DB, "PRAGMA auto_vacuum=full; VACUUM");
    scratch.ok(&format!("jlogsql add live/app.db; {COPY}"));
    assert_eq!(scratch.shell("copy/app.db", "PRAGMA auto_vacuum"), "1\n");
    scratch.assert_same("copy/app.db", DB);
    for (change, warning, mode) in [("2", "", "1\n"), ("0; VACUUM", "auto_vacuum stays as it is", "0\n")] {
        scratch.shell(DB, &format!("PRAGMA auto_vacuum={change}"));
        assert_eq!(scratch.last_changes(), ["PRAGMA "]);
        scratch.fails(0, warning, &format!("dbrecov -c 'UNDO {DB},{}' -c RUN; {COPY}", scratch.last_seq()));
        assert_eq!([DB, "copy/app.db"].map(|path| scratch.shell(path, "PRAGMA auto_vacuum")), [mode; 2]);
    }
}

#[test]
fn files_with_rows_are_no_more_readable_than_the_database() {
    let scratch = Scratch::empty();
    let run = |line: &str| scratch.ok(&format!("umask 022; {line}"));
    run("jlogadmin --init --logset-size 1MiB; mkdir live out out/early; sqlite3 live/app.db 'CREATE TABLE t(x)'");
    run("chmod 600 live/app.db; jlogsql add live/app.db; sqlite3 live/app.db 'INSERT INTO t VALUES(1)'; jlogsql sync");
    run("sqlite3 out/early/app.db 'PRAGMA journal_mode=WAL'");
    let reader = crate::sql::connect(&scratch.path("out/early/app.db"));
    crate::sql::rows(&reader, "SELECT * FROM sqlite_schema");
    for line in [
        "jlogdup -V -l out/log -e out/errors input set=archive output set=database rename=live,out/copy",
        "jlogdup input set=archive output set=database rename=live,out/early",
        "jlogdup input set=archive output set=serial device=out/serial",
        "echo live/app.db | jbackup -f out/backup -S out/statistics",
        "jrestore -f out/backup -c 'live out/whole'; jrestore -f out/backup -c 'live out/extract' --table t",
        "dbstore live/app.db -f out/stored",
        "dbunload live/app.db -f out/unloaded",
        "dbload out/loaded/app.db -f out/unloaded; dbrestor out/restored/app.db -f out/stored",
        "dbrecov -c 'UNDO live/app.db,2' -c 'FILE out/recovery,@,3,3' -c RUN",
    ] {
        run(line);
    }
    assert_eq!(run("find out live home -type d -perm 700 -prune -o -type f -perm /077 -print"), "");
}
