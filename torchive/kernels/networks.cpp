// The recurrent networks: one frame of CausalNetwork (pilots/causal.py), and the bands' LSTMs of
// PostFilter (modules/postfilter.py). In PyTorch their small steps take longer to start than to run.
// Every width is a multiple of 16, and networks.py packs the weights.

#include <algorithm>
#include <cmath>

#include "calls.h"

namespace {

VECTOR(Vec, float, VECTOR_BYTES);
constexpr Int LANES = VECTOR_BYTES / sizeof(float);
constexpr Int BANDS = 26, BINS = 256, FEATURES = 8, MASKS = 5, NARROW = 16;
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

// Each of 16 outputs of a row is summed in WAYS parts, which hides the adder's latency for a lone row.
template <Int ROWS, Int WAYS = 1>
INLINE void product(const float* weights, const float* x, Int inputs, Int outputs, float* out, bool add) {
  constexpr Int WIDE = 16 / LANES;
  for (Int o = 0; o < outputs; o += 16, weights += 16 * (inputs + 1)) {
    Vec sums[WAYS][ROWS][WIDE] = {};
    for (Int i = 0; i < inputs; i += WAYS)
      for (Int way = 0; way < WAYS; way++) {
        Vec column[WIDE];
        for (Int v = 0; v < WIDE; v++) {
          column[v] = AT(weights + 16 * (i + way) + v * LANES);
          IN_REGISTER(column[v]);
        }
        for (Int r = 0; r < ROWS; r++)
          for (Int v = 0; v < WIDE; v++) sums[way][r][v] += column[v] * x[r * inputs + i + way];
      }
    for (Int r = 0; r < ROWS; r++)
      for (Int v = 0; v < WIDE; v++) {
        Vec sum = AT(weights + 16 * inputs + v * LANES);
        for (Int way = 0; way < WAYS; way++) sum += sums[way][r][v];
        float* const to = out + r * outputs + o + v * LANES;
        AT(to) = add ? Vec(AT(to) + sum) : sum;
      }
  }
}

// Takes the layers in the order in which they were packed: (outputs / 16, inputs + 1, 16) each.
struct Layers {
  const float* next;

  void linear(const float* x, Int rows, Int inputs, Int outputs, float* out, bool add = false) {
    Int r = 0;
    for (; r + 5 <= rows && rows - r != 8; r += 5) product<5>(next, x + r * inputs, inputs, outputs, out + r * outputs, add);
    for (; r + 4 <= rows; r += 4) product<4>(next, x + r * inputs, inputs, outputs, out + r * outputs, add);
    for (; r < rows; r++) product<1, 4>(next, x + r * inputs, inputs, outputs, out + r * outputs, add);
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
                  const float* microphone, const float* estimate, const float* echo, const float* spatial,
                  float* state, float* results) {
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
        const float ratio = std::sqrt(spatial[f]);
        feature[6 * n] = 8 * (ratio - 1) / (ratio + 1), feature[7 * n] = feature[6 * n] * std::max(feature[2 * n], 0.f);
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
      const Int outputs = (MASKS * n + 15) / 16 * 16;
      layers.linear(b, bands, 2 * band_width, outputs, c);
      for (Int k = 0; k < bands * outputs; k += LANES) AT(c + k) = sigmoid(AT(c + k));
      for (Int k = 0; k < bands * n; k++, f++)
        for (Int at = f; at < 2 * BINS; at += BINS) {
          const float* const mask = c + k / n * outputs + k % n;
          const float removed = microphone[at] - estimate[at];
          results[at] = (estimate[at] * 3 * mask[n] + removed * mask[2 * n]) * mask[0];
          results[2 * BINS + at] = results[at] + estimate[at] * (4 * mask[3 * n] - 2) + removed * (4 * mask[4 * n] - 2);
        }
    }
    float speech = layers.next[size];
#pragma omp simd reduction(+ : speech)
    for (Int k = 0; k < size; k++) speech += a[k] * layers.next[k];
    results[4 * BINS] = speech;
  });
}

// Adds both directions of the bands' LSTM to `out`. That and `x` are (frame, item, band, width).
// Each direction has its LSTM's weights, and then its half of the output layer.
void both_ways(Int threads, Int frames, Int items, Int width, Int size, const float* weights, const float* x, float* out) {
  constexpr Int ROWS = BANDS / 2;
  const Int step = items * BANDS * width, room = ROWS * (width + 4 * size);
  parallel<float>(threads, 2 * items, 3 * room, [=](Int half, float* memory) {
    Layers first{weights};
    for (Int direction = 0; direction < 2; direction++) {
      Layers layers = first;
      std::fill_n(memory, 2 * ROWS * size, 0.f);
      for (Int t = 0; t < frames; t++) {
        const Int at = (direction ? frames - 1 - t : t) * step + half * ROWS * width;
        layers = first;
        layers.lstm(x + at, ROWS, width, size, memory, memory + room, memory + 2 * room);
        layers.linear(memory, ROWS, size, width, out + at, true);
      }
      first = layers;
    }
  });
}

}  // namespace

EXPORTED void both_ways_float32(const Int* arguments) { call(both_ways, arguments); }
EXPORTED void causal_frame_float32(const Int* arguments) { call(causal_frame, arguments); }
