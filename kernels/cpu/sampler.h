// Interpolation at a run of points, with one vector lane per tap along x.
// Weights are found once for the run; channels then go one by one, so their rows stay in cache.
#pragma once
#include <type_traits>

#include "../common/interpolate.h"
#include "lanes.h"

constexpr int RUN = 64;

template <int TAPS, Edge EDGE>
class Sampler {
  public:
    Sampler(const Shape& shape, const Weights& table) : shape_(shape), table_(table) {
        windowed_ = shape.n[0] >= WIDTH && shape.n[1] >= TAPS && shape.n[2] >= TAPS;
        for (int term = 0; term < TERMS<TAPS>; ++term) {
            for (int tap = 0; tap < TAPS; ++tap) {
                polynomial_[0][term][tap] = polynomial_[1][term][TAPS - 1 - tap] =
                    table.coefficient[term][tap];
            }
        }
    }

    VW_INLINE void set(int point, const Position& at) {
        VW_UNROLL
        for (int axis = 0; axis < 3; ++axis)
            anchor_[axis][point] = at.anchor[axis], shift_[axis][point] = at.shift[axis];
    }

    // Prepares the first `count` points. With `bounded`, those outside the grid are left out.
    template <bool SLOPES>
    void place(int count, bool bounded) {
        const int padded = (count + 7) & ~7;
        for (int i = 0; i < padded; ++i) inside[i] = 1;
        for (int axis = 0; axis < 3; ++axis) {
            const int size = shape_.n[axis];
            for (int i = 0; i < padded; ++i) {
                const Spot spot = locate<EDGE>(anchor_[axis][i], shift_[axis][i], size);
                cell_[axis][i] = spot.cell, fraction_[axis][i] = spot.fraction;
                inside[i] &= int(!bounded) | int(is_inside(anchor_[axis][i] + shift_[axis][i], size));
            }
        }
        count_ = count;
        int between = 0, exact = 0;
        for (int i = 0; windowed_ && i < count; ++i) {
            if (!inside[i]) continue;
            if (!SLOPES && fraction_[0][i] + fraction_[1][i] + fraction_[2][i] == 0.0f &&
                (cell_[0][i] | cell_[1][i] | cell_[2][i]) >= 0) {
                on_voxel_[exact++] = {shape_.at(cell_[0][i], cell_[1][i], cell_[2][i]), i};
                continue;
            }
            Window& window = windows_[between];
            between_[between++] = {shape_.at(weigh<SLOPES>(0, i, window), weigh<SLOPES>(1, i, window),
                                             weigh<SLOPES>(2, i, window)),
                                   i};
        }
        betweens_ = between, on_voxels_ = exact;
    }

    // Points that were left out get 0.
    void read(const float* volume, float (&value)[RUN]) const {
        for (int i = 0; i < RUN; ++i) value[i] = 0.0f;
        for (int n = 0; n < on_voxels_; ++n) value[on_voxel_[n].point] = volume[on_voxel_[n].voxel];
        for (int n = 0; n < betweens_; ++n) {
            const float* corner = volume + between_[n].voxel;
            Vec4 sum = halved(weighted<Head>(corner, windows_[n], 0));
            if (TAPS > HEAD) sum += weighted<Vec4>(corner, windows_[n], HEAD);
            value[between_[n].point] = total(sum);
        }
        for (int i = 0; !windowed_ && i < count_; ++i)
            value[i] = inside[i] ? one_by_one<false>(volume, i).value[0] : 0.0f;
    }

    // After place<true>(count, false).
    void read(const float* volume, float (&value)[RUN], float (&slope)[3][RUN]) const {
        for (int i = 0; i < count_; ++i) {
            Sample<1> sample = {};
            if (windowed_) {
                add_sloped<Head>(volume + between_[i].voxel, windows_[i], 0, sample);
                if (TAPS > HEAD) add_sloped<Vec4>(volume + between_[i].voxel, windows_[i], HEAD, sample);
            } else {
                sample = one_by_one<true>(volume, i);
            }
            value[i] = sample.value[0];
            for (int axis = 0; axis < 3; ++axis) slope[axis][i] = sample.slope[0][axis];
        }
    }

    int inside[RUN];

  private:
    // A row of taps is read as a head vector and, for ten taps, a four-lane tail.
    static constexpr int HEAD = TAPS <= 4 ? 4 : 8, WIDTH = TAPS <= HEAD ? HEAD : HEAD + 4;
    static constexpr int STORED = TAPS <= HEAD ? HEAD : 2 * HEAD;
    typedef std::conditional_t<HEAD == 4, Vec4, Vec8> Head;

    struct alignas(32) Window {
        float value[3][STORED], slope[3][STORED];
    };
    struct Start {
        Index voxel;
        int point;
    };

    // Fills one axis of a window and returns its first voxel.
    template <bool SLOPES>
    VW_INLINE int weigh(int axis, int point, Window& window) const {
        const float fraction = fraction_[axis][point];
        const int mirrored = fraction >= 0.5f;
        const float sign = 1.0f - 2.0f * float(mirrored), t = float(mirrored) + sign * fraction;
        VW_UNROLL
        for (int lane = 0; lane < STORED; lane += HEAD) {
            Head value = read_lanes<Head>(polynomial_[mirrored][TERMS<TAPS> - 1] + lane), slope = {};
            VW_UNROLL
            for (int term = TERMS<TAPS> - 2; term >= 0; --term) {
                if (SLOPES) slope = slope * t + value;
                value = value * t + read_lanes<Head>(polynomial_[mirrored][term] + lane);
            }
            write_lanes(window.value[axis] + lane, value);
            if (SLOPES) write_lanes(window.slope[axis] + lane, slope * sign);
        }
        const int first = cell_[axis][point] - (TAPS / 2 - 1), size = shape_.n[axis];
        const int start = clamp(first, 0, size - (axis == 0 ? WIDTH : TAPS));
        if (__builtin_expect(start != first, 0)) {
            fold(window.value[axis], first, start, size);
            if (SLOPES) fold(window.slope[axis], first, start, size);
        }
        return start;
    }

    // Slides a window back inside the grid. Taps beyond a face add their weight to the edge voxel.
    static void fold(float (&weight)[STORED], int first, int start, int size) {
        float folded[STORED] = {};
        for (int tap = 0; tap < TAPS; ++tap) folded[clamp(first + tap, 0, size - 1) - start] += weight[tap];
        __builtin_memcpy(weight, folded, sizeof folded);
    }

    template <class Vec>
    VW_INLINE Vec weighted(const float* corner, const Window& w, int lane) const {
        const Index row = shape_.n[0], plane = shape_.plane();
        Vec rows[TAPS] = {}, sum[2] = {};
        corner += lane;
        VW_NO_UNROLL
        for (int z = 0; z < TAPS; ++z, corner += plane) {
            VW_UNROLL
            for (int y = 0; y < TAPS; ++y) rows[y] += w.value[2][z] * read_lanes<Vec>(corner + y * row);
        }
        VW_UNROLL
        for (int y = 0; y < TAPS; ++y) sum[y % 2] += w.value[1][y] * rows[y];
        return (sum[0] + sum[1]) * read_lanes<Vec>(w.value[0] + lane);
    }

    template <class Vec>
    VW_INLINE void add_sloped(const float* corner, const Window& w, int lane, Sample<1>& sample) const {
        const Index row = shape_.n[0], plane = shape_.plane();
        Vec rows[TAPS] = {}, rising[TAPS] = {}, value = {}, along_y = {}, along_z = {};
        corner += lane;
        VW_NO_UNROLL
        for (int z = 0; z < TAPS; ++z, corner += plane) {
            VW_UNROLL
            for (int y = 0; y < TAPS; ++y) {
                const Vec taps = read_lanes<Vec>(corner + y * row);
                rows[y] += w.value[2][z] * taps, rising[y] += w.slope[2][z] * taps;
            }
        }
        VW_UNROLL
        for (int y = 0; y < TAPS; ++y) {
            value += w.value[1][y] * rows[y], along_y += w.slope[1][y] * rows[y],
                along_z += w.value[1][y] * rising[y];
        }
        const Vec across = read_lanes<Vec>(w.value[0] + lane);
        sample.value[0] += total(value * across);
        sample.slope[0][0] += total(value * read_lanes<Vec>(w.slope[0] + lane));
        sample.slope[0][1] += total(along_y * across);
        sample.slope[0][2] += total(along_z * across);
    }

    // For grids with an axis shorter than the window.
    template <bool SLOPES>
    __attribute__((noinline)) Sample<1> one_by_one(const float* volume, int i) const {
        const Spot spot[3] = {
            {cell_[0][i], fraction_[0][i]}, {cell_[1][i], fraction_[1][i]}, {cell_[2][i], fraction_[2][i]}};
        return interpolate<TAPS, 1, SLOPES>(volume, shape_, table_, spot);
    }

    const Shape shape_;
    const Weights& table_;
    bool windowed_;
    int count_ = 0, betweens_ = 0, on_voxels_ = 0;
    alignas(32) float polynomial_[2][MAX_TERMS][STORED] = {};
    float anchor_[3][RUN] = {}, shift_[3][RUN] = {}, fraction_[3][RUN];
    int cell_[3][RUN];
    Window windows_[RUN];
    Start between_[RUN], on_voxel_[RUN];
};

// Calls body with the number of taps as a compile-time constant.
template <class Body>
void with_taps(const Weights& table, Body body) {
    switch (table.taps) {
        case 2:
            return body(std::integral_constant<int, 2>());
        case 4:
            return body(std::integral_constant<int, 4>());
        case 6:
            return body(std::integral_constant<int, 6>());
        default:
            return body(std::integral_constant<int, 10>());
    }
}

// Up to RUN consecutive voxels of a row, with their displacements.
struct Run {
    int x, y, z, count;
    Index voxel;
    float d[3][RUN];

    Run(const Shape& shape, const float* offsets, int x_, int y_, int z_)
        : x(x_), y(y_), z(z_), count(clamp(shape.n[0] - x_, 0, RUN)), voxel(shape.at(x_, y_, z_)) {
        for (int c = 0; c < 3; ++c) {
            for (int i = 0; i < RUN; ++i) d[c][i] = 0.0f;
            if (offsets) __builtin_memcpy(d[c], offsets + c * shape.voxels() + voxel, sizeof(float) * count);
        }
    }

    VW_INLINE Position position(const Placement& placement, int i) const {
        return Position(placement, x + i, y, z, {d[0][i], d[1][i], d[2][i]});
    }

    template <class AnySampler>
    void aim(AnySampler& sampler, const Placement placement, bool bounded) const {
        for (int i = 0; i < ((count + 7) & ~7); ++i) sampler.set(i, position(placement, i));
        sampler.template place<false>(count, bounded);
    }
};

// Visits a strip one column of runs at a time, so consecutive rows reuse the taps in cache.
template <class Body>
void for_each_run(const Output& out, Index strip_number, const float* offsets, Body body) {
    const Strip strip(out, strip_number);
    for (int x = 0; x < out.shape.n[0]; x += RUN) {
        for (int y = strip.first_row; y < strip.end_row; ++y) body(Run(out.shape, offsets, x, y, strip.z));
    }
}
