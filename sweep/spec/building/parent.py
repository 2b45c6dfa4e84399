"""Build models: those that are named in a file in child processes, and the others in this one."""

import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial

from engine.loading.references import Reference
from engine.support.blame import file_of
from engine.support.errors import InputError, Notice, counted
from sweep import signals
from sweep.spec.building.pool import replies
from sweep.spec.building.request import BuildRequest, build_sources
from sweep.spec.sources import Source

_LINE_SECONDS = 15.0


def build(
    requests: Sequence[BuildRequest],
    watchdog: float,
    say: Callable[[str], object],
    refresh: bool,
    strict: bool = True,
) -> list[list[Source]]:
    """The sources of each request. With `refresh`, none comes from the cache. An invalid request
    raises if `strict`, and otherwise gives a failed source."""
    built, noticed, uncached, told = [], set(), [], time.monotonic()
    in_files = [request for request in requests if isinstance(request.maker, Reference)]
    with signals.handled(), closing(replies(in_files, watchdog, refresh)) as answers:
        for request in requests:
            if not isinstance(request.maker, Reference):
                built.append(
                    signals.abandonable(
                        partial(build_sources, request, request.maker, file_of(request.maker))
                    )
                )
            elif (reply := next(answers)).error and strict:
                raise InputError(reply.error)
            else:
                built.append(reply.sources or [request.failed(InputError(reply.error))])
                if reply.uncacheable and reply.is_complete:
                    uncached.append(f"{request.name}: {reply.uncacheable}")
                for notice in reply.notices:
                    if notice not in noticed:
                        noticed.add(notice)
                        warnings.warn(notice, Notice, stacklevel=2)
            if time.monotonic() - told >= _LINE_SECONDS:
                told = time.monotonic()
                say(f"{len(built):,} of {counted(len(requests), 'model')} built")
    if uncached and not refresh:
        say(
            f"{len(uncached):,} of {counted(len(requests), 'build')} cannot be cached, "
            f"such as {uncached[0]}"
        )
    return built
