"""Correlation matrices with a block pattern, at a cost that does not depend on their size.

With K groups of sizes n_k, a symmetric matrix M that has the value m_kl between groups, m_kk
within a group and y_k on its diagonal is orthogonally similar to a block-diagonal one. One block
is the K x K matrix with entries m_kl sqrt(n_k n_l), and y_k + (n_k - 1) m_kk on its diagonal. The
rest is the number y_k - m_kk, n_k - 1 times for each group. So exp and log keep the pattern, and
act on those two parts alone. Archakov and Hansen call this the canonical form.
"""
