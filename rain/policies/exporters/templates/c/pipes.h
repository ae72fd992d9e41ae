static FILE *rain_up_, *rain_down_;

// Whether RAIN started this program.
static inline int rain_is_active_(void) {
  static int is_active = -1;
  if (is_active < 0) is_active = rain_variable_("RAIN_COUPLER") != NULL;
  return is_active;
}

// A named pipe works only within a node, even on a shared file system.
static inline int rain_is_on_rains_node_(void) {
  char node[256];
  const char *rains_node = rain_variable_("RAIN_NODE");
  FILE *file = fopen("{{ node_file }}", "r");
  if (!file) return 1;
  const int is_known = fscanf(file, "%255s", node) == 1 && rains_node;
  fclose(file);
  return !is_known || !strcmp(node, rains_node);
}

static inline FILE *rain_pipe_(const char *name, const char *mode) {
  char path[4096];
  snprintf(path, sizeof path, "%s/%s", rain_variable_("RAIN_COUPLER"), name);
  FILE *file = fopen(path, mode);
  rain_require_(file != NULL, "RAIN expects no call from this process. Under MPI, either one rank "
                              "calls rain_step, or each calls rain_step_points");
  return file;
}

static inline void rain_write_integer_(int32_t value) {
  rain_require_(fwrite(&value, sizeof value, 1, rain_up_) == 1, "RAIN has gone");
}

static inline void rain_connect_(int rank, int ranks, int points, int takes_steps, const int *numbers) {
  const int32_t greeting[5] = { {{ magic }}, {{ protocol }}, rank, ranks, points >= 0 };
  char name[32];
  FILE *hello = rain_pipe_("hello", "wb");
  rain_require_(fwrite(greeting, sizeof greeting, 1, hello) == 1 && !fclose(hello), "RAIN has gone");
  fclose(rain_pipe_("ready", "rb"));  // this waits until RAIN has made the next two
  snprintf(name, sizeof name, "down%d", rank);
  rain_down_ = rain_pipe_(name, "rb");
  snprintf(name, sizeof name, "up%d", rank);
  rain_up_ = rain_pipe_(name, "wb");
  rain_write_integer_(takes_steps);
  rain_write_integer_(numbers ? abs(points) : 0);
  for (int i = 0; numbers && i < abs(points); i++) rain_write_integer_(numbers[i]);
}

static inline void rain_exchange_(const double *sent, int inputs, double *answer, int count, int points) {
  const int32_t sizes[4] = { inputs, points, count, points };
  const size_t out = (size_t)abs(points) * (size_t)inputs;
  const size_t in = (size_t)abs(points) * (size_t)count;
  fflush(stdout);
  rain_require_(fwrite(sizes, sizeof sizes, 1, rain_up_) == 1 &&
                    fwrite(sent, sizeof(double), out, rain_up_) == out && !fflush(rain_up_) &&
                    fread(answer, sizeof(double), in, rain_down_) == in,
                "RAIN has gone");
}

// Talk to RAIN for this process alone. Only the launcher can say which rank it is.
static inline void rain_decide_(const double *sent, int inputs, double *answer, int count, int points) {
  if (!rain_up_) {
    int rank = 0, ranks = 1;
    rain_require_(rain_is_on_rains_node_(), "this process is not on the node that runs RAIN. To span "
                  "nodes, use rain export --format coupler --mpi, and give rain_step a communicator");
{% for rank, ranks, is_sure in rank_variables | reverse %}
    if (rain_variable_("{{ rank if is_sure else ranks }}")) {
      rank = (int)rain_number_("{{ rank }}", 0);
      ranks = (int)rain_number_("{{ ranks }}", 0);
    }
{% endfor %}
    rain_connect_(rank, ranks, points, rain_takes_steps_, rain_columns_.numbers);
  }
  rain_exchange_(sent, inputs, answer, count, points);
}

