! RAIN's coupler (protocol 2). Started by RAIN, rain_step sends the observation and receives the
!     parameters. Started alone, it leaves the parameters as they are.
!
! Call rain_step before each time step, and once after the last, in one of three ways:
!
!   call rain_step(observation, parameters)    two vectors
!   call rain_step(observation, parameters)    (inputs, points) and (parameters, points)
!   call rain_step()                           for chunks: see rain_declare, rain_put and rain_get
module rain_coupler
  use, intrinsic :: iso_fortran_env, only: int32, real32, wp => real64, error_unit, output_unit
  implicit none
  private
  public :: rain_step, rain_declare, rain_put, rain_get, rain_resume
  public :: rain_seed, rain_start, rain_steps, rain_option

  interface rain_step
    module procedure whole_double, whole_single
    module procedure points_double, points_single, chunks
  end interface rain_step

  ! call rain_declare(inputs, parameters, columns), once, before the first step. `columns` lists
  ! the model's own numbers of this process's columns, or else is only their count.
  interface rain_declare
    module procedure declare_count, declare_numbers
  end interface rain_declare

  ! call rain_put(observation, columns), from any thread, to hand over a chunk for the next rain_step.
  interface rain_put
    module procedure put_double, put_single
  end interface rain_put

  ! call rain_get(parameters, columns), from any thread, for what the last rain_step decided.
  interface rain_get
    module procedure get_double, get_single
  end interface rain_get

  ! call rain_resume(steps_taken, parameters), before a job's first rain_step, so that an exported
  ! policy goes on from a restart. The parameters are those that the last job ended with.
  interface rain_resume
    module procedure resume_count
    module procedure resume_whole_double, resume_whole_single
    module procedure resume_points_double, resume_points_single
  end interface rain_resume

  ! rain_option(name, default): an option of the episode's scenario, of the default's type.
  interface rain_option
    module procedure option_double, option_single, option_integer
  end interface rain_option

  ! Each declared column has a slot of its own, so threads need no lock.
  real(wp), allocatable, save :: put_values(:, :), decided(:, :)
  integer, allocatable, save :: slot_of(:), times_put(:), numbers(:)
  logical, save :: is_declared = .false., uses_chunks = .false., has_decided = .false.
  integer, save :: callers = 0  ! threads that are inside rain_step

  integer(int32), parameter :: magic = 1380010318_int32, protocol = 2_int32
  integer, parameter :: values_a_read = 64  ! which a pipe then delivers whole
  logical, save :: has_asked = .false., is_under_rain = .false., is_connected = .false.
  logical, save :: takes_steps = .false.  ! whether the program has asked rain_steps
  integer, save :: up, down

contains

  recursive subroutine whole_double(observation, parameters)
    real(wp), intent(in) :: observation(:)
    real(wp), intent(inout) :: parameters(:)
    real(wp), allocatable :: sent(:, :), answer(:, :)

    if (.not. under_rain()) return
    allocate (sent(size(observation), 1), answer(size(parameters), 1))
    sent(:, 1) = real(observation, wp)
    call take_step(sent, answer, .false.)
    parameters = real(answer(:, 1), wp)
  end subroutine whole_double

  recursive subroutine points_double(observation, parameters)
    real(wp), intent(in) :: observation(:, :)
    real(wp), intent(inout) :: parameters(:, :)
    real(wp), allocatable :: sent(:, :), answer(:, :)

    if (.not. under_rain()) return
    allocate (sent(size(observation, 1), size(observation, 2)))
    allocate (answer(size(parameters, 1), size(parameters, 2)))
    sent(:, :) = real(observation, wp)
    call take_step(sent, answer, .true.)
    parameters = real(answer, wp)
  end subroutine points_double

  recursive subroutine whole_single(observation, parameters)
    real(real32), intent(in) :: observation(:)
    real(real32), intent(inout) :: parameters(:)
    real(wp), allocatable :: sent(:, :), answer(:, :)

    if (.not. under_rain()) return
    allocate (sent(size(observation), 1), answer(size(parameters), 1))
    sent(:, 1) = real(observation, wp)
    call take_step(sent, answer, .false.)
    parameters = real(answer(:, 1), real32)
  end subroutine whole_single

  recursive subroutine points_single(observation, parameters)
    real(real32), intent(in) :: observation(:, :)
    real(real32), intent(inout) :: parameters(:, :)
    real(wp), allocatable :: sent(:, :), answer(:, :)

    if (.not. under_rain()) return
    allocate (sent(size(observation, 1), size(observation, 2)))
    allocate (answer(size(parameters, 1), size(parameters, 2)))
    sent(:, :) = real(observation, wp)
    call take_step(sent, answer, .true.)
    parameters = real(answer, real32)
  end subroutine points_single

  subroutine chunks()
    if (.not. under_rain()) return
    call require_all_put()
    call take_step(put_values, decided, .true.)
    has_decided = .true.
  end subroutine chunks

  recursive subroutine take_step(sent, answer, has_points)
    real(wp), allocatable, intent(in) :: sent(:, :)
    real(wp), allocatable, intent(inout) :: answer(:, :)
    logical, intent(in) :: has_points
    integer :: others

    !$omp atomic capture
    others = callers
    callers = callers + 1
    !$omp end atomic
    call require(others == 0, 'several threads are in rain_step at once, and each call counts as &
                 &a time step. Hand over chunks with rain_put, and call rain_step() once a step')
    if (allocated(numbers)) then
      call require(size(sent, 2) == size(numbers), 'rain_step needs all the declared columns')
    end if
    call decide(sent, answer, has_points)
    !$omp atomic
    callers = callers - 1
  end subroutine take_step

  subroutine declare_count(input_count, parameter_count, columns)
    integer, intent(in) :: input_count, parameter_count, columns
    integer :: column

    call make_slots(input_count, parameter_count, columns, 1, columns)
    if (.not. uses_chunks) return
    do column = 1, columns
      slot_of(column) = column
    end do
  end subroutine declare_count

  subroutine declare_numbers(input_count, parameter_count, columns)
    integer, intent(in) :: input_count, parameter_count, columns(:)
    integer :: slot

    if (size(columns) == 0) then
      call make_slots(input_count, parameter_count, 0, 1, 0)
    else
      call make_slots(input_count, parameter_count, size(columns), minval(columns), maxval(columns))
    end if
    if (.not. uses_chunks) return
    allocate (numbers(size(columns)))
    do slot = 1, size(columns)
      if (slot_of(columns(slot)) /= 0) call refuse_column(columns(slot), 'is declared twice')
      slot_of(columns(slot)) = slot
      numbers(slot) = columns(slot)
    end do
  end subroutine declare_numbers

  subroutine make_slots(input_count, parameter_count, slots, lowest, highest)
    integer, intent(in) :: input_count, parameter_count, slots, lowest, highest

    call require(.not. is_declared, 'call rain_declare only once')
    is_declared = .true.
    uses_chunks = under_rain()
    if (.not. uses_chunks) return
    allocate (put_values(input_count, slots), decided(parameter_count, slots))
    allocate (times_put(slots), slot_of(lowest:highest))
    times_put(:) = 0
    slot_of(:) = 0
  end subroutine make_slots

  recursive subroutine put_double(observation, columns)
    real(wp), intent(in) :: observation(:, :)
    integer, intent(in) :: columns(:)
    integer :: i, slot

    call require(is_declared, 'call rain_declare before rain_put')
    if (.not. uses_chunks) return
    call require(size(observation, 1) == size(put_values, 1) .and. &
                 size(observation, 2) == size(columns), 'rain_put takes (inputs, size(columns))')
    do i = 1, size(columns)
      slot = slot_for(columns(i))
      put_values(:, slot) = real(observation(:, i), wp)
      times_put(slot) = times_put(slot) + 1
    end do
  end subroutine put_double

  recursive subroutine get_double(parameters, columns)
    real(wp), intent(inout) :: parameters(:, :)
    integer, intent(in) :: columns(:)
    integer :: i, slot

    call require(is_declared, 'call rain_declare before rain_get')
    if (.not. uses_chunks) return
    call require(has_decided, 'put the first state, and call rain_step(), before rain_get')
    call require(size(parameters, 1) == size(decided, 1) .and. &
                 size(parameters, 2) == size(columns), 'rain_get takes (parameters, size(columns))')
    do i = 1, size(columns)
      slot = slot_for(columns(i))
      parameters(:, i) = real(decided(:, slot), wp)
    end do
  end subroutine get_double

  recursive subroutine put_single(observation, columns)
    real(real32), intent(in) :: observation(:, :)
    integer, intent(in) :: columns(:)
    integer :: i, slot

    call require(is_declared, 'call rain_declare before rain_put')
    if (.not. uses_chunks) return
    call require(size(observation, 1) == size(put_values, 1) .and. &
                 size(observation, 2) == size(columns), 'rain_put takes (inputs, size(columns))')
    do i = 1, size(columns)
      slot = slot_for(columns(i))
      put_values(:, slot) = real(observation(:, i), wp)
      times_put(slot) = times_put(slot) + 1
    end do
  end subroutine put_single

  recursive subroutine get_single(parameters, columns)
    real(real32), intent(inout) :: parameters(:, :)
    integer, intent(in) :: columns(:)
    integer :: i, slot

    call require(is_declared, 'call rain_declare before rain_get')
    if (.not. uses_chunks) return
    call require(has_decided, 'put the first state, and call rain_step(), before rain_get')
    call require(size(parameters, 1) == size(decided, 1) .and. &
                 size(parameters, 2) == size(columns), 'rain_get takes (parameters, size(columns))')
    do i = 1, size(columns)
      slot = slot_for(columns(i))
      parameters(:, i) = real(decided(:, slot), real32)
    end do
  end subroutine get_single

  recursive integer function slot_for(column)
    integer, intent(in) :: column

    slot_for = 0
    if (column >= lbound(slot_of, 1) .and. column <= ubound(slot_of, 1)) slot_for = slot_of(column)
    if (slot_for == 0) call refuse_column(column, 'was not given to rain_declare on this process')
  end function slot_for

  subroutine require_all_put()
    integer :: slot, column

    call require(is_declared, 'with no arrays, rain_step needs rain_declare and rain_put')
    do slot = 1, size(times_put)
      if (times_put(slot) == 1) cycle
      column = slot
      if (allocated(numbers)) column = numbers(slot)
      if (times_put(slot) == 0) call refuse_column(column, 'was not put before this rain_step')
      call refuse_column(column, 'was put more than once before this rain_step')
    end do
    times_put(:) = 0
  end subroutine require_all_put

  recursive subroutine refuse_column(column, reason)
    integer, intent(in) :: column
    character(*), intent(in) :: reason
    character(24) :: number

    write (number, '(i0)') column
    call require(.false., 'column ' // trim(number) // ' ' // reason)
  end subroutine refuse_column

  subroutine resume_count(steps_taken)
    integer, intent(in) :: steps_taken

    call require(steps_taken >= 0, 'rain_resume takes the time steps taken so far')
  end subroutine resume_count

  subroutine resume_whole_double(steps_taken, parameters)
    integer, intent(in) :: steps_taken
    real(wp), intent(in) :: parameters(:)

    call require(size(parameters, 1) > 0, 'rain_resume takes all the parameters')
    call resume_count(steps_taken)
  end subroutine resume_whole_double

  subroutine resume_points_double(steps_taken, parameters)
    integer, intent(in) :: steps_taken
    real(wp), intent(in) :: parameters(:, :)

    call require(size(parameters, 1) > 0, 'rain_resume takes all the parameters')
    call resume_count(steps_taken)
  end subroutine resume_points_double

  subroutine resume_whole_single(steps_taken, parameters)
    integer, intent(in) :: steps_taken
    real(real32), intent(in) :: parameters(:)

    call require(size(parameters, 1) > 0, 'rain_resume takes all the parameters')
    call resume_count(steps_taken)
  end subroutine resume_whole_single

  subroutine resume_points_single(steps_taken, parameters)
    integer, intent(in) :: steps_taken
    real(real32), intent(in) :: parameters(:, :)

    call require(size(parameters, 1) > 0, 'rain_resume takes all the parameters')
    call resume_count(steps_taken)
  end subroutine resume_points_single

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
    open (newunit=unit, file='/proc/sys/kernel/hostname', action='read', status='old', iostat=status)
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
      if (len(variable('SLURM_STEP_NUM_TASKS')) > 0) then
        own_rank = whole_number('SLURM_PROCID', 0)
        ranks = whole_number('SLURM_STEP_NUM_TASKS', 0)
      end if
      if (len(variable('PALS_RANKID')) > 0) then
        own_rank = whole_number('PALS_RANKID', 0)
        ranks = whole_number('PALS_LOCAL_SIZE', 0)
      end if
      if (len(variable('PMI_RANK')) > 0) then
        own_rank = whole_number('PMI_RANK', 0)
        ranks = whole_number('PMI_SIZE', 0)
      end if
      if (len(variable('OMPI_COMM_WORLD_RANK')) > 0) then
        own_rank = whole_number('OMPI_COMM_WORLD_RANK', 0)
        ranks = whole_number('OMPI_COMM_WORLD_SIZE', 0)
      end if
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

  ! The episode's seed, or 0 when the program runs alone.
  integer function rain_seed()
    rain_seed = whole_number('RAIN_SEED', 0)
  end function rain_seed

  ! The row of the target, from 0, at which a hindcast starts.
  integer function rain_start()
    rain_start = whole_number('RAIN_START', 0)
  end function rain_start

  ! How many time steps RAIN wants, or `default` when the program runs alone.
  integer function rain_steps(default)
    integer, intent(in) :: default

    takes_steps = .true.
    rain_steps = whole_number('RAIN_STEPS', default)
  end function rain_steps

  real(wp) function option_double(name, default)
    character(*), intent(in) :: name
    real(wp), intent(in) :: default
    character(:), allocatable :: text
    integer :: status

    option_double = default
    text = variable(option_variable(name))
    if (len(text) == 0) return
    read (text, *, iostat=status) option_double
    call require(status == 0, 'the option ' // name // ' must be a number')
  end function option_double

  real(real32) function option_single(name, default)
    character(*), intent(in) :: name
    real(real32), intent(in) :: default

    option_single = real(option_double(name, real(default, wp)), real32)
  end function option_single

  integer function option_integer(name, default)
    character(*), intent(in) :: name
    integer, intent(in) :: default

    option_integer = whole_number(option_variable(name), default)
  end function option_integer

  function option_variable(name) result(upper)
    character(*), intent(in) :: name
    character(:), allocatable :: upper
    integer :: i

    upper = 'RAIN_OPTION_' // trim(name)
    do i = 1, len(upper)
      if (lge(upper(i:i), 'a') .and. lle(upper(i:i), 'z')) then
        upper(i:i) = achar(iachar(upper(i:i)) - 32)
      end if
    end do
  end function option_variable

  integer function whole_number(name, default)
    character(*), intent(in) :: name
    integer, intent(in) :: default
    character(:), allocatable :: text
    integer :: status

    whole_number = default
    text = variable(name)
    if (len(text) == 0) return
    read (text, *, iostat=status) whole_number
    call require(status == 0, name // ' must be a whole number')
  end function whole_number

  ! Open MPI passes only variables with its own prefix to other nodes, so RAIN sets both.
  function variable(name) result(text)
    character(*), intent(in) :: name
    character(:), allocatable :: text

    text = exact_variable(name)
    if (len(text) == 0) text = exact_variable('OMPI_' // name)
  end function variable

  function exact_variable(name) result(text)
    character(*), intent(in) :: name
    character(:), allocatable :: text
    integer :: length, status

    call get_environment_variable(name, length=length, status=status)
    if (status /= 0) length = 0
    allocate (character(length) :: text)
    if (length > 0) call get_environment_variable(name, text)
  end function exact_variable

  recursive subroutine require(condition, message)
    logical, intent(in) :: condition
    character(*), intent(in) :: message

    if (condition) return
    write (error_unit, '(3a)') 'rain_coupler: ', message, '.'
    flush (error_unit)
    error stop 1
  end subroutine require

end module rain_coupler
