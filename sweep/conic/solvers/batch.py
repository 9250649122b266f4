"""The batch solver's place among the solvers."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, lru_cache

import numpy as np

from sweep.conic.batch.ipm import solve_all
from sweep.conic.batch.lanes import WIDTH, Buffer
from sweep.conic.batch.ldl import Factor, new_factor
from sweep.conic.batch.symbolic import Supernodes
from sweep.conic.batch.system import Plan, make_plan, new_memory
from sweep.conic.batch.transfer import Inputs, Outputs
from sweep.conic.program import Pattern, Programs
from sweep.conic.solvers.base import Claim, Reply, Request

MAX_FACTOR_BYTES = 8e9
# For each so many entries of the factor per unknown, one more case can be solved alone in the time of a batch.
FILL_PER_LONE_CASE = 17


class _Workspace:
    def __init__(self, plan: Plan, nodes: Supernodes) -> None:
        self.plan, self.nodes, self.memory = plan, nodes, new_memory(plan)
        (self.per_case,) = Buffer.of_lanes(2)

    @cached_property
    def _lone_factor(self) -> Factor:
        return new_factor(self.nodes, is_lone=True)

    @cached_property
    def _shared_factor(self) -> Factor:
        return new_factor(self.nodes, is_lone=False)

    def factor_for(self, count: int) -> Factor:
        """The choice changes time and memory, but no result."""
        entries = int(self.nodes.panel_start[self.nodes.total])
        most_alone = np.clip(entries / self.plan.unknowns / FILL_PER_LONE_CASE, 1, WIDTH / 2)
        is_lone = count <= most_alone or 8 * WIDTH * entries > MAX_FACTOR_BYTES
        return self._lone_factor if is_lone else self._shared_factor


@lru_cache(maxsize=1)
def _workspace(pattern: Pattern) -> _Workspace | None:
    analysis = make_plan(pattern, most_entries=MAX_FACTOR_BYTES / 8)
    return _Workspace(*analysis) if analysis else None


@contextmanager
def _flag_raised_after(seconds: float) -> Iterator[Buffer]:
    flag = Buffer.of_indices(np.zeros(1))
    timer = threading.Timer(seconds, flag.array.fill, [1])
    if seconds < threading.TIMEOUT_MAX:
        timer.start()
    try:
        yield flag
    finally:
        timer.cancel()


def solve(programs: Programs, request: Request) -> Reply:
    if request.options:
        raise ValueError("the batch solver has no options")
    reply = Reply.blank(programs)
    with _flag_raised_after(request.time_limit * len(programs)) as stop:
        if (work := _workspace(programs.pattern)) is None:
            reply.remark[:] = "too large"
            return reply
        given = Inputs(*(getattr(programs, name) for name in Inputs._fields))
        found, factor = Outputs(reply.x, reply.y, reply.iterations), work.factor_for(len(programs))
        solve_all(work.plan, work.nodes, *work.memory, factor, work.per_case, given, found, request.tolerance, stop)
    # The remark is read only where the point fails the check.
    reply.claim[:], reply.remark[:] = (Claim.TIMEOUT, "stopped") if stop[0] else (Claim.POINT, "stalled")
    return reply
