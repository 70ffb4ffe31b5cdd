"""The result in words and in a short table, for the terminal and the page alike."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from qhl.errors import counted
from qhl.estimate.estimate import Difference, Estimate, NoiseEstimate
from qhl.model.terms import support
from qhl.model.units import SECONDS, frequency_unit, unit_text

_MOST_ROWS, _MOST_LIFETIMES = 25, 6
# Weaker correlations change an error bar by less than a seventh.
_CORRELATED = 0.5


class Row(NamedTuple):
    term: str
    programmed: str
    learned: str
    difference: str
    p_value: str
    verdict: str
    frequency: str = ""

    def cells(self) -> list[str]:
        return [*self[:3], *[self.frequency] * bool(self.frequency), *self[3:6]]


def with_error(value: float, stderr: float, sign: str = "") -> str:
    """Rounded to two digits of the error."""
    if not stderr > 0 or not math.isfinite(value):
        return f"{value:{sign}.4g}"
    power = math.floor(math.log10(max(abs(value), stderr)))
    if stderr >= 1e3 or power < -5:
        return f"({with_error(value / 10.0**power, stderr / 10.0**power, sign)})e{power}"
    places = max(0, 1 - math.floor(math.log10(stderr)))
    return f"{value:{sign}z.{places}f} ± {stderr:.{places}f}"


def p_text(p_value: float | None) -> str:
    return "" if p_value is None else "<1e-9" if p_value < 1e-9 else f"{p_value:.2g}"


def ranked(estimate: Estimate) -> list[Difference]:
    """Differences first, the surest at the top; then what is undetermined; then the rest."""

    def rank(entry: Difference) -> tuple[int, float]:
        if entry.significant:
            return 0, entry.p_value or -abs(entry.difference) / entry.stderr
        return 1 if entry.term in estimate.unidentifiable else 2, 0.0

    return sorted(estimate.differences, key=rank)


def _frequency_scale(estimate: Estimate) -> tuple[str, float]:
    """The unit that suits the largest term, and a coefficient of 1 in it."""
    if estimate.experiment.unit is None:
        return "", 0.0
    hertz = 1 / (math.pi * SECONDS[estimate.experiment.unit])
    name, size = frequency_unit(
        hertz * max((abs(d.learned) for d in estimate.differences), default=0)
    )
    return name, hertz / size


def _frequency(entry: Difference, scale: float) -> str:
    size_stderr = entry.size_stderr and scale * entry.size_stderr
    return _learned(scale * entry.learned, scale * entry.stderr, size_stderr) if scale else ""


def table_header(estimate: Estimate) -> Row:
    frequency = f"f, {unit}" if (unit := _frequency_scale(estimate)[0]) else ""
    if estimate.experiment.errors:
        return Row("term", "on qubits", "coefficient", "mrad per step", "p", "", frequency)
    return Row("term", "programmed", "learned", "difference", "p", "", frequency)


def table_rows(estimate: Estimate) -> list[Row]:
    """A circuit's errors have their physical qubits and their angle, as nothing was programmed."""
    scale = _frequency_scale(estimate)[1]
    if estimate.experiment.errors:
        angles, places = (
            estimate.angles,
            estimate.physical_qubits or range(estimate.experiment.qubits),
        )
        return [
            Row(
                entry.term,
                " ".join(str(places[qubit]) for qubit in sorted(support(entry.term))),
                _learned(entry.learned, entry.stderr, entry.size_stderr),
                with_error(1e3 * angles[entry.term][0], 1e3 * angles[entry.term][1], "+"),
                p_text(entry.p_value),
                _verdict(entry, estimate),
                _frequency(entry, scale),
            )
            for entry in ranked(estimate)
        ]
    return [
        Row(
            entry.term,
            f"{entry.programmed:z.4g}",
            _learned(entry.learned, entry.stderr, entry.size_stderr),
            with_error(entry.difference, entry.stderr, "+") if entry.size_stderr is None else "",
            p_text(entry.p_value),
            _verdict(entry, estimate),
            _frequency(entry, scale),
        )
        for entry in ranked(estimate)
    ]


def parameter_rows(estimate: Estimate) -> list[tuple[str, str, str, str]]:
    """Each named parameter's name, start, value and a remark."""
    rows = []
    for name, entry in estimate.parameters.items():
        strong = sorted(entry.correlations.items(), key=lambda pair: -abs(pair[1]))[:3]
        listed = ", ".join(
            f"{other} {share:+.2f}" for other, share in strong if abs(share) > _CORRELATED
        )
        remark = f"correlated with {listed}" * bool(listed and math.isfinite(entry.stderr))
        if name in estimate.unidentifiable:
            remark = _open(entry.size_stderr)
        rows.append(
            (
                name,
                f"{entry.start:z.4g}",
                _learned(entry.value, entry.stderr, entry.size_stderr),
                remark,
            )
        )
    return rows


def _learned(value: float, stderr: float, size_stderr: float | None) -> str:
    return (
        with_error(value, stderr)
        if size_stderr is None
        else f"±{with_error(abs(value), size_stderr)}"
    )


def _open(size_stderr: float | None) -> str:
    return "undetermined" if size_stderr is None else "sign undetermined"


def headline(estimate: Estimate) -> str:
    if estimate.verdict == "wrong":
        return "The model does not fit the data."
    approximate = f" The model is approximate, to {estimate.misfit or 0:.2g}."
    return _findings(estimate) + approximate * (estimate.verdict == "approximate")


def _findings(estimate: Estimate) -> str:
    if not estimate.converged:
        return "The fit did not converge."
    if not estimate.terms:
        return f"Reconstructed {counted(len(estimate.rates), 'decay rate')}."
    tested = [entry for entry in estimate.differences if entry.p_value is not None]
    terms = counted(len(estimate.terms), "term")
    if estimate.valid_until is not None:
        return f"Reconstructed {terms} up to t = {estimate.valid_until:.4g}."
    if not tested:
        return f"Reconstructed {terms}; none could be tested for a difference."
    differing = [entry.term for entry in ranked(estimate) if entry.significant]
    reference = "what was programmed" if estimate.experiment.hamiltonian else "zero"
    if estimate.experiment.errors or getattr(estimate.experiment, "intent", None) is not None:
        reference = "what was intended"
    if not differing:
        return f"No term differs significantly from {reference} ({len(tested)} tested)."
    names = ", ".join(differing[:8]) + (", …" if len(differing) > 8 else "")
    verb = "differs" if len(differing) == 1 else "differ"
    return f"{len(differing)} of {terms} {verb} from {reference}: {names}."


def goodness_text(estimate: Estimate) -> str:
    opening = f"Verdict: {estimate.verdict}. Method {estimate.method}"
    if estimate.p_value is None:
        return f"{opening}; no goodness of fit."
    quality = f"p = {p_text(estimate.p_value)}".replace("= <", "< ")
    test = f", from {estimate.test}" * bool(estimate.test)
    return f"{opening}; goodness of fit {quality}{test}."


def remarks(estimate: Estimate) -> list[str]:
    learned, unit = [], estimate.experiment.unit
    if estimate.time_offset:
        offset = with_error(*estimate.time_offset) + (f" {unit_text(unit)}" if unit else "")
        learned.append(f"The true times are the data's plus {offset}.")
    if unit and estimate.terms:
        pairs = any(term.count("Z") == term.count(" ") + 1 == 2 for term in estimate.terms)
        learned.append(
            f"Coefficients are in rad/{unit_text(unit)}, and f is coefficient/π: H = 2π·f·term/2, "
            "as for a Rabi frequency or a detuning."
            + " The conditional shift of a ZZ is 2·f."
            * pairs
        )
        if estimate.parameters:
            hertz = frequency_unit(1 / SECONDS[unit])[0]
            learned.append(
                f"Parameters that are times are in {unit_text(unit)}, and rates in {hertz}."
            )
    for name, rate in estimate.rates.items():
        ends = (with_error(rate.values[k], rate.stderr[k]) for k in (0, rate.values.argmax(), -1))
        learned.append("The rate {} starts at {}, peaks at {} and ends at {}.".format(name, *ends))
    if lost := estimate.infidelity:
        parts = f"{with_error(lost.coherent, lost.coherent_stderr)} coherent"
        if lost.incoherent is not None and lost.incoherent_stderr is not None:
            parts += f" and {with_error(lost.incoherent, lost.incoherent_stderr)} incoherent"
        learned.append(
            f"An angle is that of a gate, 2·coefficient·dt. The step's infidelity is {parts}."
        )
    for name in ("T1", "T2"):
        times = [_lifetime(entry) for entry in estimate.noise if entry.name == name]
        if 0 < len(times) <= _MOST_LIFETIMES:
            learned.append(f"{name} in this run: {', '.join(times)} µs.")
    return [*learned, *estimate.notes]


def _lifetime(entry: NoiseEstimate) -> str:
    """A rate within two errors of zero gives only a bound."""
    share = entry.stderr / entry.value
    if share > 0.5:
        least = entry.value / (1 + 2 * share)
        return f"over {least:.0f}" if least >= 10 else f"over {least:.2g}"
    return with_error(entry.value, entry.stderr)


def noise_table(estimate: Estimate) -> dict[str, dict[int, str]]:
    """For each kind of noise, its figure for each qubit."""
    table: dict[str, dict[int, str]] = {}
    for entry in estimate.noise:
        name = entry.name.replace("_", " ").replace("zz", "ZZ") + f", {entry.unit}" * bool(
            entry.unit
        )
        cell = (
            _lifetime(entry)
            if entry.name in ("T1", "T2")
            else with_error(entry.value, entry.stderr)
        )
        cell += "" if entry.partner is None else f" with {entry.partner}"
        row = table.setdefault(name, {})
        row[entry.qubit] = "; ".join(filter(None, [row.get(entry.qubit), cell]))
    return dict(sorted(table.items(), key=lambda item: not item[0].endswith(("µs", "kHz"))))


def aligned(rows: Sequence[Sequence[str]], sides: str) -> list[str]:
    """Rows as lines, each column to the left (<) or the right (>)."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(f"{cell:{sides[i]}{widths[i]}}" for i, cell in enumerate(row)).rstrip()
        for row in rows
    ]


def cost_lines(cost: Mapping[str, float]) -> list[str]:
    def shown(value: float) -> str:
        return f"{value:,.0f}" if isinstance(value, int) or value >= 100 else f"{value:.3g}"

    return ["Cost", *aligned([(f"  {name}", shown(value)) for name, value in cost.items()], "<>")]


def summary_text(estimate: Estimate) -> str:
    rows = [row.cells() for row in (table_header(estimate), *table_rows(estimate))]
    hidden = len(rows) - 1 - _MOST_ROWS
    lines = (
        aligned(rows[: _MOST_ROWS + 1], "<" + ">" * (len(rows[0]) - 2) + "<")
        if estimate.terms
        else []
    )
    lines += [f"… and {counted(hidden, 'term')} more"] * (hidden > 0)
    if named := parameter_rows(estimate):
        lines += ["", *aligned([("parameter", "start", "learned", ""), *named], "<>><")]
    closing = "Values are averages over the window, ± one standard error.", goodness_text(estimate)
    return "\n".join([headline(estimate), "", *lines, "", *closing, *remarks(estimate)])


def _verdict(entry: Difference, estimate: Estimate) -> str:
    if entry.term in estimate.unidentifiable:
        return _open(entry.size_stderr)
    if not entry.significant:
        return ""
    index = estimate.terms.index(entry.term)
    gap = estimate.values[index] - estimate.programmed[index]
    peak = int(abs(gap).argmax())
    verdict = "differs, if the model were right" if estimate.verdict == "wrong" else "differs"
    varies = (abs(gap - entry.difference) > 3 * estimate.stderr[index]).any()
    if varies and abs(gap[peak]) > abs(entry.difference):
        return f"{verdict}, most at t = {estimate.times[peak]:.3g} ({gap[peak]:+.2g})"
    return verdict
