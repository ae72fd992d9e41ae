// RAIN's coupler (protocol 1). Started by RAIN, rain_step sends the observation and receives the
//     parameters. Started alone, it leaves the parameters as they are.
//
// rain_step(observation, inputs, parameters, count) takes the whole state.
// rain_step_points(observation, inputs, parameters, count, points) takes one row for each point.
// Call one before each time step, and once after the last, all from one source file. The arrays
// are both double or both float. Before C11, add _double or _float to the name.
#ifndef RAIN_COUPLER_H
#define RAIN_COUPLER_H

#include <ctype.h>
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static inline void rain_require_(int condition, const char *message) {
  if (condition) return;
  fprintf(stderr, "rain_coupler: %s.\n", message);
  exit(1);
}

static inline double rain_number_(const char *name, double otherwise) {
  const char *text = getenv(name);
  char *end;
  if (!text || !*text) return otherwise;
  const double value = strtod(text, &end);
  rain_require_(!*end, "an option that is read as a number is not one");
  return value;
}

// The episode's seed, or 0 when the program runs alone.
static inline int rain_seed(void) { return (int)rain_number_("RAIN_SEED", 0); }

// The row of the target, from 0, at which a hindcast starts.
static inline int rain_start(void) { return (int)rain_number_("RAIN_START", 0); }

// How many time steps RAIN wants, or `otherwise` when the program runs alone.
static inline int rain_steps(int otherwise) { return (int)rain_number_("RAIN_STEPS", otherwise); }

// An option of the episode's scenario.
static inline double rain_option(const char *name, double otherwise) {
  char upper[256];
  snprintf(upper, sizeof upper, "RAIN_OPTION_%s", name);
  for (char *c = upper; *c; c++) *c = (char)toupper((unsigned char)*c);
  return rain_number_(upper, otherwise);
}

static inline double *rain_doubles_(size_t count) {
  double *values = (double *)malloc((count + 1) * sizeof(double));
  rain_require_(values != NULL, "out of memory");
  return values;
}

static FILE *rain_up_, *rain_down_;

static inline FILE *rain_pipe_(const char *folder, const char *name, const char *mode) {
  char path[4096];
  snprintf(path, sizeof path, "%s/%s", folder, name);
  FILE *file = fopen(path, mode);
  rain_require_(file != NULL, "RAIN expects no call from this process. Under MPI, either one rank "
                              "calls rain_step, or each calls rain_step_points");
  return file;
}

// Whether RAIN started this program. The first call connects to it.
static inline int rain_active_(int points) {
  static int asked = 0;
  const char *folder = asked ? NULL : getenv("RAIN_COUPLER");
  asked = 1;
  if (folder && *folder) {
    int32_t greeting[5] = { 1380010318, 1, 0, 1, points >= 0 };
    char name[32];
    if (rain_number_("SLURM_STEP_NUM_TASKS", 0) > 0) {
      greeting[2] = (int32_t)rain_number_("SLURM_PROCID", 0);
      greeting[3] = (int32_t)rain_number_("SLURM_STEP_NUM_TASKS", 0);
    }
    if (rain_number_("PMI_SIZE", 0) > 0) {
      greeting[2] = (int32_t)rain_number_("PMI_RANK", 0);
      greeting[3] = (int32_t)rain_number_("PMI_SIZE", 0);
    }
    if (rain_number_("OMPI_COMM_WORLD_SIZE", 0) > 0) {
      greeting[2] = (int32_t)rain_number_("OMPI_COMM_WORLD_RANK", 0);
      greeting[3] = (int32_t)rain_number_("OMPI_COMM_WORLD_SIZE", 0);
    }
    FILE *hello = rain_pipe_(folder, "hello", "wb");
    rain_require_(fwrite(greeting, sizeof greeting, 1, hello) == 1 && !fclose(hello), "RAIN has gone");
    fclose(rain_pipe_(folder, "ready", "rb"));  // this waits until RAIN has made the next two
    snprintf(name, sizeof name, "down%d", (int)greeting[2]);
    rain_down_ = rain_pipe_(folder, name, "rb");
    snprintf(name, sizeof name, "up%d", (int)greeting[2]);
    rain_up_ = rain_pipe_(folder, name, "wb");
  }
  return rain_up_ != NULL;
}

static inline void rain_decide_(const double *sent, int inputs, double *answer, int count, int points) {
  const int32_t sizes[4] = { inputs, points, count, points };
  const size_t out = (size_t)abs(points) * (size_t)inputs, in = (size_t)abs(points) * (size_t)count;
  fflush(stdout);
  rain_require_(fwrite(sizes, sizeof sizes, 1, rain_up_) == 1 &&
                    fwrite(sent, sizeof(double), out, rain_up_) == out && !fflush(rain_up_) &&
                    fread(answer, sizeof(double), in, rain_down_) == in,
                "RAIN has gone");
}

// With points = -1, these take the whole state.
static inline void rain_step_points_double(const double *observation, int inputs, double *parameters, int count, int points) {
  if (rain_active_(points)) rain_decide_(observation, inputs, parameters, count, points);
}

static inline void rain_step_points_float(const float *observation, int inputs, float *parameters, int count, int points) {
  if (!rain_active_(points)) return;
  const size_t out = (size_t)abs(points) * (size_t)inputs, in = (size_t)abs(points) * (size_t)count;
  double *values = rain_doubles_(out + in);
  for (size_t i = 0; i < out; i++) values[i] = observation[i];
  rain_decide_(values, inputs, values + out, count, points);
  for (size_t i = 0; i < in; i++) parameters[i] = (float)values[out + i];
  free(values);
}

static inline void rain_step_double(const double *observation, int inputs, double *parameters, int count) {
  rain_step_points_double(observation, inputs, parameters, count, -1);
}

static inline void rain_step_float(const float *observation, int inputs, float *parameters, int count) {
  rain_step_points_float(observation, inputs, parameters, count, -1);
}

#ifdef __cplusplus
static inline void rain_step(const double *observation, int inputs, double *parameters, int count) {
  rain_step_double(observation, inputs, parameters, count);
}
static inline void rain_step_points(const double *observation, int inputs, double *parameters, int count, int points) {
  rain_step_points_double(observation, inputs, parameters, count, points);
}
static inline void rain_step(const float *observation, int inputs, float *parameters, int count) {
  rain_step_float(observation, inputs, parameters, count);
}
static inline void rain_step_points(const float *observation, int inputs, float *parameters, int count, int points) {
  rain_step_points_float(observation, inputs, parameters, count, points);
}
#elif __STDC_VERSION__ >= 201112L
#define rain_step(observation, inputs, parameters, count) \
  _Generic(*(parameters), float: rain_step_float, double: rain_step_double)(observation, inputs, parameters, count)
#define rain_step_points(observation, inputs, parameters, count, points) \
  _Generic(*(parameters), float: rain_step_points_float, double: rain_step_points_double)(observation, inputs, parameters, count, points)
#endif

#endif
