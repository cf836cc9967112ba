"""The nearest operations of SciPy and SimpleITK. The slow ones are timed on a slab of the warp."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import nibabel
import numpy as np
from scipy import ndimage

Peer = tuple[str, str, int, Callable[[], Any]]  # our kernel, their operation, its points, and a call


def scipy_peers(anat: np.ndarray, field: np.ndarray) -> Iterator[Peer]:
    slab = field[:, field.shape[1] // 2 :][:, :16]
    where = np.indices(slab.shape[1:]) + slab[::-1]
    where[0] += len(anat) // 2
    for kernel, order in (
        ("sample_image linear", 1),
        ("sample_image cubic", 3),
        ("sample_image wsinc5", 5),
        ("sample_warp quintic", 5),
    ):
        run = partial(ndimage.map_coordinates, anat, where, order=order, prefilter=False, mode="nearest")
        yield kernel, f"SciPy map_coordinates, order {order}, one channel, one thread", where[0].size, run


def itk_peers(anat: np.ndarray, field: np.ndarray, threads: int) -> Iterator[Peer]:
    try:
        import SimpleITK as sitk
    except ImportError:
        return
    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(threads)
    middle = len(anat) // 2

    def slab(depth: int) -> Any:
        vectors = sitk.GetImageFromArray(
            np.moveaxis(field[:, middle : middle + depth], 0, -1).astype(float), True
        )
        vectors.SetOrigin((0, 0, middle))
        return vectors

    def resample(source: Any, depth: int, interpolator: int) -> tuple[int, Callable[[], Any]]:
        like, transform = slab(depth), sitk.DisplacementFieldTransform(slab(depth))
        return like.GetNumberOfPixels(), partial(sitk.Resample, source, like, transform, interpolator)

    image, thick = sitk.GetImageFromArray(anat), slab(48)
    yield "sample_image linear", "SimpleITK Resample, linear", *resample(image, 48, sitk.sitkLinear)
    yield (
        "sample_image wsinc5",
        "SimpleITK Resample, Hamming sinc",
        *resample(image, 4, sitk.sitkHammingWindowedSinc),
    )
    yield "sample_warp linear", "SimpleITK Resample of vectors, linear", *resample(thick, 48, sitk.sitkLinear)
    for kernel, name in (
        ("invert_warp quintic", "InvertDisplacementField"),
        ("jacobian afni", "DisplacementFieldJacobianDeterminant"),
    ):
        yield kernel, f"SimpleITK {name}", thick.GetNumberOfPixels(), partial(getattr(sitk, name), thick)


def peers(threads: int) -> Iterator[Peer]:
    anat, field = (
        np.ascontiguousarray(nibabel.load(name).get_fdata(dtype=np.float32).squeeze().T)
        for name in ("anat.nii", "WARP.nii")
    )
    yield from scipy_peers(anat, field)
    yield from itk_peers(anat, field, threads)
