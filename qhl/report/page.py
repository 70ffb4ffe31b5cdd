"""report.html: one file that needs no network and runs no script."""

import base64
from collections.abc import Mapping
from functools import cache
from typing import Any

import jinja2

from qhl.estimate.estimate import Estimate
from qhl.estimate.settings import SIGNIFICANCE
from qhl.model.chip_map import spell_qubits
from qhl.report import chip_map, differences, graph, plots, survey, text

_PANELS_PER_FIGURE = 8
_ROWS_AT_FIRST = 20


@cache
def _templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("qhl.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def answer_html(estimate: Estimate) -> str:
    """The headline, warnings and table, as a notebook shows them."""
    if estimate.chip:
        return _templates().get_template("survey.html").render(_survey(estimate))
    return _templates().get_template("answer.html").render(_answer(estimate))


def report_html(estimate: Estimate, provenance: Mapping[str, str], experiment_text: str) -> str:
    if estimate.chip:
        patches = [
            (spell_qubits(p.physical_qubits), "\n".join([text.summary_text(p), *p.warnings]))
            for p in estimate.patches
        ]
        given = {"patches": patches, "provenance": provenance, "experiment_text": experiment_text}
        return _templates().get_template("report.html").render(_survey(estimate) | given)
    steady, setup = differences.steady_terms(estimate), estimate.experiment
    terms = [entry.term for entry in text.ranked(estimate) if entry.term not in steady]
    gaps, label = differences.estimate_gaps(estimate, steady), differences.gap_label(estimate)
    # Where nothing was programmed, a function is its own difference.
    bands = differences.function_figure if setup.hamiltonian else plots.coefficient_figure
    has_data = len(estimate.records) > 0
    groups = [
        terms[at : at + _PANELS_PER_FIGURE] for at in range(0, len(terms), _PANELS_PER_FIGURE)
    ]
    return (
        _templates()
        .get_template("report.html")
        .render(
            _answer(estimate),
            constants=len(gaps) > 1
            and _image(differences.gap_figure(gaps, (), estimate.times, label)),
            bands=[(", ".join(group), _image(bands(estimate, group))) for group in groups],
            records=has_data and _image(plots.record_figure(estimate, most=6)),
            residuals=has_data and _image(plots.residual_figure(estimate)),
            graph=setup.qubits > 1 and _image(graph.graph_figure(estimate)),
            rates=estimate.rates and _image(plots.rate_figure(estimate)),
            noise=text.noise_table(estimate),
            provenance=provenance,
            experiment_text=experiment_text,
        )
    )


def _answer(estimate: Estimate) -> dict[str, Any]:
    rows = text.table_rows(estimate)
    return {
        "estimate": estimate,
        "header": text.table_header(estimate).cells(),
        "headline": text.headline(estimate),
        "goodness": text.goodness_text(estimate),
        "remarks": text.remarks(estimate),
        "parameters": text.parameter_rows(estimate),
        "rows": rows[:_ROWS_AT_FIRST],
        "more_rows": rows[_ROWS_AT_FIRST:],
        "significance": SIGNIFICANCE,
    }


def _survey(estimate: Estimate) -> dict[str, Any]:
    header, *rows = survey.survey_rows(estimate)
    return {
        "estimate": estimate,
        "headline": survey.survey_headline(estimate),
        "map": _image(chip_map.survey_figure(estimate)),
        "header": header,
        "rows": rows[:_ROWS_AT_FIRST],
        "more_rows": rows[_ROWS_AT_FIRST:],
        "remarks": survey.survey_notes(estimate),
    }


def _image(figure: plots.ShownFigure) -> str:
    return "data:image/png;base64," + base64.b64encode(figure._repr_png_(dpi=110)).decode()
