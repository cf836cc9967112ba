// The inner loops of a tile's interpolation (see window.h).
//
// A column is all of a window's voxels at one place along x. The window's rows are weighted and summed into a
// total for each column, and those totals are then weighted and summed into the values.
#pragma once
#include <array>

#include "lanes.h"

// A tile is four voxels along x, in each of a few planes. The planes share every load, and a
// compact tile keeps the window small however the two grids are turned.
constexpr int TILE_WIDTH = 4, TILE_DEPTH = LANES / TILE_WIDTH;
constexpr int LONGEST_WINDOW = 32;                    // voxels along any axis
constexpr int MOST_SUMS = LANES == 16 ? 24 : 12;      // running sums that fit in the registers
constexpr int MOST_DOUBLED = TILE_DEPTH > 2 ? 8 : 0;  // planes (see WindowRows); a shallow tile has too few

// The most columns that one call of add_columns takes.
template <int TILES>
constexpr int WIDEST_PASS = LANES == 16 && TILES == 1 ? 16 : 12;

// Returns each lane's place along x within its tile.
VW_INLINE Vec tile_columns() {
    return each_lane([](int lane) { return float(lane % TILE_WIDTH); });
}

// Returns the four floats at an address, repeated for each plane of a tile.
VW_INLINE Vec load_for_each_plane(const float* from) {
#ifdef __AVX512F__
    return _mm512_maskz_broadcast_f32x4(0xffff, _mm_loadu_ps(from));
#elif defined(__AVX2__)
    return _mm256_broadcast_ps(reinterpret_cast<const __m128*>(from));
#else
    return load<Vec>(from);
#endif
}

// Returns, for each plane of a tile, the four floats at `first`, or those at `second` where `takes_second` is
// set.
VW_INLINE Vec load_either(const float* first, const float* second, Flags takes_second) {
#ifdef __AVX512F__
    return _mm512_mask_broadcast_f32x4(load_for_each_plane(first),
                                       _mm512_movepi32_mask(__m512i(takes_second)), _mm_loadu_ps(second));
#else
    return takes_second ? load_for_each_plane(second) : load_for_each_plane(first);
#endif
}

// One axis of a window: the voxels that it spans, and each lane's weight at each of them. Along x, each
// lane's window starts at `first` plus its own column.
template <int TILES>
struct WindowAxis {
    int first, length;  // `first` is an index of the source, and may lie outside it
    int begin, end;     // along y and z, the part that lies inside the volume
    Index stride;       // along y and z, from one row or plane to the next
    Vec weight[LONGEST_WINDOW][TILES];
};

// Returns what a load at column i would give, by shuffling the loads at i - 1 and i + 1. Loads limit the
// speed, and shuffles do not.
template <int... LANE>
VW_INLINE Vec between(Vec before, Vec after, std::integer_sequence<int, LANE...>) {
    return Vec{(LANE % TILE_WIDTH < 2 ? before : after)[LANE - LANE % TILE_WIDTH + 1 + LANE % 2]...};
}

// Adds one weighted row of a window to the columns' totals. fetch(i) gives each lane its voxel in column i.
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

// Adds one weighted row to the columns' totals of two tiles. They use each load twice, and so need no
// shuffles.
template <int WIDTH, class Fetch>
VW_INLINE void add_row(Vec (&columns)[2][WIDTH], const Vec (&weights)[2], Fetch fetch) {
    VW_UNROLL
    for (int i = 0; i < WIDTH; ++i) {
        const Vec taps = fetch(i);
        columns[0][i] += weights[0] * taps, columns[1][i] += weights[1] * taps;
    }
}

// The rows of a window, and which of its planes are read two at a time. A tile's planes need different planes
// of the source, and those that need a window's first do not need its last. So each of the last `doubled`
// planes is read in the same step as one of the first.
template <int TILES>
struct WindowRows {
    const WindowAxis<TILES>&y, &z;
    int doubled = 0;                      // how many steps read two planes
    Flags takes_later[MOST_DOUBLED + 1];  // for each such step, the lanes that read the later plane

    WindowRows(const WindowAxis<TILES>& y_, const WindowAxis<TILES>& z_) : y(y_), z(z_) {}
};

// Adds WIDTH columns of a window to sums[tile][channel]. `data` points to the first voxel to load, channels
// lie `voxels` apart, and `across` has the columns' weights along x. The channels are taken together if all
// their totals fit in the registers, and otherwise one at a time.
template <int WIDTH, int CHANNELS, int TILES>
void add_columns(const float* data, Index voxels, const Vec (*across)[TILES], const WindowRows<TILES>& rows,
                 Vec (*sums)[CHANNELS]) {
    constexpr int AT_ONCE = WIDTH * CHANNELS * TILES <= MOST_SUMS ? CHANNELS : 1;
    const WindowAxis<TILES>&y = rows.y, &z = rows.z;
    for (int first = 0; first < CHANNELS; first += AT_ONCE, data += AT_ONCE * voxels) {
        Vec column[AT_ONCE][TILES][WIDTH];
        unrolled<AT_ONCE, TILES, WIDTH>([&](int c, int tile, int i)
                                            VW_LAMBDA { column[c][tile][i] = Vec{}; });
        const auto add_plane = [&](int k, auto fetch) VW_LAMBDA {
            const float* row = data + (k - z.begin) * z.stride;
            Vec along_z[TILES];
            for (int tile = 0; tile < TILES; ++tile) along_z[tile] = z.weight[k][tile];
            const Vec(*along_y)[TILES] = y.weight + y.begin;
            do {
                const auto weight = [&](int tile) { return along_z[tile] * (*along_y)[tile]; };
                VW_UNROLL
                for (int c = 0; c < AT_ONCE; ++c) {
                    const float* own = as_one_pointer(row + c * voxels);
                    if constexpr (TILES == 1)
                        add_row(column[c][0], weight(0), fetch(own));
                    else
                        add_row(column[c], {weight(0), weight(1)}, fetch(own));
                }
                if (CHANNELS > 1 && WIDTH >= 10)  // such a window overflows the first cache
                    __builtin_prefetch(row + z.stride), __builtin_prefetch(row + z.stride + WIDTH + 2);
                row += y.stride;
            } while (++along_y < y.weight + y.end);
        };
        int k = z.begin;
        for (; MOST_DOUBLED && k < rows.doubled; ++k) {
            const Index apart = (z.end - rows.doubled) * z.stride;
            const Flags later = rows.takes_later[k];
            add_plane(k, [&](const float* row) {
                return [=, other = as_one_pointer(row + apart)](int i) {
                    return load_either(row + i, other + i, later);
                };
            });
        }
        for (; k < z.end - rows.doubled; ++k)
            add_plane(k,
                      [](const float* row) { return [=](int i) { return load_for_each_plane(row + i); }; });
        unrolled<AT_ONCE, TILES>([&](int c, int tile) VW_LAMBDA {
            Vec sum = sums[tile][first + c];
            VW_UNROLL
            for (int i = 0; i < WIDTH; ++i) sum += across[i][tile] * column[c][tile][i];
            sums[tile][first + c] = sum;
        });
    }
}

// Returns a table of add_columns for every width, starting at 1.
template <int CHANNELS, int TILES, int... N>
constexpr auto passes_by_width(std::integer_sequence<int, N...>) {
    return std::array{add_columns<N + 1, CHANNELS, TILES>...};
}
