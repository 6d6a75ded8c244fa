"""The algorithms for matrices with a block pattern, in K unknowns.

They are the dense ones, restricted to an x that is constant within groups. With c the values of
log C, B the K x K part of A[x], and w_k = x_k - c_kk its repeated eigenvalues,

    f(x) = tr exp B + sum (n_k - 1) exp(w_k) - sum n_k x_k,

and the Hessian is that of tr exp B plus a diagonal.

These modules are plain loops over arrays. `compiled.blocks` compiles these very lines, and without
a compiler Python runs them as they are.
"""
