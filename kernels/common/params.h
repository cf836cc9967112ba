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

    template <class Lanes>
    VW_INLINE Lanes linear(int row, const Lanes (&v)[3]) const {
        return m[row][0] * v[0] + (m[row][1] * v[1] + m[row][2] * v[2]);
    }
    template <class Lanes>
    VW_INLINE Lanes affine(int row, const Lanes (&v)[3]) const {
        return m[row][0] * v[0] + (m[row][1] * v[1] + (m[row][2] * v[2] + m[row][3]));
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

// Work is cut into strips of whole rows. They are numbered through the planes first, so that one
// strip finds most of its taps in cache from the last.
struct Output {
    Shape shape;
    int strip_rows, strip_planes;

    VW_INLINE int slabs() const { return (shape.n[2] + strip_planes - 1) / strip_planes; }
    VW_INLINE Index strips() const { return Index((shape.n[1] + strip_rows - 1) / strip_rows) * slabs(); }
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

// Smoothness kernels work on padded boxes: nx is a multiple of 16, and the last column, the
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
    int first_plane, end_plane, first_row, end_row;

    VW_INLINE Strip(const Output& out, Index number) {
        first_plane = int(number % out.slabs()) * out.strip_planes;
        first_row = int(number / out.slabs()) * out.strip_rows;
        end_plane = first_plane + out.strip_planes, end_row = first_row + out.strip_rows;
        if (end_plane > out.shape.n[2]) end_plane = out.shape.n[2];
        if (end_row > out.shape.n[1]) end_row = out.shape.n[1];
    }
};
