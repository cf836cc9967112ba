"""Drawn grids, types, formats, chains and options, held to a model in SciPy and to laws.

A result may differ only if a message said why. `make sweep` draws thousands.
"""

import os
import warnings

import drawn
import nibabel
import numpy as np
import pytest
from drawn import Box, Field, draw_job, save

import voxwarp
from voxwarp.cli.main import run

QUICK_SEEDS, BATCHES, BATCH = 40, 30, 100


@pytest.fixture
def command(capfd):
    """Runs a command that writes out.nii, and returns its values (x, y, z, volume) and what it said."""

    def run_command(*words, output="out.nii"):
        capfd.readouterr()
        status = run([*map(str, words), "-o", output, "--overwrite"])
        said = capfd.readouterr().err
        assert not status, said
        made = nibabel.load(output, mmap=False)
        return made.get_fdata().reshape(*made.shape[:3], -1), said

    return run_command


def as_words(job, **changes):
    given = {"source": job.source, "chain": job.chain, "master": "master.nii"} | job.options | changes
    words = ["apply", given.pop("source"), *(word for step in given.pop("chain") for word in ("-w", step))]
    for name, value in given.items():
        words += [f"--{name}"] if value is True else [f"--{name}={value}"]
    return words


def agree(found, expected, sure, law):
    np.testing.assert_allclose(found[sure], expected[sure], 1e-3, 0.02, err_msg=law)


def reordered(rng, box, values):
    """The same voxels in another order of storage."""
    order, affine = rng.permutation(3), box.affine.copy()
    for axis in np.flatnonzero(rng.random(3) < 0.5):
        values = np.flip(values, axis)
        affine[:, 3] += affine[:, axis] * (box.shape[axis] - 1)
        affine[:, axis] *= -1
    values = values.transpose(*order, 3)
    return Box(values.shape[:3], affine[:, [*order, 3]]), values


def hold_to_the_laws(command, seed):
    job, rng = draw_job(seed), np.random.default_rng(seed)
    expected = job.expected()
    sure = ~np.isnan(expected)
    result, said = command(*as_words(job))
    agree(result, expected, sure, "the model")
    np.testing.assert_allclose(drawn.LPS @ nibabel.load("out.nii").affine, job.output.affine, atol=1e-4)
    assert ("oblique" in said) == (job.box.is_oblique or job.master.is_oblique)

    with warnings.catch_warnings(action="ignore", category=voxwarp.VoxwarpWarning):
        in_python = voxwarp.apply(job.chain, job.source, like="master.nii", **job.options).numpy()
        on_numpy = voxwarp.apply(
            job.chain, job.source, like="master.nii", device="numpy", **job.options
        ).numpy()
    np.testing.assert_array_equal(in_python.reshape(result.shape), result, "Python equals the command")
    agree(on_numpy.reshape(result.shape), result, sure, "the devices agree")

    if job.mask is None:
        save("full.nii", np.ones(job.master.shape), job.master, "u1")
        agree(command(*as_words(job, mask="full.nii"))[0], result, sure, "a full mask changes nothing")

    backwards = [step[4:-1] if step.startswith("INV(") else f"INV({step})" for step in reversed(job.chain)]
    agree(command(*as_words(job, chain=backwards, inverse=True))[0], result, sure, "two inverses cancel")

    box, values = reordered(rng, job.box, job.values)
    save("turned.nii", values, box)
    turned, said = command(*as_words(job, source="turned.nii"))
    if "turned.nii is oblique" not in said or not job.steps[-1].snaps:  # AFNI turns it about its first voxel
        agree(turned, result, sure, "the order of storage does not matter")

    if all(isinstance(step, Field) or len(step.matrices) == 1 for step in job.steps):
        _, said = command("cat", *job.chain, "--master", "master.nii", "--interp", "linear", output="all.nii")
        joined, _ = command(*as_words(job, chain=["all.nii"]))
        if job.options.get("modulate"):  # the joined warp ends at the faces, so its derivatives are one-sided
            sure = (
                sure
                & np.pad(np.ones(np.maximum(np.subtract(job.master.shape, 2), 0), bool), 1)[
                    tuple(map(slice, job.master.shape))
                ][..., None]
            )
        if not (job.box.is_oblique and "holds only for a source that is not oblique" in said):
            agree(joined, result, sure, "cat and then apply equals apply")


@pytest.mark.parametrize("seed", [*range(QUICK_SEEDS), 1263])  # in that one, motion takes a face off a warp
def test_a_drawn_job_keeps_the_laws(command, seed):
    hold_to_the_laws(command, seed)


def test_the_model_is_sure_of_most_voxels():
    shares = [np.isfinite(draw_job(seed).expected()).mean() for seed in range(10)]
    assert np.mean(shares) > 0.8


@pytest.mark.slow
@pytest.mark.parametrize("batch", range(BATCHES))
def test_thousands_more_do(command, batch):
    for seed in range(QUICK_SEEDS + batch * BATCH, QUICK_SEEDS + (batch + 1) * BATCH):
        os.mkdir(str(seed)), os.chdir(str(seed))
        try:
            hold_to_the_laws(command, seed)
        except AssertionError as error:
            raise AssertionError(f"seed {seed}: {error}") from error
        os.chdir("..")
