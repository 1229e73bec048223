"""Helpers for the Numba kernels, the compiled loops over events and candidates."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir

from vista.data.columns import Array
from vista.data.schema import Schema

Function = TypeVar("Function", bound=Callable[..., Any])

DAY = 86_400_000_000
VISIT = 1 / 48
"""In days. Events that are no further apart belong to one visit."""


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk for other processes."""
    compiler = partial(numba.njit, nogil=True, error_model="numpy")
    try:
        return cast(Function, compiler(cache=True)(function))
    except RuntimeError:  # Neither the package's folder nor the home can be written to.
        return cast(Function, compiler()(function))


def day_of(schema: Schema) -> float:
    """A day in the log's unit of time. Without a clock, each position stands for one."""
    return float(DAY if schema.clock else 1)


def plain(values: Array, dtype: type) -> Array:
    """A contiguous, read-only view. Numba would compile a kernel again for any other layout."""
    view: Array = np.ascontiguousarray(values, dtype).view()
    view.setflags(write=False)
    return view


@numba.extending.intrinsic
def _prefetch(_: Any, array: Any, at: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(8).as_pointer())
        options = [ir.IntType(32)(each) for each in (1, 3, 1)]  # To write, to keep, and of data.
        kind = ir.FunctionType(ir.VoidType(), [each.type for each in (address, *options)])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(hint, [address, *options])

    return numba.void(array, numba.int64), emit


prefetch: Callable[[Array, int], None] = _prefetch
"""In a kernel: prefetch the flattened array's value at this index, which may be out of range."""


@kernel
def halved(times: float) -> float:
    """`0.5 ** times`, through `exp`, since Numba's `exp2` cannot mix precisions."""
    return np.exp(np.float32(-0.6931471805599453 * min(times, 60.0)))


@kernel
def slot_of(table: Array, key: int) -> int:
    """Where `key` is in an open-addressed table, or else the empty slot where it belongs.

    The table's size is a power of two, and 0 marks an empty slot.
    """
    mask = len(table) - 1
    at = ((key * 0x2545F4914F6CDD1D) >> 32) & mask
    while table[at] != 0 and table[at] != key:
        at = (at + 1) & mask
    return at


@kernel
def keep_best(best: Array, scores: Array, value: int, score: float) -> None:
    """Insert `value` into the top-k list `best`, sorted by falling `scores`, if it ranks."""
    at = len(best)
    while at > 0 and scores[at - 1] < score:
        at -= 1
        if at + 1 < len(best):
            best[at + 1], scores[at + 1] = best[at], scores[at]
    if at < len(best):
        best[at], scores[at] = value, score
