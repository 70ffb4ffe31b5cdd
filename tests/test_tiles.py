"""One experiment all over a chip."""

import csv
import json
import pickle
from dataclasses import replace
from itertools import combinations

import networkx as nx
import numpy as np
import pytest

import qhl
from qhl.backends.fake import live_backend
from qhl.circuits.chip import describe_chip
from qhl.circuits.tiling import tile_chip
from qhl.files.arrays import archive_bytes
from qhl.files.experiment_file import experiment_text
from tests.helpers import snapshot
from tests.test_ibm_jobs import clock, ibm  # noqa: F401

STEP = 'OPENQASM 3.0; include "stdgates.inc"; qubit[2] q; rx(0.9) q; rzz(0.7) q[0], q[1];'


def tiled(planted=None, **changes):
    """On seven qubits in an H: 0 1 2, 1 3 5, and 4 5 6."""
    device = qhl.DeviceOptions(tile=True, planted=planted)
    settings = {"steps": 8, "backend": "fake_perth", "shots": 300, "device": device}
    return qhl.Experiment(2, step=STEP, **settings | changes)


@pytest.mark.parametrize(("qubits", "apart"), [(1, False), (2, False), (2, True), (3, False)])
def test_rounds_share_no_qubit_and_cover_all_that_works(qubits, apart):
    chip = describe_chip(live_backend("fake_kingston"))
    rounds, left_out = tile_chip(chip, nx.path_graph(qubits), range(qubits), apart=apart)
    covered = set()
    for patches in rounds:
        for first, second in combinations(patches, 2):
            near = nx.node_boundary(chip.lattice, first.qubits) if apart else ()
            assert not {*first.qubits, *near} & set(second.qubits)
        for patch in patches:
            pairs = [
                *nx.utils.pairwise(patch.system),
                *zip(patch.system, patch.ancillas, strict=True),
            ]
            assert all(chip.couplers.has_edge(*pair) for pair in pairs if None not in pair)
            covered |= {tuple(sorted(p)) for p in nx.utils.pairwise(patch.system)} or {patch.system}
    every = (
        {tuple(sorted(edge)) for edge in chip.lattice.edges} if qubits > 1 else set(zip(range(156)))
    )
    assert covered == every - set(left_out)
    assert len(covered) > 0.95 * (len(chip.couplers.edges) if qubits > 1 else len(chip.couplers))
    if qubits == 2:
        assert left_out[120, 121] == "the coupler is not working"
        assert left_out[30, 31] == "qubit 31 is not working"
        assert apart or len(rounds) == 6


@pytest.fixture(scope="module")
def surveyed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("chip")
    return folder, qhl.run(tiled({"Z3 Z5": 0.1}), folder)


def test_a_survey_finds_the_bad_coupler_and_writes_the_chip(surveyed):
    folder, result = surveyed
    assert [
        (p.physical_qubits, p.significant_terms) for p in result.patches if p.significant_terms
    ] == [((3, 5), ("Z0 Z1",))]
    assert repr(result).startswith(
        "1 of 6 patches on fake_perth differs from what was intended: 3 5."
    )
    with (folder / "chip.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0]) == ["qubits", "time", "term", "value", "stderr"]
    assert len(rows) == 6 * 7 * 8
    bad = next(row for row in rows if (row["qubits"], row["term"]) == ("3 5", "Z0 Z1"))
    assert float(bad["value"]) == pytest.approx(0.1, abs=3 * float(bad["stderr"]))
    assert len(json.loads((folder / "summary.json").read_text())["patches"]) == 6
    page = (folder / "report.html").read_text()
    assert page.index("The chip, with each") < page.index("Z3 Z5") < page.index("Each patch")
    assert "no neighbor for an ancilla" in result.patch("0 1").notes[0]
    for again in (qhl.read_result(folder), pickle.loads(pickle.dumps(result))):  # noqa: S301
        assert repr(again) == repr(result)
        assert np.array_equal(again.patch((5, 3)).sample(3), result.patches[0].sample(3))


def test_the_worst_patch_is_corrected_and_checked(surveyed, command, tmp_path):
    assert command("correct", surveyed[0], "--out", tmp_path / "fixed.toml")[0] == 0
    fixed = qhl.read_experiment(tmp_path / "fixed.toml")
    assert (fixed.device.system, dict(fixed.planted)) == ((3, 5), {"Z0 Z1": 0.1})
    assert qhl.run(fixed).significant_terms == ()
    status, _, error = command("correct", surveyed[0], "--out", tmp_path / "x", "--qubits", "0 6")
    assert (status, "no patch on" in error) == (2, True)


def test_drift_is_mapped_and_a_dead_patch_spoils_no_other(surveyed, tmp_path):
    qhl.submit(tiled({"Z3 Z5": 0.1, "Z1 Z3": 0.1}, seed=1), tmp_path)
    systems = [p["system"] for p in json.loads((tmp_path / "device.json").read_text())["patches"]]
    arrays = dict(np.load(path := tmp_path / "shots" / "batch-0000.npz"))
    for array in arrays.values():
        array[systems.index([4, 5])] = 0
    path.write_bytes(archive_bytes(**arrays))
    later = qhl.collect(tmp_path)
    assert {p.physical_qubits for p in later.patches[:2]} == {(3, 5), (1, 3)}
    assert "4 5" not in repr(later).splitlines()[0]
    comparison = qhl.compare(surveyed[0], later)
    assert comparison.significant_terms == ("1 3: Z0 Z1",)
    assert comparison.save(tmp_path).stat().st_size > 10_000


def test_a_tiled_run_resumes_with_its_own_layout(tmp_path):
    made = tiled(steps=2, shots=10, probes=qhl.ProbeDesign(count=2))
    qhl.submit(made, tmp_path)
    before = snapshot(tmp_path)
    assert [job.shots for job in qhl.submit(made, tmp_path, shots=30).jobs] == [10, 20]
    kept = ("device.json", "shots/batch-0000.npz")
    assert all((tmp_path / name).read_bytes() == before[tmp_path / name] for name in kept)
    with pytest.raises(qhl.InputError, match=r"device\.apart differs"):
        qhl.submit(replace(made, device=qhl.DeviceOptions(tile=True, apart=True)), tmp_path)


def test_a_tiled_job_goes_to_ibm_within_its_budget_and_comes_back(ibm, command, tmp_path):  # noqa: F811
    device = qhl.DeviceOptions(tile=True, calibration=False, apart=True)
    made = qhl.Experiment(
        1, {"X0": 1.0}, constant=["X0"], duration=0.6, steps=2, mode="projective",
        probes=["Z0+", "Y0+"], backend="ibm_kingston", shots=100, device=device,
    )  # fmt: skip
    (tmp_path / "e.toml").write_text(experiment_text(replace(made, budget=1)))
    assert command("submit", "e.toml", "--out", "run", "--yes")[0] == 2
    assert not ibm.jobs
    qhl.submit(made, "run", yes=True)
    ibm.finish()
    result = qhl.collect("run")
    assert (len(ibm.jobs), len(result.patches), result.significant_terms) == (1, 149, ())
    assert result.values.mean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: qhl.run(tiled(backend="aer")), "needs the backend fake_"),
        (lambda: qhl.simulate(tiled()), "use run"),
        (lambda: qhl.DeviceOptions(apart=True), "needs device.tile"),
        (lambda: qhl.DeviceOptions(tile=True, system=[0, 1]), "cannot be given with"),
        (lambda: qhl.plan(tiled({"Z0 Z6": 0.1})), "no patch has the qubits"),
        (lambda: qhl.plan(tiled({"Z0 Z1": 0.1}, backend="ibm_fez")), "for simulators only"),
    ],
)
def test_what_cannot_be_tiled_is_refused(make, message):
    with pytest.raises(qhl.InputError, match=message):
        make()
