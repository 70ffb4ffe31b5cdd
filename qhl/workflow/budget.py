"""What a run may still spend: its own budget, and the instance's quota."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from qhl.circuits.costs import MAX_SECONDS
from qhl.errors import InputError, counted
from qhl.files.job_files import Attempt, Charge, all_attempts
from qhl.files.run_directory import Run

# A job cut short is paid for and returns nothing. With less than this over its estimate that is
# too likely, and the job is not sent.
LEAST_MARGIN = 1.1
# With less than this, a slow load or a second sub-job could still do it, which earns a warning.
_SAFE_MARGIN = 1.5
_SAFE_SECONDS = 4.0


class Committed(NamedTuple):
    """QPU seconds: those charged, and the limits of jobs that have no final charge in seconds."""

    charged: float
    reserved: float
    in_units_only: int

    @property
    def total(self) -> float:
        return self.charged + self.reserved


def final_charge(usage: Mapping[str, Any], finished: bool) -> Charge | None:
    """None until IBM's accounting has ended. It publishes no rate from resource units to seconds,
    so none is assumed. `finished` says that the job returned its shots."""
    if usage.get("status", "pending") == "pending":
        return None
    seconds = _figure(usage.get("qpu_charge_time_seconds"))
    in_units = usage.get("unit", "resource_units") == "resource_units"
    units = _figure(usage.get("value")) if in_units else None
    if seconds or units:
        return Charge(seconds or None, units or None)
    # Nothing is nothing in any unit, but only a job that failed or was cancelled can be free.
    return Charge(0.0, units) if 0 in (seconds, units) and not finished else None


def committed(run: Run) -> Committed:
    """The most that the run's jobs can have cost, by the ledger. Each job counts once."""
    limits: dict[str, int] = {}
    charges: dict[str, Charge] = {}
    for attempt in all_attempts(run):
        # The first release kept no record of the limit, which was always the roomy one.
        limits |= dict.fromkeys(attempt.jobs, attempt.limit or _roomy_limit(attempt.seconds))
        charges |= {job_id: charge for job_id, charge in attempt.jobs.items() if charge}
    known = {job_id: c.seconds for job_id, c in charges.items() if c.seconds is not None}
    reserved = sum(limit for job_id, limit in limits.items() if job_id not in known)
    return Committed(sum(known.values()), reserved, len(charges) - len(known))


def job_limits(run: Run, estimates: Sequence[float]) -> list[int]:
    """Limits for new jobs, which with all that is committed stay within the budget."""
    roomy, budget = [_roomy_limit(seconds) for seconds in estimates], run.experiment.budget
    if budget is None:
        return roomy
    spent = committed(run)
    room = math.floor(budget - spent.total)
    if sum(roomy) <= room:
        return roomy
    least = [min(math.ceil(LEAST_MARGIN * seconds), MAX_SECONDS) for seconds in estimates]
    if sum(least) > room:
        raise InputError(_over_budget(budget, sum(estimates), sum(least), spent))
    spare, wanted = room - sum(least), sum(roomy) - sum(least)
    return [low + (high - low) * spare // wanted for low, high in zip(least, roomy, strict=True)]


def limit_cautions(run: Run, estimates: Sequence[float], limits: Sequence[int]) -> list[str]:
    pairs = zip(estimates, limits, strict=True)
    thin = [(seconds, limit) for seconds, limit in pairs if limit < _safe_limit(seconds)]
    if not thin:
        return []
    seconds, limit = max(thin, key=lambda pair: pair[0] / pair[1])
    # The budget is shared out in proportion, so it is the roomy limits that are sure to do.
    ample = math.ceil(committed(run).total) + sum(map(_roomy_limit, estimates))
    return [
        f"run.budget leaves a thin margin: IBM stops a job of about {seconds:.1f} s after {limit} "
        f"s, and a job cut short is paid for and returns nothing. A budget of {ample} leaves the "
        "full margin."
    ]


def check_quota(run: Run, usage: Mapping[str, Any], seconds: float) -> list[str]:
    """Refuse jobs that the instance's limit would stop, and return any cautions. An allocation is
    no limit: past it, jobs only wait longer."""
    advice = "lower run.shots, wait for more time, or choose another device.instance"
    left, units = _left(usage, "limit", "seconds"), _left(usage, "limit", "ru")
    if usage.get("usage_limit_reached") or 0 in (left, units):
        raise InputError(
            "device.instance: has used up its quota, so no job would run; wait for more time, or "
            "choose another instance"
        )
    unbilled = _unbilled_seconds(all_attempts(run))
    need = f"this would take about {seconds:.0f}"
    need += f", after {unbilled:.0f} for the run's earlier jobs" if unbilled else ""
    if left is not None and seconds + unbilled > left:
        raise InputError(
            f"run.shots: the instance's quota has {left:g} QPU seconds left, but {need}; {advice}"
        )
    if left is not None and _SAFE_MARGIN * (seconds + unbilled) > left:
        return [f"The instance's quota has only {left:g} QPU seconds left, and {need}."]
    if left is None and units is not None:
        return [
            f"The instance's quota has {units:.3g} resource units left. IBM gives no figure in "
            "seconds, so check that this is enough."
        ]
    share = _left(usage, "allocation", "seconds")
    if share is not None and seconds + unbilled > share:
        return [f"The instance's allocation has {share:g} QPU seconds left, and {need}."]
    return []


def _roomy_limit(estimate: float) -> int:
    """A limit that stops only a runaway."""
    return min(math.ceil(2 * estimate + 30), MAX_SECONDS)


def _safe_limit(estimate: float) -> float:
    return min(_SAFE_MARGIN * estimate + _SAFE_SECONDS, MAX_SECONDS)


def _over_budget(budget: float, estimate: float, least: int, spent: Committed) -> str:
    text = (
        f"run.budget: is {budget:g} QPU seconds, but this would take about {estimate:.0f}, and "
        f"needs {least} so that no job is cut short"
    )
    if spent.total:
        text += f", after {spent.total:.0f} already committed"
    if spent.reserved:
        text += f" ({spent.reserved:.0f} of them held for jobs with no final charge in seconds yet"
        if spent.in_units_only:
            text += f"; IBM charged {counted(spent.in_units_only, 'job')} in resource units only"
        text += ")"
    return f"{text}; lower run.shots, or raise the budget to {math.ceil(spent.total) + least}"


def _unbilled_seconds(attempts: Sequence[Attempt]) -> float:
    """The estimates of jobs that are still to run, which IBM's figure of usage leaves out."""
    return sum(attempt.seconds for attempt in attempts if attempt.state in ("queued", "running"))


def _left(usage: Mapping[str, Any], kind: str, unit: str) -> float | None:
    """As in IBM's client, a limit of 0 means that there is none."""
    most = _figure(usage.get(f"usage_{kind}_{unit}"))
    return max(0.0, most - (_figure(usage.get(f"usage_consumed_{unit}")) or 0)) if most else None


def _figure(value: object) -> float | None:
    if isinstance(value, bool) or not isinstance(value, int | float):
        return None
    return value if 0 <= value < math.inf else None
