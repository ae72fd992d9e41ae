! Eight inputs in each column, and physics that costs next to nothing, so that the time is RAIN's.
program columns
  use mpi_f08
  use rain_coupler
  implicit none
  double precision, allocatable :: state(:, :), forcing(:, :)
  integer :: rank, ranks, total, first, last, step, i, k

  call mpi_init()
  call mpi_comm_rank(mpi_comm_world, rank)
  call mpi_comm_size(mpi_comm_world, ranks)
  total = rain_option('columns', 2048)
  first = rank * total / ranks + 1
  last = (rank + 1) * total / ranks
  allocate (state(8, first:last), forcing(1, first:last))
  do i = first, last
    state(:, i) = [(sin(dble(k * i)), k = 1, 8)]
  end do
  forcing = 0
  do step = 0, rain_steps(10)
    call rain_step(state, forcing, mpi_comm_world)
    state(1, :) = 0.9d0 * state(1, :) + forcing(1, :)
  end do
  call mpi_finalize()
end program columns
