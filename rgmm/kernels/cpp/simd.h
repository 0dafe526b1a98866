// Arithmetic on several numbers at once, through the vector types of GCC and Clang.
//
// This header and those that include it are compiled once for each instruction set. So they
// define everything in an unnamed namespace and use no templates of the standard library: the
// linker would keep one copy of those, perhaps with instructions that the processor lacks.
#pragma once

#include <math.h>
#include <stdint.h>
#include <string.h>
#ifdef __AVX2__
#include <immintrin.h>
#endif

#include "kernel.h"
#include "scratch.h"

#define INLINE inline __attribute__((always_inline))
#define NOINLINE __attribute__((noinline))
// Unrolling a loop of known length lets the arrays that it indexes live in registers.
#define UNROLLED _Pragma("GCC unroll 16")

namespace rgmm {
namespace {

constexpr Index VECTOR_BYTES = RGMM_VECTOR_BYTES, CACHE_LINE = 64;
constexpr double INF = __builtin_inf(), NOT_A_NUMBER = __builtin_nan("");
constexpr double LOG_TWO = 0.693147180559945309, PI = 3.141592653589793238;

// All that differs between float64 and float32.
template <class T> struct Precision;

template <> struct Precision<double> {
    typedef double Vector __attribute__((vector_size(VECTOR_BYTES)));
    typedef uint64_t Bits __attribute__((vector_size(VECTOR_BYTES)));
    static constexpr int mantissa_bits = 52, exp_terms = 13, log_terms = 10;
    static constexpr double moment_cutoff = -46, max_squared_distance = 1e300;
    static constexpr double max_shared_reach = 1e3;
};

template <> struct Precision<float> {
    typedef float Vector __attribute__((vector_size(VECTOR_BYTES)));
    typedef uint32_t Bits __attribute__((vector_size(VECTOR_BYTES)));
    static constexpr int mantissa_bits = 23, exp_terms = 7, log_terms = 4;
    static constexpr float moment_cutoff = -20, max_squared_distance = 1e36f;
    static constexpr double max_shared_reach = 30;
};

template <class T> using Vector = typename Precision<T>::Vector;
template <class T> constexpr Index LANES = VECTOR_BYTES / sizeof(T);
template <class T> constexpr bool IS_SINGLE = sizeof(T) == sizeof(float);
typedef double Quad __attribute__((vector_size(4 * sizeof(double))));

template <class T> INLINE T smaller(T a, T b) { return a < b ? a : b; }  // b if either is NaN
template <class T> INLINE T larger(T a, T b) { return a > b ? a : b; }
INLINE Index round_up(Index n, Index step) { return (n + step - 1) / step * step; }

template <class T> T* empty(Scratch& scratch, Index size) {
    return static_cast<T*>(scratch.allocate(size * sizeof(T)));
}

template <class T> T* zeros(Scratch& scratch, Index size) {
    return static_cast<T*>(memset(empty<T>(scratch, size), 0, size * sizeof(T)));
}

// Loads and stores at any address.
template <class V> struct __attribute__((packed, may_alias)) Unaligned {
    V value;
};
template <class V> INLINE V read(const void* from) {
    return static_cast<const Unaligned<V>*>(from)->value;
}
template <class V> INLINE void write(void* to, V value) {
    static_cast<Unaligned<V>*>(to)->value = value;
}

// N vectors that act as one short array. A processor needs several to keep its units busy.
template <class T, int N = 4> struct Strip {
    using Bits = typename Precision<T>::Bits;
    static constexpr Index size = N * LANES<T>;
    Vector<T> part[N];

    Strip() = default;
    INLINE Strip(T value) {
        UNROLLED for (int i = 0; i < N; i++) part[i] = value - Vector<T>{};
    }
    static INLINE Strip load(const T* from) {
        Strip strip;
        UNROLLED for (int i = 0; i < N; i++) strip.part[i] = read<Vector<T>>(from + i * LANES<T>);
        return strip;
    }
    INLINE void store(T* to) const {
        UNROLLED for (int i = 0; i < N; i++) write(to + i * LANES<T>, part[i]);
    }
    INLINE Vector<T> folded() const {
        Vector<T> total = part[0];
        UNROLLED for (int i = 1; i < N; i++) total += part[i];
        return total;
    }

// The body of a function that returns the strip whose part i is `expression`.
#define PARTWISE(expression)                                            \
    Strip result;                                                       \
    UNROLLED for (int i = 0; i < N; i++) result.part[i] = (expression); \
    return result

    friend INLINE Strip operator+(Strip a, Strip b) { PARTWISE(a.part[i] + b.part[i]); }
    friend INLINE Strip operator-(Strip a, Strip b) { PARTWISE(a.part[i] - b.part[i]); }
    friend INLINE Strip operator*(Strip a, Strip b) { PARTWISE(a.part[i] * b.part[i]); }
    friend INLINE Strip operator/(Strip a, Strip b) { PARTWISE(a.part[i] / b.part[i]); }
    // a b + c. Clang fuses the two operations only if they stand in one expression.
    friend INLINE Strip multiply_add(Strip a, Strip b, Strip c) {
        PARTWISE(a.part[i] * b.part[i] + c.part[i]);
    }
    // np.where(a < b, yes, no)
    friend INLINE Strip where_less(Strip a, Strip b, Strip yes, Strip no) {
        PARTWISE(a.part[i] < b.part[i] ? yes.part[i] : no.part[i]);
    }
    // np.where(a < b, value, 0), and the like, which are cheaper
    friend INLINE Strip if_less(Strip a, Strip b, Strip value) {
        PARTWISE(Vector<T>(Bits(a.part[i] < b.part[i]) & Bits(value.part[i])));
    }
    friend INLINE Strip if_nan(Strip a, Strip value) {
        PARTWISE(Vector<T>(Bits(a.part[i] != a.part[i]) & Bits(value.part[i])));
    }
    friend INLINE Strip unless_nan(Strip a, Strip value) {
        PARTWISE(Vector<T>(~Bits(a.part[i] != a.part[i]) & Bits(value.part[i])));
    }
    friend INLINE Strip minimum(Strip a, Strip b) { PARTWISE(smaller(a.part[i], b.part[i])); }
    friend INLINE Strip maximum(Strip a, Strip b) { PARTWISE(larger(a.part[i], b.part[i])); }
#undef PARTWISE
};

template <class T, int N> INLINE Strip<T, N> square_root(Strip<T, N> x) {
    T values[Strip<T, N>::size];
    x.store(values);
    for (T& value : values) value = IS_SINGLE<T> ? sqrtf(float(value)) : T(sqrt(value));
    return Strip<T, N>::load(values);
}

// The sums of the lanes of four vectors, which cost little more than one.
#ifdef __AVX2__
template <class Half, class V> INLINE Half fold_to(V vector) {
    if constexpr (sizeof(V) == sizeof(Half)) return read<Half>(&vector);
    else return read<Half>(&vector) + read<Half>(reinterpret_cast<char*>(&vector) + sizeof(Half));
}

INLINE Quad four_sums(const Vector<double> (&v)[4]) {
    const __m256d ab = _mm256_hadd_pd(fold_to<__m256d>(v[0]), fold_to<__m256d>(v[1]));
    const __m256d cd = _mm256_hadd_pd(fold_to<__m256d>(v[2]), fold_to<__m256d>(v[3]));
    return _mm256_permute2f128_pd(ab, cd, 0x21) + _mm256_blend_pd(ab, cd, 0b1100);
}

INLINE Quad four_sums(const Vector<float> (&v)[4]) {
    const __m256 ab = _mm256_hadd_ps(fold_to<__m256>(v[0]), fold_to<__m256>(v[1]));
    const __m256 cd = _mm256_hadd_ps(fold_to<__m256>(v[2]), fold_to<__m256>(v[3]));
    const __m256 halves = _mm256_hadd_ps(ab, cd);
    return _mm256_cvtps_pd(_mm256_castps256_ps128(halves) + _mm256_extractf128_ps(halves, 1));
}
#else
template <class V> INLINE Quad four_sums(const V (&v)[4]) {
    Quad sums = {};
    UNROLLED for (size_t lane = 0; lane < sizeof(V) / sizeof(v[0][0]); lane++) {
        sums += Quad{v[0][lane], v[1][lane], v[2][lane], v[3][lane]};
    }
    return sums;
}
#endif

template <class T, int N> INLINE double sum(Strip<T, N> strip) {
    const Vector<T> vectors[4] = {strip.folded()};
    return four_sums(vectors)[0];
}

// Adds to four numbers, so an array of sums needs SPARE more after its end.
INLINE void add_to(double* sums, Quad values) { write(sums, read<Quad>(sums) + values); }
constexpr Index SPARE = 3;

}  // namespace
}  // namespace rgmm
