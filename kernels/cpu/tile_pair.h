// Pairs of tiles, one row apart, that share a window. That halves the loads, and much of the setting up.
//
// A kernel's body is written for one tile, and samples exactly once. To pair two tiles without changing it:
//
//   1. The body runs on a FirstTile, up to its call of sample().
//   2. That call runs the whole body on a SecondTile, which carries the first tile's points.
//   3. The second tile's sample() reads one window, and gives both tiles their values.
//   4. The second body finishes, and then the first.
#pragma once
#include "tile.h"

// The second tile of a pair, whose sample() also answers the first tile's waiting request.
template <int CHANNELS>
struct SecondTile : Tile {
    TilePoints first;
    Vec (&first_values)[CHANNELS];

    template <int TAPS>
    VW_INLINE void sample(const float* data, const Shape& shape, const Weights& table,
                          const Position<Vec>& at, Edge edge, Flags wanted, Vec (&values)[CHANNELS]) const {
        if (!any(first.wanted | wanted)) {
            for (int c = 0; c < CHANNELS; ++c) first_values[c] = values[c] = Vec{};
            return;
        }
        Vec both[2][CHANNELS];
        Window<TAPS, 2>(shape, table, {first, {at, wanted}}, edge, false).read(data, VALUES, both);
        for (int c = 0; c < CHANNELS; ++c) first_values[c] = both[0][c], values[c] = both[1][c];
    }
};

// The first tile of a pair, whose sample() gets its values by running the kernel's body on the second.
template <class Body>
struct FirstTile : Tile {
    const Tile& second;
    const Body& body;

    template <int TAPS, int CHANNELS>
    VW_INLINE void sample(const float*, const Shape&, const Weights&, const Position<Vec>& at, Edge,
                          Flags wanted, Vec (&values)[CHANNELS]) const {
        body(SecondTile<CHANNELS>{second, {at, wanted}, values});
    }
};

// Returns whether two neighbouring rows of the output are near enough in the source to share most of their
// taps.
VW_INLINE bool rows_are_near(const Placement& placement) {
    const auto& m = placement.anchor.m;
    return m[0][1] * m[0][1] + m[1][1] * m[1][1] + m[2][1] * m[2][1] < 3.0f;
}

// Calls body(tile) for every tile of a strip, in pairs where that pays. Pairs need AVX-512's 32 registers,
// and gain nothing with fewer than ten taps.
template <int TAPS, class Body>
VW_INLINE void for_each_paired_tile(const Output& out, Index strip_number, const Placement& placement,
                                    Body body) {
    if constexpr (LANES == 16 && TAPS == 10) {
        if (rows_are_near(placement)) {
            return for_each_tile_origin(
                out, strip_number, 2, [&](int x, int y, int z, const Strip& strip) VW_LAMBDA {
                    body(FirstTile<Body>{Tile(out, x, y, z, strip), Tile(out, x, y + 1, z, strip), body});
                });
        }
    }
    for_each_tile(out, strip_number, [&](const Tile& tile, int, bool) { body(tile); });
}
