"""The simulation, against published random numbers, SciPy's labelling, and noise that is made another way."""

import os
import sys

import numpy as np
import pytest
from fields import centred, close
from scipy import ndimage, stats

import voxwarp
from voxwarp.backends.cuda import probe
from voxwarp.backends.protocol import Grading
from voxwarp.backends.reference.noise import threefry
from voxwarp.backends.select import select
from voxwarp.device_arrays import to_host
from voxwarp.thresholds.noise import BlurredWhite, MixedAcf, mean_acf
from voxwarp.thresholds.tables import size_at

BOX = (30, 28, 26)
CUBES = centred(BOX, 3)
BALL = np.linalg.norm(np.moveaxis(np.indices(BOX), 0, -1) - np.divide(BOX, 2), axis=-1) < 12


def largest(voxels, nn):
    labels, count = ndimage.label(voxels, ndimage.generate_binary_structure(3, nn))
    return np.bincount(labels.ravel())[1:].max() if count else 0


@pytest.mark.parametrize(
    ("seed", "counter", "expected"),
    [  # the known answers of the Random123 library
        (0, (0, 0), (0x6B200159, 0x99BA4EFE)),
        (2**64 - 1, (0xFFFFFFFF, 0xFFFFFFFF), (0x1CB996FC, 0xBB002BE7)),
        (0x03707344_13198A2E, (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_the_generator_is_threefry(seed, counter, expected):
    assert tuple(np.ravel(threefry(seed, *np.uint32(counter)[:, None]))) == expected


def test_drawn_numbers_are_gaussian_and_unrelated(backend):
    drawn = to_host(
        backend.draw_spectra(backend.to_device(np.ones((1, 20, 30, 41), np.float32)), 5, range(2))
    )
    assert stats.kstest(drawn.ravel(), "norm").pvalue > 0.01
    parts = np.moveaxis(drawn.reshape(2, -1, 2), 2, 1).reshape(4, -1)
    close(np.corrcoef([*parts, np.roll(parts[0], 1)]), np.eye(5), 0.025)


@pytest.mark.parametrize("has_ducc", [True, False])
def test_the_transform_is_numpys(backend, has_ducc, monkeypatch):
    if not has_ducc:
        monkeypatch.setitem(sys.modules, "ducc0.fft", None)
    spectra = np.random.default_rng(0).standard_normal((2, 8, 9, 20), np.float32)
    expected = np.fft.fftn(spectra.view(np.complex64), axes=(1, 2, 3))
    found = to_host(backend.fourier_transform(backend.to_device(spectra))).view(np.complex64)
    close(np.abs(found - expected), 0, 1e-3)


@pytest.mark.parametrize("shape", [(9, 10, 21), (1, 17, 16), (12, 1, 3), (30, 7, 1)])
@pytest.mark.parametrize("sigma", [0, 0.6, 1.5])
def test_clusters_are_those_of_scipy(compiled, shape, sigma):
    random = np.random.default_rng(3)
    values = ndimage.gaussian_filter(random.standard_normal((*shape, 2)), (sigma, sigma, sigma, 0))
    mask, thresholds = random.random(shape) < 0.9, np.float32([0.1, 0.5, 0.9, 1.3, 2, 9])
    grading = Grading(compiled.to_device(np.float32(mask[None])), compiled.to_device(thresholds), 0, True)
    fields = compiled.to_device(np.float32(values).reshape(1, *shape[:2], -1))
    found = compiled.largest_clusters(compiled.grade_fields(fields, grading), len(thresholds))
    for field, level, nn in np.ndindex(2, len(thresholds), 3):
        z = mask * values[..., field] / np.sqrt(np.mean(values[..., field] ** 2))
        above, below = z > thresholds[level], z < -thresholds[level]
        positive, negative, either = (largest(voxels, nn + 1) for voxels in (above, below, above | below))
        assert found[field, level, :, nn].tolist() == [positive, either, max(positive, negative)]


def test_a_spectrum_has_its_models_correlations():
    acf, spacing = MixedAcf(0.6, 3.5, 8), np.array([2, 3, 4.0])
    covariance = np.fft.ifftn(acf.power((60, 40, 30), spacing, as_afni=False)).real
    for line, step in zip((covariance[0, 0], covariance[0, :, 0], covariance[:, 0, 0]), spacing, strict=True):
        r = step * np.arange(10)
        close(line[:10], 0.6 * np.exp(-(r**2) / 24.5) + 0.4 * np.exp(-r / 8), 3e-3)
    covariance = np.fft.ifftn(BlurredWhite(16, 0, 9).power((20, 20, 1), spacing, as_afni=True)).real[0]
    close(covariance[0, :6] / covariance[0, 0], 0.25 ** ((2 * np.arange(6) / 16) ** 2), 0.015)
    close(covariance[1:, 0], 0, 1e-12)


def test_fresh_noise_passes_the_threshold_one_time_in_twenty():
    """Filtered white noise has a Gaussian ACF."""
    sigma, trials, p = 1.3, 2000, 0.01
    found = voxwarp.clustsim(
        acf=(1, 3 * sigma * 2**0.5, 1), mask=(BALL, CUBES), pthr=p, athr=0.05, iterations=6000
    )
    gain = np.linalg.norm(ndimage.gaussian_filter1d(np.eye(21)[10], sigma)) ** 3
    random, sizes = np.random.default_rng(8), []
    for _ in range(trials):
        white = random.standard_normal(np.add(BOX, 2), np.float32)
        z = BALL * ndimage.gaussian_filter(white, sigma, mode="wrap")[:-2, :-2, :-2] / gain
        sizes.append([largest(z > stats.norm.isf(p), 1), largest(np.abs(z) > stats.norm.isf(p / 2), 3)])
    for column, name in zip(np.transpose(sizes), ("NN1_1sided", "NN3_2sided"), strict=True):
        size = found.tables[name].item()
        passed = np.interp(
            size % 1, (0, 1), [(column >= whole).mean() for whole in (size // 1, size // 1 + 1)]
        )
        close(passed, 0.05, 3 * np.sqrt(0.05 * 0.95 / trials))


def test_a_seed_gives_one_table_on_any_threads_and_errors_are_the_scatter_between_seeds():
    def simulate(seed, threads=1):
        options = {"pthr": [0.05, 0.01], "athr": [0.1, 0.05], "iterations": 601}
        return voxwarp.clustsim(acf=(0.7, 3, 5), mask=(BALL, CUBES), seed=seed, threads=threads, **options)

    runs = [simulate(seed) for seed in range(16)]
    for threads in (2, 5):
        again = simulate(0, threads)
        assert all(np.array_equal(again.tables[name], sizes) for name, sizes in runs[0].tables.items())
    scatter = np.std([run.sizes for run in runs], axis=0, ddof=1)
    close((scatter / np.mean([run.errors for run in runs], axis=0)).mean(), 1, 0.35)


def test_every_backend_gives_nearly_the_same_tables(compiled):
    def simulate(device):
        mask = BALL[::2, ::2, ::2], centred((15, 14, 13), 6)
        return voxwarp.clustsim(
            acf=(0.7, 3, 5), mask=mask, pthr=0.02, athr=0.1, iterations=101, device=device
        )

    found, expected = simulate(os.environ["VOXWARP_DEVICE"]), simulate("numpy")
    close(list(found.tables.values()), list(expected.tables.values()), 0.2)


@pytest.mark.skipif(not probe.gpu_count(), reason="needs a GPU, or the mock driver")
def test_the_real_cupy_runs_the_kernels_with_numpys_fft(cli, monkeypatch):
    """The mock driver has no cuFFT. AFNI's spelling uses every kernel."""
    import cupy

    def on_host(array, axes):
        return cupy.asarray(np.ascontiguousarray(np.fft.fftn(array.get(), axes=axes)))

    monkeypatch.setattr(cupy.fft, "fftn", on_host)
    line = "3dClustSim -nxyz 9 8 7 -fwhm 2 -iter 2000 -pthr 0.05 0.01 -device"
    found, expected = (cli(f"{line} {device}", warns="use -acf").out for device in ("cuda", "cpu"))
    close(np.loadtxt(found.splitlines()), np.loadtxt(expected.splitlines()), 0.11)


def test_a_gpu_sends_back_only_grades_and_without_cufft_auto_takes_the_cpu(gpu):
    options = {"acf": (0.7, 3, 5), "mask": (BALL, CUBES), "athr": 0.1, "iterations": 100}
    voxwarp.clustsim(**options)
    assert not gpu.own_kernels and gpu.counts["launches"] == 2
    assert sum(gpu.downloads) < 1.01 * 100 * 2 * BALL.size
    gpu.has_cufft = False
    with pytest.raises(voxwarp.VoxwarpError, match=r"cuFFT does not load.*pip install"):
        voxwarp.clustsim(**options)
    with pytest.warns(voxwarp.VoxwarpWarning, match="using the CPU.*cuFFT"):
        found = voxwarp.clustsim(**options, device="auto")
    assert np.array_equal(found.sizes, voxwarp.clustsim(**options, device=select("cpu").name).sizes)


def test_sizes_are_exact_for_a_gumbel_distribution():
    chances = np.append(1 - np.exp(-np.exp(-(np.arange(1, 200) - 30) / 7)), [0, 0])
    close(size_at(chances, 0.05, 10**9), 30 - 7 * np.log(-np.log(0.95)), 1e-9)
    assert size_at(np.array([0.01, 0, 0]), 0.05, 1000) == 1


def test_an_arbitrary_tail_does_not_spoil_a_mean_acf():
    models, radii = [MixedAcf(0.99, 4, 60), MixedAcf(0.5, 4, 8)], np.linspace(0, 40, 50)
    close(mean_acf(models).at(radii), np.mean([model.at(radii) for model in models], axis=0), 0.005)
