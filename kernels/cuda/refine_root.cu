// Each thread walks one column of a strip, and writes its own tally.
#include "../common/warp.h"
#include "launch.h"

VW_KERNEL refine_root(const WarpParams p, const float* __restrict__ root, const float* __restrict__ square,
                      float* __restrict__ out, float* __restrict__ tallies) {
    const Shape& shape = p.out.shape;
    const Thread t = this_thread(shape.n[0], p.out.strips());
    if (t.x >= shape.n[0] || t.y >= p.out.strips()) return;
    const Strip strip(p.out, t.y);
    Tally tally = {};
    for (int y = strip.first_row; y < strip.end_row; ++y) {
        const Index voxel = shape.at(t.x, y, strip.z);
        float q[3], error[3];
        read_vector(root, shape, voxel, q);
        const Position at(p.placement, t.x, y, strip.z, q);
        const Sample<3> moved = sample_at<KERNEL_TAPS, 3, false, Edge::hold>(root, shape, p.weights, at);
        VW_UNROLL
        for (int c = 0; c < 3; ++c) {
            error[c] = root_error(square[c * shape.voxels() + voxel], q[c], moved.value[c]);
            out[c * shape.voxels() + voxel] = improved_root(q[c], error[c]);
        }
        tally.add(length(error), p.tolerance);
    }
    reinterpret_cast<Tally*>(tallies)[t.y * shape.n[0] + t.x] = tally;
}
