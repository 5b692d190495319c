"""An SQLite application that knows nothing of rollforward.

Usage: app.py DATABASE SEED. Each line of input is a JSON request, and gets a line in reply:

    {"sql": "..."}    run a script
    {"random": N}     make N random commits, of every kind that SQLite has
    {"churn": N}      make N commits that change rows of the tables that exist
    {"image": PATH}   write the database's pages, as its SQLite sees them, to a file
"""

import json
import random
import sqlite3
import sys
from pathlib import Path

TABLES = [
    "CREATE TABLE {t}(id INTEGER PRIMARY KEY, a, b TEXT, c REAL)",
    "CREATE TABLE {t}(a, b BLOB, c NUMERIC DEFAULT 7)",
    "CREATE TABLE {t}(id INTEGER PRIMARY KEY AUTOINCREMENT, a UNIQUE ON CONFLICT REPLACE, b)",
    "CREATE TABLE {t}(a, b TEXT COLLATE NOCASE, c, PRIMARY KEY(b DESC, a)) WITHOUT ROWID",
    "CREATE TABLE {t}(b, a PRIMARY KEY COLLATE RTRIM, c UNIQUE) WITHOUT ROWID",
    "CREATE TABLE {t}(a, g AS (typeof(a)), b, s AS (length(b)) STORED, c FLOAT)",
    'CREATE TABLE {t}(a TEXT PRIMARY KEY, "rowid", "b ""q""" INT CHECK("b ""q""" IS NOT 13))',
    "CREATE TABLE {t}(id INTEGER PRIMARY KEY DESC, a ANY, b ANY) STRICT",
]
COLUMNS = ["", "TEXT DEFAULT 'x''y'", "REAL DEFAULT 3", "INT NOT NULL DEFAULT '5'", "DEFAULT x'00ff'"]
COLUMNS += ["DEFAULT (-1.5)", "ANY DEFAULT TRUE", "AS (42)"]
FIXTURES = """
CREATE TABLE IF NOT EXISTS parent(id INTEGER PRIMARY KEY, code UNIQUE);
CREATE TABLE IF NOT EXISTS child(p REFERENCES parent ON DELETE CASCADE ON UPDATE CASCADE, note);
CREATE TABLE IF NOT EXISTS audit(what);
CREATE TABLE IF NOT EXISTS blobs(data BLOB);
CREATE TRIGGER IF NOT EXISTS audited AFTER DELETE ON child BEGIN INSERT INTO audit VALUES(old.p); END;
CREATE VIRTUAL TABLE IF NOT EXISTS words USING fts5(body);
CREATE VIRTUAL TABLE IF NOT EXISTS boxes USING rtree(id, low, high);
"""
WORDS = ["alpha", "Alpha", "beta ", "beta", "gamma", "δέλτα", "a\0b", "", "12", "🙂"]
NUMBERS = [0, 1, -1, 1.0, -0.0, 2.5, 1e300, float("inf"), float("-inf"), 2**63 - 1, -(2**63), 2**47]


def quote(name):
    return '"' + name.replace('"', '""') + '"'


class App:
    def __init__(self, path, seed):
        self.db = sqlite3.connect(path, isolation_level=None, timeout=60)
        self.db.text_factory = lambda raw: raw.decode(errors="replace")
        self.run = self.db.execute
        self.rng = random.Random(seed)
        self.has_fixtures = False

    def names(self, kind, pattern):
        query = "SELECT name FROM sqlite_schema WHERE type=? AND name GLOB ? ORDER BY name"
        return [quote(name) for (name,) in self.run(query, (kind, pattern))]

    def fresh(self, prefix):
        return quote(f"{prefix} {self.rng.randrange(12)}")

    def table(self):
        return self.rng.choice(self.names("table", "t *"))

    def columns(self, table):
        return [quote(row[1]) for row in self.run(f"PRAGMA table_info({table})")]

    def value(self):
        rng = self.rng
        return rng.choice(
            [None, rng.choice(NUMBERS), rng.choice(WORDS), rng.randbytes(rng.choice([0, 3, 700, 9000]))]
            + [rng.randrange(400)] * 4
            + [rng.choice(WORDS) * rng.choice([1, 40, 1500]) + str(rng.randrange(50))]
        )

    def some_rows(self, table):
        column = self.rng.choice(self.columns(table))
        return f"(length({column}) + unicode({column})) % {self.rng.choice([1, 3, 17])} = 0"

    def insert(self, table=None):
        table = table or self.table()
        columns = self.columns(table)
        verb = self.rng.choice(["REPLACE", "INSERT OR IGNORE"])
        for _ in range(self.rng.choice([1, 1, 5, 80])):
            row = [self.rng.randrange(2000) if name == '"id"' else self.value() for name in columns]
            self.run(f"{verb} INTO {table}({','.join(columns)}) VALUES({','.join('?' * len(row))})", row)

    def update(self):
        table = self.table()
        column, form = self.rng.choice(self.columns(table)), self.rng.choice(["?", "?", "CAST(? AS TEXT)"])
        self.run(f"UPDATE OR REPLACE {table} SET {column}={form} WHERE {self.some_rows(table)}", [self.value()])

    def delete(self):
        table = self.table()
        self.run(f"DELETE FROM {table}" + self.rng.choice([""] + [f" WHERE {self.some_rows(table)}"] * 5))

    def family(self):
        key = self.rng.randrange(8)
        self.run("REPLACE INTO parent VALUES(?, ?)", (key, self.rng.randrange(12)))
        self.run("INSERT INTO child VALUES(?, ?)", (key, self.value()))
        self.run("UPDATE OR IGNORE parent SET id=? WHERE id=?", (self.rng.randrange(8), self.rng.randrange(8)))

    def swap_keys(self):
        (one, first), (two, second) = self.rng.sample(self.run("SELECT * FROM parent").fetchall(), 2)
        for row in [(None, one), (first, two), (second, one)]:
            self.run("UPDATE parent SET code=? WHERE id=?", row)

    def write_blob(self):
        self.run("INSERT OR IGNORE INTO blobs(rowid, data) VALUES(1, zeroblob(30000))")
        with self.db.blobopen("blobs", "data", 1) as blob:
            blob.seek(self.rng.randrange(29990))
            blob.write(self.rng.randbytes(10))

    def search(self):
        self.run("INSERT INTO words VALUES(?)", [" ".join(self.rng.choices(WORDS[:6], k=9))])
        self.run("DELETE FROM words WHERE rowid=?", [self.rng.randrange(30)])
        self.run("REPLACE INTO boxes VALUES(?, 0, ?)", [self.rng.randrange(99), self.rng.random()])

    def create(self):
        table = self.fresh("t")
        self.run(self.rng.choice(TABLES).format(t=table))
        self.insert(table)

    def drop(self):
        kind, pattern = self.rng.choice([("table", "t *"), ("index", "i *"), ("view", "v *"), ("trigger", "g *")])
        self.run(f"DROP {kind} {self.rng.choice(self.names(kind, pattern))}")

    def add_dependent(self):
        table = self.table()
        column, view = self.rng.choice(self.columns(table)), self.fresh("v")
        choices = [
            [f"CREATE INDEX {self.fresh('i')} ON {table}({column} DESC, typeof({column}))"],
            [f"CREATE UNIQUE INDEX {self.fresh('i')} ON {table}({column}) WHERE {column} < 50"],
            [f"CREATE TRIGGER {self.fresh('g')} AFTER DELETE ON {table} BEGIN INSERT INTO audit VALUES(1); END"],
            [
                f"CREATE VIEW {view} AS SELECT what FROM audit",
                f"CREATE TRIGGER {self.fresh('g')} INSTEAD OF DELETE ON {view} BEGIN SELECT 1; END",
            ],
        ]
        for sql in self.rng.choice(choices):
            self.run(sql)

    def alter(self):
        table = self.table()
        column = self.rng.choice(self.columns(table))
        choices = [
            f"RENAME TO {self.fresh('t')}",
            f"RENAME COLUMN {column} TO {self.fresh('c')}",
            f"ADD COLUMN {self.fresh('c')} {self.rng.choice(COLUMNS)}",
            f"DROP COLUMN {column}",
        ]
        self.run(f"ALTER TABLE {table} {self.rng.choice(choices)}")

    def swap_names(self):
        one, two = self.rng.sample(self.names("table", "t *"), 2)
        for old, new in [(one, "spare"), (two, one), ("spare", two)]:
            self.run(f"ALTER TABLE {old} RENAME TO {new}")

    def rebuild(self):
        table = self.table()
        self.run(self.rng.choice(TABLES).format(t="rebuilt"))
        shared = ",".join(name for name in self.columns("rebuilt") if name in self.columns(table))
        self.run(f"INSERT OR IGNORE INTO rebuilt({shared}) SELECT {shared} FROM {table}")
        self.run(f"DROP TABLE {table}")
        self.run(f"ALTER TABLE rebuilt RENAME TO {table}")

    def housekeep(self):
        number = self.rng.randrange(-9, 9)
        choices = ["ANALYZE", f"PRAGMA user_version={number}", f"PRAGMA application_id={number}"]
        choices += ["DELETE FROM sqlite_sequence", "PRAGMA incremental_vacuum", "DROP TABLE sqlite_stat1"]
        self.run(self.rng.choice(choices)).fetchall()

    def commit_random(self):
        if not self.has_fixtures:
            self.db.executescript(f"PRAGMA foreign_keys=ON; PRAGMA synchronous=OFF; BEGIN; {FIXTURES} COMMIT")
            self.has_fixtures = True
            return
        if self.rng.random() < 0.06:
            mode = self.rng.choice(["PASSIVE", "FULL", "RESTART", "TRUNCATE"])
            self.run(self.rng.choice(["VACUUM", f"PRAGMA wal_checkpoint({mode})"])).fetchall()
            return
        steps = [self.insert] * 6 + [self.update] * 3 + [self.alter] * 3 + [self.create, self.delete] * 2
        steps += [self.family, self.swap_keys, self.write_blob, self.search, self.drop, self.add_dependent]
        steps += [self.swap_names, self.rebuild, self.housekeep]
        self.run("BEGIN IMMEDIATE")
        for step in self.rng.choices(steps, k=self.rng.choice([1, 1, 2, 5])):
            self.run("SAVEPOINT step")
            try:
                step()
            except (sqlite3.OperationalError, sqlite3.IntegrityError, IndexError, ValueError):
                # A random step often makes no sense, and SQLite says so.
                if not self.db.in_transaction:
                    return
                self.run("ROLLBACK TO step")
        self.run("ROLLBACK" if self.rng.random() < 0.03 else "COMMIT")

    def commit_churn(self):
        self.run("BEGIN IMMEDIATE")
        for table in self.rng.choices(self.names("table", "[^s_]*"), k=2):
            row = f"(SELECT rowid FROM {table} LIMIT 1 OFFSET {self.rng.randrange(20)})"
            column = self.columns(table)[-1]
            self.run(f"UPDATE OR IGNORE {table} SET {column}=? WHERE rowid={row}", [self.value()])
        self.run("COMMIT")


def main():
    app = App(sys.argv[1], int(sys.argv[2]))
    for line in sys.stdin:
        request = json.loads(line)
        if "sql" in request:
            for statement in request["sql"].split(";\n"):
                app.run(statement).fetchall()
        for _ in range(request.get("random", 0)):
            app.commit_random()
        for _ in range(request.get("churn", 0)):
            app.commit_churn()
        if "image" in request:
            Path(request["image"]).write_bytes(app.db.serialize())
        print("done", flush=True)
    app.db.close()


if __name__ == "__main__":
    main()
