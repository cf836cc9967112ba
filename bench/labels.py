"""An atlas through a gzipped warp, beside the peers of bench/peers.py."""

import argparse

from bench.peers import compare_resampling

JOBS = {
    ("labels", "NN"): {
        "antsApplyTransforms": "NearestNeighbor",
        "greedy": "NN",
        "mrtransform": "nearest",
        "wb_command": "ENCLOSING_VOXEL",
        "PyTorch": "nearest",
    },
    ("labels", "label"): {"antsApplyTransforms": "GenericLabel"},
}


def report(options: argparse.Namespace) -> None:
    compare_resampling(JOBS, options)
