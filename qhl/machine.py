"""Where work runs: this machine's memory and cores, or the user's executor."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from functools import cache, partial
from multiprocessing import current_process
from pathlib import Path
from typing import Any, TypeVar

import psutil
from threadpoolctl import ThreadpoolController

from qhl.errors import InputError

Task = TypeVar("Task")
Answer = TypeVar("Answer")

_executor: ContextVar[Executor | None] = ContextVar("executor", default=None)
_inside_task: ContextVar[bool] = ContextVar("inside_task", default=False)
_TASKS_IN_FLIGHT = 64
# A forked worker inherits Qiskit's thread pool without its threads, and would wait on it for ever.
# This is how Qiskit keeps its own workers off that pool.
_SERIAL_QISKIT = {"QISKIT_IN_PARALLEL": "TRUE", "QISKIT_FORCE_THREADS": "FALSE"}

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
    """The cores that this process may use, or the number in QHL_THREADS. A task gets one."""
    if _inside_task.get():
        return 1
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


@contextmanager
def using(executor: Executor | None) -> Iterator[None]:
    """Send the tasks of `spread` to this executor."""
    if not isinstance(executor, Executor | None):
        raise InputError(
            "executor: must be a concurrent.futures.Executor; from Dask, use client.get_executor()"
        )
    token = _executor.set(executor or _executor.get())
    try:
        yield
    finally:
        _executor.reset(token)


def parallel_map(work: Callable[[Task], Answer], tasks: Iterable[Task]) -> list[Answer]:
    """Run `work`, which must release the GIL, on this machine's cores, in the tasks' order."""
    return list(_on_threads(work, list(tasks)))


def spread(
    work: Callable[[Task], Answer], tasks: Iterable[Task], *, threads: bool = True
) -> Iterator[Answer]:
    """Like `parallel_map`, but on the user's executor if there is one, so all must be picklable.

    Callers cut their tasks without regard to the workers, so the answers do not depend on them.
    Work that has threads of its own sets `threads` to False.
    """
    executor, pending = _executor.get(), list(tasks)
    if executor is not None and not _inside_task.get():
        remote = partial(_as_remote_task, os.getpid(), work)
        return _in_order(executor, remote, pending, _TASKS_IN_FLIGHT)
    return _on_threads(work, pending) if threads else map(work, pending)


def in_processes(work: Callable[[Task], Answer], tasks: Iterable[Task]) -> Iterator[Answer]:
    """`spread` for work that holds the GIL. Unlike Python's own, loky's processes never run the
    user's script again, which might submit a job."""
    if _executor.get() is not None or thread_count() == 1 or current_process().daemon:
        yield from spread(work, tasks, threads=False)
        return
    from loky import ProcessPoolExecutor

    with ProcessPoolExecutor(thread_count()) as pool:
        remote = partial(_as_remote_task, os.getpid(), work)
        yield from _in_order(pool, remote, list(tasks), 2 * thread_count())


def summed(answers: Iterable[tuple[Any, ...]]) -> list[Any]:
    """Add up tuples part by part, holding only one at a time."""
    total: list[Any] = []
    for answer in answers:
        total = [a + b for a, b in zip(total, answer, strict=True)] if total else list(answer)
    return total


def _on_threads(work: Callable[[Task], Answer], tasks: list[Task]) -> Iterator[Answer]:
    threads = min(thread_count(), len(tasks))
    if threads <= 1:
        yield from map(work, tasks)
        return
    with single_threaded_blas(), ThreadPoolExecutor(threads) as pool:
        yield from _in_order(pool, partial(_as_task, work), tasks, 2 * threads)


def _in_order(
    pool: Executor, work: Callable[[Task], Answer], tasks: list[Task], most: int
) -> Iterator[Answer]:
    running: deque[Future[Answer]] = deque()
    try:
        for task in tasks:
            running.append(pool.submit(work, task))
            if len(running) > most:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        for future in running:
            future.cancel()


def _as_task(work: Callable[[Task], Answer], task: Task) -> Answer:
    token = _inside_task.set(True)
    try:
        return work(task)
    finally:
        _inside_task.reset(token)


def _as_remote_task(sender: int, work: Callable[[Task], Answer], task: Task) -> Answer:
    if os.getpid() != sender and not _SERIAL_QISKIT.items() <= os.environ.items():
        os.environ.update(_SERIAL_QISKIT)
    with single_threaded_blas():
        return _as_task(work, task)
