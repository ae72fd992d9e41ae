! RAIN's coupler (protocol 1). Started by RAIN, rain_step sends the observation and receives the
!     parameters. Started alone, it leaves the parameters as they are.
module rain_coupler
  use, intrinsic :: iso_fortran_env, only: int32, real32, wp => real64, error_unit, output_unit
  implicit none
  private
  public :: rain_step, rain_seed, rain_start, rain_steps, rain_option

  ! call rain_step(observation, parameters), with two vectors, or with (inputs, points) and
  ! (parameters, points). Call it before each time step, and once after the last.
  interface rain_step
    module procedure whole_double, whole_single, points_double, points_single
  end interface rain_step

  ! rain_option(name, default): an option of the episode's scenario, of the default's type.
  interface rain_option
    module procedure option_double, option_single, option_integer
  end interface rain_option

  integer(int32), parameter :: magic = 1380010318_int32, protocol = 1_int32
  integer, parameter :: chunk = 64  ! values to a read, which a pipe then delivers whole
  logical, save :: asked = .false., connected = .false.
  integer, save :: up, down

contains

  subroutine whole_double(observation, parameters)
    real(wp), intent(in) :: observation(:)
    real(wp), intent(inout) :: parameters(:)
    real(wp), allocatable :: answer(:, :)

    if (.not. active(.false.)) return
    allocate (answer(size(parameters), 1))
    call decide(reshape(real(observation, wp), [size(observation), 1]), answer, .false.)
    parameters = real(answer(:, 1), wp)
  end subroutine whole_double

  subroutine points_double(observation, parameters)
    real(wp), intent(in) :: observation(:, :)
    real(wp), intent(inout) :: parameters(:, :)
    real(wp), allocatable :: answer(:, :)

    if (.not. active(.true.)) return
    allocate (answer(size(parameters, 1), size(parameters, 2)))
    call decide(real(observation, wp), answer, .true.)
    parameters = real(answer, wp)
  end subroutine points_double

  subroutine whole_single(observation, parameters)
    real(real32), intent(in) :: observation(:)
    real(real32), intent(inout) :: parameters(:)
    real(wp), allocatable :: answer(:, :)

    if (.not. active(.false.)) return
    allocate (answer(size(parameters), 1))
    call decide(reshape(real(observation, wp), [size(observation), 1]), answer, .false.)
    parameters = real(answer(:, 1), real32)
  end subroutine whole_single

  subroutine points_single(observation, parameters)
    real(real32), intent(in) :: observation(:, :)
    real(real32), intent(inout) :: parameters(:, :)
    real(wp), allocatable :: answer(:, :)

    if (.not. active(.true.)) return
    allocate (answer(size(parameters, 1), size(parameters, 2)))
    call decide(real(observation, wp), answer, .true.)
    parameters = real(answer, real32)
  end subroutine points_single

  ! Whether RAIN started this program. The first call connects to it.
  logical function active(local)
    logical, intent(in) :: local
    character(:), allocatable :: folder
    character(12) :: number
    integer :: rank, ranks, unit, status

    if (.not. asked) then
      asked = .true.
      folder = variable('RAIN_COUPLER')
      connected = len(folder) > 0
      if (connected) then
        rank = 0
        ranks = 1
        if (whole_number('SLURM_STEP_NUM_TASKS', 0) > 0) then
          rank = whole_number('SLURM_PROCID', 0)
          ranks = whole_number('SLURM_STEP_NUM_TASKS', 0)
        end if
        if (whole_number('PMI_SIZE', 0) > 0) then
          rank = whole_number('PMI_RANK', 0)
          ranks = whole_number('PMI_SIZE', 0)
        end if
        if (whole_number('OMPI_COMM_WORLD_SIZE', 0) > 0) then
          rank = whole_number('OMPI_COMM_WORLD_RANK', 0)
          ranks = whole_number('OMPI_COMM_WORLD_SIZE', 0)
        end if
        unit = pipe(folder // '/hello', 'write')
        write (unit, iostat=status) magic, protocol, int([rank, ranks, merge(1, 0, local)], int32)
        close (unit)
        unit = pipe(folder // '/ready', 'read')  ! this waits until RAIN has made the next two
        close (unit)
        write (number, '(i0)') rank
        up = pipe(folder // '/up' // trim(number), 'write')
        down = pipe(folder // '/down' // trim(number), 'read')
      end if
    end if
    active = connected
  end function active

  integer function pipe(path, action)
    character(*), intent(in) :: path, action
    integer :: unit, status

    open (newunit=unit, file=path, access='stream', form='unformatted', action=action, &
          status='old', iostat=status)
    call require(status == 0, 'RAIN expects no call from this process. Under MPI, either one &
                 &rank calls with the whole state, or each calls with (inputs, points)')
    pipe = unit
  end function pipe

  subroutine decide(sent, answer, local)
    real(wp), intent(in) :: sent(:, :)
    real(wp), intent(out) :: answer(:, :)
    logical, intent(in) :: local
    integer(int32) :: sizes(4)
    integer :: status

    flush (output_unit, iostat=status)
    sizes = int([shape(sent), shape(answer)], int32)
    if (.not. local) sizes(2::2) = -1_int32
    write (up, iostat=status) sizes, sent
    call require(status == 0, 'RAIN has gone')
    flush (up, iostat=status)
    call receive(answer, size(answer))
  end subroutine decide

  subroutine receive(values, count)
    integer, intent(in) :: count
    real(wp), intent(out) :: values(count)
    integer :: first, status

    do first = 1, count, chunk
      read (down, iostat=status) values(first:min(first + chunk - 1, count))
      call require(status == 0, 'RAIN has gone')
    end do
  end subroutine receive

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

  function variable(name) result(text)
    character(*), intent(in) :: name
    character(:), allocatable :: text
    integer :: length, status

    call get_environment_variable(name, length=length, status=status)
    if (status /= 0) length = 0
    allocate (character(length) :: text)
    if (length > 0) call get_environment_variable(name, text)
  end function variable

  subroutine require(condition, message)
    logical, intent(in) :: condition
    character(*), intent(in) :: message

    if (condition) return
    write (error_unit, '(3a)') 'rain_coupler: ', message, '.'
    error stop 1
  end subroutine require

end module rain_coupler
