// Turns interpolated tensors or vectors with a chain, with one thread for each voxel. `field` may be null.
#include "../common/directions.h"
#include "voxel.h"

VW_LARGE_KERNEL turn_directions(const DirectionParams p, const float* __restrict__ blended,
                                const float* __restrict__ field, float* __restrict__ out,
                                unsigned first_block) {
    const Shape& shape = p.out.shape;
    const Thread t = this_thread(first_block, shape.n[0], shape.n[1]);
    if (t.x >= shape.n[0] || t.y >= shape.n[1]) return;
    const auto measure = [&](float (&j)[3][3]) {
        chain_jacobian(p, field, t.x, int(t.y), int(t.z) + p.out.first_plane, j);
    };
    turn_directions_at(Voxel(p.out, t.x, int(t.y), int(t.z)), p, blended, field != nullptr, measure, out);
}
