! What PlaSim needs to learn its clouds from satellites. satellites_patch.py inserts the calls.
module rain_clouds
  use pumamod, only: NHOR, NLEV, NLEP, sigma, dt, dq, dp, du, dv, dw, dcc, dprc, dprl, &
                     dswfl, dlwfl, dtsa, dls, dicec, drhs, dqvi
  use rain_coupler, only: rain_step, rain_steps, rain_option
  implicit none
  private
  public :: clouds_start, clouds_step, clouds_end
  public :: lowering, convective_cover, water_factor, rain_evaporation, sea_warming

  integer, parameter :: n_inputs = 15, n_scored = 6, n_parameters = 6
  integer, parameter :: first_low_level = 7  ! sigma = 0.7
  real, parameter :: mm_a_day = 8.64e7  ! in 1 m/s
  real, parameter :: usual_evaporation = 0.01  ! PlaSim's gamma at this resolution

  real, protected :: lowering(NHOR, NLEV)  ! of the relative humidity at which cloud forms
  real, protected :: convective_cover(NHOR)  ! added to the fraction that convective rain gives
  real, protected :: water_factor(NHOR, NLEV)  ! on the cloud water, which only radiation sees
  real, protected :: rain_evaporation(NHOR)  ! in place of gamma
  real, protected :: sea_warming = 0  ! K, where there is no ice

  real :: sent(n_inputs + n_scored, NHOR) = 0
  double precision :: sums(n_scored, NHOR) = 0
  integer :: record_every, record, steps_taken = 0

contains

  ! Before the time loop. PlaSim's restart file has no fluxes, so what was last sent is kept too.
  subroutine clouds_start(steps)
    integer, intent(inout) :: steps
    integer :: unit, status

    steps = rain_steps(steps)
    sea_warming = rain_option('sea_warming', 0.0)
    record_every = rain_option('record_every', 0)
    if (record_every > 0) open (newunit=record, file='clouds_record', access='stream')
    open (newunit=unit, file='clouds_restart', access='stream', status='old', iostat=status)
    if (status == 0) then
      read (unit) sent
      close (unit)
    end if
    call set_parameters
  end subroutine clouds_start

  ! After each time step.
  subroutine clouds_step
    sent(1, :) = relative_humidity(9)  ! sigma = 0.92
    sent(2, :) = relative_humidity(7)  ! sigma = 0.70
    sent(3, :) = relative_humidity(4)  ! sigma = 0.32
    sent(4, :) = potential_temperature(7) - potential_temperature(NLEV)  ! K
    sent(5, :) = dw(:, 6)  ! Pa/s, at sigma = 0.57
    sent(6, :) = log(1 + mm_a_day * max(dprc, 0.0))
    sent(7, :) = dls
    sent(8, :) = dicec
    sent(9, :) = drhs
    sent(10, :) = dp / 100  ! hPa
    sent(11, :) = dt(:, NLEP) - dtsa  ! K
    sent(12, :) = du(:, 9)  ! m/s
    sent(13, :) = du(:, 3)  ! m/s, at sigma = 0.21
    sent(14, :) = dt(:, NLEP)  ! K
    sent(15, :) = dqvi  ! kg/m2

    sent(16, :) = dswfl(:, 1) + dlwfl(:, 1)  ! net flux at the top, W/m2
    sent(17, :) = 100 * dcc(:, NLEP)  ! total cloud, %
    sent(18, :) = -dlwfl(:, 1)  ! outgoing longwave, W/m2
    sent(19, :) = dswfl(:, 1)  ! absorbed sunlight, W/m2
    sent(20, :) = mm_a_day * (dprc + dprl)
    sent(21, :) = dtsa  ! air temperature, K
    call set_parameters
    if (record_every > 0) call write_means
  end subroutine clouds_step

  ! After the time loop.
  subroutine clouds_end
    integer :: unit

    open (newunit=unit, file='clouds_status', access='stream')
    write (unit) sent
    close (unit)
  end subroutine clouds_end

  subroutine set_parameters
    real :: parameters(n_parameters, NHOR)
    integer :: level

    parameters = 0
    call rain_step(sent, parameters)
    do level = 1, NLEV
      lowering(:, level) = parameters(merge(1, 2, level >= first_low_level), :)
    end do
    convective_cover = parameters(3, :)
    water_factor(:, first_low_level:) = spread(exp(parameters(4, :)), 2, NLEV - first_low_level + 1)
    water_factor(:, :first_low_level - 1) = spread(exp(parameters(5, :)), 2, first_low_level - 1)
    rain_evaporation = usual_evaporation * exp(parameters(6, :))
  end subroutine set_parameters

  ! Over water, by the formula of Bolton (1980).
  function relative_humidity(level)
    integer, intent(in) :: level
    real :: relative_humidity(NHOR), saturation_pressure(NHOR)

    saturation_pressure = 611.2 * exp(17.67 * (dt(:, level) - 273.15) / (dt(:, level) - 29.65))
    relative_humidity = dq(:, level) * sigma(level) * dp / (0.622 * saturation_pressure)
  end function relative_humidity

  ! Referred to the surface's pressure.
  function potential_temperature(level)
    integer, intent(in) :: level
    real :: potential_temperature(NHOR)

    potential_temperature = dt(:, level) / sigma(level)**0.286
  end function potential_temperature

  ! Record the mean of the scored fields over every record_every steps.
  subroutine write_means
    sums = sums + sent(n_inputs + 1:, :)
    steps_taken = steps_taken + 1
    if (mod(steps_taken, record_every) /= 0) return
    write (record) real(sums / record_every)
    flush (record)
    sums = 0
  end subroutine write_means

end module rain_clouds
