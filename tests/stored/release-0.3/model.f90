! Four columns in two chunks, out of order, with a restart file and weather that needs no seed.
program model
  use rain_coupler
  implicit none
  integer, parameter :: chunks(2, 2) = reshape([3, 1, 4, 2], [2, 2])
  double precision :: x(4) = 0, heating(1, 2), sent(2, 2), forcing
  integer :: chunk, step, taken = 0, unit, columns(2)
  logical :: restarted

  forcing = rain_option('forcing', 0d0)
  inquire(file='restart.in', exist=restarted)
  if (restarted) then
    open(newunit=unit, file='restart.in', access='stream')
    read(unit) x, taken
    close(unit)
  end if
  call rain_declare(2, 1, [3, 1, 4, 2])
  do step = 0, rain_steps(20)
    do chunk = 1, 2
      sent(1, :) = chunks(:, chunk)
      sent(2, :) = x(chunks(:, chunk))
      call rain_put(sent, chunks(:, chunk))
    end do
    call rain_step()
    if (step == rain_steps(20)) exit
    taken = taken + 1
    do chunk = 1, 2
      columns = chunks(:, chunk)
      heating = 0
      call rain_get(heating, columns)
      x(columns) = x(columns) / 2 + heating(1, :) + forcing + mod(taken**2 * 7 + columns * 13, 31) / 32d0
    end do
  end do
  open(newunit=unit, file='restart.out', access='stream')
  write(unit) x, taken
  close(unit)
  print '(4es25.16)', x
end program model
