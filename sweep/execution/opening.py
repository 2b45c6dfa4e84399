"""Open the pool that was asked for: the calling process, or Ray actors."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from engine.support.errors import InputError, Say
from sweep.execution.pool import InProcess, Pool


def check_workers(workers: int | None, address: str | None) -> None:
    if workers is not None and workers < 0:
        raise InputError(f"the number of workers cannot be {workers}")
    if workers == 0 and address:
        raise InputError("0 workers means without Ray, so it cannot go with an address")


@contextmanager
def open_pool(workers: int | None, address: str | None, say: Say) -> Iterator[Pool]:
    if workers == 0:
        yield InProcess()
        return
    from sweep.execution.actors import ActorPool
    from sweep.execution.cluster import connect

    address = (address or os.environ.get("RAY_ADDRESS", "")).strip() or None
    with connect(address, workers) as cluster:
        pool = ActorPool(cluster, workers, say)
        try:
            yield pool
        finally:
            pool.close()
