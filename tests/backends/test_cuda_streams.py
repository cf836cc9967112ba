"""Whatever stream the caller is on, nothing is read before it is finished."""

import contextlib
import gc
import pickle

import numpy as np
import pytest
from fields import AFFINE, MATRIX, SHAPE, close, image, noise, places, read, waves, write, write_matrices
from standin.cards import Card
from standin.streams import RaceError, Stream

import voxwarp
from voxwarp.backends.cuda import backend, probe, stream
from voxwarp.backends.select import forget

VOLUME_BYTES = 4 * int(np.prod(SHAPE))
# The warp becomes a spline on first use, in the middle of the first batch.
JOB = {"chain": "motion.1D itk.nii", "image": "bold.nii", "interp": "bspline3", "ainterp": "linear"}


@pytest.fixture(autouse=True)
def expected(gpu):
    write("bold.nii", np.int16(900 * noise(1, SHAPE, 6)))
    write_matrices("motion.1D", [np.linalg.matrix_power(MATRIX, n % 3) for n in range(6)])
    field = image(waves(places())[:, :, :, None], AFFINE)
    field.header.set_intent("vector"), field.to_filename("itk.nii")
    gpu.cards[0].reported_free = 32 * VOLUME_BYTES  # so that there are three batches
    return voxwarp.apply(**JOB, device="cpu").numpy()


@pytest.mark.parametrize("where", ["default", "blocking", "non-blocking", "per thread"])
@pytest.mark.parametrize("dtype", ["float32", "int16", "int32"])
def test_a_series_is_right_on_any_stream(gpu, expected, where, dtype):
    gpu.streams.per_thread = where == "per thread"
    with gpu.cuda.Stream(where == "non-blocking") if "blocking" in where else contextlib.nullcontext():
        voxwarp.apply(**JOB, dtype=dtype, output="out.nii")
        result = voxwarp.apply(**JOB, dtype=dtype)
    with gpu.cuda.Stream(non_blocking=True):
        for values in (read("out.nii"), result.numpy()):
            close(values, expected, 0.01 if dtype == "float32" else 0.51)
    assert not gpu.own_kernels


def test_the_stand_in_catches_a_lane_that_does_not_wait_for_the_callers_stream(gpu, monkeypatch):
    monkeypatch.setattr(Stream, "wait_event", lambda *_: None)
    with gpu.cuda.Stream(), pytest.raises(RaceError):
        voxwarp.apply(**JOB, output="out.nii")


def test_the_stand_in_catches_a_spline_that_one_lane_builds_and_the_other_reads(gpu, monkeypatch):
    def start_on_its_own_stream(lane, *arguments, start=stream.Lane.start):
        with lane.stream:
            start(lane, *arguments)

    monkeypatch.setattr(stream.Lane, "start", start_on_its_own_stream)
    monkeypatch.setattr("voxwarp.warps.sanity.Sanity.see_result", lambda *_: None)  # it happens to wait
    monkeypatch.setattr("voxwarp.warps.sanity.Sanity.conclude", lambda *_: None)
    voxwarp.apply(**JOB | {"interp": "linear"}, output="harmless.nii")
    with pytest.raises(RaceError):
        voxwarp.apply(**JOB, output="out.nii")


def test_lanes_are_kept_and_integers_cross_as_they_are_stored(gpu):
    held = []
    for _ in range(3):
        gpu.uploads.clear(), gpu.downloads.clear()
        voxwarp.apply(**JOB | {"ainterp": "cubic"}, dtype="same", output="out.nii", overwrite=True)
        gc.collect()
        held.append((len(gpu.streams.all), len(gpu.pinned), gpu.cards[0].used))
    assert held[0] == held[2]
    assert gpu.uploads.count(VOLUME_BYTES) == gpu.downloads.count(VOLUME_BYTES) == 3  # two int16 volumes


def test_a_long_launch_is_split_only_under_a_watchdog(gpu, expected, monkeypatch):
    monkeypatch.setattr(backend, "LONGEST_LAUNCH", 1), monkeypatch.setattr(backend, "FEWEST_BLOCKS", 7)
    launches = []
    for gpu.cards[0].has_watchdog in (False, True):
        forget()
        close(voxwarp.apply(**JOB).numpy(), expected, 0.01)
        launches.append(gpu.counts.pop("launches"))
    assert launches[1] > 5 * launches[0]


def test_results_load_without_a_gpu_and_offer_cudas_interface(gpu, expected, monkeypatch):
    results = [voxwarp.apply(**JOB), voxwarp.load_warp("itk.nii"), voxwarp.load_chain("itk.nii")]
    assert results[0].__cuda_array_interface__["shape"] == (*SHAPE, 6)
    pickled = pickle.dumps(results)
    monkeypatch.setattr(probe, "driver_version", lambda: 0), forget()
    volume, warp, chain = pickle.loads(pickled)
    close(volume.data, expected, 0.01)
    assert isinstance(warp.data, np.ndarray) and not hasattr(warp, "__cuda_array_interface__")
    assert voxwarp.xyz(chain, [[0, 0, 0]]).any()


def test_auto_takes_the_next_gpu_when_the_first_is_busy(gpu, expected, monkeypatch):
    gpu.cards[:] = [Card(busy=True), Card()]
    monkeypatch.setenv("XDG_CACHE_HOME", ".")
    assert voxwarp.load_warp("itk.nii", device="auto").backend.name == "cuda:1"
