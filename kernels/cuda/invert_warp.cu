// Each thread walks one column of a strip, predicting every row from those before it.
#include "../common/warp.h"
#include "launch.h"

VW_KERNEL invert_warp(const WarpParams p, const float* __restrict__ field, const float* __restrict__ offsets,
                      float* __restrict__ out, float* __restrict__ tallies) {
    const Shape& shape = p.out.shape;
    const Thread t = this_thread(shape.n[0], p.out.strips());
    if (t.x >= shape.n[0] || t.y >= p.out.strips()) return;
    const Strip strip(p.out, t.y);
    Trail trail = {};
    Tally tally = {};
    for (int y = strip.first_row; y < strip.end_row; ++y) {
        const Index voxel = shape.at(t.x, y, strip.z);
        float d[3];
        read_vector(offsets, shape, voxel, d);
        Newton solver;
        solver.start(Position(p.placement, t.x, y, strip.z, d), trail);
        for (int round = 0; round < Newton::MAX_ROUNDS; ++round) {
            const Position at = solver.position(p);
            Sample<3> moved;
            if (Newton::needs_slope(round)) {
                moved = sample_at<KERNEL_TAPS, 3, true, Edge::hold>(field, p.field, p.weights, at);
                solver.learn_slope(p, at, moved.slope);
            } else {
                moved = sample_at<KERNEL_TAPS, 3, false, Edge::hold>(field, p.field, p.weights, at);
            }
            if (solver.advance(p, moved.value)) break;
        }
        solver.finish(p, trail, tally);
        VW_UNROLL
        for (int c = 0; c < 3; ++c)
            out[c * shape.voxels() + voxel] = mix(p, c, solver.best, d, t.x, y, strip.z);
    }
    reinterpret_cast<Tally*>(tallies)[t.y * shape.n[0] + t.x] = tally;
}
