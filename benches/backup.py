"""Backing up and restoring a real mix of files, beside tar with zstd and restic. Every run ends on the disk."""

import itertools
import math
import os
import shutil
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from rig import MIB, SCALE, Figures, folder_bytes, heap, medians, row, scaled, scratch, seconds, shell

# Headers, documents, source text and then binaries, each with its share of the files and of the bytes.
SOURCES = [("/usr/include", 0.4, 0.2), ("/usr/share", 0.4, 0.2), ("/usr/lib", 0.18, 0.3), ("/usr/bin", 0.02, 0.1)]
SYNCED = "sync -f ."


def plain_files(folder: str) -> Iterator[Path]:
    for parent, folders, names in os.walk(folder):
        folders.sort()
        paths = (Path(parent, name) for name in sorted(names))
        yield from (path for path in paths if path.is_file() and not path.is_symlink() and os.access(path, os.R_OK))


def gather(tree: Path, files: int, size_bytes: int) -> None:
    """Copies files of this machine, as often as it takes, and makes up the size with a database and its dump."""
    laps = math.ceil(SCALE)
    for lap, (source, files_share, bytes_share) in itertools.product(range(laps), SOURCES):
        files_left, bytes_left = files * files_share / laps, size_bytes * bytes_share / laps
        for path in plain_files(source):
            if files_left > 0 and path.stat().st_size <= bytes_left / 4:
                copy = tree / str(lap) / path.relative_to("/")
                copy.parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(path, copy)
                files_left, bytes_left = files_left - 1, bytes_left - path.stat().st_size
    database = sqlite3.connect(tree / "bank.db")
    database.execute(
        """CREATE TABLE acct AS WITH RECURSIVE n(id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM n LIMIT ?)
        SELECT id, abs(random()) % 10000 AS bal, hex(randomblob(50)) AS note FROM n""",
        [(size_bytes - folder_bytes(str(tree))) // 262],
    )
    database.commit()
    with open(tree / "bank.sql", "w") as dump:
        dump.writelines(f"{line}\n" for line in database.iterdump())
    database.close()


def backup() -> None:
    with scratch() as folder:
        tree = folder / "tree"
        gather(tree, scaled(15_000), scaled(446 * MIB))
        count = sum(1 for _ in plain_files(str(tree)))
        what = f"{folder_bytes(str(tree)) // MIB} MiB in {count:,} files"

        def trial(save: str, restore: str, prepare: str = "true") -> Figures:
            shell(f"{prepare}; mkdir out; sync")
            figures = Figures()
            with heap(figures, "save heap"):
                figures["save"] = seconds(f"{save}; {SYNCED}")
            figures["size"] = int(shell("du -sb saved | cut -f1")) / MIB
            # Each restore starts with its backup in the cache, however that was written.
            shell("find saved -type f -exec cat {} + >/dev/null")
            with heap(figures, "restore heap"):
                figures["restore"] = seconds(f"{restore}; {SYNCED}")
            shell(f"diff -r {tree} out{tree}")
            return figures

        def ours(options: str) -> Figures:
            save = f"find {tree} -print0 | jbackup -0 {options} -f saved"
            return trial(save, f"jrestore -f saved -c '{tree} out{tree}'", "jlogadmin --init")

        restic = "RESTIC_PASSWORD=bench restic --quiet --no-cache -r saved"
        plain, tar, encrypted, peer = medians(
            lambda: ours(""),
            lambda: trial(f"tar -I 'zstd -T2' -cf saved {tree}", "tar -I 'zstd -T2' -xf saved -C out"),
            lambda: ours("--encrypt"),
            lambda: trial(f"{restic} backup {tree}", f"{restic} restore latest --target out", f"{restic} init"),
        )
    row(f"Back up {what}, seconds", plain["save"], "tar with zstd -T2", tar["save"], "<= 1.1x")
    row("Its size, MiB", plain["size"], "tar with zstd -T2", tar["size"], "<= 1.05x")
    row("Back it up encrypted, seconds", encrypted["save"], "restic", peer["save"], "<= 0.5x")
    row("Restore it, seconds", plain["restore"], "tar with zstd -T2", tar["restore"], "<= 1.1x")
    row("MiB of heap to back it up", plain["save heap"], "", 0)
    row("MiB of heap to restore it", plain["restore heap"], "", 0)


BENCHMARKS = {"backup": backup}
