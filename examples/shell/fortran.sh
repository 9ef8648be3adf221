# Fit an emulator to the runs of a well, and call it from Fortran.
csgp fit runs.csv --outputs flow --ignore run -o well.csgp --no-validation
csgp export well.csgp -o well.c
cc -O2 -c well.c
gfortran flow.f90 well.o -lm -o flow
./flow
