// The threads that share out the seeds, for all of a process's kernels.
// Unlike at OpenMP's barrier, the caller never waits for a thread that has not begun: it takes
// that thread's seeds itself. So a core that a model or another job is using costs little.
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <time.h>

typedef void (*Work)(const void* call, int seed, int thread);

#define LOAD(x) __atomic_load_n(&(x), __ATOMIC_SEQ_CST)
#define STORE(x, value) __atomic_store_n(&(x), value, __ATOMIC_SEQ_CST)
#define ADD(x, value) __atomic_add_fetch(&(x), value, __ATOMIC_SEQ_CST)
#define CLAIM(x) !__atomic_exchange_n(&(x), 1, __ATOMIC_SEQ_CST)

constexpr double HELPER_SPIN = 3e-4;  // s; Python's work between two kernels is shorter than this
constexpr double CALLER_SPIN = 1e-3;  // s that the caller spins, before it offers its core

static struct {
  Work work;
  const void* call;
  char* taken;
  int seeds, threads;
  long round;    // counts the calls, so that a waiting thread notices a new one
  int open;      // whether threads may still join this call
  int working;   // threads that are inside this call
  int sleeping;  // threads that wait on `wake`
  int helpers;   // threads started so far, beside the caller's
  int busy;      // whether a caller has the pool
  pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
  pthread_cond_t wake = PTHREAD_COND_INITIALIZER;
} pool;

static double now() {
  timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec + 1e-9 * time.tv_nsec;
}

// A thread's own seeds come first, since its core's cache holds them. Then others', from the end.
static void take_seeds(int thread) {
  const int seeds = pool.seeds;
  const int first = thread * seeds / pool.threads;
  for (int seed = first; seed < (thread + 1) * seeds / pool.threads; seed++)
    if (CLAIM(pool.taken[seed])) pool.work(pool.call, seed, thread);
  for (int back = 1; back <= seeds; back++) {
    const int seed = (first - back + seeds) % seeds;
    if (!LOAD(pool.taken[seed]) && CLAIM(pool.taken[seed])) pool.work(pool.call, seed, thread);
  }
}

// A thread spins for a moment after each call, and then sleeps until the next.
static void* run_helper(void* number) {
  const int thread = (long)number;
  for (long seen = 0;;) {
    for (const double start = now(); LOAD(pool.round) == seen && now() - start < HELPER_SPIN;) sched_yield();
    if (LOAD(pool.round) == seen) {
      pthread_mutex_lock(&pool.mutex);
      ADD(pool.sleeping, 1);
      while (LOAD(pool.round) == seen) pthread_cond_wait(&pool.wake, &pool.mutex);
      ADD(pool.sleeping, -1);
      pthread_mutex_unlock(&pool.mutex);
    }
    seen = LOAD(pool.round);
    ADD(pool.working, 1);
    if (LOAD(pool.open) && thread < pool.threads) take_seeds(thread);
    ADD(pool.working, -1);
  }
}

static void start_helpers(int helpers) {
  sigset_t all, before;  // signals are for Python's main thread
  sigfillset(&all);
  pthread_sigmask(SIG_SETMASK, &all, &before);
  for (pthread_t id; pool.helpers < helpers; pool.helpers++)
    if (pthread_create(&id, nullptr, run_helper, (void*)(pool.helpers + 1L))) break;
  pthread_sigmask(SIG_SETMASK, &before, nullptr);
}

// A forked child has none of the threads.
static const int registered = pthread_atfork(nullptr, nullptr, [] { pool = {}; });

extern "C" void share(Work work, const void* call, int seeds, int threads, char* taken) {
  if (!CLAIM(pool.busy)) {  // another of Python's threads has the pool
    for (int seed = 0; seed < seeds; seed++) work(call, seed, 0);
    return;
  }
  if (pool.helpers < threads - 1) start_helpers(threads - 1);
  __builtin_memset(taken, 0, seeds);
  pool.work = work;
  pool.call = call;
  pool.taken = taken;
  pool.seeds = seeds;
  pool.threads = threads;
  STORE(pool.open, 1);
  ADD(pool.round, 1);
  if (LOAD(pool.sleeping)) {
    pthread_mutex_lock(&pool.mutex);
    pthread_mutex_unlock(&pool.mutex);
    pthread_cond_broadcast(&pool.wake);
  }
  take_seeds(0);
  STORE(pool.open, 0);
  for (const double start = now(); LOAD(pool.working);)
    if (now() - start > CALLER_SPIN) sched_yield();
  STORE(pool.busy, 0);
}
