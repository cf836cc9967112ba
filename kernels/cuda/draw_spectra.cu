// Draws the spectra of pairs of random fields, with one thread for each frequency of each pair.
#include "../common/noise.h"
#include "launch.h"

VW_KERNEL draw_spectra(const NoiseParams p, const float* __restrict__ amplitudes, float* __restrict__ out,
                       unsigned first_block) {
    const Thread t = this_thread(first_block, p.box.n[0], p.box.n[1]);
    if (t.x >= p.box.n[0] || t.y >= p.box.n[1]) return;
    const Index pair = t.z / p.box.n[2], frequency = p.box.at(t.x, int(t.y), int(t.z % p.box.n[2]));
    float* parts = out + 2 * (pair * p.box.voxels() + frequency);
    unsigned first[1] = {unsigned(frequency)}, second[1] = {unsigned(p.first_pair + pair)};
    scramble(p.seed, first, second);
    turn_randomly(amplitudes[frequency] * gaussian_radius<float>(first[0]), second[0], parts[0], parts[1]);
}
