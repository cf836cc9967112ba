"""How large a job is. Each plan works out its own."""

from collections import Counter

from voxwarp.backends.weights import TAPS

POINT_OVERHEAD = 150  # placing a point and weighing its taps takes as long as this many multiply-adds
_CHANNELS = {"sample_image": 1, "sample_warp": 3, "refine_root": 3, "invert_warp": 6}  # a step, and its check
_OTHER_COSTS = {
    "multilabel": 3000,
    "gaussian": 3000,
    "local_smoothness": 600,
    "autocorrelation": 300,
    "encode_directions": 700,
    "turn_directions": 1000,
    "correlate": 1000,
    "step_field": 700,
}


def cost_per_point(primitive: str) -> int:
    """Return a primitive's multiply-adds for each point.

    It is named as in `selfcheck`: "sample_warp cubic".
    """
    name, _, kernel = primitive.partition(" ")
    if kernel in TAPS and name in _CHANNELS:
        return POINT_OVERHEAD + _CHANNELS[name] * TAPS[kernel] ** 3
    return _OTHER_COSTS.get(kernel or name, POINT_OVERHEAD // 3)


def kind_of_work(primitive: str) -> tuple[str, int | str]:
    """Return what primitives share if they take equally long: a name, and a number of taps or a kernel."""
    name, _, kernel = primitive.partition(" ")
    return name, "" if name == "jacobian" else TAPS.get(kernel, kernel)


class Workload:
    """A job's size: the points that each primitive goes over, and the float32 values that are moved."""

    def __init__(self, moved_values: float = 0, held_values: float = 0, zipped_values: float = 0) -> None:
        self.points: Counter[str] = Counter()
        self.moved_values = moved_values  # that would cross to or from a GPU
        self.held_values = held_values  # that a GPU would hold at once
        self.zipped_values = zipped_values  # that the host inflates or deflates, whichever device computes

    def add(self, primitive: str, points: float) -> None:
        """Count so many more points. A primitive with none is still checked before a GPU is trusted."""
        self.points[primitive] += round(points)

    def include(self, other: "Workload") -> None:
        """Count another part of the job, which is done before or after the rest."""
        self.points.update(other.points)
        self.moved_values += other.moved_values
        self.zipped_values += other.zipped_values
        self.held_values = max(self.held_values, other.held_values)

    def repeated(self, times: int) -> "Workload":
        """Return the size of so many such jobs, one after another."""
        total = Workload(times * self.moved_values, self.held_values, times * self.zipped_values)
        total.points.update({primitive: times * count for primitive, count in self.points.items()})
        return total
