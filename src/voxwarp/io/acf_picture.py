"""The picture of an ACF that 3dFWHMx leaves beside its table.

It is drawn with Pillow, since importing Matplotlib would take longer than measuring the ACF.
"""

import io
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from voxwarp.errors import missing_extra

SIZE = (880, 550)  # pixels
LEFT, RIGHT, TOP, BOTTOM = 70, 855, 65, 490  # of the axes
LINE_HEIGHT = 22
TICK = 5
CURVES = (
    ("measured", "black"),
    ("mixed model", "red"),
    ("Gaussian as wide", "green"),
    ("classic Gaussian", "blue"),
)


def _ticks(least: float, most: float) -> NDArray[np.float64]:
    """Return up to eleven round values in a range."""
    decade = 10.0 ** math.floor(math.log10((most - least) / 10))
    step = next(n * decade for n in (1, 2, 5, 10) if 10.99 * n * decade >= most - least)
    return step * np.arange(math.ceil(least / step), math.floor(most / step) + 1, dtype=float)


def acf_png(table: NDArray[np.float64], title: Sequence[str]) -> bytes:
    """Return a PNG file that plots an ACF and its models, under a `title` of one or two lines.

    `table` has columns for the radius in mm, the measured ACF, the mixed model, and one or two Gaussians.
    """
    radii, curves = table[:, 0], table.T[1:]
    x_range, y_range = (0, radii.max()), (min(curves.min(), 0) - 0.03, max(curves.max(), 1) + 0.03)
    picture = Image.new("RGB", SIZE, "white")
    draw = ImageDraw.Draw(picture)
    try:
        font = ImageFont.load_default(15)
    except TypeError:  # Pillow has a font of any size only from 10.1, and an older one may be installed
        raise missing_extra("the ACF: drawing it", "plot") from None

    def label(x: float, y: float, text: str, anchor: str, colour: str = "black") -> None:
        draw.text((x, y), text.encode("ascii", "replace").decode().replace("\n", "?"), colour, font, anchor)

    draw.rectangle((LEFT, TOP, RIGHT, BOTTOM), outline="black")
    for radius in _ticks(*x_range):
        x = float(np.interp(radius, x_range, (LEFT, RIGHT)))
        draw.line((x, BOTTOM, x, BOTTOM + TICK), "black")
        label(x, BOTTOM + 2 * TICK, f"{radius:g}", "mt")
    for correlation in _ticks(*y_range):
        y = float(np.interp(correlation, y_range, (BOTTOM, TOP)))
        draw.line((LEFT + 1, y, RIGHT - 1, y), "gainsboro")
        label(LEFT - TICK, y, f"{correlation:.1f}", "rm")
    label((LEFT + RIGHT) / 2, BOTTOM + 2 * LINE_HEIGHT, "autocorrelation at each radius in mm", "mm")
    for number, line in enumerate(title, 1):
        label(SIZE[0] / 2, number * LINE_HEIGHT, line, "mm")

    columns = np.interp(radii, x_range, (LEFT, RIGHT)).tolist()
    for number, (values, (name, colour)) in enumerate(zip(curves, CURVES, strict=False), 1):
        points = list(zip(columns, np.interp(values, y_range, (BOTTOM, TOP)).tolist(), strict=True))
        if name == "measured":
            for x, y in points:
                draw.ellipse((x - 3, y - 3, x + 3, y + 3), colour)
        else:
            draw.line(points, colour, 2)
        label(RIGHT - 3 * TICK, TOP + (number + 0.5) * LINE_HEIGHT, name, "rm", colour)
    file = io.BytesIO()
    picture.save(file, "PNG", compress_level=1)
    return file.getvalue()
