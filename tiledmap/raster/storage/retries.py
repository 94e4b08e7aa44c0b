"""Trying a request again, with backoff, where the library that sends it does not."""

from __future__ import annotations

import asyncio
import os
import random
import time
from collections.abc import Callable
from typing import Any, TypeVar

Result = TypeVar("Result")
PASSING_STATUSES = (429, 500, 502, 503, 504)
FIRST_PAUSE = 0.5  # seconds


def attempts() -> int:
    """botocore's setting and its default, so that one variable steers every library."""
    given = os.environ.get("AWS_MAX_ATTEMPTS", "")
    return max(int(given), 1) if given.isdigit() else 5


def pauses() -> list[float]:
    """Those between the attempts. They are jittered, or workers would all come back at once."""
    return [min(FIRST_PAUSE * 2**n, 20) * random.uniform(0.5, 1) for n in range(attempts() - 1)]


def retrying(call: Callable[[], Result], errors: tuple[type[Exception], ...]) -> Result:
    for pause in pauses():
        try:
            return call()
        except errors:
            time.sleep(pause)
    return call()


async def retrying_middleware(request: Any, send: Any) -> Any:
    """For aiohttp. A failure that lasts is raised, as fsspec would take it for an absent file."""
    import aiohttp

    async def attempt() -> Any:
        response = await send(request)
        if response.status in PASSING_STATUSES:
            response.raise_for_status()
        return response

    for pause in pauses():
        try:
            return await attempt()
        except (aiohttp.ClientError, TimeoutError):
            await asyncio.sleep(pause)
    return await attempt()
