"""Spread work over the cores, keep the results in order, and use bounded memory.

This pays only for work that releases the GIL, as kernels, FFTs and file access do. An error is
raised where its result would have come. Closing an iterator waits for the work that has begun.
"""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice, repeat, takewhile
from typing import Any, TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_THREADS = min(os.cpu_count() or 1, 4)  # more would mostly wait for the GIL
_END: Any = object()


def in_parallel(
    function: Callable[[_Item], _Result], items: Iterable[_Item], threads: int = _THREADS
) -> Generator[_Result, None, None]:
    """Work like `map`, with up to three items per thread in progress."""
    remaining, coming = iter(items), deque[Future[_Result]]()
    # The first call may compile kernels, and only the main thread can be stopped by Ctrl-C.
    for result in map(function, islice(remaining, 1)):
        coming.append(Future())
        coming[0].set_result(result)
    pool = ThreadPoolExecutor(threads, "rtms")
    try:
        for item in remaining:
            coming.append(pool.submit(function, item))
            if len(coming) >= 3 * threads:
                yield coming.popleft().result()
        while coming:
            yield coming.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def ahead(items: Iterable[_Item]) -> Generator[_Item, None, None]:
    """Yield the same items, while a thread prepares the next few."""
    remaining = iter(items)
    made = in_parallel(lambda _: next(remaining, _END), repeat(None), threads=1)
    try:
        yield from takewhile(lambda item: item is not _END, made)
    finally:
        made.close()
