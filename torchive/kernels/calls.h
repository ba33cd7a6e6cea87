// The calling convention between native.py and the kernels, and their parallel loop over bins.
#pragma once

#include <type_traits>
#include <utility>

#include "portable.h"

// Calls body(index, scratch) for each index, with `size` reals of scratch for each thread.
template <typename Real, typename Body>
static void parallel(Int threads, Int count, Int size, Body body) {
  in_parallel(
      threads, count, [=] { return std::vector<Real>(size + 64 / sizeof(Real)); },
      [=](Int index, std::vector<Real>& memory) { body(index, aligned(memory)); });
}

// The same with body(index, scratch, channels). For the usual arrays that number is a constant, so
// that the loops over it are unrolled.
template <typename Real, typename Body>
static void parallel(Int threads, Int count, Int size, Int channels, Body body) {
  auto run = [=](auto n) { parallel<Real>(threads, count, size, [=](Int index, Real* scratch) { body(index, scratch, n); }); };
  if constexpr (sizeof(Real) == 4) {
    if (channels == 2) return run(std::integral_constant<Int, 2>{});
    if (channels == 4) return run(std::integral_constant<Int, 4>{});
    if (channels == 8) return run(std::integral_constant<Int, 8>{});
  }
  run(channels);
}

// Every entry point takes its arguments, sizes and addresses alike, as an array of integers.
template <typename... Parameters, std::size_t... I>
static void call(void (*kernel)(Parameters...), const Int* arguments, std::index_sequence<I...>) {
  kernel((Parameters)arguments[I]...);
}
template <typename... Parameters>
static void call(void (*kernel)(Parameters...), const Int* arguments) {
  call(kernel, arguments, std::index_sequence_for<Parameters...>{});
}

#define EXPORT(Class, name)                                                                     \
  EXPORTED void name##_complex64(const Int* arguments) { call(Class<float>::name, arguments); } \
  EXPORTED void name##_complex128(const Int* arguments) { call(Class<double>::name, arguments); }
