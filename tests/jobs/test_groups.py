"""The forms for many subjects: funcs --each, wildcards, and adjust on matrices."""

import os

import numpy as np
import pytest
from fields import (
    SHAPE,
    centred,
    close,
    pattern,
    places,
    read,
    through,
    write,
    write_group,
    write_matrices,
    write_warp,
)
from scipy.linalg import expm

import voxwarp

RNG = np.random.default_rng(0)
LOGS = [
    np.vstack([RNG.normal(0, 1, (3, 4)) * [0.06, 0.06, 0.06, 3] + [0, 0, 0, 4], np.zeros(4)])
    for _ in range(3)
]
MEAN = expm(np.mean(LOGS, axis=0))
POINTS = places()[8:14:2, 7:12:2, 6:11:2].reshape(-1, 3)


def matrices(cli, ending):
    names = [write_matrices(f"m{n}.aff12.1D", expm(log)) for n, log in enumerate(LOGS)]
    if ending == ".aff12.1D":
        return names
    for n, name in enumerate(names):
        cli(f"convert {name} --to itk -o m{n}{ending}")
    return [f"m{n}{ending}" for n in range(3)]


def test_funcs_makes_a_map_for_each_subject_and_says_when_it_composes_them(cli):
    for n in (1, 2, 10):
        os.mkdir(f"sub{n}"), write_warp(f"sub{n}/w.nii", lambda at, n=n: n / 100 * at)
    cli("funcs sub*/w.nii --each --jacobian -o maps")
    for n in (1, 2, 10):
        close(read(f"maps/sub{n}/w_jacobian.nii.gz"), (1 + n / 100) ** 3, 1e-4)
    assert "--each" in cli("funcs sub1/w.nii sub2/w.nii sub10/w.nii -o all.nii").err
    write_matrices(matrices=np.diag([2, 1, 1, 1.0])), write_warp("other.nii", shape=(9, 9, 9))
    cli("funcs 'sub1/w.nii m.1D' other.nii --each --jacobian -o more", warns="on another grid")
    close(read("more/w_jacobian.nii.gz"), 2 * 1.01**3, 1e-4)


@pytest.mark.parametrize("ending", [".aff12.1D", ".mat", ".txt"])
def test_matrices_lose_their_log_euclidean_mean(cli, ending):
    names = matrices(cli, ending)
    for n, log in enumerate(LOGS):
        write(f"a{n}.nii", pattern(through(expm(-log), places())))
    cli(f"adjust m?{ending} --out-dir new --mean-matrix mean{ending} --source a?.nii --mean mean.nii")
    close(voxwarp.xyz(f"mean{ending}", POINTS), through(MEAN, POINTS), 1e-3)
    for name, log in zip(names, LOGS, strict=True):
        close(voxwarp.xyz(f"new/{name}", through(MEAN, POINTS)), through(expm(log), POINTS), 1e-3)
    close(read("mean.nii"), pattern(through(np.linalg.inv(MEAN), places())), 0.7, (slice(7, -7),) * 3)
    before, after = voxwarp.adjust(names, in_place=True)
    assert before > 4 and after < 0.05


def test_warps_with_their_matrices_lose_both_means(cli):
    warps, names = write_group(), matrices(cli, ".aff12.1D")
    cli("adjust s?.nii --matrix m?.aff12.1D --out-dir new")
    cli("adjust s?.nii --out-dir alone")
    for warp, name in zip(warps, names, strict=True):
        new = voxwarp.xyz([f"new/{warp}", f"new/{name}"], through(MEAN, POINTS))
        close(new, voxwarp.xyz([f"alone/{warp}", name], POINTS), 0.02)
    moved = through(MEAN, POINTS)
    close(np.mean([voxwarp.xyz(f"new/{warp}", moved) for warp in warps], axis=0), moved, 0.02)


def test_a_wildcards_sources_are_paired_by_their_numbers(cli):
    for n, shift in ((1, 4), (10, -4)):
        write_warp(f"sub{n}_WARP.nii", lambda at, shift=shift: 0 * at + [shift, 0, 0])
        write(f"sub{n}.nii", pattern(places() - [shift, 0, 0]))
    cli(
        "adjust sub10_WARP.nii sub1_WARP.nii --out-dir new "
        "--source sub1.nii --source sub10.nii --mean mean.nii",
        warns="pairs sub1.nii with sub10_WARP.nii",
    )
    for n in (1, 10):
        os.rename(f"sub{n}.nii", f"anat{n}.nii")
    cli("adjust sub*_WARP.nii --out-dir newer --source anat*.nii --mean right.nii")
    close(read("right.nii"), pattern(places()), 0.05, np.s_[3:-3])
    cli(
        "adjust sub1_WARP.nii sub10_WARP.nii --out-dir no --source anat1.nii anat10.nii --mean no.nii",
        fails="in quotes",
    )


@pytest.mark.parametrize(
    ("warps", "sources", "warns"),
    [
        ("pat01_1Warp pat02_1Warp con01_1Warp", "pat01_T1w pat02_T1w con01_T1w", None),
        ("sub-1_ses-2_W sub-2_ses-1_W sub-3_ses-3_W", "ses-2_sub-1 ses-1_sub-2 ses-3_sub-3", None),
        ("bob_W al_W cy_W", "bob al cy", None),
        ("sub-10_1Warp sub-1_1Warp sub-2_1Warp", "T1_010 T1_001 T1_002", None),
        ("x y z", "a b c", "do not show whose they are"),
        ("w1 w2 w3", "s2 s3 s4", "do not show whose they are"),
    ],
)
def test_a_wildcards_sources_are_paired_by_their_names_or_with_a_warning(cli, warps, sources, warns):
    os.mkdir("s")
    for warp, source, shift in zip(warps.split(), sources.split(), (4, 0, -4), strict=True):
        write_warp(f"{warp}.nii", lambda at, shift=shift: 0 * at + [shift, 0, 0])
        write(f"s/{source}.nii", pattern(places() - [shift, 0, 0]))
    listed = " ".join(f"{warp}.nii" for warp in warps.split())
    cli(f"adjust {listed} --out-dir new --source 's/[a-zT]*' --mean mean.nii", warns=warns)
    close(read("mean.nii"), pattern(places()), 0.05, np.s_[3:-3])


def test_funcs_pairs_the_wildcards_in_a_chain(cli):
    write_matrices("all.1D", np.diag([2, 1, 1, 1.0]))
    for n in (1, 2, 10):
        write_warp(f"sub{n}_WARP.nii", lambda at, n=n: n / 100 * at)
        write_matrices(f"sub{n}.aff12.1D", np.diag([1 + n / 20, 1, 1, 1]))
    cli("funcs 'sub*_WARP.nii INV(sub*.aff12.1D) all.1D' --each --jacobian -o maps")
    for n in (1, 2, 10):
        close(read(f"maps/sub{n}_WARP_jacobian.nii.gz"), 2 / (1 + n / 20) * (1 + n / 100) ** 3, 1e-4)
    cli("funcs 'sub[12]_WARP.nii sub*.aff12.1D' --each -o no", fails="2 warps but 3 matches")


@pytest.mark.parametrize(
    ("warp", "inverse"), [("_1Warp.nii", "_1InverseWarp.nii"), ("_WARP.nii", "_WARPINV.nii")]
)
def test_inverses_beside_a_group_are_not_taken_or_outdated_in_silence(cli, warp, inverse):
    for name, shift in (("a", 1), ("b", 2)):
        write_warp(name + warp, lambda at, shift=shift: 0 * at + shift)
        write_warp(name + inverse, lambda at, shift=shift: 0 * at - shift)
    cli("adjust *.nii --in-place", fails="both are in the group")
    cli("adjust *.nii --out-dir new", warns="both are in the group")
    cli(f"adjust a{warp} b{warp} --out-dir newer")
    cli(f"adjust a{warp} b{warp} --in-place", warns=f"a{inverse} and any others")


def test_a_source_on_another_grid_is_named_and_counts_where_it_reaches(cli):
    write_warp("a.nii", lambda at: 0 * at), write_warp("b.nii", lambda at: 0 * at)
    (
        write("whole.nii", np.full(SHAPE, 10.5)),
        write("part.nii", np.full((6, 30, 30), 20.5), centred((6, 30, 30))),
    )
    cli(
        "adjust a.nii b.nii --out-dir new --source whole.nii --source part.nii --mean mean.nii",
        warns="part.nii: its grid",
    )
    close(read("mean.nii")[[2, 10], 9, 8], [10.5, 15.5], 0.01)


@pytest.mark.parametrize("matrix", [np.diag([-1, 1, 1, 1.0]), np.diag([-1, -1, 1, 1.0])])
def test_a_matrix_with_no_logarithm_is_refused(cli, matrix):
    cli(
        f"adjust {write_matrices()} {write_matrices('odd.1D', matrix)} --out-dir new", fails="odd.1D: mirrors"
    )
