"""There is no accelerator in CI, so these check lowering and sharding, not execution there."""

import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
from problems import oracle_problem

from oedipus_jax import bounds, search
from oedipus_jax.bounds._bound import true_bound
from oedipus_jax.bounds._probes import probe_bound
from oedipus_jax.data import demo_scan
from oedipus_jax.operators import (
    Wavelet,
    cartesian_encoding,
    noncartesian_encoding,
    radial_trajectory,
)
from oedipus_jax.recon import reconstruct


def water_filled(prior, maps, candidates, count):
    envelope, power = prior.variances, prior.transform.gain[None] ** 2
    table = search.error_table(envelope, maps, candidates, roi=envelope)
    density = search.water_fill(power, power, table[None], candidates, count, rule="worst")
    kernel = search.pair_kernel(envelope, maps, candidates)
    mirror = search.mirror_kernel(envelope, envelope, maps, candidates)
    return search.place(density, kernel, candidates, count, mirror=mirror)


def kernels():
    points, lines = (oracle_problem(mode, [(3, 20), (2, 14)])[0] for mode in ("points", "lines"))
    scan, key = demo_scan((8, 16), coils=2), jax.random.key(0)
    encoding = cartesian_encoding(scan.maps)
    prior = bounds.estimate_prior(scan.image)
    bayes = bounds.bayes_bound(encoding, prior, points.candidates, noise_std=0.1)
    spokes = noncartesian_encoding(radial_trajectory(16, 8), scan.maps)
    radial = bounds.oracle_bound(spokes, np.arange(9), lines.candidates, transform=Wavelet())
    mask = np.ones(128, bool)
    return {
        "carried points": (search.select, search.CarriedTracker(points, 2), 40),
        "carried lines": (search.select, search.CarriedTracker(lines), 8),
        "slabs": (search.select, search.LazyTracker(bounds.slabs(lines, 2), 3), 8),
        "spokes": (lambda b: search.select(search.LazyTracker(bounds.store_rows(b), 3), 8), radial),
        "tiles": (search.select, search.LocalTracker(bounds.local_blocks(bayes, 8)), 40),
        "water-filled points": (water_filled, prior, encoding.maps, points.candidates, 40),
        "water-filled lines": (water_filled, prior, encoding.maps, lines.candidates, 8),
        "relaxed": (search.relax, points, 40),
        "true bound": (true_bound, points, mask),
        "probes": (probe_bound, bayes, mask, key),
        "wavelet": (reconstruct, encoding, scan.kspace, mask.reshape(8, 16)),
        "tv": (
            lambda *a: reconstruct(*a, penalty="tv"),
            encoding,
            scan.kspace,
            mask.reshape(8, 16),
        ),
    }


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_every_kernel_lowers_in_single_precision_without_callbacks(platform):
    with jax.enable_x64(False):
        for name, (function, *arguments) in kernels().items():
            leaves, layout = jax.tree.flatten(arguments)

            def flat(*leaves, function=function, layout=layout):
                return jax.tree.leaves(function(*jax.tree.unflatten(layout, leaves)))

            text = jax.export.export(jax.jit(flat), platforms=[platform])(*leaves).mlir_module()
            assert not re.search(r"custom_call @\w*callback|is_host_transfer", text), name
            assert "xf64>" not in text and "complex<f64>" not in text, name
            products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
            assert all("HIGHEST" in line for line in products), name


SHARDED = """
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
from problems import oracle_problem
from oedipus_jax.bounds import shard_members
from oedipus_jax.search import CarriedTracker, select

bound, _ = oracle_problem("points", [(2, 12), (1, 9), (2, 10), (2, 8)], rule="worst")
alone, spread = (jax.jit(select)(CarriedTracker(b), 50) for b in (bound, shard_members(bound)))
assert np.array_equal(alone.track.active, spread.track.active)
covariance = spread.track.carried.planes
assert [shard.data.shape[0] for shard in covariance.addressable_shards] == [1, 1, 1, 1]
"""


def test_members_shard_over_devices_and_give_the_same_mask():
    environment = os.environ | {
        "JAX_NUM_CPU_DEVICES": "4",
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    run = subprocess.run(
        [sys.executable, "-c", SHARDED], env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
