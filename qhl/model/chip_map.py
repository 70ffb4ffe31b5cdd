"""A chip as a tiled result shows it."""

from dataclasses import dataclass
from typing import Any

from qhl.model.parts import Qubits


@dataclass(frozen=True, eq=False)
class ChipMap:
    """Attributes:
    places: Where IBM draws each qubit; empty if it does not say.
    couplers: All of them, working or not.
    left_out: Why each coupler or patch that has no result has none.
    apart: Whether patches were kept apart.
    """

    name: str
    places: tuple[tuple[float, float], ...]
    couplers: tuple[Qubits, ...]
    left_out: dict[Qubits, str]
    apart: bool

    def document(self) -> dict[str, Any]:
        return vars(self) | {"left_out": {spell_qubits(q): why for q, why in self.left_out.items()}}


def read_chip_map(document: dict[str, Any]) -> ChipMap:
    return ChipMap(
        str(document["name"]),
        tuple((float(x), float(y)) for x, y in document["places"]),
        tuple((int(a), int(b)) for a, b in document["couplers"]),
        {tuple(map(int, key.split())): str(why) for key, why in document["left_out"].items()},
        bool(document["apart"]),
    )


def spell_qubits(qubits: Qubits | None) -> str:
    return " ".join(map(str, qubits or ()))
