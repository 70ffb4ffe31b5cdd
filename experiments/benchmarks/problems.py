"""Random problems, each fixed by its seed.

Seeds from RESERVED_SEEDS on, and the shapes in RESERVED, are for reporting alone. Whoever changes
the estimator to suit them must move RESERVED_SEEDS, and reserve other shapes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations, pairwise

import numpy as np

import qhl
from qhl.backends.model import sample_shots
from qhl.model import noise as noises
from qhl.model.noise import Noise

RESERVED_SEEDS = 115_000
GAMMAS = (0.3, 0.6, 1.0, 2.0)

# From a uniform sampler, the duration and dt to a shape of about unit size.
Shape = Callable[[Callable[[float, float], float], float, float], str]

OPEN: dict[str, Shape] = {
    "constant": lambda u, end, dt: "0",
    "ramp": lambda u, end, dt: f"(2*t/{end} - 1)",
    "wave": lambda u, end, dt: f"sin({u(3, 16) / end}*t + {u(0, 6.3)})",
    "rise": lambda u, end, dt: f"(1 - 2*exp(-t/{u(0.08, 0.5) * end}))",
    "ringing": lambda u, end, dt: (
        f"exp(-t/{u(0.2, 0.6) * end})*cos({u(10, 20) / end}*t + {u(0, 6.3)})"
    ),
    "kink": lambda u, end, dt: f"(3*abs(t/{end} - {u(0.25, 0.75)}) - 1)",
    "pulse": lambda u, end, dt: f"3*exp(-((t - {u(0.15, 0.8) * end})/{u(0.6, 2) * dt})**2)",
    "jump": lambda u, end, dt: f"sign(t - {u(0.2, 0.8) * end})",
}
RESERVED: dict[str, Shape] = {
    "chirp": lambda u, end, dt: f"sin({u(5, 12)}*(t/{end})**2 + {u(0, 6.3)})",
    "beats": lambda u, end, dt: (
        f"cos({u(2, 5) / end}*t + {u(0, 6.3)})*sin({u(9, 16) / end}*t + {u(0, 6.3)})"
    ),
    "plateau": lambda u, end, dt: (
        f"2*max(0, min(1, ({u(0.15, 0.3)} - abs(t/{end} - {u(0.35, 0.65)}))/{u(0.04, 0.12)}))"
    ),
    "overshoot": lambda u, end, dt: (
        f"2*(t > {(at := u(0.15, 0.6) * end)})*exp(-abs(t - {at})/{u(0.08, 0.3) * end})"
    ),
}


@dataclass(frozen=True)
class Problem:
    """`families` names each term's shape. Without `errors`, its records have no error column."""

    seed: int
    experiment: qhl.Experiment
    families: dict[str, str]
    noise: Noise | None
    errors: bool

    @property
    def methods(self) -> tuple[str, ...]:
        return ("smooth", "trajectory") if self.experiment.mode == "weak" else ("smooth",)


def draw_problem(seed: int) -> Problem:
    random = np.random.default_rng([seed, 2026])

    def uniform(low: float, high: float) -> float:
        return round(float(random.uniform(low, high)), 3)

    def chance(share: float) -> bool:
        return bool(random.random() < share)

    qubits = int(random.integers(1, 4))
    duration, steps = uniform(2, 4), int(random.integers(14, 27))
    shapes = OPEN | RESERVED if seed >= RESERVED_SEEDS else OPEN
    programs = chance(0.4)
    families, programmed, planted, constant = {}, {}, {}, []
    for term in _terms(qubits, random):
        family = families[term] = str(random.choice(list(shapes)))
        # Some terms hover about zero, and so change their sign.
        level = uniform(0, 0.25) if chance(0.2) else uniform(0.3, 0.7 if " " in term else 1.1)
        level, size = level * random.choice([-1, 1]), uniform(0.15, 0.6) * random.choice([-1, 1])
        if programs:
            programmed[term] = f"{level}*(1 + {0.4 * chance(0.5)}*cos({uniform(1, 4)}*t))"
            level, size = uniform(-0.1, 0.1), size * uniform(0.2, 1)
        planted[term] = f"{level} + {size}*{shapes[family](uniform, duration, duration / steps)}"
        constant += [term] * (family == "constant" and chance(0.4))
    projective, noisy = chance(0.15), chance(0.25)
    experiment = qhl.Experiment(
        qubits,
        programmed,
        planted=planted,
        learn=[term for term in planted if term not in constant],
        constant=constant,
        learn_noise=noisy,
        duration=duration,
        steps=steps,
        evolution="trotter2" if chance(0.2) else "trotter1",
        gamma=float(random.choice(GAMMAS)),
        final="weak" if chance(0.2) else "projective",
        mode="projective" if projective else "weak",
        probes=qhl.ProbeDesign("random", int(random.choice([4, 9, 18]))),
        shots=int(random.choice([300, 2000])) // (5 if projective else 1),
        backend="model",
        seed=seed,
    )
    noise = _noise(qubits, duration, random) if noisy else None
    return Problem(seed, experiment, families, noise, errors=not chance(0.15))


def problem_data(problem: Problem, method: str) -> qhl.Shots | qhl.Records:
    """The same simulated shots for either method."""
    made = problem.experiment
    seed = np.random.SeedSequence(problem.seed)
    shots = sample_shots(made, qhl.choose_probes(made), made.shots, seed, problem.noise)
    if method == "trajectory":
        return shots
    records = qhl.average_shots(shots, made)
    unknown = np.full(len(records), np.nan)
    return records if problem.errors else replace(records, stderr=unknown, shots=unknown)


def _terms(qubits: int, random: np.random.Generator) -> list[str]:
    """A drive on each qubit and a Z on some; a chain, a triangle, or a pair beside a lone qubit."""
    terms = [f"{random.choice(['X', 'Y'])}{qubit}" for qubit in range(qubits)]
    terms += [f"Z{qubit}" for qubit in range(qubits) if random.random() < 0.3]
    chain = list(pairwise(range(qubits)))
    pairs = (chain, chain, list(combinations(range(qubits), 2)), chain[:1])[random.integers(4)]
    for first, second in pairs:
        one, other = random.choice(list("XYZ"), 2)
        terms.append(f"{one}{first} {other}{second}")
    return terms


def _noise(qubits: int, duration: float, random: np.random.Generator) -> Noise:
    rates = random.uniform(0, 0.25, (3, qubits)) / duration
    weak, direct = random.uniform(0.01, 0.1, (2, qubits))
    tilts = random.uniform(-0.5, 0.5, (2, qubits))
    rows = (*rates, weak, weak * tilts[0], direct, direct * tilts[1])
    if not hasattr(noises, "qubit_levels"):  # the first release has an attribute for each row
        return Noise(*rows)
    names = (*noises.RATES, *noises.READOUTS)
    return Noise(noises.qubit_levels(**dict(zip(names, rows, strict=True))))
