"""Batches of conic programs, their solvers, and the check that every answer must pass."""
