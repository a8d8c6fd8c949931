! The solver in Fortran with OpenMP. It calls the chemistry only where the surrogate is unsure.
module reacting_flow
  use, intrinsic :: iso_c_binding, only: dp => c_double, c_int
  use fastkrig
  implicit none
  private
  integer, parameter :: block_size = 256
  character(*), parameter :: file = "closure.fkm"

  abstract interface
    ! Either writes the true changes for some inputs, or looks at a step's cells and changes.
    subroutine exchange(count, given, changes) bind(c)
      import :: dp, c_int
      integer(c_int), value :: count
      real(dp) :: given(*), changes(6, count)
    end subroutine
    ! Estimates the kernel of the model in the file again, and writes it back.
    subroutine action() bind(c)
    end subroutine
  end interface

contains

  subroutine solve(side, n_steps, speed, diffusivity, limits, cells, calls, react, refit, watch) &
      bind(c)
    integer(c_int), value :: side, n_steps
    real(dp), value :: speed, diffusivity
    real(dp), intent(in) :: limits(6)
    real(dp), intent(inout) :: cells(6, side * side)
    integer(c_int), intent(out) :: calls
    procedure(exchange) :: react, watch
    procedure(action) :: refit
    type(fk_model) :: model
    real(dp), allocatable :: changes(:, :), inputs(:, :), outputs(:, :)
    integer, allocatable :: rows(:), chosen(:)
    integer :: step, stride, status, calls_at_refit, i

    call check(fk_load(model, file))
    allocate(changes, mold=cells)
    calls = 0
    calls_at_refit = 0
    do step = 1, n_steps
      call transport(side, speed, diffusivity, cells)
      rows = [(i, i = 1, side * side)]
      call predict(model, cells, limits, rows, changes)
      do while (size(rows) > 0)
        ! Neighbours are nearly copies. A few cells, evenly spread, teach enough for most others.
        stride = (size(rows) - 1) / max(fk_size(model) / 32, 4) + 1
        chosen = rows(::stride)
        inputs = cells(:5, chosen)
        outputs = changes(:, chosen)
        call react(size(chosen), inputs, outputs)
        changes(:, chosen) = outputs
        calls = calls + size(chosen)
        status = fk_append(model, inputs, outputs)
        if (status /= FK_REPEATED) call check(status)
        if (4 * (calls - calls_at_refit) > fk_size(model)) then
          call check(fk_save(model, file))
          call fk_free(model)
          call refit()
          call check(fk_load(model, file))
          calls_at_refit = calls
        end if
        rows = pack(rows, [(mod(i - 1, stride) > 0, i = 1, size(rows))])
        call predict(model, cells, limits, rows, changes)
      end do
      call watch(side * side, cells, changes)
      cells = cells + changes
    end do
    call check(fk_save(model, file))
    call fk_free(model)
  end subroutine

  ! Writes the changes of some cells, and keeps the rows of those that are too uncertain.
  subroutine predict(model, cells, limits, rows, changes)
    type(fk_model), intent(in) :: model
    real(dp), intent(in) :: cells(:, :), limits(6)
    integer, allocatable, intent(inout) :: rows(:)
    real(dp), intent(inout) :: changes(:, :)
    real(dp) :: inputs(5, block_size), mean(6, block_size), variance(6, block_size)
    logical, allocatable :: is_unsure(:)
    integer :: top, count, i

    allocate(is_unsure(size(rows)))
    !$omp parallel do private(inputs, mean, variance, count, i) schedule(dynamic)
    do top = 0, size(rows) - 1, block_size
      count = min(block_size, size(rows) - top)
      inputs(:, :count) = cells(:5, rows(top + 1:top + count))
      call check(fk_predict(model, inputs(:, :count), mean(:, :count), variance(:, :count)))
      do i = 1, count
        changes(:, rows(top + i)) = mean(:, i)
        is_unsure(top + i) = .not. all(variance(:, i) <= limits**2)
      end do
    end do
    rows = pack(rows, is_unsure)
  end subroutine

  ! Moves the cells a step on, by upwind differences in as many parts as stability needs.
  subroutine transport(side, speed, diffusivity, cells)
    integer, intent(in) :: side
    real(dp), intent(in) :: speed, diffusivity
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
end module
