"""The source text and options of each CUDA kernel, exactly as NVRTC gets them."""

import re
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the kernels inside the package; a checkout has them at its top.
KERNELS = _PACKAGE / "kernels" if (_PACKAGE / "kernels/cuda").is_dir() else _PACKAGE.parents[1] / "kernels"


def source(kernel: str) -> str:
    """One text with the headers written in, since CuPy's cache does not notice a changed header."""
    seen: set[Path] = set()

    def expand(file: Path) -> str:
        if file in seen:
            return ""
        seen.add(file)
        text = file.read_text(encoding="utf-8").replace("#pragma once\n", "")
        return re.sub(
            r'^#include "(.+)"$', lambda m: expand((file.parent / m[1]).resolve()), text, flags=re.M
        )

    return expand(KERNELS / "cuda" / f"{kernel}.cu")


def options(taps: int | None) -> tuple[str, ...]:
    return ("--std=c++17",) if taps is None else ("--std=c++17", f"-DKERNEL_TAPS={taps}")
