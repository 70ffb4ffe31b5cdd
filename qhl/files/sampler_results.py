"""Shots from a sampler's result: IBM's four JSON forms, counts, or the Python object.

The JSON is decoded here and not by the client, which would unpack anything, of any size.
"""

import base64
import io
import json
import logging
import math
import re
import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qhl.backends.pubs import undo_running_parity
from qhl.errors import InputError, check_integer, located, shown
from qhl.files.arrays import read_npy
from qhl.files.joint_counts import counts_from_entries
from qhl.model.experiment import Experiment
from qhl.model.measurement import step_strengths
from qhl.planning.probes import choose_probes, circuit_probes
from qhl.records.calibration import round_counts
from qhl.records.counts import Counts
from qhl.records.shots import Shots, expand_counts, pack

MAX_UNPACKED = 512 * 2**20
_FORMS = (
    "It reads an encoded PrimitiveResult; an Executor's result; `results` with samples, counts or "
    "memory; a list of counts dictionaries; or a list of entries with probe, time and counts"
)
_log = logging.getLogger("qhl.reading")


class Register(NamedTuple):
    """Bytes of shape (circuit, shot, byte), with the lowest bit first."""

    packed: NDArray[np.uint8]
    width: int


class Outcome(NamedTuple):
    """One pub's registers, and the probe that its metadata names, if any."""

    registers: dict[str, Register]
    probe: str | None = None


def parse_json(text: str) -> Any:
    try:
        return json.loads(text)
    except RecursionError:
        raise InputError("nests too deeply to be a sampler's result") from None
    except ValueError as error:
        raise InputError(f"is not valid JSON, or is cut off: {error}") from None


def check_known_form(result: Any) -> None:
    """Of what JSON can hold."""
    first = next(iter(result), None) if isinstance(result, list | Mapping) else None
    if isinstance(result, Mapping):
        known = {"__type__", "schema_version", "results"} & set(result) or _is_counts(result)
        if not known and result and all(map(_is_counts, result.values())):
            return
    else:
        known = not isinstance(result, list | str | float | int | None) or hasattr(first, "data")
    if not (known or _is_counts(first)):
        raise InputError(f"is not a sampler's result that qhl knows. {_FORMS}")


def _is_counts(table: Any) -> bool:
    keys = list(table) if isinstance(table, Mapping) else []
    return bool(keys) and bool(re.fullmatch(r"[01 ]+|0x\w+", str(keys[0])))


def shots_from_result(result: Any, experiment: Experiment) -> Shots | Counts:
    """The circuits must be the experiment's, in the order of `build_circuits` or of a job."""
    try:
        if entries := _counts_by_time(result, experiment):
            return counts_from_entries(entries)
        outcomes = _outcomes(result, experiment)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError, zlib.error) as error:
        raise InputError(
            f"is not a sampler's result that qhl knows ({shown(error)}). {_FORMS}"
        ) from None
    probes, steps, qubits = circuit_probes(experiment), experiment.step_count, experiment.qubits
    widths = [[register.width for register in o.registers.values()] for o in outcomes[-3:]]
    calibrations = ([[qubits * n] for n in round_counts(experiment, edition)] for edition in (1, 2))
    if len(outcomes) > 3 and widths in calibrations:
        _log.warning("The result's three calibration circuits are not used; qhl collect uses them.")
        outcomes = outcomes[:-3]
    alone = [[register.width for register in o.registers.values()] == [qubits] for o in outcomes]
    if experiment.mode == "projective" and steps > 1 and all(alone):
        return counts_from_entries(_in_order(outcomes, experiment))
    blocks = []
    for index, outcome in enumerate(outcomes):
        with located(f"result {index}"):
            blocks.append(_record_register(outcome.registers, steps * qubits))
    rows = [row for block in blocks for row in block]
    each = steps if experiment.mode == "projective" else 1
    if len(rows) != len(probes) * each:
        raise InputError(f"holds {len(rows)} circuits, but the experiment has {len(probes) * each}")
    by_probe = len(blocks) == len(rows)  # a job of qhl's has one pub for all probes
    for index, outcome in enumerate(outcomes if by_probe else ()):
        if outcome.probe not in (None, probes[index // each]):
            raise InputError(
                f"result {index}: is of the probe {shown(outcome.probe)}, but the experiment's is "
                f"{probes[index // each]!r}; check [probes] and run.seed"
            )
    packed = []
    for probe in range(len(probes)):
        own = (
            rows[probe * each : (probe + 1) * each]
            if by_probe or each == 1
            else rows[probe :: len(probes)]
        )
        if len({len(row) for row in own}) > 1:
            raise InputError(f"probe {probe}: its circuits differ in their number of shots")
        packed.append(np.bitwise_or.reduce(own))
    if experiment.device.reset is False:
        packed = [undo_running_parity(block, step_strengths(experiment) < 1) for block in packed]
    return Shots(probes, steps, qubits, tuple(packed))


def _outcomes(result: Any, experiment: Experiment) -> list[Outcome]:
    if isinstance(result, Mapping):
        if result.get("__type__") == "PrimitiveResult":
            return [_encoded_pub(pub["__value__"]) for pub in result["__value__"]["pub_results"]]
        if "schema_version" in result:
            return [_executor_item(item["results"]) for item in result["data"]]
        if "results" in result:
            return [_listed(entry, experiment) for entry in result["results"]]
        result = [result]
    outcomes = []
    for index, entry in enumerate(result):
        if isinstance(entry, Mapping):
            with located(f"counts[{index}]"):
                outcomes.append(_from_counts(entry, experiment))
        else:
            arrays = {
                name: _register(bits.array, bits.num_bits) for name, bits in entry.data.items()
            }
            outcomes.append(Outcome(arrays, _named_probe(entry.metadata)))
    return outcomes


def _counts_by_time(result: Any, experiment: Experiment) -> list[dict[str, Any]]:
    """From a dictionary of counts for each time, of the experiment's one probe."""
    if not (isinstance(result, Mapping) and all(map(_is_counts, result.values()))):
        return []
    if not (isinstance(experiment.probes, tuple) and len(circuit_probes(experiment)) == 1):
        raise InputError(
            "counts must be a list with one dictionary for each probe, in order. Keyed by time, "
            "they need an experiment with one probe and one basis"
        )
    same = {"probe": experiment.probes[0], "basis": experiment.bases[0]}
    return [same | {"time": float(time), "counts": counts} for time, counts in result.items()]


def _in_order(outcomes: list[Outcome], experiment: Experiment) -> list[dict[str, Any]]:
    """Circuits that each read the qubits once: by probe, then by basis, then by time."""
    rows = [row for o in outcomes for register in o.registers.values() for row in register.packed]
    circuits = list(product(choose_probes(experiment), experiment.bases, experiment.record_times))
    if len(rows) != len(circuits):
        raise InputError(f"holds {len(rows)} circuits, but the experiment has {len(circuits)}")
    keys = (Counter(f"0x{shot[::-1].tobytes().hex()}" for shot in row) for row in rows)
    return [
        {"probe": probe, "basis": basis, "time": time, "counts": counts}
        for (probe, basis, time), counts in zip(circuits, keys, strict=True)
    ]


def _from_counts(counts: Mapping[str, int], experiment: Experiment, width: Any = None) -> Outcome:
    """Without a stated `width`, a projective circuit may have read the qubits just once."""
    key, qubits = str(next(iter(counts), "")).replace(" ", ""), experiment.qubits
    once = experiment.mode == "projective" and len(key) == qubits and not key.startswith("0x")
    width = width or (qubits if once else experiment.step_count * qubits)
    width = check_integer(width, "memory_slots", maximum=10**7)
    return Outcome({"rec": Register(expand_counts(counts, width)[None], width)})


def _listed(entry: Any, experiment: Experiment) -> Outcome:
    """One of `results`. The older form, that of backend.run, has counts or each shot's memory."""
    data, header = entry["data"], entry.get("header") or {}
    if entry.get("success") is False:
        raise InputError(f"a circuit of this result failed ({shown(entry.get('status'))})")
    if isinstance(memory := data.get("memory"), list):
        if not all(isinstance(shot, str) for shot in memory):
            raise InputError("memory: holds IQ points; classify them, or run with meas_level = 2")
        counts = Counter(memory)
    elif not _is_counts(counts := data.get("counts")):
        return _sample_lists(entry)
    found = _from_counts(counts, experiment, header.get("memory_slots"))
    if len(listed := header.get("creg_sizes") or ()) > 1:  # the first register has the lowest bits
        sizes = [check_integer(size, "creg_sizes") for _, size in listed]
        whole = found.registers["rec"]
        if sum(sizes) != whole.width:
            raise InputError(f"creg_sizes: add up to {sum(sizes)} bits, and not to {whole.width}")
        bits = np.unpackbits(whole.packed[0], axis=1, count=whole.width, bitorder="little")
        parts = zip(listed, np.split(bits, np.cumsum(sizes)[:-1], axis=1), strict=True)
        found = Outcome({name: Register(pack(own)[None], size) for (name, size), own in parts})
    return found._replace(probe=(header.get("metadata") or {}).get("probe"))


def _named_probe(metadata: Any) -> str | None:
    return ((metadata or {}).get("circuit_metadata") or {}).get("probe")


def _register(highest_first: NDArray[Any], width: Any) -> Register:
    width = check_integer(width, "num_bits")
    if highest_first.dtype != np.uint8 or highest_first.shape[-1] != -(-width // 8):
        raise InputError(f"an array does not hold its {width} bits")
    return Register(highest_first[..., ::-1].reshape(-1, *highest_first.shape[-2:]), width)


def _encoded_pub(pub: Any) -> Outcome:
    registers = {}
    for name, field in pub["data"]["__value__"]["fields"].items():
        array = read_npy(io.BytesIO(_inflated(field["__value__"]["array"]["__value__"])), name)
        registers[name] = _register(array, field["__value__"]["num_bits"])
    return Outcome(registers, _named_probe(pub.get("metadata")))


def _sample_lists(entry: Any) -> Outcome:
    registers = {}
    for name, field in entry["data"].items():
        width = check_integer(field["num_bits"], "num_bits", maximum=10**7)
        samples, size = np.array(field["samples"], dtype=object), -(-width // 8)
        if samples.size * size > MAX_UNPACKED:
            raise InputError(f"{name}: unpacks to more than {MAX_UNPACKED >> 20} MiB")
        numbers = [int(sample, 16) for sample in samples.ravel()]
        if max(numbers).bit_length() > width:
            raise InputError(f"{name}: a sample has more than its {width} bits")
        joined = b"".join(number.to_bytes(size, "big") for number in numbers)
        registers[name] = _register(
            np.frombuffer(joined, np.uint8).reshape(*samples.shape, size), width
        )
    return Outcome(registers, _named_probe(entry.get("metadata")))


def _executor_item(tensors: Any) -> Outcome:
    registers = {}
    for name, tensor in tensors.items():
        if name.startswith("measurement_flips") or tensor["dtype"] != "bool":
            raise InputError(f"{name}: twirled or unclassified measurements are not supported")
        shape = [check_integer(size, "shape") for size in tensor["shape"]]
        size, content = -(-math.prod(shape) // 8), base64.b64decode(tensor["data"])
        try:  # later versions of the schema compress
            content = _inflated(tensor["data"])
        except zlib.error:
            if len(content) != size:
                raise
        if len(content) != size:
            raise InputError(f"{name}: does not hold the {shape} bits that it should")
        bits = np.unpackbits(
            np.frombuffer(content, np.uint8), count=math.prod(shape), bitorder="little"
        )
        packed = pack(bits.reshape(-1, shape[-1]))
        registers[name] = Register(packed.reshape(-1, shape[-2], packed.shape[1]), shape[-1])
    return Outcome(registers)


def _inflated(text: str) -> bytes:
    unpacker = zlib.decompressobj()
    content = unpacker.decompress(base64.b64decode(text), MAX_UNPACKED + 1)
    if len(content) > MAX_UNPACKED:
        raise InputError(f"an array unpacks to more than {MAX_UNPACKED >> 20} MiB")
    if not unpacker.eof:
        raise zlib.error("an array is cut off")
    return content


def _record_register(registers: Mapping[str, Register], width: int) -> Sequence[NDArray[np.uint8]]:
    """`rec`, or else the only register of the right width that was ever written."""
    fitting = [name for name, register in registers.items() if register.width == width]
    written = [name for name in fitting if registers[name].packed.any()]
    chosen = ["rec"] if "rec" in fitting else written or fitting[:1]
    if len(chosen) != 1:
        listed = ", ".join(f"{shown(name)} ({r.width} bits)" for name, r in registers.items())
        raise InputError(f"needs one register of steps × qubits = {width} bits, but has {listed}")
    for name in set(registers) - set(chosen):
        if registers[name].packed.any():
            _log.warning("Ignored the register %s.", shown(name))
    packed = np.ascontiguousarray(registers[chosen[0]].packed)
    if 0 in packed.shape:
        raise InputError("holds no shots")
    return list(packed)
