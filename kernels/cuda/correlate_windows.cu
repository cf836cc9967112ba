// Correlates two images in a window about each voxel. stage.h says how the work is shared.
#include "../common/correlation.h"
#include "stage.h"

VW_KERNEL correlate_windows(const CorrelationParams p, const float* master, const float* warped,
                            const float* weights, float* terms, float* fit, float* scratch,
                            unsigned first_block) {
    run_stage(CorrelateWindows{p, master, warped, weights, terms, fit}, p.stage, scratch, first_block);
}
