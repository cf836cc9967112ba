"""From a request and its scans' headers to the template's voxel size and the claimed names."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen, frozen_kw_only
from voxwarp.grid import Grid
from voxwarp.io.groups import each_of, folders_apart, stem_of
from voxwarp.io.images.dataset import Dataset
from voxwarp.io.images.names import DatasetFiles
from voxwarp.jobs.register import files
from voxwarp.jobs.register.plan import cost_of_registering, require_plain_image
from voxwarp.jobs.running import Plan
from voxwarp.jobs.session import Session
from voxwarp.jobs.template.request import TemplateRequest
from voxwarp.messages import note, warn
from voxwarp.registration.estimate import COARSER

STYLE = files.STYLES["itk"]
JACOBIAN = "logJacobian.nii.gz"


@frozen
class Subject:
    """One scan and its results. A worker in any folder can open them."""

    number: int  # in the order given
    image: Dataset
    files: files.Files
    jacobian: DatasetFiles | None

    def __str__(self) -> str:
        return self.image.header.name

    @property
    def grid(self) -> Grid:
        return STYLE.convention.view(self.image.header.grid)


@frozen_kw_only
class TemplatePlan(Plan):
    subjects: list[Subject]
    start: Dataset | None
    grid: Grid | None  # None unless there is an image to start from
    size: float  # of the template's voxels, where there is no `grid` yet
    finest: float  # the size of the voxels that the warps end on
    folder: Path
    template: DatasetFiles
    mask: DatasetFiles
    table: Path
    picture: tuple[Path, Any] | None  # with its figure
    scheduler: str | None


def _open(session: Session, name: str) -> Dataset:
    image = session.inputs.open_apart(name)
    require_plain_image(image.header)
    if image.header.count > 1:
        raise VoxwarpError(
            f"{name}: is a series of {image.header.count} volumes; "
            f"give one of them, as '{name}[0]', or their mean"
        )
    return image


def _names(images: list[Dataset]) -> list[str]:
    """Return the start of each subject's results' names. Volumes of one file get their numbers."""
    paths = [os.path.abspath(image.files.header) for image in images]
    return [
        stem_of(image.files.header)
        + (f"_{image.indices[0]}" if paths.count(path) > 1 and not image.is_whole_file else "")
        for image, path in zip(images, paths, strict=True)
    ]


def _subjects(
    request: TemplateRequest, session: Session, images: list[Dataset], folder: Path
) -> list[Subject]:
    names, subjects = _names(images), []
    places = folders_apart(folder, [image.files.header for image in images], names)
    for number, (image, name, place) in enumerate(zip(images, names, places, strict=True)):
        session.outputs.make_folder(place)
        prefix, grid = f"{place / name}_", image.header.grid
        jacobian = session.writer.claim(prefix + JACOBIAN, grid) if request.jacobians else None
        subjects.append(Subject(number, image, files.claim(session, prefix, STYLE, True, grid), jacobian))
    return subjects


def _picture(session: Session, path: Path) -> tuple[Path, Any] | None:
    from voxwarp.io import pictures

    try:
        figure = pictures.new_figure(path, 1, 1)
    except VoxwarpError as error:
        note(f"there will be no picture of the rounds, since {error}")
        return None
    session.outputs.claim(path)
    return path, figure


def _tell_of_earlier_results(session: Session, folder: Path, template: DatasetFiles) -> None:
    """Warn of files that go with a template that is being replaced, and will stay."""
    if not template.header.exists():
        return
    endings = tuple(f"_{name}" for name in (STYLE.matrix, STYLE.warp, STYLE.inverse, files.WARPED, JACOBIAN))
    left = sorted(
        path
        for path in folder.rglob("*")
        if path.name.endswith(endings) and path.resolve() not in session.outputs.staged
    )
    if left:
        warn(
            f"{folder}: {len(left)} earlier results, such as {left[0].relative_to(folder)}, do not go with "
            "the new template; remove them, or a wildcard will take them too"
        )


def plan(request: TemplateRequest, session: Session) -> TemplatePlan:
    """Open the scans, settle the voxels' size, and claim the outputs' names."""
    images = [_open(session, name) for name in each_of(request.images, session.inputs)]
    if len(images) < 2:
        raise VoxwarpError(f"a template needs at least two images, not {len(images)}")
    start = _open(session, os.fspath(request.start_from)) if request.start_from else None
    # Within thick slices, the finer sides count.
    scanned = float(np.median([np.median(image.header.grid.spacing) for image in images]))
    grid = STYLE.convention.view(start.header.grid) if start else None
    if grid and request.dxyz:
        grid = grid.resampled(request.dxyz)
    size = float(grid.spacing.min()) if grid else request.dxyz or float(f"{scanned:.3g}")

    folder = Path(os.path.abspath(request.output))
    session.outputs.make_folder(folder)
    read = set(session.inputs.files.real_paths)
    subjects = _subjects(request, session, images, folder)
    usual = sorted((subject.grid for subject in subjects), key=lambda own: own.voxels)[len(images) // 2]
    template, mask = (
        session.writer.claim(folder / name, usual) for name in ("template.nii.gz", "mask.nii.gz")
    )
    session.outputs.claim(folder / "subjects.tsv")
    for lost in read & session.outputs.staged.keys():
        raise VoxwarpError(f"{lost}: is an input, and would be lost; choose another `output`")
    _tell_of_earlier_results(session, folder, template)
    cost = cost_of_registering(grid or usual.resampled(size), usual, True, STYLE).repeated(2 * len(images))
    for primitive in ("sample_image cubic", "sample_image NN", "weighted_sum", "jacobian central"):
        cost.add(primitive, 0)
    return TemplatePlan(
        cost=cost,
        subjects=subjects,
        start=start,
        grid=grid,
        size=size,
        finest=scanned if scanned > COARSER * size else size,
        folder=folder,
        template=template,
        mask=mask,
        table=folder / "subjects.tsv",
        picture=_picture(session, folder / "rounds.png"),
        scheduler=request.scheduler,
    )
