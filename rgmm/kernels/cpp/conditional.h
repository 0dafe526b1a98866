// Missing values under triangular whiteners. DenseConditional in ../missing.py has the formulas.
//
// Each row has a pattern of its own, so here the lanes of a vector hold a group of components,
// not several rows. The filled rows then take the same steps as complete ones.
#pragma once

#include "elementary.h"
#include "mixture.h"
#include "products.h"

namespace rgmm {
namespace {

class Conditional {
    using V = Vector<double>;
    static constexpr Index GROUP = LANES<double>;
    static constexpr Index ENTRIES = 4096;  // of a tile's covariances; more make the tile shorter

  public:
    void prepare(const Model& given, Index height, Index n_rows, Scratch& scratch) {
        model = &given;
        d = model->d;
        n_groups = (model->K + GROUP - 1) / GROUP;
        n_matrices = model->layout == Layout::shared ? 1 : n_groups;
        height = smaller(height, n_rows);
        room = smaller(height * d * d, larger(ENTRIES, 4 * d * d));
        const Index max_missing = Index(sqrt(double(room * height))) + 1;  // by Cauchy-Schwarz
        ends = zeros<Index>(scratch, height + 1);
        places = empty<Index>(scratch, height);
        order = empty<Index>(scratch, height);
        bins = empty<Index>(scratch, d + 2);
        determinants = empty<V>(scratch, height);
        columns = empty<Index>(scratch, max_missing + d);
        rows = empty<Index>(scratch, max_missing + d);
        centred = empty<V>(scratch, d);
        slopes = empty<V>(scratch, d);
        means = vectors(scratch, n_groups, d);
        scales = vectors(scratch, n_matrices, d);
        widths = vectors(scratch, n_matrices, d);
        log_widths = vectors(scratch, n_matrices, d);
        precisions = vectors(scratch, n_matrices, d * d);
        covariances = vectors(scratch, n_matrices, room);
        half_log_determinants = vectors(scratch, n_matrices, height);
        counted = vectors(scratch, n_matrices, height);
        filled = vectors(scratch, n_groups, max_missing);
        square = Lines<double>(scratch, d + 1, round_up(d, PanelStrip<double>::size));
        product = Lines<double>(scratch, d + 1, round_up(d, PanelStrip<double>::size));
        for (Index k = 0; k < n_groups * GROUP; k++) {  // spare lanes repeat the last component
            const AnyDouble* mean = model->means + smaller(k, model->K - 1) * d;
            for (Index i = 0; i < d; i++) means[k / GROUP][i][k % GROUP] = mean[i];
        }
        for (Index k = 0; k < n_matrices * GROUP; k++) {
            if (k < model->n_whiteners) compute_precision(k);
            store_precision(k / GROUP, k % GROUP);
        }
    }

    bool is_prepared() const { return model; }

    // Conditions as many of the rows as there is room for, and returns their number.
    Index condition(const AnyDouble* first_row, Index n_rows) {
        block = first_row;
        count = find_missing(n_rows);
        sort_rows();
        for (Index group = 0; group < n_groups; group++) {
            // Later groups use the first one's covariances, if the whitener is shared.
            if (group < n_matrices) compute_covariances(group);
            for (Index i = n_complete; i < count; i++) {
                with_size(order[i], [&](Index t, auto m) { compute_means(group, t, m); });
            }
        }
        return count;
    }

    // Writes component k's conditional means into the tile.
    void fill(Index k, Lines<double> x) const {
        const V* values = filled[k / GROUP];
        for (Index h = 0; h < ends[count]; h++) x[columns[h]][rows[h]] = values[h][k % GROUP];
    }

    // Turns the log joint density of the filled rows into that of the observed values.
    void marginalize(Index k, double* log_joint) const {
        const V* values = half_log_determinants[matrix_of(k / GROUP)];
        for (Index t = 0; t < count; t++) log_joint[t] += values[t][k % GROUP];
    }

    // Adds r times component k's conditional means to the missing cells of `out` (count, d).
    void add_means(Index k, const double* r, AnyDouble* out) const {
        const V* values = filled[k / GROUP];
        for (Index h = 0; h < ends[count]; h++) {
            out[rows[h] * d + columns[h]] += r[rows[h]] * values[h][k % GROUP];
        }
    }

    // Sums the conditional covariances. Line s of `weights` is w r for component listed[s].
    void add_covariances(Lines<double> weights, const Index* listed, Index n_listed,
                         Scratch& scratch) {
        if (!sums.values) sums = {zeros<V>(scratch, n_matrices * d * d), d * d};
        memset(counted.values, 0, n_matrices * counted.stride * sizeof(V));
        for (Index slot = 0; slot < n_listed; slot++) {
            const Index k = model->whitener_of(listed[slot]);
            for (Index t = 0; t < count; t++) counted[k / GROUP][t][k % GROUP] += weights[slot][t];
        }
        for (Index group = 0; group < n_matrices; group++) {
            for (Index i = n_complete; i < count; i++) {
                with_size(order[i], [&](Index t, auto m) { add_covariance(group, t, m); });
            }
        }
    }

    // Adds W (Σ w r covariance) Wᵀ for whitener k to the upper triangle of `second`.
    void add_whitened_sum(Index k, const double* packed, Lines<double> second) {
        const Index width = round_up(d, PanelStrip<double>::size), group = k / GROUP;
        const V *total = sums[group], *unit = widths[group];
        double* origin = square[d];
        Prefetcher idle;
        memset(square.values, 0, (d + 1) * square.stride * sizeof(double));
        for (Index i = 0; i < d; i++) {
            for (Index j = 0; j < d; j++) {
                square[i][j] = (total[smaller(i, j) * d + larger(i, j)] * unit[i])[k % GROUP];
            }
        }
        for (int side = 0; side < 2; side++) {
            whiten(square, d, width, origin, packed, product, product[d], idle);
            for (Index i = 0; side == 0 && i < d; i++) {
                for (Index j = 0; j < d; j++) square[i][j] = product[j][i] * unit[i][k % GROUP];
            }
        }
        for (Index i = 0; i < d; i++) {
            for (Index j = i; j < d; j++) second[i][j] += product[i][j];
        }
    }

  private:
    const Model* model = nullptr;
    const AnyDouble* block;
    Index d, n_groups, n_matrices, room, count, n_complete;
    Index *ends, *columns, *rows;  // row t misses columns[ends[t] : ends[t + 1]]
    Index* places;                 // where each row's covariance starts
    Index *order, *bins;           // the rows by how many values they miss
    // Each has a line for each group, or just one where that serves for a shared whitener.
    Lines<V> means, scales, widths, log_widths, precisions;        // of the mixture
    Lines<V> covariances, half_log_determinants, filled, counted;  // of the tile
    Lines<V> sums;
    V *centred, *slopes, *determinants;
    Lines<double> square, product;

    static Lines<V> vectors(Scratch& scratch, Index n_lines, Index length) {
        return {empty<V>(scratch, n_lines * length), length};
    }

    Index matrix_of(Index group) const { return smaller(group, n_matrices - 1); }

    // Leaves the norms of W's columns in square[d], and Wᵀ W in those units in `product`.
    void compute_precision(Index k) {
        const AnyDouble* W = model->whitener(k);
        memset(square.values, 0, (d + 1) * square.stride * sizeof(double));
        memset(product.values, 0, d * product.stride * sizeof(double));
        for (Index j = 0; j < d; j++) {
            double squared = 0;
            for (Index i = 0; i <= j; i++) squared += W[i * d + j] * W[i * d + j];
            square[d][j] = sqrt(squared);
            for (Index i = 0; i <= j; i++) square[j][i] = W[i * d + j] * (1 / square[d][j]);
        }
        add_products(square, d, round_up(d, GROUP), product);
        for (Index i = 0; i < d; i++)
            product[i][i] += 1e-15 * double(d);  // outweighs the round-off
    }

    void store_precision(Index group, Index lane) {
        for (Index i = 0; i < d; i++) {
            scales[group][i][lane] = square[d][i];
            widths[group][i][lane] = 1 / square[d][i];
            log_widths[group][i][lane] = -log(square[d][i]);
            for (Index j = 0; j < d; j++) {
                precisions[group][i * d + j][lane] = product[smaller(i, j)][larger(i, j)];
            }
        }
    }

    Index find_missing(Index n_rows) {
        Index found = 0, entries = 0;
        for (Index t = 0; t < n_rows; t++) {
            for (Index i = 0; i < d; i++) {
                columns[found] = i;
                rows[found] = t;
                found += block[t * d + i] != block[t * d + i];
            }
            places[t] = entries;
            entries += (found - ends[t]) * (found - ends[t]);
            if (entries > room) return t;
            ends[t + 1] = found;
        }
        return n_rows;
    }

    // A counting sort. Among rows that miss equally many values, the processor predicts each loop.
    void sort_rows() {
        memset(bins, 0, (d + 2) * sizeof(Index));
        for (Index t = 0; t < count; t++) bins[ends[t + 1] - ends[t] + 1]++;
        n_complete = bins[1];
        for (Index m = 1; m <= d; m++) bins[m] += bins[m - 1];
        for (Index t = 0; t < count; t++) order[bins[ends[t + 1] - ends[t]]++] = t;
    }

    template <Index Value> struct Constant {
        constexpr operator Index() const { return Value; }
    };

    // Calls function(t, m) for the m values that row t misses. A constant m unrolls its loops.
    template <class Function> INLINE void with_size(Index t, Function function) const {
        const Index m = ends[t + 1] - ends[t];
        if (m == 1) function(t, Constant<1>());
        else if (m == 2) function(t, Constant<2>());
        else if (m == 3) function(t, Constant<3>());
        else if (m == 4) function(t, Constant<4>());
        else function(t, m);
    }

    static INLINE V logarithm(V x) {
        Strip<double, 1> strip;
        strip.part[0] = x - 1;
        return log_one_plus(strip).part[0];
    }

    void compute_covariances(Index group) {
        V* halves = half_log_determinants[group];
        for (Index i = 0; i < n_complete; i++) halves[order[i]] = V{};
        for (Index i = n_complete; i < count; i++) {
            with_size(order[i], [&](Index t, auto m) { compute_covariance(group, t, m); });
        }
        for (Index i = n_complete; i < count; i++) {
            halves[order[i]] += logarithm(determinants[order[i]]) / 2;
        }
    }

    // Inverts the row's block of the precision by the sweep operator, on its upper triangle.
    template <class Size> INLINE void compute_covariance(Index group, Index t, Size m) {
        constexpr Index pivots_per_logarithm = 16;  // each lies between 1e-16 and 1
        const Index* missing = columns + ends[t];
        V* matrix = covariances[group] + places[t];
        V determinant = 1 - V{}, half_log = {};
        for (Index a = 0; a < m; a++) {
            half_log += log_widths[group][missing[a]];
            const V* line = precisions[group] + missing[a] * d;
            for (Index b = a; b < m; b++) matrix[a * m + b] = line[missing[b]];
        }
        for (Index p = 0; p < m; p++) {
            V* pivot_line = matrix + p * m;
            const V inverse = 1 / pivot_line[p];
            for (Index a = 0; a < p; a++) pivot_line[a] = matrix[a * m + p];
            for (Index a = 0; a < m; a++) {
                if (a == p) continue;
                const V factor = pivot_line[a] * inverse;
                for (Index b = a; b < m; b++) matrix[a * m + b] -= factor * pivot_line[b];
            }
            for (Index a = 0; a < p; a++) matrix[a * m + p] = pivot_line[a] * inverse;
            for (Index b = p + 1; b < m; b++) pivot_line[b] *= inverse;
            pivot_line[p] = -inverse;
            determinant *= inverse;
            if ((p + 1) % pivots_per_logarithm == 0) {
                half_log += logarithm(determinant) / 2;
                determinant = 1 - V{};
            }
        }
        for (Index a = 0; a < m; a++) {  // sweeping leaves the negative of the inverse
            for (Index b = a; b < m; b++)
                matrix[b * m + a] = matrix[a * m + b] = -matrix[a * m + b];
        }
        determinants[t] = determinant;
        half_log_determinants[group][t] = half_log;
    }

    // slopes[a] = precision[missing[a]] · centred, for `Count` values from `first`.
    template <int Count>
    INLINE void compute_slopes(const V* precision, const Index* missing, Index first) {
        V totals[Count] = {};
        for (Index i = 0; i < d; i++) {
        UNROLLED for (int a = 0; a < Count; a++) totals[a] += precision[missing[first + a] * d + i] * centred[i];
        }
        UNROLLED for (int a = 0; a < Count; a++) slopes[first + a] = totals[a];
    }

    template <class Size> INLINE void compute_means(Index group, Index t, Size m) {
        const Index own = matrix_of(group), *missing = columns + ends[t];
        const V *mean = means[group], *scale = scales[own], *covariance = covariances[own] + places[t];
        const AnyDouble* row = block + t * d;
        for (Index i = 0; i < d; i++) centred[i] = (row[i] - mean[i]) * scale[i];
        for (Index a = 0; a < m; a++) centred[missing[a]] = V{};
        for (Index a = 0; a + 4 <= m; a += 4) compute_slopes<4>(precisions[own], missing, a);
        if (m % 4 == 3) compute_slopes<3>(precisions[own], missing, m - 3);
        if (m % 4 == 2) compute_slopes<2>(precisions[own], missing, m - 2);
        if (m % 4 == 1) compute_slopes<1>(precisions[own], missing, m - 1);
        for (Index a = 0; a < m; a++) {
            V step = {};
            for (Index b = 0; b < m; b++) step += covariance[a * m + b] * slopes[b];
            filled[group][ends[t] + a] = mean[missing[a]] - step * widths[own][missing[a]];
        }
    }

    template <class Size> INLINE void add_covariance(Index group, Index t, Size m) {
        const Index* missing = columns + ends[t];
        const V weight = counted[group][t], *covariance = covariances[group] + places[t];
        for (Index a = 0; a < m; a++) {
            V* line = sums[group] + missing[a] * d;
            for (Index b = a; b < m; b++) line[missing[b]] += weight * covariance[a * m + b];
        }
    }
};

}  // namespace
}  // namespace rgmm
