"""The true problem, with T = phi(z). Every method here is local: finding nothing proves nothing.

newton.py           solves the balances for given influents, on the whole horizon at once
jacobian.py         the derivatives of those balances
period_systems.py   solves the linear equations of a Newton step, one period after the other
simulation.py       solves them by marching from a start, or by letting the plant settle
formulation.py      the nonlinear program, for CasADi and IPOPT
search.py           tries these from several starts, and keeps the best plant that passes the check
replay.py           integrates the differential equations, to measure the error of the scheme
"""
