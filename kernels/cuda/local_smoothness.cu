// Estimates the classic FWHM in the neighbourhood of each `wanted` voxel, in every volume. It adds the widths
// along x, y and z, in voxels, to the first three volumes of `totals`, and counts them in the other three.
//
// A block takes a tile of one plane. Its threads sum the columns along z that stand on and around the tile,
// and put those in shared memory. Each thread then adds up the columns of its own neighbourhood. A column is
// the next shorter one with a voxel more at each end, so nothing is ever subtracted, and no precision lost.
//
// A wide neighbourhood is taken one square patch at a time. Its columns must be sorted by patch, and within
// each by height.
#include "../common/smoothness.h"
#include "launch.h"

constexpr int THREADS = LOCAL_TILE_X * LOCAL_TILE_Y;
constexpr int ACROSS = LOCAL_TILE_X + LOCAL_PATCH - 1, DOWN = LOCAL_TILE_Y + LOCAL_PATCH - 1;
constexpr int OWN_COLUMNS = ACROSS * DOWN / THREADS;  // that each thread sums
static_assert(OWN_COLUMNS * THREADS == ACROSS * DOWN, "the threads share the columns evenly");

// The sums of one column, about its own mean. It is aligned so that three wide loads fetch it.
struct alignas(16) Column {
    Moments<float> sums;
};

// A row of the neighbourhood's table, padded so that one load fetches it.
struct alignas(16) Entry {
    Offset column;
};

// Adds one voxel to a column, if that lies in the mask.
VW_INLINE void extend(Column& column, const Shape& box, const float* volume, const float* mask, int x, int y,
                      int z) {
    if (x < 0 || x >= box.n[0] || !is_interior(box, y, z)) return;
    const Index voxel = box.at(x, y, z);
    if (mask[voxel] != 0.0f)
        column.sums.add_centred(Corner<float>::at(box, volume + voxel), Corner<float>::at(box, mask + voxel));
}

// Returns whether any thread of the block says yes. They must all ask.
VW_INLINE bool any_in_block(bool yes, int thread) {
    __shared__ int answer;
    if (thread == 0) answer = false;
    __syncthreads();
    if (yes) answer = true;
    __syncthreads();
    return answer;
}

VW_LARGE_KERNEL local_smoothness(const BoxParams p, const float* __restrict__ volumes,
                                 const float* __restrict__ mask, const float* __restrict__ wanted,
                                 const int* __restrict__ neighbourhood, float* __restrict__ totals,
                                 unsigned first_block) {
    __shared__ Column shared[ACROSS * DOWN];
    const Shape& box = p.box;
    const int block = first_block + blockIdx.x, thread = threadIdx.y * blockDim.x + threadIdx.x;
    const int tiles_across = box.n[0] / LOCAL_TILE_X,
              tiles_down = (box.n[1] + LOCAL_TILE_Y - 1) / LOCAL_TILE_Y;
    const int tile_x = block % tiles_across * LOCAL_TILE_X,
              tile_y = block / tiles_across % tiles_down * LOCAL_TILE_Y;
    const int x = thread % LOCAL_TILE_X, y = thread / LOCAL_TILE_X, z = block / tiles_across / tiles_down;
    const Index voxel = box.at(tile_x + x, tile_y + y, z);
    const bool is_wanted = tile_y + y < box.n[1] && wanted[voxel] != 0.0f;
    if (!any_in_block(is_wanted, thread)) return;

    const Entry* const table = reinterpret_cast<const Entry*>(neighbourhood);
    for (int number = 0; number < p.volumes; ++number) {
        const float* volume = volumes + number * box.voxels();
        const float origin = is_wanted ? volume[voxel] : 0.0f;
        Moments<float> sum = {};
        Offset column = table[0].column;
        for (int entry = 0; entry < p.entries;) {
            const int patch_x = column.x - (column.x + p.reach[0]) % LOCAL_PATCH;
            const int patch_y = column.y - (column.y + p.reach[1]) % LOCAL_PATCH;
            const auto is_in_patch = [&]() {
                return entry < p.entries && unsigned(column.x - patch_x) < LOCAL_PATCH &&
                       unsigned(column.y - patch_y) < LOCAL_PATCH;
            };
            Column own[OWN_COLUMNS] = {};
            for (int height = 0; is_in_patch(); ++height) {
                __syncthreads();  // the shorter columns have been read
                VW_UNROLL
                for (int n = 0; n < OWN_COLUMNS; ++n) {
                    const int place = n * THREADS + thread;
                    const int at_x = tile_x + patch_x + place % ACROSS,
                              at_y = tile_y + patch_y + place / ACROSS;
                    extend(own[n], box, volume, mask, at_x, at_y, z - height);
                    if (height) extend(own[n], box, volume, mask, at_x, at_y, z + height);
                    shared[place] = own[n];
                }
                __syncthreads();
                VW_NO_UNROLL
                while (is_in_patch() && column.z <= height) {
                    const Column part = shared[(y + column.y - patch_y) * ACROSS + x + column.x - patch_x];
                    sum.merge_about(origin, part.sums);
                    sum.count += part.sums.count;
                    VW_UNROLL
                    for (int axis = 0; axis < 3; ++axis) sum.pairs[axis] += part.sums.pairs[axis];
                    if (++entry < p.entries) column = Entry(table[entry]).column;
                }
            }
        }
        if (!is_wanted) continue;
        VW_UNROLL
        for (int axis = 0; axis < 3; ++axis) {
            const float width = sum.width(axis);
            totals[axis * box.voxels() + voxel] += width;
            totals[(3 + axis) * box.voxels() + voxel] += width > 0.0f ? 1.0f : 0.0f;
        }
    }
}
