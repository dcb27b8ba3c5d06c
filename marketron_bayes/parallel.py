"""Work over the machine's cores, and progress on stderr.

Threads suffice: compiled JAX code releases the interpreter lock, and they share one compilation.
"""

import functools
import os
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from typing import Any, TypeVar, cast

from threadpoolctl import threadpool_limits
from tqdm import tqdm

Item = TypeVar("Item")
Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`function` of each item, in order."""
    # A thread waits while XLA's own pool computes, so spare threads keep the cores busy.
    pool = ThreadPoolExecutor(2 * cores())
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def side_by_side(*jobs: Callable[[], Any]) -> list[Any]:
    """The result of each job, in order. They run at the same time."""
    return in_threads(lambda job: job(), jobs)


def one_blas_thread(function: Function) -> Function:
    """`function` with BLAS on one thread. Our matrices are small, and idle BLAS threads spin on cores that we need."""

    @functools.wraps(function)
    def limited(*args: object, **kwargs: object) -> object:
        with threadpool_limits(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return cast(Function, limited)


class Progress:
    """Says what is being done: on stderr if `shown` is true, or line by line to it if it is a function."""

    def __init__(self, shown: bool | Callable[[str], None]) -> None:
        self.shown = shown

    def say(self, text: str) -> None:
        if callable(self.shown):
            if text := text.strip():
                self.shown(text)
        elif self.shown:
            print(text, file=sys.stderr, flush=True)

    def bar(self, text: str, total: int) -> tqdm:
        """A bar with the time remaining. It updates rarely where stderr is a log."""
        lines = SimpleNamespace(write=self.say, flush=lambda: None)
        return tqdm(
            desc=text,
            total=total,
            disable=not self.shown,
            file=lines if callable(self.shown) else None,
            mininterval=0.2 if sys.stderr.isatty() else 10.0,
            bar_format="{desc}: {n}/{total} |{bar:20}| {elapsed} gone, {remaining} left",
        )


SILENT = Progress(False)
