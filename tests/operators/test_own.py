"""An operator of a user's, with only what the base asks for, in every part of the package."""

import shutil

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from helpers import LINE, ROOT, central_difference, compilations, error, gaussian, lopsided
from operator_cases import data, laplacian
from own_operators import LinearSmoothing, Smoothing, Well

import fracpde as fp
from fracpde.linalg import policy
from fracpde.operators.base import declarations
from fracpde.operators.base.identities import IDENTITIES

pytestmark = pytest.mark.usefixtures("coarse")

U, X, TS = data(LINE), np.asarray(LINE.axes[0]), [0.1, 0.2, 0.3]
OWN = Smoothing(LINE, jnp.asarray(0.8), 0.5)


def made(apply, grid=LINE, **declared):
    """An operator whose class is always called `Own`."""
    namespace = {"__annotations__": {"grid": fp.Grid}, "apply": apply, **declared}
    return type(fp.AbstractOperator)("Own", (fp.AbstractOperator,), namespace)(grid)


@pytest.fixture(scope="module")
def evolved():
    rate = jax.jit(lambda t, u: -OWN.apply(u))
    return scipy.integrate.solve_ivp(rate, (0, 0.5), U, rtol=1e-10, atol=1e-12).y[:, -1]


@pytest.mark.parametrize(
    "solver",
    [None, fp.RKC(), fp.ETDRK4(), fp.RK4(), diffrax.Tsit5(), diffrax.KenCarp4()],
    ids=lambda x: type(x).__name__,
)
def test_it_evolves_with_every_solver(solver, evolved):
    dt = 0.02 if isinstance(solver, fp.RK4) else None
    sol = fp.solve(fp.EvolutionProblem(OWN, U), 0.5, solver=solver, dt=dt)
    assert error(sol.us[0], evolved) < 2e-5


def test_it_joins_a_system_and_may_be_assembled(evolved):
    ops = {"own": 0.25 * OWN + OWN.assemble() / 4, "ours": laplacian(LINE).assemble()}
    sol = fp.solve(fp.EvolutionProblem(ops, {"own": U, "ours": U}), 1.0)
    assert error(sol.us["own"][0], evolved) < 1e-5
    assert error(sol.us["ours"][0], laplacian(LINE).propagate(U, 1.0)) < 1e-5


def test_it_sees_the_true_centre_and_the_present_globals_and_compiles_once():
    grid, settings = LINE.with_center(5.0), {}
    op = made(lambda self, u: settings["rate"] * self.grid.sample(jnp.tanh) * u, grid)
    for k, settings["rate"] in enumerate((1.5, 0.7)):
        with compilations() as compiled:
            found = fp.solve(fp.EvolutionProblem(op, U), 0.4).us
        assert error(found, np.exp(-0.4 * settings["rate"] * np.tanh(X + 5)) * U) < 1e-5
        assert bool(compiled) == (k == 0)


def test_what_does_not_depend_on_u_is_computed_once():
    program = str(jax.make_jaxpr(OWN.assemble().apply)(U))
    assert " exp " in str(jax.make_jaxpr(OWN.apply)(U))
    assert " exp " not in program


def test_its_fields_may_have_any_name():
    class Named(fp.AbstractOperator):
        grid: fp.Grid
        degree: int
        properties: dict
        split: str

        def apply(self, u):
            return self.properties[self.split] * u**self.degree

    op = Named(LINE, 2, {"a": 3.0}, "a")
    assert {"degree", "properties", "split", "apply"} <= set(dir(op))
    assert error(fp.solve(fp.EvolutionProblem(op, U), 1.0).us[0], U / (1 + 3 * U)) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_derivatives_in_a_field_and_in_what_it_closes_over(transform):
    def in_field(x):
        return fp.solve(fp.EvolutionProblem(Well(LINE, x[0]), U), 0.5).us[0] @ U

    def closed_over(x):
        op = made(lambda self, u: x[0] * np.tanh(X) ** 2 * u)
        return fp.solve(fp.EvolutionProblem(op, U), 0.5).us[0] @ U

    exact = -0.5 * np.tanh(X) ** 2 * np.exp(-(np.tanh(X) ** 2)) @ U**2
    for f in (in_field, closed_over):
        assert error(transform(jax.grad(f))(np.array([2.0])), exact) < 1e-4


@pytest.mark.parametrize("is_dense", [True, False])
def test_steady_states_and_eigenpairs(is_dense, monkeypatch):
    monkeypatch.setattr(policy.DenseLimit, "allows", lambda *_, **__: is_dense)
    op = laplacian(LINE) + OWN
    problem = fp.EvolutionProblem(op, 0.5 * U, lambda t, u, f: f - u, op(U) + U)
    assert error(fp.steady_state(problem).u, U) < 1e-8
    for depth, potential in ((30.0, None), (-30.0, lambda x: 60 * jnp.tanh(x) ** 2 - 50)):
        own = fp.eigenpairs(laplacian(LINE) + Well(LINE, jnp.asarray(depth)), 2, potential)
        ours = fp.eigenpairs(laplacian(LINE), 2, lambda x: 30 * jnp.tanh(x) ** 2)
        assert error(own.values + 50 * (depth < 0), ours.values) < 1e-7


def test_the_derivative_of_an_eigenvalue_and_the_edge_of_the_continuum():
    def lowest(x):
        return fp.eigenpairs(laplacian(LINE) + Well(LINE, x[0])).values[0]

    assert error(jax.grad(lowest)(np.array([3.0])), central_difference(lowest, [3.0])) < 1e-7
    with pytest.raises(ValueError, match="continuous spectrum, which starts at 3,"):
        fp.eigenpairs(laplacian(LINE) + Well(LINE, jnp.asarray(3.0)), 6)


def test_one_that_keeps_mass_in_a_domain_tends_to_its_mean():
    grid = fp.IntervalGrid(33)
    op, u = LinearSmoothing(grid, jnp.asarray(0.8)), data(grid)
    mean = grid.integrate(u) / grid.integrate(1 + 0 * u)
    assert error(fp.steady_state(fp.EvolutionProblem(op, u)).u, mean) < 1e-8
    assert error(op.propagate(u, 200.0), mean) < 1e-8
    assert abs(fp.eigenpairs(op).values[0]) < 1e-10
    with pytest.raises(ValueError, match="must be positive"):
        op.resolvent(u, 0.0)


def test_it_leaves_the_exterior_of_another_term_alone():
    grid = fp.IntervalGrid(33)
    heated, well = laplacian(grid, exterior=1.0), Well(grid, jnp.asarray(2.0))
    u = (heated + well).resolvent(np.zeros(33), 0.0)
    assert u.min() > 0.5
    assert error(heated(u)[5:-5], -well(u)[5:-5]) < 1e-6


class Tempered(fp.AbstractOperator):
    """It says how it moves."""

    grid: fp.Grid
    is_linear = is_uniform = is_isotropic = conserves_mass = True
    tail_order = 1.4

    def apply(self, u):
        return fp.FractionalLaplacian(self.grid, 0.7)(u)

    def on_grid(self, grid):
        return Tempered(grid)


@pytest.mark.slow
def test_it_is_regridded_and_tuned_if_it_says_how():
    grid = fp.Grid(64, L=3.0)
    fp.check_operator(Tempered(grid))
    own, ours = (
        fp.solve(fp.EvolutionProblem(op, gaussian), 100.0, solver=fp.Rosenbrock(), regrid=True)
        for op in (Tempered(grid), laplacian(grid))
    )
    assert own.stats["num_regrids"] > 1
    assert error(own.us, ours.us) < 1e-6
    scales = [fp.tune_scale(op, gaussian, steps=0).L for op in (Tempered(grid), laplacian(grid))]
    assert scales[0] == scales[1]


def test_the_loss_sees_the_present_globals():
    settings, losses = {}, []
    op = made(lambda self, u: settings["rate"] * u, on_grid=lambda self, grid: type(self)(grid))
    for settings["rate"] in (2.0, 3.0):
        losses.append(fp.scale_loss(op, gaussian, reference=gaussian, points=[0.0])(3.0))
    assert np.exp(losses) == pytest.approx([1.0, 2.0])


@pytest.mark.parametrize(
    ("apply", "declared"),
    [
        (lambda self, u: u + 1e-6 * u**3, "is_linear"),
        (lambda self, u: u + 1e-3, "is_linear"),
        (lambda self, u: jnp.abs(u), "is_linear"),
        (lambda self, u: jnp.sqrt(u) ** 2, "is_linear"),  # NaN is no agreement
        (lambda self, u: jnp.roll(u, 1) + jnp.roll(u, -1), "is_symmetric"),  # but for the weights
        (lambda self, u: self.grid.gradient(u), "is_symmetric"),
        (lambda self, u: (1 + 1e-4 * np.tanh(X)) * laplacian(LINE)(u), "conserves_mass"),
        (lambda self, u: np.tanh(X) * u, "is_uniform"),
        (lambda self, u: (2 + np.tanh(X)) * laplacian(LINE)(u), "is_uniform"),
        (lambda self, u: self.grid.gradient(u), "is_isotropic"),
    ],
)
def test_a_wrong_declaration_is_found(apply, declared):
    fp.check_operator(made(apply))
    with pytest.raises(ValueError, match=f"`Own` declares `{declared}`"):
        fp.check_operator(made(apply, **{"is_linear": True, declared: True}))


def slope(self, u):
    return 3 * self.grid.gradient(u)


def falsely_symmetric():
    return made(slope, is_linear=True, is_symmetric=True)


@pytest.mark.parametrize(
    "call",
    [
        lambda op: fp.eigenpairs(laplacian(LINE) + op, potential=lambda x: x**2),
        lambda op: op.energy(U),
        lambda op: (laplacian(LINE) + op).energy(U),
        lambda op: op.propagate(U, 0.1),
        lambda op: op(1j * U),
        lambda op: ((2 + np.tanh(X)) * op).resolvent(U, 1.0),
        lambda op: fp.NonlinearDiffusion(op, jnp.sinh).assemble(),
        lambda op: fp.solve(fp.EvolutionProblem({"a": op, "b": None}, {"a": U, "b": U}), 0.1),
        lambda op: fp.solve(fp.EvolutionProblem(fp.TimeDependent(lambda t: t * op), U), 1, dt=0.1),
        lambda op: fp.steady_state(fp.EvolutionProblem(op, U, lambda t, u, _: U - u)),
        lambda op: jax.jit(lambda: op.energy(U))(),
    ],
)
def test_a_false_declaration_is_refused_by_whatever_relies_on_it(call):
    with pytest.raises(ValueError, match="`Own` declares `is_symmetric`, but it is not true"):
        call(falsely_symmetric())


def test_regridding_refuses_a_false_isotropy():
    facts = {"is_isotropic": True, "tail_order": 2, "on_grid": lambda self, grid: type(self)(grid)}
    with pytest.raises(ValueError, match="`Own` declares `is_isotropic`"):
        regridded(made(slope, fp.Grid(64, L=3.0), **facts))


class Windy(fp.AbstractOperator):
    """It is symmetric only without `wind`."""

    grid: fp.Grid
    wind: jax.Array
    is_linear = is_symmetric = True

    def apply(self, u):
        return u + self.wind * self.grid.gradient(u)


@pytest.mark.parametrize(
    "transform",
    [lambda f: f, jax.jit, jax.grad, lambda f: lambda x: jax.vmap(f)(x[None])],
    ids=["eager", "jit", "grad", "vmap"],
)
def test_each_value_of_a_field_is_tried(transform):
    energy = transform(lambda wind: Windy(LINE.with_scale(3 + wind), wind).energy(U))
    assert np.isfinite(energy(jnp.asarray(0.0)))
    with pytest.raises((ValueError, RuntimeError), match="`Windy` declares `is_symmetric`"):
        jax.block_until_ready(energy(jnp.asarray(0.5)))


def test_a_verdict_is_remembered_until_a_global_changes(monkeypatch):
    trials, wind, images = [], np.zeros(LINE.shape), declarations._images
    monkeypatch.setattr(declarations, "_images", lambda *x: trials.append(x) or images(*x))
    op = made(lambda self, u: 1.25 * u + wind * slope(self, u), is_linear=True, is_symmetric=True)
    for _ in range(2):
        assert error(op.energy(U), 0.625 * LINE.integrate(U**2)) < 1e-12
    assert len(trials) == 1
    wind[10] = 1.0
    with pytest.raises(ValueError, match="`is_symmetric`"):
        op.energy(U)


@pytest.mark.parametrize(
    "build",
    [
        lambda: fp.FractionalLaplacian(fp.Grid(8, L=3.0), 2.0),
        lambda: fp.FractionalLaplacian(fp.Grid(512, L=3.0), 1.5),
        lambda: fp.FractionalLaplacian(fp.IntervalGrid(200), 1.0, regional=True),
        lambda: fp.FractionalPLaplacian(fp.Grid(16, L=3.0), 0.9, 1.5),
    ],
)
def test_true_declarations_pass_on_coarse_and_on_stiff_grids(build):
    ours = build()
    facts = {fact: getattr(ours, fact) for fact in IDENTITIES}
    fp.check_operator(made(lambda self, u: ours.apply(u), ours.grid, **facts))


def overriding():
    class Twice(fp.FractionalLaplacian):
        def apply(self, u):
            return 2 * super().apply(u)


def regridded(op):
    return fp.solve(fp.EvolutionProblem(op, gaussian), 1.0, regrid=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: made(lambda self, u: u[1:])(U), r"Own.apply\(u\)` must have the grid's shape"),
        (lambda: (laplacian(LINE) + made(lambda self, u: u.sum()))(U), "grid's shape"),
        (lambda: made(lambda self, u: None)(U), "must be a number"),
        (lambda: made(lambda self, u: 1j * u)(U), "Declare `is_complex`"),
        (lambda: made(lambda self, u: u)(1j * U), "must be real"),
        (lambda: made(lambda self, u: u, is_symmetric=True)(U), "declare `is_linear` too"),
        (lambda: made(lambda self, u: u, grid=33), "`grid` must be a grid"),
        (lambda: made(lambda self, u: np.sin(u)).assemble(), "written with `jax.numpy`"),
        (lambda: OWN.propagate(U, 1.0), "declare `is_linear`"),
        (lambda: OWN.resolvent(U, 1.0), "declare `is_linear`"),
        (lambda: fp.eigenpairs(OWN), "declare `is_linear`"),
        (lambda: OWN.energy(U), "declare `is_symmetric`"),
        (lambda: fp.tune_scale(laplacian(LINE) + OWN, gaussian), "define `on_grid`"),
        (lambda: regridded(laplacian(LINE) + OWN), "declare `is_isotropic`"),
        (lambda: regridded(made(OWN.apply, is_isotropic=True)), "declare its `tail_order`"),
        (lambda: regridded(made(OWN.apply, is_isotropic=True, tail_order=1)), "`on_grid`"),
        (overriding, "keep the other operator as a field"),
    ],
)
def test_what_it_cannot_do_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


class Everything(fp.AbstractOperator):
    grid: fp.Grid
    inner: fp.AbstractOperator
    arrays: dict
    text: str = eqx.field(static=True)

    def apply(self, u):
        mask, (count, phase) = self.arrays["mask"], self.arrays["others"]
        return self.inner(u) + count * jnp.abs(phase) * jnp.where(mask, u, 0.0)


def everything(count=2):
    arrays = {"mask": X > 0, "others": (jnp.asarray(count), np.complex128(0.3 + 0.4j))}
    return Everything(LINE, laplacian(LINE) + OWN, arrays, 'Grüße "\n=1')


def test_it_is_saved_loaded_and_resumed(tmp_path):
    path, problem = tmp_path / "run.nc", fp.EvolutionProblem(2 * everything(), lopsided)
    whole = fp.solve(problem, TS, checkpoint=tmp_path / "whole.nc")
    fp.solve(problem, TS[:2], checkpoint=path)
    np.testing.assert_array_equal(fp.solve(problem, TS, checkpoint=path).us, whole.us)
    ((_, loaded),) = fp.load(path).op._terms()
    assert (type(loaded), loaded.text) == (Everything, everything().text)
    np.testing.assert_array_equal(loaded(U), everything()(U))
    with pytest.raises(ValueError, match="different problem: its `op` has other"):
        fp.solve(fp.EvolutionProblem(2 * everything(3), lopsided), TS, checkpoint=path)


def test_two_classes_of_one_name_are_never_confused(tmp_path):
    path, first = tmp_path / "run.nc", made(lambda self, u: 2 * u)
    fp.solve(fp.EvolutionProblem(first, U), TS[:2], checkpoint=path)
    peak = fp.load(path).us[0].max()
    # The second differs only at one value of the run's own.
    others = [made(lambda self, u: 3 * u), made(lambda self, u: 2 * u + (u == peak))]
    for other in others:
        with pytest.raises(ValueError, match="different problem"):
            fp.solve(fp.EvolutionProblem(other, U), TS, checkpoint=path)
        np.testing.assert_array_equal(fp.load(path).op(U), 2 * U)
    assert len(fp.solve(fp.EvolutionProblem(first, U), TS, checkpoint=path)) == 3


def test_one_that_takes_the_name_of_ours_or_holds_a_function(tmp_path):
    class Drift(fp.AbstractOperator):
        grid: fp.Grid
        rate: object

        def apply(self, u):
            return self.rate(u)

    path, problem = tmp_path / "run.nc", fp.EvolutionProblem(Drift(LINE, lambda u: 2 * u), U)
    fp.solve(problem, TS[:2], checkpoint=path)
    loaded = fp.load(path)
    with pytest.raises(ValueError, match=r"made with a `.*Drift`.*Build the operator again"):
        loaded.op(U)
    loaded.save(tmp_path / "again.nc")
    assert fp.load(tmp_path / "again.nc").op.description["class"].endswith("Drift")
    assert error(fp.solve(problem, TS, checkpoint=path).us[-1], np.exp(-0.6) * U) < 1e-5


def test_a_checkpoint_of_format_6_resumes(tmp_path):
    """This file must never be rewritten. It was made by this very call, with two times."""
    path = shutil.copy(ROOT / "tests/data/format6.nc", tmp_path)
    op, before = laplacian(LINE) + Well(LINE, jnp.asarray(2.0)), fp.load(path)
    assert error(before.op(U), op(U)) < 1e-12
    sol = fp.solve(fp.EvolutionProblem(op, lopsided), TS, checkpoint=path)
    np.testing.assert_array_equal(sol.us[:2], before.us)
    assert error(sol.us[2], op.propagate(U, 0.3)) < 1e-5


def test_a_field_is_compared_by_its_value_and_not_its_type(tmp_path):
    def run(depth, count):
        problem = fp.EvolutionProblem(Well(LINE, depth), U)
        return fp.solve(problem, [0.1, 0.2, 0.3, 0.4][:count], checkpoint=tmp_path / "run.nc")

    for count, depth in enumerate([1.0, 1, np.float64(1), jnp.asarray(1.0)], 1):
        assert len(run(depth, count)) == count
    with pytest.raises(ValueError, match="different problem"):
        run(2, 4)


def test_a_declaration_that_is_a_method_is_refused():
    class Cube(Well):
        def is_linear(self):
            return False

    with pytest.raises(TypeError, match="`Cube.is_linear` is a method"):
        Cube(LINE, 1.0)


def test_values_that_are_not_finite_are_named():
    with pytest.raises(ValueError, match="not finite"):
        fp.check_operator(Well(LINE, jnp.asarray(np.nan)))
    with pytest.raises(fp.SolverError, match="`Own` made values that are not finite"):
        made(lambda self, u: jnp.sqrt(u))(-U)
