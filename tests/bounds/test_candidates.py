import numpy as np
import pytest

from oedipus_jax import InputError
from oedipus_jax.bounds import make_candidates


@pytest.mark.parametrize(
    ("shape", "mode", "rate", "count"),
    [((64, 10), "points", 6, 106), ((8, 37), "lines", 4, 9), ((8, 33), "lines", 1.1, 30)],
)
def test_budget_is_the_floor(shape, mode, rate, count):
    assert make_candidates(shape, mode).budget(rate) == count


@pytest.mark.parametrize(
    ("rate", "cause"), [(0.5, "1 or more"), (np.nan, "1 or more"), (99, "none"), (8, "exceeds")]
)
def test_impossible_budgets_name_their_cause(rate, cause):
    with pytest.raises(InputError, match=cause):
        make_candidates((4, 32), "lines", calib=8).budget(rate)


def test_the_centre_surrounds_dc_at_every_size():
    for calib in range(8):
        candidates = make_candidates((7, 14), calib=calib)
        mask = np.asarray(candidates.to_mask(candidates.forced))
        assert mask.sum() == calib**2
        assert mask[3, 7] == (calib > 0)


def test_the_budget_counts_only_allowed_lines():
    allowed = np.ones((6, 32), bool)
    allowed[:, :4] = allowed[:, -4:] = allowed[:2] = False
    assert make_candidates((6, 32), "lines", allowed=allowed).budget(4) == 6


def test_an_ellipse_leaves_out_the_corners():
    allowed = np.asarray(make_candidates((40, 60), elliptical=True).allowed).reshape(40, 60)
    assert allowed.mean() == pytest.approx(np.pi / 4, abs=0.01)
    assert allowed[0, 30] and allowed[20, 0] and not allowed[3, 3]


def test_periodic_groups_tile_the_grid():
    candidates = make_candidates((8, 12), period=(4, 3))
    chosen = np.arange(12) % 5 == 0
    mask = np.asarray(candidates.to_mask(chosen))
    np.testing.assert_array_equal(mask, np.tile(chosen.reshape(4, 3), (2, 4)))
    np.testing.assert_array_equal(candidates.from_mask(mask), chosen)
    with pytest.raises(InputError, match="does not divide"):
        make_candidates((8, 12), period=(3, 3))


def test_half_a_line_is_not_a_line():
    with pytest.raises(InputError, match="only part"):
        make_candidates((4, 4), "lines").from_mask(np.eye(4))
