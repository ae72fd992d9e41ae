! Run SimpleClimateBiasCorrection-v0 in closed loop with an exported policy, and print the return.
!   gfortran policy.f90 scbc_closed_loop.f90 -o scbc && ./scbc
program scbc_closed_loop
  use, intrinsic :: iso_fortran_env, only: wp => real64
  use rain_policy, only: policy
  implicit none

  ! Temperatures are (kelvin - 273.15) / 100.
  real(wp), parameter :: start = 0.2685_wp, observed = 0.486_wp, physics = 1.0685_wp
  real(wp) :: temperature(1), heating(1), correction, total
  integer :: step

  temperature = start
  total = 0
  do step = 1, 200
    call policy(temperature, heating)
    temperature = temperature + heating + 0.2_wp * (physics - temperature) / (physics - observed)
    correction = 0.1_wp * (observed - temperature(1)) / (physics - observed)
    total = total - correction**2
    temperature = min(max(temperature + correction, 0.0_wp), 1.0_wp)
  end do
  print '(es18.10)', total
end program scbc_closed_loop
