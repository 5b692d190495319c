"""Runs the named benchmarks, or all of them, and prints a Markdown table."""

import sys

import bank
import journal
import records

BENCHMARKS = {"append": journal.append, "pipe": journal.pipe, "records": records.commits, "reads": records.reads, "bank": bank.bank}


def main() -> None:
    names = sys.argv[1:] or list(BENCHMARKS)
    if not set(names) <= set(BENCHMARKS):
        raise SystemExit(f"the benchmarks are: {' '.join(BENCHMARKS)}")
    print("| Work | Ours | Peer | Ratio | Target | |\n|---|---|---|---|---|---|")
    for name in names:
        BENCHMARKS[name]()


if __name__ == "__main__":
    main()
