// One step of weighted prediction error dereverberation. plain.unpredicted defines it.
//
// A bin is copied frame after frame, real and imaginary parts apart. The past frames that predict
// frame t are then one slice of that copy, so the stacked signal is never built.

#include <algorithm>
#include <cstdint>
#include <vector>

#include "portable.h"

namespace {

constexpr int ROWS = VECTOR_BYTES == 64 ? 8 : 4;  // as many as the registers can sum at once

template <typename Real>
struct Predictor {
  VECTOR(Vec, Real, VECTOR_BYTES);
  static constexpr Int LANES = VECTOR_BYTES / sizeof(Real);
  static Int whole(Int count, Int unit) { return (count + unit - 1) / unit * unit; }

  struct Planes {
    std::vector<Real> re, im;
    explicit Planes(Int size) : re(size), im(size) {}
  };

  const Int channels, frames, lead, size, width, row;
  // The system has the covariance's lower triangle, and from row `width` on the right-hand sides.
  Planes by_frame, by_channel, system, filter;

  Predictor(Int channels, Int frames, Int taps, Int delay)
      : channels(channels), frames(frames), lead(delay + taps - 1), size(taps * channels),
        width(whole(size, std::max<Int>(LANES, ROWS))), row(lead + whole(frames, 4 * LANES)),
        by_frame((lead + frames) * channels + width), by_channel(channels * row),
        system((width + whole(channels, ROWS)) * width), filter(size) {}

  void load(const Real* x) {
    for (Int m = 0; m < channels; m++)
      for (Int t = 0; t < frames; t++, x += 2) {
        by_frame.re[(lead + t) * channels + m] = by_channel.re[m * row + lead + t] = x[0];
        by_frame.im[(lead + t) * channels + m] = by_channel.im[m * row + lead + t] = x[1];
      }
  }

  // Sums weight · u[i] · conj(u[j]) over the frames, for ROWS entries i and LANES entries j.
  void correlate(const Real* weights, Int i, Int j, Int to) {
    Vec re[ROWS] = {}, im[ROWS] = {};
    Real *ur = by_frame.re.data(), *ui = by_frame.im.data();
    for (Int t = 0; t < frames; t++, ur += channels, ui += channels) {
      const Vec vr = AT(ur + j) * weights[t], vi = AT(ui + j) * weights[t];
#pragma GCC unroll 8
      for (int r = 0; r < ROWS; r++) {
        re[r] += ur[i + r] * vr, im[r] += ui[i + r] * vr;
        re[r] += ui[i + r] * vi, im[r] -= ur[i + r] * vi;
      }
    }
    for (int r = 0; r < ROWS; r++) AT(&system.re[(to + r) * width + j]) = re[r], AT(&system.im[(to + r) * width + j]) = im[r];
  }

  // Takes (kr + i ki) times row p from the first `count` entries of row i, and from a few more.
  void eliminate(Int i, Int p, Int count, Real kr, Real ki) {
    Real *const re = system.re.data(), *const im = system.im.data();
    for (Int j = 0; j < count; j += LANES) {
      const Vec pr = AT(re + p * width + j), pi = AT(im + p * width + j);
      AT(re + i * width + j) -= kr * pr - ki * pi, AT(im + i * width + j) -= kr * pi + ki * pr;
    }
  }

  // Eliminates from the last unknown to the first, so that every update runs along a row. An
  // unknown whose pivot rounding has spoilt is left out. The diagonal is left with the reciprocals.
  void factor(const Real* ridge, Real loading) {
    auto &re = system.re, &im = system.im;
    std::vector<Real>& raised = filter.re;
    for (Int p = 0; p < size; p++) raised[p] = loading * re[p * width + p] + ridge[p], re[p * width + p] += raised[p];
    for (Int p = size - 1; p >= 0; p--) {
      const Real inverse = 2 * re[p * width + p] > raised[p] ? 1 / re[p * width + p] : 0;
      std::fill(&re[p * width + p], &re[p * width] + width, 0), std::fill(&im[p * width + p], &im[p * width] + width, 0);
      for (Int i = 0; i < p; i++) eliminate(i, p, i + 1, re[p * width + i] * inverse, -im[p * width + i] * inverse);
      for (Int i = width; i < width + channels; i++) eliminate(i, p, p, re[i * width + p] * inverse, im[i * width + p] * inverse);
      re[p * width + p] = inverse;
    }
  }

  void substitute(Int channel) {
    Real *const hr = filter.re.data(), *const hi = filter.im.data();
    for (Int p = 0; p < size; p++) {
      const Real *const pr = &system.re[p * width], *const pi = &system.im[p * width];
      Real re = 0, im = 0;
#pragma omp simd reduction(+ : re, im)
      for (Int j = 0; j < p; j++) re += hr[j] * pr[j] + hi[j] * pi[j], im += hi[j] * pr[j] - hr[j] * pi[j];
      hr[p] = (system.re[(width + channel) * width + p] - re) * pr[p];
      hi[p] = (system.im[(width + channel) * width + p] - im) * pr[p];
    }
  }

  void subtract(Int channel, Real* out) {
    Real *const xr = by_channel.re.data(), *const xi = by_channel.im.data();
    for (Int t = 0; t < frames; t += 4 * LANES) {
      Vec re[4], im[4];
      for (int u = 0; u < 4; u++) re[u] = AT(xr + channel * row + lead + t + u * LANES), im[u] = AT(xi + channel * row + lead + t + u * LANES);
      for (Int tap = 0, d = 0; d < size; tap++)
        for (Int m = 0; m < channels; m++, d++)
          for (int u = 0; u < 4; u++) {
            const Vec vr = AT(xr + m * row + tap + t + u * LANES), vi = AT(xi + m * row + tap + t + u * LANES);
            re[u] -= filter.re[d] * vr, re[u] += filter.im[d] * vi;
            im[u] -= filter.re[d] * vi, im[u] -= filter.im[d] * vr;
          }
      for (Int k = 0; k < std::min(4 * LANES, frames - t); k++)
        out[2 * (t + k)] = re[k / LANES][k % LANES], out[2 * (t + k) + 1] = im[k / LANES][k % LANES];
    }
  }

  static void run(const Int* arguments) {
    const Int threads = arguments[0], bins = arguments[1], channels = arguments[2], frames = arguments[3];
    const auto data = [=](int index) { return reinterpret_cast<Real*>(arguments[index]); };
    const Real *const x = data(6), *const weights = data(7), *const ridge = data(8), loading = *data(9);
    const auto prepare = [=] { return Predictor(channels, frames, arguments[4], arguments[5]); };
    in_parallel(threads, bins, prepare, [=](Int bin, Predictor& p) {
      p.load(x + 2 * bin * channels * frames);
      for (Int j = 0; j < p.size; j += LANES) {
        for (Int i = j / ROWS * ROWS; i < p.size; i += ROWS) p.correlate(weights + bin * frames, i, j, i);
        for (Int m = 0; m < channels; m += ROWS) p.correlate(weights + bin * frames, p.lead * channels + m, j, p.width + m);
      }
      p.factor(ridge + bin * p.size, loading);
      for (Int m = 0; m < channels; m++) p.substitute(m), p.subtract(m, data(10) + 2 * (bin * channels + m) * frames);
    });
  }
};

}  // namespace

EXPORTED void unpredicted_complex64(const Int* arguments) { Predictor<float>::run(arguments); }
EXPORTED void unpredicted_complex128(const Int* arguments) { Predictor<double>::run(arguments); }
