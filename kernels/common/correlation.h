// Registration's metric, and its exact derivative. A window about every voxel scores the fourth power of the
// two images' correlation in it.
//
// Each volume of a stage is one pose of the source. An image has one channel, or two where some voxels count
// for less: the values, and their weights.
#pragma once
#include "stage.h"

constexpr float LEAST_WEIGHT = 1e-6f;  // is added to a window's weight before anything is divided by it
constexpr float FILLING = 1e-3f;       // how much a voxel's neighbours count towards its own value
constexpr float INSIDE_SHARE =
    0.75f;  // a voxel with less tissue than this around it is not inside the tissue

// Makes the two channels that the metric takes, from one of values or from (values times weights, weights). A
// voxel without weight takes its neighbours' value, so that the border of a mask is no edge.
struct WeighVoxels {
    static constexpr int CHANNELS = 3;
    static constexpr bool HOLDS_EDGE = true;

    const WeighParams p;
    const float* image;
    float* out;

    template <class Voxels, class Lanes>
    VW_INLINE void produce(const Voxels& voxels, Index, Lanes (&values)[3]) const {
        values[0] = voxels.read(image);
        values[1] = p.channels == 1 ? 1.0f - Lanes{} : voxels.read(image + p.stage.out.shape.voxels());
        values[2] = magnitude(values[0]) > p.tissue * values[1] ? values[1] : 0.0f;
    }

    template <class Voxels, class Lanes>
    VW_INLINE void consume(const Voxels& voxels, Index, const Lanes (&near)[3]) const {
        constexpr float TINY = LEAST_WEIGHT * LEAST_WEIGHT;
        Lanes own[3];
        produce(voxels, 0, own);
        voxels.write(out, (own[0] + FILLING * near[0]) / (own[1] + FILLING * near[1] + TINY));
        const Lanes inside = (near[2] / (near[1] + TINY) - INSIDE_SHARE) * (1.0f / (1.0f - INSIDE_SHARE));
        voxels.write(out + p.stage.out.shape.voxels(), own[1] * clamp(inside, 0.0f, 1.0f));
    }
};

// Samples the source at these voxels of the master, for one pose. `poses` has a Matrix for each, from the
// master's voxels to the source's. Before that, `field` moves the voxels, unless it is null. `weights` gets
// how much each voxel counts, in both images together.
template <class Voxels>
VW_INLINE void pull_source_at(const Voxels& voxels, const PullParams& p, const float* master,
                              const float* source, const float* poses, const float* field, float* warped,
                              float* weights, Index pose) {
    typedef typename Voxels::Lanes Lanes;
    const Shape& shape = p.out.shape;
    const Matrix& matrix = reinterpret_cast<const Matrix*>(poses)[pose];
    Lanes displacement[3], value[1];
    read_vectors(voxels, field, shape, displacement);
    const Position at(matrix, matrix, voxels.index, displacement);
    Lanes weight = p.master_channels == 1 ? 1.0f - Lanes{} : voxels.read(master + shape.voxels());
    VW_UNROLL  // the weight fades to nothing over one voxel beyond each face
    for (int axis = 0; axis < 3; ++axis) {
        const float middle = 0.5f * float(p.source.n[axis] - 1);
        const Lanes from_middle = magnitude(at.anchor[axis] + at.shift[axis] - middle);
        weight *= clamp(middle + 1.0f - from_middle, 0.0f, 1.0f);
    }
    if (p.source_channels == 1) {
        voxels.template sample<2>(source, p.source, p.weights, at, Edge::hold, voxels.real, value);
    } else {
        Lanes both[2];
        voxels.template sample<2>(source, p.source, p.weights, at, Edge::hold, voxels.real, both);
        value[0] = both[0];
        weight *= both[1];
    }
    voxels.write(warped + pose * shape.voxels(), value[0]);
    voxels.write(weights + pose * shape.voxels(), weight);
}

// Correlates the pulled source with the master in each window.
struct CorrelateWindows {
    static constexpr int CHANNELS = 6;
    static constexpr bool HOLDS_EDGE = false;

    const CorrelationParams p;
    const float *master, *warped, *weights;
    float* terms;  // (3 * pose, z, y, x): see CorrelationSlope
    float* fit;    // (2 * pose, z, y, x): each window's score, and the most that it could be; or null

    template <class Voxels, class Lanes>
    VW_INLINE void produce(const Voxels& voxels, Index pose, Lanes (&moments)[6]) const {
        const Index first = pose * p.stage.out.shape.voxels();
        const Lanes weight = voxels.read(weights + first);
        const Lanes m = voxels.read(master), s = voxels.read(warped + first);
        moments[0] = weight, moments[1] = weight * m, moments[2] = weight * s;
        moments[3] = moments[1] * m, moments[4] = moments[2] * s, moments[5] = moments[1] * s;
    }

    template <class Voxels, class Lanes>
    VW_INLINE void consume(const Voxels& voxels, Index pose, const Lanes (&moments)[6]) const {
        const Index size = p.stage.out.shape.voxels();
        const Lanes share = moments[0], scale = 1.0f / (share + LEAST_WEIGHT);
        const Lanes master_mean = moments[1] * scale, source_mean = moments[2] * scale;
        const Lanes master_variance = clamp(moments[3] * scale - master_mean * master_mean, 0.0f, ENDLESS);
        const Lanes source_variance = clamp(moments[4] * scale - source_mean * source_mean, 0.0f, ENDLESS);
        Lanes covariance = moments[5] * scale - master_mean * source_mean;
        if (!p.either_sign) covariance = clamp(covariance, 0.0f, ENDLESS);

        const Lanes master_spread = master_variance + p.master_floor;
        const Lanes per_spreads = 1.0f / (master_spread * (source_variance + p.source_floor));
        const Lanes square = covariance * covariance * per_spreads;
        const Lanes of_master = 4.0f * square * covariance * per_spreads;
        const Lanes of_source = -4.0f * square * square * master_spread * per_spreads;
        voxels.write(terms + (3 * pose + 0) * size, of_master);
        voxels.write(terms + (3 * pose + 1) * size, of_source);
        voxels.write(terms + (3 * pose + 2) * size, -of_master * master_mean - of_source * source_mean);
        if (!fit) return;
        const Lanes most = master_variance * source_variance * per_spreads;
        voxels.write(fit + (2 * pose + 0) * size, share * square * square);
        voxels.write(fit + (2 * pose + 1) * size, share * most * most);
    }
};

// Finds how the sum of all the windows' scores changes with the source's value at each voxel. A window adds
// terms[0] * (the master's value) + terms[1] * (the source's) + terms[2], times the voxel's weight.
struct CorrelationSlope {
    static constexpr int CHANNELS = 3;
    static constexpr bool HOLDS_EDGE = false;

    const CorrelationParams p;
    const float *master, *warped, *terms;
    float* slope;  // (pose, z, y, x): it starts with the voxels' weights

    template <class Voxels, class Lanes>
    VW_INLINE void produce(const Voxels& voxels, Index pose, Lanes (&values)[3]) const {
        read_vectors(voxels, terms + 3 * pose * p.stage.out.shape.voxels(), p.stage.out.shape, values);
    }

    template <class Voxels, class Lanes>
    VW_INLINE void consume(const Voxels& voxels, Index pose, const Lanes (&sums)[3]) const {
        const Index first = pose * p.stage.out.shape.voxels();
        const Lanes m = voxels.read(master), s = voxels.read(warped + first);
        voxels.write(slope + first, voxels.read(slope + first) * (sums[0] * m + sums[1] * s + sums[2]));
    }
};

// Adds these voxels to the POSE_SUMS of one pose. The first twelve are the score's derivatives by a 3 by 4
// matrix that moves the master's voxels, counted from the middle of the grid. The last two add up `fit`.
template <class Voxels, class Lanes>
VW_INLINE void add_pose_sums(const Voxels& voxels, const Shape& shape, const float* warped,
                             const float* slope, const float* fit, Index pose, Lanes (&sums)[POSE_SUMS]) {
    Lanes gradient[3];
    central_differences(voxels, warped + pose * shape.voxels(), gradient);
    const Lanes rise = voxels.read(slope + pose * shape.voxels());
    VW_UNROLL
    for (int row = 0; row < 3; ++row) {
        const Lanes force = voxels.real ? rise * gradient[row] : 0.0f;
        VW_UNROLL
        for (int column = 0; column < 3; ++column)
            sums[4 * row + column] += force * (voxels.index[column] - 0.5f * float(shape.n[column] - 1));
        sums[4 * row + 3] += force;
    }
    sums[12] += voxels.read(fit + 2 * pose * shape.voxels());
    sums[13] += voxels.read(fit + (2 * pose + 1) * shape.voxels());
}
