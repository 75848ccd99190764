"""Features in combination: the quick part of `feature_pairs.py`."""

import itertools

import feature_pairs
import pytest

COVER = list(feature_pairs.cover(0))


def test_the_cover_has_every_operator_on_every_grid_that_serves_it():
    cases = itertools.starmap(feature_pairs.Case, itertools.product(*feature_pairs.CHOICES))
    assert {case[:2] for case in COVER} == {x[:2] for x in filter(feature_pairs.is_served, cases)}


@pytest.mark.slow
@pytest.mark.parametrize("transformation", feature_pairs.CHOICES.transformation)
def test_features_in_combination(transformation):
    feature_pairs.check(next(x for x in COVER if x.transformation == transformation), 0.6)
