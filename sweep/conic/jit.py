"""Decorators for compiled kernels. Kernels must not allocate arrays: Numba's reference counting is off."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from sweep.conic.cache import kernel_folder

Function = TypeVar("Function", bound=Callable[..., Any])

_njit: Any = numba.njit  # its stubs lack the options used here
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def entry_point(function: Function) -> Function:
    """A kernel that Python calls. It is cached on disk, together with the kernels that it calls."""
    config: Any = numba.config
    callers_folder, config.CACHE_DIR = config.CACHE_DIR, str(kernel_folder())
    try:
        return cast(Function, _njit(function, cache=True, nogil=True, **_OPTIONS))
    finally:
        config.CACHE_DIR = callers_folder


def with_fixed_types(function: Function) -> Function:
    """Call an entry point without finding the types of its arguments, which is slow for nested tuples.

    Nothing checks the types after the first call, so the caller must always pass the same ones.
    """
    dispatcher: Any = function

    def call(*arguments: Any) -> Any:
        compiled = next(iter(dispatcher.overloads.values()), None)
        return (compiled.entry_point if compiled else dispatcher)(*arguments)

    return cast(Function, call)


def kernel(function: Function) -> Function:
    """A kernel that only other kernels call."""
    return cast(Function, _njit(function, no_cpython_wrapper=True, **_OPTIONS))


def inline(function: Function) -> Function:
    """A kernel that is always inlined into its callers."""
    return cast(Function, _njit(function, no_cpython_wrapper=True, forceinline=True, **_OPTIONS))
