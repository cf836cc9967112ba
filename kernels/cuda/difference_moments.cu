// Sums the Moments of each volume over the mask, about the volume's value at the reference voxel.
//
// A thread sums along y at one x and z, so `out` is shaped (volume, z, x, MOMENTS). These partial sums are
// added in a fixed order later.
#include "../common/smoothness.h"
#include "launch.h"

VW_KERNEL difference_moments(const BoxParams p, const float* __restrict__ volumes,
                             const float* __restrict__ mask, float* __restrict__ out, unsigned first_block) {
    const Thread t = this_thread(first_block, p.box.n[0], p.box.n[2]);
    if (t.x >= p.box.n[0] || t.y >= p.box.n[2]) return;
    const int z = int(t.y);
    const float* volume = volumes + t.z * p.box.voxels();
    const float origin = volume[p.box.at(p.reference[0], p.reference[1], p.reference[2])];
    Moments<float> moments = {};
    for (int y = 0; y < p.box.n[1]; ++y) {
        const Index voxel = p.box.at(t.x, y, z);
        if (is_interior(p.box, y, z) && mask[voxel] != 0.0f)
            moments.add_about(origin, Corner<float>::at(p.box, volume + voxel),
                              Corner<float>::at(p.box, mask + voxel));
    }
    VW_UNROLL
    for (int m = 0; m < MOMENTS; ++m)
        out[((t.z * p.box.n[2] + z) * p.box.n[0] + t.x) * MOMENTS + m] = moments[m];
}
