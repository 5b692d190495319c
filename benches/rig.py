"""What every benchmark needs: a scratch site, timed commands and a line of results."""

import os
import re
import resource
import shutil
import signal
import statistics
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

MIB = 1 << 20
SCALE = float(os.environ.get("SCALE", "1"))
RUNS = int(os.environ.get("RUNS", "3"))

Figures = dict[str, float]


def scaled(count: int) -> int:
    return int(count * SCALE)


@contextmanager
def scratch() -> Iterator[Path]:
    """An empty working folder, whose `home` is the site."""
    folder = Path(tempfile.mkdtemp(prefix="rollforward-bench-")).resolve()
    os.chdir(folder)
    os.environ["JBCRELEASEDIR"] = str(folder / "home")
    try:
        yield folder
    finally:
        os.chdir("/")
        shutil.rmtree(folder)
        os.sync()


def shell(line: str, heap_max_bytes: int | None = None) -> str:
    def limit() -> None:
        if heap_max_bytes:
            resource.setrlimit(resource.RLIMIT_DATA, (heap_max_bytes, heap_max_bytes))

    done = subprocess.run(["bash", "-euo", "pipefail", "-c", line], capture_output=True, text=True, preexec_fn=limit)
    if done.returncode != 0:
        raise SystemExit(f"{line} failed:\n{done.stderr}")
    return done.stdout


def seconds(line: str, heap_max_bytes: int | None = None) -> float:
    started = time.perf_counter()
    shell(line, heap_max_bytes)
    return time.perf_counter() - started


def library(name: str, folder: str, count: int) -> float:
    return float(shell(f'"$BENCH_LIBRARY" {name} {folder} {count}'))


@contextmanager
def background(line: str) -> Iterator["subprocess.Popen[bytes]"]:
    process = subprocess.Popen(
        ["bash", "-c", line], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, start_new_session=True
    )
    try:
        yield process
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGTERM)
        process.wait()


def anonymous_kib(process: int) -> int:
    """The most anonymous memory that any one descendant of a process holds now."""
    try:
        lists = [task.read_text() for task in Path(f"/proc/{process}/task").glob("*/children")]
        children = [int(child) for child in " ".join(lists).split()]
        statuses = "".join(Path(f"/proc/{child}/status").read_text() for child in children)
    except OSError:
        return 0
    return max([0, *map(int, re.findall(r"RssAnon:\s*(\d+)", statuses)), *map(anonymous_kib, children)])


@contextmanager
def heap(figures: Figures, name: str, seconds_apart: float = 0.05) -> Iterator[None]:
    """Notes the largest heap, in MiB, that any command is seen to have meanwhile."""
    peaks, done = [0], threading.Event()

    def watch() -> None:
        while not done.wait(seconds_apart):
            peaks.append(anonymous_kib(os.getpid()))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
    figures[name] = max(peaks) / 1024


def wait_until(holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + 120 * max(1, SCALE)
    while not holds():
        if time.monotonic() > deadline:
            raise SystemExit("a benchmark waited too long")
        time.sleep(0.01)


def folder_bytes(folder: str) -> int:
    return sum(path.stat().st_size for path in Path(folder).rglob("*") if path.is_file())


def medians(*measures: Callable[[], Figures]) -> list[Figures]:
    """Runs the measures in turn, each in a scratch folder of its own, and gives each one's medians."""
    runs: list[list[Figures]] = [[] for _ in measures]
    for _ in range(RUNS):
        for measure, results in zip(measures, runs, strict=True):
            with scratch():
                results.append(measure())
    return [{name: statistics.median(run[name] for run in results) for name in results[0]} for results in runs]


def show(figure: float) -> str:
    return f"{figure:,.0f}" if figure >= 100 else f"{figure:.3g}"


def row(work: str, ours: float, peer: str, theirs: float, target: str = "") -> None:
    """A target is a bound on the ratio, such as '>= 0.4x', or on our own figure, such as '<= 64'."""
    verdict = ""
    if target:
        sign, bound = target.split()
        judged = ours / theirs if bound.endswith("x") else ours
        holds = judged >= float(bound.rstrip("x")) if sign == ">=" else judged <= float(bound.rstrip("x"))
        verdict = "met" if holds else "MISSED"
    beside = f"{peer} {show(theirs)} | {ours / theirs:.3g}" if theirs else "|"
    print(f"| {work} | {show(ours)} | {beside} | {target} | {verdict} |", flush=True)
