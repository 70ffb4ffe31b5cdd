"""IBM's Runtime service, behind the few calls that qhl needs."""

import copy
import logging
import math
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
_PAGE_SIZE = 20
# The Open Plan's ten minutes, the shortest life of a batch, stand in where IBM names none.
_SHORTEST_BATCH = 600.0


class ServiceError(QhlError):
    """A request failed, and might not if it were repeated."""


class LoginError(ServiceError):
    """IBM refused the account's key."""


class RateLimitError(ServiceError):
    """IBM answered 429, and perhaps named the seconds to wait."""

    retry_after = 0.0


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
                down = "the network or the service is down"
                raise ServiceError(f"could not {purpose}: {down}") from None
            raise LoginError(f"could not {purpose}: IBM refused the login; {_RELOGIN}") from None
        # The last three are how the client meets an answer of the wrong shape.
        except (QiskitError, OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            failure = _rate_limit(error, purpose)
            raise failure or ServiceError(f"could not {purpose}: {cleaned(error)}") from None
    for text in dict.fromkeys(cleaned(warning.message) for warning in caught):
        logging.getLogger("qhl").warning("IBM: %s", text)


def _rate_limit(error: BaseException | None, purpose: str) -> RateLimitError | None:
    """The client wraps the HTTP answer in up to two errors of its own."""
    while error is not None and not isinstance(error, QhlError):  # that was an earlier request
        response: Any = getattr(error, "response", None)
        if getattr(response, "status_code", None) == 429:
            refusal = RateLimitError(f"could not {purpose}: IBM says there are too many requests")
            with suppress(ValueError):  # it may be a date
                refusal.retry_after = int(response.headers.get("Retry-After", 0))
            return refusal
        error = error.__context__
    return None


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


def open_batch(backend: Any) -> Batch:
    with contacting("open a batch", backend.service):
        return Batch(backend)


@contextmanager
def opened_sampler(backend: Any, batch: Batch | None, given: Any = None) -> Iterator[Any]:
    """A sampler to submit with: a copy of the user's, or our own. The batch is closed after it."""
    if given is not None:
        clone = copy.copy(given)
        clone.options = copy.deepcopy(given.options)
        yield clone
        return
    try:
        yield plain_sampler(batch or backend)
    finally:
        with suppress(QhlError), contacting("close the batch"):  # an open one expires by itself
            if batch is not None:
                batch.close()


def plain_sampler(mode: Any) -> Any:
    sampler = Sampler(mode=mode)
    # Each of these would change the Hamiltonian that is to be learned.
    sampler.options.twirling.enable_gates = sampler.options.twirling.enable_measure = False
    sampler.options.dynamical_decoupling.enable = False
    return sampler


def batch_lifetime(sampler: Any) -> float:
    """The wall seconds after which the sampler's batch or session fails its queued jobs."""
    if sampler.mode is None:
        return math.inf
    with suppress(QhlError), contacting("look up the batch"):
        return float(sampler.mode.details()["max_time"] or _SHORTEST_BATCH)
    return _SHORTEST_BATCH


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
        found = {job_id: service.job(job_id) for job_id in _listed_ids(service, instance, tag)}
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


def _listed_ids(service: Any, instance: str, tag: str) -> list[str]:
    """`service.jobs` pages until it holds `count` jobs, which is for ever if the count is wrong."""
    client = _activated(service, instance)
    listed: dict[str, Any] = {}
    while True:
        answer = client.jobs_get(limit=_PAGE_SIZE, skip=len(listed), job_tags=[tag])
        new = {job["id"]: job for job in answer["jobs"] if job["id"] not in listed}
        listed |= new
        if not new or (len(answer["jobs"]) < _PAGE_SIZE and answer.get("count") == len(listed)):
            return list(listed)


def _activated(service: Any, instance: str) -> Any:
    """The instance's client, made active as `service.jobs` does. No public call gives it."""
    if instance != service.active_instance():
        if instance not in service._api_clients:
            service._api_clients[instance] = service._create_new_cloud_api_client(instance)
        service._active_api_client = service._api_clients[instance]
    return service._active_api_client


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


def job_usage(job: RemoteJob, service: Any) -> dict[str, Any]:
    """Empty if it cannot be read. The client's `usage` would say 0 until accounting has ended."""
    with suppress(QhlError), contacting("read the usage", service):
        return dict(job.handle.metrics()["usage"])
    return {}


def instance_usage(service: Any, instance: str) -> dict[str, Any]:
    with contacting("read the instance's quota", service):
        _activated(service, instance)
        return dict(service.usage())
