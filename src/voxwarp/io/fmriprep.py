"""All that voxwarp knows of the files of fMRIPrep's derivatives, from 23.2 on."""

import os
import re
import tomllib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from voxwarp.errors import VoxwarpError
from voxwarp.io import bids
from voxwarp.io.inputs import Inputs
from voxwarp.messages import note

OLDEST = (23, 2)
ANATOMY = ("T1w", "anat", "T2w")  # what a coregistration may lead to
PEPOLAR_SOURCES = {"epi", "bold", "sbref"}


class Space(NamedTuple):
    """An output space. fMRIPrep spells one NAME, then perhaps :cohort-N and :res-N."""

    name: str
    cohort: str | None = None
    res: str | None = None

    @staticmethod
    def of(text: str) -> "Space":
        name, *modifiers = text.split(":")
        given = {key: value for key, _, value in (modifier.partition("-") for modifier in modifiers)}
        if not all(word.isalnum() for word in (name, *given.values())) or given.keys() - {"cohort", "res"}:
            raise VoxwarpError(f"`space` {text}: write T1w, or a template such as MNI152NLin2009cAsym:res-2")
        res = None if given.get("res") == "native" else given.get("res")
        if name in ("T1w", "anat") and (res or "cohort" in given):
            raise VoxwarpError(f"`space` {text}: the anatomy has no resolutions; give a grid with `template`")
        return Space("T1w" if name == "anat" else name, given.get("cohort"), res)

    @property
    def entities(self) -> str:
        """Its part of a file's name, such as space-MNI152NLin2009cAsym_res-2."""
        pairs = zip(("space", "cohort", "res"), self, strict=True)
        return "_".join(f"{key}-{value}" for key, value in pairs if value)


class Fieldmap(NamedTuple):
    """The files of a run's fieldmap."""

    identifier: str
    levels: list[Path]  # of spline coefficients
    reference: Path
    matrix: Path  # from the fieldmap's points to those of the run's reference


def _files(folders: Iterable[Path], pattern: str, **wanted: str | None) -> list[Path]:
    """Return the files that match a pattern and have these entities. None means that one must be absent."""

    def has_entities(path: Path) -> bool:
        return all(bids.entities_of(path).get(key) == value for key, value in wanted.items())

    return sorted(filter(has_entities, {path for folder in folders for path in folder.glob(pattern)}))


def _only(paths: Sequence[Path], what: str) -> Path:
    """Return the one file that is `what`, and refuse none or several."""
    if not paths:
        raise VoxwarpError(f"{what} is missing")
    if len(paths) > 1:
        raise VoxwarpError(f"{what} could be any of {', '.join(path.name for path in paths)}")
    bids.require_fetched(paths[0])
    return paths[0]


def _identity(path: Path) -> dict[str, str]:
    """Return the entities that a run shares with its derivatives."""
    others = ("echo", "part", "from", "to", "mode", "desc", "space", "res")
    return {key: value for key, value in bids.entities_of(path).items() if key not in others}


def templateflow_file(space: Space, ending: str) -> Path:
    """Return a template's T1w image or brain mask from the local TemplateFlow folder."""
    home = Path(os.environ.get("TEMPLATEFLOW_HOME") or os.path.expanduser("~/.cache/templateflow")).absolute()
    folder = home / f"tpl-{space.name}" / (f"cohort-{space.cohort}" if space.cohort else "")
    res = str(int(space.res)) if space.res and space.res.isdecimal() else space.res or "1"
    desc = "brain" if ending == "mask" else None
    found = _files([folder], f"tpl-*_{ending}.nii*", res=res, desc=desc, label=None, atlas=None, hemi=None)
    # An empty file only holds a place.
    fetched = [path for path in found if not path.exists() or path.stat().st_size]
    return _only(
        fetched, f"the {ending} of res-{res} in {folder} (voxwarp downloads nothing; see `template`)"
    )


def fmriprep_version(derivatives: Path) -> tuple[int, int]:
    """Return the major and minor version of the fMRIPrep that wrote a folder. Refuse one that is too old."""
    described = bids.read_sidecar(derivatives / bids.DESCRIPTION)
    maker = described["GeneratedBy"][0] if described.get("GeneratedBy") else {}
    if not (match := re.match(r"v?(\d+)\.(\d+)", str(maker.get("Version")))):
        raise VoxwarpError(f"{derivatives / bids.DESCRIPTION}: does not give fMRIPrep's version")
    version = int(match[1]), int(match[2])
    if version < OLDEST:
        raise VoxwarpError(f"{derivatives}: is from fMRIPrep {match[0]}, and 23.2 or newer is needed")
    return version


def runs_of(raw: Path, derivatives: Path, subject: str) -> list[tuple[Path, list[Path]]]:
    """Return a file that names each run of a subject, with its raw files: one, several echoes, or none."""
    runs: dict[str, tuple[Path, list[Path]]] = {}
    for root, pattern in ((raw, "*_bold.nii*"), (derivatives, "*_desc-hmc_xfm.txt")):
        for path in _files([root / subject, *(root / subject).glob("ses-*")], f"func/{pattern}"):
            _, raw_files = runs.setdefault(repr(sorted(_identity(path).items())), (path, []))
            if root is raw and bids.entities_of(path).get("part", "mag") == "mag":
                raw_files.append(path)
    return list(runs.values())


class RunFiles:
    """Finds the derivatives of one run."""

    def __init__(self, raw: Path, derivatives: Path, raw_files: list[Path]) -> None:
        if len({bids.entities_of(path).get("echo") for path in raw_files}) > 1:
            raise VoxwarpError("it is multi-echo, and voxwarp does not combine echoes")
        self._raw, self._derivatives = raw, derivatives
        self.bold = _only(raw_files, f"its raw series in {raw}")
        self.within = self.bold.parent.relative_to(raw)  # sub-X/func, or sub-X/ses-Y/func
        self._subject = derivatives / self.within.parts[0]
        self.metadata = bids.metadata_of(self.bold)
        self.logged = self._read_log()

    def _read_log(self) -> dict[str, Any]:
        """Return the workflow's options in the subject's newest log."""
        logs = sorted(self._subject.glob("log/*/fmriprep.toml"))  # their folders are named by the time
        if not logs:
            note("where there is no log/*/fmriprep.toml, fMRIPrep is taken to have run with its defaults")
            return {}
        bids.require_fetched(logs[-1])
        try:
            return dict(tomllib.loads(logs[-1].read_text(errors="replace")).get("workflow", {}))
        except (OSError, ValueError) as error:
            raise VoxwarpError(f"{logs[-1]}: cannot be read ({error})") from None

    def is_listed(self, word: str, option: str) -> bool:
        """Return whether fMRIPrep's --ignore or --force had that word."""
        return word in (self.logged.get(option) or ())

    def _own(self, pattern: str) -> list[Path]:
        """Return the run's own derivatives that match a pattern."""
        found = _files([self._derivatives / self.within], pattern)
        return [path for path in found if _identity(path) == _identity(self.bold)]

    def _nearest(self, kind: str, pattern: str, **wanted: str | None) -> list[Path]:
        """Return the files that match in a `kind` of folder.

        It looks in the run's session, then in the subject's folder, then in any session.
        """
        for folders in (
            [self._derivatives / self.within.parent],
            [self._subject],
            self._subject.glob("ses-*"),
        ):
            if found := _files(folders, f"{kind}/{pattern}", **wanted):
                return found
        return []

    def anatomy(self, ending: str, desc: str) -> Path:
        found = self._nearest("anat", f"*_{ending}.nii*", desc=desc, space=None, res=None, label=None)
        return _only(found, f"the anatomy's desc-{desc}_{ending}")

    def reference(self) -> Path:
        return _only(self._own("*_desc-coreg_boldref.nii*"), "its desc-coreg_boldref")

    def motion(self) -> Path:
        return _only(self._own("*_from-orig_to-boldref_*xfm.txt"), "its motion (desc-hmc_xfm.txt)")

    def _from_reference(self, to_anatomy: bool) -> list[Path]:
        """Return the run's matrices to its anatomy, or else those to anything else."""
        matrices = self._own("*_from-boldref_*xfm.txt")
        return [path for path in matrices if (bids.entities_of(path).get("to") in ANATOMY) == to_anatomy]

    def chain_from(self, space: Space) -> list[Path]:
        """Return the transforms that lead from points in a space to the run's reference."""
        coregistration = _only(self._from_reference(True), "its coregistration (desc-coreg_xfm.txt)")
        if space.name == "T1w":
            return [coregistration]
        target = "+".join(filter(None, (space.name, space.cohort)))
        found = self._nearest("anat", "*_xfm.h5", to=target, **{"from": "T1w"})
        return [_only(found, f"the transform from T1w to {target}"), coregistration]

    def fieldmap(self) -> Fieldmap | None:
        if not (matrices := self._from_reference(False)):
            return None
        matrix = _only(matrices, "the transform to its fieldmap")
        identifier = bids.entities_of(matrix)["to"]
        by_desc: dict[str, list[Path]] = {}
        for path in self._nearest("fmap", "*_fieldmap.nii*", fmapid=identifier):
            by_desc.setdefault(bids.entities_of(path).get("desc", ""), []).append(path)
        descs = sorted(desc for desc in by_desc if desc.startswith("coeff")) or ["coeff"]
        levels = [_only(by_desc.get(desc, []), f"desc-{desc} of fieldmap {identifier}") for desc in descs]
        references = by_desc.get("epi", []) + by_desc.get("magnitude", [])
        return Fieldmap(
            identifier, levels, _only(references, f"the reference of fieldmap {identifier}"), matrix
        )

    def is_pepolar(self, fieldmap: Fieldmap) -> bool:
        """Return whether a fieldmap was estimated from opposed EPIs.

        The raw files that name it decide, or else its reference.
        """
        subject, suffixes = self._raw / self.within.parts[0], set()
        for path in _files([subject, *subject.glob("ses-*")], "*/*.nii*"):
            if path.parent.name not in ("fmap", "func", "anat"):
                continue
            names = bids.metadata_of(path).get("B0FieldIdentifier", [])
            names = names if isinstance(names, list) else [names]
            if fieldmap.identifier in (re.sub("[^a-zA-Z0-9]", "", str(name)) for name in names):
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
        if self.logged.get("dummy_scans") is not None:
            return int(self.logged["dummy_scans"])
        tables = [path for path in self._own("*_desc-confounds_timeseries.tsv") if path.is_file()]
        if tables:
            with tables[0].open(errors="replace") as table:
                return table.readline().count("non_steady_state_outlier")
        note(
            "minimal derivatives do not say how many dummy scans fMRIPrep found, so none is assumed; "
            "see `dummy_scans`"
        )
        return 0
