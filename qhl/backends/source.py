"""What a run needs from a backend that answers at once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qhl.errors import QhlError
from qhl.model.arrays import Integers
from qhl.records.shots import Shots

Advance = Callable[[float], None]


class Batch(NamedTuple):
    """Shots, or from a source that only averages, counts of ones (probe, step, qubit). A device
    adds the packed shots of its calibration circuits. A tiled run has one of these for each of its
    `patches`, and `data` is the first one's."""

    data: Shots | Integers
    calibration: NDArray[np.uint8] | None = None
    patches: tuple[Any, ...] = ()


@dataclass(frozen=True)
class Source:
    """`draw(shots per probe, seed, advance)` runs one batch, and reports each fraction done.

    `identity` tells this source from others, so that a run is never resumed with another one.
    `batch_size` is the number of shots per probe after which to save, or None for all at once.
    """

    identity: str
    batch_size: int | None
    draw: Callable[[int, np.random.SeedSequence, Advance], Batch]
    may_cost: bool = False


def scaled(advance: Advance, share: float, fraction: float) -> None:
    advance(share * fraction)


def circuit_seeds(seed: np.random.SeedSequence, count: int) -> list[int]:
    """Aer gives shot i the seed s + i, so seeds must lie far apart, and stay below 2⁶³."""
    return [int(word) >> 2 for word in seed.generate_state(count, np.uint64)]


def packed_bits(bits: Any, shots: int, width: int) -> NDArray[np.uint8]:
    """A sampler's BitArray as `Shots` holds it. Qiskit puts the highest byte first."""
    if (bits.num_shots, bits.num_bits) != (shots, width):
        raise QhlError(
            f"the sampler returned {bits.num_shots} shots of {bits.num_bits} bits, "
            f"where {shots} shots of {width} bits were asked for"
        )
    return np.ascontiguousarray(bits.array[..., ::-1])
