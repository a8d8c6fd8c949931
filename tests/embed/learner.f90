! Uses each function of the learner, and fk_fit and fk_refit, and stops at the first surprise.
module problem
  use, intrinsic :: iso_c_binding, only: dp => c_double
  implicit none
  real(dp), allocatable :: heard(:)
contains
  integer function closure(x, y)
    real(dp), intent(in) :: x(:, :)
    real(dp), intent(out) :: y(:, :)
    y(1, :) = sin(4 * x(1, :)) * x(2, :)
    y(2, :) = exp(x(1, :) - x(2, :))
    closure = 0
  end function

  ! The next two stand in for two ranks. The first only speaks, and the second hears what it said.
  integer function speak(mine, all)
    real(dp), intent(in) :: mine(:)
    real(dp), intent(out) :: all(:, :)
    heard = [heard, mine]
    all = spread(mine, 2, 2)
    speak = 0
  end function

  integer function listen(mine, all)
    real(dp), intent(in) :: mine(:)
    real(dp), intent(out) :: all(:, :)
    all(:, 1) = heard(:size(mine))
    all(:, 2) = mine
    heard = heard(size(mine) + 1:)
    listen = 0
  end function

  subroutine expect(condition, what)
    logical, intent(in) :: condition
    character(*), intent(in) :: what
    if (.not. condition) error stop what
  end subroutine
end module

program main
  use fastkrig
  use problem
  implicit none
  real(dp), parameter :: bounds(2, 2) = reshape([0, 1, 0, 1], [2, 2]), tolerances(2) = 1e-3_dp
  type(fk_learner) :: first, second
  type(fk_model) :: model
  type(fk_report) :: report
  real(dp) :: x(2, 400), y(2, 400), again(2, 400), truth(2, 400)
  integer, allocatable :: rows(:)
  integer :: i, status

  x = reshape([(modulo(i * [0.7548776662_dp, 0.5698402910_dp], 1.0_dp), i = 1, 400)], [2, 400])
  status = closure(x, truth)
  call expect(fk_learner_create(first, bounds, tolerances, capacity=60) == FK_OK, "create")
  call expect(fk_learner_save(first, "first.fkl") == FK_OK, "save")
  call expect(fk_learn(first, closure, x, y) == FK_OK, "learn")
  call expect(maxval(abs(y - truth)) < 5e-3_dp, "accuracy")
  call expect(fk_learn(first, closure, x, again(:, :9)) == FK_WRONG_SIZE, "shapes")

  call expect(fk_learner_load(second, "first.fkl") == FK_OK, "load")
  status = fk_learner_ask(second, x, again, rows)
  do while (size(rows) > 0)
    again(:, rows) = truth(:, rows)
    status = fk_learner_tell(second, x, again, rows)
  end do
  call expect(status == FK_OK .and. all(again == y), "halves")

  allocate (heard(0))
  call expect(fk_learner_load(second, "first.fkl") == FK_OK, "load again")
  call expect(fk_learner_share(first, 2, speak) == FK_OK, "speak")
  call expect(fk_learner_share(second, 2, listen) == FK_OK, "listen")
  report = fk_learner_report(second)
  call expect(report%n_runs > 20 .and. report%n_calls == 0, "sharing")
  call expect(fk_learner_add(second, x, truth) == FK_OK, "add")

  call expect(fk_learner_model(second, model) == FK_OK, "model")
  call expect(fk_predict(model, x, y) == FK_OK, "predict")
  call expect(maxval(abs(y - truth)) < 1e-2_dp, "the model's accuracy")
  call expect(fk_fit(model, x(:, :20), truth(1, :20)) == FK_OK, "fit")
  call expect(fk_append(model, x(:, 21:60), truth(1, 21:60)) == FK_OK, "append")
  call expect(fk_refit(model) == FK_OK, "refit")
  call expect(fk_predict(model, x, y(1, :)) == FK_OK, "predict again")
  call expect(maxval(abs(y(1, :) - truth(1, :))) < 1.2e-2_dp, "the fit's accuracy") ! Python has 1.08e-2

  call fk_free(model)
  call fk_learner_free(first)
  call fk_learner_free(second)
  deallocate (rows, heard)
end program
