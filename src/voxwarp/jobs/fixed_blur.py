"""blur --add: add a fixed amount of blur to a series, a few volumes at a time."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from voxwarp.errors import VoxwarpError
from voxwarp.jobs.session import Image, Session
from voxwarp.jobs.smoothing_inputs import Masking, open_mask
from voxwarp.messages import log
from voxwarp.smoothing.blur_settings import BlurSettings
from voxwarp.smoothing.fixed import FixedBlur, FixedSettings, without_specks
from voxwarp.smoothing.region import aligned_batches
from voxwarp.volume import Header, Stream


def choose(
    header: Header, fwhm: float | None, add: Sequence[float] | None, **given: Any
) -> BlurSettings | FixedSettings:
    """From `blur`'s options, by name. Each kind of blur refuses those of the other."""
    if (fwhm is None) == (add is None):
        raise VoxwarpError("give either `fwhm`, the smoothness to reach, or `add`, the blur to add")
    defaults = {field.name: field.default for kind in (BlurSettings, FixedSettings) for field in fields(kind)}
    changed = {name: value for name, value in given.items() if value is not None}
    changed = {
        name: value for name, value in changed.items() if name not in defaults or value != defaults[name]
    }
    fixed = {name: changed.pop(name) for name in ("each_label", "preserve") if name in changed}
    if fwhm is not None:
        if fixed:
            raise VoxwarpError(f"`{next(iter(fixed))}` goes with `add`, and not with `fwhm`")
        return BlurSettings(fwhm=fwhm, **{name: value for name, value in changed.items() if name in defaults})
    assert add is not None
    across = BlurSettings(fwhm=1, planar=bool(changed.pop("planar", False))).across(header)
    if changed:
        raise VoxwarpError(f"`{next(iter(changed))}` steers a blur to `fwhm`, and has no meaning with `add`")
    widths: Any = [
        float(width) * (axis != across) for axis, width in enumerate([*add] * 3 if len(add) == 1 else add)
    ]
    if not any(widths):
        raise VoxwarpError("the blur to add must be over 0 mm along some axis")
    return FixedSettings(add=tuple(widths), **fixed)


def add_blur(
    session: Session, image: Image, settings: FixedSettings, masking: Masking, widths: Image | None = None
) -> Stream:
    """`widths` gives each voxel its own FWHM, and those where it is not positive are not blurred."""
    series = session.open(image)
    header, each_label = series.header, settings.each_label
    if each_label and masking.mask is None:
        raise VoxwarpError("`each_label` needs a `mask` that holds the labels")
    steps = 2 + (np.divide(settings.add, header.grid.spacing) ** 2).max()
    mask, name = open_mask(session, series, masking, {"diffuse": steps * header.count})
    labels = (np.rint(mask) if settings.as_afni else mask) if each_label else mask != 0
    if settings.as_afni and masking.mask is not None:
        labels = without_specks(labels)
    elif not each_label and len(values := np.unique(mask[labels])) > 1 and (values % 1 == 0).all():
        log.info(
            f"{name}: its {len(values)} labels count as one mask; to keep them apart give `each_label=True`"
        )
    own = None
    if widths is not None:
        own = next(aligned_batches(masking.companion(session.first_volume(widths), header), header))[0]
        labels = labels & (own > 0)
    if not labels.any():
        raise VoxwarpError(f"{name}: leaves no voxels to blur")
    return FixedBlur(series, labels, settings, session.backend, own).result()
