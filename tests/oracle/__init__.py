"""A plain CVXPY transcription of docs/model.md, against which the product is tested.

It shares no code with the product and works in the study's own units. Whatever varies by tank and in time
is a flat vector ordered by period, then stage, then tank.
"""

from oracle.design import best_design
from oracle.grid import TABLEAUX, Grid
from oracle.relaxation import Relaxation
from oracle.water import Water, topology_pipes

__all__ = ["TABLEAUX", "Grid", "Water", "solve", "topology_pipes"]


def solve(case):
    """Solve the dict of one study file that has no axes, variants or extends."""
    grid = Grid(case)
    if "design" in case:
        return best_design(case, grid)
    water = Water(case, grid)
    if not water.is_admissible:
        raise ValueError("an inflow or outflow is negative")
    return Relaxation(case, grid, water).solve()
