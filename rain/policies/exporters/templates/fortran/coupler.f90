{% set kinds = {"double": "wp", "single": "real32"} %}
{# The suffix of each form of rain_step, and the type of its communicator. #}
{% set handles = {"": "", "_f08": "type(f08_comm)", "_mpi": "integer"} if mpi else {"": ""} %}
{% set stateful = not policy or coupling.keeps_count or frames > 1 %}
{{ header }}
!
! Call rain_step before each time step, and once after the last, in one of three ways:
!
!   call rain_step(observation, parameters)    two vectors
!   call rain_step(observation, parameters)    (inputs, points) and (parameters, points)
!   call rain_step()                           for chunks: see rain_declare, rain_put and rain_get
{% if mpi %}
!
! Add a communicator as the last argument, and call on all of its ranks.

! Fortran takes this for the type of the same name in mpi_f08, which an MPI library may lack.
module rain_communicator
  use, intrinsic :: iso_c_binding, only: c_int
  implicit none
  type, bind(C) :: MPI_Comm
    integer(c_int) :: MPI_VAL
  end type MPI_Comm
end module rain_communicator

{% endif %}
module rain_coupler
  use, intrinsic :: iso_fortran_env, only: int32, real32, wp => real64, error_unit, output_unit
{% if mpi %}
  use mpi
  use rain_communicator, only: f08_comm => MPI_Comm
{% endif %}
  implicit none
  private
  public :: rain_step, rain_declare, rain_put, rain_get, rain_resume
  public :: rain_seed, rain_start, rain_steps, rain_option

  interface rain_step
{% for handle in handles %}
    module procedure whole_double{{ handle }}, whole_single{{ handle }}
    module procedure points_double{{ handle }}, points_single{{ handle }}, chunks{{ handle }}
{% endfor %}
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
{% if mpi %}
  integer, save :: ignored  ! MPI's error code: by default an error ends the program
{% endif %}
{% if stateful %}
  integer, save :: callers = 0  ! threads that are inside rain_step
{% endif %}

{% if policy %}
  integer, parameter :: n_sent = {{ coupling.size }}, n_inputs = {{ coupling.inputs | length }}, n_parameters = {{ coupling.defaults | length }}
{% if stateful %}
  ! The first spin_up calls get the defaults. A decision then holds for substeps calls.
  integer, parameter :: spin_up = {{ coupling.spin_up }}, substeps = {{ coupling.substeps }}
  integer, save :: calls = -1  ! until the first call, or rain_resume
  real(wp), allocatable, save :: held(:, :)
{% endif %}
{{ declarations }}
{% else %}
  integer(int32), parameter :: magic = {{ magic }}_int32, protocol = {{ protocol }}_int32
  integer, parameter :: values_a_read = {{ values_a_read }}  ! which a pipe then delivers whole
  logical, save :: has_asked = .false., is_under_rain = .false., is_connected = .false.
  logical, save :: takes_steps = .false.  ! whether the program has asked rain_steps
  integer, save :: up, down
{% if mpi %}
  integer, save :: rank = -1, speaker  ! the speaker is the one rank that talks to RAIN
  integer, save :: all_inputs, all_parameters
  integer, allocatable, save :: points_of(:), points_before(:)  ! for each rank, from 0
  logical, save :: has_compared_ranks = .false.
{% endif %}
{% endif %}

contains

{% include "fortran/calls.f90" %}
{% include "fortran/chunks.f90" %}
{% include "fortran/resume.f90" %}
{% if policy %}
{% include "fortran/policy.f90" %}
{% else %}
{% include "fortran/pipes.f90" %}
{% if mpi %}
{% include "fortran/ranks.f90" %}
{% endif %}
{% endif %}
{% include "fortran/settings.f90" %}

  recursive subroutine require(condition, message)
    logical, intent(in) :: condition
    character(*), intent(in) :: message

    if (condition) return
    write (error_unit, '(3a)') 'rain_coupler: ', message, '.'
    flush (error_unit)
    error stop 1
  end subroutine require

end module rain_coupler
