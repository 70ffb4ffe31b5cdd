"""Populations, voltages, joint counts, sweeps and units, against closed forms and SciPy."""

import json
import time as clock
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import Statevector
from scipy.linalg import expm

import qhl
from qhl import progress
from qhl.estimate.likelihood.observations import observe
from qhl.estimate.likelihood.record_model import record_model
from qhl.estimate.unknowns import make_unknowns
from qhl.files.tables import csv_text, parse_table
from qhl.records.settings import matched
from tests.helpers import errors

LAB = {"evolution": "continuous", "mode": "projective"}
RABI = qhl.Experiment(1, constant=["X0"], **LAB)
TIME = np.linspace(0.05, 2, 40)


def rabi(shots=2000):
    """The chance of |1⟩ from Y0+ under 1.3·X0."""
    return np.random.default_rng(1).binomial(shots, (1 - np.sin(2.6 * TIME)) / 2) / shots


def table(**columns):
    return {"probe": "Y0+", "qubit": 0, "time": TIME} | columns


def holds(entry, truth, most):
    value = entry.value if hasattr(entry, "value") else entry.learned
    return abs(value - truth) < 4 * entry.stderr < 4 * most


@pytest.mark.parametrize(("name", "scale"), [("p1", 1), ("P1 (%)", 100)])
def test_a_population_is_the_z_that_it_implies(name, scale):
    found = qhl.read_data(table(**{name: scale * rabi()}, stderr=scale * 0.01))
    assert found.z == pytest.approx(1 - 2 * rabi())
    assert found.stderr == pytest.approx(0.02)


@pytest.mark.parametrize("gain", [2e-3, -700.0])
def test_a_signal_in_any_unit_and_either_way_up_gives_its_gain(gain):
    time = np.append(TIME, TIME)
    z = np.append(np.sin(2.6 * TIME), np.cos(2.6 * TIME))
    signal = gain * (z + 3 + np.random.default_rng(2).normal(0, 0.02, 80))
    data = table(probe=["Y0+"] * 40 + ["Z0+"] * 40, time=time, signal=signal)
    result = qhl.fit(data, RABI)
    noise = {entry.name: entry.value for entry in result.noise}
    assert holds(result.differences[0], 1.3, 0.01)
    assert noise["signal_gain"] == pytest.approx(gain, rel=0.02)
    assert noise["signal_offset"] == pytest.approx(3 * gain, rel=0.02)


def test_a_signal_that_may_be_upside_down_gives_a_size_and_no_sign():
    result = qhl.fit(table(signal=0.004 - 0.002 * rabi()), RABI)
    (entry,) = result.differences
    assert abs(abs(entry.learned) - 1.3) < 4 * entry.size_stderr < 0.04
    assert result.unidentifiable == ("X0",)


@pytest.mark.parametrize(
    ("z", "word"), [(np.sin(1.3 * TIME) ** 2, "population"), (0.003 * np.cos(TIME), "voltage")]
)
def test_a_z_column_that_holds_something_else_is_named(z, word):
    result = qhl.fit(table(probe="Z0+", z=z, stderr=0.03 * z.max()), RABI)
    assert word in result.warnings[0]


PAIR = {"X0": 1.1, "X1": 0.7, "Z0 Z1": 0.9}


def pair_entries(flip=0.0, shots=1500):
    """Qiskit counts of two probes in two settings of the bases."""
    matrix, random = qhl.to_sparse_pauli_op(PAIR).to_matrix(), np.random.default_rng(3)
    turn = {"Z": np.eye(2), "X": np.array([[1, 1], [1, -1]]) / 2**0.5}
    confusion = np.array([[1 - flip, flip], [flip, 1 - flip]])
    probes = {"Z0+ Y1+": "r0", "Y0- X1+": "+l"}
    for (probe, label), (a, b), time in product(probes.items(), ("ZZ", "XZ"), TIME[3::4]):
        state = expm(-1j * time * matrix) @ Statevector.from_label(label).data
        chances = np.kron(confusion, confusion) @ np.abs(np.kron(turn[b], turn[a]) @ state) ** 2
        counts = dict(
            zip(("00", "01", "10", "11"), random.multinomial(shots, chances).tolist(), strict=True)
        )
        yield {"probe": probe, "time": time, "basis": f"{a}0 {b}1", "counts": counts}


def test_joint_counts_give_the_terms_and_the_readout_error():
    made = qhl.Experiment(2, constant=list(PAIR), learn_noise=True, **LAB)
    result = qhl.fit(list(pair_entries(flip=0.04)), made)
    assert all(holds(entry, PAIR[entry.term], 0.012) for entry in result.differences)
    gains = [entry.value for entry in result.noise if entry.name == "direct_gain"]
    assert gains == pytest.approx([0.92, 0.92], abs=0.03)
    assert (result.verdict, "joint counts" in result.test or "missing" in result.test) == (
        "good",
        True,
    )


def test_correlations_show_a_coupling_that_no_marginal_does():
    """With qubit 1 across the field, qubit 0's own records are even in the coupling."""
    phase, random, rows = 2 * 0.6 * TIME, np.random.default_rng(4), []
    for time, mean in zip(TIME, np.sin(phase), strict=True):
        counts = random.multinomial(400, (1 + mean * np.array([1, -1, -1, 1])) / 4)
        names = (f"Y0{a} Z1{b}" for a, b in product("+-", repeat=2))
        rows += [("X0+ X1+", time, name, n) for name, n in zip(names, counts, strict=True)]
    counts = parse_table(csv_text(("probe", "time", "outcome", "count"), rows))
    result = qhl.fit(counts, qhl.Experiment(2, constant=["Z0 Z1"], **LAB))
    assert holds(result.differences[0], 0.6, 0.005)


@pytest.mark.parametrize("qubits", [3, 8])
def test_projective_mode_gains_from_its_own_joint_counts(qubits):
    truth = qhl.chain(qubits, {"X": 1.0, "YY": 0.6})
    made = qhl.Experiment(
        qubits, truth, constant=list(truth), planted={"X1": 0.1}, duration=1.2, steps=4,
        mode="projective", backend="model", shots=300, probes=qhl.ProbeDesign(count=8),
    )  # fmt: skip
    shots = qhl.simulate(made)
    joint, apart = qhl.fit(shots, made), qhl.fit(qhl.average_shots(shots, made), made)
    assert (np.abs(errors(joint, made)) < 4 * joint.stderr).all()
    assert joint.stderr.mean() < 0.95 * apart.stderr.mean()
    assert joint.fits


OUTCOMES = st.lists(st.sampled_from(["X{}+", "Y{}-", "Z{}+", "Z{}-"]), min_size=2, max_size=2)


@given(
    st.lists(st.tuples(st.integers(1, 9), OUTCOMES, st.integers(1, 10**6)), min_size=1, max_size=9),
    st.sampled_from([",", ";", "\t"]),
    st.booleans(),
)
def test_a_table_of_counts_reads_back_in_any_dialect(rows, separator, backwards):
    lines = [("Probe", "time", "Outcome", "counts")]
    for time, outcome, count in rows:
        spelled = [factor.format(q) for q, factor in enumerate(outcome)][:: -1 if backwards else 1]
        lines.append(("Z0+ X1-", str(time), " ".join(spelled).lower(), str(count)))
    found = parse_table("title\n" + "\n".join(map(separator.join, lines)))
    assert found.count.tolist() == [count for *_, count in rows]
    assert found.bits.tolist() == [[f[-1] == "-" for f in outcome] for _, outcome, _ in rows]
    assert found.axes.tolist() == [["XYZ".index(f[0]) for f in outcome] for _, outcome, _ in rows]


JSON = st.recursive(
    st.none() | st.integers(-2, 5) | st.sampled_from(["0x1", "01", "Z0+", "Z0+ Z1+", "X", 0.5]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.sampled_from(["results", "data", "counts", "memory", "probe", "time", "01", "0.5"]),
            inner,
            max_size=4,
        )
    ),
)


@given(JSON)
def test_any_json_is_read_or_refused_in_words(value):
    made = qhl.Experiment(2, {"X0": 1}, duration=1, steps=1, mode="projective", probes=["00"])
    try:
        assert qhl.read_data(value, made).total > 0
    except qhl.InputError as error:
        assert str(error).startswith("data") or isinstance(value, str)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("Z0+ Z1+,1,01,5", "row 2: '01' is not an outcome"),
        ("Z0+ Z1+,1,Z0+ Z2+,5", "out of range"),
        ("Z0+ Z1+,1,Z0+ X0+,5", "row 2"),
        ("Z0+ Z1+,1,Z0+ Z1+,0.25", "whole number of shots"),
        ("Z0+ Z1+,1,Z0+ Z1+,-3", "whole number of shots"),
        ("Z0+ Z1+,1,Z0+ Z1+,0", "no shots"),
    ],
)
def test_bad_counts_are_refused_with_their_row(row, message):
    with pytest.raises(qhl.InputError, match=message):
        parse_table(f"probe,time,outcome,count\n{row}")


@pytest.mark.parametrize(
    "data", [{"counts": {"0x1": 2, "0x6": 1}}, {"memory": ["0x1", "0x6", "0x1"]}]
)
def test_the_older_result_json_is_read(data, tmp_path):
    made = qhl.Experiment(2, {"X0": 1}, duration=1, steps=2, gamma=1, probes=["Z0+ Z1+"])
    entry = {"data": data, "header": {"memory_slots": 4}, "success": True}
    (tmp_path / "r.json").write_text(json.dumps({"results": [entry]}))
    bits = qhl.read_data(tmp_path / "r.json", made).bits(0)
    assert sorted(bits.tolist()) == [[[0, 1], [1, 0]], [[1, 0], [0, 0]], [[1, 0], [0, 0]]]


def test_an_unknown_json_is_told_the_forms(tmp_path):
    (tmp_path / "r.json").write_text('{"experiment": {"name": "rabi"}}')
    with pytest.raises(qhl.InputError, match=r"PrimitiveResult.*counts or memory"):
        qhl.read_data(tmp_path / "r.json", RABI)


def chevron(header="time"):
    """A Rabi frequency of 5 MHz, with the resonance 1.5 MHz up."""
    time, detuning = (a.ravel() for a in np.meshgrid(np.arange(1, 21) / 50, np.arange(-8.0, 9, 2)))
    speed = np.hypot(5, detuning - 1.5)
    ones = np.random.default_rng(5).binomial(500, (5 / speed * np.sin(np.pi * speed * time)) ** 2)
    rows = {"probe": "Z0+", "qubit": 0, "p1": ones / 500, "shots": 500, "detuning": detuning}
    return rows | {header: time * (1000 if "ns" in header else 1)}


CHEVRON = qhl.Experiment(
    1, {"X0": "pi*rabi", "Z0": "pi*(detuning - center)"}, unit="us",
    parameters={"rabi": "4 MHz", "center": 0}, **LAB,
)  # fmt: skip


def test_a_chevron_in_nanoseconds_is_one_fit_that_can_be_saved(tmp_path):
    result = qhl.fit(chevron("time (ns)"), CHEVRON, out=tmp_path)
    assert holds(result.parameters["rabi"], 5, 0.02)
    assert holds(result.parameters["center"], 1.5, 0.03)
    assert (result.verdict, "f, MHz" in repr(result)) == ("good", True)
    assert any("from ns to µs" in note for note in result.notes)
    assert result.frequencies["X0"][0] == pytest.approx(5e6, abs=6e4)
    again = qhl.read_result(tmp_path)
    assert repr(again) == repr(result)
    assert again.records.columns["detuning"] == pytest.approx(result.records.columns["detuning"])


def test_rows_that_differ_in_an_unused_column_are_not_pooled_in_silence():
    result = qhl.fit(chevron(), replace(RABI, hamiltonian={"X0": 15}))
    assert any("differ in detuning" in warning for warning in result.warnings)


def test_a_name_that_is_no_column_is_told_the_nearest():
    with pytest.raises(qhl.InputError, match=r"'detunning'.*did you mean 'detuning'"):
        qhl.fit(chevron(), replace(CHEVRON, hamiltonian={"X0": "rabi", "Z0": "detunning - center"}))


@pytest.mark.parametrize("ramp", ["0.2", "edge"])
@pytest.mark.parametrize("offset", [False, True])
def test_a_pulse_that_ends_with_its_record_has_the_right_area_and_slopes(ramp, offset):
    """A trapezoid's area is its height times (end − ramp). With a named ramp, runs stay apart."""
    time, gains = np.tile([0.5, 0.9, 1.7], 2), np.repeat([1.0, 2.5], 3)
    made = qhl.Experiment(
        1, {"X0": f"gain*a*min(1, t/{ramp}, (end - t)/{ramp})"}, learn_time_offset=offset,
        parameters={"a": 1} | ({"edge": 0.2} if ramp == "edge" else {}), **LAB,
    )  # fmt: skip
    records, made, _ = matched(qhl.read_data(table(time=time, z=0, shots=9, gain=gains)), made)
    observations = observe(records, made.setup())
    model = record_model(make_unknowns(made.setup(), observations), observations)
    vector, rows = 0.3 * np.eye(model.unknowns.size)[0], observations.records
    area = rows.columns["gain"] * (rows.time - 0.2)
    assert model.predict(vector) == pytest.approx(np.sin(2.6 * area), abs=1e-5)
    slopes = np.zeros((6, len(vector)))
    for part in model.derivatives(vector, model.predict(vector)):
        columns, found = part.jacobian()
        slopes[np.ix_(part.piece.rows, columns)] = found
    assert slopes[:, 0] == pytest.approx(2 * area * np.cos(2.6 * area), abs=0.02)


def test_units_in_expressions_starts_and_durations():
    made = qhl.Experiment(
        1, {"X0": "2*pi*5 MHz*exp(-t/20 ns)"}, unit="ns", duration="0.1 µs", steps=5, gamma="3 kHz"
    )
    assert (made.duration, made.gamma) == pytest.approx((100, 3e-6))
    assert made.applied(["X0"], 20).item() == pytest.approx(2 * np.pi * 5e-3 / np.e)
    with pytest.raises(qhl.InputError, match=r"needs time.unit"):
        qhl.Experiment(1, {"X0": "5 MHz"}, duration=1, steps=5, gamma=1)


@pytest.mark.parametrize("factor", [1e-6, 1e3])
def test_times_in_another_unit_are_refused_at_once(factor):
    made = replace(RABI, hamiltonian={"X0": 1.3})
    with pytest.raises(qhl.InputError, match="units cannot match"):
        qhl.fit(table(time=factor * TIME, p1=rabi(), shots=2000), made)


@pytest.mark.parametrize("qubits", [2, 5])
def test_large_static_terms_are_followed_exactly(qubits):
    """Rydberg blockade: neighbors that are both excited are 4,000 off resonance."""
    static = qhl.chain(qubits, {"ZZ": 1000.0})
    static |= {f"Z{q}": -1000.0 * (1 + (0 < q < qubits - 1)) for q in range(qubits)}
    drive, probe = {f"X{q}": 2 + 0.1 * q for q in range(qubits)}, "0" * qubits
    energies, states = np.linalg.eigh(qhl.to_sparse_pauli_op(static | drive).to_matrix())
    chances = np.abs((states * states[0].conj()) @ np.exp(-1j * np.outer(energies, TIME[:20]))) ** 2
    random, entries = np.random.default_rng(6), []
    for time, own in zip(TIME, chances.T, strict=False):
        counts = enumerate(random.multinomial(3000, own / own.sum()).tolist())
        entries.append({"probe": probe, "time": time, "counts": {hex(k): n for k, n in counts}})
    made = qhl.Experiment(qubits, static | dict.fromkeys(drive, 2.0), constant=list(drive), **LAB)
    result = qhl.fit(entries, made)
    assert all(holds(entry, drive[entry.term], 0.03) for entry in result.differences)
    assert result.fits


def test_a_long_fit_shows_its_stage(monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET", 0.0)
    monkeypatch.setattr(progress, "_LOGGED", 0.01)
    with progress.showing(True), progress.stage("settling"), progress.stage("step 2"):
        deadline, said = clock.monotonic() + 60, ""
        while "step 2" not in said and clock.monotonic() < deadline:
            said += capsys.readouterr().err
    assert "s: settling, step 2" in said


@pytest.mark.parametrize(("start", "end", "size"), [(5, 7, 4.0), (10, 10.5, 9.42), (3, 4, -6.1)])
def test_records_that_begin_late_find_their_own_fringe(start, end, size):
    time = np.linspace(start, end, 41)
    z = np.sin(2 * size * time) + np.random.default_rng(0).normal(0, 0.02, 41)
    result = qhl.fit(table(time=time, z=z, stderr=0.02), RABI)
    assert holds(result.differences[0], size, 0.01)


def test_half_a_period_of_time_offset_does_not_pass_for_the_other_sign():
    time = np.linspace(5, 7, 41)
    z = np.sin(8 * time) + np.random.default_rng(0).normal(0, 0.02, 41)
    result = qhl.fit(table(time=time, z=z, stderr=0.02), replace(RABI, learn_time_offset=True))
    assert abs(result.differences[0].learned - 4) < 4 * result.differences[0].stderr


@pytest.mark.parametrize("center", [313, 500])
def test_a_prediction_follows_a_pulse_that_the_results_times_do_not_resolve(center):
    gain, area = np.linspace(0, 1, 21), 0.004 * np.sqrt(2 * np.pi)
    z = np.sin(2 * 300 * area * gain) + np.random.default_rng(0).normal(0, 0.02, 21)
    pulse = {"X0": f"height*gain*exp(-(t - {center} ns)**2/(2*(4 ns)**2))"}
    made = qhl.Experiment(1, pulse, parameters={"height": 280}, unit="us", **LAB)
    result = qhl.fit(table(time=1.0, gain=gain, z=z, stderr=0.02), made)
    height = result.parameters["height"]
    mean, stderr = result.predict("Y0+", "Z0", 1.0)
    assert mean == pytest.approx(np.sin(height.value * area), abs=2e-3)
    assert stderr == pytest.approx(area * height.stderr, rel=0.15)


def test_results_at_other_settings_or_in_other_units_are_not_compared():
    result = qhl.fit(table(p1=rabi(), shots=2000), replace(RABI, unit="us"))
    for change, message in (
        ({"unit": "ns"}, "one time.unit"),
        ({"settings": {"f": 2}}, "f = 1 and"),
    ):
        first = replace(result.experiment, hamiltonian={"Z0": "0*f"}, settings={"f": 1})
        both = (replace(result, experiment=own) for own in (first, replace(first, **change)))
        with pytest.raises(qhl.InputError, match=message):
            qhl.compare(*both)


def test_sizes_are_compared_where_the_sign_is_open():
    noise = np.random.default_rng(0).normal(0, 0.02, (3, 40))
    first, same, other = (
        qhl.fit(table(probe="Z0+", z=np.cos(2 * size * TIME) + own, stderr=0.02), RABI)
        for size, own in zip((1.3, 1.3, 1.4), noise, strict=True)
    )
    assert qhl.compare(first, same).significant_terms == ()
    assert qhl.compare(first, other).significant_terms == ("X0",)


def test_no_unit_in_a_header_is_dropped_in_silence():
    rows = {"probe": "Y0+", "qubit": 0}
    with pytest.raises(qhl.InputError, match="in 'dt', which qhl cannot convert"):
        qhl.fit(rows | {"time (dt)": TIME, "p1": rabi()}, replace(RABI, unit="us"))
    assert qhl.read_data(table(p1=rabi(), **{"stderr (%)": 1.5})).stderr == pytest.approx(0.03)
    volts = table(**{"signal (mV)": rabi(), "stderr (uV)": 20})
    assert qhl.read_data(volts).stderr == pytest.approx(0.02)
    with pytest.raises(qhl.InputError, match="'stderr' is in 'dB'"):
        qhl.read_data(table(**{"signal (mV)": rabi(), "stderr (dB)": 20}))
    entry = {"probe": "Z0+", "time (ns)": 20, "counts": {"0": 3}}
    assert qhl.read_data([entry]).units == {"time": "ns"}


def test_the_older_json_with_two_registers_gives_rec():
    made = qhl.Experiment(1, {"X0": 1}, duration=1, steps=3, gamma=1, probes=["Z0+"])
    header = {"memory_slots": 5, "creg_sizes": [["c", 2], ["rec", 3]]}
    result = {"results": [{"data": {"counts": {hex(0b01100): 1}}, "header": header}]}
    assert qhl.read_data(result, made).bits(0).ravel().tolist() == [1, 1, 0]
