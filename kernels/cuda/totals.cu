// Shrinks the partial sums of another kernel to a few, which the host then adds. TotalsParams gives the
// shapes.
//
// A thread takes one inner column of one group, which is every `groups`-th row. It adds them in a fixed
// order.
#include "launch.h"

VW_KERNEL totals(const TotalsParams p, const float* __restrict__ partial, float* __restrict__ out,
                 unsigned first_block) {
    const Thread t = this_thread(first_block, p.groups * p.inner, p.outer);
    if (t.x >= p.groups * p.inner || t.y >= p.outer) return;
    const int column = t.x % p.inner;
    float sum = 0.0f, lost = 0.0f, largest = 0.0f;
    for (Index row = t.x / p.inner; row < p.count; row += p.groups) {
        const float value = partial[(t.y * p.count + row) * p.inner + column];
        const float term = value - lost, next = sum + term;  // Kahan's sum, since there are no doubles
        lost = (next - sum) - term, sum = next;
        largest = value > largest ? value : largest;
    }
    out[t.y * p.groups * p.inner + t.x] = column == p.greatest ? largest : sum;
}
