"""Time voxwarp beside AFNI and its other peers, and print the tables of docs/performance.md."""

import argparse
import importlib
import os
import tempfile
from pathlib import Path

SECTIONS = ("runs", "jobs", "peers", "limits", "kernels", "scaling", "gpu", "landing")


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m bench",
        description=__doc__,
        epilog="Example: python -m bench --device cuda --afni ~/abin",
    )
    parser.add_argument(
        "--inputs", type=Path, metavar="DIR", help="default: generate stand-ins of the same size"
    )
    parser.add_argument("--afni", type=Path, metavar="DIR", help="AFNI's programs; default: those on PATH")
    parser.add_argument(
        "--no-afni", action="store_true", help="skip AFNI, and fMRIPrep's whole run: they are slow"
    )
    parser.add_argument(
        "--baseline",
        metavar="PROGRAM",
        help="another voxwarp to time the runs and jobs beside, by its full path",
    )
    parser.add_argument("--device", default="auto")
    parser.add_argument("--build", choices=("baseline", "avx2", "avx512"), help="default: the CPU's widest")
    parser.add_argument("--threads", type=int, default=2, help="for every tool (default: 2)")
    parser.add_argument("--repeats", type=int, default=5, help="runs behind each median (default: 5)")
    parser.add_argument("--afni-repeats", type=int, default=1)
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--only", nargs="+", metavar="NAME", default=[""], help="rows whose names start so")
    return parser.parse_args()


def main() -> None:
    options = parse()
    # These must be set before NumPy loads.
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = str(options.threads)
    if options.build:
        os.environ["VOXWARP_CPU_BUILD"] = options.build
    from bench import inputs
    from voxwarp import VoxwarpError, __version__
    from voxwarp.backends.cuda.probe import gpu_name
    from voxwarp.backends.select import select
    from voxwarp.backends.workload import processors

    try:
        backend = options.backend = select(options.device, options.threads)
    except VoxwarpError as error:
        raise SystemExit(str(error)) from None
    gpu = backend.name.partition(":")[2]
    detail = gpu_name(backend.xp, int(gpu)) if gpu else getattr(backend, "build", "not compiled")
    print(f"voxwarp {__version__} on {backend.name} ({detail}), {options.threads} threads of {processors()}.")
    print(f"Medians of {options.repeats} runs, on {'the given inputs' if options.inputs else 'stand-ins'}.")
    options.afni = options.afni and options.afni.absolute()
    options.inputs = options.inputs and options.inputs.absolute()
    with tempfile.TemporaryDirectory() as scratch:
        inputs.prepare(options.inputs, Path(scratch))
        os.chdir(scratch)
        for section in options.sections:
            importlib.import_module(f"bench.{section}").report(options)


main()
