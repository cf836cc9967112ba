// How threads map to voxels. Grids are one-dimensional, since only that axis is large enough
// for every image; a block is a tile with x fastest, so its reads coalesce and share taps.
#pragma once
#include "../common/params.h"

#define VW_BOUNDED(...) extern "C" __global__ __launch_bounds__(__VA_ARGS__) void

// Where ptxas, left alone, takes more registers than a kernel needs or else spills, it is told how many
// blocks should fit on a multiprocessor. Four leave each thread 128 registers.
#if KERNEL_TAPS > 6 || __CUDA_ARCH__ >= 1000
#define VW_LARGE_KERNEL VW_BOUNDED(128, 2)
#else
#define VW_LARGE_KERNEL VW_BOUNDED(128, 4)
#endif
#if __CUDA_ARCH__ >= 900
#define VW_KERNEL VW_BOUNDED(128, 4)
#else
#define VW_KERNEL VW_BOUNDED(128)
#endif

struct Thread {
    int x;
    Index y, z;
};

// This thread's place in an extent of nx by ny by any depth. It may lie beyond the extent.
// A long launch is made in parts, and `first_block` is where this part starts.
VW_INLINE Thread this_thread(unsigned first_block, int nx, Index ny) {
    const unsigned block = first_block + blockIdx.x;
    const unsigned across = (unsigned(nx) + blockDim.x - 1) / blockDim.x;
    const unsigned down = unsigned((ny + blockDim.y - 1) / blockDim.y), tile_row = block / across;
    return {int(block % across * blockDim.x + threadIdx.x), Index(tile_row % down) * blockDim.y + threadIdx.y,
            Index(tile_row / down)};
}
