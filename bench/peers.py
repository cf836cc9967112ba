"""Whole commands beside ANTs, greedy, MRtrix3, Workbench, PyTorch and fMRIPrep, where installed.

Each tool gets the same warp and matrix in its own format, and writes the same type.
"""

import argparse
import importlib.util
import os
import sys
from collections.abc import Callable
from pathlib import Path

import nibabel
import numpy as np

from bench.phantom import write_itk_matrices
from bench.timing import beside, cost_of, heading, in_turns, real_program, row, time_text, voxwarp_command

TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
# antspyx and picsl-greedy hold the real programs in a library, which loads without their slow packages.
FROM_LIBRARY = """
import importlib.util, sys
spec = importlib.util.spec_from_file_location("{0}", "{1}")
spec.loader.exec_module(library := importlib.util.module_from_spec(spec))
sys.exit(library.{2})
"""
LIBRARIES = {
    "antsApplyTransforms": ("ants", "lib", "antsApplyTransforms(sys.argv[1:])"),
    "greedy": ("picsl_greedy", "picsl_greedy", "GreedyFloat3D().execute(' '.join(sys.argv[1:]))"),
}
# Its packages' own __init__ files are passed over, since they want the network.
FMRIPREP = """
import importlib.util, os, sys, types
os.environ.update(NO_ET="1", NIPYPE_NO_ET="1", MIGAS_OPTOUT="1")
folder = os.path.dirname(importlib.util.find_spec("fmriprep").origin)
for name, path in (("fmriprep", folder), ("fmriprep.interfaces", folder + "/interfaces")):
    sys.modules[name] = types.ModuleType(name)
    sys.modules[name].__path__ = [path]
from fmriprep.interfaces.resampling import ResampleSeries
source, motion, hz, readout_time, out = sys.argv[1:]
done = ResampleSeries(
    in_file=source, ref_file="mni_2mm.nii", transforms=[motion, "composite.h5"], fieldmap=hz, pe_dir="j",
    ro_time=float(readout_time), jacobian=False, num_threads=int(os.environ["OMP_NUM_THREADS"])).run()
os.rename(done.outputs.out_file, out)
"""
WITH_FIELDMAP = (
    "apply bold.nii -w composite.h5 -w motion.txt --master mni_2mm.nii --ainterp bspline3 "
    "--fieldmap waves_hz.nii --pe-dir j --readout-time 0.04 -o out.nii"
)
SLOW_SECONDS = 5  # a peer that takes longer does not take turns
# Given NAME.nii.gz, ITK takes its voxels from NAME.nii if that exists, so the two must differ in name.
TWINS = {".nii": ".nii", ".nii.gz": "_zipped.nii.gz"}
IMAGES = {  # the source, the master, and the ending of the warp and the output
    "anatomy": ("t1.nii.gz", "mni_1mm.nii", ".nii.gz"),
    "labels": ("atlas.nii.gz", "mni_1mm.nii", ".nii.gz"),
    "series": ("bold.nii", "mni_2mm.nii", ".nii"),
}
LINEAR = {
    "antsApplyTransforms": "Linear",
    "greedy": "LINEAR",
    "mrtransform": "linear",
    "wb_command": "TRILINEAR",
    "PyTorch": "bilinear",
}
JOBS = {  # an image and voxwarp's kernel, with each peer's name for that
    ("anatomy", "linear"): LINEAR,
    ("series", "linear"): LINEAR,
    ("anatomy", "lanczos"): {"antsApplyTransforms": "LanczosWindowedSinc"},
    ("anatomy", "bspline3"): {"antsApplyTransforms": "BSpline"},
    ("series", "bspline3"): {"antsApplyTransforms": "BSpline"},
}


def has_slow_peer(package: str, options: argparse.Namespace) -> bool:
    return options.slow_peers and importlib.util.find_spec(package) is not None


def program(name: str, options: argparse.Namespace) -> list[str] | None:
    if found := real_program(name):
        return [found]
    if name == "PyTorch" and has_slow_peer("torch", options):
        return [sys.executable, str(Path(__file__).with_name("torch_peer.py"))]
    if name in LIBRARIES and (spec := importlib.util.find_spec(LIBRARIES[name][0])):
        _, module, call = LIBRARIES[name]
        library = next(Path(spec.origin).parent.glob(f"{module}.*so"))
        return [sys.executable, "-S", "-c", FROM_LIBRARY.format(module, library, call)]
    return None


def arguments(tool: str, image: str, kernel: str, threads: int) -> list[str]:
    (source, master, end), labels, series = IMAGES[image], image == "labels", image == "series"
    twin = TWINS[end]
    lines = {
        "voxwarp": f"apply {source} -w itk{twin} -w itk.txt --master {master} --ainterp {kernel} -o out{end}"
        + " --short" * labels,
        "antsApplyTransforms": f"-d 3 -e {3 * series} --float 1 -i {source} -r {master} -t itk{twin} "
        f"-t itk.txt -n {kernel} -o out{end}" + " -u short" * labels,
        "greedy": f"-threads {threads} -V 0 -rf {master} -ri {kernel} "
        f"-rm {'vectors.nii' if series else source} out{end} -r itk{twin} pull.mat",
        "mrtransform": f"{source} out{end} -warp mrtrix{twin} -linear pull.mat -template {master} -quiet "
        f"-interp {kernel} -nthreads {threads} -datatype {'int16' if labels else 'float32'}",
        "wb_command": f"-volume-resample {source} {master} {kernel} out{end} "
        f"-affine push.mat -warp workbench{twin}",
        "PyTorch": f"{source} {master} itk{twin} pull.mat {kernel} out{end}",
    }
    return lines[tool].split()


def save(name: str, data: np.ndarray, affine: np.ndarray, intent: str = "none") -> None:
    image = nibabel.Nifti1Image(data, affine)
    image.set_qform(affine, 1), image.set_sform(affine, 1), image.header.set_intent(intent)
    image.header.set_xyzt_units("mm", "sec")
    image.to_filename(name)


def lps_field() -> tuple[np.ndarray, np.ndarray]:
    """Return the warp's displacements (x, y, z, 3), and its affine."""
    warp = nibabel.load("WARP.nii")
    return warp.get_fdata(dtype=np.float32).reshape(*warp.shape[:3], 3), warp.affine


def write_itk_transforms() -> None:
    """Write the warp and the matrix as itk.nii and itk.txt, unless an earlier section has."""
    if not Path("itk.nii").exists():
        lps, affine = lps_field()
        save("itk.nii", lps[:, :, :, None], affine, "vector")
        write_itk_matrices(Path("itk.txt"), np.loadtxt("anat.aff12.1D"))


def write_inputs() -> None:
    """Write the inputs in each peer's format, unless an earlier section has."""
    if Path("push.mat").exists():
        return
    write_itk_transforms()
    anat, bold = map(nibabel.load, ("anat.nii", "bold.nii"))
    lps, affine = lps_field()
    save(f"itk{TWINS['.nii.gz']}", lps[:, :, :, None], affine, "vector")
    ras = lps * np.float32([-1, -1, 1])
    centres = nibabel.affines.apply_affine(affine, np.moveaxis(np.indices(lps.shape[:3]), 0, -1))
    for twin in TWINS.values():
        if real_program("wb_command"):
            save(f"workbench{twin}", ras, affine)
        if real_program("mrtransform"):
            save(f"mrtrix{twin}", (centres + ras).astype(np.float32), affine)
    save("t1.nii.gz", anat.get_fdata(dtype=np.float32), anat.affine)  # greedy writes the type that it read
    save("vectors.nii", bold.get_fdata(dtype=np.float32)[:, :, :, None], bold.affine, "vector")  # its series
    pull = TO_RAS @ np.vstack([np.loadtxt("anat.aff12.1D").reshape(3, 4), [0, 0, 0, 1]]) @ TO_RAS
    np.savetxt("pull.mat", pull), np.savetxt("push.mat", np.linalg.inv(pull))


def fmriprep_command(source: str, motion: str, hz: str, readout_time: float, out: str) -> list[str]:
    """Writes the warp, the matrix and AFNI's `motion` matrices as fMRIPrep stores them."""
    import SimpleITK as sitk

    write_itk_transforms()
    if not Path("composite.h5").exists():
        field = sitk.DisplacementFieldTransform(sitk.ReadImage("itk.nii", sitk.sitkVectorFloat64))
        sitk.WriteTransform(sitk.CompositeTransform([sitk.ReadTransform("itk.txt"), field]), "composite.h5")
    write_itk_matrices(Path("motion.txt"), np.loadtxt(motion))
    return [sys.executable, "-c", FMRIPREP, source, "motion.txt", hz, str(readout_time), out]


def write_fieldmap(name: str) -> None:
    master = nibabel.load("mni_2mm.nii")
    save(name, 30 * np.sin(np.indices(master.shape, np.float32) / 15).prod(axis=0), master.affine)


def result() -> np.ndarray:
    return np.squeeze(
        nibabel.as_closest_canonical(nibabel.load(next(Path().glob("out*")))).get_fdata(dtype=np.float32)
    )


def difference(theirs: np.ndarray, ours: np.ndarray, are_labels: bool) -> str:
    if are_labels:
        return f"{np.mean((theirs != ours)[ours > 0]):.3%} of labelled voxels"
    return f"{np.sqrt(np.mean((theirs - ours) ** 2, dtype=float)) / ours.std():.0e}"


def comparison_heading(last_title: str = "Difference") -> None:
    heading("Job", "voxwarp", "Peer", "Its time", "Ratio", "Peaks", last_title)


def compare(
    job: str,
    ours: list[str],
    peers: dict[str, list[str]],
    options: argparse.Namespace,
    read_result: Callable[[], np.ndarray] = result,
) -> None:
    """Print a row for each peer, or one for voxwarp alone if there is none.

    Each tool runs once for its result. Then they take turns, except for the slow peers.
    """
    commands = {"voxwarp": voxwarp_command(options.backend.name, options.threads, ours)}
    costs, differences = {"voxwarp": cost_of(commands["voxwarp"], 1)}, {}
    mine = read_result()
    for tool, command in peers.items():
        costs[tool] = cost_of(command, options.afni_repeats)
        differences[tool] = difference(read_result(), mine, job.startswith("labels"))
        if costs[tool].seconds <= SLOW_SECONDS:
            commands[tool] = command
    if not options.tiny:
        costs |= in_turns(commands, options.repeats)
    own = costs["voxwarp"]
    for tool in peers:
        peaks = f"{own.megabytes:.0f} and {costs[tool].megabytes:.0f} MB"
        row(job, time_text(own.seconds), tool, *beside(costs[tool], own), peaks, differences[tool])
    if not peers:
        row(job, time_text(own.seconds), "-", "-", "-", f"{own.megabytes:.0f} MB", "-")


def compare_resampling(jobs: dict[tuple[str, str], dict[str, str]], options: argparse.Namespace) -> None:
    """Print the table for jobs that are listed as in JOBS."""
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = str(threads := options.threads)
    write_inputs()
    comparison_heading()
    for (image, kernel), names in jobs.items():
        job = f"{image}, {kernel}"
        if job.startswith(tuple(options.only)):
            starts = {tool: start for tool in names if (start := program(tool, options))}
            peers = {
                tool: start + arguments(tool, image, names[tool], threads) for tool, start in starts.items()
            }
            compare(job, arguments("voxwarp", image, kernel, threads), peers, options)


def report(options: argparse.Namespace) -> None:
    compare_resampling(JOBS, options)
    job = "series, fieldmap"
    if has_slow_peer("fmriprep", options) and job.startswith(tuple(options.only)):
        write_fieldmap("waves_hz.nii")
        theirs = fmriprep_command("bold.nii", "motion.aff12.1D", "waves_hz.nii", 0.04, "out.nii")
        compare(job, WITH_FIELDMAP.split(), {"fMRIPrep": theirs}, options)
