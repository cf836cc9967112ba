// Runs of output voxels along x: the CPU's kind of Voxels (see common/sampling.h) where lanes share no
// window.
#pragma once
#include <algorithm>

#include "../common/sampling.h"
#include "gather.h"

// Up to LANES consecutive voxels of one row of the output, one in each lane.
struct Run {
    typedef Vec Lanes;

    Vec index[3];  // x, y and z of each voxel
    Flags real;    // a run may hang over the end of its row

    VW_INLINE Run(const Output& out, int x, int y, int z)
        : first_(out.shape.at(x, y, z)), length_(std::min(LANES, out.shape.n[0] - x)) {
        const Vec lanes = each_lane([](int lane) { return float(lane); });
        index[0] = float(x) + lanes, index[1] = float(y) - Vec{},
        index[2] = float(z + out.first_plane) - Vec{};
        real = lanes < float(length_);
    }

    // Returns the run's values in a volume on the output's grid. Lanes past the end of the row are 0.
    VW_INLINE Vec read(const float* volume) const {
        return length_ == LANES ? load<Vec>(volume + first_) : load_first(volume + first_, length_);
    }

    // Stores the real lanes in a volume on the output's grid.
    VW_INLINE void write(float* volume, Vec lanes) const {
        length_ == LANES ? store(volume + first_, lanes) : store_first(volume + first_, lanes, length_);
    }

  private:
    const Index first_;
    const int length_;
};

// A run that interpolates by fetching each lane's own taps. `Taps` is one of the classes in gather.h. It
// knows its own number of taps, so sample() ignores TAPS.
template <class Taps>
struct GatheringRun : Run {
    template <int TAPS, int CHANNELS>
    static VW_INLINE void sample(const float* data, const Shape& shape, const Weights& table,
                                 const Position<Vec>& at, Edge, Flags wanted, Vec (&values)[CHANNELS]) {
        for (Vec& value : values) value = Vec{};
        if (!any(wanted)) return;
        Taps taps;
        taps.find(shape, table, at, wanted);
        unrolled<CHANNELS>([&](int c) VW_LAMBDA {
            values[c] = wanted ? taps.read(data + c * shape.voxels(), shape) : 0.0f;
        });
    }
};

// Returns whether a mask leaves out the whole run. If so, it first writes the fill value there in the volumes
// from `first` up to `end`.
VW_INLINE bool fill_if_masked(const Run& run, const ImageParams& p, const ImageArrays& arrays, Index first,
                              Index end) {
    if (!arrays.shifts || any(run.real & (run.read(arrays.shifts) != FAR_AWAY))) return false;
    for (Index volume = first; volume < end; ++volume)
        run.write(arrays.out + volume * p.out.shape.voxels(), p.fill - Vec{});
    return true;
}

// Calls body(run) for every run of one strip.
template <class Body>
VW_INLINE void for_each_run(const Output& out, Index strip_number, Body body) {
    const Strip strip(out, strip_number);
    for (int z = strip.first_plane; z < strip.end_plane; ++z) {
        for (int y = strip.first_row; y < strip.end_row; ++y) {
            for (int x = 0; x < out.shape.n[0]; x += LANES) body(Run(out, x, y, z));
        }
    }
}
