// Parameter blocks, mirrored field for field by voxwarp/backends/params.py.
// Every member is four bytes wide, so no compiler pads them.
#pragma once

#ifdef __CUDACC__
#define VW_INLINE __device__ __forceinline__
#define VW_LAMBDA
#define VW_UNROLL _Pragma("unroll")
#define VW_NO_UNROLL _Pragma("unroll 1")
#define VW_UNROLL_ON_CPU VW_NO_UNROLL
#else
#define VW_INLINE inline __attribute__((always_inline))
#define VW_LAMBDA __attribute__((always_inline))
#define VW_UNROLL _Pragma("GCC unroll 16")
#define VW_NO_UNROLL _Pragma("GCC unroll 1")
#define VW_UNROLL_ON_CPU VW_UNROLL
#endif

typedef long long Index;

constexpr int MAX_TAPS = 10;
constexpr int MAX_TERMS = 7;
constexpr int MAX_RADIUS = 20;  // of a filter along one axis
constexpr int FUNCTIONALS = 6;  // bulk, shear, vorticity, log-Jacobian, the determinant, and its size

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
    int degree;        // a B-spline's order, 0 for the nearest voxel, and otherwise one less than the taps
    int interpolates;  // a point on a voxel gets that voxel's value; not so for a B-spline's coefficients
    float coefficient[MAX_TERMS][MAX_TAPS];
};

// Output voxel v with displacement d samples at index anchor * v + shift * d.
struct Placement {
    Matrix anchor, shift;
};

// What differs between the volumes of a series.
struct VolumeParams {
    Placement placement;
    float lowest, highest;  // results are clipped to these
    float gain;             // and then multiplied by this
};

// Work is cut into strips of whole rows. They are numbered through the planes first, so that one
// strip finds most of its taps in cache from the last.
struct Output {
    Shape shape;
    int strip_rows, strip_planes;
    int first_plane;  // the output may be a slab of a larger grid, which starts at this plane

    VW_INLINE int layers() const { return (shape.n[2] + strip_planes - 1) / strip_planes; }
    VW_INLINE Index strips() const { return Index((shape.n[1] + strip_rows - 1) / strip_rows) * layers(); }
};

struct ImageParams {
    Output out;
    Shape source;
    int volumes;
    Weights weights;
    float margin;    // voxels beyond the first and last that still count as inside the source
    float fill;      // the result outside it
    int shift_axis;  // the source's axis along which `shifts` move each point
    float sigma[3];  // of a Gaussian kernel, in voxels
    float cutoff;    // where that ends, in sigmas
    int vote;        // it picks the heaviest label, and takes no mean
};

// The result at voxel v is of_displacement * (what the warp gives) + of_offset * offsets[v] + of_voxel * v.
struct WarpParams {
    Output out;
    Shape field;
    Placement placement;
    Matrix of_displacement, of_offset, of_voxel;
    Matrix to_voxel;  // mm to the field's index
    Weights weights;
    float margin;      // voxels beyond the field's first and last where its displacement drops to zero
    float tolerance;   // mm
    int lone_channel;  // 1 to 3 where the field's other two are zero, or else 0; a GPU ignores it
};

// The first and last differ only on the last faces, where AFNI has no cell to measure and gives 0.
enum Stencil { AFNI_STENCIL, CENTRAL_STENCIL, INWARD_STENCIL };

struct JacobianParams {
    Output out;
    Shape field;
    Matrix to_voxel;
    int stencil;
    int slot[FUNCTIONALS];  // the output channel of each; -1 for none
};

// A symmetric filter along one axis. The result is `pad` voxels longer at each end of each axis.
struct FilterParams {
    Shape source;
    int volumes;
    int pad[3];
    int mirror;  // beyond its faces the source is mirrored about its edge voxels, or else it is `fill`
    float fill;
    int axis, radius;
    float weight[MAX_RADIUS + 1];  // from the centre outwards
};

// first_weight * first + second_weight * second, over whole fields.
struct SumParams {
    Output out;
    float first_weight, second_weight;
};

// Between float32 and the short integers. Each volume is shared among CONVERTERS threads.
constexpr int CONVERTERS = 512;
enum StoredType { UINT8, INT8, UINT16, INT16, FLOAT32 };

struct ConvertParams {
    Shape shape;
    int volumes;
    int type;               // of the stored values
    float lowest, highest;  // integers are clipped to these
    float slack;            // a value grows by this share and is truncated; or, if it is negative, is rounded
};

// Partial sums (outer, count, inner) become (outer, groups, inner).
struct TotalsParams {
    int outer, count, inner, groups;
    int greatest;  // the inner column that holds a maximum and not a sum; -1 for none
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

// One axis of a blur's step. A voxel diffuses at `rate` while its local smoothness is under `start` mm,
// slows to `floor` times that at `end`, and stops at `limit`.
struct AxisRate {
    float rate, start, end, floor, limit;
    float spacing;  // mm
};

struct RateParams {
    Shape box;
    AxisRate axis[3];
};

struct Offset {
    int x, y, z;
};

struct Strip {
    int first_plane, end_plane, first_row, end_row;

    VW_INLINE Strip(const Output& out, Index number) {
        first_plane = int(number % out.layers()) * out.strip_planes;
        first_row = int(number / out.layers()) * out.strip_rows;
        end_plane = first_plane + out.strip_planes, end_row = first_row + out.strip_rows;
        if (end_plane > out.shape.n[2]) end_plane = out.shape.n[2];
        if (end_row > out.shape.n[1]) end_row = out.shape.n[1];
    }
};
