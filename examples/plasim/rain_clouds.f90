! What PlaSim needs to learn its clouds from satellites. satellites_patch.py inserts the calls.
module rain_clouds
  use pumamod, only: NHOR, NLEV, NLEP, sigma, dt, dq, dp, du, dv, dw, dcc, dprc, dprl, &
                     dswfl, dlwfl, dtsa, dls, dicec, drhs, dalb, dforest
  use rain_coupler, only: rain_step, rain_steps, rain_option
  implicit none
  private
  public :: clouds_start, clouds_step, clouds_end
  public :: lowering, convective_cover, water_factor, absorption_factor
  public :: rain_evaporation, moistening, evaporation_factor
  public :: vapour_factor, conduction_factor, sea_warming

  ! The inputs are the weather, its running mean, and the surface.
  integer, parameter :: n_weather = 12, n_surface = 6, n_inputs = 2 * n_weather + n_surface
  integer, parameter :: n_scored = 6, n_parameters = 11
  integer, parameter :: remembered_steps = 480  ! 15 days, the time scale of the running mean
  integer, parameter :: first_low_level = 7  ! sigma = 0.7
  real, parameter :: mm_a_day = 8.64e7  ! in 1 m/s
  real, parameter :: latent_heating = 2490  ! K for each kg/kg that condenses
  real, parameter :: usual_evaporation = 0.01  ! PlaSim's gamma at this resolution

  real, protected :: lowering(NHOR, NLEV)  ! of the relative humidity at which cloud forms
  real, protected :: convective_cover(NHOR)  ! added to the fraction that convective rain gives
  real, protected :: water_factor(NHOR, NLEV)  ! on the cloud water, which only radiation sees
  real, protected :: absorption_factor(NHOR)  ! on the share of sunlight that droplets absorb
  real, protected :: rain_evaporation(NHOR)  ! in place of gamma
  real, protected :: moistening(NHOR)  ! added to the share of convection's water that does not rain
  real, protected :: evaporation_factor(NHOR)  ! on the surface's transfer coefficient for water
  real, protected :: vapour_factor(NHOR)  ! on the water vapour that longwave radiation sees
  real, protected :: conduction_factor(NHOR)  ! on the conductivity of sea ice and its snow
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

  ! After each time step. A uniform warming should leave the inputs much as they are.
  subroutine clouds_step
    associate (weather => sent(:n_weather, :), usual => sent(n_weather + 1:2 * n_weather, :), &
               surface => sent(2 * n_weather + 1:n_inputs, :), scored => sent(n_inputs + 1:, :))
      weather(1, :) = relative_humidity(NLEV)
      weather(2, :) = relative_humidity(9)  ! sigma = 0.92
      weather(3, :) = relative_humidity(7)  ! sigma = 0.70
      weather(4, :) = relative_humidity(4)  ! sigma = 0.32
      weather(5, :) = dw(:, 6)  ! Pa/s, at sigma = 0.57
      weather(6, :) = log(1 + mm_a_day * max(dprc, 0.0))
      weather(7, :) = log(1 + mm_a_day * max(dprl, 0.0))
      weather(8, :) = du(:, 9)  ! m/s
      weather(9, :) = du(:, 3)  ! m/s, at sigma = 0.21
      weather(10, :) = dt(:, NLEP) - dtsa  ! K
      weather(11, :) = moist_energy(NLEV) - saturated_energy(5)  ! buoyancy at sigma = 0.44, K
      weather(12, :) = saturated_energy(7) - saturated_energy(NLEV)  ! inversion, K

      usual = usual + (weather - usual) / remembered_steps

      surface(1, :) = dls
      surface(2, :) = dforest * dls
      surface(3, :) = dicec
      surface(4, :) = drhs
      surface(5, :) = dalb
      surface(6, :) = dp / 100  ! hPa

      scored(1, :) = dswfl(:, 1) + dlwfl(:, 1)  ! net flux at the top, W/m2
      scored(2, :) = 100 * dcc(:, NLEP)  ! total cloud, %
      scored(3, :) = -dlwfl(:, 1)  ! outgoing longwave, W/m2
      scored(4, :) = dswfl(:, 1)  ! absorbed sunlight, W/m2
      scored(5, :) = mm_a_day * (dprc + dprl)
      scored(6, :) = dtsa  ! air temperature, K
    end associate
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
    moistening = parameters(7, :)
    evaporation_factor = exp(parameters(8, :))
    absorption_factor = exp(parameters(9, :))
    vapour_factor = exp(parameters(10, :))
    conduction_factor = exp(parameters(11, :))
  end subroutine set_parameters

  ! In kg/kg, over water, by the formula of Bolton (1980).
  function saturation_humidity(level)
    integer, intent(in) :: level
    real :: saturation_humidity(NHOR), vapour_pressure(NHOR)

    vapour_pressure = 611.2 * exp(17.67 * (dt(:, level) - 273.15) / (dt(:, level) - 29.65))
    saturation_humidity = 0.622 * vapour_pressure / (sigma(level) * dp)
  end function saturation_humidity

  function relative_humidity(level)
    integer, intent(in) :: level
    real :: relative_humidity(NHOR)

    relative_humidity = dq(:, level) / saturation_humidity(level)
  end function relative_humidity

  ! Static energies over the heat capacity, in K. Height comes from the mean temperature below.
  function dry_energy(level)
    integer, intent(in) :: level
    real :: dry_energy(NHOR)

    dry_energy = dt(:, level) - 0.286 * (dt(:, level) + dt(:, NLEV)) / 2 * log(sigma(level))
  end function dry_energy

  function moist_energy(level)
    integer, intent(in) :: level
    real :: moist_energy(NHOR)

    moist_energy = dry_energy(level) + latent_heating * dq(:, level)
  end function moist_energy

  function saturated_energy(level)
    integer, intent(in) :: level
    real :: saturated_energy(NHOR)

    saturated_energy = dry_energy(level) + latent_heating * saturation_humidity(level)
  end function saturated_energy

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
