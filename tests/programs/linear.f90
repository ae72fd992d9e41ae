! Five values, each of which relaxes to its own linear mixture of three parameters.
! It adds a line to the file that its first argument names, whenever it starts.
program linear
  use rain_coupler
  implicit none
  double precision :: x(5) = 0, p(3) = 0
  character(len=4096) :: tally
  integer :: step, i, unit

  call get_command_argument(1, tally)
  open (newunit=unit, file=trim(tally), position='append')
  write (unit, *) 'started'
  close (unit)
  do step = 0, rain_steps(8)
    call rain_step(x, p)
    x = x / 2 + [(p(1) + p(2) * i + p(3) * i * i, i = 1, 5)]
  end do
end program linear
