"""The functions of bare arrays, against SciPy, analytic fields, and the array API's conventions."""

import itertools
import warnings

import numpy as np
import pytest
from fields import close
from scipy import ndimage

import voxwarp
from voxwarp import VoxwarpError, VoxwarpWarning, arrays
from voxwarp.backends.weights import tap_offsets, weights
from voxwarp.device_arrays import to_host

MODES = ("constant", "grid-constant", "nearest", "mirror")
SHAPE = (7, 9, 18)
RNG = np.random.default_rng(0)
VOLUME = RNG.standard_normal(SHAPE)
MATRIX = np.array([[0.9, 0.2, 0, -1.13], [-0.1, 1.2, 0.1, -2.21], [0.1, 0, 1.3, -1.57], [0, 0, 0, 1]])


@pytest.fixture
def put(backend):
    """Puts an array where the backend in use keeps its own."""
    return backend.xp.asarray


def wild_points(shape):
    """Inside, far outside, on the faces and midway between voxels."""
    rng, size = np.random.default_rng(1), np.array(shape)[:, None]
    near = rng.uniform(-1.5, size + 0.5, (3, 400))
    return np.hstack([near, np.rint(2 * near) / 2, rng.uniform(-4 * size, 5 * size, (3, 200))])


def waves(shape=SHAPE, size=0.6):
    i, j, k = np.indices(shape)
    return size * np.array([np.sin(0.3 * j + 0.2 * k), np.cos(0.2 * i + 0.1 * k), np.sin(0.3 * i - 0.2 * j)])


@pytest.mark.parametrize(("order", "mode"), list(itertools.product((0, 1, 3), MODES)))
def test_map_coordinates_has_scipys_numbers(put, order, mode):
    for shape in (SHAPE, (1, 2, 3)):
        volume, points = VOLUME[*map(slice, shape)], wild_points(shape)
        expected = ndimage.map_coordinates(volume, points, order=order, mode=mode, cval=-2.5)
        found = arrays.map_coordinates(put(volume), put(points), order=order, mode=mode, cval=-2.5)
        assert found.dtype == np.float64 and type(found) is type(put(volume))
        close(to_host(found), expected, 2e-5 * (order > 0))


def test_a_point_is_outside_by_its_own_precision(put):
    points = np.array([[6 + 1e-12, 6, -1e-12, 2.5 - 1e-12], [1] * 4, [1] * 4])
    for order in (0, 1):
        expected = ndimage.map_coordinates(VOLUME, points, order=order, cval=9)
        close(to_host(arrays.map_coordinates(put(VOLUME), put(points), order=order, cval=9)), expected, 1e-6)


@pytest.mark.parametrize(("order", "mode"), list(itertools.product(("quintic", "wsinc5"), MODES)))
def test_our_own_kernels_weigh_the_voxels_that_the_mode_supplies(put, order, mode):
    points, pad = wild_points(SHAPE)[:, ::3], 100
    how = {"grid-constant": {"constant_values": 2}, "nearest": {"mode": "edge"}}.get(
        mode, {"mode": "reflect"}
    )
    padded, expected = np.pad(VOLUME, pad, **how), []
    for point in points.T:
        taps = np.ix_(*(int(cell) + pad + tap_offsets(order) for cell in np.floor(point)))
        is_filled = mode == "constant" and ((point < 0) | (point > np.array(SHAPE) - 1)).any()
        expected.append(2 if is_filled else np.einsum("ijk,i,j,k", padded[taps], *weights(order, point % 1)))
    found = arrays.map_coordinates(put(VOLUME), put(points), order=order, mode=mode, cval=2)
    close(to_host(found), expected, 5e-5)


@pytest.mark.parametrize(("order", "mode"), list(itertools.product((0, 1, 3), MODES)))
def test_resampling_is_scipys_through_a_matrix_a_field_and_both(put, order, mode):
    options, grid = {"order": order, "mode": mode, "cval": 3}, (8, 11, 21)
    expected = ndimage.affine_transform(VOLUME, MATRIX, output_shape=grid, **options)
    close(to_host(arrays.resample(put(VOLUME), matrix=MATRIX, shape=grid, **options)), expected, 3e-5)
    field = waves(grid, 17.03) + 0.013
    for matrix in (None, MATRIX[:3]):
        places = np.indices(grid) + field
        if matrix is not None:
            places = np.einsum("ab,b...->a...", MATRIX[:3, :3], places) + MATRIX[:3, 3, None, None, None]
        found = arrays.resample(put(VOLUME), put(field), matrix=matrix, **options)
        close(to_host(found), ndimage.map_coordinates(VOLUME, places, **options), 1e-4)


@pytest.mark.parametrize("order", [0, 1, 3, "wsinc5"])
def test_a_quarter_turn_loses_no_face(order):
    cosine = np.cos(np.pi / 2)
    turn = [[cosine, -1, 0, 6], [1, cosine, 0, 0], [0, 0, 1, 0]]
    found = arrays.resample(VOLUME, matrix=turn, shape=(9, 7, 18), order=order)
    close(found, np.rot90(VOLUME, -1), 1e-5)


@pytest.mark.parametrize("dtype", ["?", "u1", "i2", ">i2", "i4", "u8", "f4", "f8"])
def test_the_nearest_voxel_comes_bit_for_bit(put, dtype):
    volume = np.frombuffer(RNG.bytes(8 * VOLUME.size), dtype.replace("?", "u1"), VOLUME.size).reshape(SHAPE)
    volume = volume > 127 if dtype == "?" else volume
    if dtype == ">i2" and put is not np.asarray:
        pytest.skip("a GPU has one byte order")
    found = to_host(
        arrays.map_coordinates(put(volume), put(np.indices(SHAPE) + 0.3), order=0, mode="nearest")
    )
    assert found.tobytes() == volume.astype(found.dtype).tobytes() and found.dtype.name == volume.dtype.name


@pytest.mark.parametrize("dtype", ["u1", "i2"])
def test_integers_are_rounded_and_clipped_as_by_scipy(put, dtype):
    volume = np.where(VOLUME > 0, np.iinfo(dtype).max, np.iinfo(dtype).min).astype(dtype)
    for order, points in ((3, wild_points(SHAPE)[:, :400]), (1, wild_points(SHAPE)[:, 400:800])):
        found = to_host(arrays.map_coordinates(put(volume), put(points), order=order, cval=-7.5))
        expected = ndimage.map_coordinates(volume, points, order=order, cval=-7.5)
        assert found.dtype == dtype and np.mean(found != expected) <= 0.02 * (order == 3)
        close(found.astype(int), expected, 1)


@pytest.mark.parametrize("order", [1, 3, "quintic"])
def test_a_nan_is_never_turned_into_a_number(put, order):
    volume = np.ones((30, 30, 40), "f4")
    volume[3, 3, 3] = np.nan
    points = np.array([[3.5, 3.2, 2.7], [27, 27.5, 37], [np.nan, 1, 1]]).T
    found = to_host(arrays.map_coordinates(put(volume), put(points), order=order, cval=5, mode="nearest"))
    np.testing.assert_allclose(found, [np.nan, 1, 5], 1e-5)


@pytest.mark.parametrize("order", [0, 3])
def test_batches_strides_and_out(put, order):
    volumes, points = RNG.standard_normal((2, 3, *SHAPE)), RNG.uniform(0, 6, (3, 5, 61))
    expected = [[ndimage.map_coordinates(one, points, order=order) for one in row] for row in volumes]
    for axes in itertools.permutations((2, 3, 4)):
        stored = put(np.ascontiguousarray(volumes.transpose(1, 0, *axes)[::-1]))
        view = stored[::-1].transpose(1, 0, *(2 + np.argsort(axes)).tolist())
        out = put(np.zeros((2, 3, 5, 122), "f4"))[..., ::2]
        assert arrays.map_coordinates(view, put(points.T.copy()).T, order=order, out=out) is out
        close(to_host(out), expected, 2e-5)


@pytest.mark.parametrize("shape", [(), (0,), (1,), (4097,), (3, 2, 1), (2, 3, 9), (2, 1, 2, 2)])
def test_points_of_any_shape(shape):
    points = RNG.uniform(0, 6, (3, *shape))
    found = arrays.map_coordinates(np.stack([VOLUME, -VOLUME]), points, order=1)
    assert found.shape == (2, *shape)
    np.testing.assert_allclose(
        found[1].ravel(), -ndimage.map_coordinates(VOLUME, points.reshape(3, -1), order=1), atol=1e-5
    )


def test_each_member_of_a_batch_has_its_own_field_matrix_and_mask(put):
    volumes, fields = RNG.standard_normal((2, 2, *SHAPE)), np.stack([waves(), -waves()])[:, None]
    matrices, masks = np.stack([MATRIX, np.eye(4)])[None], np.stack([VOLUME > 0, VOLUME < 1])[:, None]
    moved = to_host(arrays.resample(put(volumes), put(fields), matrix=matrices, order=1))
    blurred = to_host(arrays.diffuse(put(volumes), 2, mask=put(masks)))
    inverses = to_host(arrays.invert(put(fields)))
    for n, c in np.ndindex(2, 2):
        close(moved[n, c], arrays.resample(volumes[n, c], fields[n, 0], matrix=matrices[0, c], order=1), 1e-5)
        close(blurred[n, c], arrays.diffuse(volumes[n, c], 2, mask=masks[n, 0]), 1e-5)
        close(inverses[n, 0], arrays.invert(fields[n, 0]), 3e-4)


def test_the_result_may_replace_the_input():
    volume = VOLUME.astype("f4")
    expected = arrays.resample(volume, waves(), order=1)
    np.testing.assert_array_equal(arrays.resample(volume, waves(), order=1, out=volume), expected)


def test_the_algebra_of_fields(put):
    first, second, inner = waves(), waves()[::-1] * 0.7, (slice(None), *[slice(2, -2)] * 3)
    places = np.indices(SHAPE) + first
    expected = first + [ndimage.map_coordinates(one, places, order=1, mode="nearest") for one in second]
    close(to_host(arrays.compose(put(first), put(second), interp="linear")), expected, 1e-5)
    close(to_host(arrays.compose(arrays.invert(put(first)), put(first))), 0, 3e-4)
    root = arrays.sqrt(put(first))
    close(to_host(arrays.compose(root, root))[inner], first[inner], 2e-3)


def test_the_jacobian_is_that_of_numpys_gradient(put):
    field = waves(size=1.5)
    matrices = np.moveaxis(np.array([np.gradient(one) for one in field]), (0, 1), (-2, -1)) + np.eye(3)
    close(to_host(arrays.jacobian(put(field))), np.linalg.det(matrices), 1e-5)
    close(
        to_host(arrays.jacobian(put(field[None]), "log_jacobian")),
        np.log(np.linalg.det(matrices))[None],
        1e-5,
    )
    stretch = np.indices(SHAPE) * np.array([1, 0, 0])[:, None, None, None]
    close(to_host(arrays.jacobian(put(stretch), "bulk", stencil="afni")), 1, 1e-5)


def test_diffusion_adds_its_width_along_each_axis_and_keeps_to_its_mask(put):
    point = np.zeros((21, 25, 23), "f4")
    point[10, 12, 11] = 1
    spread = to_host(arrays.diffuse(put(point), (2, 4, 0)))
    variances = [((index - index.mean()) ** 2 * spread).sum() for index in np.indices(point.shape)]
    close(np.sqrt(np.multiply(variances, 8 * np.log(2))), [2, 4, 0], 1e-3)
    inside = VOLUME > -0.5
    blurred = to_host(arrays.diffuse(put(np.where(inside, VOLUME, np.nan)), 3, mask=put(inside)))
    assert not blurred[~inside].any() and blurred.sum() == pytest.approx(VOLUME[inside].sum(), 1e-5)


def test_a_warning_is_in_voxels_and_points_at_the_callers_line():
    with pytest.warns(VoxwarpWarning, match="field .1.: .*fold") as caught:
        arrays.invert(np.stack([waves(), waves(size=9)]))
    assert {one.filename for one in caught} == {__file__} and " mm" not in str(caught[0].message)


def test_nothing_but_scalars_crosses_to_the_host_and_no_call_waits_without_need(gpu):
    volumes, field = gpu.asarray(RNG.random((2, 20, 20, 20))), gpu.asarray(waves((20, 20, 20)))
    inside = volumes[0] > 0.2
    gpu.uploads.clear()
    with gpu.cuda.Stream(non_blocking=True) as stream:
        stream.wait_event(gpu.streams.legacy.record())
        for order, mode in itertools.product((0, 3), MODES):
            arrays.map_coordinates(volumes, field, order=order, mode=mode)
            arrays.resample(volumes, field, matrix=MATRIX, order=order, mode=mode)
        arrays.compose(field, field)
        assert not gpu.counts["waits"]
        (
            arrays.invert(field),
            arrays.sqrt(field),
            arrays.jacobian(field),
            arrays.diffuse(volumes, 2, mask=inside),
        )
    assert max(gpu.uploads + gpu.downloads) < 3000


def test_an_array_stays_on_its_own_gpu(gpu):
    from standin.cards import Card

    gpu.cards.append(Card())
    with gpu.cuda.Device(1):
        volume = gpu.asarray(VOLUME)
    assert arrays.map_coordinates(volume, [[1], [2], [3]]).device.id == 1 and gpu.current.index == 0
    with pytest.raises(VoxwarpError, match="`field` is on GPU 0 and `input` on GPU 1"):
        arrays.resample(volume, gpu.asarray(waves()))
    with pytest.raises(VoxwarpError, match="on the host"):
        arrays.resample(volume, waves())


@pytest.mark.parametrize("library", ["array_api_strict", "torch"])
def test_another_librarys_array_comes_back_as_one(library):
    xp = pytest.importorskip(library)
    volume, field = xp.asarray(VOLUME), xp.asarray(waves())
    found = arrays.resample(volume, field, matrix=xp.asarray(MATRIX))
    assert (type(found), found.dtype, found.device) == (type(volume), volume.dtype, volume.device)
    close(np.from_dlpack(found), arrays.resample(VOLUME, waves(), matrix=MATRIX), 0)
    assert arrays.jacobian(field, dtype=xp.float32).dtype == xp.float32
    out = xp.zeros(SHAPE, dtype=xp.float32)
    assert arrays.diffuse(volume, 2, out=out) is out
    close(np.from_dlpack(out), arrays.diffuse(VOLUME, 2), 1e-6)


POINT = [[1], [1], [1]]


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda: arrays.map_coordinates(VOLUME, POINT, order=2), "`order` must be"),
        (lambda: arrays.map_coordinates(VOLUME, POINT, mode="reflect"), "`mode` must be"),
        (lambda: arrays.map_coordinates(VOLUME[0], POINT[:2]), "must be .\\.\\.\\., I, J, K"),
        (lambda: arrays.map_coordinates(VOLUME[None], [*POINT, [0]]), "must be .3, "),
        (lambda: arrays.map_coordinates(VOLUME * 1j, POINT), "real numbers"),
        (lambda: arrays.map_coordinates(VOLUME > 0, POINT), "bool needs"),
        (lambda: arrays.map_coordinates(VOLUME.astype(int), POINT, cval=np.nan), "cannot hold"),
        (lambda: arrays.map_coordinates(np.ma.masked_less(VOLUME, 0), POINT), "masked array"),
        (lambda: arrays.map_coordinates(VOLUME, POINT, out=np.zeros(2)), "`out` is shaped"),
        (lambda: arrays.map_coordinates(VOLUME, POINT, out=[0]), "written to"),
        (lambda: arrays.map_coordinates(VOLUME, POINT, out=np.zeros(1), dtype="f4"), "`out` holds"),
        (lambda: arrays.map_coordinates(VOLUME, POINT, mode="grid-constant", cval=np.nan), "would spread"),
        (lambda: arrays.resample(VOLUME), "give a `field`"),
        (lambda: arrays.resample(VOLUME, np.zeros((*SHAPE, 3))), "move its last axis"),
        (lambda: arrays.resample(VOLUME, matrix=np.eye(3)), "`matrix` is shaped"),
        (lambda: arrays.resample(VOLUME, matrix=MATRIX.T), "last row"),
        (lambda: arrays.resample(VOLUME, waves(), shape=(2, 2, 2)), "field's grid"),
        (lambda: arrays.resample(np.zeros((2, 2, *SHAPE)), np.zeros((2, 3, *SHAPE))), "batches do not match"),
        (lambda: arrays.invert(waves() * np.nan), "NaN"),
        (lambda: arrays.invert(waves(), dtype=int), "fractions"),
        (lambda: arrays.invert(voxwarp.load_warp((waves().T, np.eye(4)))), "volumes last"),
        (lambda: arrays.jacobian(waves(), "curl"), "unknown functional"),
        (lambda: arrays.diffuse(VOLUME, -1), "none negative"),
        (lambda: arrays.diffuse(VOLUME, 2, mask=np.zeros(SHAPE)), "no voxels"),
        (lambda: arrays.diffuse(VOLUME, 2, mask=VOLUME.T), "`mask` is shaped"),
    ],
)
def test_what_is_not_supported_is_refused(call, said):
    with pytest.raises(VoxwarpError, match=said), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        call()


def test_lists_of_arrays_and_arrays_of_one_number_are_taken(put):
    volume, points = put(VOLUME), wild_points(SHAPE)
    found = arrays.map_coordinates(volume, [put(row) for row in points], order=1, cval=volume.min())
    close(to_host(found), ndimage.map_coordinates(VOLUME, points, order=1, cval=VOLUME.min()), 2e-5)
    close(to_host(arrays.diffuse(volume, put(np.array([1, 2, 3])))), arrays.diffuse(VOLUME, (1, 2, 3)), 1e-5)


def test_a_fold_is_reported_where_the_functional_would_hide_it():
    assert arrays.jacobian(waves(size=9)).min() < 0
    with pytest.warns(VoxwarpWarning, match="voxels fold"):
        arrays.jacobian(waves(size=9), "log_jacobian")


def test_a_negated_view_of_a_tensor_keeps_its_sign():
    torch = pytest.importorskip("torch")
    ones = torch.ones(3, 3, 3)
    assert arrays.map_coordinates(torch.complex(ones, ones).conj().imag, POINT, order=0).item() == -1
