// Filters volumes along one axis, with one thread for each voxel of each padded volume of the result.
#include "../common/filter.h"
#include "launch.h"

VW_KERNEL filter_axis(const FilterParams p, const float* __restrict__ source, float* __restrict__ out,
                      unsigned first_block) {
    const Shape shape = padded_shape(p);
    const Thread t = this_thread(first_block, shape.n[0], shape.n[1]);
    if (t.x >= shape.n[0] || t.y >= shape.n[1]) return;
    const int place[3] = {t.x, int(t.y), int(t.z % shape.n[2])};

    // Find the line of the source that runs along the filter's axis, and this voxel's place on it.
    int start[3], centre = 0, size = 0;
    VW_UNROLL
    for (int axis = 0; axis < 3; ++axis) {
        start[axis] = axis == p.axis ? 0 : source_index(p, axis, place[axis]);
        centre += (axis == p.axis) * (place[axis] - p.pad[axis]), size += (axis == p.axis) * p.source.n[axis];
    }
    const bool is_filled = (start[0] | start[1] | start[2]) < 0;
    const Index stride = p.source.at(p.axis == 0, p.axis == 1, p.axis == 2);
    const Index line = t.z / shape.n[2] * p.source.voxels() + p.source.at(start[0], start[1], start[2]);
    const auto tap = [&](int step) {
        const int index = index_inside(p.beyond, size, centre + step);
        return is_filled || index == FILLED ? p.fill : source[line + index * stride];
    };

    float sum = p.weight[0] * tap(0);
    VW_UNROLL  // or indexing by k would copy the parameters to the stack
    for (int k = 1; k <= MAX_RADIUS; ++k) {
        if (k <= p.radius) sum += p.weight[k] * tap(-k) + p.weight[k] * tap(k);
    }
    out[t.z * shape.plane() + t.y * shape.n[0] + t.x] = sum;
}
