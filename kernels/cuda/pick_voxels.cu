// Copies each volume's nearest voxel to each of a caller's points, with one thread for each point.
#include "../common/points.h"
#include "launch.h"

struct Pick {
    template <int RULE, class Real>
    static VW_INLINE void run(const PointParams& p, const Real* coordinates, Index n, Index* element) {
        *element = nearest_element<RULE>(p, coordinates, n);
    }
};

VW_LARGE_KERNEL pick_voxels(const PointParams p, const void* __restrict__ coordinates,
                            const void* __restrict__ volumes, void* __restrict__ out, unsigned first_block) {
    const Index n = number_in_list(first_block);
    if (n >= p.count) return;
    Index element;
    with_rule_and_type<Pick>(p, coordinates, n, &element);
    copy_elements(p, volumes, &element, n, 1, out);
}
