"""Shadowing: how fast an import catches up with Bank's commits."""

import json
import socket
import sqlite3
import time
from contextlib import ExitStack, closing
from pathlib import Path

from bank import COMMITS, check, create, work
from rig import Figures, medians, row, shell, wait_until

SHADOW = 'export JBCRELEASEDIR="$PWD/shadow"; '


def free_ports() -> list[int]:
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(2)]


def configure() -> None:
    ports = free_ports()
    for number, site in enumerate(["", SHADOW], 1):
        shell(f"{site}jlogadmin --init; nbctrl 'CONFIG SQL=Y'")
        for other, name in enumerate(["A", "B"], 1):
            local = "--local" if other == number else ""
            shell(f"{site}nbctrl node add {other} {name} 127.0.0.1:{ports[other - 1]} {local}")
    Path("shadow/config/site.key").write_bytes(Path("home/config/site.key").read_bytes())
    shell("jlogsql add bank.db --partition 1; nbdir 'SQLOUT bank.db,B;HOME=1'")
    shell(f"{SHADOW}jlogsql add copy.db --partition 2; nbdir 'SQLIN copy.db=bank.db,A'")


def catch_up() -> Figures:
    with closing(create()) as db, ExitStack() as stack:
        db.execute("VACUUM INTO 'copy.db'")
        configure()
        for site in [SHADOW, ""]:
            stack.callback(shell, f"{site}nbctrl STOP SQL; jlogsql stop")
            shell(f"{site}nbctrl START SQL")
        wait_until(lambda: json.loads(shell("nbctrl SHOW SQL --json"))["exports"][0]["state"] == "ACTIVE")
        shell("nbctrl STOP SQLOUT B")
        figures = work(db)
        shell("jlogsql sync")
        started = time.perf_counter()
        shell("nbctrl START SQLOUT B")
        with closing(sqlite3.connect("copy.db", timeout=60)) as copy:
            wait_until(lambda: copy.execute("SELECT max(id) FROM hist").fetchone() == (COMMITS,))
        figures["caught"] = COMMITS / (time.perf_counter() - started)
        check(db, "copy.db")
        return figures


def shadow() -> None:
    (ours,) = medians(catch_up)
    row(
        "Shadowing: transactions a second while catching up",
        ours["caught"],
        "the application",
        ours["rate"],
        ">= 20000",
    )


BENCHMARKS = {"shadow": shadow}
