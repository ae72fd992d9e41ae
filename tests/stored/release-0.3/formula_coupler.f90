! A deterministic policy exported by RAIN (format 1). Physical units in and out.
! environment: problems-restarted
! algorithm: tmac
! seed: 1
! checkpoint: last
! verification: unverified
! findings: This formula only approximates the policy, and rain verify does not check it. The
!     policy's verification: not fully checked.
!
! observation(1): observation_0 [K]
! observation(2): observation_1 [K]
! parameters(1): heating [K/step], -2 to 2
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

  integer, parameter :: n_sent = 2, n_inputs = 2, n_parameters = 1
  integer, save :: inputs(2)
  real(wp), save :: defaults(1)

  data inputs(1:2) / &
    1, 2 /
  data defaults(1:1) / &
    0.0000000000000000e+00_wp /

contains

  recursive subroutine whole_double(observation, parameters)
    real(wp), intent(in) :: observation(:)
    real(wp), intent(inout) :: parameters(:)
    real(wp), allocatable :: sent(:, :), answer(:, :)

    allocate (sent(size(observation), 1), answer(size(parameters), 1))
    sent(:, 1) = real(observation, wp)
    call take_step(sent, answer, .false.)
    parameters = real(answer(:, 1), wp)
  end subroutine whole_double

  recursive subroutine points_double(observation, parameters)
    real(wp), intent(in) :: observation(:, :)
    real(wp), intent(inout) :: parameters(:, :)
    real(wp), allocatable :: sent(:, :), answer(:, :)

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

    allocate (sent(size(observation), 1), answer(size(parameters), 1))
    sent(:, 1) = real(observation, wp)
    call take_step(sent, answer, .false.)
    parameters = real(answer(:, 1), real32)
  end subroutine whole_single

  recursive subroutine points_single(observation, parameters)
    real(real32), intent(in) :: observation(:, :)
    real(real32), intent(inout) :: parameters(:, :)
    real(wp), allocatable :: sent(:, :), answer(:, :)

    allocate (sent(size(observation, 1), size(observation, 2)))
    allocate (answer(size(parameters, 1), size(parameters, 2)))
    sent(:, :) = real(observation, wp)
    call take_step(sent, answer, .true.)
    parameters = real(answer, real32)
  end subroutine points_single

  subroutine chunks()
    call require_all_put()
    call take_step(put_values, decided, .true.)
    has_decided = .true.
  end subroutine chunks

  recursive subroutine take_step(sent, answer, has_points)
    real(wp), allocatable, intent(in) :: sent(:, :)
    real(wp), allocatable, intent(inout) :: answer(:, :)
    logical, intent(in) :: has_points

    if (allocated(numbers)) then
      call require(size(sent, 2) == size(numbers), 'rain_step needs all the declared columns')
    end if
    call decide(sent, answer, has_points)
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
    uses_chunks = .true.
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

    call require(size(parameters, 1) == n_parameters, 'rain_resume takes all the parameters')
    call resume_count(steps_taken)
  end subroutine resume_whole_double

  subroutine resume_points_double(steps_taken, parameters)
    integer, intent(in) :: steps_taken
    real(wp), intent(in) :: parameters(:, :)

    call require(size(parameters, 1) == n_parameters, 'rain_resume takes all the parameters')
    call resume_count(steps_taken)
  end subroutine resume_points_double

  subroutine resume_whole_single(steps_taken, parameters)
    integer, intent(in) :: steps_taken
    real(real32), intent(in) :: parameters(:)

    call require(size(parameters, 1) == n_parameters, 'rain_resume takes all the parameters')
    call resume_count(steps_taken)
  end subroutine resume_whole_single

  subroutine resume_points_single(steps_taken, parameters)
    integer, intent(in) :: steps_taken
    real(real32), intent(in) :: parameters(:, :)

    call require(size(parameters, 1) == n_parameters, 'rain_resume takes all the parameters')
    call resume_count(steps_taken)
  end subroutine resume_points_single

  recursive subroutine decide(sent, answer, has_points)
    real(wp), intent(in) :: sent(:, :)
    real(wp), intent(out) :: answer(:, :)
    logical, intent(in) :: has_points

    call require(size(sent, 1) == n_sent, 'the policy needs 2 observed value(s)')
    call require(size(answer, 1) == n_parameters, 'the policy sets 1 parameter(s)')
    call require(.not. has_points .or. size(sent, 2) == size(answer, 2), 'the numbers of points differ')
    call apply_policy(sent, answer)
  end subroutine decide

  recursive subroutine apply_policy(sent, answer)
    real(wp), intent(in) :: sent(:, :)
    real(wp), intent(out) :: answer(:, :)
    real(wp) :: seen(n_inputs)
    integer :: point

    !$omp parallel do private(seen) if (size(sent, 2) > 256)
    do point = 1, size(sent, 2)
      seen = sent(inputs, point)
      call policy(seen, answer(:, point))
    end do
  end subroutine apply_policy

  recursive pure subroutine policy(observation, action)
    real(wp), intent(in) :: observation(2)
    real(wp), intent(out) :: action(1)
    real(wp) :: z_observation_0
    real(wp) :: z_observation_1

    z_observation_0 = &
      (min(max(observation(1), 1.0_wp), 4.0_wp) - 2.5_wp) / 1.118_wp
    z_observation_1 = &
      (min(max(observation(2), 0.0_wp), 3.7718_wp) - 2.3154_wp) / 0.8384_wp

    ! heating
    action(1) = 0.8055_wp &
      + 0.2783_wp * z_observation_0 &
      - 0.05628_wp * z_observation_1
    action(1) = min(max(action(1), -2.0_wp), 2.0_wp)
  end subroutine policy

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
