// Small triangular factors, where a call of LAPACK would cost more than the arithmetic.
// All matrices are d × d, and only their upper triangles are read.
#pragma once

#include <cmath>

#include "kernel.h"

namespace rgmm {

// The upper triangular F with F Fᵀ = S. Returns false unless S is finite and positive definite.
inline bool factorize(const AnyDouble* __restrict S, Index d, AnyDouble* __restrict F) {
    // Until the end, the lower triangle holds the transpose, so that each column is contiguous.
    for (Index j = d - 1; j >= 0; j--) {
        AnyDouble* __restrict column = F + j * d;
        for (Index i = 0; i <= j; i++) column[i] = S[i * d + j];
        for (Index k = j + 1; k < d; k++) {
            const AnyDouble* __restrict later = F + k * d;
            for (Index i = 0; i <= j; i++) column[i] -= later[i] * later[j];
        }
        if (!(column[j] > 0 && std::isfinite(column[j]))) return false;
        column[j] = std::sqrt(column[j]);
        const double inverse = 1 / column[j];
        for (Index i = 0; i < j; i++) column[i] *= inverse;
    }
    for (Index i = 0; i < d; i++) {
        for (Index j = i + 1; j < d; j++) F[i * d + j] = F[j * d + i], F[j * d + i] = 0;
    }
    return true;
}

// W = F⁻¹, by back substitution. Returns false if F is singular.
inline bool invert(const AnyDouble* __restrict F, Index d, AnyDouble* __restrict W) {
    for (Index i = d - 1; i >= 0; i--) {
        if (F[i * d + i] == 0) return false;
        const double inverse = 1 / F[i * d + i];
        AnyDouble* __restrict line = W + i * d;
        for (Index j = 0; j < d; j++) line[j] = 0;
        line[i] = inverse;
        for (Index k = i + 1; k < d; k++) {
            const AnyDouble* __restrict later = W + k * d;
            const double factor = F[i * d + k] * inverse;
            for (Index j = k; j < d; j++) line[j] -= factor * later[j];
        }
    }
    return true;
}

}  // namespace rgmm
