! x <- x / 2 + u(1) - u(2) / 4 at many points, in single precision, perhaps divided among ranks.
program points
#ifdef MPI
  use mpi
#endif
  use rain_coupler
  implicit none
  integer :: rank = 0, ranks = 1, first, last, step, i, total
  real, allocatable :: sent(:, :), u(:, :)

#ifdef MPI
  call mpi_init(i)
  call mpi_comm_rank(mpi_comm_world, rank, i)
  call mpi_comm_size(mpi_comm_world, ranks, i)
#endif
  total = rain_option('points', 5)
  first = rank * total / ranks + 1
  last = (rank + 1) * total / ranks
  allocate (sent(2, first:last), u(2, first:last))
  sent(1, :) = [(real(i) / total, i = first, last)]
  sent(2, :) = 1 + rain_start()
  u = 0.25
  do step = 0, rain_steps(6)
    call rain_step(sent, u)
    write (*, '(*(es16.8))') sent(2, :)
    sent(2, :) = sent(2, :) / 2 + u(1, :) - u(2, :) / 4
  end do
#ifdef MPI
  call mpi_finalize(i)
#endif
end program points
