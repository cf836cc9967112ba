"""Tensors, vectors and gradient tables, against their analytic values and against ANTs and MRtrix3."""

import shutil
import subprocess
from pathlib import Path

import nibabel
import numpy as np
import pytest
from fields import FLIP, centred, close, image, moved, noise, places, read, through, write, write_matrices
from fields import write_warp as write_afni_warp
from grids import TURNS
from peers import ants_apply_transforms
from scipy.spatial.transform import Rotation

import voxwarp
from bench.phantom import write_itk_matrices

SOURCE, MASTER, FIELD = (30, 28, 26), (9, 8, 7), (30, 30, 30)
SHEAR = np.array([[0.8, 0.5, 0.1, 1.03], [-0.45, 0.9, 0.3, -0.97], [0.1, -0.2, 1.1, 0.5], [0, 0, 0, 1]])
MIRROR = SHEAR @ np.diag([-1, 1, 1, 1])
EIGENVALUES = np.array([1.7e-3, 6e-4, 2e-4])
ORDERS = {"ants": "xx xy yy xz yz zz", "fsl": "xx xy xz yy yz zz", "mrtrix": "xx yy zz xy xz yz"}
PAIRS = [("oblique", "flipped"), ("flipped", "permuted"), ("permuted", "oblique")]
ONTO = "--master master.nii -o out.nii"


def axes_of(layout, affine):
    """From a file's components to LPS."""
    cosines = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    if layout == "fsl" and np.linalg.det(cosines) > 0:
        cosines = cosines * [-1, 1, 1]
    return FLIP[:3, :3] @ (np.eye(3) if layout == "mrtrix" else cosines)


def fibres(points):
    """Three axes (..., component, number) in LPS, which turn slowly from place to place."""
    turns = Rotation.from_rotvec(points.reshape(-1, 3) / 150 + [0.3, -0.5, 0.8]).as_matrix()
    return turns.reshape(*points.shape, 3)


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def stored_tensors(axes, layout, affine):
    own = axes_of(layout, affine).T @ axes
    tensors = own * EIGENVALUES @ np.swapaxes(own, -1, -2)
    return np.stack([tensors[(..., *map("xyz".index, pair))] for pair in ORDERS[layout].split()], -1)


def save(name, values, affine, intent=0):
    made = image(values[:, :, :, None] if intent in (1005, 1007) else values, affine)
    made.header["intent_code"] = intent
    made.to_filename(name)


def write_case(layout, turns=PAIRS[0]):
    """Writes tensors.nii and master.nii, and gives their affines."""
    source, master = centred(SOURCE, *TURNS[turns[0]]), centred(MASTER, *TURNS[turns[1]])
    write("master.nii", np.zeros(MASTER), master)
    tensors = stored_tensors(fibres(places(SOURCE, source)), layout, source)
    save("tensors.nii", tensors, source, 1005 * (layout == "ants"))
    return source, master


def write_itk_field(name, function):
    save(name, function(places(FIELD, centred(FIELD, 2))), centred(FIELD, 2), 1007)


def write_itk(name, matrix):
    write_itk_matrices(Path(name), matrix[:3])


def carried(pull, points):
    """The fibres' axes at the output's points, with the first and the plane of the first two preserved."""
    jacobian = np.stack([(pull(points + step) - pull(points - step)) / 2e-4 for step in 1e-4 * np.eye(3)], -1)
    axes, triangle = np.linalg.qr(np.linalg.solve(jacobian, fibres(pull(points))))
    return axes * np.sign(np.einsum("...ii->...i", triangle))[..., None, :]


@pytest.mark.parametrize(("layout", "turns"), list(zip(ORDERS, PAIRS, strict=True)))
@pytest.mark.parametrize("matrix", [SHEAR, MIRROR], ids=["shear", "mirror"])
def test_tensors_under_a_matrix(backend, cli, layout, turns, matrix):
    _, master = write_case(layout, turns)
    write_itk("m.txt", matrix)
    cli(f"apply tensors.nii --reorient --layout {layout} -w m.txt {ONTO}")
    expected = carried(lambda at: through(matrix, at), places(MASTER, master))
    close(read("out.nii"), stored_tensors(expected, layout, master), 1e-6)
    assert nibabel.load("out.nii").header["intent_code"] == 1005 * (layout == "ants")


def test_tensors_under_a_field_and_two_matrices(backend, cli):
    _, master = write_case("fsl", PAIRS[2])
    turn = nibabel.affines.from_matvec(Rotation.from_rotvec([0.5, 0.2, 0]).as_matrix())
    write_itk("m.txt", SHEAR), write_itk("turn.txt", turn)
    write_itk_field("field.nii", lambda at: moved(at) - at)
    cli(f"apply tensors.nii --reorient --layout fsl -w turn.txt -w field.nii -w m.txt {ONTO}")
    expected = carried(lambda at: through(SHEAR, moved(through(turn, at))), places(MASTER, master))
    close(read("out.nii"), stored_tensors(expected, "fsl", master), 5e-6)


def test_a_matrix_and_that_matrix_as_a_field_agree(backend, cli):
    write_case("ants")
    write_itk("m.txt", SHEAR), write_itk_field("field.nii", lambda at: through(SHEAR, at) - at)
    for name in ("m.txt", "field.nii"):
        cli(f"apply tensors.nii --reorient -w {name} --master master.nii -o {name[0]}.nii")
    close(read("m.nii"), read("f.nii"), 2e-8)


@pytest.mark.parametrize("layout", ORDERS)
@pytest.mark.parametrize("has_signs", [True, False])
def test_vectors_follow_the_chain_and_axes_are_not_averaged_with_opposites(backend, cli, layout, has_signs):
    source, master = write_case(layout)
    signs = 1 if has_signs else np.random.default_rng(0).choice([-1, 1], (*SOURCE, 1))
    save("v.nii", 3 * signs * fibres(places(SOURCE, source))[..., 0] @ axes_of(layout, source), source)
    write_itk("m.txt", MIRROR)
    cli(f"apply v.nii --reorient --layout {layout} -w m.txt {ONTO}")
    expected = 3 * carried(lambda at: through(MIRROR, at), places(MASTER, master))[..., 0]
    found = read("out.nii") @ axes_of(layout, master).T
    close(found if has_signs else found * np.sign((found * expected).sum(-1, keepdims=True)), expected, 2e-3)


def test_tensors_are_blended_as_logarithms_without_the_background(backend):
    tensors = np.zeros((4, 2, 2, 6))
    tensors[0, ..., :3], tensors[1, ..., :3] = 1e-3, 4e-3
    shift = nibabel.affines.from_matvec(np.eye(3), [-0.25, 0, 0])
    chain = write_matrices(matrices=shift)
    voxwarp.apply(chain, image(tensors, np.eye(4)), reorient=True, layout="mrtrix", output="out.nii")
    close(read("out.nii")[:, 0, 0, 0], [1e-3 * 4**0.25, 4e-3, 0, 0], 1e-8)


@pytest.mark.parametrize("layout", ORDERS)
def test_directions_that_are_not_turned_get_a_warning(cli, layout):
    source, _ = write_case(layout)
    save("v.nii", fibres(places(SOURCE, source))[..., 0], source)
    write_itk("m.txt", SHEAR)
    for name in ("tensors.nii", "v.nii"):
        assert name in cli(f"apply {name} -w m.txt {ONTO} --overwrite", warns="--reorient").err
    write("echoes.nii", (100 + noise(1, SOURCE, 6)) * 0.7 ** np.arange(6), source)
    cli(f"apply echoes.nii -w m.txt {ONTO} --overwrite")


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ("six.nii --reorient", "--layout"),
        ("tensors.nii --reorient --layout fsl", "says that its layout is ants"),
        ("fod.nii --reorient --layout mrtrix", "spherical harmonics"),
        ("tensors.nii --reorient --modulate", "--modulate"),
        ("tensors.nii --reorient --short", "fractions"),
        ("tensors.nii --reorient --ainterp label", "labels"),
    ],
)
def test_what_cannot_be_turned_is_refused(cli, options, said):
    source, _ = write_case("ants")
    write("six.nii", read("tensors.nii"), source), write("fod.nii", noise(1, SOURCE, 15), source)
    write_itk("m.txt", SHEAR)
    cli(f"apply {options} -w m.txt {ONTO}", fails=said)


def test_the_wrong_order_gets_a_warning(cli):
    write_case("fsl"), write_itk("m.txt", SHEAR)
    cli(f"apply tensors.nii --reorient --layout mrtrix -w m.txt {ONTO}", warns="positive definite")


@pytest.mark.parametrize("turns", PAIRS[:2], ids="-".join)
@pytest.mark.parametrize(
    "options",
    [
        "-e 2 -i tensors.nii -f 0.0007",
        "-e 2 -i tensors.nii -f 0.0007 -t m.txt",
        "-e 2 -i tensors.nii -t [m.txt,1] -n NearestNeighbor",
        "-e 1 -i v.nii",
        "-e 1 -i v.nii -t m.txt -f 2",
        "-e 6 -i v.nii -t m.txt",
    ],
)
def test_ants_modes_give_ants_numbers(compiled, cli, turns, options):
    source, master = write_case("ants", turns)
    write("master.nii", np.zeros((30, 12, 8)), master)  # it reaches past the source
    tensors = read("tensors.nii")
    tensors[:13] = 0
    save("tensors.nii", tensors, source, 1005), save("v.nii", noise(1, SOURCE, 3), source, 1007)
    write_itk("m.txt", SHEAR)
    line = f"-d 3 -r master.nii {options} -o"
    ants_apply_transforms(f"{line} theirs.nii".split()), cli(f"antsApplyTransforms {line} ours.nii")
    ours, theirs = nibabel.load("ours.nii"), nibabel.load("theirs.nii")
    assert (ours.shape, ours.header["intent_code"]) == (theirs.shape, theirs.header["intent_code"])
    close(ours.get_fdata(), theirs.get_fdata(), 1e-4 * np.abs(theirs.get_fdata()).max())


@pytest.mark.parametrize(
    "options",
    [
        "-e 2 -i tensors.nii -t field.nii",
        "-e 2 -i tensors.nii -t m.txt -t m.txt",
        "-e 1 -i field.nii -t x.txt",
    ],
)
def test_chains_that_ants_gets_wrong_are_not_copied(cli, options):
    write_itk("x.txt", MIRROR)
    write_case("ants"), write_itk("m.txt", SHEAR), write_itk_field("field.nii", np.zeros_like)
    cli(f"antsApplyTransforms {options} -r master.nii -o out.nii", fails="--reorient")


GRADIENTS = np.vstack([np.zeros(3), unit(np.random.default_rng(1).standard_normal((4, 3)))])


def write_series(turns=PAIRS[0], name="dwi"):
    source, master = write_case("fsl", turns)
    write(f"{name}.nii", 100 + noise(1, SOURCE, 5), source)
    np.savetxt(f"{name}.bvec", GRADIENTS.T), np.savetxt(f"{name}.bval", [[0, 1000, 1005, 2000, 995]])
    return source, master


def turned_table(matrices, source, master):
    in_lps = np.linalg.inv(matrices)[..., :3, :3] @ (GRADIENTS @ axes_of("fsl", source).T)[..., None]
    return np.vstack([np.zeros(3), unit(in_lps[1:, :, 0]) @ axes_of("fsl", master)]).T


@pytest.mark.parametrize("turns", PAIRS, ids="-".join)
@pytest.mark.parametrize("count", [1, 5])
def test_each_gradient_follows_its_matrix(cli, turns, count):
    source, master = write_series(turns)
    matrices = np.array([np.linalg.matrix_power(SHEAR, n) @ MIRROR for n in range(count)])
    matrices[:, :3, :3] /= np.abs(np.linalg.det(matrices))[:, None, None] ** (1 / 3)
    write_matrices(matrices=matrices)
    cli(f"apply dwi.nii -w m.1D --coordinates true {ONTO}")
    close(np.loadtxt("out.bvec"), turned_table(matrices, source, master), 1e-6)
    assert Path("out.bval").read_text() == "0 1000 1005 2000 995\n"


def test_a_table_follows_the_selection_and_one_that_does_not_fit_is_reported(cli):
    source, master = write_series()
    write_itk("m.txt", SHEAR)
    cli(f"apply dwi.nii[3,1] -w m.txt {ONTO}")
    close(np.loadtxt("out.bvec"), turned_table(SHEAR, source, master)[:, [3, 1]], 1e-6)
    assert Path("out.bval").read_text() == "2000 1000\n"
    np.savetxt("dwi.bvec", GRADIENTS[:4].T)
    cli("apply dwi.nii -w m.txt -o other.nii --reorient", fails="dwi.bvec")
    cli("apply dwi.nii -w m.txt --master master.nii -o other.nii", warns="no turned table")
    assert not Path("other.bvec").exists()


def test_under_a_warp_a_table_takes_the_mean_rotation(cli):
    source, master = write_series(("plain", "flipped"))
    turn = nibabel.affines.from_matvec(Rotation.from_rotvec([0.2, 0.1, -0.3]).as_matrix())
    write_afni_warp("turn.nii", lambda at: through(turn, at) - at, FIELD, centred(FIELD, 2))
    cli(f"apply dwi.nii -w turn.nii {ONTO}", warns="by 0.0 degrees in the median")
    close(np.loadtxt("out.bvec"), turned_table(turn, source, master), 1e-4)
    write_afni_warp("waves.nii", shape=FIELD, affine=centred(FIELD, 2))
    assert "by 0.0" not in cli(f"apply dwi.nii -w waves.nii {ONTO} --overwrite", warns="mean rotation").err


@pytest.mark.skipif(not shutil.which("mrtransform"), reason="MRtrix3 is not installed")
@pytest.mark.parametrize("turns", PAIRS, ids="-".join)
def test_the_table_is_mrtrix3s(cli, turns):
    write_series(turns), write_itk("m.txt", SHEAR)
    np.savetxt("ras.txt", FLIP @ SHEAR @ FLIP)
    cli(f"apply dwi.nii -w m.txt {ONTO}")
    for line in (
        "mrtransform dwi.nii -fslgrad dwi.bvec dwi.bval -linear ras.txt -template master.nii theirs.mif",
        "mrinfo theirs.mif -export_grad_mrtrix theirs.b",
        "mrinfo out.nii -fslgrad out.bvec out.bval -export_grad_mrtrix ours.b",
    ):
        subprocess.run([*line.split(), "-quiet"], check=True)
    close(np.loadtxt("ours.b")[:, :3], np.loadtxt("theirs.b")[:, :3], 1e-6)


def test_no_table_is_left_stale_in_silence_or_taken_from_another_series(cli):
    source, master = write_series(name="data")
    write_itk("m.txt", SHEAR), write("bold.nii", read("data.nii"), source)
    cli(f"apply data.nii -w m.txt {ONTO}")
    before = Path("out.bvec").read_text()
    cli("apply data.nii -w m.txt -o out.nii.gz --overwrite", warns="belongs to another series")
    cli(f"apply bold.nii -w m.txt {ONTO} --overwrite", warns="out.bvec: is left as it is")
    assert Path("out.bvec").read_text() == before
    Path("data.bvec").rename("bvecs"), Path("data.bval").rename("bvals")
    cli("apply data.nii -w m.txt --master master.nii -o data.nii --overwrite")
    close(np.loadtxt("bvecs"), turned_table(SHEAR, source, master), 1e-6)


def test_a_zero_eigenvalue_stays_small_and_a_negative_one_takes_the_middle_ones_size(backend):
    tensors = np.zeros((12, 2, 2, 6))
    tensors[..., :3], tensors[0, ..., 2], tensors[1, ..., 2] = (1e-3, 5e-4, 2e-4), 0, -1e-5
    chain = write_matrices(matrices=np.eye(4))
    voxwarp.apply(chain, image(tensors, np.eye(4)), reorient=True, layout="mrtrix", output="out.nii")
    close(read("out.nii")[:3, 0, 0, 2], [0, 5e-4, 2e-4], 1e-8)
