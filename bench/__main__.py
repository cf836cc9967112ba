"""Time voxwarp beside AFNI and its other peers, and print the tables of docs/performance.md."""

import argparse
import contextlib
import importlib
import os
import sys
import tempfile
import time
import traceback
from collections.abc import Sequence
from pathlib import Path

# Each is a module with a function `report`.
SECTIONS = (
    "pipelines",
    *("registration", "template", "clustsim", "runs", "study", "blur", "jobs", "labels", "peers"),
    *("shim", "directions", "limits", "arrays", "kernels", "scaling", "gpu", "instructions"),
    *("landing", "landing_scans"),
)


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m bench",
        description=__doc__,
        epilog="Example: python -m bench --device cuda --afni ~/abin",
    )
    sizes = parser.add_mutually_exclusive_group()
    sizes.add_argument(
        "--inputs", type=Path, metavar="DIR", help="default: generate stand-ins of the same size"
    )
    sizes.add_argument(
        "--tiny",
        action="store_true",
        help="only show that the benchmark works: small stand-ins, one repeat, and no slow peers",
    )
    parser.add_argument(
        "--volumes", type=positive, metavar="N", help="shorten the whole runs; default: all, or 383 stand-ins"
    )
    parser.add_argument(
        "--peer-volumes", type=positive, metavar="N", help="the same, only for their table with the peers"
    )
    parser.add_argument(
        "--pairs",
        nargs="+",
        action="append",
        type=os.path.abspath,
        metavar="PREFIX",
        help="a set of labelled brains to register, as master, source, master, source...; each is "
        "PREFIX_scan.nii.gz with PREFIX_labels.nii.gz. May be repeated. Default: a phantom",
    )
    parser.add_argument(
        "--group",
        nargs="+",
        type=os.path.abspath,
        metavar="PREFIX",
        help="labelled brains to build a template of, named as for --pairs. Default: phantoms",
    )
    parser.add_argument(
        "--peer-group",
        type=positive,
        default=4,
        metavar="N",
        help="how many of them a pipeline has (default: 4)",
    )
    parser.add_argument(
        "--scans",
        nargs=3,
        action="append",
        type=os.path.abspath,
        metavar=("EPI", "ANATOMY", "TEMPLATE"),
        help="one person's scans and a template, for check's error rates. May be repeated",
    )
    parser.add_argument("--afni", type=Path, metavar="DIR", help="AFNI's programs; default: those on PATH")
    parser.add_argument(
        "--no-slow-peers",
        "--no-afni",
        dest="slow_peers",
        action="store_false",
        default=None,
        help="skip AFNI, fMRIPrep, nilearn and PyTorch, and all that register",
    )
    parser.add_argument("--slow-peers", action="store_true", default=None, help="keep them, despite --tiny")
    parser.add_argument(
        "--baseline",
        metavar="PROGRAM",
        help="another voxwarp to time the runs and jobs beside, by its full path",
    )
    parser.add_argument("--device", default="auto")
    parser.add_argument("--build", choices=("baseline", "avx2", "avx512"), help="default: the CPU's widest")
    parser.add_argument("--threads", type=positive, default=2, help="for every tool (default: 2)")
    parser.add_argument("--repeats", type=positive, help="runs behind each median (default: 5)")
    parser.add_argument("--afni-repeats", type=positive, default=1, help="the same for a slow peer")
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--only", nargs="+", metavar="NAME", default=[""], help="rows whose names start so")
    options = parser.parse_args(arguments)
    if options.repeats is None:
        options.repeats = 1 if options.tiny else 5
    if options.slow_peers is None:
        options.slow_peers = not options.tiny
    options.afni = options.afni and options.afni.absolute()
    options.inputs = options.inputs and options.inputs.absolute()
    return options


def run_sections(options: argparse.Namespace) -> list[str]:
    """Print each section, and return the names of those that failed. One failure does not end a long run."""
    failed = []
    for section in options.sections:
        print(f"\n## {section}", flush=True)
        start = time.perf_counter()
        try:
            importlib.import_module(f"bench.{section}").report(options)
        except Exception:
            traceback.print_exc()
            failed.append(section)
        print(f"The section {section} took {time.perf_counter() - start:.0f} s.", file=sys.stderr)
    return failed


def main(arguments: Sequence[str] | None = None) -> None:
    options = parse(arguments)
    # These must be set before NumPy loads.
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = str(options.threads)
    if options.build:
        os.environ["VOXWARP_CPU_BUILD"] = options.build
    from bench import inputs
    from voxwarp import VoxwarpError, __version__
    from voxwarp.backends.cuda.probe import gpu_name
    from voxwarp.backends.select import select

    try:
        backend = options.backend = select(options.device, options.threads)
    except VoxwarpError as error:
        raise SystemExit(str(error)) from None
    gpu = backend.name.partition(":")[2]
    detail = gpu_name(backend.xp, int(gpu)) if gpu else getattr(backend, "build", "not compiled")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    print(f"voxwarp {__version__} on {backend.name} ({detail}), {options.threads} threads on {cores} cores.")
    options.size = inputs.TINY if options.tiny else inputs.FULL
    described = "the given inputs" if options.inputs else options.size.name
    print(f"Medians of {options.repeats} runs, on {described}.")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        inputs.prepare(options.inputs, options.size)
        failed = run_sections(options)
    if failed:
        raise SystemExit(f"These sections failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
