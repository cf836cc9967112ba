// Finds the metric's derivative by each of the source's values. stage.h says how the work is shared.
#include "../common/correlation.h"
#include "stage.h"

VW_KERNEL correlation_slope(const CorrelationParams p, const float* master, const float* warped,
                            const float* terms, float* slope, float* scratch, unsigned first_block) {
    run_stage(CorrelationSlope{p, master, warped, terms, slope}, p.stage, scratch, first_block);
}
