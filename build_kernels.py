"""Compiles the CPU kernels. Every install runs this; `python build_kernels.py` does it in place.

The system's compiler is used if it can build them, and otherwise Clang from the ziglang package. If neither
can, the package is installed without them, and with the reason. Settings, from the environment:

    CXX             the system's compiler
    VOXWARP_TARGET  x86_64 or aarch64: build a portable Linux wheel for that machine, with ziglang
"""

import contextlib
import hashlib
import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

ROOT = Path(__file__).resolve().parent
SOURCES = sorted((ROOT / "kernels/cpu").glob("*.cpp"))
IN_PACKAGE = "voxwarp/backends/compiled_kernels"
TARGET = os.environ.get("VOXWARP_TARGET", "")
GLIBC = "2.17"
FLAGS = (
    *("-std=c++17", "-O3", "-g0", "-fPIC", "-fvisibility=hidden", "-fno-exceptions", "-fno-rtti", "-DNDEBUG"),
    *("-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast", "-Wno-psabi"),
)
# One library for each instruction set, so that no wider code can be linked into the baseline.
X86_BUILDS = {
    "avx512": ("-mavx2", "-mfma", "-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw"),
    "avx2": ("-mavx2", "-mfma"),
    "baseline": (),
}
IS_X86 = (TARGET or platform.machine()).lower() in ("x86_64", "amd64")
BUILDS = X86_BUILDS if IS_X86 else {"baseline": ()}
ZIG = "ziglang>=0.15; platform_machine in 'x86_64 aarch64 arm64' and sys_platform in 'linux darwin'"


class Failed(Exception):
    """Its message says why."""


class Compiler(NamedTuple):
    name: str
    compile: tuple[str, ...]
    link: tuple[str, ...]

    def run(self, *words: Any) -> None:
        try:
            # With no home folder, Zig would have nowhere to keep its own files.
            cache = {"ZIG_GLOBAL_CACHE_DIR": str(Path(words[-1]).parent / "zig")}
            done = subprocess.run(words, capture_output=True, text=True, env=os.environ | cache)
        except OSError as error:
            raise Failed(f"{self.name} cannot be run ({error.strerror})") from None
        if done.returncode:
            lines = done.stderr.splitlines() or [f"status {done.returncode}"]
            raise Failed(f"{self.name} failed ({next((x for x in lines if 'error' in x), lines[0])[-200:]})")

    def object_of(self, sources: list[Path], out: Path, *flags: str) -> Path:
        """Several sources are compiled as one, which reads the vector headers only once."""
        whole = out.with_suffix(".cpp")
        whole.write_text("".join(f'#include "{source}"\n' for source in sources))
        self.run(*self.compile, *FLAGS, *flags, "-c", whole, "-o", out)
        return out

    def try_out(self) -> None:
        """Takes a few seconds. The kernels' templates are what an old compiler trips over."""
        with tempfile.TemporaryDirectory() as scratch:
            self.object_of(SOURCES, Path(scratch, "all.o"), *next(iter(BUILDS.values())), "-fsyntax-only")
            self.run(
                *self.link, "-shared", self.object_of([], Path(scratch, "none.o")), "-o", f"{scratch}/none.so"
            )

    def build(self, folder: Path) -> None:
        longest = [source for source in SOURCES if source.stem == "sampling"]
        parts = (longest, [source for source in SOURCES if source not in longest])
        with (
            tempfile.TemporaryDirectory() as scratch,
            ThreadPoolExecutor(min(6, os.cpu_count() or 1)) as pool,
        ):
            objects = {
                (name, n): pool.submit(self.object_of, part, Path(scratch, f"{name}{n}.o"), *flags)
                for n, part in enumerate(parts)
                for name, flags in BUILDS.items()
            }
            for name in BUILDS:
                own = [objects[name, n].result() for n in range(len(parts))]
                self.run(*self.link, "-shared", *own, "-lm", "-o", f"{scratch}/{name}.so")
            for name in BUILDS:
                shutil.move(f"{scratch}/{name}.so", folder / f"{name}.so")


def system_compiler() -> Compiler:
    found = next(filter(shutil.which, ("c++", "g++", "clang++")), "c++")
    command = tuple(shlex.split(os.environ.get("CXX") or found))
    return Compiler(f"the system's compiler, {command[0]},", command, command)


def zig_compiler() -> Compiler:
    """It links as C, since the kernels need nothing of the C++ library."""
    if not (spec := importlib.util.find_spec("ziglang")):
        raise Failed("the ziglang package is not installed")
    zig, machine = str(Path(str(spec.origin)).with_name("zig")), TARGET or platform.machine()
    is_glibc = bool(TARGET) or platform.libc_ver()[0] == "glibc"
    target = ("-target", f"{machine}-linux-gnu.{GLIBC}") if is_glibc else ("-mcpu=baseline",)
    hardening = (
        "-fno-stack-protector",
        "-fomit-frame-pointer",
        "-D_LIBCPP_VERBOSE_ABORT(...)=__builtin_trap()",
    )
    return Compiler(
        "ziglang's compiler", (zig, "c++", *target, *hardening), (zig, "cc", *target, "-O2", "-s")
    )


def compile_into(folder: Path) -> bool:
    """Leaves the libraries there, or else the reason. Those built from the same sources are kept."""
    inputs = (Path(__file__), *sorted(ROOT.glob("kernels/c[op]*/*")))
    digest = hashlib.sha256(
        repr([TARGET, platform.machine(), *map(Path.read_bytes, inputs)]).encode()
    ).hexdigest()
    stamp, causes = folder / "built-from.txt", []
    with contextlib.suppress(OSError):
        if stamp.read_text() == digest and all((folder / f"{name}.so").exists() for name in BUILDS):
            return True
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    for choose in (zig_compiler,) if TARGET else (system_compiler, zig_compiler):
        try:
            choose().build(folder)
        except Failed as error:
            causes.append(str(error))
        else:
            stamp.write_text(digest)
            return True
    if TARGET:
        raise Failed(causes[0])
    print(f"warning: the CPU kernels were not compiled: {', and '.join(causes)}", file=sys.stderr)
    (folder / "why-not.txt").write_text(", and ".join(causes))
    return False


class BuildKernels(BuildHookInterface):
    def dependencies(self) -> list[str]:
        if not TARGET:
            with contextlib.suppress(Failed):
                system_compiler().try_out()
                return []
        return [ZIG]

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version == "editable":
            compile_into(ROOT / "src" / IN_PACKAGE)
            return
        self._scratch = tempfile.TemporaryDirectory()
        folder = Path(self._scratch.name, "kernels")
        if compile_into(folder):  # the libraries serve any Python
            own = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            portable = f"manylinux_{GLIBC.replace('.', '_')}_{TARGET}"
            build_data.update(pure_python=False, tag=f"py3-none-{portable if TARGET else own}")
        build_data["force_include"].update(
            {str(folder): IN_PACKAGE, str(ROOT / "kernels"): "voxwarp/kernels"}
        )


if __name__ == "__main__":
    sys.exit(not compile_into(ROOT / "src" / IN_PACKAGE))
