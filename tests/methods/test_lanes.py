"""The masks that let lanes in different phases share a pass."""

import jax.numpy as jnp
import numpy as np
import pytest

from augpdg_jax._methods.interior_point import lanes

PLACES = jnp.arange(16)[None]


@pytest.mark.parametrize(("missing", "goes"), [(0, True), (4, True), (5, False)])
def test_lanes_wait_until_few_others_are_missing(missing, goes):
    ready = missing <= PLACES
    np.testing.assert_array_equal(lanes.gathered(ready, ~ready), ready & goes)


def test_no_lane_waits_where_all_work_is_done_anyway():
    with lanes.sparing_branches():
        assert lanes.gathered(PLACES == 0, PLACES > 0)[0, 0]


def test_a_test_holds_only_in_the_lanes_that_every_outer_mask_has_chosen():
    def inner(_):
        return lanes.holds(PLACES % 2 == 0, lambda most: most > PLACES, 9)

    found = lanes.when(PLACES > 3, inner, PLACES < 0)
    assert np.flatnonzero(found).tolist() == [4, 6, 8]
