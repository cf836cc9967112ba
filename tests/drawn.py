"""Jobs for `apply` that are drawn from a seed, and a small model of them in SciPy. Points are in LPS mm."""

from pathlib import Path
from typing import NamedTuple

import nibabel
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
DOUBT = 0.02  # voxels; this near an edge or a tie, rounding may decide either way


class Box(NamedTuple):
    shape: tuple
    affine: np.ndarray  # to LPS

    def snapped(self):
        """As AFNI places it: along the nearest coordinate axes, with the first voxel in its place."""
        axes = self.affine[:3, :3]
        nearest = np.abs(axes) == np.abs(axes).max(axis=0)
        linear = np.sign(axes) * nearest * np.linalg.norm(axes, axis=0)
        return Box(self.shape, from_matvec(linear, self.affine[:3, 3]))

    @property
    def is_oblique(self):
        return not np.allclose(self.affine, self.snapped().affine)

    def points(self):
        return apply_affine(self.affine, np.moveaxis(np.indices(self.shape), 0, -1))

    def index(self, points):
        return np.moveaxis(apply_affine(np.linalg.inv(self.affine), points), -1, 0)

    def room(self, points):
        """How many voxels each point lies inside the outer faces."""
        index = np.moveaxis(self.index(points), 0, -1)
        return np.minimum(index + 0.5, np.array(self.shape) - 0.5 - index).min(axis=-1)


def draw_box(rng, width, may_be_thin=False, may_be_oblique=True):
    """A grid of about that width in mm, with its axes in any order and direction."""
    spacing = rng.uniform(1.5, 3.5, 3) * width / 24
    shape = np.rint(width / spacing).astype(int)
    if may_be_thin and rng.random() < 0.25:
        shape[rng.integers(3)] = rng.integers(1, 3)
    linear = np.eye(3)[rng.permutation(3)] * rng.choice([-1, 1], 3) * spacing
    if may_be_oblique and rng.random() < 0.35:
        linear = Rotation.from_rotvec(rng.uniform(-0.15, 0.15, 3)).as_matrix() @ linear
    affine = from_matvec(linear, rng.uniform(-2, 2, 3) - linear @ (shape - 1) / 2)
    return Box(tuple(shape.tolist()), affine.astype("f4").astype(float))


def save(name, values, box, dtype="f4", intent=0):
    """Write an image, and return its values as the file holds them."""
    if name.endswith(".mgz"):
        made = nibabel.MGHImage(values.astype("f4"), LPS @ box.affine)
    else:
        kind = nibabel.Nifti1Pair if name.endswith(".hdr") else nibabel.Nifti1Image
        made = kind(
            values,
            LPS @ box.affine,
            nibabel.Nifti1Header(endianness=np.dtype(dtype).byteorder.strip("|=") or None),
        )
        made.set_data_dtype(dtype)
        made.set_qform(LPS @ box.affine, 1), made.set_sform(LPS @ box.affine, 1)
        made.header["intent_code"] = intent
    made.to_filename(name)
    return nibabel.load(name, mmap=False).get_fdata()


class Matrix(NamedTuple):
    text: str
    snaps: bool
    matrices: np.ndarray  # one, or one for each volume

    def move(self, points, volume):
        return apply_affine(self.matrices[volume % len(self.matrices)], points), False


class Field(NamedTuple):
    text: str
    snaps: bool
    box: Box
    values: np.ndarray  # (x, y, z, 3)
    ends: bool  # whether it moves nothing beyond its faces, or goes on as at its edge
    is_inverted: bool

    def _held(self, points):
        index = self.box.index(points)
        parts = [
            ndimage.map_coordinates(self.values[..., n], index, order=1, mode="nearest") for n in range(3)
        ]
        return np.stack(parts, -1)

    def move(self, points, volume):
        """Return where the points land, and which of them are in doubt."""
        if self.is_inverted:
            start = points
            for _ in range(25):
                start = points - self._held(start)
            return start, False
        room = self.box.room(points)
        moves = self._held(points) * ((room > 0) | (not self.ends))[..., None]
        return points + moves, self.ends & (np.abs(room) < DOUBT)


def _draw_matrix(rng, name, count):
    turns = Rotation.from_rotvec(rng.uniform(-0.2, 0.2, (count, 3))).as_matrix()
    matrices = np.array([from_matvec(one * rng.uniform(0.9, 1.1, 3), rng.uniform(-2, 2, 3)) for one in turns])
    tool = rng.choice(["afni", "itk", "ras"] if count == 1 else ["afni", "itk"])
    if tool == "afni":
        np.savetxt(text := f"{name}.aff12.1D", matrices[:, :3].reshape(-1, 12))
    elif tool == "itk":
        entries = (
            f"#Transform {n}\nTransform: AffineTransform_double_3_3\n"
            f"Parameters: {' '.join(map(str, [*one[:3, :3].ravel(), *one[:3, 3]]))}\nFixedParameters: 0 0 0\n"
            for n, one in enumerate(matrices)
        )
        Path(text := f"{name}.txt").write_text("#Insight Transform File V1.0\n" + "".join(entries))
    else:
        np.savetxt(f"{name}.txt", LPS @ matrices[0] @ LPS)
        text = f"RAS-POSITIONS({name}.txt)"
    if rng.random() < 0.3:
        text, matrices = f"INV({text})", np.linalg.inv(matrices)
    return Matrix(text, tool == "afni", matrices)


def _draw_field(rng, name):
    tool = rng.choice(["afni", "itk", "ras-displacements", "lps-positions"])
    box = draw_box(rng, rng.choice([30, 60]), may_be_oblique=tool != "afni")
    values = 1.2 * np.sin(box.points() @ rng.uniform(-0.1, 0.1, (3, 3)) + rng.uniform(0, 7, 3))
    text = name = f"{name}{rng.choice(['.nii', '.nii.gz'])}"
    if tool in ("afni", "itk"):
        save(name, values[:, :, :, None], box, intent=1007 if tool == "itk" else 0)
    else:
        save(name, values * [-1, -1, 1] if tool == "ras-displacements" else values + box.points(), box)
        text = f"{tool.upper()}({name})"
    is_inverted = rng.random() < 0.25
    return Field(
        f"INV({text})" if is_inverted else text, tool == "afni", box, values, tool == "itk", is_inverted
    )


class Job(NamedTuple):
    source: str
    box: Box
    values: np.ndarray  # (x, y, z, volume)
    master: Box
    steps: list
    options: dict  # as Python spells them
    mask: np.ndarray | None

    @property
    def chain(self):
        return [step.text for step in self.steps]

    @property
    def output(self):
        return self.master.snapped() if self.steps[0].snaps else self.master

    def landing(self, points, volume):
        in_doubt = np.zeros(points.shape[:-1], bool)
        for step in self.steps:
            points, doubts = step.move(points, volume)
            in_doubt |= doubts
        return points, in_doubt

    def _volume_ratio(self, volume):
        """By central differences over an output voxel, and where those may have met a warp's edge."""
        grid, in_doubt, columns = self.output, False, []
        for axis in grid.affine[:3, :3].T:
            ends = []
            for points in (grid.points() + axis, grid.points() - axis):
                for step in self.steps:
                    after = step.move(points, volume)[0]
                    if isinstance(step, Field):
                        in_doubt |= step.box.room(after if step.is_inverted else points) < DOUBT
                    points = after
                ends.append(points)
            columns.append((ends[0] - ends[1]) / 2)
        in_doubt = np.broadcast_to(in_doubt, grid.shape).copy()
        faces = [np.moveaxis(in_doubt, axis, 0)[end] for axis in range(3) for end in (0, -1)]
        for face in [face for face in faces if face.any()]:  # a face's differences are all one-sided, or none
            face[...] = True
        return np.abs(np.linalg.det(np.stack(columns, -1)) / np.linalg.det(grid.affine)), in_doubt

    def expected(self):
        """Return the result (x, y, z, volume), with NaN where it is in doubt."""
        source = self.box.snapped() if self.steps[-1].snaps else self.box
        order = {"NN": 0, "linear": 1, "bspline3": 3}[self.options["ainterp"]]
        volumes = []
        for volume in range(self.values.shape[3]):
            points, in_doubt = self.landing(self.output.points(), volume)
            index, room = source.index(points), source.room(points)
            mode = "mirror" if order == 3 else "nearest"
            result = ndimage.map_coordinates(self.values[..., volume], index, order=order, mode=mode)
            in_doubt |= np.abs(room) < DOUBT
            if not order:
                in_doubt |= (np.abs(index % 1 - 0.5) < DOUBT / 10).any(axis=0)
            if self.options.get("modulate"):
                ratio, near_edge = self._volume_ratio(volume)
                result, in_doubt = result * ratio, in_doubt | near_edge
            is_inside = room > 0 if self.mask is None else (room > 0) & self.mask
            volumes.append(
                np.where(in_doubt, np.nan, np.where(is_inside, result, self.options.get("fill", 0)))
            )
        return np.stack(volumes, -1)


def draw_job(seed):
    """Write a job's files into the working folder."""
    rng = np.random.default_rng(seed)
    box, master, count = draw_box(rng, 28), draw_box(rng, 24, may_be_thin=True), rng.choice([1, 1, 3, 9])
    values = 100 + 60 * np.sin(box.points() @ rng.uniform(-0.3, 0.3, (3, count)) + rng.uniform(0, 7, count))
    dtype = rng.choice(["f4", ">f4", "f8", "i2", ">i2", "u1", "i4"])
    if "f" not in dtype and rng.random() < 0.5:  # otherwise nibabel scales it
        values = values.astype(dtype)
    source = f"source{rng.choice(['.nii', '.nii.gz', '.hdr', '.mgz'])}"
    values = save(source, values if count > 1 else values[..., 0], box, dtype).reshape(*box.shape, count)
    save("master.nii", np.zeros(master.shape), master)
    steps = [
        _draw_field(rng, f"step{n}")
        if rng.random() < 0.5
        else _draw_matrix(rng, f"step{n}", count if rng.random() < 0.3 else 1)
        for n in range(rng.integers(1, 4))
    ]
    options = {"ainterp": str(rng.choice(["NN", "linear", "bspline3"])), "interp": "linear"}
    for name, value in (("fill", -7.5), ("modulate", True), ("dtype", "float64"), ("mask", "mask.nii")):
        if rng.random() < 0.3:
            options[name] = value
    mask = None
    if "mask" in options:
        mask = rng.random(master.shape) < 0.7
        save("mask.nii", mask * rng.choice([1, -2.5, 300]), master, rng.choice(["f4", "i2"]))
    return Job(source, box, values, master, steps, options, mask)
