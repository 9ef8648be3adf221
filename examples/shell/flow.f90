program flow
  use iso_c_binding
  implicit none
  interface
    integer(c_int) function well_predict(x, mean, std) bind(c, name="well_predict")
      import
      real(c_double), intent(in) :: x(*)
      real(c_double), intent(out) :: mean(*)
      real(c_double), intent(out), optional :: std(*)
    end function
  end interface
  real(c_double) :: mean(1), std(1)

  ! As well.h lists them: radius, head, length, and the code of the rock.
  if (well_predict([0.1d0, 290d0, 1400d0, 0d0], mean, std) /= 0) error stop "no prediction"
  print "(f0.2, ' +- ', f5.2)", mean, std
end program
