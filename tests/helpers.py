import numpy as np

import qhl
from qhl.dynamics.simulation import exact_expectations
from qhl.records.averaged import records_from_grid


def averaged(experiment, **options):
    return qhl.average_shots(qhl.simulate(experiment, backend="model", **options), experiment)


def exact_records(experiment):
    probes = qhl.choose_probes(experiment)
    z = exact_expectations(experiment, probes)
    return records_from_grid(probes, experiment.record_times, z, np.nan, np.nan)


def blind(truth, qubits, **settings):
    """An experiment that plants the whole Hamiltonian, so that no estimator can see it."""
    if "constant" not in settings:
        settings.setdefault("learn", list(truth))
    defaults = {"duration": 3, "steps": 20, "gamma": 0.5, "backend": "model", "shots": 4000}
    return qhl.Experiment(qubits, planted=truth, **defaults | settings)


def errors(result, experiment):
    return result.values - experiment.applied(result.terms, result.times)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def coverage(result, experiment):
    return float(np.mean(np.abs(errors(result, experiment)) < 1.96 * result.stderr))


def columns(records):
    """Records as the arguments of Records.from_columns."""
    return {
        "probe": np.array(records.probes)[records.probe_index],
        "basis": np.array(list("XYZ"))[records.axis],
    } | {name: getattr(records, name) for name in ("qubit", "time", "z", "stderr", "shots")}


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
