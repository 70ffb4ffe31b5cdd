"""A run directory's record of its paid jobs. It never holds a credential."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from qhl.errors import InputError, check_integer, check_number
from qhl.files.disk import read_json, write_json
from qhl.files.run_directory import Run


@dataclass(frozen=True)
class Charge:
    """IBM's final figures for one job. One that IBM did not give is None."""

    seconds: float | None
    resource_units: float | None


@dataclass(frozen=True)
class Attempt:
    """One submission of a batch. It is written before it is sent, and `id` is None until IBM's
    answer has been recorded. `seconds` is the estimate, and later what IBM charged.

    IBM stops the job after `limit` QPU seconds. `charges` has the id of each job seen with the tag,
    duplicates too, with None until its accounting has ended.
    """

    tag: str
    sent_at: float
    seconds: float
    id: str | None = None
    state: str = "sending"
    message: str = ""
    calibration: dict[str, Any] | None = None
    limit: int | None = None
    charges: dict[str, Charge | None] = field(default_factory=dict)

    @property
    def jobs(self) -> dict[str, Charge | None]:
        """`charges`, with the recorded job even if nobody has asked about it yet."""
        return ({self.id: None} if self.id else {}) | self.charges


def job_path(run: Run, index: int) -> Path:
    return run.folder / "jobs" / f"job-{index:04d}.json"


def load_attempts(run: Run, index: int) -> list[Attempt]:
    """Oldest first. Only the last can still be alive."""
    path = job_path(run, index)
    if not path.exists():
        return []
    document = read_json(path)
    try:
        costs = document.get("costs", {})
        return [_attempt(entry, costs.get(entry["tag"], {})) for entry in document["attempts"]]
    except (KeyError, TypeError, AttributeError, InputError) as error:
        raise InputError(f"{path}: is damaged ({error!r})") from None


def all_attempts(run: Run) -> list[Attempt]:
    batches = range(len(run.manifest.batches))
    return [attempt for index in batches for attempt in load_attempts(run, index)]


def save_attempts(run: Run, index: int, attempts: list[Attempt]) -> None:
    entries = [asdict(attempt) for attempt in attempts]
    # The first release refuses an attempt with keys that it does not know, so these lie beside.
    costs = {e["tag"]: {"limit": e.pop("limit"), "charges": e.pop("charges")} for e in entries}
    write_json(job_path(run, index), {"attempts": entries, "costs": costs})


def _attempt(entry: dict[str, Any], cost: dict[str, Any]) -> Attempt:
    limit = None if cost.get("limit") is None else check_integer(cost["limit"], "limit")
    charges = {
        job_id: None if figures is None else Charge(**figures)
        for job_id, figures in cost.get("charges", {}).items()
    }
    attempt = Attempt(**entry, limit=limit, charges=charges)
    check_number(attempt.sent_at, "sent_at")
    check_number(attempt.seconds, "seconds", minimum=0)
    for charge in filter(None, charges.values()):
        for name, figure in vars(charge).items():
            check_number(0 if figure is None else figure, name, minimum=0)
    return attempt
