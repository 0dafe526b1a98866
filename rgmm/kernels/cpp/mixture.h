// The parameters, prepared once for each call in the precision of the arithmetic.
#pragma once

#include "whiten.h"

namespace rgmm {
namespace {

// log_generator(0, d) of ../../core/densities.py.
double log_constant(double nu, double d) {
    if (nu == INF) return -d / 2 * log(2 * PI);
    if (nu < 1e4) return lgamma((nu + d) / 2) - lgamma(nu / 2) - d / 2 * log(nu * PI);
    // Those terms cancel for large ν. This is their sum by Stirling's series.
    const double excess = (nu + d - 1) / 2 * log1p(d / nu) - d / 2 - d / (6 * nu * (nu + d));
    return excess - d / 2 * log(2 * PI);
}

bool all_finite(const AnyDouble* values, Index size) {
    uint64_t overflows = 0;  // adding 1 to an exponent of all ones carries into the sign
    for (Index i = 0; i < size; i++) {
        overflows |= (read<uint64_t>(values + i) & 0x7ffull << 52) + (1ull << 52);
    }
    return !(overflows >> 63);
}

// Σ log values[i · step], with one logarithm for many factors.
double log_product(const AnyDouble* values, Index size, Index step) {
    double total = 0, product = 1;
    for (Index i = 0; i < size; i++) {
        const double value = values[i * step], next = product * value;
        if (next > 1e-200 && next < 1e200) product = next;
        else total += log(product) + log(value), product = 1;
    }
    return total + log(product);
}

// The parameters as they were given, and what follows from them in either precision.
struct Model : Parameters {
    bool dense, student, finite;
    Index n_whiteners, whitener_size, diagonal_step;
    double* offsets;  // (K,): the log joint density at each mean
    double noise_offset = -INF;
    double* log_ranges = nullptr;    // (d,): of the noise component's box
    double* shared_means = nullptr;  // (K, d): W (mean − the heaviest mean), if W is shared
    double shared_reach = INF;       // the largest of them
    Index heaviest = 0;

    Model(const Parameters& given, Scratch& scratch) : Parameters(given) {
        dense = layout != Layout::diagonal;
        student = degrees_of_freedom != INF;
        n_whiteners = layout == Layout::shared ? 1 : K;
        whitener_size = dense ? d * d : d;
        diagonal_step = dense ? d + 1 : 1;
        finite = all_finite(means, K * d) && all_finite(whiteners, n_whiteners * whitener_size);
        offsets = empty<double>(scratch, K);
        const double constant = constant_for(double(d));
        double log_determinant = 0;
        for (Index k = 0; k < K; k++) {
            if (k < n_whiteners) log_determinant = log_product(whitener(k), d, diagonal_step);
            offsets[k] = log_weights[k] + log_determinant + constant;
            finite &= offsets[k] < INF;
            if (offsets[k] > offsets[heaviest]) heaviest = k;
        }
        if (noise_low) prepare_noise(scratch);
        if (layout == Layout::shared) whiten_means(scratch);
    }

    double constant_for(double n_observed) const {
        const double flat = smaller(n_observed, double(n_flat));
        return log_constant(degrees_of_freedom, n_observed - flat) + log_constant(INF, flat);
    }
    Index whitener_of(Index k) const { return layout == Layout::shared ? 0 : k; }
    const AnyDouble* whitener(Index k) const { return whiteners + whitener_of(k) * whitener_size; }
    double diagonal(Index k, Index i) const { return whitener(k)[i * diagonal_step]; }

  private:
    void prepare_noise(Scratch& scratch) {
        log_ranges = empty<double>(scratch, d);
        noise_offset = noise_log_weight;
        for (Index i = 0; i < d; i++) {
            log_ranges[i] = log(noise_high[i] - noise_low[i]);
            noise_offset -= log_ranges[i];
        }
        finite &= noise_offset == noise_offset;
    }

    void whiten_means(Scratch& scratch) {
        const Index width = round_up(K, PanelStrip<double>::size);
        const Lines<double> lines(scratch, d + 1, width);
        double* packed = empty<double>(scratch, triangle_size(d));
        double* centre = empty<double>(scratch, d);
        pack_whitener(whiteners, d, nullptr, packed);
        for (Index i = 0; i < d; i++) {
            centre[i] = means[heaviest * d + i];
            for (Index k = 0; k < width; k++) lines[i][k] = means[smaller(k, K - 1) * d + i];
        }
        Prefetcher idle;
        whiten(lines, d, width, centre, packed, lines, lines[d], idle);
        shared_means = empty<double>(scratch, K * d);
        shared_reach = 0;
        for (Index k = 0; k < K; k++) {
            for (Index i = 0; i < d; i++) {
                shared_means[k * d + i] = lines[i][k];
                shared_reach = larger(fabs(lines[i][k]), shared_reach);
            }
        }
    }
};

// The mixture's own centre and widths, or null pointers if float32 would be inaccurate in them.
Standardization standardize(const Model& model, Scratch& scratch) {
    // A component's distance from the centre, in its own deviations: z is then good to 1e-3.
    constexpr double max_reach = 2e4;
    constexpr double max_gain = 1e12, max_degrees_of_freedom = 1e9;  // to stay in float32's range
    const Index K = model.K, d = model.d;
    if (!model.finite || (model.student && model.degrees_of_freedom > max_degrees_of_freedom)) {
        return {};
    }
    if (model.shared_means && model.shared_reach > Precision<float>::max_shared_reach) return {};

    double *weights = empty<double>(scratch, K), peak = -INF, total = 0;
    for (Index k = 0; k < K; k++) peak = larger<double>(model.log_weights[k], peak);
    for (Index k = 0; k < K; k++) total += weights[k] = exp(model.log_weights[k] - peak);
    double *centre = zeros<double>(scratch, d), *gain = zeros<double>(scratch, d);
    for (Index k = 0; k < K; k++) {
        for (Index i = 0; i < d; i++) centre[i] += weights[k] / total * model.means[k * d + i];
    }
    const auto extent = [&](Index k, Index i) {  // about how far the component's rows lie
        return fabs(model.means[k * d + i] - centre[i]) + 1 / model.diagonal(k, i);
    };
    for (Index k = 0; k < K; k++) {
        for (Index i = 0; i < d; i++) gain[i] += weights[k] / total * extent(k, i);
    }
    for (Index i = 0; i < d; i++) gain[i] = 1 / gain[i];

    double* steepest = empty<double>(scratch, d);  // the largest entry in each column of W
    for (Index k = 0; k < K; k++) {
        if (k < model.n_whiteners) {
            for (Index j = 0; j < d; j++) steepest[j] = model.diagonal(k, j);
            const AnyDouble* W = model.whitener(k);
            for (Index i = 0; model.dense && i < d; i++) {
                for (Index j = i; j < d; j++) steepest[j] = larger(fabs(W[i * d + j]), steepest[j]);
            }
        }
        for (Index i = 0; i < d; i++) {
            const bool in_range =
                steepest[i] < max_gain * gain[i] && extent(k, i) * gain[i] < max_gain;
            if (!(in_range && steepest[i] * extent(k, i) < max_reach)) return {};
        }
    }
    return {centre, gain};
}

// The numbers that the loops read, of type T.
template <class T> struct Mixture {
    double shift = 0;  // what the offsets lack, which keeps them small in float32
    T *offsets, noise_offset;
    Lines<T> means, whiteners;  // triangular whiteners are packed
    Lines<T> shared_means;      // if whitening the rows once for all components is accurate

    Mixture(const Model& model, Standardization units, Scratch& scratch) {
        const Index K = model.K, d = model.d, size = model.dense ? triangle_size(d) : d;
        means = {empty<T>(scratch, K * d), d};
        for (Index k = 0; k < K; k++) {
            for (Index i = 0; i < d; i++)
                means[k][i] = T(units.apply<T>(model.means[k * d + i], i));
        }
        whiteners = {empty<T>(scratch, model.n_whiteners * size), size};
        for (Index k = 0; k < model.n_whiteners; k++) {
            if (model.dense) pack_whitener(model.whitener(k), d, units.gain, whiteners[k]);
            else
                for (Index i = 0; i < d; i++) whiteners[k][i] = T(diagonal(model, units, k, i));
        }
        if (model.shared_reach <= Precision<T>::max_shared_reach) {
            shared_means = {empty<T>(scratch, K * d), d};
            for (Index i = 0; i < K * d; i++) shared_means.values[i] = T(model.shared_means[i]);
        }

        if (IS_SINGLE<T>) shift = model.offsets[model.heaviest];
        if (!model.finite) shift = NOT_A_NUMBER;  // or the cap on distances would hide it
        offsets = empty<T>(scratch, K);
        noise_offset = T(model.noise_offset - shift);
        for (Index k = 0; k < K; k++) {
            // With the determinant of the rounded whitener, its error cancels near an optimum.
            double rounding = 0;
            for (Index i = 0; IS_SINGLE<T> && i < d; i++) {
                const double exact = diagonal(model, units, k, i);
                rounding += T(exact) / exact - 1;
            }
            offsets[k] = T(model.offsets[k] + rounding - shift);
        }
    }

  private:
    static double diagonal(const Model& model, Standardization units, Index k, Index i) {
        return IS_SINGLE<T> ? model.diagonal(k, i) * (1 / units.gain[i]) : model.diagonal(k, i);
    }
};

}  // namespace
}  // namespace rgmm
