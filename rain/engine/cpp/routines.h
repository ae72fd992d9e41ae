// Routines that generated code calls. Every size and stride is known when it compiles.
// No standard header is included, which keeps a build near one second.

#if defined(__AVX512F__)
constexpr int LANES = 16, TILE_VECTORS = 4, ACCUMULATORS = 24;
#elif defined(__AVX__)
constexpr int LANES = 8, TILE_VECTORS = 2, ACCUMULATORS = 12;
#else
constexpr int LANES = 4, TILE_VECTORS = 2, ACCUMULATORS = 12;
#endif

typedef float Vector __attribute__((vector_size(LANES * 4), aligned(4), may_alias));
typedef int Mask __attribute__((vector_size(LANES * 4)));

#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 32")
#define SIMD _Pragma("omp simd")

constexpr int least(int a, int b) { return a < b ? a : b; }

// Like torch, these two pass a NaN on, so that a diverged seed cannot hide.
INLINE float lower(float a, float b) { return (a < b) | (a != a) ? a : b; }
INLINE float upper(float a, float b) { return (a > b) | (a != a) ? a : b; }

INLINE float rectify(float x) { return x < 0 ? 0.f : x; }
INLINE float choose(bool first, float a, float b) { return first ? a : b; }
INLINE float between(float a, float b, float weight) { return a + weight * (b - a); }
INLINE float power(float x, float n) { return n == 1 ? x : n == 2 ? x * x : __builtin_powf(x, n); }
INLINE float softplus(float x, float linear) { return x > linear ? x : __builtin_log1pf(__builtin_expf(x)); }

// The library's exp is a call for each number; this one vectorises. With y = n ln 2 + r,
// exp(y) is 2^n, built in the exponent's bits, times Taylor's series in r. Error about 2e-7.
INLINE float sigmoid(float x) {
  const float y = x > 80.f ? -80.f : x < -80.f ? 80.f : -x;
  constexpr float ROUNDER = 12582912.f + 127;  // adding 1.5 * 2^23 leaves n + 127 in the low bits
  const float shifted = y * 1.44269504f + ROUNDER, n = shifted - ROUNDER;
  const float r = y - n * 0.693147181f;
  const float series = 1 + r * (1 + r * (1 / 2.f + r * (1 / 6.f + r * (1 / 24.f + r * (1 / 120.f + r * (1 / 720.f))))));
  unsigned bits;
  float scale;
  __builtin_memcpy(&bits, &shifted, 4);
  bits <<= 23;
  __builtin_memcpy(&scale, &bits, 4);
  return 1 / (1 + series * scale);
}

// ROWS x COLUMNS of a product, held in registers. Rows of b are padded to whole vectors.
template <int ROWS, int COLUMNS, int K, int A_ROW, int A_K, int B_K, int C_ROW>
INLINE void tile(const float* a, const float* b, float* c) {
  constexpr int VECTORS = (COLUMNS + LANES - 1) / LANES;
  Vector sum[ROWS][VECTORS];
  UNROLL for (int i = 0; i < ROWS; i++) UNROLL for (int j = 0; j < VECTORS; j++) sum[i][j] = Vector{};
  for (int k = 0; k < K; k++)
    UNROLL for (int i = 0; i < ROWS; i++) UNROLL for (int j = 0; j < VECTORS; j++)
      sum[i][j] += a[i * A_ROW + k * A_K] * *(const Vector*)(b + k * B_K + j * LANES);
  UNROLL for (int i = 0; i < ROWS; i++) UNROLL for (int j = 0; j < VECTORS; j++) {
    float* out = c + i * C_ROW + j * LANES;
    const Vector part = sum[i][j];
    if ((j + 1) * LANES <= COLUMNS) *(Vector*)out = part;
    else __builtin_memcpy(out, &part, COLUMNS % LANES * 4);
  }
}

template <int M, int COLUMNS, int K, int A_ROW, int A_K, int B_K, int C_ROW>
INLINE void strip(const float* a, const float* b, float* c) {
  constexpr int ROWS = least(least(M, 8), ACCUMULATORS / ((COLUMNS + LANES - 1) / LANES));
  constexpr int WHOLE = M / ROWS * ROWS;
  for (int i = 0; i < WHOLE; i += ROWS)
    tile<ROWS, COLUMNS, K, A_ROW, A_K, B_K, C_ROW>(a + i * A_ROW, b, c + i * C_ROW);
  if constexpr (WHOLE < M)
    tile<M - WHOLE, COLUMNS, K, A_ROW, A_K, B_K, C_ROW>(a + WHOLE * A_ROW, b, c + WHOLE * C_ROW);
}

// Write the transpose of a LANES x LANES block, by interleaving its rows in registers.
template <int FROM_ROW, int TO_ROW>
INLINE void transpose_block(const float* from, float* to) {
#ifdef __clang__
  for (int i = 0; i < LANES; i++)
    for (int j = 0; j < LANES; j++) to[i * TO_ROW + j] = from[j * FROM_ROW + i];
#else
  constexpr int HALF = LANES / 2;
  Mask front = {};
  UNROLL for (int i = 0; i < LANES; i++) front[i] = i / 2 + i % 2 * LANES;
  Vector rows[LANES], mixed[LANES];
  UNROLL for (int i = 0; i < LANES; i++) rows[i] = *(const Vector*)(from + i * FROM_ROW);
  UNROLL for (int round = 1; round < LANES; round *= 2) {
    UNROLL for (int i = 0; i < LANES; i++)
      mixed[i] = __builtin_shuffle(rows[i / 2], rows[i / 2 + HALF], front + i % 2 * HALF);
    UNROLL for (int i = 0; i < LANES; i++) rows[i] = mixed[i];
  }
  UNROLL for (int i = 0; i < LANES; i++) *(Vector*)(to + i * TO_ROW) = rows[i];
#endif
}

// c[i * C_ROW] = row i of a (M x K) . b, for LANES rows at once. M and K are multiples of 16.
template <int M, int K, int A_ROW, int C_ROW>
__attribute__((noinline)) static void dot_rows(const float* __restrict a, const float* __restrict b, float* __restrict c) {
  for (int first = 0; first < M; first += LANES) {
    Vector partial[LANES] = {}, turned[LANES], sum = {};
    for (int k = 0; k < K; k += LANES)
      UNROLL for (int i = 0; i < LANES; i++)
        partial[i] += *(const Vector*)(a + (first + i) * A_ROW + k) * *(const Vector*)(b + k);
    transpose_block<LANES, LANES>((const float*)partial, (float*)turned);
    UNROLL for (int i = 0; i < LANES; i++) sum += turned[i];
    UNROLL for (int i = 0; i < LANES; i++) c[(first + i) * C_ROW] = sum[i];
  }
}

// c (M x N, row-major) = a (M x K) b (K x N). `spare` holds K rows of N rounded up to 16.
template <int M, int N, int K, int A_ROW, int A_K, int B_K, int B_COLUMN>
__attribute__((noinline)) static void multiply(const float* __restrict a, const float* __restrict b,
                                               float* __restrict c, float* __restrict spare) {
  constexpr bool COPY = B_COLUMN != 1 || N % LANES;
  constexpr int STRIDE = COPY ? (N + LANES - 1) / LANES * LANES : B_K;
  if constexpr (COPY && B_K == 1 && N % LANES == 0 && K % LANES == 0) {
    for (int j = 0; j < N; j += LANES)
      for (int k = 0; k < K; k += LANES)
        transpose_block<B_COLUMN, STRIDE>(b + j * B_COLUMN + k, spare + k * STRIDE + j);
  } else if constexpr (COPY) {
    if constexpr (N % LANES) __builtin_memset(spare, 0, K * STRIDE * 4);
    for (int first = 0; first < N; first += LANES)
      for (int k = 0; k < K; k++)
        UNROLL for (int j = first; j < first + LANES; j++)
          if (N % LANES == 0 || j < N) spare[k * STRIDE + j] = b[k * B_K + j * B_COLUMN];
  }
  const float* rows = COPY ? spare : b;
  constexpr int WIDTH = TILE_VECTORS * LANES, WHOLE = N / WIDTH * WIDTH;
  if constexpr (WHOLE > 0)
    for (int j = 0; j < WHOLE; j += WIDTH) strip<M, WIDTH, K, A_ROW, A_K, STRIDE, N>(a, rows + j, c + j);
  if constexpr (WHOLE < N) strip<M, N - WHOLE, K, A_ROW, A_K, STRIDE, N>(a, rows + WHOLE, c + WHOLE);
}

// Sort each row of a contiguous matrix with Batcher's merge-exchange network (Knuth 5.2.2, M).
// It has no branch on the data, so LANES rows sort at once. `spare` holds 16 N numbers.
template <int ROWS, int N>
static void sort_rows(const float* __restrict in, float* __restrict out, float* __restrict spare) {
  Vector* column = (Vector*)spare;
  int top = 1;
  while (2 * top < N) top *= 2;
  for (int first = 0; first < ROWS; first += LANES) {
    for (int lane = 0; lane < LANES; lane++)
      for (int i = 0; i < N; i++) spare[i * LANES + lane] = in[least(first + lane, ROWS - 1) * N + i];
    for (int p = top; p > 0; p /= 2)
      for (int q = top, start = 0, gap = p;; gap = q - p, q /= 2, start = p) {
        for (int block = start; block < N - gap; block += 2 * p)
          for (int i = block; i < least(block + p, N - gap); i++) {
            const Vector x = column[i], y = column[i + gap];
            const Mask change = ((Mask)x ^ (Mask)y) & (y < x);
            column[i] = (Vector)((Mask)x ^ change);
            column[i + gap] = (Vector)((Mask)y ^ change);
          }
        if (q == p) break;
      }
    for (int lane = 0; lane < least(LANES, ROWS - first); lane++)
      for (int i = 0; i < N; i++) out[(first + lane) * N + i] = spare[i * LANES + lane];
  }
}

// For each value, how many entries of its sorted row lie below it. Branch-free bisection.
template <int ROWS, int N, int VALUES>
static void count_below(const float* __restrict sorted, const float* __restrict values, int* __restrict count) {
  for (int row = 0; row < ROWS; row++, sorted += N, values += VALUES, count += VALUES) {
#if defined(__AVX512F__) && !defined(__clang__)
    if constexpr (N <= 8 * LANES && VALUES >= LANES) {
      // A short row fits in registers, where a permutation looks up LANES entries at once.
      constexpr int PAIRS = (N + 2 * LANES - 1) / (2 * LANES);
      Vector table[2 * PAIRS] = {};
      __builtin_memcpy(table, sorted, N * 4);
      for (int first = 0; first < VALUES; first += LANES) {
        const int j = least(first, VALUES - LANES);
        const Vector value = *(const Vector*)(values + j);
        Mask found = {};
        int left = N;
        UNROLL for (int round = 0; round < 8; round++) {
          if (!left) break;
          const int half = left > 1 ? left / 2 : 1;
          const Mask probe = found + (half - 1);
          Vector entry = __builtin_shuffle(table[0], table[1], probe);
          UNROLL for (int pair = 1; pair < PAIRS; pair++)
            entry = probe >= pair * 2 * LANES ? __builtin_shuffle(table[2 * pair], table[2 * pair + 1], probe) : entry;
          found += (entry < value) & half;
          left -= half;
        }
        __builtin_memcpy(count + j, &found, sizeof found);
      }
      continue;
    }
#endif
    for (int j = 0; j < VALUES; j++) count[j] = 0;
    for (int left = N, half; left > 0; left -= half) {
      half = left > 1 ? left / 2 : 1;
      for (int j = 0; j < VALUES; j++) count[j] += (sorted[count[j] + half - 1] < values[j]) * half;
    }
  }
}

// Optimiser moments of dead units decay into subnormal numbers, which are very slow on x86.
struct FlushSubnormals {
#ifdef __SSE__
  unsigned saved;
  static void set(unsigned control) { __asm__ volatile("ldmxcsr %0" : : "m"(control) : "memory"); }
  FlushSubnormals() {
    __asm__ volatile("stmxcsr %0" : "=m"(saved));
    set(saved | 0x8040);
  }
  ~FlushSubnormals() { set(saved); }
#endif
};

typedef void (*Work)(const void* call, int seed, int thread);

// Memory and settings of one call. Mirrored by `_Call` in toolchain.py.
struct Call {
  float* const* tensors;
  float* scratch;
  const bool* active;
  char* taken;
  void (*share)(Work, const void* call, int seeds, int threads, char* taken);  // in pool.cpp
  int seeds, threads;
};

template <void (*STEP)(float* const*, long, float*), long SCRATCH>
INLINE void for_each_seed(const Call* call) {
  const Work one = [](const void* given, int seed, int thread) {
    const Call* call = (const Call*)given;
    [[maybe_unused]] FlushSubnormals guard;
    if (call->active[seed]) STEP(call->tensors, seed, call->scratch + thread * SCRATCH);
  };
  if (call->threads > 1) return call->share(one, call, call->seeds, call->threads, call->taken);
  for (int seed = 0; seed < call->seeds; seed++) one(call, seed, 0);
}
