// Resampling volumes that are all sampled at the same points, with the volumes in the lanes.
//
// A point's weights are found once for a whole group of volumes. The group is interleaved, so that a row of
// taps is a few aligned loads. Two neighbouring points share those loads, which would otherwise set the pace.
#include "../common/sampling.h"
#include "kernels.h"
#include "run.h"

namespace {

constexpr int VOXELS = LANES > SERIES_GROUP ? LANES / SERIES_GROUP : 1;  // of a row, in one vector
constexpr int PARTS = LANES < SERIES_GROUP ? SERIES_GROUP / LANES : 1;   // vectors to one voxel
constexpr int WIDEST_PASS = 6;  // vectors of a row, for which two points' sums fit in the registers

// The taps of a run's points. Weights have a border of zeros, for the taps that only the other point needs.
template <int TAPS>
class Taps {
  public:
    VW_INLINE Taps(const ImageParams& p, const Position<Vec>& at, const float* group)
        : shape_(p.source), group_(group) {
        Vec weight[3][TAPS];
        for (int axis = 0; axis < 3; ++axis) {
            const AxisIndex<Vec> index = at.index(shape_, axis, Edge::repeat);
            weigh(p.weights, index.fraction, false, weight[axis]);
            first_[axis] = __builtin_convertvector(index.cell, Flags) - (TAPS / 2 - 1);
        }
        const auto tap = [&](int axis, int n) { return n >= 0 && n < TAPS ? weight[axis][n] : Vec{}; };
        VW_UNROLL
        for (int i = 0; i < TAPS + 2 * VOXELS; ++i) across_[i] = tap(0, i - VOXELS);
        VW_UNROLL
        for (int k = 0; k < TAPS + 2; ++k) {
            VW_UNROLL
            for (int j = 0; j < TAPS + 2; ++j) rows_[k][j] = tap(2, k - 1) * tap(1, j - 1);
        }
    }

    // Sets the wanted lanes of each volume's values.
    VW_INLINE void sample(Flags wanted, Vec (&values)[SERIES_GROUP]) const {
        for (int lane = 0; lane < LANES; ++lane) {
            if (!wanted[lane]) continue;
            const int lanes[2] = {lane, lane + (lane + 1 < LANES && are_near(lane, lane + 1))};
            Vec sums[2][PARTS] = {};
            add_pass<0>(pair_of(lanes), sums);
            VW_UNROLL
            for (int point = 0; point < 2; ++point) {
                if constexpr (VOXELS > 1) sums[point][0] += swapped<SERIES_GROUP % LANES>(sums[point][0]);
                VW_UNROLL
                for (int volume = 0; volume < SERIES_GROUP; ++volume)
                    values[volume][lanes[point]] = sums[point][volume / LANES][volume % LANES];
            }
            lane = lanes[1];
        }
    }

  private:
    static constexpr int LOADS = (TAPS + VOXELS) / VOXELS * PARTS;  // hold both points' taps along x

    // Two points whose taps start at most one voxel apart, or one point twice, and the window that holds both.
    struct Pair {
        int length[2];                     // along y and z
        Index jump[2][TAPS + 1];           // to each row and plane, with the edges repeated
        const float* data;                 // the window's first column
        const float *across[2], *rows[2];  // each point's weights, which lie LANES apart
    };

    VW_INLINE bool are_near(int one, int other) const {
        const auto apart = [&](int axis) { return std::abs(first_[axis][one] - first_[axis][other]); };
        return (apart(0) | apart(1) | apart(2)) <= 1;
    }

    VW_INLINE Pair pair_of(const int (&lanes)[2]) const {
        Pair pair;
        const Index row = Index(interleaved_width(shape_)) * SERIES_GROUP;
        int start[3];
        VW_UNROLL
        for (int axis = 0; axis < 3; ++axis) start[axis] = std::min(first_[axis][lanes[0]], first_[axis][lanes[1]]);
        start[0] &= -VOXELS;
        pair.data = group_ + (start[0] + SERIES_PAD) * SERIES_GROUP;
        VW_UNROLL
        for (int axis = 1; axis < 3; ++axis) {
            const Index stride = axis == 1 ? row : row * shape_.n[1];
            pair.length[axis - 1] = TAPS + (first_[axis][lanes[0]] != first_[axis][lanes[1]]);
            VW_UNROLL
            for (int n = 0; n <= TAPS; ++n) pair.jump[axis - 1][n] = stride * clamp(start[axis] + n, 0, shape_.n[axis] - 1);
        }
        VW_UNROLL
        for (int point = 0; point < 2; ++point) {
            const int lane = lanes[point];
            const auto lag = [&](int axis) { return first_[axis][lane] - start[axis]; };
            pair.across[point] = reinterpret_cast<const float*>(&across_[VOXELS - lag(0)]) + lane;
            pair.rows[point] = reinterpret_cast<const float*>(&rows_[1 - lag(2)][1 - lag(1)]) + lane;
        }
        return pair;
    }

    // Adds the window to each point's sums, from vector DONE of each row on.
    template <int DONE>
    static VW_INLINE void add_pass(const Pair& pair, Vec (&sums)[2][PARTS]) {
        constexpr int WIDTH = std::min(WIDEST_PASS, LOADS - DONE);
        Vec column[2][WIDTH] = {};
        VW_NO_UNROLL
        for (int k = 0; k < pair.length[1]; ++k) {
            const float* plane = pair.data + pair.jump[1][k] + DONE * LANES;
            const auto add_row = [&](int j) __attribute__((always_inline)) {
                const float* row = as_one_pointer(plane + pair.jump[0][j]);
                const int place = (k * (TAPS + 2) + j) * LANES;
                const Vec one = pair.rows[0][place] - Vec{}, other = pair.rows[1][place] - Vec{};
                VW_UNROLL
                for (int n = 0; n < WIDTH; ++n) {
                    const Vec taps = in_register(load<Vec>(row + n * LANES));
                    column[0][n] += one * taps, column[1][n] += other * taps;
                }
            };
            VW_UNROLL
            for (int j = 0; j < TAPS; ++j) add_row(j);
            if (pair.length[0] > TAPS) add_row(TAPS);
        }
        VW_UNROLL
        for (int n = 0; n < 2 * WIDTH; ++n) {
            const int point = n / WIDTH, place = DONE + n % WIDTH;
            const float* weight = pair.across[point] + place / PARTS * VOXELS * LANES;
            const Vec first = weight[0] - Vec{}, last = weight[(VOXELS - 1) * LANES] - Vec{};
            const Flags is_first = each_lane([](int lane) { return float(lane); }) < float(SERIES_GROUP);
            sums[point][place % PARTS] += (is_first ? first : last) * column[point][n % WIDTH];
        }
        if constexpr (DONE + WIDTH < LOADS) add_pass<DONE + WIDTH>(pair, sums);
    }

    const Shape shape_;
    const float* const group_;
    Flags first_[3];
    Vec across_[TAPS + 2 * VOXELS], rows_[TAPS + 2][TAPS + 2];  // along x; and along z times along y
};

template <int TAPS>
void sample_run(const Run& run, const ImageParams& p, const ImageArrays& arrays, int group) {
    const int first_volume = group * SERIES_GROUP;
    const Position<Vec> at = position_in_source(run, p, arrays, first_volume);
    const Flags inside = run.real & at.inside(p.source, p.margin);
    Vec values[SERIES_GROUP] = {};
    if (any(inside)) {
        const Index volume = Index(interleaved_width(p.source)) * p.source.n[1] * p.source.n[2];
        Taps<TAPS>(p, at, arrays.source + first_volume * volume).sample(inside, values);
    }
    for (int n = 0; n < std::min(SERIES_GROUP, p.volumes - first_volume); ++n)
        write_image(run, p, arrays, first_volume + n, inside, values[n]);
}

}  // namespace

void interleave(const ImageParams& p, const float* volumes, float* out, Tasks tasks) {
    const Shape& shape = p.source;
    const int width = interleaved_width(shape);
    for (Index task = tasks.first; task < tasks.end; ++task) {
        const int first = int(task / shape.n[2]) * SERIES_GROUP, z = int(task % shape.n[2]);
        const float* planes[SERIES_GROUP];  // the last volume fills up a group
        for (int n = 0; n < SERIES_GROUP; ++n)
            planes[n] = volumes + std::min(first + n, p.volumes - 1) * shape.voxels() + z * shape.plane();
        float* to = out + task * shape.n[1] * width * SERIES_GROUP;
        for (int y = 0; y < shape.n[1]; ++y) {
            for (int x = 0; x < width; ++x) {
                const Index voxel = shape.at(clamp(x - SERIES_PAD, 0, shape.n[0] - 1), y, 0);
                for (const float* plane : planes) *to++ = plane[voxel];
            }
        }
    }
}

void sample_series(const ImageParams& p, const ImageArrays& arrays, Tasks tasks) {
    for_each_task(tasks, p.weights, [&](Index task, auto taps) {
        for_each_run(p.out, task % p.out.strips(), [&](const Run& run) {
            sample_run<taps()>(run, p, arrays, int(task / p.out.strips()));
        });
    });
}
