"""A step's gates from OpenQASM 3.

Qiskit's importer would not do. It binds a defined gate's arguments in alphabetical order, reads
`id` as a rotation by 0, and knows neither `rzz` nor any function.
"""

import contextlib
import io
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import openqasm3
from openqasm3 import ast
from qiskit.circuit import Barrier, Delay

from qhl.errors import InputError, check_number, counted, located, shown, suggestion
from qhl.gates.qasm_gates import (
    BUILT_IN,
    Definition,
    check_count,
    controlled,
    inverted,
    raised,
    standard_where_equal,
)
from qhl.gates.qasm_values import (
    CONSTANTS,
    Duration,
    Qubits,
    integer_of,
    number_of,
    qubits_of,
    value_of,
    whole,
)
from qhl.gates.standard import Placed, in_standard_gates, moved, not_evolution

_NOT_EVOLUTION = {
    ast.QuantumMeasurementStatement: "measure",
    ast.QuantumReset: "reset",
    ast.BranchingStatement: "if",
    ast.SwitchStatement: "switch",
    ast.WhileLoop: "while",
    ast.ForInLoop: "for",
    ast.Box: "box",
}
_MAX_CONTROLS = 10


@dataclass(frozen=True)
class _Scope:
    """What a statement can name, and the number of qubits that it has."""

    names: dict[str, Any]
    gates: dict[str, Definition]
    qubits: int


def read_step(text: str, qubits: int, inputs: Mapping[str, float]) -> list[Placed]:
    """Standard gates, delays and barriers, in the order written."""
    names: dict[str, Any] = dict(CONSTANTS)
    declared = 0
    gates: dict[str, Definition] = {}
    found: list[Placed] = []
    statements = _parsed(text).statements
    if physical := _physical_qubits(text):
        names |= {f"${number}": Qubits((number,), False) for number in physical}
        declared = max(physical) + 1
        _check_qubits(declared, qubits)
    for statement in statements:
        with located(f"line {statement.span.start_line}"):
            scope = _Scope(names, gates, min(declared, qubits))
            match statement:
                case ast.Include(filename=name):
                    if name != "stdgates.inc":
                        raise InputError(f"cannot include {shown(name)}; copy its gates in")
                case ast.QubitDeclaration(size=size):
                    if physical:
                        raise InputError("declares qubits, but also names physical ones with $")
                    count = 1 if size is None else integer_of(size, names)
                    if not 0 <= count <= qubits - declared:
                        _check_qubits(declared + count, qubits)
                    numbers = tuple(range(declared, declared + count))
                    _declare(names, statement.qubit, Qubits(numbers, size is not None))
                    declared += len(numbers)
                case ast.QuantumGateDefinition():
                    _declare(gates, statement.name, _defined(statement, scope))
                case ast.IODeclaration(io_identifier=ast.IOKeyword.input, identifier=identifier):
                    check_input(identifier.name, inputs)
                    _declare(names, identifier, _typed(inputs[identifier.name], statement.type))
                case ast.ConstantDeclaration():
                    value = value_of(statement.init_expression, names)
                    _declare(names, statement.identifier, _typed(value, statement.type))
                case ast.AliasStatement():
                    _declare(names, statement.target, qubits_of(statement.value, names))
                case ast.ClassicalDeclaration(type=ast.BitType(), init_expression=None):
                    pass
                case ast.ClassicalDeclaration(init_expression=ast.QuantumMeasurement()):
                    raise not_evolution("measure")
                case ast.ClassicalDeclaration():
                    raise InputError("declares a variable; declare it const")
                case _:
                    found += _applied(statement, scope)
                    check_count(len(found))
    _check_qubits(declared, qubits)
    return list(in_standard_gates(found))


def check_input(name: str, inputs: Mapping[str, float]) -> None:
    if name not in inputs:
        raise InputError(f"its input {shown(name)} is not one of {', '.join(inputs)}")


def _check_qubits(declared: int, qubits: int) -> None:
    if declared != qubits:
        raise InputError(f"has {counted(declared, 'qubit')}, not {qubits}")


@lru_cache(maxsize=256)
def _parsed(text: str) -> Any:
    try:
        with contextlib.redirect_stderr(io.StringIO()):  # the parser prints where it failed
            return openqasm3.parse(text)
    except Exception as error:  # its failures share no base class
        reasons = getattr(error.__cause__, "args", ())
        token = getattr(reasons[0], "offendingToken", None) if reasons else None
        cause = f"line {token.line}, near {shown(token.text)}" if token else shown(str(error))
        raise InputError(f"is not OpenQASM 3: {cause}") from None


@lru_cache(maxsize=256)
def _physical_qubits(text: str) -> frozenset[int]:
    code = re.sub(r"//[^\n]*|/\*.*?\*/", "", text, flags=re.DOTALL)
    return frozenset(int(number) for number in re.findall(r"\$(\d+)", code))


def _declare(known: dict[str, Any], identifier: ast.Identifier, value: Any) -> None:
    if identifier.name in known:
        raise InputError(f"{shown(identifier.name)} is declared twice")
    known[identifier.name] = value


def _typed(value: Any, kind: ast.ClassicalType) -> Any:
    match value, kind:
        case int() | float(), ast.FloatType() | ast.AngleType():
            return check_number(value, "the value")
        case int() | float(), ast.IntType() | ast.UintType():
            return whole(check_number(value, "the value"))
        case Duration(), ast.DurationType():
            return value
    raise InputError("must declare a float, angle, int or duration, with a value of that type")


def _defined(node: ast.QuantumGateDefinition, outer: _Scope) -> Definition:
    # Copies, so that a gate sees only what stands above it, and can never call itself.
    visible = {name: v for name, v in outer.names.items() if not isinstance(v, Qubits)}
    gates, count = dict(outer.gates), len(node.qubits)

    def body(*angles: float) -> list[Placed]:
        own: dict[str, Any] = {}
        values = [*angles, *(Qubits((number,), False) for number in range(count))]
        for identifier, value in zip([*node.arguments, *node.qubits], values, strict=True):
            _declare(own, identifier, value)
        scope, found = _Scope(visible | own, gates, count), []
        with located(f"in gate {node.name.name}"):
            for statement in node.body:
                found += _applied(statement, scope)
                check_count(len(found))
        return found

    # Remembered, since nested definitions call each other exponentially often.
    remembered = lru_cache(maxsize=64)(body)
    return standard_where_equal(node.name.name, Definition(len(node.arguments), count, remembered))


def _applied(node: Any, scope: _Scope) -> list[Placed]:
    match node:
        case ast.QuantumGate(duration=None, name=ast.Identifier(name=name)):
            definition = scope.gates.get(name) or BUILT_IN.get(name)
            if definition is None:
                hint = suggestion(name, [*scope.gates, *BUILT_IN])
                raise InputError(f"the gate {shown(name)} is not defined; {hint}")
            return _called(name, definition, node.arguments, node, scope)
        case ast.QuantumPhase():
            return _called("gphase", BUILT_IN["global_phase"], [node.argument], node, scope)
        case ast.QuantumBarrier():
            qubits = _listed(node, scope)
            return [(Barrier(len(qubits)), qubits)]
        case ast.DelayInstruction():
            time = value_of(node.duration, scope.names)
            if not isinstance(time, Duration):
                raise InputError("a delay needs a unit, as in 100ns or 160dt")
            length = check_number(time.length, "the delay", minimum=0)
            delay = Delay(whole(length) if time.unit == "dt" else length, time.unit)
            return [(delay, [qubit]) for qubit in _listed(node, scope)]
    if type(node) in _NOT_EVOLUTION:
        raise not_evolution(_NOT_EVOLUTION[type(node)])
    raise InputError(f"qhl cannot run this statement ({type(node).__name__})")


def _listed(node: Any, scope: _Scope) -> list[int]:
    named = [q for entry in node.qubits for q in qubits_of(entry, scope.names).numbers]
    return list(dict.fromkeys(named) if node.qubits else range(scope.qubits))


def _called(
    name: str, definition: Definition, arguments: list[Any], node: Any, scope: _Scope
) -> list[Placed]:
    if len(arguments) != definition.angles:
        raise InputError(
            f"{name} takes {counted(definition.angles, 'angle')}, not {len(arguments)}"
        )
    gates = definition.body(*(float(number_of(entry, scope.names)) for entry in arguments))
    count = definition.qubits
    for modifier in reversed(node.modifiers):
        kind, argument = modifier.modifier.name, modifier.argument
        if kind == "inv":
            gates = inverted(gates)
        elif kind == "pow":
            gates = raised(gates, count, number_of(argument, scope.names))
        else:
            controls = 1 if argument is None else integer_of(argument, scope.names)
            if not 1 <= controls <= _MAX_CONTROLS - (count - definition.qubits):
                raise InputError(f"{name} can have from 1 to {_MAX_CONTROLS} controls")
            for _ in range(controls):
                gates, count = controlled(gates, count, on_zero=kind == "negctrl"), count + 1
    operands = [qubits_of(entry, scope.names) for entry in node.qubits]
    # A global phase may name qubits that it does nothing to.
    if len(operands) < count or (len(operands) > count and definition.qubits):
        raise InputError(f"{name} acts on {counted(count, 'qubit')}, not {len(operands)}")
    return [gate for qubits in _broadcast(operands) for gate in moved(gates, qubits)]


def _broadcast(operands: list[Qubits]) -> Iterator[list[int]]:
    sizes = {len(operand.numbers) for operand in operands if operand.is_register}
    if len(sizes) > 1:
        raise InputError("its registers differ in size")
    for index in range(max(sizes, default=1)):
        qubits = [operand.numbers[index if operand.is_register else 0] for operand in operands]
        if len(set(qubits)) < len(qubits):
            raise InputError("names the same qubit twice")
        yield qubits
