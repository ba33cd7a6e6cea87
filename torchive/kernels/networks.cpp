// The recurrent networks: one frame of CausalNetwork (pilots/causal.py), and one block of
// PostFilter (modules/postfilter.py). In PyTorch their small steps take longer to start than to run.
// Every width is a multiple of 16, and networks.py packs the weights.

#include <algorithm>
#include <cmath>
#include <cstring>

#include "calls.h"

namespace {

VECTOR(Vec, float, VECTOR_BYTES);
constexpr Int LANES = VECTOR_BYTES / sizeof(float);
constexpr Int BANDS = 26, BINS = 256, FEATURES = 8, MASKS = 5, NARROW = 16;
constexpr Int GROUPS[3][2] = {{12, 4}, {10, 8}, {4, 32}};
constexpr float QUIET = 2e-6f, KEEP = 0.99f;

// Lambert's continued fraction t at a quarter of the argument, and two doublings: 4t(1 + t²)/((1 + t²)² + 4t²).
INLINE Vec tangent(Vec x) {
  const Vec most = Vec{} + 9.f;
  x = choose(x < most, x, most), x = choose(x > -most, x, -most) * 0.25f;
  const Vec s = x * x, up = x * (((s * (1 / 135135.f) + 378 / 135135.f) * s + 17325 / 135135.f) * s + 1.f);
  const Vec down = ((s * (28 / 135135.f) + 3150 / 135135.f) * s + 62370 / 135135.f) * s + 1.f;
  const Vec both = up * down * 2.f, squares = up * up + down * down;
  return both * squares * 2.f / (squares * squares + both * both);
}
INLINE Vec sigmoid(Vec x) { return tangent(x * 0.5f) * 0.5f + 0.5f; }

INLINE void silu(float* x, Int size) {
  for (Int k = 0; k < size; k += LANES) AT(x + k) = AT(x + k) * sigmoid(AT(x + k));
}

INLINE float total(Vec v) {
  VECTOR(Part, float, 16);
  Part parts[LANES / 4];
  std::memcpy(parts, &v, VECTOR_BYTES);
  for (Int k = 1; k < LANES / 4; k++) parts[0] += parts[k];
  return (parts[0][0] + parts[0][2]) + (parts[0][1] + parts[0][3]);
}

// A layer norm of each row, without weights. Rows of the result are `stride` apart.
INLINE void normalize(const float* x, Int rows, Int width, float* out, Int stride) {
  for (Int r = 0; r < rows; r++, x += width, out += stride) {
    Vec sum{}, squares{};
    for (Int k = 0; k < width; k += LANES) sum += AT(x + k);
    const float mean = total(sum) / width;
    for (Int k = 0; k < width; k += LANES) squares += (AT(x + k) - mean) * (AT(x + k) - mean);
    const float scale = 1 / std::sqrt(total(squares) / width + 1e-5f);
    for (Int k = 0; k < width; k += LANES) AT(out + k) = (AT(x + k) - mean) * scale;
  }
}

// Weights come in panels of 16 outputs. PANELS of them and ROWS rows are summed at once, each in WAYS parts,
// which makes enough independent sums to hide the adder's latency.
template <Int ROWS, Int PANELS, Int WAYS>
INLINE void product(const float* weights, const float* x, Int inputs, Int outputs, float* out, bool add) {
  constexpr Int WIDE = 16 * PANELS / LANES;
  auto weight = [=](Int i, Int v) { return weights + 16 * (v * LANES / 16 * (inputs + 1) + i) + v * LANES % 16; };
  Vec sums[WAYS][ROWS][WIDE] = {};
  for (Int i = 0; i < inputs; i += WAYS)
    for (Int way = 0; way < WAYS; way++) {
      Vec column[WIDE];
      for (Int v = 0; v < WIDE; v++) {
        column[v] = AT(weight(i + way, v));
        IN_REGISTER(column[v]);
      }
      for (Int r = 0; r < ROWS; r++)
        for (Int v = 0; v < WIDE; v++) sums[way][r][v] += column[v] * x[r * inputs + i + way];
    }
  for (Int r = 0; r < ROWS; r++)
    for (Int v = 0; v < WIDE; v++) {
      Vec sum = AT(weight(inputs, v));
      for (Int way = 0; way < WAYS; way++) sum += sums[way][r][v];
      float* const to = out + r * outputs + v * LANES;
      AT(to) = add ? Vec(AT(to) + sum) : sum;
    }
}

template <Int PANELS>
INLINE void products(const float* weights, const float* x, Int rows, Int inputs, Int outputs, float* out, bool add) {
  Int r = 0;
  for (; r + 5 <= rows && ((rows - r) % 4 || rows - r > 16); r += 5)
    product<5, PANELS, 1>(weights, x + r * inputs, inputs, outputs, out + r * outputs, add);
  for (; r + 4 <= rows; r += 4) product<4, PANELS, 1>(weights, x + r * inputs, inputs, outputs, out + r * outputs, add);
  for (; r < rows && inputs % 4; r++) product<1, PANELS, 1>(weights, x + r * inputs, inputs, outputs, out + r * outputs, add);
  for (; r < rows; r++) product<1, PANELS, 4>(weights, x + r * inputs, inputs, outputs, out + r * outputs, add);
}

// Takes the layers in the order in which they were packed: (outputs / 16, inputs + 1, 16) each.
struct Layers {
  const float* next;

  void linear(const float* x, Int rows, Int inputs, Int outputs, float* out, bool add = false) {
    Int o = 0;
    if constexpr (LANES == 16)  // Only AVX-512 has the registers for several panels.
      for (; o + 64 <= outputs; o += 64) products<4>(next + o * (inputs + 1), x, rows, inputs, outputs, out + o, add);
    if constexpr (LANES == 16)
      for (; o + 32 <= outputs; o += 32) products<2>(next + o * (inputs + 1), x, rows, inputs, outputs, out + o, add);
    for (; o < outputs; o += 16) products<1>(next + o * (inputs + 1), x, rows, inputs, outputs, out + o, add);
    skip(inputs, outputs);
  }

  void skip(Int inputs, Int outputs) { next += (inputs + 1) * outputs; }

  // `memory` is the hidden and then the cell state.
  static void cells(const float* gates, Int rows, Int size, float* memory) {
    for (Int r = 0; r < rows; r++)
      for (Int k = 0; k < size; k += LANES) {
        const float* const g = gates + 4 * r * size + k;
        float* const cell = memory + (rows + r) * size + k;
        AT(cell) = sigmoid(AT(g + size)) * AT(cell) + sigmoid(AT(g)) * tangent(AT(g + 2 * size));
      }
    for (Int r = 0; r < rows; r++)
      for (Int k = 0; k < size; k += LANES)
        AT(memory + r * size + k) = sigmoid(AT(gates + (4 * r + 3) * size + k)) * tangent(AT(memory + (rows + r) * size + k));
  }

  // `joined` and `gates` are scratch.
  void lstm(const float* x, Int rows, Int width, Int size, float* memory, float* joined, float* gates) {
    normalize(x, rows, width, joined, width + size);
    for (Int r = 0; r < rows; r++)
      for (Int k = 0; k < size; k += LANES) AT(joined + r * (width + size) + width + k) = AT(memory + r * size + k);
    linear(joined, rows, width + size, 4 * size, gates), cells(gates, rows, size, memory);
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

// One of the post-filter's blocks on a clip. It changes `x`, which is (frame, band, band_width), into `out`.
// `gates` is scratch of (2, frame, 4 × full), and `context` of (frame, 2 × full).
void postfilter_block(Int threads, Int frames, Int width, Int band_width, const float* weights, float* x, float* gates,
                      float* context, float* out) {
  constexpr Int TILE = 20, HALF = BANDS / 2;
  const Int size = BANDS * band_width, full = 3 * width / 5, each = 2 * band_width / 3, tiles = (frames + TILE - 1) / TILE;
  const Int room = TILE * (size + width);
  Layers rest{weights};
  parallel<float>(threads, tiles, 2 * room, [=](Int tile, float* a) {
    const Int first = tile * TILE, count = std::min(TILE, frames - first);
    float* const b = a + room;
    Layers layers = rest;
    normalize(x + first * size, count * BANDS, band_width, a, band_width);
    layers.linear(a, count * BANDS, band_width, NARROW, b), silu(b, count * BANDS * NARROW);
    layers.linear(b, count, BANDS * NARROW, width, a), normalize(a, count, width, b, width);
    for (Int back = 0; back < 2; back++) layers.linear(b, count, width, 4 * full, gates + (back * frames + first) * 4 * full);
  });
  rest.skip(band_width, NARROW), rest.skip(BANDS * NARROW, width), rest.skip(width, 8 * full);

  parallel<float>(threads, 2, 2 * full, [=](Int back, float* memory) {
    std::fill_n(memory, 2 * full, 0.f);
    for (Int step = 0; step < frames; step++) {
      const Int t = back ? frames - 1 - step : step;
      float* const own = gates + (back * frames + t) * 4 * full;
      Layers{rest.next + back * (full + 1) * 4 * full}.linear(memory, 1, full, 4 * full, own, true);
      Layers::cells(own, 1, full, memory), std::copy_n(memory, full, context + (2 * t + back) * full);
    }
  });
  rest.skip(full, 8 * full);

  parallel<float>(threads, tiles, room, [=](Int tile, float* a) {
    const Int first = tile * TILE, count = std::min(TILE, frames - first);
    Layers layers = rest;
    layers.linear(context + first * 2 * full, count, 2 * full, BANDS * NARROW, a);
    layers.linear(a, count * BANDS, NARROW, band_width, x + first * size, true);
    std::copy_n(x + first * size, count * size, out + first * size);
  });
  rest.skip(2 * full, BANDS * NARROW), rest.skip(NARROW, band_width);

  // Each direction has its LSTM's weights, and then its half of the output layer.
  parallel<float>(threads, 2, 3 * room, [=](Int half, float* memory) {
    Layers first = rest, layers = rest;
    for (Int back = 0; back < 2; back++, first = layers) {
      std::fill_n(memory, 2 * HALF * each, 0.f);
      for (Int step = 0; step < frames; step++) {
        const Int at = (back ? frames - 1 - step : step) * size + half * HALF * band_width;
        for (Int k = 0, ahead = back ? at - size : at + size; k < HALF * band_width && step + 1 < frames; k += 16)
          PREFETCH(x + ahead + k), PREFETCH(out + ahead + k);
        layers = first;
        layers.lstm(x + at, HALF, band_width, each, memory, memory + room, memory + 2 * room);
        layers.linear(memory, HALF, each, band_width, out + at, true);
      }
    }
  });
}

// One linear layer as PyTorch stores it, with a multiple of 32 outputs.
void dense(Int threads, Int rows, Int inputs, Int outputs, const float* weights, const float* bias, const float* x, float* out) {
  parallel<float>(threads, outputs / 32, 32 * (inputs + 1), [=](Int pair, float* panels) {
    for (Int k = 0, o = 32 * pair; k < 32; k++, o++) {
      float* const to = panels + k / 16 * 16 * (inputs + 1) + k % 16;
      for (Int i = 0; i < inputs; i++) to[16 * i] = weights[o * inputs + i];
      to[16 * inputs] = bias[o];
    }
    constexpr Int PANELS = LANES == 16 ? 2 : 1;
    for (Int k = 0; k < 2; k += PANELS)
      products<PANELS>(panels + 16 * k * (inputs + 1), x, rows, inputs, outputs, out + 32 * pair + 16 * k, false);
  });
}

}  // namespace

EXPORTED void dense_float32(const Int* arguments) { call(dense, arguments); }
EXPORTED void postfilter_block_float32(const Int* arguments) { call(postfilter_block, arguments); }
EXPORTED void causal_frame_float32(const Int* arguments) { call(causal_frame, arguments); }
