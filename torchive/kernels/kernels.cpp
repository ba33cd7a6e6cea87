// The CPU kernels that pass over a mixture, and the solver. plain.py and extractor/fused.py define
// what each computes; native.py checks shapes and calls them.
//
// Complex numbers are interleaved (re, im), as in torch. A mixture is (bins, channels, stride),
// and its rows are padded with zeros to a multiple of PADDING frames, so no loop has a remainder.
// The passes over it keep time in the lanes of a vector; the solver keeps bins there.
// A bin's result never depends on the number of threads or on the other items of a batch.

#include <cmath>
#include <cstring>
#include <limits>

#ifdef __linux__
#include <sys/mman.h>
#endif

#include "calls.h"

namespace {

constexpr Int PADDING = 32;  // Rows are padded to a multiple of this many frames.
constexpr Int CHUNK = 256;   // Summing this many frames at a time bounds rounding and stays in cache.
constexpr Int GROUP = 32;    // One thread sums the power of this many bins.
constexpr int UNROLL = 4;    // Loops are unrolled over this many vectors, which must divide a padded row.

// With small pages, the page faults of a new buffer take longer than filling it.
void use_huge_pages([[maybe_unused]] void* memory, [[maybe_unused]] Int bytes) {
#ifdef MADV_HUGEPAGE
  const Int skip = -reinterpret_cast<std::uintptr_t>(memory) % 4096;
  if (bytes >= 4 << 20) madvise(static_cast<char*>(memory) + skip, (bytes - skip) / 4096 * 4096, MADV_HUGEPAGE);
#endif
}

template <typename Real>
struct Kernels {
  VECTOR(Vec, Real, VECTOR_BYTES);
  static constexpr int LANES = VECTOR_BYTES / sizeof(Real);
  using Lanes = std::make_index_sequence<LANES>;

  // With (a, b) in each pair of lanes, swap gives (b, a), and turn (b, -a): the product with -i.
  template <std::size_t... I>
  INLINE Vec swap(Vec v, std::index_sequence<I...>) { return pick<(I ^ 1)...>(v, v); }
  template <std::size_t... I>
  INLINE Vec signs(std::index_sequence<I...>) { return Vec{Real(I % 2 ? -1 : 1)...}; }
  INLINE Vec turn(Vec v) { return swap(v, Lanes{}) * signs(Lanes{}); }

  // The sums of neighbouring lanes, first those of u and then those of v.
  template <std::size_t... I>
  INLINE Vec fold(Vec u, Vec v, std::index_sequence<I...>) {
    return pick<(2 * I)...>(u, v) + pick<(2 * I + 1)...>(u, v);
  }

  // A complex number for each pair of lanes: the sum of those of re, and the difference of those of im.
  template <std::size_t... I>
  INLINE Vec paired(Vec re, Vec im, std::index_sequence<I...> lanes) {
    return pick<(I % 2 ? LANES + I - 1 : I)...>(re, im) + pick<(I % 2 ? LANES + I : I + 1)...>(re, im) * signs(lanes);
  }

  // Adds the sum of the complex numbers in u to out, and with BOTH that of v to the number after it.
  template <bool BOTH, std::size_t... I>
  INLINE void add_sums(Vec u, Vec v, Real* out, std::index_sequence<I...> lanes) {
    if constexpr (sizeof(Real) == 4)  // In single precision, 16 bytes hold both sums.
      u = pick<(I & 2 ? LANES + I - 2 : I)...>(u, v) + pick<(I & 2 ? LANES + I : I + 2)...>(u, v);
    else if constexpr (BOTH) add_sums<false>(v, v, out + 2, lanes);
    VECTOR(Part, Real, 16);
    Part parts[VECTOR_BYTES / 16];
    std::memcpy(parts, &u, VECTOR_BYTES);
    for (int k = 1; k < VECTOR_BYTES / 16; k++) parts[0] += parts[k];
    if constexpr (sizeof(Real) == 4 && !BOTH) out[0] += parts[0][0], out[1] += parts[0][1];
    else *(UnalignedPart*)out += parts[0];
  }

  // Prefetches later bins, `step` bytes at a time, because the current bin is read in an order
  // that the hardware prefetcher cannot follow. An address beyond the data does no harm.
  struct Prefetcher {
    std::uintptr_t address;
    Int step;
    Prefetcher(const Real* next, Int step) : address(reinterpret_cast<std::uintptr_t>(next)), step(step) {}
    void fetch() { PREFETCH(reinterpret_cast<const void*>(address += step)); }
  };

  // The steps that fetch a whole bin during one covariance, and during one output.
  INLINE Int covariance_step(Int channels) { return 128 * channels / ((channels + 1) / 2 * ((channels + 3) / 2)); }
  static constexpr Int OUTPUT_STEP = 64;

  // On long rows the hardware prefetcher does better, so the step is zero.
  INLINE Prefetcher next_bin(const Real* x, Int channels, Int stride, Int step) {
    return Prefetcher(x + 2 * channels * stride, stride <= CHUNK ? step : 0);
  }

  // The output wᴴx for UNROLL vectors of frames.
  INLINE void output(const Real* x, const Real* w, Int channels, Int row, Vec (&s)[UNROLL], Prefetcher& ahead) {
    Vec re[UNROLL] = {}, im[UNROLL] = {};
    for (Int i = 0; i < channels; i++)
      for (int u = 0; u < UNROLL; u++) {
        if (u * VECTOR_BYTES % 64 == 0) ahead.fetch();
        Vec v = AT(x + i * row + u * LANES);
        IN_REGISTER(v);
        re[u] += w[2 * i] * v;
        im[u] += w[2 * i + 1] * v;
      }
    for (int u = 0; u < UNROLL; u++) s[u] = re[u] + turn(im[u]);
  }

  static void pack(Int threads, Int batch, Int bins, Int channels, Int stride, const Int* steps,
                   const Real* x, const Int* lengths, Real* packed, Real* peaks) {
    // Several bins at once, because an STFT has neighbouring bins next to each other in memory.
    const Int bin_step = steps[1], frame_step = steps[3];
    const Int tile = frame_step == 1 ? 1 : 32, tiles = (bins + tile - 1) / tile;
    const Int size = 2 * channels * stride;
    use_huge_pages(packed, batch * bins * size * sizeof(Real));
    parallel<Real>(threads, batch * tiles, 0, [=](Int index, Real*) {
      const Int item = index / tiles, first = index % tiles * tile, length = lengths[item];
      const Int count = std::min(tile, bins - first);
      Real* const out = packed + (item * bins + first) * size;
      for (Int i = 0; i < channels; i++) {
        const Real* in = x + 2 * (item * steps[0] + first * bin_step + i * steps[2]);
        Real* const row = out + 2 * i * stride;
        if (tile == 1) {
          Prefetcher ahead(in + 2 * bin_step, 64);
          Int k = 0;
          for (; k + LANES <= 2 * length; k += LANES) {
            if (k * sizeof(Real) % 64 == 0) ahead.fetch();
            AT(row + k) = AT(in + k);
          }
          for (; k < 2 * length; k++) row[k] = in[k];
        } else
          for (Int start = 0; start < length; start += 8)
            for (Int f = 0; f < count; f++) {
              const Real* from = in + 2 * (f * bin_step + start * frame_step);
              Prefetcher(from, 2 * sizeof(Real) * (16 + f % 8) * frame_step).fetch();
              Real* const to = row + f * size + 2 * start;
              if (start + 8 <= length)
                for (Int t = 0; t < 8; t++) std::memcpy(to + 2 * t, from + 2 * t * frame_step, 2 * sizeof(Real));
              else
                for (Int t = 0; t < length - start; t++) std::memcpy(to + 2 * t, from + 2 * t * frame_step, 2 * sizeof(Real));
            }
        for (Int f = 0; f < count; f++) std::fill(row + f * size + 2 * length, row + f * size + 2 * stride, 0);
      }
      for (Int f = 0; f < count; f++) {
        Real* const bin = out + f * size;
        Vec most[UNROLL] = {};
        for (Int k = 0; k < size; k += UNROLL * LANES)
          for (int u = 0; u < UNROLL; u++) {
            const Vec v = AT(bin + k + u * LANES), magnitude = choose(v > -v, v, -v);
            most[u] = choose(magnitude > most[u], magnitude, most[u]);
          }
        Real peak = std::numeric_limits<Real>::min();
        for (int u = 1; u < UNROLL; u++) most[0] = choose(most[u] > most[0], most[u], most[0]);
        for (int l = 0; l < LANES; l++) peak = std::max(peak, Real(most[0][l]));
        peaks[item * bins + first + f] = peak;
        const Real gain = 1 / peak;
        for (Int k = 0; k < size; k += LANES) AT(bin + k) *= gain;
      }
    });
  }

  // Adds ROWS rows of a covariance's lower triangle, from row i on. The tile on the diagonal also
  // weights those rows, and leaves them in `weighted` for the 2-column tiles to its left.
  template <int ROWS>
  INLINE void add_rows(const Real* x, const Real* weights, Real* weighted, Int i, Int channels, Int row,
                       Int count, Prefetcher& ahead, Real* v) {
    Vec first[2] = {}, second[2] = {}, re[2] = {}, im[2] = {};  // Two sets of sums hide the adder's latency.
    for (Int start = 0; start < count; start += 2 * LANES)
      for (int half = 0; half < 2; half++) {
        const Int k = start + half * LANES;
        if (half * VECTOR_BYTES % 64 == 0) ahead.fetch();
        Vec weight = AT(weights + k), upper = AT(x + i * row + k), lower = AT(x + (i + ROWS - 1) * row + k);
        IN_REGISTER(weight);
        IN_REGISTER(upper);
        IN_REGISTER(lower);
        const Vec u = weight * upper, l = weight * lower;
        if (i) AT(weighted + 2 * k) = u, AT(weighted + 2 * k + LANES) = l;
        first[half] += u * upper;
        if (ROWS == 2) second[half] += l * lower, re[half] += l * upper, im[half] += swap(l, Lanes{}) * upper;
      }
    Real* const corner = v + 2 * i * (channels + 1);
    add_sums<ROWS == 2>(paired(first[0] + first[1], Vec{}, Lanes{}), Vec{}, corner, Lanes{});
    if (ROWS == 2)
      add_sums<true>(paired(re[0] + re[1], im[0] + im[1], Lanes{}), paired(second[0] + second[1], Vec{}, Lanes{}),
                     corner + 2 * channels, Lanes{});

    for (Int j = 0; j < i; j += 2) {
      Vec re[ROWS][2] = {}, im[ROWS][2] = {};
      for (Int start = 0; start < count; start += 2 * LANES)
        for (int half = 0; half < 2; half++) {
          const Int k = start + half * LANES;
          if (half * VECTOR_BYTES % 64 == 0) ahead.fetch();
          const Vec columns[2] = {AT(x + j * row + k), AT(x + (j + 1) * row + k)};
          for (int r = 0; r < ROWS; r++) {
            Vec u = AT(weighted + 2 * k + r * LANES);
            IN_REGISTER(u);
            for (int c = 0; c < 2; c++) re[r][c] += u * columns[c], im[r][c] += swap(u, Lanes{}) * columns[c];
          }
        }
      for (int r = 0; r < ROWS; r++)
        add_sums<true>(paired(re[r][0], im[r][0], Lanes{}), paired(re[r][1], im[r][1], Lanes{}),
                       v + 2 * ((i + r) * channels + j), Lanes{});
    }
  }

  // The lower triangle of one bin's covariance, with diagonal loading. h may be null. `again` says that the last
  // call with this scratch had the same g, so its copy there can be reused.
  static constexpr Int COVARIANCE_SCRATCH = 6 * CHUNK + 2 * LANES;
  INLINE void lower_covariance(const Real* x, const Real* g, const Real* h, Int channels, Int stride, Int frames,
                               Real loading, Prefetcher ahead, Real* scratch, Real* v, bool again = false) {
    const Int row = 2 * stride;
    Real *const weights = scratch, *const weighted = scratch + 2 * CHUNK + 2 * LANES;
    for (Int i = 0; i < channels; i++)
      for (Int k = 0; k < 2 * i + 2; k++) v[2 * i * channels + k] = 0;
    for (Int start = 0; start < frames; start += CHUNK) {
      const Int length = std::min(CHUNK, frames - start), count = (length + LANES - 1) / LANES * 2 * LANES;
      if (h) for (Int t = 0; t < length; t++) weights[2 * t] = weights[2 * t + 1] = g[start + t] * h[start + t];
      else if (!again || frames > CHUNK)
        for (Int t = 0; t < length; t++) weights[2 * t] = weights[2 * t + 1] = g[start + t];
      AT(weights + 2 * length) = AT(weights + 2 * length + LANES) = Vec{};
      const Real* const chunk = x + 2 * start;
      for (Int i = 0; i + 1 < channels; i += 2) add_rows<2>(chunk, weights, weighted, i, channels, row, count, ahead, v);
      if (channels % 2) add_rows<1>(chunk, weights, weighted, channels - 1, channels, row, count, ahead, v);
    }
    for (Int i = 0; i < channels; i++) v[2 * i * (channels + 1)] += loading * (v[2 * i * (channels + 1)] + loading);
  }

  static void covariance(Int threads, Int batch, Int bins, Int channels, Int stride, Int frames,
                         const Real* x, const Real* g, const Real* h, const Real* loading, Real* out) {
    parallel<Real>(threads, batch * bins, COVARIANCE_SCRATCH, channels, [=](Int bin, Real* scratch, auto channels) {
      Real* const v = out + bin * 2 * channels * channels;
      const Real* const own = x + bin * 2 * channels * stride;
      lower_covariance(own, g + bin / bins * frames, h ? h + bin * frames : h, channels, stride, frames, *loading,
                       next_bin(own, channels, stride, covariance_step(channels)), scratch, v);
      for (Int i = 0; i < channels; i++)
        for (Int j = 0; j < i; j++) {
          v[2 * (j * channels + i)] = v[2 * (i * channels + j)];
          v[2 * (j * channels + i) + 1] = -v[2 * (i * channels + j) + 1];
        }
    });
  }

  // Writes one bin's Re xᴴGx to `stride` reals of q, using 2·channels² reals of scratch.
  INLINE void form(const Real* x, const Real* m, Int channels, Int stride, Prefetcher ahead, Real* g, Real* q) {
    // The lower triangle of G + Gᴴ, with half its diagonal, has the real part of G's form.
    // It is stored conjugated, so that each of its rows is a filter.
    for (Int i = 0; i < channels; i++)
      for (Int j = 0; j <= i; j++) {
        const Int lower = 2 * (i * channels + j), upper = 2 * (j * channels + i);
        g[lower] = m[lower] + (j < i ? m[upper] : 0);
        g[lower + 1] = m[upper + 1] - m[lower + 1];
      }
    for (Int k = 0, row = 2 * stride; k < row; k += UNROLL * LANES) {
      Vec sum[UNROLL] = {};
      for (Int i = 0; i < channels; i++) {
        Vec s[UNROLL];
        output(x + k, g + 2 * i * channels, i + 1, row, s, ahead);
        for (int u = 0; u < UNROLL; u++) sum[u] += s[u] * AT(x + k + i * row + u * LANES);
      }
      for (int u = 0; u < UNROLL; u += 2) AT(q + (k + u * LANES) / 2) = fold(sum[u], sum[u + 1], Lanes{});
    }
  }

  static void quadratic_form(Int threads, Int bins, Int channels, Int stride, Int frames,
                             const Real* x, const Real* matrices, Real* out) {
    parallel<Real>(threads, bins, stride + 2 * channels * channels, channels, [=](Int bin, Real* q, auto n) {
      const Real* const own = x + bin * 2 * n * stride;
      form(own, matrices + bin * 2 * n * n, n, stride, next_bin(own, n, stride, 2 * OUTPUT_STEP / (n + 1)), q + stride, q);
      std::copy_n(q, frames, out + bin * frames);
    });
  }

  // stages/diarization/cacgmm.py defines it.
  static void posteriors(Int threads, Int classes, Int bins, Int channels, Int stride, Int frames, const Real* x,
                         const Real* precisions, const Real* priors, Real* out) {
    parallel<Real>(threads, bins, (classes + 2) * stride + 2 * channels * channels, channels, [=](Int bin, Real* q, auto n) {
      Real *const least = q + classes * stride, *const total = least + stride;
      const Real* const own = x + bin * 2 * n * stride;
      std::fill_n(least, frames, std::numeric_limits<Real>::max()), std::fill_n(total, frames, Real(0));
      for (Int c = 0; c < classes; c++) {
        Real* const row = q + c * stride;
        form(own, precisions + (c * bins + bin) * 2 * n * n, n, stride, Prefetcher(own, 0), total + stride, row);
        for (Int t = 0; t < frames; t++) row[t] = std::max(row[t], Real(1e-30)), least[t] = std::min(least[t], row[t]);
      }
      for (Int c = 0; c < classes; c++) {
        Real* const row = q + c * stride;
#pragma omp simd
        for (Int t = 0; t < frames; t++) {
          const Real ratio = least[t] / std::min(row[t], least[t] * 1000);
          Real weight = priors[c * frames + t];
          for (Int k = 0; k < n; k++) weight *= ratio;
          row[t] = weight, total[t] += weight;
        }
      }
      for (Int c = 0; c < classes; c++)
        for (Int t = 0; t < frames; t++) out[(c * bins + bin) * frames + t] = q[c * stride + t] / total[t];
    });
  }

  // Calls use(frame, s) with the output s of one bin, UNROLL vectors at a time.
  template <typename Use>
  INLINE void scan(const Real* x, const Real* w, Int channels, Int stride, Prefetcher ahead, Use use) {
    for (Int k = 0; k < 2 * stride; k += UNROLL * LANES) {
      Vec s[UNROLL];
      output(x + k, w, channels, 2 * stride, s, ahead);
      use(k / 2, s);
    }
  }

  // Adds the squares of the output's real and imaginary parts, apart, to 2 * stride reals.
  INLINE void add_power(const Real* x, const Real* w, Int channels, Int stride, Prefetcher ahead, Real* power) {
    scan(x, w, channels, stride, ahead, [=](Int t, const Vec* s) {
      for (int u = 0; u < UNROLL; u++) AT(power + 2 * t + u * LANES) += s[u] * s[u];
    });
  }

  static void apply_filter(Int threads, Int bins, Int channels, Int stride, Int frames,
                           const Real* x, const Real* w, Real* out) {
    parallel<Real>(threads, bins, 2 * stride, channels, [=](Int bin, Real* y, auto channels) {
      const Real* const own = x + bin * 2 * channels * stride;
      const Prefetcher ahead = next_bin(own, channels, stride, OUTPUT_STEP);
      scan(own, w + bin * 2 * channels, channels, stride, ahead, [=](Int t, const Vec* s) {
        for (int u = 0; u < UNROLL; u++) AT(y + 2 * t + u * LANES) = s[u];
      });
      std::copy_n(y, 2 * frames, out + bin * 2 * frames);
    });
  }

  // out is (batch, bands of `width` bins, frames).
  static void band_power(Int threads, Int batch, Int bins, Int channels, Int stride, Int frames, Int width,
                         const Real* x, const Real* w, Real* out) {
    const Int bands = (bins + width - 1) / width;
    parallel<Real>(threads, batch * bands, 2 * stride, channels, [=](Int index, Real* power, auto channels) {
      const Int item = index / bands, first = item * bins + index % bands * width;
      std::fill_n(power, 2 * stride, 0);
      for (Int bin = first; bin < std::min(first + width, (item + 1) * bins); bin++) {
        const Real* const own = x + bin * 2 * channels * stride;
        add_power(own, w + bin * 2 * channels, channels, stride, next_bin(own, channels, stride, OUTPUT_STEP), power);
      }
      for (Int t = 0; t < frames; t++) out[index * frames + t] = power[2 * t] + power[2 * t + 1];
    });
  }

  static void correlate(Int threads, Int bins, Int channels, Int stride, Int frames,
                        const Real* x, const Real* signal, Real* out) {
    const Int row = 2 * stride;
    parallel<Real>(threads, bins, row, [=](Int bin, Real* y) {
      std::copy_n(signal + bin * 2 * frames, 2 * frames, y);  // the rest of y stays zero
      for (Int i = bin * channels; i < (bin + 1) * channels; i++) {
        Vec re[UNROLL] = {}, im[UNROLL] = {};
        for (Int k = 0; k < row; k += UNROLL * LANES)
          for (int u = 0; u < UNROLL; u++) {
            const Vec v = AT(x + i * row + k + u * LANES), s = AT(y + k + u * LANES);
            re[u] += v * s;
            im[u] += swap(v, Lanes{}) * s;
          }
        for (int u = 1; u < UNROLL; u++) re[0] += re[u], im[0] += im[u];
        out[2 * i] = out[2 * i + 1] = 0;
        add_sums<false>(paired(re[0], im[0], Lanes{}), Vec{}, out + 2 * i, Lanes{});
      }
    });
  }

  static void power(Int threads, Int rows, Int frames, const Real* signal, Real* out) {
    parallel<Real>(threads, rows, 0, [=](Int row, Real*) {
      const Real* const y = signal + 2 * row * frames;
      for (Int t = 0; t < frames; t++) out[row * frames + t] = y[2 * t] * y[2 * t] + y[2 * t + 1] * y[2 * t + 1];
    });
  }

  static void masked(Int threads, Int rows, Int frames, const Real* signal, const Real* mask, Real* out) {
    parallel<Real>(threads, rows, 0, [=](Int row, Real*) {
      for (Int t = row * frames; t < (row + 1) * frames; t++)
        out[2 * t] = signal[2 * t] * mask[t], out[2 * t + 1] = signal[2 * t + 1] * mask[t];
    });
  }

  // One complex number for each of LANES bins.
  struct Complex {
    Vec re, im;
    Complex conj() const { return {re, -im}; }
    Complex operator+(const Complex& v) const { return {re + v.re, im + v.im}; }
    Complex operator-(const Complex& v) const { return {re - v.re, im - v.im}; }
    Complex operator*(Vec k) const { return {re * k, im * k}; }
    void add(const Complex& u, const Complex& v) { re += u.re * v.re, re -= u.im * v.im, im += u.re * v.im, im += u.im * v.re; }
    void subtract(const Complex& u, const Complex& v) { add({-u.re, -u.im}, v); }
    Vec dot(const Complex& v) const { return re * v.re + im * v.im; }
  };

  INLINE void to_lane(Int lane, const Real* from, Int count, Complex* to) {
    Real* const parts = reinterpret_cast<Real*>(to) + lane;
    for (Int k = 0; k < 2 * count; k += 2) parts[k * LANES] = from[k], parts[(k + 1) * LANES] = from[k + 1];
  }
  INLINE void triangle_to_lane(Int lane, const Real* from, Int n, Complex* to) {
    for (Int i = 0; i < n; i++) to_lane(lane, from + 2 * i * n, i + 1, to + i * n);
  }
  INLINE void from_lane(Int lane, const Complex* from, Int count, Real* to) {
    for (Int k = 0; k < 2 * count; k++) to[k] = reinterpret_cast<const Real*>(from)[k * LANES + lane];
  }

  // Exchanges the rows and the lanes of LANES vectors.
  template <std::size_t... I>
  INLINE void transpose(Vec (&v)[LANES], std::index_sequence<I...>) {
    for (int round = 1; round < LANES; round *= 2) {
      Vec zipped[LANES];
      for (int k = 0; k < LANES / 2; k++) {
        zipped[2 * k] = pick<(I / 2 + I % 2 * LANES)...>(v[k], v[k + LANES / 2]);
        zipped[2 * k + 1] = pick<((I + LANES) / 2 + I % 2 * LANES)...>(v[k], v[k + LANES / 2]);
      }
      for (int k = 0; k < LANES; k++) v[k] = zipped[k];
    }
  }

  // Does to_lane for all lanes. row(lane) points to that lane's numbers.
  template <typename Row>
  INLINE void to_lanes(Row row, Int count, Complex* to) {
    Int k = 0;
    for (Vec v[LANES]; k + LANES <= 2 * count; k += LANES) {
      for (int l = 0; l < LANES; l++) v[l] = AT(row(l) + k);
      transpose(v, Lanes{});
      for (int l = 0; l < LANES; l++) reinterpret_cast<Vec*>(to)[k + l] = v[l];
    }
    for (int l = 0; l < LANES && k < 2 * count; l++) to_lane(l, row(l) + k, count - k / 2, to + k / 2);
  }

  template <typename Row>
  INLINE void from_lanes(const Complex* from, Int count, Row row) {
    Int k = 0;
    for (Vec v[LANES]; k + LANES <= 2 * count; k += LANES) {
      for (int l = 0; l < LANES; l++) v[l] = reinterpret_cast<const Vec*>(from)[k + l];
      transpose(v, Lanes{});
      for (int l = 0; l < LANES; l++) AT(row(l) + k) = v[l];
    }
    for (int l = 0; l < LANES && k < 2 * count; l++) from_lane(l, from + k / 2, count - k / 2, row(l) + k);
  }

  INLINE Vec real_inner(const Complex* x, const Complex* y, Int n) {
    Vec sum = {};
    for (Int i = 0; i < n; i++) sum += x[i].dot(y[i]);
    return sum;
  }

  // Writes Mx, and returns xᴴMx, kept positive.
  INLINE Vec product_and_form(const Complex* m, const Complex* x, Int n, Complex* out) {
    for (Int i = 0; i < n; i++) {
      Complex sum = {};
      for (Int j = 0; j < n; j++) sum.add(m[i * n + j], x[j]);
      out[i] = sum;
    }
    Vec form = real_inner(x, out, n);
    form = choose(form < 0, -form, form);
    return choose(form < Real(1e-30), Vec{} + Real(1e-30), form);
  }

  // functional.principal defines it.
  static void principal(Int threads, Int bins, Int n, const Real* matrices, const Real* vectors, Int steps, Real* out) {
    parallel<Real>(threads, (bins + LANES - 1) / LANES, 2 * LANES * n * (n + 2), n, [=](Int block, Real* scratch, auto n) {
      Complex *const m = reinterpret_cast<Complex*>(scratch), *const v = m + n * n, *const product = v + n;
      for (Int l = 0; l < LANES; l++) {
        const Int bin = std::min(block * LANES + l, bins - 1);
        to_lane(l, matrices + bin * 2 * n * n, n * n, m), to_lane(l, vectors + bin * 2 * n, n, v);
      }
      for (Int step = 0; step < steps; step++) {
        const Vec scale = 1 / product_and_form(m, v, n, product);
        for (Int i = 0; i < n; i++) v[i] = product[i] * scale;
      }
      for (Int l = 0, bin = block * LANES; l < LANES && bin < bins; l++, bin++) from_lane(l, v, n, out + bin * 2 * n);
    });
  }

  // Overwrites the lower triangle of S with its LDLᴴ, using n of scratch. A pivot that rounding
  // has made too small is raised, never divided by.
  INLINE void factor(Complex* s, Int n, Complex* scratch) {
    for (Int i = 0; i < n; i++) {
      Complex* const row = s + i * n;
      Vec pivot = row[i].re;
      for (Int j = 0; j < i; j++) {
        Complex entry = row[j];
        for (Int k = 0; k < j; k++) entry.subtract(scratch[k], s[j * n + k].conj());
        scratch[j] = entry, row[j] = entry * s[j * n + j].re;
        pivot -= entry.dot(row[j]);
      }
      const Vec least = row[i].re * std::numeric_limits<Real>::epsilon();
      row[i].re = 1 / choose(pivot < least, least, pivot);
    }
  }

  // Turns b into S⁻¹b, for a factored S.
  INLINE void substitute(const Complex* s, Complex* b, Int n) {
    for (Int i = 0; i < n; i++) {
      Complex rest = b[i];
      for (Int j = 0; j < i; j++) rest.subtract(s[i * n + j], b[j]);
      b[i] = rest;
    }
    for (Int i = n - 1; i >= 0; i--) {
      Complex rest = b[i] * s[i * n + i].re;
      for (Int j = i + 1; j < n; j++) rest.subtract(s[j * n + i].conj(), b[j]);
      b[i] = rest;
    }
  }

  static void solve(Int threads, Int bins, Int n, const Real* matrices, const Real* vectors, Real* out) {
    parallel<Real>(threads, (bins + LANES - 1) / LANES, 2 * LANES * n * (n + 2), n, [=](Int block, Real* scratch, auto n) {
      Complex *const s = reinterpret_cast<Complex*>(scratch), *const b = s + n * n;
      for (Int l = 0; l < LANES; l++) {
        const Int bin = std::min(block * LANES + l, bins - 1);
        triangle_to_lane(l, matrices + bin * 2 * n * n, n, s);
        to_lane(l, vectors + bin * 2 * n, n, b);
      }
      factor(s, n, b + n), substitute(s, b, n);
      for (Int l = 0, bin = block * LANES; l < LANES && bin < bins; l++, bin++) from_lane(l, b, n, out + bin * 2 * n);
    });
  }

  // Adds the time-varying Wiener filter to the fixed one, as extractor/adaptation.py defines it, for LANES bins
  // at a time. It uses every `skip`th channel. The numbers are the loading and the prior's weight.
  static void adapt(Int threads, Int bins, Int channels, Int stride, Int frames, Int hop, Int skip, const Real* x,
                    const Real* covariances, const Real* numbers, const Real* target, const Real* separating, Real* output) {
    const Int used = (channels + skip - 1) / skip, size = 3 * used * used + 4 * used + (2 * used + 5) * hop;
    parallel<Real>(threads, (bins + LANES - 1) / LANES, 2 * LANES * (size + stride), used, [=](Int block, Real* scratch, auto n) {
      // A window's system is its covariance and, in one more row, its correlation with the error.
      // Each hop of frames completes the current window's system, and begins the next one's.
      Complex *const prior = reinterpret_cast<Complex*>(scratch), *current = prior + n * n, *next = current + n * n + n;
      Complex *const earlier_filter = next + n * n + n, *const spare = earlier_filter + n, *const sum = spare + n;
      Complex *data = sum + hop, *earlier = data + (n + 2) * hop;
      const auto bin = [=](Int lane) { return std::min(block * LANES + lane, bins - 1); };
      for (Int l = 0; l < LANES; l++)
        for (Int i = 0; i < n; i++)
          for (Int j = 0; j <= i; j++)
            to_lane(l, covariances + 2 * ((bin(l) * channels + i * skip) * channels + j * skip), 1, prior + i * n + j);
      std::fill_n(current, n * n + n, Complex{});
      // Reading each bin in order for the fixed filter's output also brings it into the cache.
      Real* const fixed = scratch + 2 * LANES * size;
      for (Int l = 0; l < LANES; l++) {
        const Real* const own = x + bin(l) * 2 * channels * stride;
        scan(own, separating + bin(l) * 2 * channels, channels, stride, next_bin(own, channels, stride, OUTPUT_STEP),
             [=](Int t, const Vec* s) {
               for (int u = 0; u < UNROLL; u++) AT(fixed + 2 * (l * stride + t) + u * LANES) = s[u];
             });
        for (Int k = 0; k < 2 * frames; k += 64 / sizeof(Real))
          PREFETCH(target + 2 * bin(l) * frames + k), PREFETCH(output + 2 * bin(l) * frames + k);
      }

      for (Int start = 0; start < frames + hop; start += hop) {
        const Int count = std::clamp<Int>(frames - start, 0, hop);
        if (count) {
          for (Int i = 0; i < n; i++)
            to_lanes([=](Int l) { return x + 2 * ((bin(l) * channels + i * skip) * stride + start); }, count, data + i * hop);
          to_lanes([=](Int l) { return target + 2 * (bin(l) * frames + start); }, count, data + n * hop);
          to_lanes([=](Int l) { return fixed + 2 * (l * stride + start); }, count, data + (n + 1) * hop);
          for (Int t = 0; t < count; t++) data[n * hop + t] = data[n * hop + t] - data[(n + 1) * hop + t];
        }
        const Real slope = Real(1) / hop;
        for (Int i = 0; i <= n; i++)
          for (Int j = 0; j <= i && j < n; j++) {
            Complex all = {}, rising = {};
            for (Int t = 0; t < count; t++) {
              Complex product = {};
              product.add(data[i * hop + t], data[j * hop + t].conj());
              all = all + product, rising = rising + product * (Vec{} + (t + Real(0.5)) * slope);
            }
            next[i * n + j] = rising * (Vec{} + slope);
            current[i * n + j] = current[i * n + j] + (all - rising) * (Vec{} + slope);
          }
        Complex* const filter = current + n * n;
        for (Int i = 0; i < n; i++) {
          current[i * n + i].re += numbers[0] * (current[i * n + i].re + numbers[0]);
          for (Int j = 0; j <= i; j++) current[i * n + j] = current[i * n + j] + prior[i * n + j] * (Vec{} + numbers[1]);
          filter[i] = filter[i].conj();
        }
        factor(current, n, spare), substitute(current, filter, n);

        // The previous hop lies under this window's rise and under the fall of the one before.
        const Int done = start ? std::min(hop, frames - start + hop) : 0;
        for (Int t = 0; t < done; t++) {
          const Vec rise = Vec{} + (t + Real(0.5)) * slope;
          Complex total = earlier[(n + 1) * hop + t];
          for (Int i = 0; i < n; i++) total.add((earlier_filter[i] + (filter[i] - earlier_filter[i]) * rise).conj(), earlier[i * hop + t]);
          sum[t] = total;
        }
        from_lanes(sum, done, [=](Int l) { return output + 2 * (bin(l) * frames + start - hop); });
        std::copy_n(filter, Int(n), earlier_filter), std::swap(current, next), std::swap(data, earlier);
      }
    });
  }

  static Int step_scratch(Int n) { return 2 * LANES * n * (3 * n + 12); }

  // The implicit step and the normalisation after it, for LANES bins. extractor/fused.py defines it:
  //   ν = wᴴVw,  S = V + dG,  z = S⁻¹(νa − Vw),  u = w + z,  k = 1/√(uᴴCu),  w' = ku,  a' = kCu,
  // with d = ν‖a‖²/μ and G = I for a step in w, and d = ν/(‖a‖²μ) and G = C² for one in a.
  template <typename Count>
  struct Step {
    const Count n;
    const Real loading, step_size;
    Complex *const v, *const c = v + n * n, *const s = c + n * n, *const w = s + n * n, *const a = w + n;
    Complex *const vw = a + n, *const z = vw + n, *const new_w = z + n, *const new_a = new_w + n, *const spare = new_a + n;
    Vec in_w = {}, nu, length, damping, k;

    Step(Count n, const Real* loading_and_step, Real* memory)
        : n(n), loading(loading_and_step[0]), step_size(loading_and_step[1]), v(reinterpret_cast<Complex*>(memory)) {}

    void load(Int lane, const Real* weighted, Int bin, const Real* covariances, const bool* in_separating,
              const Real* separating, const Real* mixing) {
      triangle_to_lane(lane, weighted, n, v), triangle_to_lane(lane, covariances + bin * 2 * n * n, n, c);
      to_lane(lane, separating + bin * 2 * n, n, w), to_lane(lane, mixing + bin * 2 * n, n, a);
      in_w[lane] = in_separating[bin];
    }

    Vec dot(const Complex* x, const Complex* y) const { return real_inner(x, y, n); }
    Vec multiply(const Complex* m, const Complex* x, Complex* out) const { return product_and_form(m, x, n, out); }

    void forward() {
      for (Int i = 0; i < n; i++)
        for (Int j = 0; j < i; j++) v[j * n + i] = v[i * n + j].conj(), c[j * n + i] = c[i * n + j].conj();
      nu = multiply(v, w, vw), length = dot(a, a);
      damping = choose(in_w > 0, nu * length, nu / length) / step_size;
      const Vec on_square = damping * (1 - in_w);
      for (Int i = 0; i < n; i++) {
        for (Int j = 0; j <= i; j++) {
          Complex square = {};
          for (Int l = 0; l < n; l++) square.add(c[i * n + l], c[l * n + j]);
          s[i * n + j] = v[i * n + j] + square * (j < i ? on_square : on_square * (1 + loading));
        }
        s[i * n + i].re += damping * in_w;
        z[i] = a[i] * nu - vw[i];
      }
      factor(s, n, spare), substitute(s, z, n);
      for (Int i = 0; i < n; i++) new_w[i] = w[i] + z[i];
      k = multiply(c, new_w, new_a);
      for (int l = 0; l < LANES; l++) k[l] = 1 / std::sqrt(k[l]);
      for (Int i = 0; i < n; i++) new_w[i] = new_w[i] * k, new_a[i] = new_a[i] * k;
    }

    // After forward, turns the gradients of w' and a' into those of w and a. Those of V and C
    // take their places, and that of log μ is returned. It uses the first 4n of spare.
    Vec backward(Complex* gw, Complex* ga, bool wants_c) {
      Complex *const t = spare, *const y = t + n, *const cy = y + n, *const cz = cy + n;
      const Vec half = (dot(new_w, gw) + dot(new_a, ga)) / 2;
      for (Int i = 0; i < n; i++) t[i] = ga[i] - new_w[i] * half;
      multiply(c, t, y);
      for (Int i = 0; i < n; i++) y[i] = gw[i] = (gw[i] + y[i] - new_a[i] * half) * k;
      substitute(s, y, n), multiply(c, y, cy), multiply(c, z, cz);
      Vec loaded = {};
      for (Int i = 0; i < n; i++) loaded += dot(c + i * n, c + i * n) * y[i].dot(z[i]);
      const Vec log_d = -damping * choose(in_w > 0, dot(y, z), dot(cy, cz) + loading * loaded);
      const Vec on_nu = dot(a, y) + log_d / nu, on_length = (4 * in_w - 2) * log_d / length;
      const Vec on_square = damping * (1 - in_w);
      for (Int i = 0; i < n && wants_c; i++)
        for (Int j = 0; j < n; j++) {
          Complex g = c[i * n + j] * (-2 * loading * on_square * y[i].dot(z[i]));
          g.add(t[i], new_w[j].conj());
          g.subtract(y[i] * on_square, cz[j].conj()), g.subtract(cy[i] * on_square, z[j].conj());
          c[i * n + j] = g;
        }
      for (Int i = 0; i < n; i++) t[i] = w[i] * on_nu - y[i];
      multiply(v, t, cy);
      for (Int i = 0; i < n; i++) {
        gw[i] = gw[i] + cy[i] + vw[i] * on_nu, ga[i] = y[i] * nu + a[i] * on_length;
        for (Int j = 0; j < n; j++) {
          Complex g = {};
          g.add(t[i], w[j].conj()), g.subtract(y[i], z[j].conj());
          v[i * n + j] = g;
        }
      }
      return -log_d;
    }
  };

  // Without grad_v, writes w' and a' to out_w and out_a. With it, those two hold the gradients of
  // w' and a' on entry, and those of w and a on return. grad_c may be null.
  static void step(Int threads, Int bins, Int n, const Real* weighted, const Real* covariances,
                   const bool* in_separating, const Real* separating, const Real* mixing,
                   const Real* loading_and_step, Real* out_w, Real* out_a, Real* grad_v, Real* grad_c,
                   Real* grad_log_step) {
    parallel<Real>(threads, (bins + LANES - 1) / LANES, step_scratch(n), n, [=](Int block, Real* scratch, auto n) {
      Step<decltype(n)> step(n, loading_and_step, scratch);
      Complex *const w = grad_v ? step.spare + 4 * n : step.new_w, *const a = w + n;
      for (Int l = 0; l < LANES; l++) {
        const Int bin = std::min(block * LANES + l, bins - 1);
        step.load(l, weighted + bin * 2 * n * n, bin, covariances, in_separating, separating, mixing);
        if (grad_v) to_lane(l, out_w + bin * 2 * n, n, w), to_lane(l, out_a + bin * 2 * n, n, a);
      }
      step.forward();
      const Vec log_step = grad_v ? step.backward(w, a, grad_c) : Vec{};
      for (Int l = 0, bin = block * LANES; l < LANES && bin < bins; l++, bin++) {
        from_lane(l, w, n, out_w + bin * 2 * n), from_lane(l, a, n, out_a + bin * 2 * n);
        if (grad_v) from_lane(l, step.v, n * n, grad_v + bin * 2 * n * n), grad_log_step[bin] = log_step[l];
        if (grad_c) from_lane(l, step.c, n * n, grad_c + bin * 2 * n * n);
      }
    });
  }

  // A whole iteration, LANES bins at a time, which reads the mixture from memory only once. It
  // updates w, a and r, the output's power in each frame over its mean, in place. A frame's weight
  // is mean·(r·gain + 1)^−exponent. The numbers are the loading, μ, that exponent, and r's floor.
  static void iterate(Int threads, Int batch, Int bins, Int n, Int stride, Int frames, const Real* x,
                      const Real* mean, const Real* gains, const Real* h, const Real* covariances,
                      const bool* in_separating, const Real* levels, const Int* reference, const Real* numbers,
                      Real* separating, Real* mixing, Real* r) {
    const Int groups = (bins + GROUP - 1) / GROUP, size = 2 * n * stride, lanes_size = step_scratch(n);
    std::vector<Real> memory(batch * groups * 2 * stride);
    Real *const parts = memory.data(), *const g = r;
    for (Int t = 0; t < batch * frames; t++) g[t] = mean[t] * std::pow(r[t] * gains[t] + 1, -numbers[2]);

    parallel<Real>(threads, batch * groups, lanes_size + COVARIANCE_SCRATCH + 2 * n * n, n, [=](Int index, Real* scratch, auto n) {
      Step<decltype(n)> step(n, numbers, scratch);
      Real* const one_bin = scratch + lanes_size + COVARIANCE_SCRATCH;
      const Int item = index / groups, begin = item * bins + index % groups * GROUP;
      const Int end = std::min(begin + GROUP, (item + 1) * bins);
      for (Int first = begin; first < end; first += LANES) {
        // Each covariance and each output fetches half a bin, which keeps the memory bus busy.
        const Real* const next = x + (first + LANES) * size;
        for (Int l = 0; l < LANES; l++) {
          const Int bin = std::min(first + l, end - 1);
          if (bin == first + l)
            lower_covariance(x + bin * size, g + item * frames, h ? h + bin * frames : h, n, stride, frames,
                             step.loading, Prefetcher(next + (l + 1 - LANES) * size / 2, covariance_step(n) / 2),
                             scratch + lanes_size, one_bin, bin > begin);
          step.load(l, one_bin, bin, covariances, in_separating, separating, mixing);
        }
        step.forward();
        Complex* const projected = step.spare;
        for (Int i = 0; i < n; i++) projected[i] = Complex{}, projected[i].add(step.new_w[i], step.new_a[reference[item]].conj());
        for (Int l = 0, bin = first; l < LANES && bin < end; l++, bin++) {
          from_lane(l, step.new_w, n, separating + bin * 2 * n), from_lane(l, step.new_a, n, mixing + bin * 2 * n);
          from_lane(l, projected, n, one_bin);
          for (Int k = 0; k < 2 * n; k++) one_bin[k] *= levels[bin];
          add_power(x + bin * size, one_bin, n, stride, Prefetcher(next + (l + 1) * size / 2, OUTPUT_STEP / 2),
                    parts + index * 2 * stride);
        }
      }
    });

    for (Int item = 0; item < batch; item++, r += frames, mean += frames) {
      Real* const sum = parts + item * groups * 2 * stride;
      for (Int group = 1; group < groups; group++)
        for (Int k = 0; k < 2 * stride; k += LANES) AT(sum + k) += AT(sum + group * 2 * stride + k);
      double average = numbers[3];
      for (Int t = 0; t < frames; t++) r[t] = sum[2 * t] + sum[2 * t + 1], average += r[t] * mean[t];
      for (Int t = 0; t < frames; t++) r[t] /= Real(average);
    }
  }
};

static_assert(2 * PADDING % (UNROLL * Kernels<float>::LANES) == 0 && CHUNK % PADDING == 0);

}  // namespace

EXPORTED void share_threads(Team found) { team = found; }

EXPORT(Kernels, pack)
EXPORT(Kernels, covariance)
EXPORT(Kernels, quadratic_form)
EXPORT(Kernels, posteriors)
EXPORT(Kernels, apply_filter)
EXPORT(Kernels, band_power)
EXPORT(Kernels, correlate)
EXPORT(Kernels, power)
EXPORT(Kernels, masked)
EXPORT(Kernels, principal)
EXPORT(Kernels, solve)
EXPORT(Kernels, adapt)
EXPORT(Kernels, step)
EXPORT(Kernels, iterate)
