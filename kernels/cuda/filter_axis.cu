// Filters volumes along one axis, with one thread for each voxel of each padded volume of the result.
#include "../common/filter.h"
#include "launch.h"

VW_KERNEL filter_axis(const FilterParams p, const float* __restrict__ source, float* __restrict__ out,
                      unsigned first_block) {
    const Shape shape = padded_shape(p);
    const Thread t = this_thread(first_block, shape.n[0], shape.n[1]);
    if (t.x >= shape.n[0] || t.y >= shape.n[1]) return;
    const float* volume = source + t.z / shape.n[2] * p.source.voxels();
    float sum = 0.0f;
    VW_NO_UNROLL
    for (int k = p.radius; k >= 0; --k) {
        float weight = 0.0f;
        VW_UNROLL  // indexing by k would copy the parameters to the stack
        for (int n = 0; n <= MAX_RADIUS; ++n) weight = n == k ? p.weight[n] : weight;
        VW_NO_UNROLL  // the two taps at distance k, or the one at the centre
        for (int step = -k; step <= k; step += k ? 2 * k : 1) {
            const int x = source_index(p, 0, t.x + (p.axis == 0) * step),
                      y = source_index(p, 1, int(t.y) + (p.axis == 1) * step),
                      z = source_index(p, 2, int(t.z % shape.n[2]) + (p.axis == 2) * step);
            sum += weight * ((x | y | z) < 0 ? p.fill : volume[p.source.at(x, y, z)]);
        }
    }
    out[t.z * shape.plane() + t.y * shape.n[0] + t.x] = sum;
}
