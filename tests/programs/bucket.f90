! A bucket that loses half its water at each step, and gains the rain in rain.txt, plus a correction.
! It sends the coming rain and its water, which at first is that in water.txt, if there is one.
program bucket
  use rain_coupler
  implicit none
  double precision :: rain(0:199), water = 0, correction(1) = 0
  integer :: unit, status, step

  open (newunit=unit, file='rain.txt', status='old')
  read (unit, *) rain
  open (newunit=unit, file='water.txt', status='old', iostat=status)
  if (status == 0) read (unit, *) water
  do step = rain_start(), rain_start() + rain_steps(20)
    call rain_step([rain(step), water], correction)
    water = water / 2 + rain(step) + correction(1)
  end do
end program bucket
