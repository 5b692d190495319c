"""Bank: an application that commits flat out, alone, under capture, under Litestream and with triggers."""

import json
import os
import random
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from rig import MIB, Figures, background, folder_bytes, heap, medians, row, scaled, seconds, shell, wait_until

ACCOUNTS = scaled(500_000)
COMMITS = scaled(60_000)
SCHEMA = """
PRAGMA journal_mode=WAL;
CREATE TABLE acct(id INTEGER PRIMARY KEY, bal, note);
CREATE TABLE hist(id INTEGER PRIMARY KEY, a, b, amt, ts);
CREATE INDEX hist_a ON hist(a);
"""
# What a trigger-based tool adds: each changed row goes to a log table as JSON.
TRIGGERS = """
CREATE TABLE log(id INTEGER PRIMARY KEY, name, old, new);
CREATE TRIGGER acct_log AFTER UPDATE ON acct BEGIN INSERT INTO log(name, old, new)
    VALUES('acct', json_array(old.id, old.bal, old.note), json_array(new.id, new.bal, new.note)); END;
CREATE TRIGGER hist_log AFTER INSERT ON hist BEGIN INSERT INTO log(name, new)
    VALUES('hist', json_array(new.id, new.a, new.b, new.amt, new.ts)); END;
"""


def connect(timeout: float = 0) -> sqlite3.Connection:
    db = sqlite3.connect("bank.db", isolation_level=None, timeout=timeout)
    db.execute("PRAGMA synchronous=NORMAL")
    return db


def create(accounts: int = ACCOUNTS, timeout: float = 60) -> sqlite3.Connection:
    db = connect(timeout)
    db.executescript(SCHEMA)
    numbers = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i+1 FROM n WHERE i<?)"
    db.execute(f"{numbers} INSERT INTO acct SELECT i, 1000, hex(randomblob(50)) FROM n", [accounts])
    db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    return db


def transfer(db: sqlite3.Connection, rng: random.Random, accounts: int = ACCOUNTS) -> None:
    payer, payee, amount = rng.randrange(accounts) + 1, rng.randrange(accounts) + 1, rng.randrange(1, 100)
    db.execute("BEGIN IMMEDIATE")
    db.execute("UPDATE acct SET bal=bal-? WHERE id=?", (amount, payer))
    db.execute("UPDATE acct SET bal=bal+? WHERE id=?", (amount, payee))
    db.execute("INSERT INTO hist(a, b, amt, ts) VALUES(?, ?, ?, ?)", (payer, payee, amount, time.time()))
    db.execute("COMMIT")


def work(db: sqlite3.Connection, commits: int = COMMITS, accounts: int = ACCOUNTS) -> Figures:
    rng, wal_bytes = random.Random(1), 0
    os.sync()
    started = time.perf_counter()
    for count in range(commits):
        transfer(db, rng, accounts)
        if count % 100 == 99:
            wal_bytes = max(wal_bytes, os.stat("bank.db-wal").st_size)
    return {"rate": commits / (time.perf_counter() - started), "wal": wal_bytes / MIB}


@contextmanager
def capture() -> Iterator[None]:
    with background("exec jlogsql run 2> said"):
        wait_until(lambda: Path("said").exists() and "capture is running" in Path("said").read_text())
        shell("jlogsql sync")
        yield


def commits_apart() -> int:
    """The transactions with a row of the history that are not catch-ups."""
    status = json.loads(shell("jlogstatus --json"))
    seqs = shell("""jloglist set=archive start=seq:2 --ids --where 'TABLE EQ "hist"' | cut -d. -f1 | uniq | wc -l""")
    return int(seqs) - int(status["capture"]["databases"][0]["catch_ups"])


def check(db: sqlite3.Connection, copy: str) -> None:
    with closing(sqlite3.connect(copy)) as restored:
        for query in ["SELECT * FROM acct", "SELECT * FROM hist"]:
            if any(left != right for left, right in zip(db.execute(query), restored.execute(query), strict=True)):
                raise SystemExit(f"{copy} differs from its source")


def restore(database: str) -> Figures:
    """From the archive alone, as on a new machine. The heap is sampled in a run of its own."""
    figures, line = Figures(), f"JBCRELEASEDIR=none rollforward restore {database} --from home/archive -o restored.db"
    with heap(figures, "restore heap", seconds_apart=0.01):
        shell(line)
    os.remove("restored.db")
    os.sync()
    return figures | {"restore": seconds(line)}


def restore_with_litestream() -> Figures:
    line = 'litestream restore -o restored.db "file://$PWD/replica"'
    shell(line)
    os.remove("restored.db")
    os.sync()
    return {"restore": seconds(line)}


def alone() -> Figures:
    with closing(create(timeout=0)) as db:
        return work(db)


def triggered() -> Figures:
    with closing(create()) as db:
        db.executescript(TRIGGERS)
        return work(db)


def captured() -> Figures:
    """The application has no busy timeout, so any lock in its way ends the benchmark."""
    with closing(create(timeout=0)) as db:
        shell("jlogadmin --init; jlogsql add bank.db; jlogadmin -l next")
        base_bytes, figures = folder_bytes("home/archive"), Figures()
        with capture(), heap(figures, "capture heap", seconds_apart=0.25):
            figures |= work(db)
            figures["behind"] = seconds("jlogsql sync")
        shell("jlogadmin -l next")
        figures["kept"] = (folder_bytes("home/archive") - base_bytes) / COMMITS
        figures["points"] = commits_apart()
        figures |= restore("bank.db")
        check(db, "restored.db")
        return figures


def litestream() -> Figures:
    with closing(create()) as db:
        with background('exec litestream replicate bank.db "file://$PWD/replica"'):
            wait_until(lambda: any(Path("replica").rglob("*.ltx")))
            time.sleep(2)
            base_bytes = folder_bytes("replica")
            figures = work(db)
            time.sleep(3)
        figures["kept"] = (folder_bytes("replica") - base_bytes) / COMMITS
        figures["points"] = len({path.stem.split("-")[1] for path in Path("replica").rglob("*.ltx")})
        figures |= restore_with_litestream()
        check(db, "restored.db")
        return figures


def bank() -> None:
    bare, ours, theirs, triggers = medians(alone, captured, litestream, triggered)
    row("Bank: commits a second under capture", ours["rate"], "alone", bare["rate"], ">= 1x")
    row("Bank: the same, beside Litestream", ours["rate"], "under Litestream", theirs["rate"])
    row("Bank: the same, beside triggers", ours["rate"], "with triggers", triggers["rate"])
    row("Bank: seconds behind at the end", ours["behind"], "", 0, "<= 1")
    row("Bank: largest WAL, MiB", ours["wal"], "Litestream", theirs["wal"], "<= 64")
    row("Bank: bytes kept a commit", ours["kept"], "Litestream", theirs["kept"], "<= 0.1x")
    row("Bank: points to restore to", ours["points"], "Litestream", theirs["points"], f">= {COMMITS}")
    row("Bank: seconds to restore", ours["restore"], "Litestream", theirs["restore"], "<= 0.5x")
    row("Bank: MiB of heap to capture", ours["capture heap"], "", 0)
    row("Bank: MiB of heap to restore", ours["restore heap"], "", 0, "<= 256")


BENCHMARKS = {"bank": bank}
