"""The part of `apply` that is about directions: a source's layout, and a diffusion series' gradient table."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from voxwarp.device_arrays import to_host
from voxwarp.directions import LAYOUT_OF_INTENT, TENSOR_INTENT
from voxwarp.errors import Unsupported, VoxwarpError
from voxwarp.grid import Grid
from voxwarp.io import bids, text
from voxwarp.io.images.dataset import Dataset, JoinedDatasets
from voxwarp.io.images.names import DatasetFiles
from voxwarp.jobs.apply.request import ApplyRequest
from voxwarp.jobs.session import Session
from voxwarp.messages import hushed, log, note, warn
from voxwarp.volume import Header, Series, read_all
from voxwarp.warps.chain import StepChain
from voxwarp.warps.gradients import MOST, turned_gradients
from voxwarp.warps.interpolation import VOTES, Interpolation
from voxwarp.warps.reorient import Reorientation
from voxwarp.warps.resample import Storage
from voxwarp.warps.steps import MatrixStep, Step
from voxwarp.warps.warp import VECTOR_INTENT

DIGITS = 8  # of a gradient's component
_SERIES_ENDINGS = (".nii", ".nii.gz", ".hdr", ".mgz", ".mif")  # series of one name share one table
_UNREAD_TABLES = (".b", ".eddy_rotated_bvecs")  # MRtrix3's, and what FSL's eddy writes


class Gradients(NamedTuple):
    """The table of a diffusion series, and the files that its turned one goes into."""

    name: str
    vectors: NDArray[np.float64]  # (3, volume), in FSL's axes
    values: NDArray[np.float64] | None  # (1, volume)
    vectors_file: Path
    values_file: Path | None


def require_turnable(
    request: ApplyRequest, chain: StepChain, interpolation: Interpolation, storage: Storage
) -> None:
    """Refuse a chain or an option that tensors and vectors cannot go with.

    For ANTs' command line, that includes a chain whose numbers ANTs gets wrong.
    """
    refusal = Unsupported if request.ants_directions else VoxwarpError
    if chain.varying:
        raise refusal(
            f"{chain.varying[0].name}: holds a matrix for each volume, and `reorient` takes them together"
        )
    if interpolation.kernel in VOTES:
        raise refusal(f"{interpolation.kernel} is for labels, and not for directions; use `ainterp='NN'`")
    if storage.dtype not in (None, "same", "float32", "float64"):
        raise refusal(f"turned directions have fractions, which {storage.dtype} cannot hold")
    for name in ("modulate", "slice_timing", "fieldmap"):
        if name in request.given():
            raise refusal(
                f"`{name}` is for a series or for amounts, and not for the tensors or vectors of `reorient`"
            )
    if request.ants_directions and (chain.warps or sum(map(_turns, chain.steps)) > 1):
        raise Unsupported(
            "ANTs turns directions only roughly under a warp, and in the wrong order under several matrices, "
            "so its numbers are not copied; voxwarp apply --reorient turns them exactly"
        )
    if request.ants_directions == "vector" and np.linalg.det(chain.matrices()[0]) < 0:
        raise Unsupported(
            "ANTs turns vectors where a matrix reflects them, so its numbers are not copied; "
            "voxwarp apply --reorient reflects them"
        )


def _turns(step: Step) -> bool:
    return not (isinstance(step, MatrixStep) and (step.matrices[:, :3, :3] == np.eye(3)).all())


def _as_ants_would(request: ApplyRequest, header: Header) -> Reorientation:
    count, intents = (6, (TENSOR_INTENT,)) if request.ants_directions == "tensor" else (3, (0, VECTOR_INTENT))
    if header.count != count or header.intent not in intents or header.tr is not None:
        raise Unsupported(f"{header.name}: is not one of ITK's {request.ants_directions} images")
    return Reorientation(str(request.layout), as_ants=True)


def plan_reorientation(request: ApplyRequest, session: Session, source: Series) -> Reorientation | None:
    """Return how a source's tensors or vectors are turned, or None for a series with a gradient table."""
    header = source.header
    if request.ants_directions:
        return _as_ants_would(request, header)
    stated = LAYOUT_OF_INTENT.get((header.intent, header.count))
    if not stated and _table_of(source) and not (request.layout and header.count in (3, 6)):
        session.usage.pass_over("layout", f"{header.name} is a series with a gradient table")
        return None
    if header.count not in (3, 6) or header.is_complex:
        raise VoxwarpError(
            f"{header.name}: has {header.count} volumes, and `reorient` takes the 3 of a vector, the 6 of a "
            "tensor, or a series with a .bvec beside it; for spherical harmonics, use mrtransform"
        )
    if stated and request.layout not in (None, stated):
        raise VoxwarpError(
            f"{header.name}: its header says that its layout is {stated}, and not {request.layout}"
        )
    if not (stated or request.layout):
        raise VoxwarpError(
            f"{header.name}: its header does not say in which order and axes it holds its directions; "
            "give the tool that made it as `layout`: ants, fsl or mrtrix"
        )
    return Reorientation(stated or str(request.layout))


def _beside(image: Path, ending: str) -> Path:
    return bids.sidecar_of(image).with_suffix(ending)


def _table_names(image: Path) -> list[Path]:
    """Return the names that an image's own table may have. The HCP's data.nii.gz has a plain `bvecs`."""
    names = [_beside(image, ".bvec"), _beside(image, ".bvecs")]
    return [*names, image.with_name("bvecs")] if names[0].stem == "data" else names


def _values_beside(table: Path) -> Path:
    return table.with_name("bval".join(table.name.rsplit("bvec", 1)))


def _named_series(source: Series) -> list[Path]:
    """Return the files of a series that were given by their names."""
    if isinstance(source, JoinedDatasets):
        return [image for part in source.parts for image in _named_series(part)]
    is_named = isinstance(source, Dataset) and source.was_named and source.header.count > 1
    return [source.files.header] if isinstance(source, Dataset) and is_named else []


def _table_of(source: Series) -> Path | None:
    """Return the .bvec of a series, or of the first of its parts that has one."""
    names = []
    for image in _named_series(source):
        names += _table_names(image)
        if bids.suffix_of(image) == "dwi":
            names += reversed(bids.inherited_files(image, ".bvec"))
    return next(filter(os.path.lexists, names), None)


def _columns(path: Path, rows: int, source: Dataset, session: Session) -> NDArray[np.float64]:
    """Return a table with so many rows, and a column for each volume of the source that was selected."""
    session.inputs.files.add(path)
    table, stored = text.read_table(str(path)), len(source.layout.dtypes)
    if table.shape not in ((rows, stored), (stored, rows)):
        raise VoxwarpError(
            f"{path}: holds {table.shape[0]} by {table.shape[1]} numbers, "
            f"and {source.files.header} has {stored} volumes"
        )
    return (table if len(table) == rows else table.T)[:, list(source.indices)]


def _read_table(source: Series, session: Session) -> tuple[NDArray[np.float64], NDArray[np.float64] | None]:
    """Return a series' gradients (3, volume), and its b values (1, volume) if those are there too."""
    if isinstance(source, JoinedDatasets):
        vectors, values = zip(*(_read_table(part, session) for part in source.parts), strict=True)
        return np.hstack(vectors), None if any(one is None for one in values) else np.hstack(values)
    path = _table_of(source)
    if not (path and isinstance(source, Dataset)):
        raise VoxwarpError(f"{source.header.name}: has no .bvec, though the series that it is joined to has")
    values_path = _values_beside(path)
    gradients = _columns(path, 3, source, session)
    return gradients, _columns(values_path, 1, source, session) if os.path.lexists(values_path) else None


def _claimed_table(
    request: ApplyRequest, session: Session, source: Series, files: DatasetFiles | None
) -> Gradients:
    path = _table_of(source)
    assert path
    if request.is_borrowed:
        raise VoxwarpError(
            "as in the program that this stands for, none is written; voxwarp apply writes one"
        )
    if not files:
        raise VoxwarpError("a result in memory has no file to put one beside; give `output`")
    vectors, values = _read_table(source, session)
    # One that is there already has the name that the user's other tools will look for.
    names = _table_names(files.header)
    vectors_file = next(filter(os.path.lexists, names), names[0])
    values_file = _values_beside(vectors_file)
    others = {_beside(files.header, ending) for ending in _SERIES_ENDINGS} - {files.header}
    is_shared = os.path.lexists(vectors_file) and any(map(os.path.lexists, others))
    reads = session.inputs.files.real_paths
    is_read = Path(os.path.realpath(vectors_file)) in reads
    if is_shared or (is_read and Path(os.path.realpath(files.header)) not in reads):
        raise VoxwarpError(f"{vectors_file} belongs to another series; give another `output`")
    session.outputs.claim(vectors_file)
    if values is not None and os.path.lexists(values_file) and not session.outputs.overwrite:
        note(f"{values_file}: exists, and is left as it is")
        values = None
    elif values is not None:
        session.outputs.claim(values_file)
    return Gradients(str(path), vectors, values, vectors_file, None if values is None else values_file)


def plan_gradients(
    request: ApplyRequest, session: Session, source: Series, files: DatasetFiles | None
) -> Gradients | None:
    """Read the gradient table of a source that has one, and claim the output's.

    If that cannot be done it is a warning, unless `reorient` was asked for.
    """
    path = _table_of(source)
    unread = [_beside(image, ending) for image in _named_series(source) for ending in _UNREAD_TABLES]
    for table in filter(os.path.lexists, unread):
        note(f"{table}: is not turned, and may not hold for the result; only a .bvec is read", doubtful=True)
    if not path:
        if files and source.header.count > 1:
            for table in filter(os.path.lexists, _table_names(files.header)):
                note(f"{table}: is left as it is, and may not hold for {files.header}", doubtful=True)
        return None
    try:
        return _claimed_table(request, session, source, files)
    except VoxwarpError as error:
        if request.reorient:
            raise
        note(
            f"the gradients in {path} may not hold for the result, and no turned table is made: {error}",
            doubtful=True,
        )
        return None


def _as_text(table: NDArray[np.float64], digits: int) -> str:
    return "".join(" ".join(f"{value + 0:.{digits}g}" for value in row) + "\n" for row in table)


def write_gradients(
    gradients: Gradients, session: Session, chain: StepChain, source: Series, output: Grid
) -> None:
    """Turn a table with the chain, and write it. A warp's rotation is judged where the source has signal."""
    signal = None
    if chain.warps:
        with hushed():
            signal = to_host(read_all(session.inputs.first_volume(source)))[0]
    vectors, departure = turned_gradients(gradients.vectors, chain, source.header.grid, output, signal)
    session.outputs.write_text(gradients.vectors_file, _as_text(vectors.round(DIGITS), DIGITS))
    if gradients.values is not None and gradients.values_file:
        session.outputs.write_text(gradients.values_file, _as_text(gradients.values, 15))
    if not departure:
        log.info(f"{gradients.vectors_file}: the gradients of {gradients.name}, turned with the chain")
        return
    warn(
        f"{gradients.vectors_file}: no one table is right under a warp. This one is turned by the mean "
        f"rotation, from which the local ones depart by {departure.median:.1f} degrees in the median and by "
        f"under {departure.most:.1f} in {MOST:.0%} of the tissue; it is better to fit first, and "
        "move the fit with `reorient=True`"
    )
