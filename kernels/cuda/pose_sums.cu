// Adds up each pose's score and its derivatives.
//
// A thread walks along y through one strip at one x, and leaves its own sums in `out` (pose, strip, x, sum).
#include "../common/correlation.h"
#include "stage.h"

VW_KERNEL pose_sums(const StageParams p, const float* __restrict__ warped, const float* __restrict__ slope,
                    const float* __restrict__ fit, float* __restrict__ out, unsigned first_block) {
    const Shape& shape = p.out.shape;
    const Thread t = this_thread(first_block, shape.n[0], p.out.strips());
    if (t.x >= shape.n[0] || t.y >= p.out.strips()) return;
    const Strip strip(p.out, t.y);
    float sums[POSE_SUMS] = {};
    for (int y = strip.first_row; y < strip.end_row; ++y)
        add_pose_sums(StageVoxel(p.out, t.x, y, strip.first_plane), shape, warped, slope, fit, t.z, sums);
    float* own = out + ((t.z * p.out.strips() + t.y) * shape.n[0] + t.x) * POSE_SUMS;
    VW_UNROLL
    for (int n = 0; n < POSE_SUMS; ++n) own[n] = sums[n];
}
