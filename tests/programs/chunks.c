// chunks.F90 for C and C++, with its columns always dealt out and numbered.
#include "rain_coupler.h"

int main(void) {
  int rank = 0, ranks = 1, step = 0;
#ifdef WITH_MPI
  MPI_Init(NULL, NULL);
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  MPI_Comm_size(MPI_COMM_WORLD, &ranks);
#endif
  const int total = (int)rain_option("points", 5), idle = (int)rain_option("idle_ranks", 0);
  int *numbers = (int *)calloc((size_t)total, sizeof(int)), columns = 0;
  for (int number = total - (rank - idle); rank >= idle && number > 0; number -= ranks - idle) {
    numbers[columns++] = number;
  }
  const size_t size = (size_t)columns * 4;
  double *sent = (double *)calloc(size + 1, sizeof(double)), *u = sent + 2 * columns;
  for (int i = 0; i < columns; i++) {
    sent[2 * i] = (double)numbers[i] / total;
    sent[2 * i + 1] = 1;
    u[2 * i] = u[2 * i + 1] = 0.25;
  }
  rain_declare(2, 2, columns, numbers);
  FILE *restart = fopen("restart", "rb");
  if (restart) {
    if (!fread(&step, sizeof step, 1, restart) || !fread(sent, sizeof(double), size, restart)) return 1;
    fclose(restart);
    rain_resume(step, u, 2 * columns);
  }

  for (const int last = step + rain_steps(6);; step++) {
#pragma omp parallel for schedule(dynamic) num_threads(3)
    for (int i = 0; i < columns; i++) rain_put(sent + 2 * i, numbers + i, 1);
#ifdef WITH_MPI
    rain_step_chunks_mpi(MPI_COMM_WORLD);
#else
    rain_step_chunks();
#endif
    if (step == last) break;
#pragma omp parallel for schedule(dynamic) num_threads(3)
    for (int i = 0; i < columns; i++) {
      rain_get(u + 2 * i, numbers + i, 1);
      sent[2 * i + 1] = sent[2 * i + 1] / 2 + u[2 * i] - u[2 * i + 1] / 4;
    }
  }
  if (ranks == 1 && (restart = fopen("restart", "wb"))) {
    fwrite(&step, sizeof step, 1, restart);
    fwrite(sent, sizeof(double), size, restart);
    fclose(restart);
  }
#ifdef WITH_MPI
  MPI_Finalize();
#endif
  return 0;
}
