"""The parts of the nonlinear method, each alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mtnsdp_jax.methods.adaptive.newton_steps import SearchDirection
from mtnsdp_jax.methods.adaptive.nonlinear import directions, phases, schedule
from mtnsdp_jax.methods.adaptive.nonlinear.barrier import Barrier
from mtnsdp_jax.methods.adaptive.nonlinear.memory import Outcome
from mtnsdp_jax.methods.adaptive.nonlinear.merit import Merit, Penalties, Slope
from mtnsdp_jax.methods.adaptive.nonlinear.restoration import Restoration
from mtnsdp_jax.model.functions import Values
from mtnsdp_jax.newton.system import Delta

UNITS = np.array([1.0, 10.0])


def merit(restoring=0.0):
    return Merit(1.0, 0.1, Barrier((np.ones((1, 2)),)), UNITS, Restoration(restoring, UNITS))


def outcome(**fields):
    return Outcome.none(1, 0)._replace(**{name: jnp.array(v) for name, v in fields.items()})


def test_the_merit_function_is_its_formula_and_nan_outside_the_cone():
    penalties, h, S = (
        Penalties(np.array([2.0, -1]), 3.0, 5.0),
        np.array([3.0, 40]),
        np.diag([1.0, 3]),
    )
    barrier = -np.log(3) + 1.5 * np.log(2 * 4)
    expected = 7 + 0.1 * barrier + (6 - 40) + 3 * 5 + 5 * 0.5
    assert merit()(penalties, Values(7.0, (), h), (S[None],), 0.5) == pytest.approx(expected)
    assert np.isnan(merit()(penalties, Values(7.0, (), h), (-S[None],), 0.5))


@pytest.mark.parametrize("restoring", [0.0, 2.0])
def test_the_merits_slope_is_its_derivative(restoring):
    penalties, h, dh = (
        Penalties(np.array([2.0, -1]), 3.0, 5.0),
        np.array([3.0, 40]),
        np.array([-1.0, 2]),
    )

    def along(a):
        values = Values(7 + 4 * a, (), h + a * dh)
        return merit(restoring)(penalties, values, (jnp.eye(2)[None],), 1 - a)

    slope = merit(restoring).slope(4.0, h, dh, -1.0)
    assert slope.total(penalties) == pytest.approx(jax.grad(along)(0.0))


@pytest.mark.parametrize("violation, t", [(-0.01, 0.0), (0.0, -0.01), (-1.0, -1.0)])
def test_the_penalties_make_a_step_descend_that_lowers_any_violation(violation, t):
    slope = Slope(jnp.array(50.0), np.zeros(2), jnp.array(violation), jnp.array(t))
    assert slope.total(merit().penalties(slope, np.ones(2), np.ones(2) / 100, 0.0)) < 0


def test_mu_is_held_until_its_barrier_problem_is_solved():
    assert schedule.monotone_mu(outcome(decrement=1.0), 2.0) == 2
    assert schedule.monotone_mu(outcome(decrement=0.01), 2.0) == pytest.approx(0.2)


def test_a_short_or_regularised_step_ends_the_trust_in_mehrotras_rule():
    good = outcome(length=1.0, reach=1.0, regularisation=0.0)
    assert schedule.is_model_trusted(good, 0.0)
    assert not schedule.is_model_trusted(good, 1e-3)
    assert not schedule.is_model_trusted(good._replace(length=0.1), 0.0)


def test_a_forecast_of_no_cut_is_overruled_only_at_an_exact_centre():
    assert schedule.predicted_mu(outcome(decrement=1e-9), 1.0, 1.0, 1.0) == pytest.approx(0.1)
    assert schedule.predicted_mu(outcome(decrement=1e-2), 1.0, 1.0, 1.0) == 1


def test_mu_rises_tenfold_at_most_and_not_beyond_what_f_is_worth():
    assert schedule.raised_mu(outcome(decrement=1e6), 1.0, 1e6, 10) == pytest.approx(10)
    assert schedule.raised_mu(outcome(decrement=1e6), 1.0, 20.0, 10) == 2


def test_thousands_of_blocks_raise_the_first_gap_up_to_a_limit():
    gaps = [blocks * phases.first_mu(1.0, blocks, blocks) for blocks in (1, 30, 300, 30_000)]
    np.testing.assert_allclose(gaps, [1, 1, 10, 30])


def test_gondzios_corrector_moves_only_the_products_that_leave_the_band():
    scalars = lambda *values: (np.array(values, float).reshape(-1, 1, 1),)
    step = SearchDirection(Delta(None, None, scalars(-2, 0, 0), scalars(0, 0, 99)), 1.0, 1.0)
    (C,) = directions.centrality_corrected(scalars(0, 0, 0), scalars(1, 1, 1), step, 1.0)
    assert C[0] > 1 and C[1] == 0 and C[2] < 0
