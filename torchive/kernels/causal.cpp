// One frame of CausalNetwork, which pilots/causal.py defines. In PyTorch a frame is a hundred
// operators that take longer to start than to run. Every width is a multiple of 16.

#include <algorithm>
#include <cmath>

#include "calls.h"

namespace {

VECTOR(Vec, float, VECTOR_BYTES);
constexpr Int LANES = VECTOR_BYTES / sizeof(float);
constexpr Int BANDS = 26, BINS = 256, FEATURES = 6, MASKS = 4, NARROW = 16;
constexpr Int GROUPS[3][2] = {{12, 4}, {10, 8}, {4, 32}};
constexpr float QUIET = 2e-6f, KEEP = 0.99f;

// Lambert's continued fraction at a quarter of the argument, and then two doublings.
INLINE Vec tangent(Vec x) {
  const Vec most = Vec{} + 9.f;
  x = choose(x > most, most, choose(x < -most, -most, x)) * 0.25f;
  const Vec s = x * x, up = x * (((s + 378.f) * s + 17325.f) * s + 135135.f);
  const Vec t = up / (((s * 28.f + 3150.f) * s + 62370.f) * s + 135135.f), u = t * t + 1.f;
  return t * u * 4.f / (u * u + t * t * 4.f);
}
INLINE Vec sigmoid(Vec x) { return tangent(x * 0.5f) * 0.5f + 0.5f; }

INLINE void silu(float* x, Int size) {
  for (Int k = 0; k < size; k += LANES) AT(x + k) = AT(x + k) * sigmoid(AT(x + k));
}

// A layer norm of each row, without weights. Rows of the result are `stride` apart.
INLINE void normalize(const float* x, Int rows, Int width, float* out, Int stride) {
  for (Int r = 0; r < rows; r++, x += width, out += stride) {
    float mean = 0, variance = 0;
#pragma omp simd reduction(+ : mean)
    for (Int k = 0; k < width; k++) mean += x[k];
    mean /= width;
#pragma omp simd reduction(+ : variance)
    for (Int k = 0; k < width; k++) variance += (x[k] - mean) * (x[k] - mean);
    const float scale = 1 / std::sqrt(variance / width + 1e-5f);
    for (Int k = 0; k < width; k++) out[k] = (x[k] - mean) * scale;
  }
}

template <Int ROWS>
INLINE void product(const float* weights, const float* x, Int inputs, Int outputs, float* out, bool add) {
  for (Int o = 0; o < outputs; o += LANES) {
    const float* const column = weights + o / 16 * 16 * (inputs + 1) + o % 16;
    Vec even[ROWS], odd[ROWS];
    for (Int r = 0; r < ROWS; r++) even[r] = AT(column + 16 * inputs), odd[r] = add ? AT(out + r * outputs + o) : Vec{};
    for (Int i = 0; i < inputs; i += 2)
      for (Int r = 0; r < ROWS; r++) {
        even[r] += AT(column + 16 * i) * x[r * inputs + i];
        odd[r] += AT(column + 16 * i + 16) * x[r * inputs + i + 1];
      }
    for (Int r = 0; r < ROWS; r++) AT(out + r * outputs + o) = even[r] + odd[r];
  }
}

// Takes the layers in the order in which they were packed: (outputs / 16, inputs + 1, 16) each.
struct Layers {
  const float* next;

  void linear(const float* x, Int rows, Int inputs, Int outputs, float* out, bool add = false) {
    Int r = 0;
    for (; r + 4 <= rows; r += 4) product<4>(next, x + r * inputs, inputs, outputs, out + r * outputs, add);
    for (; r < rows; r++) product<1>(next, x + r * inputs, inputs, outputs, out + r * outputs, add);
    next += (inputs + 1) * outputs;
  }

  // `memory` is the hidden and then the cell state. `joined` and `gates` are scratch.
  void lstm(const float* x, Int rows, Int width, Int size, float* memory, float* joined, float* gates) {
    normalize(x, rows, width, joined, width + size);
    for (Int r = 0; r < rows; r++) std::copy_n(memory + r * size, size, joined + r * (width + size) + width);
    linear(joined, rows, width + size, 4 * size, gates);
    for (Int r = 0; r < rows; r++)
      for (Int k = 0; k < size; k += LANES) {
        const float* const g = gates + 4 * r * size + k;
        float* const cell = memory + (rows + r) * size + k;
        AT(cell) = sigmoid(AT(g + size)) * AT(cell) + sigmoid(AT(g)) * tangent(AT(g + 2 * size));
        AT(memory + r * size + k) = sigmoid(AT(g + 3 * size)) * tangent(AT(cell));
      }
  }
};

// `state` is each bin's mean level and then the recurrences' memory, and is updated in place.
// `results` is the talker, the pilot, and the log-odds of speech.
void causal_frame(Int, Int blocks, Int width, Int band_width, const float* weights, const float* one_talker,
                  const float* microphone, const float* estimate, const float* echo, float* state, float* results) {
  const Int size = BANDS * band_width, room = 4 * (size + width) + FEATURES * BINS;
  parallel<float>(1, 1, size + 3 * room, [=](Int, float* x) {
    float *const a = x + size, *const b = a + room, *const c = b + room, *memory = state + BINS;
    Layers layers{weights};
    for (Int group = 0, f = 0, band = 0; group < 3; group++) {
      const auto [bands, n] = GROUPS[group];
      for (Int k = 0; k < bands * n; k++, f++) {
        const float mr = microphone[f], mi = microphone[BINS + f], er = estimate[f], ei = estimate[BINS + f];
        const float kept = er * er + ei * ei + QUIET, rest = (mr - er) * (mr - er) + (mi - ei) * (mi - ei) + QUIET;
        float* const feature = a + k / n * FEATURES * n + k % n;
        feature[0] = std::log(kept / QUIET) / 4 - 2, feature[n] = std::log(rest / QUIET) / 4 - 2;
        state[f] = state[f] * KEEP + feature[0] * (1 - KEEP), feature[2 * n] = 2 * (feature[0] - state[f]);
        feature[3 * n] = (mr * mr + mi * mi + 2 * QUIET) / (kept + rest) - 1;
        for (Int e = 0; e < 2; e++) feature[(4 + e) * n] = std::log(echo[e * BINS + f] / (kept + rest) + 1) / 3;
      }
      layers.linear(a, bands, FEATURES * n, band_width, x + band * band_width), band += bands;
    }
    for (Int k = 0; k < size; k++) x[k] += layers.next[k] + *one_talker * layers.next[size + k];
    layers.next += 2 * size;

    const Int full = 3 * width / 5, each = 2 * band_width / 3;
    for (Int block = 0; block < blocks; block++) {
      normalize(x, BANDS, band_width, a, band_width);
      layers.linear(a, BANDS, band_width, NARROW, b), silu(b, BANDS * NARROW);
      layers.linear(b, 1, BANDS * NARROW, width, a);
      layers.lstm(a, 1, width, full, memory, b, c);
      layers.linear(memory, 1, full, BANDS * NARROW, a), memory += 2 * full;
      layers.linear(a, BANDS, NARROW, band_width, x, true);
      layers.lstm(x, BANDS, band_width, each, memory, b, c);
      layers.linear(memory, BANDS, each, band_width, x, true), memory += 2 * BANDS * each;
    }

    normalize(x, BANDS, band_width, a, band_width);
    for (Int group = 0, f = 0, band = 0; group < 3; group++) {
      const auto [bands, n] = GROUPS[group];
      layers.linear(a + band * band_width, bands, band_width, 2 * band_width, b), band += bands;
      silu(b, 2 * bands * band_width);
      layers.linear(b, bands, 2 * band_width, MASKS * n, c);
      for (Int k = 0; k < bands * MASKS * n; k += LANES) AT(c + k) = sigmoid(AT(c + k));
      for (Int k = 0; k < bands * n; k++, f++)
        for (Int at = f; at < 2 * BINS; at += BINS) {
          const float* const mask = c + k / n * MASKS * n + k % n;
          const float restored = estimate[at] * (1 + 2 * mask[2 * n]) + (microphone[at] - estimate[at]) * mask[3 * n];
          results[at] = restored * mask[0], results[2 * BINS + at] = restored * mask[n];
        }
    }
    float speech = layers.next[size];
#pragma omp simd reduction(+ : speech)
    for (Int k = 0; k < size; k++) speech += a[k] * layers.next[k];
    results[4 * BINS] = speech;
  });
}

}  // namespace

EXPORTED void causal_frame_float32(const Int* arguments) { call(causal_frame, arguments); }
