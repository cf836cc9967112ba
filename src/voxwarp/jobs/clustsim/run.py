"""Measuring the subjects' noise, simulating it, and writing the tables."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from voxwarp.errors import VoxwarpError
from voxwarp.io.cluster_tables import SIDE_NAMES, AfniTables
from voxwarp.jobs.clustsim.plan import ClustsimPlan, Voxels, table_files
from voxwarp.jobs.clustsim.request import AfniFiles
from voxwarp.jobs.session import Session
from voxwarp.messages import log, note, warn
from voxwarp.smoothing.brain_extent import FEW_VOLUMES
from voxwarp.smoothing.measure import MeasureSettings
from voxwarp.thresholds.noise import MixedAcf, mean_acf
from voxwarp.thresholds.simulation import Simulation
from voxwarp.thresholds.tables import TABLE_NAMES, Tables, sizes_and_errors

SMALL_GRID = 0.02  # the spread of a field's rms at which AFNI's scaling makes the sizes about 5% too low
WIDTHS_IN_MASK = 5  # a mask must be this many ACF widths long to measure that ACF
UNLIKE_WIDTHS = 1.25  # subjects' ACF widths that differ by a larger factor get a warning


class Simulated(NamedTuple):
    tables: Tables
    shown: tuple[int, int]  # the side and NN that were asked for, both from 0
    subjects: list[tuple[str, MixedAcf]]  # each one's name and ACF
    printed: str  # the tables that AFNI's spelling writes to standard output


def _measure_subjects(plan: ClustsimPlan, session: Session) -> tuple[list[tuple[str, MixedAcf]], Voxels]:
    """Return each subject's ACF, as `fwhm --detrend` finds it, and the voxels to simulate."""
    found = []
    grid = plan.subjects[0].series.header.grid
    in_all = np.ones(grid.shape[::-1], bool)
    for subject in plan.subjects:
        header = subject.series.header
        if header.count <= FEW_VOLUMES:
            warn(f"{header.name}: has too few volumes to be residuals, so any signal in it counts as noise")
        noise = subject.noise(session.backend, MeasureSettings(detrend=header.count > FEW_VOLUMES))
        found.append((header.name, MixedAcf(*noise.measure().acf)))
        if (noise.region.extent * header.grid.spacing).max() < WIDTHS_IN_MASK * found[-1][1].fwhm:
            warn(
                f"{header.name}: the mask is too small to show the ACF's tail, so the sizes will be too low; "
                "measure the whole brain with voxwarp fwhm, and give its `acf`"
            )
        if not plan.voxels:
            in_all &= noise.region.grid_mask
        del noise  # so that only one subject is held
    widths = [(acf.fwhm, name) for name, acf in found]
    (least, narrow), (most, wide) = min(widths), max(widths)
    if most > UNLIKE_WIDTHS * least:
        warn(
            f"the subjects' ACF widths run from {least:.1f} mm ({narrow}) to {most:.1f} mm ({wide}), "
            "so their mean suits neither; voxwarp blur can make them alike"
        )
    if plan.voxels:
        return found, plan.voxels
    if not in_all.any():
        raise VoxwarpError("no voxel has noise in every subject; give a `mask`")
    note(f"clusters are counted in all {in_all.sum()} voxels that hold noise; give the analysis's `mask`")
    return found, Voxels(in_all, grid.spacing, None)


def _as_printed(tables: AfniTables, files: AfniFiles) -> str:
    """Return what 3dClustSim prints if it has no prefix."""
    printed = ""
    for case in TABLE_NAMES:
        if files.text:
            printed += tables.text(*case)
        if files.niml:
            printed += tables.niml(*case)
    return printed


def _write_afni_files(tables: AfniTables, files: AfniFiles, is_masked: bool, session: Session) -> None:
    """Write 3dClustSim's tables and, with NIML, the mask and the 3drefit command that attaches them."""
    if files.text:
        for case, path in table_files(files, "1D").items():
            session.outputs.write_text(path, tables.text(*case))
    if not files.niml:
        return
    attributes = []
    for case, path in table_files(files, "niml").items():
        session.outputs.write_text(path, tables.niml(*case))
        attributes.append((TABLE_NAMES[case], path))
    if is_masked:
        mask_file = Path(f"{files.prefix}.mask")
        session.outputs.write_text(mask_file, tables.mask())
        attributes.insert(1, ("MASK", mask_file))  # where AFNI has it
    options = "".join(f"-atrstring AFNI_CLUSTSIM_{name} file:{path} " for name, path in attributes)
    session.outputs.write_text(Path(files.refit_command), f"3drefit {options}\n")
    log.info(f"to attach the tables to a dataset, run the command in {files.refit_command} with its name")


def run(plan: ClustsimPlan, session: Session) -> Simulated:
    subjects: list[tuple[str, MixedAcf]] = []
    model, voxels = plan.model, plan.voxels
    if plan.subjects:
        subjects, voxels = _measure_subjects(plan, session)
        model = mean_acf([acf for _, acf in subjects])
    assert model and voxels
    as_afni = plan.afni_files is not None
    simulation = Simulation(model, voxels.mask, voxels.spacing, plan.pthr, session.backend, as_afni)
    if as_afni and simulation.scale_spread > SMALL_GRID:
        warn(
            f"{voxels.name or 'the grid'} is small for noise this smooth. As in AFNI, each field is scaled "
            "by its own rms over the grid, which here makes the sizes too low; voxwarp clustsim does not"
        )
    sizes, errors = sizes_and_errors(simulation.run(plan.iterations, plan.seed), plan.pthr, plan.athr)
    tables = Tables(
        sizes=sizes,
        errors=errors,
        pthr=plan.pthr,
        athr=plan.athr,
        iterations=plan.iterations,
        seed=plan.seed,
        model=model,
        mask=voxels.mask,
        spacing=voxels.spacing,
    )
    if plan.picture:
        from voxwarp.io import pictures

        path, figure = plan.picture
        side, touch = plan.shown
        pictures.draw_thresholds(figure, tables, plan.shown, f"{SIDE_NAMES[side]}, NN{touch + 1}")
        session.outputs.write(path, [pictures.encode(figure, path)])
    printed = ""
    if files := plan.afni_files:
        afni_tables = AfniTables(tables, plan.command, files.whole_sizes, voxels.name)
        if files.prefix:
            _write_afni_files(afni_tables, files, voxels.is_masked, session)
        else:
            printed = _as_printed(afni_tables, files)
    return Simulated(tables, plan.shown, subjects, printed)
