"""When a request may leave: IBM's limit on new jobs, its refusals, and the life of a batch."""

import logging
import time
from collections.abc import Callable, Sequence
from itertools import count
from typing import NamedTuple, TypeVar

from qhl.backends.ibm import RateLimitError
from qhl.files.job_files import all_attempts
from qhl.files.run_directory import Run

JOBS_PER_WINDOW = 5
# IBM's minute, and a second for the difference between its clock and ours.
WINDOW = 61.0
# Refusals for this many minutes on end have another cause than a passing burst.
MOST_REFUSALS = 5
# Rather than obey a longer Retry-After in silence, qhl asks again.
_LONGEST_WAIT = 600.0
# A job holds up its batch for longer than it is charged. These two are cautious guesses.
_WALL_PER_QPU_SECOND = 2.0
_WALL_PER_JOB = 60.0
# An idle batch loses the device, and its next job queues anew while the batch's clock runs on.
# Any wait for the rate limit leaves a gap longer than this, unless sending itself is slow.
_IDLE_GAP = 30.0
_QUEUE_WAIT = 3600.0
_log = logging.getLogger("qhl")

T = TypeVar("T")


class Posting(NamedTuple):
    """When a job was sent, and its estimate in QPU seconds."""

    at: float
    seconds: float


def wait_for_turn(run: Run) -> None:
    """Until one more job is within the limit. The times are on disk, so earlier commands count."""
    now = time.time()
    ages = [now - a.sent_at for a in all_attempts(run) for _ in range(max(1, len(a.jobs)))]
    # A time far in the future comes from another machine's clock, and tells nothing.
    recent = sorted(max(age, 0.0) for age in ages if abs(age) < WINDOW)
    if len(recent) >= JOBS_PER_WINDOW:
        pause = WINDOW - recent[JOBS_PER_WINDOW - 1]
        _log.info(
            "IBM takes %d jobs a minute; waiting %.0f s. It is safe to stop, and submit again.",
            JOBS_PER_WINDOW,
            pause,
        )
        time.sleep(pause)


def wait_out(refusal: RateLimitError, refusals: int) -> None:
    """Sleep after the given number of refusals in a row, or raise the last if they are too many."""
    if refusals >= MOST_REFUSALS:
        raise refusal
    pause = min(max(WINDOW, refusal.retry_after), _LONGEST_WAIT)
    _log.info("IBM asks for fewer requests; waiting %.0f s.", pause)
    time.sleep(pause)


def patiently(request: Callable[..., T], *arguments: object) -> T:
    """Make a request that is harmless to repeat, and wait out the rate limit."""
    refusals = count(1)
    while True:
        try:
            return request(*arguments)
        except RateLimitError as refusal:
            wait_out(refusal, next(refusals))


def batch_seconds(postings: Sequence[Posting]) -> float:
    """The wall time that a batch needs for these jobs, if the first starts at once."""
    start = end = previous = postings[0].at
    for at, seconds in postings:
        ready = at + _QUEUE_WAIT * (at - previous > _IDLE_GAP)
        end, previous = max(end, ready) + _WALL_PER_JOB + _WALL_PER_QPU_SECOND * seconds, at
    return end - start
