! tests.means.weather.Sawtooth: slabs with weather that needs no random numbers, and a restart file.
program seasons
  use rain_coupler
  implicit none
  integer, parameter :: n = 6
  double precision :: x(n) = 0, heating(1, n) = 0, sent(2, n), warming
  integer :: i, step, taken = 0, unit, fault
  logical :: restarted
  character(1) :: unnamed

  fault = rain_option('fault', 0)
  warming = rain_option('warming', 0d0)
  call get_environment_variable('SEASONS_OFFSET', unnamed)
  if (unnamed /= ' ') warming = 0.5d0
  inquire(file='restart.in', exist=restarted)
  if (restarted .and. fault /= 1) then
    open(newunit=unit, file='restart.in', access='stream')
    read(unit) x, taken
    close(unit)
    if (taken /= rain_start()) error stop 'rain_start is not the steps taken'
  end if
  sent(2, :) = [(i, i = 1, n)]
  do step = 0, rain_steps(20)
    sent(1, :) = x
    call rain_step(sent, heating)
    if (step == rain_steps(20)) exit
    taken = taken + 1
    x = 0.5d0 * x + warming + heating(1, :) + [(mod(taken * taken * 7 + i * 13, 31) / 16d0, i = 1, n)]
  end do
  if (fault == 2) stop
  open(newunit=unit, file='restart.out', access='stream')
  write(unit) x, taken
  close(unit)
  if (fault == 3) error stop 9
end program seasons
