"""How each of AFNI's programs differs from its native command.

Whatever a script can observe is AFNI's: the names and views of files, side files, standard output and
success. The exceptions are where AFNI's way loses data or hides a real failure. Jobs are imported late,
since only one runs.
"""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from voxwarp.cli import console
from voxwarp.cli.dialects import afni_parser
from voxwarp.cli.dialects.afni_3dcalc import with_calculated_datasets
from voxwarp.cli.dialects.afni_options import PROGRAMS
from voxwarp.cli.dialects.afni_parser import POSITIONAL, Given
from voxwarp.cli.invocation import Invocation
from voxwarp.cli.wsinc5_settings import warn_of_wsinc5_settings
from voxwarp.device_arrays import to_host
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen
from voxwarp.grid import Grid
from voxwarp.io.images.writer import WriteStyle
from voxwarp.io.text import STANDARD_OUTPUT, format_table
from voxwarp.jobs.session import Session
from voxwarp.messages import log, warn
from voxwarp.volume import Series

if TYPE_CHECKING:
    from voxwarp.smoothing.measure import Measurement
    from voxwarp.warps.chain import StepChain

T = TypeVar("T")
_SPELLINGS = {"like": "-master", "format": "-from", "detrend_input": "-detin", "save_steps": "-bsave"}
_SPELLINGS |= {"max_steps": "-maxite"}


def spell(name: str, value: str | None) -> str:
    """How AFNI spells one of Python's arguments."""
    flag = f"-no{name}" if value == "False" else _SPELLINGS.get(name, f"-{name}")
    return flag if value in (None, "True", "False") else f"{flag} {value}"


def _write_style() -> WriteStyle:
    compressor = os.environ.get("AFNI_COMPRESSOR", "").upper()
    autogzip = os.environ.get("AFNI_AUTOGZIP", "").upper().startswith("Y")
    return WriteStyle(
        make_folders=True,
        any_prefix=True,
        rename_if_taken=os.environ.get("AFNI_DECONFLICT", "").upper().startswith("Y"),
        brik_compression=".bz2" if compressor == "BZIP2" else "auto" * autogzip,
    )


@frozen
class Call:
    """One program's command line, after parsing."""

    given: Given
    invocation: Invocation

    def get(self, key: str, default: Any = None) -> Any:
        return self.given.get(key, default)

    @property
    def only_word(self) -> str:
        word, *more = self.given[POSITIONAL]
        if more:
            raise VoxwarpError(f"there is one input, {word}, so '{more[0]}' is not expected; see -help")
        return word

    def settings(self, kind: type[T]) -> T:
        """A job's settings, from the options whose keys are its fields' names."""
        names = {field.name for field in fields(kind)}  # type: ignore[arg-type]
        given = self.given | {"as_afni": True}
        return kind(**{name: value for name, value in given.items() if name in names})

    def run(self, job: Callable[[Session], T], invocation: Invocation | None = None, **overrides: Any) -> T:
        common = {key: self.get(key) for key in ("device", "threads", "format", "coordinates")}
        overwrite = self.get("overwrite", False)
        style = replace(_write_style(), rename_if_taken=False) if overwrite else _write_style()
        # An unmarked file is AFNI's here without question, and so is every default.
        options = {"overwrite": overwrite, "style": style, "advise": log.debug, "note": log.debug}
        options |= common | overrides
        return (invocation or self.invocation).run(job, **options)

    def side_file(self, name: str, write: Callable[[Session], None], **overrides: Any) -> bool:
        """A file that is not the result, and so must never cost it. Returns whether it was written."""
        try:
            self.run(write, Invocation(self.invocation.command), **overrides)
        except VoxwarpError as error:
            warn(f"{name} is not written: {str(error).partition(': ')[2] or error}")
            return False
        return True


def nwarp_calc(call: Call) -> None:
    from voxwarp.jobs.calc import calculate

    interp, ainterp = call.get("interp"), call.get("ainterp")
    warn_of_wsinc5_settings(interp, ainterp)
    call.run(
        partial(
            calculate,
            expression=" ".join(call.get(POSITIONAL)),
            interp=interp,
            ainterp=ainterp,
            must_write=True,
        )
    )


def nwarp_funcs(call: Call) -> None:
    from voxwarp.jobs.cat import CatSettings
    from voxwarp.jobs.funcs import funcs

    names = [name for name in ("bulk", "shear", "vorticity") if call.get(name)]
    joining = CatSettings(first_matrix_only=True, keep_grid=True)
    steps, prefix = call.get(POSITIONAL), call.get("prefix", "NFunc")
    call.run(
        lambda session: funcs(
            session, steps, prefix, functionals=names, stencil="afni", joining=joining, flat_faces=True
        )
    )


def _working_grid(expad: int, chain: "StepChain", output: Grid | None) -> Grid:
    """The grid that AFNI composes a chain on: its warps', padded by the most that a point could move.

    AFNI builds that grid afresh, so it is +orig. With `output` it is the grid of -wprefix, and without, of
    -master NWARP.
    """
    from voxwarp.warps.steps import MatrixStep

    if not chain.warps and output:
        return output
    grid = chain.grid()
    mismatched = not all(warp.grid.matches(grid) for warp in chain.warps)
    grid = output if output and mismatched else grid
    shifts = np.zeros(3)
    for step in chain.steps if len(chain.steps) > 1 else ():
        moves = (
            step.matrices[:, :3, 3].T
            if isinstance(step, MatrixStep)
            else to_host(step.warp.field).reshape(3, -1)
        )
        shifts += np.maximum(moves.max(axis=1), -moves.min(axis=1))
    pad = np.full(3, np.rint(shifts.max() / grid.spacing.min()) + expad * mismatched)
    if output and not pad.any():
        return grid
    return grid.padded(pad, pad, "the padded grid of the warp").in_space("ORIG")


def nwarp_apply(call: Call) -> None:
    from voxwarp.jobs.apply import apply_to_files, named_after
    from voxwarp.jobs.apply_settings import ApplySettings, interpolations
    from voxwarp.warps.resample import Storage

    warn_of_wsinc5_settings(call.get("interp", "wsinc5"), call.get("ainterp"))
    settings = ApplySettings(
        master=call.get("master"),
        dxyz=call.get("dxyz"),
        **interpolations(call.get("interp"), call.get("ainterp")),
        inverse=call.get("inverse", False),
        storage=Storage("int16", symmetric=True) if call.get("short") else Storage(),
        save_warp=None if call.get("wprefix") == "NULL" else call.get("wprefix"),
        spare_matrices="lenient",
        keep_source_space=True,
        snapping_expected=True,
        chain_grid=partial(_working_grid, call.get("expad", 0)),
    )

    def job(session: Session) -> None:
        sources, prefixes = [session.open(name) for name in call.get("sources")], call.get("prefixes", [])
        if spare := prefixes[len(sources) :]:
            warn(f"there are more prefixes than sources, so {' '.join(spare)} will not be written")
        made_up = (named_after(source, call.get("suffix", "_Nwarp")) for source in sources[len(prefixes) :])
        names = [*prefixes[: len(sources)], *(re.sub(r"(?i)\.nii\.gz$", ".nii", name) for name in made_up)]
        apply_to_files(session, call.get("chain"), sources, names, settings)

    call.run(job)


def nwarp_cat(call: Call) -> None:
    from voxwarp.io.transforms.afni import format_matrices
    from voxwarp.jobs.cat import CatSettings, matrix_convention, read_chain, write_joined

    steps = [
        *(call.given[key] for key in sorted(call.given) if key.startswith("warp")),
        *call.get(POSITIONAL, []),
    ]
    settings = replace(
        call.settings(CatSettings),
        pad=call.get("expad", 0),
        first_matrix_only=True,
        keep_grid=True,
        keep_view=True,
    )
    prefix = call.get("prefix", "NwarpCat")

    def job(session: Session) -> str:
        chain = read_chain(session, steps, settings)
        if chain.warps:
            write_joined(session, chain, settings, prefix)
            return ""
        chain = chain.inverse() if settings.inverse else chain
        text = format_matrices(chain.all_matrices(), matrix_convention(chain), digits=6, width=13)
        if prefix == "-" or prefix.startswith("stdout"):
            return text
        path = Path(prefix if ".1D" in prefix else f"{prefix}.aff12.1D")
        session.outputs.claim(path, replace=True)  # AFNI does not ask before it replaces a matrix
        session.outputs.write_text(path, text)
        return ""

    console.show(call.run(job))


def nwarp_xyz(call: Call) -> None:
    from voxwarp.jobs.xyz import XyzSettings, move_file

    settings = XyzSettings(
        inverse=call.get("inverse", False), ras=False, first_matrix_only=True, digits=6, bare=True
    )
    console.show(
        call.run(lambda session: move_file(session, call.get("chain"), call.only_word, "-", settings))
    )


def nwarp_adjust(call: Call) -> None:
    from voxwarp.jobs.adjust import adjust

    sources = call.get("sources", [])
    warn_of_wsinc5_settings("wsinc5" if sources else None)
    mean = call.get("prefix", "AdjMean") if sources else None
    job = partial(adjust, names=call.get("group"), out_dir=None, in_place=True, sources=sources, mean=mean)
    call.run(job, overwrite=True, style=replace(_write_style(), rename_if_taken=False))


def _report(found: "Measurement", classic: bool, comments: bool) -> str:
    """Scripts parse these lines, so they are AFNI's to the letter."""
    lines = [
        "# old-style FWHM parameters\n",
        " {:g}  {:g}  {:g}     {:g}\n".format(*found.classic, found.combined)
        if classic
        else " 0  0  0    0\n",
        "# ACF model parameters for a*exp(-r*r/(2*b*b))+(1-a)*exp(-r/c) plus effective FWHM\n",
        " {:g}  {:g}  {:g}    {:g}\n".format(*found.acf, found.acf_fwhm),
    ]
    return "".join(lines if comments else lines[1::2])


def _write_table(call: Call, name: str | None, table: Any) -> bool:
    """One that exists is kept, unless there is -overwrite. Returns whether a file was written."""

    def write(session: Session) -> None:
        session.outputs.claim(Path(str(name)))
        session.outputs.write_text(Path(str(name)), format_table(table))

    if name in STANDARD_OUTPUT:
        console.show(format_table(table))
    return bool(
        name and name.upper() != "NULL" and name not in STANDARD_OUTPUT and call.side_file(name, write)
    )


def _draw_table(call: Call, path: Path, table: Any, title: str) -> None:
    import importlib.util

    def draw(session: Session) -> None:
        from voxwarp.io import pictures

        session.outputs.claim(path, replace=True)
        figure = pictures.new_figure(path, 8, 5)
        pictures.draw_acf(figure, table, title)
        session.outputs.write(path, [pictures.encode(figure, path)])

    if importlib.util.find_spec("matplotlib"):
        call.side_file(str(path), draw)
    else:
        log.info(f"{path} is not drawn, which needs the 'plot' extra")


def fwhmx(call: Call) -> None:
    from voxwarp.jobs.fwhm import acf_table, measure, widths_table
    from voxwarp.jobs.smoothing_inputs import Masking
    from voxwarp.smoothing.measure import MeasureSettings

    def keep_detrended(series: Series | None) -> None:
        name = call.get("detprefix")
        if name and series is None:
            warn(f"{name} is not written, as {call.only_word} is not being detrended")
        elif name and series:
            style = replace(_write_style(), rename_if_taken=not call.get("overwrite"))
            call.side_file(
                name,
                lambda own: own.writer.write(own.writer.claim(name, series.header.grid), series),
                style=style,
            )

    settings, masking = call.settings(MeasureSettings), call.settings(Masking)
    found = call.run(
        partial(
            measure, image=call.only_word, settings=settings, masking=masking, keep_detrended=keep_detrended
        )
    )
    _write_table(call, call.get("widths_table"), widths_table(found))
    console.show(_report(found, call.get("classic", False), call.get("comments", False)))
    name, table = call.get("acf_table", "3dFWHMx.1D"), acf_table(found, call.get("addcol5", False))
    if _write_table(call, name, table) or (os.path.isfile(name) and not os.path.exists(f"{name}.png")):
        _draw_table(call, Path(f"{name}.png"), table, f"{call.only_word}: FWHM {found.acf_fwhm:.2f} mm")


def blur_to_fwhm(call: Call) -> None:
    """Unless it is quiet, it ends by running 3dFWHMx on its output."""
    from voxwarp.jobs.blur import blur
    from voxwarp.jobs.smoothing_inputs import Masking
    from voxwarp.smoothing.blur_settings import BlurSettings

    settings = call.settings(BlurSettings)
    masking = call.settings(Masking)
    prefix = call.get("prefix", "blurto")

    def job(session: Session) -> Given:
        done, files = blur(
            session,
            call.only_word,
            settings,
            masking=masking,
            blurmaster=call.get("blurmaster"),
            output=prefix,
            save_steps=call.get("bsave"),
        )
        assert files
        return {
            POSITIONAL: [str(files.header)],
            "remarks": False,  # the blur has made its own
            "unif": done.settings.unif,
            "detrend": done.master_was_detrended,
        } | (
            {"acf_table": f"{prefix}.1D", "acf_radius": float(f"{3 * done.schedule.target:.3g}")}
            if settings.acf
            else {"geometric": False}
        )

    check = call.run(job) | {
        key: call.given[key] for key in ("mask", "automask", "device", "threads") if key in call.given
    }
    if not call.get("quiet"):
        try:
            fwhmx(Call(check, Invocation(call.invocation.command)))
        except VoxwarpError as error:
            warn(f"the result is written, but its smoothness could not be checked: {error}")


def blur_in_mask(call: Call) -> None:
    from voxwarp.jobs.fixed_blur import add_blur
    from voxwarp.jobs.smoothing_inputs import Masking
    from voxwarp.smoothing.fixed import FixedSettings

    widths, add = call.get("widths"), call.get("three") or call.get("add") or (0, 0, 0)
    if call.get("each_label") and (widths or call.get("one_mask")):
        raise VoxwarpError("-Mmask cannot go with -mask or -FWHMdset")
    if sum(key in call.given for key in ("widths", "three", "add")) > 1:
        warn(f"as in AFNI, {'-FWHMdset' if widths else '-FWHMxyz'} replaces the other widths that are given")
    if not widths and max(add) <= 0:
        raise VoxwarpError("the FWHM must be over 0 mm along some axis")
    given = call.given | {"add": tuple(max(width, 0) for width in add)}
    settings = replace(call, given=given).settings(FixedSettings)

    def job(session: Session) -> None:
        series = session.open(call.only_word)
        files = session.writer.claim(call.get("prefix", "blurinmask"), series.header.grid)
        session.writer.write(files, add_blur(session, series, settings, call.settings(Masking), widths))

    call.run(job)


_BEHAVIOURS: dict[str, Callable[[Call], None]] = {
    "3dNwarpCalc": nwarp_calc,
    "3dNwarpFuncs": nwarp_funcs,
    "3dNwarpApply": nwarp_apply,
    "3dNwarpCat": nwarp_cat,
    "3dNwarpXYZ": nwarp_xyz,
    "3dNwarpAdjust": nwarp_adjust,
    "3dBlurToFWHM": blur_to_fwhm,
    "3dBlurInMask": blur_in_mask,
    "3dFWHMx": fwhmx,
}


def run(name: str, words: Sequence[str], invocation: Invocation) -> None:
    if afni_parser.asks_for_help(words):
        print(afni_parser.help_text(name, PROGRAMS[name]))
        return
    given = afni_parser.parse(name, PROGRAMS[name], words)
    console.set_verbosity(given.get("verbose", False), given.get("quiet", False))
    with with_calculated_datasets(given) as resolved:
        _BEHAVIOURS[name](Call(resolved, invocation))
