  logical function all_under_rain(comm)
    integer, intent(in) :: comm
    logical :: any_under_rain

    all_under_rain = under_rain()
    if (has_compared_ranks) return
    has_compared_ranks = .true.
    call MPI_Allreduce(is_under_rain, any_under_rain, 1, MPI_LOGICAL, MPI_LOR, comm, ignored)
    call require(any_under_rain .eqv. is_under_rain, 'the launcher did not pass the environment &
                 &to this rank. Have it forward the variables whose names begin with RAIN_')
  end function all_under_rain

  ! The speaker gathers all the points, in the order of the ranks, and hands back the answers.
  subroutine decide_together(sent, answer, has_points, comm)
    real(wp), allocatable, intent(in) :: sent(:, :)
    real(wp), allocatable, intent(inout) :: answer(:, :)
    logical, intent(in) :: has_points
    integer, intent(in) :: comm
    real(wp), allocatable :: all_sent(:, :), all_answers(:, :)
    integer :: points, gathered

    if (rank < 0) call meet(sent, answer, has_points, comm)
    points = points_of(rank)
    if (has_points) then
      call require(size(sent, 2) == points .and. size(answer, 2) == points, &
                   'a rank must keep its number of points, in both arrays')
    end if
    if (points > 0 .or. .not. has_points) then
      call require(size(answer, 1) == all_parameters .and. (points == 0 .or. size(sent, 1) == all_inputs), &
                   'all ranks and calls must have the same numbers of inputs and parameters')
    end if
    gathered = merge(sum(points_of), 0, rank == speaker)
    allocate (all_sent(all_inputs, gathered), all_answers(all_parameters, gathered))
    call MPI_Gatherv(sent, all_inputs * points, MPI_REAL8, all_sent, all_inputs * points_of, &
                     all_inputs * points_before, MPI_REAL8, speaker, comm, ignored)
    if (rank == speaker) call exchange(all_sent, all_answers, has_points)
    call MPI_Scatterv(all_answers, all_parameters * points_of, all_parameters * points_before, &
                      MPI_REAL8, answer, all_parameters * points, MPI_REAL8, speaker, comm, ignored)
  end subroutine decide_together

  ! At the first call: choose the speaker, and learn which points each rank has.
  subroutine meet(sent, answer, has_points, comm)
    real(wp), intent(in) :: sent(:, :), answer(:, :)
    logical, intent(in) :: has_points
    integer, intent(in) :: comm
    integer, allocatable :: all_numbers(:), own_numbers(:)
    integer :: ranks, points, other, own(4), largest(4)

    call MPI_Comm_rank(comm, rank, ignored)
    call MPI_Comm_size(comm, ranks, ignored)
    other = merge(rank, ranks, is_on_rains_node())
    call MPI_Allreduce(other, speaker, 1, MPI_INTEGER, MPI_MIN, comm, ignored)
    call require(speaker < ranks, 'no rank of the communicator is on the node that runs RAIN. &
                 &Start RAIN on one of their nodes, as a batch script does')

    points = merge(size(sent, 2), 0, has_points .or. rank == 0)
    allocate (points_of(0:ranks - 1), points_before(0:ranks - 1))
    call MPI_Allgather(points, 1, MPI_INTEGER, points_of, 1, MPI_INTEGER, comm, ignored)
    points_before(0) = 0
    do other = 1, ranks - 1
      points_before(other) = points_before(other - 1) + points_of(other - 1)
    end do

    own = [size(sent, 1), size(answer, 1), merge(1, 0, allocated(numbers)), merge(1, 0, takes_steps)]
    if (points == 0) own(:3) = 0
    call MPI_Allreduce(own, largest, 4, MPI_INTEGER, MPI_MAX, comm, ignored)
    all_inputs = largest(1)
    all_parameters = largest(2)
    call require(points == 0 .or. own(3) == largest(3), 'all ranks must number their columns, or none')
    if (largest(3) == 1) then
      allocate (own_numbers(points), all_numbers(merge(sum(points_of), 0, rank == speaker)))
      if (points > 0) own_numbers(:) = numbers
      call MPI_Gatherv(own_numbers, points, MPI_INTEGER, all_numbers, points_of, points_before, &
                       MPI_INTEGER, speaker, comm, ignored)
    end if
    if (rank == speaker) call connect(0, 1, has_points, largest(4) == 1, all_numbers)
  end subroutine meet

