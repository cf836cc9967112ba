"""Reading the steps of a chain, whichever tools made them."""

import os
from collections.abc import Callable, Iterable
from dataclasses import field, replace
from typing import TypeAlias

import numpy as np

from voxwarp.arrays import to_host
from voxwarp.backends.protocol import Backend
from voxwarp.errors import VoxwarpError, one_of, warn
from voxwarp.frozen import frozen
from voxwarp.grid import Grid
from voxwarp.io import text
from voxwarp.io.atomic.outputs import Outputs
from voxwarp.io.atomic.recovery import settle
from voxwarp.io.images.dataset import JoinedDatasets
from voxwarp.io.images.names import names_dataset
from voxwarp.io.images.opening import dataset_exists, open_dataset
from voxwarp.io.transforms.formats import FORMATS, Identity, identify, question
from voxwarp.io.transforms.interface import TransformFile
from voxwarp.limits import MAX_STEPS, require_memory
from voxwarp.volume import Header, Series, Stream
from voxwarp.warps.chain import Chain
from voxwarp.warps.grammar import MEANINGS, Link, parse_chain
from voxwarp.warps.steps import MatrixStep, Step, WarpStep
from voxwarp.warps.warp import Warp

# Text in the chain grammar, the path or link of one file, a field in memory, or a step already read.
ChainItem: TypeAlias = str | os.PathLike[str] | Link | Series | Step


def transform_exists(name: str) -> bool:
    return dataset_exists(name) or os.path.isfile(text.text_file_of(name)) or text.is_inline(name)


def parse_items(items: Iterable[ChainItem]) -> list[Link | Series | Step]:
    parts: list[Link | Series | Step] = []
    for item in items:
        if isinstance(item, str):
            parts += parse_chain(item, transform_exists)
        else:
            parts.append(Link(os.fspath(item)) if isinstance(item, os.PathLike) else item)
    if not 1 <= len(parts) <= MAX_STEPS:
        raise VoxwarpError(f"a chain must have 1 to {MAX_STEPS} steps, not {len(parts)}")
    return parts


@frozen
class TransformReader:
    backend: Backend
    outputs: Outputs  # is told what is read
    assumed: str | None = None  # the format of files whose header leaves it open
    coordinates: str | None = None  # "true" or "snapped", in place of each tool's own
    images: tuple[Grid, Grid] | None = None  # the command's source and reference, for a chain of one step
    # Says that an unmarked file was taken for AFNI's; None refuses such a file.
    on_guess: Callable[[str], None] | None = warn
    doubts: list[str] = field(default_factory=list)  # gathers the files that do not look like warps

    def __post_init__(self) -> None:
        if self.assumed is not None:
            assumed = (
                "freesurfer" if self.assumed == "lta" else one_of(tuple(FORMATS), self.assumed, "format")
            )
            object.__setattr__(self, "assumed", assumed)
        if self.coordinates not in (None, "true", "snapped"):
            raise VoxwarpError(f"unknown coordinates '{self.coordinates}': choose true or snapped")

    def _file(self, link: Link, image: Series | None = None) -> TransformFile:
        name = link.name
        if image is None and (
            names_dataset(name) or link.identity or link.direction or link.factors or self._is_list(name)
        ):
            image = open_dataset(name, self.outputs, header_only=link.identity)
            if isinstance(image, JoinedDatasets) and image.parts[0].header.count >= 3 and not link.identity:
                raise VoxwarpError(
                    f"{name}: stands for {len(image.parts)} warps, where one is needed; name each"
                )
        elif image is None and not text.is_inline(name):
            self._require_text_file(name)
        images = [open_dataset(part, self.outputs, header_only=True).header.grid for part in link.images]
        ends = (images[0], images[1]) if images else self.images
        return TransformFile(
            name, image, self.backend, self.coordinates, ends, images_were_named=bool(images)
        )

    @staticmethod
    def _is_list(name: str) -> bool:
        """Or another form that only a dataset's name can take."""
        return name.startswith(("3dcalc(", "filelist:", "http", "ftp:")) and not transform_exists(name)

    def _require_text_file(self, name: str) -> None:
        path = text.text_file_of(name)
        if not os.path.isfile(path):
            problem = (
                "wildcards are supported for datasets, not for matrices"
                if {"*", "?"} & set(path)
                else "no such file"
            )
            raise VoxwarpError(f"{name[:500]}: {problem}")
        if path.lower().endswith(".m3z"):
            raise VoxwarpError(
                f"{name}: FreeSurfer's older warps are not supported; make an .mgz with mri_warp_convert"
            )
        settle(path)
        self.outputs.note_input(path)

    def identify(self, header: Header) -> Identity:
        """From a field's header alone."""
        file = TransformFile(header.name, Stream(header, iter(())), self.backend)
        file.require_field("any tool")
        return identify(file, None, self.assumed)

    def _along_one_direction(self, link: Link, file: TransformFile) -> list[Step]:
        """IDENT(), and AFNI's forms such as AP:, which make a field of a single volume."""
        assert file.header
        grid, convention = file.header.grid, FORMATS[link.format or "afni"].CONVENTION
        require_memory(3 * grid.voxels, link.name)
        if link.identity:
            return file.warp_step(grid, self.backend.xp.zeros((3, *grid.shape[::-1]), np.float32), convention)
        if file.header.is_complex:
            raise VoxwarpError(f"{link.name}: holds complex values, not displacements")
        return file.warp_step(
            grid,
            np.array(link.direction, np.float32).reshape(3, 1, 1, 1) * to_host(file.values(1)),
            convention,
        )

    def _read(self, link: Link, image: Series | None = None) -> list[Step]:
        file = self._file(link, image)
        if link.identity or link.direction:
            return self._along_one_direction(link, file)
        if file.header:
            file.require_field("any tool")
        identity = identify(file, link.format, self.assumed)
        if identity.guessed:
            kind, choices = (
                ("field", "afni, fsl, ras-positions and others") if file.header else ("matrix", "afni or fsl")
            )
            if self.on_guess is None:
                raise question(link.name, f"could be a {kind} of AFNI's or of another tool's", choices)
            self.on_guess(
                f"{link.name}: has no tool's mark, so it is assumed to be AFNI's; "
                f"`format` says what it is ({choices})"
            )
        elif (
            file.header
            and self.assumed in MEANINGS
            and identity.reason != "your word"
            and FORMATS[self.assumed] is not identity.format
        ):
            warn(
                f"{link.name}: is read as {identity}, whatever `format` says; "
                f"to overrule that write {self.assumed.upper()}({link.name})"
            )
        steps = identity.format.read(file)
        for reason in file.doubts:
            warn(f"{link.name}: does not look like a warp: {reason}")
            self.doubts.extend([link.name] * (identity.reason != "your word"))
        return [replace(_scaled(step, link.factors), identified=str(identity)) for step in steps]

    def steps(self, link: Link) -> list[Step]:
        steps = self._read(link)
        if link.roots and len(steps) > 1:
            raise VoxwarpError(
                f"{link.name}: holds several transforms; join them with voxwarp cat before SQRT()"
            )
        for _ in range(link.roots):
            steps = [steps[0].sqrt()]
        return [step.inverse() for step in reversed(steps)] if link.inverted else steps

    def warp(self, series: Series) -> Warp:
        """A dataset that is one plain field."""
        step, *more = self._read(Link(series.header.name), series)
        if more or type(step) is not WarpStep:
            raise VoxwarpError(f"{series.header.name}: is not a plain field; make it one with voxwarp cat")
        return step.warp

    def chain(self, items: Iterable[ChainItem]) -> Chain:
        parts = parse_items(items)
        # Only a lone transform is known to run between the command's own two images.
        reader = self if len(parts) == 1 else replace(self, images=None)
        if reader.images and isinstance(parts[0], Link) and parts[0].inverted:
            reader = replace(self, images=reader.images[::-1])
        loaded = {
            link: reader.steps(link)
            for link in dict.fromkeys(part for part in parts if isinstance(part, Link))
        }
        steps: list[Step] = []
        for part in parts:
            if isinstance(part, MatrixStep | WarpStep):
                steps.append(
                    replace(part, warp=part.warp.on(self.backend)) if isinstance(part, WarpStep) else part
                )
            else:
                steps += (
                    loaded[part] if isinstance(part, Link) else reader._read(Link(part.header.name), part)
                )
        return Chain(tuple(steps), self.backend)


def _scaled(step: Step, factors: tuple[float, ...] | None) -> Step:
    """For FAC:, which scales each DICOM component."""
    if not factors or not isinstance(step, WarpStep):
        return step
    step.warp.require_no_gaps("multiple")
    field = to_host(step.warp.field) * np.array(factors, np.float32).reshape(3, 1, 1, 1)
    return replace(step, warp=replace(step.warp, field=step.warp.backend.to_device(field)))
