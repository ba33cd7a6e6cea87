// All that differs between compilers and systems: vectors, hints, exported names and threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <thread>
#include <vector>

using Int = std::int64_t;

#ifndef VECTOR_BYTES
#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX2__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif
#endif

#ifdef _WIN32
#define EXPORTED extern "C" __declspec(dllexport)
#else
#define EXPORTED extern "C"
#endif

// Reads or writes a Vec at an unaligned address. A function would not do: clang assumes that references are aligned.
#define AT(address) (*(UnalignedVec*)(address))

// VECTOR declares a vector type and its unaligned twin. pick returns lanes of u and then v by
// their numbers, and choose is `mask ? u : v` in each lane.
#if defined(__GNUC__) && !defined(STANDARD_CPP)

#define VECTOR(Name, Real, bytes)                        \
  typedef Real Name __attribute__((vector_size(bytes))); \
  typedef Name Unaligned##Name [[maybe_unused]] __attribute__((aligned(sizeof(Real))))
#define INLINE static inline __attribute__((always_inline))
#define PREFETCH(address) __builtin_prefetch(address)

template <std::size_t... I, typename V>
INLINE V pick(V u, V v) {
#if defined(__clang__) || __GNUC__ >= 12
  return __builtin_shufflevector(u, v, I...);
#else
  return __builtin_shuffle(u, v, decltype(u < v){I...});
#endif
}

template <typename Mask, typename V>
INLINE V choose(Mask mask, V u, V v) { return mask ? u : v; }

#else  // MSVC has no vector extensions, so each operation is a short loop for its auto-vectoriser.

#define VECTOR(Name, Real, bytes) typedef Array<Real, (bytes) / sizeof(Real)> Name, Unaligned##Name
#define INLINE static inline
#define PREFETCH(address) static_cast<void>(address)

template <typename Real, std::size_t N>
struct Array {
  Real lanes[N];
  Real& operator[](std::size_t l) { return lanes[l]; }
  const Real& operator[](std::size_t l) const { return lanes[l]; }

  template <typename Lane>
  static Array of(Lane lane) {
    Array result;
    for (std::size_t l = 0; l < N; l++) result[l] = lane(l);
    return result;
  }
#define LANEWISE(op)                                                                                              \
  friend Array operator op(const Array& u, const Array& v) { return of([&](std::size_t l) { return u[l] op v[l]; }); } \
  friend Array operator op(const Array& u, Real k) { return of([&](std::size_t l) { return u[l] op k; }); }           \
  friend Array operator op(Real k, const Array& v) { return of([&](std::size_t l) { return k op v[l]; }); }
  LANEWISE(+) LANEWISE(-) LANEWISE(*) LANEWISE(/) LANEWISE(<) LANEWISE(>)
  Array operator-() const { return *this * Real(-1); }
  void operator+=(const Array& v) { *this = *this + v; }
  void operator-=(const Array& v) { *this = *this - v; }
  void operator*=(Real k) { *this = *this * k; }
};

template <std::size_t... I, typename V>
INLINE V pick(const V& u, const V& v) { return V{{(I < sizeof...(I) ? u : v)[I % sizeof...(I)]...}}; }

template <typename V>
INLINE V choose(const V& mask, const V& u, const V& v) {
  return V::of([&](std::size_t l) { return mask[l] != 0 ? u[l] : v[l]; });
}

#endif

// Keeps the compiler from loading a vector again for each use, which would make loads the bottleneck.
#if defined(__GNUC__) && !defined(STANDARD_CPP) && defined(__AVX2__) && (VECTOR_BYTES <= 32 || defined(__AVX512F__))
#define IN_REGISTER(v) __asm__("" : "+v"(v))
#else
#define IN_REGISTER(v) static_cast<void>(v)
#endif

// GOMP_parallel of the OpenMP runtime that torch has loaded, if native.py found it there. Linking
// a runtime of our own would clash with torch's wherever the two were built by other compilers.
using Team = void (*)(void (*member)(void*), void* data, unsigned threads, unsigned flags);
inline Team team = nullptr;

// Returns the first address in `memory` that begins a cache line. The caller allocates 64 bytes to spare.
template <typename Real>
Real* aligned(std::vector<Real>& memory) {
  return memory.data() + (0 - reinterpret_cast<std::uintptr_t>(memory.data())) % 64 / sizeof(Real);
}

// Calls body(index, state) for each index below count. Each thread has a state from prepare().
template <typename Prepare, typename Body>
void in_parallel(Int threads, Int count, Prepare prepare, Body body) {
  threads = std::max<Int>(std::min(threads, count), 1);
  const Int share = std::max<Int>(count / (4 * threads), 1);
  std::atomic<Int> next{0};
  auto member = [&] {
    auto state = prepare();
    for (Int first; (first = next.fetch_add(share)) < count;)
      for (Int index = first; index < std::min(first + share, count); index++) body(index, state);
  };
  void (*const run)(void*) = [](void* data) { (*static_cast<decltype(member)*>(data))(); };
  if (threads > 1 && team) return team(run, &member, static_cast<unsigned>(threads), 0);
  std::vector<std::thread> others;
  for (Int k = 1; k < threads; k++) others.emplace_back(run, &member);
  run(&member);
  for (std::thread& other : others) other.join();
}
