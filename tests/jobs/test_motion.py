"""Series with a matrix for each volume, against the analytic image at the points that those lead to."""

import numpy as np
from fields import AFFINE, INNER, MATRIX, close, pattern, places, read, through, write, write_matrices

import voxwarp

MOTION = np.array([np.linalg.matrix_power(MATRIX, power) for power in (0, 1, -1, 2, -2)])


def test_both_parts_of_a_complex_volume_get_that_volumes_motion(cli):
    def signal(points, volume):
        return (pattern(points) + 1j * pattern(points[..., ::-1])) * (1 + volume / 10)

    series = np.stack([signal(places(), n) for n in range(len(MOTION))], -1).astype(np.complex64)
    expected = np.stack([signal(through(matrix, places()), n) for n, matrix in enumerate(MOTION)], -1)
    write("bold.nii", series)
    cli(f"apply bold.nii -w {write_matrices('motion.1D', MOTION)} --interp quintic -o out.nii")
    close(read("out.nii"), expected, 0.05, INNER)
    close(voxwarp.apply(MOTION, (series, AFFINE), interp="quintic"), expected, 0.05, INNER)


def test_modulation_stays_positive_when_a_reflection_follows_the_motion():
    reflection = np.diag([-0.9, 1, 1, 1])
    series = np.stack([pattern(places())] * len(MOTION), -1)
    expected = [
        0.9 * np.linalg.det(matrix) * pattern(through(reflection @ matrix, places())) for matrix in MOTION
    ]
    result = voxwarp.apply([MOTION, reflection], (series, AFFINE), interp="quintic", modulate=True)
    close(result, np.stack(expected, -1), 0.05, INNER)
