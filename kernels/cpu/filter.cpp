// The CPU kernels that pass once along each row: a filter along one axis, and a weighted sum.
#include "../common/filter.h"

#include <algorithm>

#include "kernels.h"
#include "lanes.h"

namespace {

constexpr int AT_ONCE = 4;  // sums that are kept side by side, so that none waits for another

// Filters one row along x into `length` results. `row` must have `p.radius` more voxels at each end. A vector
// that would pass the end overlaps the one before it, so `length` must be at least one vector.
template <class Lanes>
void filter_row(const FilterParams& p, const float* row, int length, float* out) {
    constexpr int WIDTH = sizeof(Lanes) / sizeof(float);
    for (int first = 0; first < length; first += AT_ONCE * WIDTH) {
        Lanes sums[AT_ONCE] = {};
        Index x[AT_ONCE];
        unrolled<AT_ONCE>([&](int n) VW_LAMBDA { x[n] = std::min(first + n * WIDTH, length - WIDTH); });
        for (int k = p.radius; k > 0; --k) {
            unrolled<AT_ONCE>([&](int n) VW_LAMBDA {
                sums[n] += p.weight[k] * (load<Lanes>(row - k + x[n]) + load<Lanes>(row + k + x[n]));
            });
        }
        unrolled<AT_ONCE>([&](int n) VW_LAMBDA {
            const Lanes sum = sums[n] + p.weight[0] * load<Lanes>(row + x[n]);
            __builtin_memcpy(out + x[n], &sum, sizeof sum);
        });
    }
}

constexpr int CUBIC_RADIUS = 11;  // of the cubic B-spline's prefilter, which is the commonest filter

// Filters along y or z, into `count` rows of the result that lie `apart` floats apart. rows[n] is the
// source's row at the nth of them, and the table has `p.radius` + AT_ONCE more rows at each end. With a
// constant RADIUS, neighbouring results share their taps in registers.
template <class Lanes, int RADIUS = 0>
void filter_rows(const FilterParams& p, const float* const* rows, int count, int length, float* out,
                 Index apart) {
    constexpr int WIDTH = sizeof(Lanes) / sizeof(float);
    for (int first = 0; first < count; first += AT_ONCE, rows += AT_ONCE, out += AT_ONCE * apart) {
        for (int start = 0; start < length; start += WIDTH) {
            const Index x = std::min(start, length - WIDTH);
            Lanes sums[AT_ONCE] = {};
            const auto add_taps = [&](int k) VW_LAMBDA {
                unrolled<AT_ONCE>([&](int n) VW_LAMBDA {
                    sums[n] += p.weight[k] * (load<Lanes>(rows[n - k] + x) + load<Lanes>(rows[n + k] + x));
                });
            };
            if constexpr (RADIUS > 0)
                unrolled<RADIUS>([&](int n) VW_LAMBDA { add_taps(RADIUS - n); });
            else
                for (int k = p.radius; k > 0; --k) add_taps(k);
            unrolled<AT_ONCE>([&](int n) VW_LAMBDA { sums[n] += p.weight[0] * load<Lanes>(rows[n] + x); });
            VW_UNROLL  // backwards, so that the last row overwrites those that lie past it
            for (int n = AT_ONCE - 1; n >= 0; --n)
                __builtin_memcpy(out + std::min(n, count - 1 - first) * apart + x, &sums[n], sizeof(Lanes));
        }
    }
}

}  // namespace

void filter_axis(const FilterParams& p, const float* source, float* out, Tasks tasks) {
    const Shape shape = padded_shape(p);
    const int nx = shape.n[0], overhang = p.pad[0] + p.radius, spare = p.radius + AT_ONCE;
    const auto filter = nx < LANES                 ? filter_rows<float>
                        : p.radius == CUBIC_RADIUS ? filter_rows<Vec, CUBIC_RADIUS>
                                                   : filter_rows<Vec>;
    const Buffer<float> filled(p.source.n[0], p.fill);  // stands for any row outside the source
    Buffer<int> indices[3];  // in the source, of each voxel from `spare` before the result's first
    for (int axis = 0; axis < 3; ++axis) {
        for (int n = -spare; n < shape.n[axis] + spare; ++n)
            indices[axis].push_back(source_index(p, axis, n));
    }
    Buffer<float> extended(p.source.n[0] + 2 * overhang, p.fill);  // one row, with room beyond its ends
    Buffer<const float*> rows(indices[p.axis].size());
    for (Index task = tasks.first, planes; task < tasks.end; task += planes) {
        const float* volume = source + task / shape.n[2] * p.source.voxels();
        const int z = int(task % shape.n[2]);
        // A filter along z takes all of this call's planes of a volume together, since they share their taps.
        planes = p.axis == 2 ? std::min<Index>(tasks.end - task, shape.n[2] - z) : 1;
        const auto row_at = [&](int row, int plane) {
            const int y = indices[1][row + spare], z = indices[2][plane + spare];
            return y == FILLED || z == FILLED ? filled.data() : volume + p.source.at(0, y, z);
        };
        for (int y = 0; y < (p.axis == 1 ? 1 : shape.n[1]); ++y) {
            float* result = out + task * shape.plane() + Index(y) * nx;
            if (p.axis == 0) {
                const float* row = row_at(y, z);
                std::copy_n(row, p.source.n[0], extended.begin() + overhang);
                for (int n = 0; p.beyond != FILLED_OUTSIDE && n < overhang; ++n) {
                    for (int at : {n, int(extended.size()) - 1 - n})
                        extended[at] = row[indices[0][at + AT_ONCE]];
                }
                (nx < LANES ? filter_row<float> : filter_row<Vec>)(p, &extended[p.radius], nx, result);
                continue;
            }
            const int count = p.axis == 1 ? shape.n[1] : int(planes);
            for (int n = -spare; n < count + spare; ++n)
                rows[n + spare] = p.axis == 1 ? row_at(n, z) : row_at(y, z + n);
            filter(p, &rows[spare], count, nx, result, p.axis == 1 ? nx : shape.plane());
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
