// z = W (x − mean) and ‖z‖² for a tile, where W is upper triangular.
#pragma once

#include "tile.h"

namespace rgmm {
namespace {

// A panel is so many lines of W. Its part of z, for one strip of rows, fills most registers:
// 12 of 16, or 24 of the 32 that come with AVX-512.
constexpr int PANEL = 6;
template <class T> using PanelStrip = Strip<T, VECTOR_BYTES == 64 ? 4 : 2>;

INLINE Index triangle_size(Index d) { return d * (d + 1) / 2; }

// Stores W / gain in the order in which `whiten` reads it: panel by panel, column by column.
template <class T> void pack_whitener(const AnyDouble* W, Index d, const double* gain, T* packed) {
    for (Index top = 0; top < d; top += PANEL) {
        for (Index j = top; j < d; j++) {
            const double width = gain ? 1 / gain[j] : 1;
            const Index bottom = smaller(top + PANEL, j + 1);
            for (Index i = top; i < bottom; i++) *packed++ = T(W[i * d + j] * width);
        }
    }
}

// Lines top to top + Height of z, for the strip at t. Returns where the next panel starts in W.
template <int Height, bool IsLast, class T>
INLINE const T* whiten_panel(Lines<T> x, Index t, Index top, Index d, const T* mean, const T* W,
                             Lines<T> z, PanelStrip<T>& squared) {
    using S = PanelStrip<T>;
    S sums[Height];
    const T* column = x[top] + t;
    UNROLLED for (int j = 0; j < Height; j++, column += x.stride) {  // the triangle
        const S centred = S::load(column) - mean[top + j];
        UNROLLED for (int i = 0; i < j; i++) sums[i] = multiply_add(centred, *W++, sums[i]);
        sums[j] = centred * *W++;
    }
    if constexpr (!IsLast) {
        for (Index j = top + Height; j < d; j++, column += x.stride) {  // the rectangle beside it
            const S centred = S::load(column) - mean[j];
            UNROLLED for (int i = 0; i < Height; i++) sums[i] = multiply_add(centred, *W++, sums[i]);
        }
    }
    T* line = z[top] + t;
    UNROLLED for (int i = 0; i < Height; i++, line += z.stride) {
        sums[i].store(line);
        squared = multiply_add(sums[i], sums[i], squared);
    }
    return W;
}

template <int LastHeight, class T>
NOINLINE void whiten_strips(Lines<T> x, Index d, Index width, const T* mean, const T* packed,
                            Lines<T> z, T* squared_distances, Prefetcher& prefetcher) {
    if (d == LastHeight) {
        for (Index t = 0; t < width; t += PanelStrip<T>::size) {
            PanelStrip<T> squared = T(0);
            whiten_panel<LastHeight, true>(x, t, 0, d, mean, packed, z, squared);
            squared.store(squared_distances + t);
        }
        return;
    }
    for (Index t = 0; t < width; t += PanelStrip<T>::size) {
        PanelStrip<T> squared = T(0);
        const T* W = packed;
        for (Index top = 0; top < d - LastHeight; top += PANEL) {
            W = whiten_panel<PANEL, false>(x, t, top, d, mean, W, z, squared);
        }
        whiten_panel<LastHeight, true>(x, t, d - LastHeight, d, mean, W, z, squared);
        squared.store(squared_distances + t);
        prefetcher.step();
    }
}

// z may be x itself, since line i depends only on lines i and beyond.
template <class T>
void whiten(Lines<T> x, Index d, Index width, const T* mean, const T* packed, Lines<T> z,
            T* squared_distances, Prefetcher& prefetcher) {
    constexpr decltype(&whiten_strips<1, T>) by_remainder[PANEL] = {
        whiten_strips<6, T>, whiten_strips<1, T>, whiten_strips<2, T>,
        whiten_strips<3, T>, whiten_strips<4, T>, whiten_strips<5, T>};
    by_remainder[d % PANEL](x, d, width, mean, packed, z, squared_distances, prefetcher);
}

}  // namespace
}  // namespace rgmm
