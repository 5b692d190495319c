"""Runs the named benchmarks, or all of them, and prints a Markdown table.

Each module beside this one may have BENCHMARKS, which maps names to functions.
"""

import importlib
import sys
from collections.abc import Callable
from pathlib import Path


def main() -> None:
    benchmarks: dict[str, Callable[[], None]] = {}
    for module in sorted(Path(__file__).parent.glob("*.py")):
        benchmarks |= getattr(importlib.import_module(module.stem), "BENCHMARKS", {})
    names = sys.argv[1:] or list(benchmarks)
    if not set(names) <= set(benchmarks):
        raise SystemExit(f"the benchmarks are: {' '.join(benchmarks)}")
    print("| Work | Ours | Peer | Ratio | Target | |\n|---|---|---|---|---|---|")
    for name in names:
        benchmarks[name]()


if __name__ == "__main__":
    main()
