"""Spreading an ensemble's members over devices."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from oedipus_jax.bounds._bound import Bound


def shard_members(bound: Bound, devices: Sequence[jax.Device] | None = None) -> Bound:
    """Split the members evenly over as many of the devices (by default all) as divide them.

    Compiled searches then keep each member's matrices on its own device.

    Args:
        bound: a bound over K members.
        devices: those to use.

    Returns:
        A bound of the same values; `bound` itself if only one device is used.

    Examples:
        >>> from oedipus_jax import bounds, operators
        >>> encoding = operators.cartesian_encoding(image_shape=(4, 4))
        >>> lines = bounds.make_candidates((4, 4), "lines")
        >>> bound = bounds.oracle_bound(encoding, [0, 5], lines, transform=operators.Identity())
        >>> bounds.shard_members(bound) is bound  # One member needs one device.
        True
    """
    available, members = list(devices or jax.local_devices()), len(bound.models.scale)
    used = max(n for n in range(1, len(available) + 1) if members % n == 0)
    if used == 1:
        return bound
    mesh = Mesh(np.array(available[:used]), ("members",))
    models = jax.device_put(bound.models, NamedSharding(mesh, PartitionSpec("members")))
    return dataclasses.replace(bound, models=models)
