// The CPU kernel that estimates local smoothness, with one volume in each lane. So every load is aligned, the
// mask is a scalar, and no lane is spent outside it.
//
// A neighbourhood is a set of columns along z. The column of height h at a voxel reaches h planes above and
// below it. The moments of every height of column are found once for each voxel, and each neighbourhood
// merges those that it needs.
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

// The scratch memory and the steps that find local widths, a plane at a time, in up to LANES volumes.
class Neighbourhoods {
  public:
    Neighbourhoods(const BoxParams& p, const float* mask, const Offset* columns)
        : box_(p.box),
          reach_{p.reach[0], p.reach[1], p.reach[2]},
          mask_(mask),
          shape_(columns, columns + p.entries),
          planes_((2 * reach_.z + 2) * box_.plane()),
          columns_(Index(2 * reach_.y + 1) * (reach_.z + 1) * (box_.n[0] + 2 * reach_.x)) {}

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
        const Buffer<Range> needed = needed_by(wanted, z);
        Buffer<const Column*> parts(shape_.size());
        for (int y = -2 * reach_.y; y < box_.n[1]; ++y) {
            fill_row(y + reach_.y, z, needed[y + 2 * reach_.y]);
            if (y < 0) continue;
            for (size_t n = 0; n < parts.size(); ++n)
                parts[n] = row(y + shape_[n].y, shape_[n].z) + shape_[n].x;
            for (int x = 0; x < box_.n[0]; ++x) {
                const Index voxel = box_.at(x, y, z);
                if (wanted[voxel] == 0.0f) continue;
                const Vec origin = plane(z)[box_.at(x, y, 0)];
                Column sum = {};
                Counts counts = {};
                for (const Column* part : parts)
                    sum.merge_about(origin, part[x]), counts += counts_of(part[x]);
                sum.count = counts[0], sum.pairs[0] = counts[1], sum.pairs[1] = counts[2],
                sum.pairs[2] = counts[3];
                VW_UNROLL
                for (int axis = 0; axis < 3; ++axis) {
                    const Vec width = sum.width(axis);
                    totals[axis * box_.voxels() + voxel] += total(width);
                    totals[(3 + axis) * box_.voxels() + voxel] += total(width > 0.0f ? 1.0f : Vec{});
                }
            }
        }
    }

  private:
    // Returns plane z's place in the ring of planes.
    Vec* plane(int z) const { return planes_.data() + z % (2 * reach_.z + 2) * box_.plane(); }

    // Returns the columns of one height along row y, in the ring of rows. They extend reach.x beyond each
    // end.
    Column* row(int y, int height) const {
        const Index slot = (y + reach_.y) % (2 * reach_.y + 1) * (reach_.z + 1) + height;
        return columns_.data() + slot * (box_.n[0] + 2 * reach_.x) + reach_.x;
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

    // Finds the columns of every height for a range of row y in plane z. Each height adds two voxels to the
    // one before, so nothing is ever subtracted.
    void fill_row(int y, int z, Range range) {
        const Vec* rows[2 * LONGEST_REACH + 2];
        for (int n = 0; n < 2 * reach_.z + 2 && is_interior(box_, y, 1); ++n)
            rows[n] = plane(std::max(z - reach_.z + n, 0)) + box_.at(0, y, 0);
        Column* const lowest = row(y, 0);
        for (int x = range.first; x < range.end; ++x) {
            Column column = {};
            const auto add = [&](int dz) VW_LAMBDA {
                if (x < 0 || x >= box_.n[0] || !is_interior(box_, y, z + dz)) return;
                const auto mask = Corner<float>::at(box_, mask_ + box_.at(x, y, z + dz));
                const Vec *u = rows[reach_.z + dz] + x, *above = rows[reach_.z + dz + 1] + x;
                if (mask.here != 0.0f) column.add_centred({*u, {u[1], u[box_.n[0]], *above}}, mask);
            };
            for (int height = 0; height <= reach_.z; ++height) {
                add(height);
                if (height) add(-height);
                copy(column, lowest[Index(height) * (box_.n[0] + 2 * reach_.x) + x]);
            }
        }
    }

    const Shape box_;
    const Offset reach_;
    const float* const mask_;
    const Buffer<Offset> shape_;           // the neighbourhood's columns
    mutable UnsetBuffer<Vec> planes_;      // a ring of the planes within reach, and one more
    mutable UnsetBuffer<Column> columns_;  // a ring of rows, at each height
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
