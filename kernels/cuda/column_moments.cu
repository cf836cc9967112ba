// First half of local smoothness: the moments of every column height, for one slab of one volume.
#include "../common/smoothness.h"
#include "launch.h"

VW_KERNEL column_moments(const BoxParams p, const int first_plane, const int planes,
                         const float* __restrict__ volume, const float* __restrict__ mask,
                         float* __restrict__ columns) {
    const Thread t = this_thread(p.box.n[0], p.box.n[1]);
    if (t.x >= p.box.n[0] || t.y >= p.box.n[1]) return;
    const Index stride = p.box.plane() * planes, voxel = p.box.at(t.x, int(t.y), int(t.z));
    Moments<float> column = {};
    for (int height = 0; height <= p.reach[2]; ++height) {
        grow_column(column, p.box, volume, mask, t.x, int(t.y), first_plane + int(t.z), height);
        VW_UNROLL
        for (int m = 0; m < MOMENTS; ++m) columns[(height * MOMENTS + m) * stride + voxel] = column.sum[m];
    }
}
