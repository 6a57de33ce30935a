"""Asking a host's origins one after another, until one gives a useful response."""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Callable, Coroutine, Mapping
from typing import Any

from cellcache_agent._http.http_rules import SERVER_FAILURES
from cellcache_agent._http.source import SourceResponse
from cellcache_agent._types import FetchError, OriginFailedError

Attempt = Callable[[], Coroutine[Any, Any, SourceResponse]]


async def first_answer(
    attempts: Mapping[str, Attempt], patience_s: float | None, on_overtaken: Callable[[str], None]
) -> tuple[str, SourceResponse]:
    """Return the first response that is no failure, with its origin. If all fail, return or raise a failure.

    The next attempt begins when one fails, or when none has ended for `patience_s`. A slow one goes on meanwhile,
    because the next origin may be no faster. A lasting failure ends the search.
    """
    untried, tasks, chosen = deque(attempts), dict[asyncio.Task[SourceResponse], str](), None
    try:
        while chosen is None:
            if untried:
                origin = untried.popleft()
                tasks[asyncio.create_task(attempts[origin]())] = origin
            running = [task for task in tasks if not task.done()]
            await asyncio.wait(running, timeout=patience_s if untried else None, return_when=asyncio.FIRST_COMPLETED)
            answered = [task for task in tasks if task.done() and not isinstance(task.exception(), FetchError)]
            chosen = next((task for task in answered if task.result().status not in SERVER_FAILURES), None)
            chosen = chosen or next(filter(_has_failed_for_good, tasks), None)
            if chosen is None and not untried and all(task.done() for task in tasks):
                chosen = (answered or list(tasks))[0]  # an origin's own error page says more than ours
        for task, origin in list(tasks.items())[: list(tasks).index(chosen)]:
            if not task.done():
                on_overtaken(origin)
        return tasks[chosen], chosen.result()
    finally:
        for task in tasks:
            if task is not chosen:
                task.cancel()
                task.add_done_callback(_close)


def _has_failed_for_good(task: asyncio.Task[SourceResponse]) -> bool:
    return task.done() and isinstance(error := task.exception(), OriginFailedError) and error.lasting


def _close(task: asyncio.Task[SourceResponse]) -> None:
    if not task.cancelled() and task.exception() is None:
        task.result().close()
