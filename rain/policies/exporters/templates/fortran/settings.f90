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

{% if not policy %}
    takes_steps = .true.
{% endif %}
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
    if (len(text) == 0) text = exact_variable('{{ forwarded }}' // name)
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
