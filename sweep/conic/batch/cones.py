"""The algebra of one three-dimensional second-order cone, with Nesterov-Todd scaling W z = W^-1 s = lam."""

from sweep.conic.batch.lanes import Buffer, Lanes, larger, sqrt
from sweep.conic.jit import inline

Triple = tuple[Lanes, Lanes, Lanes]


@inline
def read(buffer: Buffer, first: int, stride: int) -> Triple:
    return buffer[first], buffer[first + stride], buffer[first + 2 * stride]


@inline
def write(buffer: Buffer, first: int, stride: int, value: Triple) -> None:
    buffer[first], buffer[first + stride], buffer[first + 2 * stride] = value


@inline
def dot(a: Triple, b: Triple) -> Lanes:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def add_multiple(a: Triple, factor: Lanes, b: Triple) -> Triple:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inline
def add(a: Triple, b: Triple) -> Triple:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@inline
def subtract(a: Triple, b: Triple) -> Triple:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inline
def lorentz(a: Triple, b: Triple) -> Lanes:
    return a[0] * b[0] - a[1] * b[1] - a[2] * b[2]


@inline
def depth(a: Triple) -> Lanes:
    """The smaller eigenvalue: positive inside the cone."""
    return a[0] - sqrt(a[1] * a[1] + a[2] * a[2])


@inline
def jordan_product(a: Triple, b: Triple) -> Triple:
    return dot(a, b), a[0] * b[1] + b[0] * a[1], a[0] * b[2] + b[0] * a[2]


@inline
def jordan_divide(lam: Triple, inverse_determinant: Lanes, b: Triple) -> Triple:
    """The u whose Jordan product with lam is b."""
    head = lorentz(lam, b) * inverse_determinant
    inverse = 1.0 / lam[0]
    return head, (b[1] - head * lam[1]) * inverse, (b[2] - head * lam[2]) * inverse


@inline
def scaling(s: Triple, z: Triple) -> tuple[Triple, Triple, Triple]:
    """The unit scaling point w; 1/eta, 1/(1 + w0) and 1/det(lam); and lam."""
    s_size, z_size = sqrt(lorentz(s, s)), sqrt(lorentz(z, z))
    inverse_determinant = 1.0 / (s_size * z_size)
    to_s, to_z = z_size * inverse_determinant, s_size * inverse_determinant
    s0, s1, s2 = s[0] * to_s, s[1] * to_s, s[2] * to_s
    z0, z1, z2 = z[0] * to_z, z[1] * to_z, z[2] * to_z
    gamma = sqrt(0.5 + 0.5 * (s0 * z0 + s1 * z1 + s2 * z2))
    half = 0.5 / gamma
    w = (s0 + z0) * half, (s1 - z1) * half, (s2 - z2) * half
    lam_size = sqrt(s_size * z_size)
    inverse = 1.0 / (1.0 + w[0])
    tail = lam_size * half * inverse
    lam = (
        lam_size * gamma,
        tail * ((gamma + z0) * s1 + (gamma + s0) * z1),
        tail * ((gamma + z0) * s2 + (gamma + s0) * z2),
    )
    return w, (lam_size * to_s, inverse, inverse_determinant), lam


@inline
def unscale(w: Triple, extra: Triple, a: Triple) -> Triple:
    """W^-1 a."""
    tail = w[1] * a[1] + w[2] * a[2]
    along = tail * extra[1] - a[0]
    return (w[0] * a[0] - tail) * extra[0], (a[1] + along * w[1]) * extra[0], (a[2] + along * w[2]) * extra[0]


@inline
def relative_eigenvalues(lam: Triple, inverse_determinant: Lanes, d: Triple) -> tuple[Lanes, Lanes]:
    """The smaller and the larger e for which d - e lam is on the cone's boundary."""
    middle = lorentz(lam, d) * inverse_determinant
    spread = sqrt(larger(0.0, middle * middle - lorentz(d, d) * inverse_determinant))
    return middle - spread, middle + spread
