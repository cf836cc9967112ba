// The parameter blocks that Python passes to the kernels, and the macros that let one source serve both
// compilers.
//
// voxwarp/backends/params.py mirrors the blocks field for field. Every member is four bytes wide, so no
// compiler pads them. Arrays are float32 and shaped (channel, z, y, x), but sizes and indices are listed as
// x, y, z. A "tap" is one of the voxels, along one axis, that an interpolated value is made from.
#pragma once

// VW_INLINE and VW_LAMBDA force a function or a lambda inline. The others go before a loop, and say whether
// to unroll it.
#ifdef __CUDACC__
#define VW_INLINE __device__ __forceinline__
#define VW_LAMBDA
#define VW_UNROLL _Pragma("unroll")
#define VW_NO_UNROLL _Pragma("unroll 1")
#else
#define VW_INLINE inline __attribute__((always_inline))
#define VW_LAMBDA __attribute__((always_inline))
#define VW_UNROLL _Pragma("GCC unroll 16")
#define VW_NO_UNROLL _Pragma("GCC unroll 1")
#endif

// A position in an array, which may hold more values than an int can count.
typedef long long Index;

constexpr int MAX_TAPS = 10;    // of an interpolation, along one axis
constexpr int MAX_TERMS = 7;    // of the polynomial that gives a tap's weight
constexpr int MAX_RADIUS = 20;  // of a filter along one axis
constexpr int FUNCTIONALS = 6;  // of a Jacobian J: bulk, shear, vorticity, log det J, det J and |det J|

// The size of a volume in voxels. at() returns a voxel's position in the volume's array, where x runs
// fastest.
struct Shape {
    int n[3];  // x, y, z

    VW_INLINE Index plane() const { return Index(n[0]) * n[1]; }
    VW_INLINE Index voxels() const { return plane() * n[2]; }
    VW_INLINE Index at(int x, int y, int z) const { return (Index(z) * n[1] + y) * n[0] + x; }
};

// The top three rows of a 4 by 4 affine matrix.
struct Matrix {
    float m[3][4];

    // Returns one component of the matrix times the direction `v`, which leaves out the translation.
    template <class Lanes>
    VW_INLINE Lanes linear(int row, const Lanes (&v)[3]) const {
        return m[row][0] * v[0] + (m[row][1] * v[1] + m[row][2] * v[2]);
    }

    // Returns one component of the matrix times the point `v`.
    template <class Lanes>
    VW_INLINE Lanes affine(int row, const Lanes (&v)[3]) const {
        return m[row][0] * v[0] + (m[row][1] * v[1] + (m[row][2] * v[2] + m[row][3]));
    }
};

// An interpolation, as a table of polynomials. Each gives one tap's weight from the fraction of a voxel by
// which a point lies past a voxel's centre. They hold for fractions up to 1/2; the other half is their mirror
// image.
struct Weights {
    int taps;
    int degree;        // a B-spline's order, 0 for the nearest voxel, and otherwise one less than the taps
    int interpolates;  // a point on a voxel gets that voxel's value; not so for a B-spline's coefficients
    float coefficient[MAX_TERMS][MAX_TAPS];  // the constant term first
};

// The two matrices that say where each output voxel samples the source. Output voxel v, with a displacement
// of d mm, samples at the index anchor * v + shift * d.
struct Placement {
    Matrix anchor, shift;
};

// The parameters that differ between the volumes of a series.
struct VolumeParams {
    Placement placement;
    float lowest, highest;  // results are clipped to these
    float gain;             // and then multiplied by this
};

// The grid that a kernel writes, and how its work is cut into strips. A strip is a block of whole rows along
// x: `strip_rows` of them in each of `strip_planes` planes. Strips are numbered along z first, so that each
// finds most of its taps in cache from the one before.
struct Output {
    Shape shape;
    int strip_rows, strip_planes;
    int first_plane;  // the output may be a slab of a larger grid, which starts at this plane

    // Returns how many strips lie along z.
    VW_INLINE int layers() const { return (shape.n[2] + strip_planes - 1) / strip_planes; }

    // Returns how many strips there are in all.
    VW_INLINE Index strips() const { return Index((shape.n[1] + strip_rows - 1) / strip_rows) * layers(); }
};

// The parameters of the kernels that resample images.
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
    int vote;        // whether the Gaussian kernel picks the heaviest label, in place of a mean
    int clips;       // whether results are held to each volume's limits, which also turns NaN into a number
};

// The parameters of the kernels that sample a warp, invert it, or refine its square root. The result at voxel
// v is of_displacement * (the displacement found) + of_offset * offsets[v] + of_voxel * v.
struct WarpParams {
    Output out;
    Shape field;
    Placement placement;
    Matrix of_displacement, of_offset, of_voxel;
    Matrix to_voxel;  // mm to the field's index
    Weights weights;
    float margin;      // voxels beyond the field's first and last where its displacement drops to zero
    float tolerance;   // the residual, in mm, that is close enough for an inverse or a root
    int steps;         // of Newton's method that an inverse may take at each point
    int lone_channel;  // 1 to 3 if only that channel of the field is not zero, else 0; a GPU ignores it
};

// The ways to take a warp's derivatives. AFNI's takes differences across the cell between a voxel and the
// next ones, so on the last faces it has no cell to measure, and gives 0. The inward stencil differs from it
// only there, where it uses the cell before. The central one takes differences between a voxel's two
// neighbours.
enum Stencil { AFNI_STENCIL, CENTRAL_STENCIL, INWARD_STENCIL };

// The parameters of the kernel that maps the functionals of a warp's Jacobian.
struct JacobianParams {
    Output out;
    Shape field;
    Matrix to_voxel;  // mm to the field's index
    int stencil;
    int slot[FUNCTIONALS];  // the output channel of each functional; -1 if it is not wanted
};

// What lies beyond a volume's faces: a fill value, the voxels on the faces, or the volume's mirror image
// about those.
enum Outside { FILLED_OUTSIDE, HELD_OUTSIDE, MIRRORED_OUTSIDE };

// The parameters of the kernels that take a caller's list of points. Axes are in the order of its
// coordinates.
struct PointParams {
    int count;      // of the points
    int is_double;  // the type of their coordinates
    int size[3];    // of the volume
    int rule;       // an Outside
    float margin;   // voxels beyond the first and last, from which the rule holds; a mirror has none before
    Shape room;     // of the array that the points are placed in, which may have some to spare
    int volumes;    // that voxels are picked from
    int stride[3];  // between neighbours in a volume's array
    int value_bytes;
    unsigned fill[2];  // its bits, the low ones first
};

// The shape of a table of floats.
struct TableParams {
    int rows, columns;
};

// The kinds of image that hold directions, and the channels that are interpolated for each.
enum DirectionKind {
    VECTORS,      // their three components
    AXES,         // vectors whose sign may mean nothing: v v' / |v|; 1 in tissue; and then v, for the sign
    TENSORS,      // their logarithms, which are 0 in the background; and 1 in tissue
    ITK_TENSORS,  // their logarithms alone, with the background's among them
};

// The parameters of the kernels that prepare tensors or vectors to be interpolated, and turn them afterwards.
struct DirectionParams {
    Output out;
    int kind;          // a DirectionKind
    int order[6];      // the file's volume for each component
    float background;  // the logarithm of each eigenvalue of an ITK_TENSORS image's background
    float fill[6];     // each component, outside the source and in its background
    Matrix jacobian;   // of a chain that has no field
    Shape field;       // of the displacement of one that has, on a grid that may be larger than the output's
    int start[3];      // the output's first voxel on that grid
    Matrix to_voxel;   // mm to that grid's index
    Matrix from_source, to_output;  // between the files' components and DICOM's axes
};

// The parameters of a symmetric filter along one axis. The result is `pad` voxels longer than the source at
// each end of each axis.
struct FilterParams {
    Shape source;
    int volumes;
    int pad[3];
    int beyond;  // an Outside
    float fill;
    int axis, radius;
    float weight[MAX_RADIUS + 1];  // from the centre outwards
};

// The parameters of first_weight * first + second_weight * second, which is taken over whole fields.
struct SumParams {
    Output out;
    float first_weight, second_weight;
};

// How many GPU threads share the conversion of one volume.
constexpr int CONVERTERS = 512;

// The types that a GPU converts, in the order of SHORT_INTEGERS in voxwarp/volume.py, and then float32.
enum StoredType { UINT8, INT8, UINT16, INT16, FLOAT32 };

// The parameters of a conversion between float32 and a short integer type.
struct ConvertParams {
    Shape shape;
    int volumes;
    int type;               // a StoredType: that of the values which are read or written
    float lowest, highest;  // integers are clipped to these
    float slack;            // a value grows by this share and is truncated; a negative slack means round
};

// The parameters of the kernel that shrinks partial sums from (outer, count, inner) to (outer, groups,
// inner).
struct TotalsParams {
    int outer, count, inner, groups;
    int greatest;  // the inner column that holds a maximum and not a sum; -1 for none
};

// The parameters of the smoothness kernels, which work on a padded box around the mask. The box's size along
// x is a multiple of 16. Its last column, its first and last rows and its first and last planes lie outside
// the mask, so a kernel can read any masked voxel's neighbours without a test.
struct BoxParams {
    Shape box;
    int volumes;
    int entries;       // how many neighbourhood columns, autocorrelation offsets or runs the table has
    int reach[3];      // the largest offset along each axis
    int reference[3];  // a voxel inside the mask
};

// A GPU finds local smoothness in tiles of this size, for square patches of the neighbourhood.
constexpr int LOCAL_TILE_X = 16, LOCAL_TILE_Y = 8, LOCAL_PATCH = 9;

// How fast one step of a blur diffuses along one axis. A voxel diffuses at `rate` while its local FWHM is
// under `start` mm, slows to `floor` times that at `end` mm, and stops at `limit` mm.
struct AxisRate {
    float rate, start, end, floor, limit;
    float spacing;  // of the voxels, in mm
};

// The parameters of the kernel that turns local smoothness into conductances.
struct RateParams {
    Shape box;
    AxisRate axis[3];
};

// The parameters of a stage of registration; see stage.h.
struct StageParams {
    Output out;
    int volumes;
    float weight[3][3];  // of the average along x, y and z, each from the centre outwards
    int phase;           // a GPU runs a stage in several launches, and this says which
};

// How many sums over the voxels tell how well a pose fits, and how to better it.
constexpr int POSE_SUMS = 14;

// The parameters of the stage that gives an image's voxels their weights.
struct WeighParams {
    StageParams stage;
    int channels;  // 2 for an image that has weights already, and otherwise 1
    float tissue;  // a voxel is tissue if its value is further than this from 0; negative for every voxel
};

// The parameters of the kernel that samples a source on its master's grid.
struct PullParams {
    Output out;
    int volumes;
    Shape source;
    int master_channels, source_channels;  // 2 for an image with weights, and otherwise 1
    Weights weights;                       // those of linear interpolation
};

// The parameters of the stages that compare that source with the master.
struct CorrelationParams {
    StageParams stage;
    int master_channels;
    float master_floor, source_floor;  // are added to each window's two variances
    int either_sign;                   // whether a negative correlation scores, as a positive one does
};

// The parameters of the stages that move a field towards a better fit.
struct DeformParams {
    StageParams stage;
    float memory;  // the share of the momentum that is kept from the last step
    float gain;    // voxels of step for a unit of momentum
    float bulk;    // the same, for a unit of the pressure's gradient
};

// The parameters of the kernels that simulate noise. Fields come in pairs, which are the real and the
// imaginary part of one Fourier transform, and are shaped (pair, z, y, x, part).
struct NoiseParams {
    Shape box;   // of the transform
    Shape grid;  // the corner of the box that is used
    int pairs;
    int first_pair;  // its number in the whole simulation
    unsigned seed[2];
    int thresholds;        // how many there are
    float negative_floor;  // a negative value passes no threshold unless its magnitude is above this
};

// A step between two voxels. As a column of a neighbourhood, it stands for all the steps from (x, y, -z) to
// (x, y, z).
struct Offset {
    int x, y, z;
};

// The planes and rows of the output's strip with a given number. Each range stops before its end.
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
