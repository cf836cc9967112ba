"""Functions of bare arrays, in voxels and in the order of the array's own axes.

A volume is the last three axes of an array, and any axes before those are a batch. A field is shaped
(..., 3, I, J, K): `field[a]` is each voxel's displacement along axis `a` of the volume.

The first argument may be NumPy's, CuPy's, PyTorch's or any other with DLPack. The work is done where that is,
in float32, and the result is of the same kind and type unless `dtype` or `out` says otherwise.
"""

from voxwarp.arrays.diffusion import diffuse
from voxwarp.arrays.fields import compose, invert, jacobian, sqrt
from voxwarp.arrays.sampling import map_coordinates, resample

__all__ = ["compose", "diffuse", "invert", "jacobian", "map_coordinates", "resample", "sqrt"]
