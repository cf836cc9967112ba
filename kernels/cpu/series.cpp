// Resampling volumes that are all sampled at the same points, with the volumes in the lanes.
//
// A point's weights are found once for a whole group of volumes. The group is interleaved, so that a row of
// taps is a few aligned loads. Neighbouring points share those loads, which would otherwise set the pace.
#include "../common/sampling.h"
#include "kernels.h"
#include "run.h"

namespace {

constexpr int VOXELS = LANES > SERIES_GROUP ? LANES / SERIES_GROUP : 1;  // of a row, in one vector
constexpr int PARTS = LANES < SERIES_GROUP ? SERIES_GROUP / LANES : 1;   // vectors to one voxel
constexpr int WIDEST_PASS = 6;  // vectors of a row, for which the points' sums fit in the registers

// The taps of a run's points. Weights have a border of zeros, for the taps that only other points need.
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
        Window<4> fours[LANES / 4], *end = fours;
        for (int lane = 0; lane < LANES;) {
            if (!wanted[lane]) {
                ++lane;
            } else if (LANES == 16 && lane + 4 <= LANES &&
                       set_up_four(*end, lane)) {  // they take 32 registers
                lane += 4, ++end;
            } else {
                const int both[2] = {lane, std::min(lane + 1, LANES - 1)}, alone[2] = {lane, lane};
                const bool shared = are_near(both, 0) && are_near(both, 1) && are_near(both, 2);
                Window<2> pair;
                set_up(pair, shared ? both : alone, 0);
                add_pass<0, 0>(pair, 0, pair.length[1]);
                finish(pair, values);
                lane += 1 + shared;
            }
        }
        // A few planes at a time, so that each window finds most of its rows in the first cache.
        for (int plane = 0; plane < TAPS; plane += DEEPEST_PASS) {
            for (Window<4>* four = fours; four < end; ++four) {
                const int last = plane + DEEPEST_PASS < TAPS ? plane + DEEPEST_PASS : four->length[1];
                four->lag ? add_pass<1, 0>(*four, plane, last) : add_pass<0, 0>(*four, plane, last);
            }
        }
        for (Window<4>* four = fours; four < end; ++four) finish(*four, values);
    }

  private:
    static constexpr int LOADS = (TAPS + VOXELS) / VOXELS * PARTS;  // hold a pair of points' taps along x
    static constexpr int DEEPEST_PASS = TAPS > 6 ? TAPS / 2 : TAPS;

    // The voxels that hold the taps of one or two pairs of points.
    template <int POINTS>
    struct Window {
        Vec sums[POINTS][PARTS];
        int lanes[POINTS];
        int lag;                  // how many vectors after the first pair's loads the second's start
        int length[2];            // along y and z
        Index jump[2][TAPS + 1];  // to each row and plane, with the edges repeated
        const float* data;        // its first column
        const float *across[POINTS], *rows[POINTS];  // each point's weights, which lie LANES apart
    };

    template <int POINTS>
    VW_INLINE int lowest(const int (&lanes)[POINTS], int axis) const {
        int least = first_[axis][lanes[0]];
        for (int lane : lanes) least = std::min(least, first_[axis][lane]);
        return least;
    }

    template <int POINTS>
    VW_INLINE int spread(const int (&lanes)[POINTS], int axis) const {
        int most = first_[axis][lanes[0]];
        for (int lane : lanes) most = std::max(most, first_[axis][lane]);
        return most - lowest(lanes, axis);
    }

    template <int POINTS>
    VW_INLINE bool are_near(const int (&lanes)[POINTS], int axis) const {
        return spread(lanes, axis) <= 1;
    }

    // Where a pair's first load starts along x.
    VW_INLINE int column_of(int one, int other) const { return lowest({one, other}, 0) & -VOXELS; }

    VW_INLINE bool set_up_four(Window<4>& window, int lane) const {
        const int step = first_[0][lane] <= first_[0][lane + 3] ? 1 : -1, from = step > 0 ? lane : lane + 3;
        const int four[4] = {from, from + step, from + 2 * step, from + 3 * step};
        const int apart = column_of(four[2], four[3]) - column_of(four[0], four[1]);
        const bool shared = are_near({four[0], four[1]}, 0) && are_near({four[2], four[3]}, 0) &&
                            are_near(four, 1) && are_near(four, 2) && (apart == 0 || apart == VOXELS);
        if (shared) set_up(window, four, apart / VOXELS);
        return shared;
    }

    template <int POINTS>
    VW_INLINE void set_up(Window<POINTS>& window, const int (&lanes)[POINTS], int lag) const {
        window.lag = lag;
        const Index row = Index(interleaved_width(shape_)) * SERIES_GROUP;
        const int start[3] = {column_of(lanes[0], lanes[1]), lowest(lanes, 1), lowest(lanes, 2)};
        window.data = group_ + (start[0] + SERIES_PAD) * SERIES_GROUP;
        VW_UNROLL
        for (int axis = 1; axis < 3; ++axis) {
            const Index stride = axis == 1 ? row : row * shape_.n[1];
            window.length[axis - 1] = TAPS + spread(lanes, axis);
            VW_UNROLL
            for (int n = 0; n <= TAPS; ++n)
                window.jump[axis - 1][n] = stride * clamp(start[axis] + n, 0, shape_.n[axis] - 1);
        }
        VW_UNROLL
        for (int point = 0; point < POINTS; ++point) {
            const int lane = window.lanes[point] = lanes[point], ahead = point / 2 * lag * VOXELS;
            for (Vec& sum : window.sums[point]) sum = Vec{};
            const auto past = [&](int axis) { return first_[axis][lane] - start[axis]; };
            window.across[point] = reinterpret_cast<const float*>(&across_[VOXELS + ahead - past(0)]) + lane;
            window.rows[point] = reinterpret_cast<const float*>(&rows_[1 - past(2)][1 - past(1)]) + lane;
        }
    }

    template <int POINTS>
    static VW_INLINE void finish(Window<POINTS>& window, Vec (&values)[SERIES_GROUP]) {
        auto& sums = window.sums;
        VW_UNROLL
        for (int point = 0; point < POINTS; ++point) {
            if constexpr (VOXELS > 1) sums[point][0] += swapped<SERIES_GROUP % LANES>(sums[point][0]);
            VW_UNROLL
            for (int volume = 0; volume < SERIES_GROUP; ++volume)
                values[volume][window.lanes[point]] = sums[point][volume / LANES][volume % LANES];
        }
    }

    // Adds some planes of the window to each point's sums, from vector DONE of each row on.
    template <int LAG, int DONE, int POINTS>
    static __attribute__((noinline)) void add_pass(Window<POINTS>& window, int first_plane, int end_plane) {
        constexpr int WIDTH = std::min(WIDEST_PASS, LOADS - DONE);
        Vec column[POINTS][WIDTH] = {};
        VW_NO_UNROLL
        for (int k = first_plane; k < end_plane; ++k) {
            const float* plane = window.data + window.jump[1][k] + DONE * LANES;
            VW_NO_UNROLL
            for (int j = 0; j < window.length[0]; ++j) {
                const float* row = as_one_pointer(plane + window.jump[0][j]);
                Vec weight[POINTS];
                VW_UNROLL
                for (int point = 0; point < POINTS; ++point)
                    weight[point] = window.rows[point][(k * (TAPS + 2) + j) * LANES] - Vec{};
                VW_UNROLL
                for (int n = 0; n < WIDTH + LAG; ++n) {
                    const Vec taps = in_register(load<Vec>(row + n * LANES));
                    VW_UNROLL
                    for (int point = 0; point < POINTS; ++point) {
                        const int own = n - point / 2 * LAG;
                        if (own >= 0 && own < WIDTH) column[point][own] += weight[point] * taps;
                    }
                }
            }
        }
        const Flags is_first = each_lane([](int lane) { return float(lane); }) < float(SERIES_GROUP);
        VW_UNROLL
        for (int point = 0; point < POINTS; ++point) {
            VW_UNROLL
            for (int n = DONE; n < DONE + WIDTH; ++n) {
                const float* weight = window.across[point] + n / PARTS * VOXELS * LANES;
                const Vec first = weight[0] - Vec{}, last = weight[(VOXELS - 1) * LANES] - Vec{};
                window.sums[point][n % PARTS] += (is_first ? first : last) * column[point][n - DONE];
            }
        }
        if constexpr (DONE + WIDTH < LOADS) add_pass<LAG, DONE + WIDTH>(window, first_plane, end_plane);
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
        for_each_run(p.out, task % p.out.strips(),
                     [&](const Run& run) { sample_run<taps()>(run, p, arrays, int(task / p.out.strips())); });
    });
}
