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
from voxwarp.messages import log, note, warn
from voxwarp.templates.rounds import Round
from voxwarp.volume import Header, Stack

LEAST_COVERAGE = 0.9
WIDEST_SIZES = 3.0  # the largest subject's volume over the smallest's
CUT_IN_SILENCE = 0.01  # of a scan's tissue


class SubjectReport(TypedDict):
    """One subject's row of the table."""

    image: str
    prefix: str  # of its results' names, within the folder
    affine_correlation: float  # of a typical window, after the affine round
    correlation: float  # and after the last
    volume_ratio: float  # of its affine: the subject's size over the template's
    warp_rms: float  # mm, within the mask
    folded_voxels: int
    coverage: float  # the part of the mask where it has data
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


def _tell_of_subjects(rows: Sequence[SubjectReport], digests: Sequence[str]) -> None:
    """Warn of outliers, of scans that lack part of the head or are copies, and of a group of mixed sizes."""
    first_with: dict[str, str] = {}
    for row, digest in zip(rows, digests, strict=True):
        if row["outlier"]:
            warn(
                f"{row['image']}: is an outlier, so it has no part in the template: it fits far worse than "
                "most, or only at an unlikely size; "
                f"look at {row['prefix']}Warped.nii.gz before you use its transforms"
            )
        elif row["coverage"] < LEAST_COVERAGE:
            warn(
                f"{row['image']}: has no data in {1 - row['coverage']:.0%} of the mask, "
                "where its warp and its Jacobian mean nothing"
            )
        if first_with.setdefault(digest, row["image"]) != row["image"]:
            warn(f"{row['image']}: is the same image as {first_with[digest]}, so it counts twice")
    smallest, *_, largest = sorted(
        (row for row in rows if not row["outlier"]), key=lambda row: row["volume_ratio"]
    )
    if largest["volume_ratio"] > WIDEST_SIZES * smallest["volume_ratio"]:
        warn(
            f"{largest['image']} and {smallest['image']} have {largest['volume_ratio']:.2g} and "
            f"{smallest['volume_ratio']:.2g} times the template's volume, and both count; "
            "look at their warped images and their voxel sizes"
        )


def _tell_of_cuts(plan: TemplatePlan, written: Mapping[int, Written], is_outlier: Sequence[bool]) -> None:
    """Say if the template's grid cuts off much of any subject that counts."""
    lost = {
        str(subject): written[subject.number].cut_off
        for subject in plan.subjects
        if written[subject.number].cut_off > CUT_IN_SILENCE and not is_outlier[subject.number]
    }
    if lost:
        worst = max(lost, key=lost.__getitem__)
        grid = f"that of {plan.start.header.name}" if plan.start else "made to hold what most scans show"
        note(
            f"the template's grid, which is {grid}, cuts off part of {len(lost)} of the scans: "
            f"{lost[worst]:.0%} of {worst}",
            doubtful=2 * len(lost) > len(plan.subjects),
        )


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
            coverage=round(own.coverage, 3),
            outlier=bool(final["is_outlier"][subject.number]),
        )
        rows.append(row)
    _tell_of_subjects(rows, final["digests"])
    _tell_of_cuts(plan, written, final["is_outlier"])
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
