// Registration's optimiser: two stages that together move a field one step towards a better fit.
//
// The field holds displacements in its own voxels, which are cubes. DeformParams names the settings.
#pragma once
#include "stage.h"

constexpr float LEAST_VOLUME = 0.2f;  // the pressure grows no further below this Jacobian, or above 1 / this

// Smooths the metric's force and adds it to the momentum. It also finds the pressure, which is the logarithm
// of the field's Jacobian determinant.
struct SteerField {
    static constexpr int CHANNELS = 3;
    static constexpr bool HOLDS_EDGE = false;

    const DeformParams p;
    const float *warped, *slope;  // as the metric leaves them
    const float* field;
    float *momentum, *pressure;

    template <class Voxels, class Lanes>
    VW_INLINE void produce(const Voxels& voxels, Index, Lanes (&force)[3]) const {
        central_differences(voxels, warped, force);
        const Lanes rise = voxels.read(slope);
        VW_UNROLL
        for (int axis = 0; axis < 3; ++axis) force[axis] *= rise;
    }

    template <class Voxels, class Lanes>
    VW_INLINE void consume(const Voxels& voxels, Index, const Lanes (&force)[3]) const {
        const Index size = p.stage.out.shape.voxels();
        Lanes jacobian[3][3];
        VW_UNROLL
        for (int c = 0; c < 3; ++c) {
            const Lanes before = voxels.read(momentum + c * size);
            voxels.write(momentum + c * size, force[c] + p.memory * (before - force[c]));
            central_differences(voxels, field + c * size, jacobian[c]);
            jacobian[c][c] += 1.0f;
        }
        voxels.write(pressure, logarithm(clamp(determinant(jacobian), LEAST_VOLUME, 1.0f / LEAST_VOLUME)));
    }
};

// Moves each voxel by a step before the field moves it, and smooths the result into `out`.
struct AdvanceField {
    static constexpr int CHANNELS = 3;
    static constexpr bool HOLDS_EDGE = true;

    const DeformParams p;
    const float *field, *momentum, *pressure;
    float* out;

    template <class Voxels, class Lanes>
    VW_INLINE void produce(const Voxels& voxels, Index, Lanes (&moved)[3]) const {
        const Index size = p.stage.out.shape.voxels();
        Lanes step[3];
        central_differences(voxels, pressure, step);
        VW_UNROLL
        for (int c = 0; c < 3; ++c)
            step[c] = clamp(p.bulk * step[c] + p.gain * voxels.read(momentum + c * size), -1.0f, 1.0f);
        VW_UNROLL  // a step is within a voxel, so one-sided differences do for an interpolation
        for (int c = 0; c < 3; ++c) {
            const float* component = field + c * size;
            const Lanes here = voxels.read(component);
            moved[c] = here + step[c];
            VW_UNROLL
            for (int axis = 0; axis < 3; ++axis) {
                const Lanes ahead = voxels.beside(component, axis, 1) - here;
                const Lanes behind = here - voxels.beside(component, axis, -1);
                moved[c] += step[axis] * (step[axis] > 0.0f ? ahead : behind);
            }
        }
    }

    template <class Voxels, class Lanes>
    VW_INLINE void consume(const Voxels& voxels, Index, const Lanes (&smoothed)[3]) const {
        VW_UNROLL
        for (int c = 0; c < 3; ++c) voxels.write(out + c * p.stage.out.shape.voxels(), smoothed[c]);
    }
};
