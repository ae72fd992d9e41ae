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
    uses_chunks = {{ ".true." if policy else "under_rain()" }}
    if (.not. uses_chunks) return
    allocate (put_values(input_count, slots), decided(parameter_count, slots))
    allocate (times_put(slots), slot_of(lowest:highest))
    times_put(:) = 0
    slot_of(:) = 0
  end subroutine make_slots

{% for name, kind in kinds.items() %}
  recursive subroutine put_{{ name }}(observation, columns)
    real({{ kind }}), intent(in) :: observation(:, :)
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
  end subroutine put_{{ name }}

  recursive subroutine get_{{ name }}(parameters, columns)
    real({{ kind }}), intent(inout) :: parameters(:, :)
    integer, intent(in) :: columns(:)
    integer :: i, slot

    call require(is_declared, 'call rain_declare before rain_get')
    if (.not. uses_chunks) return
    call require(has_decided, 'put the first state, and call rain_step(), before rain_get')
    call require(size(parameters, 1) == size(decided, 1) .and. &
                 size(parameters, 2) == size(columns), 'rain_get takes (parameters, size(columns))')
    do i = 1, size(columns)
      slot = slot_for(columns(i))
      parameters(:, i) = real(decided(:, slot), {{ kind }})
    end do
  end subroutine get_{{ name }}

{% endfor %}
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

