"""Submitting to an IBM device, and bringing the jobs home."""

import logging
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from qhl.backends import ibm
from qhl.circuits.compiler import Compiled
from qhl.circuits.costs import shots_per_job
from qhl.errors import InputError, QhlError, counted
from qhl.files.device_files import DeviceRecord, load_device
from qhl.files.disk import check_folder, locked
from qhl.files.job_files import load_attempts
from qhl.files.resuming import Request, plan_run
from qhl.files.run_directory import Run, is_run, open_run, save_run
from qhl.report.text import cost_lines
from qhl.workflow.budget import check_quota, job_limits, limit_cautions
from qhl.workflow.devices import (
    QPU_SECONDS,
    compile_for,
    device_cautions,
    find_device,
    placement_text,
    remember_device,
    run_costs,
)
from qhl.workflow.ledger import ENDED_BADLY, Account, UnseenJobError, fetch, reconcile, settle
from qhl.workflow.pacing import patiently
from qhl.workflow.sending import job_estimates, send_jobs

# Polls begin quickly for a short job, and slow down for a long queue.
_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 30.0
# How long polls may fail on end: long enough for a lost network or a restart of the service. A
# refused login seldom mends itself.
_OUTAGE_PATIENCE, _LOGIN_PATIENCE = 1800.0, 60.0
# A wait of hours should not be spoiled by one failed request at its end.
_GATHER_ROUNDS = 3
_log = logging.getLogger("qhl")


def open_account(run: Run, service: Any) -> Account:
    instance = _device(run).instance
    return Account(service or ibm.connect(run.experiment.device, instance), str(instance))


def submit_jobs(
    request: Request,
    folder: Path,
    *,
    yes: bool,
    retry: bool | Sequence[int],
    service: Any,
    sampler: Any,
    pass_manager: Any,
) -> None:
    """Send every batch that has no job yet, and those to retry."""
    experiment = request.experiment
    check_folder(folder)
    plan_run(folder, request, experiment.backend, None)  # refuse another experiment at once
    stored = load_device(folder)
    if sampler is not None:
        backend = ibm.checked_backend(sampler)
    else:
        backend = find_device(experiment, service, stored.instance if stored else None)
    account = Account(backend.service, str(backend._instance))
    if stored:
        if stored.instance != account.instance:
            raise InputError("sampler: is on another instance than this run's earlier jobs")
        with locked(folder):
            unsent = _unsent(open_run(folder), account, retry)
            run = plan_run(folder, request, experiment.backend, None)
            if not unsent and run.manifest == open_run(folder).manifest:
                save_run(run)
                return  # nothing to spend, so today's calibration does not matter
    compiled = compile_for(experiment, backend, folder, pass_manager)
    ibm.check_runnable(compiled.pubs, backend)
    size = shots_per_job(compiled)
    approved = 0.0
    if not is_run(folder):  # a refusal must leave no folder behind
        run = plan_run(folder, request, experiment.backend, size)
        approved = _approve(run, compiled, run.pending, account, yes)
    with locked(folder):
        # Settling the stored jobs can adopt a duplicate, so it comes before any new batch.
        unsent = _unsent(open_run(folder), account, retry) if is_run(folder) else []
        known = len(open_run(folder).manifest.batches) if is_run(folder) else 0
        run = plan_run(folder, request, experiment.backend, size)
        unsent += range(known, len(run.manifest.batches))
        if max(run.manifest.batches) > compiled.wiring.chip.max_shots:
            raise InputError("run.shots: is too many for one run directory; split the run")
        if unsent and not approved:
            settle(run, account)
            _approve(run, compiled, unsent, account, yes)
        save_run(run)
        remember_device(folder, compiled, account.instance)
        send_jobs(run, unsent, compiled, backend, account, sampler)


def gather(run: Run, account: Account, *, insist: bool) -> list[str]:
    """Fetch what has finished, and return what went wrong. `insist` repeats failed requests."""
    problems = _gather_once(run, account)
    for _ in range(_GATHER_ROUNDS - 1 if insist else 0):
        if any(isinstance(problem, ibm.ServiceError) for problem in problems):
            time.sleep(_LONGEST_PAUSE)
            problems = _gather_once(run, account)
    if not any(isinstance(problem, ibm.ServiceError) for problem in problems):
        settle(open_run(run.folder), account)
    return list(dict.fromkeys(map(str, problems)))


def _gather_once(run: Run, account: Account) -> list[str | QhlError]:
    """One bad job stops no other."""
    problems: list[str | QhlError] = []
    index = 0
    while index < len((run := open_run(run.folder)).manifest.batches):
        try:
            job = None if run.batch_path(index).exists() else reconcile(run, index, account)
            if job and job.state == "done":
                fetch(run, index, job, account, _device(run))
            elif job and job.state in ENDED_BADLY:
                fate = "failed" if job.state == "failed" else "was cancelled"
                reason = f" ({job.message})" if job.message else ""
                problems.append(
                    f"job {index} ({job.id}) {fate}{reason}; "
                    f"to pay for it again, submit with --retry-job {index}"
                )
        except QhlError as error:
            problems.append(error)
        index += 1
    return problems


def cancel_jobs(run: Run, account: Account) -> None:
    problems = []
    for index in run.pending:
        try:
            job = reconcile(run, index, account)
            if job and job.state in ("queued", "running"):
                patiently(ibm.stop, job, account.service)
                reconcile(run, index, account)
        except QhlError as error:
            problems.append(str(error))
    if problems:
        raise QhlError("; ".join(dict.fromkeys(problems)))


def wait_for_jobs(run: Run, account: Account) -> None:
    """Until no job is queued or running, or IBM stays silent. The lock is free for a cancel."""
    pause, reported = _FIRST_PAUSE, None
    # Counted in pauses, since a laptop that wakes with no network has not been trying all night.
    failing_for = 0.0
    while True:
        waiting, failure = _poll(run, account)
        if failure is None:
            if not waiting:
                return
            if waiting != reported:
                jobs = counted(waiting, "job")
                _log.info("Waiting for %s. It is safe to stop, and collect later.", jobs)
            reported = waiting
        elif not waiting and failing_for >= _patience(failure):
            _log.warning("Stopped waiting: %s. No job is lost; collect again later.", failure)
            return
        elif not failing_for:
            _log.warning("Still waiting, though qhl %s.", failure)
        time.sleep(pause)
        failing_for = failing_for + pause if failure else 0.0
        pause = min(1.5 * pause, _LONGEST_PAUSE)


def _poll(run: Run, account: Account) -> tuple[int, ibm.ServiceError | None]:
    """How many batches are known to have a live job, and why any other is not known."""
    waiting, failure = 0, None
    for index in run.pending:
        try:
            jobs = [job for last in load_attempts(run, index)[-1:] for job in account.jobs(last)]
        except ibm.ServiceError as error:
            failure = error
            continue
        alive = [job for job in jobs if job.state not in ("done", *ENDED_BADLY)]
        waiting += bool(alive)
        if alive and len(jobs) > 1:
            with suppress(QhlError), locked(run.folder):  # if it fails, the next round tries
                reconcile(run, index, account)
    return waiting, failure


def _patience(failure: ibm.ServiceError) -> float:
    return _LOGIN_PATIENCE if isinstance(failure, ibm.LoginError) else _OUTAGE_PATIENCE


def _device(run: Run) -> DeviceRecord:
    device = load_device(run.folder)
    if device is None:
        raise InputError(f"{run.folder}: nothing has been submitted yet; run qhl submit")
    return device


def _unsent(run: Run, account: Account, retry: bool | Sequence[int]) -> list[int]:
    unsent, ended = [], []
    for index in run.pending:
        try:
            job = reconcile(run, index, account)
        except UnseenJobError as error:
            _log.warning("%s.", error)
            continue
        unsent += [index] * (job is None)
        ended += [index] * (job is not None and job.state in ENDED_BADLY)
    again = ended if retry is True else list(retry or ())
    for index in set(again) - set(ended):
        if len(load_attempts(run, index)) < 2:  # else this is an interrupted retry, repeated
            raise InputError(f"retry: job {index} has not failed and was not cancelled")
    return sorted({*unsent, *set(again).intersection(ended)})


def _approve(run: Run, compiled: Compiled, unsent: list[int], account: Account, yes: bool) -> float:
    cost = run_costs(compiled, [run.manifest.batches[index] for index in unsent])
    seconds, estimates = cost[QPU_SECONDS], job_estimates(run, compiled, unsent)
    limits = job_limits(run, estimates)
    usage = patiently(ibm.instance_usage, account.service, account.instance)
    cautions = [*limit_cautions(run, estimates, limits), *check_quota(run, usage, seconds)]
    details = [placement_text(compiled), *device_cautions(compiled, cost)]
    print(*cost_lines(cost), *details, *cautions, sep="\n", file=sys.stderr)
    question = f"Spend about {seconds:.0f} QPU seconds on {run.experiment.backend}?"
    if not yes and not _user_agrees(question):
        raise InputError(
            f"nothing was submitted; to spend about {seconds:.0f} QPU seconds, confirm with --yes "
            "(in Python, yes=True)"
        )
    return seconds


def _user_agrees(question: str) -> bool:
    if not ((sys.stdin and sys.stdin.isatty()) or "ipykernel" in sys.modules):
        return False
    try:
        return input(f"{question} [y/N] ").strip().lower() in ("y", "yes")
    except (EOFError, NotImplementedError, OSError):  # nobody is there to ask
        return False
