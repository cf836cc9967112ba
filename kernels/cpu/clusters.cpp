// The largest cluster of a graded field, at every threshold and by every rule, in one pass.
//
// Voxels are added from the highest grade down, so the clusters at one threshold grow into those at the next.
// A voxel that shares a face with one of its own sign joins that one's patch, and otherwise starts a patch.
// Each rule of clustering then has a union-find of the patches, which are far fewer than the voxels.
#include <algorithm>
#include <cstring>

#include "kernels.h"

namespace {

// A rule says which neighbours touch (by faces, edges too, or corners too), and whether opposite signs do.
constexpr int TOUCHES = 3, EITHER_SIGN = TOUCHES, RULES = 2 * TOUCHES;
constexpr int FACES = 6, EDGES = 12, NEIGHBOURS = 26;

// The union-finds of all the rules.
class Forests {
  public:
    explicit Forests(Index most_patches) : patches_(most_patches + 1) {}

    void clear() { count_ = 0; }

    // Returns the number of a new patch with no voxels. Numbers start at 1.
    int new_patch() {
        for (int& link : patches_[++count_].link) link = 0;
        return count_;
    }

    int root(int rule, int patch) {
        for (int parent; (parent = link(rule, patch)) > 0;) {
            const int grandparent = link(rule, parent);
            if (grandparent <= 0) return parent;
            patch = link(rule, patch) = grandparent;
        }
        return patch;
    }

    // Joins two patches by the rules from `rule` up to `end`, each of which is more lenient than the last.
    // Returns whether the first of those had kept them apart.
    bool join(int rule, int end, int one, int other) {
        for (int next = rule; next < end; ++next) {
            int larger = root(next, one), smaller = root(next, other);
            if (larger == smaller) return next > rule;
            if (link(next, larger) > link(next, smaller)) std::swap(larger, smaller);
            link(next, larger) += link(next, smaller);
            link(next, smaller) = larger;
        }
        return true;
    }

    // Adds a voxel to a patch's cluster by one rule, and returns that cluster's size.
    int grow(int rule, int patch) { return -(--link(rule, root(rule, patch))); }

  private:
    // By each rule, a patch's parent or, for a root, minus the voxels in its cluster.
    struct Patch {
        int link[RULES];
    };

    int& link(int rule, int patch) { return patches_[patch].link[rule]; }

    UnsetBuffer<Patch> patches_;
    int count_ = 0;
};

class Clusterer {
  public:
    explicit Clusterer(const NoiseParams& p)
        : p_(p),
          padded_{{p.grid.n[0] + 2, p.grid.n[1] + 2, p.grid.n[2] + 2}},
          patch_at_(padded_.voxels()),
          found_(p.grid.voxels() + 1),
          sorted_(p.grid.voxels()),
          starts_(p.thresholds + 1),
          forests_(p.grid.voxels()) {
        int listed = 0;
        for (int steps = 1; steps <= 3; ++steps) {  // faces first, then edges, then corners
            for (int n = 0; n < 27; ++n) {
                const int x = n % 3 - 1, y = n / 3 % 3 - 1, z = n / 9 - 1;
                if (x * x + y * y + z * z == steps) offsets_[listed++] = int(padded_.at(x, y, z));
            }
        }
    }

    // Writes one field's largest clusters, shaped (threshold, SIDES, TOUCHES).
    void run(const short* grades, int* out) {
        const int count = find(grades);
        sort(count);
        forests_.clear();
        std::memset(largest_, 0, sizeof largest_);
        for (int grade = p_.thresholds, next = 0; grade > 0; --grade) {
            for (; next < count && std::abs(sorted_[next].grade) == grade; ++next) add(sorted_[next]);
            int* sizes = out + (grade - 1) * SIDES * TOUCHES;
            for (int touch = 0; touch < TOUCHES; ++touch) {
                const int *positive = largest_[0] + touch, *negative = largest_[1] + touch;
                sizes[touch] = positive[0];
                sizes[TOUCHES + touch] = std::max(positive[EITHER_SIGN], negative[EITHER_SIGN]);
                sizes[2 * TOUCHES + touch] = std::max(positive[0], negative[0]);
            }
        }
        for (int n = 0; n < count; ++n) patch_at_[found_[n].place] = 0;
    }

  private:
    struct Voxel {
        int place, grade;  // its place is in the padded grid
    };

    // Lists the voxels whose grade is not 0, and returns how many there are.
    int find(const short* grades) {
        constexpr int GLANCE = 8;  // most stretches of this length are empty
        const int nx = p_.grid.n[0];
        int count = 0;
        for (int z = 0; z < p_.grid.n[2]; ++z) {
            for (int y = 0; y < p_.grid.n[1]; ++y, grades += nx) {
                const int row = int(padded_.at(1, y + 1, z + 1));
                for (int first = 0; first < nx; first += GLANCE) {
                    const int end = std::min(first + GLANCE, nx);
                    if (end - first == GLANCE) {
                        Index halves[2];
                        std::memcpy(halves, grades + first, sizeof halves);
                        if (!(halves[0] | halves[1])) continue;
                    }
                    for (int x = first; x < end; ++x) {
                        found_[count] = {row + x, grades[x]};
                        count += grades[x] != 0;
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

    void add(Voxel voxel) {
        int* const here = &patch_at_[voxel.place];
        const int sign = voxel.grade < 0 ? -1 : 1;
        int patch = 0;
        for (int n = 0; n < FACES; ++n) patch = std::max(patch, sign * here[offsets_[n]]);
        patch = patch ? forests_.root(0, patch) : forests_.new_patch();
        *here = sign * patch;

        unsigned strangers = 0;  // a bit for each neighbour that lies in another patch
        for (int n = 0; n < NEIGHBOURS; ++n)
            strangers |= unsigned((here[offsets_[n]] != 0) & (here[offsets_[n]] != *here)) << n;
        for (; strangers; strangers &= strangers - 1) {
            const int n = __builtin_ctz(strangers), touch = (n >= FACES) + (n >= FACES + EDGES);
            const int other = sign * here[offsets_[n]];
            if (other < 0 || forests_.join(touch, TOUCHES, patch, other))
                forests_.join(EITHER_SIGN + touch, RULES, patch, std::abs(other));
        }
        int* const largest = largest_[sign < 0];
        for (int rule = 0; rule < RULES; ++rule)
            largest[rule] = std::max(largest[rule], forests_.grow(rule, patch));
    }

    const NoiseParams& p_;
    const Shape padded_;
    Buffer<int> patch_at_;  // each added voxel's patch, with the voxel's sign, and otherwise 0
    UnsetBuffer<Voxel> found_, sorted_;
    Buffer<int> starts_;
    Forests forests_;
    int offsets_[NEIGHBOURS];
    int largest_[2][RULES];  // among the clusters that a positive voxel has joined, and a negative one
};

}  // namespace

void largest_clusters(const NoiseParams& p, const short* grades, int* out, Tasks tasks) {
    Clusterer clusterer(p);
    for (Index field = tasks.first; field < tasks.end; ++field)
        clusterer.run(grades + field * p.grid.voxels(), out + field * p.thresholds * SIDES * TOUCHES);
}
