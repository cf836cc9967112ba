import json

import numpy as np
import pytest
from fields import ORIENTATIONS, close, image, places, write_warp

import voxwarp
from voxwarp.io import pictures


def test_the_figures_of_a_known_warp(cli):
    write_warp(function=lambda at: at * [0.1, 0, 0] + [0, 2, 0])
    found = json.loads(cli("inspect warp.nii --json").out)
    assert (found["grid"]["shape"], found["grid"]["space"], found["folded_voxels"]) == (
        [22, 19, 17],
        "MNI",
        0,
    )
    close([found["displacement"][axis] for axis in "xyz"], [[-2.1, 2.1], [2, 2], [0, 0]], 1e-5)
    close(found["jacobian"]["max"], 1.1, 1e-5)
    assert found["inverse_residual"]["max"] < 2e-4 and "folded voxels:    0 of" in cli("inspect warp.nii").out


@pytest.mark.parametrize("orientation", ORIENTATIONS[::7], ids=str)
def test_the_picture_has_left_on_the_left_and_expansion_in_red(tmp_path, orientation):
    at = places()
    left_grows = np.stack([np.maximum(at[..., 0], 0) * 0.3, 0 * at[..., 1], 0 * at[..., 2]], -1)
    figure = pictures.new_figure(tmp_path / "x.png", 12, 4)
    warp = voxwarp.load_warp(image(left_grows[:, :, :, None]).as_reoriented(orientation))
    pictures.draw_warp(figure, warp.unwrapped(), None)
    axial = figure.axes[0]
    red, _, blue, _ = axial.images[0].to_rgba(axial.images[0].get_array())[9].T
    assert red[2] > 2 * blue[2] and abs(red[-3] - blue[-3]) < 0.05
    assert min(axial.texts, key=lambda text: text.get_position()[0]).get_text() == "L"
