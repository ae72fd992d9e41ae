  recursive subroutine decide(sent, answer, has_points)
    real(wp), intent(in) :: sent(:, :)
    real(wp), intent(out) :: answer(:, :)
    logical, intent(in) :: has_points
{% if stateful %}
    integer :: point
{% endif %}

    call require(size(sent, 1) == n_sent, 'the policy needs {{ coupling.size }} observed value(s)')
    call require(size(answer, 1) == n_parameters, 'the policy sets {{ coupling.defaults | length }} parameter(s)')
    call require(.not. has_points .or. size(sent, 2) == size(answer, 2), 'the numbers of points differ')
{% if stateful %}
    if (calls < 0) call begin_counting()
    if (calls < spin_up) then
      do point = 1, size(answer, 2)
        answer(:, point) = defaults
      end do
    else if (calls == spin_up) then
      call apply_policy(sent, answer)
      if (allocated(held)) deallocate (held)
      if (substeps > 1) allocate (held(n_parameters, size(answer, 2)), source=answer)
    else
      call require(allocated(held), 'this job begins between two decisions, so give rain_resume &
                   &the parameters that the last job ended with')
      call require(size(held, 2) == size(answer, 2), 'the number of points has changed')
      answer = held
    end if
    calls = calls + 1
    if (calls == spin_up + substeps) calls = spin_up
{% else %}
    call apply_policy(sent, answer)
{% endif %}
  end subroutine decide

{% if stateful %}
  subroutine begin_counting()
    if (len(variable('RAIN_START')) == 0) then
      write (error_unit, '(2a)') 'rain_coupler: taking this for step 0. If the run may be a restart, ', &
        'call rain_resume, or set RAIN_START to the steps taken.'
    end if
    call resume_count(rain_start())
  end subroutine begin_counting

{% endif %}
  recursive subroutine apply_policy(sent, answer)
    real(wp), intent(in) :: sent(:, :)
    real(wp), intent(out) :: answer(:, :)
    real(wp) :: seen(n_inputs)
    integer :: point
{% if frames > 1 %}
    ! The inputs of the latest decisions, oldest first. A job's first stands in for earlier ones.
    real(wp), allocatable, save :: recent(:, :, :)

    if (.not. allocated(recent)) then
      allocate (recent(n_inputs, {{ frames }}, size(sent, 2)))
      recent = spread(sent(inputs, :), 2, {{ frames }})
    end if
    call require(size(recent, 3) == size(sent, 2), 'the number of points has changed')
{% endif %}

    !$omp parallel do private(seen) if (size(sent, 2) > 256)
    do point = 1, size(sent, 2)
      seen = sent(inputs, point)
{% if frames > 1 %}
      recent(:, :, point) = eoshift(recent(:, :, point), 1, seen, 2)
      call policy(pack(recent(:, :, point), .true.), answer(:, point))
{% else %}
      call policy(seen, answer(:, point))
{% endif %}
    end do
  end subroutine apply_policy

{{ subroutine }}

