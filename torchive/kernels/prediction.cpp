// One step of weighted prediction error dereverberation. plain.unpredicted defines it.
//
// The stacked signal is never built. All entries of its covariance whose taps are the same lag apart
// sum the same products of two channels, and differ only by a shift of the real weights. So those
// products are made once, which halves the work.

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <vector>

#include "portable.h"

namespace {

template <typename Real>
struct Predictor {
  VECTOR(Vec, Real, VECTOR_BYTES);
  static constexpr Int LANES = VECTOR_BYTES / sizeof(Real);
  static Int whole(Int count, Int unit) { return (count + unit - 1) / unit * unit; }

  // Zeros that begin on a cache line.
  struct Plane {
    std::vector<Real> memory;
    Real* const data = memory.data() + (0 - reinterpret_cast<std::uintptr_t>(memory.data())) % 64 / sizeof(Real);
    explicit Plane(Int size) : memory(size + 64 / sizeof(Real)) {}
    Plane(const Plane&) = delete;
    Real& operator[](Int index) const { return data[index]; }
  };
  struct Planes {
    Plane re, im;
    explicit Planes(Int size) : re(size), im(size) {}
  };

  const Int channels, frames, taps, lead, size, width, span, row;
  // The system has the covariance's lower triangle, and from row `width` on the right-hand sides.
  Planes by_channel, system, filter;
  Plane weights, products;

  // Each row has `lead` zeros before it and enough after it, and one more row makes the pairs even.
  Predictor(Int channels, Int frames, Int taps, Int delay)
      : channels(channels), frames(frames), taps(taps), lead(delay + taps - 1), size(taps * channels),
        width(whole(size, LANES)), span(whole(frames + taps, LANES)), row(whole(lead, LANES) + whole(span, 4 * LANES)),
        by_channel((channels + 1) * row), system((width + channels) * width), filter(size), weights(taps + span),
        products(4 * span) {}

  void load(const Real* x, const Real* given) {
    std::copy_n(given, frames, &weights[taps]);
    for (Int m = 0; m < channels; m++, x += 2 * frames) {
      Real *const re = &by_channel.re[m * row + lead], *const im = &by_channel.im[m * row + lead];
      for (Int t = 0; t < frames; t++) re[t] = x[2 * t], im[t] = x[2 * t + 1];
    }
  }

  // Makes x_m(t + lag) · conj(x_n(t)) for channel n and the next.
  void multiply(Int m, Int n, Int lag) {
    const Real *const ur = &by_channel.re[m * row + lag], *const ui = &by_channel.im[m * row + lag];
    const Real *const vr = &by_channel.re[n * row], *const vi = &by_channel.im[n * row];
    Real* const out = products.data;
    for (Int t = 0, end = span, next = row; t < end; t += LANES) {
      const Vec a = AT(ur + t), b = AT(ui + t);
      for (int k = 0; k < 2; k++) {
        const Vec c = AT(vr + k * next + t), d = AT(vi + k * next + t);
        AT(out + 4 * t + 2 * k * LANES) = a * c + b * d, AT(out + 4 * t + (2 * k + 1) * LANES) = b * c - a * d;
      }
    }
  }

  INLINE Real total(Vec v) {
    VECTOR(Part, Real, 16);
    Part parts[VECTOR_BYTES / 16];
    std::memcpy(parts, &v, VECTOR_BYTES);
    for (int k = 1; k < VECTOR_BYTES / 16; k++) parts[0] += parts[k];
    Real sum = parts[0][0];
    for (std::size_t l = 1; l < 16 / sizeof(Real); l++) sum += parts[0][l];
    return sum;
  }

  // Sums those products with the weights of COUNT taps, and writes the entries of the system.
  template <int COUNT>
  void weigh(Int m, Int n, Int lag, const Int* tap) {
    Vec sums[COUNT][4] = {};
    const Real *const in = products.data, *const w = &weights[taps];
    for (Int t = 0, end = span; t < end; t += LANES) {
      Vec weight[COUNT];
      for (int k = 0; k < COUNT; k++) weight[k] = AT(w + t - tap[k]);
      for (int part = 0; part < 4; part++) {
        Vec product = AT(in + 4 * t + part * LANES);
        IN_REGISTER(product);
        for (int k = 0; k < COUNT; k++) sums[k][part] += weight[k] * product;
      }
    }
    for (int k = 0; k < COUNT; k++) {
      const Int i = tap[k] + lag == lead ? width + m : (tap[k] + lag) * channels + m, at = i * width + tap[k] * channels + n;
      system.re[at] = total(sums[k][0]), system.im[at] = total(sums[k][1]);
      if (n + 1 < channels) system.re[at + 1] = total(sums[k][2]), system.im[at + 1] = total(sums[k][3]);
    }
  }

  void correlate() {
    std::vector<Int> tap;  // the earlier one of each two that are `lag` apart
    for (Int lag = 0; lag <= lead; lag++) {
      tap.clear();
      for (Int k = 0; k < taps; k++)
        if (k + lag < taps || k + lag == lead) tap.push_back(k);
      for (Int m = 0; m < channels && !tap.empty(); m++)
        for (Int n = 0; n < (lag ? channels : m + 1); n += 2) {
          multiply(m, n, lag);
          for (Int k = 0, left; (left = static_cast<Int>(tap.size()) - k) > 0; k += left == 4 ? 2 : 3) {
            if (left == 1) weigh<1>(m, n, lag, &tap[k]);
            else if (left == 2 || left == 4) weigh<2>(m, n, lag, &tap[k]);
            else weigh<3>(m, n, lag, &tap[k]);
          }
        }
    }
  }

  // Takes (kr + i ki) times row p from the first `count` entries of row i, and from a few more.
  void eliminate(Int i, Int p, Int count, Real kr, Real ki) {
    Real *const re = &system.re[i * width], *const im = &system.im[i * width];
    const Real *const pivot_re = &system.re[p * width], *const pivot_im = &system.im[p * width];
    for (Int j = 0; j < count; j += LANES) {
      const Vec pr = AT(pivot_re + j), pi = AT(pivot_im + j);
      AT(re + j) = AT(re + j) - kr * pr + ki * pi, AT(im + j) = AT(im + j) - kr * pi - ki * pr;
    }
  }

  // Eliminates from the last unknown to the first, so that every update runs along a row. An
  // unknown whose pivot rounding has spoilt is left out. The diagonal is left with the reciprocals.
  void factor(const Real* ridge, Real loading) {
    auto &re = system.re, &im = system.im;
    const Plane& raised = filter.re;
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
    Real *const hr = filter.re.data, *const hi = filter.im.data;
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
    Real *const xr = by_channel.re.data, *const xi = by_channel.im.data;
    for (Int t = 0; t < frames; t += 4 * LANES) {
      Vec re[4], im[4];
      for (int u = 0; u < 4; u++) re[u] = AT(xr + channel * row + lead + t + u * LANES), im[u] = AT(xi + channel * row + lead + t + u * LANES);
      for (Int tap = 0, d = 0; d < size; tap++)
        for (Int m = 0; m < channels; m++, d++)
          for (int u = 0; u < 4; u++) {
            Vec vr = AT(xr + m * row + tap + t + u * LANES), vi = AT(xi + m * row + tap + t + u * LANES);
            IN_REGISTER(vr);
            IN_REGISTER(vi);
            re[u] -= filter.re[d] * vr, re[u] += filter.im[d] * vi;
            im[u] -= filter.re[d] * vi, im[u] -= filter.im[d] * vr;
          }
      Real parts[2][4 * LANES];
      for (int u = 0; u < 4; u++) AT(parts[0] + u * LANES) = re[u], AT(parts[1] + u * LANES) = im[u];
      for (Int k = 0; k < std::min(4 * LANES, frames - t); k++) out[2 * (t + k)] = parts[0][k], out[2 * (t + k) + 1] = parts[1][k];
    }
  }

  static void run(const Int* arguments) {
    const Int threads = arguments[0], bins = arguments[1], channels = arguments[2], frames = arguments[3];
    const auto data = [=](int index) { return reinterpret_cast<Real*>(arguments[index]); };
    const Real *const x = data(6), *const weights = data(7), *const ridge = data(8), loading = *data(9);
    const auto prepare = [=] { return Predictor(channels, frames, arguments[4], arguments[5]); };
    in_parallel(threads, bins, prepare, [=](Int bin, Predictor& p) {
      p.load(x + 2 * bin * channels * frames, weights + bin * frames);
      p.correlate();
      p.factor(ridge + bin * p.size, loading);
      for (Int m = 0; m < channels; m++) p.substitute(m), p.subtract(m, data(10) + 2 * (bin * channels + m) * frames);
    });
  }
};

}  // namespace

EXPORTED void unpredicted_complex64(const Int* arguments) { Predictor<float>::run(arguments); }
EXPORTED void unpredicted_complex128(const Int* arguments) { Predictor<double>::run(arguments); }
