"""The batch solver's place among the solvers."""

from functools import lru_cache

from sweep.conic.batch.ipm import solve_all
from sweep.conic.batch.lanes import Buffer
from sweep.conic.batch.ldl import new_factor
from sweep.conic.batch.system import make_plan, new_memory
from sweep.conic.batch.transfer import Inputs, Outputs
from sweep.conic.program import Pattern, Programs
from sweep.conic.solvers.base import Claim, Reply, Request

_analyse = lru_cache(maxsize=4)(make_plan)


@lru_cache(maxsize=1)
def _workspace(pattern: Pattern) -> tuple:
    plan, nodes = _analyse(pattern) or ()
    return (plan, nodes, *new_memory(plan), new_factor(nodes), Buffer.of_lanes(2))


def solve(programs: Programs, request: Request) -> Reply:
    if request.options:
        raise ValueError("the batch solver has no options")
    reply = Reply.blank(programs)
    if _analyse(programs.pattern) is None:
        reply.remark[:] = "too large"
        return reply
    p = programs
    given = Inputs(p.values, p.rhs, p.cost, p.curvature, p.offset, p.objective_floor)
    found = Outputs(reply.x, reply.y, reply.iterations)
    solve_all(*_workspace(p.pattern), given, found, request.tolerance)  # type: ignore[call-arg]
    reply.claim[:] = Claim.POINT
    reply.remark[:] = "stalled"
    return reply
