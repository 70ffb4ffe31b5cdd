"""Blind fits of random problems, and how their bands held.

    python -m experiments.benchmarks.scoring FIRST_SEED COUNT FILE [METHOD]

writes a line for each fit. It needs only what every release has, so with another checkout's qhl
first on the path it scores that one on the same data.
"""

import json
import re
import sys
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import qhl
from experiments.benchmarks.problems import draw_problem, problem_data

Score = dict[str, Any]


def score(seed: int, method: str) -> Score:
    problem = draw_problem(seed)
    made, data = problem.experiment, problem_data(problem, method)
    start = time.perf_counter()
    result = qhl.fit(data, made, method=method)
    seconds = time.perf_counter() - start
    errors = result.values - made.applied(result.terms, result.times)
    named = {term for text in result.warnings for term in re.findall(r"[XYZ]\d(?: [XYZ]\d)*", text)}
    terms = [
        {
            "term": term,
            "family": problem.families[term],
            "points": int(np.isfinite(stderr).sum()),
            "held": int(np.sum(np.abs(error) < 1.96 * stderr)),
            "rms": float(np.sqrt(np.mean(error**2))),
            "stderr": float(np.sqrt(np.mean(stderr**2))),
            "median stderr": float(np.median(stderr)),
            "far": bool(np.mean(np.abs(error) > 4 * stderr) >= 1 / 6),
            "undetermined": term in result.unidentifiable,
            "warned": term in named or result.fits is False,
        }
        for term, error, stderr in zip(result.terms, errors, result.stderr, strict=True)
    ]
    return {
        "seed": seed,
        "method": method,
        "gamma": float(made.monitoring.max()),
        "rejected": result.fits is False,
        "warnings": result.warnings,
        "seconds": seconds,
        "terms": terms,
    }


def fits_of(seeds: Iterable[int]) -> list[tuple[int, str]]:
    return [(seed, method) for seed in seeds for method in draw_problem(seed).methods]


def terms_of(scores: Iterable[Score]) -> list[Score]:
    """Undetermined terms do not count: a band that covers two signs is an easy one."""
    return [term for fit in scores for term in fit["terms"] if not term["undetermined"]]


def coverage(terms: Sequence[Score]) -> float:
    return sum(term["held"] for term in terms) / max(sum(term["points"] for term in terms), 1)


def silently_wrong(scores: Iterable[Score]) -> list[int]:
    """The seeds in which a term is four errors off on a sixth of the window, with no warning."""
    return [
        fit["seed"] for fit in scores if any(t["far"] and not t["warned"] for t in fit["terms"])
    ]


def summary(scores: Sequence[Score]) -> list[str]:
    """For the fits of one method."""
    terms, every = terms_of(scores), [term for fit in scores for term in fit["terms"]]
    error, stderr, usual = (
        np.nanmedian([t[key] for t in terms]) for key in ("rms", "stderr", "median stderr")
    )
    warned = sum(any("stderr nor" not in text for text in fit["warnings"]) for fit in scores)
    families = {
        family: coverage([term for term in terms if term["family"] == family])
        for family in sorted({term["family"] for term in terms})
    }
    gammas = {
        gamma: coverage(terms_of(fit for fit in scores if fit["gamma"] == gamma))
        for gamma in sorted({fit["gamma"] for fit in scores})
    }
    return [
        f"{len(scores)} problems, {len(every)} terms, {len(every) - len(terms)} undetermined; "
        f"{np.mean([fit['seconds'] for fit in scores]):.2f} s a fit",
        f"coverage {coverage(terms):.1%}; median rms {error:.4f}, "
        f"stderr/rms {usual / error:.2f} (by each term's rms stderr, {stderr / error:.2f})",
        ", ".join(f"{name} {share:.1%}" for name, share in families.items()),
        ", ".join(f"Γ = {name:g}: {share:.1%}" for name, share in gammas.items()),
        f"wrong with no warning: {silently_wrong(scores)}",
        f"rejected: {[fit['seed'] for fit in scores if fit['rejected']]}",
        f"with any warning: {warned}",
    ]


def compared(scores: Sequence[Score], others: Sequence[Score]) -> str:
    """The rms errors of the same terms in two sets of fits, undetermined ones included."""
    theirs = {(f["seed"], f["method"], t["term"]): t["rms"] for f in others for t in f["terms"]}
    ours = {(f["seed"], f["method"], t["term"]): t["rms"] for f in scores for t in f["terms"]}
    pairs = np.array([(ours[key], theirs[key]) for key in ours if key in theirs])
    medians, overall = np.median(pairs, axis=0), np.sqrt(np.mean(pairs**2, axis=0))
    return (
        f"median rms {medians[0]:.4f} against {medians[1]:.4f}; over all terms {overall[0]:.3f} "
        f"against {overall[1]:.3f}; mean ratio {np.exp(np.mean(np.log(np.divide(*pairs.T)))):.2f}"
    )


def read_scores(file: str | Path) -> list[Score]:
    return [json.loads(line) for line in Path(file).read_text().splitlines()]


if __name__ == "__main__":
    first, count, file, *only = sys.argv[1:]
    with open(file, "w") as lines:
        for seed, method in fits_of(range(int(first), int(first) + int(count))):
            if method in (only or [method]):
                print(json.dumps(score(seed, method)), file=lines, flush=True)
