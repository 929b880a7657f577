"""Hands jobs to Dask workers, so that a run that hangs or kills its worker costs only itself."""

import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from cosim.errors import explain
from cosim.runtime.progress import Progress
from cosim.study.cluster import submit
from cosim.study.job import Finished, Job, carry_out

_POLL = 1.0  # s between looks at which workers there are
_WAIT_FOR_WORKERS = 600.0


@dataclass
class _Running:
    job: Job
    worker: str
    began: float


def dispatch(
    client: Any, jobs: Iterable[Job], timeout: float, progress: Progress
) -> Iterator[tuple[Job, Finished]]:
    """Yield each job as it ends.

    Each worker holds one job at a time, and the job is tied to it. Left to itself, Dask would try
    a lethal job on one worker after another, and blame the jobs that were queued beside it.
    """
    ended = threading.Event()
    pending = iter(jobs)
    upcoming = next(pending, None)
    running: dict[Any, _Running] = {}
    lost: set[str] = set()
    last_busy, announced = time.monotonic(), False
    try:
        while upcoming or running:
            present = set(client.nthreads()) - lost
            for worker in sorted(present - {entry.worker for entry in running.values()}):
                if upcoming:
                    future = submit(client, carry_out, upcoming, workers=[worker])
                    future.add_done_callback(lambda _: ended.set())
                    running[future] = _Running(upcoming, worker, time.monotonic())
                    upcoming = next(pending, None)
            if not running:
                idle = time.monotonic() - last_busy
                if idle > _WAIT_FOR_WORKERS:
                    raise ConnectionError("the cluster has no workers. Run it again to go on")
                if idle > 5 and not announced:
                    progress.announce("Waiting for Dask workers.")
                    announced = True
                time.sleep(0.2)
                continue
            ended.wait(_POLL)
            ended.clear()
            last_busy = time.monotonic()
            for future, entry in list(running.items()):
                if finished := _outcome(client, future, entry, present, timeout):
                    if not future.done():
                        lost.add(entry.worker)
                    del running[future]
                    future.cancel()
                    yield entry.job, finished
    finally:
        for future in running:
            future.release()


def _outcome(
    client: Any, future: Any, entry: _Running, present: set[str], timeout: float
) -> Finished | None:
    from distributed import KilledWorker

    died = Finished("failed", "its worker died: it was killed, crashed or ran out of memory.")
    if future.status == "cancelled":
        raise ConnectionError("the Dask scheduler is gone. Run it again to go on")
    if future.status == "error":
        error = future.exception()
        return died if isinstance(error, KilledWorker) else Finished("failed", explain(error))
    if entry.worker not in present:
        return died
    if future.status == "finished":
        with suppress(TimeoutError):
            finished: Finished = future.result(timeout=60)
            return finished
    elif time.monotonic() - entry.began > timeout:
        with suppress(Exception):  # a worker without a nanny cannot be restarted, only left alone
            client.restart_workers([entry.worker], timeout=30)
        return Finished(
            "failed", f"it hung, or took more than the study's timeout of {timeout:g} s."
        )
    return None
