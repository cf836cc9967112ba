"""What a job works with: its inputs, its outputs, and the device that it is on."""

from dataclasses import replace
from typing import TYPE_CHECKING

from voxwarp import pipeline
from voxwarp.backends.protocol import Backend
from voxwarp.backends.select import select, select_before_cost
from voxwarp.backends.workload import Workload
from voxwarp.device_arrays import Array
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import cached_property, frozen
from voxwarp.grid import Grid
from voxwarp.io.atomic.outputs import Outputs
from voxwarp.io.atomic.reads import FilesRead
from voxwarp.io.images.names import DatasetFiles
from voxwarp.io.images.writer import Writer, WriteStyle
from voxwarp.io.inputs import Inputs
from voxwarp.jobs.request import ComputingRequest, TransformRequest
from voxwarp.jobs.usage import Usage
from voxwarp.messages import note
from voxwarp.threads import thread_count
from voxwarp.volume import Series
from voxwarp.work import Work

if TYPE_CHECKING:
    from voxwarp.io.transforms.reader import TransformReader
    from voxwarp.io.transforms.report import Report


def _write_style(request: ComputingRequest) -> WriteStyle:
    """Return how a request's datasets are named. Only AFNI's spellings follow all of AFNI's settings."""
    settings, as_afni = request.afni, request.dialect == "afni"
    compression = ""
    if settings.compressor in ("GZIP", "PIGZ"):
        compression = ".gz"
    elif as_afni and settings.compressor == "BZIP2":
        compression = ".bz2"
    elif as_afni and settings.autogzip:
        compression = "auto"
    return WriteStyle(
        command=request.command,
        four_d=getattr(request, "four_d", False),
        make_folders=as_afni,
        any_prefix=as_afni,
        rename_if_taken=as_afni and settings.renames and not request.overwrite,
        restyle=request.restyle,
        brik_compression=compression,
    )


@frozen
class Delegation:
    """What a worker in another process needs in order to do part of a job, as plain data."""

    request: ComputingRequest
    token: str  # its files are staged for the job's own commit

    def session(self, gpu: int) -> "Session":
        """Return the worker's own session. `gpu` is the one that it is to use, if it uses any."""
        session = Session(self.request, self.token)
        session.chosen = select(self.request.device, self.request.threads, gpu=gpu)
        return session


class Session:
    """One attempt at a job. Processes that share a `token` stage their files for one commit."""

    def __init__(self, request: ComputingRequest, token: str = "") -> None:
        self.request, self.usage = request, Usage(request)
        read, threads = FilesRead(), thread_count(request.threads)
        self.outputs = Outputs(overwrite=request.overwrite, threads=threads, token=token, read=read)
        self.inputs = Inputs(
            files=read,
            threads=threads,
            qform_first=request.afni.qform_first,
            staged=self.outputs,
            to_device=self._to_device,
        )
        self.writer = Writer(self.outputs, _write_style(request))
        self.chosen: Backend | None = None
        self.result_is_transform = False  # it then keeps `coordinates`, for images that may be oblique

    @property
    def backend(self) -> Backend:
        """The job's device. Until `choose_device`, that is the host if `auto` has yet to decide."""
        if self.chosen is None:
            device, threads = self.request.device, self.request.threads
            if self._weighs_cost:
                self.chosen = select_before_cost(device, threads)
            else:
                self.chosen = select(device, threads, gpu=self.request.gpu)
        return self.chosen

    @property
    def _weighs_cost(self) -> bool:
        """Whether `auto` goes by a job's size.

        In Python it prefers a GPU, where results stay for the next call.
        """
        return self.request.dialect != "python"

    def choose_device(self, cost: Workload) -> Backend:
        """Settle the device for a job of that size."""
        request = self.request
        self.chosen = select(
            request.device, request.threads, cost if self._weighs_cost else None, gpu=request.gpu
        )
        return self.chosen

    def delegation(self, device: str | None, threads: int | None) -> Delegation:
        """Return what lets workers with that device and so many threads write this job's files."""
        # A worker keeps the names that were claimed, so no file is gzipped for being small.
        request = replace(
            self.request, device=device, threads=threads, afni=replace(self.request.afni, autogzip=False)
        )
        return Delegation(request, self.outputs.token)

    def _to_device(self, array: Array) -> Array:
        return self.backend.to_device(array)

    @cached_property
    def report(self) -> "Report":
        """What was assumed about all the transforms that the job reads."""
        from voxwarp.io.transforms.report import Report

        return Report(self.request.dialect)

    def reader(self, images: tuple[Grid, Grid] | None = None) -> "TransformReader":
        """Return a reader of transforms.

        `images` are the source and reference that a lone one runs between.
        """
        from voxwarp.io.transforms.reader import TransformReader

        request = self.request
        assert isinstance(request, TransformRequest)
        return TransformReader(
            self.backend, self.inputs, request.format, request.coordinates, images, self.report
        )

    def write(self, files: DatasetFiles, result: Work | Series) -> None:
        """Stream a result into the files that were claimed for it."""
        with self.writer.open(files, result.header) as sink:
            if isinstance(result, Work):
                pipeline.stream(result, sink, self.backend)
            else:
                pipeline.copy(result, sink, self.outputs.threads)

    def tell_of_wsinc5(self) -> None:
        """Say which of AFNI's settings for wsinc5 are ignored. A plan that uses that kernel calls this."""
        for setting in self.request.afni.wsinc5_changes:
            note(
                f"{setting} is ignored: wsinc5 results will be those of AFNI's default kernel", doubtful=True
            )

    def require_no_doubts(self) -> None:
        """Refuse to replace files on the strength of an input that does not look like a warp."""
        if isinstance(self.request, TransformRequest) and self.report.doubts and self.outputs.replaces_files:
            raise VoxwarpError(
                f"{self.report.doubts[0]}: does not look like a warp, so no file was replaced; "
                "if it is one, say `format='afni'`"
            )

    @property
    def _met_oblique_grid(self) -> bool:
        return self.report.oblique or any(grid.is_oblique for grid in self.inputs.grids)

    def account_for_own_options(self) -> None:
        """Record which options had an effect, among those that the session acts on in place of the plan."""
        request, usage = self.request, self.usage
        usage.use("device", "threads", "overwrite")
        if self.writer.wrote_set_of_maps or request.is_borrowed:
            usage.use("four_d")
        if not isinstance(request, TransformRequest):
            return
        is_kept = self.result_is_transform and self.report.overruled_placement
        if request.coordinates and (is_kept or self._met_oblique_grid):
            usage.use("coordinates")
        if self.report.heeded:
            usage.use("format")
        elif request.format and self.report.unheeded:
            reason, contradicts = self.report.why_unheeded(request.format)
            usage.pass_over("format", reason, warns=contradicts)
