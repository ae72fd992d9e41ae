{{ declarations }}

{{ subroutine }}

static inline int rain_is_active_(void) { return 1; }

static inline void rain_apply_(const double *sent, double *answer, int rows) {
{% if frames > 1 %}
  // What was sent at the latest decisions, oldest first. A job's first stands in for earlier ones.
  enum { size = {{ coupling.size }}, frames = {{ frames }} };
  static double *recent;
  static int recent_rows;
  const int shifts = recent ? 1 : frames;
  rain_require_(!recent || rows == recent_rows, "the number of points has changed");
  if (!recent) recent = (double *)rain_zeros_((size_t)rows * frames * size, sizeof(double));
  recent_rows = rows;
  for (int row = 0; row < rows; row++) {
    double *own = recent + (size_t)row * frames * size;
    for (int shift = 0; shift < shifts; shift++) {
      memmove(own, own + size, (frames - 1) * size * sizeof(double));
      memcpy(own + (frames - 1) * size, sent + (size_t)row * size, size * sizeof(double));
    }
  }
  sent = recent;
{% endif %}
#ifdef _OPENMP
#pragma omp parallel for if (rows > 256)
#endif
  for (int row = 0; row < rows; row++) {
    rain_policy_(sent + (size_t)row * {{ frames * coupling.size }}, answer + (size_t)row * {{ coupling.defaults | length }});
  }
}

{% if stateful %}
// The first spin_up calls get the defaults. A decision then holds for substeps calls.
enum { rain_spin_up_ = {{ coupling.spin_up }}, rain_substeps_ = {{ coupling.substeps }} };
static int rain_calls_ = -1;  // until the first call, or rain_resume
static double *rain_held_;
static size_t rain_held_size_;

static inline void rain_hold_(const double *parameters, size_t size) {
  free(rain_held_);
  rain_held_ = (double *)memcpy(rain_zeros_(size, sizeof(double)), parameters, size * sizeof(double));
  rain_held_size_ = size;
}

static inline void rain_count_from_(int steps_taken) {
  rain_calls_ = steps_taken;
  if (steps_taken > rain_spin_up_) rain_calls_ = rain_spin_up_ + (steps_taken - rain_spin_up_) % rain_substeps_;
}

{% endif %}
static inline void rain_decide_(const double *sent, int inputs, double *answer, int count, int points) {
  rain_require_(inputs == {{ coupling.size }}, "the policy needs {{ coupling.size }} observed value(s)");
  rain_require_(count == {{ coupling.defaults | length }}, "the policy sets {{ coupling.defaults | length }} parameter(s)");
{% if stateful %}
  const size_t size = (size_t)abs(points) * (size_t)count;
  if (rain_calls_ < 0) {
    if (!rain_variable_("RAIN_START")) {
      fputs("rain_coupler: taking this for step 0. If the run may be a restart, "
            "call rain_resume, or set RAIN_START to the steps taken.\n", stderr);
    }
    rain_count_from_(rain_start());
  }
  if (rain_calls_ < rain_spin_up_) {
    for (size_t i = 0; i < size; i++) answer[i] = rain_defaults_[i % (size_t)count];
  } else if (rain_calls_ == rain_spin_up_) {
    rain_apply_(sent, answer, abs(points));
    if (rain_substeps_ > 1) rain_hold_(answer, size);
  } else {
    rain_require_(rain_held_ != NULL, "this job begins between two decisions, so give rain_resume "
                                      "the parameters that the last job ended with");
    rain_require_(size == rain_held_size_, "the number of points has changed");
    memcpy(answer, rain_held_, size * sizeof(double));
  }
  if (++rain_calls_ == rain_spin_up_ + rain_substeps_) rain_calls_ = rain_spin_up_;
{% else %}
  (void)rain_defaults_;
  rain_apply_(sent, answer, abs(points));
{% endif %}
}

