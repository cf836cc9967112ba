// How a volume is extended beyond its faces, for a filter along one axis.
#pragma once
#include "params.h"

// Stands for the index of a voxel that lies outside the source, and takes the fill value.
constexpr int FILLED = -1;

// Returns the shape of the filter's result.
VW_INLINE Shape padded_shape(const FilterParams& p) {
    return {{p.source.n[0] + 2 * p.pad[0], p.source.n[1] + 2 * p.pad[1], p.source.n[2] + 2 * p.pad[2]}};
}

// Returns the voxel that stands for any index along an axis of `size` voxels, or FILLED. `beyond` is an
// Outside.
VW_INLINE int index_inside(int beyond, int size, int index) {
    const int last = size - 1;
    if (index >= 0 && index <= last) return index;
    if (beyond == FILLED_OUTSIDE) return FILLED;
    if (beyond == HELD_OUTSIDE || !last) return index < 0 ? 0 : last;
    VW_NO_UNROLL
    while (index < 0 || index > last) index = index < 0 ? -index : 2 * last - index;
    return index;
}

// Returns the source's index, or FILLED, for an index of the padded result along one axis.
VW_INLINE int source_index(const FilterParams& p, int axis, int index) {
    return index_inside(p.beyond, p.source.n[axis], index - p.pad[axis]);
}
