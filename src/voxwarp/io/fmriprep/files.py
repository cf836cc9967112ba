"""Finding the derivatives of one run, as the call of fMRIPrep that last worked on it left them."""

import os
import re
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from voxwarp.errors import VoxwarpError
from voxwarp.io import bids
from voxwarp.io.fmriprep.finding import files_in, only
from voxwarp.io.fmriprep.logs import as_list, log_of
from voxwarp.io.fmriprep.spaces import ANATOMY, NATIVE, Space
from voxwarp.io.inputs import Inputs
from voxwarp.messages import note

ANATOMIES = ("T1w", "anat", "T2w")  # what a coregistration may lead to
COMPANION_MARK = {"Description": "Resampled by voxwarp, to go with its series"}  # in a sidecar
PEPOLAR_SOURCES = {"epi", "bold", "sbref"}


class Fieldmap(NamedTuple):
    """The files of a run's fieldmap."""

    identifier: str
    levels: list[Path]  # of spline coefficients
    reference: Path
    matrix: Path  # from the fieldmap's points to those of the run's reference


def is_companion(path: Path) -> bool:
    """Return whether a mask or a reference is one that voxwarp wrote, perhaps among fMRIPrep's own files."""
    return COMPANION_MARK.items() <= bids.read_sidecar(bids.sidecar_of(path)).items()


def _identity(path: Path) -> dict[str, str]:
    """Return the entities that a run shares with its derivatives."""
    others = ("echo", "part", "from", "to", "mode", "desc", "space", "res")
    return {key: value for key, value in bids.entities_of(path).items() if key not in others}


def runs_of(raw: Path, derivatives: Path, subject: str) -> list[tuple[Path, list[Path]]]:
    """Return a file that names each run of a subject, with its raw files: one, several echoes, or none."""
    runs: dict[str, tuple[Path, list[Path]]] = {}
    for root, pattern in ((raw, "*_bold.nii*"), (derivatives, "*_desc-hmc_xfm.txt")):
        for path in files_in([root / subject, *(root / subject).glob("ses-*")], f"func/{pattern}"):
            _, raw_files = runs.setdefault(repr(sorted(_identity(path).items())), (path, []))
            if root is raw and bids.entities_of(path).get("part", "mag") == "mag":
                raw_files.append(path)
    return list(runs.values())


def echoes_of(raw: Path, raw_files: list[Path]) -> list[Path]:
    """Return a run's one raw series, or that of each echo."""
    by_echo: dict[str | None, list[Path]] = {}
    for path in raw_files:
        by_echo.setdefault(bids.entities_of(path).get("echo"), []).append(path)
    return [only(paths, f"its raw series in {raw}") for paths in by_echo.values() or [[]]]


def _plain(identifier: object) -> str:
    """Return a fieldmap's identifier as SDCFlows writes it in a name."""
    return re.sub("[^a-zA-Z0-9]", "", str(identifier))


def _linked_folders(derivatives: Path) -> list[str]:
    links = bids.read_sidecar(derivatives / bids.DESCRIPTION).get("DatasetLinks")
    names = links.items() if isinstance(links, dict) else ()
    return [str(link).removeprefix("file://") for name, link in names if name not in ("raw", "templateflow")]


def _coefficient_levels(by_desc: dict[str, list[Path]], identifier: str) -> list[str]:
    """Return the descs of a fieldmap's levels: coeff, or coeff0 and on. Two versions may have left both."""
    descs = sorted(desc for desc in by_desc if desc.startswith("coeff")) or ["coeff"]
    if descs[0] != "coeff" or len(descs) == 1:
        return descs
    for path in by_desc.get("preproc", [])[:1]:
        if names := bids.read_sidecar(bids.sidecar_of(path)).get("AssociatedCoefficients"):
            named = {bids.entities_of(Path(name)).get("desc") for name in map(str, as_list(names))}
            if listed := [desc for desc in descs if desc in named]:
                return listed
    raise VoxwarpError(
        f"fieldmap {identifier} could be {by_desc['coeff'][0].name} or its desc-{descs[1]} and on"
    )


class RunFiles:
    """Finds the derivatives of one raw series."""

    def __init__(self, raw: Path, derivatives: Path, bold: Path, precomputed: Sequence[Path] = ()) -> None:
        """`precomputed` are the folders that fMRIPrep had as --derivatives, if the user names them."""
        self._raw, self.derivatives, self.bold = raw, derivatives, bold
        self.within = bold.parent.relative_to(raw)  # sub-X/func, or sub-X/ses-Y/func
        self.metadata = bids.metadata_of(bold)
        self.log = log_of(bold, derivatives / self.within.parts[0])
        self.version = self.log.version(derivatives)
        # fMRIPrep makes only what it was not given, so a file of its own beside one of those is older.
        given = list(precomputed) or [derivatives / name for name in self.log.precomputed]
        linked = [derivatives / name for name in _linked_folders(derivatives)]
        self._roots = list(dict.fromkeys(map(Path, map(os.path.abspath, [*given, derivatives, *linked]))))
        self._moved = [root for root in given if not root.is_dir()]

    def _own_in(self, root: Path, pattern: str, **wanted: str | None) -> list[Path]:
        found = files_in([root / self.within], pattern, **wanted)
        return [path for path in found if _identity(path) == _identity(self.bold)]

    def _own(self, pattern: str) -> list[Path]:
        """Return the run's own derivatives that match a pattern, from the first folder that has any."""
        for root in self._roots:
            if own := self._own_in(root, pattern, space=None):
                return own
        return []

    def _only_own(self, paths: list[Path], what: str) -> Path:
        """Return the run's one file that is `what`. A refusal lists the others, whose names may be new."""
        if not paths and (others := self._own("*xfm*")):
            names = ", ".join(path.name for path in others if path.suffix != ".json")
            raise VoxwarpError(f"{what} is missing; the run has {names}")
        return only(paths, what)

    def _anatomy_folders(self, root: Path, pattern: str, **wanted: str | None) -> list[Path]:
        """Return the folders that may hold the anatomy to which the run was registered."""
        subject, own = root / self.within.parts[0], root / self.within.parent / "anat"
        folders = [subject / "anat", *sorted(subject.glob("ses-*/anat"))]
        # The image shows where an anatomy is. A transform beside none is used only if there is no image.
        holding = [folder for folder in folders if files_in([folder], "*_desc-preproc_T1w.nii*", space=None)]
        holding = holding or [folder for folder in folders if files_in([folder], pattern, **wanted)]
        session = self.log.anatomy_session(bids.entities_of(self.bold).get("ses"))
        logged = subject / (f"ses-{session}" if session else "") / "anat"
        if session is not None and logged in holding:
            return [logged]
        if own in holding and folders[0] not in holding:
            if len(holding) > 1 and self.log.workflow.get("subject_anatomical_reference"):
                note(f"{own} is used, though {self.log.path} has one anatomy for all sessions", doubtful=True)
            return [own]
        # Those of other sessions count only if neither the subject nor the run's session has one.
        return [folder for folder in holding if folder in (own, folders[0])] or holding

    def _of_anatomy(self, what: str, pattern: str, **wanted: str | None) -> Path:
        for root in self._roots:
            folders = self._anatomy_folders(root, pattern, **wanted)
            found = files_in(folders, pattern, **wanted)
            if found and len(folders) > 1:
                names = " or ".join(map(str, folders))
                raise VoxwarpError(
                    f"its anatomy could be that in {names}, and no log says which; move the old one away"
                )
            if found:
                if self._moved and root == self.derivatives:
                    note(
                        f"fMRIPrep was given {self._moved[0]}, which is gone; see `precomputed`",
                        doubtful=True,
                    )
                return only(found, what)
        if self._moved:
            raise VoxwarpError(f"{what} is missing, and so is {self._moved[0]}; see `precomputed`")
        return only([], what)

    def anatomy(self, ending: str, desc: str) -> Path:
        what = f"the anatomy's desc-{desc}_{ending}"
        return self._of_anatomy(what, f"*_{ending}.nii*", desc=desc, space=None, res=None, label=None)

    def reference(self) -> Path:
        return only(self._own("*_desc-coreg_boldref.nii*"), "its desc-coreg_boldref")

    def motion_reference(self) -> Path:
        """Return the image that the volumes were aligned to, or else the reference that was made from it."""
        return only(self._own("*_desc-hmc_boldref.nii*") or [self.reference()], "its desc-hmc_boldref")

    def own_mask(self) -> Path | None:
        """Return the brain mask on the run's reference, which not every version writes."""
        found = [path for path in self._own("*_desc-brain_mask.nii*") if not is_companion(path)]
        return only(found, "its desc-brain_mask") if found else None

    def motion(self) -> Path:
        return self._only_own(self._own("*_from-orig_to-boldref_*xfm.txt"), "its motion (desc-hmc_xfm.txt)")

    @cached_property
    def _from_reference(self) -> list[Path]:
        """The run's matrices to its anatomy and to its fieldmap."""
        found: dict[str, Path] = {}
        for root in self._roots:
            for path in self._own_in(root, "*_from-boldref_*xfm.txt"):
                found.setdefault(path.name, path)
        return list(found.values())

    def coregistration(self) -> Path:
        found = [path for path in self._from_reference if bids.entities_of(path).get("to") in ANATOMIES]
        return self._only_own(found, "its coregistration (desc-coreg_xfm.txt)")

    def chain_from(self, space: Space) -> list[Path]:
        """Return the transforms that lead from points in a space to the run's reference."""
        if space.name == NATIVE:
            return []
        if space.name == ANATOMY:
            return [self.coregistration()]
        coregistration, target = self.coregistration(), "+".join(filter(None, (space.name, space.cohort)))
        what = f"the transform from T1w to {target}"
        return [self._of_anatomy(what, "*_xfm.h5", to=target, **{"from": "T1w"}), coregistration]

    def _fieldmap_files(self, identifier: str) -> list[Path]:
        """Return a fieldmap's images, from the run's session, the subject's folder, or else any session."""
        for root in self._roots:
            subject = root / self.within.parts[0]
            for folders in ([root / self.within.parent], [subject], subject.glob("ses-*")):
                if found := files_in(folders, "fmap/*_fieldmap.nii*", fmapid=identifier):
                    return found
        return []

    def fieldmap(self) -> Fieldmap | None:
        matrices = [
            path for path in self._from_reference if bids.entities_of(path).get("to") not in ANATOMIES
        ]
        if not matrices:
            return None
        if self.log.uses_no_fieldmap:
            note(
                f"{matrices[0].name} is left from an earlier call, and is not used: "
                f"{self.log.path} ignores fieldmaps"
            )
            return None
        # Only from 25.2 does the name have desc-fmap, so one of the other form is another version's.
        is_new = self.version >= (25, 2)
        current = [path for path in matrices if ("desc" in bids.entities_of(path)) == is_new]
        matrix = only(current or matrices, "the transform to its fieldmap")
        identifier = _plain(bids.entities_of(matrix)["to"])
        by_desc: dict[str, list[Path]] = {}
        for path in self._fieldmap_files(identifier):
            by_desc.setdefault(bids.entities_of(path).get("desc", ""), []).append(path)
        descs = _coefficient_levels(by_desc, identifier)
        levels = [
            self._only_own(by_desc.get(desc, []), f"desc-{desc} of fieldmap {identifier}") for desc in descs
        ]
        references = by_desc.get("epi", []) + by_desc.get("magnitude", [])
        return Fieldmap(
            identifier, levels, only(references, f"the reference of fieldmap {identifier}"), matrix
        )

    def is_pepolar(self, fieldmap: Fieldmap) -> bool:
        """Return whether a fieldmap was estimated from opposed EPIs.

        The raw files that name it decide, or else its reference.
        """
        subject, suffixes = self._raw / self.within.parts[0], set()
        for path in files_in([subject, *subject.glob("ses-*")], "*/*.nii*"):
            if path.parent.name not in ("fmap", "func", "anat"):
                continue
            names = as_list(bids.metadata_of(path).get("B0FieldIdentifier", []))
            if fieldmap.identifier in map(_plain, names):
                suffixes.add(bids.suffix_of(path))
        if suffixes:
            return suffixes <= PEPOLAR_SOURCES
        note(
            "a fieldmap that no B0FieldIdentifier names is taken for PEPOLAR if its reference is desc-epi; "
            "see `jacobian`"
        )
        return bids.entities_of(fieldmap.reference)["desc"] == "epi"

    def phase_encoding_lines(self) -> int:
        """Return the run's count of voxels along its phase encoding."""
        direction = str(self.metadata.get("PhaseEncodingDirection"))[:1]
        if direction not in ("i", "j", "k"):
            raise VoxwarpError("it has a fieldmap, but no PhaseEncodingDirection")
        return Inputs().header(self.bold).grid.shape["ijk".index(direction)]

    def dummy_scans(self) -> int:
        """Return how many volumes fMRIPrep was told, or found, not to be in a steady state."""
        if self.log.workflow.get("dummy_scans") is not None:
            return int(self.log.workflow["dummy_scans"])
        tables = [path for path in self._own("*_desc-confounds_timeseries.tsv") if path.is_file()]
        if tables:
            with tables[0].open(errors="replace") as table:
                return table.readline().count("non_steady_state_outlier")
        note(
            "minimal derivatives do not say how many dummy scans fMRIPrep found, so none is assumed; "
            "see `dummy_scans`"
        )
        return 0
