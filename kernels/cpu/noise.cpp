// The loops that draw random spectra, and that scale and grade the fields which come of them.
#include "../common/noise.h"

#include <algorithm>
#include <cstring>

#include "kernels.h"
#include "lanes.h"

namespace {

typedef unsigned Words __attribute__((vector_size(4 * LANES)));
typedef short Grades __attribute__((vector_size(2 * LANES)));

// Up to LANES complex numbers, with their real and imaginary parts apart. In memory the two alternate.
struct ComplexLanes {
    Vec part[2];

    // Loads `count` numbers. The other lanes are 0.
    template <int... LANE>
    static VW_INLINE ComplexLanes at(const float* from, int count, std::integer_sequence<int, LANE...>) {
        Vec halves[2] = {};
        if (count == LANES) {
            halves[0] = load<Vec>(from), halves[1] = load<Vec>(from + LANES);
        } else {
            std::memcpy(halves, from, 2 * count * sizeof(float));
        }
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
            std::memcpy(to, halves, 2 * count * sizeof(float));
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
            body(p.grid.at(x, y, z), count, ComplexLanes::at(pair + 2 * p.box.at(x, y, z), count, EVERY_LANE));
        }
    }
}

}  // namespace

void draw_spectra(const NoiseParams& p, const float* amplitudes, float* out, Tasks tasks) {
    Words lanes;
    for (int lane = 0; lane < LANES; ++lane) lanes[lane] = lane;
    for (Index task = tasks.first; task < tasks.end; ++task) {
        const Index pair = task / p.box.n[2], first = task % p.box.n[2] * p.box.plane();
        const Index end = first + p.box.plane();
        for (Index frequency = first; frequency < end; frequency += LANES) {
            const int count = int(std::min<Index>(LANES, end - frequency));
            const Vec amplitude = load_first(amplitudes + frequency, count);
            ComplexLanes drawn = {};
            if (any(amplitude != 0.0f))
                draw_frequency(p, lanes + unsigned(frequency), pair, amplitude, drawn.part[0], drawn.part[1]);
            drawn.put(out + 2 * (pair * p.box.voxels() + frequency), count, EVERY_LANE);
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
    for (Index task = tasks.first; task < tasks.end; ++task) {
        for_each_run_of_pair(p, fields, task, [&](Index voxel, int count, const ComplexLanes& values) VW_LAMBDA {
            const Vec inside = load_first(mask + voxel, count);
            for (int part = 0; part < 2; ++part) {
                const Index field = task / p.grid.n[2] * 2 + part;
                const Vec passed = grade(p, thresholds, values.part[part] * scales[field] * inside);
                const Grades grades = __builtin_convertvector(__builtin_convertvector(passed, Flags), Grades);
                short* to = out + field * p.grid.voxels() + voxel;
                if (count == LANES) {
                    std::memcpy(to, &grades, sizeof grades);
                } else {
                    std::memcpy(to, &grades, count * sizeof(short));
                }
            }
        });
    }
}
