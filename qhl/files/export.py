"""Circuits as OpenQASM 3 and QPY files."""

import io
from pathlib import Path

from qiskit import QuantumCircuit, qasm3, qpy

from qhl.circuits.experiment import build_circuits
from qhl.errors import InputError
from qhl.files.disk import check_folder, write_atomically
from qhl.model.experiment import Experiment


def qasm_text(circuit: QuantumCircuit) -> str:
    # Left on, the exporter would round an angle near a fraction of π, or near 0, to that.
    header, rest = qasm3.dumps(circuit, disable_constants=True).split("\n", 1)
    return f"{header}\n// probe {circuit.metadata['probe']}\n{rest}"


def export_circuits(experiment: Experiment, folder: Path) -> list[Path]:
    check_folder(folder)
    circuits = build_circuits(experiment)
    texts = {folder / f"{circuit.name}.qasm": qasm_text(circuit) for circuit in circuits}
    for path in sorted(folder.glob("probe-*.qasm")):
        if path.read_bytes() != texts.get(path, "").encode():
            raise InputError(
                f"{folder}: holds another experiment's circuits ({path.name} differs); choose "
                "another output folder"
            )
    archive = folder / "circuits.qpy"
    if archive.exists() and not any(path.exists() for path in texts):
        raise InputError(f"{archive}: exists already; choose another output folder")
    for path, text in texts.items():
        write_atomically(path, text)
    buffer = io.BytesIO()
    qpy.dump(circuits, buffer)
    write_atomically(archive, buffer.getvalue())
    return [*texts, archive]
