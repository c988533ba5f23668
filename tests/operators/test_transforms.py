import jax
import numpy as np
import pytest
import pywt

from oedipus_jax._errors import InputError
from oedipus_jax.operators import Identity, UndecimatedHaar, Wavelet, check_transform

rng = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("transform", "shape", "dtype"),
    [
        (Wavelet(), (156, 126), np.complex128),
        (Wavelet(), (33, 31), np.complex128),
        (Wavelet(), (36, 32), np.complex64),
        (Wavelet("sym8", 4), (3, 1), np.complex128),
        (Identity(), (7, 5), np.complex64),
        (UndecimatedHaar(), (7, 5), np.complex64),
        (UndecimatedHaar(2), (7, 6), np.complex128),
    ],
)
def test_contract(transform, shape, dtype):
    images = (rng.normal(size=(2, *shape, 2)) @ [1, 1j]).astype(dtype)

    @jax.jit
    @jax.vmap
    def apply(image):
        coefficients, pull_back = jax.vjp(transform.analyze, image)
        other = coefficients**2  # Outside the range of a redundant transform.
        adjoint = pull_back(other.conj())[0].conj()
        return (
            coefficients,
            transform.synthesize(coefficients),
            adjoint,
            transform.synthesize(other),
        )

    coefficients, back, adjoint, synthesized = apply(images)
    tolerance = 1e-9 if dtype == np.complex128 else 2e-5
    assert coefficients.dtype == back.dtype == dtype
    assert coefficients.shape[-2:] == shape
    assert np.linalg.norm(coefficients) == pytest.approx(np.linalg.norm(images), rel=tolerance)
    np.testing.assert_allclose(back, images, atol=tolerance)
    np.testing.assert_allclose(synthesized, adjoint, atol=tolerance)


@pytest.mark.parametrize("name", ["haar", "db4", "sym8"])
def test_wavelet_of_integers_equals_pywavelets(name):
    image = rng.integers(0, 255, (64, 72), np.int64)
    expected, _ = pywt.coeffs_to_array(pywt.wavedec2(image, name, "periodization", 2))
    np.testing.assert_allclose(jax.jit(Wavelet(name, 2).analyze)(image), expected, atol=1e-9)


def test_undecimated_haar_of_integers_equals_pywavelets():
    image = rng.integers(0, 255, (8, 12), np.int64)
    low, *levels = pywt.swt2(image, "haar", 2, trim_approx=True, norm=True)
    expected = [low, *(band for h, v, d in levels for band in (v, h, d))]
    np.testing.assert_allclose(jax.jit(UndecimatedHaar(2).analyze)(image), expected, atol=1e-10)


def test_check_transform():
    class Doubling(Identity):
        def analyze(self, image):
            return 2 * image

    class Conjugating:
        analyze = synthesize = staticmethod(np.conj)

    key = jax.random.key(0)
    assert check_transform(UndecimatedHaar(), (7, 5), key) < 1e-12
    for transform, message in ((Doubling(), "left inverse"), (Conjugating(), "complex-linear")):
        with pytest.raises(InputError, match=message):
            check_transform(transform, (7, 5), key)


@pytest.mark.parametrize(
    "build", [lambda: Wavelet("bior2.2"), lambda: Wavelet(levels=0), lambda: UndecimatedHaar(0)]
)
def test_bad_settings(build):
    with pytest.raises(InputError):
        build()


@pytest.mark.parametrize(
    ("name", "shape"), [("db4", (112, 96)), ("haar", (2, 5000)), ("sym8", (6, 1700))]
)
def test_a_large_level_is_filtered_and_equals_pywavelets(name, shape):
    image, wavelet = rng.normal(size=shape), Wavelet(name, 1)
    analyze = jax.jit(wavelet.analyze)
    assert jax.default_backend() != "cpu" or "dot_general" not in analyze.lower(image).as_text()
    low, (down, across, both) = pywt.dwt2(image, name, "periodization")
    expected = np.block([[low, across], [down, both]])
    np.testing.assert_allclose(analyze(image), expected, atol=1e-12)
    np.testing.assert_allclose(jax.jit(wavelet.synthesize)(expected), image, atol=1e-9)
