"""Pictures of a warp, of a result under its master's edges, of a blur's progress, and of cluster thresholds.

They need Matplotlib, from the 'plot' extra. `new_figure` makes a figure, a `draw_` function fills it, and
`encode` returns its file's contents.
"""

import contextlib
import io
import os
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from voxwarp.backends.protocol import Points
from voxwarp.cache import cache_folder
from voxwarp.device_arrays import to_host
from voxwarp.errors import VoxwarpError, missing_extra
from voxwarp.grid import RAS_TO_DICOM, Grid, transformed
from voxwarp.smoothing.schedule import Schedule, overall
from voxwarp.volume import Series, in_float32
from voxwarp.warps.derivatives import functionals
from voxwarp.warps.warp import WarpField

if TYPE_CHECKING:
    from voxwarp.thresholds.tables import Tables

FORMATS = (".png", ".pdf", ".svg", ".jpg")
GRID_LINES = 24  # across the longest side of a warp's grid
SLICES = 5  # in each row of an overlay
SLICE_INCHES = 1.7  # the width of each
_RAS_AXES = Grid((1, 1, 1), RAS_TO_DICOM)  # a grid whose voxel axes run right, forward and up
_LETTER_PLACES = ((0.04, 0.5), (0.96, 0.5), (0.5, 0.04), (0.5, 0.96))  # left, right, bottom and top
_EDGE_SAMPLES = 200_000  # about this many of a master's voxels decide the levels of its edges
_EDGE_ROUNDS = 12


class _Plane(NamedTuple):
    """One of the three views of a volume. Its axes are numbered as in RAS."""

    title: str
    across: int
    up: int
    letters: str  # for left, right, bottom and top

    @property
    def normal(self) -> int:
        """The remaining axis, along which the slices lie."""
        return 3 - self.across - self.up


PLANES = (_Plane("axial", 0, 1, "LRPA"), _Plane("coronal", 0, 2, "LRIS"), _Plane("sagittal", 1, 2, "PAIS"))


def _has_writable_home(kind: str) -> bool:
    """Return whether Matplotlib could write in its usual folder of this `kind`, "config" or "cache"."""
    home = os.environ.get(f"XDG_{kind.upper()}_HOME") or os.path.expanduser(f"~/.{kind}")
    wanted = Path(home, "matplotlib").absolute()
    nearest = next(folder for folder in (wanted, *wanted.parents) if os.path.exists(folder))
    return nearest.is_dir() and os.access(nearest, os.W_OK)


@contextlib.contextmanager
def _somewhere_to_cache() -> Iterator[None]:
    """Point Matplotlib and fontconfig at voxwarp's cache during the block, if their own cannot be written.

    With no home folder they would complain, and make scratch folders anywhere.
    """
    folder = None
    if not (_has_writable_home("config") and _has_writable_home("cache")):
        folder = cache_folder()
    if not folder:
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
    """Return an empty Matplotlib figure, of a size in inches, that is to be saved at `path`.

    Call this before the work, so that a missing extra or a wrong name is refused early.
    """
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
    """Return the contents of a picture file, in the format that the ending of `path` names."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=path.suffix.lower()[1:])
    return buffer.getvalue()


def _printable(name: str) -> str:
    """Return a file's name with "?" in place of any bytes that are not valid text."""
    return name.encode(errors="replace").decode()


def _underlay_on(warp: WarpField, underlay: Series) -> Any:
    """Return the magnitude of the underlay's first volume on the warp's grid, as (1, z, y, x) on the host."""
    backend = warp.backend
    to_voxel = warp.convention.view(underlay.header.grid).to_voxel
    first = backend.to_device(np.abs(to_host(next(in_float32(underlay).batches(1)))))
    return to_host(backend.sample_image(first, Points.of(warp.grid), to_voxel[None], "linear"))


def _draw_deformed_grid(
    axes: Any, across: Any, up: Any, spacing: float, steps: tuple[float, float], colour: str
) -> None:
    """Draw the lines of a square grid, about `spacing` mm apart, as a warp deforms them.

    `across` and `up` (row, column) say in mm where each voxel of the plane is sent. `steps` are the voxel's
    sizes across and up.
    """
    style = {"color": colour, "linewidth": 0.5, "alpha": 0.6}
    columns, rows = (slice(None, None, max(1, round(spacing / step))) for step in steps)
    axes.plot(across[:, columns], up[:, columns], **style)
    axes.plot(across[rows].T, up[rows].T, **style)


def _draw_letters(axes: Any, letters: str) -> None:
    """Write a letter for each direction at the left, right, bottom and top of a panel."""
    badge = {"facecolor": "white", "edgecolor": "none", "pad": 2}
    for letter, (x, y) in zip(letters, _LETTER_PLACES, strict=True):
        axes.text(x, y, letter, transform=axes.transAxes, ha="center", va="center", weight="bold", bbox=badge)


def draw_warp(figure: Any, warp: WarpField, underlay: Series | None) -> None:
    """Draw a warp's log-Jacobian and deformed grid, in three planes through the middle of its grid.

    The subject's left is on the left. An `underlay` shows the anatomy beneath the colours.
    """

    def in_ras_order(volumes: Any) -> Any:
        """Return (channel, z, y, x) on the warp's grid as (x, y, z, channel) along the RAS axes."""
        return warp.grid.turn(to_host(volumes), _RAS_AXES).T

    maps, _ = functionals(warp, ("log_jacobian",), "central")
    anatomy = in_ras_order(_underlay_on(warp, underlay)) if underlay else None
    log_jacobian = in_ras_order(maps)
    field = in_ras_order(np.where(warp.unmapped, np.nan, to_host(warp.field)))

    grid = warp.grid.turned_like(_RAS_AXES)
    origin = (RAS_TO_DICOM @ grid.affine)[:3, 3]
    spacing = grid.spacing
    places = [origin[axis] + spacing[axis] * np.arange(grid.shape[axis]) for axis in range(3)]
    extents = np.multiply(grid.shape, spacing)
    low_faces = origin - spacing / 2
    high_faces = low_faces + extents

    limit = max(float(np.quantile(np.abs(np.nan_to_num(log_jacobian)), 0.999)), 0.01)
    line_colour = "#111111" if anatomy is None else "#e8c547"
    ratios = [extents[plane.across] / extents[plane.up] for plane in PLANES]
    panels = figure.subplots(1, 3, width_ratios=np.clip(ratios, 0.3, 3))
    for axes, plane in zip(panels, PLANES, strict=True):
        across, up, normal = plane.across, plane.up, plane.normal
        middle = grid.shape[normal] // 2
        cut = tuple(middle if axis == normal else slice(None) for axis in range(3))
        box = [low_faces[across], high_faces[across], low_faces[up], high_faces[up]]
        placed = {"origin": "lower", "extent": box, "interpolation": "bilinear"}
        values = log_jacobian[cut][..., 0].T
        colours = axes.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit, **placed)
        if anatomy is not None:
            # The anatomy sets the brightness and the Jacobian the tint, so neither hides the other.
            white = np.quantile(anatomy[anatomy > 0], 0.99) if (anatomy > 0).any() else 1
            grey = np.clip(anatomy[cut][..., 0].T / white, 0, 1)[..., None]
            tint = 0.35 + 0.65 * colours.to_rgba(values)[..., :3]
            axes.imshow(grey * tint, **placed)
        ras_shifts = field[cut] * RAS_TO_DICOM.diagonal()[:3]
        _draw_deformed_grid(
            axes,
            across=places[across] + ras_shifts[..., across].T,
            up=places[up][:, None] + ras_shifts[..., up].T,
            spacing=extents.max() / GRID_LINES,
            steps=(spacing[across], spacing[up]),
            colour=line_colour,
        )
        _draw_letters(axes, plane.letters)
        title = f"{plane.title}, {'xyz'[normal]} = {places[normal][middle]:.4g} mm (RAS)"
        axes.set(xlim=box[:2], ylim=box[2:], title=title)
    figure.colorbar(colours, ax=panels, shrink=0.8, label="log-Jacobian")
    figure.suptitle(_printable(warp.name), parse_math=False)
    figure.supxlabel(
        "Red, positive: expansion. A voxel here maps to a larger region of the source.   "
        "Blue, negative: contraction.   Lines: where the warp sends this grid.",
        fontsize=10,
    )


def _edge_levels(master: Any) -> list[float]:
    """Return the values at which a master's edges are drawn.

    They lie midway between the means of background, dark tissue and bright tissue, which k-means finds.
    """
    values = master.ravel()[:: max(1, master.size // _EDGE_SAMPLES)]
    values = np.clip(values, *np.quantile(values, [0.001, 0.999]))
    levels = values.min() + np.ptp(values) * np.array([0.25, 0.7])
    for _ in range(_EDGE_ROUNDS):
        tissues = np.searchsorted(levels, values)
        means = np.array([values[tissues == tissue].mean() for tissue in np.unique(tissues)])
        levels = (means[1:] + means[:-1]) / 2
    return levels.tolist()


def _draw_edges(axes: Any, master_slice: Any, levels: list[float]) -> None:
    """Draw the contours of one slice of the master, at those `levels` that it crosses."""
    if min(master_slice.shape) < 2:
        return
    crossed = [level for level in levels if master_slice.min() < level < master_slice.max()]
    if crossed:
        axes.contour(master_slice, crossed, colors="#ff4d3a", linewidths=0.5)


def _label_slice(axes: Any, grid: Grid, plane: _Plane, index: int) -> None:
    """Write the letters for left and right on slice `index` of `grid`, and its centre's place in RAS mm."""
    centre = (np.array(grid.shape) - 1) / 2
    centre[plane.normal] = index
    millimetres = transformed(RAS_TO_DICOM @ grid.affine, centre)[plane.normal] + 0  # never -0.0
    backing = {"facecolor": "black", "edgecolor": "none", "pad": 1}
    style = {"transform": axes.transAxes, "color": "white", "fontsize": 8, "bbox": backing}
    axes.text(0, 0.93, plane.letters[0], ha="left", **style)
    axes.text(1, 0.93, plane.letters[1], ha="right", **style)
    axes.text(0, 0, f"{'xyz'[plane.normal]} = {millimetres:.3g}", ha="left", **style)


def draw_overlay(figure: Any, grid: Grid, master: Any, results: Mapping[str, Any]) -> None:
    """Draw each of the `results` in three rows of slices, under the edges of the `master`.

    All arrays are (z, y, x) on `grid`, and the keys of `results` are titles. Left is on the left.
    """
    turned = grid.turned_like(_RAS_AXES)
    levels = _edge_levels(master)
    master_xyz = grid.turn(master, _RAS_AXES).T
    extents = np.multiply(turned.shape, turned.spacing)
    heights = [np.clip(extents[plane.up] / extents[plane.across], 0.3, 2) for plane in PLANES]
    figure.set_size_inches(SLICE_INCHES * SLICES * len(results), SLICE_INCHES * sum(heights) + 0.4)
    figure.set_facecolor("black")
    panels = figure.subfigures(1, len(results), squeeze=False, wspace=0.04).flat
    for panel, (title, result) in zip(panels, results.items(), strict=True):
        result_xyz = np.nan_to_num(grid.turn(result, _RAS_AXES).T)
        low, high = 0, 1
        if result_xyz.any():
            low, high = np.quantile(result_xyz[result_xyz != 0], [0.002, 0.995])
        panel.set_facecolor("black")
        panel.suptitle(textwrap.fill(_printable(title), 110), color="white", fontsize=10, parse_math=False)
        rows = panel.subplots(3, SLICES, height_ratios=heights)
        for row, plane in zip(rows, PLANES, strict=True):
            aspect = turned.spacing[plane.up] / turned.spacing[plane.across]
            for axes, share in zip(row, np.linspace(0.26, 0.74, SLICES), strict=True):
                index = round(share * (turned.shape[plane.normal] - 1))
                shown = np.take(result_xyz, index, plane.normal).T
                axes.imshow(shown, "gray", vmin=min(low, 0), vmax=high, origin="lower", aspect=aspect)
                _draw_edges(axes, np.take(master_xyz, index, plane.normal).T, levels)
                _label_slice(axes, turned, plane, index)
                axes.set_axis_off()


def middle_slices(grid: Grid, values: Any) -> list[Any]:
    """Return an axial, a coronal and a sagittal slice (up, across) near the middle of a volume (z, y, x)."""
    xyz = grid.turn(values, _RAS_AXES).T
    # The very middle would lie between the hemispheres.
    return [np.take(xyz, round(0.56 * (xyz.shape[plane.normal] - 1)), plane.normal).T for plane in PLANES]


def draw_rounds(
    figure: Any, titles: Sequence[str], views: Sequence[Any], correlations: Any, is_outlier: Any
) -> None:
    """Draw a template's `middle_slices` after each round, over the correlations (round, subject)."""
    figure.set_size_inches(SLICE_INCHES * len(titles), 4.6 * SLICE_INCHES)
    figure.set_layout_engine(None)
    cells = figure.add_gridspec(
        4, len(titles), left=0.06, right=0.99, bottom=0.03, top=0.96, wspace=0.03, hspace=0.06
    )
    for column, (title, slices) in enumerate(zip(titles, views, strict=True)):
        for row, (plane, values) in enumerate(zip(PLANES, slices, strict=True)):
            axes = figure.add_subplot(cells[row, column])
            axes.imshow(values, "gray", vmin=0, vmax=1.1, origin="lower")
            axes.text(0.01, 0.9, plane.letters[0], color="white", fontsize=8, transform=axes.transAxes)
            axes.set_axis_off()
            if not row:
                axes.set_title(title, fontsize=10)
    axes = figure.add_subplot(cells[3, :])
    for own, is_out in zip(correlations.T, is_outlier, strict=True):
        axes.plot(own, ".-", color="red" if is_out else "grey", linewidth=0.8)
    axes.set(xlim=(-0.5, len(titles) - 0.5), xticks=[], ylabel="correlation")
    axes.set_xlabel("Each line is a subject's fit in that round, and red marks an outlier.", labelpad=2)


def draw_blur(figure: Any, schedule: Schedule) -> None:
    """Plot the blurmaster's FWHM at each step of a blur, with the goal."""
    axes = figure.subplots()
    if not schedule.acf:
        for axis, widths in zip(schedule.axes, np.transpose(schedule.history), strict=True):
            axes.plot(widths, linewidth=1, label=f"along {'xyz'[axis]}")
    overall_widths = [overall(widths) for widths in schedule.history]
    axes.plot(overall_widths, "k.-", label="ACF" if schedule.acf else "overall")
    axes.axhline(schedule.goal, color="grey", linestyle="--", label="goal")
    axes.set(xlabel="step", ylabel="FWHM of the blurmaster (mm)", title="Smoothness by step")
    axes.locator_params(axis="x", integer=True)
    axes.legend(loc="lower right")


def draw_thresholds(figure: Any, tables: "Tables", shown: tuple[int, int], title: str) -> None:
    """Plot one table's cluster sizes against the voxel threshold, with a curve for each alpha.

    `shown` is its side and NN, both from 0. The bars are two Monte Carlo errors each way.
    """
    axes = figure.subplots()
    for alpha, sizes, errors in zip(tables.athr, tables.sizes[shown].T, tables.errors[shown].T, strict=True):
        axes.errorbar(tables.pthr, sizes, 2 * errors, marker=".", linewidth=1, label=f"alpha {alpha:g}")
    axes.set(xscale="log", yscale="log", xlabel="voxel p", ylabel="cluster size (voxels)", title=title)
    axes.grid(which="both", alpha=0.3)
    axes.legend()
