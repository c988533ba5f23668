"""Linear operators as pure pytrees: Fourier, coils and sparsifying transforms."""

from oedipus_jax.operators._cartesian import CartesianEncoding, cartesian_encoding
from oedipus_jax.operators._fourier import fft2c, ifft2c
from oedipus_jax.operators._frames import Identity, UndecimatedHaar
from oedipus_jax.operators._protocols import Encoding, Transform, fixed_gram, weighted_gram
from oedipus_jax.operators._pytree import pytree, static
from oedipus_jax.operators._wavelet import Wavelet

__all__ = [
    "CartesianEncoding",
    "Encoding",
    "Identity",
    "Transform",
    "UndecimatedHaar",
    "Wavelet",
    "cartesian_encoding",
    "fft2c",
    "fixed_gram",
    "ifft2c",
    "pytree",
    "static",
    "weighted_gram",
]
