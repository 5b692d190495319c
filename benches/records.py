"""Commits and reads of a hashed file, with 16-byte keys and 100-byte values."""

import re
from collections.abc import Callable

from rig import Figures, library, medians, row, scaled, shell


def ours(name: str, count: int, writers: int = 1) -> Callable[[], Figures]:
    def measure() -> Figures:
        shell("jlogadmin --init; create-file records")
        rates = shell(f'for _ in $(seq {writers}); do "$BENCH_LIBRARY" {name} home {count} & done; wait').split()
        if len(rates) != writers or f" {count * writers} records" not in shell("jrscan -b records"):
            raise SystemExit("records were lost")
        return {"rate": min(map(float, rates)) * writers}

    return measure


def rocksdb(count: int, options: str = "") -> Callable[[], Figures]:
    def measure() -> Figures:
        report = shell(f"db_bench --benchmarks=fillrandom --db=rocks --num={count} {options}")
        return {"rate": float(re.findall(r"(\d+) ops/sec", report)[-1])}

    return measure


def commits() -> None:
    count = scaled(1_000_000)
    own, peer = medians(ours("commit", count), rocksdb(count))
    row("Record commits a second, no sync", own["rate"], "RocksDB", peer["rate"], ">= 1.5x")
    count = scaled(10_000)
    own, peer = medians(ours("synced-commit", count), lambda: {"rate": library("fdatasync", ".", count)})
    row("Durable record commits a second, one writer", own["rate"], "write and fdatasync", peer["rate"], ">= 0.85x")
    count = scaled(3_000)
    own, peer = medians(ours("synced-commit", count, writers=8), rocksdb(count, "--sync=1 --threads=8"))
    row("Durable record commits a second, 8 writers", own["rate"], "RocksDB", peer["rate"], ">= 1.3x")


def reads() -> None:
    def of(count: int) -> Figures:
        shell("jlogadmin --init; create-file records")
        library("fill", "home", count)
        return {"rate": library("read", "home", count)}

    small, large = medians(lambda: of(1_000_000), lambda: of(10_000_000))
    row("Random reads a second, 10 million records", large["rate"], "1 million", small["rate"], ">= 0.7x")


BENCHMARKS = {"records": commits, "reads": reads}
