import json
import os
import pickle
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import qhl
from qhl.files.run_directory import FORMAT

ROOT = Path(__file__).parents[1]
FORMAT_1 = ROOT / "tests" / "fixtures" / "format-1"


def test_the_wheel_works_away_from_the_checkout_with_nowhere_to_cache(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    assert (tmp_path / "site" / "qhl" / "py.typed").exists()
    # Permissions do not stop root, but a file in a folder's place does.
    for blocked in (tmp_path / "site" / "qhl" / "dynamics" / "__pycache__", tmp_path / "cache"):
        blocked.touch()
    script = (
        "import qhl.cli, sys; assert 'site' in qhl.cli.__file__; qhl.cli.main(['init']); "
        "sys.exit(qhl.cli.main(['run', 'experiment.toml', '--out', 'out', '--shots', '50']))"
    )
    paths = os.pathsep.join([str(tmp_path / "site"), os.environ.get("PYTHONPATH", "")])
    cache = {"XDG_CACHE_HOME": str(tmp_path / "cache"), "MPLCONFIGDIR": str(tmp_path / "plots")}
    command = [sys.executable, "-W", "always::DeprecationWarning", "-c", script]
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | cache | {"PYTHONPATH": paths}, capture_output=True
    )
    assert (done.returncode, b"Deprecat" in done.stderr) == (0, False), done.stderr.decode()
    assert (tmp_path / "out" / "report.html").exists()


def test_a_run_directory_of_format_1_opens_whole():
    """Simulated, through the stand-in service, with a detuning of 0.4."""
    shots, experiment = qhl.read_data(FORMAT_1), qhl.read_experiment(FORMAT_1 / "experiment.toml")
    stored = qhl.read_data(FORMAT_1 / "records.csv")
    assert shots.total == 1200
    assert np.array_equal(qhl.average_shots(shots, experiment).z, stored.z)
    assert [(job.id, job.state) for job in qhl.status(FORMAT_1).jobs] == [
        ("job0", "collected"),
        ("job1", "collected"),
    ]
    result = qhl.fit(FORMAT_1)
    assert result.at(1.0) == pytest.approx({"X0": 1.0, "Z0": 0.4}, abs=0.12)
    assert {"calibrated ancilla gains", "published T2, µs"} <= set(result.provenance)


def test_a_result_that_the_first_release_pickled_opens():
    """Simulated: X0 = 1 + t/4 over six steps."""
    result = pickle.loads((FORMAT_1.parent / "result-0.1.pickle").read_bytes())  # noqa: S301
    assert result.at(1.0)["X0"] == pytest.approx(1.25, abs=0.05)
    assert "X0" in str(result)
    assert qhl.run(result.experiment).at(1.0)["X0"] == pytest.approx(1.25, abs=0.05)


def test_a_newer_format_and_a_damaged_batch_are_refused(command, tmp_path):
    run = shutil.copytree(FORMAT_1, tmp_path / "run")
    batch = run / "shots" / "batch-0001.npz"
    batch.write_bytes(batch.read_bytes()[:-40])
    status, _, error = command("fit", run, "--out", tmp_path / "out")
    assert (status, "batch-0001.npz" in error) == (2, True)
    manifest = json.loads((run / "run.json").read_text())
    (run / "run.json").write_text(json.dumps(manifest | {"format": FORMAT + 1}))
    status, _, error = command("fit", run, "--out", tmp_path / "out")
    assert (status, "upgrade qhl" in error) == (2, True)


def test_a_fit_of_a_table_loads_neither_qiskit_nor_matplotlib():
    script = (
        "import sys, qhl;"
        "made = qhl.Experiment(1, constant=['X0'], evolution='continuous', mode='projective');"
        "rows = {'probe': 'Y0+', 'qubit': 0, 'time': [0.1, 0.2, 0.3], 'z': [0.2, 0.39, 0.56]};"
        "print(qhl.fit(rows | {'stderr': 0.01}, made));"
        "assert not {'qiskit', 'matplotlib', 'pandas'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0
