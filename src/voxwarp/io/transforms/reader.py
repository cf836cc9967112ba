"""Reading the steps of a chain, whichever tools made them."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import field, replace

import numpy as np

from voxwarp.backends.protocol import Backend
from voxwarp.device_arrays import to_host
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen
from voxwarp.grid import Grid
from voxwarp.io.images.dataset import JoinedDatasets
from voxwarp.io.images.names import names_dataset
from voxwarp.io.images.opening import open_dataset
from voxwarp.io.inputs import Inputs
from voxwarp.io.transforms import itk
from voxwarp.io.transforms.formats import (
    FORMATS,
    MATRIX_FORMATS,
    Basis,
    Identity,
    by_word,
    identify,
    marked,
)
from voxwarp.io.transforms.fsl import TOPUP_KERNELS
from voxwarp.io.transforms.given import ChainLike, Part, parts_of
from voxwarp.io.transforms.interface import TransformFile
from voxwarp.io.transforms.raw_files import read_contents, transform_exists
from voxwarp.io.transforms.report import Report, refuse_other_meanings
from voxwarp.limits import require_memory
from voxwarp.volume import Header, Series, Stream
from voxwarp.warps.chain import StepChain
from voxwarp.warps.grammar import Link
from voxwarp.warps.steps import MatrixStep, Step, WarpStep
from voxwarp.warps.warp import WarpField


def _composed(step: Step) -> Step:
    """Return a step with its matrices multiplied into one, as ANTs takes those of one file.

    A point goes through the last matrix first. A warp is returned as it is.
    """
    if not isinstance(step, MatrixStep):
        return step
    return replace(step, matrices=functools.reduce(np.matmul, step.matrices)[None])


@frozen
class TransformReader:
    """Reads a job's transforms onto a backend. Square roots are left to `StepChain.rooted`."""

    backend: Backend
    inputs: Inputs
    assumed: str | None = None  # the format of files whose header leaves it open
    coordinates: str | None = None  # "true" or "snapped", in place of each tool's own
    images: tuple[Grid, Grid] | None = None  # the command's source and reference, for a chain of one step
    report: Report = field(default_factory=Report)

    def open(self, link: Link, image: Series | None = None) -> TransformFile:
        """Open the file that a link names, or wrap the `image` that it stands for. No voxels are read."""
        name = link.name
        needs_dataset = link.identity or link.direction or link.factors
        if image is None and (names_dataset(name) or needs_dataset or self._has_dataset_prefix(name)):
            image = open_dataset(name, self.inputs, header_only=link.identity)
            if isinstance(image, JoinedDatasets) and image.parts[0].header.count >= 3 and not link.identity:
                raise VoxwarpError(
                    f"{name}: matches {len(image.parts)} warps, but one is needed; list them one by one"
                )
        contents = b"" if image else read_contents(name, self.inputs.files)
        images = [self.inputs.header(part).grid for part in link.images]
        ends = (images[0], images[1]) if images else self.images
        return TransformFile(name, image, self.backend, self.coordinates, ends, bool(images), contents)

    @staticmethod
    def _has_dataset_prefix(name: str) -> bool:
        """Return whether `name` is a list of files, an expression or a URL, as only a dataset's can be."""
        return name.startswith(("3dcalc(", "filelist:", "http", "ftp:")) and not transform_exists(name)

    def identify(self, file: TransformFile, stated: str | None = None) -> Identity:
        """Return a file's format and the reason for it, without reading voxels.

        `stated` is the format that the user named for this file. A file which says that it holds something
        other than a transform is refused.
        """
        if file.header:
            if file.header.intent in TOPUP_KERNELS:
                raise VoxwarpError(
                    f"{file.name}: holds topup's coefficients, not a warp but a fieldmap; "
                    "give it to `fieldmap`"
                )
            file.require_field("any tool")
        refuse_other_meanings(file, stated)
        if file.header and self.report.for_ants and not (stated or marked(file)):
            if file.header.intent == itk.RAS_INTENT:
                return Identity(itk, f"NIfTI intent {itk.RAS_INTENT}", Basis.MARK)
            return Identity(itk, "default, as it has no mark", Basis.DEFAULT)
        return identify(file, stated, self.assumed)

    def identify_field(self, header: Header) -> Identity:
        """Return the format of the field that has this header, and the reason for it."""
        return self.identify(TransformFile(header.name, Stream(header, iter(())), self.backend))

    def _along_one_direction(self, link: Link, file: TransformFile) -> list[Step]:
        """Return the step for IDENT(), or for a form such as AP:, which makes a field of one volume."""
        assert file.header
        grid = file.header.grid
        convention = FORMATS[link.format or "afni"].CONVENTION
        require_memory(3 * grid.voxels, link.name)
        if link.identity:
            return file.warp_step(grid, self.backend.xp.zeros((3, *grid.shape[::-1]), np.float32), convention)
        if file.header.is_complex:
            raise VoxwarpError(f"{link.name}: holds complex values, not displacements")
        direction = np.array(link.direction, np.float32).reshape(3, 1, 1, 1)
        return file.warp_step(grid, direction * to_host(file.values(1)), convention)

    def _read(self, link: Link, file: TransformFile, identity: Identity | None = None) -> list[Step]:
        """Return a link's steps before any SQRT() or INV(), and report on how its file was read."""
        if link.identity or link.direction:
            return self._along_one_direction(link, file)
        identity = identity or self.identify(file, link.format)
        steps = identity.format.read(file)
        self.report.tell(file, identity, link.format, self.assumed)
        if self.report.for_ants and identity.format is itk:
            steps = list(map(_composed, steps))
        return [replace(_scaled(step, link.factors), identified=str(identity)) for step in steps]

    def steps(
        self, link: Link, file: TransformFile | None = None, identity: Identity | None = None
    ) -> list[Step]:
        """Return the steps that one link stands for, with its SQRT() and INV() applied.

        Give `file` and `identity` if the link has been opened or identified already.
        """
        steps = self._read(link, file or self.open(link), identity)
        if link.roots and len(steps) > 1:
            raise VoxwarpError(
                f"{link.name}: holds several transforms; join them with voxwarp cat before SQRT()"
            )
        for _ in range(link.roots):
            steps = [steps[0].sqrt()]
        if link.inverted:
            return [step.inverse() for step in reversed(steps)]
        return steps

    def _steps_of_series(self, series: Series) -> list[Step]:
        """Return the steps of a dataset that is open already, or is in memory."""
        link = Link(series.header.name)
        return self.steps(link, self.open(link, series))

    def warp(self, series: Series) -> WarpField:
        """Return the warp that a dataset holds, or refuse one that is not a single plain field."""
        step, *more = self._steps_of_series(series)
        if more or type(step) is not WarpStep:
            raise VoxwarpError(f"{series.header.name}: is not a plain field; make it one with voxwarp cat")
        return step.warp

    def _identities(self, files: dict[Link, TransformFile]) -> dict[Link, Identity]:
        """Return the identity of each file in a chain, except for links such as IDENT() and AP:.

        A format in `assumed` that decides no other file must be meant for those whose format was only
        guessed, such as a matrix with AFNI's name or shape. So it replaces those guesses, if a matrix can be
        in that format. "afni" always does. Beside other files, one that is named .aff12.1D stays AFNI's.
        """
        found = {
            link: self.identify(file, link.format)
            for link, file in files.items()
            if not (link.identity or link.direction)
        }
        decides_a_file = self.report.heeded or any(
            not link.format
            and (
                identity.basis is Basis.WORD
                or (identity.basis is Basis.MARK and identity.format is FORMATS.get(self.assumed or ""))
            )
            for link, identity in found.items()
        )
        if self.assumed == "afni" or (self.assumed in MATRIX_FORMATS and not decides_a_file):
            assert self.assumed
            found |= {
                link: by_word(self.assumed)
                for link, identity in found.items()
                if identity.is_assumed
                and not (len(found) > 1 and self.assumed != "afni" and ".aff12.1D" in link.name)
            }
        return found

    def steps_of_each(self, parts: Sequence[Part]) -> list[list[Step]]:
        """Return the steps that each part of a chain stands for. A link that recurs is read only once."""
        # Only a lone transform is known to run between the command's own two images.
        reader = self if len(parts) == 1 else replace(self, images=None)
        if reader.images and isinstance(parts[0], Link) and parts[0].inverted:
            reader = replace(self, images=reader.images[::-1])
        links = dict.fromkeys(part for part in parts if isinstance(part, Link))
        files = {link: reader.open(link) for link in links}
        identities = reader._identities(files)
        loaded = {link: reader.steps(link, file, identities.get(link)) for link, file in files.items()}

        def steps_of(part: Part) -> list[Step]:
            if isinstance(part, MatrixStep | WarpStep):
                self.report.tell_of_loaded(part, self.coordinates)
            if isinstance(part, MatrixStep):
                return [part]
            if isinstance(part, WarpStep):
                return [replace(part, warp=part.warp.on(self.backend))]
            if isinstance(part, Link):
                return loaded[part]
            return reader._steps_of_series(part)

        return [steps_of(part) for part in parts]

    def parts(self, chain: ChainLike) -> list[Part]:
        """Return the parts of a chain as the user gave it, with no file read."""
        return parts_of(chain, self.inputs, self.coordinates)

    def chain(self, chain: ChainLike) -> StepChain:
        """Read a whole chain."""
        steps = itertools.chain.from_iterable(self.steps_of_each(self.parts(chain)))
        return StepChain(tuple(steps), self.backend)


def _scaled(step: Step, factors: tuple[float, ...] | None) -> Step:
    """Return a warp step with its three DICOM components multiplied by `factors`, as FAC: asks.

    A matrix step, or any step if there are no factors, is returned as it is.
    """
    if not factors or not isinstance(step, WarpStep):
        return step
    warp = step.warp
    field = to_host(warp.field) * np.array(factors, np.float32).reshape(3, 1, 1, 1)
    scaled = replace(warp, field=warp.backend.to_device(field))
    return replace(step, warp=scaled.with_gaps(warp.unmapped) if warp.has_gaps else scaled)
