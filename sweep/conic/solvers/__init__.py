"""The solvers: which are installed, and how to call one. Each is imported when used."""

from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from typing import Any, NamedTuple

from sweep.conic.program import Programs
from sweep.conic.solvers.base import Reply, Request
from sweep.conic.solvers.licence import Licence, mosek_licence

DIRECT = ("batch", "clarabel", "qoco", "scip")  # each has a module here; all other solvers are called through CVXPY
# The solvers that do not come with the package on every platform, and the packages that hold them.
OPTIONAL = {"qoco": "qoco", "mosek": "mosek", "gurobi": "gurobipy"}


class SolverInfo(NamedTuple):
    name: str
    mixed_integer: bool
    licence: Licence | None  # None where no licence is needed, or the solver cannot be asked


def solver_function(name: str) -> Callable[[Programs, Request], Reply]:
    if name in DIRECT:
        return import_module(f"{__name__}.{name}").solve
    return partial(import_module(f"{__name__}.cvxpy_backend").solve, name)


@cache
def cvxpy_solvers() -> dict[str, bool]:
    """CVXPY's installed solvers for second-order cones, except those in DIRECT, and whether each takes binaries."""
    import cvxpy as cp
    from cvxpy.reductions.solvers.defines import INSTALLED_CONIC_SOLVERS, SOLVER_MAP_CONIC

    found = {}
    for name in INSTALLED_CONIC_SOLVERS:
        solver: Any = SOLVER_MAP_CONIC[name]
        if cp.SOC in solver.SUPPORTED_CONSTRAINTS and name.lower() not in DIRECT:
            found[name.lower()] = bool(solver.MIP_CAPABLE and cp.SOC in solver.MI_SUPPORTED_CONSTRAINTS)
    return found


@cache
def is_installed(name: str) -> bool:
    if name not in OPTIONAL:
        return name in DIRECT or name in cvxpy_solvers()
    try:
        import_module(OPTIONAL[name])
    except ImportError:
        return False
    return True


def takes_binaries(name: str) -> bool:
    return name == "scip" if name in DIRECT else cvxpy_solvers().get(name, False)


def installed() -> list[SolverInfo]:
    names = filter(is_installed, [*DIRECT, *sorted(cvxpy_solvers())])
    return [SolverInfo(name, takes_binaries(name), mosek_licence() if name == "mosek" else None) for name in names]
