"""Output spaces as fMRIPrep names them, and their files in TemplateFlow."""

import os
from pathlib import Path
from typing import NamedTuple

from voxwarp.errors import VoxwarpError
from voxwarp.io.fmriprep.finding import files_in, only

ANATOMY, NATIVE = "T1w", "boldref"
_OTHER_NAMES = {"anat": ANATOMY} | dict.fromkeys(("func", "run", "bold", "sbref"), NATIVE)
_SURFACES = ("fsnative", "fsaverage", "fsLR")


class Space(NamedTuple):
    """An output space. fMRIPrep spells one NAME, then perhaps :cohort-N and :res-N."""

    name: str
    cohort: str | None = None
    res: str | None = None

    @staticmethod
    def of(text: str) -> "Space":
        name, *modifiers = text.split(":")
        name = _OTHER_NAMES.get(name, name)
        if name.startswith(_SURFACES):
            raise VoxwarpError(f"`space` {text}: voxwarp writes only volumes, and no surfaces or CIFTI")
        given = {key: value for key, _, value in (modifier.partition("-") for modifier in modifiers)}
        if not all(word.isalnum() for word in (name, *given.values())) or given.keys() - {"cohort", "res"}:
            raise VoxwarpError(f"`space` {text}: write T1w, or a template such as MNI152NLin2009cAsym:res-2")
        res = None if given.get("res") == "native" else given.get("res")
        if name in (ANATOMY, NATIVE) and (res or "cohort" in given):
            raise VoxwarpError(
                f"`space` {text}: only a template has resolutions; give a grid with `template`"
            )
        return Space(name, given.get("cohort"), res)

    @property
    def is_template(self) -> bool:
        return self.name not in (ANATOMY, NATIVE)

    @property
    def entities(self) -> str:
        """Its part of a file's name, such as _space-MNI152NLin2009cAsym_res-2. The run's own has none."""
        pairs = zip(("space", "cohort", "res"), self, strict=True)
        return "".join(f"_{key}-{value}" for key, value in pairs if value and self.name != NATIVE)


def templateflow_file(space: Space, ending: str) -> Path:
    """Return a template's T1w image or brain mask from the local TemplateFlow folder."""
    home = Path(os.environ.get("TEMPLATEFLOW_HOME") or os.path.expanduser("~/.cache/templateflow")).absolute()
    folder = home / f"tpl-{space.name}" / (f"cohort-{space.cohort}" if space.cohort else "")
    res = str(int(space.res)) if space.res and space.res.isdecimal() else space.res or "1"
    desc = "brain" if ending == "mask" else None
    pattern, plain = f"tpl-*_{ending}.nii*", {"desc": desc, "label": None, "atlas": None, "hemi": None}
    found = files_in([folder], pattern, res=res, **plain)
    if not (found or space.res):  # such as MNI305, which has only one
        found = files_in([folder], pattern, res=None, **plain)
    # An empty file only holds a place.
    fetched = [path for path in found if not path.exists() or path.stat().st_size]
    return only(fetched, f"the {ending} of res-{res} in {folder} (voxwarp downloads nothing; see `template`)")
