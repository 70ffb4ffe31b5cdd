"""Keeping a run directory's record of paid jobs true, whatever was interrupted.

Each submission has a unique tag, which is on disk before the request leaves. So IBM's list of jobs
with that tag always tells what really happened.
"""

import logging
import time
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from qhl.backends import ibm
from qhl.backends.pubs import batch_from_pubs
from qhl.errors import QhlError
from qhl.files.batches import save_batch
from qhl.files.device_files import DeviceRecord
from qhl.files.disk import write_atomically
from qhl.files.job_files import Attempt, job_path, load_attempts, save_attempts
from qhl.files.run_directory import Run, open_run, save_run
from qhl.workflow.budget import final_charge
from qhl.workflow.pacing import patiently

# How long after a lost answer its job may still be missing from IBM's list.
LISTING_LAG = 20.0
ENDED_BADLY = ("failed", "cancelled")
_PROGRESS = ("cancelled", "failed", "queued", "running", "done")
_DOWNLOAD_TRIES = 3
_log = logging.getLogger("qhl")


class UnseenJobError(QhlError):
    """A recorded job that IBM does not show."""


@dataclass(frozen=True)
class Account:
    """The service, and the instance that holds this run's jobs."""

    service: Any
    instance: str

    def jobs(self, attempt: Attempt) -> list[ibm.RemoteJob]:
        """The attempt's jobs, the one to keep first: the furthest along, or else the recorded."""
        found = patiently(ibm.tagged_jobs, self.service, self.instance, attempt.tag, attempt.id)
        rank = {state: index for index, state in enumerate(_PROGRESS)}
        return sorted(found, key=lambda job: (-rank.get(job.state, 2), job.id != attempt.id))


def new_tag() -> str:
    return f"qhl-{uuid.uuid4().hex}"


def reconcile(run: Run, index: int, account: Account) -> ibm.RemoteJob | None:
    """Record what became of a batch's last attempt, and cancel its duplicates.

    Returns None only if the batch was never sent, or its request never arrived.
    """
    attempts = load_attempts(run, index)
    if not attempts:
        return None
    attempt = attempts[-1]
    jobs = account.jobs(attempt)
    while not jobs and attempt.id is None and 0 <= time.time() - attempt.sent_at < LISTING_LAG:
        time.sleep(min(2.0, LISTING_LAG / 4))
        jobs = account.jobs(attempt)
    # A duplicate that ran has become a batch of its own, with the same tag.
    claimed = _claimed_ids(run, index)
    jobs = [job for job in jobs if job.id not in claimed]
    if not jobs:
        if attempt.id is None:
            return None
        raise UnseenJobError(
            f"job {attempt.id} was submitted, but this account cannot see it; use the account "
            "that submitted it. Nothing is sent again"
        )
    kept, *duplicates = jobs
    for place, job in enumerate(duplicates):
        if job.state not in ("queued", "running"):
            continue
        if patiently(ibm.stop, job, account.service):
            _log.warning("Cancelled job %s, a duplicate of %s.", job.id, kept.id)
        else:  # it ended just now, perhaps with shots
            duplicates[place] = next((j for j in account.jobs(attempt) if j.id == job.id), job)
    updated = replace(attempt, id=kept.id, state=kept.state, message=kept.message)
    updated = _with_charges(updated, [kept, *duplicates], account)
    if updated != attempt:
        save_attempts(run, index, [*attempts[:-1], updated])
    for job in duplicates:
        if job.state == "done":
            own = replace(attempt, id=job.id, state=job.state, message="", charges={})
            _adopt(open_run(run.folder), index, _with_charges(own, [job], account))
    return kept


def look_again(run: Run, sent: Sequence[int], account: Account) -> None:
    """A duplicate may be listed only a moment after its twin."""
    time.sleep(LISTING_LAG / 5 if sent else 0)
    for index in sent:
        reconcile(run, index, account)


def fetch(run: Run, index: int, job: ibm.RemoteJob, account: Account, device: DeviceRecord) -> None:
    """Download a finished job into its batch file."""
    for remaining in reversed(range(_DOWNLOAD_TRIES)):
        text = patiently(ibm.download, job, account.service)
        try:
            blocks, shots = ibm.decode_result(text), run.manifest.batches[index]
            batch = batch_from_pubs(
                blocks, run.experiment, shots, resets=device.resets, rounds=device.rounds
            )
            break
        except QhlError as error:
            if not remaining:
                kept = job_path(run, index).with_suffix(".result.json")
                write_atomically(kept, text)
                raise QhlError(
                    f"job {job.id}: {error}. What came is in {kept}; collect again to download "
                    "it anew, at no cost"
                ) from None
    save_batch(run, index, batch)


def settle(run: Run, account: Account) -> None:
    """Ask again for every charge that is not final, those of collected and retried jobs too."""
    for index in range(len(run.manifest.batches)):
        attempts = load_attempts(run, index)
        try:
            updated = [
                a if all(a.jobs.values()) else _with_charges(a, account.jobs(a), account)
                for a in attempts
            ]
        except ibm.ServiceError as error:
            _log.warning("Job %d counts at its limit for now: %s.", index, error)
            continue
        if updated != attempts:
            save_attempts(run, index, updated)


def _with_charges(attempt: Attempt, jobs: Sequence[ibm.RemoteJob], account: Account) -> Attempt:
    """A duplicate is recorded too, since even a cancelled one can have cost something."""
    charges = attempt.jobs
    for job in jobs:
        if charges.setdefault(job.id, None) is None and job.state in ("done", *ENDED_BADLY):
            usage = ibm.job_usage(job, account.service)
            charges[job.id] = final_charge(usage, finished=job.state == "done")
    own = charges.get(attempt.id or "")
    seconds = attempt.seconds if own is None or own.seconds is None else own.seconds
    return replace(attempt, seconds=seconds, charges=charges)


def _claimed_ids(run: Run, index: int) -> set[str | None]:
    others = set(range(len(open_run(run.folder).manifest.batches))) - {index}
    return {attempt.id for other in others for attempt in load_attempts(run, other)}


def _adopt(run: Run, original: int, attempt: Attempt) -> None:
    """A duplicate that has run is paid for, so its shots are kept."""
    batches = (*run.manifest.batches, run.manifest.batches[original])
    # Its record goes first: a batch without one would be submitted.
    save_attempts(run, len(batches) - 1, [attempt])
    save_run(replace(run, manifest=replace(run.manifest, batches=batches)))
    _log.warning("Job %s, a duplicate, had already run. Its shots are added.", attempt.id)
