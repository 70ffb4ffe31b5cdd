"""What the errors after a user's circuit add up to, and which of them do not add up at all."""

from collections.abc import Iterator

import numpy as np

from qhl.estimate import settings
from qhl.estimate.estimate import Infidelity
from qhl.estimate.inference.posterior import Curves
from qhl.estimate.solve.settling import Fit
from qhl.model.noise import DECAYS
from qhl.model.rotations import carried
from qhl.model.setup import Setup
from qhl.model.terms import flipped_qubits, support


def step_infidelity(fit: Fit, own: Curves) -> Infidelity:
    """The process infidelity, to first order: Σ (μ·dt)², and each decay's mean loss of a Pauli
    string. Of the decay while a qubit waits, only the gates' share of the time is counted."""
    unknowns, count = fit.likelihood.unknowns, len(fit.likelihood.unknowns.setup.unknown_terms)
    dt, noise = unknowns.setup.dt, unknowns.expected_noise
    known = np.isfinite(own.stderr[:count, -1])
    squares, variances = ((part[:count][known, :-1] * dt) ** 2 for part in (own.values, own.stderr))
    # An estimate's square is too large by its variance.
    coherent = max(float((squares - variances).mean(axis=1).sum()), 0.0)
    error = np.sqrt(np.sum(np.mean(4 * squares * variances + 2 * variances**2, axis=1)))
    idle = noise.clock.gates / sum(noise.clock) if noise and noise.clock else 1.0
    weights = np.zeros(own.values.shape)
    for row, target in enumerate(own.targets):
        if (decay := DECAYS.get(target.kind)) and decay.when != "start":
            strings = 4 ** len(support(target.pauli))
            loss = (2 * decay.transverse + decay.longitudinal) / 3 * (strings - 1) / strings
            weights[row, -1] = loss * dt * (idle if decay.when == "idle" else 1)
    if not weights.any():
        return Infidelity(coherent, float(error), None, None)
    variance = fit.smoothed.covariance((weights.ravel() @ own.slopes)[None]).item()
    return Infidelity(coherent, float(error), float(np.sum(weights * own.values)), variance**0.5)


def unamplified(setup: Setup) -> Iterator[str]:
    """An error U·G·U† − G cancels from one step to the next, and so only turns the probe and the
    reads by G. A weak read sees such a turn at every step, unless G is made of Z alone."""
    if any(step is not setup.rotations[0] for step in setup.rotations):
        return
    learned = set(setup.unknown_terms)
    for term in setup.unknown_terms:
        if any(setup.monitoring[qubit] for qubit in flipped_qubits(term)):
            continue
        change = carried(term, setup.rotations[0])
        change[term] = change.get(term, 0.0) - 1
        size = float(np.linalg.norm(list(change.values())))
        parts = {
            t: w / size for t, w in change.items() if abs(w) > settings.FOLLOWS * max(size, 1e-6)
        }
        if parts and learned.issuperset(parts):
            ranked = sorted(parts.items(), key=lambda part: -abs(part[1]))
            sign = np.sign(ranked[0][1])
            yield " ".join(f"{sign * w:+.2f}·({t})" for t, w in ranked).removeprefix("+")
