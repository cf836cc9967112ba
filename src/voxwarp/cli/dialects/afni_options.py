"""The options of AFNI's programs, as a table. Most keys are the fields of the program's request."""

import contextlib
import re
from dataclasses import replace

from voxwarp.cli.dialects.afni_parser import POSITIONAL, Given, Option, Program, Rest
from voxwarp.errors import VoxwarpError
from voxwarp.messages import warn

# The letters by which AFNI knows each interpolation, and voxwarp's name for it.
_MODES = {
    "nn": "NN",
    "neare": "NN",
    "lin": "linear",
    "trili": "linear",
    "cub": "cubic",
    "tricu": "cubic",
    "qui": "quintic",
    "triqu": "quintic",
    "wsin": "wsinc5",
}
_MODE_FLAGS = "-NN -neare|st -lin|ear -trili|near -cub|ic -tricu|bic -qui|ntic -triqu|intic -wsin|c5"
_WARP_SUBSTITUTES = {"NN": "linear", "cubic": "quintic"}  # AFNI does not compose warps with these two
_LEADING_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_OPTIONAL_NUMBER = re.compile(r"[0-9]{1,9}(\.[0-9]*)?(e[-+]?[0-9]{1,2})?")
_STEPS_IF_ZERO = 666  # what a -maxite under 1 stands for

# 3dClustSim's longer lists of voxel thresholds and of alphas.
_LOTS: Given = {
    "table": "LOTS",
    "pthr": [
        *(n / 100 for n in (10, 9, 8, 7, 6, 5, 4, 3, 2, 1.5, 1)),
        *(n / decade for decade in (1e3, 1e4, 1e5) for n in (7, 5, 3, 2, 1.5, 1)),
    ],
    "athr": [n / 100 for n in range(10, 0, -1)],
}
_MEGA: Given = {
    "table": "MEGA",
    "pthr": [
        *(n / 1e3 for n in (*range(100, 50, -10), *range(50, 5, -5))),
        *(n / decade for decade in (1e3, 1e4) for n in range(9, 0, -1)),
        *(n / 1e5 for n in (7, 5, 3, 2, 1.5, 1)),
    ],
    "athr": [n / 1e3 for n in (*range(100, 0, -5), 4, 3)],
}


def mode_named(text: str) -> str:
    """Return voxwarp's name for one of AFNI's interpolations, which may be abbreviated or have a dash."""
    for start, mode in _MODES.items():
        if text.lower().removeprefix("-").startswith(start):
            return mode
    return text  # it may be one of voxwarp's own, and the job refuses what is not


def _warp_mode(text: str) -> str:
    """Return the interpolation that AFNI would compose warps with, and warn if `text` asks for another."""
    mode = mode_named(text)
    used = _WARP_SUBSTITUTES.get(mode, mode)
    if used != mode:
        warn(f"as in AFNI, warps are composed with {used} interpolation in place of {mode}")
    return used


def _number(text: str) -> float:
    """Return the number at the start of a word. AFNI reads no further, so scripts pass it `6mm`.

    Any other ending than mm brings a warning. A word that starts with no number raises ValueError.
    """
    with contextlib.suppress(ValueError):
        return float(text)
    start = _LEADING_NUMBER.match(text)
    if not start:
        raise ValueError(text)
    number = float(start[0])
    ending = text[start.end() :]
    if ending.strip().lower() != "mm":
        warn(f"as in AFNI, '{text}' is read as {number:g}")
    return number


def _count(text: str) -> int:
    """Return the whole part of the number at the start of a word, or 0 if that is negative."""
    return max(0, int(_number(text)))


def _max_steps(text: str) -> int:
    return _count(text) or _STEPS_IF_ZERO


def _same_on_each_axis(text: str) -> tuple[float, float, float]:
    width = _number(text)
    return width, width, width


def _number_is_next(rest: Rest) -> bool:
    """Return whether the next word is a number with no sign, which an option then takes as its value."""
    return bool(rest and _OPTIONAL_NUMBER.fullmatch(rest[0]))


def _read_numbered_warp(word: str, rest: Rest) -> Given:
    """Read -warpN STEP. Its key has two digits, as in warp07, so that sorting the keys orders the steps."""
    if not re.fullmatch(r"-warp[1-9][0-9]?", word, re.I) or not rest:
        raise VoxwarpError(f"{word}: write -warp1 to -warp99, then a warp or matrix")
    position = int(word[len("-warp") :])
    return {f"warp{position:02d}": rest.popleft()}


def _read_detrend(_word: str, rest: Rest) -> Given:
    """Read 3dFWHMx's -detrend [order]. An order of 0 means -demed."""
    if not _number_is_next(rest):
        return {"detrend": True}
    order = int(float(rest.popleft()))
    if order == 0:
        return {"demed": True}
    return {"detrend": order}


def _read_acf(word: str, rest: Rest) -> Given:
    """Read 3dFWHMx's -acf [file [radius]]. With a capital A it also asks for comments in the output."""
    given: Given = {"comments": word.startswith("-A")}
    if rest and not rest[0].startswith("-"):
        given["acf_table"] = rest.popleft()
        if not given["acf_table"]:
            raise VoxwarpError(f"{word} is empty, where a file's name or NULL is needed")
        if _number_is_next(rest):
            given["acf_radius"] = float(rest.popleft())
    return given


def _read_moments(_word: str, rest: Rest) -> Given:
    """Read 3dFWHMx's -1difMOM [factor]. The factor is 1 by default, and at most 1."""
    caution = 1.0
    if _number_is_next(rest):
        caution = min(float(rest.popleft()), 1.0)
    return {"estimator": "1difMOM", "caution": caution}


def _three_numbers(spellings: str, key: str, help: str, values: str = "x y z") -> Option:
    """Return an option that takes three numbers."""

    def read(word: str, rest: Rest) -> Given:
        try:
            return {key: tuple(_number(rest.popleft()) for _ in range(3))}
        except (IndexError, ValueError):
            raise VoxwarpError(f"{word} needs three numbers") from None

    return Option(spellings, key, help, values, custom=read)


def _probabilities(spellings: str, key: str, help: str) -> Option:
    """Return 3dClustSim's -pthr or -athr, which takes a list of numbers or the word LOTS."""

    def read(word: str, rest: Rest) -> Given:
        words = []
        while rest and not rest[0].startswith("-"):
            words.append(rest.popleft())
        if not words:
            raise VoxwarpError(f"{word} needs a value")
        values = _LOTS[key] if words == ["LOTS"] else words
        return {key: values, f"typed_{key}": values}

    return Option(spellings, key, help, "p...", custom=read)


def _prefix(default: str) -> Option:
    """Return the -prefix option. `default` is only for its help; the program's own function applies it."""
    return Option("-pref|ix", "output", f"The output's name. Default: {default}.", "name")


# Options that several programs share.
_IWARP = Option("-iwarp", "inverse", "Use the inverse of the whole chain.")
_CHAIN_READING = (  # voxwarp's own
    Option(
        "-from",
        "format",
        "afni, itk, fsl and so on, for files whose header leaves it open.",
        "format",
        only_once=True,
    ),
    Option("-coordinates", "coordinates", "true or snapped, for oblique grids.", "kind", only_once=True),
)
_WARP_INTERP = (
    Option(
        "-inte|rp",
        "interp",
        "How warps are read between voxels: linear, quintic or wsinc5.",
        "mode",
        _warp_mode,
    ),
    Option(_MODE_FLAGS, "interp", "Short for -interp.", custom=lambda word, _: {"interp": _warp_mode(word)}),
)
_AINTERP = Option(
    "-aint|erp",
    "ainterp",
    "For images: NN, linear, cubic, quintic, wsinc5, or label. Default: as -interp.",
    "mode",
    mode_named,
)
_INPUT = Option("-input -dset", POSITIONAL, "The input; it may also come last.", "file")
_MASK = Option("-mask", "mask", "Work only where this is not zero.", "file", only_once=True)
_AUTOMASK = Option("-automask", "automask", "Make a brain mask from the input.")

PROGRAMS = {
    "3dNwarpCalc": Program(
        "Calculate with a stack of warps on one grid. Start with &readnwarp or &identwarp, which gives it.",
        "'&readnwarp(anat_WARP.nii) &invert &write(WarpInv)'",
        (*_WARP_INTERP, _AINTERP, *_CHAIN_READING),
        needs="expression",
    ),
    "3dNwarpFuncs": Program(
        "Map a warp's Jacobian functionals.",
        "-nwarp anat_WARP.nii -all -prefix functionals.nii",
        (
            Option("-nwarp -warp", POSITIONAL, "The warp or chain; it may also come last.", "chain"),
            _prefix("NFunc"),
            Option("-bul|k", "bulk", "The Jacobian determinant, less 1. The default."),
            Option("-she|ar", "shear", "Shear energy."),
            Option("-vor|ticity", "vorticity", "Vorticity energy."),
            Option("-all", "bulk", "All three.", sets={"shear": True, "vorticity": True}),
            *_CHAIN_READING,
        ),
        needs="-nwarp chain",
    ),
    "3dNwarpApply": Program(
        "Pull images through a chain of warps and matrices.",
        "-nwarp 'anat_WARP.nii anat.aff12.1D' -source anat.nii -master template.nii -prefix warped.nii",
        (
            Option("-nwarp -warp -qwarp", "chain", "Warps and matrices in a row.", "chain..."),
            Option("-source", "image", "The images to resample.", "file..."),
            Option("-pref|ix", "output", "A name for each output.", "name..."),
            Option("-suff|ix", "suffix", "For sources with no prefix. Default: _Nwarp.", "text"),
            Option("-master", "like", "The output grid, or WARP for the warp's.", "file", only_once=True),
            Option(
                "-dxyz -newgrid -mast_dxyz -dxyz_mast", "dxyz", "Cubic voxels of this size.", "mm", _number
            ),
            Option(
                "-inte|rp",
                "interp",
                "NN, linear, cubic, quintic or wsinc5 (the default).",
                "mode",
                mode_named,
            ),
            Option(
                _MODE_FLAGS,
                "interp",
                "Short for -interp.",
                custom=lambda word, _: {"interp": mode_named(word)},
            ),
            _AINTERP,
            _IWARP,
            Option("-short", "short", "Round to 16-bit integers."),
            Option("-wpre|fix", "save_warp", "Also write each volume's warp.", "name"),
            Option("-expad", "expad", "Points are followed beyond a warp's grid without it.", "n", _count),
            *_CHAIN_READING,
        ),
        required=("-nwarp", "-source"),
    ),
    "3dNwarpCat": Program(
        "Write a chain as one warp, or as one matrix.",
        "-warp1 anat_WARP.nii -warp2 anat.aff12.1D -prefix total.nii",
        (
            Option(
                "-warp|1",
                "",
                "The first step; -warp2 is the next, and so on.",
                "step",
                custom=_read_numbered_warp,
            ),
            _prefix("NwarpCat"),
            _IWARP,
            Option("-space", "space", "The template space to record.", "name"),
            Option("-expad", "pad", "Extend the grid by n voxels on every side.", "n", _count),
            *_WARP_INTERP,
            *_CHAIN_READING,
        ),
        needs="warp ...",
    ),
    "3dNwarpXYZ": Program(
        "Send points, in DICOM mm, through a chain.",
        "-nwarp anat_WARP.nii points.1D",
        (
            Option("-nwarp -warp", "chain", "Warps and matrices in a row.", "chain"),
            _IWARP,
            Option("-nstep", "nstep", "Accepted; the inverse runs until it converges.", "n", _count),
            *_CHAIN_READING,
        ),
        required=("-nwarp",),
        needs="points.1D",
    ),
    "3dNwarpAdjust": Program(
        "Overwrite a group's warps so that their mean is the identity.",
        "-nwarp sub1_WARP.nii sub2_WARP.nii -source anat.nii anat.nii -prefix mean.nii",
        (
            Option("-nwarp -warp", "warps", "Two or more warps.", "file..."),
            Option("-source", "sources", "One image for each warp.", "file..."),
            Option("-pref|ix", "mean", "The mean of the warped sources. Default: AdjMean.", "name"),
            *_CHAIN_READING,
        ),
        required=("-nwarp",),
    ),
    "3dBlurToFWHM": Program(
        "Blur until the noise has a given smoothness.",
        "-input errts.nii -mask mask.nii -FWHM 10 -prefix blurred.nii",
        (
            _INPUT,
            _MASK,
            _AUTOMASK,
            _prefix("blurto"),
            Option(
                "-FWHM -FHWM",
                "fwhm",
                "The smoothness to reach, in 3D.",
                "mm",
                _number,
                sets={"planar": False},
            ),
            Option(
                "-FWHMxy -FHWMxy",
                "fwhm",
                "The smoothness to reach within slices.",
                "mm",
                _number,
                sets={"planar": True},
            ),
            Option(
                "-blurm|aster", "blurmaster", "The series whose noise sets the pace.", "file", only_once=True
            ),
            Option("-ACF", "acf", "Aim at the ACF width: 1.41 times the classic one, so it smooths less."),
            Option(
                "-nbhd", "nbhd", "SPHERE(r), RECT(a,b,c), RHDD(r), TOHD(r) or NULL.", "shape", only_once=True
            ),
            Option("-rate", "rate", "Step size, from 0.05 to 3.5.", "r", _number),
            Option("-maxite", "max_steps", "Stop after this many steps.", "n", _max_steps),
            Option("-bmal|l", "all_volumes", "Measure every blurmaster volume."),
            Option(
                "-bsave", "save_steps", "Write each step's local widths, as name_0001x and so on.", "name"
            ),
            Option("-detrend", "detrend", "Detrend the blurmaster. The default."),
            Option("-nodetrend", "", "Subtract only its median.", sets={"detrend": False}),
            Option("-detin", "detrend_input", "Leave the input's trends unblurred.", sets={"detrend": True}),
            Option("-uni|f", "unif", "Equalise each voxel's MAD while blurring. Needs -nodetrend."),
            Option("-nouni|f", "", "Undo -unif.", sets={"unif": False}),
            Option("-tempe|r", "temper", "Try harder to make the smoothness uniform."),
            Option("-q|", "quiet", "Short for -quiet, which also leaves out the closing 3dFWHMx."),
        ),
        required=("-FWHM or -FWHMxy",),
        needs="-input file",
    ),
    "3dBlurInMask": Program(
        "Add a fixed amount of blur within a mask.",
        "-input errts.nii -mask mask.nii -FWHM 6 -prefix blurred.nii",
        (
            _INPUT,
            replace(_MASK, sets={"one_mask": True}),  # -Mmask has the same key, and cannot go with this
            _AUTOMASK,
            _prefix("blurinmask"),
            Option(
                "-Mmask",
                "mask",
                "Blur within each label separately.",
                "file",
                sets={"each_label": True},
                only_once=True,
            ),
            Option("-FWHM -FHWM", "add", "The blur to add.", "mm", _same_on_each_axis),
            _three_numbers("-FWHMxyz -FHWMxyz", "three", "The same for each stored axis."),
            Option(
                "-FWHMdset",
                "widths",
                "Each voxel's own FWHM.",
                "file",
                sets={"preserve": True},
                only_once=True,
            ),
            Option("-pres|erve", "preserve", "Keep the input where nothing is blurred."),
            Option("-float|", "floats", "Write float32 even if the input is int16."),
            Option("-qui|et", "quiet", "Report only warnings and errors."),
            Option("-ver|b", "verbose", "Also report the steps."),
        ),
        required=("-FWHM or -FWHMxyz or -FWHMdset",),
        needs="-input file",
    ),
    "3dFWHMx": Program(
        "Print classic widths (x, y, z, combined), then the ACF model (a, b, c, FWHM).",
        "-mask mask.nii -ShowMeClassicFWHM -acf NULL -input errts.nii",
        (
            _INPUT,
            _MASK,
            _AUTOMASK,
            Option("-detrend", "detrend", "Remove slow trends first.", "[order]", custom=_read_detrend),
            Option("-detprefix", "detprefix", "Write the detrended series.", "name"),
            Option("-deme|d", "demed", "Subtract each voxel's median."),
            Option("-unif|", "unif", "Also divide by each voxel's MAD."),
            Option("-2dif", "", "Use differences over one and two voxels.", sets={"estimator": "2dif"}),
            Option(
                "-2difMAD", "", "The same with MADs, for anatomical images.", sets={"estimator": "2difMAD"}
            ),
            Option(
                "-1difMOM", "", "Use the mean size of first differences.", "[factor]", custom=_read_moments
            ),
            Option("-geo|m", "geometric", "Geometric means. The default."),
            Option("-arit|h", "", "Arithmetic means.", sets={"geometric": False}),
            Option("-out|", "widths_table", "Write each volume's widths.", "file"),
            Option(
                "-acf|",
                "",
                "The ACF table's file, or NULL. -ACF adds comments.",
                "[file [radius]]",
                custom=_read_acf,
            ),
            Option("-addcol5", "addcol5", "Add the classic Gaussian to that table."),
            Option("-ShowMeClassicFWHM", "classic", "Print the classic widths in place of zeros."),
            Option("-com|bine", "", "Accepted, with -compat; neither changes AFNI's output."),
        ),
        needs="-input file",
    ),
    "3dClustSim": Program(
        "Simulate noise, and tabulate the cluster sizes that it seldom reaches.",
        "-mask mask.nii -acf 0.6 3.5 9 -iter 2000 -both -prefix ClustSim",
        (
            _MASK,
            _three_numbers("-nxyz", "shape", "Without a mask, the grid. Default: 64 64 32."),
            _three_numbers("-dxyz", "spacing", "Without a mask, the voxel's size in mm. Default: 3.5."),
            Option("-BALL", "ball", "Without a mask, use only the largest ellipsoid in the grid."),
            Option("-OKsmallmask", "", "Accepted; a mask may be of any size."),
            _three_numbers("-acf", "acf", "The noise's ACF, as 3dFWHMx prints it.", "a b c"),
            Option("-fwhm", "blur", "Instead, a Gaussian blur of white noise.", "mm", _same_on_each_axis),
            _three_numbers("-fwhmxyz", "blur", "The same for each stored axis."),
            Option(
                "-iter -nite|r",
                "iterations",
                "Fields to simulate, at least 2000. Default: 10000.",
                "n",
                _count,
                sets={"least_iterations": 2000},
            ),
            Option(
                "-seed",
                "seed",
                "Of the random numbers; 0 takes a fresh one.",
                "n",
                lambda text: int(_number(text)),
            ),
            _probabilities("-pthr -pval", "pthr", "The voxel thresholds, or LOTS."),
            _probabilities("-athr -aval", "athr", "The chances of any false cluster, or LOTS."),
            Option("-LOTS", "", "29 voxel thresholds and 10 alphas.", sets=_LOTS),
            Option(
                "-MEGA",
                "",
                "38 voxel thresholds, 22 alphas, and at least 30000 fields.",
                sets=_MEGA | {"mega": "MEGA", "least_iterations": 30_000},
            ),
            Option("-nodec", "whole_sizes", "Round the sizes up."),
            Option("-niml", "niml", "Write NIML for 3drefit. Implies -LOTS.", sets=_LOTS | {"text": False}),
            Option("-both", "niml", "Write NIML and text. Implies -LOTS.", sets=_LOTS | {"text": True}),
            Option("-prefix", "prefix", "Starts the files' names. Default: print the tables.", "name"),
            Option("-cmd", "refit_command", "Gets the 3drefit command. Default: 3dClustSim.cmd.", "file"),
        ),
    ),
    "3dAllineate": Program(
        "Pull an image through matrices that are already known. To estimate them, see voxwarp register.",
        "-1Dmatrix_apply anat.aff12.1D -input anat.nii -master template.nii -final wsinc5 -prefix moved.nii",
        (
            Option(
                "-1Dmatrix_app|ly",
                "matrices",
                "One matrix, one for each volume, or IDENTITY.",
                "file",
                only_once=True,
            ),
            Option("-input -source -target -src", POSITIONAL, "The image; it may also come last.", "file"),
            Option("-pref|ix -output", "output", "The output's name.", "name"),
            Option("-master", "master", "The output grid, or SOURCE or BASE.", "file", only_once=True),
            Option("-base", "base", "The grid if there is no -master.", "file", only_once=True),
            Option("-mast_dxyz -dxyz_mast -newgrid", "dxyz", "Cubic voxels of this size.", "mm", _number),
            Option(
                "-fina|l", "final", "NN, linear, cubic (the default), quintic or wsinc5.", "mode", mode_named
            ),
            Option(
                "-inte|rp", "search_interp", "Stands for -final if that is not given.", "mode", mode_named
            ),
            Option(
                _MODE_FLAGS,
                "search_interp",
                "Short for -interp.",
                custom=lambda word, _: {"search_interp": mode_named(word)},
            ),
            Option("-floatize -float", "floats", "Write float32 even if the input is int16 or uint8."),
        ),
        required=("-prefix",),
        needs="-input file",
        only_with="-1Dmatrix_apply",
    ),
}
