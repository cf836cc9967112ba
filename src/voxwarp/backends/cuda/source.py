"""The source text and options of each CUDA kernel, exactly as NVRTC gets them."""

import functools
import hashlib
import re
import sys
from pathlib import Path

from voxwarp.backends.kernels import GPU_KERNELS
from voxwarp.backends.weights import TAPS

_PACKAGE = Path(__file__).resolve().parents[2]
# A wheel carries the kernels inside the package; a checkout has them at its top.
FOLDER = _PACKAGE / "kernels" if (_PACKAGE / "kernels/cuda").is_dir() else _PACKAGE.parents[1] / "kernels"
CUBINS = Path(sys.prefix, "share/voxwarp/cubins")  # where `precompile` leaves its work


def variants() -> list[tuple[str, int | None]]:
    """Each kernel's name, with each number of taps that it is compiled for."""
    taps: list[int | None] = [*sorted(set(TAPS.values()))]
    return [
        (name, count)
        for name, kernel in GPU_KERNELS.items()
        for count in (taps if kernel.by_taps else [None])
    ]


def text(kernel: str) -> str:
    """One text with the headers written in, since CuPy's cache does not notice a changed header."""
    seen: set[Path] = set()

    def expand(file: Path) -> str:
        if file in seen:
            return ""
        seen.add(file)
        code = _read(file).replace("#pragma once\n", "")
        return re.sub(
            r'^#include "(.+)"$', lambda m: expand((file.parent / m[1]).resolve()), code, flags=re.M
        )

    return expand(FOLDER / "cuda" / f"{kernel}.cu")


@functools.cache
def _read(file: Path) -> str:
    return file.read_text(encoding="utf-8")


def options(taps: int | None) -> tuple[str, ...]:
    return ("--std=c++17",) if taps is None else ("--std=c++17", f"-DKERNEL_TAPS={taps}")


def digest(*kernels: str) -> str:
    """Changes whenever the source of any of these does."""
    return hashlib.sha256(repr([(text(name), options(0)) for name in kernels]).encode()).hexdigest()[:16]


def cubin_path(kernel: str, taps: int | None, architecture: int) -> Path:
    return CUBINS / f"{kernel}-{taps}-{digest(kernel)}-sm_{architecture}.cubin"


def precompiled(kernel: str, taps: int | None, capability: int) -> Path | None:
    """A GPU runs code built for its own generation, up to its own revision of it."""
    suitable = range(capability, capability // 10 * 10 - 1, -1) if CUBINS.is_dir() else ()
    return next(filter(Path.is_file, (cubin_path(kernel, taps, number) for number in suitable)), None)
