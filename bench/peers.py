"""Whole commands beside ANTs, greedy, MRtrix3, Workbench, PyTorch, nilearn and fMRIPrep, where installed.

Each tool gets the same warp and matrix in its own format, and writes the same type.
"""

import argparse
import importlib.util
import os
import shutil
import sys
from pathlib import Path

import nibabel
import numpy as np

from bench.jobs import afni_program
from bench.phantom import write_itk_matrices
from bench.timing import beside, cost_of, heading, in_turns, row, voxwarp_command
from voxwarp.jobs.shims import is_shim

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
FIXED_BLUR = "3dBlurInMask -quiet -FWHM 6 -mask mask_3mm.nii -prefix out.nii errts.nii"
NILEARN = "from nilearn.image import smooth_img; smooth_img('errts.nii', 6).to_filename('out.nii')"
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
NEAREST = {
    "antsApplyTransforms": "NearestNeighbor",
    "greedy": "NN",
    "mrtransform": "nearest",
    "wb_command": "ENCLOSING_VOXEL",
    "PyTorch": "nearest",
}
JOBS = {  # an image and voxwarp's kernel, with each peer's name for that
    ("anatomy", "linear"): LINEAR,
    ("labels", "NN"): NEAREST,
    ("series", "linear"): LINEAR,
    ("anatomy", "lanczos"): {"antsApplyTransforms": "LanczosWindowedSinc"},
    ("anatomy", "bspline3"): {"antsApplyTransforms": "BSpline"},
    ("series", "bspline3"): {"antsApplyTransforms": "BSpline"},
    ("labels", "label"): {"antsApplyTransforms": "GenericLabel"},
}


def program(name: str) -> list[str] | None:
    if (found := shutil.which(name)) and not is_shim(Path(found)):
        return [found]
    if name == "PyTorch" and importlib.util.find_spec("torch"):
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
        "mrtransform": f"{source} out{end} -warp positions{twin} -linear pull.mat -template {master} -quiet "
        f"-interp {kernel} -nthreads {threads} -datatype {'int16' if labels else 'float32'}",
        "wb_command": f"-volume-resample {source} {master} {kernel} out{end} "
        f"-affine push.mat -warp ras{twin}",
        "PyTorch": f"{source} {master} itk{twin} pull.mat {kernel} out{end}",
    }
    return lines[tool].split()


def save(name: str, data: np.ndarray, affine: np.ndarray, intent: str = "none") -> None:
    image = nibabel.Nifti1Image(data, affine)
    image.set_qform(affine, 1), image.set_sform(affine, 1), image.header.set_intent(intent)
    image.header.set_xyzt_units("mm", "sec")
    image.to_filename(name)


def write_inputs() -> None:
    warp, anat, bold = map(nibabel.load, ("WARP.nii", "anat.nii", "bold.nii"))
    lps = warp.get_fdata(dtype=np.float32).reshape(*warp.shape[:3], 3)
    ras = lps * np.float32([-1, -1, 1])
    centres = nibabel.affines.apply_affine(warp.affine, np.moveaxis(np.indices(warp.shape[:3]), 0, -1))
    for twin in TWINS.values():
        save(f"itk{twin}", lps[:, :, :, None], warp.affine, "vector")
        if program("wb_command"):
            save(f"ras{twin}", ras, warp.affine)
        if program("mrtransform"):
            save(f"positions{twin}", (centres + ras).astype(np.float32), warp.affine)
    save("t1.nii.gz", anat.get_fdata(dtype=np.float32), anat.affine)  # greedy writes the type that it read
    save("vectors.nii", bold.get_fdata(dtype=np.float32)[:, :, :, None], bold.affine, "vector")  # its series
    pull = TO_RAS @ np.vstack([np.loadtxt("anat.aff12.1D").reshape(3, 4), [0, 0, 0, 1]]) @ TO_RAS
    np.savetxt("pull.mat", pull), np.savetxt("push.mat", np.linalg.inv(pull))
    write_itk_matrices(Path("itk.txt"), np.loadtxt("anat.aff12.1D"))


def fmriprep_command(source: str, motion: str, hz: str, readout_time: float, out: str) -> list[str]:
    """Writes the warp, the matrix and AFNI's `motion` matrices as fMRIPrep stores them."""
    import SimpleITK as sitk

    warp = nibabel.load("WARP.nii")
    save("itk.nii", warp.get_fdata(dtype=np.float32).reshape(*warp.shape[:3], 1, 3), warp.affine, "vector")
    write_itk_matrices(Path("itk.txt"), np.loadtxt("anat.aff12.1D"))
    field = sitk.DisplacementFieldTransform(sitk.ReadImage("itk.nii", sitk.sitkVectorFloat64))
    sitk.WriteTransform(sitk.CompositeTransform([sitk.ReadTransform("itk.txt"), field]), "composite.h5")
    write_itk_matrices(Path("motion.txt"), np.loadtxt(motion))
    return [sys.executable, "-c", FMRIPREP, source, "motion.txt", hz, str(readout_time), out]


def write_fieldmap() -> None:
    master = nibabel.load("mni_2mm.nii")
    save("waves_hz.nii", 30 * np.sin(np.indices(master.shape, np.float32) / 15).prod(axis=0), master.affine)


def result() -> np.ndarray:
    return np.squeeze(
        nibabel.as_closest_canonical(nibabel.load(next(Path().glob("out*")))).get_fdata(dtype=np.float32)
    )


def difference(theirs: np.ndarray, ours: np.ndarray, are_labels: bool) -> str:
    if are_labels:
        return f"{np.mean((theirs != ours)[ours > 0]):.3%} of labelled voxels"
    return f"{np.sqrt(np.mean((theirs - ours) ** 2, dtype=float)) / ours.std():.0e}"


def compare(job: str, ours: list[str], peers: dict[str, list[str]], options: argparse.Namespace) -> None:
    """Each tool runs once for its result. Then they take turns, except for peers that took five seconds."""
    commands = {"voxwarp": voxwarp_command(options.backend.name, options.threads, ours)}
    cost_of(commands["voxwarp"], 1)
    mine, costs, differences = result(), {}, {}
    for tool, command in peers.items():
        costs[tool] = cost_of(command, 1)
        differences[tool] = difference(result(), mine, job.startswith("labels"))
    commands |= {tool: command for tool, command in peers.items() if costs[tool].seconds <= 5}
    costs |= in_turns(commands, options.repeats)
    own = costs["voxwarp"]
    for tool in peers:
        peaks = f"{own.megabytes:.0f} and {costs[tool].megabytes:.0f} MB"
        row(job, f"{own.seconds:.2f} s", tool, beside(costs[tool], own), peaks, differences[tool])


def report(options: argparse.Namespace) -> None:
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = str(threads := options.threads)
    write_inputs()
    heading("Job", "voxwarp", "Peer", "Its time, and the ratio", "Peaks", "Difference")
    for (image, kernel), names in JOBS.items():
        starts = {tool: start for tool in names if (start := program(tool))}
        peers = {tool: start + arguments(tool, image, names[tool], threads) for tool, start in starts.items()}
        if peers and image.startswith(tuple(options.only)):
            compare(f"{image}, {kernel}", arguments("voxwarp", image, kernel, threads), peers, options)
    afni = afni_program("3dBlurInMask", options)
    peers = {"3dBlurInMask": [afni, *FIXED_BLUR.split()[1:]]} if afni else {}
    peers |= {"nilearn": [sys.executable, "-c", NILEARN]} if importlib.util.find_spec("nilearn") else {}
    if peers and "blur".startswith(tuple(options.only)):
        ours = "blur errts.nii --add 6 --mask mask_3mm.nii -o out.nii"
        compare("blur, 6 mm added", ours.split(), peers, options)
    if importlib.util.find_spec("fmriprep") and "series".startswith(tuple(options.only)):
        write_fieldmap()
        theirs = fmriprep_command("bold.nii", "motion.aff12.1D", "waves_hz.nii", 0.04, "out.nii")
        compare("series, fieldmap", WITH_FIELDMAP.split(), {"fMRIPrep": theirs}, options)
