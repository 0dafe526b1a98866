// Sums of outer products over a tile, for triangular whiteners.
#pragma once

#include "tile.h"

namespace rgmm {
namespace {

// Adds the products of the lines of y from `top` with four lines from `left`.
template <int Height, class T>
INLINE void add_rectangle(Lines<T> y, Index width, Index top, Index left, Lines<double> sums) {
    using V = Vector<T>;
    V totals[Height][4] = {};
    for (Index t = 0; t < width; t += LANES<T>) {
        V values[Height];
    UNROLLED for (int i = 0; i < Height; i++) values[i] = read<V>(y[top + i] + t);
        UNROLLED for (int j = 0; j < 4; j++) {
            const V other = read<V>(y[left + j] + t);
            UNROLLED for (int i = 0; i < Height; i++) totals[i][j] += values[i] * other;
        }
    }
    UNROLLED for (int i = 0; i < Height; i++) add_to(sums[top + i] + left, four_sums(totals[i]));
}

// Adds the products of the lines of y from `top` with each other.
template <int Size, class T>
INLINE void add_triangle(Lines<T> y, Index width, Index top, Lines<double> sums) {
    using V = Vector<T>;
    V totals[Size][4] = {};
    for (Index t = 0; t < width; t += LANES<T>) {
        V values[Size];
        UNROLLED for (int j = 0; j < Size; j++) {
            values[j] = read<V>(y[top + j] + t);
            UNROLLED for (int i = 0; i <= j; i++) totals[i][j] += values[i] * values[j];
        }
    }
    UNROLLED for (int i = 0; i < Size; i++) add_to(sums[top + i] + top, four_sums(totals[i]));
}

// Adds the upper triangle of y yᵀ to `sums`.
template <class T>
NOINLINE void add_products(Lines<T> y, Index n_lines, Index width, Lines<double> sums) {
    const Index odd = n_lines % 4;
    if (odd == 1) add_triangle<1>(y, width, 0, sums);
    if (odd == 2) add_triangle<2>(y, width, 0, sums);
    if (odd == 3) add_triangle<3>(y, width, 0, sums);
    // A band of lines stays in the fastest cache, while the later ones and the sums stream past.
    constexpr Index band = 12;
    for (Index first = 0, end = odd + band; first < n_lines; first = end, end += band) {
        for (Index left = larger(first, odd); left < n_lines; left += 4) {
            const Index bottom = smaller(left, end);
            Index top = first;
            // The 32 registers of AVX-512 hold the sums of six lines, and 16 those of three.
            // One line is not left over, since it would wait for its own additions.
            for (; VECTOR_BYTES == 64 && bottom - top >= 6 && bottom - top != 7; top += 6) {
                add_rectangle<6>(y, width, top, left, sums);
            }
            for (; bottom - top >= 3 && bottom - top != 4; top += 3) {
                add_rectangle<3>(y, width, top, left, sums);
            }
            for (; bottom - top >= 2; top += 2) add_rectangle<2>(y, width, top, left, sums);
            if (top < bottom) add_rectangle<1>(y, width, top, left, sums);
            if (left < end) add_triangle<4>(y, width, left, sums);
        }
    }
}

// With so few columns, all the sums of a component fit in registers at once.
constexpr Index MAX_FEW_COLUMNS = 4;

// Adds Σ weight z zᵀ to the upper triangle of `sums`, and Σ weight z to its column D.
template <int D, class T>
NOINLINE void add_few_columns(Lines<T> z, const T* weights, Index width, Lines<double> sums) {
    using S = Strip<T, D == 1 ? 4 : D == 2 ? 2 : 1>;
    S first[D] = {}, second[D][D] = {};
    for (Index t = 0; t < width; t += S::size) {
        UNROLLED for (int i = 0; i < D; i++) {
            const S weighted = S::load(weights + t) * S::load(z[i] + t);
            first[i] = first[i] + weighted;
            UNROLLED for (int j = i; j < D; j++) {
                second[i][j] = multiply_add(weighted, S::load(z[j] + t), second[i][j]);
            }
        }
    }
    Vector<T> firsts[4] = {};
    UNROLLED for (int i = 0; i < D; i++) {
        Vector<T> line[4] = {};
        UNROLLED for (int j = i; j < D; j++) line[j] = second[i][j].folded();
        add_to(sums[i], four_sums(line));
        firsts[i] = first[i].folded();
    }
    const Quad totals = four_sums(firsts);
    UNROLLED for (int i = 0; i < D; i++) sums[i][D] += totals[i];
}

template <class T>
void add_few_columns(Lines<T> z, Index d, const T* weights, Index width, Lines<double> sums) {
    if (d == 1) add_few_columns<1>(z, weights, width, sums);
    if (d == 2) add_few_columns<2>(z, weights, width, sums);
    if (d == 3) add_few_columns<3>(z, weights, width, sums);
    if (d == 4) add_few_columns<4>(z, weights, width, sums);
}

// y = [z; 1] √weight, so that y yᵀ holds the first and second moments. y may be z.
template <class T>
NOINLINE void scale_by_roots(Lines<T> z, Index d, const T* weights, Index width, Lines<T> y) {
    using S = Strip<T, 2>;
    for (Index t = 0; t < width; t += S::size) {
        const S root = square_root(S::load(weights + t));
        for (Index i = 0; i < d; i++) (S::load(z[i] + t) * root).store(y[i] + t);
        root.store(y[d] + t);
    }
}

}  // namespace
}  // namespace rgmm
