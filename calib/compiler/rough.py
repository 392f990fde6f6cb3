"""Logarithms, exponentials and gamma functions as plain arithmetic, which runs in vectors.

They are about ten times faster than the C library's, and right to about 1e-13. The gamma functions
are right only to 1e-6, and need positive arguments, so they serve an emulator and never a result.
"""

import math
from collections.abc import Sequence

from calib.compiler.ir import Builder, View

_LOG_2 = math.log(2)
_SHIFT = 4  # Stirling's series is taken this much further on, where it is accurate.


class RoughBuilder(Builder):
    """Single numbers still go to the C library."""

    def map(self, function: str, *operands: View | float) -> View:
        x = operands[0]
        is_many = isinstance(x, View) and x.node.size > 1
        if is_many and function in ("exp", "log", "log1p", "gammaln", "psi"):
            return getattr(self, f"_{function}")(x)
        return super().map(function, *operands)

    def _polynomial(self, x: View, coefficients: Sequence[float]) -> View:
        """The lowest power comes first."""
        total = self.constant(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            total = self.map("add", self.map("mul", total, x), coefficient)
        return total

    def _exp(self, x: View) -> View:
        m = self.map
        x = m("min", m("max", x, -700), 700)
        doublings = m("roundhalftoeven", m("mul", x, 1 / _LOG_2))
        rest = m("sub", x, m("mul", doublings, _LOG_2))
        series = self._polynomial(rest, [1 / math.factorial(n) for n in range(12)])
        return m("mul", series, m("power_of_two", doublings))

    def _log_of_positive(self, x: View) -> View:
        m = self.map
        doublings = m("binary_exponent", m("mul", x, math.sqrt(2)))
        near_one = m("mul", x, m("power_of_two", m("neg", doublings)))
        s = m("div", m("sub", near_one, 1), m("add", near_one, 1))
        series = self._polynomial(m("mul", s, s), [2 / (2 * n + 1) for n in range(8)])
        return m("add", m("mul", s, series), m("mul", doublings, _LOG_2))

    def _log(self, x: View) -> View:
        m = self.map
        otherwise = m("select", m("neq", x, 0), math.nan, -math.inf)
        return m("select", m("lt", 0, x), self._log_of_positive(x), otherwise)

    def _log1p(self, x: View) -> View:
        m = self.map
        rounded = m("add", x, 1)
        lost = m("div", m("sub", x, m("sub", rounded, 1)), m("max", rounded, 1e-300))
        return m("add", self._log(rounded), lost)

    def _stirling(self, x: View) -> tuple[View, View, View, View]:
        """The shifted argument, its logarithm, its inverse, and x (x + 1) (x + 2) (x + 3)."""
        z = self.map("add", x, _SHIFT)
        rising = self._polynomial(x, [0, 6, 11, 6, 1])
        return z, self._log_of_positive(z), self.map("div", 1, z), rising

    def _gammaln(self, x: View) -> View:
        m, (z, log, inverse, rising) = self.map, self._stirling(x)
        series = self._polynomial(m("mul", inverse, inverse), [1 / 12, -1 / 360, 1 / 1260])
        main = m("sub", m("mul", m("sub", z, 0.5), log), m("sub", z, math.log(2 * math.pi) / 2))
        return m("sub", m("add", main, m("mul", series, inverse)), self._log(rising))

    def _psi(self, x: View) -> View:
        m, (_, log, inverse, rising) = self.map, self._stirling(x)
        series = self._polynomial(m("mul", inverse, inverse), [0, 1 / 12, -1 / 120, 1 / 252])
        shifted = m("sub", m("sub", log, m("mul", inverse, 0.5)), series)
        return m("sub", shifted, m("div", self._polynomial(x, [6, 22, 18, 4]), rising))


class ElementaryBuilder(RoughBuilder):
    """Exponentials, logarithms and powers, of single numbers too, so that one particle computes
    what a block of them does."""

    def map(self, function: str, *operands: View | float) -> View:
        if function in ("exp", "log", "log1p", "pow"):
            views = [x if isinstance(x, View) else self.constant(x) for x in operands]
            return getattr(self, f"_{function}")(*views)
        return Builder.map(self, function, *operands)

    def _exp(self, x: View) -> View:
        root = super()._exp(self.map("mul", x, 0.5))  # Its square reaches zero and infinity.
        return self.map("mul", root, root)

    def _log(self, x: View) -> View:
        return self.map("select", self.map("eq", x, math.inf), x, super()._log(x))

    def _log1p(self, x: View) -> View:
        return self.map("select", self.map("eq", x, math.inf), x, super()._log1p(x))

    def _pow(self, x: View, y: View) -> View:
        m = self.map
        size = m("select", m("eq", y, 0), 1, self._exp(m("mul", y, self._log(m("abs", x)))))
        odd = m("sub", y, m("mul", m("floor", m("mul", y, 0.5)), 2))
        sign = m("select", m("eq", odd, 0), 1, m("select", m("eq", odd, 1), -1, math.nan))
        return m("mul", size, m("select", m("lt", x, 0), sign, 1))
