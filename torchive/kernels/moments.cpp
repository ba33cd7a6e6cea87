// Xφᵀ for the tanh score, in one pass over complex64 data. algorithms/moments.py defines it.
// Numbers are interleaved (re, im), and rows are padded with zeros to a multiple of 32 samples.

#include <cmath>
#include <numeric>
#include <utility>

#include "portable.h"

namespace {

constexpr int LANES = VECTOR_BYTES / sizeof(float);
constexpr int UNROLL = 4;
constexpr Int MOST = 8;     // The first-order expansion is kept for up to this many channels.
constexpr Int CHUNK = 512;  // Summing this many reals at a time bounds rounding and stays in cache.
VECTOR(Vec, float, VECTOR_BYTES);
using Lanes = std::make_index_sequence<LANES>;

// (a, b) -> (b, -a) in each pair of lanes: multiplication by -i.
template <std::size_t... I>
inline Vec turn(Vec v, std::index_sequence<I...>) {
  return Vec{v[I ^ 1]...} * Vec{(I % 2 ? -1.f : 1.f)...};
}

// The doubling formula, on the [7/6] Padé approximant p/q of tanh(v/2). Exact to rounding.
inline Vec tanh(Vec v) {
  const Vec limit = Vec{} + 5, half = v * .5f, low = choose(half > limit, limit, half);
  const Vec y = choose(low < -limit, -limit, low), u = y * y;
  const Vec p = y * (((u + 378) * u + 17325) * u + 135135);
  const Vec q = ((28 * u + 3150) * u + 62370) * u + 135135;
  return 2 * p * q / (p * p + q * q);
}

inline void filter(const float* x, const float* w, Int channels, Int row, Int count, float* s) {
  for (Int t = 0; t < count; t += UNROLL * LANES) {
    Vec re[UNROLL] = {}, im[UNROLL] = {};
    for (Int i = 0; i < channels; i++)
      for (int u = 0; u < UNROLL; u++) {
        const Vec v = AT(x + i * row + t + u * LANES);
        re[u] += w[2 * i] * v, im[u] += w[2 * i + 1] * v;
      }
    for (int u = 0; u < UNROLL; u++) AT(s + t + u * LANES) = re[u] + turn(im[u], Lanes{});
  }
}

// Adds x·conj(y) of N rows to their sums, lane by lane.
template <int N>
inline void correlate(const float* x, const float* y, Int row, Int count, float* sums) {
  Vec re[N] = {}, im[N] = {};
  for (Int t = 0; t < count; t += LANES) {
    const Vec plain = AT(y + t), turned = turn(plain, Lanes{});
    for (int i = 0; i < N; i++) re[i] += AT(x + i * row + t) * plain, im[i] -= AT(x + i * row + t) * turned;
  }
  for (int i = 0; i < N; i++) AT(sums + 2 * i * LANES) += re[i], AT(sums + (2 * i + 1) * LANES) += im[i];
}

inline void correlate(const float* x, const float* y, Int rows, Int row, Int count, float* sums) {
  Int i = 0;
  for (; i + 3 <= rows; i += 3) correlate<3>(x + i * row, y, row, count, sums + 2 * i * LANES);
  for (; i < rows; i++) correlate<1>(x + i * row, y, row, count, sums + 2 * i * LANES);
}

inline float total(const float* lanes) { return std::accumulate(lanes, lanes + LANES, 0.f); }

// One thread's passes over the data.
struct Pass {
  const Int mixtures, channels, row, size = 2 * mixtures * channels;
  std::vector<float> memory = std::vector<float>((mixtures + 3) * CHUNK + size * (1 + 2 * MOST) * LANES + 16);
  float* const s = aligned(memory);
  float *const weights = s + mixtures * CHUNK, *const scratch = weights + 2 * CHUNK;
  float *const sums = scratch + CHUNK, *const slopes = sums + size * LANES;

  // Xφᵀ for one filter in each mixture. With `expand`, also the sums that jacobian() reads.
  void moment(const float* x, const float* w, const float* power, bool expand, float* out) {
    std::fill_n(sums, size * (expand ? 1 + 2 * channels : 1) * LANES, 0);
    for (Int start = 0; start < row; start += CHUNK) {
      const Int count = std::min(CHUNK, row - start);
      for (Int k = 0; k < mixtures; k++)
        filter(x + k * channels * row + start, w + 2 * k * channels, channels, row, count, s + k * CHUNK);
      if (power) weigh(power + start / 2, count);
      for (Int k = 0; k < mixtures; k++) {
        float* const y = s + k * CHUNK;
        for (Int t = 0; t < count; t += LANES) AT(y + t) = power ? tanh(AT(y + t)) * AT(weights + t) : tanh(AT(y + t));
        correlate(x + k * channels * row + start, y, channels, row, count, sums + 2 * k * channels * LANES);
      }
      if (expand) add_slopes(x + start, count);
    }
    for (Int k = 0; k < size; k++) out[k] = total(sums + k * LANES);
  }

  // The joint score's 1/√(Σ|s|² + power).
  void weigh(const float* power, Int count) {
    for (Int t = 0; t < count; t += LANES) {
      Vec sum = {};
      for (Int k = 0; k < mixtures; k++) sum += AT(s + k * CHUNK + t) * AT(s + k * CHUNK + t);
      AT(weights + t) = sum;
    }
    for (Int t = 0; t < count / 2; t++)
      weights[2 * t] = weights[2 * t + 1] = 1 / std::sqrt(weights[2 * t] + weights[2 * t + 1] + power[t]);
  }

  // dφ = p·conj(ds) + q·ds, where p ± q are tanh's slopes at the real and the imaginary part.
  // So the moment changes by H·dw + S·conj(dw). This sums the lower triangles of H = Σpxxᴴ and S = Σqxxᵀ.
  void add_slopes(const float* x, Int count) {
    for (Int t = 0; t < count; t += 2) {
      const float re = s[t] * s[t], im = s[t + 1] * s[t + 1];
      weights[t] = weights[t + 1] = 1 - (re + im) / 2;
      weights[CHUNK + t] = (im - re) / 2, weights[CHUNK + t + 1] = (re - im) / 2;  // The sign conjugates x.
    }
    for (Int j = 0; j < channels; j++)
      for (Int part = 0; part < 2; part++) {
        for (Int t = 0; t < count; t += LANES) AT(scratch + t) = AT(weights + part * CHUNK + t) * AT(x + j * row + t);
        correlate(x + j * row, scratch, channels - j, row, count, slopes + ((2 * j + part) * size + 2 * j) * LANES);
      }
  }

  // Writes the Jacobian of the moment as a real matrix, in column-major order.
  void jacobian(float* out) const {
    for (Int j = 0; j < channels; j++)
      for (Int i = j; i < channels; i++) {
        const float *const h = slopes + (2 * j * size + 2 * i) * LANES, *const g = h + size * LANES;
        const float hr = total(h), hi = total(h + LANES), sr = total(g), si = total(g + LANES);
        const float block[2][2] = {{hr + sr, si + hi}, {si - hi, hr - sr}};
        for (Int c = 0; c < 2; c++)
          for (Int r = 0; r < 2; r++) out[(2 * j + c) * size + 2 * i + r] = out[(2 * i + r) * size + 2 * j + c] = block[c][r];
      }
  }

  // The power of the change in the output, (w − v)ᴴC(w − v).
  double distance(const float* w, const float* v, const double* covariance) const {
    double d[2 * MOST], sum = 0;
    for (Int k = 0; k < size; k++) d[k] = w[k] - v[k];
    for (Int i = 0; i < size; i += 2) {
      const double* const c = covariance + i * channels;
      double re = c[i] * d[i] / 2, im = c[i] * d[i + 1] / 2;
      for (Int j = 0; j < i; j += 2) re += c[j] * d[j] - c[j + 1] * d[j + 1], im += c[j] * d[j + 1] + c[j + 1] * d[j];
      sum += d[i] * re + d[i + 1] * im;
    }
    return 2 * sum;
  }

  // The same moment for one mixture, from a first-order expansion about an earlier filter if that is within `radius`.
  // `kept` holds the last filter, then that earlier one, its moment and its Jacobian.
  void nearby(const float* x, const float* w, const double* covariance, double radius, float* kept, float* out) {
    float *const anchor = kept + size, *const value = anchor + size, *const matrix = value + size;
    if (distance(w, anchor, covariance) < radius * radius) {
      std::fill_n(out, size, 0);
      for (Int j = 0; j < size; j++)
        for (Int i = 0; i < size; i++) out[i] += matrix[j * size + i] * (w[j] - anchor[j]);
      for (Int i = 0; i < size; i++) out[i] += value[i];
    } else {
      const bool slow = distance(w, kept, covariance) < radius * radius / 16;  // Small steps make a new Jacobian worth its cost.
      moment(x, w, nullptr, slow, out);
      if (slow) std::copy_n(w, size, anchor), std::copy_n(out, size, value), jacobian(matrix);
    }
    std::copy_n(w, size, kept);
  }
};

}  // namespace

// x is (any, mixtures, channels, stride), and index says which of those each problem reads.
// w and out are (problems, filters, mixtures, channels). power is (problems, stride) and is added
// under the root of the joint score; it is null for the separate score. That one may be given
// `kept`, (any, filters, 2·channels + 3, 2·channels) and at first NaN, with each problem's slot in it.
EXPORTED void tanh_moments(Int threads, Int problems, Int filters, Int mixtures, Int channels, Int stride,
                           double radius, const float* x, const Int* index, const float* w, const float* power,
                           const double* covariance, float* kept, const Int* slots, float* out) {
  const auto prepare = [=] { return Pass{mixtures, channels, 2 * stride}; };
  in_parallel(threads, problems, prepare, [=](Int p, Pass& pass) {
    for (Int f = 0; f < filters; f++) {
      const float* const data = x + index[p] * pass.size * stride;
      const Int offset = (p * filters + f) * pass.size;
      if (kept && channels <= MOST)
        pass.nearby(data, w + offset, covariance + p * pass.size * channels, radius,
                    kept + (slots[p] * filters + f) * (pass.size + 3) * pass.size, out + offset);
      else
        pass.moment(data, w + offset, power ? power + p * stride : nullptr, false, out + offset);
    }
  });
}
