! A program from outside. It prints the version and one prediction.
program user
  use, intrinsic :: iso_fortran_env, only: dp => real64
  use fastkrig
  implicit none
  type(fk_model) :: model
  real(dp) :: mean(1)
  if (fk_map(model, "model.fkm") /= FK_OK) error stop "map"
  if (fk_predict(model, [0.5_dp, 0.25_dp], mean) /= FK_OK) error stop "predict"
  print *, fk_version(), mean
  call fk_free(model)
end program
