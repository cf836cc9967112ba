"""What crosses between host and GPU, and what happens when the GPU is full."""

import os

import numpy as np
import pytest
from fields import AFFINE, MATRIX, SHAPE, close, noise, read, write, write_matrices, write_warp
from standin.cards import Card

import voxwarp
from voxwarp.volume import numbered
from voxwarp.work import Slab, Work

VOLUME_BYTES = 4 * int(np.prod(SHAPE))
SCALARS = 4096  # bytes


def series_job(volumes=24):
    write("bold.nii", noise(1, SHAPE, volumes))
    write_matrices("motion.1D", [np.linalg.matrix_power(MATRIX, n % 3) for n in range(volumes)])
    return f"apply bold.nii -w {write_warp()} -w motion.1D --overwrite -o"


def test_an_expression_moves_each_warp_once_and_only_scalars_between(gpu, cli):
    cli(f"calc '&readnwarp({write_warp()}) &dup &sqrt &sqr &invert &compose &write(out.nii)'")
    assert [size for size in gpu.uploads if size > SCALARS] == [3 * VOLUME_BYTES]
    assert [size for size in gpu.downloads if size > SCALARS] == [3 * VOLUME_BYTES]
    assert gpu.counts["waits"] <= gpu.counts["launches"] + 2


def test_blurring_brings_back_only_scalars_at_each_step(gpu, cli):
    write("noise.nii", noise(0.5, volumes=4))
    large, waits = {}, {}
    for steps in (2, 6):
        gpu.uploads.clear(), gpu.downloads.clear(), gpu.counts.clear()
        cli(f"blur noise.nii --fwhm 30 --max-steps {steps} -o {steps}.nii", warns="missed the goal")
        large[steps] = [size for size in gpu.uploads + gpu.downloads if size > SCALARS]
        waits[steps] = gpu.counts["waits"]
    assert large[2] == large[6]
    assert waits[6] - waits[2] == 2 * 4  # the global moments, and whether any voxel is still rough


def test_a_series_moves_in_batches_sized_from_free_memory(gpu, cli):
    job, waits = series_job(), {}
    for batch in (4, 2):
        gpu.uploads.clear(), gpu.counts.clear()
        gpu.cards[0].reported_free = 16 * batch * VOLUME_BYTES
        cli(f"{job} out.nii")
        assert [size // VOLUME_BYTES for size in gpu.uploads if size % VOLUME_BYTES == 0] == [3] + [batch] * (
            24 // batch
        )
        waits[batch] = gpu.counts["waits"]
    assert waits[2] - waits[4] == 2 * 6  # for the range of each batch, and for its result


def test_a_batch_is_launched_before_the_last_is_waited_for(gpu):
    from voxwarp.backends.select import select

    series, launched = voxwarp.load((noise(1, SHAPE, 4), AFFINE), device="cpu"), []
    gpu.cards[0].reported_free = 16 * VOLUME_BYTES

    class Launches(Work):
        header, source = series.header, series

        def prepare(self, first, batch, upload):
            launched.append(first)
            return Slab(first, 0, upload(batch))

        def sample(self, prepared, planes):
            return prepared

    work, backend = Launches(), select()
    volumes = backend.pieces(work).volumes
    batches = backend.sample_batches(work, numbered(work.read(volumes)), volumes, download=False)
    next(batches)
    assert launched == [0, 1]


def test_running_out_of_memory_halves_the_batch(gpu, cli):
    job = series_job()
    cli(f"{job} expected.nii --device cpu")
    gpu.cards[0].capacity, gpu.cards[0].reported_free = 16 * VOLUME_BYTES, 1 << 30
    cli(f"{job} out.nii")
    assert gpu.counts["refusals"] >= 2
    close(read("out.nii"), read("expected.nii"), 1e-4)


def test_no_room_for_one_volume_is_a_clear_message(gpu, cli):
    job = series_job()
    gpu.cards[0].capacity = int(4.5 * VOLUME_BYTES)
    cli(f"{job} out.nii", fails="cuda:0 is out of memory")
    gpu.cards[0].capacity = VOLUME_BYTES
    cli(f"{job} out.nii", fails="out of memory")


def test_results_stay_on_the_device_until_asked_for(gpu):
    result = voxwarp.apply(write_warp(), (gpu.asarray(noise(1, SHAPE, 2)), AFFINE))
    assert isinstance(result.data, type(gpu.ones(1)))
    assert not [size for size in gpu.downloads if size % VOLUME_BYTES == 0]
    assert isinstance(result.numpy(), np.ndarray)


def test_a_series_goes_through_a_small_ring_of_pinned_buffers(gpu, cli, monkeypatch):
    monkeypatch.setattr("voxwarp.backends.cuda.stream.BUFFER_BYTES", 1 << 16)
    monkeypatch.setattr("voxwarp.backends.cuda.backend.SMALL_BYTES", 1 << 16)
    cli(f"{series_job()} out.nii")
    assert list(map(len, gpu.pinned)) == [1 << 16] * 4 and gpu.uploads.count(2 * VOLUME_BYTES) == 12
    assert gpu.counts["bytes pinned by asarray"] < 3 * VOLUME_BYTES


@pytest.mark.parametrize("pinnable", [0, 1 << 20])
def test_running_out_of_pinned_memory_is_survived(gpu, cli, pinnable):
    job, gpu.pinnable = series_job(), pinnable
    cli(f"{job} expected.nii --device cpu"), cli(f"{job} out.nii")
    close(read("out.nii"), read("expected.nii"), 1e-4)


def test_a_step_of_blur_takes_the_same_few_launches_however_long_the_series(gpu, cli):
    launches = {}
    for volumes, steps in ((4, 2), (4, 3), (12, 3)):
        gpu.counts.clear(), write("noise.nii", noise(0.5, (14, 13, 12), volumes))
        cli(f"blur noise.nii --fwhm 30 --max-steps {steps} --overwrite -o out.nii", warns="missed the goal")
        launches[volumes, steps] = gpu.counts["launches"]
    assert launches[12, 3] == launches[4, 3] and launches[4, 3] - launches[4, 2] == 8


def resident_series(volumes):
    """Noise about a bright head, in dim air."""
    head = np.linalg.norm(np.indices((30, 22, 20)).T - np.array([15, 11, 10]), axis=-1).T < 11
    return (noise(0.6, head.shape, volumes) + 50 * head[..., None]).astype("f4"), head


SMOOTHING = {
    "a fixed blur": (8, lambda image, mask: voxwarp.blur(image, add=4)),
    "a fixed blur in a mask": (8, lambda image, mask: voxwarp.blur(image, add=4, mask=mask, preserve=True)),
    "a short run": (8, lambda image, mask: voxwarp.blur(image, 5)),
    "a long run": (31, lambda image, mask: voxwarp.blur(image, 5, mask=mask, detrend_input=True)),
    "a uniform run": (
        13,
        lambda image, mask: voxwarp.blur(image, 4.5, mask=mask, detrend=False, unif=True),
    ),
    "widths": (8, lambda image, mask: voxwarp.fwhm(image, demed=True)),
    "detrended widths": (31, lambda image, mask: voxwarp.fwhm(image, automask=True, detrend=True)),
}


@pytest.mark.parametrize("job", SMOOTHING)
def test_smoothing_an_array_on_a_gpu_keeps_it_there(compiled, job):
    if compiled.on_host:
        pytest.skip("the host is what a GPU is held to")
    volumes, call = SMOOTHING[job]
    values, head = resident_series(volumes)
    image, affine = compiled.to_device(values), np.diag([2, 2, 2, 1])
    found = call((image, affine), compiled.to_device(head))
    if hasattr(compiled.xp, "downloads"):
        # A few masks and indices cross, besides each step's sums.
        down, up = (
            [size for size in sizes if size >= head.size]
            for sizes in (compiled.xp.downloads, compiled.xp.uploads[1:])
        )
        assert sum(down) < 3.5 * 4 * head.size and sum(up) < 8 * 4 * head.size
    os.environ["VOXWARP_DEVICE"] = "cpu"
    expected = call((values, affine), head)
    if isinstance(found, voxwarp.Volume):
        assert type(found.data) is type(image)
        close(found.numpy(), expected.numpy(), 2e-3)
    else:
        close([*found.classic, found.acf_fwhm], [*expected.classic, expected.acf_fwhm], 1e-3)


def test_a_result_follows_its_image_to_that_gpu(gpu):
    gpu.cards.append(Card())
    warp = voxwarp.load_warp(write_warp())
    with gpu.cuda.Device(1):
        image = gpu.asarray(noise(1, SHAPE, 2)), AFFINE
    for os.environ["VOXWARP_DEVICE"] in ("cuda", "auto"):
        results = voxwarp.apply(warp, image), voxwarp.blur(image, add=3), voxwarp.load(image)
        assert [one.data.device.id for one in results] == [1, 1, 1]
    assert voxwarp.apply(warp, image, device="cuda:0").data.device.id == 0
