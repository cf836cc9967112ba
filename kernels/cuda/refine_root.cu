// Takes one step towards the square root of a warp, from `root` into `out`.
//
// A thread walks along y through one strip at one x. `tallies` gets each thread's Tally, as (strip, x, 3).
#include "../common/sampling.h"
#include "voxel.h"

VW_LARGE_KERNEL refine_root(const WarpParams p, const float* __restrict__ root,
                            const float* __restrict__ square, float* __restrict__ out,
                            float* __restrict__ tallies, unsigned first_block) {
    const Shape& shape = p.out.shape;
    const Thread t = this_thread(first_block, shape.n[0], p.out.strips());
    if (t.x >= shape.n[0] || t.y >= p.out.strips()) return;
    const Strip strip(p.out, t.y);
    Tally<float> tally = {};
    for (int y = strip.first_row; y < strip.end_row; ++y)
        refine_root_at<KERNEL_TAPS>(Voxel(p.out, t.x, y, strip.first_plane), p, root, square, out, tally);
    reinterpret_cast<Tally<float>*>(tallies)[t.y * shape.n[0] + t.x] = tally;
}
