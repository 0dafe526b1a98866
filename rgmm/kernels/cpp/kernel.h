// What passes between the Python bindings (module.cpp) and the arithmetic (passes.cpp).
// ../numpy_kernel.py defines the results, and ../interface.py describes each array.
#pragma once

#include <cstddef>

namespace rgmm {

using Index = std::ptrdiff_t;  // NumPy's intp

// Arrays that Dask received over the network may start at any byte.
typedef double AnyDouble __attribute__((aligned(1)));
typedef Index AnyIndex __attribute__((aligned(1)));

constexpr Index TILE = 256;  // the rows that share a line of `active`

struct Block {
    Index n;
    const AnyDouble* rows;     // (n, d)
    const AnyDouble* weights;  // (n,) or null
    const AnyIndex* labels;    // (n,) or null
};

enum class Layout { full, shared, diagonal };

struct Parameters {
    Index K, d;
    Layout layout;
    const AnyDouble* log_weights;  // (K,)
    const AnyDouble* means;        // (K, d)
    const AnyDouble* whiteners;    // (K, d, d), (1, d, d) or (K, d), by the layout
    double degrees_of_freedom;     // infinite for a Gaussian
    Index n_flat;                  // the dimensions in which Student's t is Gaussian
    double noise_log_weight;
    const AnyDouble* noise_low;  // (d,), or null if there is no noise
    const AnyDouble* noise_high;
};

struct Moments {
    double log_likelihood, noise_count;
    AnyDouble *counts, *scaled_counts, *first, *second;
};

enum class Wanted { log_density, predict, responsibilities, log_joint, impute, top_two };

struct Scores {
    Wanted wanted;
    AnyDouble* values;  // null for predict; (2, n) for top_two
    AnyIndex* indices;  // (n,) for predict, (2, n) for top_two, and otherwise null
};

// What many steps of EM read and write, beside the arrays of `Parameters`; see
// rgmm/model/compiled_em.py.
struct EmState {
    AnyDouble *log_weights, *counts, *scaled_counts, *zeta, *rho, *log_volumes;  // (K + 1,)
    AnyDouble *means, *centres, *ridge, *log_shapes;                             // (K, d)
    AnyDouble *whiteners, *factors, *scatters, *second, *scale, *axes, *spare;   // stacks
};

struct EmOptions {
    const char* structure;  // mclust's name for the covariances, or "" if they are plain
    double row_scale, reg_covar, tolerance, before;
    bool single, begins_with_m_step, penalized;
    Index n_steps;
};

struct Kmeans {
    Index n, d, K, n_trials, n_steps;
    const AnyDouble *points, *weights, *draws;  // (n, d), (n,) and (K, n_trials)
    bool spread;
    AnyDouble *centres, *squares;  // (K, d), and each point's squared distance (n,)
    AnyIndex* labels;              // (n,)
};

// The entry points of one build of passes.cpp.
struct Kernel {
    void (*moments)(const Block&, const Parameters&, bool single, AnyDouble* active, Moments&);
    void (*score)(const Block&, const Parameters&, const Scores&);
    Index (*em)(const Block&, const Parameters&, const EmState&, const EmOptions&, AnyDouble*,
                bool&);
    void (*kmeans)(const Kmeans&);
};

extern const Kernel portable, avx2, avx512;

}  // namespace rgmm
