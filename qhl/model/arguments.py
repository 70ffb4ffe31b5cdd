"""The arguments of an `Experiment`, each checked and put into the form that it keeps."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qhl.errors import (
    InputError,
    check_choice,
    check_list,
    check_number,
    counted,
    located,
    shown,
    suggestion,
)
from qhl.model.coefficients import with_unit
from qhl.model.expression import RESERVED_NAMES, unknown_name
from qhl.model.hamiltonian import (
    FrozenHamiltonian,
    as_hamiltonian,
    as_terms,
    with_settings,
    with_values,
)
from qhl.model.noise import RATES
from qhl.model.options import ProbeDesign
from qhl.model.parameters import Parameter, parameter_name
from qhl.model.probes import parse_probe
from qhl.model.terms import is_term


def check_names(hamiltonian: Mapping[str, Any], known: Sequence[str]) -> None:
    for term, value in hamiltonian.items():
        for name in (n for n in getattr(value, "mentions", ()) if n not in known):
            raise InputError(f"{term!r}: {unknown_name(name, value.text, known)}")


def checked_settings(
    source: Any, parameters: Mapping[str, Parameter], unit: str | None
) -> dict[str, float]:
    if not isinstance(source, Mapping | None):
        raise InputError(f"settings: must map names to numbers, not be {shown(source)}")
    numbers = {}
    for given, value in (source or {}).items():
        if (name := parameter_name(given)) in parameters or name in RESERVED_NAMES - {"end"}:
            raise InputError(f"settings: {shown(given)} already has a meaning; choose another name")
        numbers[name] = check_number(with_unit(value, f"settings.{name}", unit), f"settings.{name}")
    return numbers


def checked_planted(
    source: Any, parameters: Mapping[str, Parameter], qubits: int, unit: str | None
) -> dict[str, Any]:
    if not (parameters and isinstance(source, Mapping)):
        return with_values(as_hamiltonian(source, qubits), {})
    terms, values = {}, {}
    for key, value in source.items():
        name = parameter_name(key)
        if name in parameters:
            values[name] = check_number(with_unit(value, name, unit), name)
        elif name.isidentifier() and not is_term(name):
            hint = suggestion(name, parameters)
            raise InputError(f"{shown(key)} is neither a term nor a parameter; {hint}")
        else:
            terms[key] = value
    starts = {name: parameter.start for name, parameter in parameters.items()}
    return with_values(as_hamiltonian(terms, qubits), starts | values) | values


def checked_rates(source: Any, qubits: int) -> tuple[str, ...]:
    """Each as "relaxation" or "relaxation 0"."""
    place, rates = "learn.rates", []
    with located(place):
        listed = check_list(() if source is None else source, "decay rates")
    for text in listed:
        name, *numbers = str(text).split() or [""]
        rate = check_choice(name, RATES, place)
        if len(numbers) > 1 or not all(n.isdecimal() and int(n[:9]) < qubits for n in numbers):
            raise InputError(
                f"{place}: {shown(text)} must name one qubit from 0 to {qubits - 1}, or none"
            )
        rates.append(" ".join([rate, *(str(int(number[:9])) for number in numbers)]))
    return tuple(dict.fromkeys(rates))


def checked_unknowns(
    learn: Any, constant: Any, qubits: int
) -> tuple[tuple[str, ...] | None, tuple[str, ...]]:
    with located("learn.terms"):
        varying = None if learn is None else as_terms(learn, qubits)
    with located("learn.constant"):
        fixed = as_terms(() if constant is None else constant, qubits)
    for term in set(varying or ()) & set(fixed):
        raise InputError(f"learn: {term!r} is in both terms and constant; keep it in one")
    return varying, fixed


def checked_gamma(
    gamma: Any, qubits: int, mode: str, unit: str | None
) -> float | tuple[float, ...] | None:
    place = "measurement.gamma"
    if gamma is None:
        if mode == "weak":
            raise InputError(f'{place}: is missing; give the rate, or set mode = "projective"')
        return None
    if isinstance(gamma, str) or not np.iterable(gamma):
        return check_number(with_unit(gamma, place, unit), place, minimum=0)
    with located(place):
        listed = check_list(gamma, "one rate for each qubit")
    if len(listed) != qubits:
        raise InputError(f"{place}: has {counted(len(listed), 'rate')}, but qubits = {qubits}")
    return tuple(check_number(with_unit(rate, place, unit), place, minimum=0) for rate in listed)


def checked_step(step: Any) -> Any:
    if step is None or callable(step):
        return step
    several = isinstance(step, list | tuple)
    for entry in step if several else [step]:
        # The header is how a stored experiment tells the text from a file's name.
        if not ("OPENQASM" in entry if isinstance(entry, str) else hasattr(entry, "num_qubits")):
            raise InputError(
                "time.step: must be a QuantumCircuit, or OpenQASM 3 text with its OPENQASM line, "
                f"not {shown(entry)}; in Python, read a file with Path.read_text"
            )
    return tuple(step) if several else step


def checked_intent(
    intent: Any, is_model: bool, step: Any, qubits: int, numbers: Mapping[str, float]
) -> Any:
    if intent is None:
        return None
    with located("intent"):
        if step is not None and not is_model:
            raise InputError("beside a step, [hamiltonian] already says what is intended")
        if is_model:
            return checked_step(intent)
        terms = with_settings(with_values(as_hamiltonian(intent, qubits), {}), numbers)
        check_names(terms, list(numbers))
        return FrozenHamiltonian(terms)


def checked_bases(bases: Any) -> tuple[str, ...]:
    place = "measurement.bases"
    with located(place):
        listed = check_list(("Z",) if bases is None else bases, "bases")
    names = tuple(check_choice(basis, ("x", "y", "z"), place).upper() for basis in listed)
    if not names or len(set(names)) < len(names):
        raise InputError(f"{place}: must name X, Y or Z at least once, and none twice")
    return names


def checked_probes(probes: Any, qubits: int) -> tuple[str, ...] | ProbeDesign:
    if probes is None or isinstance(probes, ProbeDesign):
        return probes or ProbeDesign()
    with located("probes.states"):
        listed = check_list(probes, "probes (or in Python a ProbeDesign)")
        states = tuple(parse_probe(probe, qubits) for probe in listed)
        if not states:
            raise InputError("is empty; list at least one probe")
    return states


def checked_backend(backend: object) -> str:
    name = backend.strip().lower() if isinstance(backend, str) else ""
    if name.startswith(("fake_", "ibm_")):
        return name
    return check_choice(backend, ("aer", "model", "fake_<device>", "ibm_<device>"), "run.backend")
