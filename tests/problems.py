"""Tiny design problems, each beside its dense twin."""

import dense
import numpy as np

from oedipus_jax.bounds import make_candidates, oracle_bound
from oedipus_jax.operators import Wavelet, cartesian_encoding

SHAPE = (8, 16)


def random_support(seed, size):
    return np.sort(np.random.default_rng(seed).choice(np.prod(SHAPE), size, replace=False))


def oracle_problem(mode, members=((3, 20),), calib=0, allowed=None, **options):
    """A bound and its members' dense rows, for members given as (coils, support size)."""
    # Fewer coils are made stronger, so that no one member is always the worst.
    maps = [
        dense.random_complex(k, coils, *SHAPE) * np.sqrt(size / 40 / coils)
        for k, (coils, size) in enumerate(members)
    ]
    supports = [random_support(k, size) for k, (_, size) in enumerate(members)]
    bound = oracle_bound(
        [cartesian_encoding(own) for own in maps],
        supports,
        make_candidates(SHAPE, mode, calib=calib, allowed=allowed),
        transform=Wavelet(),
        paired=True,
        **options,
    )
    return bound, [dense.oracle_rows(*pair, mode) for pair in zip(maps, supports, strict=True)]
