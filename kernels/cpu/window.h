// Interpolating a whole tile of points at once, one in each lane.
//
// Neighbouring points sample neighbouring voxels, so one plain load gives a tap to every lane.
// The tile reads a window just large enough for all its points' taps, and each lane has zero
// weight where its own do not reach. Nothing is gathered, and nothing is summed across lanes.
#pragma once
#include <algorithm>
#include <array>

#include "../common/interpolate.h"
#include "lanes.h"

// A tile is four voxels along x, in each of a few planes. The planes share every load, and a
// compact tile keeps the window small however the two grids are turned.
constexpr int TILE_WIDTH = 4, TILE_DEPTH = LANES / TILE_WIDTH;
constexpr int LONGEST_WINDOW = 32;
constexpr int MOST_SUMS = LANES == 16 ? 24 : 12;      // that fit in the registers
constexpr int MOST_DOUBLED = TILE_DEPTH > 2 ? 8 : 0;  // planes; a shallower tile has too few to gain
constexpr int WIDEST_PASS = LANES == 16 ? 16 : 12;

VW_INLINE Vec tile_columns() {
    return each_lane([](int lane) { return float(lane % TILE_WIDTH); });
}

VW_INLINE Vec load_for_each_plane(const float* from) {
#ifdef __AVX512F__
    return _mm512_maskz_broadcast_f32x4(0xffff, _mm_loadu_ps(from));
#elif defined(__AVX2__)
    return _mm256_broadcast_ps(reinterpret_cast<const __m128*>(from));
#else
    return load<Vec>(from);
#endif
}

VW_INLINE Vec load_either(const float* first, const float* second, Flags takes_second) {
#ifdef __AVX512F__
    return _mm512_mask_broadcast_f32x4(load_for_each_plane(first),
                                       _mm512_movepi32_mask(__m512i(takes_second)), _mm_loadu_ps(second));
#else
    return takes_second ? load_for_each_plane(second) : load_for_each_plane(first);
#endif
}

// One axis of a window. Along x, each lane's window starts at `first` plus its own column.
struct WindowAxis {
    int first, length;
    Index jump[LONGEST_WINDOW];  // to each row or plane, with the edges repeated
    Vec weight[LONGEST_WINDOW];
};

// What the load between two others would give. Loads limit the speed, and shuffles do not.
template <int... LANE>
VW_INLINE Vec between(Vec before, Vec after, std::integer_sequence<int, LANE...>) {
    return Vec{(LANE % TILE_WIDTH < 2 ? before : after)[LANE - LANE % TILE_WIDTH + 1 + LANE % 2]...};
}

// fetch(i) gives each lane its voxel in column i.
template <int WIDTH, class Fetch>
VW_INLINE void add_row(Vec (&column)[WIDTH], Vec weight, Fetch fetch) {
    Vec before = fetch(0);
    column[0] += weight * before;
    VW_UNROLL
    for (int i = 2; i < WIDTH; i += 2) {
        const Vec after = fetch(i);
        column[i - 1] += weight * between(before, after, std::make_integer_sequence<int, LANES>());
        column[i] += weight * after;
        before = after;
    }
    if (WIDTH % 2 == 0) column[WIDTH - 1] += weight * fetch(WIDTH - 1);
}

// The rows of a window. A tile's planes need different planes of the source, and those that need a window's
// first do not need its last. So each of the last is read in the same step as one of the first.
struct WindowRows {
    const WindowAxis &y, &z;
    int planes;  // steps along z; the window's other planes are doubled up with the first of these
    Flags takes_later[MOST_DOUBLED + 1];

    WindowRows(const WindowAxis& y_, const WindowAxis& z_) : y(y_), z(z_) {}
};

// Adds WIDTH columns of a window to each channel's sum.
template <int WIDTH, int CHANNELS>
void add_columns(const float* data, Index voxels, const Vec* across, const WindowRows& rows, Vec* sums) {
    constexpr int AT_ONCE = WIDTH * CHANNELS <= MOST_SUMS ? CHANNELS : 1;
    const WindowAxis &y = rows.y, &z = rows.z;
    for (int first = 0; first < CHANNELS; first += AT_ONCE, data += AT_ONCE * voxels) {
        Vec column[AT_ONCE][WIDTH];
        VW_UNROLL
        for (int c = 0; c < AT_ONCE; ++c) {
            VW_UNROLL
            for (int i = 0; i < WIDTH; ++i) column[c][i] = Vec{};
        }
        const auto add_plane = [&](int k, auto fetch) __attribute__((always_inline)) {
            const float* plane = data + z.jump[k];
            for (int j = 0; j < y.length; ++j) {
                VW_UNROLL
                for (int c = 0; c < AT_ONCE; ++c) {
                    const float* row = as_one_pointer(plane + c * voxels + y.jump[j]);
                    add_row(column[c], z.weight[k] * y.weight[j], fetch(row));
                }
            }
        };
        int k = 0;
        for (; MOST_DOUBLED && k < z.length - rows.planes; ++k) {
            const Index apart = z.jump[k + rows.planes] - z.jump[k];
            const Flags later = rows.takes_later[k];
            add_plane(k, [&](const float* row) {
                return [=, other = as_one_pointer(row + apart)](int i) {
                    return load_either(row + i, other + i, later);
                };
            });
        }
        for (; k < rows.planes; ++k)
            add_plane(k,
                      [](const float* row) { return [=](int i) { return load_for_each_plane(row + i); }; });
        VW_UNROLL
        for (int c = 0; c < AT_ONCE; ++c) {
            Vec sum = sums[first + c];
            VW_UNROLL
            for (int i = 0; i < WIDTH; ++i) sum += across[i] * column[c][i];
            sums[first + c] = sum;
        }
    }
}

template <int CHANNELS, int... N>
constexpr auto passes_by_width(std::integer_sequence<int, N...>) {
    return std::array{add_columns<N + 1, CHANNELS>...};
}

template <int TAPS>
class Window {
  public:
    // With `slopes`, an axis keeps all its taps even where every point lies on a voxel.
    VW_INLINE Window(const Shape& shape, const Weights& table, const Position<Vec>& at, Edge edge,
                     Flags wanted, bool slopes)
        : shape_(shape), table_(table), backwards_(at.anchor[0][0] > at.anchor[0][TILE_WIDTH - 1]) {
        wanted_ = wanted = Flags(ordered(Vec(wanted)));
        VW_UNROLL
        for (int axis = 0; axis < 3; ++axis) {
            const AxisIndex<Vec> index = at.index(shape, axis, edge);
            index_[axis] = {ordered(index.cell), ordered(index.fraction)};
            const Vec cell = axis ? index_[axis].cell : index_[axis].cell - tile_columns();
            const float low = -greatest(wanted ? -cell : -1e9f), high = greatest(wanted ? cell : -1e9f);
            const bool off_voxel =
                slopes || !table.interpolates || any(wanted & (index_[axis].fraction != 0.0f));
            lag_[axis] = wanted ? cell - low : -1.0f;
            taps_[axis] = off_voxel ? TAPS : 1;
            axes_[axis].first = int(low) - (off_voxel ? TAPS / 2 - 1 : 0);
            axes_[axis].length = int(high - low) + taps_[axis];
        }
        rows_.planes = axes_[2].length;
        tiled_ = is_compact() && find_rows();
        for (int axis = 0; tiled_ && axis < 3; ++axis) set_weights(axis, false);
    }

    // Each channel's values, or its slopes along axis `slope`.
    template <int CHANNELS>
    VW_INLINE void read(const float* data, int slope, Vec (&sums)[CHANNELS]) {
        for (Vec& sum : sums) sum = Vec{};
        tiled_ ? all_at_once(data, slope, sums) : one_by_one(data, slope, sums);
        for (Vec& sum : sums) sum = ordered(sum);
    }

  private:
    // Where the two grids run opposite ways along x, lanes are put in the source's order.
    VW_INLINE Vec ordered(Vec v) const { return backwards_ ? swapped<TILE_WIDTH - 1>(v) : v; }

    template <int CHANNELS>
    VW_INLINE void all_at_once(const float* data, int slope, Vec (&sums)[CHANNELS]) {
        static constexpr auto PASSES =
            passes_by_width<CHANNELS>(std::make_integer_sequence<int, WIDEST_PASS>());
        if (slope != VALUES) set_weights(slope, true);
        const WindowAxis& x = axes_[0];
        for (int done = 0, width; done < x.length; done += width) {
            width = x.length - done <= WIDEST_PASS ? x.length - done : WIDEST_PASS / 2 + 1;
            PASSES[width - 1](data + x.first + done, shape_.voxels(), x.weight + done, rows_, sums);
        }
        if (slope == 0 || slope == 1) set_weights(slope, false);
    }

    VW_INLINE bool is_compact() const {
        const int x = axes_[0].length, y = axes_[1].length, z = axes_[2].length;
        return std::max({x, y, z}) <= LONGEST_WINDOW && x * y * z <= 2 * LANES * (TAPS * TAPS * TAPS + 24);
    }

    // Loads may run past the ends of a row, with no weight, but never out of the volume.
    VW_INLINE bool find_rows() {
        VW_UNROLL
        for (int axis = 1; axis < 3; ++axis) {
            WindowAxis& along = axes_[axis];
            const Index stride = axis == 1 ? shape_.n[0] : shape_.plane();
            VW_NO_UNROLL
            for (int n = 0; n < along.length; ++n)
                along.jump[n] = stride * clamp(along.first + n, 0, shape_.n[axis] - 1);
        }
        const auto& [x, y, z] = axes_;
        const Index last_row = y.jump[y.length - 1] + z.jump[z.length - 1];
        return x.first + y.jump[0] + z.jump[0] >= 0 &&
               last_row + x.first + x.length - 1 + TILE_WIDTH <= shape_.voxels();
    }

    void set_weights(int axis, bool slope) {
        WindowAxis& along = axes_[axis];
        const Vec lag = lag_[axis];
        if (taps_[axis] == 1) {
            for (int n = 0; n < along.length; ++n) along.weight[n] = lag == float(n) ? 1.0f : Vec{};
            return;
        }
        Vec weight[TAPS];
        const Vec fraction = index_[axis].fraction;
        // With a constant, the common case compiles without the derivatives.
        slope ? weigh(table_, fraction, true, weight) : weigh(table_, fraction, false, weight);
        VW_UNROLL
        for (int tap = 0; tap < TAPS; ++tap) along.weight[tap] = lag == 0.0f ? weight[tap] : 0.0f;
        for (int shift = 1; shift + TAPS <= along.length; ++shift) {
            Vec* shifted = along.weight + shift;
            shifted[TAPS - 1] = Vec{};
            VW_UNROLL
            for (int tap = 0; tap < TAPS; ++tap)
                shifted[tap] = lag == float(shift) ? weight[tap] : shifted[tap];
        }
        if (axis == 2 && MOST_DOUBLED && TAPS > 4) double_up_planes();
        if (axis == 0 && along.first < 0) fold(0, 1, 0);
        if (axis == 0 && along.first + along.length + TILE_WIDTH - 1 > shape_.n[0])
            fold(along.length - 1, -1, shape_.n[0] - 1);
    }

    // A plane's four lanes share their loads, so they must agree on which of two planes they read.
    VW_INLINE void double_up_planes() {
        WindowAxis& z = axes_[2];
        Vec least = wanted_ ? lag_[2] : float(LONGEST_WINDOW);
        least = least < swapped<1>(least) ? least : swapped<1>(least);
        least = least < swapped<2>(least) ? least : swapped<2>(least);
        const int steps = TAPS + int(greatest(lag_[2] - least));
        if (z.length - steps > std::min(steps, MOST_DOUBLED)) return;
        rows_.planes = steps;
        for (int k = 0; k + steps < z.length; ++k) {
            rows_.takes_later[k] = least > float(k);
            z.weight[k] += z.weight[k + steps];
        }
    }

    // Walking inwards along x, moves the weight of taps beyond a face onto its voxel.
    VW_INLINE void fold(int n, int step, int face) {
        WindowAxis& x = axes_[0];
        for (Vec carried = {}; n >= 0 && n < x.length; n += step) {
            const Flags beyond = (tile_columns() + float(x.first + n - face)) * float(step) < 0.0f;
            const Vec sum = x.weight[n] + carried;
            x.weight[n] = beyond ? 0.0f : sum, carried = beyond ? sum : 0.0f;
        }
    }

    // For points that lie far apart, or in the first and last corners of the volume.
    template <int CHANNELS>
    __attribute__((noinline)) void one_by_one(const float* data, int slope, Vec (&sums)[CHANNELS]) const {
        for (int lane = 0; lane < LANES; ++lane) {
            AxisIndex<float> index[3];
            float sum[CHANNELS];
            for (int axis = 0; axis < 3; ++axis)
                index[axis] = {index_[axis].cell[lane], index_[axis].fraction[lane]};
            interpolate<TAPS>(data, shape_, table_, index, slope, wanted_[lane], sum);
            for (int c = 0; c < CHANNELS; ++c) sums[c][lane] = sum[c];
        }
    }

    const Shape shape_;
    const Weights& table_;
    const bool backwards_;
    Flags wanted_;
    AxisIndex<Vec> index_[3];
    Vec lag_[3];  // how far into the window each lane's taps start; -1 for no taps
    WindowAxis axes_[3];
    WindowRows rows_ = {axes_[1], axes_[2]};
    int taps_[3];
    bool tiled_;
};
