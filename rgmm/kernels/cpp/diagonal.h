// Distances and moments for diagonal whiteners.
#pragma once

#include "tile.h"

namespace rgmm {
namespace {

enum class Rows {
    complete,
    incomplete,
    whitened,  // by a shared whitener, so that each component's own is the identity
};

// ‖z‖² for one strip of complete rows.
template <Rows Kind, class T>
INLINE Strip<T> diagonal_distances(Lines<T> x, Index d, const T* mean, const T* whitener) {
    using S = Strip<T>;
    S squared = T(0);
    for (Index i = 0; i < d; i++) {
        S z = S::load(x[i]) - mean[i];
        if constexpr (Kind != Rows::whitened) z = z * whitener[i];
        squared = multiply_add(z, z, squared);
    }
    return squared;
}

// For each row, ‖z‖² over its observed values, and Σ log whitener over its missing ones.
template <class T>
NOINLINE void incomplete_distances(Lines<T> x, Index d, Index width, const T* mean,
                                   const T* whitener, const T* log_whitener, T* squared_distances,
                                   T* unobserved_logs) {
    using S = Strip<T, 2>;
    for (Index t = 0; t < width; t += S::size) {
        S squared = T(0), logs = T(0);
        for (Index i = 0; i < d; i++) {
            const S value = S::load(x[i] + t),
                    z = unless_nan(value, (value - mean[i]) * whitener[i]);
            squared = multiply_add(z, z, squared);
            logs = logs + if_nan(value, log_whitener[i]);
        }
        squared.store(squared_distances + t);
        logs.store(unobserved_logs + t);
    }
}

// For each row, the sum of `values` (d,) over its missing columns.
template <class T>
NOINLINE void sum_over_missing(Lines<T> x, Index d, Index width, const T* values, T* sums) {
    using S = Strip<T>;
    for (Index t = 0; t < width; t += S::size) {
        S total = T(0);
        for (Index i = 0; i < d; i++) total = total + if_nan(S::load(x[i] + t), values[i]);
        total.store(sums + t);
    }
}

// One component's part in the moments of a tile.
template <class T> struct DiagonalTerms {
    const T *mean, *whitener;
    const T *counted, *scaled;  // w r and w r u, for each row
    double *first, *second;     // the second is left alone for whitened rows
};

// Adds the moments of `Height` columns from `top`.
template <Rows Kind, int Height, class T>
INLINE void add_diagonal_columns(Lines<T> x, Index top, Index width, const DiagonalTerms<T>& own) {
    using S = Strip<T, Height <= 2 || Kind == Rows::whitened ? 2 : 1>;
    S first[Height] = {}, second[Height] = {}, unobserved[Height] = {};
    for (Index t = 0; t < width; t += S::size) {
        const S weight = S::load(own.scaled + t);
    UNROLLED for (int i = 0; i < Height; i++) {
            const S value = S::load(x[top + i] + t);
            S centred = value - own.mean[top + i];
            if constexpr (Kind == Rows::incomplete) {
                centred = unless_nan(value, centred);
                unobserved[i] = unobserved[i] + if_nan(value, S::load(own.counted + t));
            }
            if constexpr (Kind == Rows::whitened) {
                first[i] = multiply_add(weight, centred, first[i]);
            } else {
                const S weighted = weight * centred;
                first[i] = first[i] + weighted;
                second[i] = multiply_add(weighted, centred, second[i]);
            }
        }
    }
    Vector<T> firsts[4] = {}, seconds[4] = {}, variances[4] = {};
    Quad gain = {};
    UNROLLED for (int i = 0; i < Height; i++) {
        firsts[i] = first[i].folded();
        seconds[i] = second[i].folded();
        variances[i] = unobserved[i].folded();
        gain[i] = Kind == Rows::whitened ? 1 : own.whitener[top + i];
    }
    add_to(own.first + top, four_sums(firsts) * gain);
    if (Kind != Rows::whitened) add_to(own.second + top, four_sums(seconds) * gain * gain);
    if (Kind == Rows::incomplete) add_to(own.second + top, four_sums(variances));
}

// The components are the inner loop, so that they find the columns in the fastest cache.
template <Rows Kind, class T>
NOINLINE void add_diagonal_moments(Lines<T> x, Index d, Index width, const DiagonalTerms<T>* terms,
                                   Index n_terms, Prefetcher& prefetcher) {
    for (Index top = 0; top < d; top += 4) {
        for (Index k = 0; k < n_terms; k++) {
            if (d - top >= 4) add_diagonal_columns<Kind, 4>(x, top, width, terms[k]);
            if (d - top == 3) add_diagonal_columns<Kind, 3>(x, top, width, terms[k]);
            if (d - top == 2) add_diagonal_columns<Kind, 2>(x, top, width, terms[k]);
            if (d - top == 1) add_diagonal_columns<Kind, 1>(x, top, width, terms[k]);
            prefetcher.step();
        }
    }
}

}  // namespace
}  // namespace rgmm
