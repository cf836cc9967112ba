"""Each GPU kernel's instructions, loads and bytes for a voxel, counted in the assembler's own output.

These are counts, and not timings. A thread is followed along the longest path through its kernel, with each
loop repeated as often as a typical call repeats it. Caches, latency and idle lanes are left out.
"""

import argparse
import importlib.util
import math
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from bench.timing import heading, row
from voxwarp.backends.cuda import source

ARCHITECTURE = 80
# What an A100 can do in a second: 108 multiprocessors at 1.41 GHz, each of which starts 128 threads'
# instructions and 32 of their loads in a cycle; and its memory's 1,555 GB.
A100 = {"instructions": 108 * 1.41e9 * 128, "loads": 108 * 1.41e9 * 32, "memory": 1555e9}


class Loop(NamedTuple):
    """How often a loop of the source turns. If the compiler may unroll it, give the loads in each turn."""

    turns: float
    loads: int = 0


class Call(NamedTuple):
    """A typical call of a kernel. Loops and lines are named by some of their text in the source."""

    kernel: str
    bytes: float  # for each voxel, that must cross to or from the GPU's memory
    loops: Mapping[str, Loop] = {}  # those that are not named turn once
    lines: Mapping[str, float] = {}  # the share of the turns in which a line runs, with all that it calls
    voxels: float = 1  # for each thread
    taps: int | None = None
    launches: tuple[Mapping[str, float], ...] = ({},)  # more `lines`, for each of a stage's launches


class Instruction(NamedTuple):
    text: str
    lines: list[str]  # of the source: its own, and then those that called it
    target: int | None  # of a branch

    @property
    def is_load(self) -> bool:
        return bool(re.search(r"\bLD[GS]\b", self.text))


class Count(NamedTuple):
    instructions: float
    loads: float


INTERIOR, NEAR_A_FACE = {"add_clamped_taps(data": 0}, {"add_interior_taps(data": 0}
STRIP = Loop(16)
PHASES = (
    "stage.produce(",
    "voxel.write(produced",
    "voxel.write(in_plane",
    "values[c] = five",
    "stage.consume(",
)


def _sampling(kernel: str, taps: int, floats: int, lines: Mapping[str, float] = INTERIOR) -> Call:
    return Call(kernel, 4 * floats, {"k < TAPS": Loop(taps), "j < TAPS": Loop(taps)}, lines, taps=taps)


def _stage(kernel: str, channels: int, floats: int) -> Call:
    """A stage, which also writes and reads each channel twice between its three launches."""
    own = (PHASES[:2], PHASES[2:3], PHASES[3:])
    launches = tuple({line: 0 for line in PHASES if line not in lines} for lines in own)
    return Call(kernel, 4 * (floats + 4 * channels), {"c < CHANNELS": Loop(channels)}, launches=launches)


def _walking(call: Call, more: Mapping[str, Loop]) -> Call:
    """The call of a kernel whose threads each walk along a strip."""
    return call._replace(loops={**call.loops, "< strip.end_row": STRIP, **more}, voxels=STRIP.turns)


_CONVERTED = Loop(512, loads=1)
CALLS = {
    "sample_image linear": _sampling("sample_image", 2, 5),
    "sample_image quintic": _sampling("sample_image", 6, 5),
    "sample_image wsinc5": _sampling("sample_image", 10, 5),
    "sample_image wsinc5, near a face": _sampling("sample_image", 10, 5, NEAR_A_FACE),
    "sample_warp quintic": _sampling("sample_warp", 6, 9),
    # Only the first round takes a Jacobian, which has 2 taps and not 6.
    "invert_warp quintic, two rounds": _walking(
        _sampling("invert_warp", 6, 6, INTERIOR | {"round >= ROUGH": 0, "round == 0": 1 / 2 * 2 / 6}),
        {"round <= p.steps": Loop(2), "axis < 3": Loop(3)},
    ),
    "refine_root quintic": _walking(_sampling("refine_root", 6, 9), {}),
    "vote_labels": Call("vote_labels", 20),
    "sample_gaussian, 3 voxels wide": Call(
        "sample_gaussian",
        20,
        {"n <= RUN": Loop(3), "j < RUN": Loop(3), "z < end_": Loop(3)},
        {"return gaussian_vote(": 0},
    ),
    "filter_axis, a cubic spline's": Call("filter_axis", 8, lines={"tap(-k)": 11 / 20, "index = index <": 0}),
    "place_points, float64, mirrored": Call("place_points", 36),
    "pick_voxels, the same": Call("pick_voxels", 32),
    "encode_directions, tensors": Call("encode_directions", 52, {"sweep < SWEEPS": Loop(4)}),
    "turn_directions, under a warp": Call("turn_directions", 64, {"sweep < SWEEPS": Loop(4)}),
    "weighted_sum": Call("weighted_sum", 12, {"< strip.end_row": Loop(16, loads=2)}, voxels=16),
    "jacobian, every functional": _walking(Call("jacobian", 36), {}),
    "conductance": Call("conductance", 44, {"y < p.box": Loop(64)}, voxels=64),
    "diffuse": Call("diffuse", 8),
    "difference_moments": Call("difference_moments", 4, {"y < p.box": Loop(64, loads=8)}, voxels=64),
    "local_smoothness, a sphere of 4": Call(
        "local_smoothness",
        4,
        {"number < p.volumes": Loop(32), "++height": Loop(5), "column.z <= height": Loop(49 / 5)},
        {"if (height) extend": 4 / 5},
        voxels=32,
    ),
    "autocorrelation, each offset": Call(
        "autocorrelation", 4 / 128, {"z < end_z": Loop(64), "y < end_y": Loop(64, loads=4)}, voxels=64 * 64
    ),
    "medians of 32 rows, each value": Call(
        "medians", 4, {"bit >>= 1": Loop(32), "row < p.rows": Loop(32, loads=1)}, voxels=32
    ),
    "smooth": _stage("smooth", 1, 2),
    "weigh_voxels": _stage("weigh_voxels", 3, 4),
    "pull_source": _sampling("pull_source", 2, 9)._replace(taps=None),
    "correlate_windows": _stage("correlate_windows", 6, 6),
    "correlation_slope": _stage("correlation_slope", 3, 7),
    "steer_field": _stage("steer_field", 3, 12),
    "advance_field": _stage("advance_field", 3, 10),
    "pose_sums": _walking(Call("pose_sums", 16), {}),
    "draw_spectra": Call("draw_spectra", 12),
    "field_squares": Call("field_squares", 8, {"y < p.grid": Loop(64, loads=2)}, voxels=64),
    "grade_fields, 8 thresholds": Call("grade_fields", 16, {"n < p.thresholds": Loop(2)}),
    "totals, each partial sum": Call("totals", 4, {"row < p.count": Loop(1024, loads=1)}, voxels=1024),
    "to_floats": Call("to_floats", 6, {"n += CONVERTERS": _CONVERTED}, voxels=512),
    "to_integers": Call("to_integers", 6, {"n += CONVERTERS": _CONVERTED}, voxels=512),
}


def disassembler() -> str | None:
    """Return the path of nvdisasm, from its wheel or from PATH."""
    in_wheels = (Path(folder, "nvidia/cu13/bin/nvdisasm") for folder in sys.path)
    return next((str(path) for path in in_wheels if path.is_file()), shutil.which("nvdisasm"))


def disassembled(kernel: str, taps: int | None) -> list[Instruction]:
    from voxwarp.backends.cuda.precompile import compile_text

    code = source.text(kernel)
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(
            compile_text(code, [*source.options(taps), "-lineinfo"], ARCHITECTURE).cubin
        )
        command = [disassembler() or "nvdisasm", "-c", "-gi", file.name]
        listing = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    code_lines = code.splitlines()
    found: list[tuple[str, list[str]]] = []
    labels, lines, is_stale = {}, [], True
    for text in listing.splitlines():
        if label := re.match(r"(\.L_x_\d+):", text):
            labels[label[1]] = len(found)
        elif "//## File" in text:
            numbers = re.findall(r'kernel\.cu", line (\d+)', text)
            lines = ([] if is_stale else lines) + [code_lines[int(number) - 1] for number in numbers]
            is_stale = False
        elif instruction := re.match(r"\s+/\*[0-9a-f]{4,}\*/\s+(.*?) *;", text):
            found.append((instruction[1], lines))
            is_stale = True
    branches = [re.search(r"BRA.*(\.L_x_\d+)", text) for text, _ in found]
    return [
        Instruction(text, lines, labels[branch[1]] if branch else None)
        for (text, lines), branch in zip(found, branches, strict=True)
    ]


def _repeats(code: list[Instruction], call: Call, lines: Mapping[str, float]) -> list[float]:
    """Return how often each instruction would run, if a thread came its way."""
    for name in lines:
        assert name in source.text(call.kernel), f"{call.kernel} has no line with '{name}'"
    repeats = [
        math.prod(share for name, share in lines.items() if any(name in line for line in one.lines))
        for one in code
    ]
    for name, loop in call.loops.items():
        bodies = [
            (one.lines, range(one.target, end + 1))
            for end, one in enumerate(code)
            if one.target is not None and one.target < end and one.lines and name in one.lines[0]
        ]
        assert name in source.text(call.kernel), f"{call.kernel} has no loop with '{name}'"
        loads = [sum(code[n].is_load for n in body) for _, body in bodies]
        for (place, body), own in zip(bodies, loads, strict=True):
            turns = loop.turns
            if loop.loads:  # of a loop's several copies, the one that is most unrolled does the work
                most = max(count for (other, _), count in zip(bodies, loads, strict=True) if other == place)
                turns = loop.turns * loop.loads / own if own == most > 0 else 0
            for n in body:
                repeats[n] *= turns
    return repeats


def _longest_path(code: list[Instruction], repeats: list[float]) -> Count:
    """Return the counts along the longest way from the first instruction to an exit."""
    onwards = [Count(0, 0)] * (len(code) + 1)
    for n, one in reversed(list(enumerate(code))):
        goes_forward = one.target is not None and one.target > n
        ways = [onwards[one.target]] if goes_forward else []
        always_leaves = one.text == "EXIT" or one.text.startswith(("RET", "BRA `"))
        if not always_leaves or (one.target is not None and not goes_forward):
            ways.append(onwards[n + 1])
        if one.text.startswith("BRA.DIV"):  # to a slow vote, for a warp that has come apart
            ways = [onwards[n + 1]]
        if one.text.startswith("BRX"):  # to one of a table's places
            ways = onwards[n + 1 :]
        rest = max(ways, default=Count(0, 0))
        onwards[n] = Count(rest.instructions + repeats[n], rest.loads + repeats[n] * one.is_load)
    return onwards[0]


def count(call: Call, only_within: str = "") -> Count:
    """Return a call's counts for each voxel, or those of the lines with some text and all that they call."""
    code = disassembled(call.kernel, call.taps)
    paths = []
    for lines in call.launches:
        repeats = _repeats(code, call, {**call.lines, **lines})
        if only_within:
            repeats = [
                times * any(only_within in line for line in one.lines)
                for times, one in zip(repeats, code, strict=True)
            ]
        paths.append(_longest_path(code, repeats))
    return Count(*(sum(column) / call.voxels for column in zip(*paths, strict=True)))


def report(options: argparse.Namespace) -> None:
    if not (importlib.util.find_spec("cupy") and disassembler()):
        print("\nCuPy or nvdisasm is not installed, so no instructions are counted.")
        return
    print(f"\nCounts for each voxel, on sm_{ARCHITECTURE}. They are not timings.")
    heading("Kernel", "Instructions", "Loads", "Bytes", "Would bound it on an A100")
    for name, call in list(CALLS.items())[: 1 if options.tiny else None]:
        if name.startswith(tuple(options.only)):
            instructions, loads = count(call)
            needs = {"instructions": instructions, "loads": loads, "memory": call.bytes}
            bound = max(needs, key=lambda limit: needs[limit] / A100[limit])
            row(
                name,
                f"{instructions:,.0f}",
                f"{loads:,.0f}",
                f"{call.bytes:.2g}" if call.bytes < 1 else f"{call.bytes:.0f}",
                bound,
            )
