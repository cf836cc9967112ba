"""The apply command."""

import shlex
from pathlib import Path
from typing import Annotated

from voxwarp.cli.options import (
    SPLINE_FOR_ITK,
    DummyScans,
    ImageInterp,
    Inverse,
    SliceTimeRef,
    WarpOption,
    argument,
    computing,
    interp_option,
    master_option,
    option,
)
from voxwarp.cli.wsinc5_settings import warn_of_wsinc5_settings
from voxwarp.errors import VoxwarpError
from voxwarp.io.images.nifti import FNIRT_INTENT
from voxwarp.io.images.opening import dataset_exists
from voxwarp.io.transforms.raw_files import transform_exists
from voxwarp.jobs.apply import apply_to_files, named_after
from voxwarp.jobs.apply_settings import ApplySettings, interpolations
from voxwarp.jobs.fieldmap import fieldmap_from
from voxwarp.jobs.session import Session
from voxwarp.jobs.timing import timing_from
from voxwarp.messages import warn
from voxwarp.warps.grammar import parse_chain
from voxwarp.warps.resample import Storage

_ONE_FILE_EACH = ("-w", "--warp", "--fieldmap-chain", "--fieldmap")


def _refuse_stray_transforms(session: Session, sources: list[str], each_has_output: bool) -> None:
    """In `-w A B`, only A belongs to the option, and B would be resampled as an image.

    Three volumes may be a warp or an image. An output's name for each source says that an image was meant.
    """
    words = shlex.split(session.options.command)
    for flag, _, word in zip(words, words[1:], words[2:], strict=False):
        if flag not in _ONE_FILE_EACH or word not in sources:
            continue
        if not dataset_exists(word) and not transform_exists(parse_chain(word, transform_exists)[0].name):
            continue
        header = session.open(word).header if dataset_exists(word) else None
        cure = f"{flag} takes one word, so write {flag} {word}; if it is an image, name it before {flag}"
        like_a_warp = header and ((header.count == 3 and header.tr is None) or header.intent >= FNIRT_INTENT)
        if not header or (like_a_warp and not each_has_output):
            raise VoxwarpError(f"{word}: looks like a transform, but was given as a source image; {cure}")
        if like_a_warp or header.count == 3 or flag == "--fieldmap":
            warn(f"{word}: is taken for a source; {cure}")


@computing(chains=True, maps=True)
def apply(
    session: Session,
    sources: Annotated[list[str], argument("SOURCE...", "Images or series to resample.")],
    warp: WarpOption,
    output: Annotated[
        list[str] | None, option("--output", "-o", metavar="NAME", help="One for each source.")
    ] = None,
    suffix: Annotated[
        str | None, option("--suffix", metavar="TEXT", help="Name outputs after their sources.")
    ] = None,
    master: Annotated[
        str | None, master_option("The output grid, or WARP for the first warp's. Default: the source's.")
    ] = None,
    dxyz: Annotated[
        float | None, option("--dxyz", metavar="MM", help="Cubic voxels of this size over that grid.")
    ] = None,
    voxel_size_of: Annotated[
        str | None,
        option(
            "--voxel-size-of",
            metavar="FILE",
            help="Instead, this image's voxel sizes along RAS, as in fMRIPrep.",
        ),
    ] = None,
    crop_to: Annotated[
        str | None,
        option(
            "--crop-to", metavar="MASK", help="Cut the grid to this mask on the master, and two voxels more."
        ),
    ] = None,
    interp: Annotated[
        str | None,
        interp_option(
            "wsinc5 for AFNI's, and linear for others",
            f"{SPLINE_FOR_ITK}. It also takes any value of --ainterp, and is that option's default",
        ),
    ] = None,
    ainterp: ImageInterp = None,
    inverse: Inverse = False,
    modulate: Annotated[
        bool, option("--modulate", help="Scale by the Jacobian, conserving total signal.")
    ] = False,
    average: Annotated[
        bool,
        option("--average", help="For a coarser output: each voxel is the mean of the source within it."),
    ] = False,
    mask: Annotated[
        str | None,
        option(
            "--mask",
            metavar="FILE",
            help="Compute only inside this mask, on the output's grid or the master's.",
        ),
    ] = None,
    fill: Annotated[
        float, option("--fill", metavar="VALUE", help="The value outside the source or the mask. Default: 0.")
    ] = 0.0,
    edge: Annotated[
        str | None,
        option(
            "--edge",
            metavar="RULE",
            help="For B-splines: mirror, as in ANTs; zero, as in fMRIPrep and with --fieldmap; or "
            "constant or nearest, as in SciPy.",
        ),
    ] = None,
    dtype: Annotated[
        str | None,
        option(
            "--dtype",
            metavar="TYPE",
            help="uint8, int16, int32, float32, float64 and so on, or same as the source.",
        ),
    ] = None,
    short: Annotated[bool, option("--short", help="Round to 16-bit integers, as AFNI does.")] = False,
    fieldmap: Annotated[
        list[str] | None,
        option(
            "--fieldmap",
            metavar="FILE",
            help="Correct distortion by this map in Hz or rad/s, or by SDCFlows' or topup's coefficients. "
            "Repeat it to add levels.",
        ),
    ] = None,
    fieldmap_chain: Annotated[
        list[str] | None,
        option(
            "--fieldmap-chain",
            metavar="CHAIN",
            help="From the output to the fieldmap, if that lies elsewhere.",
        ),
    ] = None,
    fieldmap_reference: Annotated[
        str | None,
        option(
            "--fieldmap-reference",
            metavar="FILE",
            help="The image it was estimated on. Outside that there is no field.",
        ),
    ] = None,
    pe_dir: Annotated[
        str | None,
        option(
            "--pe-dir",
            metavar="DIR",
            help="The source's phase encoding, such as j-. Default: from its BIDS sidecar.",
        ),
    ] = None,
    readout_time: Annotated[
        float | None,
        option("--readout-time", metavar="SECONDS", help="Its total readout time. Default: likewise."),
    ] = None,
    jacobian: Annotated[
        str | None,
        option(
            "--jacobian",
            metavar="KIND",
            help="Scale by the distortion's Jacobian: none (the default), exact or fmriprep.",
        ),
    ] = None,
    slice_timing: Annotated[
        bool,
        option(
            "--slice-timing",
            help="First correct slice timing, as 3dTshift does. It holds the source in memory.",
        ),
    ] = False,
    slice_time_ref: SliceTimeRef = None,
    dummy_scans: DummyScans = None,
    bids: Annotated[
        bool,
        option("--bids", help="Write a BIDS derivative as fMRIPrep does, with its folder and its sidecar."),
    ] = False,
    save_warp: Annotated[
        str | None,
        option(
            "--save-warp", metavar="NAME", help="Also write each volume's whole warp, as NAME_0000 and so on."
        ),
    ] = None,
    plot: Annotated[
        Path | None, option("--plot", metavar="PNG", help="Draw the master's edges over the first result.")
    ] = None,
) -> None:
    """Pull images through a chain of warps and matrices.

    \b
    Example:
      voxwarp apply bold.nii -w 'anat_WARP.nii anat.aff12.1D motion.aff12.1D' \\
          --master template.nii --dxyz 4 -o bold_in_template.nii.gz
    """
    if short and dtype:
        raise VoxwarpError("give --short or --dtype, not both")
    distortion = fieldmap_from(
        fieldmap or (),
        chain=fieldmap_chain or (),
        pe_dir=pe_dir,
        readout_time=readout_time,
        jacobian=jacobian,
        reference=fieldmap_reference,
    )
    warn_of_wsinc5_settings(interp or "wsinc5", ainterp)
    settings = ApplySettings(
        master=master or None,
        dxyz=dxyz,
        voxels_of=voxel_size_of,
        crop_to=crop_to,
        timing=timing_from(slice_timing, slice_time_ref, dummy_scans),
        bids=bids,
        **interpolations(interp, ainterp, fill=fill, edge=edge, like_fmriprep=bool(distortion)),
        average=average,
        mask=mask or None,
        inverse=inverse,
        modulate=modulate,
        storage=Storage("int16", symmetric=True) if short else Storage(dtype),
        fieldmap=distortion,
        save_warp=save_warp,
        plot=plot,
    )
    if len(sources) > 1:
        _refuse_stray_transforms(session, sources, len(output or ()) == len(sources))
    datasets, names = [session.open(name) for name in sources], output or []
    if suffix is not None and len(names) >= len(sources):
        session.ignoring("suffix", "every source has a name for its output")
    if suffix is not None:
        names = [*names, *(named_after(dataset, suffix) for dataset in datasets[len(names) :])]
    apply_to_files(session, warp, datasets, names, settings)
