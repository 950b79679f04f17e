"""The distribution of the demand and cost shocks, e = (ξ, u).

The paper's shocks are bivariate normal with covariance Σ, and independent across rows. That case
has closed forms, which are in `distribution`. The other modules handle the general case, in which
components add fixed effects, persistence, heavy tails and heteroskedasticity in any combination.

The density
-----------
Each of the N rows has a density given the row before it in its series. Their product is f, and

    −log f = Σ_n [k_n log 2π + log |S_n| + h(d_n)] / 2,      d_n = z_n' Q_n z_n.

    k_n  How many shocks the row contributes. That is 2, less any that an effect fits exactly.
    z_n  The row's *lagged shocks*, W in number. Without persistence they are e_n, and W = 2. With
         it they are e_n followed by the shocks e_m of the previous row m, and W = 4.
    S_n  The 2 × 2 scale matrix of e_n given e_m. Under normality it is their covariance.
    A_n  The diagonal matrix for which e_n has the location A_n e_m.
    Q_n  The W × W *precision*, [I, −A_n]' S_n⁻¹ [I, −A_n]. So d_n is the squared Mahalanobis
         distance of e_n from its location.
    h    The *density generator*. The normal distribution has h(d) = d.

With no component, S_n = Σ and A_n = 0.

The coordinates
---------------
S_n, A_n and h depend on L *coordinates*, φ, in which Newton's method runs. The components'
coordinates come first, in the components' order. The last three are the logs of Σ's two standard
deviations and the inverse hyperbolic tangent of its correlation. A component's *values* are the
parameters that a fit reports, such as `df`, whose coordinate is 1 / df.

The modules
-----------
    distribution   What the likelihood asks of any distribution, and the paper's normal one.
    component      What a component can change.
    process        A list of components on given rows: the layout of φ, the lags, S and A.
    precision      Q_n and log |S_n| at given φ, with their derivatives.
    density        −log f at given shocks and φ, with its derivatives.
    joint_effects  Weighted least squares on the fixed effects of both equations.
    concentration  Newton's method for the most likely β, γ, effects and φ.
    restricted     The same by restricted maximum likelihood, for the bias correction.
    composite      The distribution that joins these, and that the likelihood calls.
"""
