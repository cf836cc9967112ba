// How a volume is extended beyond its faces, for a filter along one axis.
#pragma once
#include "params.h"

// Stands for the index of a voxel that lies outside the source, and takes the fill value.
constexpr int FILLED = -1;

// Returns the shape of the filter's result.
VW_INLINE Shape padded_shape(const FilterParams& p) {
    return {{p.source.n[0] + 2 * p.pad[0], p.source.n[1] + 2 * p.pad[1], p.source.n[2] + 2 * p.pad[2]}};
}

// Returns the source's index, along one axis, for an index of the padded result. Beyond the source's faces
// that is the index of the mirror image, or FILLED.
VW_INLINE int source_index(const FilterParams& p, int axis, int index) {
    const int last = p.source.n[axis] - 1;
    index -= p.pad[axis];
    if (index >= 0 && index <= last) return index;
    if (!p.mirror || !last) return p.mirror ? 0 : FILLED;
    index = (index < 0 ? -index : index) % (2 * last);
    return index > last ? 2 * last - index : index;
}
