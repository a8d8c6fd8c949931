! fastkrig's C library for Fortran. The functions are those of fastkrig.h, and return a status.
!
! Points are columns: x(inputs, count), mean, variance and y(outputs, count), and
! jacobian(inputs, outputs, count). Extents of one may be left out. Runs and inputs are counted
! from one. A level is the number that stands for it in x, from zero.
module fastkrig
  use, intrinsic :: iso_c_binding
  use, intrinsic :: ieee_arithmetic, only: ieee_value, ieee_quiet_nan
  implicit none
  private
  public :: fk_load, fk_load_bytes, fk_save, fk_free, fk_n_inputs, fk_n_outputs, fk_size
  public :: fk_predict, fk_append, fk_remove, fk_get_run, fk_message, fk_version
  public :: fk_map, fk_map_bytes, fk_input_name, fk_level_name, fk_bounds, fk_check_bounds
  public :: fk_fit, fk_refit, fk_learner_create, fk_learner_free, fk_learn, fk_learner_ask, fk_learner_tell
  public :: fk_learner_add, fk_learner_share, fk_learner_save, fk_learner_load, fk_learner_report
  public :: fk_learner_model, fk_closure, fk_allgather

  integer, parameter, public :: FK_OK = 0, FK_FULL = 1, FK_REPEATED = 2, FK_NOT_FINITE = 3, &
    FK_WRONG_SIZE = 4, FK_BUSY = 5, FK_ESSENTIAL = 6, FK_NO_MEMORY = 7, FK_IO_ERROR = 8, &
    FK_BAD_FILE = 9, FK_NEWER_FILE = 10, FK_NO_VARIANCE = 11, FK_OUTSIDE = 12, FK_READ_ONLY = 13, &
    FK_CLOSURE_FAILED = 14, FK_NO_REFIT = 15, FK_NOT_POSITIVE = 16

  ! A handle: a copy refers to the same model, which is freed once.
  type, public :: fk_model
    private
    type(c_ptr) :: handle = c_null_ptr
  end type

  type, public :: fk_learner
    private
    type(c_ptr) :: handle = c_null_ptr
  end type

  type, public, bind(c) :: fk_report
    integer(c_int) :: n_inputs, n_outputs
    integer(c_int64_t) :: n_runs, n_calls, n_answers, n_checked, n_wrong, n_failed
  end type

  ! Each returns zero unless it fails. `all` has a column for each rank.
  abstract interface
    integer function fk_closure(x, y)
      import
      real(c_double), intent(in) :: x(:, :)
      real(c_double), intent(out) :: y(:, :)
    end function
    integer function fk_allgather(mine, all)
      import
      real(c_double), intent(in) :: mine(:)
      real(c_double), intent(out) :: all(:, :)
    end function
  end interface

  ! What C passes back to the next two, with the extents that it leaves out.
  type :: callback
    procedure(fk_closure), pointer, nopass :: closure => null()
    procedure(fk_allgather), pointer, nopass :: allgather => null()
    integer :: extents(2) = 0
  end type

  interface
    integer(c_int) function c_fit(n_inputs, n_outputs, count, x, y, model) bind(c, name="fk_fit")
      import
      integer(c_int), value :: n_inputs, n_outputs
      integer(c_size_t), value :: count
      type(c_ptr), value :: x, y
      type(c_ptr), intent(out) :: model
    end function
    integer(c_int) function c_refit(model) bind(c, name="fk_refit")
      import
      type(c_ptr), value :: model
    end function
    integer(c_int) function c_create(n_inputs, n_outputs, bounds, tolerances, capacity, seed, learner) &
        bind(c, name="fk_learner_create")
      import
      integer(c_int), value :: n_inputs, n_outputs, capacity, seed
      real(c_double), intent(in) :: bounds(*), tolerances(*)
      type(c_ptr), intent(out) :: learner
    end function
    subroutine c_learner_free(learner) bind(c, name="fk_learner_free")
      import
      type(c_ptr), value :: learner
    end subroutine
    integer(c_int) function c_learn(learner, closure, context, count, x, y) bind(c, name="fk_learn")
      import
      type(c_ptr), value :: learner, context, x, y
      type(c_funptr), value :: closure
      integer(c_size_t), value :: count
    end function
    integer(c_int) function c_ask(learner, count, x, y, n_wanted, rows) bind(c, name="fk_learner_ask")
      import
      type(c_ptr), value :: learner, x, y
      integer(c_size_t), value :: count
      integer(c_size_t), intent(out) :: n_wanted, rows(*)
    end function
    integer(c_int) function c_tell(learner, count, x, y, n_wanted, rows) bind(c, name="fk_learner_tell")
      import
      type(c_ptr), value :: learner, x, y
      integer(c_size_t), value :: count
      integer(c_size_t), intent(out) :: n_wanted, rows(*)
    end function
    integer(c_int) function c_add(learner, count, x, y) bind(c, name="fk_learner_add")
      import
      type(c_ptr), value :: learner, x, y
      integer(c_size_t), value :: count
    end function
    integer(c_int) function c_share(learner, n_ranks, allgather, context) bind(c, name="fk_learner_share")
      import
      type(c_ptr), value :: learner, context
      integer(c_int), value :: n_ranks
      type(c_funptr), value :: allgather
    end function
    integer(c_int) function c_learner_save(learner, path) bind(c, name="fk_learner_save")
      import
      type(c_ptr), value :: learner
      character(kind=c_char), intent(in) :: path(*)
    end function
    integer(c_int) function c_learner_load(path, learner) bind(c, name="fk_learner_load")
      import
      character(kind=c_char), intent(in) :: path(*)
      type(c_ptr), intent(out) :: learner
    end function
    type(fk_report) function c_report(learner) bind(c, name="fk_learner_report")
      import
      type(c_ptr), value :: learner
    end function
    integer(c_int) function c_learner_model(learner, model) bind(c, name="fk_learner_model")
      import
      type(c_ptr), value :: learner
      type(c_ptr), intent(out) :: model
    end function
  end interface

  interface
    integer(c_int) function c_load(path, model) bind(c, name="fk_load")
      import
      character(kind=c_char), intent(in) :: path(*)
      type(c_ptr), intent(out) :: model
    end function
    integer(c_int) function c_load_bytes(bytes, size, model) bind(c, name="fk_load_bytes")
      import
      integer(c_int8_t), intent(in) :: bytes(*)
      integer(c_size_t), value :: size
      type(c_ptr), intent(out) :: model
    end function
    integer(c_int) function c_save(model, path) bind(c, name="fk_save")
      import
      type(c_ptr), value :: model
      character(kind=c_char), intent(in) :: path(*)
    end function
    subroutine c_free(model) bind(c, name="fk_free")
      import
      type(c_ptr), value :: model
    end subroutine
    pure integer(c_int) function c_n_inputs(model) bind(c, name="fk_n_inputs")
      import
      type(c_ptr), value :: model
    end function
    pure integer(c_int) function c_n_outputs(model) bind(c, name="fk_n_outputs")
      import
      type(c_ptr), value :: model
    end function
    pure integer(c_int) function c_size(model) bind(c, name="fk_size")
      import
      type(c_ptr), value :: model
    end function
    integer(c_int) function c_predict(model, count, x, mean, variance, jacobian) bind(c, name="fk_predict")
      import
      type(c_ptr), value :: model, x, mean, variance, jacobian
      integer(c_size_t), value :: count
    end function
    integer(c_int) function c_append(model, count, x, y, statuses) bind(c, name="fk_append")
      import
      type(c_ptr), value :: model, x, y
      integer(c_size_t), value :: count
      integer(c_int), intent(out) :: statuses(*)
    end function
    integer(c_int) function c_remove(model, run) bind(c, name="fk_remove")
      import
      type(c_ptr), value :: model
      integer(c_int), value :: run
    end function
    integer(c_int) function c_get_run(model, run, x, y) bind(c, name="fk_get_run")
      import
      type(c_ptr), value :: model
      integer(c_int), value :: run
      real(c_double), intent(out) :: x(*), y(*)
    end function
    type(c_ptr) function c_message(status) bind(c, name="fk_message")
      import
      integer(c_int), value :: status
    end function
    type(c_ptr) function c_version() bind(c, name="fk_version")
      import
    end function
    integer(c_int) function c_map(path, model) bind(c, name="fk_map")
      import
      character(kind=c_char), intent(in) :: path(*)
      type(c_ptr), intent(out) :: model
    end function
    integer(c_int) function c_map_bytes(bytes, size, model) bind(c, name="fk_map_bytes")
      import
      type(c_ptr), value :: bytes
      integer(c_size_t), value :: size
      type(c_ptr), intent(out) :: model
    end function
    type(c_ptr) function c_input_name(model, input) bind(c, name="fk_input_name")
      import
      type(c_ptr), value :: model
      integer(c_int), value :: input
    end function
    type(c_ptr) function c_level_name(model, input, level) bind(c, name="fk_level_name")
      import
      type(c_ptr), value :: model
      integer(c_int), value :: input, level
    end function
    integer(c_int) function c_bounds(model, bounds) bind(c, name="fk_bounds")
      import
      type(c_ptr), value :: model
      real(c_double), intent(out) :: bounds(*)
    end function
    integer(c_int) function c_check_bounds(model, count, x) bind(c, name="fk_check_bounds")
      import
      type(c_ptr), value :: model, x
      integer(c_size_t), value :: count
    end function
  end interface

contains

  ! A model that the handle held before is freed, but only if the new one loads.
  recursive integer function fk_load(model, path) result(status)
    type(fk_model), intent(inout) :: model
    character(*), intent(in) :: path
    type(c_ptr) :: loaded
    status = c_load(trim(path) // c_null_char, loaded)
    if (status == FK_OK) call replace(model, loaded)
  end function

  recursive integer function fk_load_bytes(model, bytes) result(status)
    type(fk_model), intent(inout) :: model
    integer(c_int8_t), intent(in) :: bytes(:)
    type(c_ptr) :: loaded
    status = c_load_bytes(bytes, size(bytes, kind=c_size_t), loaded)
    if (status == FK_OK) call replace(model, loaded)
  end function

  recursive integer function fk_map(model, path) result(status)
    type(fk_model), intent(inout) :: model
    character(*), intent(in) :: path
    type(c_ptr) :: mapped
    status = c_map(trim(path) // c_null_char, mapped)
    if (status == FK_OK) call replace(model, mapped)
  end function

  ! The bytes are given by their address, as MPI_Win_shared_query returns it.
  recursive integer function fk_map_bytes(model, bytes, size) result(status)
    type(fk_model), intent(inout) :: model
    type(c_ptr), intent(in) :: bytes
    integer(c_size_t), intent(in) :: size
    type(c_ptr) :: mapped
    status = c_map_bytes(bytes, size, mapped)
    if (status == FK_OK) call replace(model, mapped)
  end function

  recursive integer function fk_save(model, path) result(status)
    type(fk_model), intent(in) :: model
    character(*), intent(in) :: path
    status = c_save(model%handle, trim(path) // c_null_char)
  end function

  recursive subroutine fk_free(model)
    type(fk_model), intent(inout) :: model
    call replace(model, c_null_ptr)
  end subroutine

  pure recursive integer function fk_n_inputs(model)
    type(fk_model), intent(in) :: model
    fk_n_inputs = c_n_inputs(model%handle)
  end function

  pure recursive integer function fk_n_outputs(model)
    type(fk_model), intent(in) :: model
    fk_n_outputs = c_n_outputs(model%handle)
  end function

  pure recursive integer function fk_size(model)
    type(fk_model), intent(in) :: model
    fk_size = c_size(model%handle)
  end function

  recursive integer function fk_predict(model, x, mean, variance, jacobian) result(status)
    type(fk_model), intent(in) :: model
    real(c_double), intent(in), contiguous, target :: x(..)
    real(c_double), intent(inout), contiguous, target :: mean(..)
    real(c_double), intent(inout), contiguous, target, optional :: variance(..), jacobian(..)
    type(c_ptr) :: variances, jacobians
    integer :: d, m, count
    logical :: fit
    d = fk_n_inputs(model)
    m = fk_n_outputs(model)
    count = size(x) / max(d, 1)
    fit = d > 0 .and. has_shape(x, [d, count]) .and. has_shape(mean, [m, count])
    variances = c_null_ptr
    jacobians = c_null_ptr
    if (present(variance)) then
      fit = fit .and. has_shape(variance, [m, count])
      variances = address(variance)
    end if
    if (present(jacobian)) then
      fit = fit .and. has_shape(jacobian, [d, m, count])
      jacobians = address(jacobian)
    end if
    if (fit) then
      status = c_predict(model%handle, int(count, c_size_t), address(x), address(mean), variances, jacobians)
    else
      status = FK_WRONG_SIZE
      call fill_nan(address(mean), size(mean))
      if (present(variance)) call fill_nan(variances, size(variance))
      if (present(jacobian)) call fill_nan(jacobians, size(jacobian))
    end if
  end function

  recursive integer function fk_append(model, x, y, statuses) result(status)
    type(fk_model), intent(inout) :: model
    real(c_double), intent(in), contiguous, target :: x(..), y(..)
    integer, intent(out), optional :: statuses(:)
    integer(c_int), allocatable :: own(:)
    integer :: d, count
    d = fk_n_inputs(model)
    count = size(x) / max(d, 1)
    status = FK_WRONG_SIZE
    if (present(statuses)) then
      statuses = status
      if (size(statuses) /= count) return
    end if
    if (.not. (has_shape(x, [d, count]) .and. has_shape(y, [fk_n_outputs(model), count]))) return
    allocate (own(count), stat=status)
    if (status /= 0) then
      status = FK_NO_MEMORY
      if (present(statuses)) statuses = status
      return
    end if
    status = c_append(model%handle, int(count, c_size_t), address(x), address(y), own)
    if (present(statuses)) statuses = own
  end function

  recursive integer function fk_remove(model, run) result(status)
    type(fk_model), intent(inout) :: model
    integer, intent(in) :: run
    status = c_remove(model%handle, int(run - 1, c_int))
  end function

  recursive integer function fk_get_run(model, run, x, y) result(status)
    type(fk_model), intent(in) :: model
    integer, intent(in) :: run
    real(c_double), intent(inout) :: x(:), y(:)
    status = FK_WRONG_SIZE
    if (size(x) == fk_n_inputs(model) .and. size(y) == fk_n_outputs(model)) &
      status = c_get_run(model%handle, int(run - 1, c_int), x, y)
  end function

  recursive function fk_message(status) result(message)
    integer, intent(in) :: status
    character(:), allocatable :: message
    call copy_text(c_message(int(status, c_int)), message)
  end function

  recursive function fk_version() result(version)
    character(:), allocatable :: version
    call copy_text(c_version(), version)
  end function

  ! The next two are empty if there is no such name.
  recursive function fk_input_name(model, input) result(name)
    type(fk_model), intent(in) :: model
    integer, intent(in) :: input
    character(:), allocatable :: name
    call copy_text(c_input_name(model%handle, int(input - 1, c_int)), name)
  end function

  recursive function fk_level_name(model, input, level) result(name)
    type(fk_model), intent(in) :: model
    integer, intent(in) :: input, level
    character(:), allocatable :: name
    call copy_text(c_level_name(model%handle, int(input - 1, c_int), int(level, c_int)), name)
  end function

  recursive integer function fk_bounds(model, bounds) result(status)
    type(fk_model), intent(in) :: model
    real(c_double), intent(inout) :: bounds(:, :)
    status = FK_WRONG_SIZE
    if (size(bounds, 1) == 2 .and. size(bounds, 2) == fk_n_inputs(model)) status = c_bounds(model%handle, bounds)
  end function

  recursive integer function fk_check_bounds(model, x) result(status)
    type(fk_model), intent(in) :: model
    real(c_double), intent(in), contiguous, target :: x(..)
    integer :: count
    count = size(x) / max(fk_n_inputs(model), 1)
    status = FK_WRONG_SIZE
    if (has_shape(x, [fk_n_inputs(model), count])) status = c_check_bounds(model%handle, int(count, c_size_t), address(x))
  end function

  recursive integer function fk_fit(model, x, y) result(status)
    type(fk_model), intent(inout) :: model
    real(c_double), intent(in), contiguous, target :: x(:, :), y(..)
    type(c_ptr) :: fitted
    integer :: m
    m = size(y) / max(size(x, 2), 1)
    status = FK_WRONG_SIZE
    if (.not. has_shape(y, [m, size(x, 2)])) return
    status = c_fit(size(x, 1, c_int), int(m, c_int), size(x, 2, c_size_t), address(x), address(y), fitted)
    if (c_associated(fitted)) call replace(model, fitted)
  end function

  recursive integer function fk_refit(model) result(status)
    type(fk_model), intent(inout) :: model
    status = c_refit(model%handle)
  end function

  ! bounds(2, inputs), and a tolerance for each output.
  recursive integer function fk_learner_create(learner, bounds, tolerances, capacity, seed) result(status)
    type(fk_learner), intent(inout) :: learner
    real(c_double), intent(in) :: bounds(:, :), tolerances(:)
    integer, intent(in), optional :: capacity, seed
    integer(c_int) :: options(2)
    type(c_ptr) :: made
    options = 0
    if (present(capacity)) options(1) = int(capacity, c_int)
    if (present(seed)) options(2) = int(seed, c_int)
    status = FK_WRONG_SIZE
    if (size(bounds, 1) /= 2) return
    status = c_create(size(bounds, 2, c_int), size(tolerances, 1, c_int), bounds, tolerances, options(1), options(2), made)
    if (status == FK_OK) call replace_learner(learner, made)
  end function

  recursive subroutine fk_learner_free(learner)
    type(fk_learner), intent(inout) :: learner
    call replace_learner(learner, c_null_ptr)
  end subroutine

  recursive integer function fk_learn(learner, closure, x, y) result(status)
    type(fk_learner), intent(inout) :: learner
    procedure(fk_closure) :: closure
    real(c_double), intent(in), contiguous, target :: x(..)
    real(c_double), intent(inout), contiguous, target :: y(..)
    type(callback), target :: context
    type(fk_report) :: report
    report = c_report(learner%handle)
    context%closure => closure
    context%extents = [report%n_inputs, report%n_outputs]
    if (count_of(learner, x, y) < 0) then
      status = FK_WRONG_SIZE
      call fill_nan(address(y), size(y))
    else
      status = c_learn(learner%handle, c_funloc(call_closure), c_loc(context), count_of(learner, x, y), address(x), address(y))
    end if
  end function

  ! The next two give `rows` the columns of x whose true results are wanted in y.
  recursive integer function fk_learner_ask(learner, x, y, rows) result(status)
    type(fk_learner), intent(inout) :: learner
    real(c_double), intent(in), contiguous, target :: x(..)
    real(c_double), intent(inout), contiguous, target :: y(..)
    integer, allocatable, intent(out) :: rows(:)
    status = take_round(c_ask, learner, x, y, rows)
  end function

  recursive integer function fk_learner_tell(learner, x, y, rows) result(status)
    type(fk_learner), intent(inout) :: learner
    real(c_double), intent(in), contiguous, target :: x(..)
    real(c_double), intent(inout), contiguous, target :: y(..)
    integer, allocatable, intent(out) :: rows(:)
    status = take_round(c_tell, learner, x, y, rows)
  end function

  recursive integer function fk_learner_add(learner, x, y) result(status)
    type(fk_learner), intent(inout) :: learner
    real(c_double), intent(in), contiguous, target :: x(..), y(..)
    status = FK_WRONG_SIZE
    if (count_of(learner, x, y) >= 0) status = c_add(learner%handle, count_of(learner, x, y), address(x), address(y))
  end function

  recursive integer function fk_learner_share(learner, n_ranks, allgather) result(status)
    type(fk_learner), intent(inout) :: learner
    integer, intent(in) :: n_ranks
    procedure(fk_allgather) :: allgather
    type(callback), target :: context
    context%allgather => allgather
    context%extents = n_ranks
    status = c_share(learner%handle, int(n_ranks, c_int), c_funloc(call_allgather), c_loc(context))
  end function

  recursive integer function fk_learner_save(learner, path) result(status)
    type(fk_learner), intent(in) :: learner
    character(*), intent(in) :: path
    status = c_learner_save(learner%handle, trim(path) // c_null_char)
  end function

  recursive integer function fk_learner_load(learner, path) result(status)
    type(fk_learner), intent(inout) :: learner
    character(*), intent(in) :: path
    type(c_ptr) :: loaded
    status = c_learner_load(trim(path) // c_null_char, loaded)
    if (status == FK_OK) call replace_learner(learner, loaded)
  end function

  recursive type(fk_report) function fk_learner_report(learner)
    type(fk_learner), intent(in) :: learner
    fk_learner_report = c_report(learner%handle)
  end function

  recursive integer function fk_learner_model(learner, model) result(status)
    type(fk_learner), intent(in) :: learner
    type(fk_model), intent(inout) :: model
    type(c_ptr) :: fitted
    status = c_learner_model(learner%handle, fitted)
    if (c_associated(fitted)) call replace(model, fitted)
  end function

  recursive integer function take_round(step, learner, x, y, rows) result(status)
    procedure(c_ask) :: step
    type(fk_learner), intent(in) :: learner
    real(c_double), intent(in), contiguous, target :: x(..)
    real(c_double), intent(inout), contiguous, target :: y(..)
    integer, allocatable, intent(out) :: rows(:)
    integer(c_size_t), allocatable :: wanted(:)
    integer(c_size_t) :: count, n_wanted
    count = count_of(learner, x, y)
    allocate (wanted(max(count, 1_c_size_t)))
    n_wanted = 0
    status = FK_WRONG_SIZE
    if (count >= 0) status = step(learner%handle, count, address(x), address(y), n_wanted, wanted)
    rows = int(wanted(:n_wanted)) + 1
  end function

  ! The number of points, or -1 if the arrays do not suit the learner.
  recursive integer(c_size_t) function count_of(learner, x, y) result(count)
    type(fk_learner), intent(in) :: learner
    real(c_double), intent(in) :: x(..), y(..)
    type(fk_report) :: report
    integer :: n
    report = c_report(learner%handle)
    n = size(x) / max(report%n_inputs, 1)
    count = -1
    if (has_shape(x, [int(report%n_inputs), n]) .and. has_shape(y, [int(report%n_outputs), n])) count = n
  end function

  recursive integer(c_int) function call_closure(count, x, y, context) bind(c, name="fk_fortran_closure")
    integer(c_size_t), value :: count
    type(c_ptr), value :: x, y, context
    type(callback), pointer :: given
    real(c_double), pointer :: points(:, :), results(:, :)
    call c_f_pointer(context, given)
    call c_f_pointer(x, points, [given%extents(1), int(count)])
    call c_f_pointer(y, results, [given%extents(2), int(count)])
    call_closure = int(given%closure(points, results), c_int)
  end function

  recursive integer(c_int) function call_allgather(count, mine, all, context) bind(c, name="fk_fortran_allgather")
    integer(c_size_t), value :: count
    real(c_double), intent(in) :: mine(count)
    type(c_ptr), value :: all, context
    type(callback), pointer :: given
    real(c_double), pointer :: gathered(:, :)
    call c_f_pointer(context, given)
    call c_f_pointer(all, gathered, [int(count), given%extents(1)])
    call_allgather = int(given%allgather(mine, gathered), c_int)
  end function

  recursive subroutine replace_learner(learner, handle)
    type(fk_learner), intent(inout) :: learner
    type(c_ptr), intent(in) :: handle
    call c_learner_free(learner%handle)
    learner%handle = handle
  end subroutine

  recursive subroutine copy_text(start, text)
    type(c_ptr), intent(in) :: start
    character(:), allocatable, intent(out) :: text
    character(kind=c_char), pointer :: letters(:)
    integer :: i
    text = ""
    if (.not. c_associated(start)) return
    call c_f_pointer(start, letters, [2**24])
    do i = 1, size(letters)
      if (letters(i) == c_null_char) exit
      text = text // letters(i)
    end do
  end subroutine

  recursive subroutine replace(model, handle)
    type(fk_model), intent(inout) :: model
    type(c_ptr), intent(in) :: handle
    call c_free(model%handle)
    model%handle = handle
  end subroutine

  ! Whether an array has these extents, once those of one are left out of both.
  pure recursive logical function has_shape(array, extents)
    real(c_double), intent(in) :: array(..)
    integer, intent(in) :: extents(:)
    integer :: i, j
    has_shape = size(array) == product(extents)
    j = 0
    do i = 1, rank(array)
      if (size(array, i) == 1 .or. size(array) == 0 .or. .not. has_shape) cycle
      j = j + findloc(extents(j + 1:) /= 1, .true., 1)
      has_shape = size(array, i) == extents(j)
    end do
  end function

  recursive type(c_ptr) function address(array)
    real(c_double), intent(in), target :: array(..)
    address = c_null_ptr
    if (size(array) > 0) address = c_loc(array)
  end function

  recursive subroutine fill_nan(start, count)
    type(c_ptr), intent(in) :: start
    integer, intent(in) :: count
    real(c_double), pointer :: numbers(:)
    if (count == 0) return
    call c_f_pointer(start, numbers, [count])
    numbers = ieee_value(0.0_c_double, ieee_quiet_nan)
  end subroutine

end module
