// Samples a warp at each output voxel's point, with one thread for each. The three channels share their
// weights.
#include "../common/sampling.h"
#include "voxel.h"

VW_LARGE_KERNEL sample_warp(const WarpParams p, const float* __restrict__ field,
                            const float* __restrict__ offsets, float* __restrict__ out,
                            unsigned first_block) {
    const Shape& shape = p.out.shape;
    const Thread t = this_thread(first_block, shape.n[0], shape.n[1]);
    if (t.x >= shape.n[0] || t.y >= shape.n[1]) return;
    sample_warp_at<KERNEL_TAPS>(Voxel(p.out, t.x, int(t.y), int(t.z)), p, field, offsets, out);
}
