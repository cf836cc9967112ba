// How a kernel is declared, and how its threads map to voxels.
//
// CUDA grids are one-dimensional here, since only that axis is large enough for every image. A block is a
// tile with x fastest, so that its reads coalesce and share taps. voxwarp/backends/kernels.py gives each
// kernel's extent, and says which kernels are compiled once for each KERNEL_TAPS.
#pragma once
#include "../common/params.h"

// Declares an entry point with these launch bounds: threads in a block, and optionally blocks on a
// multiprocessor.
#define VW_BOUNDED(...) extern "C" __global__ __launch_bounds__(__VA_ARGS__) void

// VW_KERNEL declares an entry point, and VW_LARGE_KERNEL one that needs many registers. Left alone, ptxas
// sometimes takes more registers than a kernel needs, or else spills. There it is told how many blocks should
// fit on a multiprocessor. Four blocks leave each thread 128 registers.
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

// A thread's place in its kernel's extent. Each kernel gives y and z its own meaning.
struct Thread {
    int x;
    Index y, z;
};

// Returns this thread's place in an extent of nx by ny by any depth. Blocks may hang over the extent along x
// and y, so the caller must test those. A long launch is made in parts, and `first_block` is where this part
// starts.
VW_INLINE Thread this_thread(unsigned first_block, int nx, Index ny) {
    const unsigned block = first_block + blockIdx.x;
    const unsigned across = (unsigned(nx) + blockDim.x - 1) / blockDim.x;
    const unsigned down = unsigned((ny + blockDim.y - 1) / blockDim.y), tile_row = block / across;
    return {int(block % across * blockDim.x + threadIdx.x), Index(tile_row % down) * blockDim.y + threadIdx.y,
            Index(tile_row / down)};
}

// Returns this thread's number, for a kernel whose work is one list.
VW_INLINE Index number_in_list(unsigned first_block) {
    return (Index(first_block + blockIdx.x) * blockDim.y + threadIdx.y) * blockDim.x + threadIdx.x;
}
