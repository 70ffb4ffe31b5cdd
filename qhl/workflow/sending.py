"""Sending approved jobs, each once: within the budget, the rate limit and the life of a batch."""

import logging
import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from qhl.backends import ibm
from qhl.circuits.chip import chip_snapshot
from qhl.circuits.compiler import Compiled
from qhl.circuits.costs import JOB_OVERHEAD, active_qubits, seconds_per_shot
from qhl.errors import QhlError
from qhl.files.job_files import Attempt, load_attempts, save_attempts
from qhl.files.run_directory import Run, open_run
from qhl.workflow.budget import committed, job_limits, limit_cautions
from qhl.workflow.ledger import Account, look_again, new_tag, reconcile, settle
from qhl.workflow.pacing import Posting, batch_seconds, patiently, wait_for_turn, wait_out

_log = logging.getLogger("qhl")


def job_estimates(run: Run, compiled: Compiled, indices: Sequence[int]) -> list[float]:
    each = seconds_per_shot(compiled)
    return [JOB_OVERHEAD + each * run.manifest.batches[index] for index in indices]


def send_jobs(
    run: Run, unsent: Sequence[int], compiled: Compiled, backend: Any, account: Account, given: Any
) -> None:
    """`given` is the user's sampler, if there is one."""
    estimates = job_estimates(run, compiled, unsent)
    limits = job_limits(run, estimates) if unsent else []
    batched = run.experiment.device.execution == "batch" and len(unsent) > 1
    batch = patiently(ibm.open_batch, backend) if batched and given is None else None
    with ibm.opened_sampler(backend, batch, given) as sender:
        lifetime, refusals = ibm.batch_lifetime(sender), 0
        posted: list[Posting] = []
        while (place := len(posted)) < len(unsent):
            index, seconds = unsent[place], estimates[place]
            wait_for_turn(run)
            limits[place:] = _still_within_budget(run, account, estimates[place:], limits[place:])
            # A batch's clock starts with its first job, so that one always fits.
            if posted and batch_seconds([*posted, Posting(time.time(), seconds)]) > lifetime:
                sender, lifetime = _past_the_batch(sender, index, lifetime, given), math.inf
            try:
                _send(run, index, compiled, sender, account, seconds, limits[place])
            except ibm.RateLimitError as refusal:
                refusals += 1
                wait_out(refusal, refusals)
                # What was refused may be the client's own repeat of a request that had arrived.
                if reconcile(run, index, account) is None:
                    continue
            posted.append(Posting(time.time(), seconds))
            refusals = 0
    look_again(run, unsent, account)


def _still_within_budget(
    run: Run, account: Account, estimates: list[float], limits: list[int]
) -> list[int]:
    """A duplicate or an overrun can take what was meant for the jobs that remain."""
    budget = run.experiment.budget
    if budget is None or committed(run := open_run(run.folder)).total + sum(limits) <= budget:
        return limits
    settle(run, account)
    shared = job_limits(run, estimates)
    for caution in limit_cautions(run, estimates, shared):
        _log.warning("%s", caution)
    return shared


def _past_the_batch(sender: Any, index: int, lifetime: float, given: Any) -> Any:
    """The sampler for the remaining jobs. A batch that ends fails the jobs that it still holds."""
    if given is not None:
        _log.warning(
            "The sampler's batch or session lasts %.0f s, and may end before job %d and later ones "
            "have run. If they fail, submit with --retry.",
            lifetime,
            index,
        )
        return sender
    _log.info("The batch lasts only %.0f s, so jobs from %d on go outside it.", lifetime, index)
    return ibm.plain_sampler(sender.backend())


def _send(
    run: Run,
    index: int,
    compiled: Compiled,
    sender: Any,
    account: Account,
    seconds: float,
    limit: int,
) -> None:
    shots, attempts = run.manifest.batches[index], load_attempts(run, index)
    # A request that seems never to have arrived keeps its tag, in case it turns up after all.
    tag = attempts.pop().tag if attempts and attempts[-1].id is None else new_tag()
    snapshot = chip_snapshot(compiled.wiring.chip, active_qubits(compiled))
    attempt = Attempt(tag, time.time(), seconds, calibration=snapshot, limit=limit)
    save_attempts(run, index, [*attempts, attempt])
    try:
        job_id = ibm.send(sender, compiled.pubs, shots, tag, limit)
    except QhlError as error:
        save_attempts(run, index, [*attempts, replace(attempt, sent_at=time.time())])
        if reconcile(run, index, account) is None:
            error.args = (f"{error}. Repeat the command to go on; no job is sent twice",)
            raise
        return
    # The rate limit counts from the request's arrival, which can be long after it set out.
    sent = replace(attempt, sent_at=time.time(), id=job_id, state="queued")
    save_attempts(run, index, [*attempts, sent])
    _log.info("Submitted job %d as %s.", index, job_id)
    reconcile(run, index, account)
