{{ header }}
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

{% if policy %}
  integer, parameter :: n_sent = {{ coupling.size }}, n_inputs = {{ coupling.inputs | length }}, n_parameters = {{ coupling.defaults | length }}
  ! The first spin_up calls get the defaults. A decision then holds for substeps calls.
  integer, parameter :: spin_up = {{ coupling.spin_up }}, substeps = {{ coupling.substeps }}
  integer, save :: calls = 0
  real(wp), allocatable, save :: held(:, :)
{{ declarations }}
{% else %}
  integer(int32), parameter :: magic = {{ magic }}_int32, protocol = {{ protocol }}_int32
  integer, parameter :: chunk = {{ chunk }}  ! values to a read, which a pipe then delivers whole
  logical, save :: asked = .false., connected = .false.
  integer, save :: up, down
{% endif %}

contains

{% for name, kind in (("double", "wp"), ("single", "real32")) %}
  subroutine whole_{{ name }}(observation, parameters)
    real({{ kind }}), intent(in) :: observation(:)
    real({{ kind }}), intent(inout) :: parameters(:)
    real(wp), allocatable :: answer(:, :)

{% if not policy %}
    if (.not. active(.false.)) return
{% endif %}
    allocate (answer(size(parameters), 1))
    call decide(reshape(real(observation, wp), [size(observation), 1]), answer, .false.)
    parameters = real(answer(:, 1), {{ kind }})
  end subroutine whole_{{ name }}

  subroutine points_{{ name }}(observation, parameters)
    real({{ kind }}), intent(in) :: observation(:, :)
    real({{ kind }}), intent(inout) :: parameters(:, :)
    real(wp), allocatable :: answer(:, :)

{% if not policy %}
    if (.not. active(.true.)) return
{% endif %}
    allocate (answer(size(parameters, 1), size(parameters, 2)))
    call decide(real(observation, wp), answer, .true.)
    parameters = real(answer, {{ kind }})
  end subroutine points_{{ name }}

{% endfor %}
{% if policy %}
  subroutine decide(sent, answer, local)
    real(wp), intent(in) :: sent(:, :)
    real(wp), intent(out) :: answer(:, :)
    logical, intent(in) :: local
    integer :: point

    call require(size(sent, 1) == n_sent, 'the policy needs {{ coupling.size }} observed value(s)')
    call require(size(answer, 1) == n_parameters, 'the policy sets {{ coupling.defaults | length }} parameter(s)')
    call require(.not. local .or. size(sent, 2) == size(answer, 2), 'the numbers of points differ')
    if (calls < spin_up) then
      do point = 1, size(answer, 2)
        answer(:, point) = defaults
      end do
    else if (calls == spin_up) then
      do point = 1, size(sent, 2)
        call policy(sent(inputs, point), answer(:, point))
      end do
      if (substeps > 1) held = answer
    else
      call require(size(held, 2) == size(answer, 2), 'the number of points has changed')
      answer = held
    end if
    calls = calls + 1
    if (calls == spin_up + substeps) calls = spin_up
  end subroutine decide

{{ subroutine }}
{% else %}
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
{% for rank, ranks in rank_variables | reverse %}
        if (whole_number('{{ ranks }}', 0) > 0) then
          rank = whole_number('{{ rank }}', 0)
          ranks = whole_number('{{ ranks }}', 0)
        end if
{% endfor %}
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
{% endif %}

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
