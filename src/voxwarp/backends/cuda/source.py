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
_LOCAL_INCLUDE = r'^#include "(.+)"$'


def variants() -> list[tuple[str, int | None]]:
    """Return a pair (kernel, taps) for each compilation. Taps are None for a kernel that is compiled once."""
    tap_counts = sorted(set(TAPS.values()))
    found: list[tuple[str, int | None]] = []
    for name, kernel in GPU_KERNELS.items():
        if kernel.by_taps:
            found += [(name, taps) for taps in tap_counts]
        else:
            found.append((name, None))
    return found


def text(kernel: str) -> str:
    """Return a kernel's source as one text, with each of its headers written in once.

    The headers are not left as includes, since CuPy's cache would not notice a change in one.
    """
    seen: set[Path] = set()

    def expand(file: Path) -> str:
        if file in seen:
            return ""
        seen.add(file)

        def expand_header(include: re.Match[str]) -> str:
            return expand((file.parent / include[1]).resolve())

        code = _read(file).replace("#pragma once\n", "")
        return re.sub(_LOCAL_INCLUDE, expand_header, code, flags=re.MULTILINE)

    return expand(FOLDER / "cuda" / f"{kernel}.cu")


@functools.cache
def _read(file: Path) -> str:
    return file.read_text(encoding="utf-8")


def options(taps: int | None) -> tuple[str, ...]:
    """Return NVRTC's options for a kernel with so many taps, or for one that has none."""
    if taps is None:
        return ("--std=c++17",)
    return ("--std=c++17", f"-DKERNEL_TAPS={taps}")


def digest(*kernels: str) -> str:
    """Return a short hash that changes whenever the source of any of these kernels does, or their options."""
    inputs = [(text(name), options(0)) for name in kernels]
    return hashlib.sha256(repr(inputs).encode()).hexdigest()[:16]


def cubin_path(kernel: str, taps: int | None, architecture: int) -> Path:
    """Return the file for a precompiled kernel. Its name has the source's hash, so no stale one is found."""
    return CUBINS / f"{kernel}-{taps}-{digest(kernel)}-sm_{architecture}.cubin"


def precompiled(kernel: str, taps: int | None, capability: int) -> Path | None:
    """Return the best precompiled file for a GPU of this compute capability, or None if there is none.

    A GPU runs code built for its own generation, up to its own revision of it: 86 runs 80 to 86.
    """
    if not CUBINS.is_dir():
        return None
    first_of_generation = capability // 10 * 10
    for architecture in range(capability, first_of_generation - 1, -1):
        path = cubin_path(kernel, taps, architecture)
        if path.is_file():
            return path
    return None
