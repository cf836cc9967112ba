// Tensors and vectors: putting them in a form that can be interpolated, and turning them afterwards.
//
// A symmetric matrix is six values here, in the order xx, yy, zz, xy, xz, yz. DirectionKind, in params.h,
// says which channels are interpolated for each kind of image.
#pragma once
#include "jacobian.h"

constexpr int SWEEPS = 4;  // of Jacobi's method, which bring a 3 by 3 matrix to float precision
constexpr float LEAST_EIGENVALUE = 1e-6f;  // as a share of the greatest
constexpr float LEAST_TISSUE = 0.4999f;    // a point with less of its weight in tissue is background
constexpr float STEEPEST = 1e4f;           // a chain that stretches more has met an unmapped voxel
constexpr int WEIGHT = 6, PLAIN = 7, MOST_CHANNELS = 10;  // the channels that follow the six of a matrix

// These two give the row and the column of each of the six values.
VW_INLINE int row_of(int n) { return n < 3 ? n : n / 5; }
VW_INLINE int column_of(int n) { return n < 3 ? n : n == 3 ? 1 : 2; }

// Returns how many channels are interpolated, and how many a file holds.
VW_INLINE int blended_channels(int kind) {
    return kind == VECTORS ? 3 : kind == ITK_TENSORS ? 6 : kind == TENSORS ? 7 : 10;
}
VW_INLINE int stored_channels(int kind) { return kind == VECTORS || kind == AXES ? 3 : 6; }

template <class Lanes>
VW_INLINE Lanes dot(const Lanes (&a)[3], const Lanes (&b)[3]) {
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
}

// Scales a vector to the given length. One of length 0 stays so.
template <class Lanes>
VW_INLINE void set_length(Lanes (&v)[3], Lanes size) {
    const Lanes own = length(v), scale = own > 0.0f ? size / own : 0.0f;
    VW_UNROLL
    for (int c = 0; c < 3; ++c) v[c] *= scale;
}

// The eigenvalues of a symmetric matrix, greatest first, and their unit vectors (number, component).
template <class Lanes>
struct Eigen {
    Lanes value[3], vector[3][3];

    // Finds them by Jacobi's rotations. A fixed number of those needs no branch.
    VW_INLINE explicit Eigen(const Lanes* matrix) {
        Lanes size = 1e-30f - Lanes{}, off[3];  // off[n] lies in neither row n nor column n
        VW_UNROLL
        for (int n = 0; n < 6; ++n) size = magnitude(matrix[n]) > size ? magnitude(matrix[n]) : size;
        const Lanes shrink = 1.0f / size;
        VW_UNROLL
        for (int n = 0; n < 3; ++n) {
            value[n] = matrix[n] * shrink, off[n] = matrix[5 - n] * shrink;
            VW_UNROLL
            for (int c = 0; c < 3; ++c) vector[n][c] = float(n == c) - Lanes{};
        }
        VW_NO_UNROLL
        for (int sweep = 0; sweep < SWEEPS; ++sweep) {
            VW_UNROLL
            for (int axis = 0; axis < 3; ++axis) rotate_about(axis, off);
        }
        VW_UNROLL
        for (int n = 0; n < 3; ++n) value[n] *= size;
        put_in_order(0, 1), put_in_order(1, 2), put_in_order(0, 1);
    }

    // Sets `matrix` to the one that has these eigenvalues and vectors.
    VW_INLINE void rebuild(Lanes* matrix) const {
        VW_UNROLL
        for (int n = 0; n < 6; ++n) {
            matrix[n] = Lanes{};
            VW_UNROLL
            for (int k = 0; k < 3; ++k)
                matrix[n] += value[k] * vector[k][row_of(n)] * vector[k][column_of(n)];
        }
    }

  private:
    // Makes off[axis] zero.
    VW_INLINE void rotate_about(int axis, Lanes (&off)[3]) {
        const int p = (axis + 1) % 3, q = (axis + 2) % 3;
        const Lanes gap = 0.5f * (value[q] - value[p]), own = off[axis];
        const Lanes tangent =
            (gap < 0.0f ? -own : own) / (magnitude(gap) + root_of(gap * gap + own * own) + 1e-18f);
        const Lanes cosine = inverse_root(1.0f + tangent * tangent), sine = tangent * cosine;
        const auto turn = [&](Lanes& a, Lanes& b) VW_LAMBDA {
            const Lanes first = a;
            a = cosine * first - sine * b, b = sine * first + cosine * b;
        };
        value[p] -= tangent * own, value[q] += tangent * own, off[axis] = Lanes{};
        turn(off[q], off[p]);
        VW_UNROLL
        for (int c = 0; c < 3; ++c) turn(vector[p][c], vector[q][c]);
    }

    VW_INLINE void put_in_order(int first, int second) {
        const auto is_wrong = value[first] < value[second];
        const auto mend = [&](Lanes& a, Lanes& b) VW_LAMBDA {
            const Lanes was = a;
            a = is_wrong ? b : a, b = is_wrong ? was : b;
        };
        mend(value[first], value[second]);
        VW_UNROLL
        for (int c = 0; c < 3; ++c) mend(vector[first][c], vector[second][c]);
    }
};

// Sets the first six channels to a tensor's logarithm, and returns whether it is tissue. A fit to noisy data
// may have a negative eigenvalue. As in ANTs, the middle one stands in for that, without its sign.
template <class Lanes>
VW_INLINE auto take_logarithm(Lanes (&channel)[MOST_CHANNELS]) {
    Eigen<Lanes> tensor(channel);
    const Lanes middle = magnitude(tensor.value[1]);
    const Lanes greatest = tensor.value[0] > 0.0f ? tensor.value[0] : middle;
    const Lanes least = LEAST_EIGENVALUE * greatest + 1e-36f;
    VW_UNROLL
    for (int n = 0; n < 3; ++n) {
        const Lanes positive = tensor.value[n] > -least ? tensor.value[n] : middle;  // zero stays small
        tensor.value[n] = logarithm(positive > least ? positive : least);
    }
    tensor.rebuild(channel);
    return greatest > 1e-30f;
}

// Writes the channels that are interpolated, from those of a file. Plain vectors need none of this.
template <class Voxels>
VW_INLINE void encode_directions_at(const Voxels& voxels, const DirectionParams& p, const float* stored,
                                    float* out) {
    typedef typename Voxels::Lanes Lanes;
    const Index size = p.out.shape.voxels();
    Lanes channel[MOST_CHANNELS] = {};
    if (p.kind == AXES) {
        Lanes v[3];
        VW_UNROLL
        for (int c = 0; c < 3; ++c) channel[PLAIN + c] = v[c] = voxels.read(stored + c * size);
        const Lanes own = length(v), scale = own > 0.0f ? 1.0f / own : 0.0f;
        VW_UNROLL
        for (int n = 0; n < 6; ++n) channel[n] = v[row_of(n)] * scale * v[column_of(n)];
        channel[WEIGHT] = own > 0.0f ? 1.0f - Lanes{} : Lanes{};
    } else {
        Lanes sizes = {};
        VW_UNROLL
        for (int n = 0; n < 6; ++n) sizes += magnitude(channel[n] = voxels.read(stored + p.order[n] * size));
        auto is_tissue = voxels.real & (sizes > 0.0f);
        if (any(is_tissue)) is_tissue = take_logarithm(channel);
        VW_UNROLL
        for (int n = 0; n < 6; ++n) channel[n] = is_tissue ? channel[n] : n < 3 ? p.background : 0.0f;
        channel[WEIGHT] = is_tissue ? 1.0f - Lanes{} : Lanes{};
    }
    VW_UNROLL
    for (int n = 0; n < MOST_CHANNELS; ++n)
        if (n < blended_channels(p.kind)) voxels.write(out + n * size, channel[n]);
}

// Sets `j` to the chain's Jacobian at a voxel of the output, from central differences of its field.
VW_INLINE void chain_jacobian(const DirectionParams& p, const float* __restrict__ field, int x, int y, int z,
                              float (&j)[3][3]) {
    const Shape& s = p.field;
    float slope[3][3];
    central_slopes(field, s, Span(x + p.start[0], s.n[0], CENTRAL_STENCIL),
                   Span(y + p.start[1], s.n[1], CENTRAL_STENCIL),
                   Span(z + p.start[2], s.n[2], CENTRAL_STENCIL), slope);
    jacobian_matrix(slope, p.to_voxel, j);
}

// Takes a direction from the source's components to the output's. The chain pulls, so directions go by the
// inverse of its Jacobian, which is that of the cofactors but for its length.
template <class Lanes>
VW_INLINE void carry(const DirectionParams& p, const Lanes (&j)[3][3], Lanes sign, Lanes (&v)[3]) {
    Lanes before[3], after[3];
    VW_UNROLL
    for (int c = 0; c < 3; ++c) before[c] = p.from_source.linear(c, v);
    VW_UNROLL
    for (int c = 0; c < 3; ++c)
        after[c] = sign * (cofactor(j, 0, c) * before[0] + cofactor(j, 1, c) * before[1] +
                           cofactor(j, 2, c) * before[2]);
    const auto is_lost = !(dot(after, after) > 0.0f);  // where a fold flattens space, it stays as it was
    VW_UNROLL
    for (int c = 0; c < 3; ++c) after[c] = is_lost ? before[c] : after[c];
    VW_UNROLL
    for (int c = 0; c < 3; ++c) v[c] = p.to_output.linear(c, after);
}

// Turns a tensor's axes so that its principal direction follows the chain, and the plane of its first two.
template <class Lanes>
VW_INLINE void carry_axes(const DirectionParams& p, const Lanes (&j)[3][3], Lanes (&axis)[3][3]) {
    const Lanes one = 1.0f - Lanes{};
    carry(p, j, one, axis[0]), carry(p, j, one, axis[1]);
    set_length(axis[0], one);
    const Lanes along = dot(axis[0], axis[1]);
    VW_UNROLL
    for (int c = 0; c < 3; ++c) axis[1][c] -= along * axis[0][c];
    set_length(axis[1], one);
    VW_UNROLL
    for (int c = 0; c < 3; ++c)
        axis[2][c] =
            axis[0][(c + 1) % 3] * axis[1][(c + 2) % 3] - axis[0][(c + 2) % 3] * axis[1][(c + 1) % 3];
}

// Sets the first channels to the turned tensor or vector that the interpolated channels stand for.
template <class Lanes>
VW_INLINE void turn(const DirectionParams& p, const Lanes (&j)[3][3], Lanes (&channel)[MOST_CHANNELS]) {
    const Lanes sign = determinant(j) < 0.0f ? -1.0f - Lanes{} : 1.0f - Lanes{};
    Lanes v[3] = {channel[0], channel[1], channel[2]}, size = length(v);
    if (p.kind != VECTORS) {
        Eigen<Lanes> found(channel);
        const Lanes share = 1.0f / channel[WEIGHT];
        if (p.kind != AXES) {
            VW_UNROLL
            for (int n = 0; n < 3; ++n) found.value[n] = exponential(share * found.value[n]);
            carry_axes(p, j, found.vector);
            return found.rebuild(channel);
        }
        const Lanes plain[3] = {channel[PLAIN], channel[PLAIN + 1], channel[PLAIN + 2]};
        const auto is_opposite = dot(plain, found.vector[0]) < 0.0f;
        VW_UNROLL
        for (int c = 0; c < 3; ++c) v[c] = is_opposite ? -found.vector[0][c] : found.vector[0][c];
        size = share * (channel[0] + channel[1] + channel[2]);
        size = size > 0.0f ? size : 0.0f;
    }
    carry(p, j, sign, v), set_length(v, size);
    VW_UNROLL
    for (int c = 0; c < 3; ++c) channel[c] = v[c];
}

// Writes a file's channels from the interpolated ones, which are NaN outside the source. The caller's
// measure(j) sets the chain's Jacobian at these voxels, and is called only if the chain is not a matrix.
template <class Voxels, class Measure>
VW_INLINE void turn_directions_at(const Voxels& voxels, const DirectionParams& p, const float* blended,
                                  bool has_field, Measure measure, float* out) {
    typedef typename Voxels::Lanes Lanes;
    const Index size = p.out.shape.voxels();
    Lanes channel[MOST_CHANNELS], j[3][3], sizes = {};
    VW_UNROLL
    for (int n = 0; n < MOST_CHANNELS; ++n) {
        channel[n] = n < blended_channels(p.kind) ? voxels.read(blended + n * size) : 1.0f - Lanes{};
        if (n < 6) sizes += magnitude(channel[n]);
    }
    auto is_tissue = voxels.real & (channel[0] == channel[0]) & (channel[WEIGHT] >= LEAST_TISSUE);
    if (p.kind == ITK_TENSORS) is_tissue &= sizes > 1e-12f;  // there a logarithm of zero marks the background
    if (any(is_tissue)) {
        VW_UNROLL
        for (int k = 0; k < 9; ++k) j[k / 3][k % 3] = p.jacobian.m[k / 3][k % 3] - Lanes{};
        if (has_field) measure(j);
        VW_UNROLL
        for (int k = 0; k < 9; ++k) is_tissue &= magnitude(j[k / 3][k % 3]) < STEEPEST;
        turn(p, j, channel);
    }
    VW_UNROLL
    for (int n = 0; n < 6; ++n)
        if (n < stored_channels(p.kind))
            voxels.write(out + p.order[n] * size, is_tissue ? channel[n] : p.fill[n]);
}
