import json
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from qiskit.quantum_info import SparsePauliOp

import qhl
from qhl.files.tables import records_text
from qhl.report.text import with_error
from tests.helpers import averaged, columns, errors

PROGRAMMED = {"X0": 1.0, "Y1": "0.8 - 0.1*t", "X2": 0.6, "Y0 X1": 0.5, "Z1 Z2": 0.4}
BASE = qhl.Experiment(
    3, PROGRAMMED, constant=list(PROGRAMMED), duration=3, steps=12, gamma=0.6, backend="model"
)


@pytest.mark.parametrize(("method", "size"), [("smooth", 0.2), ("trajectory", 0.05)])
@pytest.mark.parametrize("hidden", ["Z1", "X0 Y2"])
def test_a_hidden_term_is_ranked_first(method, size, hidden):
    result = qhl.run(replace(BASE, planted={hidden: size}), method=method)
    assert result.suggested_terms == (hidden,)
    assert (result.fits, result.verdict, result.causes) == (False, "approximate", (hidden,))
    assert np.abs(errors(result, BASE) / result.stderr).max() < 3.5
    assert hidden in result.warnings[1]


def test_a_complete_model_suggests_nothing():
    result = qhl.run(BASE)
    assert (result.suggested_terms, result.warnings) == ((), ())


def test_terms_are_added_until_the_model_fits():
    made = replace(BASE, planted={"Z0": 0.15, "Y2": "0.3*(t - 1.5)", "X0": "0.2*(t - 1.5)"})
    result = qhl.fit(qhl.simulate(made), made, add_terms=True)
    assert result.fits
    assert set(result.significant_terms) == {"Z0", "Y2", "X0"}
    assert set(result.experiment.varying_terms) == {"Y2", "X0"}
    assert result.at(2.5)["Y2"] == pytest.approx(0.3, abs=0.04)


def test_one_bad_ancilla_stands_out(tmp_path):
    made = replace(BASE, shots=5000)
    table = columns(averaged(made))
    table["z"] = table["z"] * np.where((table["qubit"] == 1) & (table["time"] < 3), 0.55, 1)
    result = qhl.fit(table | {"shots": np.nan}, made, out=tmp_path)
    assert any("qubit 1 stand out" in warning for warning in result.warnings)
    by_qubit = json.loads((tmp_path / "summary.json").read_text())["residuals"]["by_qubit"]
    assert by_qubit["1"] > 3 * by_qubit["0"]
    learned = qhl.fit(table | {"shots": np.nan}, replace(made, learn_noise=True))
    assert learned.warnings[0].startswith("Qubit 1's ancilla has a gain of only 0.5")


def rabi_table(offset):
    """A fast, late and uneven Rabi oscillation, in closed form."""
    random = np.random.default_rng(0)
    time = np.sort(random.uniform(0.2, 0.7, 60))
    angle = 2 * -13 * (time + offset)
    z = np.concatenate([np.cos(angle), -np.sin(angle)]) + random.normal(0, 0.03, 120)
    basis = ["Z"] * 60 + ["Y"] * 60
    return {
        "probe": "Z0+",
        "qubit": 0,
        "basis": basis,
        "time": np.tile(time, 2),
        "z": z,
        "stderr": 0.03,
    }


def test_late_fast_data_escapes_its_false_optima_and_gives_its_time_offset():
    made = qhl.Experiment(1, constant=["X0"], evolution="continuous", mode="projective")
    assert qhl.fit(rabi_table(0), made).values == pytest.approx(-13, abs=0.02)
    assert "a time offset" in qhl.fit(rabi_table(0.015), made).warnings[0]
    result = qhl.fit(rabi_table(0.015), replace(made, learn_time_offset=True))
    assert result.values == pytest.approx(-13, abs=0.04)
    assert result.time_offset[0] == pytest.approx(0.015, abs=3 * result.time_offset[1])
    assert result.time_offset[1] < 0.001


@pytest.fixture(scope="module")
def result():
    return qhl.run(replace(BASE, planted={"X2": 0.1}, constant=["X2"], learn=["X0"], shots=500))


def test_a_result_converts_itself(result):
    frame = result.to_frame()
    assert list(frame.columns) == ["time", "term", "value", "stderr", "programmed"]
    assert frame[frame.term == "X2"].value.tolist() == pytest.approx([0.7] * 12, abs=0.02)
    expected = SparsePauliOp(["IIX", "IYI", "XII", "IXY", "ZZI"], [1.0, 0.7, 0.7, 0.5, 0.4])
    assert result.to_sparse_pauli_op(1.0).equiv(expected, atol=0.03)
    with pytest.raises(qhl.InputError, match="outside"):
        result.at(4)


def test_a_result_shows_and_plots_itself(result):
    assert repr(result).startswith("1 of 2 terms differs from what was programmed: X2.")
    assert "<table>" in result._repr_html_()
    figure = Figure()
    panels = figure.subplots(1, 3)
    assert result.plot(axes=panels[:2]) is figure
    assert panels[1].lines[0].get_ydata() == pytest.approx(result.values[1])
    result.plot(axes=panels[2])
    assert [text.get_text() for text in panels[2].get_legend().get_texts()] == ["X0", "X2"]


def test_users_text_stays_text_in_the_report(tmp_path):
    name = "<img src=x onerror=alert(1)>.csv"
    made = replace(BASE, hamiltonian=PROGRAMMED | {"X0": "1.0*(0<t)"})
    text = records_text(averaged(made)).replace("\n", ",<script>x</script>\n")
    (tmp_path / name).write_text(text)
    qhl.fit(tmp_path / name, made, out=tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text()
    assert all(part in page for part in ("&lt;img src=x", "&lt;script&gt;", "0&lt;t"))
    assert "<script" not in page
    assert page.index("Constants") < page.index("Residuals") < page.index("qubit graph")


def test_learning_noise_absorbs_a_wrong_gamma():
    programmed = {"X0": 1.0, "X1": 0.7, "Y0 Y1": 0.5}
    made = qhl.Experiment(
        2, programmed, constant=list(programmed), duration=2, steps=8, gamma=0.6, shots=4000
    )
    shots, believed = qhl.simulate(made, backend="model"), replace(made, gamma=0.7, method="smooth")
    assert qhl.fit(shots, believed).fits is False
    result = qhl.fit(shots, replace(believed, learn_noise=True))
    assert (result.significant_terms, result.fits) == ((), True)


def test_a_fit_that_could_not_be_tested_does_not_claim_to_fit():
    time = np.linspace(0.1, 2, 40)
    z = np.sin(2.6 * time) + np.random.default_rng(0).normal(0, 0.02, 40)
    made = qhl.Experiment(1, constant=["X0"], evolution="continuous", mode="projective")
    assert qhl.fit({"probe": "Y0+", "qubit": 0, "time": time, "z": z}, made).fits is None


@pytest.mark.parametrize(
    ("value", "stderr", "text"),
    [
        (1.23456, 0.0123, "1.235 ± 0.012"),
        (795961487, 6394803, "(7.960 ± 0.064)e8"),
        (-3.21e-9, 4e-11, "(-3.210 ± 0.040)e-9"),
    ],
)
def test_values_are_rounded_to_their_error_in_any_unit(value, stderr, text):
    assert with_error(value, stderr) == text
