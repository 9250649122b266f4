"""Solve the Newton system of `newton.py` for the predictor and for the corrector, with one factorisation."""

from sweep.conic.batch import ldl_single, newton, shared
from sweep.conic.batch.kkt import Iterate, KKTStructure, ScaledData, Step
from sweep.conic.batch.lanes import Lanes, Mask, any_lane, splat
from sweep.conic.batch.ldl import Factor, factorise, solve_backward, solve_forward
from sweep.conic.batch.symbolic import Supernodes
from sweep.conic.jit import kernel

MAX_REFINEMENTS = 4


@kernel
def solve_predictor(
    kkt: KKTStructure, nodes: Supernodes, data: ScaledData, point: Iterate, step: Step, factor: Factor, boost: Lanes
) -> None:
    """Assemble and factorise the KKT matrix, and leave the predictor's (dx, dy) in `step.dx`."""
    newton.assemble(kkt, data, point, step, boost)
    if factor.is_single:
        ldl_single.factorise(nodes, factor, step.kkt_values, kkt.sign)
        solve_forward(nodes, factor, step.dx)
    else:
        factorise(nodes, factor, step.kkt_values, kkt.sign, step.dx)
    shared.factorise(kkt.shared, factor.panels, nodes.panel_start[nodes.eliminated])
    shared.solve(kkt.shared, step.dx)
    solve_backward(nodes, factor, step.dx)


@kernel
def solve_corrector(
    kkt: KKTStructure,
    nodes: Supernodes,
    data: ScaledData,
    step: Step,
    factor: Factor,
    refining: Mask,
    target_error: Lanes,
) -> Lanes:
    """Solve for the corrector with iterative refinement, and return the largest residual of its Newton system.

    A lane stops refining when that residual reaches `target_error`, or no longer halves.
    """
    solve_error = splat(1e300)
    for _ in range(1 + MAX_REFINEMENTS):
        solve_forward(nodes, factor, step.correction)
        shared.solve(kkt.shared, step.correction)
        solve_backward(nodes, factor, step.correction)
        previous, solve_error = solve_error, newton.apply_correction(kkt, data, step, refining)
        refining = refining & (solve_error > target_error) & (solve_error < 0.5 * previous)
        if not any_lane(refining):
            break
    return solve_error
