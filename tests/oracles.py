"""Dense reference physics on QuTiP. It shares no code with the engine."""

import numpy as np
import qutip

PAULI = {"X": qutip.sigmax(), "Y": qutip.sigmay(), "Z": qutip.sigmaz()}

# No symmetry between qubits; every axis, and a three-qubit term.
LOPSIDED = {
    "X0": lambda t: 0.9 + 0.4 * np.cos(2 * t),
    "Y1": lambda t: -0.6 + 0.3 * t,
    "Z2": lambda t: 0.45,
    "X2": lambda t: 0.7,
    "Z0 X1": lambda t: 0.35 * np.sin(3 * t),
    "Y0 Z1 X2": lambda t: 0.5 - 0.2 * t,
}
PROBES = ("X0+ Y1- Z2+", "Y0+ Z1- X2-", "Z0- X1+ Y2+")


def operator(term, qubits):
    parts = [qutip.qeye(2)] * qubits
    for factor in term.split():
        parts[int(factor[1:])] = PAULI[factor[0]]
    return qutip.tensor(parts)


def density(probe):
    signs = {"+": 1, "-": -1}
    return qutip.tensor([(1 + signs[f[-1]] * PAULI[f[0]]) / 2 for f in probe.split()])


def lowering(qubit, qubits):
    return (operator(f"X{qubit}", qubits) + 1j * operator(f"Y{qubit}", qubits)) / 2


def master_equation(hamiltonian, gamma, probe, times, observables, jumps=()):
    """Expectations in shape (time, observable)."""
    qubits = len(gamma)
    drive = [[operator(term, qubits), value] for term, value in hamiltonian.items()]
    monitors = [np.sqrt(rate / 2) * operator(f"Z{q}", qubits) for q, rate in enumerate(gamma)]
    result = qutip.mesolve(
        drive,
        density(probe),
        np.append(0, times),
        [*monitors, *jumps],
        e_ops=[operator(name, qubits) for name in observables],
        options={"atol": 1e-11, "rtol": 1e-9, "max_step": 0.02},
    )
    return np.real(result.expect).T[1:]


def step_unitary(hamiltonian, qubits, time, dt, evolution):
    gates = [(term, value(time) * dt) for term, value in hamiltonian.items()]
    if evolution == "trotter2":
        gates = [(term, angle / 2) for term, angle in gates + gates[::-1]]
    unitary = np.eye(2**qubits)
    for term, angle in gates:
        unitary = (-1j * angle * operator(term, qubits)).expm().full() @ unitary
    return unitary


def kraus(qubit, qubits, strength, outcome):
    return np.diag(
        np.sqrt((1 + outcome * strength * operator(f"Z{qubit}", qubits).diag().real) / 2)
    )


def trotter_records(hamiltonian, gamma, probe, dt, steps, evolution="trotter1"):
    """⟨Z⟩ in shape (step, qubit)."""
    qubits, rho, records = len(gamma), density(probe).full(), []
    for step in range(steps):
        unitary = step_unitary(hamiltonian, qubits, (step + 0.5) * dt, dt, evolution)
        rho = unitary @ rho @ unitary.conj().T
        for qubit, rate in enumerate(gamma):
            strength = np.sqrt(1 - np.exp(-2 * rate * dt))
            both = [kraus(qubit, qubits, strength, outcome) for outcome in (1, -1)]
            rho = sum(k @ rho @ k for k in both)
        records.append(
            [np.trace(operator(f"Z{q}", qubits).full() @ rho).real for q in range(qubits)]
        )
    return np.array(records)
