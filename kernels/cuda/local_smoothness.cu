// Second half of local smoothness: each thread merges its neighbourhood's columns, and adds the
// three widths and whether they exist to its voxel's totals.
#include "../common/smoothness.h"
#include "launch.h"

VW_KERNEL local_smoothness(const BoxParams p, const int first_plane, const int planes,
                           const float* __restrict__ volume, const float* __restrict__ wanted,
                           const int* __restrict__ neighbourhood, const float* __restrict__ columns,
                           float* __restrict__ totals) {
    const Thread t = this_thread(p.box.n[0], p.box.n[1]);
    if (t.x >= p.box.n[0] || t.y >= p.box.n[1]) return;
    const Index stride = p.box.plane() * planes, voxel = p.box.at(t.x, int(t.y), first_plane + int(t.z));
    if (wanted[voxel] == 0.0f) return;
    Moments<float> sum = {}, part;
    for (int entry = 0; entry < p.entries; ++entry) {
        const Offset column = reinterpret_cast<const Offset*>(neighbourhood)[entry];
        const int x = t.x + column.x, y = int(t.y) + column.y;
        if (x < 0 || x >= p.box.n[0] || y < 0 || y >= p.box.n[1]) continue;
        VW_UNROLL
        for (int m = 0; m < MOMENTS; ++m)
            part[m] = columns[(column.z * MOMENTS + m) * stride + p.box.at(x, y, int(t.z))];
        sum.merge_about(volume[voxel], part);
    }
    VW_UNROLL
    for (int axis = 0; axis < 3; ++axis) {
        const float width = sum.width(axis);
        totals[axis * p.box.voxels() + voxel] += width;
        totals[(3 + axis) * p.box.voxels() + voxel] += width > 0.0f ? 1.0f : 0.0f;
    }
}
