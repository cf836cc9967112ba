"""The numpy backend: each primitive as plain float64 array expressions. It defines the other two."""

from voxwarp.backends import reference_smoothness, reference_warps
from voxwarp.backends.host import HostMemory


class NumpyBackend(HostMemory):
    name = "numpy"

    sample_image = staticmethod(reference_warps.sample_image)
    sample_warp = staticmethod(reference_warps.sample_warp)
    invert_warp = staticmethod(reference_warps.invert_warp)
    refine_root = staticmethod(reference_warps.refine_root)
    jacobian = staticmethod(reference_warps.jacobian)
    diffuse = staticmethod(reference_smoothness.diffuse)
    difference_moments = staticmethod(reference_smoothness.difference_moments)
    local_smoothness = staticmethod(reference_smoothness.local_smoothness)
    autocorrelation = staticmethod(reference_smoothness.autocorrelation)
