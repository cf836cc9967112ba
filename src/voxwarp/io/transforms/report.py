"""Telling the user what was assumed about a transform, and what in it or about it had no effect."""

from collections.abc import Callable
from dataclasses import dataclass, field

from voxwarp.errors import VoxwarpError
from voxwarp.io.statements import not_understood, other_meaning, quoted
from voxwarp.io.transforms.formats import FORMATS, Basis, Identity, marked, other_readings, question
from voxwarp.io.transforms.interface import TransformFile
from voxwarp.io.transforms.matrices import are_plausible
from voxwarp.messages import log, warn


def refuse_other_meanings(file: TransformFile, stated: str | None) -> None:
    """Unless the user has said what this very file is.

    A comment may well speak of the parameters behind a matrix, so in text the numbers must be odd too.
    """
    found = marked(file)
    if stated or (found and not file.header and found.format is not FORMATS["afni"]):
        return
    meaning = other_meaning(not_understood(file.statements(), found.format.UNDERSTOOD if found else "(?!)"))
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
    """One job's, for all the transforms that it reads."""

    note: Callable[[str], None] = log.info  # for a meaning that rests on a name or shape
    advise: Callable[[str], None] | None = warn  # for one that rests on nothing; None refuses such a file
    for_ants: bool = False  # its command line is being run, so a field with no mark is ITK's
    doubts: list[str] = field(default_factory=list)  # the files that do not look like warps
    oblique: bool = False  # some file's grid is, or it may be
    heeded: set[str] = field(default_factory=set)  # the files that `format` spoke for
    unheeded: dict[str, Identity] = field(default_factory=dict)  # those that were read otherwise

    def _tell_assumption(self, file: TransformFile, identity: Identity) -> None:
        tool, others = identity.format.TOOL, other_readings(file, identity.format)
        cure = "convert it with" if self.for_ants else "give"
        otherwise = f"if not, {cure} `format` {others} (voxwarp check can tell)"
        if identity.basis is Basis.NAME_OR_SHAPE:
            self.note(f"{file.name}: is taken for {tool}'s by {identity.reason} alone; {otherwise}")
        elif self.advise:
            self.advise(f"{file.name}: has no tool's mark, so it is assumed to be {tool}'s; {otherwise}")
        else:
            kind = "field" if file.header else "matrix"
            raise question(
                file.name, f"could be a {kind} of AFNI's or of another tool's", other_readings(file)
            )

    def tell(self, file: TransformFile, identity: Identity, stated: str | None, assumed: str | None) -> None:
        """For a file that has been read. `stated` and `assumed` are the user's words, as for `identify`."""
        name, format, header = file.name, identity.format, file.header
        grids = [*(file.images or ()), *([header.grid] if header else [])]
        self.oblique |= bool(file.binary_form == "HDF5" or any(grid.is_oblique for grid in grids))
        if identity.is_assumed:
            self._tell_assumption(file, identity)
        if stated and FORMATS[stated] is not format:
            warn(f"{name}: can only be read as {identity}, so {stated.upper()}() has no effect")
        elif assumed and not stated:
            self.heeded.add(name) if FORMATS[assumed] is format else self.unheeded.update({name: identity})
        if self.for_ants and format is not FORMATS["itk"]:
            warn(
                f"{name}: is read as {identity}; ANTs would "
                f"{'take it for its own' if header else 'refuse it'}"
            )
        # The user's word overrules a mark, which then needs no comment.
        understood = "|".join(f"(?:{one.format.UNDERSTOOD})" for one in (identity, marked(file)) if one)
        if unread := not_understood(file.statements(), understood):
            doubtful = identity.is_assumed and (header or not are_plausible(file.table))
            (warn if doubtful or other_meaning(unread) else self.note)(
                f"{name}: voxwarp makes no use of its {quoted(unread)}, and reads it as {identity}"
            )
        elif not header and identity.is_assumed and not are_plausible(file.matrices()[:, :3].reshape(-1, 12)):
            warn(
                f"{name}: stretches one direction far more than another; it may hold parameters, not matrices"
            )
        for reason in file.doubts:
            warn(f"{name}: does not look like a warp: {reason}")
            self.doubts.extend([name] * (identity.basis is not Basis.WORD))

    def conclude(self, assumed: str | None) -> None:
        """Call when the job has read all its transforms."""
        for name, identity in list(self.unheeded.items())[:1] if assumed and not self.heeded else ():
            contradicts = identity.basis is Basis.MARK and "-" in str(assumed)
            (warn if contradicts else self.note)(
                f"{name}: is read as {identity}, so `format` has no effect; to overrule a mark, "
                f"write {str(assumed).upper()}({name})"
            )
