// ITK's Gaussian interpolation, and its Gaussian vote among labels.
//
// A voxel's weight is the integral, over that voxel, of a Gaussian centred on the point. Voxels beyond the
// cutoff or outside the image take no part.
#pragma once
#include "sampling.h"

// The box of voxels within the cutoff of one point, and their weights. The weights are not normalised, so a
// sum must be divided by total_weight().
class GaussianWindow {
  public:
    VW_INLINE GaussianWindow(const ImageParams& p, const AxisIndex<float> (&at)[3]) : shape_(p.source) {
        VW_UNROLL
        for (int axis = 0; axis < 3; ++axis) {
            const float reach = clamp(p.sigma[axis] * p.cutoff, 0.0f, 1e6f),
                        centre = at[axis].fraction + 0.5f;
            cell_[axis] = int(at[axis].cell), centre_[axis] = centre,
            scale_[axis] = 0.70710678f / p.sigma[axis];
            first_[axis] = clamp(cell_[axis] + int(floorf(centre - reach)), 0, shape_.n[axis] - 1);
            end_[axis] = clamp(cell_[axis] + int(ceilf(centre + reach)), first_[axis] + 1, shape_.n[axis]);
        }
    }

    // Returns the sum of the weights of all the window's voxels.
    VW_INLINE float total_weight() const {
        return between(0, first_[0], end_[0]) * between(1, first_[1], end_[1]) *
               between(2, first_[2], end_[2]);
    }

    // Returns the part of the window that lies within one voxel of the nearest voxel.
    VW_INLINE GaussianWindow core() const {
        GaussianWindow inner = *this;
        VW_UNROLL
        for (int axis = 0; axis < 3; ++axis) {
            inner.first_[axis] = clamp(nearest(axis) - 1, first_[axis], end_[axis] - 1);
            inner.end_[axis] = clamp(nearest(axis) + 2, inner.first_[axis] + 1, end_[axis]);
        }
        return inner;
    }

    // Returns the value of the voxel nearest to the point.
    VW_INLINE float nearest_value(const float* __restrict__ data) const {
        return data[shape_.at(nearest(0), nearest(1), nearest(2))];
    }

    // Returns whether every voxel of the window has this label.
    VW_INLINE bool holds_only(const float* __restrict__ data, float label) const {
        bool only = true;
        for (int z = first_[2]; z < end_[2]; ++z) {
            for (int y = first_[1]; y < end_[1]; ++y) {
                for (int x = first_[0]; x < end_[0]; ++x) only &= data[shape_.at(x, y, z)] == label;
            }
        }
        return only;
    }

    // Returns the sum over the window of weight * term(value). The weights are found for RUN voxels along x
    // and RUN along y at a time, so that a window of any size needs only fixed arrays.
    template <int RUN, class Term>
    VW_INLINE float sum(const float* __restrict__ data, Term term) const {
        float total = 0.0f, across[RUN], down[RUN];
        for (int y = first_[1]; y < end_[1]; y += RUN) {
            weigh_run(1, y, down);
            for (int x = first_[0]; x < end_[0]; x += RUN) {
                weigh_run(0, x, across);
                for (int z = first_[2]; z < end_[2]; ++z) {
                    float plane = 0.0f;
                    VW_NO_UNROLL
                    for (int j = 0; j < RUN; ++j, rotate(down)) {
                        if (y + j >= end_[1]) continue;
                        const float* row = data + shape_.at(x, y + j, z);
                        float along = 0.0f;
                        VW_UNROLL
                        for (int i = 0; i < RUN; ++i)
                            along += x + i < end_[0] ? across[i] * term(row[i]) : 0.0f;
                        plane += down[0] * along;
                    }
                    total += between(2, z, z + 1) * plane;
                }
            }
        }
        return total;
    }

  private:
    // Returns the index, along one axis, of the voxel nearest to the point.
    VW_INLINE int nearest(int axis) const {
        return clamp(cell_[axis] + int(centre_[axis]), 0, shape_.n[axis] - 1);
    }

    // Returns the error function at a voxel's lower face: twice the Gaussian's integral up to there, less
    // one.
    VW_INLINE float before(int axis, int voxel) const {
        return erff((float(voxel - cell_[axis]) - centre_[axis]) * scale_[axis]);
    }

    // Returns the weight, along one axis, of the voxels from `first` up to but not including `end`.
    VW_INLINE float between(int axis, int first, int end) const {
        return before(axis, end) - before(axis, first);
    }

    // Sets the weights, along one axis, of the RUN voxels from `first`.
    template <int RUN>
    VW_INLINE void weigh_run(int axis, int first, float (&weight)[RUN]) const {
        float low = before(axis, first);
        VW_UNROLL
        for (int n = 0; n < RUN; ++n) weight[n] = 0.0f;
        VW_NO_UNROLL
        for (int n = 1; n <= RUN; ++n, rotate(weight)) {
            const float high = before(axis, first + n);
            weight[0] = high - low, low = high;
        }
    }

    Shape shape_;
    int cell_[3], first_[3], end_[3];  // the voxel at or below the point, and the window's bounds
    float centre_[3], scale_[3];  // the point's distance from that voxel's lower face; 1 / (sigma * sqrt 2)
};

// Returns the label with the largest sum of weights in the window.
//
// It keeps no table of labels. Each pass over the window weighs one label, and finds the next higher one for
// the next pass. The passes stop once the weight that is left could not beat the winner.
VW_INLINE float gaussian_vote(const float* __restrict__ labels, const GaussianWindow& window) {
    constexpr float NONE = 3.4e38f;
    const float nearest = window.nearest_value(labels);
    float unweighed = window.total_weight();
    // Inside a region, the nearest voxels alone hold more than half of the weight.
    if (window.core().holds_only(labels, nearest) && 2.0f * window.core().total_weight() > unweighed)
        return nearest;
    float winner = nearest, most = 0.0f, passed = -NONE;
    for (float label = nearest;
         label < NONE && unweighed > most;) {  // the nearest goes first, and mostly wins
        float next = NONE;
        const float votes = window.sum<9>(labels, [&](float value) {
            next = value > passed && value != nearest && value < next ? value : next;
            return value == label ? 1.0f : 0.0f;
        });
        if (votes > most) winner = label, most = votes;
        unweighed -= votes, label = passed = next;
    }
    return winner;
}

// Resamples one volume at these voxels, with the Gaussian mean or, if `p.vote` is set, the Gaussian vote.
template <class Voxels>
VW_INLINE void sample_gaussian_at(const Voxels& voxels, const ImageParams& p, const ImageArrays& arrays,
                                  Index volume) {
    resample_at(voxels, p, arrays, volume,
                [&](const float* source, const PositionOf<Voxels>& at, FlagsOf<Voxels> inside) {
                    return voxels.each_point(p.source, at, inside, [&](const AxisIndex<float>(&point)[3]) {
                        const GaussianWindow window(p, point);
                        if (p.vote) return gaussian_vote(source, window);
                        return window.sum<3>(source, [](float value) { return value; }) /
                               window.total_weight();
                    });
                });
}
