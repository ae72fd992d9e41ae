! What PlaSim needs for the twin experiment. run.py inserts the calls.
module rain_twin
  use pumamod, only: NHOR, NLEV, NLEP, dt, dq, dcc
  use rain_coupler, only: rain_step, rain_steps, rain_option
  implicit none
  private
  public :: shift, twin_start, twin_step

  ! How far each column's critical relative humidity for cloud lies below PlaSim's own.
  real, protected :: shift(NHOR) = 0
  real :: truth, constant
  integer :: record_every, record, calls = 0
  real :: sums(5, NHOR) = 0

contains

  ! Before the time loop. A restart file has no clouds, so the first call follows a first step.
  subroutine twin_start(steps)
    integer, intent(inout) :: steps

    steps = rain_steps(steps - 1) + 1
    truth = rain_option('truth', 0.0)
    constant = rain_option('constant', 0.0)
    record_every = rain_option('record_every', 0)
    if (record_every > 0) open (newunit=record, file='twin_record', access='stream')
  end subroutine twin_start

  ! After each time step.
  subroutine twin_step
    real :: observation(4, NHOR), parameters(1, NHOR)

    observation(1, :) = dt(:, NLEP)  ! surface temperature, K
    observation(2, :) = dt(:, 7)  ! air temperature at sigma = 0.7, K
    observation(3, :) = 1000 * dq(:, NLEV)  ! humidity of the lowest level, g/kg
    observation(4, :) = dcc(:, NLEP)  ! total cloud cover, which is scored
    parameters = constant
    call rain_step(observation, parameters)
    shift = parameters(1, :) + truth * true_shift(observation(1, :), observation(2, :))
    if (record_every > 0) call write_means(observation)
    calls = calls + 1
  end subroutine twin_step

  ! The missing physics: cloud forms sooner under an inversion. Stability is the potential
  ! temperature aloft less the surface's, as in Klein and Hartmann (1993).
  elemental real function true_shift(surface, aloft)
    real, intent(in) :: surface, aloft

    true_shift = 0.125 * (1 + tanh((aloft / 0.7**0.286 - surface - 15) / 3))
  end function true_shift

  ! Record the first call, then the mean of every record_every calls.
  subroutine write_means(observation)
    real, intent(in) :: observation(4, NHOR)

    sums(:4, :) = sums(:4, :) + observation
    sums(5, :) = sums(5, :) + shift
    if (mod(calls, record_every) /= 0) return
    write (record) sums / merge(1, record_every, calls == 0)
    flush (record)
    sums = 0
  end subroutine write_means

end module rain_twin
