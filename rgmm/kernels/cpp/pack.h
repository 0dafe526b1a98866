// Dropping the rows of a tile that have no weight in a component: `lines[:, weights > 0]`.
#pragma once

#include "tile.h"

namespace rgmm {
namespace {

template <class T> Index count_positive(const T* weights, Index width) {
    using S = Strip<T>;
    S count = T(0);
    for (Index t = 0; t < width; t += S::size) {
        count = count + if_less(T(0), S::load(weights + t), T(1));
    }
    return Index(sum(count));
}

#ifdef __AVX2__
// For each set of 32-bit lanes, written as a bit mask, the permutation that moves it to the front.
struct Permutations {
    alignas(32) int32_t lanes[256][8] = {};

    constexpr Permutations() {
        for (int mask = 0; mask < 256; mask++) {
            for (int lane = 0, kept = 0; lane < 8; lane++) {
                if (mask >> lane & 1) lanes[mask][kept++] = lane;
            }
        }
    }
};
constexpr Permutations PERMUTATIONS;

// Copies the rows of positive weight to the front of `to`, with the weights as its line d.
// With `Scaled`, it does the work of `scale_by_roots` on the way.
template <bool Scaled, class T>
NOINLINE void pack(Lines<T> from, Index d, const T* weights, Index width, Lines<T> to) {
    typedef T V __attribute__((vector_size(32)));
    constexpr Index step = sizeof(V) / sizeof(T);
    for (Index t = 0, kept = 0; t < width; t += step) {
        V factor = read<V>(weights + t);
        const int mask = _mm256_movemask_ps(__m256(factor > 0));
        if (!mask) continue;
        if constexpr (Scaled && IS_SINGLE<T>) factor = _mm256_sqrt_ps(factor);
        if constexpr (Scaled && !IS_SINGLE<T>) factor = _mm256_sqrt_pd(factor);
        const __m256i order = read<__m256i>(PERMUTATIONS.lanes[mask]);
        for (Index i = 0; i < d; i++) {
            const V values = Scaled ? read<V>(from[i] + t) * factor : read<V>(from[i] + t);
            write(to[i] + kept, _mm256_permutevar8x32_ps(__m256(values), order));
        }
        write(to[d] + kept, _mm256_permutevar8x32_ps(__m256(factor), order));
        kept += __builtin_popcount(mask) * step / 8;
    }
}
#else
template <bool Scaled, class T>
NOINLINE void pack(Lines<T> from, Index d, const T* weights, Index width, Lines<T> to) {
    for (Index t = 0, kept = 0; t < width; t++) {
        if (!(weights[t] > 0)) continue;
        const T factor = Scaled ? T(sqrt(weights[t])) : weights[t];
        for (Index i = 0; i < d; i++) to[i][kept] = Scaled ? from[i][t] * factor : from[i][t];
        to[d][kept++] = factor;
    }
}
#endif

// Fills up packed lines with zeros, from `count` to a multiple of the strip S. Returns that width.
template <class S, class T> Index pad_with_zeros(Lines<T> lines, Index n_lines, Index count) {
    const Index width = round_up(count, S::size);
    for (Index t = count; t < width; t += LANES<T>) {
        for (Index i = 0; i < n_lines; i++) write(lines[i] + t, Vector<T>{});
    }
    return width;
}

}  // namespace
}  // namespace rgmm
