"""The kernels for the CPU and the tensor code for a GPU are two writings of the same fits."""

import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

from cender.core.types import Points, VoxelSize
from cender.traces.calibration import Calibration
from cender.traces.measuring import measure_channels
from cender.traces.patches import Patches
from cender.traces.tensor_fits import compute_gram, project_on_terms
from tests.helpers import blobs
from tests.training.fake_gpu import CPU, GPU, FakeGpu

VOXEL = VoxelSize(0.5, 0.7, 1.5)


@given(st.integers(0, 999), st.tuples(*[st.integers(1, 9)] * 3))
def test_separable_sums_equal_those_over_the_voxels(seed, shape):
    rng = np.random.default_rng(seed)
    volume, places = rng.random(shape), rng.uniform(-2, 8, (3, 3))
    patches = Patches.around(volume, VOXEL, places, np.full(3, 1.6))
    terms = [torch.tensor(rng.random((3, 2, offsets.shape[1]))) for offsets in patches.offsets]
    whole = np.einsum("nkx,nky,nkz->nkzyx", *terms)
    x, y, z = (
        np.rint((grid + places[:, axis, None, None, None]) / VOXEL[axis]).astype(int)
        for axis, grid in enumerate(patches.grids())
    )
    values = volume[z, y, x] - patches.floor[:, None, None, None]
    sums = project_on_terms(torch.tensor(patches.values), terms).numpy()
    assert sums == pytest.approx(np.einsum("nkzyx,nzyx->nk", whole, values), abs=1e-4)
    gram = compute_gram(terms, terms).numpy()
    assert gram == pytest.approx(np.einsum("nkzyx,nlzyx->nkl", whole, whole))


def measure_crowd(seed, count, slices, settings, gpu):
    """Some nuclei overlap, and some lie outside the volume."""
    rng, shape = np.random.default_rng(seed), (slices, 24, 40)
    centres = rng.uniform(-1, np.multiply(shape[::-1], VOXEL) + 1, (count, 3))
    volumes = [
        rng.normal(blobs(shape, centres, rng.uniform(50, 900, count), VOXEL, 1.0), 8).astype("u2")
        for _ in range(2)
    ]
    points = Points(centres + rng.normal(0, 0.2, centres.shape), np.arange(count))
    calibration = Calibration(np.array([1.0, 1.0, 1.3]))
    measured = measure_channels(volumes, VOXEL, points, calibration, settings, gpu)
    return np.stack([channel.values for channel in measured])


@given(
    seed=st.integers(0, 999),
    count=st.sampled_from([1, 2, 7, 25]),
    slices=st.sampled_from([1, 2, 7]),
)
@example(seed=961, count=25, slices=1)  # two nuclei nearly coincide
def test_the_kernels_measure_what_the_tensor_code_does(config, seed, count, slices):
    compiled, tensors = (measure_crowd(seed, count, slices, config.traces, d) for d in (None, CPU))
    assert compiled == pytest.approx(tensors, rel=2e-3, abs=0.1, nan_ok=True)


def test_the_tensor_code_keeps_to_its_gpu(config):
    with FakeGpu():
        on_gpu = measure_crowd(0, 25, 7, config.traces, GPU)
    np.testing.assert_array_equal(on_gpu, measure_crowd(0, 25, 7, config.traces, CPU))
    assert np.nanmedian(on_gpu[..., 2]) > 200
