"""Reading transforms of any tool into chains."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from voxwarp.backends.protocol import Backend
from voxwarp.errors import VoxwarpError
from voxwarp.grid import Grid
from voxwarp.io import fsl, itk
from voxwarp.io.dataset import Dataset, dataset_exists, first_wild_value, open_dataset, wild_displacement
from voxwarp.io.matrices import read_matrices
from voxwarp.io.names import candidates, is_file
from voxwarp.io.nifti import FNIRT_INTENT
from voxwarp.io.text import text_file_of
from voxwarp.limits import MAX_STEPS, require_memory
from voxwarp.volume import Array, Header, Series, to_host, whole
from voxwarp.warps.chain import Chain, MatrixStep, Step, WarpStep
from voxwarp.warps.grammar import FORMATS, Link, parse_chain
from voxwarp.warps.warp import AFNI_CONVENTION, LABELS, VECTOR_INTENT, Convention, Warp

CONVENTIONS = {
    "afni": AFNI_CONVENTION,
    "itk": Convention(True, "linear", True),
    "fsl": Convention(True, "linear"),
}
RAS_VECTOR_INTENT = 1006  # ITK reads these as RAS, and AFNI as DICOM


def transform_exists(name: str) -> bool:
    return dataset_exists(name) or is_file(Path(text_file_of(name)))


def names_dataset(name: str) -> bool:
    return bool(candidates(name) or candidates(name.rpartition("[")[0]))


def _ambiguous(name: str, choices: str) -> VoxwarpError:
    return VoxwarpError(
        f"{name}: could be {choices}; say which with --from, or as in FSL({name}) or AFNI({name})"
    )


@dataclass(frozen=True)
class TransformReader:
    backend: Backend
    assumed: str | None = None  # the format of files whose header leaves it open
    coordinates: str | None = None  # "true" or "snapped", in place of each tool's own
    fsl_images: tuple[Grid, Grid] | None = None  # source and reference, for a chain of one FSL step
    strict: bool = False  # do not take an unmarked 4D field or 4x4 matrix to be AFNI's
    current: Callable[[Path], Path] = Path

    def __post_init__(self) -> None:
        if self.assumed not in (None, *FORMATS):
            raise VoxwarpError(f"unknown format '{self.assumed}': choose from {', '.join(FORMATS)}")
        if self.coordinates not in (None, "true", "snapped"):
            raise VoxwarpError(f"unknown coordinates '{self.coordinates}': choose true or snapped")

    def convention(self, format: str) -> Convention:
        own = CONVENTIONS[format]
        return replace(own, true_coordinates=self.coordinates == "true") if self.coordinates else own

    def open(self, name: str, header_only: bool = False) -> Dataset:
        return open_dataset(name, self.backend.threads, self.current, header_only)

    def warp_format(self, header: Header, stated: str | None = None) -> str:
        if header.count < 3 or header.dtype != "float32":
            raise VoxwarpError(f"{header.name}: is not a warp, which has three volumes of real displacements")
        if header.intent in fsl.COEFFICIENT_INTENTS:
            raise VoxwarpError(
                f"{header.name}: holds FSL coefficients; make a field with fnirtfileutils --withaff"
            )
        marked = {VECTOR_INTENT: "itk", FNIRT_INTENT: "fsl"}.get(header.intent)
        if known := stated or marked or ("afni" if header.labels[:3] == LABELS else self.assumed):
            return known
        if header.intent == RAS_VECTOR_INTENT:
            raise _ambiguous(header.name, "AFNI's or ITK's, which differ in the sign of x and y")
        if fsl.may_have_written(header) or (self.strict and header.tr is not None):
            raise _ambiguous(header.name, "a warp of AFNI's or of FSL's")
        return "afni"

    def _displacements(self, series: Series, count: int) -> Array:
        if isinstance(series, Dataset):
            return whole(series.first(count, displacements=True))
        field = self.backend.to_device(whole(series)[:count])
        if (wild := first_wild_value(field, self.backend.xp)) is not None:
            raise wild_displacement(series.header, wild)
        return field

    def _images(self, link: Link) -> tuple[Grid, Grid]:
        if link.images:
            source, reference = (self.open(name, header_only=True).header.grid for name in link.images)
            return source, reference
        if not self.fsl_images:
            raise VoxwarpError(
                f"{link.name}: is FSL's, so it needs its images: FSL({link.name},source,reference)"
            )
        return self.fsl_images

    def _warp(self, header: Header, field: Array, format: str) -> Warp:
        convention = self.convention(format)
        field = self.backend.to_device(field)
        return Warp(
            convention.view(header.grid), field, self.backend, header.name, convention, header.history
        )

    def warp(self, series: Series, link: Link | None = None) -> Warp:
        header, link = series.header, link or Link(series.header.name)
        require_memory(3 * header.grid.voxels, header.name)
        if link.identity:
            return self._warp(
                header,
                self.backend.xp.zeros((3, *header.grid.shape[::-1]), np.float32),
                link.format or "afni",
            )
        if link.direction:
            if header.dtype != "float32":
                raise VoxwarpError(f"{header.name}: holds complex values, not displacements")
            along = np.array(link.direction, np.float32).reshape(3, 1, 1, 1)
            return self._warp(header, along * self._displacements(series, 1), link.format or "afni")
        format = self.warp_format(header, link.format)
        field = self._displacements(series, 3)
        if format == "fsl":
            source, _ = self._images(link)
            seen = replace(header, grid=self.convention(format).view(header.grid))
            field = fsl.from_fnirt(
                to_host(field), seen, self.convention(format).view(source), header.intent == FNIRT_INTENT
            )
        factors = np.array(link.factors or (1, 1, 1), np.float32)
        if format == "itk" and header.intent == RAS_VECTOR_INTENT:
            factors[:2] *= -1
        if (factors != 1).any():
            field = self.backend.to_device(field) * self.backend.to_device(factors.reshape(3, 1, 1, 1))
        return self._warp(header, field, format)

    def file_format(self, link: Link) -> str:
        """The tool that wrote a file which is not a dataset."""
        path = text_file_of(link.name)
        if not is_file(Path(path)):
            raise VoxwarpError(f"{link.name[:500]}: no such file")
        if itk.is_binary(path) or itk.is_text(path):
            return "itk"
        if link.format or ".1d" in Path(path).name.lower():
            return link.format or "afni"
        if self.assumed or path.lower().endswith(".mat"):
            return self.assumed or "fsl"
        if self.strict or not path.lower().endswith(".txt"):
            raise _ambiguous(link.name, "a matrix of AFNI's or of FSL's")
        return "afni"

    def _file_steps(self, link: Link) -> list[Step]:
        if names_dataset(link.name) or link.identity or link.direction or link.factors:
            return [WarpStep(self.warp(self.open(link.name, header_only=link.identity), link))]
        format = self.file_format(link)
        convention = self.convention(format)
        if format == "itk":
            return [
                MatrixStep(link.name, part, convention)
                if isinstance(part, np.ndarray)
                else WarpStep(self.warp(part, replace(link, format=format)))
                for part in itk.read_transforms(link.name)
            ]
        matrices = read_matrices(link.name)
        if format == "fsl":
            source, reference = map(convention.view, self._images(link))
            matrices = fsl.from_flirt(matrices, source, reference)
        return [MatrixStep(link.name, matrices, convention)]

    def steps(self, link: Link) -> list[Step]:
        steps = self._file_steps(link)
        if link.roots and len(steps) > 1:
            raise VoxwarpError(
                f"{link.name}: holds several transforms; join them with voxwarp cat before SQRT()"
            )
        for _ in range(link.roots):
            steps = [steps[0].sqrt()]
        return [step.inverse() for step in reversed(steps)] if link.inverted else steps

    def chain(self, items: Iterable[str | os.PathLike[str] | Step]) -> Chain:
        """Text follows AFNI's grammar; a path object is one file, whatever its name."""
        parts: list[Link | Step] = []
        for item in items:
            if isinstance(item, str):
                parts += parse_chain(item, transform_exists)
            else:
                parts.append(Link(os.fspath(item)) if isinstance(item, os.PathLike) else item)
        if not 1 <= len(parts) <= MAX_STEPS:
            raise VoxwarpError(f"a chain must have 1 to {MAX_STEPS} steps, not {len(parts)}")
        links = [part for part in parts if isinstance(part, Link)]
        # Only a lone transform is known to run between the command's own two images.
        reader = self if len(parts) == 1 else replace(self, fsl_images=None)
        if reader.fsl_images and links and links[0].inverted:
            reader = replace(self, fsl_images=reader.fsl_images[::-1])
        loaded = {link: reader.steps(link) for link in dict.fromkeys(links)}
        steps = (step for part in parts for step in (loaded[part] if isinstance(part, Link) else [part]))
        return Chain(tuple(steps), self.backend)
