"""Bank with other habits, and no busy timeout: a connection for each commit, and no checkpoints of its own."""

import os
import random
import sqlite3
import time
from contextlib import closing

from bank import COMMITS, capture, check, commits_apart, connect, create, transfer
from rig import MIB, Figures, medians, row, scaled, shell

BURSTS = scaled(40)
BURST_COMMITS = 500


def reconnect() -> Figures:
    rng = random.Random(1)
    os.sync()
    started = time.perf_counter()
    for _ in range(COMMITS):
        with closing(connect()) as db:
            transfer(db, rng)
    return {"rate": COMMITS / (time.perf_counter() - started)}


def restore_and_check() -> None:
    shell("jlogdup input set=archive output set=database rename=bank.db,restored.db")
    with closing(connect()) as db:
        check(db, "restored.db")


def reconnecting_alone() -> Figures:
    create().close()
    return reconnect()


def reconnecting() -> Figures:
    create().close()
    shell("jlogadmin --init; jlogsql add bank.db")
    with capture():
        figures = reconnect()
    restore_and_check()
    return figures | {"apart": 100 * commits_apart() / COMMITS}


def never_checkpointing() -> Figures:
    """In each pause, new connections read without a break, to meet any lock of capture's own connection."""
    rng, figures = random.Random(1), Figures(wal=0, opened=0, refused=0)
    with closing(create(timeout=0)) as db:
        db.execute("PRAGMA wal_autocheckpoint=0")
        shell("jlogadmin --init; jlogsql add bank.db")
        with capture():
            for _ in range(BURSTS):
                for _ in range(BURST_COMMITS):
                    transfer(db, rng)
                figures["wal"] = max(figures["wal"], os.stat("bank.db-wal").st_size / MIB)
                end = time.perf_counter() + 0.4
                while time.perf_counter() < end:
                    figures["opened"] += 1
                    try:
                        with closing(connect()) as reader:
                            reader.execute("SELECT bal FROM acct WHERE id=1").fetchall()
                    except sqlite3.OperationalError:
                        figures["refused"] += 1
    restore_and_check()
    return figures


def habits() -> None:
    bare, ours, bursts = medians(reconnecting_alone, reconnecting, never_checkpointing)
    row("A connection a commit: commits a second under capture", ours["rate"], "alone", bare["rate"])
    row("A connection a commit: percent of commits apart", ours["apart"], "", 0, ">= 99")
    row("No checkpoints: largest WAL, MiB", bursts["wal"], "", 0, "<= 64")
    row("No checkpoints: connections refused in the pauses", bursts["refused"], "opened", bursts["opened"], "<= 0")


BENCHMARKS = {"habits": habits}
