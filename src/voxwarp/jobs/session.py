"""What every job is given: a device, its readers, and outputs that are committed when it returns."""

from collections.abc import Callable, Iterable
from dataclasses import field, replace
from typing import TYPE_CHECKING, TypeAlias, TypeVar

from voxwarp.backends.cuda.probe import is_gpu_failure
from voxwarp.backends.protocol import Backend
from voxwarp.backends.select import device_name, host_device, select
from voxwarp.errors import VoxwarpError, warn
from voxwarp.frozen import frozen_kw_only
from voxwarp.grid import Grid
from voxwarp.io.atomic.outputs import Outputs
from voxwarp.io.images.dataset import OnDisk
from voxwarp.io.images.opening import open_dataset
from voxwarp.io.images.writer import Writer, WriteStyle
from voxwarp.threads import thread_count
from voxwarp.volume import Series

if TYPE_CHECKING:
    from voxwarp.backends.workload import Workload
    from voxwarp.io.transforms.reader import ChainItem, TransformReader
    from voxwarp.warps.chain import Chain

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
    watch: Callable[[Outputs], None] | None = None  # is shown the outputs before the job starts


class Session:
    def __init__(self, options: Options, outputs: Outputs) -> None:
        self.options, self.outputs, self.writer = options, outputs, Writer(outputs, options.style)
        self.doubts: list[str] = []  # files that were used as warps, and do not look like any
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

    def reader(self, images: tuple[Grid, Grid] | None = None) -> "TransformReader":
        """`images` are the source and reference that a lone transform runs between."""
        from voxwarp.io.transforms.reader import TransformReader

        options = self.options
        return TransformReader(
            self.backend,
            self.outputs,
            options.format,
            options.coordinates,
            images,
            options.advise,
            self.doubts,
        )

    def fixed_chain(self, steps: "Iterable[ChainItem]", first_matrix_only: bool = False) -> "Chain":
        """For jobs without a series. AFNI and ANTs then take the first of several matrices."""
        chain = self.reader().chain(steps)
        return only_first_matrices(chain) if first_matrix_only else chain

    def require_no_doubts(self) -> None:
        if self.doubts and self.outputs.replaces_files:
            raise VoxwarpError(
                f"{self.doubts[0]}: does not look like a warp, so no file was replaced; if it is one, "
                "say `format='afni'`"
            )


def only_first_matrices(chain: "Chain") -> "Chain":
    for step in chain.varying:
        warn(f"{step.name} holds {len(step.matrices)} matrices, and only the first is used")
    return chain.at(0)


def gpu_failure(backend: Backend | None, error: Exception) -> str | None:
    """A message that names the GPU, if the error came from one."""
    if not is_gpu_failure(error):
        return None
    cause = "is out of memory" if isinstance(error, MemoryError) else "failed"
    return f"{backend.name if backend else 'the GPU'} {cause} ({str(error).strip()[:300]})"


def run_job(job: Callable[[Session], T], options: Options) -> T:
    """Its files appear together when it returns, or not at all.

    So under `auto` it can start again on the CPU.
    """
    outputs = Outputs(
        overwrite=options.overwrite, command=options.command, threads=thread_count(options.threads)
    )
    session = Session(options, outputs)
    if options.watch:
        options.watch(outputs)
    try:
        with outputs:
            result = job(session)
            session.require_no_doubts()
            return result
    except Exception as error:
        if not (failure := gpu_failure(session.chosen, error)):
            raise
        if device_name(options.device) != "auto":
            raise VoxwarpError(f"{failure}; run voxwarp doctor, or use `device='cpu'`") from None
    warn(f"using the CPU, because {failure}")
    return run_job(job, replace(options, device=host_device()))
