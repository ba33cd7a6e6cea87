// One step of weighted prediction error (WPE) dereverberation (Nakatani et al., 2010). plain.unpredicted defines it.
//
// The stacked signal is never built. All entries of its covariance whose taps are the same lag apart
// sum the same products of two channels, and differ only by a shift of the real weights. So those
// products are made once, which halves the work.

#include "calls.h"

namespace {

template <typename Real>
struct Wpe {
  VECTOR(Vec, Real, VECTOR_BYTES);
  static constexpr Int LANES = VECTOR_BYTES / sizeof(Real);
  static constexpr Int CHUNK = 640;  // The products of this many frames fit in the L1 cache.
  static Int round_up(Int count, Int unit) { return (count + unit - 1) / unit * unit; }

  // A zero-initialised array, aligned to a cache line.
  struct Plane {
    std::vector<Real> memory;
    Real* const data = aligned(memory);
    explicit Plane(Int size) : memory(size + 64 / sizeof(Real)) {}
    Plane(const Plane&) = delete;
    Real& operator[](Int index) const { return data[index]; }
  };
  struct Planes {
    Plane re, im;
    explicit Planes(Int size) : re(size), im(size) {}
  };

  const Int channels, frames, taps, lead, size, width, span, chunk, row;
  // The system has the covariance's lower triangle, and from row `width` on the right-hand sides.
  Planes by_channel, system, filter;
  Plane weights, products, sums, power;
  std::vector<Int> earlier;  // For the current lag, the earlier tap of each pair of taps.

  // Each row has `lead` zeros before it and enough after it, and one more row makes the pairs even.
  Wpe(Int channels, Int frames, Int taps, Int delay)
      : channels(channels), frames(frames), taps(taps), lead(delay + taps - 1), size(taps * channels),
        width(round_up(size, LANES)), span(round_up(frames + taps, LANES)),
        chunk(round_up(span / (span / CHUNK + 1) + 1, LANES)), row(round_up(lead, LANES) + round_up(span, 2 * LANES)),
        by_channel((channels + 1) * row), system((width + channels) * width), filter((channels + 1) * width),
        weights(taps + span), products(4 * chunk), sums(4 * (taps + 1) * LANES), power(row) {}

  void load(const Real* x, const Real* given) {
    std::copy_n(given, frames, &weights[taps]);
    for (Int m = 0; m < channels; m++, x += 2 * frames) {
      Real *const re = &by_channel.re[m * row + lead], *const im = &by_channel.im[m * row + lead];
      for (Int t = 0; t < frames; t++) re[t] = x[2 * t], im[t] = x[2 * t + 1];
    }
  }

  // Writes the sums of the lanes of four vectors.
  INLINE void totals(const Real* vectors, Real (&out)[4]) {
    VECTOR(Part, Real, 16);
    constexpr int PARTS = VECTOR_BYTES / 16;
    Part p[4];
    for (int k = 0; k < 4; k++) {
      p[k] = *(UnalignedPart*)(vectors + k * LANES);
      for (int j = 1; j < PARTS; j++) p[k] += *(UnalignedPart*)(vectors + k * LANES + j * LANES / PARTS);
    }
    if constexpr (sizeof(Real) == 4) {
      const auto fold = [](Part u, Part v) { return pick<0, 2, 4, 6>(u, v) + pick<1, 3, 5, 7>(u, v); };
      *(UnalignedPart*)out = fold(fold(p[0], p[1]), fold(p[2], p[3]));
    } else
      for (int k = 0; k < 4; k++) out[k] = p[k][0] + p[k][1];
  }

  // Adds x_m(t + lag) · conj(x_n(t)), for channel n and the next and a chunk of frames, to the sums
  // of COUNT taps, each with its weights. The FIRST call for a chunk makes those products.
  template <int COUNT, bool FIRST>
  void weigh(Int m, Int n, Int lag, Int start, Int first) {
    const Real *const ur = &by_channel.re[m * row + lag + start], *const ui = &by_channel.im[m * row + lag + start];
    const Real *const vr = &by_channel.re[n * row + start], *const vi = &by_channel.im[n * row + start], *w[COUNT];
    Real *const kept = products.data, *const out = &sums[4 * first * LANES];
    Vec sum[COUNT][4];
    for (int k = 0; k < COUNT; k++) {
      w[k] = &weights[taps + start - earlier[first + k]];
      for (int part = 0; part < 4; part++) sum[k][part] = start ? Vec(AT(out + (4 * k + part) * LANES)) : Vec{};
    }
    for (Int t = 0, end = std::min(chunk, span - start), next = row; t < end; t += LANES) {
      Vec weight[COUNT], a = {}, b = {}, c = {}, d = {};
      for (int k = 0; k < COUNT; k++) weight[k] = AT(w[k] + t);
      if (FIRST) a = AT(ur + t), b = AT(ui + t);
      for (int part = 0; part < 4; part++) {
        if (FIRST && part % 2 == 0) c = AT(vr + part / 2 * next + t), d = AT(vi + part / 2 * next + t);
        Vec product = !FIRST ? Vec(AT(kept + 4 * t + part * LANES)) : part % 2 ? b * c - a * d : a * c + b * d;
        IN_REGISTER(product);
        if (FIRST) AT(kept + 4 * t + part * LANES) = product;
        for (int k = 0; k < COUNT; k++) sum[k][part] += weight[k] * product;
      }
    }
    for (int k = 0; k < COUNT; k++)
      for (int part = 0; part < 4; part++) AT(out + (4 * k + part) * LANES) = sum[k][part];
  }

  // Writes the entries of the system for channel m against n and the next, whose taps are `lag` apart.
  void correlate(Int m, Int n, Int lag) {
    earlier.clear();
    for (Int k = 0; k < taps - lag; k++) earlier.push_back(k);
    if (lead - lag < taps) earlier.push_back(lead - lag);  // This tap is paired with the predicted frame.
    const Int count = static_cast<Int>(earlier.size());
    for (Int start = 0; start < span && count; start += chunk) {
      if (count == 1) weigh<1, true>(m, n, lag, start, 0);
      else weigh<2, true>(m, n, lag, start, 0);
      for (Int k = 2, left; (left = count - k) > 0; k += left == 4 ? 2 : 3) {
        if (left == 1) weigh<1, false>(m, n, lag, start, k);
        else if (left == 2 || left == 4) weigh<2, false>(m, n, lag, start, k);
        else weigh<3, false>(m, n, lag, start, k);
      }
    }
    for (Int k = 0; k < count; k++) {
      const Int tap = earlier[k], i = tap + lag == lead ? width + m : (tap + lag) * channels + m;
      const Int at = i * width + tap * channels + n;
      Real found[4];
      totals(&sums[4 * k * LANES], found);
      system.re[at] = found[0], system.im[at] = found[1];
      if (n + 1 < channels) system.re[at + 1] = found[2], system.im[at + 1] = found[3];
    }
  }

  // Subtracts (kr + i ki) times row p from the first `count` entries of row i, rounded up to whole vectors.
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

  // Back-substitution. Channels are interleaved to hide the latency from one unknown to the next.
  void substitute() {
    std::fill_n(filter.re.data, channels * width, 0), std::fill_n(filter.im.data, channels * width, 0);
    for (Int p = 0; p < size; p++)
      for (Int m = 0; m < channels; m++) {
        const Real *const pr = &system.re[p * width], *const pi = &system.im[p * width];
        Real *const hr = &filter.re[m * width], *const hi = &filter.im[m * width];
        Vec re = {}, im = {};
        for (Int j = 0; j < p; j += LANES)
          re += AT(hr + j) * AT(pr + j) + AT(hi + j) * AT(pi + j), im += AT(hi + j) * AT(pr + j) - AT(hr + j) * AT(pi + j);
        Real found[4];
        AT(sums.data) = re, AT(sums.data + LANES) = im, totals(sums.data, found);
        hr[p] = (system.re[(width + m) * width + p] - found[0]) * pr[p];
        hi[p] = (system.im[(width + m) * width + p] - found[1]) * pr[p];
      }
  }

  template <std::size_t... I>
  INLINE void interleave(Vec re, Vec im, Real* out, std::index_sequence<I...>) {
    AT(out) = pick<(I / 2 + I % 2 * LANES)...>(re, im);
    AT(out + LANES) = pick<((I + LANES) / 2 + I % 2 * LANES)...>(re, im);
  }

  // Writes the prediction error of two adjacent channels, which share each load, and adds up its power.
  void subtract(Int channel, Real* out) {
    const Real *const xr = by_channel.re.data, *const xi = by_channel.im.data;
    const Real *const hr = &filter.re[channel * width], *const hi = &filter.im[channel * width];
    for (Int t = 0; t < frames; t += 2 * LANES) {
      Vec re[2][2], im[2][2];
      for (int c = 0; c < 2; c++)
        for (int u = 0; u < 2; u++) {
          const Int at = (channel + c) * row + lead + t + u * LANES;
          re[c][u] = AT(xr + at), im[c][u] = AT(xi + at);
        }
      for (Int m = 0; m < channels; m++)
        for (Int tap = 0, d = m; tap < taps; tap++, d += channels)
          for (int u = 0; u < 2; u++) {
            Vec vr = AT(xr + m * row + tap + t + u * LANES), vi = AT(xi + m * row + tap + t + u * LANES);
            IN_REGISTER(vr);
            IN_REGISTER(vi);
            for (int c = 0; c < 2; c++) {
              re[c][u] -= hr[c * width + d] * vr, im[c][u] -= hr[c * width + d] * vi;
              re[c][u] += hi[c * width + d] * vi, im[c][u] -= hi[c * width + d] * vr;
            }
          }
      for (int c = 0; c < 2; c++)
        for (int u = 0; u < 2; u++) {
          const Int at = t + u * LANES;
          if (channel + c == channels) break;
          Real parts[2 * LANES];
          Real* const to = out + 2 * (c * frames + at);
          const bool fits = at + LANES <= frames;
          interleave(re[c][u], im[c][u], fits ? to : parts, std::make_index_sequence<LANES>{});
          if (!fits && at < frames) std::copy_n(parts, 2 * (frames - at), to);
          AT(&power[at]) += re[c][u] * re[c][u] + im[c][u] * im[c][u];
        }
    }
  }

  static void unpredicted(Int threads, Int bins, Int channels, Int frames, Int taps, Int delay, const Real* x,
                          const Real* weights, const Real* ridge, const Real* loading, Real* out, Real* out_power) {
    const auto prepare = [=] { return Wpe(channels, frames, taps, delay); };
    in_parallel(threads, bins, prepare, [=](Int bin, Wpe& p) {
      p.load(x + 2 * bin * channels * frames, weights + bin * frames);
      for (Int m = 0; m < channels; m++)
        for (Int n = 0; n < channels; n += 2)
          for (Int lag = n > m; lag <= p.lead; lag++) p.correlate(m, n, lag);
      p.factor(ridge + bin * p.size, *loading);
      p.substitute();
      std::fill_n(p.power.data, p.row, 0);
      for (Int m = 0; m < channels; m += 2) p.subtract(m, out + 2 * (bin * channels + m) * frames);
      std::copy_n(p.power.data, frames, out_power + bin * frames);
    });
  }
};

}  // namespace

EXPORT(Wpe, unpredicted)
