// From a tile of rows to its log joint densities and responsibilities.
#pragma once

#include "conditional.h"
#include "diagonal.h"

namespace rgmm {
namespace {

// The components that a tile visits. Component listed[slot] uses line `slot` of the tile's arrays,
// and noise takes the line after them.
struct Components {
    Index *listed, size;

    Components(Index K, Scratch& scratch) : listed(empty<Index>(scratch, K)), size(K) {
        for (Index k = 0; k < K; k++) listed[k] = k;
    }
};

template <class T> class EStep {
    using S = Strip<T>;

  public:
    const Block& block;
    const Model& model;
    const Components& components;
    Scratch& scratch;
    const Standardization units;
    const Mixture<T> mixture;
    const Index d, height;  // the most rows in a tile

    // The tile holds `count` rows from `start`, padded to `width`, a whole number of strips.
    Index start = 0, count = 0, width = 0;
    Rows kind = Rows::complete;
    Lines<T> x;
    Lines<T> z;  // d lines for each slot if `keeps_z`, and otherwise for the latest
    bool keeps_z;
    // One array goes through three stages, each with a name that holds until the next begins.
    Lines<T> distances;    // squared, from each mean
    Lines<T> log_joint;    // log α + log p, after `compute_log_joint`
    Lines<T> odds;         // exp(log_joint − peak), after `normalize`
    Lines<T> row_weights;  // u, for Student's t
    T *peaks, *totals;     // the density of a row is exp(shift + peak) total
    Conditional conditional;
    Prefetcher prefetcher;

    EStep(const Block& rows, const Model& given, const Components& visited,
          Standardization standardization, bool for_moments, Scratch& memory)
        : block(rows), model(given), components(visited), scratch(memory), units(standardization),
          mixture(model, units, scratch), d(model.d), height(choose_height()) {
        // With few columns, whitening again costs less than fetching z from a far cache.
        const Index max_kept_bytes = smaller<Index>(larger<Index>(d, 32), 256) << 15;
        keeps_z =
            for_moments && model.dense && model.K * d * height * Index(sizeof(T)) <= max_kept_bytes;
        x = Lines<T>(scratch, d + 1, height);
        if (model.dense) z = Lines<T>(scratch, keeps_z ? model.K * d : d, height);
        distances = log_joint = odds = Lines<T>(scratch, model.K + 1, height);
        if (model.student) row_weights = Lines<T>(scratch, model.K, height);
        const Lines<T> lines(scratch, 5, height);
        peaks = lines[0], totals = lines[1];
        n_missing = lines[2], constants = lines[3], spare = lines[4];
    }

    Index n_terms() const { return components.size + (model.noise_low != nullptr); }
    const T* whitener(Index k) const { return mixture.whiteners[model.whitener_of(k)]; }

    // Takes up rows from `first`, at most to `end`. Returns false if they need float64.
    bool load(Index first, Index end) {
        // Of a tile, in widths. The round-off of a farther row would drown its component's sums.
        constexpr double max_magnitude = 1e4;
        start = first;
        count = smaller(height, end - start);
        transpose(block.rows + start * d, count, d, units, x);
        pad();
        const double squares = sum_of_squares(x, d, width);
        if (IS_SINGLE<T> && !(squares < max_magnitude * max_magnitude)) return false;
        kind = mixture.shared_means.values ? Rows::whitened : Rows::complete;
        if constexpr (!IS_SINGLE<T>) {
            if (squares != squares) load_incomplete();
        }
        plan_prefetching();
        return true;
    }

    void compute_log_joint() {
        if (kind == Rows::incomplete) {
            if constexpr (!IS_SINGLE<T>) incomplete_log_joint();
        } else {
            complete_log_joint();
        }
        if (block.labels) apply_labels();
    }

    // Finds the odds, which are 0 where log_joint − peak is below the cutoff.
    NOINLINE void normalize(T cutoff) {
        const Index n = n_terms();
        const Lines<T> lines = log_joint, out = odds;
        for (Index t = 0; t < width; t += S::size) {
            S peak = S::load(lines[0] + t);
            for (Index slot = 1; slot < n; slot++) peak = maximum(S::load(lines[slot] + t), peak);
            peak.store(peaks + t);
            S total = T(0);
            for (Index slot = 0; slot < n; slot++) {
                const S relative = S::load(lines[slot] + t) - S::load(peaks + t);
                const S value = if_less(cutoff, relative, exponential(relative));
                value.store(out[slot] + t);
                total = total + value;
                prefetcher.step();
            }
            total.store(totals + t);
        }
    }

  private:
    T *n_missing, *constants, *spare;  // for each row of an incomplete tile
    T *ones = nullptr, *constant_changes = nullptr;
    Lines<T> log_whiteners;

    Index choose_height() const {
        constexpr Index cached_bytes = 1 << 18, max_bytes = 1 << 24, efficient_rows = 64;
        const Index cached = (model.K + (model.dense ? 0 : d)) * sizeof(T);
        const Index all = (model.K + d) * sizeof(T);
        Index rows = TILE;
        while (rows > efficient_rows && rows * cached > cached_bytes) rows /= 2;
        while (rows > S::size && rows * all > max_bytes) rows /= 2;
        return smaller(rows, round_up(block.n, S::size));
    }

    void plan_prefetching() {
        const Index next = start + count, strips = width / S::size;
        Index steps = strips;  // for each component: in `normalize`, and then in the other loops
        if (!model.dense || kind == Rows::whitened) steps += strips + d / 4;
        else if (d > PANEL) steps += width / PanelStrip<T>::size;
        const Index bytes = smaller(height, block.n - next) * d * Index(sizeof(double));
        prefetcher.plan(block.rows + next * d, bytes, components.size * steps);
    }

    void pad() {
        width = round_up(count, S::size);
        for (Index i = 0; count < width && i < d; i++) {
            for (Index t = count; t < width; t++) x[i][t] = mixture.means[model.heaviest][i];
        }
    }

    void load_incomplete() {
        kind = Rows::incomplete;
        if (!ones) prepare_incomplete();
        if (model.dense) {
            count = conditional.condition(block.rows + start * d, count);
            pad();
        }
        sum_over_missing(x, d, width, ones, n_missing);
        for (Index t = 0; t < width; t++) {
            T& change = constant_changes[Index(n_missing[t])];
            if (change != change) {
                change =
                    model.constant_for(double(d) - n_missing[t]) - model.constant_for(double(d));
            }
            constants[t] = change;
        }
    }

    void prepare_incomplete() {
        ones = empty<T>(scratch, d + 1);
        constant_changes = empty<T>(scratch, d + 1);  // by the number missing; NaN until needed
        for (Index i = 0; i <= d; i++) ones[i] = 1, constant_changes[i] = NOT_A_NUMBER;
        if (model.dense) return conditional.prepare(model, height, block.n, scratch);
        log_whiteners = {empty<T>(scratch, model.K * d), d};
        for (Index i = 0; i < model.K * d; i++) log_whiteners.values[i] = log(model.whiteners[i]);
    }

    void complete_log_joint() {
        if (kind == Rows::whitened) {
            whiten(x, d, width, mixture.means[model.heaviest], whitener(0), x, spare, prefetcher);
            all_diagonal_distances<Rows::whitened>(mixture.shared_means);
        } else if (!model.dense) {
            all_diagonal_distances<Rows::complete>(mixture.means);
        }
        for (Index slot = 0; slot < components.size; slot++) {
            if (model.dense && kind == Rows::complete) whiten_slot(slot);
            apply_density<false>(slot);
        }
        if (model.noise_low) {
            for (Index t = 0; t < width; t++) log_joint[components.size][t] = mixture.noise_offset;
        }
    }

    void incomplete_log_joint() {
        if (model.noise_low) {  // first, since filling the tile hides what is missing
            T* noise = log_joint[components.size];
            sum_over_missing(x, d, width, model.log_ranges, noise);
            for (Index t = 0; t < width; t++) noise[t] += mixture.noise_offset;
        }
        for (Index slot = 0; slot < components.size; slot++) {
            const Index k = components.listed[slot];
            if (model.dense) {
                conditional.fill(k, x);
                whiten_slot(slot);
                apply_density<true>(slot);
                conditional.marginalize(k, log_joint[slot]);
            } else {
                incomplete_distances(x, d, width, mixture.means[k], whitener(k), log_whiteners[k],
                                     distances[slot], spare);
                apply_density<true>(slot);
                for (Index t = 0; t < width; t++) log_joint[slot][t] -= spare[t];
            }
        }
    }

    void whiten_slot(Index slot) {
        const Index k = components.listed[slot];
        whiten(x, d, width, mixture.means[k], whitener(k), z.from(keeps_z ? slot * d : 0),
               distances[slot], prefetcher);
    }

    template <Rows Kind> NOINLINE void all_diagonal_distances(Lines<T> means) {
        const Lines<T> rows = x, out = distances, whiteners = mixture.whiteners;
        const Index n_columns = d, n_slots = components.size, *listed = components.listed;
        Prefetcher ahead = prefetcher;
        for (Index t = 0; t < width; t += S::size) {
            for (Index slot = 0; slot < n_slots; slot++) {
                const Index k = listed[slot];
                const T* own = Kind == Rows::whitened ? nullptr : whiteners[k];
                diagonal_distances<Kind>(rows.at(t), n_columns, means[k], own).store(out[slot] + t);
                ahead.step();
            }
        }
        prefetcher = ahead;
    }

    // Turns a line of squared distances into log joint densities.
    template <bool Incomplete> NOINLINE void apply_density(Index slot) {
        const T own_offset = mixture.offsets[components.listed[slot]];
        const T nu = T(model.degrees_of_freedom),
                complete_power = nu + T(larger<Index>(d - model.n_flat, 0));
        const bool student = model.student;
        const T* squares = distances[slot];
        T *line = log_joint[slot], *u = student ? row_weights[slot] : nullptr;
        for (Index t = 0, end = width; t < end; t += S::size) {
            const S squared = minimum(S::load(squares + t), Precision<T>::max_squared_distance);
            const S offset = Incomplete ? S::load(constants + t) + own_offset : own_offset;
            if (student) {
                const S power = Incomplete ? maximum(complete_power - S::load(n_missing + t), S(nu))
                                           : complete_power;
                (power / (squared + nu)).store(u + t);
                const S logarithm = log_one_plus(squared * (1 / nu));
                multiply_add(logarithm, power * T(-0.5), offset).store(line + t);
            } else {
                multiply_add(squared, T(-0.5), offset).store(line + t);
            }
        }
    }

    void apply_labels() {
        for (Index t = 0; t < width; t++) {
            const Index label = t < count ? block.labels[start + t] : -1;
            spare[t] = T(smaller(label, model.K));
        }
        for (Index slot = 0; slot < n_terms(); slot++) {
            const T own = slot < components.size ? T(components.listed[slot]) : T(-1);
            for (Index t = 0; t < width; t += S::size) {
                const S label = S::load(spare + t), term = S::load(log_joint[slot] + t);
                const S held = where_less((label - own) * (label - own), T(1), term, T(-INF));
                where_less(label, T(0), term, held).store(log_joint[slot] + t);
            }
        }
    }
};

}  // namespace
}  // namespace rgmm
