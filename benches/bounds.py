"""What must stay small: the heap under one huge transaction, and the processor when nothing happens."""

import os
import sqlite3
import time
from contextlib import closing
from pathlib import Path

from rig import MIB, Figures, background, heap, medians, row, scratch, shell, wait_until

IDLE_SECONDS = 20


def huge() -> None:
    with scratch(), closing(sqlite3.connect("live.db", isolation_level=None)) as db:
        db.execute("CREATE TABLE t(id INTEGER PRIMARY KEY, v)")
        shell("jlogadmin --init; jlogsql add live.db")
        numbers = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i+1 FROM n WHERE i<?)"
        db.execute(f"{numbers} INSERT INTO t SELECT i, randomblob(1024) FROM n", [MIB])
        steps = {
            "capture": "jlogsql sync",
            "archive": "jlogadmin -l next",
            "ship": "jlogdup input set=archive output set=stdout > stream",
            "apply": "jlogdup input set=stdin output set=database rename=live.db,copy.db < stream",
        }
        peaks: Figures = {}
        for name, line in steps.items():
            with heap(peaks, name, seconds_apart=0.005):
                shell(line, heap_max_bytes=256 * MIB)
        db.execute("ATTACH 'copy.db' AS copy")
        if db.execute("SELECT count(*) FROM t JOIN copy.t USING(id, v)").fetchone() != (MIB,):
            raise SystemExit("the copy differs from its source")
    for name, peak in peaks.items():
        row(f"One 1 GiB transaction: MiB of heap to {name}", peak, "", 0, "<= 256")


def processor_seconds(process: int) -> float:
    tasks = Path(f"/proc/{process}/task").glob("*/schedstat")
    return sum(int(task.read_text().split()[0]) for task in tasks) / 1e9


def idle() -> None:
    def measure() -> Figures:
        with closing(sqlite3.connect("live.db")) as db:
            db.execute("CREATE TABLE t(v)")
        shell("jlogadmin --init; jlogsql add live.db")
        follow = "exec jlogdup input set=eldest terminate=wait output set=database rename=live.db,copy.db"
        with background("exec jlogsql run") as capture, background(follow) as follower:
            wait_until(lambda: os.path.exists("copy.db"))
            processes = {"capture": capture.pid, "follower": follower.pid}
            before = {name: processor_seconds(process) for name, process in processes.items()}
            time.sleep(IDLE_SECONDS)
            return {name: processor_seconds(process) - before[name] for name, process in processes.items()}

    for name, used in medians(measure)[0].items():
        row(f"Idle {name}: percent of a core", 100 * used / IDLE_SECONDS, "", 0, "<= 1")


BENCHMARKS = {"huge": huge, "idle": idle}
