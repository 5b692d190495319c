"""Restoring Events, a table with three indexes, and restoring a database behind ever more journal."""

import filecmp
import json
import random
import sqlite3
import time
from contextlib import closing
from pathlib import Path

import bank
from rig import Figures, background, medians, row, scaled, shell, wait_until

EVENTS = scaled(300_000)
SCHEMA = """
PRAGMA journal_mode=WAL;
CREATE TABLE events(id INTEGER PRIMARY KEY, uid TEXT NOT NULL, user INTEGER, ts REAL, kind TEXT, body TEXT);
CREATE UNIQUE INDEX events_uid ON events(uid);
CREATE INDEX events_user ON events(user, ts);
CREATE INDEX events_kind ON events(kind);
"""
KINDS = ["login", "logout", "view", "click", "purchase", "search"]
# The small Bank whose journal grows, and the commits after which it is restored.
ACCOUNTS = scaled(100_000)
SHORT, LONG = scaled(40_000), scaled(400_000)


def create_events() -> None:
    rng = random.Random(1)

    def event(number: int) -> tuple[str, int, float, str, str]:
        body = json.dumps({"page": f"/p/{rng.randrange(10_000)}", "ms": rng.randrange(1000), "ok": True})
        return f"{rng.getrandbits(128):032x}", rng.randrange(50_000), 1.7e9 + number / 7, rng.choice(KINDS), body

    with closing(sqlite3.connect("events.db")) as db, db:
        db.executescript(SCHEMA)
        db.executemany("INSERT INTO events(uid, user, ts, kind, body) VALUES(?, ?, ?, ?, ?)", map(event, range(EVENTS)))


def ours() -> Figures:
    create_events()
    shell("jlogadmin --init; jlogsql add events.db; jlogadmin -l next")
    figures = bank.restore("events.db")
    if not filecmp.cmp("events.db", "restored.db", shallow=False):
        raise SystemExit("restored.db differs from its source")
    return figures


def theirs() -> Figures:
    create_events()
    with background('exec litestream replicate events.db "file://$PWD/replica"'):
        wait_until(lambda: any(Path("replica").rglob("*.ltx")))
        time.sleep(3 * max(1, EVENTS / 300_000))
    return bank.restore_with_litestream()


def events() -> None:
    mine, litestream = medians(ours, theirs)
    row("Events: seconds to restore", mine["restore"], "Litestream", litestream["restore"], "<= 0.4x")
    row("Events: MiB of heap to restore", mine["restore heap"], "", 0, "<= 256")


def growing() -> Figures:
    """The database is kept at one size: the history is emptied now and then."""
    figures, done = Figures(), 0
    with closing(bank.create(ACCOUNTS)) as db:
        shell("jlogadmin --init; jlogsql add bank.db")
        with bank.capture():
            for name, commits in [("short", SHORT), ("long", LONG)]:
                for _ in range(done, commits, SHORT):
                    db.execute("DELETE FROM hist")
                    bank.work(db, SHORT, ACCOUNTS)
                shell("jlogsql sync; jlogadmin -l next")
                figures[name], done = bank.restore("bank.db")["restore"], commits
                bank.check(db, "restored.db")
                Path("restored.db").unlink()
    return figures


def length() -> None:
    (figures,) = medians(growing)
    row(f"Seconds to restore after {LONG:,} commits", figures["long"], f"after {SHORT:,}", figures["short"], "<= 2x")


BENCHMARKS = {"events": events, "length": length}
