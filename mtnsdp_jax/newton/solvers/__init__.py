"""The ways to solve with the Newton matrix. `base.NewtonSolver` is all that a method sees."""
