//! Polynomials, and Lagrange interpolation in the exponent.

use crate::curve::{G1, G2, Projective, Scalar};
use crate::keys::random_scalar;

/// Above this width, integer coefficients no longer repay the multiplication that unscales them.
const SCALED_BITS_MAX: usize = 160;

/// The polynomial at `x`; `coefficients` start with the constant.
pub fn evaluate(coefficients: &[Scalar], x: u64) -> Scalar {
    let x = Scalar::from_u64(x);
    (coefficients.iter().rev()).fold(Scalar::default(), |sum, &coefficient| sum * x + coefficient)
}

fn product(factors: impl Iterator<Item = Scalar>) -> Scalar {
    factors.fold(Scalar::from_u64(1), |product, factor| product * factor)
}

/// The product of `other - x` over all the other `xs`.
fn differences(xs: &[Scalar], x: Scalar) -> Scalar {
    product(
        xs.iter()
            .filter(|&&other| other != x)
            .map(|&other| other - x),
    )
}

/// Whether the keys are the values at 0, 1, 2, ... of a polynomial of degree below `threshold`.
///
/// They are if they form a Reed-Solomon codeword, and then any word of the dual code is orthogonal
/// to them. This is the check of SCRAPE (Cascudo and David, 2017).
pub fn is_sharing(threshold: usize, group: &G2, shares: &[G2]) -> bool {
    let keys = [&[*group], shares].concat();
    let xs: Vec<_> = (0..keys.len() as u64).map(Scalar::from_u64).collect();
    let dual: Vec<_> = (threshold..keys.len())
        .map(|_| random_scalar(&mut rand::rng()))
        .collect();
    let word: Vec<_> = (xs.iter().zip(0..))
        .map(|(&x, at)| evaluate(&dual, at) * differences(&xs, x).inverse())
        .collect();
    G2::combination(&keys, &word).is_infinity()
}

/// The value at 0, if `points` are the values at 1, 2, 3, ... of a polynomial of degree below
/// `threshold`.
///
/// They are exactly if their differences of that order vanish, and Newton's formula then gives the
/// value from the lower differences. Both take only additions.
pub fn extrapolate(threshold: usize, points: &[G1]) -> Option<G1> {
    let mut row: Vec<Projective> = points.iter().map(|&point| point.into()).collect();
    let mut value = Projective::default();
    for _ in 0..threshold {
        value = value + *row.first()?;
        row = row.windows(2).map(|pair| pair[0] - pair[1]).collect();
    }
    (row.iter().all(Projective::is_infinity)).then(|| value.into())
}

/// The Lagrange coefficients at 0 of one set of signers.
///
/// Multiplied by the positions that the set skips, the coefficients are integers, and short ones
/// in a small cluster: 3, -3 and 1 for signers 0, 1 and 2. Summing with those and dividing once is
/// much cheaper than a full-width multiplication per share.
#[derive(Clone)]
pub struct Coefficients {
    negative: Vec<bool>,
    magnitudes: Vec<u8>,
    bits: usize,
    unscale: Option<Scalar>,
}

impl Coefficients {
    /// `signers` is ascending and not empty.
    pub fn new(signers: &[u16]) -> Self {
        let position = |signer: u16| Scalar::from_u64(u64::from(signer) + 1);
        let xs: Vec<_> = signers.iter().copied().map(position).collect();
        let all = product(xs.iter().copied());
        let exact: Vec<_> = xs
            .iter()
            .map(|&x| all * (x * differences(&xs, x)).inverse())
            .collect();

        let skipped = (0..signers[signers.len() - 1]).filter(|s| signers.binary_search(s).is_err());
        let scaled = Self::scaled(&exact, product(skipped.map(position)));
        if scaled.bits <= SCALED_BITS_MAX {
            scaled
        } else {
            Self::scaled(&exact, Scalar::from_u64(1))
        }
    }

    fn scaled(exact: &[Scalar], scale: Scalar) -> Self {
        let (negative, magnitudes): (Vec<bool>, Vec<Scalar>) = (exact.iter().map(|&c| c * scale))
            .map(|c| {
                if (-c).bits() < c.bits() {
                    (true, -c)
                } else {
                    (false, c)
                }
            })
            .unzip();
        let bits = magnitudes.iter().map(|m| m.bits()).max().unwrap_or(1);
        let bytes = |m: Scalar| m.to_le_bytes().into_iter().take(bits.div_ceil(8));
        Self {
            negative,
            magnitudes: magnitudes.into_iter().flat_map(bytes).collect(),
            bits,
            unscale: (scale != Scalar::from_u64(1)).then(|| scale.inverse()),
        }
    }

    /// The value at 0, from the signers' points in the same order.
    pub fn interpolate(&self, points: &[G1]) -> G1 {
        let points: Vec<_> = (points.iter().zip(&self.negative))
            .map(|(point, &negative)| if negative { point.negated() } else { *point })
            .collect();
        let sum = G1::weighted_sum(&points, &self.magnitudes, self.bits);
        self.unscale.map_or(sum, |unscale| sum.times(&unscale))
    }
}
