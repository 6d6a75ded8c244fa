"""The squaring kernel for one problem at a time, with its matrices cut into SIMD panels."""
