// How a CPU runs a stage of common/stage.h.
//
// A task is a strip of one volume. Its rows are produced and averaged along x, y and z as they come, and only
// the last five rows and planes are kept. So the values never leave the cache.
#pragma once
#include <algorithm>

#include "../common/stage.h"
#include "kernels.h"
#include "lanes.h"

// One row of a grid, and where its neighbours lie.
struct Row {
    int nx, y, z;
    Index first;       // the position of its first voxel
    Index away[3][2];  // along y and z, the steps back and ahead to the next row, or 0 at a face

    VW_INLINE Row(const Shape& shape, int y, int z)
        : nx(shape.n[0]),
          y(y),
          z(z),
          first(shape.at(0, y, z)),
          away{{-1, 1},
               {y > 0 ? -nx : 0, y < shape.n[1] - 1 ? nx : 0},
               {z > 0 ? -shape.plane() : 0, z < shape.n[2] - 1 ? shape.plane() : 0}} {}
};

// A run of voxels along a row, which can also read its neighbours. Only one AT_END of the row tests for it.
template <bool AT_END>
struct StageRun {
    typedef Vec Lanes;

    Vec index[3];
    Flags real;

    VW_INLINE StageRun(const Row& row, int x) : row_(row), x_(x), length_(std::min(LANES, row.nx - x)) {
        const Vec lanes = each_lane([](int lane) { return float(lane); });
        index[0] = float(x) + lanes, index[1] = float(row.y) - Vec{}, index[2] = float(row.z) - Vec{};
        real = AT_END ? lanes < float(length_) : ~Flags{};
    }

    VW_INLINE Vec read(const float* volume) const {
        return AT_END ? load_first(volume + row_.first + x_, length_) : load<Vec>(volume + row_.first + x_);
    }

    VW_INLINE void write(float* volume, Vec lanes) const {
        AT_END ? store_first(volume + row_.first + x_, lanes, length_)
               : store(volume + row_.first + x_, lanes);
    }

    // Returns the values one voxel away along an axis, where `step` is 1 or -1. A face gives its own.
    VW_INLINE Vec beside(const float* volume, int axis, int step) const {
        const bool holds_face = AT_END && axis == 0 && (step < 0 ? x_ == 0 : x_ + LANES >= row_.nx);
        if (!holds_face) return read(volume + row_.away[axis][step > 0]);
        const Vec own = read(volume), moved = rotated(own, step, std::make_integer_sequence<int, LANES>());
        return index[0] == float(step < 0 ? 0 : row_.nx - 1) ? own : moved;
    }

  private:
    template <int... LANE>
    static VW_INLINE Vec rotated(Vec v, int step, std::integer_sequence<int, LANE...>) {
        return step < 0 ? picked<(LANE + LANES - 1) % LANES...>(v, v) : picked<(LANE + 1) % LANES...>(v, v);
    }

    const Row& row_;
    const int x_, length_;
};

// Calls body(run) for each run of a row, in order.
template <class Body>
VW_INLINE void along_row(const Row& row, Body body) {
    for (int x = 0; x < row.nx; x += LANES) {
        if (x > 0)
            for (; x + LANES < row.nx; x += LANES) body(StageRun<false>(row, x));
        body(StageRun<true>(row, x));
    }
}

// Averages along one axis: five values in a row, with weights from the centre outwards.
struct FiveTaps {
    const Vec centre, near, far;

    VW_INLINE FiveTaps(const float (&weight)[3])
        : centre(weight[0] - Vec{}), near(weight[1] - Vec{}), far(weight[2] - Vec{}) {}

    VW_INLINE Vec operator()(Vec a, Vec b, Vec c, Vec d, Vec e) const {
        return far * (a + e) + (near * (b + d) + centre * c);
    }
};

// Runs a stage over some strips.
template <class Stage>
class StageRunner {
  public:
    StageRunner(const Stage& stage, const StageParams& p)
        : stage_(stage),
          p_(p),
          runs_((p.out.shape.n[0] + LANES - 1) / LANES),
          row_size_(Index(CHANNELS) * runs_),
          plane_size_(row_size_ * std::min(p.out.strip_rows, p.out.shape.n[1])),
          produced_(CHANNELS * (runs_ + 2)),
          rows_(TAPS * row_size_),
          planes_(TAPS * plane_size_) {}

    void run(Tasks tasks) {
        for (Index task = tasks.first; task < tasks.end; ++task) {
            const Strip strip(p_.out, task % p_.out.strips());
            for (int z = strip.first_plane - REACH; z < strip.end_plane + REACH; ++z) {
                if (z < 0) continue;  // these are filled in once the first plane is known
                if (z < p_.out.shape.n[2]) average_plane(strip, task / p_.out.strips(), z);
                extend(planes_.data(), plane_size_, z, p_.out.shape.n[2]);
                if (z - REACH >= strip.first_plane) consume_plane(strip, task / p_.out.strips(), z - REACH);
            }
        }
    }

  private:
    static constexpr int CHANNELS = Stage::CHANNELS, REACH = 2, TAPS = 2 * REACH + 1;

    // Returns where a ring keeps row or plane `n`, if each takes `size` vectors.
    static VW_INLINE Vec* slot(Vec* ring, Index size, int n) { return ring + (n + TAPS) % TAPS * size; }

    // Fills a ring's slots beyond the faces, when row or plane `n` of `count` is the first or lies past the
    // last.
    static void extend(Vec* ring, Index size, int n, int count) {
        const auto fill = [&](int beyond, int face) {
            Vec *to = slot(ring, size, beyond), *from = slot(ring, size, face);
            for (Index k = 0; k < size; ++k) to[k] = Stage::HOLDS_EDGE ? from[k] : Vec{};
        };
        if (n == 0) fill(-1, 0), fill(-2, 0);
        if (n >= count) fill(n, count - 1);
    }

    // Produces one row, and leaves its averages along x in the ring of rows.
    void average_row(Index volume, int y, int z) {
        const Stage stage = stage_;  // copies, which the stores below cannot be taken to change
        const int nx = p_.out.shape.n[0], runs = runs_;
        float* const first = reinterpret_cast<float*>(produced_.data() + 1);
        const Index apart = Index(runs + 2) * LANES;
        float* next = first;
        along_row(Row(p_.out.shape, y, z), [&](const auto& run) VW_LAMBDA {
            Vec values[CHANNELS];
            stage.produce(run, volume, values);
            unrolled<CHANNELS>([&](int c) VW_LAMBDA { store(next + c * apart, values[c]); });
            next += LANES;
        });
        const FiveTaps along_x(p_.weight[0]);
        Vec* to = slot(rows_.data(), row_size_, y);
        for (float* row = first; row < first + CHANNELS * apart; row += apart) {
            row[-2] = row[-1] = Stage::HOLDS_EDGE ? row[0] : 0.0f;
            row[nx] = row[nx + 1] = Stage::HOLDS_EDGE ? row[nx - 1] : 0.0f;
        }
        for (int run = 0; run < runs; ++run) {
            unrolled<CHANNELS>([&](int c) VW_LAMBDA {
                const float* at = first + c * apart + run * LANES;
                *to++ = along_x(load<Vec>(at - 2), load<Vec>(at - 1), load<Vec>(at), load<Vec>(at + 1),
                                load<Vec>(at + 2));
            });
        }
    }

    // Leaves the strip's part of one plane, averaged along x and y, in the ring of planes.
    void average_plane(const Strip& strip, Index volume, int z) {
        const FiveTaps along_y(p_.weight[1]);
        const Index size = row_size_;
        Vec* to = slot(planes_.data(), plane_size_, z);
        for (int y = std::max(strip.first_row - REACH, 0); y < strip.end_row + REACH; ++y) {
            if (y < p_.out.shape.n[1]) average_row(volume, y, z);
            extend(rows_.data(), size, y, p_.out.shape.n[1]);
            if (y - REACH < strip.first_row) continue;
            const Vec* row[TAPS];
            for (int n = 0; n < TAPS; ++n) row[n] = slot(rows_.data(), size, y - 2 * REACH + n);
            for (Index k = 0; k < size; ++k)
                *to++ = along_y(row[0][k], row[1][k], row[2][k], row[3][k], row[4][k]);
        }
    }

    // Averages the ring of planes along z, and consumes the strip's part of plane `z`.
    void consume_plane(const Strip& strip, Index volume, int z) {
        const Stage stage = stage_;
        const Output out = p_.out;
        const FiveTaps along_z(p_.weight[2]);
        const Vec* plane[TAPS];
        for (int n = 0; n < TAPS; ++n) plane[n] = slot(planes_.data(), plane_size_, z - REACH + n);
        Index k = 0;
        for (int y = strip.first_row; y < strip.end_row; ++y) {
            along_row(Row(out.shape, y, z), [&](const auto& run) VW_LAMBDA {
                Vec averages[CHANNELS];
                unrolled<CHANNELS>([&](int c) VW_LAMBDA {
                    averages[c] = along_z(plane[0][k], plane[1][k], plane[2][k], plane[3][k], plane[4][k]);
                    ++k;
                });
                stage.consume(run, volume, averages);
            });
        }
    }

    const Stage stage_;
    const StageParams p_;
    const int runs_;                     // in a row
    const Index row_size_, plane_size_;  // in vectors, with the channels of each run side by side
    Buffer<Vec> produced_;               // one row of each channel, with a spare vector at each end
    UnsetBuffer<Vec> rows_, planes_;     // the two rings
};

// Runs a stage over some of its tasks.
template <class Stage>
void run_stage(const Stage& stage, const StageParams& p, Tasks tasks) {
    StageRunner<Stage>(stage, p).run(tasks);
}
