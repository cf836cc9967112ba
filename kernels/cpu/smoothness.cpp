#include "../common/smoothness.h"

#include <algorithm>
#include <vector>

#include "kernels.h"
#include "lanes.h"

template <>
VW_INLINE Vec8 load<Vec8>(const float* from) {
    return read_lanes<Vec8>(from);
}

namespace {

constexpr int LANES = 8;

VW_INLINE bool any(const float* flags) { return total(load<Vec8>(flags)) != 0.0f; }

// Column moments for the rows that one output row's neighbourhoods touch, kept in a ring.
class ColumnRing {
  public:
    explicit ColumnRing(const BoxParams& p)
        : p_(p),
          margin_((p.reach[0] + LANES - 1) / LANES * LANES),
          stride(p.box.n[0] + 2 * margin_),
          sums_(size_t(2 * p.reach[1] + 1) * (p.reach[2] + 1) * MOMENTS * stride + LANES) {}

    // Where x = 0 of row y lies, at one half-height. The margins along x stay zero.
    float* row(int y, int height) {
        const Index slot = (y + p_.reach[1]) % (2 * p_.reach[1] + 1);
        const size_t misaligned = reinterpret_cast<size_t>(sums_.data()) / sizeof(float) % LANES;
        return sums_.data() + (LANES - misaligned) + (slot * (p_.reach[2] + 1) + height) * MOMENTS * stride +
               margin_;
    }

    void fill(const float* volume, const float* mask, int y, int z) {
        float* const lowest = row(y, 0);
        for (int x = 0; x < p_.box.n[0]; x += LANES) {
            Moments<Vec8> column = {};
            for (int height = 0; height <= p_.reach[2]; ++height) {
                grow_column(column, p_.box, volume, mask, x, y, z, height);
                VW_UNROLL
                for (int m = 0; m < MOMENTS; ++m)
                    write_lanes(lowest + (height * MOMENTS + m) * stride + x, column.sum[m]);
            }
        }
    }

  private:
    const BoxParams p_;
    const int margin_;

  public:
    const Index stride;

  private:
    std::vector<float> sums_;
};

void add_widths(const Moments<Vec8>& moments, const float* wanted, float* __restrict__ totals, Index voxels) {
    float m[MOMENTS][LANES];
    __builtin_memcpy(m, &moments, sizeof m);
    for (int axis = 0; axis < 3; ++axis) {
        float width[LANES], found[LANES];
        VW_NO_UNROLL
        for (int i = 0; i < LANES; ++i) {
            width[i] = classic_width(m[COUNT][i], m[LEVEL][i], m[SPREAD][i], m[PAIRS + axis][i],
                                     m[STEPS + axis][i], m[STEP_SQUARES + axis][i]);
            found[i] = width[i] > 0.0f ? 1.0f : 0.0f;
        }
        float *widths = totals + axis * voxels, *counts = totals + (3 + axis) * voxels;
        write_lanes(widths, load<Vec8>(widths) + load<Vec8>(width) * load<Vec8>(wanted));
        write_lanes(counts, load<Vec8>(counts) + load<Vec8>(found) * load<Vec8>(wanted));
    }
}

}  // namespace

void diffuse(const BoxParams& p, const float* volumes, const float* conductance, float* out, Tasks tasks) {
    const Shape box = p.box;
    for (Index volume = 0; volume < p.volumes; ++volume) {
        for (int z = int(tasks.first); z < tasks.end; ++z) {
            for (int y = 0; y < box.n[1]; ++y) {
                const bool interior = is_interior(box, y, z);
                for (Index voxel = box.at(0, y, z); voxel < box.at(box.n[0], y, z); voxel += LANES) {
                    const Index element = volume * box.voxels() + voxel;
                    write_lanes(
                        out + element,
                        interior ? diffused<Vec8>(box, volumes + element, conductance + voxel) : Vec8{});
                }
            }
        }
    }
}

void difference_moments(const BoxParams& p, const float* volumes, const float* mask, float* out,
                        Tasks tasks) {
    const Shape box = p.box;
    for (Index number = 0; number < p.volumes; ++number) {
        const float* volume = volumes + number * box.voxels();
        const float origin = volume[box.at(p.reference[0], p.reference[1], p.reference[2])];
        for (int z = int(tasks.first); z < tasks.end; ++z) {
            Moments<Vec8> moments = {};
            if (is_interior(box, 1, z)) {
                for (Index voxel = box.at(0, 1, z); voxel < box.at(0, box.n[1] - 1, z); voxel += LANES) {
                    moments.add_about(origin, box, volume + voxel, mask + voxel);
                }
            }
            __builtin_memcpy(out + (number * box.n[2] + z) * MOMENTS * LANES, &moments, sizeof moments);
        }
    }
}

void local_smoothness(const BoxParams& p, const float* volumes, const float* mask, const float* wanted,
                      const Offset* neighbourhood, float* totals, Tasks tasks) {
    const Shape box = p.box;
    ColumnRing ring(p);
    std::vector<const float*> columns(p.entries);
    for (int z = int(tasks.first); z < tasks.end; ++z) {
        for (Index number = 0; number < p.volumes; ++number) {
            const float* volume = volumes + number * box.voxels();
            int next_row = -p.reach[1];
            for (int y = 0; y < box.n[1]; ++y) {
                bool prepared = false;
                for (int x = 0; x < box.n[0]; x += LANES) {
                    const Index voxel = box.at(x, y, z);
                    if (!any(wanted + voxel)) continue;
                    if (!prepared) {
                        for (next_row = std::max(next_row, y - p.reach[1]); next_row <= y + p.reach[1];
                             ++next_row) {
                            ring.fill(volume, mask, next_row, z);
                        }
                        for (int n = 0; n < p.entries; ++n) {
                            columns[n] =
                                ring.row(y + neighbourhood[n].y, neighbourhood[n].z) + neighbourhood[n].x;
                        }
                        prepared = true;
                    }
                    Moments<Vec8> moments = {};
                    const Vec8 origin = load<Vec8>(volume + voxel);
                    for (const float* column : columns) moments.merge_about(origin, column + x, ring.stride);
                    add_widths(moments, wanted + voxel, totals + voxel, box.voxels());
                }
            }
        }
    }
}

void autocorrelation(const BoxParams& p, const float* volumes, const float* mask, const float* means,
                     const Offset* offsets, float* out, Tasks tasks) {
    constexpr int GROUP = 8;  // offsets that share each load of the first factor
    const Shape box = p.box;
    // Zeros between rows and planes let an offset be one jump, with no test at the edges.
    const Shape padded = {
        {box.n[0] + (p.reach[0] + LANES - 1) / LANES * LANES, box.n[1] + p.reach[1], box.n[2]}};
    const Index margin = padded.at(p.reach[0], p.reach[1], p.reach[2]);
    std::vector<float> storage(padded.voxels() + 2 * margin);
    float* const centred = storage.data() + margin;
    std::vector<const float*> occupied;
    std::vector<double> sums(p.entries);
    for (Index number = tasks.first; number < tasks.end; ++number) {
        std::vector<size_t> plane_end;
        occupied.clear();
        for (int z = 0; z < box.n[2]; ++z) {
            for (int y = 0; y < box.n[1]; ++y) {
                for (int x = 0; x < box.n[0]; x += LANES) {
                    const Index voxel = box.at(x, y, z);
                    if (!any(mask + voxel)) continue;
                    const Vec8 value = load<Vec8>(volumes + number * box.voxels() + voxel) - means[number];
                    write_lanes(centred + padded.at(x, y, z), value * load<Vec8>(mask + voxel));
                    occupied.push_back(centred + padded.at(x, y, z));
                }
            }
            plane_end.push_back(occupied.size());
        }
        std::fill(sums.begin(), sums.end(), 0.0);
        for (int z = 0; z < box.n[2]; ++z) {
            for (int first = 0; first < p.entries; first += GROUP) {
                Index jump[GROUP];
                for (int n = 0; n < GROUP; ++n) {
                    const Offset& offset = offsets[std::min(first + n, p.entries - 1)];
                    jump[n] = padded.at(offset.x, offset.y, offset.z);
                }
                Vec8 products[GROUP] = {};
                for (size_t run = z ? plane_end[z - 1] : 0; run < plane_end[z]; ++run) {
                    const Vec8 here = load<Vec8>(occupied[run]);
                    VW_UNROLL
                    for (int n = 0; n < GROUP; ++n) products[n] += here * load<Vec8>(occupied[run] + jump[n]);
                }
                VW_UNROLL
                for (int n = 0; n < GROUP; ++n) {
                    if (first + n < p.entries) sums[first + n] += total(products[n]);
                }
            }
        }
        std::copy(sums.begin(), sums.end(), out + number * p.entries);
    }
}
