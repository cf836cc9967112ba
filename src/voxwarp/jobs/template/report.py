"""The group's own results: the template, its mask, the table of the subjects' fits, and the picture."""

import csv
import io
import os
from collections.abc import Mapping, Sequence
from typing import TypedDict

import numpy as np

from voxwarp.grid import Grid
from voxwarp.jobs.session import Session
from voxwarp.jobs.template.passes import Written
from voxwarp.jobs.template.plan import TemplatePlan
from voxwarp.jobs.template.store import Record
from voxwarp.messages import log, warn
from voxwarp.templates.rounds import Round
from voxwarp.volume import Header, Stack


class SubjectReport(TypedDict):
    """One subject's row of the table."""

    image: str
    prefix: str  # of its results' names, within the folder
    affine_correlation: float  # of a typical window, after the affine round
    correlation: float  # and after the last
    volume_ratio: float  # of its affine: the subject's size over the template's
    warp_rms: float  # mm, within the mask
    folded_voxels: int
    outlier: bool  # it has transforms, but no part in the template's shape or values


class Report(TypedDict):
    """What `template` says of its results."""

    template: str
    mask: str
    subjects: list[SubjectReport]


def _table(rows: Sequence[SubjectReport]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(SubjectReport.__annotations__), delimiter="\t", lineterminator="\n")
    writer.writeheader()
    writer.writerows({**row, "outlier": "yes" if row["outlier"] else "no"} for row in rows)
    return text.getvalue()


def write_group(
    plan: TemplatePlan,
    session: Session,
    rounds: Sequence[Round],
    grid: Grid,
    final: Record,
    written: Mapping[int, Written],
) -> Report:
    """Stage the files that belong to no one subject, from the group's `final` record."""
    session.write(plan.template, Stack(Header("the template", grid), final["template"][None]))
    session.write(plan.mask, Stack(Header("the mask", grid, dtype="uint8"), final["mask"][None]))
    affine_round = [round.model for round in rounds].index("affine")
    rows = []
    for subject in plan.subjects:
        correlations, own = final["correlations"][:, subject.number], written[subject.number]
        row = SubjectReport(
            image=str(subject),
            prefix=os.path.relpath(subject.files.prefix, plan.folder),
            affine_correlation=round(float(correlations[affine_round]), 3),
            correlation=round(float(correlations[-1]), 3),
            volume_ratio=round(own.volume, 4),
            warp_rms=round(own.warp_rms, 3),
            folded_voxels=own.folds,
            outlier=bool(final["is_outlier"][subject.number]),
        )
        if row["outlier"]:
            warn(
                f"{subject}: is an outlier, so it has no part in the template: it fits far worse than most, "
                "or only at an unlikely size; "
                f"look at {row['prefix']}Warped.nii.gz before you use its transforms"
            )
        rows.append(row)
    session.outputs.write_text(plan.table, _table(rows))
    if plan.picture:
        from voxwarp.io import pictures

        path, figure = plan.picture
        views = [[final[f"view_{number}_{plane}"] for plane in range(3)] for number in range(len(rounds))]
        pictures.draw_rounds(
            figure, list(map(str, rounds)), views, final["correlations"], final["is_outlier"]
        )
        session.outputs.write(path, [pictures.encode(figure, path)])
    counted = np.count_nonzero(~final["is_outlier"])
    log.info(f"{plan.template.header}: the mean of {counted} images, on {grid}")
    return Report(template=str(plan.template.header), mask=str(plan.mask.header), subjects=rows)
