import shutil
import subprocess

import numpy as np
import pytest

from oedipus_jax.operators import cartesian_encoding, fft2c, ifft2c

IMAGE = np.random.default_rng(0).normal(size=(7, 5, 2)) @ [1, 1j]


def test_an_integer_impulse_at_the_centre_has_flat_real_kspace():
    impulse = np.zeros((7, 5), int)
    impulse[3, 2] = 1
    encoding = cartesian_encoding(image_shape=(7, 5))
    for kspace in (fft2c(impulse), encoding.forward(impulse)[0]):
        np.testing.assert_allclose(kspace, np.full((7, 5), 35**-0.5), atol=1e-14)


def test_inverse_and_isometry_on_a_fine_grid():
    np.testing.assert_allclose(ifft2c(fft2c(IMAGE)), IMAGE, atol=1e-14)
    encoding = cartesian_encoding(image_shape=(7, 5), grid=(7, 8))
    np.testing.assert_allclose(encoding.adjoint(encoding.forward(IMAGE)), IMAGE, atol=1e-14)


@pytest.mark.skipif(not shutil.which("bart"), reason="BART is not installed")
@pytest.mark.parametrize("image", [IMAGE, IMAGE[:6, :4]])
def test_equals_bart(tmp_path, image):
    (tmp_path / "x.hdr").write_text("# Dimensions\n{} {}\n".format(*image.shape))
    image.T.astype("<c8").tofile(tmp_path / "x.cfl")
    subprocess.run(["bart", "fft", "-u", "3", "x", "k"], cwd=tmp_path, check=True, timeout=60)
    expected = np.fromfile(tmp_path / "k.cfl", "<c8").reshape(image.shape, order="F")
    np.testing.assert_allclose(fft2c(image), expected, atol=1e-5)
