// The arithmetic between two passes of EM. rgmm/core/statistics.py, m_step.py and penalizer.py
// define it. A diagonal matrix is taken as d blocks of size 1, so that one loop serves all layouts.
#pragma once

#include "eigen.h"
#include "triangular.h"

namespace rgmm {
namespace {

class EmStep {
  public:
    EmStep(const Parameters& given, const EmState& arrays, const EmOptions& chosen)
        : state(arrays), options(chosen), K(given.K), d(given.d),
          b(given.layout == Layout::diagonal ? 1 : d), shared(given.layout == Layout::shared),
          n_lines(shared ? d : K * d), n_weights(K + (given.noise_low != nullptr)) {}

    // From the statistics to the parameters. Returns false unless they are positive definite.
    bool maximize() const {
        double total = 0;
        for (Index k = 0; k < n_weights; k++) total += state.counts[k] + state.zeta[k];
        for (Index k = 0; k < n_weights; k++) {
            state.log_weights[k] = log(larger((state.counts[k] + state.zeta[k]) / total, 1e-300));
        }
        memcpy(state.means, state.centres, K * d * sizeof(double));
        AnyDouble* matrices = state.second;
        for (Index at = 0; at < n_lines * b; at++)
            matrices[at] = state.scatters[at] + state.scale[at];
        for (Index line = 0; line < n_lines; line++) {
            matrices[diagonal(line)] +=
                count_of(line / d) * (state.ridge[line] + options.reg_covar);
        }
        const bool structured = b > 1 && options.structure[0];
        if (structured) {
            add_round_off(matrices);
            EigenStep(state, K, d).run(options.structure);
        }
        restrict(matrices);
        for (Index k = 0; !structured && k < n_lines / d; k++) {
            const double count = count_of(k) + state.rho[k];
            for (Index i = 0; i < d * b; i++) matrices[k * d * b + i] /= count;
        }
        if (b > 1) add_round_off(matrices);
        for (Index at = 0; at < n_lines * b; at += b * b) {
            if (!factorize(matrices + at, b, state.factors + at)) return false;
            invert(state.factors + at, b, state.whiteners + at);
        }
        return true;
    }

    // The log-weights, less what the ridge takes from each row.
    void spread(AnyDouble* log_weights) const {
        for (Index k = 0; k < K; k++) {
            double loss = 0;
            for (Index line = own(k); line < own(k) + d; line++) {
                const AnyDouble *row = state.whiteners + line * b,
                                *ridge = state.ridge + line / b * b;
                for (Index j = 0; j < b; j++) loss += row[j] * row[j] * ridge[j];
            }
            log_weights[k] = state.log_weights[k] - loss / 2;
        }
    }

    // From a pass's whitened sums to the statistics. The first moments are in `centres`.
    void summarize() const {
        constexpr double least = 1e-12;  // rows of its own, so that an empty component stays
        AnyDouble* whitened = state.scatters;
        for (Index at = 0; at < n_lines * b; at++)
            whitened[at] = state.second[at] *= options.row_scale;
        add_round_off(whitened);
        for (Index k = 0; k < K; k++) {
            state.counts[k] = state.counts[k] * options.row_scale + least;
            state.scaled_counts[k] = state.scaled_counts[k] * options.row_scale + least;
            AnyDouble* shift = state.centres + k * d;
            for (Index i = 0; i < d; i++) shift[i] *= options.row_scale / state.scaled_counts[k];
            for (Index i = 0; i < d; i++) {
                const Index line = own(k) + i;
                add_multiple(-state.scaled_counts[k] * shift[i], shift + i / b * b, b,
                             whitened + line * b);
                whitened[diagonal(line)] += least;
            }
            for (Index i = 0; i < d; i++) {  // an upper factor reads no shift before its own
                const double moved =
                    dot(state.factors + diagonal(own(k) + i), shift + i, b - i % b);
                shift[i] = state.means[k * d + i] + moved;
            }
        }
        restrict(whitened);
        multiply(state.factors, whitened, state.spare);
        for (Index at = 0; at < n_lines * b; at += b * b) {
            for (Index i = 0; i < b; i++) {
                for (Index j = 0; j < i; j++) {
                    const double upper = state.spare[at + j * b + i];
                    state.spare[at + j * b + i] = state.spare[at + i * b + j];
                    state.spare[at + i * b + j] = upper;
                }
            }
        }
        multiply(state.factors, state.spare, state.scatters);
    }

    double log_prior() const {
        double total = dot(state.zeta, state.log_weights, n_weights);
        multiply(state.whiteners, state.scale, state.spare);
        for (Index line = 0; line < n_lines; line++) {
            total += state.rho[line / d] * log(state.whiteners[diagonal(line)]);
        }
        return total - dot(state.spare, state.whiteners, n_lines * b) / 2;
    }

  private:
    const EmState& state;
    const EmOptions& options;
    const Index K, d, b;  // b is the size of a block
    const bool shared;
    const Index n_lines, n_weights;  // a stack has so many lines of length b

    Index own(Index k) const { return shared ? 0 : k * d; }
    Index diagonal(Index line) const { return line * b + line % b; }

    double count_of(Index k) const {
        double count = state.counts[k];
        for (Index other = 1; shared && other < K; other++) count += state.counts[other];
        return count;
    }

    void add_round_off(AnyDouble* stack) const {
        for (Index line = 0; line < n_lines; line++) stack[diagonal(line)] *= 1 + 4e-15 * double(b);
    }

    // Of the diagonal layouts, only the spherical has a name.
    void restrict(AnyDouble* stack) const {
        for (Index k = 0; b == 1 && options.structure[0] && k < K; k++) {
            double total = 0;
            for (Index i = 0; i < d; i++) total += stack[k * d + i];
            for (Index i = 0; i < d; i++) stack[k * d + i] = total / double(d);
        }
    }

    // Each upper triangular block of one stack, times that of another.
    void multiply(const AnyDouble* upper, const AnyDouble* other, AnyDouble* product) const {
        memset(product, 0, n_lines * b * sizeof(double));
        for (Index line = 0; line < n_lines; line++) {
            const auto weight = [&](Index j) { return -upper[line * b + j]; };
            subtract_lines(
                other + line / b * b * b, b, line % b, weight, [](Index) { return 0; }, b,
                product + line * b);
        }
    }
};

}  // namespace
}  // namespace rgmm
