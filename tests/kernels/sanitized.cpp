// Runs every kernel on buffers of exactly the right size, for the sanitizers to watch.
#include <cstdio>
#include <memory>

#include "../../torchive/kernels/small_ops.cpp"
#include "../../torchive/kernels/kernels.cpp"
#include "../../torchive/kernels/wpe.cpp"

// These two files give some of their constants the same names.
namespace live {
#include "../../torchive/kernels/recursions.cpp"

void run(Int frames, Int channels) {
  const Int batch = 2, bins = 32, all = batch * frames * bins, size = 9, taps = 3;
  const auto ones = [](Int count) { return std::vector<float>(count, 1); };
  const float numbers[] = {0.9f, 0.1f, 0.1f, 1, 0.1f, 1, 0.1f, 16, 0.1f};
  least_squares(2, batch, frames, size, bins, numbers, ones(all * 2 * size).data(), ones(batch * frames).data(),
                ones(batch * size * size * bins).data(), ones(batch * size * size * bins).data(),
                ones(batch * (size - 1) * 2 * bins).data());
  summed_products(2, batch, frames, size, size, 1, 1, bins, ones(all * 2 * size).data(), ones(batch * size * 2 * bins).data(),
                  ones(2 * all).data());
  summed_products(2, batch, size, frames, 1, size, -1, bins, ones(all * 2 * size).data(), ones(2 * all).data(),
                  ones(batch * size * 2 * bins).data());
  auto points = ones(all * 2 * VALUES), scatters = ones(batch * 2 * VALUES * VALUES * bins);
  with_points(2, batch, frames, bins, numbers, points.data(), ones(scatters.size()).data(), ones(2 * all).data(),
              ones(2 * all).data(), scatters.data());
  likelihood_ratio(2, batch, frames, bins, numbers, points.data(), scatters.data(), ones(all).data());
  kalman(2, batch, frames, channels, 2, taps, bins, numbers, ones(2 * all * channels).data(),
         ones(batch * (taps + 2 * (frames - 1)) * 2 * bins).data(), ones(batch * channels * taps * 2 * bins).data(),
         ones(batch * taps * bins).data(), ones(batch * taps * 2 * bins).data(), ones(batch * 3 * bins).data(),
         ones(2 * all * channels).data(), ones(all).data());
  observed(1, channels, bins, 4, 16, numbers, ones(channels * 2 * bins).data(), ones(channels * channels * 16).data(),
           ones(3 * channels).data());
  const Loop loop{0.1f, 0.1f, 0.1f, {0.1f, 0.1f}, {0.9f, 0.1f}, 40, {0.9f, 0.1f, 0.1f}};
  const Int values = 8 * channels;
  auto frame = ones(2 * bins * channels), row = ones(2 * bins), rows = ones(2 * bins * values), level = ones(1);
  const auto like = [](const std::vector<float>& x) { return x; };
  const auto past = ones(7 * frame.size()), classes = ones(2 * VALUES * VALUES * bins), square = ones((values + 1) * (values + 1) * bins);
  hear(1, channels, values, bins, 8, 3, 2, &loop, frame.data(), frame.data(), ones(bins).data(), ones(3 * channels).data(),
       ones(7).data(), past.data(), rows.data(), classes.data(), like(frame).data(), like(row).data(), like(row).data(),
       ones(bins).data(), level.data(), like(rows).data(), ones(7).data(), like(past).data());
  learn(1, channels, values, bins, &loop, frame.data(), row.data(), row.data(), level.data(), rows.data(), square.data(),
        rows.data(), classes.data(), like(square).data(), like(rows).data(), like(classes).data());
}
}  // namespace live

namespace networks {
#include "../../torchive/kernels/networks.cpp"

void run() {
  const Int width = 48, size = 32, full = 80, hidden = 48, frames = 23, values = frames * BANDS * width;
  const auto zeros = [](Int count) { return std::vector<float>(count); };
  const Int lstm = (width + size + 1) * 4 * size + (size + 1) * width;
  const Int around = (width + 1) * NARROW + (NARROW + 1) * width + (BANDS * NARROW + 1) * full;
  const Int block = around + (full + hidden + 2) * 8 * hidden + (2 * hidden + 1) * BANDS * NARROW + 2 * lstm;
  postfilter_block(2, frames, full, width, zeros(block).data(), zeros(values).data(), zeros(frames * 8 * hidden).data(),
                   zeros(frames * 2 * hidden).data(), zeros(values).data());
  dense(2, frames, 12, 64, zeros(12 * 64).data(), zeros(64).data(), zeros(frames * 12).data(), zeros(frames * 64).data());
  Int weights = 3 * BANDS * width + 1 + lstm + around + (full + hidden + 1) * 4 * hidden + (hidden + 1) * BANDS * NARROW;
  for (const auto [bands, n] : GROUPS)
    weights += (FEATURES * n + 1) * width + (width + 1) * 2 * width + (2 * width + 1) * ((MASKS * n + 15) / 16 * 16);
  const auto spectrum = zeros(2 * BINS);
  causal_frame(1, 1, full, width, zeros(weights).data(), zeros(1).data(), spectrum.data(), spectrum.data(), spectrum.data(),
               zeros(BINS).data(), zeros(BINS + 2 * hidden + 2 * BANDS * size).data(), zeros(4 * BINS + 1).data());
}
}  // namespace networks

template <typename Real>
bool run(Int channels, Int frames, Int bins) {
  using K = Kernels<Real>;
  using B = SmallOps<Real>;
  using Buffer = std::vector<Real>;
  const Int batch = 2, all = batch * bins, stride = (frames + PADDING - 1) / PADDING * PADDING;
  Buffer x(2 * all * channels * frames), packed(2 * all * channels * stride), peaks(all);
  for (std::size_t k = 0; k < x.size(); k++) x[k] = std::sin(Real(k * k % 1009));
  const Int lengths[] = {frames, frames / 2};
  const Int bins_last[] = {bins * channels * frames, 1, frames * bins, bins};
  const Int time_last[] = {bins * channels * frames, channels * frames, frames, 1};
  for (const Int* steps : {bins_last, time_last})
    K::pack(1, batch, bins, channels, stride, steps, x.data(), lengths, packed.data(), peaks.data());

  Buffer g(batch * frames, 1), h(all * frames, 1), v(2 * all * channels * channels), forms(all);
  Buffer w(2 * all * channels, 1), a(w), back(w), y(2 * all * frames), q(h);
  Buffer pooled(batch * ((bins + 7) / 8) * frames), r(g);
  const Real loading = 0.1, *const p = packed.data();
  K::covariance(1, batch, bins, channels, stride, frames, p, g.data(), nullptr, &loading, v.data());
  K::covariance(1, batch, bins, channels, stride, frames, p, g.data(), h.data(), &loading, v.data());
  B::multiply(1, all, channels, v.data(), w.data(), a.data(), forms.data());
  K::principal(1, all, channels, v.data(), w.data(), 2, back.data());
  K::solve(1, all, channels, v.data(), a.data(), back.data());
  K::quadratic_form(1, all, channels, stride, frames, p, v.data(), q.data());
  K::apply_filter(1, all, channels, stride, frames, p, w.data(), y.data());
  K::band_power(1, batch, bins, channels, stride, frames, 1, p, w.data(), h.data());
  K::band_power(1, batch, bins, channels, stride, frames, 8, p, w.data(), pooled.data());
  K::masked(1, all, frames, y.data(), h.data(), Buffer(y).data());
  K::power(1, all, frames, y.data(), q.data());
  K::correlate(1, all, channels, stride, frames, p, y.data(), a.data());
  Buffer moved(w), coupled(w), levels(all, 1);
  std::unique_ptr<bool[]> in_w(new bool[all]{true});
  const Int reference[] = {0, channels - 1};
  const Real numbers[] = {loading, 10, 1.5, 1e-12};
  K::iterate(2, batch, bins, channels, stride, frames, p, g.data(), g.data(), h.data(), v.data(), in_w.get(),
             levels.data(), reference, numbers, moved.data(), coupled.data(), r.data());
  std::vector<Int> chosen(all);
  std::unique_ptr<bool[]> live(new bool[batch * channels]);
  B::microphones(1, batch, bins, channels, channels - 1, v.data(), peaks.data(), &loading, levels.data(), live.get(),
                 chosen.data());
  B::switch_criterion(1, all, channels, v.data(), w.data(), chosen.data(), forms.data());
  B::normalized(1, all, channels, v.data(), w.data(), moved.data(), coupled.data());
  B::projected(1, all, channels, w.data(), coupled.data(), chosen.data(), levels.data(), moved.data());
  B::speech_levels(1, batch, bins, frames, 8, pooled.data(), g.data(), levels.data(), forms.data(), r.data());
  const std::vector<Int> band(bins, 1);
  Buffer powers(2 * all * frames), sums(2 * batch * 2 * frames), terms(5 * batch * 2 * frames, 1), fitted(y);
  B::estimate_powers(1, batch, bins, frames, 2, bins, y.data(), levels.data(), y.data(), band.data(), &loading, powers.data(), sums.data());
  B::estimate_powers_adjoint(1, batch, bins, frames, 2, bins, y.data(), levels.data(), y.data(), band.data(), &loading, h.data(),
                             h.data(), sums.data(), sums.data(), fitted.data());
  B::point_logits(1, batch, bins, frames, 2, 1, terms.data(), band.data(), h.data(), h.data(), h.data(), g.data(), q.data());
  K::adapt(1, all, channels, stride, frames, 16, 1 + channels % 2, p, v.data(), numbers, y.data(), w.data(), fitted.data());
  B::remixed(1, all, frames, y.data(), y.data(), h.data(), h.data(), fitted.data());
  K::posteriors(1, batch, bins, channels, stride, frames, p, v.data(), g.data(), q.data());
  Buffer grad_v(v), grad_c(v);
  K::step(1, all, channels, v.data(), v.data(), in_w.get(), w.data(), w.data(), numbers, moved.data(), coupled.data(),
          nullptr, nullptr, nullptr);
  K::step(1, all, channels, v.data(), v.data(), in_w.get(), w.data(), w.data(), numbers, moved.data(), coupled.data(),
          grad_v.data(), grad_c.data(), forms.data());

  const Int taps = 5;
  Buffer ridge(2 * taps * channels, 1), dry(4 * channels * frames), left(2 * frames);
  Wpe<Real>::unpredicted(1, 2, channels, frames, taps, 7, x.data(), h.data(), ridge.data(), &loading, dry.data(), left.data());

  // V⁻¹Vw is w, and the first bin's energy is the same by three routes.
  bool right = std::all_of(back.begin(), back.end(), [](Real b) { return std::abs(b - 1) < 1e-3; });
  Real direct = 0, squared = 0, correlated = 0;
  for (Int t = 0; t < frames; t++) direct += h[t], squared += y[2 * t] * y[2 * t] + y[2 * t + 1] * y[2 * t + 1];
  for (Int k = 0; k < 2 * channels; k++) correlated += a[k];
  return right && std::abs(direct - squared) + std::abs(direct - correlated) < 1e-3 * direct;
}

int main() {
  live::run(1, 1), live::run(3, 5), networks::run();
  for (Int channels : {2, 3, 8})
    for (Int frames : {1, 32, 45, 256, 300})
      for (Int bins : {1, 67})
        if (!run<float>(channels, frames, bins) || !run<double>(channels, frames, bins))
          return std::printf("wrong at %d channels and %d frames\n", int(channels), int(frames)), 1;
}
