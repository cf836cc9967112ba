// How threads map to voxels. Grids are one-dimensional, since only that axis is large enough
// for every image; a block is a tile with x fastest, so its reads coalesce and share taps.
#pragma once
#include "../common/params.h"

#define VW_KERNEL extern "C" __global__ __launch_bounds__(128) void

struct Thread {
    int x;
    Index y, z;
};

// This thread's place in an extent of nx by ny by any depth. It may lie beyond the extent.
VW_INLINE Thread this_thread(int nx, Index ny) {
    const unsigned across = (unsigned(nx) + blockDim.x - 1) / blockDim.x;
    const unsigned down = unsigned((ny + blockDim.y - 1) / blockDim.y), tile_row = blockIdx.x / across;
    return {int(blockIdx.x % across * blockDim.x + threadIdx.x),
            Index(tile_row % down) * blockDim.y + threadIdx.y, Index(tile_row / down)};
}
