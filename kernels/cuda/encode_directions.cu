// Puts tensors or vectors in the form that is interpolated, with one thread for each voxel.
#include "../common/directions.h"
#include "voxel.h"

VW_LARGE_KERNEL encode_directions(const DirectionParams p, const float* __restrict__ stored,
                                  float* __restrict__ out, unsigned first_block) {
    const Shape& shape = p.out.shape;
    const Thread t = this_thread(first_block, shape.n[0], shape.n[1]);
    if (t.x >= shape.n[0] || t.y >= shape.n[1]) return;
    encode_directions_at(Voxel(p.out, t.x, int(t.y), int(t.z)), p, stored, out);
}
