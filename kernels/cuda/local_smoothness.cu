// Estimates the classic FWHM in the neighbourhood of each `wanted` voxel, in every volume. It adds the widths
// along x, y and z, in voxels, to the first three volumes of `totals`, and counts them in the other three.
//
// A thread sums one voxel's neighbourhood, about that voxel's own value. Neighbouring threads read nearly the
// same voxels, so this needs no scratch memory and only one launch.
#include "../common/smoothness.h"
#include "launch.h"

VW_KERNEL local_smoothness(const BoxParams p, const float* __restrict__ volumes,
                           const float* __restrict__ mask, const float* __restrict__ wanted,
                           const int* __restrict__ neighbourhood, float* __restrict__ totals,
                           unsigned first_block) {
    const Shape& box = p.box;
    const Thread t = this_thread(first_block, box.n[0], box.n[1]);
    if (t.x >= box.n[0] || t.y >= box.n[1]) return;
    const Index voxel = box.at(t.x, int(t.y), int(t.z));
    if (wanted[voxel] == 0.0f) return;
    for (int number = 0; number < p.volumes; ++number) {
        const float* volume = volumes + number * box.voxels();
        Moments<float> sum = {};
        for (int entry = 0; entry < p.entries; ++entry) {
            const Offset column = reinterpret_cast<const Offset*>(neighbourhood)[entry];
            const int x = t.x + column.x, y = int(t.y) + column.y;
            if (x < 0 || x >= box.n[0] || !is_interior(box, y, 1)) continue;
            const int last = clamp(int(t.z) + column.z, 1, box.n[2] - 2);
            for (int z = clamp(int(t.z) - column.z, 1, last); z <= last; ++z) {
                const Index added = box.at(x, y, z);
                if (mask[added] != 0.0f)
                    sum.add_about(volume[voxel], Corner<float>::at(box, volume + added),
                                  Corner<float>::at(box, mask + added));
            }
        }
        VW_UNROLL
        for (int axis = 0; axis < 3; ++axis) {
            const float width = sum.width(axis);
            totals[axis * box.voxels() + voxel] += width;
            totals[(3 + axis) * box.voxels() + voxel] += width > 0.0f ? 1.0f : 0.0f;
        }
    }
}
