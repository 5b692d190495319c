"""Appending to the journal, and reading it into a pipe."""

from rig import MIB, Figures, library, medians, row, scaled, seconds, shell

# What one append takes in a logset.
RECORD_BYTES = 302


def append() -> None:
    count = scaled(1_000_000)

    def ours() -> Figures:
        shell(f"jlogadmin --init --logset-size {count * RECORD_BYTES + 8 * MIB}")
        return {"rate": library("append", "home", count)}

    appended, copied = medians(ours, lambda: {"rate": library("memcpy", ".", count)})
    row("Journal appends a second, 256 bytes", appended["rate"], "memcpy", copied["rate"], ">= 0.4x")


def pipe() -> None:
    size_mib = scaled(1024)

    def measure() -> Figures:
        shell(f"jlogadmin --init --logset-size {size_mib}MiB")
        library("append", "home", size_mib * MIB // RECORD_BYTES)
        ours = seconds("jlogdup input set=eldest output set=stdout | cat > /dev/null", heap_max_bytes=64 * MIB)
        return {"ours": size_mib / ours, "cat": size_mib / seconds("cat home/logsets/logset1.1 | cat > /dev/null")}

    (speeds,) = medians(measure)
    row("jlogdup to a pipe, MiB a second, heap capped at 64 MiB", speeds["ours"], "cat", speeds["cat"], ">= 0.5x")


BENCHMARKS = {"append": append, "pipe": pipe}
