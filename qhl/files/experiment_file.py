"""The experiment file, in both directions. Its values are checked by Experiment itself."""

from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from qhl.errors import InputError, located, shown, suggestion
from qhl.files.disk import StrPath, as_path, decode, read_bytes
from qhl.files.typed_toml import parse_toml
from qhl.model.coefficients import Coefficient, Samples, evaluate, faithful_times
from qhl.model.experiment import Experiment
from qhl.model.expression import Expression
from qhl.model.options import DeviceOptions, LocalOptions, ProbeDesign

MAX_BYTES = 64 * 2**20
# Samples per step with which a Python function is stored under continuous evolution.
_SAMPLES_PER_STEP = 16
_LEAST_SAMPLES = 2000

# Section → key → argument of Experiment.
_ARGUMENTS = {
    "learn": {
        "terms": "learn",
        "constant": "constant",
        "noise": "learn_noise",
        "rates": "learn_rates",
        "time_offset": "learn_time_offset",
        "add_terms": "add_terms",
        "errors": "learn_errors",
        "functions": "learn_functions",
    },
    "time": {key: key for key in ("duration", "steps", "evolution", "step", "intent", "unit")},
    "measurement": {
        key: key for key in ("gamma", "final", "mode", "ancillas", "bases", "efficiency")
    },
    "run": {key: key for key in ("backend", "shots", "seed", "method", "budget")},
}
_GROUPS: dict[str, Any] = {"probes": ProbeDesign, "local": LocalOptions, "device": DeviceOptions}
_KEYS = {section: list(keys) for section, keys in _ARGUMENTS.items()} | {
    section: [field.name for field in fields(group)] for section, group in _GROUPS.items()
}
_KEYS["probes"].append("states")
_TABLES = ("hamiltonian", "planted", "intent")
_TOP_LEVEL = ("qubits", "hamiltonian", "parameters", "settings", "planted", "intent", *_KEYS)


def read_experiment(path: StrPath) -> Experiment:
    """Read and check an experiment file.

    Args:
        path: A TOML file.

    Returns:
        Its experiment. Any fault is an InputError that names the key or the line.

    Example:
        >>> qhl.read_experiment("experiment.toml").qubits
        3
    """
    file = as_path(path, "path")
    with located(file):
        return parse_experiment(decode(read_bytes(file, MAX_BYTES)), file.parent)


def parse_experiment(text: str, folder: Path = Path()) -> Experiment:
    """`folder` is where the paths in the text start from."""
    document = _known_keys(parse_toml(text), _TOP_LEVEL, "")
    if "qubits" not in document:
        raise InputError("qubits: is missing; it must stand above the first [section]")
    arguments: dict[str, Any] = {key: document.get(key) for key in _TOP_LEVEL if key not in _KEYS}
    for name in ("hamiltonian", "parameters", "planted"):
        if isinstance(arguments[name], dict) and "qubits" in arguments[name]:
            raise InputError(f"{name}: 'qubits' must stand above the first [section]")
    for section, keys in _KEYS.items():
        if section not in document:
            continue
        if not isinstance(document[section], dict):
            raise InputError(f"{section}: must be a [{section}] section with keys in it")
        given = _known_keys(document[section], keys, f"{section}.")
        if section in _ARGUMENTS:
            arguments |= {_ARGUMENTS[section][key]: value for key, value in given.items()}
        elif "states" not in given:
            arguments[section] = _GROUPS[section](**given)
        elif len(given) == 1:
            arguments[section] = given["states"]
        else:
            raise InputError("probes: give either states, or kind and count, but not both")
    for name in ("step", "intent"):
        step = arguments.get(name)
        if isinstance(step, str) and "OPENQASM" not in step:
            with located(f"time.{name}: {shown(step)}"):
                arguments[name] = decode(read_bytes(folder / step, MAX_BYTES))
    return Experiment(**arguments)


def experiment_document(experiment: Experiment) -> dict[str, Any]:
    """The experiment as TOML data. A Python function becomes its samples."""
    document: dict[str, Any] = {"qubits": experiment.qubits}
    for name in _TABLES:
        if isinstance(terms := getattr(experiment, name), Mapping) and terms:
            document[name] = {term: _stored(value, experiment) for term, value in terms.items()}
    if experiment.parameters:
        document["parameters"] = {
            name: {key: number for key, number in asdict(entry).items() if np.isfinite(number)}
            for name, entry in experiment.parameters.items()
        }
    if experiment.settings:
        document["settings"] = dict(experiment.settings)
    for section, keys in _ARGUMENTS.items():
        document[section] = _present({key: getattr(experiment, name) for key, name in keys.items()})
    # Defaults are spelled out, so that equal experiments give equal documents.
    if not experiment.errors:
        document["learn"] = {"terms": list(experiment.varying_terms)} | document["learn"]
        document["time"].pop("intent", None)
    # But for the keys that the first release lacks, whose stored runs and digests must still match.
    for section, key, usual in (
        ("learn", "rates", []),
        ("learn", "functions", False),
        ("measurement", "bases", ["Z"]),
    ):
        if document[section][key] == usual:
            del document[section][key]
    document["measurement"]["gamma"] = experiment.monitoring.tolist()
    for key in ("step", "intent"):
        if not isinstance(document["time"].get(key, ""), str) and not _all_text(
            getattr(experiment, key)
        ):
            document["time"][key] = "a Python object"  # a run stores its OpenQASM in its place
    for section, group in _GROUPS.items():
        value = getattr(experiment, section)
        document[section] = _present(
            asdict(value) if isinstance(value, group) else {"states": value}
        )
    if experiment.device == DeviceOptions():
        del document["device"]
    return document


def experiment_text(experiment: Experiment) -> str:
    document = experiment_document(experiment)
    lines = [f"qubits = {document.pop('qubits')}\n"]
    for name in _TABLES:
        lines += [f"\n[{name}]\n"] * (name in document)
        # The library would write samples after the other terms, and so change the Trotter order.
        for term, value in document.pop(name, {}).items():
            if isinstance(value, dict):
                lines += [f'"{term}" = {{times = {value["times"]}, values = {value["values"]}}}\n']
            else:
                lines += [tomli_w.dumps({term: value})]
    return "".join(lines) + "\n" + tomli_w.dumps(document, multiline_strings=True)


def _all_text(steps: Any) -> bool:
    return isinstance(steps, tuple) and all(isinstance(step, str) for step in steps)


def _present(values: dict[str, Any]) -> dict[str, Any]:
    return {
        key: list(value) if isinstance(value, tuple) else value
        for key, value in values.items()
        if value is not None
    }


def sampled(experiment: Experiment, end: float) -> Experiment:
    """With samples up to `end`, the step midpoints among them, for each programmed function."""
    times = np.linspace(0, end, _LEAST_SAMPLES + 1)
    if experiment.evolution != "continuous":
        times = np.union1d(times, experiment.midpoints)
    hamiltonian: dict[str, Any] = dict(experiment.hamiltonian)
    for term, value in experiment.hamiltonian.items():
        if _is_function(value):
            own = faithful_times(value, times)
            hamiltonian[term] = own, evaluate(value, np.clip(own, 1e-9 * end, end))
    return replace(experiment, hamiltonian=hamiltonian)


def _is_function(coefficient: Coefficient) -> bool:
    return callable(coefficient) and not isinstance(coefficient, Expression | Samples)


def _stored(coefficient: Coefficient, experiment: Experiment) -> Any:
    if isinstance(coefficient, Expression):
        return coefficient.text
    if isinstance(coefficient, Samples):
        return {"times": list(coefficient.times), "values": list(coefficient.values)}
    if not callable(coefficient):
        return coefficient
    if not experiment.has_steps:
        return "a Python function"
    times = experiment.midpoints
    if experiment.evolution == "continuous":
        count = max(_LEAST_SAMPLES, _SAMPLES_PER_STEP * experiment.step_count)
        times = faithful_times(coefficient, np.linspace(0, experiment.record_times[-1], count + 1))
    return {"times": times.tolist(), "values": evaluate(coefficient, times).tolist()}


def _known_keys(table: dict[str, Any], known: Any, prefix: str) -> dict[str, Any]:
    found = {}
    for key, value in table.items():
        name = key.strip().lower()
        if name not in known:
            homes = [f"[{section}]" for section, keys in _KEYS.items() if name in keys]
            homes += ["the top, above the first section"] * (name == "qubits")
            hint = f"it belongs in {' or '.join(homes)}" if homes else suggestion(name, known)
            raise InputError(f"unknown key {shown(prefix + key)}; {hint}")
        if name in found:
            raise InputError(f"{prefix}{name}: is given twice")
        found[name] = value
    return found
