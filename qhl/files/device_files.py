"""A run directory's records of its device and its paid jobs. Neither ever holds a credential."""

from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from qhl.errors import InputError
from qhl.files.disk import read_json, write_json
from qhl.files.run_directory import Run
from qhl.model.noise import Noise

DEVICE = "device.json"


@dataclass(frozen=True, eq=False)
class DeviceRecord:
    """device.json: the one layout of the whole run, and the device's calibration at its start."""

    name: str
    instance: str | None
    system: list[int]
    ancillas: list[int | None]
    resets: bool
    own_pass_manager: bool
    published_noise: Noise
    calibration: dict[str, Any]


@dataclass(frozen=True)
class Attempt:
    """One submission of a batch. It is written before it is sent, and `id` is None until IBM's
    answer has been recorded. `seconds` is the estimate, and later what IBM charged."""

    tag: str
    sent_at: float
    seconds: float
    id: str | None = None
    state: str = "sending"
    message: str = ""
    calibration: dict[str, Any] | None = None


def load_device(folder: Path) -> DeviceRecord | None:
    if not (folder / DEVICE).exists():
        return None
    document = read_json(folder / DEVICE)
    try:
        noise = {name: np.array(row, float) for name, row in document["published_noise"].items()}
        known = {field.name: document[field.name] for field in fields(DeviceRecord)}
        known["published_noise"] = Noise(**noise)
        return DeviceRecord(**known)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{folder / DEVICE}: is damaged ({error!r})") from None


def save_device(folder: Path, record: DeviceRecord) -> None:
    noise = {name: values.tolist() for name, values in vars(record.published_noise).items()}
    write_json(folder / DEVICE, vars(record) | {"published_noise": noise})


def job_path(run: Run, index: int) -> Path:
    return run.folder / "jobs" / f"job-{index:04d}.json"


def load_attempts(run: Run, index: int) -> list[Attempt]:
    """Oldest first. Only the last can still be alive."""
    path = job_path(run, index)
    if not path.exists():
        return []
    try:
        return [Attempt(**entry) for entry in read_json(path)["attempts"]]
    except (KeyError, TypeError) as error:
        raise InputError(f"{path}: is damaged ({error!r})") from None


def save_attempts(run: Run, index: int, attempts: list[Attempt]) -> None:
    write_json(job_path(run, index), {"attempts": [asdict(attempt) for attempt in attempts]})
