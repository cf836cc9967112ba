// Parameter blocks, mirrored field for field by voxwarp/backends/params.py.
// Every member is four bytes wide, so no compiler pads them.
#pragma once

#ifdef __CUDACC__
#define VW_INLINE __device__ __forceinline__
#define VW_UNROLL _Pragma("unroll")
#define VW_NO_UNROLL _Pragma("unroll 1")
#else
#define VW_INLINE inline __attribute__((always_inline))
#define VW_UNROLL _Pragma("GCC unroll 16")
#define VW_NO_UNROLL _Pragma("GCC unroll 1")
#endif

typedef long long Index;

constexpr int MAX_TAPS = 10;
constexpr int MAX_TERMS = 7;

struct Shape {
    int n[3];  // x, y, z

    VW_INLINE Index plane() const { return Index(n[0]) * n[1]; }
    VW_INLINE Index voxels() const { return plane() * n[2]; }
    VW_INLINE Index at(int x, int y, int z) const { return (Index(z) * n[1] + y) * n[0] + x; }
};

struct Matrix {
    float m[3][4];

    VW_INLINE float linear(int row, float x, float y, float z) const {
        return m[row][0] * x + (m[row][1] * y + m[row][2] * z);
    }
    VW_INLINE float affine(int row, float x, float y, float z) const {
        return m[row][0] * x + (m[row][1] * y + m[row][2] * z + m[row][3]);
    }
};

// Each tap's weight as a polynomial in the fraction, on [0, 1/2]. The other half is its mirror.
struct Weights {
    int taps;
    float coefficient[MAX_TERMS][MAX_TAPS];
};

// Output voxel v with displacement d samples at index anchor * v + shift * d.
struct Placement {
    Matrix anchor, shift;
};

// What differs between the volumes of a series.
struct Frame {
    Placement placement;
    float lowest, highest;
};

// Work is cut into strips: up to strip_rows consecutive rows of one plane.
struct Output {
    Shape shape;
    int strip_rows;

    VW_INLINE int strips_per_plane() const { return (shape.n[1] + strip_rows - 1) / strip_rows; }
    VW_INLINE Index strips() const { return Index(strips_per_plane()) * shape.n[2]; }
};

struct ImageParams {
    Output out;
    Shape source;
    int volumes;
    Weights weights;
};

// The result at voxel v is gain * (what the warp gives) + carry * d + base * v.
struct WarpParams {
    Output out;
    Shape field;
    Placement placement;
    Matrix gain, carry, base;
    Matrix to_voxel;  // mm to the field's index
    Weights weights;
    int vanishes;     // no displacement beyond the field's faces
    float tolerance;  // mm
};

struct JacobianParams {
    Output out;
    Matrix to_voxel;
    int central;
    int slot[4];  // output channel of bulk, shear, vorticity and log-Jacobian; -1 for none
};

// Smoothness kernels work on padded boxes: nx is a multiple of 8, and the last column, the
// first and last rows and the first and last planes lie outside the mask.
struct BoxParams {
    Shape box;
    int volumes;
    int entries;       // neighbourhood columns, or autocorrelation offsets
    int reach[3];      // the largest offset along each axis
    int reference[3];  // a voxel inside the mask
};

struct Offset {
    int x, y, z;
};

struct Strip {
    int z, first_row, end_row;

    VW_INLINE Strip(const Output& out, Index number) {
        z = int(number / out.strips_per_plane());
        first_row = int(number % out.strips_per_plane()) * out.strip_rows;
        end_row = first_row + out.strip_rows;
        if (end_row > out.shape.n[1]) end_row = out.shape.n[1];
    }
};
