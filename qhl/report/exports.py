"""The learned model for other simulators: QuTiP, and Aer."""

from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache, reduce
from itertools import product
from typing import Any

import numpy as np
from scipy import linalg

from qhl.dynamics.channels import experiment_channels
from qhl.dynamics.schedule import schedule_amounts, trotter_schedule
from qhl.dynamics.simulation import known_rates
from qhl.errors import InputError
from qhl.estimate.estimate import Estimate
from qhl.model.arrays import Floats
from qhl.model.noise import DECAYS
from qhl.model.setup import Setup
from qhl.model.terms import factors

STEP_LABEL = "step"
_MOST_QUBITS = 10  # a step is a dense matrix
_MATRICES = {
    "I": np.eye(2),
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
    "-": np.array([[0, 1], [0, 0]]),  # takes |1⟩ to |0⟩
    "+": np.array([[0, 0], [1, 0]]),
}

Coefficients = Callable[[float], Mapping[str, float]]


def qutip_model(
    estimate: Estimate, at: Coefficients, end: float, monitoring: bool
) -> tuple[Any, list[Any]]:
    try:
        import qutip
    except ImportError:
        raise InputError("to_qutip: needs QuTiP; install qhl with its extra, qutip") from None
    setup = estimate.experiment.setup()

    def operator(placed: Mapping[int, str]) -> Any:
        letters = (placed.get(qubit, "I") for qubit in range(setup.qubits))
        return qutip.tensor([qutip.Qobj(_MATRICES[letter]).to("csr") for letter in letters])

    if setup.errors:
        # A circuit has no H(t) of its own, so each step gets the constant one with its effect.
        edges, dims, parts = np.append(0, setup.record_times), operator({}).dims, []
        for step, time in enumerate(setup.midpoints):
            generator = 1j * linalg.logm(step_unitary(setup, step, at(time))) / setup.dt
            window = qutip.coefficient(
                1.0 * (np.arange(len(edges)).clip(0, setup.step_count - 1) == step),
                tlist=edges,
                order=0,
            )
            parts.append([qutip.Qobj((generator + generator.conj().T) / 2, dims), window])
    else:
        latest = lru_cache(maxsize=1)(lambda time: at(min(max(time, 0.0), end)))
        parts = [[operator(dict(factors(term))), _one_of(latest, term)] for term in at(end / 2)]
    jumps = []
    for name, qubits, rate in _decays(estimate):
        curve = estimate.rates.get(f"{name} {qubits[0]}")
        for letters, share in _jumps(name, len(qubits)).items():
            jump = share**0.5 * operator(dict(zip(qubits, letters, strict=True)))
            if curve is not None:
                root = qutip.coefficient(
                    np.sqrt(curve.values.clip(0)), tlist=estimate.times, order=1
                )
                jumps.append(qutip.QobjEvo([jump, root]))
            elif rate > 0:
                jumps.append(rate**0.5 * jump)
    for qubit in np.flatnonzero(setup.monitoring * monitoring).tolist():
        jumps.append((setup.monitoring[qubit] / 2) ** 0.5 * operator({qubit: "Z"}))
    return qutip.QobjEvo(parts), jumps


def aer_model(estimate: Estimate, at: Coefficients, step: int) -> Any:
    from qiskit import QuantumCircuit
    from qiskit.quantum_info import Kraus, Operator, SuperOp
    from qiskit_aer.noise import NoiseModel, QuantumError, ReadoutError

    setup = estimate.experiment.setup()
    if setup.evolution == "continuous":
        raise InputError("to_noise_model: needs steps, and this evolution is continuous")
    time = setup.midpoints[step]
    programmed = dict(zip(setup.terms, setup.applied(setup.terms, time)[:, 0], strict=True))
    learned, meant = (step_unitary(setup, step, values) for values in (at(time), programmed))
    error = QuantumCircuit(setup.qubits)
    error.unitary(Operator(learned @ meant.conj().T), error.qubits[::-1])
    for name, qubits, rate in _decays(estimate):
        curve = estimate.rates.get(f"{name} {qubits[0]}")
        amount = max(rate if curve is None else curve.values[step], 0) * setup.dt
        generator = sum(
            share * _dissipator(reduce(np.kron, map(_MATRICES.get, jump)))
            for jump, share in _jumps(name, len(qubits)).items()
        )
        error.append(Kraus(SuperOp(linalg.expm(amount * generator))).to_instruction(), qubits)
    model = NoiseModel(basis_gates=["unitary"])
    model.add_all_qubit_quantum_error(QuantumError([(error, 1.0)]), STEP_LABEL)
    figures = {(entry.name, entry.qubit): entry.value for entry in estimate.noise}
    for qubit in (q for q in range(setup.qubits) if ("direct_gain", q) in figures):
        loss, offset = 1 - figures["direct_gain", qubit], figures["direct_offset", qubit]
        up, down = np.clip([(loss - offset) / 2, (loss + offset) / 2], 0, 1)
        model.add_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]), [qubit])
    return model


def step_unitary(setup: Setup, step: int, coefficients: Mapping[str, float]) -> Floats:
    """With qubit 0 as the first factor."""
    if setup.qubits > _MOST_QUBITS:
        raise InputError(f"qubits: a step can be exported for up to {_MOST_QUBITS}")
    channels = experiment_channels(setup)
    rates = known_rates(setup, channels)(setup.midpoints[[step]])
    rates[: len(setup.terms), 0] = [coefficients.get(term, 0.0) for term in setup.terms]
    schedule, unitary = trotter_schedule(setup, channels), np.eye(2**setup.qubits, dtype=complex)
    amounts = schedule_amounts(schedule, lambda times: rates * np.ones(len(times)))
    for op in range(*schedule.reads[step : step + 2]):
        if (channel := channels[schedule.channel[op]]).kind in ("term", "gate"):
            letters = (dict(factors(channel.pauli)).get(q, "I") for q in range(setup.qubits))
            pauli = reduce(np.kron, (_MATRICES[letter] for letter in letters))
            unitary = np.cos(amounts[op]) * unitary - 1j * np.sin(amounts[op]) * pauli @ unitary
    return unitary


def _one_of(at: Coefficients, term: str) -> Callable[[float], float]:
    return lambda time: at(time)[term]


def _decays(estimate: Estimate) -> Iterator[tuple[str, list[int], float]]:
    for entry in estimate.noise:
        if entry.name in DECAYS and DECAYS[entry.name].when != "start":
            yield (
                entry.name,
                [q for q in (entry.qubit, entry.partner) if q is not None],
                entry.value,
            )


def _jumps(name: str, qubits: int) -> dict[str, float]:
    """A decay's jump operators, with the share of its rate that each has."""
    decay = DECAYS[name]
    if decay.longitudinal == decay.transverse and not decay.rest:
        paulis = ["".join(letters) for letters in product("IXYZ", repeat=qubits)]
        return dict.fromkeys(paulis[1:], decay.transverse / len(paulis))
    half = decay.longitudinal / 2
    shares = half * (1 + decay.rest), half * (1 - decay.rest), (decay.transverse - half) / 2
    return {jump: share for jump, share in zip("-+Z", shares, strict=True) if share}


def _dissipator(jump: Any) -> Any:
    """On a density matrix whose columns are stacked."""
    square, identity = jump.conj().T @ jump, np.eye(len(jump))
    return (
        np.kron(jump.conj(), jump) - (np.kron(identity, square) + np.kron(square.T, identity)) / 2
    )
