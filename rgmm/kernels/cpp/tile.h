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
    INLINE Lines from(Index i) const { return {(*this)[i], stride}; }  // lines[i:]
    INLINE Lines at(Index t) const { return {values + t, stride}; }    // lines[:, t:]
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

#ifdef __AVX2__
// Transposes 4 rows of the columns from i.
INLINE void transpose_piece(const AnyDouble* rows, Index d, Index i, Standardization,
                            Lines<double> x) {
    UNROLLED for (int j = 0; j < 4; j += 2) {
        const AnyDouble* at = rows + i + j;
        const __m256d even = _mm256_set_m128d(read<__m128d>(at + 2 * d), read<__m128d>(at));
        const __m256d odd = _mm256_set_m128d(read<__m128d>(at + 3 * d), read<__m128d>(at + d));
        write(x[i + j], _mm256_unpacklo_pd(even, odd));
        write(x[i + j + 1], _mm256_unpackhi_pd(even, odd));
    }
}

// Standardizes, rounds and transposes 8 rows of the 4 columns from i.
INLINE void transpose_piece(const AnyDouble* rows, Index d, Index i, Standardization units, Lines<float> x) {
    const __m256d centre = read<__m256d>(units.centre + i), gain = read<__m256d>(units.gain + i);
    const auto rounded = [&](int t) {
        return _mm256_cvtpd_ps((read<__m256d>(rows + t * d + i) - centre) * gain);
    };
    __m256 row[4];  // row t in the lower half, and row t + 4 in the upper
    UNROLLED for (int t = 0; t < 4; t++) row[t] = _mm256_set_m128(rounded(t + 4), rounded(t));
    const __m256 left[2] = {_mm256_unpacklo_ps(row[0], row[1]), _mm256_unpacklo_ps(row[2], row[3])};
    const __m256 right[2] = {_mm256_unpackhi_ps(row[0], row[1]), _mm256_unpackhi_ps(row[2], row[3])};
    write(x[i], _mm256_shuffle_ps(left[0], left[1], 0x44));
    write(x[i + 1], _mm256_shuffle_ps(left[0], left[1], 0xee));
    write(x[i + 2], _mm256_shuffle_ps(right[0], right[1], 0x44));
    write(x[i + 3], _mm256_shuffle_ps(right[0], right[1], 0xee));
}

// Transposes as many rows as fill whole cache lines of x, and returns their number.
template <class T>
Index transpose_pieces(const AnyDouble* rows, Index count, Index d, Standardization units, Lines<T> x) {
    constexpr Index step = CACHE_LINE / sizeof(T), half = step / 2;
    const Index whole = count / step * step;
    for (Index t = 0; t < whole; t += step) {
        for (Index next = 0; next < d; next += 4) {
            const Index i = smaller(next, d - 4);  // the last piece overlaps its neighbour
            transpose_piece(rows + t * d, d, i, units, x.at(t));
            transpose_piece(rows + (t + half) * d, d, i, units, x.at(t + half));
        }
    }
    return whole;
}
#else
template <class T>
Index transpose_pieces(const AnyDouble*, Index, Index, Standardization, Lines<T>) {
    return 0;
}
#endif

template <class T>
NOINLINE void transpose(const AnyDouble* rows, Index count, Index d, Standardization units,
                        Lines<T> x) {
    if (d == 1) return transpose_plainly<1>(rows, count, d, units, x);
    if (d == 2) return transpose_plainly<2>(rows, count, d, units, x);
    if (d == 3) return transpose_plainly<3>(rows, count, d, units, x);
    const Index done = transpose_pieces(rows, count, d, units, x);
    transpose_plainly<0>(rows + done * d, count - done, d, units, x.at(done));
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
