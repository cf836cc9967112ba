// Sums the squares of each random field over the grid.
//
// A thread sums along y at one x and z of one pair, so `out` is shaped (pair, z, x, field of the pair).
#include "launch.h"

VW_KERNEL field_squares(const NoiseParams p, const float* __restrict__ fields, float* __restrict__ out,
                        unsigned first_block) {
    const Thread t = this_thread(first_block, p.grid.n[0], p.grid.n[2]);
    if (t.x >= p.grid.n[0] || t.y >= p.grid.n[2]) return;
    float first = 0.0f, second = 0.0f;
    for (int y = 0; y < p.grid.n[1]; ++y) {
        const float* values = fields + 2 * (t.z * p.box.voxels() + p.box.at(t.x, y, int(t.y)));
        first += values[0] * values[0], second += values[1] * values[1];
    }
    float* sums = out + 2 * ((t.z * p.grid.n[2] + t.y) * p.grid.n[0] + t.x);
    sums[0] = first, sums[1] = second;
}
