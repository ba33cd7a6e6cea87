// Small operations of the extractor and the pilot network. In PyTorch each would be many operators,
// with a dispatch and a temporary for each. The Python function of the same name defines each.

#include <cmath>
#include <cstring>
#include <limits>

#include "calls.h"

namespace {

// The logarithm of a positive, normal number, in a form that compilers vectorise. The number is split
// into 2^e·m with m from √½ to √2, and log m = 2·atanh((m − 1)/(m + 1)) is summed as a series.
inline float logarithm(float v) {
  std::int32_t bits;
  std::memcpy(&bits, &v, 4);
  const std::int32_t e = (bits - 0x3f3504f3) >> 23;
  bits -= e * (1 << 23);
  float m;
  std::memcpy(&m, &bits, 4);
  const float z = (m - 1) / (m + 1), u = z * z;
  return e * 0.69314718f + z * (2 + u * (2.f / 3 + u * (2.f / 5 + u * (2.f / 7))));
}
inline double logarithm(double v) { return std::log(v); }

template <typename Real>
struct SmallOps {
  // Writes one bin's Mv, and returns Re vᴴMv.
  INLINE Real times(const Real* m, const Real* v, Int n, Real* out) {
    Real form = 0;
    for (Int i = 0; i < 2 * n; i += 2, m += 2 * n) {
      Real re = 0, im = 0;
#pragma omp simd reduction(+ : re, im)
      for (Int j = 0; j < n; j++) {
        re += m[2 * j] * v[2 * j] - m[2 * j + 1] * v[2 * j + 1];
        im += m[2 * j] * v[2 * j + 1] + m[2 * j + 1] * v[2 * j];
      }
      out[i] = re, out[i + 1] = im, form += v[i] * re + v[i + 1] * im;
    }
    return form;
  }

  static void multiply(Int threads, Int bins, Int n, const Real* matrices, const Real* vectors, Real* products,
                       Real* forms) {
    parallel<Real>(threads, bins, 0, n, [=](Int bin, Real*, auto n) {
      forms[bin] = times(matrices + bin * 2 * n * n, vectors + bin * 2 * n, n, products + bin * 2 * n);
    });
  }

  static void normalized(Int threads, Int bins, Int n, const Real* covariances, const Real* separating, Real* out_w,
                         Real* out_a) {
    parallel<Real>(threads, bins, 0, n, [=](Int bin, Real*, auto n) {
      const Real* const w = separating + bin * 2 * n;
      Real* const a = out_a + bin * 2 * n;
      const Real variance = std::abs(times(covariances + bin * 2 * n * n, w, n, a));
      const Real scale = 1 / std::sqrt(std::max(variance, Real(1e-30)));
      for (Int k = 0; k < 2 * n; k++) out_w[bin * 2 * n + k] = w[k] * scale, a[k] *= scale;
    });
  }

  // gains may be null.
  static void projected(Int, Int bins, Int n, const Real* w, const Real* a, const Int* reference, const Real* gains,
                        Real* out) {
    for (Int bin = 0; bin < bins; bin++, w += 2 * n, a += 2 * n, out += 2 * n) {
      const Real re = a[2 * reference[bin]], im = a[2 * reference[bin] + 1], gain = gains ? gains[bin] : 1;
      for (Int i = 0; i < 2 * n; i += 2)
        out[i] = (w[i] * re + w[i + 1] * im) * gain, out[i + 1] = (w[i + 1] * re - w[i] * im) * gain;
    }
  }

  // Writes v divided by its entry k, and returns the squared length of that.
  INLINE Real divided(const Real* v, Int n, Int k, Real* out) {
    const double scale = 1 / (double(v[2 * k]) * v[2 * k] + double(v[2 * k + 1]) * v[2 * k + 1]);
    const Real re = Real(v[2 * k] * scale), im = Real(-v[2 * k + 1] * scale);
    Real length = 0;
    for (Int i = 0; i < 2 * n; i += 2) {
      out[i] = v[i] * re - v[i + 1] * im, out[i + 1] = v[i] * im + v[i + 1] * re;
      length += out[i] * out[i] + out[i + 1] * out[i + 1];
    }
    return length;
  }

  static void switch_criterion(Int threads, Int bins, Int n, const Real* covariances, const Real* mixing,
                               const Int* reference, Real* out) {
    parallel<Real>(threads, bins, 6 * n, n, [=](Int bin, Real* a, auto n) {
      const Real* const c = covariances + bin * 2 * n * n;
      Real *const b = a + 2 * n, *const product = b + 2 * n, size = 0, distance = 0;
      const Int k = reference[bin];
      divided(mixing + bin * 2 * n, n, k, a), times(c, a, n, product);
      const Real re = product[2 * k], im = product[2 * k + 1], length = divided(product, n, k, b);
      const Real along = times(c, b, n, product) / length;
#pragma omp simd reduction(+ : size)
      for (Int i = 0; i < 2 * n * n; i++) size += c[i] * c[i];
      for (Int i = 0; i < 2 * n; i++) distance += (a[i] - b[i]) * (a[i] - b[i]);
      const Real criterion = std::sqrt(distance * std::max(size - 2 * re * along + re * re + im * im, Real(0)) / size);
      out[bin] = std::isnan(criterion) ? std::numeric_limits<Real>::infinity() : criterion;
    });
  }

  static void microphones(Int, Int batch, Int bins, Int n, Int wanted, const Real* covariances, const Real* peaks,
                          const Real* dead, Real* levels, bool* live, Int* reference) {
    for (Int item = 0; item < batch; item++, peaks += bins, live += n) {
      const Real top = *std::max_element(peaks, peaks + bins);
      std::vector<double> power(n);
      for (Int bin = 0; bin < bins; bin++, covariances += 2 * n * n) {
        const Real level = *levels++ = peaks[bin] / top;
        for (Int i = 0; i < n; i++) power[i] += covariances[2 * i * (n + 1)] * (level * level);
      }
      const double least = *dead * *std::max_element(power.begin(), power.end());
      for (Int i = 0; i < n; i++) live[i] = power[i] >= least;
      std::fill_n(reference + item * bins, bins, live[wanted] ? wanted : std::max_element(live, live + n) - live);
    }
  }

  static void speech_levels(Int threads, Int batch, Int bins, Int frames, Int width, const Real* bands,
                            const Real* means, const Real* levels, Real* out, Real* powers) {
    const Int count = (bins + width - 1) / width;
    parallel<Real>(threads, batch, count, [=](Int item, Real* changes) {
      const Real* const mean = means + item * frames;
      for (Int band = 0; band < count; band++) {
        const Real* const p = bands + (item * count + band) * frames;
        Real average = 0, change = 0;
#pragma omp simd reduction(+ : average)
        for (Int t = 0; t < frames; t++) average += p[t] * mean[t];
        const Real floors = Real(0.4) * (average + Real(1e-12));
#pragma omp simd reduction(+ : change)
        for (Int t = 1; t < frames; t++) {
          const Real step = (p[t] - p[t - 1]) / (p[t] + p[t - 1] + floors);
          change += step * step * mean[t];
        }
        changes[band] = change + Real(1e-6);
      }
      const Real most = *std::max_element(changes, changes + count);
      Real* const power = powers + item * frames;
      std::fill_n(power, frames, 0);
      for (Int band = 0; band < count; band++) {
        const Real *const p = bands + (item * count + band) * frames, share = changes[band] / most;
        const Real weight = share * std::sqrt(share);
        for (Int t = 0; t < frames; t++) power[t] += p[t] * (weight * weight);
        for (Int bin = band * width; bin < std::min((band + 1) * width, bins); bin++)
          out[item * bins + bin] = levels[item * bins + bin] * weight;
      }
    });
  }

  // `band` has each bin's band, in ascending order. Only the first `heard` bins are summed into their bands.
  static void estimate_powers(Int threads, Int batch, Int bins, Int frames, Int bands, Int heard, const Real* estimate,
                              const Real* gains, const Real* microphone, const Int* band, const Real* floor, Real* points,
                              Real* sums) {
    parallel<Real>(threads, batch * bands, 0, [=](Int index, Real*) {
      Real *const own_sum = sums + index * frames, *const rest_sum = own_sum + batch * bands * frames;
      std::fill_n(own_sum, frames, 0), std::fill_n(rest_sum, frames, 0);
      const auto [first, last] = std::equal_range(band, band + bins, index % bands);
      const Int start = index / bands * bins + (first - band), stop = start + (last - first);
      Real *const own = points, *const rest = points + batch * bins * frames, least = *floor;
      for (Int row = start; row < stop; row++) {
        const Real gain = gains[row], counts = row % bins < heard;
#pragma omp simd
        for (Int t = 0; t < frames; t++) {
          const Int at = row * frames + t;
          const Real re = estimate[2 * at] * gain, im = estimate[2 * at + 1] * gain;
          const Real rest_re = microphone[2 * at] - re, rest_im = microphone[2 * at + 1] - im;
          own[at] = re * re + im * im, rest[at] = rest_re * rest_re + rest_im * rest_im;
          own_sum[t] += counts * own[at], rest_sum[t] += counts * rest[at];
        }
      }
#pragma omp simd
      for (Int at = start * frames; at < stop * frames; at++)
        own[at] = logarithm(own[at] + least), rest[at] = logarithm(rest[at] + least);
    });
  }

  // The gradient of estimate_powers by the estimate, given those by its four results.
  static void estimate_powers_adjoint(Int threads, Int batch, Int bins, Int frames, Int bands, Int heard, const Real* estimate,
                                      const Real* gains, const Real* microphone, const Int* band, const Real* floor,
                                      const Real* by_own, const Real* by_rest, const Real* by_own_sum, const Real* by_rest_sum,
                                      Real* out) {
    parallel<Real>(threads, batch * bins, 0, [=](Int row, Real*) {
      const Real gain = gains[row], counts = row % bins < heard, least = *floor;
      const Int sum = (row / bins * bands + band[row % bins]) * frames;
#pragma omp simd
      for (Int t = 0; t < frames; t++) {
        const Int at = row * frames + t;
        const Real re = estimate[2 * at] * gain, im = estimate[2 * at + 1] * gain;
        const Real rest_re = re - microphone[2 * at], rest_im = im - microphone[2 * at + 1];
        const Real own = by_own[at] / (re * re + im * im + least) + counts * by_own_sum[sum + t];
        const Real rest = by_rest[at] / (rest_re * rest_re + rest_im * rest_im + least) + counts * by_rest_sum[sum + t];
        out[2 * at] = 2 * gain * (own * re + rest * rest_re), out[2 * at + 1] = 2 * gain * (own * im + rest * rest_im);
      }
    });
  }

  static void remixed(Int threads, Int rows, Int frames, const Real* estimate, const Real* microphone, const Real* own,
                      const Real* other, Real* out) {
    parallel<Real>(threads, rows, 0, [=](Int row, Real*) {
#pragma omp simd
      for (Int t = row * frames; t < (row + 1) * frames; t++) {
        const Real kept = std::min(std::abs(own[t]), Real(1)), back = std::min(std::abs(other[t]), Real(1));
        for (Int k = 2 * t; k < 2 * t + 2; k++) out[k] = estimate[k] * kept + (microphone[k] - estimate[k]) * back;
      }
    });
  }

  // guide has `guide_bins` rows for each item, or is null.
  static void point_logits(Int threads, Int batch, Int bins, Int frames, Int bands, Int guide_bins, const Real* terms,
                           const Int* band, const Real* own, const Real* rest, const Real* whitened, const Real* guide,
                           Real* out) {
    parallel<Real>(threads, batch * bins, 0, [=](Int row, Real*) {
      const Real* const k = terms + (row / bins * bands + band[row % bins]) * frames;
      const Int term = batch * bands * frames, at = row * frames;
#pragma omp simd
      for (Int t = 0; t < frames; t++)
        out[at + t] = 3 * k[t] + k[term + t] * own[at + t] + k[2 * term + t] * rest[at + t] + k[3 * term + t] * whitened[at + t];
      if (!guide) return;
      const Real* const g = guide + (guide_bins == 1 ? row / bins : row) * frames;
      for (Int t = 0; t < frames; t++) out[at + t] += k[4 * term + t] * g[t];
    });
  }
};

}  // namespace

EXPORT(SmallOps, multiply)
EXPORT(SmallOps, normalized)
EXPORT(SmallOps, projected)
EXPORT(SmallOps, switch_criterion)
EXPORT(SmallOps, microphones)
EXPORT(SmallOps, speech_levels)
EXPORT(SmallOps, estimate_powers)
EXPORT(SmallOps, estimate_powers_adjoint)
EXPORT(SmallOps, remixed)
EXPORT(SmallOps, point_logits)
