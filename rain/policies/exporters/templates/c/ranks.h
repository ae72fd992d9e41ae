// The speaker is the one rank that talks to RAIN.
static struct {
  int rank, ranks, speaker, inputs, count, all_points;
  int *points_of, *sizes, *offsets;  // for each rank
} rain_ranks_;

static inline int rain_all_active_(MPI_Comm comm) {
  static int has_compared = 0;
  int is_active = rain_is_active_(), any_is_active;
  if (has_compared) return is_active;
  has_compared = 1;
  MPI_Allreduce(&is_active, &any_is_active, 1, MPI_INT, MPI_MAX, comm);
  rain_require_(is_active == any_is_active, "the launcher did not pass the environment to this rank. "
                                            "Have it forward the variables whose names begin with RAIN_");
  return is_active;
}

// Set each rank's size and offset in an array with `width` values for each point.
static inline void rain_divide_(int width) {
  int offset = 0;
  for (int rank = 0; rank < rain_ranks_.ranks; rank++) {
    rain_ranks_.sizes[rank] = width * rain_ranks_.points_of[rank];
    rain_ranks_.offsets[rank] = offset;
    offset += rain_ranks_.sizes[rank];
  }
}

// At the first call: choose the speaker, and learn which points each rank has.
static inline void rain_meet_(int inputs, int count, int points, MPI_Comm comm) {
  MPI_Comm_rank(comm, &rain_ranks_.rank);
  MPI_Comm_size(comm, &rain_ranks_.ranks);
  const size_t ranks = (size_t)rain_ranks_.ranks;
  int candidate = rain_is_on_rains_node_() ? rain_ranks_.rank : rain_ranks_.ranks;
  MPI_Allreduce(&candidate, &rain_ranks_.speaker, 1, MPI_INT, MPI_MIN, comm);
  rain_require_(rain_ranks_.speaker < rain_ranks_.ranks, "no rank of the communicator is on the node "
                "that runs RAIN. Start RAIN on one of their nodes, as a batch script does");
  const int is_speaker = rain_ranks_.rank == rain_ranks_.speaker;

  int own_points = points >= 0 ? points : rain_ranks_.rank == 0;
  rain_ranks_.points_of = (int *)rain_zeros_(ranks, sizeof(int));
  rain_ranks_.sizes = (int *)rain_zeros_(ranks, sizeof(int));
  rain_ranks_.offsets = (int *)rain_zeros_(ranks, sizeof(int));
  MPI_Allgather(&own_points, 1, MPI_INT, rain_ranks_.points_of, 1, MPI_INT, comm);
  for (size_t rank = 0; rank < ranks; rank++) rain_ranks_.all_points += rain_ranks_.points_of[rank];

  int own[4] = { inputs, count, rain_columns_.numbers != NULL, rain_takes_steps_ }, largest[4];
  if (!own_points) own[0] = own[1] = own[2] = 0;
  MPI_Allreduce(own, largest, 4, MPI_INT, MPI_MAX, comm);
  rain_ranks_.inputs = largest[0];
  rain_ranks_.count = largest[1];
  rain_require_(!own_points || own[2] == largest[2], "all ranks must number their columns, or none");
  int *numbers = NULL;
  if (largest[2]) {
    numbers = (int *)rain_zeros_(is_speaker ? (size_t)rain_ranks_.all_points : 0, sizeof(int));
    rain_divide_(1);
    MPI_Gatherv(rain_columns_.numbers, own_points, MPI_INT, numbers, rain_ranks_.sizes,
                rain_ranks_.offsets, MPI_INT, rain_ranks_.speaker, comm);
  }
  if (is_speaker) rain_connect_(0, 1, points < 0 ? -1 : rain_ranks_.all_points, largest[3], numbers);
  free(numbers);
}

// The speaker gathers all the points, in the order of the ranks, and hands back the answers.
static inline void rain_decide_together_(const double *sent, int inputs, double *answer, int count, int points, MPI_Comm comm) {
  if (!rain_ranks_.points_of) rain_meet_(inputs, count, points, comm);
  const int own_points = rain_ranks_.points_of[rain_ranks_.rank];
  const int is_speaker = rain_ranks_.rank == rain_ranks_.speaker;
  rain_require_(points < 0 || points == own_points, "a rank must keep its number of points");
  rain_require_((!own_points || inputs == rain_ranks_.inputs) && (!points || count == rain_ranks_.count),
                "all ranks and calls must have the same numbers of inputs and parameters");
  const int gathered = is_speaker ? rain_ranks_.all_points : 0;
  double *all_sent = rain_doubles_(rain_ranks_.inputs, gathered);
  double *all_answers = rain_doubles_(rain_ranks_.count, gathered);
  rain_divide_(rain_ranks_.inputs);
  MPI_Gatherv(sent, inputs * own_points, MPI_DOUBLE, all_sent, rain_ranks_.sizes, rain_ranks_.offsets,
              MPI_DOUBLE, rain_ranks_.speaker, comm);
  if (is_speaker) {
    rain_exchange_(all_sent, rain_ranks_.inputs, all_answers, rain_ranks_.count, points < 0 ? -1 : gathered);
  }
  rain_divide_(rain_ranks_.count);
  MPI_Scatterv(all_answers, rain_ranks_.sizes, rain_ranks_.offsets, MPI_DOUBLE, answer, count * own_points,
               MPI_DOUBLE, rain_ranks_.speaker, comm);
  free(all_sent);
  free(all_answers);
}

