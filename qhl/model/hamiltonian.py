"""A Hamiltonian H(t) = Σ μ_m(t) W_m maps terms to coefficients, in Trotter order."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from qhl.errors import InputError, check_list, located, shown
from qhl.model.arrays import Floats
from qhl.model.coefficients import Coefficient, as_coefficient, coefficient_edges, evaluate
from qhl.model.expression import Expression
from qhl.model.terms import parse_term, spell_term

Hamiltonian = Mapping[str, Coefficient]

# Times closer than this share of the window are one.
INSTANT = 1e-9
# Enough to average a smooth pulse that lasts a thousandth of the window.
_PIECES = 1024


class FrozenHamiltonian(dict[str, Any]):
    """An Experiment's mappings. Unlike a mapping proxy, it can be hashed and sent to a worker."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self),)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("an Experiment never changes; make another with dataclasses.replace")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse


def as_hamiltonian(source: Any, qubits: int | None = None) -> dict[str, Coefficient]:
    """Check and normalise a mapping from terms to coefficients, or a Qiskit SparsePauliOp."""
    if source is None:
        return {}
    if _is_pauli_operator(source):
        source = _operator_terms(source)
    if not isinstance(source, Mapping):
        raise InputError(f"must map terms to coefficients, not be {shown(source)}")
    hamiltonian = {}
    for term, value in zip(as_terms(list(source), qubits), source.values(), strict=True):
        with located(repr(term)):
            hamiltonian[term] = as_coefficient(value)
    return hamiltonian


def as_terms(source: Any, qubits: int | None = None) -> tuple[str, ...]:
    """Canonical terms from a list of them, or from the keys of a Hamiltonian."""
    if _is_pauli_operator(source):
        source = _operator_terms(source)
    terms: dict[str, object] = {}
    for text in source if isinstance(source, Mapping) else check_list(source, "terms"):
        term = parse_term(text, qubits)
        if term in terms:
            raise InputError(f"{shown(text)} repeats the term {shown(terms[term])}")
        terms[term] = text
    return tuple(terms)


def coefficient_table(hamiltonian: Hamiltonian, terms: Sequence[str], times: Floats) -> Floats:
    """μ of shape (term, time), with 0 for a term that the Hamiltonian lacks."""
    table = np.zeros((len(terms), len(times)))
    for row, term in enumerate(terms):
        with located(repr(term)):
            table[row] = evaluate(hamiltonian.get(term, 0.0), times)
    return table


def with_values(hamiltonian: Hamiltonian, values: Mapping[str, float]) -> dict[str, Coefficient]:
    """With these values for the parameters that its expressions name."""
    bound = dict(hamiltonian)
    for term, coefficient in hamiltonian.items():
        if isinstance(coefficient, Expression):
            with located(repr(term)):
                bound[term] = coefficient.bound(values)
    return bound


def with_settings(
    hamiltonian: Hamiltonian, settings: Mapping[str, float]
) -> dict[str, Coefficient]:
    """With these values for the units and the swept settings that its expressions name."""
    return {
        term: value.set_to(settings) if isinstance(value, Expression) else value
        for term, value in hamiltonian.items()
    }


def hamiltonian_edges(parts: Iterable[Hamiltonian], end: float) -> Floats:
    """The times up to `end` at which any coefficient is known to jump or kink."""
    found = [coefficient_edges(value, end) for part in parts for value in part.values()]
    return np.unique(np.concatenate([np.zeros(0), *found]))


def window_quadrature(parts: Iterable[Hamiltonian], end: float) -> tuple[Floats, Floats]:
    """Times and weights that average these coefficients from 0 to `end`: Gauss's rule on pieces
    that straddle no edge. The edges come last, with weight 0."""
    edges = hamiltonian_edges(parts, end)
    cuts = np.union1d(np.linspace(0, end, _PIECES + 1), edges)
    places, weights = np.polynomial.legendre.leggauss(3)
    halves = np.diff(cuts)[:, None] / 2
    marks = edges[np.diff(edges, prepend=-np.inf) > INSTANT * end]
    times = np.append(cuts[:-1, None] + halves * (1 + places), marks)
    return times, np.append(halves * weights / end, 0 * marks)


def _is_pauli_operator(source: object) -> bool:
    # Recognised by its method, because the engine imports no Qiskit.
    return hasattr(source, "to_sparse_list")


def _operator_terms(operator: Any) -> dict[str, Any]:
    terms: dict[str, Any] = {}
    for axes, qubits, value in operator.to_sparse_list():
        if axes:  # the identity is a global phase
            term = spell_term(zip(qubits, axes, strict=True))
            terms[term] = terms.get(term, 0) + value
    return terms
