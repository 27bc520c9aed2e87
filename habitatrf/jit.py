"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

intrinsic: Any = extending.intrinsic  # callers omit the first parameter, which numba supplies


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a serial function that frees the GIL; dask supplies the threads."""
    try:
        return numba.njit(function, nogil=True, error_model="numpy", cache=True)
    except RuntimeError:
        # Neither the install nor the home folder can be written: compile on every start.
        return numba.njit(function, nogil=True, error_model="numpy")


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a small helper into the kernels that call it."""
    return numba.njit(function, nogil=True, error_model="numpy", inline="always")


def _extreme(name: str) -> Any:
    @intrinsic
    def extreme(_: Any, one: Any, other: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            kind = args[0].type
            function = builder.module.declare_intrinsic(
                name, [kind], ir.FunctionType(kind, [kind] * 2)
            )
            return builder.call(function, args, fastmath=("nnan", "nsz"))

        return one(one, one), generate

    return extreme


# Of two floats, neither NaN. `a[i] = min(a[i], b)` would be a masked store, which is slow on AMD.
lesser, greater = _extreme("llvm.minnum"), _extreme("llvm.maxnum")


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start to fetch the cache line so many elements into a contiguous array, or beyond it."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data, whole = context.make_array(array)(context, builder, args[0]).data, ir.IntType(32)
        pointer = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, whole, whole, whole])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch")
        builder.call(function, [pointer, whole(0), whole(2), whole(1)])
        return context.get_dummy_value()

    return types.void(array, types.int64), generate
