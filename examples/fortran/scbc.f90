! The paper's SimpleClimateBiasCorrection-v0. Temperatures are (kelvin - 273.15) / 100.
program scbc
  use, intrinsic :: iso_fortran_env, only: wp => real64
  use rain_coupler, only: rain_step, rain_steps, rain_option
  implicit none

  real(wp), parameter :: observed = 0.486_wp, rate = 1 / (1.0685_wp - observed)
  real(wp) :: temperature = 0.2685_wp, heating(1) = 0, total = 0, correction, physics
  integer :: step

  physics = (rain_option('physics_temperature', 380.0_wp) - 273.15_wp) / 100
  do step = 1, rain_steps(200)
    call rain_step([temperature], heating)
    temperature = temperature + heating(1) + 0.2_wp * rate * (physics - temperature)
    correction = 0.1_wp * rate * (observed - temperature)
    temperature = min(max(temperature + correction, 0.0_wp), 1.0_wp)
    total = total - correction**2
  end do
  call rain_step([temperature], heating)
  print '(a, es17.10)', 'return ', total
end program scbc
