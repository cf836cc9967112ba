// Finds a field's momentum and pressure. stage.h says how the work is shared.
#include "../common/deform.h"
#include "stage.h"

VW_KERNEL steer_field(const DeformParams p, const float* warped, const float* slope, const float* field,
                      float* momentum, float* pressure, float* scratch, unsigned first_block) {
    run_stage(SteerField{p, warped, slope, field, momentum, pressure}, p.stage, scratch, first_block);
}
