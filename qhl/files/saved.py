"""result.npz: all of a result, with draws from its posterior. And the folders from before it."""

import csv
import html
import json
import re
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from qhl.circuits.step_text import with_step_text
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
from qhl.model.chip_map import read_chip_map
from qhl.model.experiment import Experiment
from qhl.records.averaged import Records

SAVED = "result.npz"
FORMAT = 2
_ARRAYS = ("times", "values", "stderr", "programmed", "fitted")
_COLUMNS = ("probe_index", "qubit", "axis", "time", "z", "stderr", "shots")
_NAMES = ("draws", *_ARRAYS, *(f"records_{name}" for name in _COLUMNS))
_MAX_BYTES = 512 * 2**20
_DAMAGE = (KeyError, TypeError, ValueError, AttributeError, IndexError)


def save_estimate(folder: Path, estimate: Estimate) -> None:
    """The arrays of a tiled result's patch k have the prefix "k_"."""
    arrays: dict[str, Any] = {}
    document = _document(estimate, arrays, "") | {"format": FORMAT}
    text = json.dumps(document, default=lambda v: v.tolist() if hasattr(v, "tolist") else asdict(v))
    arrays["document"] = np.frombuffer(text.encode(), np.uint8)
    write_atomically(folder / SAVED, archive_bytes(**arrays, compressed=True))


def _document(estimate: Estimate, arrays: dict[str, Any], prefix: str) -> dict[str, Any]:
    """Its arrays are added to `arrays`."""
    arrays |= {prefix + name: getattr(estimate, name) for name in _ARRAYS}
    arrays |= {f"{prefix}records_{name}": getattr(estimate.records, name) for name in _COLUMNS}
    if estimate.posterior is not None:
        arrays[f"{prefix}draws"] = estimate.posterior.pool
    assert isinstance(estimate.experiment, Experiment)
    end = float(estimate.records.time.max(initial=estimate.times[-1]))
    apart = (*_ARRAYS, "records", "posterior")
    return {f.name: getattr(estimate, f.name) for f in fields(estimate) if f.name not in apart} | {
        "experiment": experiment_text(with_step_text(sampled(estimate.experiment, end))),
        "probes": estimate.records.probes,
        "table": {name: getattr(estimate.records, name) for name in ("columns", "units", "signal")},
        "chip": estimate.chip and estimate.chip.document(),
        "patches": [_document(own, arrays, f"{k}_") for k, own in enumerate(estimate.patches)],
    }


def load_estimate(folder: Path) -> dict[str, Any]:
    """The arguments of a Result, with those of each of its patches."""
    with located(folder / SAVED):
        try:
            document = json.loads(read_arrays(folder / SAVED, ("document",))["document"].tobytes())
            if (version := check_integer(document.pop("format"), "format")) > FORMAT:
                raise InputError(
                    f"has format {version}, but this qhl reads formats up to {FORMAT}; upgrade qhl"
                )
            prefixes = ["", *(f"{k}_" for k in range(len(document.get("patches", ()))))]
            arrays = read_arrays(folder / SAVED, tuple(p + n for p in prefixes for n in _NAMES))
            return _arguments(document, arrays, "")
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(f"is damaged ({error!r})") from None


def _arguments(document: dict[str, Any], arrays: dict[str, Any], prefix: str) -> dict[str, Any]:
    own = {name: arrays[prefix + name] for name in _NAMES if prefix + name in arrays}
    records = Records(tuple(document.pop("probes")), **{n: own[f"records_{n}"] for n in _COLUMNS})
    if table := document.pop("table", None):
        columns = {name: np.array(cells) for name, cells in table["columns"].items()}
        records = replace(records, **table | {"columns": columns})
    if own["values"].shape != (len(document["terms"]), len(own["times"])):
        raise ValueError("its arrays do not match")
    patches = enumerate(document.get("patches", ()))
    return (
        _typed(document)
        | {name: own[name] for name in _ARRAYS}
        | {
            "records": records,
            "posterior": Draws(own["draws"]) if "draws" in own else None,
            "chip": document.get("chip") and read_chip_map(document["chip"]),
            "patches": tuple(_arguments(patch, arrays, f"{k}_") for k, patch in patches),
        }
    )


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
    empty: dict[str, Any] = dict.fromkeys(_COLUMNS, np.zeros(0))
    return found | {
        "times": times[0],
        "values": values,
        "stderr": stderr,
        "programmed": found["experiment"].applied(terms, times[0]),
        "records": replace(Records((), **empty), qubit=np.zeros(0, dtype=int)),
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
