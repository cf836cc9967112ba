"""Resampling as a PyTorch user would write it: torch_peer.py SOURCE MASTER WARP MATRIX MODE OUT.

The warp is ITK's, and the matrix pulls in RAS mm.
"""

import sys

import nibabel
import numpy as np
import torch


def moved(matrix: np.ndarray, points: torch.Tensor) -> torch.Tensor:
    rows = torch.from_numpy(matrix[:3].astype(np.float32))
    return torch.nn.functional.linear(points, rows[:, :3], rows[:, 3])


def sampled(image: nibabel.Nifti1Image, points: torch.Tensor, mode: str) -> torch.Tensor:
    """(channel, z, y, x), at RAS points (z, y, x, 3)."""
    sizes = np.array(image.shape[:3])
    to_cube = nibabel.affines.from_matvec(np.diag(2 / sizes), 1 / sizes - 1) @ np.linalg.inv(image.affine)
    channels = torch.from_numpy(image.get_fdata(dtype=np.float32).T).reshape(-1, *sizes[::-1].tolist())
    places = moved(to_cube, points)
    return torch.nn.functional.grid_sample(channels[None], places[None], mode, align_corners=False)[0]


def main(source: str, master: str, warp: str, matrix: str, mode: str, out: str) -> None:
    like = nibabel.load(master)
    z, y, x = torch.meshgrid(*(torch.arange(float(size)) for size in like.shape[2::-1]), indexing="ij")
    points = moved(like.affine, torch.stack([x, y, z], -1))
    points += sampled(nibabel.load(warp), points, "bilinear").movedim(0, -1) * torch.tensor([-1, -1, 1])
    values = sampled(nibabel.load(source), moved(np.loadtxt(matrix), points), mode).numpy().T.squeeze()
    nibabel.Nifti1Image(values.astype(np.int16) if mode == "nearest" else values, like.affine).to_filename(
        out
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
