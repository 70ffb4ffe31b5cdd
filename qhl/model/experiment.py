"""The experiment: what is programmed, what is to be learned, and how it is measured."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qhl.errors import (
    InputError,
    check_choice,
    check_flag,
    check_integer,
    check_list,
    check_number,
    check_positive,
    counted,
    located,
    shown,
)
from qhl.model.arrays import Floats
from qhl.model.hamiltonian import (
    FrozenHamiltonian,
    Hamiltonian,
    as_hamiltonian,
    as_terms,
    coefficient_table,
)
from qhl.model.options import DeviceOptions, LocalOptions, ProbeDesign
from qhl.model.probes import parse_probe
from qhl.model.terms import parse_term

EVOLUTIONS = ("trotter1", "trotter2", "continuous")
METHODS = ("local", "smooth", "trajectory")
MAX_QUBITS = 10_000
MAX_STEPS = 1_000_000


@dataclass(frozen=True, init=False)
class Experiment:
    """Everything in an experiment file. It is checked when made, and never changes.

    With ħ = 1, H(t) = Σ μ_m(t) W_m. Step k evolves with μ at (k − ½)·dt, then measures.
    Attributes keep what was given, so `dataclasses.replace` acts like making it afresh.

    Attributes:
        qubits: The number of system qubits.
        hamiltonian: What is programmed: a mapping from terms such as "Y0 Y1" to a number, an
            expression in t, a callable or (times, values); or a SparsePauliOp.
        planted: Added to the Hamiltonian by simulators, and never shown to an estimator.
        learn: Terms that differ from what is programmed by an unknown function of time. If
            neither this nor `constant` is given, all programmed terms.
        constant: Terms that differ by an unknown constant.
        learn_noise: Also learn decay rates, and readout gain and offset.
        learn_time_offset: Also learn by how much continuous evolution outlasts the data's times.
        add_terms: Add the terms that the model seems to lack, one by one, until it fits.
        duration, steps: The window, and the number of measured steps in it.
        evolution: "trotter1", "trotter2" or "continuous".
        step: The user's own evolution step, which the circuits apply in place of `hamiltonian`:
            a QuantumCircuit, a function from k = 1, 2, … to one, or OpenQASM 3 text.
        gamma: The measurement rate Γ, for all qubits or for each. 0 leaves a qubit unmonitored.
        final: Whether the last step is read "projective" or "weak".
        mode: "weak", or "projective" for a circuit per time and no monitoring.
        ancillas: "shared" (one for all qubits, fastest to simulate) or "private".
        probes: A list of probes such as "X0+ Y1-" or of Qiskit state labels, or a ProbeDesign.
        backend: "aer", "model", "fake_<device>" or "ibm_<device>".
        shots: Shots per probe; in projective mode, per probe and time.
        seed: Seeds the simulators and the choice of probes.
        method: The estimator. By default the best that the data allows.
        budget: The most QPU seconds that a run may spend.
        local, device: Options of the paper's estimator, and for IBM devices.
    """

    qubits: int
    hamiltonian: Hamiltonian
    planted: Hamiltonian
    learn: tuple[str, ...] | None
    constant: tuple[str, ...]
    learn_noise: bool | None
    learn_time_offset: bool
    add_terms: bool
    duration: float | None
    steps: int | None
    evolution: str
    step: Any
    gamma: float | tuple[float, ...] | None
    final: str
    mode: str
    ancillas: str | None
    probes: tuple[str, ...] | ProbeDesign
    backend: str
    shots: int
    seed: int
    method: str | None
    budget: float | None
    local: LocalOptions
    device: DeviceOptions

    def __init__(
        self,
        qubits: int,
        hamiltonian: Any = None,
        *,
        planted: Any = None,
        learn: Iterable[str] | None = None,
        constant: Iterable[str] | None = None,
        learn_noise: bool | None = None,
        learn_time_offset: bool = False,
        add_terms: bool = False,
        duration: float | None = None,
        steps: int | None = None,
        evolution: str = "trotter1",
        step: Any = None,
        gamma: float | Iterable[float] | None = None,
        final: str = "projective",
        mode: str = "weak",
        ancillas: str | None = None,
        probes: Iterable[str] | ProbeDesign | None = None,
        backend: str = "aer",
        shots: int = 1000,
        seed: int = 0,
        method: str | None = None,
        budget: float | None = None,
        local: LocalOptions | None = None,
        device: DeviceOptions | None = None,
    ) -> None:
        qubits = check_integer(qubits, "qubits", maximum=MAX_QUBITS)
        mode = check_choice(mode, ("weak", "projective"), "measurement.mode")
        with located("hamiltonian"):
            hamiltonian = FrozenHamiltonian(as_hamiltonian(hamiltonian, qubits))
        with located("planted"):
            planted = FrozenHamiltonian(as_hamiltonian(planted, qubits))
        learn, constant = _unknown_terms(learn, constant, qubits)
        if learn_noise is not None:
            learn_noise = check_flag(learn_noise, "learn.noise")
        if duration is not None:
            duration = check_positive(duration, "time.duration")
        if steps is not None:
            steps = check_integer(steps, "time.steps", maximum=MAX_STEPS)
        if ancillas is not None:
            ancillas = check_choice(ancillas, ("shared", "private"), "measurement.ancillas")
        if method is not None:
            method = check_choice(method, METHODS, "run.method")
        if not isinstance(local, LocalOptions | None):
            raise InputError(f"local: must be a LocalOptions, not {shown(local)}")
        if not isinstance(device, DeviceOptions | None):
            raise InputError(f"device: must be a DeviceOptions, not {shown(device)}")
        vars(self).update(
            step=_step(step),
            budget=None if budget is None else check_positive(budget, "run.budget"),
            device=device or DeviceOptions(),
            qubits=qubits,
            hamiltonian=hamiltonian,
            planted=planted,
            learn=learn,
            constant=constant,
            learn_noise=learn_noise,
            learn_time_offset=check_flag(learn_time_offset, "learn.time_offset"),
            add_terms=check_flag(add_terms, "learn.add_terms"),
            duration=duration,
            steps=steps,
            evolution=check_choice(evolution, EVOLUTIONS, "time.evolution"),
            gamma=_rates(gamma, qubits, mode),
            final=check_choice(final, ("projective", "weak"), "measurement.final"),
            mode=mode,
            ancillas=ancillas,
            probes=_probes(probes, qubits),
            backend=_backend(backend),
            shots=check_integer(shots, "run.shots", maximum=10**15),
            seed=check_integer(seed, "run.seed", minimum=0),
            method=method,
            local=local or LocalOptions(),
        )
        if self.learn_time_offset and self.evolution != "continuous":
            raise InputError('learn.time_offset: needs evolution = "continuous"')
        if self.evolution != "continuous" or self.has_steps:
            for name in ("hamiltonian", "planted"):
                given, times = getattr(self, name), self.midpoints
                for term in given:
                    with located(name):
                        coefficient_table(given, [term], times)

    @cached_property
    def terms(self) -> tuple[str, ...]:
        """Every term in the order of first mention, which is the order of a Trotter step."""
        return tuple(dict.fromkeys([*self.hamiltonian, *self.unknown_terms, *self.planted]))

    @cached_property
    def varying_terms(self) -> tuple[str, ...]:
        """The terms that are learned as functions of time: `learn`, or its default."""
        if self.learn is None and not self.constant:
            return tuple(self.hamiltonian)
        return self.learn or ()

    @property
    def unknown_terms(self) -> tuple[str, ...]:
        return self.varying_terms + self.constant

    @property
    def on_device(self) -> bool:
        return self.backend.startswith(("fake_", "ibm_"))

    @property
    def on_hardware(self) -> bool:
        return self.backend.startswith("ibm_")

    @property
    def learns_noise(self) -> bool:
        return self.on_device if self.learn_noise is None else self.learn_noise

    @property
    def has_steps(self) -> bool:
        """False where `continuous` leaves the times to the data."""
        return self.duration is not None and self.steps is not None

    @property
    def step_count(self) -> int:
        if self.steps is None:
            raise _missing("steps")
        return self.steps

    @property
    def dt(self) -> float:
        if self.duration is None:
            raise _missing("duration")
        return self.duration / self.step_count

    @property
    def record_times(self) -> Floats:
        return self.dt * np.arange(1, self.step_count + 1)

    @property
    def midpoints(self) -> Floats:
        return self.dt * (np.arange(self.step_count) + 0.5)

    @property
    def monitoring(self) -> Floats:
        """Γ of each qubit as it acts: zero in projective mode."""
        return np.zeros(self.qubits) + (self.gamma or 0.0 if self.mode == "weak" else 0.0)

    def blinded(self) -> "Experiment":
        """The experiment as an estimator may see it."""
        return replace(self, planted={})

    def applied(self, terms: str | Sequence[str], times: ArrayLike) -> Floats:
        """Programmed plus planted coefficients, of shape (term, time)."""
        known, named = set(self.terms), [terms] if isinstance(terms, str) else terms
        terms = [term if term in known else parse_term(term, self.qubits) for term in named]
        times = np.atleast_1d(np.asarray(times, dtype=float))
        programmed = coefficient_table(self.hamiltonian, terms, times)
        return programmed + coefficient_table(self.planted, terms, times)


def check_experiment(experiment: object) -> None:
    if not isinstance(experiment, Experiment):
        raise InputError(
            f"experiment: must be an Experiment, not {shown(experiment)}; "
            "read_experiment reads a file"
        )


def _missing(key: str) -> InputError:
    return InputError(f"time.{key}: is missing; only a fit of continuous data can do without it")


def _unknown_terms(
    learn: Any, constant: Any, qubits: int
) -> tuple[tuple[str, ...] | None, tuple[str, ...]]:
    with located("learn.terms"):
        varying = None if learn is None else as_terms(learn, qubits)
    with located("learn.constant"):
        fixed = as_terms(() if constant is None else constant, qubits)
    for term in set(varying or ()) & set(fixed):
        raise InputError(f"learn: {term!r} is in both terms and constant; keep it in one")
    return varying, fixed


def _rates(gamma: Any, qubits: int, mode: str) -> float | tuple[float, ...] | None:
    place = "measurement.gamma"
    if gamma is None:
        if mode == "weak":
            raise InputError(f'{place}: is missing; give the rate, or set mode = "projective"')
        return None
    if isinstance(gamma, str) or not np.iterable(gamma):
        return check_number(gamma, place, minimum=0)
    with located(place):
        listed = check_list(gamma, "one rate for each qubit")
    if len(listed) != qubits:
        raise InputError(f"{place}: has {counted(len(listed), 'rate')}, but qubits = {qubits}")
    return tuple(check_number(rate, place, minimum=0) for rate in listed)


def _step(step: Any) -> Any:
    if step is None or callable(step):
        return step
    several = isinstance(step, list | tuple)
    for entry in step if several else [step]:
        # The header is how a stored experiment tells the text from a file's name.
        if not ("OPENQASM" in entry if isinstance(entry, str) else hasattr(entry, "num_qubits")):
            raise InputError(
                "time.step: must be a QuantumCircuit, or OpenQASM 3 text with its OPENQASM line, "
                f"not {shown(entry)}; in Python, read a file with Path.read_text"
            )
    return tuple(step) if several else step


def _probes(probes: Any, qubits: int) -> tuple[str, ...] | ProbeDesign:
    if probes is None or isinstance(probes, ProbeDesign):
        return probes or ProbeDesign()
    with located("probes.states"):
        listed = check_list(probes, "probes (or in Python a ProbeDesign)")
        states = tuple(parse_probe(probe, qubits) for probe in listed)
        if not states:
            raise InputError("is empty; list at least one probe")
    return states


def _backend(backend: object) -> str:
    name = backend.strip().lower() if isinstance(backend, str) else ""
    if name.startswith(("fake_", "ibm_")):
        return name
    return check_choice(backend, ("aer", "model", "fake_<device>", "ibm_<device>"), "run.backend")
