"""The sums in `tree`, as compiled loops. The symbols are that module's, and docs/kernel.md's.

Take a vector b over the products. Its mean b_h at node h is b_j for a product j, and Σ π b over the
children for any other node. Its path sum for product j is B_j = Σ κ_h b_h, over j and the nodes
above j. For one consumer, the derivatives of P_j along directions b and c of utility are

    dP_j[b] = −P_j B_j,
    d²P_j[b, c] = P_j (B_j C_j + Σ κ_h ((μ_h − κ_h) b_h c_h + u_h)),

where the last sum is also over j's path, and u_h = κ_h b_h c_h + Σ π u over the children of h.

The loops take one product j at a time, with b = row j of O diag(η). They go up the tree for the
means, and back down it for the derivatives, which are called adjoints. Arrays of means and adjoints
have shape (N, I), but among the products only j's row is used. `sizes` counts each market's real
products, which come first.
"""

import numpy as np

from blpmle.core.loops import Floats, Places, dots, helper, on_tensors

NO_PARENT = -1


@on_tensors
def log_pi_changes(
    parent: Places,
    pi: Floats,
    log_pi: Floats,
    mu: Floats,
    rho_place: Places,
    direct: Floats,
    d_delta: Floats,
) -> tuple[Floats]:
    """Compute d log π / dθ, with shape (B, N, D, I), when V moves by `direct` + `d_delta`.

    For a node h whose parent is g, let e_h = dU_h + dρ_g log π_h. Then the inclusive values change
    by dU_g = Σ π_h e_h, and d log π_h = μ_g (e_h − dU_g). The root's entry is left at its dU.
    """
    count, products, size, consumers = direct.shape
    root = parent.shape[1] - 1
    changes = np.zeros((count, root + 1, size, consumers), pi.dtype)
    for b in range(count):
        for j in range(products):
            for k in range(size):
                shift = d_delta[b, j, k]
                for i in range(consumers):
                    changes[b, j, k, i] = direct[b, j, k, i] + shift
        for h in range(root):
            g = parent[b, h]
            for k in range(size):
                d_rho = pi.dtype.type(rho_place[b, g] == k)
                for i in range(consumers):
                    e = changes[b, h, k, i] + d_rho * log_pi[b, h, i]
                    changes[b, g, k, i] += pi[b, h, i] * e
        # Each node's dU is overwritten only after its children have used it.
        for h in range(root):
            g = parent[b, h]
            mu_parent = mu[b, g]
            for k in range(size):
                d_rho = pi.dtype.type(rho_place[b, g] == k)
                for i in range(consumers):
                    e = changes[b, h, k, i] + d_rho * log_pi[b, h, i]
                    changes[b, h, k, i] = mu_parent * (e - changes[b, g, k, i])
    return (changes,)


@on_tensors
def share_changes(parent: Places, d_log_pi: Floats, pw: Floats) -> tuple[Floats]:
    """Compute Σ_i w_i P_ji d log P_ji, with shape (B, J, D), given `pw` = P diag(w)."""
    count, products, _ = pw.shape
    size = d_log_pi.shape[2]
    changes = np.zeros((count, products, size), pw.dtype)
    sums = np.empty(size, pw.dtype)
    every = np.arange(size)
    for b in range(count):
        for j in range(products):
            h = j
            while parent[b, h] != NO_PARENT:
                dots(pw[b, j], d_log_pi[b, h], every, size, sums)
                for k in range(size):
                    changes[b, j, k] += sums[k]
                h = parent[b, h]
    return (changes,)


@on_tensors
def condition_changes(
    parents: Places,
    pis: Floats,
    kappas: Floats,
    d_kappa: Floats,
    d_log_pi: Floats,
    owned_markups: Floats,
    p: Floats,
    wa: Floats,
    sizes: Places,
) -> tuple[Floats, Floats]:
    """Differentiate (A η)_j = −Σ_i w_i a_i P_ji B_ji in θ, through π and κ.

    `owned_markups` is O diag(η), and `wa` is w a, with shape (B, I).

    Returns:
        The derivatives, with shape (B, J, D), and the gains −P ∘ B, with shape (B, J, I).
    """
    count, products, consumers = p.shape
    _, nodes, size = d_kappa.shape
    changes = np.zeros((count, products, size), p.dtype)
    gains = np.zeros(p.shape, p.dtype)
    means = np.empty((nodes, consumers), p.dtype)
    adjoints = np.empty((nodes, consumers), p.dtype)
    path_sum = np.empty(consumers, p.dtype)
    by_log_pi = np.empty(consumers, p.dtype)
    sums = np.empty(size, p.dtype)
    every = np.arange(size)
    for b in range(count):
        parent, pi, kappa = parents[b], pis[b], kappas[b]
        for j in range(sizes[b]):
            leaves = owned_markups[b, j]
            _clear(means, products)
            _average_up(leaves, j, sizes[b], parent, pi, means)
            _path_sum(j, parent, kappa, means, path_sum)
            for i in range(consumers):
                gains[b, j, i] = -p[b, j, i] * path_sum[i]

            _clear(adjoints, products)
            h = j
            while h != NO_PARENT:
                by_kappa = p.dtype.type(0)
                for i in range(consumers):
                    weight = -wa[b, i] * p[b, j, i]
                    adjoints[h, i] = weight * kappa[h]
                    by_kappa += weight * means[h, i]
                for k in range(size):
                    changes[b, j, k] += by_kappa * d_kappa[b, h, k]
                h = parent[h]
            _pass_down(products, parent, pi, adjoints)

            next_on_path = j
            for h in range(nodes - 1):
                g = parent[h]
                if h >= products:
                    for i in range(consumers):
                        by_log_pi[i] = pi[h, i] * adjoints[g, i] * means[h, i]
                elif leaves[h] != 0 or h == j:
                    for i in range(consumers):
                        by_log_pi[i] = pi[h, i] * adjoints[g, i] * leaves[h]
                else:
                    continue
                if h == next_on_path:  # P_j is the product of π along its path
                    for i in range(consumers):
                        by_log_pi[i] += wa[b, i] * gains[b, j, i]
                    next_on_path = g
                dots(by_log_pi, d_log_pi[b, h], every, size, sums)
                for k in range(size):
                    changes[b, j, k] += sums[k]
    return changes, gains


@on_tensors
def curvature(
    parents: Places,
    pis: Floats,
    kappas: Floats,
    mus: Floats,
    owned_markups: Floats,
    p: Floats,
    v: Floats,
    sizes: Places,
) -> tuple[Floats]:
    """Compute Ξ, whose row j is the derivative in c of Σ_i v_i d²P_ji[b, c], as (B, J, J)."""
    count, products, consumers = p.shape
    nodes = parents.shape[1]
    result = np.zeros((count, products, products), p.dtype)
    means = np.empty((nodes, consumers), p.dtype)
    by_u = np.empty((nodes, consumers), p.dtype)
    by_c = np.empty((nodes, consumers), p.dtype)
    path_sum = np.empty(consumers, p.dtype)
    for b in range(count):
        parent, pi, kappa, mu = parents[b], pis[b], kappas[b], mus[b]
        for j in range(sizes[b]):
            leaves = owned_markups[b, j]
            _clear(means, products)
            _average_up(leaves, j, sizes[b], parent, pi, means)
            _path_sum(j, parent, kappa, means, path_sum)

            _clear(by_u, products)
            _clear(by_c, products)
            h = j
            while h != NO_PARENT:
                mu_parent = mu[h] - kappa[h]
                for i in range(consumers):
                    weight = v[b, i] * p[b, j, i] * kappa[h]
                    by_u[h, i] = weight
                    by_c[h, i] = weight * (path_sum[i] + mu_parent * means[h, i])
                h = parent[h]
            _pass_down(products, parent, pi, by_u)
            for h in range(products, nodes):
                for i in range(consumers):
                    by_c[h, i] += by_u[h, i] * kappa[h] * means[h, i]
            _pass_down(products, parent, pi, by_c)

            for m in range(sizes[b]):
                total = _leaf_adjoint(m, j, parent, pi, by_c)
                if leaves[m] != 0:
                    total += _leaf_adjoint(m, j, parent, pi, by_u) * kappa[m] * leaves[m]
                result[b, j, m] = total
    return (result,)


@on_tensors
def jacobian_adjoints(
    parents: Places,
    pis: Floats,
    kappas: Floats,
    mus: Floats,
    d_kappa: Floats,
    d_mu: Floats,
    d_log_pi: Floats,
    ownership: Floats,
    eta: Floats,
    pw: Floats,
    price_coefficients: Floats,
    by_delta_adjoint: Floats,
    by_price_adjoint: Floats,
    curvature_adjoint: Floats,
    sizes: Places,
) -> tuple[Floats, Floats, Floats]:
    """Differentiate log |J|, given its derivatives in S_δ, in S_p and in Ξ, each (B, J, J).

    Let r, t and c be row j of those three matrices. Holding them fixed, log |J| has the same
    derivatives as

        Ψ = Σ_j Σ_i w_i (dP_ji[r] + a_i dP_ji[t] + a_i² d²P_ji[b, c]).

    Returns:
        The derivative in θ through π, κ and μ, with shape (B, D); that in a, with shape (B, I); and
        that in η, with shape (B, J).
    """
    count, products, consumers = pw.shape
    _, nodes, size = d_kappa.shape
    dtype = pw.dtype
    gradient = np.zeros((count, size), dtype)
    by_a = np.zeros((count, consumers), dtype)
    by_eta = np.zeros((count, products), dtype)

    b_leaves = np.empty(products, dtype)
    u_leaves = np.empty(products, dtype)
    r_means = np.empty((nodes, consumers), dtype)
    t_means = np.empty((nodes, consumers), dtype)
    b_means = np.empty((nodes, consumers), dtype)
    c_means = np.empty((nodes, consumers), dtype)
    u_means = np.empty((nodes, consumers), dtype)
    r_sum = np.empty(consumers, dtype)
    t_sum = np.empty(consumers, dtype)
    b_sum = np.empty(consumers, dtype)
    c_sum = np.empty(consumers, dtype)
    second = np.empty(consumers, dtype)  # d²P_j[b, c] / P_j
    value = np.empty(consumers, dtype)  # the term of Ψ for product j and each consumer

    # The adjoints of the means of r, t and u are `reach` times −1, −a and a².
    reach = np.empty((nodes, consumers), dtype)
    by_b = np.empty((nodes, consumers), dtype)
    by_c = np.empty((nodes, consumers), dtype)
    by_pi = np.empty((nodes, consumers), dtype)
    by_log_pi = np.empty((nodes, consumers), dtype)
    by_kappa = np.empty(nodes, dtype)
    by_mu = np.empty(nodes, dtype)
    sums = np.empty(size, dtype)
    every = np.arange(size)

    for market in range(count):
        parent, pi, kappa, mu = parents[market], pis[market], kappas[market], mus[market]
        a = price_coefficients[market]
        real = sizes[market]
        by_pi.fill(0)
        by_log_pi.fill(0)
        by_kappa.fill(0)
        by_mu.fill(0)
        for j in range(real):
            weight = pw[market, j]
            r_leaves = by_delta_adjoint[market, j]
            t_leaves = by_price_adjoint[market, j]
            c_leaves = curvature_adjoint[market, j]
            for m in range(real):
                b_leaves[m] = ownership[market, j, m] * eta[market, m]
                u_leaves[m] = kappa[m] * b_leaves[m] * c_leaves[m]

            # Up the tree: the means, the path sums and Ψ.
            _clear(r_means, products)
            _clear(t_means, products)
            _clear(b_means, products)
            _clear(c_means, products)
            _average_up(r_leaves, j, real, parent, pi, r_means)
            _average_up(t_leaves, j, real, parent, pi, t_means)
            _average_up(b_leaves, j, real, parent, pi, b_means)
            _average_up(c_leaves, j, real, parent, pi, c_means)
            for h in range(products, nodes):
                for i in range(consumers):
                    u_means[h, i] = kappa[h] * b_means[h, i] * c_means[h, i]
            _average_up(u_leaves, j, real, parent, pi, u_means)
            _path_sum(j, parent, kappa, r_means, r_sum)
            _path_sum(j, parent, kappa, t_means, t_sum)
            _path_sum(j, parent, kappa, b_means, b_sum)
            _path_sum(j, parent, kappa, c_means, c_sum)
            for i in range(consumers):
                second[i] = b_sum[i] * c_sum[i]
            h = j
            while h != NO_PARENT:
                mu_parent = mu[h] - kappa[h]
                for i in range(consumers):
                    product = b_means[h, i] * c_means[h, i]
                    second[i] += kappa[h] * (mu_parent * product + u_means[h, i])
                h = parent[h]
            for i in range(consumers):
                value[i] = weight[i] * (a[i] * (a[i] * second[i] - t_sum[i]) - r_sum[i])
                by_a[market, i] += weight[i] * ((a[i] + a[i]) * second[i] - t_sum[i])

            # The adjoints along j's path, where Ψ reads the means, κ, μ and (through P_j) π.
            _clear(reach, products)
            _clear(by_b, products)
            _clear(by_c, products)
            h = j
            while h != NO_PARENT:
                kappa_h = kappa[h]
                mu_parent = mu[h] - kappa_h
                kappa_total = dtype.type(0)
                mu_total = dtype.type(0)
                for i in range(consumers):
                    b_h = b_means[h, i]
                    c_h = c_means[h, i]
                    v = weight[i] * a[i] * a[i]
                    reach[h, i] = weight[i] * kappa_h
                    by_b[h, i] = v * kappa_h * (c_sum[i] + mu_parent * c_h)
                    by_c[h, i] = v * kappa_h * (b_sum[i] + mu_parent * b_h)
                    by_log_pi[h, i] += value[i]
                    in_second = b_h * c_sum[i] + b_sum[i] * c_h + u_means[h, i]
                    in_second += (mu_parent - kappa_h) * b_h * c_h
                    in_first = r_means[h, i] + a[i] * t_means[h, i]
                    kappa_total += v * in_second - weight[i] * in_first
                    mu_total += v * kappa_h * b_h * c_h
                by_kappa[h] += kappa_total
                by_mu[h] += mu_total
                h = parent[h]

            # Down the tree, through the groups. Each u_h also reads κ_h, b_h and c_h.
            _pass_down(products, parent, pi, reach)
            for h in range(products, nodes):
                kappa_total = dtype.type(0)
                for i in range(consumers):
                    by_u = reach[h, i] * a[i] * a[i]
                    by_b[h, i] += by_u * kappa[h] * c_means[h, i]
                    by_c[h, i] += by_u * kappa[h] * b_means[h, i]
                    kappa_total += by_u * b_means[h, i] * c_means[h, i]
                by_kappa[h] += kappa_total
            _pass_down(products, parent, pi, by_b)
            _pass_down(products, parent, pi, by_c)
            for h in range(products, nodes - 1):
                g = parent[h]
                for i in range(consumers):
                    shared = a[i] * (a[i] * u_means[h, i] - t_means[h, i]) - r_means[h, i]
                    own = by_b[g, i] * b_means[h, i] + by_c[g, i] * c_means[h, i]
                    by_pi[h, i] += reach[g, i] * shared + own

            # The products.
            for m in range(real):
                g = parent[m]
                r_m, t_m, u_m = r_leaves[m], t_leaves[m], u_leaves[m]
                b_m, c_m = b_leaves[m], c_leaves[m]
                for i in range(consumers):
                    shared = a[i] * (a[i] * u_m - t_m) - r_m
                    by_pi[m, i] += reach[g, i] * shared + by_b[g, i] * b_m + by_c[g, i] * c_m
                if ownership[market, j, m] != 0:
                    by_u_leaf = dtype.type(0)
                    for i in range(consumers):
                        by_u_leaf += pi[m, i] * reach[g, i] * a[i] * a[i]
                    if m == j:
                        for i in range(consumers):
                            by_u_leaf += reach[j, i] * a[i] * a[i]
                    by_b_leaf = _leaf_adjoint(m, j, parent, pi, by_b) + by_u_leaf * kappa[m] * c_m
                    by_eta[market, m] += ownership[market, j, m] * by_b_leaf
                    by_kappa[m] += by_u_leaf * b_m * c_m

        # The chain rule, from each node to θ. The root's π, κ and μ are constants.
        for h in range(nodes - 1):
            for i in range(consumers):
                value[i] = by_log_pi[h, i] + pi[h, i] * by_pi[h, i]
            dots(value, d_log_pi[market, h], every, size, sums)
            for k in range(size):
                by_scales = by_kappa[h] * d_kappa[market, h, k] + by_mu[h] * d_mu[market, h, k]
                gradient[market, k] += sums[k] + by_scales
    return gradient, by_a, by_eta


@helper
def _clear(values: Floats, products: int) -> None:
    """Zero the rows of the groups and of the root."""
    for h in range(products, values.shape[0]):
        for i in range(values.shape[1]):
            values[h, i] = 0


@helper
def _average_up(
    leaves: Floats, j: int, real: int, parent: Places, pi: Floats, means: Floats
) -> None:
    """Set j's row of `means`, and add to each group's row the mean of its children's rows.

    The products' values are `leaves`, of which the first `real` count.
    """
    nodes, consumers = means.shape
    for i in range(consumers):
        means[j, i] = leaves[j]
    for m in range(real):
        leaf = leaves[m]
        if leaf != 0:
            g = parent[m]
            for i in range(consumers):
                means[g, i] += leaf * pi[m, i]
    for h in range(len(leaves), nodes - 1):
        g = parent[h]
        for i in range(consumers):
            means[g, i] += pi[h, i] * means[h, i]


@helper
def _path_sum(j: int, parent: Places, kappa: Floats, means: Floats, out: Floats) -> None:
    """Set out = Σ κ_h means[h], over product j and the nodes above it."""
    for i in range(len(out)):
        out[i] = kappa[j] * means[j, i]
    h = parent[j]
    while h != NO_PARENT:
        for i in range(len(out)):
            out[i] += kappa[h] * means[h, i]
        h = parent[h]


@helper
def _pass_down(products: int, parent: Places, pi: Floats, adjoints: Floats) -> None:
    """Reverse `_average_up` among the groups: each gains π times its parent's adjoint."""
    nodes, consumers = adjoints.shape
    for h in range(nodes - 2, products - 1, -1):
        g = parent[h]
        for i in range(consumers):
            adjoints[h, i] += pi[h, i] * adjoints[g, i]


@helper
def _leaf_adjoint(m: int, j: int, parent: Places, pi: Floats, adjoints: Floats) -> float:
    """Reverse `_average_up` for the value of product m, summing over the consumers."""
    g = parent[m]
    total = pi.dtype.type(0)
    for i in range(pi.shape[1]):
        total += pi[m, i] * adjoints[g, i]
    if m == j:
        for i in range(pi.shape[1]):
            total += adjoints[j, i]
    return total
