"""What every job is given: a device, its readers, and outputs that are committed when it returns."""

from collections.abc import Callable, Iterable
from dataclasses import field, replace
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from voxwarp.backends.cuda.probe import is_gpu_failure
from voxwarp.backends.protocol import Backend
from voxwarp.backends.select import device_name, host_device, select
from voxwarp.errors import GpuFailure, VoxwarpError
from voxwarp.frozen import frozen_kw_only
from voxwarp.grid import Grid
from voxwarp.io.atomic.outputs import Outputs
from voxwarp.io.images.dataset import Dataset, OnDisk
from voxwarp.io.images.opening import open_dataset
from voxwarp.io.images.writer import Writer, WriteStyle
from voxwarp.messages import log, warn
from voxwarp.threads import thread_count
from voxwarp.volume import Series

if TYPE_CHECKING:
    from voxwarp.backends.workload import Workload
    from voxwarp.io.transforms.reader import ChainItem, TransformReader
    from voxwarp.io.transforms.report import Report
    from voxwarp.warps.chain import StepChain

T = TypeVar("T")
Image: TypeAlias = str | Series  # a dataset's name, or one that is open already


@frozen_kw_only
class Options:
    """The settings that all jobs share."""

    command: str = ""  # goes into each output's history
    device: str | None = None
    threads: int | None = None
    overwrite: bool = False
    format: str | None = None  # of transforms whose header leaves it open
    coordinates: str | None = None  # "true" or "snapped", in place of each tool's own
    style: WriteStyle = field(default_factory=WriteStyle)
    weigh_job: bool = True  # `auto` uses a GPU only where the job is large enough
    advise: Callable[[str], None] = warn  # says that a default was used which may not be what was meant
    note: Callable[[str], None] = log.info  # says what a meaning rests on, or that an option has no effect
    for_ants: bool = False  # transforms are read as antsApplyTransforms reads them
    watch: Callable[[Outputs], None] | None = None  # is shown the outputs before the job starts


class Session:
    def __init__(self, options: Options, outputs: Outputs) -> None:
        self.options, self.outputs, self.writer = options, outputs, Writer(outputs, options.style)
        self.report: Report | None = None  # on the transforms, once one is read
        self.chosen: Backend | None = None

    def choose_device(self, estimate: "Callable[[], Workload] | None" = None) -> Backend:
        """`estimate` is called only where there is a choice. The first choice stands."""
        options = self.options
        self.chosen = self.chosen or select(
            options.device, options.threads, estimate if options.weigh_job else None
        )
        return self.chosen

    @property
    def backend(self) -> Backend:
        return self.choose_device()

    def open(self, image: Image) -> Series:
        return open_dataset(image, self.outputs) if isinstance(image, str) else image

    def first_volume(self, image: Image) -> Series:
        series = self.open(image)
        return series.first(1) if isinstance(series, OnDisk) else series

    def open_header(self, image: Image) -> Series:
        """For an image whose voxels are not read, and may be absent."""
        return open_dataset(image, self.outputs, header_only=True) if isinstance(image, str) else image

    def grid(self, image: Image) -> Grid:
        return self.open_header(image).header.grid

    def sidecar(self, series: Series) -> tuple[str, dict[str, Any]]:
        """Its name, and its entries with those that it inherits as BIDS says."""
        from voxwarp.io import bids

        if not isinstance(series, Dataset):
            return "a sidecar", {}
        for path in bids.inherited_sidecars(series.files.header):
            self.outputs.note_input(path)
        return str(bids.sidecar_of(series.files.header)), bids.metadata_of(series.files.header)

    def reader(self, images: tuple[Grid, Grid] | None = None) -> "TransformReader":
        """`images` are the source and reference that a lone transform runs between."""
        from voxwarp.io.transforms.reader import TransformReader
        from voxwarp.io.transforms.report import Report

        options = self.options
        self.report = self.report or Report(options.note, options.advise, options.for_ants)
        return TransformReader(
            self.backend, self.outputs, options.format, options.coordinates, images, self.report
        )

    def ignoring(self, option: str, reason: str) -> None:
        """Say that something the user asked for changes nothing."""
        self.options.note(f"`{option}` has no effect, since {reason}")

    def fixed_chain(self, steps: "Iterable[ChainItem]", first_matrix_only: bool = False) -> "StepChain":
        """For jobs without a series. AFNI and ANTs then take the first of several matrices."""
        chain = self.reader().chain(steps)
        return only_first_matrices(chain) if first_matrix_only else chain

    def require_no_doubts(self) -> None:
        if self.report and self.report.doubts and self.outputs.replaces_files:
            raise VoxwarpError(
                f"{self.report.doubts[0]}: does not look like a warp, so no file was replaced; if it is one, "
                "say `format='afni'`"
            )


def only_first_matrices(chain: "StepChain") -> "StepChain":
    for step in chain.varying:
        warn(f"{step.name} holds {len(step.matrices)} matrices, and only the first is used")
    return chain.at(0)


def gpu_failure(backend: Backend | None, error: Exception) -> str | None:
    """A message that names the GPU, if the error came from one."""
    if not is_gpu_failure(error):
        return None
    cause = "is out of memory" if isinstance(error, MemoryError) else "failed"
    return f"{backend.name if backend else 'the GPU'} {cause} ({str(error).strip()[:300]})"


def run_job(job: Callable[[Session], T], options: Options, piped: dict[str, bytes] | None = None) -> T:
    """Its files appear together when it returns, or not at all.

    So under `auto` it can start again on the CPU, with what it has read from pipes.
    """
    outputs = Outputs(
        overwrite=options.overwrite, command=options.command, threads=thread_count(options.threads)
    )
    notes: list[str] = []  # they wait for success, so that a failure has only its one message
    session = Session(replace(options, note=notes.append), outputs)
    outputs.piped.update(piped or {})
    if options.watch:
        options.watch(outputs)
    try:
        with outputs:
            result = job(session)
            if session.report:
                session.report.conclude(options.format)
            session.require_no_doubts()
        for note in dict.fromkeys(notes):
            options.note(note)
        return result
    except Exception as error:
        if not (failure := gpu_failure(session.chosen, error)):
            raise
        if device_name(options.device) != "auto":
            raise GpuFailure(f"{failure}; run voxwarp doctor, or use `device='cpu'`") from None
    warn(f"using the CPU, because {failure}")
    return run_job(job, replace(options, device=host_device()), outputs.piped)
