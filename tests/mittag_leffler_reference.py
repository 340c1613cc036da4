"""The Mittag-Leffler function in mpmath, by series alone, and a seeded sample of arguments."""

import math

import mpmath as mp
import numpy as np

# Past this |z|^(1/α) the smallest term of the asymptotic series is below 1e-25.
_ASYMPTOTIC = 110


def _taylor(z, alpha, beta, gamma, radius):
    total, power, k = 0, mp.mpf(1), 0
    while True:
        term = power * mp.rgamma(alpha * k + beta)
        total += term
        if alpha * k + beta > radius + 2 and k > 4 and abs(term) < 1e-45 * (abs(total) + 1e-20):
            return total
        power *= z * (gamma + k) / (k + 1)
        k += 1


def _algebraic(z, alpha, beta, gamma, radius):
    total, power = 0, (-z) ** -gamma
    for k in range(int(min(radius, 300) / alpha)):
        x = beta - alpha * (gamma + k)
        total += power * mp.rgamma(x)
        if x < -1 and abs(power) * mp.gamma(1 - x) < 1e-30:
            break
        power *= (gamma + k) / (k + 1) / z
    return total


def _exponential(log_s, alpha, beta, gamma, terms=40):
    """Watson's lemma at a root s: expand (1 + x)^−β ((1 − (1 + x)^−α)/(αx))^−γ in x."""
    s = mp.exp(log_s)
    if s.real < -200:
        return 0
    if s.real > 1000:
        return mp.inf
    if gamma == 1:
        return mp.exp(s + (1 - beta) * log_s) / alpha
    base = [-mp.binomial(-alpha, k + 1) / alpha for k in range(terms)]
    power = [mp.mpf(1)]
    for n in range(1, terms):
        power.append(
            sum(((1 - gamma) * k - n) * base[k] * power[n - k] for k in range(1, n + 1)) / n
        )
    other = [mp.binomial(-beta, k) for k in range(terms)]
    total = sum(
        mp.fdot(power[: n + 1], other[n::-1]) * mp.rgamma(gamma - n) / s**n for n in range(terms)
    )
    return mp.exp(s + (gamma - beta) * log_s) * alpha**-gamma * total


def precise(z, alpha, beta=1.0, gamma=1.0):
    """The value as an mpmath number. The arguments may be mpmath numbers too."""
    radius = float(abs(mp.mpc(z)) ** (1 / mp.mpf(alpha)))
    with mp.workdps(60 + int(radius / 2.3 if radius < _ASYMPTOTIC else math.log10(radius))):
        z, alpha, beta, gamma = mp.mpc(z), mp.mpf(alpha), mp.mpf(beta), mp.mpf(gamma)
        if radius < _ASYMPTOTIC:
            return _taylor(z, alpha, beta, gamma, radius)
        logs = [(mp.log(z) + 2j * mp.pi * k) / alpha for k in range(-5, 6)]
        roots = [log for log in logs if abs(log.imag) < mp.pi]
        return _algebraic(z, alpha, beta, gamma, radius) + sum(
            _exponential(log, alpha, beta, gamma) for log in roots
        )


def sample(count, seed, *, real, three=False, betas=(-3, 5)):
    """Columns z, α, β, γ and the value, for `count` points where the value is finite.

    α is in [0.1, 2] and γ in [−2, 3]; a fifth of each parameter's draws are round numbers. Half
    the points have |z| log-uniform in [1e-3, 1e6], half |z|^(1/α) in [0.03, 1e3]. A third of the
    complex points hug the rays arg z = ±απ, a third the rays ±απ/2 where the function oscillates.
    """
    random = np.random.default_rng(seed)

    def draw(low, high, grain):
        value = random.uniform(low, high)
        return max(round(value / grain) * grain, low) if random.random() < 0.2 else value

    rows = []
    while len(rows) < count:
        alpha, beta, gamma = draw(0.1, 2, 0.5), draw(*betas, 1), draw(-2, 3, 1) if three else 1
        sizes = 10 ** random.uniform(-3, 6), 10 ** (alpha * random.uniform(-1.5, 3))
        aside = random.choice([-1, 1]) * 10 ** random.uniform(-12, -1)
        angles = random.uniform(0, np.pi), alpha * np.pi + aside, alpha * np.pi / 2 + aside
        sign = random.choice([-1, 1])
        z = random.choice(sizes) * (sign if real else np.exp(1j * sign * random.choice(angles)))
        value = precise(z, alpha, beta, gamma)
        if abs(value) < 1e300:
            rows.append((z, alpha, beta, gamma, float(value.real) if real else complex(value)))
    return [np.array(column) for column in zip(*rows, strict=True)]


def scaled_error(computed, exact):
    """The error in units of |value| + 1e-3."""
    return abs(np.asarray(computed) - exact) / (abs(exact) + 1e-3)
