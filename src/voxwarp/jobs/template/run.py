"""Building a planned template: a survey of the scans, a fit and a mean for each round, and the files."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from voxwarp import __version__
from voxwarp.backends.cuda import probe
from voxwarp.backends.select import OWN_GPU, device_name
from voxwarp.cluster.spread import Spread, spread_over
from voxwarp.cluster.workers import spread_here
from voxwarp.grid import Grid, inverse
from voxwarp.io.atomic.contents import fingerprints
from voxwarp.io.pictures import middle_slices
from voxwarp.jobs.session import Delegation, Session
from voxwarp.jobs.template import passes, records, store
from voxwarp.jobs.template.passes import Step, Unusable
from voxwarp.jobs.template.plan import TemplatePlan
from voxwarp.jobs.template.report import Report, write_group
from voxwarp.jobs.template.store import Record, Store
from voxwarp.limits import memory_limit, require_memory
from voxwarp.messages import log, progress
from voxwarp.registration.scan import prepare
from voxwarp.templates import group
from voxwarp.templates.rounds import Round, rounds_for
from voxwarp.templates.subject import has_signal
from voxwarp.warps.group import mean_of_sources, total_displacement
from voxwarp.warps.warp import SFORM_CONVENTION, WarpField

WORKER_VOLUMES = 30  # a worker holds about so many at once
COARSEST_RADII = 5  # a head's radius must have this many of the template's voxels
LINEAR_CHANCE = 0.55  # a correlation that unrelated heads reach after an affine fit
ODD_START = 2.0  # times as wide as the scans, or the reverse
_KEPT = ("digests", "order", "outlines", "radius", "is_outlier", "correlations", "grid_shape", "grid_affine")


class _Building:
    """The steps of one template. Each starts from the group's record of the step before, and leaves its own.

    Sums go over the subjects in the order of their contents' digests. So neither the order of the inputs nor
    the number of workers changes the result.
    """

    def __init__(
        self, plan: TemplatePlan, session: Session, store: Store, spread: Spread, delegation: Delegation
    ) -> None:
        self.plan, self.session, self.store, self.spread = plan, session, store, spread
        self.delegation = delegation
        self.number = 0  # of the present step
        self.steps = 20  # in all; a guess, until the rounds are known

    def each_subject(self, label: str, work: Any, **settings: Any) -> dict[int, Any]:
        """Work on the subjects that have no record of this step, and return their results by number."""
        subjects = self.plan.subjects
        todo = [one for one in subjects if not self.store.has(records.subject_name(self.number, one.number))]
        step = Step(self.delegation, self.store, self.number, work, finest=self.plan.finest, **settings)
        results: dict[int, Any] = {}
        for part in self.spread(passes.work_on, todo, step) if todo else ():
            results.update(part)
            progress(label, (self.number + 1 - (len(todo) - len(results)) / len(subjects)) / self.steps)
        return results

    def of_subject(self, number: int, *keys: str) -> Record:
        return self.store.load(records.subject_name(self.number, number), *keys)

    def gathered(self, key: str) -> Any:
        """Return one small array of each subject's record, stacked in the order given."""
        return np.array([self.of_subject(subject.number, key)[key] for subject in self.plan.subjects])

    def survey(self) -> Record:
        """Prepare the scans, and choose the image that they are first fitted to."""
        start = passes.read_scan(self.plan.start) if self.plan.start else None
        self.each_subject("reading", passes.survey)
        digests, outlines = self.gathered("digest"), self.gathered("outline")
        order = np.argsort(digests, kind="stable")
        radius = float(np.median(self.gathered("radius")))
        if start and not 1 / ODD_START < start.radius / radius < ODD_START:
            raise Unusable(
                f"{start.name}: shows something {start.radius / radius:.2g} times as wide as the scans do, "
                "so the template cannot start from it"
            )
        if radius < COARSEST_RADII * self.plan.finest:
            raise Unusable(
                f"voxels of {self.plan.finest:.3g} mm are too coarse for a template of these images"
            )
        if not start:
            numbers = order[group.most_typical(outlines[order])]
            scans = [records.scan_in(self.store.load(records.scan_name(number))) for number in numbers]
            first = rounds_for(self.plan.finest, radius)[0]
            start = scans[group.best_reference(self.session.backend, scans, first)]
            log.debug(f"the first reference is {start.name}")
        return {
            **records.of_scan(start),
            "digests": digests,
            "order": order,
            "outlines": outlines,
            "radius": radius,
            "correlations": np.empty((0, len(order))),
        }

    def fit(self, earlier: Record, round: Round) -> Record:
        """Fit every subject to the present template, and find the inverse of their mean transform."""
        grid = _with_voxels_of(records.grid_in(earlier), round.size) if round.levels else None
        self.each_subject(str(round), passes.fit, round=round, grid=grid)
        correlations, poses = self.gathered("correlation"), self.gathered("pose")
        is_outlier = group.outliers(correlations, poses, bool(round.levels))
        if round.levels:  # a warp can make a bad scan look better than it is
            is_outlier |= earlier["is_outlier"]
        if np.count_nonzero(~is_outlier) < 2:
            is_outlier[:] = False
        if round.model == "affine" and np.median(correlations) < LINEAR_CHANCE:
            raise Unusable(
                "most of the images fit their mean no better than chance; they must show one kind of head, "
                "in one contrast, with true voxel sizes"
                + (f", and so must {self.plan.start.header.name}" if self.plan.start else "")
            )
        log.debug(f"{round}: the median correlation is {np.median(correlations):.3f}")
        record = {key: earlier[key] for key in earlier if key in _KEPT or key.startswith("view")}
        record |= {
            "is_outlier": is_outlier,
            "correlations": np.vstack([earlier["correlations"], correlations]),
        }
        counted = _counted(record)
        if grid:
            return record | records.of_warp(self._mean_warp(counted, grid).invert())
        centre, radius = records.scan_in(earlier).centre, float(earlier["radius"])
        inverse_mean = inverse(group.mean_pose(poses[counted], centre, radius, stays=bool(self.plan.grid)))
        grid = self.plan.grid or group.covering_grid(
            earlier["outlines"][counted], poses[counted] @ inverse_mean, radius, self.plan.size
        )
        require_memory(WORKER_VOLUMES * grid.voxels, f"a template of {grid}")
        return record | records.of_grid(grid) | {"inverse_mean": inverse_mean}

    def _mean_warp(self, counted: list[int], grid: Grid) -> WarpField:
        backend = self.session.backend
        warps = (records.warp_in(self.of_subject(number), backend, "") for number in counted)
        total = total_displacement(filter(None, warps), grid, backend)
        backend.weighted_sum([total], [1 / len(counted)], out=total)
        return WarpField(grid, total, backend, "the mean warp", SFORM_CONVENTION)

    def average(self, earlier: Record, following: Round | None) -> Record:
        """Take the mean transform out, and average the subjects for the following round, or for good."""
        grid = records.grid_in(earlier)
        grid = _with_voxels_of(grid, following.size) if following else grid
        self.each_subject("averaging", passes.average, grid=grid)
        total = np.zeros((2, *grid.shape[::-1]), np.float32)
        with_signal = np.zeros(grid.shape[::-1], np.float32)
        counted = _counted(earlier)
        for number in counted:
            share = self.of_subject(number, "share")["share"]
            total += share
            if not following:
                with_signal += has_signal(share)
        mean = mean_of_sources(total)[0]
        record = {key: earlier[key] for key in earlier if key in _KEPT or key.startswith("view")}
        views = middle_slices(grid, mean)
        record |= {
            f"view_{len(earlier['correlations']) - 1}_{number}": view for number, view in enumerate(views)
        }
        if following:
            return record | records.of_scan(prepare("the template", mean, grid.affine))
        return record | {"template": mean, "mask": group.mask_from(with_signal, len(counted))}

    def step(self, compute: Any, *arguments: Any) -> None:
        """Do the next step after the survey, unless it or a later one is finished."""
        self.number += 1
        if not any(self.store.has(records.group_name(later)) for later in range(self.number, self.steps)):
            self.store.save(
                records.group_name(self.number), compute(self.latest(self.number - 1), *arguments)
            )
        if self.number > 1:  # the survey's record says which rounds there are
            self.store.remove(records.group_name(self.number - 1))
        self.store.remove(records.subject_name(self.number - 1, "*"))

    def latest(self, number: int) -> Record:
        return self.store.load(records.group_name(number))

    def build(self) -> Report:
        if not self.store.has(records.group_name(0)):
            self.store.save(records.group_name(0), self.survey())
        rounds = rounds_for(
            self.plan.finest, float(self.store.load(records.group_name(0), "radius")["radius"])
        )
        self.steps = 2 * len(rounds) + 2
        for round, following in zip(rounds, [*rounds[1:], None], strict=True):
            self.step(self.fit, round)
            self.step(self.average, following)
        final = self.latest(self.number)
        grid = self.plan.grid or records.grid_in(final)
        self.number += 1
        written = self.each_subject("writing", passes.write, grid=grid)
        return write_group(self.plan, self.session, rounds, grid, final, written)


def _counted(record: Record) -> list[int]:
    """Return the numbers of the subjects that the means are taken over, in the order of their digests."""
    return [number for number in record["order"].tolist() if not record["is_outlier"][number]]


def _with_voxels_of(grid: Grid, size: float) -> Grid:
    return grid if np.allclose(grid.spacing, size) else grid.resampled(size)


def _description(plan: TemplatePlan, threads: int) -> dict[str, Any]:
    """Return all that the result depends on. Files are known by their contents, so a copy may be resumed."""
    images = [subject.image for subject in plan.subjects] + ([plan.start] if plan.start else [])
    contents = fingerprints([image.source for image in images], threads)
    return {
        "voxwarp": __version__,
        "images": [
            [image.header.name, content, image.header.grid.affine.tolist()]
            for image, content in zip(images, contents, strict=True)
        ],
        "starts_from_last": bool(plan.start),
        "size": plan.size,
        "shape": list(plan.grid.shape) if plan.grid else None,
    }


@contextlib.contextmanager
def _workers(plan: TemplatePlan, session: Session) -> Iterator[tuple[Spread, Delegation]]:
    """Yield the way to spread the subjects: over a cluster, the GPUs, or as many cores as memory allows."""
    if plan.scheduler:
        with spread_over(plan.scheduler) as spread:
            yield spread, session.delegation(session.request.device, session.request.threads)
        return
    threads, device, gpus = session.outputs.threads, session.backend.name, 0
    count = threads
    if not session.backend.on_host:
        is_named = device_name(session.request.device, gpu=-1) not in ("auto", "cuda:-1")
        is_named |= OWN_GPU in os.environ  # the rest of a batch has the others
        count = gpus = 1 if is_named else probe.gpu_count()
        device = device if gpus == 1 else "cuda"
    voxels = max(subject.grid.resampled(plan.size).voxels + subject.grid.voxels for subject in plan.subjects)
    count = max(1, min(count, len(plan.subjects), memory_limit() // (4 * WORKER_VOLUMES * voxels)))
    with spread_here(count, gpus) as spread:
        yield spread, session.delegation(device, max(1, threads // count))


def run(plan: TemplatePlan, session: Session) -> Report:
    """Build the template, going on from whatever an earlier run finished, and stage all its files."""
    with store.opened(plan.folder, _description(plan, session.outputs.threads)) as kept:
        try:
            with _workers(plan, session) as (spread, delegation):
                report = _Building(plan, session, kept, spread, delegation).build()
        except Unusable:
            kept.discard()
            raise
    session.outputs.after_commit = kept.discard
    return report
