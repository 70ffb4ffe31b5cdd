"""What a long job is doing, on a terminal or in a notebook."""

import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")

# Seconds: a quicker fit stays silent, a live line is redrawn, and a log gets a further line.
QUIET, _REDRAW, _LOGGED = 3.0, 0.5, 15.0
_stages: ContextVar[list[str] | None] = ContextVar("stages", default=None)


@contextmanager
def showing(shown: bool | None) -> Iterator[None]:
    """By default only where someone watches. Inside another `showing`, that one decides."""
    live = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    if _stages.get() is not None or not (live if shown is None else shown):
        yield
        return
    stages, done = list[str](), threading.Event()
    token, writer = _stages.set(stages), threading.Thread(target=_write, args=(stages, done, live))
    writer.start()
    try:
        yield
    finally:
        done.set()
        writer.join()
        _stages.reset(token)


@contextmanager
def stage(name: str) -> Iterator[None]:
    stages = _stages.get()
    stages = [] if stages is None else stages
    stages.append(name)
    try:
        yield
    finally:
        stages.pop()


def counting(items: Iterable[Item], total: int, noun: str) -> Iterator[Item]:
    """Each item, with the number of the one being made shown meanwhile."""
    remaining = iter(items)
    for number in range(total):
        with stage(f"{noun} {number + 1} of {total}"):
            item = next(remaining)
        yield item
    yield from remaining


@contextmanager
def progress_bar(label: str, total: float, shown: bool) -> Iterator[Callable[[float], None]]:
    """Yields the function that advances the bar."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, disable=not shown or not total, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total)
        yield lambda amount: bar.advance(task, amount)


def _write(stages: list[str], done: threading.Event, live: bool) -> None:
    start, pause, width = time.monotonic(), QUIET, 0
    while not done.wait(pause):
        pause = _REDRAW if live else _LOGGED
        if names := list(stages):
            line = f"{time.monotonic() - start:.0f} s: {', '.join(names)}"
            sys.stderr.write(f"\r{line[:79]:{width}}" if live else f"{line}\n")
            sys.stderr.flush()
            width = min(len(line), 79)
    if live and width:
        sys.stderr.write(f"\r{'':{width}}\r")
