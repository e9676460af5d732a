"""The Hamilton-Jacobi-Bellman equation of the paper's sections 2.2, 3.1.2, 3.2.2 and 3.3.

V(n, S) is the paper's −v: the value still to be won with n auctions expected and a budget S, in CPM.
With D(c) = V(n, S) − V(n, S − c) the worth of a payment c, and w the value of a win,

    ∂V/∂n = Σ share · max over bids b of E[w − D(payment); b wins],    V(0, S) = −K·min(S, 0)²

summed over the market's segments. A hard budget has b ≤ S in place of K.

`scales` measures the market, `grid` places the budgets, and `profile` is V between them. `hamiltonian` is the
right-hand side, from `second_price` and `first_price`, whose terms `payments` defines. `integrator` steps it
in n, and `solve` refines until two grids agree. F is the chance that a bid wins.
"""
