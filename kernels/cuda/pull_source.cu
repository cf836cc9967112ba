// Samples the source on the master's grid, with one thread for each voxel of each pose.
#include "../common/correlation.h"
#include "voxel.h"

VW_LARGE_KERNEL pull_source(const PullParams p, const float* __restrict__ master,
                            const float* __restrict__ source, const float* __restrict__ poses,
                            const float* __restrict__ field, float* __restrict__ warped,
                            float* __restrict__ weights, unsigned first_block) {
    const Shape& shape = p.out.shape;
    const Thread t = this_thread(first_block, shape.n[0], shape.n[1]);
    if (t.x >= shape.n[0] || t.y >= shape.n[1]) return;
    const Voxel voxel(p.out, t.x, int(t.y), int(t.z % shape.n[2]));
    pull_source_at(voxel, p, master, source, poses, field, warped, weights, t.z / shape.n[2]);
}
