"""The compiled readout: its echo, its instructions, and the runs that began without them."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from qiskit import generate_preset_pass_manager
from qiskit.primitives import BackendSamplerV2
from qiskit.providers.fake_provider import GenericBackendV2

import qhl
from qhl.backends.fake import fake_backend
from qhl.circuits.compiler import compile_experiment
from qhl.circuits.costs import forecast_seconds, seconds_per_shot
from qhl.circuits.published import published_noise
from qhl.circuits.timing import timeline
from qhl.workflow.devices import compile_for
from qhl.workflow.simulators import make_source
from tests.test_devices import chain, chip

FORMAT_1 = Path(__file__).parent / "fixtures" / "format-1"


def windows(compiled):
    """For each read of the ancillas that a step follows: its span, and each qubit's pulse times."""
    entries = timeline(compiled.probes[0].circuit, compiled.wiring.chip)
    placement, found = compiled.wiring.placement, []
    fences = [e.start for e in entries if e.instruction.name == "barrier" and len(e.qubits) > 1]
    ancillas = {(qubit,) for qubit in placement.ancillas}
    for read in (
        e.start + e.length / 2 for e in entries if e.instruction.clbits and e.qubits in ancillas
    ):
        if read < max(fences):
            found.append((max(t for t in fences if t < read), min(t for t in fences if t > read)))
    pulses = [(e.qubits[0], e.start + e.length / 2) for e in entries if e.instruction.name == "x"]
    return [
        (
            start,
            end,
            {q: [t for on, t in pulses if on == q and start < t < end] for q in placement.system},
        )
        for start, end in sorted(set(found))
    ]


def assert_refocused(compiled, count):
    found = windows(compiled)
    assert len(found) == count
    for start, end, pulses in found:
        times = np.linspace(start, end, 20_001)
        signs = {q: (-1.0) ** np.searchsorted(own, times) for q, own in pulses.items()}
        assert all(len(own) == 2 and abs(signs[q].mean()) < 0.003 for q, own in pulses.items())
        for a, b in compiled.wiring.chip.lattice.subgraph(pulses).edges:
            assert abs(np.mean(signs[a] * signs[b])) < 0.006


@pytest.mark.parametrize(
    ("device", "made"),
    [
        ("live", chain(3)),
        ("fez", chain(4)),
        ("miami", chain(3)),
        ("sherbrooke", chain(3, gamma=(0.5, 0, 0.5))),
    ],
)
def test_the_echo_cancels_detuning_and_zz_on_the_chips_clock(device, made):
    compiled, target = compile_experiment(made, chip(device)), chip(device).target
    assert_refocused(compiled, 2)
    for pub in compiled.pubs:
        for entry in timeline(pub.circuit, chip(device)):
            if entry.instruction.name == "delay":
                ticks = entry.instruction.operation.duration
                assert ticks >= target.min_length
                assert ticks % target.pulse_alignment == ticks % target.granularity == 0


def test_the_echo_adds_nothing_but_its_own_pulses():
    echoed, plain = (
        compile_experiment(chain(3, device=qhl.DeviceOptions(echo=echo)), chip("fez"))
        for echo in (None, False)
    )
    counts = [compiled.probes[0].circuit.count_ops() for compiled in (echoed, plain)]
    added = {name: count - counts[1].get(name, 0) for name, count in counts[0].items()}
    assert {name: n for name, n in added.items() if n} == {"x": 12, "rz": 12, "delay": 16}
    assert seconds_per_shot(echoed) == pytest.approx(seconds_per_shot(plain), rel=1e-3)


def test_a_users_sampler_and_pass_manager_get_the_echo_too():
    backend = GenericBackendV2(4, coupling_map=[[0, 1], [1, 2], [2, 3]], seed=1)
    _, compiled = make_source(chain(2), sampler=BackendSamplerV2(backend=backend))
    assert [len(own) for *_, pulses in windows(compiled) for own in pulses.values()] == [2] * 4
    manager = generate_preset_pass_manager(1, fake_backend("fake_fez"), seed_transpiler=1)
    assert_refocused(compile_experiment(chain(2), chip("fez"), pass_manager=manager), 2)


def test_a_chip_with_no_clock_says_that_it_has_no_echo():
    assert "not echoed" in str(qhl.plan(chain(1, backend="fake_essex")))
    with pytest.raises(qhl.InputError, match=r"device\.echo: .* no timed delays"):
        qhl.plan(chain(1, backend="fake_essex", device=qhl.DeviceOptions(echo=True)))


def test_one_instruction_reads_and_resets_where_it_is_offered():
    live, snapshot = (compile_experiment(chain(3, steps=20), chip(n)) for n in ("live", "kingston"))
    names = live.probes[0].circuit.count_ops()
    assert (names["measure_reset_2"], "measure_2" in names) == (60, False)
    lengths = [timeline(c.probes[0].circuit, c.wiring.chip)[-1].start for c in (live, snapshot)]
    assert lengths[0] < 0.55 * lengths[1]


def test_the_layout_avoids_a_coupler_with_a_strong_zz():
    boston = chip("boston")
    pair = compile_experiment(chain(2), boston).wiring.placement.system
    lattice = nx.Graph(boston.lattice)
    assert lattice.edges[pair]["zz"] == pytest.approx(4e3, rel=0.6)
    lattice.edges[pair]["zz"] = 1e5
    moved = compile_experiment(chain(2), replace(boston, lattice=lattice)).wiring.placement
    assert not set(pair) <= set(moved.qubits)


def test_a_run_of_format_1_takes_more_shots_with_the_circuits_that_it_began_with(tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "run")
    for name in ("experiment.toml", "run.json"):
        (folder / name).write_text((folder / name).read_text().replace("ibm_", "fake_"))
    made = qhl.read_experiment(folder / "experiment.toml")
    _, compiled = make_source(made, folder)
    for pub in compiled.pubs:
        assert not {"x", "measure_reset_2", "reset_2"} & set(pub.circuit.count_ops())
    assert [pub.circuit.num_clbits for pub in compiled.pubs] == [8, 9, 9, 9]
    with pytest.raises(qhl.InputError, match="device"):
        qhl.run(replace(made, device=replace(made.device, echo=True)), folder, shots=500)
    result = qhl.run(made, folder, shots=500)
    assert (qhl.read_data(folder).total, result.provenance["echo during readout"]) == (1500, "no")
    assert json.loads((folder / "run.json").read_text())["format"] == 1
    assert any("while the ancillas are read" in warning for warning in result.warnings)


def test_a_run_keeps_its_readers_or_says_that_it_cannot(tmp_path):
    made = chain(1, backend="fake_kingston", shots=20)
    qhl.submit(made, tmp_path)
    with pytest.raises(qhl.InputError, match="no longer offers measure_reset_2"):
        compile_for(made, fake_backend("fake_kingston"), tmp_path)


@pytest.mark.parametrize("mode", ["weak", "projective"])
def test_the_forecast_of_qpu_time_is_that_of_the_circuits(mode):
    compiled = compile_experiment(chain(3, steps=10, mode=mode), chip("fez"))
    clock = published_noise(compiled.experiment, compiled.wiring).clock
    assert (clock.readout == 0) == (mode == "projective")
    forecast = forecast_seconds(compiled.experiment, compiled.wiring, clock)
    assert forecast == pytest.approx(seconds_per_shot(compiled), rel=0.02)


def test_a_plan_spends_equal_qpu_time_and_says_which_mode_wins():
    made = qhl.Experiment(
        2,
        {"X0": 1.0, "X1": 0.7, "Y0 Y1": 0.5},
        constant=["Y0 Y1", "Z0", "Z0 Z1"],
        duration=2.4,
        steps=8,
        gamma=0.6,
        backend="fake_kingston",
    )
    plan = qhl.plan(made)
    best = plan.options[0]
    assert (best.mode, best.steps > 8, best.duration) == (
        "weak",
        True,
        pytest.approx(0.3 * best.steps),
    )
    assert f"Weak measurements win here, with steps = {best.steps}" in str(plan)
    for option in (best, next(o for o in plan.options if o.mode == "projective")):
        settings = {
            name: getattr(option, name) for name in ("mode", "steps", "duration", "gamma", "shots")
        }
        seconds = [
            e.shots * seconds_per_shot(compile_experiment(e, chip("live")))
            for e in (made, replace(made, **settings))
        ]
        assert seconds[1] == pytest.approx(seconds[0], rel=0.04)
    averaged = replace(made, constant=(), learn=["X0"], steps=60, method="smooth")
    assert "Projective runs win here" in str(qhl.plan(averaged))
