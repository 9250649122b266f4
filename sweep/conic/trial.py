"""Solve a tiny program before the real work: to compile the kernels, or to see that options are accepted."""

from collections.abc import Callable
from dataclasses import replace

from filelock import FileLock

from sweep.conic.cache import kernel_folder
from sweep.conic.program import Programs
from sweep.conic.solvers import solver_function
from sweep.conic.solvers.base import Request
from sweep.errors import SettingError


def _tiny_program() -> Programs:
    from sweep.conic.builder import Builder  # Numba is slow to import, and most commands solve nothing

    builder = Builder(1)
    u, v = builder.variable((1,)), builder.variable((1,))
    builder.nonnegative(2 - u)
    builder.hyperbolic(u, 1 - u, v)
    builder.minimise(-v)
    return builder.finish()


def load_kernels() -> None:
    """Load the kernels into this process, and compile those that are not in the cache."""
    from sweep.conic.check import optimality

    programs = _tiny_program()
    reply = solver_function("batch")(programs, Request(1e-8))
    optimality(programs, reply.x, reply.y)


def compile_kernels(notify: Callable[[str], None], load: Callable[[], None]) -> None:
    """Compile the kernels that `load` calls, unless that is done. Other processes wait for the one that compiles."""
    ready = kernel_folder() / "ready"
    if ready.exists():
        return
    notify("Compiling the solver for this CPU. This happens once and takes up to a minute.")
    with FileLock(kernel_folder() / "lock"):
        if not ready.exists():
            load()
            ready.touch()


def try_options(solver: str, request: Request) -> None:
    """Raise a SettingError if the solver rejects an option. Otherwise every case would go to another solver."""
    for name, value in request.options.items():
        try:
            solver_function(solver)(_tiny_program(), replace(request, options={name: value}))
        except Exception as error:  # each solver has its own errors
            problem = f"{solver} does not accept {name} = {value!r} ({error}). See that solver's manual."
            raise SettingError("solver.options", problem) from None
