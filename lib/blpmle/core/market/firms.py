"""The sums in `closed_forms` that run over one firm's products, as compiled loops.

The notation is that module's. `sizes` counts each market's real products, which come first, and
O = stakes firms'.
"""

import numpy as np

from blpmle.core.loops import Floats, Places, combine, dots, helper, on_tensors


@on_tensors
def owned_grams(p: Floats, weights: Floats, ownership: Floats, sizes: Places) -> tuple[Floats]:
    """O ∘ ⟨P, P⟩_v for each of the weights v, (B, V, I), as (B, V, J, J)."""
    count, products, agents = p.shape
    grams = np.zeros((count, weights.shape[1], products, products), p.dtype)
    row, found = np.empty(agents, p.dtype), np.empty(products, p.dtype)
    others = np.empty(products, np.int64)
    for b in range(count):
        o = ownership[b]
        for j in range(sizes[b]):
            linked = _linked(o, j, j + 1, others)
            for v in range(weights.shape[1]):
                for i in range(agents):
                    row[i] = p[b, j, i] * weights[b, v, i]
                dots(row, p[b], others, linked, found)
                for m in range(linked):
                    k = others[m]
                    grams[b, v, j, k], grams[b, v, k, j] = o[j, k] * found[m], o[k, j] * found[m]
    return (grams,)


@on_tensors
def through_earnings(
    p: Floats, eta: Floats, x: Floats, factors: Floats, firms: Floats, stakes: Floats, sizes: Places
) -> tuple[Floats, Floats]:
    """What each firm earns from each agent, E = firms' diag(η) P, (B, F, I); and, (B, J, K),

        Σ_i P_ji (M_ji (u_ki − x_jk t_ki) − t_ki Σ_l O_jl η_l x_lk P_li),    M = stakes E

    factors: u and then t, (B, 2 K, I).
    """
    (count, products, agents), size = p.shape, x.shape[2]
    earnings = np.empty((count, firms.shape[2], agents), p.dtype)
    moved, weights = np.zeros(x.shape, p.dtype), np.empty((2 * size, agents), p.dtype)
    by_x, scales = np.empty(agents, p.dtype), np.empty(products, p.dtype)
    found, every = np.empty(2 * size, p.dtype), np.arange(2 * size)
    members = np.empty(products, np.int64)
    for b in range(count):
        for f in range(firms.shape[2]):
            own, n = earnings[b, f], np.int64(0)  # with a literal, the helpers compile twice
            for j in range(sizes[b]):
                if firms[b, j, f] != 0:
                    members[n], scales[n] = j, eta[b, j]
                    n += 1
            combine(scales, p[b], members, n, own)
            for k in range(size if n else 0):
                for m in range(n):
                    scales[m] = eta[b, members[m]] * x[b, members[m], k]
                combine(scales, p[b], members, n, by_x)
                for i in range(agents):
                    t = factors[b, size + k, i]
                    weights[k, i] = own[i] * factors[b, k, i] - by_x[i] * t
                    weights[size + k, i] = own[i] * t
            for j in range(sizes[b] if n else 0):
                if stakes[b, j, f] != 0:
                    dots(p[b, j], weights, every, 2 * size, found)
                    for k in range(size):
                        total = found[k] - x[b, j, k] * found[size + k]
                        moved[b, j, k] += stakes[b, j, f] * total
    return earnings, moved


@on_tensors
def left_factor(
    p: Floats, eta: Floats, weights: Floats, earnings: Floats, stakes: Floats
) -> tuple[Floats, Floats]:
    """L, and the part of F_p's diagonal that is (P ∘ (η − M)) v. weights: w a, then v."""
    count, products, agents = p.shape
    left, gains = np.empty(p.shape, p.dtype), np.zeros((count, products), p.dtype)
    mine = np.empty(agents, p.dtype)
    for b in range(count):
        for j in range(products):
            _earned(stakes[b, j], earnings[b], mine)
            total, margin = p.dtype.type(0), eta[b, j]
            for i in range(agents):
                gain = (margin - mine[i]) * weights[b, 1, i]
                left[b, j, i] = p[b, j, i] * (mine[i] * weights[b, 1, i] - gain - weights[b, 0, i])
                total += p[b, j, i] * gain
            gains[b, j] = total
    return left, gains


@on_tensors
def pull(
    p: Floats,
    eta: Floats,
    agents: Floats,
    earnings: Floats,
    firms: Floats,
    stakes: Floats,
    ownership: Floats,
    sizes: Places,
    bend: Floats,
    owned_inverse: Floats,
    inverse: Floats,
    t: Floats,
    by_p: Floats,
) -> tuple[Floats, Floats, Floats]:
    """The derivatives of log |J| in log P, in a (per unit of weight) and in η, with the rest fixed.

    agents: w a, v and a. bend: O ∘ G. The inverses are those of O ∘ S_p and F_p, and Z is the
    transpose of the second. t: Z P. by_p: the derivative in P through S_δ, and through P' in L P'.
    The terms within a firm are −⟨O ∘ ((O ∘ S_p)⁻ᵀ − Z), ⟨P, P⟩_{w a}⟩ and ⟨O ∘ Z diag(η), G⟩.
    """
    (count, products, size), half = p.shape, p.dtype.type(0.5)
    by_a, by_eta = np.zeros((count, size), p.dtype), np.zeros((count, products), p.dtype)
    rows, scales = np.empty((3, size), p.dtype), np.empty((2, products), p.dtype)
    first, second, mine = rows[0], rows[1], rows[2]
    others = np.empty(products, np.int64)
    for b in range(count):
        o, z, own = ownership[b], inverse[b], owned_inverse[b]
        wa, v, a = agents[b, 0], agents[b, 1], agents[b, 2]
        by_earnings = np.zeros((firms.shape[2], size), p.dtype)
        for j in range(sizes[b]):
            linked, margin, z_own = _linked(o, j, sizes[b], others), eta[b, j], z[j, j]
            for m in range(linked):
                k = others[m]
                scales[0, m] = o[j, k] * (own[k, j] - z[k, j]) + o[k, j] * (own[j, k] - z[j, k])
                scales[1, m] = o[j, k] * z[k, j] * eta[b, k] + o[k, j] * z[j, k] * margin
                by_eta[b, k] += z[k, j] * bend[b, j, k]
            combine(scales[0], p[b], others, linked, first)
            combine(scales[1], p[b], others, linked, second)
            _earned(stakes[b, j], earnings[b], mine)
            direct, total = o[j, j] * (own[j, j] - z_own) - z_own, p.dtype.type(0)
            for i in range(size):
                chosen, apart = p[b, j, i], t[b, j, i] - z_own
                outer = -apart - t[b, j, i]  # the factor of P ∘ M v
                # a enters some terms once and others twice, and those within a firm have P twice.
                twice = (apart * margin + mine[i] * outer) * a[i]
                whole = t[b, j, i] + direct + twice + second[i] * a[i] - first[i]
                by_p[b, j, i] += wa[i] * whole
                by_a[b, i] += (whole + twice + first[i] * half) * chosen
                total += v[i] * chosen * apart
                mine[i] = outer * chosen * v[i]
            by_eta[b, j] += total
            for f in range(firms.shape[2]):
                if stakes[b, j, f] != 0:
                    for i in range(size):
                        by_earnings[f, i] += stakes[b, j, f] * mine[i]
        for j in range(products):
            _earned(firms[b, j], by_earnings, mine)
            total, margin = p.dtype.type(0), eta[b, j]
            for i in range(size):
                total += mine[i] * p[b, j, i]
                by_p[b, j, i] = (by_p[b, j, i] + mine[i] * margin) * p[b, j, i]
            by_eta[b, j] += total
    return by_p, by_a, by_eta


@helper
def _linked(ownership: Floats, j: int, end: int, others: Places) -> int:
    """Lists the products before `end` that share a stake with j, and counts them."""
    count = 0
    for k in range(end):
        others[count] = k
        count += (ownership[j, k] != 0) | (ownership[k, j] != 0)
    return count


@helper
def _earned(stakes: Floats, by_firm: Floats, out: Floats) -> None:
    """out = Σ_f stakes[f] by_firm[f], where most stakes are zero."""
    for i in range(len(out)):
        out[i] = 0
    for f in range(len(stakes)):
        stake = stakes[f]
        if stake != 0:
            for i in range(len(out)):
                out[i] += stake * by_firm[f, i]
