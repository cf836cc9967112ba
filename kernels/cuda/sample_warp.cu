// One thread per output voxel; the three channels share their weights.
#include "../common/warp.h"
#include "launch.h"

VW_KERNEL sample_warp(const WarpParams p, const float* __restrict__ field, const float* __restrict__ offsets,
                      float* __restrict__ out) {
    const Shape& shape = p.out.shape;
    const Thread t = this_thread(shape.n[0], shape.n[1]);
    if (t.x >= shape.n[0] || t.y >= shape.n[1]) return;
    const int y = int(t.y), z = int(t.z);
    const Index voxel = shape.at(t.x, y, z);
    float d[3];
    read_vector(offsets, shape, voxel, d);
    const Position at(p.placement, t.x, y, z, d);
    Sample<3> moved = {};
    if (!p.vanishes || at.inside(p.field)) {
        moved = sample_at<KERNEL_TAPS, 3, false, Edge::hold>(field, p.field, p.weights, at);
    }
    VW_UNROLL
    for (int c = 0; c < 3; ++c) out[c * shape.voxels() + voxel] = mix(p, c, moved.value, d, t.x, y, z);
}
