"""Call the solver in `conic/batch`, with its cached work space and its time limit."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np

from sweep.conic.batch.ipm import solve_all
from sweep.conic.batch.kkt import KKTStructure, allocate_buffers, analyse_pattern
from sweep.conic.batch.lanes import WIDTH, Buffer
from sweep.conic.batch.ldl import Factor, new_factor
from sweep.conic.batch.stretches import Stretches, cut
from sweep.conic.batch.symbolic import Supernodes
from sweep.conic.batch.transfer import Inputs, Outputs
from sweep.conic.jit import with_fixed_types
from sweep.conic.program import Pattern, Programs
from sweep.conic.solvers.base import Claim, Reply, Request

MAX_FACTOR_BYTES = 8e9
CERTIFICATE_TOLERANCE = 1e-6
# With n times this many entries of L per unknown, solving n cases singly takes about as long as one batch of eight.
FILL_PER_SINGLE_CASE = 13

_solve_all = with_fixed_types(solve_all)
_latest = threading.local()  # kernels release the GIL, so each thread needs buffers of its own


class _Workspace:
    """The symbolic analysis and the buffers of one pattern."""

    def __init__(self, kkt: KKTStructure, nodes: Supernodes, stretches: Stretches | None) -> None:
        self.kkt, self.nodes, self.stretches, self.buffers = kkt, nodes, stretches, allocate_buffers(kkt)
        (self.scratch,) = Buffer.of_lanes(1)

    @cached_property
    def _single_factor(self) -> Factor:
        return new_factor(self.nodes, is_single=True)

    @cached_property
    def _batch_factor(self) -> Factor:
        return new_factor(self.nodes, is_single=False)

    def factor_for(self, count: int) -> Factor:
        """Choose whether `count` cases are solved singly or by eights. This affects time and memory, but no result."""
        entries = int(self.nodes.panel_start[self.nodes.total])
        max_single_cases = np.clip(entries / self.kkt.unknowns / FILL_PER_SINGLE_CASE, 1, WIDTH / 2)
        is_single = count <= max_single_cases or 8 * WIDTH * entries > MAX_FACTOR_BYTES
        return self._single_factor if is_single and not self.stretches else self._batch_factor

    def solve(self, programs: Programs, tolerance: float, stop: Buffer, is_elastic: bool = False) -> Outputs:
        if not (stretches := self.stretches):
            return self._solve(programs, tolerance, stop, is_elastic)
        whole = _blank_outputs(programs)
        for case in np.arange(len(programs))[:, None]:
            x, y, iterations = self._solve(stretches.split(programs.take(case)), tolerance, stop, is_elastic)
            (whole.x[case], whole.y[case]), whole.iterations[case] = stretches.join(x, y), iterations[0]
        return whole

    def _solve(self, programs: Programs, tolerance: float, stop: Buffer, is_elastic: bool) -> Outputs:
        start = programs.start
        arrays = [programs.values, programs.rhs, programs.cost, programs.curvature]
        arrays += [programs.offset, programs.objective_floor]
        arrays += [start.x, start.y, start.mu] if start else [np.empty((0, 0)), np.empty((0, 0)), np.empty(0)]
        inputs = Inputs(*(np.require(array, float, ["C", "W"]) for array in arrays))
        outputs, factor = _blank_outputs(programs), self.factor_for(len(programs))
        _solve_all(
            self.kkt,
            self.nodes,
            *self.buffers,
            factor,
            self.scratch,
            inputs,
            outputs,
            float(tolerance),
            is_elastic,
            stop,
        )
        return outputs


def _blank_outputs(programs: Programs) -> Outputs:
    return Outputs(np.empty(programs.cost.shape), np.empty(programs.rhs.shape), np.empty(len(programs)))


def _workspace(pattern: Pattern) -> _Workspace | None:
    """The one that this thread used last is kept. None if the factor would be too large."""
    if getattr(_latest, "pattern", None) is not pattern:
        _latest.workspace = _latest.pattern = None  # free its memory first
        stretches = cut(pattern) if pattern.by_period else None
        max_entries = MAX_FACTOR_BYTES / 8 / (WIDTH if stretches else 1)
        analysis = analyse_pattern(stretches.pattern if stretches else pattern, stretches, max_entries)
        _latest.workspace, _latest.pattern = analysis and _Workspace(*analysis, stretches), pattern
    return _latest.workspace


@contextmanager
def _flag_raised_after(seconds: float) -> Iterator[Buffer]:
    flag = Buffer.of_indices(np.zeros(1))
    if seconds >= threading.TIMEOUT_MAX:
        yield flag
        return
    timer = threading.Timer(seconds, flag.array.fill, [1])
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
        reply.x, reply.y, reply.iterations = work.solve(programs, request.tolerance, stop)
        if len(lost := np.flatnonzero(np.isnan(reply.x[:, 0]))):
            # A warm start is a feasible point, so then the cause is the start. Otherwise it may be infeasibility.
            if programs.start:
                again = work.solve(replace(programs, start=None).take(lost), request.tolerance, stop)
                reply.x[lost] = again.x
            else:
                again = work.solve(
                    programs.take(lost).without_objective(), CERTIFICATE_TOLERANCE, stop, is_elastic=True
                )
            reply.y[lost] = again.y
            reply.iterations[lost] += again.iterations
    # The remark is read only where the point fails the check.
    reply.claim[:], reply.remark[:] = (Claim.TIMEOUT, "stopped") if stop[0] else (Claim.POINT, "stalled")
    return reply
