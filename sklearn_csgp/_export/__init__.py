"""Turn a frozen emulator into C.

The folder `c` holds an evaluator that is the same for every emulator. These modules write the
constant tables that it reads, whose structs are declared in `c/types.c`. A function such as
`kernel_of` writes any arrays that its struct points to, and returns the struct's initialiser.
"""
