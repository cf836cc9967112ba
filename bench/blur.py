"""Adding a fixed blur, beside AFNI's 3dBlurInMask, voxwarp's spelling of that, and nilearn."""

import argparse
import sys

from bench.jobs import afni_program
from bench.peers import compare, comparison_heading, has_slow_peer
from bench.timing import voxwarp_command

NATIVE = "blur errts.nii --add 6 --mask mask_3mm.nii -o out.nii"
AFNI = "3dBlurInMask -quiet -FWHM 6 -mask mask_3mm.nii -prefix out.nii errts.nii"
NILEARN = "from nilearn.image import smooth_img; smooth_img('errts.nii', 6).to_filename('out.nii')"


def report(options: argparse.Namespace) -> None:
    job = "blur --add 6"
    if not job.startswith(tuple(options.only)):
        return
    name, *arguments = AFNI.split()
    peers = {f"voxwarp {name}": voxwarp_command(options.backend.name, options.threads, AFNI.split())}
    if afni := afni_program(name, options):
        peers[f"AFNI's {name}"] = [afni, *arguments]
    if has_slow_peer("nilearn", options):
        peers["nilearn, with no mask"] = [sys.executable, "-c", NILEARN]
    comparison_heading()
    compare(job, NATIVE.split(), peers, options)
