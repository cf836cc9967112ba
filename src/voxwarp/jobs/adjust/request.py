"""What `adjust` can be asked to do."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Annotated

from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen
from voxwarp.io.inputs import PathLike
from voxwarp.jobs.options import FLAG, PATH, PATHS, Option
from voxwarp.jobs.request import SCHEDULER, TransformRequest


@frozen
class AdjustRequest(TransformRequest):
    warps: Annotated[
        Sequence[PathLike],
        Option(
            PATHS,
            "The files of two or more warps on one lattice, or of matrices.",
            "WARP...",
            is_argument=True,
            several=True,
        ),
    ]
    _: KW_ONLY
    out_dir: Annotated[PathLike | None, Option(PATH, "The folder for the adjusted warps.", "DIR")] = None
    in_place: Annotated[bool, Option(FLAG, "Instead, overwrite the warps, all or none.")] = False
    sources: Annotated[
        Sequence[PathLike],
        Option(
            PATHS,
            "One image for each warp, in order; or a wildcard in quotes.",
            "FILE",
            ("--source",),
            several=True,
        ),
    ] = ()
    matrices: Annotated[
        Sequence[PathLike],
        Option(
            PATHS,
            "The matrix that follows each warp, given as the sources are.",
            "FILE",
            ("--matrix",),
            several=True,
        ),
    ] = ()
    mean_matrix: Annotated[
        PathLike | None,
        Option(
            PATH, "Write the log-Euclidean mean of the matrices.", "FILE", unused="the group has no matrices"
        ),
    ] = None
    mean: Annotated[
        PathLike | None,
        Option(
            PATH, "Write the mean of the warped sources.", "NAME", unused="there are no sources to average"
        ),
    ] = None
    scheduler: Annotated[str | None, SCHEDULER._replace(unused="matrices alone need no cluster")] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.out_dir is None) != self.in_place:
            raise VoxwarpError("give either `out_dir` or `in_place=True`")
        if bool(self.sources) != bool(self.mean) and not self.is_borrowed:
            raise VoxwarpError("sources and a name for their mean go together; give both or neither")
