// The passes over a block of rows. This file is compiled once for each instruction set, with
// RGMM_KERNEL as its name and RGMM_VECTOR_BYTES as the size of its vectors.
//
// A tile is transposed (tile.h), whitened (whiten.h, diagonal.h, conditional.h), turned into
// responsibilities (e_step.h), and then summed (moments.h) or written out (scores.h). The loops of
// EM (em.h, eigen.h) and k-means (kmeans.h) make many passes over a small block.
#include <new>

#include "em.h"
#include "kmeans.h"
#include "moments.h"
#include "scores.h"

namespace rgmm {
namespace {

constexpr Index MIN_SINGLE_ROWS = 128;  // on fewer, preparing for float32 costs more than it saves

double mean_weight(const Block& block) {
    if (!block.weights) return 1;
    Quad totals = {};
    const Index whole = block.n / 4 * 4;
    for (Index t = 0; t < whole; t += 4) totals += read<Quad>(block.weights + t);
    for (Index t = whole; t < block.n; t++) totals[0] += block.weights[t];
    const double mean = (totals[0] + totals[1] + totals[2] + totals[3]) / double(block.n);
    return mean > 0 && mean < INF ? mean : 1;
}

// Lists the components that the rows from `start` to `end` visit, and clears their line of
// `active`.
void list_active(const Block& block, Index start, Index end, Index K, AnyDouble* active,
                 Components& components) {
    bool any = false;
    for (Index k = 0; k < K; k++) any |= active[k] != 0;
    for (Index t = start; block.labels && t < end; t++) {
        if (block.labels[t] >= 0 && block.labels[t] < K) active[block.labels[t]] = 1;
    }
    components.size = 0;
    for (Index k = 0; k < K; k++) {
        if (active[k] != 0 || !any) components.listed[components.size++] = k;
        active[k] = 0;
    }
}

void moments(const Block& block, const Parameters& parameters, bool single, AnyDouble* active,
             Moments& out) {
    Scratch scratch;
    const Model model(parameters, scratch);
    const Index K = model.K;
    Components components(K, scratch);
    const double unit = mean_weight(block);

    // Each precision is prepared only if a tile uses it.
    MomentSums<float>* fast = nullptr;
    MomentSums<double>* exact = nullptr;
    if (single && block.n >= MIN_SINGLE_ROWS) {
        if (const Standardization units = standardize(model, scratch); units.centre) {
            fast = ::new (empty<MomentSums<float>>(scratch, 1))
                MomentSums<float>(block, model, components, units, unit, scratch);
        }
    }
    for (Index first = 0; first < block.n; first += TILE) {
        const Index end = smaller(first + TILE, block.n);
        AnyDouble* line = active ? active + first / TILE * K : nullptr;
        if (line) list_active(block, first, end, K, line, components);
        for (Index start = first, added; start < end; start += added) {
            added = fast ? fast->add(start, end, line) : 0;
            if (added) continue;
            if (!exact) {
                exact = ::new (empty<MomentSums<double>>(scratch, 1))
                    MomentSums<double>(block, model, components, {}, unit, scratch);
            }
            added = exact->add(start, end, line);
        }
    }

    out.log_likelihood = out.noise_count = 0;
    memset(out.counts, 0, K * sizeof(double));
    memset(out.scaled_counts, 0, K * sizeof(double));
    memset(out.first, 0, K * model.d * sizeof(double));
    memset(out.second, 0, model.n_whiteners * model.whitener_size * sizeof(double));
    if (fast) fast->finish(out);
    if (exact) exact->finish(out);
}

void score(const Block& block, const Parameters& parameters, const Scores& out) {
    Scratch scratch;
    const Model model(parameters, scratch);
    const Components components(model.K, scratch);
    EStep<double> step(block, model, components, {}, false, scratch);
    for (Index start = 0; start < block.n; start += step.count) {
        step.load(start, block.n);
        if (out.wanted != Wanted::impute || step.kind == Rows::incomplete) step.compute_log_joint();
        switch (out.wanted) {
            case Wanted::log_density: write_log_density(step, out.values); break;
            case Wanted::predict: write_best(step, step.n_terms(), out.indices); break;
            case Wanted::responsibilities:
                write_terms(step, compute_responsibilities(step), out.values);
                break;
            case Wanted::log_joint: write_terms(step, step.log_joint, out.values); break;
            case Wanted::impute: write_imputed(step, out.values); break;
            case Wanted::top_two: write_top_two(step, out); break;
        }
    }
}

// Writes the value of each E-step. Returns how many there were, or 0 after a numerical failure.
Index em(const Block& block, const Parameters& given, const EmState& state,
         const EmOptions& options, AnyDouble* values, bool& converged) {
    const EmStep step(given, state, options);
    Parameters parameters = given;
    AnyDouble* spread = values + options.n_steps;
    parameters.log_weights = spread;
    double before = options.before, last_gain = INF;
    for (Index at = 0; at < options.n_steps; at++) {
        if ((at || options.begins_with_m_step) && !step.maximize()) return 0;
        step.spread(spread);
        parameters.noise_log_weight = state.log_weights[given.K];
        Moments sums = {0, 0, state.counts, state.scaled_counts, state.centres, state.second};
        moments(block, parameters, options.single, nullptr, sums);
        state.counts[given.K] = sums.noise_count * options.row_scale;
        step.summarize();
        values[at] =
            sums.log_likelihood * options.row_scale + (options.penalized ? step.log_prior() : 0);
        if (!__builtin_isfinite(values[at])) return 0;
        // The rule of `run_em` in rgmm/fitting/solvers.py, or else that of `SampleEM.run`.
        const double gain = fabs(values[at] - before);
        const double share =
            at > 1 ? larger(smaller((1 - gain / last_gain) / 0.4, 1.0), 1e-3) : 1e-3;
        converged = gain <= options.tolerance * (options.penalized ? share : 1);
        if (converged) return options.penalized && !step.maximize() ? 0 : at + 1;
        before = values[at];
        last_gain = gain;
    }
    return options.n_steps;
}

void kmeans(const Kmeans& job) {
    Scratch scratch;
    KmeansRun run(job, scratch);
    run.seed();
    run.lloyd();
}

}  // namespace

const Kernel RGMM_KERNEL = {moments, score, em, kmeans};

}  // namespace rgmm
