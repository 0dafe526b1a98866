// The sums of an E-step, in one precision. Within a tile they have type T, and across tiles double.
#pragma once

#include "e_step.h"
#include "pack.h"

namespace rgmm {
namespace {

template <class T> class MomentSums {
    using S = Strip<T>;

  public:
    // Weights are divided by `weight_unit`, so that their scale cannot underflow.
    MomentSums(const Block& block, const Model& given, const Components& visited,
               Standardization units, double weight_unit, Scratch& scratch)
        : step(block, given, visited, units, true, scratch), model(given), components(visited),
          d(model.d), side(d + 1), unit(weight_unit) {
        const Index K = model.K;
        counts = zeros<double>(scratch, K);
        own = {zeros<double>(scratch, K), {zeros<double>(scratch, K * d + SPARE), d}};
        if (step.mixture.shared_means.values) {
            shared = {zeros<double>(scratch, K), {zeros<double>(scratch, K * d + SPARE), d}};
        }
        const Index size = model.dense ? side * side : d;
        second = {zeros<double>(scratch, model.n_whiteners * size + SPARE), size};
        if (model.dense) y = Lines<T>(scratch, side, step.height);
        diagonal_terms = empty<DiagonalTerms<T>>(scratch, K);
        weights = empty<T>(scratch, step.height);
        spare = empty<T>(scratch, step.height);
    }

    // Adds rows from `start`, at most to `end`. Returns how many, or 0 if they need float64.
    // `active` is null, or the line (K,) to which their counts are added.
    Index add(Index start, Index end, AnyDouble* active) {
        if (!step.load(start, end) || !load_weights()) return 0;
        step.compute_log_joint();
        step.normalize(Precision<T>::moment_cutoff);
        add_log_likelihood();
        if (model.noise_low) noise_count += weigh(step.odds[components.size], step.totals);
        if (step.kind == Rows::whitened) add_shared_layout(active);
        else if (model.dense) add_dense_layout(active);
        else add_diagonal_layout(active);
        return step.count;
    }

    // Adds all that was summed to `out`.
    void finish(Moments& out) {
        // Raising the diagonal by float32's round-off keeps the scatter positive definite.
        constexpr double raised = IS_SINGLE<T> ? 1 + 2e-6 : 1;
        if (shared.scaled_counts) recentre_shared_scatter();
        if constexpr (!IS_SINGLE<T>) {
            for (Index k = 0; step.conditional.is_prepared() && k < model.n_whiteners; k++) {
                step.conditional.add_whitened_sum(k, step.whitener(k), square(k));
            }
        }
        out.log_likelihood += unit * log_likelihood;
        out.noise_count += unit * noise_count;
        for (Index k = 0; k < model.K; k++) {
            out.counts[k] += unit * counts[k];
            out.scaled_counts[k] += unit * own.scaled_counts[k];
            for (Index i = 0; i < d; i++) out.first[k * d + i] += unit * own.first[k][i];
        }
        for (Index k = 0; k < model.n_whiteners; k++) {
            AnyDouble* to = out.second + k * model.whitener_size;
            const Lines<double> from = square(k);
            for (Index i = 0; i < d; i++) {
                to[i * model.diagonal_step] +=
                    unit * raised * (model.dense ? from[i][i] : second[k][i]);
                if (!model.dense) continue;
                for (Index j = 0; j < i; j++) to[i * d + j] += unit * from[j][i];
                for (Index j = i + 1; j < d; j++) to[i * d + j] += unit * from[i][j];
            }
        }
    }

  private:
    struct FirstMoments {
        double* scaled_counts = nullptr;
        Lines<double> first;
    };

    EStep<T> step;
    const Model& model;
    const Components& components;
    const Index d, side;
    const double unit;
    double log_likelihood = 0, noise_count = 0, *counts;
    FirstMoments own, shared;  // the latter of the tiles that were whitened once for all
    Lines<double> second;      // a line for each whitener, which holds `square` if it is dense
    Lines<T> y;
    DiagonalTerms<T>* diagonal_terms;
    T *weights, *spare;

    // The upper triangle of a second moment, with a further column for a tile's first moment.
    Lines<double> square(Index k) const { return {second[model.whitener_of(k)], side}; }

    bool load_weights() {
        constexpr double min_single_weight =
            1e-12;  // times a responsibility, it must not underflow
        const Index count = step.count;
        Index n_tiny = 0;
        if (step.block.weights) {
            const AnyDouble* given = step.block.weights + step.start;
            for (Index t = 0; t < count; t++) {
                const double weight = given[t] / unit;
                weights[t] = T(weight);
                n_tiny += (weight > 0) & (weight < min_single_weight);
            }
        } else {
            for (Index t = 0; t < count; t++) weights[t] = 1;
        }
        for (Index t = count; t < step.width; t++) weights[t] = 0;
        return !(IS_SINGLE<T> && n_tiny);
    }

    // Also replaces each total by weight / total, the factor that turns odds into w r.
    NOINLINE void add_log_likelihood() {
        S sums = T(0), total_weight = T(0);
        Strip<T, 1> logarithms = T(0);
        T *totals = step.totals, *peaks = step.peaks;
        const Index unweighted = step.block.weights ? 0 : step.count, width = step.width;
        for (Index t = 0; t < width; t += S::size) {
            const S weight = S::load(weights + t), total = S::load(totals + t);
            S log_density = S::load(peaks + t);
            if (t + S::size <= unweighted) {  // totals lie between 1 and K: one logarithm serves
                Strip<T, 1> product = T(1);
        UNROLLED for (const Vector<T>& part : total.part) product.part[0] *= part;
                logarithms = logarithms + log_one_plus(product - T(1));
            } else {
                log_density = log_density + log_one_plus(total - T(1));
            }
            sums = multiply_add(weight, log_density, sums);
            total_weight = total_weight + weight;
            (weight / total).store(totals + t);
        }
        log_likelihood += sum(sums) + sum(logarithms) + step.mixture.shift * sum(total_weight);
    }

    // line *= factors, and returns its sum.
    double weigh(T* line, const T* factors) const {
        S total = T(0);
        for (Index t = 0, width = step.width; t < width; t += S::size) {
            const S value = S::load(line + t) * S::load(factors + t);
            value.store(line + t);
            total = total + value;
        }
        return sum(total);
    }

    // A component's lines of w r, in place of its odds, and of w r u. Both are null without rows.
    struct Shares {
        const T *counted, *scaled;
    };

    Shares add_counts(Index slot, FirstMoments& sums, AnyDouble* active) {
        const Index k = components.listed[slot];
        T *counted = step.odds[slot], *scaled = model.student ? step.row_weights[slot] : counted;
        const double count = weigh(counted, step.totals);
        if (count == 0) return {};
        counts[k] += count;
        if (active) active[k] += count;
        sums.scaled_counts[k] += model.student ? weigh(scaled, counted) : count;
        return {counted, scaled};
    }

    void add_dense_layout(AnyDouble* active) {
        for (Index slot = 0; slot < components.size; slot++) {
            if (const T* scaled = add_counts(slot, own, active).scaled) add_dense(slot, scaled);
        }
        if constexpr (!IS_SINGLE<T>) {
            if (step.kind != Rows::incomplete) return;
            step.conditional.add_covariances(step.odds, components.listed, components.size, step.scratch);
        }
    }

    void add_diagonal_layout(AnyDouble* active) {
        Index n = 0;
        for (Index slot = 0; slot < components.size; slot++) {
            const Index k = components.listed[slot];
            const auto [counted, scaled] = add_counts(slot, own, active);
            if (!counted) continue;
            diagonal_terms[n++] = {step.mixture.means[k], step.whitener(k), counted, scaled, own.first[k], second[k]};
        }
        if (step.kind == Rows::complete) add_diagonal<Rows::complete>(n);
        else if constexpr (!IS_SINGLE<T>) add_diagonal<Rows::incomplete>(n);
    }

    // The tile was whitened once, for all components.
    void add_shared_layout(AnyDouble* active) {
        Index n = 0;
        for (Index slot = 0; slot < components.size; slot++) {
            const Index k = components.listed[slot];
            const auto [counted, scaled] = add_counts(slot, shared, active);
            if (!counted) continue;
            diagonal_terms[n++] = {step.mixture.shared_means[k], nullptr, counted, scaled, shared.first[k], nullptr};
        }
        add_diagonal<Rows::whitened>(n);
        add_shared_scatter(n);
    }

    template <Rows Kind> void add_diagonal(Index n) {
        add_diagonal_moments<Kind>(step.x, d, step.width, diagonal_terms, n, step.prefetcher);
    }

    void add_dense(Index slot, const T* scaled) {
        const Index k = components.listed[slot];
        const Lines<double> sums = square(k);
        const bool few_columns = d <= MAX_FEW_COLUMNS;
        Index width = step.width;
        const Index kept = few_columns ? width : count_positive(scaled, width);
        const bool sparse = kept * (d + 4) < width * d;  // the products saved outweigh packing
        Lines<T> z = step.keeps_z ? step.z.from(slot * d) : step.x;
        if (!step.keeps_z) {
            if constexpr (!IS_SINGLE<T>) {
                if (step.kind == Rows::incomplete) step.conditional.fill(k, step.x);
            }
            if (sparse) {
                pack<false>(step.x, d, scaled, width, y);
                width = pad_with_zeros<PanelStrip<T>>(y, side, kept);
                z = y, scaled = y[d];
            }
            whiten(z, d, width, step.mixture.means[k], step.whitener(k), y, spare, step.prefetcher);
            z = y;
        }
        if (few_columns) {
            add_few_columns(z, d, scaled, width, sums);
        } else if (sparse && step.keeps_z) {
            pack<true>(z, d, scaled, width, y);
            add_products(y, side, pad_with_zeros<Strip<T, 1>>(y, side, kept), sums);
        } else {
            scale_by_roots(z, d, scaled, width, y);
            add_products(y, side, width, sums);
        }
        for (Index i = 0; i < d; i++) own.first[k][i] += sums[i][d], sums[i][d] = 0;
    }

    // Adds Σ (Σₖ w r u) y yᵀ, where y is the whitened row, which is the same for all components.
    void add_shared_scatter(Index n) {
        for (Index t = 0; t < step.width; t += S::size) {
            S total = T(0);
            for (Index i = 0; i < n; i++) total = total + S::load(diagonal_terms[i].scaled + t);
            total.store(spare + t);
        }
        scale_by_roots(step.x, d, spare, step.width, step.x);
        add_products(step.x, d, step.width, square(0));
    }

    // With z = y − m for a whitened mean m: Σ z zᵀ = Σ y yᵀ − c mᵀ − m cᵀ, where c = Σ (z + m / 2).
    void recentre_shared_scatter() {
        const Lines<double> sums = square(0);
        double *m = empty<double>(step.scratch, d), *c = empty<double>(step.scratch, d);
        for (Index k = 0; k < model.K; k++) {
            own.scaled_counts[k] += shared.scaled_counts[k];
            for (Index i = 0; i < d; i++) {
                own.first[k][i] += shared.first[k][i];
                m[i] = step.mixture.shared_means[k][i];
                c[i] = shared.first[k][i] + shared.scaled_counts[k] * m[i] / 2;
            }
            for (Index i = 0; i < d; i++) {
                for (Index j = i; j < d; j++) sums[i][j] -= c[i] * m[j] + m[i] * c[j];
            }
        }
    }
};

}  // namespace
}  // namespace rgmm
