"""Pictures of a warp, of a result under its master's edges, of a blur's progress, and of an ACF.

Matplotlib is an extra.
"""

import contextlib
import io
import os
import textwrap
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from voxwarp.backends.protocol import Points
from voxwarp.cache import cache_folder
from voxwarp.device_arrays import to_host
from voxwarp.errors import VoxwarpError, missing_extra
from voxwarp.grid import RAS_TO_DICOM, Grid, transformed
from voxwarp.smoothing.schedule import Schedule, overall
from voxwarp.volume import Series, in_float32
from voxwarp.warps.warp import WarpField

FORMATS = (".png", ".pdf", ".svg", ".jpg")
GRID_LINES = 24
SLICES, SLICE_INCHES = 5, 1.7
# Title, the RAS axes that run across and up, and the letters for left, right, bottom and top.
PLANES = (("axial", 0, 1, "LRPA"), ("coronal", 0, 2, "LRIS"), ("sagittal", 1, 2, "PAIS"))


@contextlib.contextmanager
def _somewhere_to_cache() -> Iterator[None]:
    """With no home folder, Matplotlib and fontconfig complain, and make scratch folders anywhere."""
    homes = (
        os.environ.get(f"XDG_{kind.upper()}_HOME") or os.path.expanduser(f"~/.{kind}")
        for kind in ("config", "cache")
    )
    nearest = (
        next(filter(os.path.exists, (home, *home.parents)))
        for home in (Path(one, "matplotlib").absolute() for one in homes)
    )
    if all(folder.is_dir() and os.access(folder, os.W_OK) for folder in nearest) or not (
        folder := cache_folder()
    ):
        yield
        return
    settings = {"MPLCONFIGDIR": str(folder / "matplotlib"), "XDG_CACHE_HOME": str(folder)}
    added = {name: value for name, value in settings.items() if not os.environ.get(name)}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            del os.environ[name]


def new_figure(path: Path, width: float, height: float) -> Any:
    """Made before the work, so that a missing extra or a wrong name is refused early."""
    if path.suffix.lower() not in FORMATS:
        raise VoxwarpError(f"{path}: a picture's name must end in {', '.join(FORMATS)}")
    try:
        with _somewhere_to_cache():
            import matplotlib.font_manager  # noqa: F401 (it builds the cache)
            from matplotlib.figure import Figure
    except ImportError:
        raise missing_extra(f"{path}: drawing it", "plot") from None
    return Figure((width, height), dpi=110, layout="constrained")


def encode(figure: Any, path: Path) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=path.suffix.lower()[1:])
    return buffer.getvalue()


def _printable(name: str) -> str:
    """A file's name need not be valid text."""
    return name.encode(errors="replace").decode()


def _underlay_on(warp: WarpField, underlay: Series) -> Any:
    backend, to_voxel = warp.backend, warp.convention.view(underlay.header.grid).to_voxel
    first = backend.to_device(np.abs(to_host(next(in_float32(underlay).batches(1)))))
    return to_host(backend.sample_image(first, Points.of(warp.grid), to_voxel[None], "linear"))


def _draw_deformed_grid(
    axes: Any, across: Any, up: Any, spacing: float, steps: tuple[float, float], colour: str
) -> None:
    """`across` and `up` (row, column) say where each voxel of the plane is sent."""
    style = {"color": colour, "linewidth": 0.5, "alpha": 0.6}
    columns, rows = (slice(None, None, max(1, round(spacing / step))) for step in steps)
    axes.plot(across[:, columns], up[:, columns], **style)
    axes.plot(across[rows].T, up[rows].T, **style)


def draw_warp(figure: Any, warp: WarpField, underlay: Series | None) -> None:
    """Three planes through the middle of the grid, with the subject's left on the left."""
    ras = Grid((1, 1, 1), RAS_TO_DICOM)
    grid = warp.grid.turned_like(ras)
    maps, _ = warp.backend.jacobian(warp.field, warp.grid.to_voxel, ("log_jacobian",), "central")
    layers = [maps, warp.field, *([_underlay_on(warp, underlay)] if underlay else [])]
    # Each becomes (x, y, z, channel).
    stretch, field, *background = (warp.grid.turn(to_host(layer), ras).T for layer in layers)
    origin, spacing = (RAS_TO_DICOM @ grid.affine)[:3, 3], grid.spacing
    places = [origin[axis] + spacing[axis] * np.arange(grid.shape[axis]) for axis in range(3)]
    extents = np.multiply(grid.shape, spacing)
    limit = max(float(np.quantile(np.abs(stretch), 0.999)), 0.01)
    ratios = [extents[across] / extents[up] for _, across, up, _ in PLANES]
    panels = figure.subplots(1, 3, width_ratios=np.clip(ratios, 0.3, 3))
    for axes, (title, across, up, letters) in zip(panels, PLANES, strict=True):
        normal = 3 - across - up
        middle = grid.shape[normal] // 2
        cut = tuple(middle if axis == normal else slice(None) for axis in range(3))
        box = [
            origin[axis] - spacing[axis] / 2 + side * extents[axis]
            for axis in (across, up)
            for side in (0, 1)
        ]
        placed = {"origin": "lower", "extent": box, "interpolation": "bilinear"}
        values, scale = stretch[cut][..., 0].T, {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
        colours = axes.imshow(values, **scale, **placed)
        for image in background:
            # The anatomy sets the brightness and the Jacobian the tint, so neither hides the other.
            top = np.quantile(image[image > 0], 0.99) if (image > 0).any() else 1
            grey = np.clip(image[cut][..., 0].T / top, 0, 1)[..., None]
            axes.imshow(grey * (0.35 + 0.65 * colours.to_rgba(values)[..., :3]), **placed)
        shifts = field[cut] * RAS_TO_DICOM.diagonal()[:3]
        sent = places[across] + shifts[..., across].T, places[up][:, None] + shifts[..., up].T
        _draw_deformed_grid(
            axes,
            *sent,
            extents.max() / GRID_LINES,
            (spacing[across], spacing[up]),
            "#e8c547" if background else "#111111",
        )
        for letter, corner in zip(letters, ((0.04, 0.5), (0.96, 0.5), (0.5, 0.04), (0.5, 0.96)), strict=True):
            badge = {"facecolor": "white", "edgecolor": "none", "pad": 2}
            axes.text(
                *corner, letter, transform=axes.transAxes, ha="center", va="center", weight="bold", bbox=badge
            )
        axes.set(
            xlim=box[:2],
            ylim=box[2:],
            title=f"{title}, {'xyz'[normal]} = {places[normal][middle]:.4g} mm (RAS)",
        )
    figure.colorbar(colours, ax=panels, shrink=0.8, label="log-Jacobian")
    figure.suptitle(_printable(warp.name), parse_math=False)
    figure.supxlabel(
        "Red, positive: expansion. A voxel here maps to a larger region of the source.   "
        "Blue, negative: contraction.   Lines: where the warp sends this grid.",
        fontsize=10,
    )


def _edge_levels(master: Any) -> list[float]:
    """Midway between the mean values of background, dark tissue and bright tissue."""
    values = master.ravel()[:: max(1, master.size // 200_000)]
    values = np.clip(values, *np.quantile(values, [0.001, 0.999]))
    levels = values.min() + np.ptp(values) * np.array([0.25, 0.7])
    for _ in range(12):
        kinds = np.searchsorted(levels, values)
        means = np.array([values[kinds == kind].mean() for kind in np.unique(kinds)])
        levels = (means[1:] + means[:-1]) / 2
    return levels.tolist()


def draw_overlay(figure: Any, grid: Grid, master: Any, results: Mapping[str, Any]) -> None:
    """Arrays are (z, y, x) on `grid`. Each result is shown in three rows of slices, with left on the left."""
    ras = Grid((1, 1, 1), RAS_TO_DICOM)
    turned, levels, master = grid.turned_like(ras), _edge_levels(master), grid.turn(master, ras).T
    extents, to_ras = np.multiply(turned.shape, turned.spacing), RAS_TO_DICOM @ turned.affine
    heights = [np.clip(extents[up] / extents[across], 0.3, 2) for _, across, up, _ in PLANES]
    figure.set_size_inches(SLICE_INCHES * SLICES * len(results), SLICE_INCHES * sum(heights) + 0.4)
    figure.set_facecolor("black")
    for panel, (title, result) in zip(
        figure.subfigures(1, len(results), squeeze=False, wspace=0.04).flat, results.items(), strict=True
    ):
        result = np.nan_to_num(grid.turn(result, ras).T)
        low, high = np.quantile(result[result != 0], [0.002, 0.995]) if result.any() else (0, 1)
        panel.set_facecolor("black")
        panel.suptitle(textwrap.fill(_printable(title), 110), color="white", fontsize=10, parse_math=False)
        for row, (_, across, up, letters) in zip(
            panel.subplots(3, SLICES, height_ratios=heights), PLANES, strict=True
        ):
            normal, aspect = 3 - across - up, turned.spacing[up] / turned.spacing[across]
            for axes, share in zip(row, np.linspace(0.26, 0.74, SLICES), strict=True):
                index = round(share * (turned.shape[normal] - 1))
                shown, edges = (np.take(volume, index, normal).T for volume in (result, master))
                axes.imshow(shown, "gray", vmin=min(low, 0), vmax=high, origin="lower", aspect=aspect)
                if min(edges.shape) > 1 and (inside := [v for v in levels if edges.min() < v < edges.max()]):
                    axes.contour(edges, inside, colors="#ff4d3a", linewidths=0.5)
                centre = np.where(np.arange(3) == normal, index, (np.array(turned.shape) - 1) / 2)
                place = f"{'xyz'[normal]} = {transformed(to_ras, centre)[normal] + 0:.3g}"
                for text, x, y, side in (
                    (letters[0], 0, 0.93, "left"),
                    (letters[1], 1, 0.93, "right"),
                    (place, 0, 0, "left"),
                ):
                    axes.text(x, y, text, transform=axes.transAxes, ha=side, color="white", fontsize=8)
                axes.set_axis_off()


def draw_blur(figure: Any, schedule: Schedule) -> None:
    axes = figure.subplots()
    if not schedule.acf:
        for axis, widths in zip(schedule.axes, np.transpose(schedule.history), strict=True):
            axes.plot(widths, linewidth=1, label=f"along {'xyz'[axis]}")
    axes.plot(
        [overall(widths) for widths in schedule.history], "k.-", label="ACF" if schedule.acf else "overall"
    )
    axes.axhline(schedule.goal, color="grey", linestyle="--", label="goal")
    axes.set(xlabel="step", ylabel="FWHM of the blurmaster (mm)", title="Smoothness by step")
    axes.locator_params(axis="x", integer=True)
    axes.legend(loc="lower right")


def draw_acf(figure: Any, table: Any, title: str) -> None:
    """`table` has columns for the radius in mm, the measured ACF, its model, and Gaussians."""
    axes, names = figure.subplots(), ("measured", "mixed model", "Gaussian as wide", "classic Gaussian")
    for values, name, style in zip(table.T[1:], names, ("k.", "r-", "g-", "b-"), strict=False):
        axes.plot(table[:, 0], values, style, label=name)
    axes.set(xlabel="r (mm)", ylabel="autocorrelation")
    axes.set_title(_printable(title), parse_math=False)
    axes.legend()
