"""Search for a good point that obeys the true kinetics: Newton, then the convex-concave procedure.

T >= phi is the only constraint that is not convex. The procedure penalises the distance from T up to phi's
tangent, which is linear and never negative. So each round is the same program with another cost.
"""

from dataclasses import dataclass, replace

import numpy as np

from sweep.conic import dispatch
from sweep.conic.choice import Choice
from sweep.conic.program import Floats
from sweep.models.relaxation.formulation import Formulation
from sweep.models.relaxation.kinetics import LAWS
from sweep.models.relaxation.network import add_at
from sweep.models.relaxation.newton import TrueKinetics, tangents
from sweep.models.relaxation.plant import Plant

TIGHT = 1e-6
MAX_ROUNDS = 16
FIRST_PENALTY = 1e-2  # the largest cost in a program is one
PENALTY_GROWTH = 4
NO_SLACK = 1e-6
WORTHWHILE = 0.02  # the share of the remaining loss that a round must win back


@dataclass(frozen=True)
class Recovery:
    """NaN where no point was found, and then `reason` says why."""

    objective: Floats
    loss: Floats  # against the relaxation's bound, relative to the larger of the two
    reason: np.ndarray


def recover(plant: Plant, relaxed: Floats) -> Recovery:
    formulation = Formulation(plant)
    programs, equations, count = formulation.programs, TrueKinetics(formulation), len(plant)
    bound = programs.objective(relaxed)
    size = np.maximum(np.abs(bound), programs.objective_floor)
    loss, ever_solved = np.full(count, np.inf), np.zeros(count, bool)

    def polish(x: Floats, wanted: np.ndarray) -> np.ndarray:
        """Returns which cases gained enough to go on."""
        point, solved = equations.solve(x, wanted)
        ever_solved[solved] = True
        with np.errstate(all="ignore"):
            own = np.where(
                solved & equations.within_limits(point), (programs.objective(point) - bound) / size, np.inf
            )
        gained = own < (1 - WORTHWHILE) * loss
        np.minimum(loss, own, out=loss)
        return gained

    polish(relaxed, np.ones(count, bool))
    structure = plant.structure
    can_steer = any(species.free for species in structure.species)
    # A biomass that varies can settle in several ways, washout among them, unless its start is given.
    leaves = [leaf for reaction in structure.reactions for leaf in reaction.growth.leaves()]
    has_start = structure.scheme is not None and not structure.periodic
    is_unique = not can_steer and (has_start or all(leaf.biomass in structure.fixed for leaf in leaves))
    is_concave = not any(LAWS[leaf.law].is_outer for leaf in leaves)
    active = is_concave & (loss > TIGHT) & ~(is_unique & ever_solved)
    x, penalties = (
        relaxed.copy(),
        [np.full(rate.value.shape, FIRST_PENALTY) for rate in tangents(formulation, relaxed)],
    )
    for _ in range(MAX_ROUNDS):
        if not len(cases := np.flatnonzero(active)):
            break
        cost = programs.cost.copy()
        for rate, penalty in zip(tangents(formulation, x), penalties, strict=True):
            cost[:, rate.columns] -= penalty
            for columns, slope in rate.slopes:
                add_at(cost, (..., columns), penalty * slope)
        # Newton's method verifies every point, so any quick solver will do and nothing need fall back.
        found = dispatch.attempt(replace(programs, cost=cost).take(cases), Choice(tolerance=1e-9))
        usable = np.isfinite(found).all(axis=1)
        x[cases[usable]], active[cases[~usable]] = found[usable], False
        has_slack = np.zeros(count, bool)
        for rate, penalty in zip(tangents(formulation, x, with_slopes=False), penalties, strict=True):
            is_slack = rate.value - x[:, rate.columns] > NO_SLACK
            penalty[is_slack] *= PENALTY_GROWTH
            has_slack |= is_slack.any(axis=1)
        gained = polish(x, active)
        active &= (loss > TIGHT) & (gained | (has_slack & (can_steer | (loss == np.inf))))

    reason = np.where(
        ever_solved,
        "the true kinetics break a limit, or turn a concentration negative, at every point tried",
        "Newton's method found no solution of the balances with the true kinetics",
    )
    loss[loss == np.inf] = np.nan
    reached = bound + loss * size
    return Recovery(
        formulation.objective_unit * reached, loss * size / np.fmax(size, np.abs(reached)), reason
    )
