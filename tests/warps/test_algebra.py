"""Warps against analytic fields and the laws they must obey."""

import numpy as np
import pytest
from fields import AFFINE, INNER, MATRIX, centred, close, moved, noise, places, waves, write

import voxwarp

AT = places()
CORE = (slice(3, -3),) * 3


def warp_of(field, affine=AFFINE):
    return voxwarp.load_warp((field, affine))


def linear_warp(linear):
    return warp_of(AT @ (np.asarray(linear) - np.eye(3)).T)


def folded():
    return warp_of(np.stack([9 * np.sin(AT[..., 0] / 4), 0 * AT[..., 1], waves(AT)[..., 2]], -1))


@pytest.mark.parametrize(("interp", "within"), [("linear", 0.03), ("quintic", 1e-4), ("wsinc5", 0.02)])
def test_composition_sends_points_through_the_first_warp_first(backend, interp, within):
    both = warp_of(waves(AT)).then(warp_of(waves(AT, 1)), interp)
    close(AT + both.numpy(), moved(moved(AT), 1), within, INNER)


def test_the_inverse_undoes_the_analytic_warp(backend):
    close(moved(AT + warp_of(waves(AT)).invert().numpy()), AT, 2e-4, CORE)


def test_the_inverse_holds_everywhere_under_strong_compression(backend):
    field = np.sin(AT[..., [0, 1, 2]] / 5) * 4.7 + waves(AT) / 20
    warp = warp_of(field)
    close(warp.invert().then(warp).numpy(), 0, 1e-3)


def test_the_tolerance_shrinks_with_the_voxels(backend):
    warp = warp_of(waves(AT) / 40, centred(spacing=np.array([2, 2.5, 3]) / 40))
    close(warp.invert().then(warp).numpy(), 0, 6e-6)


def test_the_root_squares_to_the_warp(backend):
    root = warp_of(waves(AT)).sqrt()
    close(root.then(root).numpy(), waves(AT), 2e-3, CORE)


def test_the_root_of_a_scaling_is_known(backend):
    close(linear_warp(np.eye(3) * 0.81).sqrt("linear").numpy(), -0.1 * AT, 1e-3)


@pytest.mark.parametrize("operation", ["invert", "sqrt"])
def test_a_folded_warp_warns_with_a_count_and_gives_no_nan(backend, operation):
    with pytest.warns(voxwarp.VoxwarpWarning, match=r"\d+ voxels"):
        assert np.isfinite(getattr(folded(), operation)().numpy()).all()


@pytest.mark.parametrize("stencil", ["afni", "central"])
def test_functionals_of_a_linear_warp(backend, stencil):
    j = MATRIX[:3, :3] * [1.3, 0.8, 1.1]
    det = np.linalg.det(j)
    expected = [
        det - 1,
        (j**2).sum() / det ** (2 / 3) - 3,
        ((j - j.T) ** 2).sum() / 2 / det ** (2 / 3),
        np.log(det),
    ]
    maps = linear_warp(j).jacobian(["log_jacobian", "vorticity", "shear", "bulk"], stencil)
    assert maps.labels == ("bulk", "shear", "vorticity", "log_jacobian")
    close(maps.numpy(), expected, 2e-5, CORE)


def test_afnis_stencil_sits_half_a_voxel_off_the_grid(backend):
    warp = warp_of(AT**2 * [0.005, 0, 0])
    close(warp.jacobian("bulk", "central").numpy(), 0.01 * AT[..., 0], 1e-5, CORE)
    close(warp.jacobian("bulk").numpy(), 0.01 * (AT[..., 0] - 1), 1e-5, CORE)


def test_a_mirror_folds_everywhere(backend):
    with pytest.warns(voxwarp.VoxwarpWarning, match=f"{AT[..., 0].size} of"):
        linear_warp(np.diag([-1, 1, 1])).jacobian("bulk", "central")


def test_the_edge_displacement_holds_outside_the_grid(backend):
    far = np.array([[500.0, 0, 0], [-40, 900, -2e4]])
    close(voxwarp.xyz(warp_of(AT * 0 + [1, 2, 3]), far), np.add(far, [1, 2, 3]), 3e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_root_of_a_rough_coarse_warp_goes_on_while_it_gains(seed):
    """Like a real warp on a 5 mm grid: 2 mm rms, with detail two voxels wide and still faces."""
    shape = (30, 34, 28)
    taper = np.prod(np.meshgrid(*(np.sin(np.linspace(0, np.pi, n)) for n in shape), indexing="ij"), axis=0)
    field = (noise(4, shape, 3, seed) + 0.3 * noise(1.2, shape, 3, seed + 9)) * np.sqrt(np.abs(taper))[
        ..., None
    ]
    field *= 2 / np.sqrt(np.mean(np.sum(field**2, -1)))
    warp = voxwarp.load_warp(write("rough.nii", field[:, :, :, None], centred(shape, 5)))
    root = warp.sqrt()
    assert np.sqrt(np.mean(np.sum((root.then(root).numpy() - field) ** 2, -1))) < 0.0005
