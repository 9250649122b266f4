import cvxpy as cp
from pydantic import BaseModel, Field

import sweep


class Blend(sweep.Model):
    """Meet a demand from three suppliers at least cost, with a penalty on leaning on any one."""

    table = "blend"
    columns = {"largest_share": float}

    class Schema(BaseModel):
        demand: float = Field(gt=0)
        capacity: float = 5.0
        smoothing: float = Field(1.0, ge=0)

    def solve(self, case: Schema) -> dict:
        x = cp.Variable(3, nonneg=True)
        cost = [1, 2, 4] @ x + case.smoothing * cp.sum_squares(x)
        problem = cp.Problem(cp.Minimize(cost), [cp.sum(x) == case.demand, x <= case.capacity])
        problem.solve(solver="CLARABEL")
        if problem.status != "optimal":
            return {"status": "infeasible" if problem.status == "infeasible" else "failed"}
        return {"objective": problem.value, "largest_share": max(x.value) / case.demand}
