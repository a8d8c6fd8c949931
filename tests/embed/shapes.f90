! The Fortran module takes every sensible shape, and refuses the others. The model has 2 inputs and
! 3 outputs.
program shapes
  use, intrinsic :: iso_fortran_env, only: dp => real64, int8
  use, intrinsic :: ieee_arithmetic, only: ieee_is_nan
  use, intrinsic :: iso_c_binding, only: c_loc, c_size_t
  use fastkrig
  implicit none
  type(fk_model) :: model
  real(dp) :: x(2, 6), mean(3, 6), variance(3, 6), jacobian(2, 3, 6), wide(5, 6), one(3), slopes(2, 3), across(6, 3)
  real(dp) :: box(2, 2)
  integer(int8), allocatable, target :: bytes(:)
  integer :: statuses(3), unit, length, n

  call random_number(x)
  mean = 0
  if (fk_predict(model, x, mean) /= FK_WRONG_SIZE) error stop "a model that is not loaded"
  if (fk_load(model, "closure.fkm  ") /= FK_OK) error stop "load"
  if (fk_load(model, "none") /= FK_IO_ERROR) error stop "a missing file"
  if (fk_n_outputs(model) /= 3) error stop "a failed load lost the model"
  if (fk_predict(model, x, mean, variance, jacobian) /= FK_OK) error stop "a batch"
  if (fk_predict(model, x(:, 4), one, jacobian=slopes) /= FK_OK) error stop "one point"
  if (maxval(abs(one - mean(:, 4))) + maxval(abs(slopes - jacobian(:, :, 4))) > 1e-12_dp) error stop "its values"
  wide = 0
  wide(1:3:2, :) = x
  if (fk_predict(model, wide(1:3:2, :), mean, variance=wide(2:4, :)) /= FK_OK) error stop "sections"
  if (maxval(abs(wide(2:4, :) - variance)) > 1e-12_dp) error stop "their values"
  if (fk_predict(model, x(:, :0), mean(:, :0)) /= FK_OK) error stop "no point"
  if (fk_predict(model, x, across) /= FK_WRONG_SIZE) error stop "transposed"
  if (.not. all(ieee_is_nan(across))) error stop "results that look valid"
  if (fk_predict(model, x, mean(:, :5)) /= FK_WRONG_SIZE) error stop "too short"

  n = fk_size(model)
  x(:, :3) = reshape([3, 3, 3, 3, -2, 3], [2, 3])
  mean = 1
  if (fk_append(model, x(:, :3), mean(:, :3), statuses) /= FK_REPEATED) error stop "append"
  if (any(statuses /= [FK_OK, FK_REPEATED, FK_OK])) error stop "statuses"
  if (fk_remove(model, 0) /= FK_WRONG_SIZE) error stop "runs count from one"
  if (fk_remove(model, n + 1) /= FK_OK) error stop "remove"
  if (fk_get_run(model, n + 1, x(:, 6), one) /= FK_OK) error stop "get"
  if (nint(x(1, 6)) /= -2 .or. fk_message(FK_OK) /= "All is well.") error stop "the run that is left"

  open (newunit=unit, file="closure.fkm", access="stream")
  inquire (unit, size=length)
  allocate (bytes(length))
  read (unit) bytes
  if (fk_load_bytes(model, bytes) /= FK_OK) error stop "bytes"
  if (fk_size(model) /= n) error stop "their size"
  if (fk_map_bytes(model, c_loc(bytes), int(length, c_size_t)) /= FK_OK) error stop "in place"
  if (fk_remove(model, 1) /= FK_READ_ONLY) error stop "a change in place"
  if (fk_bounds(model, box) /= FK_OK .or. box(2, 1) < 0.9_dp) error stop "bounds"
  if (fk_check_bounds(model, [0.5_dp, 0.5_dp]) /= FK_OK) error stop "inside"
  if (fk_check_bounds(model, x) /= FK_OUTSIDE) error stop "outside"
  if (fk_input_name(model, 2) /= "x1" .or. fk_level_name(model, 2, 0) /= "") error stop "names"
  call fk_free(model)
  call fk_free(model)
end program
