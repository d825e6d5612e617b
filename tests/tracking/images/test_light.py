import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cender.geometry.subvolume import Subvolume
from cender.tracking.images.light import VolumeModel
from tests.tracking.images.swaying import HEIGHTS, NUCLEI, VOXEL, posture, scene
from tests.training.fake_gpu import CPU, GPU, FakeGpu


def fit(offsets, gpu, slices=slice(None)):
    """Fit the first volume's nuclei from beside their places, and from too low a brightness."""
    origin = np.array([0, 0, (slices.start or 0) * VOXEL.z])
    view = Subvolume(scene()[0][0, 0, slices], VOXEL, origin, 1)
    model = VolumeModel(view, np.tile(np.eye(3), (NUCLEI, 1, 1)), np.full(3, 2.8), gpu)
    model.place(posture(0) + offsets)
    fits = model.fit(0.8 * HEIGHTS)
    return vars(fits) | {"votes": model.weigh_votes(np.zeros((NUCLEI, 3)), np.ones((NUCLEI, 3)))}


def test_the_fit_gives_each_peak_and_points_back_to_its_nucleus():
    fits = fit([0.2, -0.1, 0], None)
    assert np.median(fits["peaks"] / HEIGHTS) == pytest.approx(1, abs=0.25)
    shifts = np.median(fits["pulls"] / fits["peaks"][:, None], axis=0)
    assert shifts == pytest.approx([-0.2, 0.1, 0], abs=0.04)


@given(st.integers(0, 999), st.sampled_from([slice(None), slice(3, 4)]))
def test_the_kernels_fit_what_the_tensor_code_does(seed, slices):
    offsets = np.random.default_rng(seed).normal(0, 0.5, (NUCLEI, 3))
    compiled, tensors = (fit(offsets, gpu, slices) for gpu in (None, CPU))
    for name, values in tensors.items():
        assert compiled[name] == pytest.approx(values, rel=1e-3, abs=1e-3 * abs(values).max()), name


def test_the_tensor_code_keeps_to_its_gpu():
    with FakeGpu():
        on_gpu = fit(0.2, GPU)
    np.testing.assert_equal(on_gpu, fit(0.2, CPU))
