import numpy as np
import pytest
from scipy import ndimage, spatial

from oedipus_jax._errors import InputError
from oedipus_jax.bounds import make_candidates
from oedipus_jax.search import baselines
from oedipus_jax.search.baselines import Lattice, lattices, poisson_disc, spread, uniform

POINTS, LINES = make_candidates((64, 48)), make_candidates((4, 320), "lines")


def patterns(candidates, count):
    yield uniform(candidates, count)
    yield spread(candidates, np.full(len(candidates), 0.3), count)
    for exponent in (0, 1, 500):
        yield poisson_disc(candidates, count, exponent, seed=count)
    if candidates.kind == "lines":
        yield baselines.fastmri_random(candidates, count, seed=count)
        yield baselines.fastmri_equispaced(candidates, count, seed=count)


def assert_all_valid(candidates, count):
    allowed, forced = np.asarray(candidates.allowed), np.asarray(candidates.forced)
    for chosen in patterns(candidates, count):
        assert chosen.dtype == bool and chosen.shape == (len(candidates),)
        assert chosen.sum() == count and chosen[forced].all() and allowed[chosen].all()


@pytest.mark.parametrize(
    ("shape", "mode", "calib", "acceleration", "count"),
    [
        ((64, 10), "points", 0, 1, 640),
        ((64, 10), "points", 0, 4, 160),
        ((64, 10), "points", 0, 6, 106),
        ((64, 10), "points", 3, 2.5, 256),
        ((32, 32), "points", 4, 12, 85),
        ((2, 37), "lines", 0, 4, 9),
        ((2, 32), "lines", 8, 4, 8),
    ],
)
def test_exact_counts(shape, mode, calib, acceleration, count):
    candidates = make_candidates(shape, mode, calib=calib)
    assert candidates.budget(acceleration) == count
    assert_all_valid(candidates, count)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((3, 21), {"mode": "lines"}),
        ((3, 20), {"mode": "lines", "calib": 3, "allowed": np.tile(np.arange(20) < 14, (3, 1))}),
        ((3, 16), {"calib": 2, "allowed": np.tile(abs(np.arange(16) - 7.5) < 4, (3, 1))}),
        ((7, 5), {"elliptical": True}),
        ((8, 6), {"period": (4, 3), "calib": 1}),
        ((2, 3, 4), {"calib": 1}),
        ((3, 2, 7), {"mode": "lines", "calib": 1}),
        ((2, 4, 4), {"period": (2, 2)}),
        ((1, 9), {}),
        ((2, 2), {}),
        ((1, 1), {}),
    ],
)
def test_every_count(shape, options):
    candidates = make_candidates(shape, **options)
    for count in range(max(1, np.sum(candidates.forced)), np.sum(candidates.allowed) + 1):
        assert_all_valid(candidates, count)


@pytest.mark.parametrize("calib", range(17))
def test_every_calibration_size_gives_a_mask_or_a_message(calib):
    candidates = make_candidates((16, 8), calib=calib)
    if calib <= 5:
        assert_all_valid(candidates, 32)
    else:
        with pytest.raises(InputError, match="exceeds the budget"):
            poisson_disc(candidates, 32)


def test_uniform_lines_pass_through_the_centre():
    for lines, expected in ((37, range(2, 37, 4)), (35, range(1, 33, 4)), (32, range(0, 32, 4))):
        chosen = uniform(make_candidates((2, lines), "lines"), lines // 4)
        assert list(np.flatnonzero(chosen)) == list(expected)
    assert set(np.diff(np.flatnonzero(uniform(LINES, 128)))) == {2, 3}


def test_each_lattice_aliases_to_exactly_r_copies():
    assert len(lattices(4)) == 7 and lattices(2)[0] == Lattice(1, 2, 1)
    assert lattices(5)[0] == Lattice(1, 5, 2)
    masks = [uniform(POINTS, 768, lattice).reshape(64, 48) for lattice in lattices(4)]
    assert len({mask.tobytes() for mask in masks}) == 7
    for mask in masks:
        assert mask[32, 24] and (abs(np.fft.fft2(mask)) > 1e-6).sum() == 4
    assert (uniform(POINTS, 768) == masks[0].ravel()).all()


def test_poisson_disc_keeps_its_distance_and_follows_its_seed():
    chosen = poisson_disc(POINTS, 384, seed=1)
    assert spatial.distance.pdist(np.argwhere(chosen.reshape(64, 48))).min() >= 2
    assert (chosen == poisson_disc(POINTS, 384, seed=1)).all()
    assert (chosen & poisson_disc(POINTS, 384, seed=2)).sum() < 192
    gaps = np.diff(np.flatnonzero(poisson_disc(LINES, 40)))
    assert gaps.min() >= 2 and len(set(gaps)) > 4


@pytest.mark.parametrize("candidates", [POINTS, LINES])
def test_exponents_run_from_mild_to_nearly_low_pass(candidates):
    count, (rows, columns) = candidates.budget(8), candidates.shape
    low_pass, overlaps = poisson_disc(candidates, count, 1000), []
    for exponent in baselines.EXPONENTS:
        chosen = poisson_disc(candidates, count, exponent)
        mask = np.asarray(candidates.to_mask(chosen))
        assert mask[rows // 2 - 1 : rows // 2 + 2, columns // 2 - 1 : columns // 2 + 2].all()
        overlaps.append(chosen[low_pass].mean())
    assert overlaps == sorted(overlaps) and overlaps[0] < 0.35 and overlaps[-1] > 0.8


def test_fastmri_centres():
    for pattern in (baselines.fastmri_random, baselines.fastmri_equispaced):
        assert pattern(LINES, 80)[147:173].all() and pattern(LINES, 40)[154:167].all()
        assert pattern(LINES, 80, 0.2)[128:192].all()
        assert (pattern(LINES, 80, seed=0) != pattern(LINES, 80, seed=1)).any()
    comb = np.flatnonzero(baselines.fastmri_equispaced(LINES, 80)[:147])
    assert set(np.diff(comb)) == {5, 6}


def test_equal_weights_give_repeatable_blue_noise_without_direction():
    chosen = spread(POINTS, np.full(3072, 0.2), 614)
    assert (chosen == spread(POINTS, np.full(3072, 0.2), 614)).all()
    power = abs(np.fft.fft2(chosen.reshape(64, 48) - 0.2, norm="ortho")) ** 2 / 0.16  # White is 1.
    frequency = np.fft.fftfreq(64)[:, None] + 1j * np.fft.fftfreq(48)
    assert power[abs(frequency) < 0.15].mean() < 0.05 and power.max() < 30
    ring, sector = abs(frequency) < 0.5, np.round(np.angle(frequency) / (np.pi / 4)) % 4
    means = [power[ring & (sector == index)].mean() for index in range(4)]
    # A square grid tells axes from diagonals, but nothing may tell one axis from the other.
    assert means[:2] == pytest.approx(means[2:], rel=0.25)
    assert set(np.diff(np.flatnonzero(spread(LINES, np.full(320, 0.25), 80)))) == {4}


def test_spread_follows_the_density_and_its_certainties():
    density = np.tile(np.linspace(-0.1, 1.1, 48).clip(0, 1), (64, 1))
    mask = spread(POINTS, density.ravel(), 1536).reshape(64, 48)
    assert mask[density == 1].all() and not mask[density == 0].any()
    assert abs(ndimage.gaussian_filter(mask - density, 3, mode="wrap")).max() < 0.03
    density = np.array([1, 0, 1e-300, 0.9, 0.9, 0] + [0] * 314)
    assert list(np.flatnonzero(spread(LINES, density, 4))) == [0, 2, 3, 4]
    assert list(np.flatnonzero(spread(LINES, density, 1))) == [0]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: uniform(LINES, 321), "Cannot keep"),
        (lambda: uniform(LINES, 2.5), "whole number"),
        (lambda: uniform(LINES, 80, Lattice(2, 2)), "points"),
        (lambda: lattices(np.nan), "acceleration"),
        (lambda: poisson_disc(LINES, 80, -1), "exponent"),
        (lambda: poisson_disc(LINES, 80, seed=-1), "seed"),
        (lambda: baselines.fastmri_random(POINTS, 80), "lines"),
        (lambda: baselines.fastmri_equispaced(LINES, 80, 0.5), "centre fraction"),
        (lambda: spread(LINES, np.ones(320), 80), "certain"),
        (lambda: spread(LINES, np.zeros(320), 80), "possible"),
        (lambda: spread(LINES, np.full(320, np.nan), 80), "NaN"),
        (lambda: spread(LINES, np.ones(3), 80), "shape"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(InputError, match=message):
        build()
