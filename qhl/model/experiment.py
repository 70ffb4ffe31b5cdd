"""The experiment: what is programmed, what is to be learned, and how it is measured."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cached_property
from typing import Any

from numpy.typing import ArrayLike

from qhl.errors import (
    InputError,
    check_choice,
    check_flag,
    check_integer,
    check_positive,
    located,
    shown,
)
from qhl.model.arguments import (
    check_names,
    checked_backend,
    checked_bases,
    checked_gamma,
    checked_intent,
    checked_planted,
    checked_probes,
    checked_rates,
    checked_settings,
    checked_step,
    checked_unknowns,
)
from qhl.model.arrays import Floats
from qhl.model.coefficients import parameter_names, swept_names, with_unit
from qhl.model.hamiltonian import (
    FrozenHamiltonian,
    Hamiltonian,
    as_hamiltonian,
    coefficient_table,
    with_settings,
    with_values,
)
from qhl.model.options import DeviceOptions, LocalOptions, ProbeDesign
from qhl.model.parameters import as_parameters
from qhl.model.setup import Setup
from qhl.model.terms import parse_term
from qhl.model.units import check_time_unit, unit_values

EVOLUTIONS = ("trotter1", "trotter2", "continuous")
METHODS = ("local", "smooth", "trajectory")
ERRORS = ("usual", "all", "listed")
# For a circuit as the model: about the steps that a chip's coherence lasts, and a good Γ·dt.
_CIRCUIT_STEPS, _CIRCUIT_STRENGTH = 20, 0.2
MAX_QUBITS = 10_000
MAX_STEPS = 1_000_000


@dataclass(frozen=True, init=False)
class Experiment(Setup):
    """Everything in an experiment file. It is checked when made, and never changes.

    With ħ = 1, H(t) = Σ μ_m(t) W_m. Step k evolves with μ at (k − ½)·dt, then measures.
    Attributes keep what was given, so `dataclasses.replace` acts like making it afresh.

    Attributes:
        qubits: The number of system qubits.
        hamiltonian: What is programmed: a mapping from terms such as "Y0 Y1" to a number, an
            expression in t, a callable or (times, values); or a SparsePauliOp.
        parameters: Unknown numbers that the expressions name. Each has its start, which is what
            is programmed, or a mapping with "start" and the bounds "min" and "max".
        planted: Added to the Hamiltonian by simulators, and never shown to an estimator. A
            parameter's name here gives the value that simulators use in place of its start.
        learn: Terms that differ from what is programmed by an unknown function of time. If
            none of this, `constant` and `parameters` is given, all programmed terms.
        constant: Terms that differ by an unknown constant.
        learn_noise: Also learn decay rates, and readout gain and offset.
        learn_rates: Decay rates to learn as functions of time, such as "relaxation 0", or
            "dephasing" for every qubit. All other noise is then learned too.
        learn_time_offset: Also learn by how much continuous evolution outlasts the data's times.
        add_terms: Add the terms that the model seems to lack, one by one, until it fits.
        duration, steps: The window, and the number of measured steps in it.
        evolution: "trotter1", "trotter2" or "continuous".
        step: The user's own evolution step, which the circuits apply in place of `hamiltonian`:
            a QuantumCircuit, a function from k = 1, 2, … to one, or OpenQASM 3 text.
        learn_errors: With a step and no Hamiltonian, the circuit is the model, and these errors
            after it are learned: "usual" (X, Y and Z of each qubit, and ZZ of each coupled pair),
            "all" (every term of those pairs too), or "listed" (only `learn` and `constant`). It is
            "usual" if nothing else is to be learned. Then `steps` defaults to 20, `duration` to
            `steps`, and `gamma` to 0.2/dt.
        learn_functions: Learn those errors as functions of time.
        intent: What results are compared with, in place of what is programmed: a Hamiltonian, or
            where the circuit is the model, a step. `qhl correct` sets it.
        bases: Each probe is run once for each of these, with direct reads along "X", "Y" or "Z".
        unit: Of time: "s", "ms", "us", "ns" or "ps". Expressions, `duration`, `gamma` and starts
            may then be written in units, as in "2*pi*5 MHz" or "20 ns".
        settings: Values for swept names. Simulators use them, and results are shown at them.
        efficiency: η of voltage traces, by default 1.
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

    Example:
        >>> qhl.Experiment(1, {"X0": "cos(t)"}, duration=3, steps=15, gamma=0.6).dt
        0.2
    """

    planted: Hamiltonian
    add_terms: bool
    intent: Any
    ancillas: str | None
    probes: tuple[str, ...] | ProbeDesign
    backend: str
    shots: int
    budget: float | None
    device: DeviceOptions

    def __init__(
        self,
        qubits: int,
        hamiltonian: Any = None,
        *,
        parameters: Any = None,
        planted: Any = None,
        learn: Iterable[str] | None = None,
        constant: Iterable[str] | None = None,
        learn_noise: bool | None = None,
        learn_rates: Iterable[str] | None = None,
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
        learn_errors: str | None = None,
        learn_functions: bool = False,
        bases: Iterable[str] | None = None,
        intent: Any = None,
        unit: str | None = None,
        settings: Mapping[str, float] | None = None,
        efficiency: float | None = None,
    ) -> None:
        unit = None if unit is None else check_time_unit(unit, "time.unit")
        duration = with_unit(duration, "time.duration", unit)
        qubits = check_integer(qubits, "qubits", maximum=MAX_QUBITS)
        mode = check_choice(mode, ("weak", "projective"), "measurement.mode")
        with located("parameters"):
            parameters = FrozenHamiltonian(as_parameters(parameters, unit))
        if duration is not None:
            duration = check_positive(duration, "time.duration")
        settings = checked_settings(settings, parameters, unit)
        numbers = unit_values(unit) | ({"end": duration} if duration else {}) | settings
        with located("hamiltonian"):
            starts = {name: parameter.start for name, parameter in parameters.items()}
            hamiltonian = with_values(as_hamiltonian(hamiltonian, qubits), starts)
            hamiltonian = FrozenHamiltonian(with_settings(hamiltonian, numbers))
            swept = [name for value in hamiltonian.values() for name in swept_names(value)]
            check_names(hamiltonian, [*swept, *starts, *numbers])
        for name in (name for name in settings if name not in swept):
            raise InputError(f"settings: no expression in [hamiltonian] uses {shown(name)}")
        used = {name for value in hamiltonian.values() for name in parameter_names(value)}
        for name in (name for name in parameters if name not in used):
            with located("hamiltonian"):  # a name that is nearly this one is no swept setting
                alike = get_close_matches(name, swept)
                check_names(hamiltonian, [*set(swept) - set(alike), *starts, *numbers])
            raise InputError(f"parameters: no expression in [hamiltonian] uses {shown(name)}")
        with located("planted"):
            planted = FrozenHamiltonian(
                with_settings(checked_planted(planted, parameters, qubits, unit), numbers)
            )
            check_names(planted, [*swept, *starts, *numbers])
        learn, constant = checked_unknowns(learn, constant, qubits)
        learn_functions = check_flag(learn_functions, "learn.functions")
        is_model = step is not None and not (hamiltonian or learn or constant)
        if learn_errors is not None:
            learn_errors, is_model = check_choice(learn_errors, ERRORS, "learn.errors"), True
        if learn_errors and (step is None or any(hamiltonian.values())):
            raise InputError("learn.errors: needs time.step, and no [hamiltonian]")
        if learn_functions and not is_model:
            raise InputError(
                "learn.functions: is for a circuit's errors; list others in learn.terms"
            )
        if learn_noise is not None:
            learn_noise = check_flag(learn_noise, "learn.noise")
        if efficiency is not None and check_positive(efficiency, "measurement.efficiency") > 1:
            raise InputError(f"measurement.efficiency: must be at most 1, but is {efficiency}")
        if steps is not None:
            steps = check_integer(steps, "time.steps", maximum=MAX_STEPS)
        if is_model:
            steps = steps or _CIRCUIT_STEPS
            duration = duration or float(steps)
            gamma = _CIRCUIT_STRENGTH * steps / duration if gamma is None else gamma
        if ancillas is not None:
            ancillas = check_choice(ancillas, ("shared", "private"), "measurement.ancillas")
        if method is not None:
            method = check_choice(method, METHODS, "run.method")
        if not isinstance(local, LocalOptions | None):
            raise InputError(f"local: must be a LocalOptions, not {shown(local)}")
        if not isinstance(device, DeviceOptions | None):
            raise InputError(f"device: must be a DeviceOptions, not {shown(device)}")
        vars(self).update(
            step=checked_step(step),
            learn_errors=learn_errors,
            learn_functions=learn_functions,
            bases=checked_bases(bases),
            unit=unit,
            settings=FrozenHamiltonian(settings),
            efficiency=efficiency and float(efficiency),
            intent=checked_intent(intent, is_model, step, qubits, numbers),
            budget=None if budget is None else check_positive(budget, "run.budget"),
            device=device or DeviceOptions(),
            qubits=qubits,
            hamiltonian=hamiltonian,
            parameters=parameters,
            planted=planted,
            learn=learn,
            constant=constant,
            learn_noise=learn_noise,
            learn_rates=checked_rates(learn_rates, qubits),
            learn_time_offset=check_flag(learn_time_offset, "learn.time_offset"),
            add_terms=check_flag(add_terms, "learn.add_terms"),
            duration=duration,
            steps=steps,
            evolution=check_choice(evolution, EVOLUTIONS, "time.evolution"),
            gamma=checked_gamma(gamma, qubits, mode, unit),
            final=check_choice(final, ("projective", "weak"), "measurement.final"),
            mode=mode,
            ancillas=ancillas,
            probes=checked_probes(probes, qubits),
            backend=checked_backend(backend),
            shots=check_integer(shots, "run.shots", maximum=10**15),
            seed=check_integer(seed, "run.seed", minimum=0),
            method=method,
            local=local or LocalOptions(),
        )
        if is_model and (self.evolution == "continuous" or method == "local"):
            raise InputError(
                'time.step: as the model, it rules out "continuous" and the method "local"'
            )
        if self.bases != ("Z",) and (self.mode, self.final) == ("weak", "weak"):
            raise InputError('measurement.bases: are for direct reads, so final cannot be "weak"')
        if self.learn_time_offset and self.evolution != "continuous":
            raise InputError('learn.time_offset: needs evolution = "continuous"')
        if self.learn_rates and self.learn_noise is False:
            raise InputError("learn.rates: learns noise, so learn.noise cannot be false")
        if (self.evolution != "continuous" or self.has_steps) and set(swept) <= set(numbers):
            given = zip(
                ("hamiltonian", "planted", "planted"), (hamiltonian, *self.acting), strict=True
            )
            for name, part in given:
                for term in part:
                    with located(name):
                        coefficient_table(part, [term], self.midpoints)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An earlier release's pickle lacks the later attributes."""
        later: dict[str, Any] = {
            "parameters": FrozenHamiltonian(),
            "learn_rates": (),
            "learn_errors": None,
        }
        later |= {"learn_functions": False, "bases": ("Z",), "intent": None, "unit": None}
        vars(self).update(later | {"settings": FrozenHamiltonian(), "efficiency": None} | state)

    @cached_property
    def terms(self) -> tuple[str, ...]:
        """Every term in the order of first mention, which is the order of a Trotter step."""
        return tuple(dict.fromkeys([*self.hamiltonian, *self.unknown_terms, *self.acting[1]]))

    @cached_property
    def true_parameters(self) -> dict[str, Any]:
        return {name: self.planted.get(name, p.start) for name, p in self.parameters.items()}

    @cached_property
    def acting(self) -> tuple[Hamiltonian, ...]:
        """What is programmed, at the parameters' planted values; and the planted terms."""
        added = {term: value for term, value in self.planted.items() if term not in self.parameters}
        return with_values(self.hamiltonian, self.true_parameters), added

    @property
    def on_device(self) -> bool:
        return self.backend.startswith(("fake_", "ibm_"))

    @property
    def on_hardware(self) -> bool:
        return self.backend.startswith("ibm_")

    @property
    def learns_noise(self) -> bool:
        if self.learn_noise is None:
            return self.on_device or bool(self.learn_rates)
        return self.learn_noise

    def setup(self) -> Setup:
        """With the intent as what was programmed."""
        known = super().setup()
        if self.intent is None or self.errors:
            return known if self.intent is None else replace(known, step=self.intent)
        intended = dict.fromkeys(self.hamiltonian, 0.0) | dict(self.intent)
        return replace(known, hamiltonian=intended, learn=self.varying_terms)

    def blinded(self) -> "Experiment":
        """The experiment with nothing planted."""
        return replace(self, planted={}, device=replace(self.device, planted=None))

    def applied(self, terms: str | Sequence[str], times: ArrayLike) -> Floats:
        """Programmed plus planted coefficients, of shape (term, time)."""
        known, named = set(self.terms), [terms] if isinstance(terms, str) else terms
        terms = [term if term in known else parse_term(term, self.qubits) for term in named]
        return super().applied(terms, times)


def check_experiment(experiment: object) -> None:
    if not isinstance(experiment, Experiment):
        raise InputError(
            f"experiment: must be an Experiment, not {shown(experiment)}; "
            "read_experiment reads a file"
        )


def check_runnable(experiment: Experiment) -> None:
    """Outside data brings its own settings. A run or a simulation needs them given."""
    with located("hamiltonian"):
        check_names(
            experiment.hamiltonian,
            [*experiment.parameters, *experiment.settings, "end", *unit_values(experiment.unit)],
        )
    if "end" in experiment.swept and experiment.evolution != "continuous":
        raise InputError('hamiltonian: `end` can be simulated only under evolution = "continuous"')
