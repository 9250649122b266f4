"""The batch solver's place among the solvers."""

from functools import lru_cache
from typing import Any

from sweep.conic.batch.ipm import solve_all
from sweep.conic.batch.lanes import Buffer
from sweep.conic.batch.ldl import new_factor
from sweep.conic.batch.system import make_plan, new_memory
from sweep.conic.batch.transfer import Inputs, Outputs
from sweep.conic.program import Pattern, Programs
from sweep.conic.solvers.base import Claim, Reply, Request


@lru_cache(maxsize=1)
def _workspace(pattern: Pattern) -> tuple | None:
    if (analysis := make_plan(pattern)) is None:
        return None
    plan, nodes = analysis
    return (plan, nodes, *new_memory(plan), new_factor(nodes), *Buffer.of_lanes(2))


def solve(programs: Programs, request: Request) -> Reply:
    if request.options:
        raise ValueError("the batch solver has no options")
    reply = Reply.blank(programs)
    if (workspace := _workspace(programs.pattern)) is None:
        reply.remark[:] = "too large"
        return reply
    given = Inputs(*(getattr(programs, name) for name in Inputs._fields))
    arguments: tuple[Any, ...] = (*workspace, given, Outputs(reply.x, reply.y, reply.iterations), request.tolerance)
    solve_all(*arguments)
    reply.claim[:] = Claim.POINT
    reply.remark[:] = "stalled"  # read only where the point fails the check
    return reply
