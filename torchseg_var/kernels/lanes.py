"""Explicit vectors for kernels: sixteen pixels that are loaded, computed and stored as one.

A loop that the compiler vectorises by itself pays for overlap checks and a scalar remainder on
every row, which is most of the time on short rows. Vectors of floats support `+ - * /`, `least`,
`most` and comparisons, also with numbers; those of integers support `|`. LLVM maps them to whatever
registers the processor has.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 16
SHORT_TABLE = 4 * LANES  # the length of table that `gather` is fastest on
_FAST = ("contract", "nsz", "nnan")
_INDEX = ir.IntType(32)
_BYTES = {"i8": 1, "i16": 2, "i32": 4, "i64": 8, "f32": 4, "f64": 8}  # by LLVM's name of a type
intrinsic: Callable[..., Callable[..., Any]] = extending.intrinsic  # hides the typing context


class Vector(types.Type):
    """The Numba type of `LANES` numbers."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


@intrinsic
def pointer(_: Any, array: Any) -> Any:
    """A C-ordered array without its shape. It serves here as well, and is quicker to compile."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.data_model_manager[array].get(builder, args[0], "data")

    return types.CPointer(array.dtype)(array), emit


@intrinsic
def load(_: Any, array: Any, start: Any, count: Any) -> Any:
    """Up to `LANES` values from flat index `start` of a C-ordered array; zero after `count`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        first = _address(context, builder, signature, args)
        result = cgutils.alloca_once(builder, kind)
        for count in _cases(context, builder, args[2]):
            builder.store(_load(builder, kind, first, count), result)
        return builder.load(result)

    return Vector(array.dtype)(array, types.intp, types.intp), emit


@intrinsic
def store(_: Any, array: Any, start: Any, count: Any, vector: Any) -> Any:
    """Write the first `count` values of a vector from flat index `start` on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = _address(context, builder, signature, args)
        for count in _cases(context, builder, args[2]):
            operands = [args[3], *_access(builder, args[3].type, first, count)]
            _call(builder, "masked.store", args[3].type, ir.VoidType(), operands, ".p0")
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, vector), emit


@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """The value at a flat index, which is not negative."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args))

    return array.dtype(array, types.intp), emit


@intrinsic
def put(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write one value at a flat index, which is not negative."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args))
        return context.get_dummy_value()

    return types.none(array, types.intp, array.dtype), emit


@intrinsic
def gather(_: Any, array: Any, start: Any, count: Any, indices: Any) -> Any:
    """The values at 32-bit `indices` in the table of `count` values from flat index `start` on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = _address(context, builder, signature, args)
        kind = context.get_value_type(signature.return_type)
        if array.dtype != types.float32 or not _has_avx512(context):
            return _gather_singly(builder, kind, first, args[3])
        result = cgutils.alloca_once(builder, kind)
        fits = builder.icmp_signed("==", args[2], args[2].type(SHORT_TABLE))
        with builder.if_else(fits, likely=True) as (short, long):
            with short:
                builder.store(_gather_in_registers(builder, kind, first, args[3]), result)
            with long:
                builder.store(_gather_singly(builder, kind, first, args[3]), result)
        return builder.load(result)

    return Vector(array.dtype)(array, types.intp, types.intp, indices), emit


@intrinsic
def scatter_pairs(_: Any, array: Any, start: Any, indices: Any, first: Any, second: Any) -> Any:
    """Add two floats from each lane to the vector of `array` that its 32-bit index names.

    Lanes take turns among that vector's pairs of places, so that equal indices seldom queue.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        origin, pair = _address(context, builder, signature, args), ir.VectorType(_INDEX, 2)
        alignment = _BYTES[args[3].type.element.intrinsic_name]
        for lane in range(LANES):
            values = builder.shuffle_vector(args[3], args[4], pair([lane, LANES + lane]))
            index = builder.mul(builder.extract_element(args[2], _INDEX(lane)), _INDEX(LANES))
            place = builder.gep(builder.gep(origin, [index]), [_INDEX(2 * lane % LANES)])
            place = builder.bitcast(place, values.type.as_pointer())
            before = builder.load(place, align=alignment)
            builder.store(builder.fadd(before, values), place, align=alignment)
        return context.get_dummy_value()

    return types.none(array, types.intp, indices, first, second), emit


@intrinsic
def convert(_: Any, vector: Any, array: Any) -> Any:
    """Signed integers as the floats of an array, or floats as its integers, rounded to zero."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        cast = builder.sitofp if isinstance(array.dtype, types.Float) else builder.fptosi
        return cast(args[0], context.get_value_type(signature.return_type))

    return Vector(array.dtype)(vector, array), emit


@intrinsic
def truncate(_: Any, vector: Any) -> Any:
    """Floats as 32-bit indices, rounded to zero."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fptosi(args[0], ir.VectorType(_INDEX, LANES))

    return Vector(types.int32)(vector), emit


@intrinsic
def preceding(_: Any, earlier: Any, vector: Any) -> Any:
    """The values one lane to the left. The first is the last of the `earlier` vector."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = ir.VectorType(_INDEX, LANES)(list(range(LANES - 1, 2 * LANES - 1)))
        return builder.shuffle_vector(*args, lanes)

    return vector(earlier, vector), emit


@intrinsic
def sqrt(_: Any, vector: Any) -> Any:
    """The square root of each value."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "sqrt", args[0].type, args[0].type, args)

    return vector(vector), emit


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the values."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = args[0].type
        operands = [ir.Constant(kind.element, 0), args[0]]
        return _call(builder, "vector.reduce.fadd", kind, kind.element, operands, "", ("reassoc",))

    return vector.dtype(vector), emit


@intrinsic
def any_set(_: Any, vector: Any) -> Any:
    """Whether any bit of any value is set."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = ir.IntType(LANES * vector.dtype.bitwidth)
        return builder.icmp_unsigned("!=", builder.bitcast(args[0], bits), bits(0))

    return types.boolean(vector), emit


def _counter(comparison: str) -> Callable[..., Any]:
    @intrinsic
    def tally(_: Any, vector: Any, other: Any, count: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            others = _spread(context, builder, args[1], other, vector)
            holds = builder.icmp_signed(comparison, args[0], others)
            bits = builder.and_(holds, _first_lanes(builder, args[2]))
            return builder.ctpop(
                builder.zext(builder.bitcast(bits, ir.IntType(LANES)), args[2].type)
            )

        return types.intp(vector, other, types.intp), emit

    return tally


# Given `(vector, other, count)`: how many of the first `count` integers are equal to, or below,
# those of another vector or a number.
count_equal, count_below = _counter("=="), _counter("<")


@intrinsic
def ones(_: Any, array: Any, count: Any) -> Any:
    """Floats like those of an array: 1 in the first `count` lanes, and 0 in the others."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        return builder.uitofp(_first_lanes(builder, args[1]), kind)

    return Vector(array.dtype)(array, types.intp), emit


def least(a: Any, b: Any) -> Any:
    """The smaller value in each lane, or the smaller of two integers."""


def most(a: Any, b: Any) -> Any:
    """The larger value in each lane, or the larger of two integers."""


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """The pointer to the flat index, the second argument, in the array, the first."""
    kind, data = signature.args[0], args[0]
    if isinstance(kind, types.Array):
        data = context.data_model_manager[kind].get(builder, data, "data")
    return builder.gep(data, [args[1]])


def _has_avx512(context: Any) -> bool:
    return "+avx512f" in context.codegen().magic_tuple()[2]


def _cases(context: Any, builder: Any, count: Any) -> Iterator[Any]:
    """The counts to emit an access for. Where masks are slow, a whole vector has a branch."""
    if _has_avx512(context):
        yield count
        return
    whole = count.type(LANES)
    with builder.if_else(builder.icmp_signed(">=", count, whole), likely=True) as (full, partial):
        with full:
            yield whole
        with partial:
            yield count


def _first_lanes(builder: Any, count: Any) -> Any:
    lanes = ir.Constant(ir.VectorType(_INDEX, LANES), list(range(LANES)))
    fewer = _pick("<")(builder, count, count.type(LANES))  # A count may not fit into 32 bits.
    return builder.icmp_signed("<", lanes, _splat(builder, builder.trunc(fewer, _INDEX)))


def _access(builder: Any, kind: Any, first: Any, count: Any) -> list[Any]:
    """The pointer, alignment and lane mask of a load or store."""
    typed = builder.bitcast(first, kind.as_pointer())  # LLVM before 17 has typed pointers
    return [typed, _INDEX(_BYTES[kind.element.intrinsic_name]), _first_lanes(builder, count)]


def _load(builder: Any, kind: Any, first: Any, count: Any) -> Any:
    operands = [*_access(builder, kind, first, count), ir.Constant(kind, None)]
    return _call(builder, "masked.load", kind, kind, operands, ".p0")


def _gather_singly(builder: Any, kind: Any, first: Any, indices: Any) -> Any:
    vector = ir.Constant(kind, None)
    for lane in map(_INDEX, range(LANES)):
        value = builder.load(builder.gep(first, [builder.extract_element(indices, lane)]))
        vector = builder.insert_element(vector, value, lane)
    return vector


def _gather_in_registers(builder: Any, kind: Any, first: Any, indices: Any) -> Any:
    """AVX-512 picks from two vectors in one instruction, by the five lowest bits of an index."""
    a, b, c, d = (
        _load(builder, kind, builder.gep(first, [_INDEX(at)]), _INDEX(LANES))
        for at in range(0, SHORT_TABLE, LANES)
    )
    signature = ir.FunctionType(kind, [kind, indices.type, kind])
    name = "llvm.x86.avx512.vpermi2var.ps.512"
    pick = cgutils.get_or_insert_function(builder.module, signature, name)
    low = builder.icmp_signed("<", indices, _splat(builder, _INDEX(2 * LANES)))
    return builder.select(low, *(builder.call(pick, [x, indices, y]) for x, y in ((a, b), (c, d))))


def _splat(builder: Any, value: Any) -> Any:
    zeros = ir.Constant(ir.VectorType(value.type, LANES), None)
    first = builder.insert_element(zeros, value, _INDEX(0))
    return builder.shuffle_vector(first, zeros, ir.Constant(ir.VectorType(_INDEX, LANES), None))


def _spread(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    """A vector as it is, or a number of this `kind` in every lane."""
    if kind == vector:
        return value
    return _splat(builder, context.cast(builder, value, kind, vector.dtype))


def _call(
    builder: Any,
    name: str,
    kind: Any,
    result: Any,
    operands: Any,
    suffix: str = "",
    fastmath: tuple[str, ...] = (),
) -> Any:
    signature = ir.FunctionType(result, [operand.type for operand in operands])
    name = f"llvm.{name}.v{LANES}{kind.element.intrinsic_name}{suffix}"
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(function, operands, fastmath=fastmath)


def _define(function: Callable[..., Any], instruction: Callable[..., Any]) -> None:
    """Make a binary function work on two vectors, or on a vector and a number."""

    @type_callable(function)
    def choose(_: Any) -> Any:
        def result(a: Any, b: Any) -> Any:
            return a if isinstance(a, Vector) else b if isinstance(b, Vector) else None

        return result

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs, vector = zip(args, signature.args, strict=True), signature.return_type
        return instruction(builder, *(_spread(context, builder, *pair, vector) for pair in pairs))

    for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(function, *kinds)(emit)


def _define_for_integers(function: Callable[..., Any], instruction: Callable[..., Any]) -> None:
    """Make it work on two integers too. Numba's own `min` and `max` take longer to compile."""

    @type_callable(function)
    def choose(_: Any) -> Any:
        def result(a: Any, b: Any) -> Any:
            integers = isinstance(a, types.Integer) and isinstance(b, types.Integer)
            return types.intp if integers else None

        return result

    @lower_builtin(function, types.Integer, types.Integer)
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        return instruction(builder, *(context.cast(builder, *pair, types.intp) for pair in pairs))


def _pick(comparison: str) -> Callable[..., Any]:
    def pick(builder: Any, a: Any, b: Any) -> Any:
        compare = builder.icmp_signed if isinstance(a.type, ir.IntType) else builder.fcmp_ordered
        return builder.select(compare(comparison, a, b), a, b)

    return pick


def _compare(comparison: str) -> Callable[..., Any]:
    """A comparison gives 1 or 0 in each lane."""
    return lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(comparison, a, b), a.type)


for _plus in (operator.add, operator.iadd):
    _define(_plus, lambda builder, a, b: builder.fadd(a, b, flags=_FAST))
_define(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=_FAST))
_define(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=_FAST))
_define(operator.truediv, lambda builder, a, b: builder.fdiv(a, b, flags=_FAST))
_define(least, _pick("<"))
_define(most, _pick(">"))
_define_for_integers(least, _pick("<"))
_define_for_integers(most, _pick(">"))
_define(operator.or_, lambda builder, a, b: builder.or_(a, b))
_define(operator.gt, _compare(">"))
_define(operator.ge, _compare(">="))
_define(operator.eq, _compare("=="))
_define(operator.ne, _compare("!="))
