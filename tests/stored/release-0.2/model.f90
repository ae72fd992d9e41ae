! Three slabs. Each sends its position and its temperature.
program model
  use rain_coupler
  implicit none
  double precision :: sent(2, 3), heating(1, 3) = 0
  integer :: step

  sent(1, :) = [1, 2, 3]
  sent(2, :) = sent(1, :) + 0 * (rain_seed() + rain_start())
  do step = 1, rain_steps(17)
    call rain_step(sent, heating)
    sent(2, :) = 0.8d0 * sent(2, :) + heating(1, :) + rain_option('forcing', 0d0)
  end do
  call rain_step(sent, heating)
  print '(3es25.16)', sent(2, :)
end program model
