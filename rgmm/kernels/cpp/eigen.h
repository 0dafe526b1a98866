// One cycle of the M-step of mclust's models. rgmm/structures/eigen.py defines it.
// Each component holds a copy of whatever it shares, and its axes are rows.
#pragma once

#include "simd.h"

namespace rgmm {
namespace {

INLINE double dot(const AnyDouble* a, const AnyDouble* b, Index d) {
    double total = 0;
    for (Index i = 0; i < d; i++) total += a[i] * b[i];
    return total;
}

INLINE void add_multiple(double factor, const AnyDouble* from, Index size, AnyDouble* to) {
    for (Index i = 0; i < size; i++) to[i] += factor * from[i];
}

class EigenStep {
  public:
    // `state.second` has the scatters of `counts` rows, and then gets the covariances.
    EigenStep(const EmState& given, Index n_components, Index n_columns)
        : state(given), K(n_components), d(n_columns), size(d * d) {}

    void run(const char* name) {
        const char volume = name[0], shape = name[1], orientation = name[2];
        find_images();
        for (Index k = 0; orientation == 'V' && k < K; k++) rotate(k, k + 1, true);
        if (orientation == 'E') rotate(0, K, shape == 'E');
        Scratch scratch;
        double *squares = empty<double>(scratch, K * d), *sizes = zeros<double>(scratch, K);
        for (Index i = 0; i < K * d; i++) {
            squares[i] = dot(state.axes + i * d, state.spare + i * d, d);
            state.log_shapes[i] = shape == 'I' ? 1 : squares[i] * exp(-state.log_volumes[i / d]);
        }
        if (shape == 'E') share(state.log_shapes, d);
        double* counts = empty<double>(scratch, K);
        for (Index k = 0; k < K; k++) {
            AnyDouble* logs = state.log_shapes + k * d;
            double mean = 0;
            for (Index i = 0; i < d; i++) mean += (logs[i] = log(logs[i])) / double(d);
            for (Index i = 0; i < d; i++) sizes[k] += squares[k * d + i] * exp(-(logs[i] -= mean));
            counts[k] = double(d) * (state.counts[k] + state.rho[k]);
        }
        if (volume == 'E') share(sizes, 1), share(counts, 1);
        memset(state.second, 0, K * size * sizeof(double));
        for (Index at = 0; at < K * d; at++) {
            const Index k = at / d;
            state.log_volumes[k] = log(sizes[k] / counts[k]);
            const double variance = exp(state.log_volumes[k] + state.log_shapes[at]);
            const AnyDouble* axis = state.axes + at * d;
            for (Index i = 0; i < d; i++) {
                if (axis[i] != 0)
                    add_multiple(variance * axis[i], axis, d, state.second + (k * d + i) * d);
            }
        }
    }

  private:
    const EmState& state;
    const Index K, d, size;

    // Gives every component the sum of all their lines.
    void share(AnyDouble* lines, Index length) const {
        for (Index k = 1; k < K; k++) add_multiple(1, lines + k * length, length, lines);
        for (Index i = length; i < K * length; i++) lines[i] = lines[i - length];
    }

    // Each axis times its component's scatter, in `state.spare`.
    void find_images() {
        memset(state.spare, 0, K * size * sizeof(double));
        for (Index at = 0; at < K * d; at++) {
            for (Index i = 0; i < d; i++) {
                const double entry = state.axes[at * d + i];
                const AnyDouble* row = state.second + at / d * size + i * d;
                if (entry != 0) add_multiple(entry, row, d, state.spare + at * d);
            }
        }
    }

    // Turns the axes that the components from `first` to `end` share. With `eigenvectors`, that is
    // Jacobi's method for their pooled scatter, and otherwise one sweep for their own shapes.
    void rotate(Index first, Index end, bool eigenvectors) {
        constexpr int max_sweeps = 30;
        bool turned = true;
        for (int sweep = 0; turned && sweep < (eigenvectors ? max_sweeps : 1); sweep++) {
            turned = false;
            for (Index total = 0; total < d; total++) {
                for (Index i = 0; i < d; i++) {
                    const Index j = total - i + (total < i ? d : 0);
                    if (i < j) turned |= rotate_pair(first, end, i, j, eigenvectors);
                }
            }
        }
    }

    // Returns whether the turn was more than round-off after the next.
    bool rotate_pair(Index first, Index end, Index i, Index j, bool eigenvectors) {
        double sine = 0, cosine = 0, scale = 0;
        for (Index k = first; k < end; k++) {
            const AnyDouble *axes = state.axes + k * size, *images = state.spare + k * size;
            const AnyDouble* logs = state.log_shapes + k * d;
            double gap = eigenvectors ? -1 : exp(-logs[j]) - exp(-logs[i]);
            gap *= exp(-state.log_volumes[k]);
            const double own = dot(axes + i * d, images + i * d, d);
            const double other = dot(axes + j * d, images + j * d, d);
            sine += gap * dot(axes + j * d, images + i * d, d);
            cosine += gap * (own - other) / 2;
            scale += fabs(gap) * sqrt(fabs(own * other));
        }
        if (fabs(sine) <= 1e-12 * scale && cosine >= -1e-12 * scale) return false;
        const double angle = atan2(sine, cosine) / 2, c = cos(angle), s = sin(angle);
        for (Index k = 2 * first; k < 2 * end; k++) {
            AnyDouble* lines = (k % 2 ? state.spare : state.axes) + k / 2 * size;
            for (Index at = 0; at < d; at++) {
                const double a = lines[i * d + at], b = lines[j * d + at];
                lines[i * d + at] = c * a + s * b;
                lines[j * d + at] = c * b - s * a;
            }
        }
        return fabs(sine) > 1e-6 * scale || cosine < 0;
    }
};

}  // namespace
}  // namespace rgmm
