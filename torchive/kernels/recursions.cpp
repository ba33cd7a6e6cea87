// The recursions of a live stream. recursions.py defines each, and gives the shapes. Bins are the
// last axis and come in multiples of 16, so that every loop over them is made of whole vectors.

#include <algorithm>
#include <cmath>
#include <vector>

#include "calls.h"

namespace {

VECTOR(Vec, float, VECTOR_BYTES);
constexpr Int LANES = VECTOR_BYTES / sizeof(float);
constexpr float TINY = 1e-20f;

INLINE Vec larger(Vec u, Vec v) { return choose(u > v, u, v); }

INLINE float total(Vec v) {
  float sum = 0;
  for (Int lane = 0; lane < LANES; lane++) sum += v[lane];
  return sum;
}

INLINE Vec inverse_root(Vec v) {
  for (Int lane = 0; lane < LANES; lane++) v[lane] = 1 / std::sqrt(v[lane]);
  return v;
}

// Solves by an LDLᴴ factorization of the lower triangle. Row n is the right-hand side.
INLINE void solve(Int n, Vec* re, Vec* im, Vec* pivots) {
  const Int size = n + 1;
  Vec *const scaled_re = pivots + size, *const scaled_im = scaled_re + size;
  for (Int j = 0; j < n; j++) {
    const Vec least = re[j * size + j] * 1e-6f;
    for (Int k = 0; k < j; k++)
      scaled_re[k] = re[j * size + k] * pivots[k], scaled_im[k] = im[j * size + k] * pivots[k];
    for (Int i = j; i < size; i++) {
      Vec a = re[i * size + j], b = im[i * size + j], c{}, d{};
      for (Int k = 0; k < j; k++) {
        a -= re[i * size + k] * scaled_re[k], c -= im[i * size + k] * scaled_im[k];
        b -= im[i * size + k] * scaled_re[k], d += re[i * size + k] * scaled_im[k];
      }
      re[i * size + j] = a + c, im[i * size + j] = b + d;
    }
    pivots[j] = 1.f / larger(re[j * size + j], least);
  }
  for (Int j = n - 1; j >= 0; j--) {
    Vec a = re[n * size + j], b = im[n * size + j];
    for (Int i = j + 1; i < n; i++) {
      a -= re[n * size + i] * re[i * size + j] - im[n * size + i] * im[i * size + j];
      b -= re[n * size + i] * im[i * size + j] + im[n * size + i] * re[i * size + j];
    }
    re[n * size + j] = a * pivots[j], im[n * size + j] = b * pivots[j];
  }
}

void least_squares(Int threads, Int batch, Int frames, Int size, Int bins, const float* numbers, const float* rows,
                   const float* weights, const float* before, float* after, float* filters) {
  const float keep = numbers[0], loading = numbers[1], floor = numbers[2];
  const Int n = size - 1, groups = bins / LANES, room = 2 * size * size + 3 * size + 2 * frames * (size + 1);
  parallel<float>(batch * frames > 1 ? threads : 1, batch * groups, room * LANES, [=](Int index, float* scratch) {
    const Int item = index / groups, f = index % groups * LANES;
    Vec *const re = (Vec*)scratch, *const im = re + size * size, *const pivots = im + size * size;
    Vec *const x = pivots + 3 * size, *const turned = x + 2 * frames * size;
    for (Int t = 0; t < frames; t++)
      for (Int k = 0; k < 2 * size; k++) x[k * frames + t] = AT(rows + ((item * frames + t) * 2 * size + k) * bins + f);
    for (Int i = 0; i < size; i++) {
      for (Int t = 0; t < frames; t++) {
        const Vec a = x[2 * i * frames + t], b = x[(2 * i + 1) * frames + t];
        const float weight = weights[item * frames + t];
        turned[t] = (a + b) * weight, turned[frames + t] = (b - a) * weight;
      }
      for (Int j = 0; j < size; j++) {
        const Int at = ((item * size + i) * size + j) * bins + f;
        Vec sum = AT(before + at) * keep + TINY, other{};
        for (Int t = 0; t < frames; t++)
          sum += turned[t] * x[2 * j * frames + t], other += turned[frames + t] * x[(2 * j + 1) * frames + t];
        AT(after + at) = re[i * size + j] = sum + other;
      }
    }
    for (Int i = 0; i < size; i++) {
      for (Int j = 0; j < i; j++) {
        const Vec lower = re[i * size + j], upper = re[j * size + i];
        re[i * size + j] = (lower + upper) * 0.5f, im[i * size + j] = (lower - upper) * 0.5f;
      }
      re[i * size + i] = re[i * size + i] * (1 + loading) + floor, im[i * size + i] = Vec{};
    }
    solve(n, re, im, pivots);
    for (Int j = 0; j < n; j++) {
      AT(filters + (item * n + j) * 2 * bins + f) = re[n * size + j];
      AT(filters + ((item * n + j) * 2 + 1) * bins + f) = im[n * size + j];
    }
  });
}

// Each of `rows` results is the sum over k of x[row, k] times y[k], with x conjugated if `sign` is -1.
// Strides count planar spectra, so the same loop applies a filter and gives its gradient.
void summed_products(Int threads, Int batch, Int rows, Int terms, Int row_stride, Int term_stride, Int sign, Int bins,
                     const float* x, const float* y, float* out) {
  parallel<float>(batch > 1 ? threads : 1, batch * rows, 0, [=](Int index, float*) {
    const Int item = index / rows;
    float* const sum = out + 2 * bins * index;
    std::fill_n(sum, 2 * bins, 0.f);
    for (Int k = 0; k < terms; k++) {
      const float* const u = x + 2 * bins * (item * rows * terms + index % rows * row_stride + k * term_stride);
      const float* const v = y + 2 * bins * (item * terms + k);
      for (Int f = 0; f < bins; f += LANES) {
        const Vec a = AT(u + f), b = AT(u + bins + f) * float(sign), c = AT(v + f), d = AT(v + bins + f);
        AT(sum + f) += a * c - b * d, AT(sum + bins + f) += a * d + b * c;
      }
    }
  });
}

constexpr Int VALUES = 8;  // in a point's vector, for the two kernels of live/spatial.py

void likelihood_ratio(Int threads, Int batch, Int frames, Int bins, const float* numbers, const float* points,
                      const float* scatters, float* ratios) {
  const float blend = numbers[0], loading = numbers[1];
  const Int groups = bins / LANES;
  parallel<float>(batch * frames > 1 ? threads : 1, batch * groups, 0, [=](Int index, float*) {
    const Int item = index / groups, f = index % groups * LANES;
    Vec re[2][VALUES][VALUES], im[2][VALUES][VALUES], inverse[2][VALUES], volume = Vec{} + 1.f;
    for (Int c = 0; c < 2; c++) {
      auto shape = [&](Int i, Int j) {
        const float* const at = scatters + ((item * 2 * VALUES + i) * VALUES + j) * bins + f;
        const Vec speech = AT(at), rest = AT(at + VALUES * VALUES * bins);
        return (c ? rest : speech) + (speech + rest) * blend;
      };
      Vec trace = Vec{} + 1e-12f;
      for (Int i = 0; i < VALUES; i++) trace += shape(i, i);
      const Vec half = 0.5f / trace;
      for (Int j = 0; j < VALUES; j++)
        for (Int i = j; i < VALUES; i++) {
          Vec a = (shape(i, j) + shape(j, i)) * half, b = (shape(i, j) - shape(j, i)) * half;
          if (i == j) a += (a + 0.01f) * loading;
          for (Int k = 0; k < j; k++) {
            a -= (re[c][i][k] * re[c][j][k] + im[c][i][k] * im[c][j][k]) * inverse[c][k];
            b -= (im[c][i][k] * re[c][j][k] - re[c][i][k] * im[c][j][k]) * inverse[c][k];
          }
          re[c][i][j] = a, im[c][i][j] = b;
          if (i == j) inverse[c][j] = 1.f / larger(a, Vec{} + 1e-7f);
        }
    }
    for (Int j = 0; j < VALUES; j++) volume = volume * inverse[0][j] / inverse[1][j];
    volume = 1.f / inverse_root(inverse_root(inverse_root(volume)));  // the eighth root
    for (Int t = 0; t < frames; t++) {
      const float* const x = points + (item * frames + t) * VALUES * 2 * bins + f;
      Vec forms[2] = {Vec{} + 1e-12f, Vec{} + 1e-12f}, u[VALUES], v[VALUES];
      for (Int c = 0; c < 2; c++)
        for (Int j = 0; j < VALUES; j++) {
          Vec a = AT(x + 2 * j * bins), b = -AT(x + (2 * j + 1) * bins);
          for (Int k = 0; k < j; k++) a -= u[k] * re[c][j][k] + v[k] * im[c][j][k], b -= v[k] * re[c][j][k] - u[k] * im[c][j][k];
          u[j] = a * inverse[c][j], v[j] = b * inverse[c][j], forms[c] += a * u[j] + b * v[j];
        }
      AT(ratios + (item * frames + t) * bins + f) = forms[1] / forms[0] * volume;
    }
  });
}

void with_points(Int threads, Int batch, Int frames, Int bins, const float* numbers, const float* points,
                 const float* before, const float* talker, const float* microphone, float* after) {
  const float keep = numbers[0], quiet = numbers[1];
  const Int groups = bins / LANES;
  parallel<float>(batch * frames > 1 ? threads : 1, batch * groups, 0, [=](Int index, float*) {
    const Int item = index / groups, f = index % groups * LANES, size = VALUES * VALUES;
    Vec sums[2 * size];
    for (Int k = 0; k < 2 * size; k++) sums[k] = AT(before + (item * 2 * size + k) * bins + f) * keep + TINY;
    for (Int t = item * frames; t < (item + 1) * frames; t++) {
      const float *const s = talker + 2 * t * bins + f, *const m = microphone + 2 * t * bins + f;
      Vec x[2 * VALUES], mean{};
      for (Int k = 0; k < 2 * VALUES; k++) x[k] = AT(points + (2 * VALUES * t + k) * bins + f), mean += x[k] * x[k];
      const Vec root = inverse_root(mean / float(VALUES) + quiet), weight = root / inverse_root(root);
      Vec share = (AT(s) * AT(m) + AT(s + bins) * AT(m + bins)) / (AT(m) * AT(m) + AT(m + bins) * AT(m + bins) + quiet);
      share = -larger(-larger(share, Vec{} + 0.02f), Vec{} - 0.98f) * weight;
      for (Int i = 0; i < VALUES; i++)
        for (Int j = 0; j < VALUES; j++) {
          const Vec outer = (x[2 * i] + x[2 * i + 1]) * x[2 * j] + (x[2 * i + 1] - x[2 * i]) * x[2 * j + 1];
          sums[i * VALUES + j] += outer * share, sums[size + i * VALUES + j] += outer * (weight - share);
        }
    }
    for (Int k = 0; k < 2 * size; k++) AT(after + (item * 2 * size + k) * bins + f) = sums[k];
  });
}

// The state is updated in place.
void kalman(Int threads, Int batch, Int frames, Int channels, Int stride, Int taps, Int bins, const float* numbers,
            const float* heard, const float* played, float* paths, float* variances, float* coherences, float* powers,
            float* errors, float* residuals) {
  const float quick = numbers[0], slow = numbers[1], drift = numbers[2], trust = numbers[3], chance = numbers[4],
              boost = numbers[5], least = numbers[6], overshoot = numbers[7], stray = numbers[8];
  parallel<float>(threads, batch, 6 * bins, [=](Int item, float* scratch) {
    float *const path = paths + item * channels * taps * 2 * bins, *const variance = variances + item * taps * bins;
    float *const coherence = coherences + item * taps * 2 * bins;
    float *const noise = powers + item * 3 * bins, *const left = noise + bins, *const sent = left + bins;
    float *const step = scratch, *const ratio = step + bins, *const phase = ratio + bins, *const gain = phase + 2 * bins;
    for (Int t = 0; t < frames; t++) {
      const float* const d = heard + (item * frames + t) * channels * 2 * bins;
      const float* const x = played + (item * (taps + (frames - 1) * stride) + t * stride) * 2 * bins;
      float *const e = errors + (item * frames + t) * channels * 2 * bins, *const residual = residuals + (item * frames + t) * bins;

      std::fill_n(residual, bins, 0.f);
      std::fill_n(ratio, bins, 0.f);
      for (Int l = 0; l < taps; l++)
        for (Int f = 0; f < bins; f += LANES) {
          const Vec a = AT(x + l * 2 * bins + f), b = AT(x + (l * 2 + 1) * bins + f), power = a * a + b * b;
          AT(residual + f) += power * AT(variance + l * bins + f), AT(ratio + f) += power;
        }
      std::fill_n(e, channels * 2 * bins, 0.f);
      Vec microphones{}, echoes{}, typical{}, loudness{};
      for (Int m = 0; m < channels; m++)
        for (Int l = 0; l < taps; l++)
          for (Int f = 0; f < bins; f += LANES) {
            const float *const h = path + (m * taps + l) * 2 * bins + f, *const u = x + l * 2 * bins + f;
            AT(e + m * 2 * bins + f) += AT(h) * AT(u) - AT(h + bins) * AT(u + bins);
            AT(e + (m * 2 + 1) * bins + f) += AT(h) * AT(u + bins) + AT(h + bins) * AT(u);
            typical += (AT(h) * AT(h) + AT(h + bins) * AT(h + bins)) * AT(ratio + f);
          }
      for (Int k = 0; k < channels * 2 * bins; k += LANES) microphones += AT(d + k) * AT(d + k), echoes += AT(e + k) * AT(e + k);
      const float allowed = overshoot * total(microphones) + stray * total(typical) / taps;
      const float shrink = std::min(1.f, std::sqrt((allowed + TINY) / (total(echoes) + TINY)));
      for (Int k = 0; k < channels * 2 * bins; k += LANES) AT(e + k) = AT(d + k) - AT(e + k) * shrink;

      for (Int f = 0; f < bins; f += LANES) {
        Vec power{}, a{}, b{};
        for (Int m = 0; m < channels; m++) {
          const Vec re = AT(e + m * 2 * bins + f), im = AT(e + (m * 2 + 1) * bins + f);
          power += re * re + im * im, a += re, b += im;
        }
        power = power / float(channels) + TINY;
        AT(noise + f) = AT(noise + f) * quick + power * (1 - quick);
        AT(left + f) = AT(left + f) * slow + power * (1 - slow);
        loudness += AT(sent + f) = AT(sent + f) * slow + (AT(ratio + f) / float(taps) + TINY) * (1 - slow);
        AT(residual + f) *= shrink * shrink;
        AT(step + f) = 1.f / (AT(residual + f) + AT(noise + f));
        const Vec scale = inverse_root(a * a + b * b + TINY) * (1 - slow);
        AT(phase + f) = a * scale, AT(phase + bins + f) = b * scale;
      }
      const float faint = 0.01f * total(loudness) / bins + 1e-10f;
      for (Int f = 0; f < bins; f += LANES) AT(ratio + f) = AT(left + f) / (AT(sent + f) + faint);

      for (Int l = 0; l < taps; l++) {
        float *const p = variance + l * bins, *const c = coherence + l * 2 * bins;
        Vec agreement{};
        for (Int f = 0; f < bins; f += LANES) {
          const Vec a = AT(x + l * 2 * bins + f), b = AT(x + (l * 2 + 1) * bins + f), power = a * a + b * b;
          const Vec prior = AT(p + f) * (shrink * shrink), k = prior * AT(step + f), scale = inverse_root(power + TINY);
          AT(gain + f) = k * a, AT(gain + bins + f) = k * b;
          AT(p + f) = prior * (1.f - k * power * trust);
          const Vec re = AT(c + f) * slow + (AT(phase + f) * a + AT(phase + bins + f) * b) * scale + TINY;
          const Vec im = AT(c + bins + f) * slow + (AT(phase + bins + f) * a - AT(phase + f) * b) * scale + TINY;
          AT(c + f) = re, AT(c + bins + f) = im, agreement += re * re + im * im;
        }
        for (Int m = 0; m < channels; m++)
          for (Int f = 0; f < bins; f += LANES) {
            float* const h = path + (m * taps + l) * 2 * bins + f;
            const Vec a = AT(e + m * 2 * bins + f), b = AT(e + (m * 2 + 1) * bins + f);
            const Vec re = AT(h) * shrink + a * AT(gain + f) + b * AT(gain + bins + f);
            const Vec im = AT(h + bins) * shrink + b * AT(gain + f) - a * AT(gain + bins + f);
            AT(h) = re, AT(h + bins) = im, AT(p + f) += (re * re + im * im) * (drift / channels);
          }
        const float share = std::max(total(agreement) / bins - chance, 0.f) * boost + least;
        for (Int f = 0; f < bins; f += LANES) AT(p + f) = larger(AT(p + f), AT(ratio + f) * share);
      }
    }
  });
}

// `observed` of live/reference.py, for one stream. The state is updated in place.
void observed(Int, Int channels, Int bins, Int first, Int width, const float* numbers, const float* frame,
              float* covariance, float* state) {
  const float keep = numbers[0], unrelated = numbers[1], burst = numbers[2], needed = numbers[3], longest = numbers[4];
  const float dead = numbers[5];
  float *const evidence = state, *const hold = evidence + channels, *const moved = hold + channels;
  auto entry = [=](Int i, Int j, Int f) { return covariance + (i * channels + j) * width + f; };
  auto part = [=](Int m, Int k, Int f) -> Vec { return AT(frame + (2 * m + k) * bins + first + f); };
  for (Int i = 0; i < channels; i++)
    for (Int j = 0; j < channels; j++)
      for (Int f = 0; f < width; f += LANES) {
        const Vec a = part(i, 0, f), b = part(i, 1, f), outer = (a + b) * part(j, 0, f) + (b - a) * part(j, 1, f);
        AT(entry(i, j, f)) = AT(entry(i, j, f)) * keep + (outer * (1 - keep) + TINY);
      }
  auto now = [=](Int m) {
    Vec sum{};
    for (Int f = 0; f < width; f += LANES) sum += part(m, 0, f) * part(m, 0, f) + part(m, 1, f) * part(m, 1, f);
    return total(sum);
  };
  auto related = [=](Int i, Int j) {
    if (std::min(now(i), now(j)) < dead * std::max(now(i), now(j))) return false;
    const float floor = 1e3f * TINY / (1 - keep);
    Vec sum{};
    for (Int f = 0; f < width; f += LANES) {
      const Vec scale = inverse_root(AT(entry(i, i, f)) + floor) * inverse_root(AT(entry(j, j, f)) + floor);
      const Vec u = AT(entry(i, j, f)) * scale, v = AT(entry(j, i, f)) * scale;
      sum += u * u + v * v;
    }
    return total(sum) / width > 2 * unrelated;
  };
  bool healthy = false, any_apart = false, any_chosen = false;
  for (Int m = 1; m < channels && !healthy; m++) healthy = related(0, m);
  auto chosen = [=](Int m) { return (m == 0 || evidence[m] >= needed) && hold[m] > 0; };
  for (Int m = 0; m < channels; m++) {
    Vec usual{};
    for (Int f = 0; f < width; f += LANES) usual += AT(entry(m, m, f));
    hold[m] = std::max(hold[m] - 1, 0.f);
    if (now(m) > burst * total(usual) || now(0) < dead * now(m)) {
      bool bound = healthy;
      for (Int k = 0; k < m && !bound; k++) bound = related(k, m);
      evidence[m] = std::clamp(evidence[m] + (bound ? -1 : 1), 0.f, 3 * needed), hold[m] = longest;
    }
    any_apart |= m > 0 && evidence[m] >= needed, any_chosen |= chosen(m);
  }
  for (Int m = 0; m < channels; m++) moved[m] = (any_chosen ? float(chosen(m)) - (m == 0) : moved[m]) * any_apart;
}

// The constants of the two halves of live/loop.py, which follow here for one frame of one stream.
struct Loop {
  float silence, glide, dead, ratio[2], points[2], loudest, fit[3];
};

INLINE float energy(const float* x, Int count) {
  Vec sum{};
  for (Int k = 0; k < count; k += LANES) sum += AT(x + k) * AT(x + k);
  return total(sum);
}

INLINE void divide(const float* x, Int count, float level, float* out) {
  for (Int k = 0; k < count; k += LANES) AT(out + k) = AT(x + k) * (1 / level);
}

// `residual` is null without a playback, and `counts` with one microphone.
void hear(Int, Int channels, Int size, Int bins, Int longer, Int shorter, Int rumble, const Loop* loop,
          const float* spectra, const float* errors, const float* residual, const float* counts, const float* old_levels,
          const float* old_past, const float* filter, const float* scatters, float* microphones, float* estimate,
          float* echo, float* ratio, float* level, float* regressors, float* levels, float* past) {
  const Int row = 2 * bins, frame = channels * row, reach = size / channels - 1;
  auto chosen = [=](const float* x, float* sum) {
    std::copy_n(x, row, sum);
    for (Int m = 0; counts && m < channels; m++)
      for (Int k = 0; k < row; k += LANES) AT(sum + k) += AT(x + m * row + k) * counts[2 * channels + m];
  };
  std::copy_n(errors, frame, microphones), chosen(errors, microphones);

  float power = 0;
  for (Int f = rumble; f < bins; f++) power += microphones[f] * microphones[f] + microphones[bins + f] * microphones[bins + f];
  std::copy_n(old_levels + 1, longer - 2, levels), levels[longer - 2] = std::sqrt(power / (bins - rumble));
  auto mean = [=](Int frames) {
    float sum = 0, sounding = 0;
    for (Int t = longer - frames; t < longer; t++) {
      const float value = t ? levels[t - 1] : old_levels[0];
      sum += value, sounding += value > loop->silence;
    }
    return sum / std::max(sounding, 1.f);
  };
  *level = std::min(std::max(mean(longer), mean(shorter)), 3 * mean(shorter)) + loop->silence;

  std::fill_n(echo, row, 0.f);
  if (residual) {
    chosen(spectra, echo);
    for (Int f = 0; f < bins; f++) {
      const float a = echo[f] - microphones[f], b = echo[bins + f] - microphones[bins + f];
      echo[f] = a * a + b * b, echo[bins + f] = residual[f];
    }
    divide(echo, row, *level * *level, echo);
  }

  std::copy_n(errors, frame, regressors);
  for (Int t = 0; t < reach; t++) {
    std::copy_n(old_past + t * frame, frame, regressors + (reach - t) * frame);
    std::copy_n(t + 1 < reach ? old_past + (t + 1) * frame : errors, frame, past + t * frame);
  }
  summed_products(1, 1, 1, size, size, 1, 1, bins, regressors, filter, estimate);
  for (Int k = 0; k < row; k++) estimate[k] = microphones[k] - estimate[k];
  std::vector<float> points(VALUES * row);
  divide(estimate, row, *level, estimate), divide(microphones, frame, *level, microphones);
  divide(regressors, VALUES * row, *level, points.data());
  likelihood_ratio(1, 1, 1, bins, loop->ratio, points.data(), scatters, ratio);
}

void learn(Int, Int channels, Int size, Int bins, const Loop* loop, const float* microphones, const float* talker,
           const float* pilot, const float* level, const float* regressors, const float* old_covariance,
           const float* old_filter, const float* old_scatters, float* covariance, float* filter, float* scatters) {
  const Int row = 2 * bins;
  std::vector<float> rows((size + 1) * row);
  divide(regressors, VALUES * row, *level, rows.data());
  with_points(1, 1, 1, bins, loop->points, rows.data(), old_scatters, talker, microphones, scatters);

  std::copy_n(regressors, size * row, rows.data());
  for (Int k = 0; k < row; k++) rows[size * row + k] = (microphones[k] - pilot[k]) * *level;
  const bool alive = channels == 1 || energy(microphones, row) > loop->dead * energy(microphones, channels * row);
  const float weight = alive / std::max(*level * *level, energy(regressors, size * row) / (loop->loudest * size * bins));
  least_squares(1, 1, 1, size + 1, bins, loop->fit, rows.data(), &weight, old_covariance, covariance, filter);
  for (Int k = 0; k < size * row; k++) filter[k] = old_filter[k] + loop->glide * (filter[k] - old_filter[k]);
}

}  // namespace

EXPORTED void least_squares_float32(const Int* arguments) { call(least_squares, arguments); }
EXPORTED void summed_products_float32(const Int* arguments) { call(summed_products, arguments); }
EXPORTED void observed_float32(const Int* arguments) { call(observed, arguments); }
EXPORTED void likelihood_ratio_float32(const Int* arguments) { call(likelihood_ratio, arguments); }
EXPORTED void with_points_float32(const Int* arguments) { call(with_points, arguments); }
EXPORTED void hear_float32(const Int* arguments) { call(hear, arguments); }
EXPORTED void learn_float32(const Int* arguments) { call(learn, arguments); }
EXPORTED void kalman_float32(const Int* arguments) { call(kalman, arguments); }
