// The largest cluster of a graded field, at every threshold, sidedness and NN, in one pass.
//
// Voxels are added from the highest grade down, so the clusters at one threshold grow into those at the next.
// A voxel that shares a face with one of its own sign joins that one's patch, and otherwise starts a patch.
// Each NN then has a union-find of the patches, which are far fewer than the voxels. Voxels of opposite signs
// seldom touch, so those contacts are only listed, and 2-sided clusters are put together from them.
#include <algorithm>
#include <cstring>

#include "kernels.h"
#include "lanes.h"

namespace {

constexpr int TOUCHES = 3;  // NN less one: voxels touch by faces, by edges too, or by corners too

// A voxel's 26 neighbours are kept in 32 lanes, and a set of them is a bit for each lane. Eight rows along x
// take four lanes each, from the voxel before. The fourth is spare, but the first two rows use theirs for the
// neighbours in the voxel's own row.
typedef unsigned Set;
constexpr int SLOTS = 32, LEFT = 3, RIGHT = 7;

// Returns the step to the neighbour in a lane, or no step for a spare lane.
constexpr Offset step_to(int slot) {
    if (slot % 4 == 3) return {(slot == RIGHT) - (slot == LEFT), 0, 0};
    const int row = slot / 4 + (slot >= SLOTS / 2);  // among nine, of which the middle one is passed over
    return {slot % 4 - 1, row % 3 - 1, row / 3 - 1};
}

// Returns the neighbours that lie one step away along so many axes.
constexpr Set across(int axes) {
    Set set = 0;
    for (int slot = 0; slot < SLOTS; ++slot) {
        const Offset step = step_to(slot);
        set |= Set(step.x * step.x + step.y * step.y + step.z * step.z == axes) << slot;
    }
    return set;
}

constexpr Set BY_FACE = across(1), BY_EDGE = across(2), BY_CORNER = across(3);

// The patches that a voxel's neighbours lie in.
class Neighbours {
  public:
    // `steps` are the distances in memory from the voxel to each lane's neighbour.
    VW_INLINE Neighbours(const int* voxel, const Index (&steps)[SLOTS]) {
        unrolled<VECTORS>([&](int n) VW_LAMBDA {
            const float* rows[LANES / 4];
            unrolled<LANES / 4>([&](int row) VW_LAMBDA {
                rows[row] = reinterpret_cast<const float*>(voxel + steps[n * LANES + 4 * row]);
            });
            const Flags slots =
                __builtin_convertvector(each_lane([&](int lane) { return n * LANES + lane; }), Flags);
            patches_[n] = recast<Flags>(load_fours(rows, 0));
            patches_[n] = slots == LEFT ? voxel[-1] : patches_[n];
            patches_[n] = slots == RIGHT ? voxel[1] : patches_[n];
        });
    }

    VW_INLINE Set negative() const {
        Set set = 0;
        unrolled<VECTORS>([&](int n) VW_LAMBDA { set |= bits_of(patches_[n]) << n * LANES; });
        return set;
    }

    VW_INLINE Set in(int patch) const {
        Set set = 0;
        unrolled<VECTORS>([&](int n) VW_LAMBDA {
#ifdef __AVX512F__
            set |= Set(_mm512_cmpeq_epi32_mask(__m512i(patches_[n]), _mm512_set1_epi32(patch))) << n * LANES;
#else
            set |= bits_of(patches_[n] == patch) << n * LANES;
#endif
        });
        return set;
    }

  private:
    static constexpr int VECTORS = SLOTS / LANES;
    Flags patches_[VECTORS];
};

// A union-find of the patches for each way of touching.
class Forests {
  public:
    explicit Forests(Index most_patches) : nodes_(TOUCHES * (most_patches + 1)) {}

    // Makes a patch a cluster by itself.
    VW_INLINE void start(int touch, int patch, int size) { node(touch, patch) = {patch, size}; }

    VW_INLINE int root(int touch, int patch) {
        int top = node(touch, node(touch, patch).parent).parent;  // nearly always far enough
        while (node(touch, top).parent != top) top = node(touch, top).parent;
        return node(touch, patch).parent = top;
    }

    // Joins the clusters with these roots, which may be the same. Returns the root of the whole, which is the
    // older one, since that is most often the larger cluster's.
    VW_INLINE int join(int touch, int one, int other) {
        const int kept = std::min(one, other), joined = std::max(one, other);
        size(touch, kept) += size(touch, joined) & -int(kept != joined);
        return node(touch, joined).parent = kept;
    }

    // The voxels in the cluster that has this root.
    VW_INLINE int& size(int touch, int root) { return node(touch, root).size; }

  private:
    struct Node {
        int parent, size;
    };

    VW_INLINE Node& node(int touch, int patch) { return nodes_[Index(patch) * TOUCHES + touch]; }

    UnsetBuffer<Node> nodes_;
};

class Clusterer {
  public:
    explicit Clusterer(const NoiseParams& p)
        : p_(p),
          padded_{{p.grid.n[0] + 2, p.grid.n[1] + 2, p.grid.n[2] + 2}},
          patch_at_(padded_.voxels() + 1),
          found_(p.grid.voxels()),
          sorted_(p.grid.voxels()),
          starts_(p.thresholds + 1),
          forests_(p.grid.voxels()),
          either_sign_(p.grid.voxels()) {
        for (int slot = 0; slot < SLOTS; ++slot)
            steps_[slot] = padded_.at(step_to(slot).x, step_to(slot).y, step_to(slot).z);
    }

    // Writes one field's largest clusters, shaped (threshold, SIDES, TOUCHES).
    void run(const short* grades, int* out) {
        const int count = find(grades);
        sort(count);
        patch_count_ = 0;
        contacts_.clear();
        std::memset(largest_, 0, sizeof largest_);
        for (int grade = p_.thresholds, next = 0; grade > 0; --grade) {
            for (; next < count && std::abs(sorted_[next].grade) == grade; ++next) add(sorted_[next]);
            int* sizes = out + (grade - 1) * SIDES * TOUCHES;
            for (int touch = 0; touch < TOUCHES; ++touch) {
                const int bisided = std::max(largest_[0][touch], largest_[1][touch]);
                sizes[touch] = largest_[0][touch];
                sizes[TOUCHES + touch] = std::max(bisided, largest_of_both_signs(touch));
                sizes[2 * TOUCHES + touch] = bisided;
            }
        }
        for (int n = 0; n < count; ++n) patch_at_[found_[n].place] = 0;
    }

  private:
    struct Voxel {
        int place, grade;  // its place is in the padded grid
    };

    // Two patches of opposite signs that touch.
    struct Contact {
        int patches[2], touch;
    };

    // Lists the voxels whose grade is not 0, and returns how many there are.
    int find(const short* grades) {
        int count = 0;
        for (int z = 0; z < p_.grid.n[2]; ++z) {
            for (int y = 0; y < p_.grid.n[1]; ++y, grades += p_.grid.n[0]) {
                const int row = int(padded_.at(1, y + 1, z + 1));
                // A bit for each of up to 64 voxels, so that there are few branches to mispredict.
                for (int first = 0; first < p_.grid.n[0]; first += 64) {
                    const int length = std::min(64, p_.grid.n[0] - first);
                    unsigned long long filled = 0;
                    int x = 0;
                    for (Shorts some; x + LANES <= length; x += LANES) {
                        std::memcpy(&some, grades + first + x, sizeof some);
                        filled |= 1ull * bits_of(__builtin_convertvector(some, Flags) != 0) << x;
                    }
                    for (; x < length; ++x) filled |= 1ull * (grades[first + x] != 0) << x;
                    for (; filled; filled &= filled - 1) {
                        x = first + __builtin_ctzll(filled);
                        found_[count++] = {row + x, grades[x]};
                    }
                }
            }
        }
        return count;
    }

    // Puts the listed voxels in falling order of their grades' magnitudes, by counting.
    void sort(int count) {
        std::fill(starts_.begin(), starts_.end(), 0);
        for (int n = 0; n < count; ++n) {
            if (std::abs(found_[n].grade) > p_.thresholds) fail("a grade is above the last threshold");
            ++starts_[std::abs(found_[n].grade)];
        }
        for (int grade = p_.thresholds, before = 0; grade > 0; --grade)
            before += std::exchange(starts_[grade], before);
        for (int n = 0; n < count; ++n) sorted_[starts_[std::abs(found_[n].grade)]++] = found_[n];
    }

    VW_INLINE void add(Voxel voxel) {
        int* const here = &patch_at_[voxel.place];
        const int sign = voxel.grade < 0 ? -1 : 1;
        const Neighbours around(here, steps_);
        const Set filled = (BY_FACE | BY_EDGE | BY_CORNER) & ~around.in(0);
        const Set alike = BY_FACE & filled & (sign < 0 ? around.negative() : ~around.negative());
        int own;
        if (alike) {
            own = here[steps_[__builtin_ctz(alike)]];
        } else {
            own = sign * ++patch_count_;
            for (int touch = 0; touch < TOUCHES; ++touch) forests_.start(touch, patch_count_, 0);
        }

        int roots[TOUCHES];
        for (int touch = 0; touch < TOUCHES; ++touch) roots[touch] = forests_.root(touch, sign * own);
        Set strangers = filled & ~around.in(own);
        while (strangers) {
            const int other = here[steps_[__builtin_ctz(strangers)]];
            const Set theirs = around.in(other);
            strangers &= ~theirs;
            const int closest = !(theirs & BY_FACE) + !(theirs & (BY_FACE | BY_EDGE));
            if (sign * other < 0) {
                contacts_.push_back({{sign * own, -sign * other}, closest});
                continue;
            }
            // Clusters that are one by some way of touching are one by the more lenient ways too.
            for (int touch = closest; touch < TOUCHES; ++touch) {
                const int their_root = forests_.root(touch, sign * other);
                if (their_root == roots[touch]) break;
                roots[touch] = forests_.join(touch, roots[touch], their_root);
            }
        }
        *here = sign * roots[0];  // so that its neighbours meet fewer strangers
        int* const largest = largest_[sign < 0];
        for (int touch = 0; touch < TOUCHES; ++touch)
            largest[touch] = std::max(largest[touch], ++forests_.size(touch, roots[touch]));
    }

    // Returns the size of the largest cluster that has both signs, or 0 if there is none.
    int largest_of_both_signs(int touch) {
        for (const Contact& contact : contacts_) {
            for (int patch : contact.patches) {
                const int root = forests_.root(touch, patch);
                either_sign_.start(touch, root, forests_.size(touch, root));
            }
        }
        int largest = 0;
        for (const Contact& contact : contacts_) {
            if (contact.touch > touch) continue;
            const int one = either_sign_.root(touch, forests_.root(touch, contact.patches[0]));
            const int other = either_sign_.root(touch, forests_.root(touch, contact.patches[1]));
            largest = std::max(largest, either_sign_.size(touch, either_sign_.join(touch, one, other)));
        }
        return largest;
    }

    const NoiseParams& p_;
    const Shape padded_;
    Buffer<int> patch_at_;  // each added voxel's patch, with the voxel's sign, and otherwise 0
    UnsetBuffer<Voxel> found_, sorted_;
    Buffer<int> starts_;
    Forests forests_;
    Forests either_sign_;  // its patches are the roots of the other, and it is made afresh for each threshold
    Buffer<Contact> contacts_;
    int patch_count_;
    Index steps_[SLOTS];
    int largest_[2][TOUCHES];  // among the positive clusters, and the negative ones
};

}  // namespace

void largest_clusters(const NoiseParams& p, const short* grades, int* out, Tasks tasks) {
    Clusterer clusterer(p);
    for (Index field = tasks.first; field < tasks.end; ++field)
        clusterer.run(grades + field * p.grid.voxels(), out + field * p.thresholds * SIDES * TOUCHES);
}
