"""Sources and events as people write them: pulsed, started from rest, and reading globals."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from helpers import LINE, error, line_problem, linear_problem, lopsided

import fracpde as fp

BUMP = LINE.sample(lopsided)
MASS = LINE.integrate(BUMP)


def pulse(t, u, args):
    """A box or a bell of unit integral, in the shape of the bump."""
    centre, width, is_box = args
    z = (t - centre) / width
    return BUMP / width * jnp.where(is_box, abs(z) < 0.5, jnp.exp(-z * z) / np.sqrt(np.pi))


@pytest.mark.parametrize("make", [linear_problem, line_problem], ids=["linear", "p"])
def test_no_pulse_is_stepped_over_even_from_rest(make):
    rng = np.random.default_rng(0)
    for width in (0.5, 0.02, 0.005):
        for is_box in (0.0, 1.0):
            for height in (0.0, 1.0):
                centre = rng.uniform(0.5, 1.5)
                problem = make(u0=height * BUMP, source=pulse, args=(centre, width, is_box))
                sol = fp.solve(problem, 2.0, max_steps=2000)
                ends = scipy.special.erf(np.array([-centre, 2 - centre]) / width)
                added = 1.0 if is_box else np.diff(ends) / 2
                assert error(sol.mass / MASS, height + added) < 1e-4, (width, is_box, height)


def test_a_weak_pulse_on_a_strong_trend():
    def source(t, u, args):
        return t * BUMP + 1e-4 * pulse(t, u, (0.77, 0.01, False))

    assert error(fp.solve(linear_problem(source=source), 2.0).mass / MASS, 3.0001) < 1e-6


def test_early_output_is_accurate_before_a_far_stronger_forcing():
    problem = linear_problem(u0=0 * BUMP, source=lambda t, u, _: BUMP * jnp.exp(t))
    ts = np.array([3.0, 60.0])
    np.testing.assert_allclose(fp.solve(problem, ts).mass / MASS, np.expm1(ts), rtol=1e-5)


def test_a_source_reads_the_present_value_of_what_it_closes_over():
    settings, rates = {"rate": 1.0}, np.ones(33)

    def source(t, u, args):
        return settings["rate"] * rates * u

    problem = linear_problem(source=source)
    for rate, factor in [(1.0, 1.0), (2.0, 1.0), (2.0, 0.25), (1.0, 1.0)]:
        settings["rate"], rates[:] = rate, factor
        assert error(fp.solve(problem, 1.0).mass / MASS, np.exp(rate * factor)) < 1e-5


def test_an_event_reads_the_present_value_of_what_it_closes_over():
    settings = {}
    event = diffrax.Event(lambda t, y, args, **kwargs: t > settings["stop"])
    for settings["stop"] in (0.105, 0.305):
        sol = fp.solve(linear_problem(), 1.0, solver=fp.RK4(), dt=0.01, event=event)
        assert sol.ts[-1] == pytest.approx(settings["stop"])
    with pytest.raises(TypeError, match="diffrax.Event"):
        fp.solve(linear_problem(), 1.0, event=lambda t, y: y.max() - 0.5)


def test_derivative_in_a_value_that_a_pulse_closes_over():
    def mass(height):
        def source(t, u, args):
            return height * pulse(t, u, (0.77, 0.02, False))

        return fp.solve(linear_problem(source=source), 2.0).mass[0] / MASS

    assert error(jax.grad(mass)(1.5), 1.0) < 1e-5


@pytest.mark.filterwarnings("ignore:.*outrun")  # the mass is right on any grid
@pytest.mark.parametrize("p", [1.4, 1.8])
def test_nothing_is_lost_from_rest_where_the_slope_of_phi_is_infinite(p):
    for centre in (0.0, 0.77):
        problem = line_problem(p=p, u0=0 * BUMP, source=pulse, args=(centre, 0.5, 1.0))
        mass = fp.solve(problem, 2.0, max_steps=2000).mass
        assert error(mass / MASS, 1.0 if centre else 0.5) < 1e-5


def wave(t, u, args):
    return args[0] * jnp.sin(5 * t) * BUMP + args[1] * u


@pytest.mark.parametrize("growth", [0.0, 0.1])
def test_the_response_to_a_term_of_zero_amplitude(growth):
    def centre(amplitude):
        return fp.solve(linear_problem(source=wave, args=(amplitude, growth)), 2.0).us[0, 16]

    assert error(jax.grad(centre)(0.0), centre(1.0) - centre(0.0)) < 1e-4


@pytest.mark.slow
def test_the_derivative_in_u0_at_rest():
    """For p < 2 the differences converge only like a small power of their step."""

    def centre(height, rtol=1e-11):
        problem = line_problem(u0=height * BUMP, source=wave, args=(1.0, 0.0))
        return fp.solve(problem, 1.0, rtol=rtol).us[0, 16]

    assert error(jax.jacfwd(centre)(0.0, 1e-6), (centre(1e-7) - centre(-1e-7)) / 2e-7) < 2e-3


def test_a_numpy_source_may_assign_in_place():
    def source(t, u, args):
        rate = -0.5 * u
        rate[u < -1] = 0
        return rate

    assert error(fp.solve(linear_problem(source=source), 1.0).mass / MASS, np.exp(-0.5)) < 1e-5


def test_an_event_gets_args_and_must_be_traceable():
    event = diffrax.Event(lambda t, y, args, **kwargs: t > args["stop"])
    problem = linear_problem(args={"stop": 0.105})
    sol = fp.solve(problem, 1.0, solver=fp.RK4(), dt=0.01, event=event)
    assert sol.ts[-1] == pytest.approx(0.105)
    with pytest.raises(TypeError, match="jax.numpy"):
        fp.solve(problem, 1.0, event=diffrax.Event(lambda t, y, args, **_: np.linalg.norm(y) < 1))
