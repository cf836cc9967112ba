// The CPU kernel that estimates local smoothness, with one volume in each lane. So every load is aligned, the
// mask is a scalar, and no lane is spent outside it.
//
// A neighbourhood is a set of columns along z. The column of height h at a voxel reaches h planes above and
// below it, and the columns at one offset along y make a sheet. A row's columns are found once, and merged
// into sheets while they are in the cache. Each sheet is then added to the two neighbourhoods that have it:
// those so many rows before and after.
#include <algorithm>

#include "../common/smoothness.h"
#include "kernels.h"
#include "lanes.h"

namespace {

// The moments of one column, with a volume in each lane. The volumes share a mask, so the counts are scalars.
typedef Moments<Vec, float> Column;

// A column's count of voxels, and its counts of pairs along each axis, as one short vector.
typedef float Counts __attribute__((vector_size(16)));

// Returns a column's four counts, which are its first members.
VW_INLINE Counts counts_of(const Column& column) {
    Counts counts;
    __builtin_memcpy(&counts, &column, sizeof counts);
    return counts;
}

// The voxels of a row from `first` up to but not including `end`.
struct Range {
    int first, end;
};

// Copies a column member by member. Plain assignment would make the compiler keep the whole column in memory.
VW_INLINE void copy(const Column& from, Column& to) {
    to.count = from.count, to.level = from.level, to.spread = from.spread;
    VW_UNROLL
    for (int axis = 0; axis < 3; ++axis) {
        to.pairs[axis] = from.pairs[axis], to.steps[axis] = from.steps[axis];
        to.step_squares[axis] = from.step_squares[axis];
    }
}

// Adds a part whose level is its mean, with its counts, to sums that are about `origin`.
VW_INLINE void merge(const Column& part, Vec origin, Column& sum) {
    sum.merge_about(origin, part);
    sum.count += part.count;
    VW_UNROLL
    for (int axis = 0; axis < 3; ++axis) sum.pairs[axis] += part.pairs[axis];
}

// The scratch memory and the steps that find local widths, a plane at a time, in up to LANES volumes.
class Neighbourhoods {
  public:
    // `columns` must be symmetric along y.
    Neighbourhoods(const BoxParams& p, const float* mask, const Offset* columns)
        : box_(p.box),
          reach_{p.reach[0], p.reach[1], p.reach[2]},
          mask_(mask),
          sheets_(reach_.y + 1),
          planes_((2 * reach_.z + 2) * box_.plane()),
          columns_(Index(reach_.z + 1) * (box_.n[0] + 2 * reach_.x)),
          sums_(Index(2 * reach_.y + 1) * box_.n[0]) {
        for (const Offset* one = columns; one < columns + p.entries; ++one) {
            if (one->y >= 0) sheets_[one->y].push_back(column(one->x, one->z));
        }
    }

    // Stores plane z of `count` volumes in the ring, as one vector for each voxel. Voxels outside the mask
    // are 0.
    void interleave(const float* volumes, int count, int z) {
        if (z < 0 || z >= box_.n[2]) return;
        Vec* const vectors = plane(z);
        for (Index n = 0, voxel = z * box_.plane(); n < box_.plane(); ++n, ++voxel) {
            vectors[n] = Vec{};
            if (mask_[voxel] == 0.0f) continue;
            for (int lane = 0; lane < count; ++lane) vectors[n][lane] = volumes[lane * box_.voxels() + voxel];
        }
    }

    // Adds the widths at the wanted voxels of plane z, and their counts, to `totals`. The ring must hold the
    // planes from z - reach.z to z + reach.z + 1.
    void add_widths(const float* wanted, int z, float* totals) {
        const float* const wanted_in_plane = wanted + box_.at(0, 0, z);
        const Buffer<Range> needed = needed_by(wanted, z);
        for (int y = -reach_.y; y < box_.n[1] + reach_.y; ++y) {
            for_each_wanted(wanted_in_plane, y + reach_.y, [&](int x) { copy({}, sum(x, y + reach_.y)); });
            if (is_interior(box_, y, 1)) add_row(wanted_in_plane, y, z, needed[y + reach_.y]);
            for_each_wanted(wanted_in_plane, y - reach_.y, [&](int x) {
                const Index voxel = box_.at(x, y - reach_.y, z);
                VW_UNROLL
                for (int axis = 0; axis < 3; ++axis) {
                    const Vec width = sum(x, y - reach_.y).width(axis);
                    totals[axis * box_.voxels() + voxel] += total(width);
                    totals[(3 + axis) * box_.voxels() + voxel] += total(width > 0.0f ? 1.0f : Vec{});
                }
            });
        }
    }

  private:
    // Returns plane z's place in the ring of planes.
    Vec* plane(int z) const { return planes_.data() + z % (2 * reach_.z + 2) * box_.plane(); }

    // Returns the column of one height at x, in the present row. They extend reach.x beyond each end.
    Column* column(int x, int height) const {
        return columns_.data() + Index(height) * (box_.n[0] + 2 * reach_.x) + reach_.x + x;
    }

    // Returns the sums so far for a voxel's neighbourhood, in the ring of rows. They are about its own value.
    Column& sum(int x, int y) const { return sums_[Index(y % (2 * reach_.y + 1)) * box_.n[0] + x]; }

    VW_INLINE bool is_wanted(const float* wanted, int x, int y) const {
        return y >= 0 && y < box_.n[1] && wanted[box_.at(x, y, 0)] != 0.0f;
    }

    // Calls body(x) for each voxel of row y that a plane of flags wants.
    template <class Body>
    VW_INLINE void for_each_wanted(const float* wanted, int y, Body body) const {
        for (int x = 0; x < box_.n[0]; ++x) {
            if (is_wanted(wanted, x, y)) body(x);
        }
    }

    // Returns, for each row, the range of columns that the wanted voxels of plane z can reach. The list
    // starts reach.y rows before the box.
    Buffer<Range> needed_by(const float* wanted, int z) const {
        Buffer<Range> needed(box_.n[1] + 2 * reach_.y, {box_.n[0], 0});
        for (int y = 0; y < box_.n[1]; ++y) {
            const float* flags = wanted + box_.at(0, y, z);
            int first = 0, end = box_.n[0];
            while (first < end && flags[first] == 0.0f) ++first;
            while (first < end && flags[end - 1] == 0.0f) --end;
            for (int n = y; first < end && n <= y + 2 * reach_.y; ++n)
                needed[n] = {std::min(needed[n].first, first - reach_.x),
                             std::max(needed[n].end, end + reach_.x)};
        }
        return needed;
    }

    // Adds all that lies in row y to the wanted neighbourhoods of plane z. `range` has the columns they need.
    void add_row(const float* wanted, int y, int z, Range range) {
        const Vec* rows[2 * LONGEST_REACH + 2];
        for (int n = 0; n < 2 * reach_.z + 2; ++n)
            rows[n] = plane(std::max(z - reach_.z + n, 0)) + box_.at(0, y, 0);
        const Vec* const origins = plane(z);
        for (int ahead = range.first; ahead < range.end; ++ahead) {
            find_columns(rows, ahead, y, z);
            const int x = ahead - reach_.x;
            for (int dy = 0; dy <= reach_.y && x >= range.first + reach_.x; ++dy) {
                const bool before = is_wanted(wanted, x, y - dy), after = dy && is_wanted(wanted, x, y + dy);
                if (!before && !after) continue;
                const Column part = sheet(x, dy);
                if (before) merge(part, origins[box_.at(x, y - dy, 0)], sum(x, y - dy));
                if (after) merge(part, origins[box_.at(x, y + dy, 0)], sum(x, y + dy));
            }
        }
    }

    // Finds the columns of every height at one voxel. `rows` are its row in each plane of the ring. Each
    // height adds two voxels to the one before, so nothing is ever subtracted.
    VW_INLINE void find_columns(const Vec* const* rows, int x, int y, int z) {
        Column grown = {};
        const auto add = [&](int dz) VW_LAMBDA {
            if (x < 0 || x >= box_.n[0] || !is_interior(box_, y, z + dz)) return;
            const auto mask = Corner<float>::at(box_, mask_ + box_.at(x, y, z + dz));
            const Vec *u = rows[reach_.z + dz] + x, *above = rows[reach_.z + dz + 1] + x;
            if (mask.here != 0.0f) grown.add_centred({*u, {u[1], u[box_.n[0]], *above}}, mask);
        };
        for (int height = 0; height <= reach_.z; ++height) {
            add(height);
            if (height) add(-height);
            copy(grown, *column(x, height));
        }
    }

    // Returns the sheet at x for the neighbourhoods that are dy rows away. Its level is its mean.
    VW_INLINE Column sheet(int x, int dy) const {
        const Buffer<const Column*>& parts = sheets_[dy];
        auto part = std::find_if(parts.begin(), parts.end(), [&](auto one) { return one[x].count != 0.0f; });
        Column all = {};
        if (part == parts.end()) return all;
        const Vec origin = (*part)[x].level;
        Counts counts = {};
        for (; part < parts.end(); ++part)
            all.merge_about(origin, (*part)[x]), counts += counts_of((*part)[x]);
        all.count = counts[0], all.pairs[0] = counts[1], all.pairs[1] = counts[2], all.pairs[2] = counts[3];
        const Vec mean = all.level * (1.0f / all.count);
        all.spread -= all.level * mean, all.level = origin + mean;
        return all;
    }

    const Shape box_;
    const Offset reach_;
    const float* const mask_;
    Buffer<Buffer<const Column*>> sheets_;  // for each offset along y from 0, its columns for x = 0
    mutable UnsetBuffer<Vec> planes_;       // a ring of the planes within reach, and one more
    mutable UnsetBuffer<Column> columns_;   // the present row's, at each height
    mutable UnsetBuffer<Column> sums_;      // a ring of the rows within reach
};

}  // namespace

void local_smoothness(const BoxParams& p, const float* volumes, const float* mask, const float* wanted,
                      const Offset* neighbourhood, float* totals, Tasks tasks) {
    Neighbourhoods work(p, mask, neighbourhood);
    for (int first = 0; first < p.volumes; first += LANES) {
        // The turns before the first task only fill the ring.
        for (int z = int(tasks.first) - 2 * p.reach[2] - 1; z < tasks.end; ++z) {
            work.interleave(volumes + first * p.box.voxels(), std::min(LANES, p.volumes - first),
                            z + p.reach[2] + 1);
            if (z >= tasks.first) work.add_widths(wanted, z, totals);
        }
    }
}
