"""A plain CVXPY transcription of docs/model.md, against which the product is tested.

It shares no code with the product and works in the study's own units. Whatever varies by tank and in time
is a flat vector ordered by period, then stage, then tank.
"""

import itertools
import math
import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

# Clarabel cannot always reach the tightest, and only an answer that meets its tolerance counts.
TOLERANCES = (1e-10, 1e-9, 1e-8)
ROUNDING = 1e-12
# Keeps the gap of a washed-out reaction from being a ratio of noise; suits data of order one.
RATE_FLOOR = 1e-4

FUNCTIONS = {
    **{name: getattr(math, name) for name in ("sin", "cos", "tan", "tanh", "exp", "log", "sqrt", "pi")},
    "abs": abs,
    "min": min,
    "max": max,
    "inf": math.inf,
}

R3, R6, R15 = math.sqrt(3), math.sqrt(6), math.sqrt(15)
# (A, b); c is the row sums of A.
TABLEAUX = {
    "explicit_euler": ([[0]], [1]),
    "implicit_euler": ([[1]], [1]),
    "midpoint": ([[1 / 2]], [1]),
    "trapezoid": ([[0, 0], [1 / 2, 1 / 2]], [1 / 2, 1 / 2]),
    "rk4": ([[0, 0, 0, 0], [1 / 2, 0, 0, 0], [0, 1 / 2, 0, 0], [0, 0, 1, 0]], [1 / 6, 1 / 3, 1 / 3, 1 / 6]),
    "radau3": ([[5 / 12, -1 / 12], [3 / 4, 1 / 4]], [3 / 4, 1 / 4]),
    "radau5": (
        [
            [(88 - 7 * R6) / 360, (296 - 169 * R6) / 1800, (-2 + 3 * R6) / 225],
            [(296 + 169 * R6) / 1800, (88 + 7 * R6) / 360, (-2 - 3 * R6) / 225],
            [(16 - R6) / 36, (16 + R6) / 36, 1 / 9],
        ],
        [(16 - R6) / 36, (16 + R6) / 36, 1 / 9],
    ),
    "gauss4": ([[1 / 4, 1 / 4 - R3 / 6], [1 / 4 + R3 / 6, 1 / 4]], [1 / 2, 1 / 2]),
    "gauss6": (
        [
            [5 / 36, 2 / 9 - R15 / 15, 5 / 36 - R15 / 30],
            [5 / 36 + R15 / 24, 2 / 9, 5 / 36 - R15 / 24],
            [5 / 36 + R15 / 30, 2 / 9 + R15 / 15, 5 / 36],
        ],
        [5 / 18, 4 / 9, 5 / 18],
    ),
}


class Result(NamedTuple):
    status: str  # optimal, infeasible, unbounded or unsure
    objective: float | None = None
    gap: float | None = None  # of this solution: another optimum may have another
    pipes: str | None = None  # "2>1 2>3"; a switching design joins its periods with " | "
    runner_up: float | None = None  # the next best design's objective: at a tie, `pipes` is arbitrary


def solve(case):
    """Solve the dict of one study file that has no axes, variants or extends."""
    grid = Grid(case)
    if "design" in case:
        return best_design(case, grid)
    water = Water(case, grid)
    if not water.is_admissible:
        raise ValueError("an inflow or outflow is negative")
    return Relaxation(case, grid, water).solve()


class Grid:
    """The tanks and stage times of a case, and its values on them. A steady state is one stage at t = 0."""

    def __init__(self, case):
        self.names = dict(FUNCTIONS)
        for name, value in case.get("parameters", {}).items():
            self.names[name] = self.number(value)
        self.tanks = self.names["n"] = round(self.number(case["network"]["tanks"]))
        self.is_steady = "time" not in case
        if self.is_steady:
            self.periods, self.stages = 1, 1
            self.times, self.quadrature = np.zeros(1), np.ones(1)
        else:
            time = case["time"]
            horizon = self.names["H"] = self.number(time["horizon"])
            self.periods = max(1, round(horizon / self.number(time["step"])))
            self.step = horizon / self.periods
            self.A, self.b = (np.array(part, dtype=float) for part in TABLEAUX[time["scheme"]])
            self.stages = len(self.b)
            c = self.A.sum(axis=1).round(15)
            self.times = (np.arange(self.periods)[:, None] + c).ravel() * self.step
            self.period_ends = np.arange(1, self.periods + 1) * self.step
            discount = self.number(case["objective"].get("discount", 1))
            self.quadrature = self.step * np.tile(self.b, self.periods) * discount**self.times
        self.size = len(self.times) * self.tanks

    def number(self, value):
        return float(eval(value, self.names)) if isinstance(value, str) else float(value)

    def signal(self, value, tank=None, times=None):
        """One value over time, at the stages unless told otherwise."""
        times = self.times if times is None else times
        if not isinstance(value, str):
            return np.full(len(times), float(value))
        # Point by point, because chained comparisons do not work on arrays.
        function = eval(f"lambda i, t: {value}", self.names)
        return np.array([function(tank, float(t)) for t in times], dtype=float)

    def per_tank(self, value):
        values = value if isinstance(value, list) else [value] * self.tanks
        assert len(values) == self.tanks
        return values

    def field(self, value, times=None):
        """A value for every time and tank."""
        columns = [self.signal(entry, tank, times) for tank, entry in enumerate(self.per_tank(value), 1)]
        return np.column_stack(columns).ravel()


def topology_pipes(topology, tanks):
    def chain(first):
        return [(i, i + 1) for i in range(first, tanks)]

    def cycle(first):
        return [*chain(first), (tanks, first)] if tanks > first else []

    spokes = [(1, i) for i in range(2, tanks + 1)]
    return {"series": chain(1), "ring": cycle(1), "star": spokes, "wheel": spokes + cycle(2)}[topology]


class Water:
    """Inflows, outflows and the transport matrix N. `built` lists a design's pipes for each period."""

    def __init__(self, case, grid, built=()):
        network = case["network"]
        # Indexed by stage, source and target.
        flow = np.zeros((len(grid.times), grid.tanks, grid.tanks))
        diffusion = np.zeros_like(flow)

        def add_pipe(source, target, values, stages=slice(None)):
            flow[stages, source - 1, target - 1] += grid.signal(values.get("flow", 0), source)[stages]
            exchange = grid.signal(values.get("diffusion", 0), source)[stages]
            diffusion[stages, source - 1, target - 1] += exchange
            diffusion[stages, target - 1, source - 1] += exchange

        def net_export():
            return (flow.sum(axis=2) - flow.sum(axis=1)).ravel()

        if "topology" in network:
            for source, target in topology_pipes(network["topology"], grid.tanks):
                add_pipe(source, target, network)
        for pipe in network.get("pipes", []):
            add_pipe(pipe["from"], pipe["to"], network | pipe)
        if "outflow" in network:
            outflow = grid.field(network["outflow"])
        else:
            outflow = grid.field(network["inflow"]) - net_export()
        for period, pipes in enumerate(built):
            stages = slice(period * grid.stages, (period + 1) * grid.stages)
            for source, target in pipes:
                add_pipe(source, target, case["design"], stages)
        inflow = outflow + net_export()

        self.is_admissible = min(inflow.min(), outflow.min()) >= -1e-9
        self.inflow = np.where(inflow > ROUNDING, inflow, 0)
        self.outflow = np.where(outflow > ROUNDING, outflow, 0)
        arriving = sparse.block_diag(list(flow.transpose(0, 2, 1) + diffusion))
        leaving = self.outflow + (flow + diffusion).sum(axis=2).ravel()
        self.transport = sparse.csr_array(arriving - sparse.diags(leaving))


def product_exceeds_square(first, second, root):
    """first * second >= root^2 with both factors nonnegative, entry by entry."""
    return cp.SOC(first + second, cp.vstack([2 * root, first - second]), axis=0)


def within(expression, lower=None, upper=None):
    """Entrywise limits, of which the infinite ones are no constraint."""
    constraints = []
    for sign, limit in ((-1, lower), (1, upper)):
        if limit is not None and np.isfinite(limit).any():
            finite = np.flatnonzero(np.isfinite(limit))
            constraints.append(sign * expression[finite] <= sign * limit[finite])
    return constraints


def factors_of(reaction):
    inherited = {key: reaction[key] for key in ("substrate", "biomass") if key in reaction}
    return [inherited | factor for factor in reaction["factors"]]


class Relaxation:
    """The convex program of one case on one network."""

    def __init__(self, case, grid, water):
        self.case, self.grid, self.water = case, grid, water
        self.species, self.reactions = case["species"], case.get("reactions", {})
        self.volume = grid.field(case["network"].get("volume", 1))
        self.constraints = []
        self.concentration = {
            name: cp.Constant(np.maximum(grid.field(species["fixed"]), 0))
            if "fixed" in species
            else cp.Variable(grid.size)
            for name, species in self.species.items()
        }
        self.rate = {name: cp.Variable(grid.size) for name in self.reactions}
        for name, species in self.species.items():
            if "fixed" not in species:
                self.add_species(name, species)
        for name, reaction in self.reactions.items():
            self.add_reaction(self.rate[name], reaction)

    def add_species(self, name, species):
        grid, z = self.grid, self.concentration[name]
        supply = self.water.transport @ z + cp.multiply(self.water.inflow, self.influent(species))
        derivative = cp.multiply(1 / self.volume, supply)
        for reaction, rate in zip(self.reactions.values(), self.rate.values(), strict=True):
            if name in reaction["stoichiometry"]:
                derivative += cp.multiply(grid.field(reaction["stoichiometry"][name]), rate)

        self.bound_concentration(z, species, grid.times)
        if "release_max" in species:
            release = cp.multiply(self.water.outflow, z)
            self.constraints += within(release, upper=grid.field(species["release_max"]))
        if grid.is_steady:
            self.constraints.append(derivative == 0)
        else:
            self.integrate(z, derivative, species)

    def bound_concentration(self, z, species, times):
        lower = np.maximum(self.grid.field(species.get("min", 0), times), 0)
        self.constraints += within(z, lower, self.grid.field(species.get("max", math.inf), times))

    def integrate(self, z, derivative, species):
        grid, n = self.grid, self.grid.tanks

        def in_each_period(matrix):
            return sparse.kron(sparse.eye(grid.periods), np.kron(matrix, np.eye(n)), format="csr")

        mesh = cp.Variable((grid.periods + 1) * n)
        starts, ends = mesh[:-n], mesh[n:]
        start_of_stage = in_each_period(np.ones((grid.stages, 1))) @ starts
        is_periodic = {"periodic": True, "initial": False}[self.case["time"]["boundary"]]
        self.constraints += [
            z == start_of_stage + in_each_period(grid.step * grid.A) @ derivative,
            ends == starts + in_each_period(grid.step * grid.b[None, :]) @ derivative,
            mesh[:n] == (mesh[-n:] if is_periodic else grid.field(species["initial"], times=[0])),
        ]
        self.bound_concentration(ends, species, grid.period_ends)

    def influent_range(self, species):
        """Lower and upper limits, which coincide where the influent is given, and where it is free."""
        grid = self.grid
        entries = grid.per_tank(species.get("influent", 0))
        is_free = np.tile([entry == "free" for entry in entries], len(grid.times))
        given = grid.field([0 if entry == "free" else entry for entry in entries])
        lower = np.where(is_free, np.maximum(grid.field(species.get("influent_min", 0)), 0), given)
        upper = np.where(is_free, grid.field(species.get("influent_max", math.inf)), given)
        return lower, upper, is_free

    def influent(self, species):
        grid = self.grid
        lower, upper, is_free = self.influent_range(species)
        influent = cp.Constant(np.where(is_free, 0, lower))
        if is_free.any():
            chosen = cp.Variable(int(is_free.sum()))
            self.constraints += within(chosen, lower[is_free], upper[is_free])
            influent += sparse.eye(grid.size, format="csc")[:, is_free] @ chosen
        sum_over_tanks = sparse.kron(sparse.eye(len(grid.times)), np.ones((1, grid.tanks)), format="csr")
        load = sum_over_tanks @ cp.multiply(self.water.inflow, influent)
        if "load" in species:
            self.constraints.append(load == grid.signal(species["load"]))
        if "load_max" in species:
            self.constraints += within(load, upper=grid.signal(species["load_max"]))
        return influent

    def add_reaction(self, T, reaction):
        self.relax(T, reaction)
        lower = self.grid.field(reaction.get("rate_min", -math.inf))
        self.constraints += within(T, lower, self.grid.field(reaction.get("rate_max", math.inf)))
        if reaction.get("underestimator"):
            self.underestimate(T, reaction)

    def relax(self, T, reaction):
        """0 <= T <= phi. Laws with a fixed biomass are written from phi itself, not from their cones."""
        law = reaction["law"]
        self.constraints.append(T >= 0)
        if law == "minimum":
            for factor in factors_of(reaction):
                self.relax(T, factor)
            return
        if law == "geometric_mean":
            self.relax_geometric_mean(T, factors_of(reaction))
            return

        S, X = self.concentration[reaction["substrate"]], self.concentration[reaction["biomass"]]
        mu, K = self.grid.field(reaction["mu_max"]), self.grid.field(reaction["K"])
        ceiling = cp.multiply(mu, X)
        if law == "contois":
            first, root = cp.multiply(mu, S) - cp.multiply(K, T), cp.multiply(np.sqrt(K), T)
            self.add_rate_cone(T, first, ceiling - T, root, self.lacks_biomass(reaction))
        elif law == "monod_envelope":
            self.add_envelope(T, S, cp.multiply(1 / K, ceiling - T), reaction)
        else:
            assert X.is_constant(), f"{law} needs a fixed biomass"
            self.constraints.append(cp.multiply(ceiling.value, self.saturation(reaction, S, K)) >= T)

    def saturation(self, reaction, S, K):
        """phi / (mu X), concave in S."""
        if reaction["law"] == "monod":
            return 1 - cp.inv_pos(1 + cp.multiply(1 / K, S))
        if reaction["law"] == "blackman":
            return cp.minimum(cp.multiply(1 / K, S), 1)
        assert reaction["law"] == "powell"
        L = self.grid.field(reaction["L"])
        root = cp.norm(cp.vstack([S + K - L, 2 * np.sqrt(K * L)]), axis=0)
        return cp.multiply(1 / (2 * L), K + L + S - root)

    def relax_geometric_mean(self, T, factors):
        rates = [cp.Variable(self.grid.size) for _ in factors]
        for rate, factor in zip(rates, factors, strict=True):
            self.relax(rate, factor)
        is_idle = np.any([self.lacks_biomass(factor) for factor in factors], axis=0)
        self.add_rate_cone(T, *rates, T, is_idle)

    def lacks_biomass(self, reaction):
        X = self.concentration[reaction["biomass"]]
        return X.value <= ROUNDING if X.is_constant() else np.zeros(self.grid.size, dtype=bool)

    def add_rate_cone(self, T, first, second, root, is_idle):
        # Without biomass the cone has no interior, and would let T be the square root of the tolerance.
        if is_idle.any():
            self.constraints.append(T[is_idle] == 0)
        if not is_idle.all():
            self.constraints.append(product_exceeds_square(first[~is_idle], second[~is_idle], root[~is_idle]))

    def add_envelope(self, T, S, b, reaction):
        Sl, Su, Xl, Xu = self.bounds(reaction)
        Tl, Tu = self.law_rate(reaction, Sl, Xl), self.law_rate(reaction, Su, Xu)
        a, g, p = (cp.Variable(self.grid.size) for _ in range(3))
        times = cp.multiply
        self.constraints += [
            times(Tu - Tl, a) == Tu - T,
            times(Sl * Su, b) <= times(Su, T) - times(Tl, S) + Sl * Tl,
            times(Sl * Su, b) <= times(Sl, T) - times(Tu, S) + Su * Tu,
            product_exceeds_square(g, p, times(np.sqrt(Tl), a)),
            product_exceeds_square(b - g, S - p, times(np.sqrt(Tu), 1 - a)),
            p >= times(Sl, a),
            p >= S - times(Su, 1 - a),
            p <= times(Su, a),
            p <= S - times(Sl, 1 - a),
        ]

    def underestimate(self, T, reaction):
        S, X = self.concentration[reaction["substrate"]], self.concentration[reaction["biomass"]]
        Sl, Su, Xl, Xu = self.bounds(reaction)
        Tl = self.law_rate(reaction, Sl, Xl)
        chords = [(S - Sl, Su - Sl, self.law_rate(reaction, Su, Xl))]
        if not X.is_constant():
            chords.append((X - Xl, Xu - Xl, self.law_rate(reaction, Sl, Xu)))
        for distance, length, far_rate in chords:
            slope = np.divide(far_rate - Tl, length, out=np.zeros_like(Tl), where=length > 0)
            self.constraints.append(Tl + cp.multiply(slope, distance) <= T)

    def bounds(self, reaction):
        """Sl, Su, Xl and Xu."""
        field = self.grid.field
        substrate, biomass = self.species[reaction["substrate"]], self.species[reaction["biomass"]]
        Sl, Su = field(substrate.get("min", 0)), field(substrate.get("max", math.inf))
        Xl, Xu = field(biomass.get("min", 0)), field(biomass.get("max", math.inf))
        if self.is_steady_gradostat(reaction):
            y = -1 / field(reaction["stoichiometry"][reaction["substrate"]])
            _, S_in_upper, _ = self.influent_range(substrate)
            X_in_lower, X_in_upper, _ = self.influent_range(biomass)
            Sl, Xl = np.zeros_like(Sl), np.full_like(Xl, X_in_lower.min())
            if np.isfinite(S_in_upper).all():
                Su = np.full_like(Su, S_in_upper.max())
            if np.isfinite(X_in_upper + S_in_upper).all():
                Xu = np.full_like(Xu, (X_in_upper + y * S_in_upper).max())
        if "fixed" in biomass:
            Xl = Xu = self.concentration[reaction["biomass"]].value
        if not np.isfinite(Su + Xu).all():
            raise ValueError("the envelope and the underestimator need each species' max")
        return Sl, Su, Xl, Xu

    def is_steady_gradostat(self, reaction):
        if not self.grid.is_steady or len(self.reactions) > 1:
            return False
        kappa_S, kappa_X = (
            self.grid.field(reaction["stoichiometry"].get(reaction[role], 0)) for role in ("substrate", "biomass")
        )
        if "fixed" in self.species[reaction["biomass"]]:
            return (kappa_S < 0).all()
        return (kappa_S < 0).all() and np.ptp(kappa_S) == 0 and (kappa_X == 1).all()

    def law_rate(self, reaction, S, X):
        """phi of a law that has one substrate."""
        law, mu, K = reaction["law"], self.grid.field(reaction["mu_max"]), self.grid.field(reaction["K"])
        if law == "contois":
            return np.divide(mu * S * X, K * X + S, out=np.zeros_like(S), where=K * X + S > 0)
        if law == "blackman":
            return mu * X * np.minimum(S / K, 1)
        if law == "powell":
            L = self.grid.field(reaction["L"])
            return np.maximum(mu * X / (2 * L) * (K + L + S - np.sqrt((K + L + S) ** 2 - 4 * L * S)), 0)
        assert law in ("monod", "monod_envelope")
        return mu * X * S / (K + S)

    def true_rate(self, reaction):
        """phi at the solution."""
        if reaction["law"] in ("minimum", "geometric_mean"):
            rates = [self.true_rate(factor) for factor in factors_of(reaction)]
            return np.min(rates, axis=0) if reaction["law"] == "minimum" else np.sqrt(rates[0] * rates[1])
        S, X = (np.maximum(self.concentration[reaction[role]].value, 0) for role in ("substrate", "biomass"))
        return self.law_rate(reaction, S, X)

    def gap(self):
        gaps = [0.0]
        for name, reaction in self.reactions.items():
            phi = self.true_rate(reaction)
            gaps.append(np.abs(phi - self.rate[name].value).max() / max(phi.max(), RATE_FLOOR))
        return float(max(gaps))

    def objective(self):
        terms, field = self.case["objective"], self.grid.field
        quadrature = np.repeat(self.grid.quadrature, self.grid.tanks)
        sign = {"min": 1, "max": -1}[terms["sense"]]
        total = cp.Constant(0)
        for name, weight in terms.get("biogas", {}).items():
            total += (quadrature * field(weight) * self.volume) @ self.rate[name]
        for name, weight in terms.get("effluent", {}).items():
            total += (quadrature * field(weight) * self.water.outflow) @ self.concentration[name]
        for name, term in terms.get("tracking", {}).items():
            penalty = sign * quadrature * field(term.get("weight", 1))
            if (penalty < 0).any():
                raise ValueError("a tracking weight makes the problem nonconvex")
            error = self.concentration[name] - field(term["target"])
            total += sign * cp.sum_squares(cp.multiply(np.sqrt(penalty), error))
        return cp.Minimize(total) if sign == 1 else cp.Maximize(total)

    def solve(self):
        problem = cp.Problem(self.objective(), self.constraints)
        status = solve_accurately(problem)
        if status == "optimal":
            return Result(status, float(problem.value), self.gap())
        if status == "unbounded":
            # An improving ray proves nothing until there is a point to start from.
            feasibility = solve_accurately(cp.Problem(cp.Minimize(0), self.constraints))
            return Result("unbounded" if feasibility == "optimal" else feasibility)
        return Result(status)


def solve_accurately(problem):
    for tolerance in TOLERANCES:
        settings = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                problem.solve(solver=cp.CLARABEL, warm_start=False, max_threads=1, **settings)
        except cp.SolverError:
            continue
        if problem.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
            return problem.status
    return "unsure"


def affordable_pipe_sets(design, grid):
    if design["candidates"] == "complete":
        pairs = list(itertools.combinations(range(1, grid.tanks + 1), 2))
    else:
        pairs = sorted({tuple(sorted(pipe)) for pipe in topology_pipes(design["candidates"], grid.tanks)})
    cost, budget = grid.number(design.get("cost", 1)), grid.number(design.get("budget", math.inf))
    for choices in itertools.product(*([None, (i, j), (j, i)] for i, j in pairs)):
        pipes = sorted(pipe for pipe in choices if pipe)
        if cost * len(pipes) <= budget + ROUNDING:
            yield pipes


def best_design(case, grid):
    """Solve every admissible design and keep the best."""
    is_switching = case["design"].get("switching", False)
    pipe_sets = affordable_pipe_sets(case["design"], grid)
    results = []
    for design in itertools.product(pipe_sets, repeat=grid.periods if is_switching else 1):
        water = Water(case, grid, design if is_switching else design * grid.periods)
        if water.is_admissible:
            label = " | ".join(" ".join(f"{i}>{j}" for i, j in pipes) for pipes in design)
            results.append(Relaxation(case, grid, water).solve()._replace(pipes=label))

    for status in ("unbounded", "unsure"):
        if any(result.status == status for result in results):
            return Result(status)
    ranked = sorted(
        (result for result in results if result.status == "optimal"),
        key=lambda result: result.objective,
        reverse=case["objective"]["sense"] == "max",
    )
    if not ranked:
        return Result("infeasible")
    return ranked[0]._replace(runner_up=ranked[1].objective if len(ranked) > 1 else None)
