"""Independent tasks over Dask: on a scheduler that exists, or on a local cluster of our own."""

import contextlib
import logging
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

from marketron_bayes.errors import InputError
from marketron_bayes.parallel import cores

QUEUED = 3  # tasks in flight for each worker thread, so that a thousand dates are not all held in memory


@contextlib.contextmanager
def _client(scheduler: str | None, workers: int | None) -> Iterator[Any]:
    from distributed import Client, LocalCluster

    if workers is not None and (workers < 1 or scheduler):
        raise InputError(
            "--workers must be at least 1, and sizes a local cluster only: omit it with --scheduler."
        )
    with contextlib.ExitStack() as stack:
        address: Any = scheduler
        if scheduler is None:
            address = stack.enter_context(
                LocalCluster(
                    n_workers=workers or cores(),
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                    silence_logs=logging.ERROR,
                )
            )
        try:
            client = stack.enter_context(Client(address, timeout=10, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {scheduler}. Check the address, as in tcp://127.0.0.1:8786, or "
                "omit --scheduler for a local cluster."
            ) from error
        yield client


def run_tasks(
    function: Callable[..., Any],
    tasks: Iterable[tuple[str, tuple]],
    scheduler: str | None = None,
    workers: int | None = None,
) -> Iterator[tuple[str, Any]]:
    """`(name, function(*arguments))` for each `(name, arguments)`, as they finish.

    A task that raises gives its exception as the result. Dask runs the task of a lost worker again elsewhere.
    """
    from distributed import as_completed

    waiting = iter(tasks)
    first = list(islice(waiting, 1))
    if not first:
        return
    with _client(scheduler, workers) as client:
        names, running = {}, as_completed(loop=client.loop)

        def submit(batch: Iterable[tuple[str, tuple]]) -> None:
            for name, arguments in batch:
                future = client.submit(function, *arguments, pure=False)
                names[future.key] = name
                running.add(future)

        def top_up() -> None:
            submit(islice(waiting, max(0, QUEUED * max(1, sum(client.nthreads().values())) - len(names))))

        submit(first)
        top_up()
        for future in running:
            try:
                result = future.result()
            except Exception as error:  # one task's failure is its result, and stops no other
                result = error
            yield names.pop(future.key), result
            future.release()
            top_up()


def failure_in_words(error: BaseException) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
