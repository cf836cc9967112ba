"""All that voxwarp knows of fMRIPrep's derivatives, from 23.2 on.

It reads them only to plan `apply` commands.
"""

import os
import re
import tomllib
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen_kw_only
from voxwarp.io import bids
from voxwarp.io.atomic.outputs import Outputs
from voxwarp.io.images.opening import open_dataset

OLDEST = (23, 2)
ANATOMY = ("T1w", "anat", "T2w")  # what a coregistration may lead to
PEPOLAR_SOURCES = {"epi", "bold", "sbref"}


class Space(NamedTuple):
    """As fMRIPrep spells it: NAME, then perhaps :cohort-N and :res-N."""

    name: str
    cohort: str | None = None
    res: str | None = None

    @staticmethod
    def of(text: str) -> "Space":
        name, *modifiers = text.split(":")
        given = {key: value for key, _, value in (modifier.partition("-") for modifier in modifiers)}
        if not all(word.isalnum() for word in (name, *given.values())) or given.keys() - {"cohort", "res"}:
            raise VoxwarpError(f"--space {text}: write T1w, or a template such as MNI152NLin2009cAsym:res-2")
        res = None if given.get("res") == "native" else given.get("res")
        if name in ("T1w", "anat") and (res or "cohort" in given):
            raise VoxwarpError(f"--space {text}: the anatomy has no resolutions; give a grid with --template")
        return Space("T1w" if name == "anat" else name, given.get("cohort"), res)

    @property
    def entities(self) -> str:
        pairs = zip(("space", "cohort", "res"), self, strict=True)
        return "_".join(f"{key}-{value}" for key, value in pairs if value)


@frozen_kw_only
class Request:
    """None leaves a choice to the log of fMRIPrep's own run, or to its default."""

    raw: Path
    derivatives: Path
    out: Path
    spaces: Sequence[Space]
    template: Path | None = None
    participants: Sequence[str] = ()
    tasks: Sequence[str] = ()
    jacobian: bool | None = None
    slice_timing: bool | None = None
    slice_time_ref: float | None = None
    dummy_scans: int | None = None
    readout_time: str | None = None  # "estimated" or seconds, for a run whose sidecar gives none
    mask: Path | bool = False  # True for the brain mask
    plot: str | None = None  # the end of each picture's name
    overwrite: bool = False


class Planned(NamedTuple):
    run: Path
    words: tuple[str, ...] = ()
    problem: str = ""  # why there are none


def _files(folders: Iterable[Path], pattern: str, **wanted: str | None) -> list[Path]:
    """Those with these entities; None means that it must be absent."""
    found = sorted({path for folder in folders for path in folder.glob(pattern)})
    return [
        path
        for path in found
        if all(bids.entities_of(path).get(key) == value for key, value in wanted.items())
    ]


def _only(paths: Sequence[Path], what: str) -> Path:
    if len(paths) != 1:
        names = ", ".join(path.name for path in paths)
        raise VoxwarpError(f"{what} could be any of {names}" if paths else f"{what} is missing")
    bids.require_fetched(paths[0])
    return paths[0]


def _identity(path: Path) -> dict[str, str]:
    """The entities that a run shares with its derivatives."""
    others = ("echo", "part", "from", "to", "mode", "desc", "space", "res")
    return {key: value for key, value in bids.entities_of(path).items() if key not in others}


def _templateflow(space: Space, ending: str) -> Path:
    home = Path(os.environ.get("TEMPLATEFLOW_HOME") or os.path.expanduser("~/.cache/templateflow")).absolute()
    folder = home / f"tpl-{space.name}" / (f"cohort-{space.cohort}" if space.cohort else "")
    res = str(int(space.res)) if space.res and space.res.isdecimal() else space.res or "1"
    desc = "brain" if ending == "mask" else None
    found = _files([folder], f"tpl-*_{ending}.nii*", res=res, desc=desc, label=None, atlas=None, hemi=None)
    fetched = [
        path for path in found if not path.exists() or path.stat().st_size
    ]  # the others only hold a place
    return _only(
        fetched, f"the {ending} of res-{res} in {folder} (voxwarp downloads nothing; see --template)"
    )


class Study:
    def __init__(self, request: Request, say: Callable[[str], None]) -> None:
        """`say` is told what had to be assumed."""
        self._request, self._say = request, say
        for folder in (request.raw, request.derivatives):
            if not any(path.is_dir() for path in folder.glob("sub-*")):
                raise VoxwarpError(f"{folder}: is not a BIDS folder, since it has no sub-* folders")
        if request.template and len(request.spaces) > 1:
            raise VoxwarpError("--template gives the grid of one space; give one --space with it")
        described = bids.read_sidecar(request.derivatives / bids.DESCRIPTION)
        maker = described["GeneratedBy"][0] if described.get("GeneratedBy") else {}
        if not (version := re.match(r"v?(\d+)\.(\d+)", str(maker.get("Version")))):
            raise VoxwarpError(f"{request.derivatives / bids.DESCRIPTION}: does not give fMRIPrep's version")
        self.version = int(version[1]), int(version[2])
        if self.version < OLDEST:
            raise VoxwarpError(
                f"{request.derivatives}: is from fMRIPrep {version[0]}, and 23.2 or newer is needed"
            )

    def _runs(self) -> Iterator[tuple[Path, list[Path]]]:
        """Each run's name, and its raw files: one, several echoes, or none."""
        request = self._request
        named = [f"sub-{label.removeprefix('sub-')}" for label in request.participants]
        done = sorted(path.name for path in request.derivatives.glob("sub-*") if path.is_dir())
        for subject in (path.name for path in request.raw.glob("sub-*") if path.is_dir() and not named):
            if subject not in done:
                self._say(f"{subject} has no derivatives, and is left out")
        for subject in dict.fromkeys(named or done):
            runs: dict[str, tuple[Path, list[Path]]] = {}
            for root, pattern in ((request.raw, "*_bold.nii*"), (request.derivatives, "*_desc-hmc_xfm.txt")):
                for path in _files([root / subject, *(root / subject).glob("ses-*")], f"func/{pattern}"):
                    if not request.tasks or bids.entities_of(path).get("task") in request.tasks:
                        raws = runs.setdefault(repr(sorted(_identity(path).items())), (path, []))[1]
                        raws += [path] * (
                            root is request.raw and bids.entities_of(path).get("part", "mag") == "mag"
                        )
            yield from runs.values() if runs or not named else [(request.raw / subject, [])]

    def plan(self) -> list[Planned]:
        planned = []
        for name, raws in self._runs():
            for space in self._request.spaces:
                try:
                    planned.append(
                        Planned(name, _Run(self._request, self.version, raws, self._say).command(space))
                    )
                except VoxwarpError as error:
                    planned.append(Planned(name, problem=f"{name.name}, in {space.name}: {error}"))
        if not planned:
            raise VoxwarpError(f"{self._request.raw}: has no such runs")
        return planned


class _Run:
    def __init__(
        self, request: Request, version: tuple[int, int], raws: list[Path], say: Callable[[str], None]
    ) -> None:
        if len({bids.entities_of(path).get("echo") for path in raws}) > 1:
            raise VoxwarpError("it is multi-echo, and voxwarp does not combine echoes")
        self._request, self._version, self._say = request, version, say
        self._bold = _only(raws, f"its raw series in {request.raw}")
        self._within = self._bold.parent.relative_to(request.raw)  # sub-X/func, or sub-X/ses-Y/func
        self._subject, self._metadata = (
            request.derivatives / self._within.parts[0],
            bids.metadata_of(self._bold),
        )
        self._logged = self._read_log()

    def _read_log(self) -> dict[str, Any]:
        for path in sorted(self._subject.glob("log/*/fmriprep.toml"))[
            -1:
        ]:  # their folders are named by the time
            bids.require_fetched(path)
            try:
                return dict(tomllib.loads(path.read_text(errors="replace")).get("workflow", {}))
            except (OSError, ValueError) as error:
                raise VoxwarpError(f"{path}: cannot be read ({error})") from None
        self._say("where there is no log/*/fmriprep.toml, fMRIPrep is taken to have run with its defaults")
        return {}

    def _is_listed(self, word: str, option: str) -> bool:
        return word in (self._logged.get(option) or ())

    def _own(self, pattern: str) -> list[Path]:
        found = _files([self._request.derivatives / self._within], pattern)
        return [path for path in found if _identity(path) == _identity(self._bold)]

    def _nearest(self, kind: str, pattern: str, **wanted: str | None) -> list[Path]:
        """In the `kind` of folder of the run's session, or else the subject's, or else any session's."""
        places = (
            [self._request.derivatives / self._within.parent],
            [self._subject],
            self._subject.glob("ses-*"),
        )
        return next(filter(None, (_files(folders, f"{kind}/{pattern}", **wanted) for folders in places)), [])

    def _anatomy(self, ending: str, desc: str) -> Path:
        found = self._nearest("anat", f"*_{ending}.nii*", desc=desc, space=None, res=None, label=None)
        return _only(found, f"the anatomy's desc-{desc}_{ending}")

    def _grid(self, space: Space) -> list[Any]:
        request, is_anatomy = self._request, space.name == "T1w"

        def brain() -> Path:
            return self._anatomy("mask", "brain") if is_anatomy else _templateflow(space, "mask")

        master = request.template or (
            self._anatomy("T1w", "preproc") if is_anatomy else _templateflow(space, "T1w")
        )
        words: list[Any] = ["--master", master]
        if not (request.template or space.res):
            reference = _only(self._own("*_desc-coreg_boldref.nii*"), "its desc-coreg_boldref")
            words += ["--voxel-size-of", reference, "--crop-to", brain()]
        return (
            [*words, "--mask", brain() if request.mask is True else request.mask] if request.mask else words
        )

    def _is_pepolar(self, identifier: str, reference: Path) -> bool:
        """By the raw files that name this fieldmap or, if none does, by the name of its reference."""
        subject, suffixes = self._request.raw / self._within.parts[0], set()
        for path in _files([subject, *subject.glob("ses-*")], "*/*.nii*"):
            names = (
                bids.metadata_of(path).get("B0FieldIdentifier", [])
                if path.parent.name in ("fmap", "func", "anat")
                else []
            )
            if identifier in (
                re.sub("[^a-zA-Z0-9]", "", str(name))
                for name in (names if isinstance(names, list) else [names])
            ):
                suffixes.add(bids.suffix_of(path))
        if not suffixes:
            self._say(
                "a fieldmap that no B0FieldIdentifier names is taken for PEPOLAR if its reference is "
                "desc-epi; see --jacobian"
            )
        return suffixes <= PEPOLAR_SOURCES if suffixes else bids.entities_of(reference)["desc"] == "epi"

    def _uses_jacobian(self, identifier: str, reference: Path) -> bool:
        if self._request.jacobian is not None:
            return self._request.jacobian
        if self._is_listed("fmap-jacobian", "force") or self._is_listed("fmap-jacobian", "ignore"):
            return self._is_listed("fmap-jacobian", "force")
        return self._version < (25, 0) or self._is_pepolar(identifier, reference)

    def _readout(self) -> list[Any]:
        """`apply` derives the time itself, unless it is only an estimate or a fallback."""
        direction = str(self._metadata.get("PhaseEncodingDirection"))[0]
        if direction not in "ijk":
            raise VoxwarpError("it has a fieldmap, but no PhaseEncodingDirection")
        lines = open_dataset(str(self._bold), Outputs(), header_only=True).header.grid.shape[
            "ijk".index(direction)
        ]
        if bids.readout_time(self._metadata, lines) is not None:
            return []
        fallback = self._request.readout_time or self._logged.get("fallback_total_readout_time")
        seconds = (
            bids.readout_time(self._metadata, lines, estimated=True) if fallback == "estimated" else fallback
        )
        if not seconds:
            raise VoxwarpError("its sidecar gives no readout time; see --fallback-total-readout-time")
        return ["--readout-time", seconds]

    def _fieldmap(self, to_run: list[Path]) -> list[Any]:
        """`to_run` leads from the output to the run's reference."""
        matrices = [
            path
            for path in self._own("*_from-boldref_*xfm.txt")
            if bids.entities_of(path).get("to") not in ANATOMY
        ]
        if not matrices:
            return []
        matrix = _only(matrices, "the transform to its fieldmap")
        identifier = bids.entities_of(matrix)["to"]
        found = self._nearest("fmap", "*_fieldmap.nii*", fmapid=identifier)
        by_desc: dict[str, list[Path]] = {}
        for path in found:
            by_desc.setdefault(bids.entities_of(path).get("desc", ""), []).append(path)
        descs = sorted(desc for desc in by_desc if desc.startswith("coeff")) or ["coeff"]
        levels = [_only(by_desc.get(desc, []), f"desc-{desc} of fieldmap {identifier}") for desc in descs]
        reference = _only(
            by_desc.get("epi", []) + by_desc.get("magnitude", []), f"the reference of fieldmap {identifier}"
        )
        words: list[Any] = [word for level in levels for word in ("--fieldmap", level)]
        words += [word for step in (*to_run, f"INV({matrix})") for word in ("--fieldmap-chain", step)]
        jacobian = "fmriprep" if self._uses_jacobian(identifier, reference) else "none"
        return [*words, "--fieldmap-reference", reference, "--jacobian", jacobian, *self._readout()]

    def _dummy_scans(self) -> int:
        for count in (self._request.dummy_scans, self._logged.get("dummy_scans")):
            if count is not None:
                return int(count)
        for path in (path for path in self._own("*_desc-confounds_timeseries.tsv") if path.is_file()):
            with path.open(errors="replace") as table:
                return table.readline().count("non_steady_state_outlier")
        self._say(
            "minimal derivatives do not say how many dummy scans fMRIPrep found, so none is assumed; see "
            "--dummy-scans"
        )
        return 0

    def _timing(self) -> list[Any]:
        request = self._request
        wanted = (
            not self._is_listed("slicetiming", "ignore")
            if request.slice_timing is None
            else request.slice_timing
        )
        if not (wanted and self._metadata.get("SliceTiming")):
            return []
        share = (
            self._logged.get("slice_time_ref", 0.5)
            if request.slice_time_ref is None
            else request.slice_time_ref
        )
        return ["--slice-timing", "--slice-time-ref", share, "--dummy-scans", self._dummy_scans()]

    def command(self, space: Space) -> tuple[str, ...]:
        request = self._request
        motion = _only(self._own("*_from-orig_to-boldref_*xfm.txt"), "its motion (desc-hmc_xfm.txt)")
        matrices = [
            path
            for path in self._own("*_from-boldref_*xfm.txt")
            if bids.entities_of(path).get("to") in ANATOMY
        ]
        to_run = [_only(matrices, "its coregistration (desc-coreg_xfm.txt)")]
        if space.name != "T1w":
            target = "+".join(filter(None, (space.name, space.cohort)))
            found = self._nearest("anat", "*_xfm.h5", to=target, **{"from": "T1w"})
            to_run.insert(0, _only(found, f"the transform from T1w to {target}"))
        run = re.sub(r"_echo-[^_]*|_bold\.nii.*", "", self._bold.name)
        edge = "constant" if self._version < (25, 1) else "nearest" if self._version == (25, 1) else "zero"
        words: list[Any] = [
            "apply",
            self._bold,
            *(word for step in (*to_run, motion) for word in ("-w", step)),
        ]
        words += ["--interp", "bspline3"] * (space.name != "T1w") + ["--ainterp", "bspline3", "--edge", edge]
        words += [*self._grid(space), *self._fieldmap(to_run), *self._timing(), "--bids"]
        if request.plot:
            words += [
                "--plot",
                request.out / self._within.parts[0] / "figures" / f"{run}_{space.entities}_{request.plot}",
            ]
        output = request.out / self._within / f"{run}_{space.entities}_desc-preproc_bold.nii.gz"
        return tuple(map(str, [*words, *["--overwrite"] * request.overwrite, "-o", output]))
