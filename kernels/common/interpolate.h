// Separable interpolation at one point, for any grid and any coordinate.
#pragma once
#include "maths.h"

constexpr int terms_for_taps[MAX_TAPS + 1] = {0, 0, 2, 0, 4, 0, 6, 0, 0, 0, MAX_TERMS};
template <int TAPS>
constexpr int TERMS = terms_for_taps[TAPS];

// A position along one axis. The two parts stay apart so that the fraction keeps its precision.
struct Spot {
    int cell;
    float fraction;
};

// Images are sampled up to half a voxel beyond their faces; a warp holds its edge value.
enum class Edge { repeat, hold };

template <Edge EDGE>
VW_INLINE Spot locate(float anchor, float shift, int size) {
    const float whole = floorf(anchor), rest = (anchor - whole) + shift, carried = floorf(rest);
    const float cell = whole + carried, first = EDGE == Edge::hold ? 0.0f : -1.0f;
    const bool free = (cell >= first) & (cell < float(EDGE == Edge::hold ? size - 1 : size));
    return {int(clamp(cell, first, float(size - 1))), free ? rest - carried : 0.0f};
}

VW_INLINE bool is_inside(float position, int size) {
    return (position >= -0.499f) & (position <= float(size) - 0.501f);
}

// Whether a warp changes along an axis here, or holds its edge value.
VW_INLINE bool is_sloped(float position, int size) {
    return (position >= 0.0f) & (position <= float(size - 1));
}

// Where output voxel (x, y, z) with displacement d samples.
struct Position {
    float anchor[3], shift[3];

    VW_INLINE Position() {}
    VW_INLINE Position(const Placement& p, int x, int y, int z, const float (&d)[3]) {
        VW_UNROLL
        for (int axis = 0; axis < 3; ++axis) {
            anchor[axis] = p.anchor.affine(axis, float(x), float(y), float(z));
            shift[axis] = p.shift.linear(axis, d[0], d[1], d[2]);
        }
    }
    VW_INLINE float along(int axis) const { return anchor[axis] + shift[axis]; }
    VW_INLINE bool inside(const Shape& s) const {
        return is_inside(along(0), s.n[0]) & is_inside(along(1), s.n[1]) & is_inside(along(2), s.n[2]);
    }
};

template <int TAPS>
struct AxisWeights {
    float value[TAPS], slope[TAPS];

    VW_INLINE AxisWeights(const Weights& table, float fraction) {
        const bool mirrored = fraction >= 0.5f;
        const float t = mirrored ? 1.0f - fraction : fraction;
        float v[TAPS], s[TAPS];
        VW_UNROLL
        for (int tap = 0; tap < TAPS; ++tap) {
            v[tap] = table.coefficient[TERMS<TAPS> - 1][tap];
            s[tap] = 0.0f;
            VW_UNROLL
            for (int term = TERMS<TAPS> - 2; term >= 0; --term) {
                s[tap] = s[tap] * t + v[tap];
                v[tap] = v[tap] * t + table.coefficient[term][tap];
            }
        }
        VW_UNROLL
        for (int tap = 0; tap < TAPS; ++tap) {
            value[tap] = mirrored ? v[TAPS - 1 - tap] : v[tap];
            slope[tap] = mirrored ? -s[TAPS - 1 - tap] : s[tap];
        }
    }

    // Brings the next tap to the front. A rolled loop that indexed the weights instead would
    // push them out of a GPU's registers.
    VW_INLINE void rotate() {
        const float first_value = value[0], first_slope = slope[0];
        VW_UNROLL
        for (int tap = 1; tap < TAPS; ++tap) value[tap - 1] = value[tap], slope[tap - 1] = slope[tap];
        value[TAPS - 1] = first_value, slope[TAPS - 1] = first_slope;
    }
};

template <int CHANNELS>
struct Sample {
    float value[CHANNELS];
    float slope[CHANNELS][3];  // per voxel; only when asked for
};

template <int TAPS, int CHANNELS, bool SLOPES>
VW_INLINE Sample<CHANNELS> interpolate(const float* __restrict__ data, const Shape& shape,
                                       const Weights& table, const Spot (&spot)[3]) {
    constexpr int BEFORE = TAPS / 2 - 1;
    Sample<CHANNELS> sum = {};
    if (!SLOPES && spot[0].fraction == 0.0f && spot[1].fraction == 0.0f && spot[2].fraction == 0.0f &&
        (spot[0].cell | spot[1].cell | spot[2].cell) >= 0) {
        const Index voxel = shape.at(spot[0].cell, spot[1].cell, spot[2].cell);
        VW_UNROLL
        for (int c = 0; c < CHANNELS; ++c) sum.value[c] = data[c * shape.voxels() + voxel];
        return sum;
    }
    AxisWeights<TAPS> wx(table, spot[0].fraction), wy(table, spot[1].fraction), wz(table, spot[2].fraction);
    int column[TAPS];
    VW_UNROLL
    for (int i = 0; i < TAPS; ++i) column[i] = clamp(spot[0].cell - BEFORE + i, 0, shape.n[0] - 1);
    VW_NO_UNROLL
    for (int k = 0; k < TAPS; ++k, wz.rotate()) {
        const int z = clamp(spot[2].cell - BEFORE + k, 0, shape.n[2] - 1);
        Sample<CHANNELS> plane = {};
        VW_NO_UNROLL
        for (int j = 0; j < TAPS; ++j, wy.rotate()) {
            const float* row = data + shape.at(0, clamp(spot[1].cell - BEFORE + j, 0, shape.n[1] - 1), z);
            VW_UNROLL
            for (int c = 0; c < CHANNELS; ++c) {
                float value = 0.0f, slope = 0.0f;
                VW_UNROLL
                for (int i = 0; i < TAPS; ++i) {
                    const float tap = (row + c * shape.voxels())[column[i]];
                    value += wx.value[i] * tap;
                    if (SLOPES) slope += wx.slope[i] * tap;
                }
                plane.value[c] += wy.value[0] * value;
                if (SLOPES) plane.slope[c][0] += wy.value[0] * slope;
                if (SLOPES) plane.slope[c][1] += wy.slope[0] * value;
            }
        }
        VW_UNROLL
        for (int c = 0; c < CHANNELS; ++c) {
            sum.value[c] += wz.value[0] * plane.value[c];
            if (SLOPES) sum.slope[c][0] += wz.value[0] * plane.slope[c][0];
            if (SLOPES) sum.slope[c][1] += wz.value[0] * plane.slope[c][1];
            if (SLOPES) sum.slope[c][2] += wz.slope[0] * plane.value[c];
        }
    }
    return sum;
}

template <int TAPS, int CHANNELS, bool SLOPES, Edge EDGE>
VW_INLINE Sample<CHANNELS> sample_at(const float* __restrict__ data, const Shape& shape, const Weights& table,
                                     const Position& at) {
    Spot spot[3];
    VW_UNROLL
    for (int axis = 0; axis < 3; ++axis)
        spot[axis] = locate<EDGE>(at.anchor[axis], at.shift[axis], shape.n[axis]);
    return interpolate<TAPS, CHANNELS, SLOPES>(data, shape, table, spot);
}
