// Grades the random fields by the thresholds that they pass, with one thread for each voxel of each pair.
#include "../common/noise.h"
#include "launch.h"

VW_KERNEL grade_fields(const NoiseParams p, const float* __restrict__ fields,
                       const float* __restrict__ scales, const float* __restrict__ mask,
                       const float* __restrict__ thresholds, short* __restrict__ out, unsigned first_block) {
    const Thread t = this_thread(first_block, p.grid.n[0], p.grid.n[1]);
    if (t.x >= p.grid.n[0] || t.y >= p.grid.n[1]) return;
    const int y = int(t.y), z = int(t.z % p.grid.n[2]);
    const Index pair = t.z / p.grid.n[2], voxel = p.grid.at(t.x, y, z);
    const float* values = fields + 2 * (pair * p.box.voxels() + p.box.at(t.x, y, z));
    VW_UNROLL
    for (int part = 0; part < 2; ++part) {
        const Index field = 2 * pair + part;
        const float value = values[part] * scales[field] * mask[voxel];
        out[field * p.grid.voxels() + voxel] = short(grade(p, thresholds, value));
    }
}
