"""IBM's Runtime service, behind the few calls that qhl needs."""

import copy
import logging
import re
import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
from qiskit.exceptions import QiskitError
from qiskit.providers.exceptions import QiskitBackendNotFoundError
from qiskit_ibm_runtime import Batch, IBMBackend, QiskitRuntimeService, Sampler
from qiskit_ibm_runtime.accounts import AccountNotFoundError, InvalidAccountError
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.decoders.executor.decoder import ExecutorResultDecoder
from qiskit_ibm_runtime.decoders.executor_sampler.decoder import ClientSideSamplerResultDecoder
from qiskit_ibm_runtime.decoders.result_decoder import ResultDecoder
from qiskit_ibm_runtime.exceptions import (
    IBMInputValueError,
    IBMNotAuthorizedError,
    RuntimeInvalidStateError,
    RuntimeJobNotFound,
)
from qiskit_ibm_runtime.utils import validate_isa_circuits

from qhl.circuits.compiler import Pub
from qhl.circuits.experiment import REGISTER
from qhl.errors import InputError, QhlError, suggestion
from qhl.model.options import DeviceOptions

_STATES = {"INITIALIZING": "queued", "ERROR": "failed"}
_RELOGIN = "save a current API key with QiskitRuntimeService.save_account, and repeat the command"


class RemoteJob(NamedTuple):
    """`state` is queued, running, done, failed or cancelled."""

    id: str
    state: str
    message: str
    handle: Any


class _AsText(ResultDecoder):
    @classmethod
    def decode(cls, data: Any) -> Any:
        return data


@contextmanager
def contacting(purpose: str, service: Any = None) -> Iterator[None]:
    """Turn the client's many kinds of failure into one message, with no credential in it."""

    def cleaned(text: object) -> str:
        token = service and (service.active_account() or {}).get("token")
        text = str(text).replace(token, "…") if token else str(text)
        return re.sub(r"(?i)(bearer|apikey)[ =:]+[^\s'\"]+", r"\1 …", text)[:400]

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            yield
        except QhlError:
            raise
        except (IBMNotAuthorizedError, InvalidAccountError) as error:
            # The client blames the key for any failure to list the instances.
            if isinstance(error, InvalidAccountError) and isinstance(error.__cause__, OSError):
                raise QhlError(f"could not {purpose}: the network or the service is down") from None
            raise QhlError(f"could not {purpose}: IBM refused the login; {_RELOGIN}") from None
        except (QiskitError, OSError, ValueError, KeyError) as error:
            raise QhlError(f"could not {purpose}: {cleaned(error)}") from None
    for text in dict.fromkeys(cleaned(warning.message) for warning in caught):
        logging.getLogger("qhl").warning("IBM: %s", text)


def connect(options: DeviceOptions, instance: str | None = None) -> QiskitRuntimeService:
    with contacting("reach IBM"):
        try:
            return QiskitRuntimeService(name=options.account, instance=instance or options.instance)
        except AccountNotFoundError:
            which = f"named {options.account!r} " if options.account else ""
            raise InputError(
                f"run.backend: no IBM account {which}is saved on this machine; save one with "
                "QiskitRuntimeService.save_account"
            ) from None


def find_backend(service: Any, name: str, options: DeviceOptions, instance: str | None) -> Any:
    instance = instance or options.instance
    with contacting(f"look up {name}", service):
        try:
            if options.fractional:
                with suppress(IBMInputValueError):  # it has no rzz
                    return _loaded(service.backend(name, instance, use_fractional_gates=True))
            return _loaded(service.backend(name, instance))
        except QiskitBackendNotFoundError:
            # The client reports a failed listing as an empty one, so make a call that would fail.
            service.usage()
            known = [backend.name for backend in service.backends(instance=instance)]
            if not known or name in known:
                raise QhlError(f"IBM did not describe {name} just now; try again") from None
            hint = suggestion(name, known)
            raise InputError(f"run.backend: this account has no {name}; {hint}") from None


def _loaded(backend: Any) -> Any:
    """The client fetches the calibration on first use; that must be where failures are caught."""
    _ = backend.target
    return backend


def checked_backend(sampler: Any) -> Any:
    """The backend of a user's sampler, if its options would give a result that qhl can use."""
    if not isinstance(sampler, Sampler):
        raise InputError(
            "sampler: use qiskit_ibm_runtime.Sampler; the server-side one is deprecated"
        )
    options = sampler.finalize_options()
    unusable = {
        "twirling": options.twirling.enable_gates or options.twirling.enable_measure,
        "dynamical_decoupling": options.dynamical_decoupling.enable,
        "execution.meas_type": options.execution.meas_type != "classified",
        "execution.init_qubits": not options.execution.init_qubits,
        "execution.rep_delay": options.execution.rep_delay is not None,
        "environment.private": options.environment.private,
    }
    for name in (name for name, is_set in unusable.items() if is_set):
        raise InputError(
            f"sampler: leave options.{name} at its default; it would change the Hamiltonian, the "
            "cost or the form of the result"
        )
    with contacting("look up the device", sampler.backend().service):
        return _loaded(sampler.backend())


def is_ibm(backend: Any) -> bool:
    return isinstance(backend, IBMBackend)


def check_runnable(pubs: Sequence[Pub], backend: Any) -> None:
    """The client would submit a circuit that the device cannot run."""
    try:
        validate_isa_circuits([pub.circuit for pub in pubs], backend.target)
    except IBMInputValueError as error:
        cause = error.message.split(". ")[0]
        raise InputError(f"the circuits do not suit {backend.name}: {cause}") from None


@contextmanager
def opened_sampler(backend: Any, batched: bool, given: Any = None) -> Iterator[Any]:
    """A sampler to submit with: a copy of the user's, or our own, in a Batch if asked."""
    if given is not None:
        clone = copy.copy(given)
        clone.options = copy.deepcopy(given.options)
        yield clone
        return
    with contacting("open a batch", backend.service):
        batch = Batch(backend) if batched else None
    sampler = Sampler(mode=batch or backend)
    # Each of these would change the Hamiltonian that is to be learned.
    sampler.options.twirling.enable_gates = sampler.options.twirling.enable_measure = False
    sampler.options.dynamical_decoupling.enable = False
    try:
        yield sampler
    finally:
        with suppress(QhlError), contacting("close the batch"):  # an open one expires by itself
            if batch is not None:
                batch.close()


def send(sampler: Any, pubs: Sequence[Pub], shots: int, tag: str, limit: int) -> str:
    """Submit one job, which IBM stops after `limit` QPU seconds, and return its id."""
    others = [t for t in sampler.options.environment.job_tags or () if not t.startswith("qhl-")]
    sampler.options.environment.job_tags = [*others, tag]
    sampler.options.max_execution_time = limit
    with contacting("submit a job", sampler.backend().service):
        return str(sampler.run([tuple(pub) for pub in pubs], shots=shots).job_id())


def tagged_jobs(service: Any, instance: str, tag: str, known_id: str | None) -> list[RemoteJob]:
    """Every job with the tag. There can be several: the client repeats a request after a 5xx."""
    with contacting("look up the jobs", service):
        found = {job.job_id(): job for job in service.jobs(None, instance=instance, job_tags=[tag])}
        if known_id and known_id not in found:  # the listing may lag
            with suppress(RuntimeJobNotFound):
                found[known_id] = service.job(known_id)
        jobs = []
        for job_id, job in found.items():
            # For a failed job the client also fetches the result, after it has noted the state.
            with suppress(RequestsApiError):
                job.status()
            state = _STATES.get(job.status(), job.status().lower())
            message = " ".join((job.error_message() or "").split()) if state == "failed" else ""
            jobs.append(RemoteJob(job_id, state, message[:400], job))
    return jobs


def stop(job: RemoteJob, service: Any) -> bool:
    """False if it had already ended."""
    with contacting(f"cancel job {job.id}", service):
        try:
            job.handle.cancel()
        except RuntimeInvalidStateError:
            return False
    return True


def download(job: RemoteJob, service: Any) -> str:
    with contacting(f"download job {job.id}", service):
        return job.handle.result(decoder=_AsText) or ""


def decode_result(text: str) -> list[Any]:
    """Each pub's packed bits. Raises QhlError if the text is cut off or is no sampler's result."""
    try:
        result = ClientSideSamplerResultDecoder.decode(ExecutorResultDecoder.decode(text))
        return [np.ascontiguousarray(pub.data[REGISTER].array[..., ::-1]) for pub in result]
    except (ValueError, TypeError, KeyError, AttributeError, zlib.error) as error:
        raise QhlError(f"the result is cut off or unreadable ({type(error).__name__})") from None


def seconds_used(job: RemoteJob, service: Any) -> float | None:
    """None until IBM's accounting has ended. The client's `usage` would say 0 then."""
    with suppress(QhlError), contacting("read the usage", service):
        usage = job.handle.metrics().get("usage", {})
        if usage.get("status", "pending") != "pending":
            return usage.get("qpu_charge_time_seconds")
    return None
