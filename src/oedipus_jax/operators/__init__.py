"""Linear operators as pure pytrees: Fourier, coils and sparsifying transforms."""

from oedipus_jax.operators._cartesian import CartesianEncoding, cartesian_encoding
from oedipus_jax.operators._fourier import fft2c, ifft2c
from oedipus_jax.operators._protocols import Encoding, Transform, weighted_gram
from oedipus_jax.operators._pytree import pytree, static
from oedipus_jax.operators._wavelet import Wavelet

__all__ = [
    "CartesianEncoding",
    "Encoding",
    "Transform",
    "Wavelet",
    "cartesian_encoding",
    "fft2c",
    "ifft2c",
    "pytree",
    "static",
    "weighted_gram",
]
