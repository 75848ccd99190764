"""Features in combination: the quick part of `feature_pairs.py`."""

import itertools

import feature_pairs
import pytest

import fracpde as fp

COVER = list(feature_pairs.cover(0))


def test_the_cover_has_every_operator_on_every_grid_that_serves_it():
    cases = itertools.starmap(feature_pairs.Case, itertools.product(*feature_pairs.CHOICES))
    assert {case[:2] for case in COVER} == {x[:2] for x in filter(feature_pairs.is_served, cases)}


@pytest.mark.slow
@pytest.mark.parametrize("transformation", feature_pairs.CHOICES.transformation)
def test_features_in_combination(transformation):
    feature_pairs.check(next(x for x in COVER if x.transformation == transformation), 0.6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        ("region", "medium", True, "order", 1.0, False, "vmap"),
        ("region", "fast", True, "coefficient", 0.6, False, "grad"),
    ],
)
def test_combinations_that_a_whole_cover_has_found_to_be_hard(case):
    feature_pairs.check(feature_pairs.Case(*case), 0.65)


@pytest.mark.slow
def test_the_checks_of_an_operator_are_no_switches():
    case = feature_pairs.Case("radial", "symbol", False, "order", 1.0, False, "jit")
    with fp.unchecked():
        sol = fp.solve(feature_pairs.Manufactured(case, 0.65).problem(), feature_pairs.END)
    assert sol.stats["num_steps"] < 100
