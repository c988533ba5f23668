"""Error bounds for a sampling pattern."""

from oedipus_jax.bounds._candidates import Candidates, make_candidates

__all__ = ["Candidates", "make_candidates"]
