"""Compiling C++ for the tests, and running Python under the sanitizers."""

import fcntl
import hashlib
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SANITIZE = ("-O1", "-g1", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all")
SANITIZED = "libasan" in os.environ.get("LD_PRELOAD", "")


def shared_library(text, *flags, name="library", depends=()):
    """Compiled once for each text, and kept in build/."""
    key = hashlib.sha256(repr((text, flags, [path.read_text() for path in depends])).encode()).hexdigest()
    target = ROOT / "build" / "tests" / key[:20] / f"{name}.so"
    target.parent.mkdir(parents=True, exist_ok=True)
    with open(target.with_suffix(".lock"), "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not target.exists():
            partial = target.with_suffix(".part")
            command = ["g++", "-std=c++17", "-shared", "-fPIC", *flags, "-o", partial, "-x", "c++", "-"]
            subprocess.run(command, input=text.encode(), env=os.environ | {"LD_PRELOAD": ""}, check=True)
            partial.rename(target)
    return target


def run_sanitized(*arguments, path=ROOT / "tests", **settings):
    runtimes = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    environment = (
        os.environ
        | settings
        | {
            "LD_PRELOAD": " ".join(runtimes),
            "ASAN_OPTIONS": "detect_leaks=0:malloc_context_size=0:quarantine_size_mb=8",
            "PYTHONPATH": str(path),
        }
    )
    return subprocess.run(
        [sys.executable, *arguments], cwd=ROOT, env=environment, capture_output=True, text=True
    )
