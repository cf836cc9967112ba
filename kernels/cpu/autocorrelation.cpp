// The CPU kernel that sums the products of voxels which lie given offsets apart.
//
// With a volume in each lane, every load is aligned and no lane is spent outside the mask. But a few volumes
// would leave most lanes idle, and large ones would take much memory. Those are taken one at a time, with a
// run of voxels in the lanes.
#include <algorithm>

#include "kernels.h"
#include "lanes.h"

namespace {

constexpr int FEWEST_IN_LANES = 5;           // fewer volumes than this are taken one at a time
constexpr Index MOST_RING_BYTES = 16 << 20;  // so are those whose Planes would take more, on each thread
constexpr int SHARED = 8;                    // offsets that share each load of the first factor
constexpr int BAND = 256;  // vectors, which stay in the first cache while every offset is taken

// A ring of the planes from one plane to the farthest within its reach. They hold the masked values of WIDTH
// interleaved volumes, where WIDTH is 1 or LANES.
template <int WIDTH>
class Planes {
  public:
    // Makes an empty ring. Zeros between rows and planes let an offset be one jump, with no test at the
    // edges.
    Planes(const BoxParams& p, const float* mask)
        : p_(p),
          mask_(mask),
          row_(p.box.n[0] * WIDTH + (p.reach[0] * WIDTH + LANES - 1) / LANES * LANES),
          margin_((p.reach[1] + 1) * row_),
          plane_(p.box.n[1] * row_ + margin_),
          ring_((p.reach[2] + 1) * plane_ + margin_ + LANES),
          occupied_(p.reach[2] + 1) {}

    // Stores plane z of `count` volumes, in place of the plane that has gone out of reach. value(volume,
    // voxel) gives the values, and need not mask them. A plane beyond the box is all zeros.
    template <class Value>
    void put(int z, int count, Value value) {
        float* const plane = start_of(z);
        Buffer<Index>& occupied = occupied_[z % occupied_.size()];
        for (Index at : occupied) store(plane + at, Vec{});
        occupied.clear();
        for (int y = 0; y < p_.box.n[1] && z < p_.box.n[2]; ++y) {
            for (int x = 0; x < p_.box.n[0]; x += LANES / WIDTH) {
                const Index voxel = p_.box.at(x, y, z), at = y * row_ + x * WIDTH;
                const Vec inside = WIDTH == 1 ? load<Vec>(mask_ + voxel) : mask_[voxel] - Vec{};
                if (!any(inside != 0.0f)) continue;
                for (int lane = 0; lane < (WIDTH == 1 ? LANES : count); ++lane)
                    plane[at + lane] = inside[lane] * value(lane % WIDTH, voxel + lane / WIDTH);
                occupied.push_back(at);
            }
        }
    }

    // Returns the sums, shaped (offset, lane), of the products of pairs whose lower voxel lies in plane z.
    Buffer<float> products(int z, const Offset* offsets) {
        const float* const plane = start_of(z);
        Buffer<const float*> others((p_.entries + SHARED - 1) / SHARED * SHARED, plane);
        for (int n = 0; n < p_.entries; ++n) {
            const int sign = offsets[n].z < 0 ? -1 : 1;  // an offset and its opposite give the same sum
            others[n] =
                start_of(z + sign * offsets[n].z) + sign * (offsets[n].y * row_ + offsets[n].x * WIDTH);
        }
        Buffer<float> sums(others.size() * LANES);
        const Buffer<Index>& occupied = occupied_[z % occupied_.size()];
        for (size_t band = 0; band < occupied.size(); band += BAND) {
            const Index *first = &occupied[band],
                        *end = first + std::min<size_t>(BAND, occupied.size() - band);
            for (size_t n = 0; n < others.size(); n += SHARED)
                add_products(plane, &others[n], first, end, &sums[n * LANES]);
        }
        return sums;
    }

  private:
    // Adds to `sums` the products of a plane with SHARED shifted planes, at the positions listed from `at` to
    // `end`.
    static VW_INLINE void add_products(const float* plane, const float* const* others, const Index* at,
                                       const Index* end, float* sums) {
        Vec products[SHARED] = {};
        for (; at < end; ++at) {
            const Vec here = load<Vec>(plane + *at);
            VW_UNROLL
            for (int n = 0; n < SHARED; ++n) products[n] += here * load<Vec>(others[n] + *at);
        }
        VW_UNROLL
        for (int n = 0; n < SHARED; ++n) store(sums + n * LANES, load<Vec>(sums + n * LANES) + products[n]);
    }

    // Returns the first voxel of plane z in the ring, aligned for vectors.
    float* start_of(int z) {
        const size_t unaligned = -reinterpret_cast<size_t>(ring_.data()) % sizeof(Vec) / sizeof(float);
        return ring_.data() + unaligned + margin_ + z % occupied_.size() * plane_;
    }

    const BoxParams& p_;
    const float* const mask_;
    const Index row_, margin_, plane_;  // in floats: a row, the zeros between planes, and a plane
    Buffer<float> ring_;                // not of vectors, since aligned allocations fragment the heap
    Buffer<Buffer<Index>> occupied_;    // the vectors of each plane that touch the mask
};

// Writes the sums for a `range` of planes of one group of volumes, taking WIDTH volumes at a time.
template <int WIDTH>
void correlate(const BoxParams& p, const float* volumes, const float* mask, const float* means,
               const Offset* offsets, float* out, int group, Tasks range) {
    Planes<WIDTH> planes(p, mask);
    const Index voxels = p.box.voxels(), reference = p.box.at(p.reference[0], p.reference[1], p.reference[2]);
    for (int first = group * ACF_GROUP; first < std::min(p.volumes, (group + 1) * ACF_GROUP);
         first += WIDTH) {
        const int count = std::min(WIDTH, p.volumes - first);
        const auto centred = [&](int n, Index voxel) {
            const float* volume = volumes + (first + n) * voxels;
            return volume[voxel] - volume[reference] - means[first + n];
        };
        for (int z = int(range.first) - p.reach[2]; z < range.end; ++z) {
            planes.put(z + p.reach[2], count, centred);
            if (z < range.first) continue;
            const Buffer<float> sums = planes.products(z, offsets);
            for (int n = 0; n < count; ++n) {
                float* const row = out + (Index(z) * p.volumes + first + n) * p.entries;
                for (int entry = 0; entry < p.entries; ++entry)
                    row[entry] =
                        WIDTH == 1 ? total(load<Vec>(&sums[entry * LANES])) : sums[entry * LANES + n];
            }
        }
    }
}

}  // namespace

void autocorrelation(const BoxParams& p, const float* volumes, const float* mask, const float* means,
                     const Offset* offsets, float* out, Tasks tasks) {
    const Index ring =
        Index(p.box.n[0] + p.reach[0]) * (p.box.n[1] + p.reach[1]) * (p.reach[2] + 1) * sizeof(Vec);
    // Each turn takes all of this call's planes of one group, so that they share a ring.
    for (Index task = tasks.first, depth = p.box.n[2]; task < tasks.end; task += depth - task % depth) {
        const int group = int(task / depth);
        const Tasks planes = {task % depth, std::min(depth, tasks.end - group * depth)};
        const bool alone = p.volumes - group * ACF_GROUP < FEWEST_IN_LANES || ring > MOST_RING_BYTES;
        (alone ? correlate<1> : correlate<LANES>)(p, volumes, mask, means, offsets, out, group, planes);
    }
}
