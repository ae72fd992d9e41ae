static inline void rain_refuse_column_(int column, const char *reason) {
  fprintf(stderr, "rain_coupler: column %d %s.\n", column, reason);
  exit(1);
}

static inline int rain_number_of_(int slot) {
  return rain_columns_.numbers ? rain_columns_.numbers[slot] : slot;
}

// Call this once, before the first step. `numbers` has the model's own number for each of this
// process's columns. If it is NULL, they count from 0 on each process.
static inline void rain_declare(int inputs, int count, int columns, const int *numbers) {
  rain_require_(!rain_columns_.is_declared, "call rain_declare only once");
  rain_columns_.is_declared = 1;
  rain_columns_.is_used = rain_is_active_();
  if (!rain_columns_.is_used) return;
  rain_columns_.inputs = inputs;
  rain_columns_.count = count;
  rain_columns_.slots = columns;
  rain_columns_.put = rain_doubles_(inputs, columns);
  rain_columns_.decided = rain_doubles_(count, columns);
  rain_columns_.times_put = (int *)rain_zeros_((size_t)columns, sizeof(int));
  if (numbers) {
    rain_columns_.numbers = (int *)rain_zeros_((size_t)columns, sizeof(int));
    memcpy(rain_columns_.numbers, numbers, (size_t)columns * sizeof(int));
  }
  int lowest = columns ? rain_number_of_(0) : 0, highest = lowest;
  for (int slot = 0; slot < columns; slot++) {
    if (rain_number_of_(slot) < lowest) lowest = rain_number_of_(slot);
    if (rain_number_of_(slot) > highest) highest = rain_number_of_(slot);
  }
  rain_columns_.lowest = lowest;
  rain_columns_.highest = highest;
  rain_columns_.slot_after = (int *)rain_zeros_((size_t)highest - (size_t)lowest + 1, sizeof(int));
  for (int slot = 0; slot < columns; slot++) {
    int *place = rain_columns_.slot_after + (rain_number_of_(slot) - lowest);
    if (*place) rain_refuse_column_(rain_number_of_(slot), "is declared twice");
    *place = slot + 1;
  }
}

static inline size_t rain_slot_for_(int column) {
  const int is_within = rain_columns_.lowest <= column && column <= rain_columns_.highest;
  const int after = is_within ? rain_columns_.slot_after[column - rain_columns_.lowest] : 0;
  if (!after) rain_refuse_column_(column, "was not given to rain_declare on this process");
  return (size_t)after - 1;
}

static inline void rain_require_all_put_(void) {
  rain_require_(rain_columns_.is_declared, "rain_step_chunks needs rain_declare and rain_put");
  for (int slot = 0; slot < rain_columns_.slots; slot++) {
    const int times = rain_columns_.times_put[slot];
    if (times == 0) rain_refuse_column_(rain_number_of_(slot), "was not put before this rain_step");
    if (times > 1) rain_refuse_column_(rain_number_of_(slot), "was put more than once before this rain_step");
    rain_columns_.times_put[slot] = 0;
  }
}

{% for type in types %}
// From any thread: hand over a row for each of `size` columns, for the next rain_step_chunks.
static inline void rain_put_{{ type }}(const {{ type }} *observation, const int *columns, int size) {
  rain_require_(rain_columns_.is_declared, "call rain_declare before rain_put, in the same source file");
  if (!rain_columns_.is_used) return;
  const size_t width = (size_t)rain_columns_.inputs;
  for (size_t row = 0; row < (size_t)size; row++) {
    const size_t slot = rain_slot_for_(columns[row]);
    for (size_t i = 0; i < width; i++) rain_columns_.put[slot * width + i] = (double)observation[row * width + i];
    rain_columns_.times_put[slot]++;
  }
}

// From any thread: take what the last rain_step_chunks decided for `size` columns.
static inline void rain_get_{{ type }}({{ type }} *parameters, const int *columns, int size) {
  rain_require_(rain_columns_.is_declared, "call rain_declare before rain_get, in the same source file");
  if (!rain_columns_.is_used) return;
  rain_require_(rain_columns_.has_decided, "put the first state, and call rain_step_chunks, before rain_get");
  const size_t width = (size_t)rain_columns_.count;
  for (size_t row = 0; row < (size_t)size; row++) {
    const size_t slot = rain_slot_for_(columns[row]);
    for (size_t i = 0; i < width; i++) parameters[row * width + i] = ({{ type }})rain_columns_.decided[slot * width + i];
  }
}

{% endfor %}
