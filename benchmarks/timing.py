"""Clocks for functions and for whole commands, and the rows of the table that they fill."""

import multiprocessing
import os
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax


def fastest(work: Callable[[], Any], repeats: int) -> float:
    """The least time of `work`, after a first call that compiles it."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return min(times[1:])


def afresh(work: Callable[..., Any], *arguments: object) -> Any:
    """`work` in a new process, in which JAX has not started."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def command(*arguments: object, cache: Path) -> tuple[float, float, float]:
    """The wall time, the CPU time and the peak memory in GB of one command. Its diagnostics may fail."""
    environment = os.environ | {"MARKETRON_BAYES_CACHE": str(cache)}
    start, words = time.perf_counter(), [sys.executable, "-m", "marketron_bayes", *map(str, arguments)]
    child = subprocess.Popen(words, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if os.waitstatus_to_exitcode(status) not in (0, 3):
        raise SystemExit(f"{' '.join(words)} failed; run it alone to see why.")
    memory = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, memory


def line(what: str, figure: str, ratio: str = "", target: object = "") -> None:
    print(f"| {what} | {figure} | {ratio} | {target} |", flush=True)
