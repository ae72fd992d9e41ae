{# The forms of rain_step. Copies are allocatable, since -Ofast puts temporaries on the stack. #}
{% for handle, type in handles.items() %}
{% set argument = ", comm" if handle else "" %}
{% set communicator = "comm" if type == "integer" else "comm%MPI_VAL" %}
{% set passed = ", " ~ communicator if handle else "" %}
{% set is_under_rain = "all_under_rain(" ~ communicator ~ ")" if handle else "under_rain()" %}
{% for name, kind in kinds.items() %}
  recursive subroutine whole_{{ name }}{{ handle }}(observation, parameters{{ argument }})
    real({{ kind }}), intent(in) :: observation(:)
    real({{ kind }}), intent(inout) :: parameters(:)
{% if handle %}
    {{ type }}, intent(in) :: comm
{% endif %}
    real(wp), allocatable :: sent(:, :), answer(:, :)

{% if not policy %}
    if (.not. {{ is_under_rain }}) return
{% endif %}
    allocate (sent(size(observation), 1), answer(size(parameters), 1))
    sent(:, 1) = real(observation, wp)
    call take_step(sent, answer, .false.{{ passed }})
    parameters = real(answer(:, 1), {{ kind }})
  end subroutine whole_{{ name }}{{ handle }}

  recursive subroutine points_{{ name }}{{ handle }}(observation, parameters{{ argument }})
    real({{ kind }}), intent(in) :: observation(:, :)
    real({{ kind }}), intent(inout) :: parameters(:, :)
{% if handle %}
    {{ type }}, intent(in) :: comm
{% endif %}
    real(wp), allocatable :: sent(:, :), answer(:, :)

{% if not policy %}
    if (.not. {{ is_under_rain }}) return
{% endif %}
    allocate (sent(size(observation, 1), size(observation, 2)))
    allocate (answer(size(parameters, 1), size(parameters, 2)))
    sent(:, :) = real(observation, wp)
    call take_step(sent, answer, .true.{{ passed }})
    parameters = real(answer, {{ kind }})
  end subroutine points_{{ name }}{{ handle }}

{% endfor %}
  subroutine chunks{{ handle }}({{ "comm" if handle }})
{% if handle %}
    {{ type }}, intent(in) :: comm

{% endif %}
{% if not policy %}
    if (.not. {{ is_under_rain }}) return
{% endif %}
    call require_all_put()
    call take_step(put_values, decided, .true.{{ passed }})
    has_decided = .true.
  end subroutine chunks{{ handle }}

{% endfor %}
  recursive subroutine take_step(sent, answer, has_points{{ ", comm" if mpi }})
    real(wp), allocatable, intent(in) :: sent(:, :)
    real(wp), allocatable, intent(inout) :: answer(:, :)
    logical, intent(in) :: has_points
{% if mpi %}
    integer, intent(in), optional :: comm
{% endif %}
{% if stateful %}
    integer :: others

    !$omp atomic capture
    others = callers
    callers = callers + 1
    !$omp end atomic
    call require(others == 0, 'several threads are in rain_step at once, and each call counts as &
                 &a time step. Hand over chunks with rain_put, and call rain_step() once a step')
{% else %}

{% endif %}
    if (allocated(numbers)) then
      call require(size(sent, 2) == size(numbers), 'rain_step needs all the declared columns')
    end if
{% if mpi and not policy %}
    if (present(comm)) then
      call decide_together(sent, answer, has_points, comm)
    else
      call decide(sent, answer, has_points)
    end if
{% else %}
    call decide(sent, answer, has_points)
{% endif %}
{% if mpi %}
    if (present(comm) .and. .not. has_points) then  ! rank 0's state stands for the whole
      call MPI_Bcast(answer, size(answer), MPI_REAL8, 0, comm, ignored)
    end if
{% endif %}
{% if stateful %}
    !$omp atomic
    callers = callers - 1
{% endif %}
  end subroutine take_step

