"""Calling the real ANTs and fMRIPrep, as tests/peers.txt installs them. Without one its tests skip."""

import importlib
import importlib.util
import os
import subprocess
import sys
import types
from pathlib import Path

import pytest

# The extension module holds ANTs' own programs, and needs none of the package around it.
_RUN_ANTS = """
import importlib.util, sys
spec = importlib.util.spec_from_file_location("lib", sys.argv[1])
lib = importlib.util.module_from_spec(spec)
spec.loader.exec_module(lib)
sys.exit(lib.antsApplyTransforms(sys.argv[2:]))
"""


def _folder_of(package):
    spec = importlib.util.find_spec(package) or pytest.skip(f"{package} is not installed")
    return Path(spec.origin).parent


def ants_apply_transforms(words):
    library = next(_folder_of("ants").glob("lib.*so"))
    subprocess.run([sys.executable, "-S", "-c", _RUN_ANTS, library, *words], check=True)


def fmriprep_resampling():
    """Its packages' own __init__ files are passed over, since they want the network."""
    os.environ.update(NO_ET="1", NIPYPE_NO_ET="1", MIGAS_OPTOUT="1")
    if "fmriprep" not in sys.modules:
        for name, part in (("fmriprep.interfaces", "interfaces"), ("fmriprep", "")):
            package = types.ModuleType(name)
            package.__path__ = [str(_folder_of("fmriprep") / part)]
            sys.modules[name] = package
    return importlib.import_module("fmriprep.interfaces.resampling")


def fmriprep_confounds():
    """The package that draws its reports is not installed, and is not needed for the numbers."""
    fmriprep_resampling()
    sys.modules.setdefault("nireports.reportlets.modality.func", types.SimpleNamespace(fMRIPlot=None))
    return importlib.import_module("fmriprep.interfaces.confounds")
