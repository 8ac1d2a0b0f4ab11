"""What a `lanewise` function is run on while compiling. Each operation writes its instruction."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, partialmethod
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy.typing import DTypeLike

Lanes = Any  # In a `lanewise` function: x, a sample, or anything that the kernel gave.

CACHE_LINE = 64  # In bytes.
_WHOLE, _LANE = ir.IntType(64), ir.IntType(32)


def write_loop(
    turn: Callable[..., None],
    widths: Sequence[str],
    context: Any,
    builder: Any,
    form: Any,
    given: Any,
) -> Any:
    """Write the turns that fill whole vectors, and then the others, singly."""
    arrays = (kind for kind in _flat(form.args[1]) if isinstance(kind, types.Array))
    real = next(array.dtype for array in arrays if isinstance(array.dtype, types.Float))
    bits = 512 if "+avx512f" in context.codegen().magic_tuple()[-1] else 256
    lanes, count = bits // real.bitwidth, given[0]
    filled = builder.and_(count, _WHOLE(-lanes)) if "vectors" in widths else _WHOLE(0)
    loops = {"vectors": (_WHOLE(0), filled, lanes), "singles": (filled, count, 1)}
    for start, stop, width in (loops[name] for name in widths):
        writer = _Writer(context, builder, ir.VectorType(context.get_value_type(real), width))
        arguments = writer.stand_in(form.args[1], given[1])
        for x in _turns(builder, start, stop, width):
            turn(_Place(Operand(writer, x)), *arguments)
    return context.get_dummy_value()


def _flat(kind: Any) -> list[Any]:
    is_tuple = isinstance(kind, types.BaseTuple)
    return [leaf for part in kind for leaf in _flat(part)] if is_tuple else [kind]


def _turns(builder: Any, start: Any, stop: Any, step: int) -> Iterator[Any]:
    """Write a loop round what is written meanwhile. Unrolling it would only take time."""
    head, body, after = (builder.append_basic_block() for _ in range(3))
    before = builder.block
    builder.branch(head)
    builder.position_at_end(head)
    index = builder.phi(_WHOLE)
    builder.cbranch(builder.icmp_signed("<", index, stop), body, after)
    builder.position_at_end(body)
    yield index
    index.add_incoming(start, before)
    index.add_incoming(builder.add(index, _WHOLE(step)), builder.block)
    # A loop's hints begin with a reference to themselves.
    hints = builder.module.add_metadata([head.name, builder.function.name])
    hints.operands = hints, builder.module.add_metadata(["llvm.loop.unroll.disable"])
    builder.branch(head).set_metadata("llvm.loop", hints)
    builder.position_at_end(after)


class _Writer(NamedTuple):
    """Writes instructions for one width of vector."""

    context: Any
    builder: Any
    vector: Any

    def stand_in(self, kind: Any, code: Any) -> Any:
        context, builder = self.context, self.builder
        if isinstance(kind, types.BaseTuple):
            kinds: Any = kind
            return tuple(map(self.stand_in, kinds, cgutils.unpack_tuple(builder, code)))
        if isinstance(kind, types.Array):
            if kind.layout != "C":
                raise TypeError("a lanewise function takes only C-contiguous arrays")
            array = context.make_array(kind)(context, builder, code)
            shape = [Operand(self, length) for length in cgutils.unpack_tuple(builder, array.shape)]
            return Samples(self, array.data, np.dtype(kind.dtype.name), shape)
        if isinstance(kind, types.Float):
            return Operand(self, self.spread(code))
        if isinstance(kind, types.Integer):
            code = context.cast(builder, code, kind, types.int64)
        return Operand(self, code)

    def real(self, value: Lanes) -> Any:
        """Return the code of a vector of floats."""
        if not isinstance(value, Operand):
            return ir.Constant(self.vector, [float(value)] * self.vector.count)
        return value.code if value.code.type == self.vector else self.spread(value.code)

    def spread(self, scalar: Any, is_signed: bool = True) -> Any:
        scalar = self.converted(scalar, self.vector.element, is_signed)
        first = self.builder.insert_element(self.vector(None), scalar, _LANE(0))
        return self.picked([0] * self.vector.count, first)

    def picked(self, lanes: Sequence[int], vector: Any, following: Any = None) -> Any:
        order = ir.Constant(ir.VectorType(_LANE, len(lanes)), list(lanes))
        return self.builder.shuffle_vector(vector, following or vector, order)

    def converted(self, code: Any, to: Any, is_signed: bool) -> Any:
        old, new = (getattr(kind, "element", kind) for kind in (code.type, to))
        builder = self.builder
        if isinstance(old, ir.IntType):
            return (builder.sitofp if is_signed else builder.uitofp)(code, to)
        if isinstance(new, ir.IntType):
            return (builder.fptosi if is_signed else builder.fptoui)(code, to)
        if old == new:
            return code
        return (builder.fpext if isinstance(new, ir.DoubleType) else builder.fptrunc)(code, to)

    def call(self, name: str, *values: Lanes) -> Lanes:
        name = f"llvm.{name}.v{self.vector.count}{self.vector.element.intrinsic_name}"
        form = ir.FunctionType(self.vector, [self.vector] * len(values))
        function = cgutils.get_or_insert_function(self.builder.module, form, name)
        return Operand(self, self.builder.call(function, [self.real(value) for value in values]))


class Operand:
    """Stands in for a whole number, a condition or a vector of samples."""

    def __init__(self, writer: _Writer, code: Any, factors: tuple[Lanes, ...] = ()) -> None:
        self.writer, self.code, self.factors = writer, code, factors

    def __bool__(self) -> bool:
        raise TypeError("in a lanewise function, choose with `where`")

    def _with(self, sign: str, other: Lanes, is_reversed: bool = False) -> Lanes:
        if isinstance(other, _Place):
            return NotImplemented
        writer, builder = self.writer, self.writer.builder
        a, b = (other, self) if is_reversed else (self, other)
        if sign != "/" and _is_whole(a) and _is_whole(b):
            ways = {"+": builder.add, "-": builder.sub, "*": builder.mul}
            ways |= {"//": builder.udiv, "%": builder.urem}  # Not for negative numbers.
            way = ways.get(sign, partial(builder.icmp_signed, sign))
            return Operand(writer, way(_whole(a), _whole(b)))
        if sign in "+-":
            # Products join sums here, so that a sample rounds alike in a vector and by itself.
            if factors := getattr(b, "factors", ()):
                first = -factors[0] if sign == "-" else factors[0]
                return writer.call("fmuladd", first, factors[1], a)
            if factors := getattr(a, "factors", ()):
                return writer.call("fmuladd", *factors, -b if sign == "-" else b)
        ways = {"+": builder.fadd, "-": builder.fsub, "*": builder.fmul, "/": builder.fdiv}
        way = ways.get(sign, partial(builder.fcmp_ordered, sign))
        return Operand(writer, way(writer.real(a), writer.real(b)), (a, b) if sign == "*" else ())

    def choose(self, a: Lanes, b: Lanes) -> Lanes:
        are_whole = _is_whole(a) and _is_whole(b) and self.code.type == cgutils.bool_t
        codes = map(_whole if are_whole else self.writer.real, (a, b))
        return Operand(self.writer, self.writer.builder.select(self.code, *codes))

    def fold(self, step: Callable[..., Sequence[Lanes]], samples: Sequence[Lanes]) -> list[Lanes]:
        writer, builder = self.writer, self.writer.builder
        cells = [cgutils.alloca_once_value(builder, writer.real(sample)) for sample in samples]
        for k in _turns(builder, _WHOLE(0), self.code, 1):
            old = (Operand(writer, builder.load(cell)) for cell in cells)
            for sample, cell in zip(step(Operand(writer, k), *old), cells, strict=True):
                builder.store(writer.real(sample), cell)
        return [Operand(writer, builder.load(cell)) for cell in cells]

    def __neg__(self) -> Lanes:
        return Operand(self.writer, self.writer.builder.fneg(self.writer.real(self)))

    __add__ = __radd__ = partialmethod(_with, "+")
    __mul__ = __rmul__ = partialmethod(_with, "*")
    __sub__, __rsub__ = partialmethod(_with, "-"), partialmethod(_with, "-", is_reversed=True)
    __truediv__, __mod__ = partialmethod(_with, "/"), partialmethod(_with, "%")
    __floordiv__ = partialmethod(_with, "//")
    __rtruediv__ = partialmethod(_with, "/", is_reversed=True)
    __lt__, __gt__ = partialmethod(_with, "<"), partialmethod(_with, ">")
    __eq__: Any = partialmethod(_with, "==")
    __hash__: Any = None


def _is_whole(value: Lanes) -> bool:
    return value.code.type == _WHOLE if isinstance(value, Operand) else isinstance(value, int)


def _whole(value: Lanes) -> Any:
    return value.code if isinstance(value, Operand) else _WHOLE(value)


class _Place:
    """Stands in for `stride * x + offset`, or for `x // shared`."""

    def __init__(self, x: Operand, stride: int = 1, offset: Lanes = 0, shared: int = 1) -> None:
        self.x, self.stride, self.offset, self.shared = x, stride, offset, shared

    def __add__(self, other: Lanes) -> "_Place":
        return _Place(self.x, self.stride, self.offset + other, self.shared)

    __radd__ = __add__

    def __sub__(self, other: Lanes) -> "_Place":
        return _Place(self.x, self.stride, self.offset - other, self.shared)

    def __rmul__(self, stride: Lanes) -> "_Place":
        return _Place(self.x, stride * self.stride, stride * self.offset)

    def __floordiv__(self, shared: int) -> "_Place":
        if not (self.stride == 1 and isinstance(self.offset, int) and self.offset == 0):
            raise TypeError("in a lanewise function, only x itself can be divided")
        return _Place(self.x, shared=shared)

    def __lt__(self, limit: Lanes) -> Lanes:
        writer = self.x.writer
        lanes = Operand(writer, writer.vector([float(lane) for lane in range(writer.vector.count)]))
        return lanes < limit - self.offset - self.x

    def first(self) -> Any:
        x = self.x.writer.builder.udiv(self.x.code, _WHOLE(self.shared))
        return (self.stride * Operand(self.x.writer, x) + self.offset).code


@dataclass(frozen=True)
class Samples:
    """Stands in for an array, or for what some indices leave of it."""

    writer: _Writer
    start: Any
    dtype: np.dtype
    shape: Sequence[Lanes]

    def view(self, dtype: DTypeLike) -> "Samples":
        other = replace(self, dtype=np.dtype(dtype))
        start = self.writer.builder.bitcast(self.start, other._sample.as_pointer())
        return replace(other, start=start)

    def __getitem__(self, key: Any) -> Any:
        writer, (row, last) = self.writer, self._up_to_last(key)
        if isinstance(last, _Place):
            (samples,) = row._load(last, 1)
            return samples
        if isinstance(last, slice) and last.stop is not None:
            return row._load(last.start, last.start.stride)
        if isinstance(last, slice):
            return replace(row._at(last.start), shape=row.shape)
        if (rest := row._at(last)).shape:
            return rest
        code = writer.builder.load(rest.start)
        return Operand(
            writer, code if code.type == _WHOLE else writer.spread(code, self._is_signed)
        )

    def __setitem__(self, key: Any, value: Any) -> None:
        writer, (row, last) = self.writer, self._up_to_last(key)
        if isinstance(last, slice):
            lanes, (even, odd) = writer.vector.count, map(writer.real, value)
            order = [lane + side for lane in range(lanes) for side in (0, lanes)]
            code, last = writer.picked(order, even, odd), last.start
        else:
            code = writer.real(value)
        pointer = row._vector_at(last, code.type.count)
        kind = ir.VectorType(self._sample, code.type.count)
        writer.builder.store(writer.converted(code, kind, self._is_signed), pointer, align=1)

    def prefetch(self, key: Any) -> None:
        builder, (row, place) = self.writer.builder, self._up_to_last(key)
        form = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _LANE, _LANE, _LANE])
        function = cgutils.get_or_insert_function(builder.module, form, "llvm.prefetch.p0")
        lanes = self.writer.vector.count
        span = lanes * (place.stride if isinstance(place.stride, int) else 1) * (lanes > 1)
        for ahead in range(0, span, CACHE_LINE // self.dtype.itemsize):
            address = builder.bitcast(row._vector_at(place + ahead, 1), cgutils.voidptr_t)
            builder.call(function, [address, _LANE(0), _LANE(2), _LANE(1)])  # Data, to be read.

    def _up_to_last(self, key: Any) -> tuple["Samples", Any]:
        *leading, last = key if isinstance(key, tuple) else (key,)
        row = self
        for index in leading:
            row = row._at(index)
        return row, last

    def _at(self, index: Lanes) -> "Samples":
        offset = _whole(math.prod(self.shape[1:], start=index))
        start = self.writer.builder.gep(self.start, [offset], inbounds=False)
        return replace(self, start=start, shape=self.shape[1:])

    def _vector_at(self, place: _Place, count: int) -> Any:
        builder, kind = self.writer.builder, self._sample
        pointer = builder.gep(self.start, [place.first()])
        return builder.bitcast(pointer, ir.VectorType(kind, count).as_pointer())

    def _load(self, place: _Place, group: int) -> list[Lanes]:
        if place.stride != group:
            raise TypeError("in a lanewise function, read k samples from k * x")
        writer, lanes = self.writer, self.writer.vector.count
        count = -(-group * lanes // place.shared)
        code = writer.builder.load(self._vector_at(place, count), align=1)
        code = writer.converted(code, ir.VectorType(writer.vector.element, count), self._is_signed)
        orders = (
            [group * lane // place.shared + member for lane in range(lanes)]
            for member in range(group)
        )
        return [Operand(writer, writer.picked(order, code)) for order in orders]

    @property
    def _is_signed(self) -> bool:
        return self.dtype.kind != "u"

    @property
    def _sample(self) -> Any:
        return self.writer.context.get_data_type(numba.from_dtype(self.dtype))
