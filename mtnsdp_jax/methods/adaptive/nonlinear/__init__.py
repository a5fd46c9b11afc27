"""Nonlinear problems: a line-search method on a damped barrier, after a feasibility phase."""
