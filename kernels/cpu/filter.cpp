// Kernels that pass once along each row: a filter along one axis, and a weighted sum.
#include "../common/filter.h"

#include <algorithm>
#include <vector>

#include "kernels.h"
#include "lanes.h"

namespace {

// rows[radius + k] is the row k voxels along the axis.
template <class Lanes>
VW_INLINE Lanes filtered(const FilterParams& p, const float* const* rows, int x) {
    Lanes sums[2] = {p.weight[0] * load<Lanes>(rows[p.radius] + x), Lanes{}};
    for (int k = p.radius; k > 0; --k) {
        const Lanes pair = load<Lanes>(rows[p.radius - k] + x) + load<Lanes>(rows[p.radius + k] + x);
        sums[1] += p.weight[k] * pair;
    }
    return sums[0] + sums[1];
}

}  // namespace

void filter_axis(const FilterParams& p, const float* source, float* out, Tasks tasks) {
    const Shape shape = padded_shape(p);
    const int nx = shape.n[0], overhang = p.pad[0] + p.radius;
    const std::vector<float> filled(p.source.n[0], p.fill);
    std::vector<float> extended(nx + 2 * p.radius);
    const float* rows[2 * MAX_RADIUS + 1];
    for (Index task = tasks.first; task < tasks.end; ++task) {
        const float* volume = source + task / shape.n[2] * p.source.voxels();
        const auto row_at = [&](int y, int z) {
            y = source_index(p, 1, y), z = source_index(p, 2, z);
            return y == FILLED || z == FILLED ? filled.data() : volume + p.source.at(0, y, z);
        };
        for (int y = 0, z = int(task % shape.n[2]); y < shape.n[1]; ++y) {
            if (p.axis == 0) {
                const float* row = row_at(y, z);
                std::copy_n(row, p.source.n[0], extended.begin() + overhang);
                for (int n = 0; n < overhang; ++n) {
                    for (int at : {n, int(extended.size()) - 1 - n}) {
                        const int x = source_index(p, 0, at - p.radius);
                        extended[at] = x == FILLED ? p.fill : row[x];
                    }
                }
            }
            for (int k = -p.radius; k <= p.radius; ++k)
                rows[p.radius + k] = p.axis == 0   ? &extended[p.radius + k]
                                     : p.axis == 1 ? row_at(y + k, z)
                                                   : row_at(y, z + k);
            float* result = out + task * shape.plane() + Index(y) * nx;
            for (int x = 0; x < nx && nx < LANES; ++x) result[x] = filtered<float>(p, rows, x);
            for (int x = 0; x < nx && nx >= LANES; x += LANES) {
                const int start = std::min(x, nx - LANES);  // the last run overlaps the one before
                store(result + start, filtered<Vec>(p, rows, start));
            }
        }
    }
}

void weighted_sum(const SumParams& p, const float* first, const float* second, float* out, float* largest,
                  Tasks tasks) {
    const Shape& shape = p.out.shape;
    for (Index number = tasks.first; number < tasks.end; ++number) {
        const Strip strip(p.out, number);
        Vec sizes = {};
        for (int z = strip.first_plane; z < strip.end_plane; ++z) {
            Index n = shape.at(0, strip.first_row, z);
            const Index end = shape.at(0, strip.end_row, z);
            for (; n + LANES <= end; n += LANES) {
                const Vec sum = weighted_sum_at<Vec>(p, first, second, n);
                store(out + n, sum);
                sizes = magnitude(sum) > sizes ? magnitude(sum) : sizes;
            }
            for (; n < end; ++n) {
                out[n] = weighted_sum_at<float>(p, first, second, n);
                sizes[0] = std::max(sizes[0], magnitude(out[n]));
            }
        }
        largest[number] = greatest(sizes);
    }
}
