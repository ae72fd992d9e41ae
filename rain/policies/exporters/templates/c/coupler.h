{% set types = ("double", "float") %}
{% set stateful = not policy or coupling.keeps_count or frames > 1 %}
{{ header }}
//
// Call one of these before each time step, and once after the last, all from one source file:
//
//   rain_step(observation, inputs, parameters, count)                  the whole state
//   rain_step_points(observation, inputs, parameters, count, points)   a row for each point
//   rain_step_chunks()                                                 see rain_declare
{% if mpi %}
//
// Add _mpi to the name and a communicator as the last argument, and call on all of its ranks.
{% endif %}
//
// The arrays are both double or both float. Before C11, add _double or _float to the name.
#ifndef RAIN_COUPLER_H
#define RAIN_COUPLER_H

#include <ctype.h>
#include <math.h>
{% if mpi %}
#include <mpi.h>
{% endif %}
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static inline void rain_require_(int condition, const char *message) {
  if (condition) return;
  fprintf(stderr, "rain_coupler: %s.\n", message);
  exit(1);
}

static inline void *rain_zeros_(size_t count, size_t size) {
  void *values = calloc(count + 1, size);
  rain_require_(values != NULL, "out of memory");
  return values;
}

static inline double *rain_doubles_(int width, int rows) {
  return (double *)rain_zeros_((size_t)width * (size_t)rows, sizeof(double));
}

// Each declared column has a slot of its own, so threads need no lock.
static struct {
  int is_declared, is_used, has_decided;
  int inputs, count, slots, lowest, highest;
  int *numbers, *slot_after, *times_put;  // slot_after is 0 for a number that is not declared
  double *put, *decided;
} rain_columns_;

{% include "c/settings.h" %}
{% if policy %}
{% include "c/policy.h" %}
{% else %}
{% include "c/pipes.h" %}
{% if mpi %}
{% include "c/ranks.h" %}
{% endif %}
{% endif %}
{% include "c/chunks.h" %}
{% include "c/calls.h" %}
#endif
