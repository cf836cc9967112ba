// Takes one step of diffusion from `volumes` into `out`, with one thread for each voxel of each volume.
// Outside the mask it writes nothing.
#include "../common/smoothness.h"
#include "launch.h"

VW_KERNEL diffuse(const BoxParams p, const float* __restrict__ volumes, const float* __restrict__ mask,
                  const float* __restrict__ conductance, float* __restrict__ out, unsigned first_block) {
    const Thread t = this_thread(first_block, p.box.n[0], p.box.n[1]);
    if (t.x >= p.box.n[0] || t.y >= p.box.n[1]) return;
    const int y = int(t.y), z = int(t.z % p.box.n[2]);
    const Index voxel = p.box.at(t.x, y, z), element = t.z / p.box.n[2] * p.box.voxels() + voxel;
    if (is_interior(p.box, y, z) && mask[voxel] != 0.0f)
        out[element] = diffused<float>(p.box, volumes + element, conductance + voxel);
}
