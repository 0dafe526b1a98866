// A tile of rows, transposed: each column becomes a line, so that a vector holds several rows.
#pragma once

#include "simd.h"

namespace rgmm {
namespace {

// A two-dimensional array, whose line i is `lines[i]`.
template <class T> struct Lines {
    T* values = nullptr;
    Index stride = 0;

    Lines() = default;
    Lines(T* first, Index distance) : values(first), stride(distance) {}
    // The padding keeps lines off the same cache sets, and takes what `pack` writes past the end.
    Lines(Scratch& scratch, Index n_lines, Index length) : stride(length + CACHE_LINE / sizeof(T)) {
        values = empty<T>(scratch, n_lines * stride);
    }
    INLINE T* operator[](Index i) const { return values + i * stride; }
    INLINE Lines from(Index i) const { return {(*this)[i], stride}; }
};

// The coordinates (x − centre) · gain, in which float32 is accurate. Float64 takes x as it is.
struct Standardization {
    double *centre = nullptr, *gain = nullptr;

    template <class T, class V> INLINE V apply(V x, Index i) const {
        if constexpr (IS_SINGLE<T>) return (x - centre[i]) * gain[i];
        else return x;
    }
};

// Transposes rows of `Columns` values, or of d if that is 0, one number at a time.
template <int Columns, class T>
void transpose_plainly(const AnyDouble* __restrict rows, Index count, Index d,
                       Standardization units, Lines<T> x) {
    const Index n_columns = Columns ? Columns : d;
    for (Index i = 0; i < n_columns; i++) {
        T* __restrict line = x[i];
        for (Index t = 0; t < count; t++) line[t] = T(units.apply<T>(rows[t * n_columns + i], i));
    }
}

// Transposes the leading rows in squares of 4 × 4, and returns how many rows that was.
#ifdef __AVX2__
template <class T>
Index transpose_squares(const AnyDouble* rows, Index count, Index d, Standardization units,
                        Lines<T> x) {
    const Index whole = d < 4 ? 0 : count / 4 * 4;
    for (Index t = 0; t < whole; t += 4) {
        for (Index next = 0; next < d; next += 4) {
            const Index first = smaller(next, d - 4);  // the last square overlaps its neighbour
            UNROLLED for (Index i = first; i < first + 4; i += 2) {
                const AnyDouble* at = rows + t * d + i;
                const __m256d even = _mm256_set_m128d(read<__m128d>(at + 2 * d), read<__m128d>(at));
                const __m256d odd =
                    _mm256_set_m128d(read<__m128d>(at + 3 * d), read<__m128d>(at + d));
                const __m256d pair[2] = {units.apply<T>(_mm256_unpacklo_pd(even, odd), i),
                                         units.apply<T>(_mm256_unpackhi_pd(even, odd), i + 1)};
                UNROLLED for (int j = 0; j < 2; j++) {
                    if constexpr (IS_SINGLE<T>) write(x[i + j] + t, _mm256_cvtpd_ps(pair[j]));
                    else write(x[i + j] + t, pair[j]);
                }
            }
        }
    }
    return whole;
}
#else
template <class T>
Index transpose_squares(const AnyDouble*, Index, Index, Standardization, Lines<T>) {
    return 0;
}
#endif

template <class T>
NOINLINE void transpose(const AnyDouble* rows, Index count, Index d, Standardization units,
                        Lines<T> x) {
    if (d == 1) return transpose_plainly<1>(rows, count, d, units, x);
    if (d == 2) return transpose_plainly<2>(rows, count, d, units, x);
    if (d == 3) return transpose_plainly<3>(rows, count, d, units, x);
    const Index done = transpose_squares(rows, count, d, units, x);
    transpose_plainly<0>(rows + done * d, count - done, d, units, Lines<T>(x[0] + done, x.stride));
}

// Σ x² over a tile, which is NaN if and only if a value is missing.
template <class T> double sum_of_squares(Lines<T> x, Index d, Index width) {
    using S = Strip<T>;
    S total = T(0);
    for (Index i = 0; i < d; i++) {
        for (Index t = 0; t < width; t += S::size) {
            const S value = S::load(x[i] + t);
            total = multiply_add(value, value, total);
        }
    }
    return sum(total);
}

// Asks for the next tile's rows a little at a time, so that they arrive during the arithmetic.
class Prefetcher {
  public:
    void plan(const void* start, Index bytes, Index n_steps) {
        next = static_cast<const char*>(start);
        remaining = bytes / CACHE_LINE;
        per_step = remaining / n_steps + 1;
    }
    INLINE void step() {
        const Index n_lines = smaller(per_step, remaining);
        for (Index i = 0; i < n_lines; i++) __builtin_prefetch(next + i * CACHE_LINE, 0, 2);
        next += n_lines * CACHE_LINE;
        remaining -= n_lines;
    }

  private:
    const char* next = nullptr;
    Index remaining = 0, per_step = 0;
};

}  // namespace
}  // namespace rgmm
