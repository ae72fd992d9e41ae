! tests.toys.Slabs, which goes wrong at its third step in the episode with the seed bad_seed.
program slabs
  use rain_coupler
  implicit none
  double precision :: x(2) = 20, u(2) = 0, zero = 0, forcing
  integer :: step, steps, fault = 0

  if (rain_option('bad_seed', rain_seed()) == rain_seed()) fault = rain_option('fault', 0)
  forcing = rain_option('forcing', 0d0)
  steps = min(rain_steps(40), rain_option('most_steps', huge(0)))
  x = x + rain_option('noise', 0d0) * mod(rain_seed(), 7)
  if (fault == 1) print *, 'no namelist'
  if (fault == 1) stop
  do step = 1, steps
    call rain_step(x, u(:1))
    print *, 'step', step
    if (rain_option('deaf', 0) == 1) u = 0
    x = x + (forcing + u(1) - x) * [0.2d0, 0.25d0]
    if (step /= 3 .or. fault == 0) cycle
    print *, 'about to go wrong'
    if (fault == 2) call kill(getpid(), 11)
    if (fault == 3) error stop 7
    if (fault == 4) call execute_command_line('touch "$MARKER"; setsid sleep 600 & sleep 600')
    if (fault == 5) stop
    if (fault == 6) x(2) = zero / zero
    if (fault == 7) call rain_step([x, x], u(:1))
    if (fault == 8) call rain_step(x, u)
  end do
  call rain_step(x, u(:1))
  print '(a, 2es25.17)', 'final', x
end program slabs
