// The loops that draw random spectra, and that scale and grade the fields which come of them.
#include "../common/noise.h"

#include <algorithm>
#include <cstring>

#include "kernels.h"
#include "lanes.h"

namespace {

typedef unsigned Words __attribute__((vector_size(4 * LANES)));

// Up to LANES complex numbers, with their real and imaginary parts apart. In memory the two alternate.
struct ComplexLanes {
    Vec part[2];

    // Loads `count` numbers. The other lanes are 0.
    template <int... LANE>
    static VW_INLINE ComplexLanes at(const float* from, int count, std::integer_sequence<int, LANE...>) {
        const Vec halves[2] = {
            count == LANES ? load<Vec>(from) : load_first(from, std::min(2 * count, LANES)),
            count == LANES ? load<Vec>(from + LANES)
                           : load_first(from + LANES, std::max(2 * count - LANES, 0))};
        return {{picked<2 * LANE...>(halves[0], halves[1]), picked<2 * LANE + 1 ...>(halves[0], halves[1])}};
    }

    // Stores the first `count` numbers.
    template <int... LANE>
    VW_INLINE void put(float* to, int count, std::integer_sequence<int, LANE...>) const {
        const Vec halves[2] = {picked<(LANE / 2 + LANE % 2 * LANES)...>(part[0], part[1]),
                               picked<((LANES + LANE) / 2 + LANE % 2 * LANES)...>(part[0], part[1])};
        if (count == LANES) {
            store(to, halves[0]), store(to + LANES, halves[1]);
        } else {
            store_first(to, halves[0], std::min(2 * count, LANES));
            store_first(to + LANES, halves[1], std::max(2 * count - LANES, 0));
        }
    }
};

constexpr auto EVERY_LANE = std::make_integer_sequence<int, LANES>();

// Calls body(voxel of the grid, count, values) for each run of one plane of one pair of fields.
template <class Body>
VW_INLINE void for_each_run_of_pair(const NoiseParams& p, const float* fields, Index task, Body body) {
    const float* pair = fields + 2 * (task / p.grid.n[2]) * p.box.voxels();
    const int z = int(task % p.grid.n[2]);
    for (int y = 0; y < p.grid.n[1]; ++y) {
        for (int x = 0; x < p.grid.n[0]; x += LANES) {
            const int count = std::min(LANES, p.grid.n[0] - x);
            body(p.grid.at(x, y, z), count,
                 ComplexLanes::at(pair + 2 * p.box.at(x, y, z), count, EVERY_LANE));
        }
    }
}

// Writes the lanes whose bits are set, and their numbers from `first_place`. Returns how many there are. It
// may write a whole vector.
VW_INLINE int gather_lanes(unsigned bits, Vec values, int first_place, float* kept, int* places) {
#ifdef __AVX512F__
    const Flags numbers = Flags{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15} + first_place;
    store(kept, _mm512_maskz_compress_ps(bits, values));
    _mm512_storeu_si512(places, _mm512_maskz_compress_epi32(bits, __m512i(numbers)));
    return __builtin_popcount(bits);
#else
    int count = 0;
    for (; bits; bits &= bits - 1, ++count)
        kept[count] = values[__builtin_ctz(bits)], places[count] = first_place + __builtin_ctz(bits);
    return count;
#endif
}

}  // namespace

void draw_spectra(const NoiseParams& p, const float* amplitudes, float* out, Tasks tasks) {
    constexpr int VECTORS = 8;  // that are drawn together
    Words lanes;
    for (int lane = 0; lane < LANES; ++lane) lanes[lane] = lane;
    for (Index task = tasks.first; task < tasks.end; ++task) {
        const Index pair = task / p.box.n[2], end = (task % p.box.n[2] + 1) * p.box.plane();
        for (Index start = end - p.box.plane(); start < end; start += VECTORS * LANES) {
            Words first[VECTORS], second[VECTORS];
            unrolled<VECTORS>([&](int n) VW_LAMBDA {
                first[n] = lanes + unsigned(start + n * LANES);
                second[n] = Words{} + unsigned(p.first_pair + pair);
            });
            scramble(p.seed, first, second);
            Vec radius[VECTORS];
            unrolled<VECTORS>([&](int n) VW_LAMBDA { radius[n] = gaussian_radius<Vec>(first[n]); });
            for (int n = 0; n < VECTORS && start + n * LANES < end; ++n) {
                const Index frequency = start + n * LANES;
                const int count = int(std::min<Index>(LANES, end - frequency));
                const Vec amplitude = load_first(amplitudes + frequency, count);
                ComplexLanes drawn;
                turn_randomly(amplitude * radius[n], second[n], drawn.part[0], drawn.part[1]);
                drawn.put(out + 2 * (pair * p.box.voxels() + frequency), count, EVERY_LANE);
            }
        }
    }
}

void field_squares(const NoiseParams& p, const float* fields, float* out, Tasks tasks) {
    for (Index task = tasks.first; task < tasks.end; ++task) {
        Vec first = {}, second = {};
        for_each_run_of_pair(p, fields, task, [&](Index, int, const ComplexLanes& values) VW_LAMBDA {
            first += values.part[0] * values.part[0], second += values.part[1] * values.part[1];
        });
        out[2 * task] = total(first), out[2 * task + 1] = total(second);
    }
}

void grade_fields(const NoiseParams& p, const float* fields, const float* scales, const float* mask,
                  const float* thresholds, short* out, Tasks tasks) {
    // Few voxels pass any threshold. So those of a plane are gathered, and then graded in full vectors.
    UnsetBuffer<float> kept(2 * p.grid.plane() + LANES);
    UnsetBuffer<int> places(kept.size());  // in the plane; those of the second field follow the first's
    for (Index task = tasks.first; task < tasks.end; ++task) {
        const Index first_field = task / p.grid.n[2] * 2, first_voxel = task % p.grid.n[2] * p.grid.plane();
        const float scale[2] = {scales[first_field], scales[first_field + 1]};
        const float least = thresholds[0], least_negative = -p.negative_floor;
        Index count = 0;
        for_each_run_of_pair(
            p, fields, task, [&](Index voxel, int length, const ComplexLanes& values) VW_LAMBDA {
                const Vec inside = load_first(mask + voxel, length);
                unrolled<2>([&](int part) VW_LAMBDA {
                    const Vec value = values.part[part] * scale[part] * inside;
                    const unsigned passes = bits_of(value > least) | bits_of(value < least_negative);
                    const int place = int(part * p.grid.plane() + voxel - first_voxel);
                    count += gather_lanes(passes, value, place, &kept[count], &places[count]);
                });
            });
        short* const planes[2] = {out + first_field * p.grid.voxels() + first_voxel,
                                  out + (first_field + 1) * p.grid.voxels() + first_voxel};
        for (short* plane : planes) std::fill_n(plane, p.grid.plane(), 0);
        for (Index first = 0; first < count; first += LANES) {
            const int length = int(std::min<Index>(LANES, count - first));
            const Flags grades = grade(p, thresholds, load_first(&kept[first], length));
            for (int lane = 0; lane < length; ++lane) {
                const int place = places[first + lane], part = place >= p.grid.plane();
                planes[part][place - part * p.grid.plane()] = short(grades[lane]);
            }
        }
    }
}
