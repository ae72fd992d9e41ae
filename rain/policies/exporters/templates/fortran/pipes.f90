  logical function under_rain()
    if (.not. has_asked) then
      is_under_rain = len(variable('RAIN_COUPLER')) > 0
      has_asked = .true.
    end if
    under_rain = is_under_rain
  end function under_rain

  ! A named pipe works only within a node, even on a shared file system.
  logical function is_on_rains_node()
    character(256) :: node
    character(:), allocatable :: rains_node
    integer :: unit, status

    is_on_rains_node = .true.
    rains_node = variable('RAIN_NODE')
    open (newunit=unit, file='{{ node_file }}', action='read', status='old', iostat=status)
    if (status /= 0) return
    read (unit, '(a)', iostat=status) node
    close (unit)
    if (status == 0 .and. len(rains_node) > 0) is_on_rains_node = node == rains_node
  end function is_on_rains_node

  ! Talk to RAIN for this process alone. Only the launcher can say which rank it is.
  subroutine decide(sent, answer, has_points)
    real(wp), intent(in) :: sent(:, :)
    real(wp), intent(out) :: answer(:, :)
    logical, intent(in) :: has_points
    integer :: own_rank, ranks

    if (.not. is_connected) then
      call require(is_on_rains_node(), 'this process is not on the node that runs RAIN. To span &
                   &nodes, use rain export --format coupler --mpi, and give rain_step a communicator')
      own_rank = 0
      ranks = 1
{% for rank, ranks, is_sure in rank_variables | reverse %}
      if (len(variable('{{ rank if is_sure else ranks }}')) > 0) then
        own_rank = whole_number('{{ rank }}', 0)
        ranks = whole_number('{{ ranks }}', 0)
      end if
{% endfor %}
      call connect(own_rank, ranks, has_points, takes_steps, numbers)
    end if
    call exchange(sent, answer, has_points)
  end subroutine decide

  subroutine connect(own_rank, ranks, has_points, knows_steps, columns)
    integer, intent(in) :: own_rank, ranks
    logical, intent(in) :: has_points, knows_steps
    integer, allocatable, intent(in) :: columns(:)
    character(:), allocatable :: folder
    character(12) :: number
    integer :: unit, status, i

    folder = variable('RAIN_COUPLER')
    unit = pipe(folder // '/hello', 'write')
    write (unit, iostat=status) magic, protocol, int([own_rank, ranks, merge(1, 0, has_points)], int32)
    close (unit)
    unit = pipe(folder // '/ready', 'read')  ! this waits until RAIN has made the next two
    close (unit)
    write (number, '(i0)') own_rank
    up = pipe(folder // '/up' // trim(number), 'write')
    down = pipe(folder // '/down' // trim(number), 'read')
    write (up, iostat=status) int(merge(1, 0, knows_steps), int32)
    if (allocated(columns)) then
      write (up, iostat=status) int(size(columns), int32), (int(columns(i), int32), i = 1, size(columns))
    else
      write (up, iostat=status) 0_int32
    end if
    is_connected = .true.
  end subroutine connect

  integer function pipe(path, action)
    character(*), intent(in) :: path, action
    integer :: unit, status

    open (newunit=unit, file=path, access='stream', form='unformatted', action=action, &
          status='old', iostat=status)
    call require(status == 0, 'RAIN expects no call from this process. Under MPI, either one &
                 &rank calls with the whole state, or each calls with (inputs, points)')
    pipe = unit
  end function pipe

  subroutine exchange(sent, answer, has_points)
    real(wp), intent(in) :: sent(:, :)
    real(wp), intent(out) :: answer(:, :)
    logical, intent(in) :: has_points
    real(wp) :: values(values_a_read)
    integer(int32) :: sizes(4)
    integer :: status, first, count, i, rows

    flush (output_unit, iostat=status)
    sizes = int([shape(sent), shape(answer)], int32)
    if (.not. has_points) sizes(2::2) = -1_int32
    write (up, iostat=status) sizes, sent
    call require(status == 0, 'RAIN has gone')
    flush (up, iostat=status)
    rows = size(answer, 1)
    do first = 0, size(answer) - 1, values_a_read
      count = min(values_a_read, size(answer) - first)
      read (down, iostat=status) values(:count)
      call require(status == 0, 'RAIN has gone')
      do i = first, first + count - 1
        answer(mod(i, rows) + 1, i / rows + 1) = values(i - first + 1)
      end do
    end do
  end subroutine exchange

