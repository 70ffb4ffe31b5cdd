"""A run directory's record of its device. It never holds a credential."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from qhl.errors import InputError
from qhl.files.disk import read_json, write_json
from qhl.model.chip_map import ChipMap, read_chip_map
from qhl.model.noise import Channel, Clock, Noise, on, qubit_levels
from qhl.records.calibration import Circuits

DEVICE = "device.json"
_OF_TILES = ("patches", "rounds", "chip")


@dataclass(frozen=True, eq=False)
class DeviceRecord:
    """device.json: the one layout of the whole run, and the device's calibration at its start.

    A tiled run has a record for each of its `patches`, so many in each of its `rounds`, and the map
    of its `chip`. The layout and the noise here are then those of the first patch.
    """

    name: str
    instance: str | None
    system: list[int]
    ancillas: list[int | None]
    resets: bool
    own_pass_manager: bool
    published_noise: Noise
    calibration: dict[str, Any]
    edition: int
    echo: bool
    colors: list[int | None]
    readers: list[list[str]] | None
    patches: tuple["DeviceRecord", ...] = ()
    rounds: tuple[int, ...] = ()
    chip: ChipMap | None = None

    @property
    def circuits(self) -> Circuits:
        return Circuits(self.edition, self.resets, self.echo, tuple(self.colors))


def load_device(folder: Path) -> DeviceRecord | None:
    if not (folder / DEVICE).exists():
        return None
    document = read_json(folder / DEVICE)
    try:
        document = document if "edition" in document else _from_format_1(document)
        return _read_record(document)
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise InputError(f"{folder / DEVICE}: is damaged ({error!r})") from None


def save_device(folder: Path, record: DeviceRecord) -> None:
    write_json(folder / DEVICE, _record_document(record))


def _record_document(record: DeviceRecord) -> dict[str, Any]:
    document = {name: value for name, value in vars(record).items() if name not in _OF_TILES}
    if record.chip:
        patches = list(map(_record_document, record.patches))
        document |= {"rounds": record.rounds, "chip": record.chip.document(), "patches": patches}
    return document | {"published_noise": _noise_document(record.published_noise)}


def _read_record(document: dict[str, Any]) -> DeviceRecord:
    known = {f.name: document[f.name] for f in fields(DeviceRecord) if f.name not in _OF_TILES}
    if "chip" in document:
        known["patches"] = tuple(map(_read_record, document["patches"]))
        known |= {"rounds": tuple(document["rounds"]), "chip": read_chip_map(document["chip"])}
        if sum(known["rounds"]) != len(known["patches"]):
            raise ValueError("its rounds do not match its patches")
    known["published_noise"] = _read_noise(document["published_noise"])
    return DeviceRecord(**known)


def _noise_document(noise: Noise) -> dict[str, Any]:
    def entry(channel: Channel) -> dict[str, Any]:
        imprint = {t: shares.tolist() for t, shares in noise.imprints.get(channel, {}).items()}
        return channel._asdict() | {"level": noise.levels[channel], "imprint": imprint}

    return {
        "clock": noise.clock and noise.clock._asdict(),
        "channels": list(map(entry, noise.levels)),
    }


def _read_noise(document: dict[str, Any]) -> Noise:
    entries = {Channel(e["kind"], e["pauli"], e["source"]): e for e in document["channels"]}
    imprints = {
        channel: {term: np.array(shares, float) for term, shares in entry["imprint"].items()}
        for channel, entry in entries.items()
        if entry["imprint"]
    }
    levels = {channel: float(entry["level"]) for channel, entry in entries.items()}
    return Noise(levels, imprints=imprints, clock=document["clock"] and Clock(**document["clock"]))


def _from_format_1(document: dict[str, Any]) -> dict[str, Any]:
    """It has a row for each kind of noise, from which the time and the neighbors follow."""
    rows, system, chip = document["published_noise"], document["system"], document["calibration"]
    levels, clock = qubit_levels(**rows), None
    if any(ancilla is not None for ancilla in document["ancillas"]):
        couplers = [list(map(int, name.split("-"))) for name in chip["couplers"]]
        pairs = [map(system.index, pair) for pair in couplers if set(pair) <= set(system)]
        levels |= {on("readout_detuning", qubit): 0.0 for qubit in range(len(system))}
        levels |= {on("readout_zz", *pair): 0.0 for pair in pairs}
        t1 = chip["qubits"][str(system[0])]["t1"]
        clock = Clock(0.0, t1 * rows["relaxation"][0]) if t1 else None
    later = {"edition": 1, "echo": False, "colors": [None] * len(system), "readers": None}
    return document | later | {"published_noise": _noise_document(Noise(levels, clock=clock))}
