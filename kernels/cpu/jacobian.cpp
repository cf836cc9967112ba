// The CPU kernel that maps the functionals of a warp's Jacobian. Its loops are plain, and the compiler
// vectorises them.
#include "../common/jacobian.h"

#include "kernels.h"
#include "lanes.h"

namespace {

constexpr int RUN = 256;  // voxels of a row whose results are held on the stack at once

// Writes the wanted functionals along one row, and returns how many of its voxels fold. Only the first KINDS
// functionals are computed.
template <bool CENTRAL, int KINDS>
int row_of_functionals(const JacobianParams p, const float* __restrict__ field, float* __restrict__ out,
                       Span y, Span z) {
    const Shape& shape = p.out.shape;
    const int nx = shape.n[0];
    int folds = 0;
    for (int first = 0; first < nx; first += RUN) {
        const int end = clamp(first + RUN, 0, nx);
        float value[FUNCTIONALS][RUN];
        const auto visit = [&](Span x) VW_LAMBDA {
            const Functionals f = functionals<CENTRAL>(p, field, x, y, z);
            VW_UNROLL
            for (int kind = 0; kind < KINDS; ++kind) value[kind][x.own - first] = f.value[kind];
            folds += int(f.folded);
        };
        // The two ends of the row are done separately, which leaves a loop that vectorises.
        if (first == 0) visit(Span(0, nx, p.stencil));
        for (int x = clamp(first, 1, nx); x < clamp(end, 0, nx - 1); ++x) visit(Span(x));
        if (end == nx && nx > 1) visit(Span(nx - 1, nx, p.stencil));
        for (int kind = 0; kind < KINDS; ++kind) {
            if (p.slot[kind] < 0) continue;
            float* row =
                out + p.slot[kind] * shape.voxels() + shape.at(first, y.own, z.own - p.out.first_plane);
            __builtin_memcpy(row, value[kind], sizeof(float) * (end - first));
        }
    }
    return folds;
}

// Returns the version of row_of_functionals that computes the fewest functionals, yet all that are wanted.
template <bool CENTRAL>
auto cheapest_row(const JacobianParams& p) {
    int kinds = FUNCTIONALS;
    while (kinds && p.slot[kinds - 1] < 0) --kinds;
    if (kinds <= 1) return row_of_functionals<CENTRAL, 1>;
    return kinds <= 3 ? row_of_functionals<CENTRAL, 3> : row_of_functionals<CENTRAL, FUNCTIONALS>;
}

}  // namespace

void jacobian(const JacobianParams& p, const float* field, float* out, float* folds, Tasks tasks) {
    const auto row = p.stencil == CENTRAL_STENCIL ? cheapest_row<true>(p) : cheapest_row<false>(p);
    for (Index number = tasks.first; number < tasks.end; ++number) {
        const Strip strip(p.out, number);
        Index folded = 0;
        for (int z = strip.first_plane; z < strip.end_plane; ++z) {
            for (int y = strip.first_row; y < strip.end_row; ++y)
                folded += row(p, field, out, Span(y, p.out.shape.n[1], p.stencil),
                              Span(z + p.out.first_plane, p.field.n[2], p.stencil));
        }
        folds[number] = float(folded);
    }
}
