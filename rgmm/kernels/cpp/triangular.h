// Small triangular factors, where a call of LAPACK would cost more than the arithmetic.
// All matrices are d × d, and only their upper triangles are read.
#pragma once

#include <math.h>

#include "kernel.h"

namespace rgmm {
namespace {

// Subtracts Σ weight(k) · (line k of M) from `line`, for k from `first` on, at the positions from
// begin(k) to `end`. Taking four lines at once saves most loads and stores of `line`. All four
// start at the first one's begin(k), so a line must be 0 before its own.
template <class Weight, class Begin>
inline void subtract_lines(const AnyDouble* M, Index d, Index first, Weight weight, Begin begin,
                           Index end, AnyDouble* __restrict line) {
    Index k = first;
    for (; k + 4 <= d; k += 4) {
        const double a = weight(k), b = weight(k + 1), c = weight(k + 2), e = weight(k + 3);
        const AnyDouble* __restrict other = M + k * d;
        for (Index i = begin(k); i < end; i++) {
            line[i] -=
                (a * other[i] + b * other[i + d]) + (c * other[i + 2 * d] + e * other[i + 3 * d]);
        }
    }
    for (; k < d; k++) {
        const double a = weight(k);
        for (Index i = begin(k); i < end; i++) line[i] -= a * M[k * d + i];
    }
}

// The upper triangular F with F Fᵀ = S. Returns false unless S is finite and positive definite.
inline bool factorize(const AnyDouble* __restrict S, Index d, AnyDouble* F) {
    // Until the end, the lower triangle holds the transpose, so that each column is contiguous.
    for (Index j = d - 1; j >= 0; j--) {
        AnyDouble* column = F + j * d;
        for (Index i = 0; i <= j; i++) column[i] = S[i * d + j];
        const auto weight = [&](Index k) { return F[k * d + j]; };
        subtract_lines(F, d, j + 1, weight, [](Index) { return 0; }, j + 1, column);
        if (!(column[j] > 0 && __builtin_isfinite(column[j]))) return false;
        column[j] = sqrt(column[j]);
        const double inverse = 1 / column[j];
        for (Index i = 0; i < j; i++) column[i] *= inverse;
    }
    for (Index i = 0; i < d; i++) {
        for (Index j = i + 1; j < d; j++) F[i * d + j] = F[j * d + i], F[j * d + i] = 0;
    }
    return true;
}

// W = F⁻¹, by back substitution. Returns false if F is singular.
inline bool invert(const AnyDouble* __restrict F, Index d, AnyDouble* W) {
    for (Index i = d - 1; i >= 0; i--) {
        if (F[i * d + i] == 0) return false;
        const double inverse = 1 / F[i * d + i];
        AnyDouble* line = W + i * d;
        for (Index j = 0; j < d; j++) line[j] = 0;
        line[i] = inverse;
        const auto weight = [&](Index k) { return F[i * d + k] * inverse; };
        subtract_lines(W, d, i + 1, weight, [](Index k) { return k; }, d, line);
    }
    return true;
}

}  // namespace
}  // namespace rgmm
