! The solver as a Fortran program: solver SIDE N_STEPS TOLERANCE. It needs no Python to run.
program solver
  use, intrinsic :: iso_fortran_env, only: dp => real64, int64
  use fastkrig
  use chemistry, only: react
  implicit none
  ! These are as in flow.py and run.py.
  real(dp), parameter :: speed = 0.008_dp, diffusivity = 1e-5_dp
  real(dp), parameter :: hot_air(6) = [3500.0_dp, 0.23_dp, 0.0_dp, 0.0_dp, 0.0_dp, 0.77_dp]
  real(dp), parameter :: cold_oxygen(6) = [1500, 1, 0, 0, 0, 0]
  real(dp), parameter :: typical_changes(6) = [10.0_dp, 1.5e-3_dp, 5.3e-4_dp, 2.6e-7_dp, 2e-3_dp, 9.3e-4_dp]
  real(dp), parameter :: bounds(2, 5) = reshape([1500.0_dp, 3600.0_dp, 0.0_dp, 1.0_dp, 0.0_dp, 0.1_dp, &
                                                 0.0_dp, 1e-3_dp, 0.0_dp, 0.2_dp], [2, 5])
  integer, parameter :: n_sampled = 3000
  type(fk_learner) :: learner
  type(fk_report) :: report
  real(dp), allocatable :: cells(:, :), changes(:, :), sample(:, :), truth(:, :), draws(:)
  real(dp) :: tolerance, started, seconds, a_call
  integer :: side, n_steps, step, count, file

  side = nint(argument(1))
  n_steps = nint(argument(2))
  tolerance = argument(3)
  cells = initial_cells()
  count = max(n_sampled / n_steps, 1)
  allocate (changes(6, side**2), sample(11, count * n_steps), truth(6, count * n_steps), draws(count))
  call random_init(repeatable=.true., image_distinct=.false.)
  started = now()

  call check(fk_learner_create(learner, bounds, tolerance * typical_changes))
  do step = 1, n_steps
    call transport(cells)
    call check(fk_learn(learner, react, cells(:5, :), changes))
    call keep_sample(sample(:, (step - 1) * count + 1:step * count))
    cells = cells + changes
  end do

  seconds = now() - started
  started = now()
  call check(react(sample(:5, :), truth))
  a_call = (now() - started) / size(truth, 2)
  report = fk_learner_report(learner)
  print "(i0, a, i0, a, f0.2, a)", report%n_calls, " calls for ", report%n_answers, " answers, in ", seconds, " s"
  call check(fk_learner_save(learner, "chemistry.fkl"))
  call fk_learner_free(learner)
  open (newunit=file, file="results.bin", access="stream", status="replace")
  write (file) seconds, a_call, cells, sample(6:, :) - truth
  close (file)

contains

  function initial_cells() result(initial)
    real(dp), allocatable :: initial(:, :)
    real(dp) :: share
    integer :: i, j
    allocate (initial(6, side**2))
    do i = 0, side - 1
      do j = 0, side - 1
        share = 0.5_dp + 0.5_dp * tanh((0.3_dp - hypot((i + 0.5_dp) / side - 0.45_dp, (j + 0.5_dp) / side - 0.4_dp)) / 0.03_dp)
        initial(:, 1 + j + i * side) = share * hot_air + (1 - share) * cold_oxygen
      end do
    end do
  end function

  ! Keeps some random cells with their answers, to check them afterwards.
  subroutine keep_sample(kept)
    real(dp), intent(out) :: kept(:, :)
    call random_number(draws)
    kept(:5, :) = cells(:5, 1 + int(draws * side**2))
    kept(6:, :) = changes(:, 1 + int(draws * side**2))
  end subroutine

  ! Moves the cells a step on, by upwind differences in as many parts as stability needs.
  subroutine transport(cells)
    real(dp), intent(inout) :: cells(6, 0:side - 1, 0:side - 1)
    real(dp), allocatable :: old(:, :, :)
    real(dp) :: angles(0:side - 1), sines(0:side - 1), cosines(0:side - 1), courant, mixing, u, v
    integer :: parts, part, i, j

    parts = int(2 * speed * side + 4 * diffusivity * side**2) + 1
    courant = speed * side / parts
    mixing = diffusivity * side**2 / parts
    angles = [(2 * acos(-1.0_dp) * (i + 0.5_dp) / side, i = 0, side - 1)]
    sines = sin(angles)
    cosines = cos(angles)
    allocate(old, mold=cells)
    do part = 1, parts
      old(:, :, :) = cells
      !$omp parallel do private(j, u, v)
      do i = 0, side - 1
        do j = 0, side - 1
          u = courant * sines(i) * cosines(j)
          v = -courant * cosines(i) * sines(j)
          cells(:, j, i) = old(:, j, i) &
            + (mixing + max(u, 0.0_dp)) * (old(:, j, modulo(i - 1, side)) - old(:, j, i)) &
            + (mixing - min(u, 0.0_dp)) * (old(:, j, modulo(i + 1, side)) - old(:, j, i)) &
            + (mixing + max(v, 0.0_dp)) * (old(:, modulo(j - 1, side), i) - old(:, j, i)) &
            + (mixing - min(v, 0.0_dp)) * (old(:, modulo(j + 1, side), i) - old(:, j, i))
        end do
      end do
    end do
  end subroutine

  subroutine check(status)
    integer, intent(in) :: status
    if (status /= FK_OK) error stop fk_message(status)
  end subroutine

  real(dp) function argument(number)
    integer, intent(in) :: number
    character(32) :: text
    if (command_argument_count() /= 3) error stop "Usage: solver SIDE N_STEPS TOLERANCE"
    call get_command_argument(number, text)
    read (text, *) argument
  end function

  real(dp) function now()
    integer(int64) :: ticks, rate
    call system_clock(ticks, rate)
    now = real(ticks, dp) / rate
  end function
end program
