// Open MPI passes only variables with its own prefix to other nodes, so RAIN sets both.
static inline const char *rain_variable_(const char *name) {
  char forwarded[300];
  const char *text = getenv(name);
  snprintf(forwarded, sizeof forwarded, "{{ forwarded }}%s", name);
  if (!text || !*text) text = getenv(forwarded);
  return text && *text ? text : NULL;
}

static inline double rain_number_(const char *name, double otherwise) {
  const char *text = rain_variable_(name);
  char *end;
  if (!text) return otherwise;
  const double value = strtod(text, &end);
  rain_require_(!*end, "an option that is read as a number is not one");
  return value;
}

// The episode's seed, or 0 when the program runs alone.
static inline int rain_seed(void) { return (int)rain_number_("RAIN_SEED", 0); }

// The row of the target, from 0, at which a hindcast starts.
static inline int rain_start(void) { return (int)rain_number_("RAIN_START", 0); }

{% if not policy %}
static int rain_takes_steps_;  // whether the program has asked rain_steps

{% endif %}
// How many time steps RAIN wants, or `otherwise` when the program runs alone.
static inline int rain_steps(int otherwise) {
{% if not policy %}
  rain_takes_steps_ = 1;
{% endif %}
  return (int)rain_number_("RAIN_STEPS", otherwise);
}

// An option of the episode's scenario.
static inline double rain_option(const char *name, double otherwise) {
  char upper[256];
  snprintf(upper, sizeof upper, "RAIN_OPTION_%s", name);
  for (char *c = upper; *c; c++) *c = (char)toupper((unsigned char)*c);
  return rain_number_(upper, otherwise);
}

