// Results for each row of a tile. They are always computed in float64.
#pragma once

#include "e_step.h"

namespace rgmm {
namespace {

constexpr double SCORE_CUTOFF = -700;

// Transposes the tile's terms into its rows of `out` (n, n_terms).
void write_terms(const EStep<double>& step, Lines<double> terms, AnyDouble* out) {
    const Index n_terms = step.n_terms();
    for (Index t = 0; t < step.count; t++) {
        AnyDouble* row = out + (step.start + t) * n_terms;
        for (Index k = 0; k < n_terms; k++) row[k] = terms[k][t];
    }
}

// They take the place of the odds.
Lines<double> compute_responsibilities(EStep<double>& step) {
    using S = Strip<double>;
    step.normalize(SCORE_CUTOFF);
    for (Index t = 0; t < step.width; t += S::size) {
        const S factor = 1.0 / S::load(step.totals + t);
        for (Index k = 0; k < step.n_terms(); k++) {
            (S::load(step.odds[k] + t) * factor).store(step.odds[k] + t);
        }
    }
    return step.odds;
}

void write_log_density(EStep<double>& step, AnyDouble* out) {
    using S = Strip<double>;
    step.normalize(SCORE_CUTOFF);
    for (Index t = 0; t < step.width; t += S::size) {
        (S::load(step.peaks + t) + log_one_plus(S::load(step.totals + t) - 1.0))
            .store(step.peaks + t);
    }
    memcpy(out + step.start, step.peaks, step.count * sizeof(double));
}

// Finds the largest of each row's first n terms, the earliest of equals, and leaves it in `peaks`.
void write_best(EStep<double>& step, Index n, AnyIndex* out) {
    using S = Strip<double, 2>;
    for (Index t = 0; t < step.width; t += S::size) {
        S peak = S::load(step.log_joint[0] + t), best = 0.0;
        for (Index k = 1; k < n; k++) {
            const S term = S::load(step.log_joint[k] + t);
            best = where_less(peak, term, k < step.model.K ? double(k) : -1.0, best);
            peak = maximum(term, peak);
        }
        peak.store(step.peaks + t);
        best.store(step.totals + t);
    }
    for (Index t = 0; t < step.count; t++) out[step.start + t] = Index(step.totals[t]);
}

void write_top_two(EStep<double>& step, const Scores& out) {
    for (Index place = 0; place < 2; place++) {
        AnyIndex* best = out.indices + place * step.block.n;
        write_best(step, step.model.K, best);
        for (Index t = 0; t < step.count; t++) {
            out.values[place * step.block.n + step.start + t] = step.peaks[t];
            step.log_joint[best[step.start + t]][t] = -INF;
        }
    }
}

void write_imputed(EStep<double>& step, AnyDouble* all) {
    const Model& model = step.model;
    const Index d = model.d, K = model.K;
    const AnyDouble* rows = step.block.rows + step.start * d;
    AnyDouble* out = all + step.start * d;
    memcpy(out, rows, step.count * d * sizeof(double));
    if (step.kind != Rows::incomplete) return;
    const Lines<double> shares = compute_responsibilities(step);
    for (Index t = 0; t < step.count; t++) {
        for (Index i = 0; i < d; i++) {
            if (rows[t * d + i] == rows[t * d + i]) continue;
            double mean = 0;
            if (model.noise_low)
                mean = shares[K][t] * (model.noise_low[i] + model.noise_high[i]) / 2;
            for (Index k = 0; !model.dense && k < K; k++)
                mean += shares[k][t] * model.means[k * d + i];
            out[t * d + i] = mean;
        }
    }
    for (Index k = 0; model.dense && k < K; k++) step.conditional.add_means(k, shares[k], out);
}

}  // namespace
}  // namespace rgmm
