"""The numpy backend's table of primitives."""

from voxwarp.backends.host import HostMemory
from voxwarp.backends.reference import directions, images, noise, points, registration, smoothness, warps


class NumpyBackend(HostMemory):
    """The backend that needs no compiled code. It is slow, and defines the right answers."""

    name = "numpy"

    interleaved = staticmethod(lambda volumes: volumes)
    sample_image = staticmethod(images.sample_image)
    filter_axis = staticmethod(images.filter_axis)
    encode_directions = staticmethod(directions.encode_directions)
    turn_directions = staticmethod(directions.turn_directions)
    place_points = staticmethod(points.place_points)
    pick_voxels = staticmethod(points.pick_voxels)
    sample_warp = staticmethod(warps.sample_warp)
    invert_warp = staticmethod(warps.invert_warp)
    refine_root = staticmethod(warps.refine_root)
    weighted_sum = staticmethod(warps.weighted_sum)
    jacobian = staticmethod(warps.jacobian)
    smooth = staticmethod(registration.smooth)
    weigh_voxels = staticmethod(registration.weigh_voxels)
    correlate = staticmethod(registration.correlate)
    pose_sums = staticmethod(registration.pose_sums)
    step_field = staticmethod(registration.step_field)
    conductance = staticmethod(smoothness.conductance)
    diffuse = staticmethod(smoothness.diffuse)
    difference_moments = staticmethod(smoothness.difference_moments)
    local_smoothness = staticmethod(smoothness.local_smoothness)
    autocorrelation = staticmethod(smoothness.autocorrelation)
    draw_spectra = staticmethod(noise.draw_spectra)
    fourier_transform = staticmethod(noise.fourier_transform)
    grade_fields = staticmethod(noise.grade_fields)
    largest_clusters = staticmethod(noise.largest_clusters)
