"""What a result says about its own limits."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qhl.dynamics.truncation import Truncation
from qhl.estimate import settings
from qhl.estimate.estimate import Estimate, NoiseEstimate
from qhl.estimate.inference.missing import MissingTerm
from qhl.model.arrays import Floats
from qhl.model.setup import Setup, missed_areas

NO_ERRORS = (
    "The data has neither stderr nor shots. Errors were taken from the scatter about the fit, so "
    "there is no test of whether the model fits."
)
PATTERN = "The residuals follow a pattern, as noise would not, so the model may be wrong."
NO_CORRELATION = (
    "The problem is too large to model the correlation between records that share their shots. If "
    "they do, the error bars may be too small."
)
NO_SCORE_TEST = "The qubits are too densely coupled to look for terms that the model lacks."
NO_TERM_SHOWS = (
    "No term can move these records, since each commutes with all that was read. A Ramsey fringe "
    "is read in X or Y; say so in the column basis, or in measurement.bases."
)
NO_MIXTURE_TEST = "This fit was not tested for leakage or a short T2*."
STEPWISE_TRACES = (
    "Each sample was taken to follow a Trotter step. If the qubits evolved while they were "
    'measured, that biases the terms; set evolution = "continuous".'
)
_KEYS = {"noise": "learn.noise", "a time offset": "learn.time_offset"}
NO_SCATTER = "There are too few records to take errors from their scatter; give stderr or shots."


def not_converged(failure: str) -> str:
    return f"The fit did not converge (it {failure}), so the coefficients have no error bars."


def untried(flips: int, starts: bool) -> tuple[str, ...]:
    left = [f"{flips:,} less likely sign changes"] * bool(flips) + [
        "further random starts"
    ] * starts
    return (f"To save time, the search for other optima did not try {' or '.join(left)}.",) * bool(
        left
    )


def poor_readouts(noise: Sequence[NoiseEstimate]) -> list[str]:
    return [
        f"Qubit {entry.qubit}'s {'ancilla' if entry.name == 'weak_gain' else 'readout'} has a gain "
        f"of only {entry.value:.2f} ± {entry.stderr:.2f}. The fit allows for it."
        for entry in noise
        if entry.name.endswith("gain") and entry.value + 3 * entry.stderr < settings.POOR_GAIN
    ]


def effect_names(entries: Sequence[NoiseEstimate]) -> list[str]:
    """One phrase for each kind."""
    scattered = [
        f"T2* = {e.value:.3g} ± {e.stderr:.1g} {e.unit or 'units of time'} on qubit {e.qubit}"
        for e in entries
        if e.name == "T2*"
    ]
    leaking = [
        f"{100 * e.value:.2g} ± {100 * e.stderr:.1g}% a read at qubit {e.qubit}"
        for e in entries
        if e.name != "T2*"
    ]
    kinds = {"detuning that differs from shot to shot": scattered, "ancilla leakage": leaking}
    return [f"{kind} ({listed(sizes)})" for kind, sizes in kinds.items() if sizes]


def degree(
    word: str, p_value: float | None, test: str, causes: Sequence[str], amount: float, share: float
) -> str:
    """`p_value` is given if the model was rejected."""
    evidence = "" if p_value is None else f" ({_p(p_value)}, from {test})"
    named = [f"{cause} ({_KEYS[cause]})" if cause in _KEYS else cause for cause in causes]
    lacks = f" It lacks {listed(named)}." if causes else ""
    if word == "wrong":
        return (
            f"The model does not fit the data{evidence}, so do not trust these coefficients.{lacks}"
        )
    return (
        f"The model is approximate{evidence}.{lacks or ' The cause was not found.'} That may move "
        f"a coefficient by up to {amount:.2g}, or {100 * share:.2g}% of the largest, which the "
        "error bars include."
    )


def unexplained(share: float, setup: Setup) -> str:
    starts = ", so try other starts" * bool(setup.parameters)
    return (
        f" With the likely causes freed, it still misses the records by {share:.0%} of their size. "
        "[learn] may lack a large term; the experiment may not say how the data was taken (probes, "
        "bases, gamma, steps, order of terms or bits); or the fit may sit in a false "
        f"optimum{starts}."
    )


def listed(names: Sequence[str]) -> str:
    shown = [*names[: settings.MOST_LISTED], *["more"] * (len(names) > settings.MOST_LISTED)]
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))


def step_detunings(entries: Sequence[NoiseEstimate]) -> str:
    return (
        f"During the step's own gates, {_detuned(entries)}. That is a true error of the step, "
        "which [learn] omits; the fit allows for it. "
        "The gates may turn a part of it into learned terms, whose values then include that part."
    )


def during_readout(entries: Sequence[NoiseEstimate]) -> str:
    return f"While the ancillas are read, {_detuned(entries)}. That is kept out of the terms."


def _detuned(entries: Sequence[NoiseEstimate]) -> str:
    return listed(
        [
            (
                f"qubit {e.qubit} is detuned by"
                if e.partner is None
                else f"qubits {e.qubit} and {e.partner} have a ZZ of"
            )
            + f" {e.value:.3g} ± {e.stderr:.1g} {e.unit}".rstrip()
            for e in entries
        ]
    )


def unamplified(combinations: Sequence[str]) -> str:
    return (
        f"Repetition cannot tell {listed(combinations)} from a turn of the probes and reads, "
        "as such an error does not add up over the steps. Its size rests on their being exact."
    )


def colored_noise(correlations: Mapping[int, float], dt: float) -> list[str]:
    said = []
    for qubit, echo in correlations.items():
        cause = "as from a filter that takes out slow changes"
        if echo > 0:
            memory = -1 / np.log(min(echo, 0.99))
            cause = (
                f"as from a narrow amplifier with a time constant of about {memory * dt:.2g}. "
                f"Average each {int(np.ceil(10 * memory))} samples into one, or undo the filter"
            )
        said.append(
            f"Qubit {qubit}'s noise is not white: neighboring samples have a correlation of "
            f"{echo:.2f}, {cause}."
        )
    return said


def overstated_gamma(noise: Sequence[NoiseEstimate]) -> list[str]:
    return [
        f"Qubit {e.qubit} dephases less than its gamma alone would make it, by {-e.value:.2g} ± "
        f"{e.stderr:.1g}. The fit allows for it, but gamma is too high, and the efficiency too low."
        for e in noise
        if e.name == "dephasing" and -e.value > settings.CLEAR * e.stderr
    ]


def assumed_polarity(qubit: int) -> str:
    return (
        f"Nothing shows which way up qubit {qubit}'s signal is, so |0⟩ was taken to be higher. If "
        f"not, the signs of terms are wrong. The probes Z{qubit}+ and Z{qubit}- would tell."
    )


def bare_frequencies(setup: Setup) -> list[str]:
    texts = {term: getattr(value, "text", "") for term, value in setup.hamiltonian.items()}
    bare = [term for term, text in texts.items() if "Hz" in text and not re.search("pi|π", text)]
    return [
        f"A frequency in {listed(bare or [''])} has no π beside it. 1 MHz is 10⁶ rad/s here, "
        "so a Rabi frequency or a detuning of 1 MHz is written pi*1 MHz."
    ] * bool(bare)


def coarse_samples(turn: float) -> str:
    return (
        f"A qubit may turn by {turn:.2g} radians within one sample, which the filter takes at its "
        "middle. That can bias the coefficients by some percent; sample more finely."
    )


def missed_pulses(setup: Setup) -> list[str]:
    return [
        f"The steps miss a part of {term}: they apply its value at their midpoints, which around "
        f"t = {time:.3g} leaves out an area of {area:.2g}. Use more steps."
        for term, (time, area) in missed_areas(setup).items()
    ][: settings.MOST_LISTED]


def lacking(missing: Sequence[MissingTerm]) -> str:
    terms = "; ".join(
        f"{entry.term} ({'changing in time' if entry.varies else f'about {entry.size:+.2g}'}, "
        f"{_p(entry.p_value)})"
        for entry in missing
    )
    return f"The model seems to lack {terms}. Add that to [learn], or fit with --add-terms."


def too_fast(terms: Sequence[str]) -> str:
    return (
        f"The state turns by over two radians between records under {', '.join(terms)}, which "
        "they cannot tell from a turn the other way. Use shorter steps."
    )


def with_truncation(
    found: Estimate, truncation: Truncation, times: Floats, noise: Floats
) -> Estimate:
    """Say how the state was truncated, and withdraw the error bars where that is too coarse."""
    if truncation.region is None:
        return found
    note = (
        f"States were truncated to regions of {truncation.region} qubits, with an estimated error "
        f"of at most {truncation.error.max():.1g} in a record."
    )
    found = replace(found, notes=(*found.notes, note))
    too_coarse = truncation.error > noise
    if not too_coarse.any():
        return found
    horizon = float(times[max(int(too_coarse.argmax()) - 1, 0)])
    warning = (
        f"The result holds only up to t = {horizon:.4g}. After that the truncation error exceeds "
        "the shot noise, so there are no error bars. A shorter window or a larger gamma would help."
    )
    late = np.where(found.times > horizon, np.nan, 1)
    unknown: dict[str, Any] = {"stderr": np.nan, "size_stderr": None}
    return replace(
        found,
        stderr=late * found.stderr,
        differences=tuple(replace(d, p_value=None, **unknown) for d in found.differences),
        parameters={name: replace(p, **unknown) for name, p in found.parameters.items()},
        rates={name: replace(r, stderr=late * r.stderr) for name, r in found.rates.items()},
        valid_until=horizon,
        warnings=(*found.warnings, warning),
    )


def _p(value: float) -> str:
    return "p < 1e-9" if value < 1e-9 else f"p = {value:.1g}"
