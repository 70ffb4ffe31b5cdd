"""Submitting to an IBM device, and bringing the jobs home."""

import logging
import math
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from qhl.backends import ibm
from qhl.circuits.chip import chip_snapshot
from qhl.circuits.compiler import Compiled
from qhl.circuits.costs import JOB_OVERHEAD, active_qubits, seconds_per_shot, shots_per_job
from qhl.errors import InputError, QhlError, counted
from qhl.files.device_files import (
    Attempt,
    DeviceRecord,
    load_attempts,
    load_device,
    save_attempts,
)
from qhl.files.disk import check_folder, locked
from qhl.files.resuming import Request, plan_run
from qhl.files.run_directory import Run, is_run, open_run, save_run
from qhl.report.text import cost_lines
from qhl.workflow.devices import (
    QPU_SECONDS,
    compile_for,
    device_cautions,
    find_device,
    placement_text,
    remember_device,
    run_costs,
)
from qhl.workflow.ledger import (
    ENDED_BADLY,
    Account,
    UnseenJobError,
    fetch,
    look_again,
    new_tag,
    reconcile,
    seconds_committed,
)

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
        approved = _approve(run, compiled, run.pending, yes)
    with locked(folder):
        # Settling the stored jobs can adopt a duplicate, so it comes before any new batch.
        unsent = _unsent(open_run(folder), account, retry) if is_run(folder) else []
        known = len(open_run(folder).manifest.batches) if is_run(folder) else 0
        run = plan_run(folder, request, experiment.backend, size)
        unsent += range(known, len(run.manifest.batches))
        if max(run.manifest.batches) > compiled.wiring.chip.max_shots:
            raise InputError("run.shots: is too many for one run directory; split the run")
        if unsent and not approved:
            _approve(run, compiled, unsent, yes)
        save_run(run)
        remember_device(folder, compiled, account.instance)
        batched = experiment.device.execution == "batch" and len(unsent) > 1
        with ibm.opened_sampler(backend, batched, sampler) as sender:
            for index in unsent:
                _send(run, index, compiled, sender, account)
        look_again(run, unsent, account)


def gather(run: Run, account: Account) -> list[str]:
    """Fetch what has finished, and return what went wrong. One bad job stops no other."""
    problems, index = [], 0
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
            problems.append(str(error))
        index += 1
    return list(dict.fromkeys(problems))


def cancel_jobs(run: Run, account: Account) -> None:
    problems = []
    for index in run.pending:
        try:
            job = reconcile(run, index, account)
            if job and job.state in ("queued", "running"):
                ibm.stop(job, account.service)
                reconcile(run, index, account)
        except QhlError as error:
            problems.append(str(error))
    if problems:
        raise QhlError("; ".join(dict.fromkeys(problems)))


def wait_for_jobs(run: Run, account: Account) -> None:
    """Until no job is queued or running. It leaves the lock free for a cancel."""
    pause, reported = 0.5, None
    while True:
        waiting = 0
        for index in run.pending:
            jobs = [job for last in load_attempts(run, index)[-1:] for job in account.jobs(last)]
            alive = [job for job in jobs if job.state not in ("done", *ENDED_BADLY)]
            waiting += bool(alive)
            if alive and len(jobs) > 1:
                with suppress(QhlError), locked(run.folder):  # if it fails, the next round tries
                    reconcile(run, index, account)
        if not waiting:
            return
        if waiting != reported:
            _log.info(
                "Waiting for %s. It is safe to stop, and collect later.", counted(waiting, "job")
            )
        time.sleep(pause)
        pause, reported = min(1.5 * pause, 30.0), waiting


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


def _approve(run: Run, compiled: Compiled, unsent: list[int], yes: bool) -> float:
    cost = run_costs(compiled, [run.manifest.batches[index] for index in unsent])
    seconds, budget = cost[QPU_SECONDS], run.experiment.budget
    spent = seconds_committed(run)
    if budget is not None and spent + seconds > budget:
        earlier = f", after {spent:.0f} already committed" if spent else ""
        raise InputError(
            f"run.budget: is {budget:g} QPU seconds, but this would take about {seconds:.0f}"
            f"{earlier}; lower run.shots, or raise the budget"
        )
    details = [placement_text(compiled.wiring.placement), *device_cautions(compiled, cost)]
    print(*cost_lines(cost), *details, sep="\n", file=sys.stderr)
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


def _send(run: Run, index: int, compiled: Compiled, sender: Any, account: Account) -> None:
    shots, attempts = run.manifest.batches[index], load_attempts(run, index)
    seconds = JOB_OVERHEAD + shots * seconds_per_shot(compiled)
    # A request that seems never to have arrived keeps its tag, in case it turns up after all.
    tag = attempts.pop().tag if attempts and attempts[-1].id is None else new_tag()
    snapshot = chip_snapshot(compiled.wiring.chip, active_qubits(compiled))
    attempt = Attempt(tag, time.time(), seconds, calibration=snapshot)
    save_attempts(run, index, [*attempts, attempt])
    try:
        # The limit only stops a runaway: a job cut short is paid for and returns nothing.
        job_id = ibm.send(
            sender, compiled.pubs, shots, tag, min(math.ceil(2 * seconds + 30), 10_800)
        )
    except QhlError as error:
        save_attempts(run, index, [*attempts, replace(attempt, sent_at=time.time())])
        if reconcile(run, index, account) is None:
            raise QhlError(f"{error}. Repeat the command to go on; no job is sent twice") from None
        return
    save_attempts(run, index, [*attempts, replace(attempt, id=job_id, state="queued")])
    _log.info("Submitted job %d as %s.", index, job_id)
    reconcile(run, index, account)
