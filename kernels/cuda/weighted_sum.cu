// Writes the weighted sum of two arrays. `second` may be null, and `out` may be one of the inputs.
//
// A thread walks along y through one strip at one x, and leaves its results' largest magnitude in `largest`
// (strip, x).
#include "../common/maths.h"
#include "launch.h"

VW_KERNEL weighted_sum(const SumParams p, const float* first, const float* second, float* out, float* largest,
                       unsigned first_block) {
    const Shape& shape = p.out.shape;
    const Thread t = this_thread(first_block, shape.n[0], p.out.strips());
    if (t.x >= shape.n[0] || t.y >= p.out.strips()) return;
    const Strip strip(p.out, t.y);
    float size = 0.0f;
    for (int y = strip.first_row; y < strip.end_row; ++y) {
        const Index voxel = shape.at(t.x, y, strip.first_plane);
        out[voxel] = weighted_sum_at<float>(p, first, second, voxel);
        size = fmaxf(size, fabsf(out[voxel]));
    }
    largest[t.y * shape.n[0] + t.x] = size;
}
