"""How each of AFNI's programs fills in the request of its native command.

Whatever a script can observe is AFNI's: the names and views of files, side files, standard output and
success. The exceptions are where AFNI's way loses data or hides a real failure. Jobs are imported late,
since only one runs.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from voxwarp.cli import console
from voxwarp.cli.dialects import afni_parser
from voxwarp.cli.dialects.afni_3dcalc import with_calculated_datasets
from voxwarp.cli.dialects.afni_options import PROGRAMS, mode_named
from voxwarp.cli.dialects.afni_parser import POSITIONAL, Given
from voxwarp.cli.invocation import Invocation
from voxwarp.cli.names import AFNI_PROGRAMS
from voxwarp.cli.spelling import native_speller
from voxwarp.device_arrays import to_host
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen
from voxwarp.grid import Grid
from voxwarp.io.afni_settings import read_afni_settings
from voxwarp.io.text import STANDARD_OUTPUT, format_table
from voxwarp.jobs.request import ComputingRequest
from voxwarp.jobs.running import in_session
from voxwarp.jobs.session import Session
from voxwarp.messages import note, warn
from voxwarp.threads import thread_count
from voxwarp.volume import Series

if TYPE_CHECKING:
    from voxwarp.smoothing.measure import Measurement
    from voxwarp.warps.chain import StepChain

R = TypeVar("R", bound=ComputingRequest)


@frozen
class Call:
    """One program's command line, after parsing."""

    program: str
    given: Given
    environment: Mapping[str, str]  # the process's, with ~/.afnirc and each -DNAME=VALUE
    invocation: Invocation

    def get(self, key: str, default: Any = None) -> Any:
        return self.given.get(key, default)

    @property
    def only_word(self) -> str:
        """The one dataset that the program takes."""
        word, *more = self.given[POSITIONAL]
        if more:
            raise VoxwarpError(f"there is one input, {word}, so '{more[0]}' is not expected; see -help")
        return word

    def request(self, request_type: type[R], **own: Any) -> R:
        """Return a request with these fields, and with each option whose key is the name of another."""
        if request_type is not ComputingRequest:
            console.printer().elsewhere = (
                f"voxwarp {AFNI_PROGRAMS[self.program]}",
                native_speller(request_type),
            )
        defaults = {
            "dialect": "afni",
            "afni": read_afni_settings(self.environment),
            "device": self.environment.get("VOXWARP_DEVICE") or None,
            "threads": thread_count(None, self.environment),
        }
        names = {field.name for field in fields(request_type)}
        options = {name: value for name, value in self.given.items() if name in names}
        return self.invocation.request(request_type, **(defaults | options | own))

    def side_file(self, name: str, write: Callable[[Session], None], **own: Any) -> bool:
        """Write a file that is not the result, and so must never cost it. Return whether it was written."""
        try:
            in_session(self.request(ComputingRequest, **own), write)
        except VoxwarpError as error:
            warn(f"{name} is not written: {str(error).partition(': ')[2] or error}")
            return False
        return True


def nwarp_calc(call: Call) -> None:
    from voxwarp.jobs.calc import JOB, CalcRequest

    call.invocation.run(JOB, call.request(CalcRequest, expression=call.get(POSITIONAL)))


def nwarp_funcs(call: Call) -> None:
    from voxwarp.jobs.funcs import JOB, FuncsRequest

    request = call.request(FuncsRequest, chain=call.get(POSITIONAL), output=call.get("output", "NFunc"))
    call.invocation.run(JOB, request)


def _working_grid(expad: int, chain: "StepChain", output: Grid | None) -> Grid:
    """Return the grid that AFNI composes a chain on: its warps', padded by the most that a point could move.

    AFNI builds that grid afresh, so it is +orig. With `output` it is the grid of -wprefix, and without, of
    -master NWARP.
    """
    from voxwarp.warps.steps import MatrixStep

    if not chain.warps and output:
        return output
    grid = chain.grid()
    grids_differ = not all(warp.grid.matches(grid) for warp in chain.warps)
    if output and grids_differ:
        grid = output
    shifts = np.zeros(3)  # mm along each axis
    if len(chain.steps) > 1:
        for step in chain.steps:
            if isinstance(step, MatrixStep):
                moves = step.matrices[:, :3, 3].T
            else:
                moves = to_host(step.warp.field).reshape(3, -1)
            shifts += np.maximum(moves.max(axis=1), -moves.min(axis=1))
    pad = np.full(3, np.rint(shifts.max() / grid.spacing.min()) + (expad if grids_differ else 0))
    if output and not pad.any():
        return grid
    return grid.padded(pad, pad, "the padded grid of the warp").in_space("ORIG")


def nwarp_apply(call: Call) -> None:
    from voxwarp.jobs.apply import JOB, ApplyRequest

    request = call.request(
        ApplyRequest,
        save_warp=None if call.get("save_warp") == "NULL" else call.get("save_warp"),
        spare_matrices="lenient",
        chain_grid=partial(_working_grid, call.get("expad", 0)),
    )
    call.invocation.run(JOB, request)
    if call.get("expad") and not (request.save_warp or request.lies_on_warp):
        note("-expad has no effect, since points are followed beyond a warp's grid without it")


def _final_kernel(call: Call) -> str:
    """Return 3dAllineate's kernel for the output. -interp is for its search, but stands in for -final."""
    final = call.get("final") or mode_named(call.environment.get("AFNI_3dAllineate_final", ""))
    if final and call.get("search_interp", final) != final:
        note(f"-interp has no effect, since the result is made with {final}")
    return str(final or call.get("search_interp", "cubic"))


def allineate(call: Call) -> None:
    from voxwarp.jobs.apply import JOB, ApplyRequest
    from voxwarp.warps.grammar import Link

    source, base, matrices = call.only_word, call.get("base"), call.get("matrices")
    if call.get("output") == "NULL":
        raise VoxwarpError("-prefix NULL writes nothing, so -1Dmatrix_apply would have no result")
    master = call.get("master", "BASE")
    if base and master not in ("BASE", base):
        note("-base has no effect, since -master gives the grid")
    request = call.request(
        ApplyRequest,
        chain=np.eye(4) if matrices.upper() == "IDENTITY" else Link(matrices, format="afni"),
        image=source,
        like={"BASE": base, "SOURCE": None}.get(master, master),
        ainterp=_final_kernel(call),
        spare_matrices="lenient",
        keeps_short_integers=not call.get("floats"),
    )
    call.invocation.run(JOB, request)


def _show_any_text(result: object) -> None:
    if isinstance(result, bytes):
        console.show(result)


def nwarp_cat(call: Call) -> None:
    from voxwarp.jobs.cat import JOB, CatRequest

    numbered = [call.given[key] for key in sorted(call.given) if key.startswith("warp")]
    chain = [*numbered, *call.get(POSITIONAL, [])]
    request = call.request(CatRequest, chain=chain, output=call.get("output", "NwarpCat"))
    _show_any_text(call.invocation.run(JOB, request))


def nwarp_xyz(call: Call) -> None:
    from voxwarp.jobs.xyz import JOB, XyzRequest

    if "nstep" in call.given:
        note("-nstep has no effect, since the inverse runs until it converges")
    _show_any_text(call.invocation.run(JOB, call.request(XyzRequest, points=call.only_word, output="-")))


def nwarp_adjust(call: Call) -> None:
    from voxwarp.jobs.adjust import JOB, AdjustRequest

    mean = call.get("mean", "AdjMean" if call.get("sources") else None)
    call.invocation.run(JOB, call.request(AdjustRequest, mean=mean, in_place=True, overwrite=True))


def _report(found: "Measurement", classic: bool, comments: bool) -> str:
    """Return what 3dFWHMx prints. Scripts parse these lines, so they are AFNI's to the letter."""
    widths = " 0  0  0    0\n"
    if classic:
        widths = " {:g}  {:g}  {:g}     {:g}\n".format(*found.classic, found.combined)
    model = " {:g}  {:g}  {:g}    {:g}\n".format(*found.acf, found.acf_fwhm)
    if not comments:
        return widths + model
    return (
        f"# old-style FWHM parameters\n{widths}"
        f"# ACF model parameters for a*exp(-r*r/(2*b*b))+(1-a)*exp(-r/c) plus effective FWHM\n{model}"
    )


def _write_table(call: Call, name: str | None, table: Any) -> bool:
    """Write or print a table, and return whether a file was written. One that exists needs -overwrite."""
    if not name or name.upper() == "NULL":
        return False
    if name in STANDARD_OUTPUT:
        console.show(format_table(table))
        return False

    def write(session: Session) -> None:
        session.outputs.claim(Path(name))
        session.outputs.write_text(Path(name), format_table(table))

    return call.side_file(name, write)


def _draw_table(call: Call, path: Path, table: Any, title: list[str]) -> None:
    import importlib.util

    def draw(session: Session) -> None:
        from voxwarp.io.acf_picture import acf_png

        session.outputs.claim(path, replace=True)
        session.outputs.write(path, [acf_png(table, title)])

    if importlib.util.find_spec("PIL"):
        call.side_file(str(path), draw)
    else:
        note(f"{path} is not drawn, which needs the 'plot' extra")


def _keep_detrended(call: Call, series: Series | None) -> None:
    """Write -detprefix. AFNI gives it another name if that one is taken."""
    name = call.get("detprefix")
    if not name:
        return
    if series is None:
        warn(f"{name} is not written, as {call.only_word} is not being detrended")
        return

    def write(session: Session) -> None:
        session.write(session.writer.claim(name, series.header.grid), series)

    call.side_file(name, write, afni=read_afni_settings({**call.environment, "AFNI_DECONFLICT": "YES"}))


def fwhmx(call: Call) -> None:
    from voxwarp.jobs.fwhm import JOB, FwhmRequest, acf_table, widths_table

    request = call.request(
        FwhmRequest,
        image=call.only_word,
        keep_detrended=partial(_keep_detrended, call),
        shows_classic=bool(call.get("classic") or call.get("widths_table")),
    )
    (found,) = call.invocation.run(JOB, request).found
    _write_table(call, call.get("widths_table"), widths_table(found))
    console.show(_report(found, call.get("classic", False), call.get("comments", False)))
    name, table = call.get("acf_table", "3dFWHMx.1D"), acf_table(found, call.get("addcol5", False))
    if call.get("addcol5") and name.upper() == "NULL":
        note("-addcol5 has no effect, since no table of the ACF is written")
    is_written = _write_table(call, name, table)
    if is_written or (os.path.isfile(name) and not os.path.exists(f"{name}.png")):
        title = [f"{call.only_word}: the ACF's width is {found.acf_fwhm:.2f} mm"]
        if goal := call.get("classic_goal"):
            title.append(
                f"The goal of {goal:g} mm was for the classic width, which is about 0.7 of the ACF's"
            )
        _draw_table(call, Path(f"{name}.png"), table, title)


def blur_to_fwhm(call: Call) -> None:
    """Blur and then, unless it is quiet, run 3dFWHMx on the output as AFNI does."""
    from voxwarp.jobs.blur import JOB, BlurRequest

    prefix = call.get("output", "blurto")
    files, _, blur = call.invocation.run(JOB, call.request(BlurRequest, image=call.only_word, output=prefix))
    if call.get("quiet"):
        return
    assert files and blur
    check: Given = {
        key: call.given[key] for key in ("mask", "automask", "device", "threads") if key in call.given
    }
    check |= {
        POSITIONAL: [str(files.header)],
        "remarks": False,  # the blur has made its own
        "unif": blur.settings.unif,
        "detrend": blur.master_was_detrended,
    }
    if blur.settings.acf:
        check |= {"acf_table": f"{prefix}.1D", "acf_radius": float(f"{3 * blur.schedule.target:.3g}")}
    else:
        check |= {"geometric": False, "classic_goal": blur.settings.fwhm}
    own = Invocation()  # a batch's record is of the blur alone
    own.command = call.invocation.command
    try:
        fwhmx(Call("3dFWHMx", check, call.environment, own))
    except VoxwarpError as error:
        warn(f"the result is written, but its smoothness could not be checked: {error}")


def blur_in_mask(call: Call) -> None:
    from voxwarp.jobs.blur import JOB, BlurRequest

    widths, add = call.get("widths"), call.get("three") or call.get("add") or (0, 0, 0)
    if call.get("each_label") and (widths or call.get("one_mask")):
        raise VoxwarpError("-Mmask cannot go with -mask or -FWHMdset")
    if sum(key in call.given for key in ("widths", "three", "add")) > 1:
        warn(f"as in AFNI, {'-FWHMdset' if widths else '-FWHMxyz'} replaces the other widths that are given")
    if not widths and max(add) <= 0:
        raise VoxwarpError("the FWHM must be over 0 mm along some axis")
    request = call.request(
        BlurRequest,
        image=call.only_word,
        output=call.get("output", "blurinmask"),
        add=[max(width, 0) for width in add],
    )
    call.invocation.run(JOB, request)


def clust_sim(call: Call) -> None:
    from voxwarp.cli.dialects.afni_clustsim import request_fields
    from voxwarp.jobs.clustsim import JOB, ClustsimRequest

    request = call.request(ClustsimRequest, **request_fields(call.given, call.environment))
    console.show(call.invocation.run(JOB, request).printed)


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
    "3dClustSim": clust_sim,
    "3dAllineate": allineate,
}


def run(name: str, words: Sequence[str], invocation: Invocation) -> None:
    """Run one of AFNI's command lines. `words` follow the program's name."""
    asks_for_help = afni_parser.asks_for_help(words)
    if invocation.hand_over or not asks_for_help:  # through a shim, the real program's help covers more
        afni_parser.refuse_other_uses(name, PROGRAMS[name], words)
    if asks_for_help:
        print(afni_parser.help_text(name, PROGRAMS[name]))
        return
    printer = console.printer()
    printer.spell = afni_parser.speller(PROGRAMS[name])
    given, environment = afni_parser.parse(name, PROGRAMS[name], words)
    printer.set_verbosity(given.get("verbose", 0), given.get("quiet", False))
    with with_calculated_datasets(given, environment) as resolved:
        _BEHAVIOURS[name](Call(name, resolved, environment, invocation))
