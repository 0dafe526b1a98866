// The extension rgmm.kernels._compiled. It checks every array, releases the GIL, and calls the
// kernel of the given name. Python allocates the results.
#include <nanobind/nanobind.h>

#include <cstring>
#include <initializer_list>
#include <string_view>

#include "kernel.h"
#include "triangular.h"

namespace nb = nanobind;

namespace rgmm {
namespace {

void require(bool condition) {
    if (!condition) throw nb::value_error("An array has the wrong shape, type or order in memory.");
}

// A view of a C-contiguous array, or of None. Unlike nb::ndarray, it may be unaligned.
class Array {
  public:
    enum Access { input = PyBUF_RECORDS_RO, output = PyBUF_RECORDS };

    explicit Array(nb::handle object, Access access = input) {
        if (object.is_none()) return;
        if (PyObject_GetBuffer(object.ptr(), &view, access)) throw nb::python_error();
    }
    Array(const Array&) = delete;
    ~Array() { PyBuffer_Release(&view); }

    bool is_none() const { return !view.obj; }
    int ndim() const { return view.ndim; }
    Index size() const { return view.len / Index(sizeof(double)); }
    Index length(int axis) const {
        require(axis >= 0 && axis < view.ndim);
        return view.shape[axis];
    }

    AnyDouble* doubles() const { return static_cast<AnyDouble*>(data("d", sizeof(double))); }
    AnyDouble* doubles(std::initializer_list<Index> shape) const {
        require_shape(shape);
        return doubles();
    }
    AnyDouble* doubles_like(const Array& other) const {
        require(ndim() == other.ndim());
        for (int axis = 0; axis < ndim(); axis++) require(length(axis) == other.length(axis));
        return doubles();
    }
    AnyIndex* indices(std::initializer_list<Index> shape) const {
        require_shape(shape);
        return static_cast<AnyIndex*>(data("ilq", sizeof(Index)));
    }

  private:
    Py_buffer view = {};

    void require_shape(std::initializer_list<Index> shape) const {
        require(ndim() == int(shape.size()));
        int axis = 0;
        for (const Index expected : shape) require(length(axis++) == expected);
    }

    // `codes` are those of Python's struct module. Their prefixes here mean the native byte order.
    void* data(const char* codes, Index item_size) const {
        require(!is_none() && view.itemsize == item_size && PyBuffer_IsContiguous(&view, 'C'));
        const char* code =
            view.format + std::strspn(view.format, PY_LITTLE_ENDIAN ? "@=^<" : "@=^>");
        require(std::strlen(code) == 1 && std::strchr(codes, *code));
        return view.buf;
    }
};

// The tuple from `_flatten` in ../interface.py, whose arrays this holds on to.
struct ParameterArrays {
    Array log_weights, means, whiteners, low, high;
    Parameters values = {};

    explicit ParameterArrays(const nb::tuple& given)
        : log_weights(given[0]), means(given[1]), whiteners(given[2]), low(given[5]),
          high(given[6]) {
        const Index K = values.K = means.length(0), d = values.d = means.length(1);
        require(K > 0 && d > 0);
        values.log_weights = log_weights.doubles({K});
        values.means = means.doubles({K, d});
        if (whiteners.ndim() == 2) {
            values.layout = Layout::diagonal;
            values.whiteners = whiteners.doubles({K, d});
        } else {
            values.layout = whiteners.length(0) == K ? Layout::full : Layout::shared;
            values.whiteners = whiteners.doubles({values.layout == Layout::full ? K : 1, d, d});
        }
        values.degrees_of_freedom = nb::cast<double>(given[3]);
        values.n_flat = nb::cast<Index>(given[7]);
        require(values.n_flat >= 0);
        values.noise_log_weight = nb::cast<double>(given[4]);
        if (!low.is_none()) {
            values.noise_low = low.doubles({d});
            values.noise_high = high.doubles({d});
        }
    }
};

// The kernel of that name, or null unless it was built and this processor can run it.
const Kernel* find_kernel(std::string_view name) {
#ifdef RGMM_X86
    const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#ifdef RGMM_EMULATE_AVX512
    const bool has_avx512 = has_avx2;
#else
    const bool has_avx512 = has_avx2 && __builtin_cpu_supports("avx512f") &&
                            __builtin_cpu_supports("avx512dq") &&
                            __builtin_cpu_supports("avx512vl");
#endif
    if (name == "avx512" && has_avx512) return &avx512;
    if (name == "avx2" && has_avx2) return &avx2;
#endif
    return name == "portable" ? &portable : nullptr;
}

const Kernel& kernel_named(const char* name) {
    if (const Kernel* kernel = find_kernel(name)) return *kernel;
    throw nb::value_error("This processor cannot run the kernel of that name.");
}

nb::list instruction_sets() {
    nb::list names;
    for (const char* name : {"avx512", "avx2", "portable"}) {
        if (find_kernel(name)) names.append(name);
    }
    return names;
}

Block block_of(const Array& rows, const Array& weights, const Array& labels, Index d) {
    const Index n = rows.length(0);
    return {n, rows.doubles({n, d}), weights.is_none() ? nullptr : weights.doubles({n}),
            labels.is_none() ? nullptr : labels.indices({n})};
}

nb::tuple moments(const char* name, nb::handle rows_, nb::handle weights_, nb::handle labels_,
                  const nb::tuple& parameters_, bool single, nb::handle active_, nb::handle counts_,
                  nb::handle scaled_counts_, nb::handle first_, nb::handle second_) {
    const Kernel& kernel = kernel_named(name);
    const ParameterArrays parameters(parameters_);
    const Array rows(rows_), weights(weights_), labels(labels_), active(active_, Array::output);
    const Array counts(counts_, Array::output), scaled_counts(scaled_counts_, Array::output);
    const Array first(first_, Array::output), second(second_, Array::output);
    const Index n = rows.length(0), K = parameters.values.K, d = parameters.values.d;
    const Block block = block_of(rows, weights, labels, d);
    AnyDouble* lines = active.is_none() ? nullptr : active.doubles({(n + TILE - 1) / TILE, K});
    Moments out = {};
    out.counts = counts.doubles({K});
    out.scaled_counts = scaled_counts.doubles({K});
    out.first = first.doubles({K, d});
    out.second = second.doubles_like(parameters.whiteners);
    {
        const nb::gil_scoped_release released;
        kernel.moments(block, parameters.values, single, lines, out);
    }
    return nb::make_tuple(out.log_likelihood, out.noise_count);
}

void run_score(const char* name, const Array& rows, const Parameters& parameters, Scores out) {
    const Kernel& kernel = kernel_named(name);
    const Index n = rows.length(0);
    const Block block = {n, rows.doubles({n, parameters.d}), nullptr, nullptr};
    const nb::gil_scoped_release released;
    kernel.score(block, parameters, out);
}

void score(const char* name, nb::handle rows_, const nb::tuple& parameters_, const char* wanted_,
           nb::handle out_) {
    const ParameterArrays parameters(parameters_);
    const Array rows(rows_), out(out_, Array::output);
    const Index n = rows.length(0), n_terms = parameters.values.K + !parameters.low.is_none();
    const std::string_view wanted = wanted_;
    Scores scores;
    if (wanted == "log_density") scores = {Wanted::log_density, out.doubles({n}), nullptr};
    else if (wanted == "predict") scores = {Wanted::predict, nullptr, out.indices({n})};
    else if (wanted == "responsibilities")
        scores = {Wanted::responsibilities, out.doubles({n, n_terms}), nullptr};
    else if (wanted == "log_joint")
        scores = {Wanted::log_joint, out.doubles({n, n_terms}), nullptr};
    else if (wanted == "impute") scores = {Wanted::impute, out.doubles_like(rows), nullptr};
    else throw nb::value_error("There is no score of that name.");
    run_score(name, rows, parameters.values, scores);
}

void top_two(const char* name, nb::handle rows_, const nb::tuple& parameters_, nb::handle ranks_,
             nb::handle logs_) {
    const ParameterArrays parameters(parameters_);
    const Array rows(rows_), ranks(ranks_, Array::output), logs(logs_, Array::output);
    const Index n = rows.length(0);
    run_score(name, rows, parameters.values,
              {Wanted::top_two, logs.doubles({2, n}), ranks.indices({2, n})});
}

// The arrays of `EmState` come in three, by their shapes, and in the order of its fields.
nb::tuple em(const char* name, const nb::tuple& block_, const nb::tuple& parameters_,
             nb::handle numbers_, nb::handle vectors_, nb::handle stacks_, nb::handle values_,
             const char* structure, double row_scale, double reg_covar, double tolerance,
             double before, bool single, bool begins_with_m_step, bool penalized) {
    const Kernel& kernel = kernel_named(name);
    const ParameterArrays arrays(parameters_);
    const Array rows(block_[0]), weights(block_[1]), labels(block_[2]);
    const Array values(values_, Array::output);
    const Array numbers(numbers_, Array::output), vectors(vectors_, Array::output);
    const Array stacks(stacks_, Array::output);
    Parameters parameters = arrays.values;
    const Index K = parameters.K, d = parameters.d, size = arrays.whiteners.size();
    const Block block = block_of(rows, weights, labels, d);
    require(stacks.size() == 7 * size && values.size() > K);
    require(!*structure || (std::strlen(structure) == 3 && parameters.layout != Layout::shared));
    AnyDouble *n = numbers.doubles({6, K + 1}), *v = vectors.doubles({4, K, d}),
              *s = stacks.doubles();
    const Index m = K + 1, w = K * d;
    const EmState state = {n,
                           n + m,
                           n + 2 * m,
                           n + 3 * m,
                           n + 4 * m,
                           n + 5 * m,
                           v,
                           v + w,
                           v + 2 * w,
                           v + 3 * w,
                           s,
                           s + size,
                           s + 2 * size,
                           s + 3 * size,
                           s + 4 * size,
                           s + 5 * size,
                           s + 6 * size};
    parameters.means = state.means;
    parameters.whiteners = state.whiteners;
    const EmOptions options = {structure, row_scale,          reg_covar, tolerance,        before,
                               single,    begins_with_m_step, penalized, values.size() - K};
    AnyDouble* out = values.doubles();
    bool converged = false;
    Index n_values;
    {
        const nb::gil_scoped_release released;
        n_values = kernel.em(block, parameters, state, options, out, converged);
    }
    return nb::make_tuple(n_values, converged);
}

void kmeans(const char* name, nb::handle points_, nb::handle weights_, nb::handle draws_,
            bool spread, Index n_steps, nb::handle centres_, nb::handle squares_,
            nb::handle labels_) {
    const Kernel& kernel = kernel_named(name);
    const Array points(points_), weights(weights_), draws(draws_), centres(centres_, Array::output);
    const Array squares(squares_, Array::output), labels(labels_, Array::output);
    const Index n = points.length(0), d = points.length(1), K = draws.length(0);
    const Index n_trials = draws.length(1);
    require(n > 0 && d > 0 && K > 0 && n_trials > 0);
    const Kmeans job = {n,
                        d,
                        K,
                        n_trials,
                        n_steps,
                        points.doubles({n, d}),
                        weights.doubles({n}),
                        draws.doubles({K, n_trials}),
                        spread,
                        centres.doubles({K, d}),
                        squares.doubles({n}),
                        labels.indices({n})};
    const nb::gil_scoped_release released;
    kernel.kmeans(job);
}

// Applies `function` to each matrix of a stack (..., d, d), until it fails.
bool map_matrices(decltype(invert) function, const Array& in, const Array& out) {
    const Index d = in.length(in.ndim() - 1);
    require(d > 0 && in.length(in.ndim() - 2) == d);
    const AnyDouble* from = in.doubles();
    AnyDouble* to = out.doubles_like(in);
    for (Index at = 0; at < in.size(); at += d * d) {
        if (!function(from + at, d, to + at)) return false;
    }
    return true;
}

bool factorize_all(nb::handle matrices, nb::handle factors_, nb::handle inverses) {
    const Array factors(factors_, Array::output);
    return map_matrices(factorize, Array(matrices), factors) &&
           map_matrices(invert, factors, Array(inverses, Array::output));
}

bool invert_all(nb::handle factors, nb::handle inverses) {
    return map_matrices(invert, Array(factors), Array(inverses, Array::output));
}

}  // namespace
}  // namespace rgmm

NB_MODULE(_compiled, module) {
    module.def("instruction_sets", rgmm::instruction_sets);
    module.def("moments", rgmm::moments, nb::arg("kernel"), nb::arg("rows"),
               nb::arg("weights").none(), nb::arg("labels").none(), nb::arg("parameters"),
               nb::arg("single"), nb::arg("active").none(), nb::arg("counts"),
               nb::arg("scaled_counts"), nb::arg("first"), nb::arg("second"));
    module.def("score", rgmm::score);
    module.def("top_two", rgmm::top_two);
    module.def("em", rgmm::em);
    module.def("kmeans", rgmm::kmeans);
    module.def("factorize", rgmm::factorize_all);
    module.def("invert", rgmm::invert_all);
}
