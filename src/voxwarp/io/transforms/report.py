"""Telling the user what was assumed about a transform, and what in it or about it had no effect."""

from dataclasses import dataclass, field

from voxwarp.errors import VoxwarpError
from voxwarp.io.statements import exact_marks, not_understood, other_meaning, quoted
from voxwarp.io.transforms.formats import FORMATS, Basis, Identity, marked, other_readings, question
from voxwarp.io.transforms.interface import TransformFile, with_coordinates
from voxwarp.io.transforms.matrices import are_plausible
from voxwarp.messages import log, note, warn
from voxwarp.warps.grammar import MEANINGS
from voxwarp.warps.steps import Step


def refuse_other_meanings(file: TransformFile, stated: str | None) -> None:
    """Refuse a file that says it holds something else, unless the user has `stated` its format.

    Free text may well speak of the parameters behind a transform. So a header must have a tool's exact mark,
    and in text the numbers must be odd too.
    """
    found = marked(file)
    if stated or (found and not file.header and found.format is not FORMATS["afni"]):
        return
    unread = not_understood(file.statements(), found.format.UNDERSTOOD if found else "(?!)")
    meaning = other_meaning(exact_marks(unread) if file.header else unread)
    if meaning and (file.header or not are_plausible(file.table)):
        tool = next(
            name for name, format in FORMATS.items() if format is (found.format if found else FORMATS["afni"])
        )
        raise VoxwarpError(
            f"{file.name}: {meaning}. If it is a plain transform, say whose, as in "
            f"{tool.upper()}({file.name})"
        )


@dataclass
class Report:
    """Tells the user what a job assumed about its transforms, and remembers what bears on its options."""

    dialect: str = "native"  # AFNI's command lines take an unmarked file for AFNI's, and ANTs' for ITK's
    refuses_guesses: bool = False  # a file whose meaning rests on nothing is an error
    doubts: list[str] = field(default_factory=list)  # the files that do not look like warps
    oblique: bool = False  # some file's grid is oblique, or may be
    overruled_placement: bool = False  # `coordinates` differs from the rule of some transform's own tool
    heeded: set[str] = field(default_factory=set)  # the files whose format `format` decided
    unheeded: dict[str, Identity] = field(default_factory=dict)  # those that were read otherwise

    @property
    def for_ants(self) -> bool:
        return self.dialect == "ants"

    def tell(self, file: TransformFile, identity: Identity, stated: str | None, assumed: str | None) -> None:
        """Report on a file that has been read.

        `stated` and `assumed` are the user's words, as for `identify`.
        """
        name, format, header = file.name, identity.format, file.header
        grids = [*(file.images or ()), *([header.grid] if header else [])]
        if file.binary_form == "HDF5" or any(grid.is_oblique for grid in grids):
            self.oblique = True
        convention = file.convention(format.CONVENTION)
        if convention != format.CONVENTION:
            self.overruled_placement = True
        if header and header.grid.is_oblique and not convention.true_coordinates:
            self._tell_of_snapping(file)
        if identity.is_assumed:
            self._tell_assumption(file, identity)
        if stated and FORMATS[stated] is not format:
            warn(f"{name}: can only be read as {identity}, so {stated.upper()}() has no effect")
        elif assumed and not stated and FORMATS[assumed] is format:
            self.heeded.add(name)
        elif assumed and not stated:
            self.unheeded[name] = identity
        if self.for_ants and format is not FORMATS["itk"]:
            in_ants = "take it for its own" if header else "refuse it"
            warn(f"{name}: is read as {identity}; ANTs would {in_ants}")
        _tell_unread(file, identity)
        for reason in file.doubts:
            warn(f"{name}: does not look like a warp: {reason}")
            if identity.basis is not Basis.WORD:
                self.doubts.append(name)

    def tell_of_loaded(self, step: Step, coordinates: str | None) -> None:
        """Warn if `coordinates` differs from the rule of a step that a Python program has loaded already."""
        if coordinates == "true":  # a bare matrix has taken that already
            self.overruled_placement = True
        if with_coordinates(step.convention, coordinates) != step.convention:
            self.oblique = True  # so this warning is all that is said about the option
            warn(
                f"{step.name}: keeps the coordinates that it was loaded with, and not {coordinates} ones; "
                "choose them when voxwarp.load_chain reads its file"
            )

    def _tell_of_snapping(self, file: TransformFile) -> None:
        """Say that an oblique warp is taken not to be, unless the user has asked for that."""
        if self.dialect != "afni" and not file.coordinates:
            note(
                f"{file.name} is oblique, and its axes are snapped, as AFNI does; "
                "`coordinates` overrides this"
            )

    def why_unheeded(self, assumed: str) -> tuple[str, bool]:
        """Return why `format` decided nothing, and whether a file's mark contradicts it."""
        name, identity = next(iter(self.unheeded.items()))
        reason = f"{name} is read as {identity}; to overrule a mark, write {assumed.upper()}({name})"
        return reason, identity.basis is Basis.MARK and assumed in MEANINGS

    def _tell_assumption(self, file: TransformFile, identity: Identity) -> None:
        """Say that a file's format was judged by its name or shape, or is only the default."""
        tool, others = identity.format.TOOL, other_readings(file, identity.format)
        cure = f"convert it from {others}" if self.for_ants else f"give `format` {others}"
        otherwise = f"{cure} if it is not (voxwarp check can tell)"
        if self.dialect == "afni" and identity.format is FORMATS["afni"]:
            log.debug(f"{file.name}: is read as {identity}")
        elif identity.basis is Basis.NAME_OR_SHAPE:
            note(f"{file.name}: is taken for {tool}'s by {identity.reason} alone; {otherwise}")
        elif not self.refuses_guesses:
            note(
                f"{file.name}: has no tool's mark, so it is assumed to be {tool}'s; {otherwise}",
                doubtful=True,
            )
        else:
            kind = "field" if file.header else "matrix"
            raise question(
                file.name, f"could be a {kind} of AFNI's or of another tool's", other_readings(file)
            )


def _tell_unread(file: TransformFile, identity: Identity) -> None:
    """Report whatever a file says of itself that its format does not explain."""
    name, header = file.name, file.header
    # The user's word overrules a mark, which then needs no comment.
    understood = "|".join(f"(?:{one.format.UNDERSTOOD})" for one in (identity, marked(file)) if one)
    if unread := not_understood(file.statements(), understood):
        message = f"{name}: voxwarp makes no use of its {quoted(unread)}, and reads it as {identity}"
        is_doubtful = identity.is_assumed and (header or not are_plausible(file.table))
        if is_doubtful or other_meaning(unread):
            warn(message)
        else:
            note(message)
    elif not header and identity.is_assumed and not are_plausible(file.matrices()[:, :3].reshape(-1, 12)):
        warn(f"{name}: stretches one direction far more than another; it may hold parameters, not matrices")
