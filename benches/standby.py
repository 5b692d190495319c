"""From a commit to its being readable on a standby."""

import json
import random
import re
import sqlite3
import statistics
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

from rig import Figures, background, medians, row, scaled, shell, wait_until


def create() -> sqlite3.Connection:
    db = sqlite3.connect("live.db", isolation_level=None, timeout=60)
    db.executescript("PRAGMA journal_mode=WAL; PRAGMA synchronous=NORMAL; CREATE TABLE t(id INTEGER PRIMARY KEY, at)")
    return db


def watch(count: int, reopens: bool) -> None:
    """Prints how many milliseconds after its commit began each row could be read."""
    lags: list[float] = []
    db = sqlite3.connect("file:copy.db?mode=ro", uri=True)
    print(flush=True)
    while len(lags) < count:
        if reopens:
            db.close()
            db = sqlite3.connect("file:copy.db?mode=ro", uri=True)
        try:
            rows = db.execute("SELECT at FROM t WHERE id > ?", [len(lags)]).fetchall()
        except sqlite3.DatabaseError:
            rows = []
        now = time.monotonic()
        lags += [(now - at) * 1000 for (at,) in rows]
        time.sleep(0.0005)
    print(json.dumps(lags))


def lags(db: sqlite3.Connection, count: int, seconds_apart: float, reopens: bool) -> Figures:
    wait_until(Path("copy.db").exists)
    command = [sys.executable, __file__, str(count), str(reopens)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as watcher:
        assert watcher.stdout
        watcher.stdout.readline()
        due, rng = time.monotonic(), random.Random(1)
        for _ in range(count):
            due += seconds_apart * rng.uniform(0.5, 1.5)
            time.sleep(max(0, due - time.monotonic()))
            db.execute("INSERT INTO t(at) VALUES(?)", [time.monotonic()])
        found = sorted(json.loads(watcher.stdout.readline()))
    return {"median": statistics.median(found), "p99": found[len(found) * 99 // 100]}


def ours(count: int, seconds_apart: float) -> Figures:
    receive = "jlogdup input set=socket hostname=127.0.0.1 port=0 terminate=wait keyfile=home/config/site.key"
    with closing(create()) as db:
        shell("jlogadmin --init; jlogsql add live.db; touch said")
        line = f"JBCRELEASEDIR=standby exec {receive} output set=database exact=true rename=live.db,copy.db 2> said"
        with background("exec jlogsql run"), background(line):
            wait_until(lambda: "listening" in Path("said").read_text())
            port = re.findall(r"listening on .*:(\d+)", Path("said").read_text())[0]
            send = f"exec jlogdup input set=eldest terminate=wait output set=socket hostname=127.0.0.1 port={port}"
            with background(send):
                return lags(db, count, seconds_apart, reopens=False)


def litestream() -> Figures:
    with closing(create()) as db, background('exec litestream replicate live.db "file://$PWD/replica"'):
        wait_until(lambda: any(Path("replica").rglob("*.ltx")))
        with background('exec litestream restore -f -o copy.db "file://$PWD/replica"'):
            return lags(db, 20, 0.5, reopens=True)


def standby() -> None:
    idle, theirs, busy = medians(lambda: ours(20, 0.5), litestream, lambda: ours(scaled(10_000), 0.001))
    row("Commit to standby, idle: median ms", idle["median"], "Litestream", theirs["median"], "<= 0.01x")
    row("Commit to standby at 1,000 commits a second: p99 ms", busy["p99"], "", 0, "<= 50")


BENCHMARKS = {"standby": standby}

if __name__ == "__main__":
    watch(int(sys.argv[1]), sys.argv[2] == "True")
