// Kernels that pass once along each row: a filter along one axis, and a weighted sum.
#include "../common/filter.h"

#include <algorithm>

#include "kernels.h"
#include "lanes.h"

namespace {

constexpr int AT_ONCE = 4;  // runs of a row, whose sums do not wait for each other

// rows[radius + k] is the row k voxels along the axis. A run that would pass the end overlaps the one before.
template <class Lanes>
VW_INLINE void filter_row(const FilterParams& p, const float* const* rows, int length, float* out) {
    constexpr int WIDTH = sizeof(Lanes) / sizeof(float);
    for (int first = 0; first < length; first += AT_ONCE * WIDTH) {
        Lanes sums[AT_ONCE] = {};
        Index x[AT_ONCE];
        unrolled<AT_ONCE>([&](int n) VW_LAMBDA { x[n] = std::min(first + n * WIDTH, length - WIDTH); });
        for (int k = p.radius; k > 0; --k) {
            const float *before = rows[p.radius - k], *after = rows[p.radius + k];
            unrolled<AT_ONCE>([&](int n) VW_LAMBDA {
                sums[n] += p.weight[k] * (load<Lanes>(before + x[n]) + load<Lanes>(after + x[n]));
            });
        }
        unrolled<AT_ONCE>([&](int n) VW_LAMBDA {
            const Lanes sum = sums[n] + p.weight[0] * load<Lanes>(rows[p.radius] + x[n]);
            __builtin_memcpy(out + x[n], &sum, sizeof sum);
        });
    }
}

}  // namespace

void filter_axis(const FilterParams& p, const float* source, float* out, Tasks tasks) {
    const Shape shape = padded_shape(p);
    const int nx = shape.n[0], overhang = p.pad[0] + p.radius;
    const Buffer<float> filled(p.source.n[0], p.fill);
    Buffer<int> indices[3];  // in the source, of each voxel from `radius` before the result's first
    for (int axis = 0; axis < 3; ++axis) {
        for (int n = -p.radius; n < shape.n[axis] + p.radius; ++n)
            indices[axis].push_back(source_index(p, axis, n));
    }
    Buffer<float> extended(indices[0].size(), p.fill);
    Buffer<const float*> rows(indices[1].size());
    for (Index task = tasks.first; task < tasks.end; ++task) {
        const float* volume = source + task / shape.n[2] * p.source.voxels();
        const int z = int(task % shape.n[2]) + p.radius;
        const auto row_at = [&](int row, int plane) {
            const int y = indices[1][row], z = indices[2][plane];
            return y == FILLED || z == FILLED ? filled.data() : volume + p.source.at(0, y, z);
        };
        for (int n = 0; p.axis == 0 && n <= 2 * p.radius; ++n) rows[n] = &extended[n];
        for (int n = 0; p.axis == 1 && n < int(rows.size()); ++n) rows[n] = row_at(n, z);
        for (int y = 0; y < shape.n[1]; ++y) {
            if (p.axis == 0) {
                const float* row = row_at(y + p.radius, z);
                std::copy_n(row, p.source.n[0], extended.begin() + overhang);
                for (int n = 0; p.mirror && n < overhang; ++n) {
                    for (int at : {n, int(extended.size()) - 1 - n}) extended[at] = row[indices[0][at]];
                }
            }
            for (int n = 0; p.axis == 2 && n <= 2 * p.radius; ++n)
                rows[n] = row_at(y + p.radius, z - p.radius + n);
            const float* const* own = &rows[p.axis == 1 ? y : 0];
            float* result = out + task * shape.plane() + Index(y) * nx;
            nx < LANES ? filter_row<float>(p, own, nx, result) : filter_row<Vec>(p, own, nx, result);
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
