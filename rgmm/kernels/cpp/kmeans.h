// Greedy k-means++ and Lloyd's algorithm. rgmm/search/kmeans.py defines them.
#pragma once

#include "simd.h"

namespace rgmm {
namespace {

class KmeansRun {
    using S = Strip<double>;

  public:
    KmeansRun(const Kmeans& given, Scratch& memory)
        : job(given), scratch(memory), n(job.n), d(job.d), width(round_up(n, S::size)),
          columns(zeros<double>(scratch, d * width)) {
        for (Index t = 0; t < n; t++) {
            for (Index i = 0; i < d; i++) columns[i * width + t] = job.points[t * d + i];
        }
    }

    void seed() {
        double *gaps = line(INF), *tried = line(0), *best = line(0), *ends = line(0);
        double *weights = line(0), *lengths = line(0);
        memcpy(weights, job.weights, n * sizeof(double));
        const double* origin = zeros<double>(scratch, d);
        for (Index t = 0; t < width; t += S::size) distances(t, origin).store(lengths + t);
        for (Index k = 0; k < job.K; k++) {
            double total = 0;
            for (Index t = 0; t < n; t++) {
                const double odds =
                    gaps[t] > 1e-12 * lengths[t] ? (job.spread ? gaps[t] : 1) : 1e-300;
                ends[t] = total += weights[t] * (k ? odds : 1);
            }
            float least = 0;  // round-off must not break a tie
            for (Index trial = 0; trial < (job.spread && k ? job.n_trials : 1); trial++) {
                const double drawn = job.draws[k * job.n_trials + trial] * total;
                const AnyDouble* point = job.points + search(ends, drawn) * d;
                S loss = 0.0;
                for (Index t = 0; t < width; t += S::size) {
                    const S gap = minimum(distances(t, point), S::load(gaps + t));
                    gap.store(tried + t);
                    loss = multiply_add(gap, S::load(weights + t), loss);
                }
                if (trial && !(float(sum(loss)) < least)) continue;
                least = float(sum(loss));
                memcpy(job.centres + k * d, point, d * sizeof(double));
                memcpy(best, tried, width * sizeof(double));
            }
            memcpy(gaps, best, width * sizeof(double));
        }
    }

    void lloyd() {
        double* sums = empty<double>(scratch, job.K * (d + 1));
        for (Index t = 0; t < n; t++) job.labels[t] = -1;
        for (Index step = 0; assign() > n / 200 && step < job.n_steps; step++) {
            memset(sums, 0, job.K * (d + 1) * sizeof(double));
            for (Index t = 0; t < n; t++) {
                double* own = sums + job.labels[t] * (d + 1);
                for (Index i = 0; i < d; i++) own[i] += job.weights[t] * job.points[t * d + i];
                own[d] += job.weights[t];
            }
            for (Index k = 0; k < job.K; k++) {
                const double* own = sums + k * (d + 1);
                for (Index i = 0; own[d] > 0 && i < d; i++)
                    job.centres[k * d + i] = own[i] / own[d];
            }
        }
    }

  private:
    const Kmeans& job;
    Scratch& scratch;
    const Index n, d, width;
    double* columns;  // the points, transposed and padded

    double* line(double value) {
        double* values = empty<double>(scratch, width);
        for (Index t = 0; t < width; t++) values[t] = value;
        return values;
    }

    INLINE S distances(Index t, const AnyDouble* centre) const {
        S total = 0.0;
        for (Index i = 0; i < d; i++) {
            const S gap = S::load(columns + i * width + t) - S(centre[i]);
            total = multiply_add(gap, gap, total);
        }
        return total;
    }

    // The first of the ascending `ends` that is not below `value`.
    Index search(const double* ends, double value) const {
        Index low = 0;
        for (Index high = n - 1; low < high;) {
            const Index middle = (low + high) / 2;
            if (ends[middle] < value) low = middle + 1;
            else high = middle;
        }
        return low;
    }

    // Gives each point to its nearest centre, and returns how many changed.
    Index assign() {
        Index changed = 0;
        for (Index t = 0; t < width; t += S::size) {
            S least = INF, nearest = 0.0;
            for (Index k = 0; k < job.K; k++) {
                const S own = distances(t, job.centres + k * d) + 1e-9 * double(k);
                nearest = where_less(own, least, double(k), nearest);
                least = minimum(own, least);
            }
            double squares[S::size], labels[S::size];
            least.store(squares);
            nearest.store(labels);
            for (Index s = 0; s < S::size && t + s < n; s++) {
                changed += job.labels[t + s] != Index(labels[s]);
                job.labels[t + s] = Index(labels[s]);
                job.squares[t + s] = squares[s] - 1e-9 * labels[s];
            }
        }
        return changed;
    }
};

}  // namespace
}  // namespace rgmm
