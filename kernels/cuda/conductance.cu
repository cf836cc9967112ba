// Finds the conductances for one step of a blur, from local_smoothness's `totals`, which may be null.
//
// A thread walks along y at one x and z. It writes `out` (axis, z, y, x), marks in `wanted` the voxels that
// still diffuse, and leaves their number in `counts` (z, x). Outside the mask it writes nothing, so `out` and
// `wanted` must start as zeros.
#include "../common/smoothness.h"
#include "launch.h"

VW_KERNEL conductance(const RateParams p, const float* __restrict__ mask, const float* __restrict__ totals,
                      float* __restrict__ out, float* __restrict__ wanted, float* __restrict__ counts,
                      unsigned first_block) {
    const Thread t = this_thread(first_block, p.box.n[0], p.box.n[2]);
    if (t.x >= p.box.n[0] || t.y >= p.box.n[2]) return;
    float count = 0.0f;
    for (int y = 0, z = int(t.y); y < p.box.n[1]; ++y) {
        const Index voxel = p.box.at(t.x, y, z);
        if (!is_interior(p.box, y, z) || mask[voxel] == 0.0f) continue;
        float link[3];
        count += wanted[voxel] = conductance_at(p, mask, totals, voxel, link);
        VW_UNROLL
        for (int axis = 0; axis < 3; ++axis) out[axis * p.box.voxels() + voxel] = link[axis];
    }
    counts[t.y * p.box.n[0] + t.x] = count;
}
