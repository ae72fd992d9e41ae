! A deterministic policy exported by RAIN (format 1). Physical units in and out.
! environment: problems-program
! algorithm: sac
! seed: 1
! checkpoint: last
! verification: unverified
! findings: None. Run rain verify.
!
! observation(1): observation [K]
! parameters(1): heating [K/step], -2 to 2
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

  integer, parameter :: n_sent = 2, n_inputs = 1, n_parameters = 1
  ! The first spin_up calls get the defaults. A decision then holds for substeps calls.
  integer, parameter :: spin_up = 1, substeps = 2
  integer, save :: calls = 0
  real(wp), allocatable, save :: held(:, :)
  real(wp), save :: centre(1)
  real(wp), save :: spread(1)
  real(wp), save :: low(1)
  real(wp), save :: high(1)
  real(wp), save :: weight0(1, 4)
  real(wp), save :: bias0(4)
  real(wp), save :: weight1(4, 4)
  real(wp), save :: bias1(4)
  real(wp), save :: weight2(4, 1)
  real(wp), save :: bias2(1)
  integer, save :: inputs(1)
  real(wp), save :: defaults(1)

  data centre(1:1) / &
    2.0000000000000000e+00_wp /
  data spread(1:1) / &
    8.1649658092772603e-01_wp /
  data low(1:1) / &
    -2.0000000000000000e+00_wp /
  data high(1:1) / &
    2.0000000000000000e+00_wp /
  data weight0(1:1, 1) / &
    2.3643249645829201e-02_wp /
  data weight0(1:1, 2) / &
    9.1193228960037231e-01_wp /
  data weight0(1:1, 3) / &
    -7.1623861789703369e-01_wp /
  data weight0(1:1, 4) / &
    8.9939481019973755e-01_wp /
  data bias0(1:4) / &
    -3.7633708119392395e-01_wp, -1.4234229922294617e-01_wp, 6.6485881805419922e-01_wp, -1.7950563132762909e-01_wp /
  data weight1(1:4, 1) / &
    4.9593687057495117e-02_wp, -1.7220906913280487e-01_wp, -3.7165716290473938e-01_wp, 2.4837866425514221e-01_wp /
  data weight1(1:4, 2) / &
    -4.7244089841842651e-01_wp, 3.0057734251022339e-01_wp, -1.0051532089710236e-01_wp, -2.0743893086910248e-01_wp /
  data weight1(1:4, 3) / &
    2.5351309776306152e-01_wp, -1.9680516421794891e-01_wp, -2.9654476046562195e-01_wp, -1.4809025451540947e-02_wp /
  data weight1(1:4, 4) / &
    3.8143314421176910e-02_wp, -3.5799838602542877e-02_wp, -2.3768666386604309e-01_wp, 4.9141129851341248e-01_wp /
  data bias1(1:4) / &
    4.5673835277557373e-01_wp, 2.3138405382633209e-01_wp, 4.1226856410503387e-02_wp, -2.1240925788879395e-01_wp /
  data weight2(1:4, 1) / &
    9.2157861217856407e-03_wp, 1.0286740958690643e-02_wp, 1.2348975287750363e-03_wp, 1.4534287154674530e-02_wp /
  data bias2(1:1) / &
    -4.4071013107895851e-03_wp /
  data inputs(1:1) / &
    1 /
  data defaults(1:1) / &
    0.0000000000000000e+00_wp /

contains

  subroutine whole_double(observation, parameters)
    real(wp), intent(in) :: observation(:)
    real(wp), intent(inout) :: parameters(:)
    real(wp), allocatable :: answer(:, :)

    allocate (answer(size(parameters), 1))
    call decide(reshape(real(observation, wp), [size(observation), 1]), answer, .false.)
    parameters = real(answer(:, 1), wp)
  end subroutine whole_double

  subroutine points_double(observation, parameters)
    real(wp), intent(in) :: observation(:, :)
    real(wp), intent(inout) :: parameters(:, :)
    real(wp), allocatable :: answer(:, :)

    allocate (answer(size(parameters, 1), size(parameters, 2)))
    call decide(real(observation, wp), answer, .true.)
    parameters = real(answer, wp)
  end subroutine points_double

  subroutine whole_single(observation, parameters)
    real(real32), intent(in) :: observation(:)
    real(real32), intent(inout) :: parameters(:)
    real(wp), allocatable :: answer(:, :)

    allocate (answer(size(parameters), 1))
    call decide(reshape(real(observation, wp), [size(observation), 1]), answer, .false.)
    parameters = real(answer(:, 1), real32)
  end subroutine whole_single

  subroutine points_single(observation, parameters)
    real(real32), intent(in) :: observation(:, :)
    real(real32), intent(inout) :: parameters(:, :)
    real(wp), allocatable :: answer(:, :)

    allocate (answer(size(parameters, 1), size(parameters, 2)))
    call decide(real(observation, wp), answer, .true.)
    parameters = real(answer, real32)
  end subroutine points_single

  subroutine decide(sent, answer, local)
    real(wp), intent(in) :: sent(:, :)
    real(wp), intent(out) :: answer(:, :)
    logical, intent(in) :: local
    integer :: point

    call require(size(sent, 1) == n_sent, 'the policy needs 2 observed value(s)')
    call require(size(answer, 1) == n_parameters, 'the policy sets 1 parameter(s)')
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

  pure subroutine policy(observation, action)
    real(wp), intent(in) :: observation(1)
    real(wp), intent(out) :: action(1)
    real(wp) :: x1(1)
    real(wp) :: x2(1)
    real(wp) :: x3(4)
    real(wp) :: x4(4)
    real(wp) :: x5(4)
    real(wp) :: x6(4)
    real(wp) :: x7(4)
    real(wp) :: x8(4)
    real(wp) :: x9(1)
    real(wp) :: x10(1)
    real(wp) :: x11(1)
    real(wp) :: x12(1)
    real(wp) :: x13(1)
    real(wp) :: x14(1)
    real(wp) :: x15(1)
    real(wp) :: x16(1)

    x1 = observation - centre
    x2 = x1 / spread
    x3 = matmul(x2, weight0)
    x4 = x3 + bias0
    x5 = max(x4, 0.0_wp)
    x6 = matmul(x5, weight1)
    x7 = x6 + bias1
    x8 = max(x7, 0.0_wp)
    x9 = matmul(x8, weight2)
    x10 = x9 + bias2
    x11 = tanh(x10)
    x12 = x11 + (1.0000000000000000e+00_wp)
    x13 = high - low
    x14 = (5.0000000000000000e-01_wp) * x13
    x15 = x12 * x14
    x16 = low + x15
    action = x16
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
