"""Measurements. Run each as `python -m benchmarks.NAME`; docs/benchmarks.md has the results."""

import jax

jax.config.update("jax_enable_x64", True)
