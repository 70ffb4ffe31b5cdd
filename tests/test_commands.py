import csv
import inspect
import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import qhl
from qhl.files.disk import locked
from qhl.files.experiment_file import experiment_text, parse_experiment
from qhl.planning import probes
from tests.helpers import snapshot

SMALL = """qubits = 2
[hamiltonian]
"X0" = "1 + 0.2*t"
"Y0 Y1" = 0.5
[planted]
"X0" = 0.3
[time]
duration = 2.0
steps = 8
[measurement]
gamma = 0.6
[probes]
count = 8
[run]
shots = 1200
seed = 3
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "small.toml").write_text(SMALL)
    return tmp_path / "small.toml"


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_the_demo_finds_its_planted_errors(command, tmp_path):
    demo = Path(__file__).parents[1] / "experiments" / "demo.toml"
    status, out, _ = command("run", demo, "--out", tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (status, summary["significant_terms"]) == (0, ["X1", "X2", "Z0 Z1"])
    assert {"method", "p_value", "unidentifiable", "suggested_terms", "warnings"} <= set(summary)
    assert "3 of 7 terms differ" in out
    rows = table(tmp_path / "coefficients.csv")
    assert (list(rows[0]), len(rows)) == (["time", "term", "value", "stderr"], 7 * 20)
    assert [float(r["value"]) for r in rows if r["term"] == "X2"] == pytest.approx(
        [0.7] * 20, abs=0.06
    )
    page = (tmp_path / "report.html").read_text()
    assert "simulated (aer)" in page
    assert "http://" not in page
    assert "https://" not in page


def test_init_writes_a_file_that_runs_and_overwrites_none(command, tmp_path):
    file = tmp_path / "new.toml"
    assert command("init", file)[0] == 0
    assert command("run", file, "--out", tmp_path / "out", "--backend", "model")[0] == 0
    assert command("init", file)[0] == 2


def test_a_run_resumes_to_identical_records_and_takes_more_shots(command, file, tmp_path):
    out = tmp_path / "run"
    assert command("run", file, "--out", out)[0] == 0
    records, kept = (out / "records.csv").read_bytes(), out / "shots" / "batch-0000.npz"
    written = kept.stat().st_mtime_ns
    (out / "shots" / "batch-0001.npz").unlink()
    assert "not complete" in qhl.fit(out).warnings[-1]
    assert command("run", file, "--out", out)[0] == 0
    assert (out / "records.csv").read_bytes() == records
    assert command("run", file, "--out", out, "--shots", 1300)[0] == 0
    assert qhl.read_data(out).total == 8 * 1300
    assert kept.stat().st_mtime_ns == written
    assert np.array_equal(qhl.read_data(out).packed[0][:1200], qhl.simulate(file).packed[0])


def test_a_run_keeps_its_probes_if_their_design_now_gives_others(file, tmp_path, monkeypatch):
    out = tmp_path / "run"
    qhl.submit(file, out, backend="model")
    first = qhl.read_data(out).probes
    monkeypatch.setattr(probes, "random_probes", lambda qubits, count, seed: ("X0+ X1+",) * count)
    qhl.submit(file, out, backend="model", shots=1300)
    assert (qhl.read_data(out).probes, qhl.read_data(out).total) == (first, 8 * 1300)
    file.write_text(SMALL.replace("count = 8", "count = 9"))
    with pytest.raises(qhl.InputError, match=r"probes\.states differs"):
        qhl.submit(file, out, backend="model", shots=1400)


def test_a_run_its_table_and_its_shots_fit_alike(command, file, tmp_path):
    run = tmp_path / "run"
    command("run", file, "--out", run, "--backend", "model", "--method", "smooth")
    shots = qhl.read_data(run)
    np.savez(tmp_path / "s.npz", bits=[shots.bits(p) for p in range(8)], probes=shots.probes)
    for index, data in enumerate([run, run / "records.csv", tmp_path / "s.npz"]):
        out = tmp_path / str(index)
        assert (
            command("fit", data, "--experiment", file, "--method", "smooth", "--out", out)[0] == 0
        )
        assert table(out / "coefficients.csv") == table(run / "coefficients.csv")
    assert command("fit", run, "--method", "local", "--out", run)[0] == 0
    assert [float(row["time"]) for row in table(run / "coefficients.csv")[:2]] == [0.25, 0.5]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"Y0 Y1"', '"Y0 Q1"', "hamiltonian: 'Y0 Q1' is not a term"),
        ('"Y0 Y1"', '"Y0 Y2"', "out of range"),
        ("= 0.5", "= nan", "must be finite"),
        ("gamma = 0.6", "gamma = -0.6", "measurement.gamma: must not be negative"),
        ("gamma", "gama", "did you mean 'gamma'"),
        ("[run]", "", "it belongs in [run]"),
        ("0.2*t", "open('x')", "not arithmetic"),
        ("0.2*t", "9**9**9**9", "must be finite"),
        ('"1 + 0.2*t"', "1 + t", "line 3"),
        ("qubits = 2", "qubits = 5000", "the terms name only 2"),
        ("shots = 1200", "shots = 1000000000000", "memory"),
        ("steps = 8", "steps = 1000000000", "time.steps"),
        ("steps = 8", 'steps = 8\nevolution = "continuous"', "has no circuit"),
        ("[run]", '[learn]\nterms = ["Z0"]\n[run]\nmethod = "local"', "smooth"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(command, file, old, new, message):
    file.write_text(SMALL.replace(old, new))
    status, out, error = command("run", file, "--out", file.parent / "out")
    assert (status, out, len(error.splitlines())) == (2, "", 1)
    assert message in error
    assert not (file.parent / "out").exists()


def test_bad_arguments_exit_with_two(command, file):
    assert command("run", file)[0] == 2
    assert command("run", file, "--out", file)[0] == 2
    assert command("run", file.parent / "absent.toml", "--out", file.parent)[0] == 2
    assert command("fit", file.parent, "--out", file.parent / "out")[0] == 2


@pytest.mark.parametrize("name", ["plan", "run", "submit"])
def test_an_error_names_the_file_or_the_flag_at_fault(command, file, name):
    out = () if name == "plan" else ("--out", file.parent / "out")
    assert "error: shots: must be at least 1" in command(name, file, *out, "--shots", 0)[2]
    file.write_text(SMALL.replace("steps = 8", 'evolution = "continuous"'))
    assert "small.toml: time.steps: is missing" in command(name, file, *out)[2]
    file.write_text(SMALL + "[learn]\nterms = []")
    assert "small.toml: learn: there is nothing" in command(name, file, *out)[2]


def test_a_folder_with_another_experiment_is_left_alone(command, file, tmp_path):
    run, other, fitted, circuits = (tmp_path / name for name in ("a", "b", "c", "d"))
    command("run", file, "--out", run, "--backend", "model")
    command("fit", run, "--out", fitted)
    command("export", file, "--out", circuits)
    changed = tmp_path / "changed.toml"
    changed.write_text(SMALL.replace("= 0.5", "= 0.4"))
    command("run", changed, "--out", other, "--backend", "model")
    before = snapshot(tmp_path)
    for arguments in (
        ("run", changed, "--out", run, "--backend", "model"),
        ("run", file, "--out", run),
        ("run", file, "--out", run, "--backend", "model", "--seed", 4),
        ("run", file, "--out", run, "--backend", "model", "--shots", 10),
        ("run", file, "--out", fitted),
        ("fit", other, "--out", run),
        ("fit", run, "--experiment", changed, "--out", run),
        ("fit", other, "--out", fitted),
        ("export", changed, "--out", circuits),
    ):
        status, _, error = command(*arguments)
        assert (status, "another experiment" in error) == (2, True)
    assert snapshot(tmp_path) == before


def test_a_refit_must_keep_the_order_of_the_trotter_steps(file, tmp_path):
    qhl.submit(file, tmp_path / "run", backend="model")
    swapped = replace(qhl.read_experiment(file), hamiltonian={"Y0 Y1": 0.5, "X0": "1 + 0.2*t"})
    with pytest.raises(qhl.InputError, match="'Y0 Y1' comes before 'X0'"):
        qhl.fit(tmp_path / "run", swapped)
    with pytest.raises(qhl.InputError, match="give its directory"):
        qhl.fit(tmp_path / "run" / "shots" / "batch-0000.npz", file)


def test_a_tilde_is_the_home_folder(file, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    qhl.submit("~/small.toml", "~/run", backend="model")
    assert qhl.status("~/run").finished
    assert qhl.read_data("~/run").total == qhl.read_data(tmp_path / "run").total


@pytest.mark.parametrize("name", [name for name in qhl.__all__ if name.islower()])
@pytest.mark.parametrize("wrong", [3.5, "absent.toml"])
def test_an_argument_of_the_wrong_kind_is_bad_input(name, wrong, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    function = getattr(qhl, name)
    needed = [p for p in inspect.signature(function).parameters.values() if p.default is p.empty]
    with pytest.raises(qhl.InputError):
        function(*[wrong] * len(needed))


def test_two_processes_cannot_share_a_folder(command, file, tmp_path):
    with locked(tmp_path / "out"):
        status, _, error = command("run", file, "--out", tmp_path / "out")
    assert (status, "another qhl process" in error) == (1, True)


def test_python_functions_are_stored_so_that_the_run_refits(tmp_path):
    hamiltonian = {"X0": lambda t: 1 + t**2, "Z0": 0.3, "Y0": "0.1*t"}
    made = qhl.Experiment(
        1, hamiltonian, learn=["X0"], duration=1, steps=6, gamma=1, backend="model"
    )
    first = qhl.run(made, tmp_path / "run")
    shutil.move(tmp_path / "run", tmp_path / "moved")
    assert np.array_equal(qhl.fit(tmp_path / "moved").values, first.values)
    assert np.array_equal(qhl.run(made, tmp_path / "moved").values, first.values)


def test_an_experiment_survives_its_own_file():
    made = parse_experiment(SMALL)
    for changed in (made, replace(made, probes=["+r"], planted={"Z1": ([0, 1], [1e-7, 2])})):
        spelled_out = replace(changed, learn=list(made.hamiltonian), gamma=[0.6, 0.6])
        assert parse_experiment(experiment_text(changed)) == spelled_out


@pytest.mark.parametrize(
    ("script", "absent"),
    [
        ("from qhl.cli import main; main(['--help'])", "numpy"),
        ("import qhl.estimate.fit", "qiskit"),
    ],
)
def test_heavy_imports_wait_until_needed(script, absent):
    check = f"{script}; import sys; sys.exit({absent!r} in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], capture_output=True).returncode == 0


def test_every_public_name_loads_and_is_documented():
    assert all(getattr(qhl, name).__doc__ for name in qhl.__all__)
