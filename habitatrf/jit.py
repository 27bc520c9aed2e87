"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import extending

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
