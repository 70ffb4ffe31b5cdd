"""What this machine offers: memory, cores, and a way to use all of them."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import psutil
from threadpoolctl import ThreadpoolController

from qhl.errors import InputError

Task = TypeVar("Task")
Answer = TypeVar("Answer")

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def usable_memory() -> float:
    """Bytes that one calculation may plan to use: half of the machine's or the container's."""
    total = psutil.virtual_memory().total
    for limit in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            total = min(total, int(Path(limit).read_text()))
    return total / 2


def require_memory(size: float, purpose: str, remedy: str) -> None:
    """Refuse a calculation of `size` bytes before it starts, if it would not fit."""
    if size > usable_memory():
        raise InputError(
            f"{purpose} would need about {min(size, 10**300) / 1e9:.3g} GB of memory, and qhl can "
            f"use {usable_memory() / 1e9:.3g} GB here; {remedy}"
        )


def thread_count() -> int:
    """The cores that this process may use, or the number in QHL_THREADS."""
    setting = os.environ.get("QHL_THREADS", "").strip()
    if setting:
        if not setting.isdecimal() or int(setting) < 1:
            raise InputError(f"QHL_THREADS: must be a positive whole number, not {setting!r}")
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be found)

    return ThreadpoolController()


def single_threaded_blas() -> AbstractContextManager[Any]:
    """Our matrices are small and our threads fill the cores, so BLAS threads only hinder."""
    return _blas().limit(limits=1, user_api="blas")


def parallel_map(work: Callable[[Task], Answer], tasks: Iterable[Task]) -> list[Answer]:
    """Run `work`, which must release the GIL, on all cores. Answers keep the tasks' order."""
    return list(_answers(work, list(tasks)))


def parallel_sum(work: Callable[[Task], tuple[Any, ...]], tasks: Iterable[Task]) -> list[Any]:
    """Add up the answers part by part, in the tasks' order, and holding only a few at a time."""
    total: list[Any] = []
    for answer in _answers(work, list(tasks)):
        total = [a + b for a, b in zip(total, answer, strict=True)] if total else list(answer)
    return total


def _answers(work: Callable[[Task], Answer], tasks: list[Task]) -> Iterator[Answer]:
    threads = min(thread_count(), len(tasks))
    if threads <= 1:
        yield from map(work, tasks)
        return
    with single_threaded_blas(), ThreadPoolExecutor(threads) as pool:
        running: deque[Future[Answer]] = deque()
        for task in tasks:
            running.append(pool.submit(work, task))
            if len(running) > 2 * threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
