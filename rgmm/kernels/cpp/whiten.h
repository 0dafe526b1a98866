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

// Lines top to top + Height of z, for one strip of rows. Returns where the next panel starts in W.
// The first panel centres x, and leaves the lines that later panels need in z.
template <int Height, bool IsFirst, bool IsLast, class T>
INLINE const T* whiten_panel(Lines<T> x, Index top, Index d, const T* mean, const T* W, Lines<T> z,
                             PanelStrip<T>& squared) {
    using S = PanelStrip<T>;
    S sums[Height];
    UNROLLED for (int j = 0; j < Height; j++) {  // the triangle
        const S centred = IsFirst ? S::load(x[j]) - mean[j] : S::load(z[top + j]);
        UNROLLED for (int i = 0; i < j; i++) sums[i] = multiply_add(centred, *W++, sums[i]);
        sums[j] = centred * *W++;
    }
    for (Index j = top + Height; !IsLast && j < d; j++) {  // the rectangle beside it
        const S centred = IsFirst ? S::load(x[j]) - mean[j] : S::load(z[j]);
        if (IsFirst) centred.store(z[j]);
        UNROLLED for (int i = 0; i < Height; i++) sums[i] = multiply_add(centred, *W++, sums[i]);
    }
    UNROLLED for (int i = 0; i < Height; i++) {
        sums[i].store(z[top + i]);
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
            whiten_panel<LastHeight, true, true>(x.at(t), 0, d, mean, packed, z.at(t), squared);
            squared.store(squared_distances + t);
        }
        return;
    }
    for (Index t = 0; t < width; t += PanelStrip<T>::size) {
        PanelStrip<T> squared = T(0);
        const T* W = whiten_panel<PANEL, true, false>(x.at(t), 0, d, mean, packed, z.at(t), squared);
        for (Index top = PANEL; top < d - LastHeight; top += PANEL) {
            W = whiten_panel<PANEL, false, false>(x, top, d, mean, W, z.at(t), squared);
        }
        whiten_panel<LastHeight, false, true>(x, d - LastHeight, d, mean, W, z.at(t), squared);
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
