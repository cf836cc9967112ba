// Maps the functionals of a warp's Jacobian, and counts the voxels where the warp folds.
//
// A thread walks along y through one strip at one x, and leaves its own count in `folds` (strip, x).
#include "../common/jacobian.h"
#include "launch.h"

VW_KERNEL jacobian(const JacobianParams p, const float* __restrict__ field, float* __restrict__ out,
                   float* __restrict__ folds, unsigned first_block) {
    const Shape& shape = p.out.shape;
    const Thread t = this_thread(first_block, shape.n[0], p.out.strips());
    if (t.x >= shape.n[0] || t.y >= p.out.strips()) return;
    const Strip strip(p.out, t.y);
    const Span x(t.x, shape.n[0], p.stencil),
        z(strip.first_plane + p.out.first_plane, p.field.n[2], p.stencil);
    float folded = 0.0f;
    for (int row = strip.first_row; row < strip.end_row; ++row) {
        const Span y(row, shape.n[1], p.stencil);
        const Functionals f = p.stencil == CENTRAL_STENCIL ? functionals<true>(p, field, x, y, z)
                                                           : functionals<false>(p, field, x, y, z);
        VW_UNROLL
        for (int kind = 0; kind < FUNCTIONALS; ++kind) {
            if (p.slot[kind] >= 0)
                out[p.slot[kind] * shape.voxels() + shape.at(t.x, row, strip.first_plane)] = f.value[kind];
        }
        folded += f.folded;
    }
    folds[t.y * shape.n[0] + t.x] = folded;
}
