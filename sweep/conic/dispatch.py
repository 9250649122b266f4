"""Give programs to one solver after another, until each has an answer that passes the check."""

import time
from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import NDArray

from sweep.conic import check
from sweep.conic.choice import Choice
from sweep.conic.program import Floats, Indices, Programs
from sweep.conic.solvers import solver_function
from sweep.conic.solvers.base import Claim, Reply, Request

# Solvers aim at the tolerance by their own measures. The check allows this much more by its stricter one.
ALLOWANCE = 10
INFEASIBLE_TOLERANCE = 1e-5  # then no point within 1e5 of the program's units is feasible
RAY_TOLERANCE = 1e-6
FEASIBLE = 1e-7
NEARLY = 1e-3  # an error below this makes a case inaccurate rather than failed


@dataclass
class Answers:
    """One row per program. Without an answer, `x` and the residuals are those of the best attempt."""

    status: NDArray[np.object_]
    message: NDArray[np.object_]
    solver: NDArray[np.object_]
    x: Floats
    y: Floats
    residuals: Floats  # primal, dual, gap
    iterations: Floats
    seconds: Floats
    shortfall: Floats

    @staticmethod
    def blank(programs: Programs) -> "Answers":
        count, pattern = len(programs), programs.pattern
        return Answers(
            np.full(count, "failed", object),
            np.full(count, None, object),
            np.full(count, None, object),
            np.full((count, pattern.variables), np.nan),
            np.zeros((count, pattern.rows)),
            np.full((count, 3), np.nan),
            np.full(count, np.nan),
            np.zeros(count),
            np.full(count, np.nan),
        )

    @property
    def error(self) -> Floats:
        return np.nan_to_num(self.residuals.max(axis=1), nan=np.inf, posinf=np.inf)

    def put(self, cases: Indices | int, other: "Answers", own: Indices | int) -> None:
        for column in fields(self):
            if column.name != "seconds":
                getattr(self, column.name)[cases] = getattr(other, column.name)[own]

    def record(self, cases: Indices | int, name: str, reply: Reply, own: Indices | int) -> None:
        self.solver[cases], self.iterations[cases] = name, reply.iterations[own]
        self.x[cases], self.y[cases], self.shortfall[cases] = reply.x[own], reply.y[own], reply.shortfall[own]


def _ask(name: str, programs: Programs, request: Request) -> tuple[Reply, float]:
    """The reply, and the seconds for each program."""
    function, started = solver_function(name), time.perf_counter()
    try:
        reply = function(programs, request)
    except (KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:  # a panic in Rust is not an Exception
        reply = Reply.blank(programs)
        reply.remark[:] = f"{type(error).__name__}: {error}"
    return reply, (time.perf_counter() - started) / len(programs)


def solve(programs: Programs, choice: Choice, accepted: float | None = None) -> Answers:
    """`accepted` is the largest error of an optimum; by default it follows from the tolerance."""
    accepted = accepted or ALLOWANCE * choice.tolerance
    answers = Answers.blank(programs)
    remarks: dict[int, dict[str, str]] = {}
    pending = np.arange(len(programs))
    for name, request in choice.attempts():
        asked = programs.take(pending)
        reply, seconds = _ask(name, asked, request)
        answers.seconds[pending] += seconds

        residuals = np.column_stack(check.optimality(asked, reply.x, reply.y))
        error = np.where(reply.claim == Claim.POINT, residuals.max(axis=1), np.inf)
        better = np.flatnonzero(error < answers.error[pending])
        answers.record(pending[better], name, reply, better)
        answers.residuals[pending[better]] = residuals[better]
        answers.status[pending[error <= accepted]] = "optimal"

        for own in np.flatnonzero(error > accepted).tolist():
            case = pending[own]
            remarks.setdefault(case, {})[name] = reply.remark[own]
            if status := _settled(asked, own, reply, choice):
                answers.record(case, name, reply, own)
                answers.status[case], answers.residuals[case] = status, np.nan
        pending = pending[answers.status[pending] == "failed"]
        if not len(pending):
            break

    answers.status[pending[answers.error[pending] < NEARLY]] = "inaccurate"
    for case in pending[~(answers.residuals[pending, 0] <= max(accepted, FEASIBLE))]:
        if programs.cost[case].any() or programs.curvature[case].any():
            start = _find_any_point(programs, case, choice)  # an objective can blur the certificate
            if start.status[0] == "infeasible":
                answers.put(case, start, 0)
    for case, said in remarks.items():
        told = ", ".join(f"{name}: {remark}" for name, remark in said.items())
        if answers.status[case] == "timeout":
            answers.message[case] = f"no answer within solver.time_limit ({told})"
        elif answers.status[case] in ("failed", "inaccurate"):
            answers.message[case] = f"no answer passed the check ({told})"
    return answers


def attempt(programs: Programs, choice: Choice) -> Floats:
    """A nearly optimal point of each program, or NaN, for callers that verify points in their own way."""
    x = np.full_like(programs.cost, np.nan)
    pending = np.arange(len(programs))
    for name in ("batch", "clarabel"):
        asked = programs.take(pending)
        reply, _ = _ask(name, asked, choice.request(name, choice.tolerance))
        is_near = check.optimality(asked, reply.x, reply.y).worst() < NEARLY
        x[pending[is_near]] = reply.x[is_near]
        if not len(pending := pending[~is_near]):
            break
    return x


def _find_any_point(programs: Programs, case: int, choice: Choice) -> Answers:
    return solve(programs.take(np.array([case])).without_objective(), replace(choice, name="clarabel"))


def _settled(programs: Programs, case: int, reply: Reply, choice: Choice) -> str | None:
    """The status of a case without an optimum, if its solver has proved one or run out of time."""
    claim = reply.claim[case]
    # Multipliers that diverge can be a certificate too, whatever their solver made of them.
    if check.infeasibility(programs, case, reply.y[case]) <= INFEASIBLE_TOLERANCE:
        return "infeasible"
    if claim == Claim.UNBOUNDED and check.unboundedness(programs, case, reply.x[case]) <= RAY_TOLERANCE:
        # A ray proves nothing without a point to start from.
        start = _find_any_point(programs, case, choice)
        if start.status[0] == "infeasible":
            return "infeasible"
        return "unbounded" if start.residuals[0, 0] <= ALLOWANCE * choice.tolerance else None
    return "timeout" if claim == Claim.TIMEOUT else None


def solve_mixed_integer(program: Programs, choice: Choice) -> Answers:
    """For one program. There are no multipliers to check: the caller fixes the binaries and solves again."""
    answers, only, said = Answers.blank(program), np.array([0]), []
    for name, request in choice.mixed_integer_attempts():
        reply, seconds = _ask(name, program, request)
        answers.seconds += seconds
        said.append(f"{name}: {reply.remark[0]}")
        claim = reply.claim[0]
        if claim == Claim.NOTHING:
            continue
        answers.record(only, name, reply, only)
        gap = reply.shortfall / np.maximum(np.abs(program.objective(reply.x)), program.objective_floor)
        is_proven = gap[0] <= choice.mip_gap + 1e-9 if np.isfinite(gap[0]) else reply.remark[0] == "optimal"
        if claim == Claim.INFEASIBLE or is_proven:
            answers.status[0] = "infeasible" if claim == Claim.INFEASIBLE else "optimal"
            return answers
        answers.status[0] = "timeout" if claim == Claim.TIMEOUT else "inaccurate"
        break
    reason = "within solver.time_limit" if answers.status[0] == "timeout" else "by the solver"
    answers.message[0] = f"no design was proved best {reason} ({', '.join(said)})"
    return answers
