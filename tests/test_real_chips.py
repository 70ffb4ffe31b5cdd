"""What real chips do: each channel against dense physics, and fits that meet them."""

from dataclasses import replace
from functools import reduce
from itertools import product

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator

import qhl
from qhl.backends.model import sample_shots
from qhl.circuits.compiler import compile_experiment, step_circuits
from qhl.circuits.imprints import detuning_imprints
from qhl.circuits.steps import evolution_steps
from qhl.circuits.timing import circuit_seconds, timeline
from qhl.dynamics.simulation import exact_expectations
from qhl.estimate.likelihood.observations import observe
from qhl.estimate.likelihood.shots import exact_likelihood
from qhl.estimate.unknowns import make_unknowns
from qhl.model.noise import Channel, Noise, on
from tests import oracles
from tests.helpers import averaged, columns, errors
from tests.test_devices import chip

DRIVE = {"X0": 0.9, "Y1": -0.6, "Y0 X1": 0.5}
BASE = qhl.Experiment(
    2, DRIVE, constant=list(DRIVE), duration=1.5, steps=5, gamma=(0.9, 1.4), final="weak",
    probes=["X0+ Y1-", "Y0+ Z1-"], learn_noise=True,
)  # fmt: skip
LEVELS = {
    on("preparation", 0): 0.05,
    on("pair_depolarizing", 0, 1): 0.2,
    on("flipping", 1): 0.3,
    on("outcome_phase", 0, source=0): 0.4,
    on("outcome_phase", 0, source=1): -0.1,
    on("readout_zz", 0, 1): 0.2,
    on("step_detuning", 1): 0.3,
}
NOISE = Noise(
    LEVELS, dict.fromkeys(LEVELS, 1.0), {on("step_detuning", 1): {"X1": np.linspace(0, 1, 5)}}
)
CHAIN = qhl.chain(2, {"X": [1.0, 0.8], "YY": 0.5})
ON_CHIP = qhl.Experiment(
    2, CHAIN, planted={"X1": 0.06, "Z0": 0.06}, constant=[*CHAIN, "Z0", "Z1", "Z0 Z1"],
    duration=3.6, steps=12, gamma=0.6, backend="fake_fez", shots=1500,
)  # fmt: skip


def pauli(term):
    return oracles.operator(term, 2).full()


def turned(rho, term, angle):
    gate = np.cos(angle) * np.eye(4) - 1j * np.sin(angle) * pauli(term)
    return gate @ rho @ gate.conj().T


def mixed(rho, chances):
    """Each Pauli error with its chance."""
    return (1 - sum(chances.values())) * rho + sum(
        p * pauli(t) @ rho @ pauli(t) for t, p in chances.items()
    )


def read(rho, qubit, outcome):
    strength = np.sqrt(1 - np.exp(-0.6 * BASE.monitoring[qubit]))
    return (
        oracles.kraus(qubit, 2, strength, outcome)
        @ rho
        @ oracles.kraus(qubit, 2, strength, outcome)
    )


def noisy_step(rho, step, outcomes):
    rho = reduce(lambda state, term: turned(state, term, 0.3 * DRIVE[term]), DRIVE, rho)
    rho = np.exp(-0.06) * rho + (1 - np.exp(-0.06)) * np.trace(rho) * np.eye(4) / 4
    rho = read(read(turned(rho, "X1", 0.09 * step / 4), 0, outcomes[0]), 1, outcomes[1])
    rho = turned(rho, "Z0", 0.3 * (0.4 * outcomes[0] - 0.1 * outcomes[1]))
    for term in ("X1", "Y1"):
        rho = mixed(rho, {term: (1 - np.exp(-0.045)) / 2})
    return turned(rho, "Z0 Z1", 0.06)


def prepared(probe):
    return mixed(
        oracles.density(probe).full(), dict.fromkeys(("X0", "Y0", "Z0"), (1 - np.exp(-0.1)) / 4)
    )


def likelihood_of(shots):
    observations = observe(qhl.average_shots(shots, BASE), BASE)
    return exact_likelihood(make_unknowns(BASE.setup(), observations, NOISE), shots, 0.0)


def test_the_likelihood_with_every_channel_is_that_of_dense_matrices():
    shots, expected = sample_shots(BASE, BASE.probes, 20, np.random.SeedSequence(0), NOISE), 0.0
    for probe, shot in product(range(2), range(20)):
        rho = prepared(BASE.probes[probe])
        for step, bits in enumerate(shots.bits(probe)[shot]):
            rho = noisy_step(rho, step, 1 - 2 * bits.astype(int))
        expected -= 2 * np.log(np.trace(rho).real)
    likelihood = likelihood_of(shots)
    size = likelihood.unknowns.size
    assert likelihood.cost(np.zeros(size)) == pytest.approx(expected, abs=0.01)
    slopes = [
        (likelihood.cost(-step) - likelihood.cost(step)) / 8e-3 for step in 2e-3 * np.eye(size)
    ]
    assert likelihood.quadratic(np.zeros(size)).score == pytest.approx(slopes, rel=5e-3, abs=0.02)


def test_the_averages_follow_a_neighbors_outcome_to_first_order():
    """A qubit's own outcome only dephases it, which averages leave to that channel."""
    rho, expected = prepared(BASE.probes[0]), []
    for step in range(5):
        parts = {x: noisy_step(rho, step, x) for x in product((1, -1), repeat=2)}
        rho = sum(parts.values())
        expected.append(
            [sum(x[q] * np.trace(part).real for x, part in parts.items()) for q in (0, 1)]
        )
    expected = expected / np.sqrt(1 - np.exp(-0.6 * BASE.monitoring))
    noise = replace(NOISE, levels=LEVELS | {on("dephasing", 0): -np.log(np.cos(0.24)) / 0.3})
    misses = [
        np.abs(
            exact_expectations(BASE, BASE.probes[:1], noise=noise.without(dropped))[0] - expected
        ).max()
        for dropped in ([], [on("outcome_phase", 0, source=1)])
    ]
    assert misses[0] < misses[1] / 4


@pytest.mark.parametrize("term", ["Y0 Y1", "Z0 Z1", "X0 Z1"])
def test_a_failed_reset_negates_the_bridged_term_and_dephases_its_qubit(term):
    drive, chance = {"X0": 0.9, "Y1": -0.6, term: 0.02}, 0.03
    made = replace(
        BASE,
        hamiltonian=drive,
        constant=list(drive),
        gamma=0,
        probes=["Z0+ Y1-" if term == "Z0 Z1" else "Z0+ X1-"],
        steps=10,
        duration=3,
    )
    rho, expected = oracles.density(made.probes[0]).full(), []
    for _ in range(10):
        rho = turned(turned(rho, "X0", 0.27), "Y1", -0.18)
        failed = pauli("Z1") @ turned(rho, term, -0.006) @ pauli("Z1")
        rho = (1 - chance) * turned(rho, term, 0.006) + chance * failed
        expected.append([np.trace(pauli(f"Z{q}") @ rho).real for q in (0, 1)])
    plain = {on("dephasing", 1): -np.log(1 - 2 * chance) / 0.3}
    misses = [
        np.abs(exact_expectations(made, made.probes[:1], noise=Noise(levels))[0] - expected).max()
        for levels in (plain | {Channel("failed_bridge", term, 1): chance}, plain)
    ]
    assert misses[0] < misses[1] / 8


def test_a_detunings_imprint_is_the_derivative_of_the_compiled_step():
    made = replace(ON_CHIP, device=qhl.DeviceOptions(system=(0, 2), ancillas=(3, 1)), planted={})
    wiring = compile_experiment(
        replace(made, gamma=(0, 0.6), device=replace(made.device, ancillas=(1,))), chip("fez")
    ).wiring
    (step,) = step_circuits(evolution_steps(made)[:1], wiring)
    entries = [e for e in timeline(step, wiring.chip) if e.instruction.name != "barrier"]

    def unitary(qubit, rate):
        circuit, clock = QuantumCircuit(3), 0.0
        for instruction, qubits, start, length in entries:
            if qubit in qubits:
                circuit.rz(2 * rate * (start + length / 2 - clock), qubit)
                clock = start + length / 2
            circuit.append(instruction.operation, qubits)
        circuit.rz(2 * rate * (circuit_seconds(step, wiring.chip) - clock), qubit)
        return Operator(circuit).reverse_qargs().data.reshape([2] * 6)[:, 0, :, :, 0].reshape(4, 4)

    for qubit, imprint in detuning_imprints(step, wiring).items():
        exact = 1j * (unitary(qubit, 1.0) @ unitary(qubit, 0.0).conj().T - np.eye(4))
        exact -= np.trace(exact) * np.eye(4) / 4
        found = sum(seconds * pauli(term) for term, seconds in imprint.items())
        assert np.abs(found - exact).max() < 0.01 * np.abs(exact).max()


def with_effects(echo=None, **effects):
    return replace(ON_CHIP, device=qhl.DeviceOptions(echo=echo, effects=effects))


def figures(result, name):
    return [entry for entry in result.noise if entry.name == name]


@pytest.mark.parametrize("echo", [True, False])
def test_with_every_effect_on_just_what_was_planted_is_found(echo):
    result = qhl.run(with_effects(echo))
    assert (result.significant_terms, result.suggested_terms) == (("X1", "Z0"), ())
    assert np.abs(errors(result, ON_CHIP) / result.stderr).max() < 3.5
    assert result.stderr.max() < 0.02
    detunings = figures(result, "readout_detuning")
    assert [8 < abs(e.value) < 28 and e.unit == "kHz" for e in detunings] == [True] * 2 * (not echo)
    assert ("While the ancillas are read" in str(result), "T1 in this run" in str(result)) == (
        not echo,
        True,
    )


def test_t1_comes_in_microseconds(tmp_path):
    made = replace(with_effects(False, typical=False), shots=4000)
    result = qhl.run(made, tmp_path)
    published = chip("fez").t1[list(compile_experiment(made, chip("fez")).wiring.placement.system)]
    for entry, seconds in zip(figures(result, "T1"), published, strict=True):
        assert (entry.unit, entry.value) == (
            "µs",
            pytest.approx(1e6 * seconds, abs=3.5 * entry.stderr),
        )
        assert entry.stderr < entry.value / 3
    page = (tmp_path / "report.html").read_text()
    assert page.count("T1, µs") == 2
    assert ", ".join(f"{1e6 * seconds:.0f}" for seconds in published) in page


def test_a_detuning_during_the_gates_is_reported_though_learn_omits_it():
    made = with_effects(typical=False, detuning_khz=30, during_gates=True)
    result = qhl.run(replace(made, planted={}, constant=list(CHAIN), backend="fake_kingston"))
    assert (result.verdict, result.significant_terms, result.suggested_terms) == (
        "good",
        (),
        ("Z0", "Z1"),
    )
    assert all(16 < abs(entry.value) < 44 for entry in figures(result, "step_detuning"))
    assert "kHz" in result.warnings[0]


@pytest.mark.parametrize("method", ["trajectory", "smooth"])
@pytest.mark.parametrize(
    ("effect", "name", "size"),
    [({"t2_star_us": 28}, "T2*", 28e-6 / 3.2e-6 * 0.3), ({"leakage": 0.004}, "leakage", 0.004)],
)
def test_outside_shots_have_their_mixtures_named_and_kept_inside_the_bars(
    effect, name, size, method
):
    shots = qhl.simulate(
        with_effects(False, typical=False, **effect),
        shots=6000 if method == "trajectory" else 40_000,
    )
    result = qhl.fit(shots, replace(ON_CHIP, backend="aer", learn_noise=True), method=method)
    if (name, method) == ("leakage", "trajectory"):  # weights take it out of single shots
        assert (result.verdict, any(name in note for note in result.notes)) == ("good", True)
    else:
        assert (result.verdict, name in result.warnings[0]) == ("approximate", True)
    assert [entry.value for entry in figures(result, name)] == pytest.approx([size] * 2, rel=0.35)
    assert np.abs(errors(result, ON_CHIP) / result.stderr).max() < 3


def test_an_echo_on_outside_shots_needs_no_more_than_learn_noise():
    made = replace(ON_CHIP, backend="model", learn_noise=True)
    noise = Noise({on("flipping", qubit): 0.3 for qubit in (0, 1)})
    result = qhl.fit(
        sample_shots(made, qhl.choose_probes(made), 3000, np.random.SeedSequence(0), noise), made
    )
    assert (result.verdict, result.significant_terms) == ("good", ("X1", "Z0"))


def test_a_misfit_that_matters_little_is_approximate_and_is_in_the_error_bars():
    made = replace(ON_CHIP, backend="model", method="smooth")
    noise = Noise({on("dephasing", qubit): 0.2 for qubit in (0, 1)} | {on("weak_loss", 0): 0.1})
    shots = sample_shots(made, qhl.choose_probes(made), 30_000, np.random.SeedSequence(0), noise)
    result, right = (qhl.fit(shots, replace(made, learn_noise=free)) for free in (False, True))
    assert (result.fits, result.verdict, "noise" in result.causes) == (False, "approximate", True)
    assert np.abs(errors(result, made) / right.stderr).max() > 5
    assert np.abs(errors(result, made) / result.stderr).max() < 3
    assert f"{result.misfit:.2g}" in result.warnings[0]
    assert result.sample(400).std(axis=0) == pytest.approx(result.stderr, rel=0.2)


def test_mislabelled_probes_are_wrong_and_the_failing_test_is_the_one_printed():
    made = replace(ON_CHIP, backend="model")
    table = columns(averaged(made))
    result = qhl.fit(table | {"qubit": 1 - table["qubit"]}, made)
    assert (result.verdict, "do not trust" in result.warnings[0]) == ("wrong", True)
    hidden = qhl.run(replace(made, planted={"Z0 X1": 0.03}))
    assert (hidden.fits, hidden.chi2_per_dof < 1.2) == (False, True)
    assert ("missing terms" in str(hidden), "χ²" in str(hidden)) == (True, False)
