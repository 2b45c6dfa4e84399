"""Refuse a damaged .nl file before anything is solved or stored."""

from collections.abc import Callable, Sequence
from functools import partial

from sweep import signals
from sweep.execution.admission import other_software
from sweep.execution.backlog import Homes
from sweep.execution.costs import CostModel
from sweep.execution.file_cache import FileCache
from sweep.execution.jobs import jobs_for
from sweep.execution.pool import Pool
from sweep.execution.schedule import Schedule
from sweep.execution.task import RunOptions
from sweep.spec.settings import Settings
from sweep.spec.sources import Source
from sweep.version import engine_versions

_MOST_BYTES_HERE = 500_000
"""About a tenth of a second of reading, which is not worth waiting for a worker."""


def validate(
    models: Sequence[Source], pool: Callable[[], Pool] | None, cache: FileCache, watchdog: float
) -> None:
    """The pool's workers read the files. Any that they find fault with is read again here, which
    gives the error or the notice."""
    models = [source for source in models if source.is_nl]
    if pool and sum(source.size for source in models) > _MOST_BYTES_HERE:
        settings, options = Settings.of([{}]), RunOptions(only_validate=True, watchdog=watchdog)
        jobs = jobs_for(models, {}, settings, _all_lacking, share=True)
        schedule = Schedule(
            jobs, settings, _all_lacking, options, cache.original, CostModel(), Homes()
        )
        doubtful = {
            table["model"][0].as_py()
            for results in pool().run(schedule, partial(other_software, engine_versions()))
            for _, result in results
            for table in result.failures
        }
        models = [source for source in models if source.name in doubtful]
    for source in models:
        signals.abandonable(source.validate)


def _all_lacking(_model: str) -> None:
    return None
