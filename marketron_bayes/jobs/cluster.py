"""Independent tasks over Dask: on a scheduler that exists, or on a local cluster of our own."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

import dask.config

from marketron_bayes import __version__
from marketron_bayes.errors import InputError
from marketron_bayes.parallel import cores

# Only this many tasks are submitted for each worker thread, so that a thousand dates are not all held in memory.
TASKS_PER_THREAD = 3
# In bytes. This is about twice what one calibration needs, since compiled code piles up.
WORKER_MEMORY = 2 * 2**30
# A worker's memory is compiled code, which it can neither spill nor free, so a pause would never end. One that
# outgrows its share is restarted instead.
NEVER_PAUSE = {f"distributed.worker.memory.{action}": False for action in ("target", "spill", "pause")}
# By default a local cluster gives up a worker that is not back 15 seconds after it was lost. On a busy machine a
# restart takes longer, and the job would go on with fewer workers.
WAIT_FOR_RESTARTS = {"distributed.deploy.lost-worker-timeout": "10 minutes"}
# A worker answers nobody while it imports JAX for its first task. On a busy machine that outlasts the default of 30
# seconds, after which the worker would lose its connection and shut down for good.
WAIT_FOR_IMPORTS = {f"distributed.comm.timeouts.{kind}": "600s" for kind in ("connect", "tcp")}
# Without a dashboard nobody reads Dask's profiler or its clock, which would wake every process 150 times a second.
NO_MONITORING = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "500ms"}
# After this long without a result, the scheduler is asked whether any worker is running.
SECONDS_BEFORE_ASKING = 30.0

log = logging.getLogger(__name__)


def _local_size(workers: int | None) -> dict[str, int]:
    """As many workers as are wanted and fit in memory, and the share of each."""
    from distributed.system import MEMORY_LIMIT  # which heeds a container's limit

    count = min(workers or cores(), max(1, MEMORY_LIMIT // WORKER_MEMORY))
    if workers and count < workers:
        log.warning(f"{MEMORY_LIMIT / 2**30:.1f} GiB of memory holds only {count} of the {workers} workers.")
    return {"n_workers": count, "memory_limit": MEMORY_LIMIT // count}


def _worker_environment(workers: int) -> dict[str, str]:
    """XLA's threads are limited to a worker's share of the cores. Handing work to more of them only costs CPU time."""
    return {"PJRT_NPROC": str(max(1, cores() // workers))}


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
            stack.enter_context(
                dask.config.set(NEVER_PAUSE | WAIT_FOR_RESTARTS | WAIT_FOR_IMPORTS | NO_MONITORING)
            )
            size = _local_size(workers)
            address = stack.enter_context(
                LocalCluster(
                    **size,
                    env=_worker_environment(size["n_workers"]),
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
        if scheduler:
            _check_versions(client)
        yield client


def _version_probe() -> Callable[[], str | None]:
    """A function that gives the package's version where it runs. Being nested, it can be sent where that is absent."""

    def installed_version() -> str | None:
        try:
            import marketron_bayes
        except ImportError:
            return None
        return marketron_bayes.__version__

    return installed_version


def _check_versions(client: Any) -> None:
    """The scheduler unpacks each task, so it needs the package as the workers do."""
    found = {"The scheduler": client.run_on_scheduler(_version_probe())}
    found |= {
        f"The worker at {address}": version for address, version in client.run(_version_probe()).items()
    }
    for where, version in found.items():
        if version != __version__:
            has = f"has marketron-bayes {version}" if version else "lacks marketron-bayes"
            raise InputError(
                f"{where} {has}, and this is version {__version__}. Install that version on the scheduler and on "
                "every worker, or omit --scheduler for a local cluster."
            )


def _at_our_version(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, refused by any worker of another version, since workers can join at any time."""
    ours, installed_version = __version__, _version_probe()

    def task(*arguments: Any) -> Any:
        if (theirs := installed_version()) != ours:
            raise InputError(
                f"A worker has marketron-bayes {theirs}, and this is version {ours}. Install that there."
            )
        return function(*arguments)

    return task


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
        task = _at_our_version(function) if scheduler else function

        def submit(batch: Iterable[tuple[str, tuple]]) -> None:
            for name, arguments in batch:
                future = client.submit(task, *arguments, pure=False)
                names[future.key] = name
                running.add(future)

        def top_up() -> None:
            submit(
                islice(
                    waiting, max(0, TASKS_PER_THREAD * max(1, sum(client.nthreads().values())) - len(names))
                )
            )

        submit(first)
        top_up()
        while names:
            _await_result(client, running)
            future = next(running)
            try:
                result = future.result()
            except Exception as error:  # one task's failure is its result, and stops no other
                result = error
            yield names.pop(future.key), result
            future.release()
            top_up()


def _await_result(client: Any, running: Any) -> None:
    """Return when a task has ended. Workers may yet come, so their absence is a warning and not an error."""
    since, stalled = time.monotonic(), False
    while not running.has_ready():
        time.sleep(0.05)
        if not stalled and time.monotonic() - since > SECONDS_BEFORE_ASKING:
            since = time.monotonic()
            if stalled := not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.running)):
                log.warning(
                    "Waiting: the scheduler has no worker, or all have paused for lack of memory. Start workers "
                    f"with one thread and {WORKER_MEMORY // 2**30} GiB each."
                )


def failure_in_words(error: BaseException) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
