! Calls the model that docs/embedding.md exports under the name "flood".
program dyke_height
  use, intrinsic :: iso_c_binding, only: c_double
  use flood_mod
  implicit none
  real(c_double) :: x(flood_n_inputs), gradient(flood_n_inputs)
  integer :: i

  x = [2000d0, 25d0, 50d0, 55d0, 7d0, 55.5d0, 5000d0, 300d0]
  print '(a)', '! height, cost, deviation, and the slope of the cost by the height'
  do i = 0, 4
    x(5) = 7d0 + 0.5d0 * i
    call flood_gradient(x, gradient)
    print '(f4.1, 3es24.15)', x(5), flood_mean(x), sqrt(flood_variance(x)), gradient(5)
  end do
end program
