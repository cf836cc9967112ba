// Inverts a warp at each output voxel's point.
//
// A thread walks along y through one strip at one x, and predicts each row's solution from those before it. A
// GPU's strips are one plane deep. `tallies` gets each thread's Tally, as (strip, x, 3).
#define VW_FEW_REGISTERS  // or this kernel would need more than 128
#include "../common/invert.h"
#include "voxel.h"

VW_LARGE_KERNEL invert_warp(const WarpParams p, const float* __restrict__ field,
                            const float* __restrict__ offsets, float* __restrict__ out,
                            float* __restrict__ tallies, unsigned first_block) {
    const Shape& shape = p.out.shape;
    const Thread t = this_thread(first_block, shape.n[0], p.out.strips());
    if (t.x >= shape.n[0] || t.y >= p.out.strips()) return;
    const Strip strip(p.out, t.y);
    Predictor<float> predictor = {};
    Tally<float> tally = {};
    for (int y = strip.first_row; y < strip.end_row; ++y)
        invert_warp_at<KERNEL_TAPS>(Voxel(p.out, t.x, y, strip.first_plane), p, field, offsets, out,
                                    predictor, tally);
    reinterpret_cast<Tally<float>*>(tallies)[t.y * shape.n[0] + t.x] = tally;
}
