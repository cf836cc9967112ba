"""Damage to a gzipped series is found even when only some of its volumes are asked for."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from fields import close, image, noise, write_matrices

import voxwarp


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize(("selector", "volumes"), [("[0]", 0), ("[0..2]", slice(3)), ("[2,0]", [2, 0])])
def test_a_bad_checksum_is_refused_behind_a_selector(cli, selector, volumes, threads):
    series = noise(1, volumes=8).astype(np.float32)
    # Uncompressed blocks still inflate when a voxel changes, so only the checksum at the end can tell.
    contents = bytearray(gzip.compress(image(series).to_bytes(), compresslevel=0))
    Path("sound.nii.gz").write_bytes(contents)
    contents[contents.index(series[5, 0, 0, 0].tobytes())] ^= 1
    Path("damaged.nii.gz").write_bytes(contents)

    close(voxwarp.load(f"sound.nii.gz{selector}", threads=threads), series[..., volumes], 0)
    with pytest.raises(voxwarp.VoxwarpError, match=r"damaged\.nii\.gz"):
        voxwarp.load(f"damaged.nii.gz{selector}", threads=threads)
    matrix = write_matrices()
    cli(f"apply damaged.nii.gz{selector} -w {matrix} --threads {threads} -o out.nii", fails="damaged.nii.gz")
