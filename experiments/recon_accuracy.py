"""NRMSE of `reconstruct` with default settings at R=4, against FISTA tuned on the answer."""

import jax
import jax.numpy as jnp
import numpy as np
from _shared import output_folder, problem, report
from jax import Array

from oedipus_jax.bounds import make_candidates
from oedipus_jax.operators import CartesianEncoding, Wavelet, cartesian_encoding
from oedipus_jax.recon import nrmse, reconstruct
from oedipus_jax.search.baselines import poisson_disc, uniform

LAM_FACTORS = 2.0 ** np.arange(-4, 3)
STOPS, STEPS_PER_STOP = 12, 25


@jax.jit
def fista(encoding: CartesianEncoding, samples: Array, mask: Array, lam: Array) -> Array:
    """The iterates of wavelet FISTA at each stop, so that early stopping is tuned too."""
    wavelet, target = Wavelet(), encoding.adjoint(samples * mask[None])
    step = 1 / jnp.sum(jnp.abs(encoding.maps) ** 2, axis=0).max()

    def iterate(count: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        image, ahead = state
        values = wavelet.analyze(ahead - step * (encoding.gram(ahead, mask) - target))
        new = wavelet.synthesize(jnp.sign(values) * jnp.maximum(abs(values) - step * lam / 2, 0))
        return new, new + count / (count + 3) * (new - image)

    def run(state: tuple[Array, Array], first: Array) -> tuple[tuple[Array, Array], Array]:
        state = jax.lax.fori_loop(first, first + STEPS_PER_STOP, iterate, state)
        return state, state[0]

    return jax.lax.scan(run, (target, target), jnp.arange(STOPS) * STEPS_PER_STOP)[1]


def main() -> None:
    out = output_folder(__doc__)
    scan = problem("points-mid", (96, 80), 4)
    encoding, samples = cartesian_encoding(scan.maps), jnp.asarray(scan.kspace)
    free, centred = (make_candidates(scan.image.shape, calib=calib) for calib in (0, 16))
    count = free.budget(4)
    patterns = {
        "Poisson disc, 16x16 centre": poisson_disc(centred, count),
        "variable density, exponent 0.8": poisson_disc(free, count, 0.8),
        "variable density, exponent 2.4": poisson_disc(free, count, 2.4),
        "CAIPI, 16x16 centre": uniform(centred, count),
    }
    rows = []
    for name, chosen in patterns.items():
        mask = free.to_mask(chosen)
        result = reconstruct(encoding, samples, mask)
        error = float(nrmse(result.image, scan.image))
        tuned = min(
            float(nrmse(image, scan.image))
            for factor in LAM_FACTORS
            for image in fista(encoding, samples, mask, result.lam * factor)
        )
        errors = {"default": error, "tuned FISTA": tuned, "ratio": error / tuned}
        rows.append({"scan": scan.name, "pattern": name, **errors})
    report(out / "recon_accuracy.json", rows)


if __name__ == "__main__":
    main()
