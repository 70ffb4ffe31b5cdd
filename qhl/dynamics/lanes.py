"""A vector of 16 single-precision numbers for compiled code, one lane per shot.

Loops over a few shots are too short for the compiler to vectorise well. This type says it outright,
and LLVM splits it to fit whatever registers the processor has.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as typed_intrinsic
from numba.extending import lower_builtin, models, register_model, type_callable

# Callers do not pass an intrinsic's first argument, which its type hints do not know.
intrinsic: Any = typed_intrinsic

LANES = 16
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _row_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(array.data, _VECTOR.as_pointer()), [row])


def _is_block(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _as_vector(context: Any, builder: Any, numba_type: Any, value: Any) -> Any:
    if numba_type == _lanes:
        return value
    number = context.cast(builder, value, numba_type, types.float32)
    first = builder.insert_element(ir.Constant(_VECTOR, None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(
        first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
    )


@intrinsic
def load(typing: Any, array: Any, row: Any) -> Any:
    """Row `row` of a contiguous float32 array whose last axis has LANES entries."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _row_pointer(context, builder, signature, arguments)
        return builder.load(pointer, align=4, typ=_VECTOR)

    return (_lanes(array, row), generate) if _is_block(array) else None


@intrinsic
def store(typing: Any, array: Any, row: Any, value: Any) -> Any:
    """The inverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = _as_vector(context, builder, signature.args[2], arguments[2])
        builder.store(vector, _row_pointer(context, builder, signature, arguments), align=4)

    return (types.void(array, row, value), generate) if _is_block(array) else None


def _generator(instruction: str) -> Any:
    """An LLVM instruction or math function on lanes, which also takes plain numbers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = [
            _as_vector(context, builder, *pair)
            for pair in zip(signature.args, arguments, strict=True)
        ]
        if instruction.startswith("f"):
            return getattr(builder, instruction)(*vectors, flags=["contract"])
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(vectors))
        name = f"llvm.{instruction}.v{LANES}f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), vectors)

    return generate


def _lanewise(instruction: str) -> Any:
    generate = _generator(instruction)
    if instruction == "sqrt":
        return intrinsic(lambda typing, value: (_lanes(value), generate))
    return intrinsic(lambda typing, left, right: (_lanes(left, right), generate))


def _define(symbol: Any, instruction: str) -> None:
    """Lowered directly, since an overload would be compiled for each pair of types."""

    @type_callable(symbol)
    def typed(context: Any) -> Any:
        return lambda left, right: _lanes if _lanes in (left, right) else None

    for pair in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(symbol, *pair)(_generator(instruction))


@intrinsic
def broadcast(typing: Any, number: Any) -> Any:
    """The same number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _as_vector(context, builder, signature.args[0], arguments[0])

    return _lanes(number), generate


sqrt, copysign, maximum = (_lanewise(name) for name in ("sqrt", "copysign", "maxnum"))
_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
