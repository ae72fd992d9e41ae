// points.F90, for C and C++.
#include "rain_coupler.h"

int main(void) {
  const int total = (int)rain_option("points", 5);
  REAL *sent = (REAL *)calloc((size_t)total * 4, sizeof(REAL)), *u = sent + 2 * total;
  for (int i = 0; i < total; i++) {
    sent[2 * i] = (REAL)(i + 1) / (REAL)total, sent[2 * i + 1] = (REAL)(1 + rain_start());
    u[2 * i] = u[2 * i + 1] = 0.25;
  }
  for (int step = 0; step <= rain_steps(6); step++) {
    if (total == 1) rain_step(sent, 2, u, 2);
    else rain_step_points(sent, 2, u, 2, total);
    for (int i = 0; i < total; i++) {
      printf("%.8e%c", (double)sent[2 * i + 1], i + 1 < total ? ' ' : '\n');
      sent[2 * i + 1] = sent[2 * i + 1] / 2 + u[2 * i] - u[2 * i + 1] / 4;
    }
  }
  return 0;
}
