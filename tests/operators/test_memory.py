import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import error, lopsided, worst

import fracpde as fp
from fracpde.spaces.pairs.layout import Layout
from fracpde.spaces.pairs.memory import working_bytes


@pytest.mark.slow
def test_a_rebuilt_kernel_gives_the_same_values_and_gradients():
    grid = fp.Grid((20, 17), L=3.0)
    tight, u = working_bytes(Layout(grid.shape, True)), grid.sample(lopsided)

    def with_budget(budget):
        return fp.FractionalPLaplacian(grid, 0.7, 2.2, "corrected", memory_budget=budget)

    def f(op, u, storage):
        assembled = op.assemble()
        assert assembled.storage == storage
        return jnp.sum(assembled(u) * u**2)

    both = jax.value_and_grad(f, (0, 1))
    stored, rebuilt = (
        jax.tree.leaves(jax.jit(both, static_argnums=2)(with_budget(budget), u, storage))
        for budget, storage in (("1 GB", "stored"), (tight, "rebuilt"))
    )
    assert worst(map(error, rebuilt, stored)) < 1e-11


@pytest.mark.parametrize(
    ("shape", "budget"),
    [((200, 201), 1e9), ((200, 201), 5e9), ((32, 32, 32), 2e9), ((9,) * 4, 2e8)],
)
@pytest.mark.parametrize("scheme", ["corrected", "levels"])
def test_the_compiler_plans_within_the_budget(shape, budget, scheme):
    grid = fp.Grid(shape, L=4.0)
    op = fp.FractionalPLaplacian(grid, 0.8, 2.2, scheme, memory_budget=budget)
    compiled = jax.jit(lambda op, u: op.assemble()(u)).lower(op, np.zeros(shape)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < budget


def test_a_job_that_cannot_fit_is_refused_before_any_work():
    op = fp.FractionalPLaplacian(fp.Grid(500, dim=2), 0.5, 3, "corrected", memory_budget="100 MB")
    with pytest.raises(MemoryError, match=r"needs about [\d.]+ GB.*is 0.1 GB.*RadialGrid"):
        op.assemble()
    with pytest.raises(MemoryError, match="limit is 20000 nodes.*RKC"):
        op.jacobian(np.zeros((500, 500)))
    with pytest.raises(ValueError, match="`memory_budget`.*bytes.*received 2"):
        fp.FractionalPLaplacian(op.grid, 0.5, 3, memory_budget=2)
