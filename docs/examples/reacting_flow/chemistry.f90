! The costly closure of chemistry.py, without Cantera: three reactions of five-species air, at
! constant pressure. The rates and NASA polynomials are those of Cantera's air.yaml, above 1,000 K.
module chemistry
  use, intrinsic :: iso_fortran_env, only: dp => real64
  implicit none
  private
  public :: react
  integer, parameter :: n_substeps = 60
  real(dp), parameter :: pressure = 1e6_dp, time_step = 1e-5_dp
  real(dp), parameter :: gas_constant = 8314.46261815324_dp, one_atmosphere = 101325
  ! The species are O2, O, N, NO and N2.
  real(dp), parameter :: masses(5) = [31.998_dp, 15.999_dp, 14.007_dp, 30.006_dp, 28.014_dp]
  real(dp), parameter :: nasa(7, 5) = reshape([ &
    3.28253784_dp, 1.48308754e-3_dp, -7.57966669e-7_dp, 2.09470555e-10_dp, -2.16717794e-14_dp, -1088.45772_dp, 5.45323129_dp, &
    2.56942078_dp, -8.59741137e-5_dp, 4.19484589e-8_dp, -1.00177799e-11_dp, 1.22833691e-15_dp, 29217.5791_dp, 4.78433864_dp, &
    2.4159429_dp, 1.7489065e-4_dp, -1.1902369e-7_dp, 3.0226245e-11_dp, -2.0360982e-15_dp, 56133.773_dp, 4.6496096_dp, &
    3.2606056_dp, 1.1911043e-3_dp, -4.2917048e-7_dp, 6.9457669e-11_dp, -4.0336099e-15_dp, 9920.9746_dp, 6.3693027_dp, &
    2.92664_dp, 1.4879768e-3_dp, -5.68476e-7_dp, 1.0097038e-10_dp, -6.753351e-15_dp, -922.7977_dp, 5.980528_dp], [7, 5])
  ! What 2 O + M = O2 + M, N + NO = N2 + O, and N + O2 = NO + O make of each species.
  real(dp), parameter :: made(5, 3) = reshape([1, -2, 0, 0, 0, 0, 1, -1, -1, 1, -1, 1, -1, 1, 0], [5, 3])

contains

  ! Writes the changes of the temperature and of the five mass fractions, for the learner's inputs.
  integer function react(inputs, changes)
    real(dp), intent(in) :: inputs(:, :)
    real(dp), intent(out) :: changes(:, :)
    real(dp) :: before(6), cell(6)
    integer :: i, k
    do i = 1, size(inputs, 2)
      before = [inputs(:, i), 1 - sum(inputs(2:, i))]
      cell = before
      do k = 1, n_substeps ! they start short, while the radicals settle
        call advance(cell, time_step * (k**3 - (k - 1)**3) / n_substeps**3)
      end do
      changes(:, i) = cell - before
    end do
    react = 0
  end function

  ! One step of a second-order Rosenbrock method, which stiffness does not upset.
  subroutine advance(cell, step)
    real(dp), intent(inout) :: cell(6)
    real(dp), intent(in) :: step
    real(dp), parameter :: gamma = 1 - sqrt(0.5_dp), nudges(6) = [1e-3_dp, spread(1e-7_dp, 1, 5)]
    real(dp) :: matrix(6, 6), slope(6), moved(6), first(6), second(6)
    integer :: j
    slope = rates(cell)
    do j = 1, 6
      moved = cell
      moved(j) = moved(j) + nudges(j)
      matrix(:, j) = -gamma * step * (rates(moved) - slope) / nudges(j)
      matrix(j, j) = matrix(j, j) + 1
    end do
    first = solved(matrix, slope)
    second = solved(matrix, rates(cell + step * first) - 2 * first)
    cell = cell + step * (1.5_dp * first + 0.5_dp * second)
  end subroutine

  function rates(cell)
    real(dp), intent(in) :: cell(6)
    real(dp) :: rates(6), t, total, density, c(5), heats(5), enthalpies(5), entropies(5), constants(3), net(3)
    t = cell(1)
    total = pressure / (gas_constant * t)
    density = total / sum(cell(2:) / masses)
    c = density * cell(2:) / masses
    heats = matmul([1.0_dp, t, t**2, t**3, t**4], nasa(:5, :))
    enthalpies = matmul([1.0_dp, t / 2, t**2 / 3, t**3 / 4, t**4 / 5, 1 / t], nasa(:6, :))
    entropies = matmul([log(t), t, t**2 / 2, t**3 / 3, t**4 / 4], nasa(:5, :)) + nasa(7, :)
    constants = exp(matmul(entropies - enthalpies, made))
    net(1) = 1.2e11_dp / t * total * (c(2)**2 - c(1) * one_atmosphere / (gas_constant * t) / constants(1))
    net(2) = 2.7e10_dp * exp(-1485320 / (gas_constant * t)) * (c(3) * c(4) - c(5) * c(2) / constants(2))
    net(3) = 9e6_dp * t * exp(-27196000 / (gas_constant * t)) * (c(3) * c(1) - c(4) * c(2) / constants(3))
    rates(1) = -t * dot_product(enthalpies, matmul(made, net)) / dot_product(c, heats)
    rates(2:) = matmul(made, net) * masses / density
  end function

  ! Gauss-Jordan elimination. The matrix is dominated by its diagonal, so it needs no pivoting.
  function solved(matrix, vector)
    real(dp), intent(in) :: matrix(6, 6), vector(6)
    real(dp) :: solved(6), rows(7, 6)
    integer :: i, j
    rows(:6, :) = transpose(matrix)
    rows(7, :) = vector
    do i = 1, 6
      rows(:, i) = rows(:, i) / rows(i, i)
      do j = 1, 6
        if (j /= i) rows(:, j) = rows(:, j) - rows(i, j) * rows(:, i)
      end do
    end do
    solved = rows(7, :)
  end function
end module
