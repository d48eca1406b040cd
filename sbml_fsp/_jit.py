"""How kernels are compiled, and the array types that they take."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Indices = NDArray[np.int32]
Mask = NDArray[np.bool_]

F = TypeVar("F", bound=Callable[..., Any])


def _compiler(**options: object) -> Callable[[F], F]:
    def decorate(function: F) -> F:
        try:
            return cast(F, numba.njit(cache=True, error_model="numpy", nogil=True, **options)(function))
        except RuntimeError:  # no folder is writable, so every process compiles for itself
            return cast(F, numba.njit(error_model="numpy", nogil=True, **options)(function))

    return decorate


# Sums vectorize only if they may be reordered. NaN and infinity keep their meaning.
_REORDER = {"reassoc", "contract"}

kernel = _compiler()
vector_kernel = _compiler(fastmath=_REORDER)
parallel_kernel = _compiler(fastmath=_REORDER, parallel=True)


def also_in_kernels(function: F) -> F:
    """Leave a function as Python, and let kernels call it too."""
    return cast(F, numba.extending.register_jitable(function))


class _CompilationNotice(event.Listener):  # type: ignore[misc]
    """Explains the one long pause that a new installation has."""

    given = False

    def on_start(self, compilation: Any) -> None:
        if not self.given and compilation.data["dispatcher"].py_func.__module__.startswith("sbml_fsp."):
            self.given = True
            print("sbml-fsp: compiling its kernels, which are then cached ...", file=sys.stderr, flush=True)

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _CompilationNotice())
