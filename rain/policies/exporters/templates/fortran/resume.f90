{% set holds = policy and stateful %}
  subroutine resume_count(steps_taken)
    integer, intent(in) :: steps_taken

    call require(steps_taken >= 0, 'rain_resume takes the time steps taken so far')
{% if holds %}
    calls = steps_taken
    if (calls > spin_up) calls = spin_up + mod(calls - spin_up, substeps)
{% endif %}
  end subroutine resume_count

{% for name, kind in kinds.items() %}
{% for form, axes, points in (("whole", ":", "1"), ("points", ":, :", "size(parameters, 2)")) %}
  subroutine resume_{{ form }}_{{ name }}(steps_taken, parameters)
    integer, intent(in) :: steps_taken
    real({{ kind }}), intent(in) :: parameters({{ axes }})

    call require(size(parameters, 1) {{ "== n_parameters" if policy else "> 0" }}, 'rain_resume takes all the parameters')
    call resume_count(steps_taken)
{% if holds %}
    if (allocated(held)) deallocate (held)
    allocate (held(n_parameters, {{ points }}))
    held(:, {{ "1" if form == "whole" else ":" }}) = real(parameters, wp)
{% endif %}
  end subroutine resume_{{ form }}_{{ name }}

{% endfor %}
{% endfor %}
