// The exponential and the logarithm of a strip, good to a few units in the last place.
#pragma once

#include "simd.h"

namespace rgmm {
namespace {

constexpr int MAX_TERMS = 13;

struct Series {
    double coefficient[MAX_TERMS];
};

constexpr Series exp_series() {  // 1 / n!
    Series series = {{1}};
    for (int n = 1; n < MAX_TERMS; n++) series.coefficient[n] = series.coefficient[n - 1] / n;
    return series;
}

constexpr Series atanh_series() {  // 2 atanh(s) / s, in powers of s²
    Series series = {};
    for (int n = 0; n < MAX_TERMS; n++) series.coefficient[n] = 2.0 / (2 * n + 1);
    return series;
}

constexpr Series EXP_SERIES = exp_series(), ATANH_SERIES = atanh_series();

// Horner's rule in x², for the even and the odd powers side by side, which halves the wait.
template <int Terms, class T, int N>
INLINE Strip<T, N> polynomial(const Series& series, Strip<T, N> x) {
    const auto pair = [&](int n) -> Strip<T, N> {
        if (n + 1 == Terms) return T(series.coefficient[n]);
        return multiply_add(x, T(series.coefficient[n + 1]), T(series.coefficient[n]));
    };
    constexpr int last = (Terms - 1) / 2 * 2;
    const Strip<T, N> square = x * x;
    Strip<T, N> value = pair(last);
    UNROLLED for (int n = last - 2; n >= 0; n -= 2) value = multiply_add(value, square, pair(n));
    return value;
}

// exp(x) = 2ⁿ exp(x − n log 2). The result is arbitrary where it would underflow.
template <class T, int N> INLINE Strip<T, N> exponential(Strip<T, N> x) {
    using Bits = typename Precision<T>::Bits;
    constexpr int shift = Precision<T>::mantissa_bits;
    constexpr T rounder = T(3ull << (shift - 1));  // adding it leaves an integer in the low bits
    const Strip<T, N> rounded = multiply_add(x, T(1 / LOG_TWO), rounder);
    const Strip<T, N> rest = multiply_add(rounded - rounder, T(-LOG_TWO), x);
    Strip<T, N> result = polynomial<Precision<T>::exp_terms>(EXP_SERIES, rest);
    UNROLLED for (int i = 0; i < N; i++) {
        result.part[i] = Vector<T>(Bits(result.part[i]) + (Bits(rounded.part[i]) << shift));
    }
    return result;
}

// log(1 + x) = n log 2 + 2 atanh(f / (2 + f)), where 1 + x = 2ⁿ (1 + f) and 1 + f is within a
// factor √2 of 1. It needs 1 + x ≥ √½.
template <class T, int N> INLINE Strip<T, N> log_one_plus(Strip<T, N> x) {
    using Bits = typename Precision<T>::Bits;
    constexpr int shift = Precision<T>::mantissa_bits;
    const Vector<T> root_half = T(0.7071067811865476) - Vector<T>{};
    const Vector<T> large = T(1ull << shift) - Vector<T>{};  // its low bits count in units
    Strip<T, N> n, mantissa = x + T(1);
    UNROLLED for (int i = 0; i < N; i++) {
        const Bits exponent = (Bits(mantissa.part[i]) - Bits(root_half)) >> shift;
        mantissa.part[i] = Vector<T>(Bits(mantissa.part[i]) - (exponent << shift));
        n.part[i] = Vector<T>(exponent | Bits(large)) - large;
    }
    const Strip<T, N> f = where_less(n, T(1), x, mantissa - T(1)), s = f / (f + T(2));
    return multiply_add(s, polynomial<Precision<T>::log_terms>(ATANH_SERIES, s * s), n * T(LOG_TWO));
}

}  // namespace
}  // namespace rgmm
