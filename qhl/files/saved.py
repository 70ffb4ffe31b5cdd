"""result.npz: all of a result, with draws from its posterior. And the folders from before it."""

import csv
import html
import json
import re
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from qhl.circuits.steps import with_step_text
from qhl.errors import InputError, check_integer, located
from qhl.estimate.estimate import (
    Difference,
    Estimate,
    Infidelity,
    NoiseEstimate,
    ParameterEstimate,
    RateEstimate,
)
from qhl.estimate.inference.posterior import Draws
from qhl.files.arrays import archive_bytes, read_arrays
from qhl.files.disk import decode, read_bytes, read_json, write_atomically
from qhl.files.experiment_file import experiment_text, parse_experiment, sampled
from qhl.files.results import COEFFICIENTS, REPORT, SUMMARY
from qhl.model.experiment import Experiment
from qhl.records.averaged import Records

SAVED = "result.npz"
FORMAT = 2
_ARRAYS = ("times", "values", "stderr", "programmed", "fitted")
_COLUMNS = ("probe_index", "qubit", "axis", "time", "z", "stderr", "shots")
_NAMES = ("document", "draws", *_ARRAYS, *(f"records_{name}" for name in _COLUMNS))
_MAX_BYTES = 512 * 2**20
_DAMAGE = (KeyError, TypeError, ValueError, AttributeError, IndexError)


def save_estimate(folder: Path, estimate: Estimate, experiment: Experiment) -> None:
    arrays = {name: getattr(estimate, name) for name in _ARRAYS}
    arrays |= {f"records_{name}": getattr(estimate.records, name) for name in _COLUMNS}
    if estimate.posterior is not None:
        arrays["draws"] = estimate.posterior.pool
    stored = with_step_text(sampled(experiment, float(estimate.records.time.max())))
    apart = (*_ARRAYS, "records", "posterior", "experiment")
    document = {f.name: getattr(estimate, f.name) for f in fields(estimate) if f.name not in apart}
    document |= {
        "format": FORMAT,
        "experiment": experiment_text(stored),
        "probes": estimate.records.probes,
    }
    text = json.dumps(document, default=lambda v: v.tolist() if hasattr(v, "tolist") else asdict(v))
    arrays["document"] = np.frombuffer(text.encode(), np.uint8)
    write_atomically(folder / SAVED, archive_bytes(**arrays, compressed=True))


def load_estimate(folder: Path) -> dict[str, Any]:
    """The arguments of a Result."""
    with located(folder / SAVED):
        arrays = read_arrays(folder / SAVED, _NAMES)
        try:
            document = json.loads(arrays["document"].tobytes())
            if (version := check_integer(document.pop("format"), "format")) > FORMAT:
                raise InputError(
                    f"has format {version}, but this qhl reads formats up to {FORMAT}; upgrade qhl"
                )
            columns = {name: arrays[f"records_{name}"] for name in _COLUMNS}
            records = Records(tuple(document.pop("probes")), **columns)
            if arrays["values"].shape != (len(document["terms"]), len(arrays["times"])):
                raise ValueError("its arrays do not match")
            posterior = Draws(arrays["draws"]) if "draws" in arrays else None
            found = _typed(document) | {name: arrays[name] for name in _ARRAYS}
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(f"is damaged ({error!r})") from None
    return found | {"records": records, "posterior": posterior}


def load_tables(folder: Path) -> dict[str, Any]:
    """The same from the three files of the first release, which hold no data and no posterior."""
    summary = read_json(folder / SUMMARY)
    with located(folder):
        table, page = (
            decode(read_bytes(folder / name, _MAX_BYTES)) for name in (COEFFICIENTS, REPORT)
        )
        try:
            rows = list(csv.DictReader(table.splitlines()))
            terms = list(dict.fromkeys(row["term"] for row in rows))
            times, values, stderr = (
                np.array([float(row[name] or "nan") for row in rows]).reshape(len(terms), -1)
                for name in ("time", "value", "stderr")
            )
            text = html.unescape(re.findall(r"<pre>(.*)</pre>", page, re.DOTALL)[0])
            known = {field.name for field in fields(Estimate)} | {"fingerprints"}
            document = {key: value for key, value in summary.items() if key in known}
            found = _typed(document | {"terms": terms, "experiment": text})
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(f"holds results that are damaged ({error!r})") from None
    verdict = {True: "good", False: "wrong"}.get(summary.get("fits"), "untested")  # type: ignore[arg-type]
    note = "This folder is from qhl 0.1, and holds no data; fit again to get records and draws."
    return found | {
        "times": times[0],
        "values": values,
        "stderr": stderr,
        "programmed": found["experiment"].applied(terms, times[0]),
        "records": replace(Records((), *np.zeros((7, 0))), qubit=np.zeros(0, dtype=int)),
        "fitted": np.zeros(0),
        "verdict": verdict,
        "notes": (*found["notes"], note),
    }


def _typed(document: dict[str, Any]) -> dict[str, Any]:
    def made(kind: Any, entry: dict[str, Any]) -> Any:
        known = {f.name: entry[f.name] for f in fields(kind) if f.name in entry}
        return kind(**known | ({"stderr": np.nan} if known.get("stderr", 0) is None else {}))

    found = {
        key: tuple(value) if isinstance(value, list) else value for key, value in document.items()
    }
    rates = document.get("rates", {})
    return found | {
        "experiment": parse_experiment(document["experiment"]),
        "differences": tuple(made(Difference, entry) for entry in document["differences"]),
        "noise": tuple(made(NoiseEstimate, entry) for entry in document["noise"]),
        "parameters": {
            n: made(ParameterEstimate, e) for n, e in document.get("parameters", {}).items()
        },
        "rates": {
            n: RateEstimate(np.array(e["values"]), np.array(e["stderr"], float))
            for n, e in rates.items()
        },
        "infidelity": document.get("infidelity") and made(Infidelity, document["infidelity"]),
    }
